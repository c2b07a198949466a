"""Start values: first guesses of the laws from the readings alone, and a local search for the junction with those
held.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from sixport_daq.calibration.fitting.cost import Residuals, load_offsets
from sixport_daq.calibration.fitting.normal import block_equations, block_jacobian, block_step
from sixport_daq.calibration.known.excess_variance import NULL_FILL, drive, usual_drive
from sixport_daq.calibration.known.problem import Problem
from sixport_daq.calibration.known.source import SOURCE_NOISE
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, apply, evenly, outer
from sixport_daq.core.hum import whole_sigma
from sixport_daq.core.law import NEPERS_PER_DB, Law
from sixport_daq.core.least_squares import Active, Damping, Step, damped, minimise_each

_PASSES = 2  # the plain sum is already close

_INTERVALS = (3, 40)  # of the spline; more would only slow the fit
_BELOW, _ABOVE = 0.5, 0.4  # the spline's reach beyond the readings, in `Law.position`
_STEPPED = 0.4 * NEPERS_PER_DB  # RMS, which a step of 1 dB gives
_SCANNED_FREQUENCIES, _SEARCHED_FREQUENCIES = 8, 3  # that guesses are compared on; a search is the slower
_BY_CHANCE, _LESS_USUAL = 20.0, 1.5  # χ² that means nothing, and the factor by which a later guess must fit better
_guessed: WeakKeyDictionary[Problem, tuple[Law, ...]] = WeakKeyDictionary()

_MOST_STEPS = 60
_DAMPING = Damping(first=1e-3, after_gain=0.05, after_loss=10, least=1e-12, most=1e4)
_SETTLED, _SETTLED_SHARE = 0.02, 1e-3  # change of the cost, and its share of the cost
_UNDAMPED = 2e-6  # for each unit of cost; with more damping, a small change proves nothing


class Merged(NamedTuple):
    """Each group's rows merged into one set of powers, with the laws held."""

    power: Array  # (frequencies, groups, channels), up to a scale for each group; 1 where there are no rows
    weight: Array  # the same shape: 1 / σ, or 0 where there are no rows
    scatter: Array  # (rows,) each row's χ² against its group


def _data_scale(merged: Array) -> Array:
    """`error_scale` before the junction is known: each detector's mean share of the power stands for its gain."""
    total = np.abs(merged).sum(axis=-1, keepdims=True) + 1e-300
    return np.asarray(np.hypot(merged, NULL_FILL * total * (merged / total).mean(axis=1, keepdims=True)))


def merged_groups(problem: Problem, laws: tuple[Law, ...], law_error: float = 0.0) -> Merged:
    """R = Σ (b P / σ²) / Σ (b / σ)² over a group's rows, in turn with each row's b.

    The excess variance is added to the noise, and so is `law_error`, the relative error of laws that are still rough.
    """
    curves, power, _ = problem.powers(laws)
    weight, merged = 1 / whole_sigma(curves), problem.per_group(power)
    for _ in range(_PASSES):
        gain = Residuals(power, weight, problem.per_row(merged)).gain
        information = problem.per_group(gain**2) + 1e-300
        merged = problem.per_group(gain * weight * power) / information
    residuals = Residuals(power, weight, problem.per_row(merged))
    t = problem.per_group(drive(curves) - usual_drive(laws)) / np.maximum(problem.rows_in_group, 1)
    discrepancy = problem.excess_variance.response_error(t)[..., None] * _data_scale(merged)
    variance, present = 1 / information + (law_error * merged) ** 2 + discrepancy**2, problem.present[..., None]
    merged, weight = np.where(present, merged, 1.0), present / np.sqrt(variance)
    if problem.source:
        # On the merged powers' scale the source reads 1 / b.
        count, total = problem.per_group(problem.steady * 1.0), problem.per_group(problem.steady * residuals.b)
        b = np.divide(total, count, out=np.ones_like(total), where=total > 0)
        relative = np.sqrt(problem.excess_variance.wander**2 + law_error**2 + SOURCE_NOISE**2)
        merged, weight = np.dstack([merged, 1 / b]), np.dstack([weight, (total > 0) * b / relative])
    return Merged(merged, weight, (residuals.r**2).sum(axis=1))


def _within_groups(problem: Problem, rows: Array) -> Array:
    means = problem.per_group(rows) / np.maximum(problem.rows_in_group, 1)[..., None]
    return np.asarray(rows - problem.per_row(means))


def has_level_steps(problem: Problem) -> bool:
    """Whether the level moved by a dB or more while a standard was connected, going by the readings."""
    signal = problem.law.log_signal(problem.values, problem.dark_mean)
    return bool(np.sqrt((_within_groups(problem, signal) ** 2).mean()) > _STEPPED)


def with_splines(bare: Iterable[Law]) -> tuple[Law, ...]:
    """Base shapes, each given a flat spline over its readings. All get the same number of knots."""
    laws = []
    for law in bare:
        low, high = law.fitted_positions.tolist()
        laws.append(replace(law, knots=(law.lowest_position(low, _BELOW), high + _ABOVE)))
    span = max(law.knots[1] - law.knots[0] for law in laws)
    intervals = int(np.clip(np.ceil(span / laws[0].knot_spacing), *_INTERVALS))
    return tuple(replace(law, parameters=np.append(law.parameters, np.zeros(intervals + 3))) for law in laws)


def _laws(problem: Problem, size: float) -> tuple[Law, ...]:
    each = zip(problem.values.T, problem.dark_mean, problem.least_noise, strict=True)
    return with_splines(problem.law.unfitted(values, dark, least, size) for values, dark, least in each)


def per_neper(problem: Problem) -> float | None:
    """The slope of the readings over the nominal levels, within groups."""
    steps = _within_groups(problem, problem.level[:, None]) * NEPERS_PER_DB
    if not (steps**2).sum() > 1e-6:
        return None
    return float((steps * _within_groups(problem, problem.values)).sum() / (problem.detectors * (steps**2).sum()))


def first_laws(problem: Problem) -> tuple[Law, ...]:
    """Guessed once for each problem: it may take several searches, and screening, fit and diagnosis all ask."""
    if problem not in _guessed:
        _guessed[problem] = _best_guess(problem)
    return _guessed[problem]


def _best_guess(problem: Problem) -> tuple[Law, ...]:
    stepped, frequencies = has_level_steps(problem), len(problem.frequency)
    scanned = problem.law.sizes_to_scan(np.abs(problem.values - problem.dark_mean).max()) if stepped else None
    if scanned is not None:
        some = problem.at(evenly(frequencies, _SCANNED_FREQUENCIES))
        guesses = [_laws(problem, size) for size in scanned]
        return min(guesses, key=lambda laws: np.log1p(merged_groups(some, laws).scatter).sum())
    sizes, factors = problem.law.likely_sizes(per_neper(problem) if stepped else None)
    guesses = [_laws(problem, size) for size in sizes]
    if len(guesses) == 1:
        return guesses[0]
    some = problem.at(evenly(frequencies, _SEARCHED_FREQUENCIES))
    costs = np.array([some.search(laws).cost.sum() for laws in guesses]) * factors + _BY_CHANCE
    costs[1:] *= _LESS_USUAL
    return guesses[int(np.argmin(costs))]


def _weighed(residuals: Residuals) -> tuple[Array, Array]:
    """Each group's information and score."""
    return residuals.projector() * outer(residuals.gain), residuals.gain * residuals.r


class Polisher:
    """Minimises  Σ r² + |z|² + dᵀ W d  over merged groups, for many starts side by side. Searches are built on this.

    `where` (starts,) gives each one's frequency, which may repeat. `pairs` and `gamma` run over the starts.
    """

    def __init__(self, problem: Problem, laws: tuple[Law, ...], law_error: float) -> None:
        self.problem = problem
        self.power, self.weight, _ = merged_groups(problem, laws, law_error)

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
        usable = np.isfinite(cost)
        where, state = where[usable], tuple(part[usable] for part in (pairs, gamma, cost, *_weighed(residuals), z))

        def step(active: Active, damping: Array) -> Step[tuple[Array, ...]]:
            return self._step(where[active], damping, *(part[active] for part in state))

        minimise_each(state, step, _MOST_STEPS, _DAMPING)
        pairs[usable], gamma[usable], cost[usable] = state[:3]
        return cost

    def _step(self, where: Array, damping: Array, *state: Array) -> Step[tuple[Array, ...]]:
        pairs, gamma, before, information, score, z = state
        matrix, side = block_equations(self.problem, block_jacobian(self.problem, pairs, gamma), information, score, z)
        if prior := self.problem.pairs_prior:
            junction, precision = slice(self.problem.coordinates), prior.precision[where]
            matrix[:, junction, junction] += precision
            side[:, junction] -= apply(precision, tangent.deviation(prior.pairs[where], pairs))
        step = np.linalg.solve(damped(matrix, damping), side[..., None])[..., 0]
        pairs, gamma = block_step(self.problem, pairs, gamma, step)
        residuals, z, after = self._trial(where, pairs, gamma)
        settled = (np.abs(before - after) < _SETTLED + _SETTLED_SHARE * before) & (damping < _UNDAMPED * (1 + before))
        return Step((pairs, gamma, after, *_weighed(residuals), z), before - after, settled)
