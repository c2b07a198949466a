"""Γ with its errors, for rows of readings or for their averages."""

from dataclasses import dataclass

import numpy as np

from sixport_daq.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Solved:
    gamma: Array  # (n,)
    misfit: Array  # (n,) signed: how far the four readings are from any Γ
    budget: Array  # (sources, n, 2, 2) of Re Γ and Im Γ, in the order of BUDGET
    misfit_budget: Array  # (sources, n) the misfit's variances
    per_drift: Array  # (n, 3, 3) covariance of Re Γ, Im Γ and misfit if each power had a relative variance of 1
    flags: Array  # (n,)

    @property
    def disagreement(self) -> Array:
        return np.asarray(np.abs(self.misfit) / np.sqrt(self.misfit_budget.sum(axis=0)))
