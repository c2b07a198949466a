"""Levenberg-Marquardt on many small problems side by side: each one's junction and loads, with the laws held.

Each minimises  Σ r² + |z|² + dᵀ W d  over its merged groups. Searches for start values are built on this.
"""

import numpy as np

from sixport_daq.calibration.fitting.blocks import block_equations, block_jacobian, block_step, damped
from sixport_daq.calibration.fitting.cost import Residuals, load_offsets
from sixport_daq.calibration.fitting.merging import merged_groups
from sixport_daq.calibration.known.problem import Problem
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, apply, outer
from sixport_daq.core.law import Law

_MOST_STEPS = 60
_FIRST_DAMPING, _LEAST_DAMPING, _STUCK = 1e-3, 1e-12, 1e4
_AFTER_GAIN, _AFTER_LOSS = 0.05, 10  # factors on the damping
_SETTLED, _SETTLED_SHARE = 0.02, 1e-3  # change of the cost, and its share of the cost
_UNDAMPED = 2e-6  # for each unit of cost; with more damping, a small change proves nothing


def _weighed(residuals: Residuals) -> tuple[Array, Array]:
    """Each group's information and pull."""
    return residuals.projector() * outer(residuals.gain), residuals.gain * residuals.r


class Polisher:
    """`where` (problems,) gives each one's frequency, which may repeat. `pairs` and `gamma` run over the problems."""

    def __init__(self, problem: Problem, laws: tuple[Law, ...], slack: float) -> None:
        self.problem = problem
        self.power, self.weight, _ = merged_groups(problem, laws, slack)

    def _trial(self, where: Array, pairs: Array, gamma: Array) -> tuple[Residuals, Array, Array]:
        residuals = Residuals(self.power[where], self.weight[where], self.problem.model.responses(pairs, gamma))
        z = load_offsets(self.problem, gamma, self.problem.defined[where])
        cost = (residuals.r**2).sum(axis=(1, 2)) + (z**2).sum(axis=1)
        if prior := self.problem.pairs_prior:
            d = tangent.deviation(prior.pairs[where], pairs)
            cost += (d * apply(prior.precision[where], d)).sum(axis=1)
        return residuals, z, np.where(np.isfinite(cost), cost, np.inf)

    def cost(self, where: Array, pairs: Array, gamma: Array) -> Array:
        return self._trial(where, pairs, gamma)[2]

    def polish(self, where: Array, pairs: Array, gamma: Array) -> Array:
        """Improves `pairs` and `gamma` in place, and returns the cost."""
        residuals, z, cost = self._trial(where, pairs, gamma)
        information, pull = _weighed(residuals)
        active, damping = np.flatnonzero(np.isfinite(cost)), np.full(len(where), _FIRST_DAMPING)
        for _ in range(_MOST_STEPS):
            if not active.size:
                break
            jacobian = block_jacobian(self.problem, pairs[active], gamma[active])
            matrix, side = block_equations(self.problem, jacobian, information[active], pull[active], z[active])
            if prior := self.problem.pairs_prior:
                junction, precision = slice(self.problem.coordinates), prior.precision[where[active]]
                matrix[:, junction, junction] += precision
                side[:, junction] -= apply(precision, tangent.deviation(prior.pairs[where[active]], pairs[active]))
            step = np.linalg.solve(damped(matrix, damping[active]), side[..., None])[..., 0]
            new_pairs, new_gamma = block_step(self.problem, pairs[active], gamma[active], step)
            before, (residuals, new_z, after) = cost[active], self._trial(where[active], new_pairs, new_gamma)
            better = after < before
            won = active[better]
            pairs[won], gamma[won], cost[won] = new_pairs[better], new_gamma[better], after[better]
            information[won], pull[won], z[won] = (part[better] for part in (*_weighed(residuals), new_z))
            settled = np.abs(before - after) < _SETTLED + _SETTLED_SHARE * before
            settled &= damping[active] < _UNDAMPED * (1 + before)
            damping[active] = np.maximum(damping[active] * np.where(better, _AFTER_GAIN, _AFTER_LOSS), _LEAST_DAMPING)
            active = active[~settled & (damping[active] < _STUCK)]
        return cost
