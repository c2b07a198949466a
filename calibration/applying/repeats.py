"""Averaging the repeats of a point. Noise averages down; all else is the same in every repeat, and does not."""

import numpy as np

from sixport_daq.calibration.applying.solved import Solved
from sixport_daq.core.arrays import Array, as_xy, group_sum, outer
from sixport_daq.core.flags import Flag
from sixport_daq.core.intervals import distance_squared
from sixport_daq.core.readings import Readings, number_names
from sixport_daq.core.results import BUDGET

_NOISE, _CALIBRATION, _READOUT, _MODEL = map(BUDGET.index, ("noise", "calibration", "readout", "model"))


def number_points(lit: Readings) -> tuple[Array, Array]:
    """Each row's point, and each point's first row. A point is one load at one frequency, in order of appearance."""
    frequencies, frequency_number = np.unique(lit.frequency, return_inverse=True)
    _, first, point = np.unique(
        number_names(lit.load)[1] * len(frequencies) + frequency_number, return_index=True, return_inverse=True
    )
    return np.argsort(np.argsort(first))[point], np.sort(first)


def _unseen_share(seen: Array, stated: Array, count: Array) -> Array:
    """The share of a `stated` variance that `count` repeats clearly fail to show. That much is not noise."""
    from scipy.special import chdtri

    freedom = np.maximum(np.arange(count.max() + 1) - 1, 1)
    ratio = seen / stated * count / np.maximum(count - 1, 1)
    return np.where((count > 1) & (ratio < (chdtri(freedom, 0.999) / freedom)[count]), 1 - ratio, 0.0)


def averaged(rows: Solved, point: Array, stepped: bool) -> Solved:
    """`point` (rows,) numbers the points. `stepped` tells that the readings come from a coarse ADC."""
    from scipy.special import chdtri

    count = np.bincount(point)
    weight = 1 / np.trace(rows.budget[_NOISE] + rows.budget[_READOUT], axis1=1, axis2=2)
    weight = np.where(np.isfinite(rows.gamma) & (weight > 0), weight, 0)
    weight /= group_sum(point, weight, len(count))[point]

    def mean(quantity: Array, power: int = 1) -> Array:
        shares = (weight**power).reshape(-1, *[1] * (quantity.ndim - 1))
        return group_sum(point, shares * np.nan_to_num(quantity), len(count))

    gamma, misfit = mean(as_xy(rows.gamma)) @ [1, 1j], mean(rows.misfit)
    budget, misfit_budget = (np.stack([mean(part) for part in parts]) for parts in (rows.budget, rows.misfit_budget))
    offset = np.nan_to_num(rows.gamma - gamma[point])
    seen = mean(outer(as_xy(offset)))

    # What the calibration took for noise may be rounding or a law's error. The repeats then scatter less than stated.
    variances, axes = np.linalg.eigh(np.nan_to_num(budget[_NOISE]))
    along = np.diagonal(axes.mT @ seen @ axes, axis1=1, axis2=2)
    unseen = np.column_stack([_unseen_share(along[:, i], variances[:, i], count) for i in range(2)])
    unseen_misfit = _unseen_share(mean((rows.misfit - misfit[point]) ** 2), misfit_budget[_NOISE], count)
    fixed, rest = _READOUT if stepped else _MODEL, 1 - mean(np.ones(len(point)), 2)
    budget[fixed] += axes * (rest[:, None] * unseen * variances)[:, None] @ axes.mT
    misfit_budget[fixed] += rest * unseen_misfit * misfit_budget[_NOISE]
    budget[_NOISE], misfit_budget[_NOISE] = mean(rows.budget[_NOISE], 2), mean(rows.misfit_budget[_NOISE], 2)

    between_repeats = rows.budget[[_NOISE, _CALIBRATION, _READOUT, _MODEL]].sum(axis=0)
    scatter = group_sum(point, np.nan_to_num(distance_squared(offset, between_repeats)), len(count))
    unstable = scatter > 2 * chdtri(2 * np.maximum(np.arange(count.max() + 1) - 1, 1), 1e-5)[count]
    budget[_NOISE, unstable] += seen[unstable]
    flags = Flag.UNSTABLE * unstable
    np.bitwise_or.at(flags, point, rows.flags)
    return Solved(gamma, misfit, budget, misfit_budget, mean(rows.per_drift), flags)
