"""Finding wild readings: a spike, a garbled line, a typing slip. They are few, and far from all the others."""

import numpy as np

from sixport_daq.calibration.fitting.search import search
from sixport_daq.calibration.known.problem import Problem, strength
from sixport_daq.calibration.model.laws import Law
from sixport_daq.core.arrays import Array
from sixport_daq.core.readings import Readings
from sixport_daq.core.units import with_prefix

_WILD = 60.0  # χ² with three degrees of freedom, over its typical scale
_UPPER_QUARTILE = 2.8  # of a sound row's χ², as `_distance` picks it
_MOST_NAMED = 40
_MOST_SHARE = 0.2  # of the frequencies; more is no accident


def _apart(first: Array, second: Array, first_noise: Array, second_noise: Array) -> Array:
    """(rows,) the χ² of two sets of four powers being in proportion: Σ (P - k Q)² / (σP² + k² σQ²)."""
    trust = 1 / (first_noise / (np.abs(first) + first_noise) + second_noise / (np.abs(second) + second_noise)) ** 2
    ratios = np.log((np.abs(first) + first_noise) / (np.abs(second) + second_noise))
    k = np.exp((trust * ratios).sum(axis=1) / trust.sum(axis=1))[:, None]
    weight = 1 / (first_noise**2 + (k * second_noise) ** 2)
    k = ((weight * first * second).sum(axis=1) / (weight * second**2).sum(axis=1))[:, None]
    return np.asarray(np.nan_to_num((weight * (first - k * second) ** 2).sum(axis=1), nan=np.inf))


def _distance(problem: Problem, laws: tuple[Law, ...], slack: float) -> Array:
    """(rows,) how far each row is from its cell's others, going by the four nearest in level. NaN with too few."""
    curves, power, sigma = problem.powers(laws)
    count = problem.rows_in_cell.ravel()[problem.cell]
    first = np.searchsorted(problem.cell, problem.cell)
    place, signal = np.arange(len(count)) - first, strength(curves)
    distances = np.empty((4, len(count)))
    for slot, shift in enumerate((1, -1, 2, -2)):
        other = first + (place + shift) % count
        loose = np.hypot(slack, problem.roughness.by_level * (signal - signal[other]))[:, None]
        noise = np.hypot(sigma, loose * np.hypot(power, 0.3 * power.mean(axis=1, keepdims=True)))
        distances[slot] = _apart(power, power[other], noise, sigma[other])
    distances[3, count == 4] = np.inf  # the same row as the one before
    # The second nearest, as a weak row agrees with anything.
    return np.where(count >= 3, np.sort(distances, axis=0)[1], np.nan)


def _wild_rows(problem: Problem, laws: tuple[Law, ...], slack: float) -> Array:
    distance = _distance(problem, laws, slack)
    judged, standard = ~np.isnan(distance), problem.cell % len(problem.names)
    if not judged.any():
        return judged
    # A standard whose rows all scatter is a loose connection, and must stay in to be named.
    scale = np.full(len(problem.names), np.quantile(distance[judged], 0.75, method="lower"))
    for one in np.unique(standard[judged]):
        scale[one] = max(scale[one], np.quantile(distance[judged & (standard == one)], 0.75, method="lower"))
    # Noise that wild rows have inflated makes all distances small. Only a coarse ADC does that by itself.
    coarse = any(step > law.floor for step, law in zip(problem.resolution, laws, strict=True))
    least = 0.5 if coarse or slack or judged.sum() < 30 else 0.02
    return np.asarray(distance > _WILD * np.maximum(scale / _UPPER_QUARTILE, least)[standard])


def _without_wild_cells(problem: Problem, laws: tuple[Law, ...], slack: float) -> Problem:
    """A row with no others to compare shows only in how badly its frequency fits.

    If the other standards there cannot tell which it is, that frequency goes.
    """
    lone = (problem.rows_in_cell > 0) & (problem.rows_in_cell < 3)
    if len(problem.frequency) < 5 or not lone.any() or problem.anchor:
        return problem
    cost = search(problem, laws, slack).cost
    typical = max(float(np.median(cost / np.maximum(problem.redundancy, 1))), 0.5 if slack else 0.05)
    limit = _WILD * typical * (1 + np.maximum(problem.redundancy, 1) / 6)
    bad = np.flatnonzero((cost > limit) & lone.any(axis=1))
    if not 0 < len(bad) <= _MOST_SHARE * len(cost):
        return problem
    part = problem.at(bad)
    costs = np.column_stack([search(part.without(one), laws, slack).cost for one in range(len(problem.names))])
    mends = (costs < np.minimum(limit[bad], 3 * costs.min(axis=1) + limit[bad] / 10)[:, None]) & lone[bad]
    told = (mends.sum(axis=1) == 1) & (part.redundancy >= 7)
    wild = bad[told] * len(problem.names) + mends[told].argmax(axis=1)
    problem = problem.with_rows(~np.isin(problem.cell, wild), problem.cell)
    return problem.at(np.setdiff1d(np.arange(len(cost)), bad[~told]))


def without_wild(problem: Problem, laws: tuple[Law, ...], slack: float = 0.0) -> Problem:
    """`slack` is the relative error of laws that are still rough."""
    if problem.strict:
        return problem
    wild = _wild_rows(problem, laws, slack)
    wild &= problem.per_row(problem.per_cell(~wild) > 0)
    return _without_wild_cells(problem.with_rows(~wild, problem.cell), laws, slack)


def wild_dark(dark: Array, step: Array) -> Array:
    """(rows,) which of the (rows, 4) dark readings are far from the others. `step` is the ADC's."""
    if len(dark) < 5:
        return np.zeros(len(dark), dtype=bool)
    distance = np.abs(dark - np.median(dark, axis=0))
    scatter = np.maximum(np.quantile(distance, 0.75, axis=0, method="lower"), step)
    return np.asarray(((distance > (10 + 100 / len(dark)) * scatter) & (scatter > 0)).any(axis=1))


def wild_note(readings: Readings, rows: Array) -> str:
    rows = np.sort(rows)
    if readings.line[rows].all():
        places = [f"line {line}" for line in readings.line[rows[:_MOST_NAMED]]]
    else:
        places = [
            f"reading {row + 1} ({readings.load[row]!r} at {with_prefix(readings.frequency[row], 'Hz')})"
            for row in rows[:_MOST_NAMED]
        ]
    more = f" and {len(rows) - _MOST_NAMED} more" if len(rows) > _MOST_NAMED else ""
    return (
        f"wild readings, far from all the others, are not in the fit: {', '.join(places)}{more}. "
        "Look for typing slips, interference or a poor contact."
    )
