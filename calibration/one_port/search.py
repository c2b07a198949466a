"""The junction at each frequency with the laws held, from many starts, so that alternative solutions come to light.

Once c = C/D is given, each other detector is a linear problem in its form x, over the known standards:

    x·(1, Re Γ, Im Γ, |Γ|²) = (P / P4) |1 + c Γ|²

So the starts are a grid over c, the mirror image of the best solution, and the neighbouring frequencies' solutions.
A steady source takes the place of P4, with its match as -c. A junction that is given as a prior is itself the start.
"""

from itertools import product

import numpy as np

from sixport_daq.calibration.fitting.start import Polisher
from sixport_daq.calibration.known.problem import DISTINCT, ROUGH, Problem, StartValues
from sixport_daq.calibration.known.source import SOURCE
from sixport_daq.calibration.one_port.standards import assumes_zero_c, best_circle, mirrored
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.law import Law
from sixport_daq.core.model import REFERENCE, features, interval_product, quadratic_roots, to_forms, to_pairs
from sixport_daq.core.solver import ALTERNATIVE_MARGIN, descend, linear_solution

_RINGS = ((0.2, 6), (0.45, 8), (0.8, 8))  # of c: size and count
_C_GRID = np.concatenate([[0], *(size * np.exp(2j * np.pi * np.arange(count) / count) for size, count in _RINGS)])
_AT_ONCE = 2000  # frequencies x values of c; more would take memory and save no time
_SMALL_C = 1 + _RINGS[0][1]
_FIRM_ENOUGH = 5  # standards that pick each q-point's side of their circle; with fewer, the other loads must
_PLENTY, _FITTING = 7, 3  # spare equations, and χ² for each, with which only the mirror image can fit as well
_MORE_STARTS = 4  # from the grid, where that is not so
_NEAR_A_CIRCLE = 100 * ALTERNATIVE_MARGIN  # χ² of the standards' mirror images, up to which the junction's is tried
_CLEARLY_BETTER, _CLEARLY_WORSE = 0.9, 2.0  # factors on a cost
_MOST_WAVES = 20  # in which a better solution is passed on to the neighbours
_LOAD_STEPS, _LARGEST_LOAD = 3, 2.0  # for measuring a rough load with a trial junction


class _Search(Polisher):
    def __init__(self, problem: Problem, laws: tuple[Law, ...], law_error: float) -> None:
        super().__init__(problem, laws, law_error)
        self.tried: list[tuple[Array, Array, Array]] = []
        self._reference = SOURCE if problem.source else REFERENCE
        self._others = np.delete(np.arange(problem.channels), self._reference)
        self.pairs = np.ones((len(self.power), problem.channels, 2), dtype=complex)
        self.gamma = problem.defined.copy()
        self.least = np.full(len(self.power), np.inf)

    def _loads(self, where: Array, pairs: Array) -> Array:
        """The standards' Γ: as defined, or for rough and unknown ones as this junction would measure them."""
        gamma = self.problem.defined[where]
        rough = self.problem.present[where] & (self.problem.uncertainty >= ROUGH)
        if rough.any():
            weight = self.weight[where][rough].T
            forms = to_forms(pairs)[rough.nonzero()[0]].transpose(1, 2, 0) * weight[:, None]
            readings = self.power[where][rough].T * weight
            first = np.nan_to_num(linear_solution(forms, readings)[0])
            measured = np.nan_to_num(descend(forms, readings, first / np.maximum(1, np.abs(first)), _LOAD_STEPS)[0])
            gamma[rough] = measured / np.maximum(1, np.abs(measured) / _LARGEST_LOAD)
        return np.asarray(gamma)

    def _grid(self, where: Array) -> list[Array]:
        """For each c: (2, where, channels, 2), the better and the worse of each detector's two solutions.

        The standards fix x = sure + t weak, where `weak` is the direction that they see least. Two values of t make x
        the form of a pair.
        """
        problem, power = self.problem, self.power[where]
        trust = (self.weight[where, :, self._reference] > 0) * problem.known / (problem.uncertainty + ROUGH)
        design = features(problem.defined[where]) * trust[..., None]
        values, vectors = np.linalg.eigh(design.mT @ design)
        firm, weak = vectors[..., 1:], vectors[:, None, :, 0]
        solver = design @ (firm / (values[:, None, 1:] + 1e-12)) @ firm.mT
        ratio = (power[..., self._others] / power[..., [self._reference]] * trust[..., None]).mT
        options: list[Array] = []
        grid = _C_GRID[: 1 if assumes_zero_c(problem) else _SMALL_C if problem.source else None]
        together = max(_AT_ONCE // len(where), 1)
        for some in np.split(grid, range(together, len(grid), together)):
            # (c, where, others, groups)
            target = ratio * abs2(1 + some[:, None, None] * problem.defined[where])[:, :, None]
            sure = target @ solver
            t = quadratic_roots(*(interval_product(*two) for two in ((weak, weak), (sure, weak), (sure, sure))))
            both = to_pairs(sure + t[..., None] * weak)
            miss = ((to_forms(both) @ design.mT - target) ** 2).sum(axis=-1)
            ordered = np.where((miss[0] <= miss[1])[..., None], both, both[::-1])
            pairs = np.insert(ordered, self._reference, 1, axis=3)
            pairs[..., self._reference, 0] = some[:, None]
            options.extend(np.nan_to_num(pairs, nan=1.0).swapaxes(0, 1))
        return options

    def starts(self, where: Array, count: int) -> list[Array]:
        """The `count` most promising points of the grid; if several, also the first with each q-point mirrored."""
        options, firm = self._grid(where), self.problem.uncertainty < ROUGH
        if firm.sum() < _FIRM_ENOUGH and not firm.all():
            sides = np.insert([*product((False, True), repeat=len(self._others))][1:], self._reference, False, axis=1)
            options += [np.where(flip[:, None], both[::-1], both) for both in options[:_SMALL_C] for flip in sides]
        every, together = np.stack(options), max(_AT_ONCE // len(where), 1)
        costs: list[Array] = []
        for some in np.split(every[:, 0], range(together, len(every), together)):
            frequencies, pairs = np.tile(where, len(some)), np.concatenate(some)
            costs.extend(self.cost(frequencies, pairs, self._loads(frequencies, pairs)).reshape(len(some), -1))
        best: Array = np.argsort(costs, axis=0)[:count]
        ranked = every[best, :, np.arange(len(where))]
        each = np.eye(self.problem.channels, dtype=bool)[self._others, :, None]
        flips = [np.where(one, ranked[0, :, 1], ranked[0, :, 0]) for one in each]
        return [*ranked[:, :, 0], *(flips if count > 1 else [])]

    def with_gains(self, pairs: Array) -> Array:
        """With each detector's gain set by its mean share of the known standards' powers."""
        known = (self.problem.present & self.problem.known)[..., None]
        seen, due = self.power, self.problem.model.responses(pairs, self.problem.defined)
        seen, due = ((known * part / part[..., [REFERENCE]]).sum(axis=1) for part in (seen, due))
        return np.asarray(pairs * np.sqrt(np.where(seen * due > 0, seen / due, 1))[..., None])

    def attempt(self, where: Array, starts: list[Array]) -> Array:
        """Polish each start at the frequencies `where`. Returns those at which the fit got clearly better."""
        before, frequencies, all_pairs = self.least.copy(), np.tile(where, len(starts)), np.concatenate(starts)
        all_gamma = self._loads(frequencies, all_pairs)
        results = (all_pairs, all_gamma, self.polish(frequencies, all_pairs, all_gamma))
        for pairs, gamma, cost in zip(*(np.split(result, len(starts)) for result in results), strict=True):
            self.tried.append((where, pairs, cost))
            better = cost < self.least[where]
            won = where[better]
            self.pairs[won], self.gamma[won], self.least[won] = pairs[better], gamma[better], cost[better]
        return np.flatnonzero(self.least < _CLEARLY_BETTER * before - 1)

    def pass_to_neighbours(self, sources: Array) -> None:
        for _ in range(_MOST_WAVES):
            where, origin = np.concatenate([sources - 1, sources + 1]), np.tile(sources, 2)
            inside = (where >= 0) & (where < len(self.least))
            best_first = np.argsort(self.least[origin[inside]])
            where, origin = where[inside][best_first], origin[inside][best_first]
            worth = self.least[where] > _CLEARLY_WORSE * self.least[origin] + ALTERNATIVE_MARGIN
            worth |= tangent.separation(self.pairs[where], self.pairs[origin]) > DISTINCT
            where, first = np.unique(where[worth], return_index=True)
            if not where.size:
                return
            sources = self.attempt(where, [self.pairs[origin[worth][first]]])

    def found(self) -> StartValues:
        alternative = self.pairs.copy()
        for where, pairs, cost in self.tried:
            farther = tangent.separation(self.pairs[where], pairs) > tangent.separation(self.pairs, alternative)[where]
            chosen = farther & (cost < self.least[where] + ALTERNATIVE_MARGIN)
            alternative[where[chosen]] = pairs[chosen]
        return StartValues(self.pairs, self.gamma, self.least, alternative)


def search(problem: Problem, laws: tuple[Law, ...], law_error: float, earlier: Array | None) -> StartValues:
    state, everywhere = _Search(problem, laws, law_error), np.arange(len(problem.frequency))
    before = [] if earlier is None else [earlier]
    if problem.junction_prior:
        state.attempt(everywhere, [state.with_gains(problem.junction_prior.pairs), *before])
        return state.found()
    state.attempt(everywhere, [*state.starts(everywhere, 1), *before])
    spare = problem.redundancy
    if (doubtful := np.flatnonzero((spare < _PLENTY) | (state.least > _FITTING * spare + ALTERNATIVE_MARGIN))).size:
        state.attempt(doubtful, state.starts(doubtful, _MORE_STARTS)[1:])
    state.pass_to_neighbours(everywhere)
    circle, mirror_cost = best_circle(problem)
    if (close := np.flatnonzero(mirror_cost < _NEAR_A_CIRCLE)).size and not assumes_zero_c(problem):
        mirror = np.nan_to_num(mirrored(state.pairs[close], circle[close]), nan=1.0)
        state.pass_to_neighbours(state.attempt(close, [mirror]))
    return state.found()
