"""Checking a calibration against a known device that was not in its fit."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from sixport_daq.calibration import Calibration, Kit
from sixport_daq.calibration.known.kit import DEFAULT_UNCERTAINTY, Standard, find_standard
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.intervals import ELLIPSE_95, distance_squared
from sixport_daq.files.touchstone import read_touchstone
from sixport_daq.results.sweep import Sweep

_FALSE_ALARM = 0.01


@dataclass(frozen=True, eq=False)
class Verification:
    """True if it passed. `normalised_error` is 1 on the edge of a point's 95 % ellipse.

    Among many points some lie outside by chance, so `limit` grows with their number: a sound calibration
    fails once in a hundred runs at most.
    """

    sweep: Sweep
    expected: Array
    normalised_error: Array
    limit: float

    @property
    def passed(self) -> bool:
        return bool(np.all(self.normalised_error <= self.limit) and not self.sweep.flag_bits.any())

    def __bool__(self) -> bool:
        return self.passed


@dataclass(frozen=True)
class KnownDevice:
    name: str
    kit: Kit
    uncertainty: float

    @classmethod
    def find(
        cls, device: str | PathLike[str], calibration: Calibration, kit: Kit | None, uncertainty: float | None
    ) -> "KnownDevice":
        """A standard of the kit by name, or a Touchstone file."""
        name, kit = str(device), kit or calibration.kit
        if uncertainty is not None and not 0 <= uncertainty <= 1:
            raise InputError(f"the device's uncertainty must be from 0 to 1, not {uncertainty!r}.")
        if name not in kit.standards and Path(name).suffix:
            data = read_touchstone(name, ports=1)
            standard = Standard(kind="data", file=name, uncertainty=DEFAULT_UNCERTAINTY)
            kit = Kit({name: standard}, _tables={name: (data.frequency, data.s.ravel())})
        standard = find_standard(kit, name)
        if standard.kind == "unknown":
            raise InputError(f"{name!r} is an unknown load, so it cannot verify anything. Use a device with known Γ.")
        if name in calibration.standards and standard == calibration.kit.standards[name]:
            raise InputError(
                f"{name!r} was in the fit, so it would pass whatever its faults. Use another device: a kit entry with "
                "`verification = true`, or a .s1p file."
            )
        return cls(name, kit, standard.uncertainty if uncertainty is None else uncertainty)

    def judge(self, sweep: Sweep) -> Verification:
        expected = self.kit.gamma(self.name, sweep.frequency)
        covariance = sweep.covariance + self.uncertainty**2 * np.eye(2)
        error = np.sqrt(np.abs(distance_squared(sweep.gamma - expected, covariance))) / ELLIPSE_95
        return Verification(sweep, expected, error, float(np.sqrt(-2 * np.log(_FALSE_ALARM / len(sweep))) / ELLIPSE_95))
