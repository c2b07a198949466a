"""How much the detectors have changed since the calibration, as a measurement's dark readings and misfits show.

Offsets follow the dark readings. Beyond that, each power is taken to have a further relative variance d². A point's
misfit m then has the variance v + d² D, and d² is chosen to make m² / (v + d² D) average 1.
"""

import numpy as np

from sixport_daq.calibration.applying.budget import MISFIT, Solved
from sixport_daq.calibration.applying.hum import dark_runs, further_hum
from sixport_daq.core.arrays import Array, group_sum
from sixport_daq.core.flags import Flag
from sixport_daq.core.law import Law
from sixport_daq.core.readings import Readings

DISAGREE = 5.0  # standard deviations
_CAP = 16.0  # on one point's m² / v
_ISOLATED = 0.25  # share of a load's points
_OTHER_CAUSES = Flag.UNSTABLE | Flag.COARSE_GRID | Flag.OUTSIDE_LAW | Flag.SATURATED | Flag.INTERFERENCE
_RANGE = (1e-6, 0.1)  # of d; more is a fault, and says nothing of other points
_SHARED = 0.25  # quantile of the loads' drifts that counts for all of them
# Drift is significant if Σ m² / v passes a tolerance for each point, one unlucky point, and some deviations of χ².
_TOLERANCE, _ONE_POINT, _DEVIATIONS = 1.4, 7, 4
_HALVINGS = 9  # of the range of ln d, which gives d within 3 %


def less_dark_drift(readings: Readings, laws: tuple[Law, ...]) -> tuple[Array, Array]:
    """(rows, detectors) readings as if the offsets were the calibration's, and the variances that this adds to them.

    Those have two more columns, for noise that the calibration did not have: hum, and what it leaves unequal between
    the detectors. Each row goes by the last run of dark rows before it.
    """
    dark, run = dark_runs(readings)
    if not dark.size:
        return readings.values, np.broadcast_to(0.0, (len(readings), len(laws) + 2))
    values, count = readings.values[dark], np.bincount(run[dark])[:, None]
    further, unequal = further_hum(values, run[dark], laws)[..., None]
    if not laws[0].has_offset:
        return readings.values, np.pad(further, ((0, 0), (len(laws), 1)))[run]
    before = [law.offset if law.dark is None else law.dark for law in laws]
    drift = group_sum(run[dark], values, len(count)) / count - before
    floor, rounding = np.array([(law.floor, law.rounding) for law in laws]).T
    variance = ((floor**2 - rounding**2).clip(0) + unequal) / count + rounding**2
    # With hum, what the detectors' changes have in common is far less sure than the rest.
    hum = laws[0].hum ** 2 + further
    common = drift.mean(axis=1, keepdims=True) * (hum > 0)
    (own, of_own), (common, of_common) = _believed(drift - common, variance, 2), _believed(common, hum / count, 4)
    return np.asarray(readings.values - (own + common)[run]), np.hstack([of_own, of_common + further, unequal])[run]


def _believed(change: Array, variance: Array, caution: float) -> tuple[Array, Array]:
    """The share max(0, 1 - caution v / d²) of a change d with the variance v, and the variance of that.

    A change within the dark rows' own error is mostly that error, and would only add to that of Γ.
    """
    share = np.maximum(0, 1 - caution * variance / (change**2 + 1e-300))
    return change * share, variance * np.minimum(1, 2 * share)


def excess_variance(square: Array, stated: Array, slope: Array, group: Array, limit: Array, most: float) -> Array:
    """(groups,) d² up to `most`², from the m², v and D of each one's points; 0 unless m² / v averages over `limit`."""
    count = np.maximum(np.bincount(group, minlength=len(limit)), 1)

    def mean_ratio(variance: Array) -> Array:
        return group_sum(group, np.minimum(square / (stated + variance[group] * slope), _CAP), len(count)) / count

    clear = mean_ratio(np.zeros(len(count))) > limit
    low, high = np.full(len(count), _RANGE[0] ** 2), np.full(len(count), most**2)
    for _ in range(_HALVINGS * clear.any()):
        middle = np.sqrt(low * high)
        rise = mean_ratio(middle) > 1
        low, high = np.where(rise, middle, low), np.where(rise, high, middle)
    return np.asarray(clear * high)


def drift_variance(points: Solved, load: Array) -> Array:
    """(points,) d², the largest of what most loads, the point's load and the point itself show."""
    square, stated, slope = points.misfit**2, points.misfit_variance, points.per_drift[:, MISFIT, MISFIT]
    drift = np.zeros(len(square))
    if len(square) == 1 and square[0] < _ONE_POINT * stated[0]:
        return drift
    if not (usable := np.isfinite(square / stated) & (slope > 0)).any():
        return drift
    square, stated, slope, load = square[usable], stated[usable], slope[usable], load[usable]

    def significant(chosen: Array, group: Array) -> Array:
        """d² of each point's group, going by the `chosen` points."""
        count = np.maximum(np.bincount(group[chosen], minlength=group.max() + 1), 1)
        limit = _TOLERANCE + (_ONE_POINT + _DEVIATIONS * np.sqrt(2 * count)) / count
        variance = excess_variance(square[chosen], stated[chosen], slope[chosen], group[chosen], limit, _RANGE[1])
        return np.asarray(variance[group])

    # A few points that are far off, or that have another cause, are no drift.
    far = square > DISAGREE**2 * stated
    isolated = far & (np.bincount(load, far) < _ISOLATED * np.bincount(load))[load]
    informative = ~isolated & (points.flags[usable] & _OTHER_CAUSES == 0)
    variance = significant(informative, load)
    # One load's misfit shows one of a drift's three directions, and other loads show the others.
    if load.any() and (drifted := square < _RANGE[1] ** 2 * slope + DISAGREE**2 * stated).any():
        shared = np.quantile(variance[drifted], _SHARED, method="lower")
        undisturbed = drifted & informative & (square < DISAGREE**2 * (stated + shared * slope)) & (variance <= shared)
        variance = np.maximum(variance, significant(undisturbed, 0 * load).clip(shared))
    drift[usable] = np.where(square > DISAGREE**2 * (stated + variance * slope), square / slope, variance)
    return drift
