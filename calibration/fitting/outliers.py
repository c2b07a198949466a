"""Finding outliers: a spike, a garbled line, a typing slip. They are few, and far from all the others."""

import numpy as np

from sixport_daq.calibration.known.excess_variance import NULL_FILL, drive
from sixport_daq.calibration.known.problem import Problem
from sixport_daq.core.arrays import Array
from sixport_daq.core.hum import whole_sigma
from sixport_daq.core.law import Law

_OUTLYING = 60.0  # χ² with three degrees of freedom, over its typical scale
_UPPER_QUARTILE = 2.8  # of a sound row's χ², as `_distance` picks it
_NEIGHBOURS = (1, -1, 2, -2)  # in level
_FEWEST_ROWS = 3  # of a group, for two to outvote one
_ENOUGH_ROWS = 30  # to tell the typical scale from
# The least typical scale. Outliers inflate the noise and make all distances small, as can a coarse ADC or rough laws.
_LEAST_SCALE, _LEAST_IF_UNSURE, _LEAST_FOR_FREQUENCIES = 0.02, 0.5, 0.05
_FEWEST_FREQUENCIES = 5  # among which a bad one can be told
_MOST_SHARE = 0.2  # of the frequencies; more is no accident
_SPARE_PER_LIMIT = 6  # spare equations for which a frequency's limit grows by one `_OUTLYING`
_TELLING = 7  # spare equations that tell which group is the outlier
_AS_GOOD, _NEGLIGIBLE = 3.0, 0.1  # times the least cost, and share of the limit, within which another group mends too


def _apart(first: Array, second: Array, first_noise: Array, second_noise: Array) -> Array:
    """(rows,) the χ² of two sets of powers (rows, detectors) being in proportion: Σ (P - k Q)² / (σP² + k² σQ²)."""
    trust = 1 / (first_noise / (np.abs(first) + first_noise) + second_noise / (np.abs(second) + second_noise)) ** 2
    ratios = np.log((np.abs(first) + first_noise) / (np.abs(second) + second_noise))
    k = np.exp((trust * ratios).sum(axis=1) / trust.sum(axis=1))[:, None]
    weight = 1 / (first_noise**2 + (k * second_noise) ** 2)
    k = ((weight * first * second).sum(axis=1) / (weight * second**2).sum(axis=1))[:, None]
    return np.asarray(np.nan_to_num((weight * (first - k * second) ** 2).sum(axis=1), nan=np.inf))


def _distance(problem: Problem, laws: tuple[Law, ...], law_error: float) -> Array:
    """(rows,) how far each row is from its group's others, going by its neighbours in level. NaN with too few."""
    curves, power, _ = problem.powers(laws)
    sigma, count = whole_sigma(curves), problem.rows_in_group.ravel()[problem.group]
    first = np.searchsorted(problem.group, problem.group)
    place, signal = np.arange(len(count)) - first, drive(curves)
    distances = np.empty((len(_NEIGHBOURS), len(count)))
    for slot, shift in enumerate(_NEIGHBOURS):
        other = first + (place + shift) % count
        adjusted = np.hypot(law_error, problem.excess_variance.by_level * (signal - signal[other]))[:, None]
        noise = np.hypot(sigma, adjusted * np.hypot(power, NULL_FILL * power.mean(axis=1, keepdims=True)))
        distances[slot] = _apart(power, power[other], noise, sigma[other])
    distances[-1, count == len(_NEIGHBOURS)] = np.inf  # the same row as the one before
    # The second nearest, as a weak row agrees with anything.
    return np.where(count >= _FEWEST_ROWS, np.sort(distances, axis=0)[1], np.nan)


def _outlying_rows(problem: Problem, laws: tuple[Law, ...], law_error: float) -> Array:
    distance = _distance(problem, laws, law_error)
    judged, standard = ~np.isnan(distance), problem.group % len(problem.names)
    if not judged.any():
        return judged
    # A standard whose rows all scatter is a loose connection, and must stay in to be named.
    scale = np.full(len(problem.names), np.quantile(distance[judged], 0.75, method="lower"))
    for one in np.unique(standard[judged]):
        scale[one] = max(scale[one], np.quantile(distance[judged & (standard == one)], 0.75, method="lower"))
    coarse = any(step > law.floor for step, law in zip(problem.resolution, laws, strict=True))
    least = _LEAST_IF_UNSURE if coarse or law_error or judged.sum() < _ENOUGH_ROWS else _LEAST_SCALE
    return np.asarray(distance > _OUTLYING * np.maximum(scale / _UPPER_QUARTILE, least)[standard])


def _without_outlying_groups(problem: Problem, laws: tuple[Law, ...], law_error: float) -> Problem:
    """A row with no others to compare shows only in how badly its frequency fits.

    If the other groups there cannot tell which it is, that frequency goes.
    """
    lone = problem.present & (problem.rows_in_group < _FEWEST_ROWS)
    if len(problem.frequency) < _FEWEST_FREQUENCIES or not lone.any() or problem.refreshing:
        return problem
    cost, spare = problem.search(laws, law_error).cost, np.maximum(problem.redundancy, 1)
    typical = max(float(np.median(cost / spare)), _LEAST_IF_UNSURE if law_error else _LEAST_FOR_FREQUENCIES)
    limit = _OUTLYING * typical * (1 + spare / _SPARE_PER_LIMIT)
    bad = np.flatnonzero((cost > limit) & lone.any(axis=1))
    if not 0 < len(bad) <= _MOST_SHARE * len(cost):
        return problem
    part = problem.at(bad)
    costs = np.column_stack([part.without(one).search(laws, law_error).cost for one in range(len(problem.names))])
    enough = np.minimum(limit[bad], _AS_GOOD * costs.min(axis=1) + _NEGLIGIBLE * limit[bad])
    mends = (costs < enough[:, None]) & lone[bad]
    told = (mends.sum(axis=1) == 1) & (part.redundancy >= _TELLING)
    outliers = bad[told] * len(problem.names) + mends[told].argmax(axis=1)
    return problem.with_rows(~np.isin(problem.group, outliers)).at(np.setdiff1d(np.arange(len(cost)), bad[~told]))


def without_outliers(problem: Problem, laws: tuple[Law, ...], law_error: float = 0.0) -> Problem:
    """`law_error` is the relative error of laws that are still rough."""
    if problem.strict:
        return problem
    outliers = _outlying_rows(problem, laws, law_error)
    outliers &= problem.per_row(problem.per_group(~outliers) > 0)
    return _without_outlying_groups(problem.with_rows(~outliers), laws, law_error)
