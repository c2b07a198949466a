"""How probable the readings are for a given excess variance, with junction, loads, lack and laws integrated out.

The cost is linearised at a trial. The deviance is -2 ln(marginal likelihood), up to a constant:

    least cost + Σ groups ln|1 + H Z| + Σ frequencies ln|block| + ln|the laws' posterior precision| + Σ readings ln σ²

H is a group's information, and Z the covariance that the model's lack gives its responses.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv, dpotrf, dtrtri

from sixport_daq.calibration.fitting.blocks import block_jacobian
from sixport_daq.calibration.fitting.cost import Trial
from sixport_daq.calibration.fitting.normal import Equations
from sixport_daq.calibration.known.excess_variance import ExcessVariance, error_scale
from sixport_daq.calibration.known.source import SOURCE
from sixport_daq.core.arrays import Array, apply, as_xy, outer

_MOST_AT_NULL = 10.0  # times the relative error elsewhere; as an exponent, more would not stay linear
_KEPT = 16  # sets of equations, as searches come back to the same lack and noise with other errors of the loads


def discrepancy_uncertainty(excess_variance: ExcessVariance, response: Array, pairs: Array, terms: int) -> Array:
    """s (frequencies, groups, terms x channels)."""
    shape = np.minimum(error_scale(response, pairs[:, None]) / (response + 1e-300), _MOST_AT_NULL)
    steady, by_level = excess_variance.model * shape, excess_variance.by_level * shape
    if excess_variance.wander:
        steady[..., SOURCE], by_level[..., SOURCE] = excess_variance.wander, 0
    return np.concatenate([steady, by_level][:terms], axis=-1)


def _whitening(matrices: Array) -> Array:
    """The inverse of each one's lower Cholesky factor. NumPy's `inv` would not use that it is a triangle."""
    inverses = np.empty_like(matrices)
    for place, matrix in enumerate(matrices):
        lower, failed = dpotrf(matrix, lower=True)
        if failed:
            raise np.linalg.LinAlgError
        inverses[place] = dtrtri(lower, lower=True, overwrite_c=True)[0]
    return inverses


class _Loosened(NamedTuple):
    """With the discrepancy integrated out, and every load in units of Γ."""

    equations: Equations
    blocks: Array  # less the 1 that the prior puts on each load's diagonal
    sides: Array  # (frequencies, unknowns, 1 + law parameters): the blocks' side, and the border
    cost: float
    logarithms: float


class Evidence:
    def __init__(self, trial: Trial, terms: int) -> None:
        # Among the residuals, the discrepancy counts as a change of the readings, which no law can make smaller.
        trial = Trial(trial.problem, replace(trial.state, discrepancy=None), trial)
        self.problem, self._trial, self._terms = trial.problem, trial, terms
        problem, state = trial.problem, trial.state
        # Every load is a column, in units of Γ itself, and the groups are taken back to z = 0.
        all_loose = replace(problem, defined_uncertainty=np.ones(state.gamma.shape[1]), repeatability=0.0)
        self._jacobian = block_jacobian(all_loose, state.pairs, state.gamma)
        away = as_xy(state.gamma - problem.defined).reshape(len(state.gamma), 1, -1)
        change = np.zeros((*problem.shape, terms * problem.channels))
        change[..., : problem.channels] = apply(self._jacobian[..., problem.coordinates :], away)
        self._groups = trial.groups(terms).without(change)
        self._kept: dict[tuple[ExcessVariance, float], _Loosened] = {}
        self._of_loads = np.diag(np.arange(self._jacobian.shape[-1]) >= problem.coordinates).astype(float)
        self._uncertainty = cache(lambda size: replace(problem, excess_variance=ExcessVariance(size)).uncertainty)
        self._prior_pull = state.prior.precision @ trial.law_offsets
        self._prior_cost = (trial.frequency_cost.sum() - (trial.z**2).sum()) + self._prior_pull @ trial.law_offsets

    def _loosened(self, excess_variance: ExcessVariance, noise: float) -> _Loosened:
        problem, trial, groups = self.problem, self._trial, self._groups.noisier(noise)
        logarithms = 2 * (problem.ratios * len(problem.values) + problem.anchor.sum()) * np.log(noise)
        if excess_variance.of_responses:
            size = discrepancy_uncertainty(excess_variance, trial.response, trial.state.pairs, self._terms)
            size *= np.tile(trial.response, self._terms)
            grown = np.eye(size.shape[-1]) + groups.information * size[..., None, :] ** 2
            logarithms += np.linalg.slogdet(grown)[1].sum()
            groups = groups.loosened(size)[0]
        z = np.zeros((len(self._jacobian), self._jacobian.shape[-1] - problem.coordinates))
        equations = Equations(trial, groups, self._jacobian, z)
        sides = np.concatenate([equations.block_side[..., None], equations.border], axis=-1)
        return _Loosened(equations, equations.blocks - self._of_loads, sides, groups.cost.sum(), logarithms)

    def _parts(
        self, excess_variance: ExcessVariance, own: tuple[int | Array, float] | None, noise: float
    ) -> tuple[float, float]:
        """The least cost, and the sum of the logarithms."""
        problem, trial, key = self.problem, self._trial, (replace(excess_variance, standards=0.0), noise)
        self._kept[key] = self._kept.pop(key) if key in self._kept else self._loosened(*key)
        equations, blocks, sides, cost, logarithms = self._kept[key]
        if len(self._kept) > _KEPT:
            del self._kept[next(iter(self._kept))]
        u = self._uncertainty(excess_variance.standards).copy()
        if own:
            u[own[0]] = np.hypot(u[own[0]], own[1])
        # From Γ to z = Γ / u. The 1 that the prior puts on each load's diagonal must stay 1.
        units = np.concatenate([np.ones(problem.coordinates), u.repeat(2)])
        whitening = _whitening(blocks * outer(units) + self._of_loads)
        white = ((whitening * units) @ sides).reshape(-1, sides.shape[-1])
        removed = white.T @ white
        matrix = equations.laws - removed[1:, 1:] + trial.state.prior.precision
        scale = 1 / np.sqrt(np.abs(matrix.diagonal()))
        pull, matrix = (equations.law_side - removed[1:, 0] - self._prior_pull) * scale, matrix * outer(scale)
        factors, _, solved, singular = dgesv(matrix, pull)  # one factorisation gives the determinant too
        if singular:
            raise np.linalg.LinAlgError
        cost += self._prior_cost - removed[0, 0] - pull @ solved
        logarithms -= 2 * np.log(whitening.diagonal(0, 1, 2)).sum()
        logarithms += np.log(np.abs(factors.diagonal()) / scale**2).sum()
        return float(cost), float(logarithms)

    def deviance(
        self, excess_variance: ExcessVariance, own: tuple[int | Array, float] | None = None, noise: float = 1.0
    ) -> float:
        """`own` gives some loads each a further error of its own; `noise` scales the noise of all readings."""
        try:
            total = sum(self._parts(excess_variance, own, noise))
        except np.linalg.LinAlgError:
            return np.inf
        return total if np.isfinite(total) else np.inf

    def excess(self) -> float:
        """By how much the least cost without excess variance exceeds its expected value."""
        problem = self.problem
        try:
            cost = self._parts(ExcessVariance(), None, 1.0)[0]
        except np.linalg.LinAlgError:
            return np.inf
        return float(cost - problem.ratios * (len(problem.values) - problem.present.sum()) - problem.redundancy.sum())
