"""First guesses of the detector laws, from the readings alone."""

from collections.abc import Iterable
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from sixport_daq.calibration.fitting.merging import merged_groups
from sixport_daq.calibration.known.problem import Problem
from sixport_daq.core.arrays import Array, evenly
from sixport_daq.core.law import NEPERS_PER_DB, Law

_INTERVALS = (3, 40)  # of the spline; more would only slow the fit
_BELOW, _ABOVE = 0.5, 0.4  # the spline's reach beyond the readings, in `Law.position`
_STEPPED = 0.4 * NEPERS_PER_DB  # RMS, which a step of 1 dB gives
_SCANNED_FREQUENCIES, _SEARCHED_FREQUENCIES = 8, 3  # that guesses are compared on; a search is the slower
_BY_CHANCE, _LESS_USUAL = 20.0, 1.5  # χ² that means nothing, and the factor by which a later guess must fit better
_guessed: WeakKeyDictionary[Problem, tuple[Law, ...]] = WeakKeyDictionary()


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
