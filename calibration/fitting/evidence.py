"""How probable the readings are for a given roughness, with junction, standards, lack and laws integrated out.

The fit is linearised at a trial. The surprise is -2 ln(marginal likelihood), up to a constant:

    least cost + Σ ln|1 + H Z| over cells + Σ ln|block| over frequencies + ln|laws' posterior precision|

H is a cell's information, and Z the covariance that the standard's error and the model's lack give its responses.
"""

from dataclasses import replace

import numpy as np

from sixport_daq.calibration.fitting.cells import Cells
from sixport_daq.calibration.fitting.normal import Trial, block_jacobian, gamma_slopes
from sixport_daq.calibration.known.problem import Roughness, error_scale
from sixport_daq.calibration.model import tangent
from sixport_daq.core.arrays import Array, apply, as_xy, outer


def lack_spread(roughness: Roughness, response: Array, pairs: Array, width: int) -> Array:
    """(frequencies, standards, width): the standard deviations of e0 and e1."""
    shape = np.minimum(error_scale(response, pairs[:, None]) / (response + 1e-300), 10)
    return np.concatenate([size * shape for size in (roughness.model, roughness.by_level)[: width // 4]], axis=-1)


class Evidence:
    def __init__(self, trial: Trial, width: int) -> None:
        # With the lack among the residuals, it counts as a change of the readings, which no law can make smaller.
        trial = Trial(trial.problem, replace(trial.state, lack=None))
        self.problem, self._trial, self._width = trial.problem, trial, width
        problem, state = trial.problem, trial.state
        slopes = gamma_slopes(state.pairs, state.gamma)
        self._by_gamma = slopes @ slopes.mT
        change = np.zeros((*problem.defined.shape, width))
        change[..., :4] = apply(slopes, as_xy(state.gamma - problem.defined))
        self._cells = trial.cells(width).without(change)
        self._jacobian = block_jacobian(problem, state.pairs, state.gamma)[..., : tangent.SIZE]
        self._ridge = np.diag(~tangent.free_coordinates(problem.zero_c) + 1e-3)
        self._prior_pull = state.prior.precision @ trial.law_offsets

    def _loosened(self, roughness: Roughness, spread: Array, noise: float) -> tuple[Cells, float]:
        trial, cells = self._trial, self._cells
        if noise != 1:
            cells = Cells(*(part / noise**2 for part in vars(cells).values()))
        size = lack_spread(roughness, trial.response, trial.state.pairs, self._width)
        covariance = (size * np.tile(trial.response, self._width // 4))[..., None] ** 2 * np.eye(self._width)
        covariance[..., :4, :4] += spread[:, None, None] ** 2 * self._by_gamma
        volume = np.linalg.slogdet(np.eye(self._width) + cells.information @ covariance)[1].sum()
        return cells.loosened(covariance)[0], float(volume + 6 * len(self.problem.values) * np.log(noise))

    def _terms(self, roughness: Roughness, own: tuple[int, float] | None, noise: float) -> tuple[float, float]:
        spread = replace(self.problem, roughness=roughness).spread
        if own:
            spread[own[0]] = np.hypot(spread[own[0]], own[1])
        cells, volume = self._loosened(roughness, spread, noise)
        flat = self._jacobian.reshape(len(self._jacobian), -1, tangent.SIZE)
        blocks = flat.mT @ (cells.information[..., :4, :4] @ self._jacobian).reshape(flat.shape) + self._ridge
        side = flat.mT @ cells.pull[..., :4].reshape(len(flat), -1, 1)
        lower = np.linalg.cholesky(blocks)
        white = np.linalg.inv(lower) @ np.concatenate([side, cells.seen_by(self._jacobian)], axis=-1)
        removed = white.reshape(-1, white.shape[-1]).T @ white.reshape(-1, white.shape[-1])
        matrix = cells.laws - removed[1:, 1:] + self._trial.state.prior.precision
        scale = 1 / np.sqrt(np.abs(np.diag(matrix)))
        pull = (cells.law_side - removed[1:, 0] - self._prior_pull) * scale
        matrix = matrix * outer(scale)
        cost = cells.cost.sum() - removed[0, 0] - pull @ np.linalg.solve(matrix, pull)
        volume += 2 * np.log(np.diagonal(lower, axis1=1, axis2=2)).sum()
        volume += np.linalg.slogdet(matrix)[1] - 2 * np.log(scale).sum()
        return float(cost + self._prior_pull @ self._trial.law_offsets), float(volume)

    def surprise(self, roughness: Roughness, own: tuple[int, float] | None = None, noise: float = 1.0) -> float:
        """`own` gives one standard a further error of its own; `noise` scales the noise of all readings."""
        try:
            total = sum(self._terms(roughness, own, noise))
        except np.linalg.LinAlgError:
            return np.inf
        return total if np.isfinite(total) else np.inf

    def excess(self) -> float:
        """By how much the least cost without roughness exceeds its expected value."""
        rows_beyond_first = len(self.problem.values) - (self.problem.rows_in_cell > 0).sum()
        try:
            cost = self._terms(Roughness(), None, 1.0)[0]
        except np.linalg.LinAlgError:
            return np.inf
        return float(cost - 3 * rows_beyond_first - self.problem.redundancy.sum())
