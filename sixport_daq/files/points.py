"""Rows that name no load: which of them are repeats of one point, and which are points of their own."""

from dataclasses import replace

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import warn
from sixport_daq.core.readings import Readings

# Both are shares of the largest detector's reading.
_ALIKE = 0.01  # rows this close are repeats; if they scatter more than noise does, solving flags them
_UNLIKE = 0.08  # rows this far apart are not, however noisy the board
_NOISE_WIDTH = 5.0  # times the median |second difference|, which makes some eight standard deviations
_COUNTS = 2.5  # steps of an ADC, which flickers by one either way
_COARSEST = 0.25  # of the largest reading; a larger step to and fro is another load
_FLICKER = 3  # steps of an ADC, up to which a change from row to row is taken for noise
_OUTLYING, _LASTING = 6.0, 3.0  # standard deviations of that noise, which no row reaches, and no three in a row do
_MOST_LEVELS = 200  # in one log
_STREAM = 20  # rows at one frequency and level, from which a table was logged and not typed


def _to_and_fro(change: Array) -> Array:
    """(columns,) the larger of the least rise and the least fall in `change` (rows, columns); inf without both."""
    return np.asarray(np.maximum(*(np.where(way > 0, way, np.inf).min(axis=0) for way in (change, -change))))


def _seen_step(change: Array, size: float) -> float:
    """An ADC's step, or 0: some column moves to and fro by it, and the small changes of all are multiples of it."""
    step = _to_and_fro(change).min()
    if step > _COARSEST * size or change.any(axis=0).sum() < 2:
        return 0.0
    counts = change[np.abs(change) < _FLICKER * step] / step
    return float(step) if (np.abs(counts - counts.round()) < 0.3).all() else 0.0


def tolerance(values: Array, step: float, streamed: bool, deviations: float = _OUTLYING) -> Array:
    """How far each column of `values` (rows, columns) may move while the load stays. `step` is an ADC's, or 0."""
    size = np.median(np.abs(values).max(axis=1))
    noise, counted = np.zeros(values.shape[1]), _COUNTS * step
    if streamed and len(values) > 2:
        change = np.diff(values, axis=0)
        # Second differences do not take a steady movement for noise. A coarse ADC shows none, but steps to and fro.
        noise = _NOISE_WIDTH * np.median(np.abs(np.diff(change, axis=0)), axis=0)
        flicker = _to_and_fro(change)
        noise = np.maximum(noise, np.where(flicker < _UNLIKE * size, _COUNTS * flicker, 0))
        # Noise of about a step is a large share of a reading of a few counts, and is no less noise for that.
        step = step or _seen_step(change, size)
        small = change[np.abs(change) < (_FLICKER + 0.5) * step]
        mostly = small.size > 0.9 * change.size and np.any((change > 0).any(axis=0) & (change < 0).any(axis=0))
        counted = max(_COUNTS * step, deviations * np.sqrt(np.mean(small**2) / 2) if mostly else 0)
    return np.asarray(np.maximum(noise.clip(_ALIKE * size, _UNLIKE * size), counted))


def _runs(values: Array, step: float, streamed: bool) -> Array:
    """Each row's run, from 0. A run ends where a row leaves the mean of those before it by far, or three by less."""
    streamed = streamed or len(values) >= _STREAM
    far, near = (tolerance(values, step, streamed, deviations).tolist() for deviations in (_OUTLYING, _LASTING))
    if (np.ptp(values, axis=0) <= near).all():
        return np.zeros(len(values), dtype=int)
    rows = values.tolist()
    runs, run, count, mean = [], 0, 0, rows[0]
    for index, row in enumerate(rows):
        for column, (new, old, limit) in enumerate(zip(row, mean, near, strict=True)):
            if abs(new - old) > limit:
                after = [later[column] - old for later in rows[index + 1 : index + 3]]
                lasts = count >= 3 and len(after) == 2 and (min(after) > limit or max(after) < -limit)
                if lasts or abs(new - old) > far[column]:
                    run, count = run + 1, 0
                    break
        count += 1
        mean = [old + (new - old) / count for new, old in zip(row, mean, strict=True)]
        runs.append(run)
    # Where most rows differ from the one before, those that do not are neighbours by chance.
    return np.arange(len(values)) if run > len(values) / 2 else np.array(runs)


def _point_numbers(readings: Readings, step: float, streamed: bool) -> Array:
    """Only rows of the same frequency, level, spot and visit can be compared."""
    numbers = np.zeros(len(readings), dtype=int)
    lit = np.flatnonzero(~readings.dark & np.isfinite(readings.values).all(axis=1))
    where = () if readings.position is None else (*readings.position[lit].T, readings.visit[lit])
    keys = np.nan_to_num([readings.level[lit], readings.frequency[lit], *where])
    order = np.lexsort(keys)
    edges = np.flatnonzero(np.r_[True, np.diff(keys[:, order]).any(axis=0), True])
    for group in np.flatnonzero(np.diff(edges) > 1):
        rows = lit[order[edges[group] : edges[group + 1]]]
        numbers[rows] = _runs(readings.values[rows], step, streamed)
    return numbers


def _only_the_level_steps(readings: Readings, numbers: Array, step: float) -> bool:
    """A new level moves all detectors one way. A new Γ comes nearer to some q-points, and further from others."""
    if numbers.max() > _MOST_LEVELS or len(np.unique(readings.frequency)) > 1 or readings.dark.any():
        return False
    means = np.array([readings.values[numbers == run].mean(axis=0) for run in range(numbers.max() + 1)])
    change = np.diff(means, axis=0)
    change *= np.sign(change.sum(axis=1, keepdims=True))
    return bool(((change > 0).sum(axis=1) >= 3).all() and (change > -tolerance(means, step, streamed=False)).all())


def named(readings: Readings, place: str, name: str, *, one_load: bool, step: float, streamed: bool) -> Readings:
    """All are called `name`. Unless they are known to be `one_load`, those that clearly differ get numbers too."""
    numbers = _point_numbers(readings, step, streamed)
    if not (count := int(numbers.max(initial=0))):
        return replace(readings, load=np.array(name))
    first = readings.line[numbers > 0][0]
    if one_load:
        if not _only_the_level_steps(readings, numbers, step):
            warn(
                f"{place}: all of it is taken for {name!r}, but the readings change at line {first}. Check that it is."
            )
        return replace(readings, load=np.array(name))
    names = np.array([f"{name} {number + 1}" for number in range(count + 1)], dtype=object)
    warn(
        f"{place} names no load, and its readings change, first at line {first}. They are kept apart as "
        f"{names[0]!r} to {names[-1]!r}. If they are all of one load, give the file as NAME=FILE."
    )
    return replace(readings, load=names[numbers])
