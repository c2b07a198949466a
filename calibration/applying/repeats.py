"""Averaging the repeats of a point. Noise averages down; all else is the same in every repeat, and does not.

With weights w that add up to 1 in each point:  Γ = Σ w Γ,   the noise's part is Σ w² V,   and any other is Σ w V.
"""

import numpy as np

from sixport_daq.calibration.applying.budget import Powers, Solved
from sixport_daq.calibration.applying.power import LASTING, NOISE, Incident
from sixport_daq.core.arrays import Array, as_xy, group_sum, outer
from sixport_daq.core.flags import Flag
from sixport_daq.core.intervals import distance_squared
from sixport_daq.core.positions import number_groups
from sixport_daq.core.readings import Readings, number_names

_BETWEEN_REPEATS = ("noise", "calibration", "readout", "model")  # which may differ, as repeats may differ in level
_CLEARLY_LESS = 0.999  # the chance of more scatter than was seen, from which some of the noise is no noise
_UNSTABLE, _HEADROOM = 1e-5, 2.0  # the chance of as much scatter, and a factor for a noise that is not known exactly
_UNSTABLE_ROW = 6.0  # standard deviations of a dual six-port's row from its state's other rows


def number_points(lit: Readings, by_level: bool = False) -> tuple[Array, Array]:
    """Each row's point, and each point's first row. A point is one load at one frequency, spot, visit and any level."""
    where = [*(() if lit.position is None else lit.position.T), *([lit.visit] if lit.visit.any() else ())]
    return number_groups(number_names(lit.load)[1], lit.frequency, *where, *[lit.level] * by_level)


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
    incident = None
    if each := rows.incident:  # the mean of the watts
        errors = mean(each.errors)
        errors[:, LASTING] += (rest * unseen.mean(axis=1))[:, None] * errors[:, NOISE]
        errors[:, NOISE] = mean(each.errors[:, NOISE], 2)
        watts = np.nan_to_num(np.exp(each.log))
        incident = Incident(
            np.log(np.bincount(point, watts) / np.bincount(point, watts > 0)), errors, mean(each.slopes)
        )
    return Solved(gamma, misfit, budget, misfit_budget, mean(rows.per_drift), flags, incident=incident)


class StatePowers:
    """A dual six-port's powers, summed over the rows of each state of each point. All those rows have the same R.

    `power`, `weight`, `per_drift` and each of the `variances` have the `shape` (points, states), and then 8 detectors.
    `group` (rows,) is point * states + state. A row that lacks a reading is left out.
    """

    def __init__(self, rows: Powers, group: Array, shape: tuple[int, ...]) -> None:
        self._rows, self._group, self._shape = rows, group, shape
        self.variances = {name: self._sum(np.sqrt(part.T)) ** 2 for name, part in rows.variances.items()}
        self.variances["noise"] = self._sum(rows.variances["noise"].T)  # which alone is new in each row
        self.count = self._sum(np.ones((len(group), 1)))[..., 0]  # (points, states)
        self.power, self.per_drift = self._sum(rows.power.T), self._sum(np.sqrt(rows.scale.T)) ** 2
        variance = np.sum(list(self.variances.values()), axis=0)
        self.weight = np.where(variance > 0, 1 / np.sqrt(variance), 0)
        # Hum is new in each row, but common to its detectors.
        self.hum = None if rows.hum is None else np.sqrt(self._sum(rows.hum.T**2)) * np.sign(self._sum(rows.hum.T))

    def _sum(self, values: Array) -> Array:
        sums = group_sum(self._group[self._rows.given], values[self._rows.given], int(np.prod(self._shape)))
        return sums.reshape(*self._shape, values.shape[1])

    def law_slopes(self) -> Array:
        """dr/dθ (points, states, 8, each law's parameters)."""
        ones = np.ones_like(self._rows.power)
        of_power = [self._sum(rows) for rows in self._rows.law_slopes(0 * ones, ones)]
        return np.asarray(np.stack(of_power, axis=2) * self.weight[..., None])

    def flags(self) -> Array:
        """(rows,) of those that are out of proportion with their state's other rows."""
        power = self._rows.power
        whole = self.power.reshape(-1, len(power))[self._group].T
        departure = power - whole * (power.sum(axis=0) / whole.sum(axis=0))
        unstable = (departure**2 > _UNSTABLE_ROW**2 * sum(self._rows.variances.values())).any(axis=0)
        return np.asarray(Flag.UNSTABLE.value * (unstable & self._rows.given))
