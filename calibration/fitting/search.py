"""The junction at each frequency with the laws held, from many starts, so that rival solutions come to light.

Once C/D is given, each other detector is a linear problem. So the starts are a grid over C/D, the mirror image of
the best solution, and the neighbouring frequencies' solutions.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from sixport_daq.calibration.fitting.normal import (
    Residuals,
    block_jacobian,
    block_step,
    blocks,
    damped,
    responses,
    standard_offsets,
)
from sixport_daq.calibration.known.problem import ROUGH_SPREAD, Problem, strength, usual_strength
from sixport_daq.calibration.model import tangent
from sixport_daq.calibration.model.laws import Law
from sixport_daq.core.arrays import Array, abs2, outer
from sixport_daq.core.model import MEASURING, REFERENCE, features, interval_product, quadratic_roots, to_forms, to_pairs
from sixport_daq.core.solver import RIVAL_MARGIN, descend, linear_solution

_RINGS = ((0.2, 6), (0.45, 8), (0.8, 8))
_C_GRID = np.concatenate([[0], *(size * np.exp(2j * np.pi * np.arange(count) / count) for size, count in _RINGS)])
_FLIPS = np.insert(list(product((False, True), repeat=3))[1:], REFERENCE, False, axis=1)[..., None]
_DISTINCT = 0.1
_MAX_STEPS = 60


@dataclass(frozen=True, eq=False)
class Found:
    pairs: Array
    gamma: Array
    cost: Array
    rival: Array  # pairs that fit about as well; the same as `pairs` where there are none

    @property
    def ambiguous(self) -> Array:
        return tangent.separation(self.pairs, self.rival) > _DISTINCT


def _data_scale(merged: Array) -> Array:
    """`error_scale` before the junction is known: each detector's mean share of the power stands for its gain."""
    total = np.abs(merged).sum(axis=-1, keepdims=True) + 1e-300
    return np.asarray(np.hypot(merged, 0.3 * total * (merged / total).mean(axis=1, keepdims=True)))


def cell_powers(problem: Problem, laws: tuple[Law, ...], slack: float = 0.0) -> tuple[Array, Array, Array]:
    """Each cell's rows merged: powers and weights (frequencies, standards, 4), and each row's χ² in that.

    `slack` is a relative error added for laws that are still rough.
    """
    curves, power, sigma = problem.powers(laws)
    weight = 1 / sigma
    merged = problem.per_cell(power)
    for _ in range(2):
        gain = Residuals(power, weight, problem.per_row(merged)).gain
        information = problem.per_cell(gain**2) + 1e-300
        merged = problem.per_cell(gain * weight * power) / information
    scatter = abs2(Residuals(power, weight, problem.per_row(merged)).values).sum(axis=1)
    present = problem.rows_in_cell[..., None] > 0
    mean_strength = problem.per_cell(strength(curves) - usual_strength(laws)) / np.maximum(problem.rows_in_cell, 1)
    lack = problem.roughness.response_error(mean_strength)[..., None] * _data_scale(merged)
    variance = 1 / information + (slack * merged) ** 2 + lack**2
    return np.where(present, merged, 1.0), present / np.sqrt(variance), scatter


def best_circle(problem: Problem) -> tuple[Array, Array]:
    """The circle nearest to the known standards, as a form, and the χ² that their mirror images in it would cost."""
    weight = (problem.rows_in_cell > 0) * problem.known / np.hypot(problem.spread, 0.01)
    design = features(problem.defined) * weight[..., None]
    values, vectors = np.linalg.eigh(design.mT @ design)
    circle = vectors[..., 0]
    return circle, values[:, 0] / np.maximum(np.abs(interval_product(circle, circle)), 1e-12)


def mirrored(pairs: Array, circle: Array) -> Array:
    """The junction that gives the same readings for loads on the circle."""
    forms, normal = to_forms(pairs), circle[:, None]
    share = interval_product(forms, normal) / interval_product(normal, normal)
    return to_pairs(forms - 2 * share[..., None] * normal)


class _Search:
    def __init__(self, problem: Problem, laws: tuple[Law, ...], slack: float) -> None:
        self.problem = problem
        self.power, self.weight, _ = cell_powers(problem, laws, slack)
        self.tried: list[tuple[Array, Array, Array]] = []
        self.pairs = np.ones((len(self.power), 4, 2), dtype=complex)
        self.gamma = problem.defined.copy()
        self.cost = np.full(len(self.power), np.inf)

    def _cost(self, where: Array, pairs: Array, gamma: Array) -> tuple[Residuals, Array, Array]:
        residuals = Residuals(self.power[where], self.weight[where], responses(pairs, gamma))
        offsets = standard_offsets(self.problem, gamma, self.problem.defined[where])
        cost = abs2(residuals.values).sum(axis=(1, 2)) + (offsets**2).sum(axis=1)
        return residuals, offsets, np.where(np.isfinite(cost), cost, np.inf)

    def _loads(self, where: Array, pairs: Array) -> Array:
        """The standards' Γ: as defined, or for rough and unknown ones as this junction would measure them."""
        gamma = self.problem.defined[where]
        rough = (self.problem.rows_in_cell[where] > 0) & (self.problem.spread >= ROUGH_SPREAD)
        if rough.any():
            weight = self.weight[where][rough].T
            forms = to_forms(pairs)[rough.nonzero()[0]].transpose(1, 2, 0) * weight[:, None]
            readings = self.power[where][rough].T * weight
            measured = np.nan_to_num(linear_solution(forms, readings)[0])
            measured = np.nan_to_num(descend(forms, readings, measured / np.maximum(1, np.abs(measured)), steps=3)[0])
            gamma[rough] = measured / np.maximum(1, np.abs(measured) / 2)
        return np.asarray(gamma)

    def starts(self, where: Array, count: int) -> list[Array]:
        """The `count` most promising points of the grid; if several, also the first with each q-point mirrored."""
        problem, power = self.problem, self.power[where]
        trust = (problem.rows_in_cell[where] > 0) * problem.known / (problem.spread + ROUGH_SPREAD)
        design = features(problem.defined[where]) * trust[..., None]
        values, vectors = np.linalg.eigh(design.mT @ design)
        firm, weak = vectors[..., 1:], vectors[:, None, :, 0]
        solver = design @ (firm / (values[:, None, 1:] + 1e-12)) @ firm.mT
        ratio = (power[..., MEASURING] / power[..., [REFERENCE]] * trust[..., None]).mT
        options = []
        for c in _C_GRID[: 1 if problem.zero_c else None]:
            target = ratio * abs2(1 + c * problem.defined[where])[:, None]
            sure = target @ solver
            roots = quadratic_roots(*(interval_product(*two) for two in ((weak, weak), (sure, weak), (sure, sure))))
            both = to_pairs(sure + roots[..., None] * weak)
            miss = ((to_forms(both) @ design.mT - target) ** 2).sum(axis=-1)
            ordered = np.where((miss[0] <= miss[1])[..., None], both, both[::-1])
            options.append(np.nan_to_num(np.insert(ordered, REFERENCE, [c, 1], axis=2), nan=1.0))
        if (problem.spread < ROUGH_SPREAD).sum() < 5 and (problem.spread >= ROUGH_SPREAD).any():
            # So few standards cannot pick each q-point's side of their circle; the other loads must.
            options += [np.where(flip, both[::-1], both) for both in options[: 1 + _RINGS[0][1]] for flip in _FLIPS]
        costs = [self._cost(where, pairs, self._loads(where, pairs))[2] for pairs, _ in options]
        ranked = np.stack(options)[np.argsort(costs, axis=0)[:count], :, np.arange(len(where))]
        flips = [np.where((np.arange(4) == i)[:, None], ranked[0, :, 1], ranked[0, :, 0]) for i in MEASURING]
        return [*ranked[:, :, 0], *(flips if count > 1 else [])]

    def _polish(self, where: Array, pairs: Array) -> tuple[Array, Array, Array]:
        """Levenberg-Marquardt on many small problems side by side."""
        gamma = self._loads(where, pairs)
        cost = self._cost(where, pairs, gamma)[2]
        damping = np.full(len(where), 1e-3)
        active = np.flatnonzero(np.isfinite(cost))
        for _ in range(_MAX_STEPS):
            if not active.size:
                break
            residuals, offsets, before = self._cost(where[active], pairs[active], gamma[active])
            jacobian = block_jacobian(self.problem, pairs[active], gamma[active])
            information = residuals.projector() * outer(residuals.gain)
            matrix, side = blocks(self.problem, jacobian, information, residuals.gain * residuals.values, offsets)
            step = np.linalg.solve(damped(matrix, damping[active]), side[..., None])[..., 0]
            new_pairs, new_gamma = block_step(self.problem, pairs[active], gamma[active], step)
            after = self._cost(where[active], new_pairs, new_gamma)[2]
            better = after < before
            won = active[better]
            pairs[won], gamma[won], cost[won] = new_pairs[better], new_gamma[better], after[better]
            settled = (np.abs(before - after) < 0.02 + 1e-3 * before) & (damping[active] < 2e-6 * (1 + before))
            damping[active] = np.maximum(damping[active] * np.where(better, 0.05, 10), 1e-12)
            active = active[~settled & (damping[active] < 1e4)]
        return pairs, gamma, cost

    def attempt(self, where: Array, starts: list[Array]) -> Array:
        """Polish each start at the frequencies `where`. Returns those at which the fit got clearly better."""
        before = self.cost.copy()
        results = self._polish(np.tile(where, len(starts)), np.concatenate(starts))
        for pairs, gamma, cost in zip(*(np.split(result, len(starts)) for result in results), strict=True):
            self.tried.append((where, pairs, cost))
            better = cost < self.cost[where]
            won = where[better]
            self.pairs[won], self.gamma[won], self.cost[won] = pairs[better], gamma[better], cost[better]
        return np.flatnonzero(self.cost < 0.9 * before - 1)

    def spread_to_neighbours(self, sources: Array) -> None:
        for _ in range(20):
            where, origin = np.concatenate([sources - 1, sources + 1]), np.tile(sources, 2)
            inside = (where >= 0) & (where < len(self.cost))
            best_first = np.argsort(self.cost[origin[inside]])
            where, origin = where[inside][best_first], origin[inside][best_first]
            worth = (self.cost[where] > 2 * self.cost[origin] + RIVAL_MARGIN) | (
                tangent.separation(self.pairs[where], self.pairs[origin]) > _DISTINCT
            )
            where, first = np.unique(where[worth], return_index=True)
            if not where.size:
                return
            sources = self.attempt(where, [self.pairs[origin[worth][first]]])

    def found(self) -> Found:
        rival = self.pairs.copy()
        for where, pairs, cost in self.tried:
            farther = tangent.separation(self.pairs[where], pairs) > tangent.separation(self.pairs, rival)[where]
            chosen = farther & (cost < self.cost[where] + RIVAL_MARGIN)
            rival[where[chosen]] = pairs[chosen]
        return Found(self.pairs, self.gamma, self.cost, rival)


def search(problem: Problem, laws: tuple[Law, ...], slack: float = 0.0, earlier: Array | None = None) -> Found:
    """`earlier` holds pairs that were found before, as one more start."""
    state = _Search(problem, laws, slack)
    everywhere = np.arange(len(problem.frequency))
    state.attempt(everywhere, [*state.starts(everywhere, 1), *([] if earlier is None else [earlier])])
    # Where plenty of spare equations all hold, only the mirror image can be a rival.
    doubtful = np.flatnonzero((problem.redundancy < 7) | (state.cost > 3 * problem.redundancy + RIVAL_MARGIN))
    if doubtful.size:
        state.attempt(doubtful, state.starts(doubtful, 4)[1:])
    state.spread_to_neighbours(everywhere)
    circle, mirror_cost = best_circle(problem)
    close = np.flatnonzero(mirror_cost < 100 * RIVAL_MARGIN)
    if close.size and not problem.zero_c:
        mirror = np.nan_to_num(mirrored(state.pairs[close], circle[close]), nan=1.0)
        state.spread_to_neighbours(state.attempt(close, [mirror]))
    return state.found()
