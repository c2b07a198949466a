"""Devices that anyone has to check a calibration with: a resistor, bare or behind one of the kit's lengths."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sixport_daq.calibration.judging.symmetry import SAMPLE, Symmetry, symmetries, telling_devices
from sixport_daq.calibration.known.kit import Kit, one_standard
from sixport_daq.calibration.known.preparation import empty_problem
from sixport_daq.calibration.known.standard import DUAL_KINDS
from sixport_daq.calibration.one_port.model import OnePort
from sixport_daq.calibration.stored.record import Record
from sixport_daq.core.arrays import Array, evenly

_RESISTOR = re.compile(r"(?:(.+?)[-_ ])??(\d+(?:\.\d+)?)[-_ ]?(?:ohms?|[rΩ])", re.IGNORECASE)
_RESISTOR_UNCERTAINTY = 0.05  # of Re Γ and Im Γ: a chip on a connector, with 0.1 pF or 1 nH, at a few GHz
_STRONG = 0.1  # the least |Γ| of a standard that shows the length in front of it


def _ways(record: Record) -> dict[str, Array]:
    """(frequencies,) for each length: its factor on Γ as the fit found it, going by the standards behind it alone."""
    kit, frequency, ways = record.kit, record.correction.frequency, {}
    for length in () if record.dual else kit.lengths:
        ratios = [
            gamma / kit.gamma(name, frequency)
            for name, gamma in zip(record.findings.names, record.findings.gamma.T, strict=True)
            if kit.standards[name].behind == (length,) and abs(kit.gamma(name, frequency)).min() > _STRONG
        ]
        if ratios and np.isfinite(ratio := np.mean(ratios, axis=0)).all():
            ways[length] = ratio * np.exp(kit.lengths[length].exponent(frequency))
    return ways


def resistor_kit(name: str, record: Record) -> Kit | None:
    """A kit of that one device, if it is named like 100ohm or adapter-100ohm."""
    if not (named := _RESISTOR.fullmatch(name)) or record.kit.cutoff:  # a guide has no terminals for one
        return None
    keys: dict[str, Any] = {"kind": "load", "resistance": float(named[2]), "uncertainty": _RESISTOR_UNCERTAINTY}
    bare = one_standard(record.kit, name, **keys)
    if not named[1]:
        return bare
    if (length := next((one for one in record.kit.lengths if one.casefold() == named[1].casefold()), None)) is None:
        return None
    frequency = record.correction.frequency
    if (way := _ways(record).get(length)) is None:
        return one_standard(record.kit, name, behind=(length,), **keys)
    table = frequency, bare.gamma(name, frequency) * way
    return one_standard(record.kit, name, table, kind="data", file=name, uncertainty=_RESISTOR_UNCERTAINTY)


@dataclass(frozen=True, eq=False)
class MixUps:
    """Those of its standards that a calibration cannot have noticed."""

    frequency: Array  # of the symmetries' frequencies
    symmetries: list[Symmetry]
    devices: list[str]  # which would show them all


def mix_ups(record: Record) -> MixUps:
    if record.settings["refresh"] and record.parent:  # whose junction it keeps
        return mix_ups(record.parent)
    kit, names, correction = record.kit, record.findings.names, record.correction
    frequencies = evenly(len(correction.frequency), SAMPLE)
    frequency, gamma = correction.frequency[frequencies], record.findings.gamma[frequencies]
    if record.dual:
        names = [
            *dict.fromkeys(part for name in names for part in ([name] if name in kit.standards else name.split("/")))
        ]
        kinds = {name: kit.standards[name.strip()].kind for name in names}
        names = [] if "reflect" in kinds.values() else [name.strip() for name in names if kinds[name] not in DUAL_KINDS]
    if not names or record.given.junction:
        return MixUps(frequency, [], [])
    problem = empty_problem(OnePort(False), type(correction.laws[0]), kit, names, frequency)
    unseen = symmetries(
        replace(problem, excess_variance=correction.excess_variance),
        None if record.dual else gamma,
        record.settings["assume_c_zero"],
        record.dual,
    )
    ways = {name: way[frequencies] for name, way in _ways(record).items()}
    return MixUps(frequency, unseen, telling_devices(unseen, ways, kit.z0) if unseen and not kit.cutoff else [])
