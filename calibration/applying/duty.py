"""Readings that were averaged over a pulsed source's on and off.

Such a mean is the reading of the mean power only for the square law. The detectors then mostly disagree, but with one
equation to spare not for every load. The level tells more: the reference reads far less than it did at that setting.
"""

from typing import TYPE_CHECKING

import numpy as np

from sixport_daq.calibration.applying.drift import less_dark_drift
from sixport_daq.core.arrays import Array, evenly
from sixport_daq.core.curve import to_powers
from sixport_daq.core.readings import Readings

if TYPE_CHECKING:
    from sixport_daq.calibration.applying.correction import Correction

PULSED = (
    "If the source is pulsed, these readings are means over on and off, which give neither the power in the pulse "
    "nor, beyond the square law, its Γ: take a capture, and use `sixport pulses`."
)
_ROWS = 12  # that are looked at
_LOWER = 2.0  # dB below every standard's; a duty cycle of 50 % makes at least 3
_STRONG = 10.0  # dB below their top level, down to which the standards' readings count
_CLEAR = 3.0  # standard deviations of noise, by which a power may be higher than it reads


def _per_level(correction: "Correction", rows: Readings, margin: float = 0.0) -> Array:
    """(detectors, rows): the powers in dB, less the generator's level."""
    curves = to_powers(correction.laws, rows.values, rows.frequency, rows.temperature)[0]
    return np.asarray(10 * np.log10(curves.power + margin * curves.sigma) - rows.level)


def duty_symptom(correction: "Correction", readings: Readings, standards: Readings) -> str:
    """Words if most readings are far lower than their level gave with the calibration's `standards`, or nothing."""
    stated, known = np.flatnonzero(np.isfinite(readings.level)), np.isfinite(standards.level)
    if correction.laws[0].is_linear or correction.source or not len(stated) or not known.any():
        return ""
    known &= standards.level >= standards.level[known].max() - _STRONG
    some, grid, below = stated[evenly(len(stated), _ROWS)], correction.frequency, []
    rows = readings[some]
    rows.values[:] = less_dark_drift(readings, correction.laws)[0][some]
    with np.errstate(all="ignore"):
        for now, hertz, state in zip(_per_level(correction, rows, _CLEAR).T, rows.frequency, rows.state, strict=True):
            low, high = grid[np.clip(np.searchsorted(grid, hertz) + np.array([-1, 0]), 0, len(grid) - 1)]
            near = np.flatnonzero(known & (standards.frequency >= low) & (standards.frequency <= high))
            then = _per_level(correction, standards[near[standards.state[near] == state]])
            if (then := then[:, np.isfinite(then).all(axis=0)]).size:
                reference = np.ptp(then, axis=1).argmin()  # the detector that the load moves least
                is_low = now[reference] < then[reference].min() - _LOWER and (now < then.max(axis=1)).all()
                below.append(is_low * (np.median(then[reference]) - now[reference]))
    if not np.count_nonzero(drop := np.nan_to_num(below)) > len(below) / 2:
        return ""
    return f"the source reads {np.median(drop[drop > 0]):.0f} dB lower than at this level in the calibration. {PULSED}"
