"""All that a calibration holds, as the package's own modules see it. Users get a `Calibration` around it."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from sixport_daq.calibration.applying.correction import Correction
from sixport_daq.calibration.applying.power import PowerScale
from sixport_daq.calibration.applying.symptoms import warn_of_symptoms
from sixport_daq.calibration.dual.layout import in_lines_impedance
from sixport_daq.calibration.known.given import Given
from sixport_daq.calibration.known.kit import Kit
from sixport_daq.calibration.stored.sensor import relative_scale
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.readings import Readings
from sixport_daq.core.results import LINES_OWN, REFERENCE, Points


@dataclass(frozen=True, eq=False)
class Findings:
    """What the fit learnt beyond the correction."""

    names: list[str]  # of the standards
    notes: list[str]
    misfit: Array  # (frequencies,) χ² between the groups and the model
    freedom: Array  # (frequencies,) its degrees of freedom
    residual: Array  # (frequencies, standards) RMS, in standard deviations
    gamma: Array  # (frequencies, standards) as fitted
    gamma_uncertainty: Array  # (frequencies, standards)
    incident: Array  # (frequencies,) the |b|² that stands for later measurements
    typical_uncertainty: Array  # (frequencies,) of Γ, over the Smith chart


@dataclass(frozen=True, eq=False)
class Record:
    kit: Kit
    readings: Readings
    settings: dict[str, Any]
    correction: Correction
    findings: Findings
    parent: "Record | None" = None  # whose laws or junction went in; kept so that this one can be refitted
    given: Given = field(default_factory=Given)  # likewise
    path: str = ""

    def __post_init__(self) -> None:
        z0, cutoff = self.kit.z0, self.kit.cutoff
        if (self.correction.z0, self.correction.cutoff) != (z0, cutoff):
            vars(self)["correction"] = replace(self.correction, z0=z0, cutoff=cutoff)

    @cached_property
    def identifier(self) -> str:
        return hashlib.sha256(self.correction.frequency.tobytes() + self.correction.pairs.tobytes()).hexdigest()[:12]

    @cached_property
    def relative_scale(self) -> PowerScale:
        return relative_scale(self.correction, self.kit, self.readings, self.findings.names, self.findings.incident)

    @cached_property
    def by_level(self) -> Correction:
        """The correction that keeps levels apart, and gives power even if that is only relative."""
        return replace(self.correction, by_level=True, scale=self.correction.scale or self.relative_scale)

    def check_unit(self, unit: str) -> None:
        if unit != self.readings.unit and (len(self.readings) or self.given.curves):  # else any unit of power will do
            raise InputError(
                f"the readings are in {unit}, but the calibration was made with readings in {self.readings.unit}. "
                "Use the calibration of these detectors."
            )

    @property
    def dual(self) -> bool:
        return self.correction.ports == 2

    @property
    def in_lines_impedance(self) -> bool:
        """In a guide that is what any kit's results refer to, and nothing to point out."""
        return self.dual and not self.kit.cutoff and in_lines_impedance(self.kit, self.findings.names)

    def check_detectors(self, count: int) -> None:
        if count != len(self.correction.laws):
            kinds = ("one six-port", "a dual six-port")
            raise InputError(
                f"the readings are those of {kinds[not self.dual]}, but the calibration is for {kinds[self.dual]}. Use "
                "the calibration of this bench."
            )

    def _checked(self, readings: Readings) -> Readings:
        self.check_detectors(readings.values.shape[1])
        self.check_unit(readings.unit)
        if (unstated := np.isnan(readings.frequency) & ~readings.dark).any():
            if len(frequency := self.correction.frequency) > 1:
                raise InputError(
                    "the readings state no frequency, and the calibration is not for one alone. Add a column such as "
                    "`frequency (MHz)`, or give --frequency."
                )
            readings = replace(readings, frequency=np.where(unstated, frequency[0], readings.frequency))
        return readings

    def _warn_of_sensor(self, readings: Readings) -> None:
        if set(readings.load[np.isfinite(readings.sensor) & ~readings.dark]) - set(self.findings.names):
            warn("the column `sensor` is not used in a measurement. Its place is in the readings of a calibration.")

    def refuse_dual(self, what: str) -> None:
        if self.dual:
            raise InputError(f"{what} is for one six-port, and this calibration is for a dual one.")

    def solve(self, readings: Readings, explain: bool = False, by_level: bool = False) -> Points:
        """With `explain`, readings that disagree get a warning that names the likely cause."""
        readings = self._checked(readings)
        correction = self.by_level if by_level else self.correction
        points = correction.points(readings)
        if explain:
            self._warn_of_sensor(readings)
            warn_of_symptoms(correction, readings, points, self.readings)
        return replace(points, metadata=points.metadata | {REFERENCE: LINES_OWN}) if self.in_lines_impedance else points
