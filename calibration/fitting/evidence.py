"""How probable the readings are for a given roughness, with junction, loads, lack and laws integrated out.

The cost is linearised at a trial. The surprise is -2 ln(marginal likelihood), up to a constant:

    least cost + Σ cells ln|1 + H Z| + Σ nodes ln|block| + ln|the laws' posterior precision| + Σ readings ln σ²

H is a cell's information, and Z the covariance that the model's lack gives its responses.
"""

from dataclasses import replace

import numpy as np

from sixport_daq.calibration.fitting.blocks import block_jacobian
from sixport_daq.calibration.fitting.cells import Cells
from sixport_daq.calibration.fitting.cost import Trial
from sixport_daq.calibration.fitting.normal import Equations
from sixport_daq.calibration.known.roughness import Roughness, error_scale
from sixport_daq.core.arrays import Array, apply, as_xy, outer

_MOST_AT_NULL = 10.0  # times the relative error elsewhere; as an exponent, more would not stay linear


def lack_uncertainty(roughness: Roughness, response: Array, pairs: Array, terms: int) -> Array:
    """s (nodes, cells, terms x detectors)."""
    shape = np.minimum(error_scale(response, pairs[:, None]) / (response + 1e-300), _MOST_AT_NULL)
    return np.concatenate([size * shape for size in (roughness.model, roughness.by_level)[:terms]], axis=-1)


class Evidence:
    def __init__(self, trial: Trial, terms: int) -> None:
        # With the lack among the residuals, it counts as a change of the readings, which no law can make smaller.
        trial = Trial(trial.problem, replace(trial.state, lack=None))
        self.problem, self._trial, self._terms = trial.problem, trial, terms
        problem, state = trial.problem, trial.state
        # Every load is a column, in units of Γ itself, and the cells are taken back to z = 0.
        all_loose = replace(problem, defined_uncertainty=np.ones(state.gamma.shape[1]), repeatability=0.0)
        self._jacobian = block_jacobian(all_loose, state.pairs, state.gamma)
        away = as_xy(state.gamma - problem.defined).reshape(len(state.gamma), 1, -1)
        change = np.zeros((*problem.shape, terms * problem.detectors))
        change[..., : problem.detectors] = apply(self._jacobian[..., problem.coordinates :], away)
        self._cells = trial.cells(terms).without(change)
        self._last: dict[tuple[float, float, float], tuple[Cells, float]] = {}  # often only the loads' errors change
        self._prior_pull = state.prior.precision @ trial.law_offsets
        self._prior_cost = (trial.node_cost.sum() - (trial.z**2).sum()) + self._prior_pull @ trial.law_offsets

    def _loosened(self, model: float, by_level: float, noise: float) -> tuple[Cells, float]:
        """The cells with their lack integrated out, and the logarithms so far."""
        problem, trial, cells = self.problem, self._trial, self._cells.noisier(noise)
        logarithms = 2 * problem.ratios * len(problem.values) * np.log(noise)
        if not (model or by_level):
            return cells, logarithms
        s = lack_uncertainty(Roughness(0.0, model, by_level), trial.response, trial.state.pairs, self._terms)
        size = s * np.tile(trial.response, self._terms)
        logarithms += np.linalg.slogdet(np.eye(s.shape[-1]) + cells.information * size[..., None, :] ** 2)[1].sum()
        return cells.loosened(size)[0], logarithms

    def _parts(self, roughness: Roughness, own: tuple[int | Array, float] | None, noise: float) -> tuple[float, float]:
        """The least cost, and the sum of the logarithms."""
        problem, trial = self.problem, self._trial
        if (key := (roughness.model, roughness.by_level, noise)) not in self._last:
            self._last = {key: self._loosened(*key)}
        cells, logarithms = self._last[key]
        u = replace(problem, roughness=roughness).uncertainty
        if own:
            u[own[0]] = np.hypot(u[own[0]], own[1])
        units = np.concatenate([np.ones(problem.coordinates), np.repeat(u, 2)])
        jacobian = self._jacobian[..., units > 0] * units[units > 0]
        equations = Equations(trial, cells, jacobian, np.zeros((len(jacobian), 2 * np.count_nonzero(u))))

        lower = np.linalg.cholesky(equations.blocks)
        white = np.linalg.inv(lower) @ np.concatenate([equations.block_side[..., None], equations.border], axis=-1)
        removed = white.reshape(-1, white.shape[-1]).T @ white.reshape(-1, white.shape[-1])
        matrix = equations.laws - removed[1:, 1:] + trial.state.prior.precision
        scale = 1 / np.sqrt(np.abs(np.diag(matrix)))
        pull, matrix = (equations.law_side - removed[1:, 0] - self._prior_pull) * scale, matrix * outer(scale)
        cost = cells.cost.sum() + self._prior_cost - removed[0, 0] - pull @ np.linalg.solve(matrix, pull)
        logarithms += 2 * np.log(np.diagonal(lower, axis1=1, axis2=2)).sum()
        logarithms += np.linalg.slogdet(matrix)[1] - 2 * np.log(scale).sum()
        return float(cost), float(logarithms)

    def surprise(self, roughness: Roughness, own: tuple[int | Array, float] | None = None, noise: float = 1.0) -> float:
        """`own` gives some loads each a further error of its own; `noise` scales the noise of all readings."""
        try:
            total = sum(self._parts(roughness, own, noise))
        except np.linalg.LinAlgError:
            return np.inf
        return total if np.isfinite(total) else np.inf

    def excess(self) -> float:
        """By how much the least cost without roughness exceeds its expected value."""
        problem = self.problem
        try:
            cost = self._parts(Roughness(), None, 1.0)[0]
        except np.linalg.LinAlgError:
            return np.inf
        return float(cost - problem.ratios * (len(problem.values) - problem.present.sum()) - problem.redundancy.sum())
