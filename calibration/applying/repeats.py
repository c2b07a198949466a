"""Averaging the repeats of a point. Noise averages down; all else is the same in every repeat, and does not.

With weights w that add up to 1 in each point:  Γ = Σ w Γ,   the noise's part is Σ w² V,   and any other is Σ w V.
"""

import numpy as np

from sixport_daq.calibration.applying.solved import Solved
from sixport_daq.core.arrays import Array, as_xy, group_sum, outer
from sixport_daq.core.flags import Flag
from sixport_daq.core.intervals import distance_squared
from sixport_daq.core.positions import number_groups
from sixport_daq.core.readings import Readings, number_names

_BETWEEN_REPEATS = ("noise", "calibration", "readout", "model")  # which may differ, as repeats may differ in level
_CLEARLY_LESS = 0.999  # the chance of more scatter than was seen, from which some of the noise is no noise
_UNSTABLE, _HEADROOM = 1e-5, 2.0  # the chance of as much scatter, and a factor for a noise that is not known exactly


def number_points(lit: Readings) -> tuple[Array, Array]:
    """Each row's point, and each point's first row. A point is one load at one frequency, spot and visit."""
    where = [*(() if lit.position is None else lit.position.T), *([lit.visit] if lit.visit.any() else ())]
    return number_groups(number_names(lit.load)[1], lit.frequency, *where)


def _unseen_share(seen: Array, stated: Array, count: Array) -> Array:
    """The share of a `stated` variance that `count` repeats clearly fail to show. That much is not noise."""
    from scipy.special import chdtri

    freedom = np.maximum(np.arange(count.max() + 1) - 1, 1)
    ratio = seen / stated * count / np.maximum(count - 1, 1)
    return np.where((count > 1) & (ratio < (chdtri(freedom, _CLEARLY_LESS) / freedom)[count]), 1 - ratio, 0.0)


def averaged(rows: Solved, point: Array, stepped: bool) -> Solved:
    """`point` (rows,) numbers the points. `stepped` tells that the readings come from a coarse ADC."""
    from scipy.special import chdtri

    count = np.bincount(point)
    w = 1 / np.trace(rows.covariance(("noise", "readout")), axis1=1, axis2=2)
    w = np.where(np.isfinite(rows.gamma) & (w > 0), w, 0)
    w /= group_sum(point, w, len(count))[point]

    def mean(quantity: Array, power: int = 1) -> Array:
        shares = (w**power).reshape(-1, *[1] * (quantity.ndim - 1))
        return group_sum(point, shares * np.nan_to_num(quantity), len(count))

    gamma, misfit = mean(as_xy(rows.gamma)) @ [1, 1j], mean(rows.misfit)
    budget = {name: mean(part) for name, part in rows.budget.items()}
    misfit_budget = {name: mean(part) for name, part in rows.misfit_budget.items()}
    offset = np.nan_to_num(rows.gamma - gamma[point])
    seen = mean(outer(as_xy(offset)))

    # What the calibration took for noise may be rounding or a law's error. The repeats then scatter less than stated.
    variances, axes = np.linalg.eigh(np.nan_to_num(budget["noise"]))
    along = np.diagonal(axes.mT @ seen @ axes, axis1=1, axis2=2)
    unseen = np.column_stack([_unseen_share(along[:, i], variances[:, i], count) for i in range(2)])
    unseen_misfit = _unseen_share(mean((rows.misfit - misfit[point]) ** 2), misfit_budget["noise"], count)
    fixed, rest = "readout" if stepped else "model", 1 - mean(np.ones(len(point)), 2)
    budget[fixed] += axes * (rest[:, None] * unseen * variances)[:, None] @ axes.mT
    misfit_budget[fixed] += rest * unseen_misfit * misfit_budget["noise"]
    budget["noise"], misfit_budget["noise"] = mean(rows.budget["noise"], 2), mean(rows.misfit_budget["noise"], 2)

    scatter = group_sum(point, np.nan_to_num(distance_squared(offset, rows.covariance(_BETWEEN_REPEATS))), len(count))
    unstable = scatter > _HEADROOM * chdtri(2 * np.maximum(np.arange(count.max() + 1) - 1, 1), _UNSTABLE)[count]
    budget["noise"][unstable] += seen[unstable]
    flags = Flag.UNSTABLE * unstable
    np.bitwise_or.at(flags, point, rows.flags)
    return Solved(gamma, misfit, budget, misfit_budget, mean(rows.per_drift), flags)
