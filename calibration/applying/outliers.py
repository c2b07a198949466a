"""Keeping a lone wild reading out of the mean of a point's repeats, for one port and two.

A glitch moves one detector, while the others still agree with the other repeats. A loose contact changes Γ, which
moves several; so its rows stay, and the point is flagged. So is one whose detector glitches often.
"""

from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from sixport_daq.calibration.applying.budget import Powers
from sixport_daq.calibration.applying.repeats import number_points
from sixport_daq.core.arrays import Array
from sixport_daq.core.effect import Conditions
from sixport_daq.core.errors import warn
from sixport_daq.core.flags import Flag
from sixport_daq.core.history import History
from sixport_daq.core.model import form_gains
from sixport_daq.core.positions import number_groups
from sixport_daq.core.readings import Readings, detector_names, number_names

if TYPE_CHECKING:
    from sixport_daq.calibration.applying.correction import Correction

OUTLIERS = "outliers"  # the key of a result's metadata that counts, by detector, the readings that were left out
_FEWEST, _RARE = 4, 0.1  # repeats; of which one, and this share more, may be left out
_FAR, _CHANCE = 5.0**2, 16.0  # χ² of an outlier, and what noise may leave in the other detectors
_SPILL = 0.01  # of an outlier's relative size, that crosstalk may put into the others
_ROUNDING = 3.0  # times its variance: one step of an ADC is no outlier


def _medians(values: Array, group: Array) -> Array:
    """For (detectors, rows), the median of each row's group."""
    count = np.bincount(group)
    first = np.cumsum(count) - count
    ranked = np.array([one[np.lexsort((one, group))] for one in values])
    return np.asarray((ranked[:, first + (count - 1) // 2] + ranked[:, first + count // 2])[:, group] / 2)


def _glitches(correction: "Correction", lit: Readings, history: History | None, setting: Array) -> Array:
    """(rows,) the one detector that is out of proportion with the row's repeats, or -1."""
    gains = form_gains(correction.curve.forms(lit.frequency)).T
    conditions = Conditions(lit.frequency, lit.temperature, history)
    powers = Powers(correction, lit.values, conditions, np.zeros(lit.values.shape), gains)
    sigma = np.sqrt(_medians(powers.variances["noise"] + _ROUNDING * powers.variances["readout"], setting))
    seen, usual = powers.power / sigma, _medians(powers.power, setting) / sigma

    def left(used: Array) -> Array:
        """Residuals (detectors, rows), with the source's level taken from the `used` detectors."""
        level = (seen[used] * usual[used]).sum(axis=0) / (usual[used] ** 2).sum(axis=0)
        return np.asarray(seen - level * usual)

    others = ~np.eye(len(seen), dtype=bool)
    without = np.nan_to_num([(left(used)[used] ** 2).sum(axis=0) for used in others], nan=np.inf)
    whole, least = (left(np.full(len(seen), True)) ** 2).sum(axis=0), without.min(axis=0)
    allowed = _CHANCE + 2 * len(seen) * (correction.ports - 1) + _SPILL**2 * np.minimum(whole, (usual**2).sum(axis=0))
    return np.where((whole - least > _FAR) & (least < allowed), without.argmin(axis=0), -1)


def without_outliers(
    correction: "Correction", readings: Readings, history: History | None, suspect: Array
) -> tuple[Array, dict[str, int]]:
    """The rows to keep, and how many were not, by detector. Only the `suspect` points (a mask) are searched."""
    order, lit = np.arange(len(readings)), np.flatnonzero(~readings.dark)
    point = number_points(readings[lit], correction.by_level)[0]
    setting = number_groups(point, number_names(readings.state[lit])[1], readings.level[lit])[0]
    searched = suspect[point] & (np.bincount(setting)[setting] >= _FEWEST)
    if not (rows := lit[searched]).size:
        return order, {}
    _, first, setting = np.unique(setting[searched], return_index=True, return_inverse=True)
    with np.errstate(all="ignore"):
        detector = _glitches(correction, readings[rows], history and history[rows], setting)
    wild = (detector >= 0) & (readings.flags[rows] & ~Flag.SATURATED.value == 0)  # any other flag is the point's
    wild &= (np.bincount(setting, wild) <= 1 + _RARE * np.bincount(setting))[setting]
    # A setting's first sound row takes its first place, so that the points keep their order.
    sound = rows[~wild][np.unique(setting[~wild], return_index=True)[1]]
    order[sound], order[rows[first]] = rows[first], sound
    names = detector_names(len(correction.laws))
    return order[~np.isin(order, rows[wild])], dict(Counter(names[one] for one in np.sort(detector[wild])))


def warn_of_outliers(counts: Mapping[str, int]) -> None:
    if total := sum(counts.values()):
        each = ", ".join(f"{name}: {count}" for name, count in counts.items())
        warn(
            f"outliers: {total} {'reading was' if total == 1 else 'readings were'} left out of the mean, as one "
            f"detector alone was far from its other repeats ({each})."
        )
