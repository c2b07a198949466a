"""A stored calibration, checked against a capture and set to its conditions. It solves samples as `solve` would."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sixport_daq.calibration.applying.correction import Correction
from sixport_daq.calibration.applying.dark import less_dark_drift
from sixport_daq.calibration.applying.solved import Solved
from sixport_daq.calibration.stored.calibration import Calibration, record_of
from sixport_daq.core.arrays import Array
from sixport_daq.core.capture import Capture
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.flags import Flag
from sixport_daq.core.readings import DARK, DETECTORS, Readings
from sixport_daq.results.sweep import warn_of_other_bench

_DARK_ROWS = 8  # of which a bench's capture states the mean


@dataclass(frozen=True, eq=False)
class SampleSolver:
    correction: Correction
    temperature: float  # the detectors' in °C, or NaN
    dark_drift: Array  # (4,) of the offsets since the calibration
    dark_variance: Array  # (4,) of that drift

    @classmethod
    def of(cls, calibration: Calibration, capture: Capture) -> Self:
        _check_match(calibration, capture)
        correction = record_of(calibration).correction
        return cls(correction, _temperature(capture, correction), *_dark_drift(capture, correction))

    def rows(self, frequency: Array, values: Array) -> Solved:
        """For (samples,) frequencies and (samples, 4) readings."""
        solved = self.correction.rows(frequency, values - self.dark_drift, self.temperature, self.dark_variance)
        # A capture's reader knows which samples were clipped. Here a missing reading is just that.
        solved.flags[:] = solved.flags & ~Flag.SATURATED.value | Flag.NO_VALUE.value * ~np.isfinite(solved.gamma)
        return solved


def _check_match(calibration: Calibration, capture: Capture) -> None:
    record, unit = record_of(calibration), calibration.readings.unit
    if record.dual:
        raise InputError("a capture is of one six-port, and this calibration is for a dual one. Calibrate one alone.")
    if capture.channels != len(DETECTORS):
        raise InputError(
            f"{capture.name}: it holds I and Q already, and a calibration is for the four detectors' readings. Leave "
            "the calibration out, or capture D3 to D6."
        )
    if not capture.unit and capture.name.lower().endswith(".wav"):
        raise InputError(
            f"{capture.name}: a WAV file holds shares of full scale, but the calibration was made with readings in "
            f"{unit}. Say what full scale is, as in --unit 2.5{unit}."
        )
    try:
        record.check_unit(capture.unit or unit)
    except InputError as problem:
        raise InputError(f"{capture.name}: {problem}") from None
    bench = capture.metadata.get("bench")
    warn_of_other_bench(calibration, bench if isinstance(bench, dict) else None)


def _temperature(capture: Capture, correction: Correction) -> float:
    stated, variation = capture.metadata.get("temperature"), correction.laws[0].variation
    celsius = float(stated) if isinstance(stated, int | float) else np.nan
    if np.isnan(celsius) and variation and variation.temperature_terms:
        warn(
            f"the calibration follows the detectors' temperature, but {capture.name} states none. "
            f"{np.mean(variation.temperatures):.1f} °C is assumed."
        )
    return celsius


def _dark_drift(capture: Capture, correction: Correction) -> tuple[Array, Array]:
    try:
        dark = np.array(capture.metadata["dark"], dtype=float).reshape(len(DETECTORS))
    except (KeyError, TypeError, ValueError):  # none, or a user's own note under that key
        return np.zeros(len(DETECTORS)), np.zeros(len(DETECTORS))
    rows = Readings(np.array(""), np.array(np.nan), np.array(DARK), np.tile(dark, (_DARK_ROWS, 1)))
    values, variance = less_dark_drift(rows, correction.laws)
    return np.nan_to_num(dark - values[0]), variance[0]
