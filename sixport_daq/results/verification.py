"""Checking a calibration against a known device that was not in its fit."""

import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import cast

import numpy as np

from sixport_daq.calibration import Calibration, Kit
from sixport_daq.calibration.known.kit import (
    find_standard,
    medium_words,
    on_each_port,
    one_standard,
    read_for,
    s_matrix,
    same_medium,
)
from sixport_daq.calibration.known.standard import DEFAULT_UNCERTAINTY, DUAL_KINDS
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.calibration.stored.devices import mix_ups, resistor_kit
from sixport_daq.calibration.stored.validity import unix_time, warn_of_overdue
from sixport_daq.core.arrays import Array, nearest
from sixport_daq.core.errors import InputError
from sixport_daq.core.interpolate import Resampler
from sixport_daq.core.intervals import ELLIPSE_95, distance_squared
from sixport_daq.core.results import PARAMETERS, as_columns, from_columns, is_by_level, parameter, parameter_names
from sixport_daq.core.units import format_frequency
from sixport_daq.files.networks import Touchstone, as_path
from sixport_daq.results.sweep import AnySweep, NPortSweep

FALSE_ALARM = 0.01
_EXPLAINS = 3.0  # a factor, by which a mix-up of standards must lower the differences


@dataclass(frozen=True, eq=False)
class Verification:
    """True if it passed. `normalised_error` is 1 on the edge of a point's 95 % ellipse.

    Among many points some lie outside by chance, so `limit` grows with their number: a sound calibration
    fails once in a hundred runs at most. For a two-port, `expected` and `normalised_error` are (points, 2, 2).
    """

    sweep: AnySweep
    expected: Array
    normalised_error: Array
    limit: float
    _known: "KnownDevice | None" = field(default=None, repr=False)

    @property
    def passed(self) -> bool:
        return bool(np.all(self.normalised_error <= self.limit) and not self.sweep.flag_bits.any())

    def __bool__(self) -> bool:
        return self.passed


def _check_independent(name: str, kit: Kit, calibration: Calibration, uncertainty: float | None) -> None:
    standard, ports = find_standard(kit, name), 2 if record_of(calibration).dual else 1
    if standard.kind in ("unknown", "reflect"):
        raise InputError(f"{name!r} is an unknown load, so it cannot verify anything. Use a device with known Γ.")
    if ports == 1 and standard.kind in DUAL_KINDS:
        raise InputError(
            f"{name!r} is a {standard.kind}, and this calibration has one port. Use a device with known Γ."
        )
    loads = calibration.standards
    fitted = {part for load in loads for part in (on_each_port(calibration.kit, load) if ports == 2 else [load])}
    if name in fitted and standard.is_same(calibration.kit.standards[name]):
        raise InputError(
            f"{name!r} was in the fit, so it would pass whatever its faults. Use another device: a kit entry with "
            f"`verification = true`, or a .s{ports}p file."
        )
    if standard.kind == "line" and uncertainty is None and "uncertainty" not in standard.model_fields_set:
        raise InputError(
            f"the line {name!r} has no `uncertainty`, so its delay is approximate and it cannot verify anything. "
            "State one in the kit, or give --uncertainty."
        )


@dataclass(frozen=True)
class KnownDevice:
    name: str
    kit: Kit
    uncertainty: float
    calibration: Calibration
    table: Resampler | None = None  # a two-port's file

    @classmethod
    def find(
        cls, device: Touchstone, calibration: Calibration, kit: Kit | None, uncertainty: float | None
    ) -> "KnownDevice":
        """A standard of the kit by name, a resistor like 100ohm, or a Touchstone file."""
        path = as_path(device)
        name, kit, dual = str(path), kit or calibration.kit, record_of(calibration).dual
        if uncertainty is not None and not 0 <= uncertainty <= 1:
            raise InputError(f"the device's uncertainty must be from 0 to 1, not {uncertainty!r}.")
        if name not in kit.standards and (resistor := resistor_kit(name, record_of(calibration))):
            kit = resistor
        elif name not in kit.standards and Path(path).suffix:
            data = read_for(calibration.kit, path, ports=2 if dual else 1)
            if dual:
                stated = DEFAULT_UNCERTAINTY if uncertainty is None else uncertainty
                return cls(name, kit, stated, calibration, data.resampler())
            table = data.frequency, data.s.ravel()
            kit = one_standard(calibration.kit, name, table, kind="data", file=name, uncertainty=DEFAULT_UNCERTAINTY)
        elif not same_medium(kit, calibration.kit):
            raise InputError(
                f"the kit is for {medium_words(kit)}, and the calibration for {medium_words(calibration.kit)}. "
                "State the calibration's z0 and cutoff at the top of the kit, or give a Touchstone file."
            )
        parts = on_each_port(kit, name) if dual else (name,)
        for part in parts:
            _check_independent(part, kit, calibration, uncertainty)
        stated = max(kit.standards[part].uncertainty for part in parts)
        return cls(name, kit, stated if uncertainty is None else uncertainty, calibration)

    @property
    def dual(self) -> bool:
        return record_of(self.calibration).dual

    @property
    def loads(self) -> list[str]:
        """Its name, if the kit defines it."""
        return [] if self.table else [self.name]

    def expected(self, frequency: Array) -> Array:
        """Its Γ, or for a dual six-port its S (frequencies, 2, 2)."""
        if self.table:
            return self.table(frequency)
        return s_matrix(self.kit, self.name, frequency) if self.dual else self.kit.gamma(self.name, frequency)

    def judge(self, sweep: NPortSweep) -> Verification:
        """Each parameter is judged by its own ellipse, and counts as a point."""
        expected, distances = self.expected(sweep.frequency), []
        for name, known in zip(parameter_names(sweep), by_parameter(expected).T, strict=True):
            own = parameter(sweep, name)
            distances.append(distance_squared(own.gamma - known, own.covariance + self.uncertainty**2 * np.eye(2)))
        error = from_columns(np.sqrt(np.abs(np.column_stack(distances))) / ELLIPSE_95).reshape(expected.shape)
        limit = float(np.sqrt(-2 * np.log(FALSE_ALARM / error.size)) / ELLIPSE_95)
        warn_of_overdue(self.kit, self.loads, unix_time(sweep.metadata.get("measured")) or time.time())
        return Verification(cast(AnySweep, sweep), expected, error, limit, self)


def known_of(result: Verification) -> KnownDevice:
    """The one way in for the package's modules. It is a function, so that users do not see it among the members."""
    if not (known := result._known):  # noqa: SLF001
        raise InputError("this Verification does not know its device. Take one from `Reflectometer.verify`.")
    return known


def by_parameter(values: Array) -> Array:
    """(points, parameters), from a value for each point or a matrix of them."""
    return values[:, None] if values.ndim == 1 else as_columns(values)


def _differences(result: Verification) -> Array:
    return np.asarray(np.abs(as_columns(result.sweep.s_matrix) - by_parameter(result.expected)))


def _worst(result: Verification) -> str:
    sweep, error = result.sweep, by_parameter(np.nan_to_num(result.normalised_error, nan=np.inf))
    point, place = np.unravel_index(error.argmax(), error.shape)
    level = f" and {sweep[point].level:g} dBm" if is_by_level(sweep) else ""
    return f" in {PARAMETERS[place]}" * (sweep.ports > 1) + f" at {format_frequency(sweep.frequency[point])}{level}"


def verification_verdict(result: Verification, device: str) -> str:
    off = f"{np.nan_to_num(_differences(result), nan=np.inf).max():.2g}"
    if result:
        return f"PASS: {device!r} measures within {off} of its known value, as the uncertainties allow"
    if np.all(result.normalised_error <= result.limit):
        return f"FAIL: {device!r} measures within {off} of its known value, but its readings are flagged"
    return (
        f"FAIL: {device!r} measures up to {off} from its known value, beyond the uncertainties; worst{_worst(result)}"
    )


def after_failure(results: list[Verification], calibration: Calibration) -> str:
    """What to do. A mix-up of standards is named if it takes most of the differences away."""
    unnoticed, misses = mix_ups(record_of(calibration)), {}
    frequency = np.concatenate([one.sweep.frequency for one in results])
    measured = np.concatenate([one.sweep.s_matrix[:, 0, 0] for one in results])
    known = np.concatenate([by_parameter(one.expected)[:, 0] for one in results])
    for one in unnoticed.symmetries:
        there = replace(one, matrix=one.matrix[nearest(unnoticed.frequency, frequency)])
        misses[one.words()] = np.abs(there(known[:, None])[:, 0] - measured).mean()
    if swaps := [words for words, miss in misses.items() if _EXPLAINS * miss < np.abs(known - measured).mean()]:
        return f"That is what swapping {', or '.join(swaps)} gives. Check those readings' names, and calibrate again."
    return "Check the device's connection and definition. If they are right, calibrate again."


def verification_text(result: Verification, device: str) -> str:
    """The figures behind the verdict."""
    largest = np.nan_to_num(result.normalised_error, nan=np.inf).max()
    return (
        f"The largest normalised error is {largest:.2f}{_worst(result)} (limit {result.limit:.2f} for "
        f"{len(result.sweep)} point{'s' * (len(result.sweep) != 1)})\n"
        f"The largest difference from {device!r} is {_differences(result).max():.4f}"
    )
