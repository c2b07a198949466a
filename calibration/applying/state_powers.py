"""A dual six-port's powers, summed over the rows of each state of each point. All those rows have the same R."""

import numpy as np

from sixport_daq.calibration.applying.budget import law_slopes, power_variances, squared_scale
from sixport_daq.calibration.applying.correction import Correction
from sixport_daq.core.arrays import Array, abs2, group_sum
from sixport_daq.core.curve import to_powers
from sixport_daq.core.feed import PORTS
from sixport_daq.core.flags import Flag
from sixport_daq.core.readings import Readings

_UNSTABLE = 6.0  # standard deviations of a row from its state's other rows


class StatePowers:
    """`power`, `weight`, `per_drift` and each of the `variances` have the shape (points, states, 8).

    `group` (rows,) is point * states + state, and `pairs` (points, 8, 2). A row that lacks a reading is left out.
    """

    def __init__(
        self, correction: Correction, lit: Readings, dark: Array, pairs: Array, group: Array, shape: tuple[int, ...]
    ) -> None:
        self._laws, self._values, self._group, self._shape = correction.laws, lit.values, group, shape
        self._given = np.asarray(np.isfinite(lit.values).all(axis=1))
        self._curves, self._rows, _ = to_powers(self._laws, lit.values, lit.frequency, lit.temperature)
        gains = abs2(pairs).sum(axis=-1)[group // shape[1]].T
        scale = np.vstack([squared_scale(self._rows.T[port], gains[port]) for port in PORTS])
        of_rows = power_variances(self._laws, self._curves, correction.excess_variance, scale, dark.T)
        self._row_variance = np.sum(list(of_rows.values()), axis=0).T
        # Only the noise is new in each row.
        self.variances = {name: self._sum(np.sqrt(part.T)) ** 2 for name, part in of_rows.items()}
        self.variances["noise"] = self._sum(of_rows["noise"].T)
        self.power, self.per_drift = self._sum(self._rows), self._sum(np.sqrt(scale.T)) ** 2
        variance = np.sum(list(self.variances.values()), axis=0)
        self.weight = np.where(variance > 0, 1 / np.sqrt(variance), 0)

    def _sum(self, rows: Array) -> Array:
        sums = group_sum(self._group[self._given], rows[self._given], int(np.prod(self._shape)))
        return sums.reshape(*self._shape, rows.shape[1])

    def law_slopes(self) -> Array:
        """dr/dθ (points, states, 8, each law's parameters)."""
        ones = np.ones_like(self._rows.T)
        of_power = [self._sum(rows) for rows in law_slopes(self._curves, 0 * ones, ones)]
        return np.asarray(np.stack(of_power, axis=2) * self.weight[..., None])

    def flags(self) -> Array:
        """(rows,)"""
        covered = self._curves.law.covers(self._values.T).all(axis=0)
        whole = self.power.reshape(-1, len(self._laws))[self._group]
        stray = self._rows - whole * (self._rows.sum(axis=1) / whole.sum(axis=1))[:, None]
        unstable = (stray**2 > _UNSTABLE**2 * self._row_variance).any(axis=1)
        return np.where(self._given, Flag.OUTSIDE_LAW * ~covered + Flag.UNSTABLE * unstable, Flag.SATURATED)
