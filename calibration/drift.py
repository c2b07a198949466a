"""How much the detectors have changed since the calibration, as far as a sweep's misfits show.

Each power is taken to have a further relative variance d². A point's misfit m then has the variance v + d² D, and d²
is chosen to make m² / (v + d² D) as large as it should be. The misfit shows only one of a drift's three directions.
"""

from collections.abc import Callable

import numpy as np

from sixport_daq.calibration.solved import Solved
from sixport_daq.core.arrays import Array, group_sum

DISAGREE = 5.0  # standard deviations
_CAP = 16.0  # on one point's m² / v, so that a lone wild point does not speak for its load
_QUANTILE, _AT_QUANTILE = 0.4, 0.275  # of χ² with one degree of freedom
_UNSEEN = 2.0  # allowance in variance for the directions that do not show
_RANGE = (1e-6, 1.0)


def _bisect(too_small: Callable[[Array], Array], count: int) -> Array:
    low, high = np.full(count, _RANGE[0] ** 2), np.full(count, _RANGE[1] ** 2)
    for _ in range(9):
        middle = np.sqrt(low * high)
        rise = too_small(middle)
        low, high = np.where(rise, middle, low), np.where(rise, high, middle)
    return high


def drift_variance(points: Solved, load: Array) -> Array:
    """(points,) d², the largest of what all points, the point's load and the point itself show beyond doubt."""
    square, stated, slope = points.misfit**2, points.misfit_budget.sum(axis=0), points.per_drift[:, 2, 2]
    usable = np.isfinite(square / stated) & (slope > 0)
    found = np.zeros(len(square))
    if not usable.any():
        return found
    square, stated, slope, load = square[usable], stated[usable], slope[usable], load[usable]
    count = np.maximum(np.bincount(load), 1)

    def mean_ratio(variance: Array) -> Array:
        return group_sum(load, np.minimum(square / (stated + variance[load] * slope), _CAP), len(count)) / count

    def low_ratio(variance: Array) -> Array:
        return np.asarray(np.quantile(square / (stated + variance * slope), _QUANTILE, method="lower") / _AT_QUANTILE)

    variance = np.zeros(len(square))
    if (shown := mean_ratio(np.zeros(len(count))) > 1.4 + (7 + 4 * np.sqrt(2 * count)) / count).any():
        variance = (shown * _bisect(lambda variance: mean_ratio(variance) > 1, len(count)))[load]
    if len(count) > 1 and low_ratio(np.zeros(1)) > 1.4 + 10 / np.sqrt(len(square)) + 30 / len(square):
        variance = np.maximum(variance, _bisect(lambda variance: low_ratio(variance) > 1, 1))
    alone = square > DISAGREE**2 * (stated + variance * slope)
    found[usable] = _UNSEEN * np.where(alone, square / slope, variance)
    return found
