"""What moving the reference plane takes, for one port or two: fixtures, impedances, and a record of what was done."""

from dataclasses import replace
from typing import Any

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.references import referred
from sixport_daq.core.units import Quantity, format_frequency, parse
from sixport_daq.files.storage import PathLike
from sixport_daq.files.touchstone import SParameters, read_touchstone

_NOTHING = 1e-8  # of an S-parameter, or a product of two
_FLOOR = 2e-4  # above the -80 dB or less that stands for a value that was not measured


def _unmeasured(s: Array) -> bool:
    """Programs fill in zeros, a floor such as -100 dB, or "0 0" where that means 0 dB."""
    return bool(np.abs(s).max() < _NOTHING or (np.all(s == s.flat[0]) and (abs(s.flat[0]) < _FLOOR or s.flat[0] == 1)))


def _read_fixture(path: PathLike, z0: float) -> SParameters:
    """An analyser that measures one way only leaves a column of S unfilled, in the file's own reference impedance."""
    fixture = read_touchstone(path, ports=2, z0=None)
    s = fixture.s.copy()
    for driven, idle in ((0, 1), (1, 0)):
        through, back = s[:, idle, driven], f"S{driven + 1}{idle + 1}"
        if np.abs(through).max() < _FLOOR:
            continue
        if _unmeasured(s[:, :, idle]):
            warn(
                f"{path} has no {back} or S{idle + 1}{idle + 1}, as from an analyser that measures one way. The "
                "fixture is taken to be reciprocal and symmetric (S12 = S21, S22 = S11). If its ends differ, measure "
                "it both ways."
            )
            s[:, :, idle] = s[:, ::-1, driven]
        elif np.abs(s[:, driven, idle]).max() < _NOTHING:
            warn(f"{path} has no {back}. The fixture is taken to be reciprocal (S12 = S21).")
            s[:, driven, idle] = through
    return replace(fixture, s=referred(s, fixture.z0, z0), z0=z0)


def fixture_at(path: PathLike, frequency: Array, z0: float) -> tuple[Array, Array]:
    """Its S (frequencies, 2, 2), and where the file is too coarse to tell."""
    resample = _read_fixture(path, z0).resampler()
    s = resample(frequency)
    if (blocked := np.abs(s[:, 0, 1] * s[:, 1, 0]) < _NOTHING).any():
        raise InputError(
            f"{path}: nothing passes through it both ways at {format_frequency(frequency[blocked][0])}, "
            "so it cannot be removed. Check S21 and S12."
        )
    return s, resample.doubtful(frequency)


def reference_ohms(z0: Quantity) -> float:
    if (ohms := parse(z0, "ohm")) <= 0:
        raise InputError(f"the reference impedance must be above zero, not {z0!r}.")
    return ohms


def with_operation(metadata: dict[str, Any], what: str) -> dict[str, Any]:
    earlier = metadata.get("operations", [])
    return metadata | {"operations": [*(earlier if isinstance(earlier, list) else [earlier]), what]}
