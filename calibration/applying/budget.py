"""What the solvers of one port and of two share: the powers' variances, the parts of the budget, and the flags.

A solution x follows the residuals r = (P - b R) / σ by its influence G = dx/dr, of the shape (numbers, detectors,
rows). An error of the residuals with the covariance E therefore gives x the covariance G E Gᵀ.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sixport_daq.calibration.applying.power import Incident
from sixport_daq.calibration.known.excess_variance import drive, usual_drive
from sixport_daq.core.arrays import Array
from sixport_daq.core.curve import to_powers
from sixport_daq.core.effect import Conditions
from sixport_daq.core.feed import PORTS
from sixport_daq.core.flags import Flag
from sixport_daq.core.results import BUDGET

if TYPE_CHECKING:
    from sixport_daq.calibration.applying.correction import Correction

WEAK = 0.05  # uncertainty of a parameter from noise and readout alone
COARSE = 0.01  # uncertainty of a parameter from interpolation alone, if that is also more than all the rest
GAMMA, MISFIT = slice(2), 2  # places among a solution's three numbers: Re Γ, Im Γ and the misfit
LEVEL = 3  # and of a steady source's change after them
_NULL_FILL = 0.25  # as in `error_scale`, but of the power that the row's own readings suggest
_LEAST_NOISE = 1e-4  # of the rounding's variance, so that the noise's part never vanishes


def squared_scale(power: Array, gain: Array) -> Array:
    """(detectors, rows): the square of what each power's relative errors refer to. `gain` is |A|² + |B|²."""
    return np.asarray(power**2 + (_NULL_FILL * gain * (power / gain).sum(axis=0) / len(power)) ** 2)


class Powers:
    """P = law(reading, conditions) for (rows, detectors) readings. Its arrays are (detectors, rows).

    `dark_variance` is as `less_dark_drift` gives it, and `gain` as in `squared_scale`. `hum` is how far one standard
    deviation of any hum moves each power. The noise's variance has its square, as if the detectors did not share it.
    """

    def __init__(
        self,
        correction: "Correction",
        values: Array,
        conditions: Conditions,
        dark_variance: Array,
        gain: Array,
    ) -> None:
        curves = self._curves = to_powers(correction.laws, values, *conditions)[0]
        excess, self.power = correction.excess_variance, curves.power
        self.scale = np.concatenate([squared_scale(self.power[port], gain[port]) for port in PORTS[: correction.ports]])
        self.slope, per_reading = curves.slope, curves.slope**2  # dP / d(reading), and its square
        rounding = per_reading * curves.law.rounding**2
        relative = excess.device_error(drive(curves), usual_drive(correction.laws)) if excess.by_level else excess.model
        self.variances = {  # for each part of the budget that acts on a measurement's own powers; their sum is σ²
            "noise": np.maximum(curves.sigma**2 - rounding, _LEAST_NOISE * rounding),
            "readout": rounding + per_reading * dark_variance.T[: len(self.power)],
            "model": relative**2 * self.scale,
        }
        further, unequal = dark_variance.T[-2:] if dark_variance.shape[1] > len(self.power) else np.zeros((2, 1))
        common = curves.law.hum**2 + further
        self.hum = curves.slope * np.sqrt(common) if common.any() else None
        if self.hum is not None:
            self.variances["noise"] += self.hum**2 + per_reading * unequal
        for part, variance in curves.effect_variances():
            self.variances[part] = self.variances[part] + variance
        self.given = np.asarray(np.isfinite(values).all(axis=1))  # (rows,), as are the flags
        outside = ~curves.law.covers(values.T).all(axis=0)
        self.flags = np.where(self.given, Flag.OUTSIDE_LAW.value * outside, Flag.SATURATED.value)

    def law_slopes(self, r: Array, sigma: Array) -> Array:
        """dr/dθ (detectors, rows, parameters). A curve's own residuals are in units of its noise alone."""
        ratio = self._curves.sigma / sigma
        return np.asarray(self._curves.sensitivity(r / ratio) * ratio[..., None])


def through(influence: Array, variance: Array) -> Array:
    """G diag(`variance`) Gᵀ, as (..., numbers, numbers, rows), for independent errors (..., detectors, rows)."""
    return np.asarray(np.einsum("...ain,bin->...abn", influence * variance[..., None, :, :], influence))


def budget_flags(square: dict[str, Array], aliased: Array, ambiguous: Array) -> Array:
    """From the mean square error of one parameter by part, and from where the calibration itself is not sure."""
    others = dict(square)
    interpolation = others.pop("interpolation")
    return np.asarray(
        Flag.WEAK.value * ~(square["noise"] + square["readout"] < WEAK**2)
        + Flag.COARSE_GRID.value * (aliased | (interpolation > np.maximum(COARSE**2, sum(others.values()))))
        + Flag.AMBIGUOUS.value * ambiguous
    )


@dataclass(eq=False)
class Solved:
    """One port's Γ with its errors, for rows of readings or for their averages."""

    gamma: Array  # (n,)
    misfit: Array  # (n,) signed: how far the four readings are from any Γ
    budget: dict[str, Array]  # (n, 2, 2) of Re Γ and Im Γ, for each part of BUDGET
    misfit_budget: dict[str, Array]  # (n,) the misfit's variances
    per_drift: Array  # (n, 3, 3) covariance of the three numbers if each power had a relative variance of 1
    flags: Array  # (n,)
    # (n, 3) the change δ of a steady source's ln P, its variance from noise, and that from all else; NaN if not known
    level: Array = field(default_factory=lambda: np.full(3, np.nan))
    incident: Incident | None = None  # only if power is asked for
    widened: Array | float = 0.0  # (n,) the variance that was added to the source's ln P; infinite if it was left out

    @classmethod
    def empty(cls, count: int) -> "Solved":
        budgets = (dict(zip(BUDGET, np.zeros((len(BUDGET), count, *shape)), strict=True)) for shape in ((2, 2), ()))
        gamma, flags = np.empty(count, dtype=complex), np.empty(count, dtype=int)
        return cls(
            gamma, np.empty(count), next(budgets), next(budgets), np.empty((count, 3, 3)), flags, np.empty((count, 3))
        )

    def put(self, rows: Array | slice, part: "Solved") -> None:
        self.gamma[rows], self.misfit[rows] = part.gamma, part.misfit
        self.per_drift[rows], self.flags[rows], self.level[rows] = part.per_drift, part.flags, part.level
        if part.incident:
            empty = (np.empty((len(self.gamma), *column.shape[1:])) for column in part.incident)
            self.incident = self.incident or Incident(*empty)
            for whole, column in zip(self.incident, part.incident, strict=True):
                whole[rows] = column
        for name in part.budget:
            self.budget[name][rows], self.misfit_budget[name][rows] = part.budget[name], part.misfit_budget[name]

    def covariance(self, parts: Sequence[str]) -> Array:
        return np.asarray(sum(self.budget[part] for part in parts))

    @cached_property
    def misfit_variance(self) -> Array:
        return np.asarray(sum(self.misfit_budget.values()))

    @property
    def disagreement(self) -> Array:
        return np.asarray(np.abs(self.misfit) / np.sqrt(self.misfit_variance))
