"""Telling samples that only repeat the one before from those of a signal that stands still.

On a coarse ADC a target at rest repeats its samples too, and so does a symbol that is sent again. So a run of equal
samples counts as frozen only if the noise around it could not have stayed within one step of the ADC for so long, or if
it ends in a leap, as the signal has moved on meanwhile. All sizes here are in steps of the ADC.
"""

from typing import NamedTuple

import numpy as np

from sixport_daq.core.arrays import Array

_AROUND, _NEAR = 64, 16  # samples on each side of a run that show the noise
_ORDER, _GAIN = 6, 24.25  # of the differences in which a smooth signal is gone; their mean size for a noise of 1
_CHANCE = 0.45  # a noise σ lets a value repeat with a chance of at most this over σ
_QUIET = 0.7  # a noise below this proves nothing, as rounding alone shows as 0.3
_UNLIKELY = 20.0  # -ln of the chance below which a run is none of the noise's
_UNLIKELY_AT_END = 7.0  # where no leap can follow; a capture has one end, and may have millions of samples
_STEEP = 6.0  # times the noise; so large a step out of a run doubles the evidence
_FINEST = 1e-5  # of a channel's range; computed samples have no steps, and their noise is only rounding
_FLICKER = 2.5  # the largest step that a signal at rest makes
_LEAP, _LEAP_IN_NOISE = 1.5, 8.0  # times the next step; one frozen sample makes 2
_BRIEF = 4  # repeats; one channel alone makes fewer at any peak
_MOVED, _MOVED_STEPS = 0.05, 16  # of its range, or steps, by which another channel moves meanwhile
_PLATEAUS = 6  # from which a signal counts as one of steps
_LONGEST_HOLD = 16  # samples, for which an ADC that is asked too often gives one value


def adc_step(values: Array) -> tuple[float, float]:
    """The finest among one channel's values; and as a share of the value, for those that were printed in decibels."""
    levels = np.unique(values[np.isfinite(values)])
    if len(levels) < 2:
        return np.inf, 0.0
    gaps = np.diff(levels)
    relative = gaps / np.maximum(np.abs(levels[1:]), np.abs(levels[:-1]))
    return float(max(gaps.min(), _FINEST * (levels[-1] - levels[0]))), float(relative.min())


def noise_of(values: Array) -> Array:
    """Of (samples, channels): for each seven in a row a number whose mean is the noise's standard deviation."""
    return np.asarray(np.nan_to_num(np.abs(np.diff(values, _ORDER, axis=0))) / _GAIN)


def runs_of(same: Array) -> tuple[Array, Array]:
    """The first of each run of alike items, and the one after its last. `same` says which are like their next."""
    edges = np.flatnonzero(np.diff(np.concatenate([[False], same, [False]])))
    return edges[::2], edges[1::2] + 1


def _onward(values: Array, first: Array, end: Array) -> Array:
    """The product of the steps into each run and out of it."""
    into, out = values[first] - values[(first - 1).clip(0)], values[end.clip(max=len(values) - 1)] - values[first]
    return np.asarray((into * out).sum(axis=1))


class Square(NamedTuple):
    """A signal that leaps from one plateau to the next."""

    noise: Array  # (channels,) at least, on the plateaus
    held: bool  # it is a smooth one, of which each sample was read several times


def square_of(values: Array) -> Square | None:
    """None unless the (samples, channels) are that. Square symbols leap to and fro, and a held signal goes one way."""
    values = values[np.isfinite(values).all(axis=1)]
    steps = np.diff(values, axis=0)
    if len(steps) < 2 * _PLATEAUS:
        return None
    size = np.linalg.norm(steps, axis=1)
    flicker = _FLICKER * min(adc_step(column)[0] for column in values.T)
    large = size > max(_LEAP_IN_NOISE * np.quantile(size, 0.4), min(flicker, size.max() / 4))
    first, end = runs_of(~large)
    if len(first) < _PLATEAUS or large.sum() > 3 * len(first):
        return None
    leaps = values[first[1:]] - values[end[:-1] - 1]
    height = np.linalg.norm(leaps, axis=1)
    if np.median(np.linalg.norm(values[end - 1] - values[first], axis=1)) > np.median(height) / 3:
        return None
    onward = np.sum(leaps[1:] * leaps[:-1]) > np.sum(height[1:] * height[:-1]) / 3
    held = onward and np.median(end - first) <= _LONGEST_HOLD and np.mean(size[~large] == 0) > 0.9
    return Square(np.quantile(np.abs(steps), 0.4, axis=0) / 2, bool(held and np.median(height) > flicker))


class _Signs(NamedTuple):
    """Each (runs,)."""

    frozen: Array
    halted: Array  # a signal at speed stops for a moment, and goes on
    leapt: Array  # the sample that is repeated is out of line itself


def _judged(values: Array, first: Array, end: Array, repeats: Array, known: Array | None) -> _Signs:
    """Of runs in (samples, channels). A square signal's noise must be `known`, as its leaps would pass for that."""
    count, (finest, relative) = len(values), np.transpose([adc_step(column) for column in values.T])
    alone = values.shape[1] == 1
    step = np.fmax(finest, relative * np.abs(values[first]))  # (runs, channels)
    sums = np.vstack([np.zeros(values.shape[1]), np.cumsum(noise_of(values), axis=0)])

    def way(start: Array, stop: Array) -> Array:
        """In the channel that moves most. It is 0 beyond the capture."""
        moved = np.abs(values[stop.clip(0, count - 1)] - values[start.clip(0, count - 1)])
        return np.asarray(np.nan_to_num(moved / step).max(axis=1))

    def noise(width: int) -> Array:
        """(runs, channels), on the quieter side."""
        sides = []
        for start, stop in ((first + 1 - width, first + 1), (end, end + width)):
            start, stop = start.clip(0, len(sums) - 1), (stop.clip(max=count) - _ORDER).clip(0)
            mean = (sums[stop] - sums[start]) / (stop - start).clip(1)[:, None]
            sides.append(np.where((stop - start >= min(width, _AROUND // 2) // 2)[:, None], mean, np.nan))
        return np.asarray(np.nan_to_num(np.fmin(*sides) / step))

    into, out = way(first - 1, first), way(end - 1, end)
    around, near, ends = noise(_AROUND), noise(_NEAR), np.maximum(into, out)
    # A signal that fades into the run, as a pulse's tail does, is no noise however rough it is further off.
    sigma = np.minimum(around, 1.5 * near) * (4 * np.minimum(near, ends[:, None]) > around)
    if len(first) and not first[0]:  # silence before a signal sets in
        onset = np.nan_to_num(np.abs(np.diff(values[end[0] :][:_AROUND], axis=0)) / step[0]).max(initial=0)
        sigma[0] *= _LEAP_IN_NOISE * out[0] >= onset
    sigma = sigma if known is None else np.minimum(sigma, known / step)
    held = np.append(0, np.cumsum((values[1:] == values[:-1]).all(axis=1)))
    before, after = held[first] - held[(first - _NEAR).clip(0)], held[(end + _NEAR).clip(max=count - 1)] - held[end - 1]
    settles = (ends < _FLICKER) & (np.maximum(before, after) >= _NEAR // 4)
    # -ln of the chance of one repeat. Four channels show a signal of two dimensions, so they count as two.
    each = np.minimum(np.log(np.maximum(sigma / _CHANCE, 1)), 2.5 * np.log(np.maximum(sigma / _QUIET, 1)))
    deviance = repeats * (1 if alone else 2) * each.mean(axis=1)

    def is_leap(size: Array, next_size: Array) -> Array:
        usual = around.max(axis=1)
        return np.asarray(size > np.maximum(_LEAP * next_size + _FLICKER + 3 * usual, _LEAP_IN_NOISE * usual))

    later = np.minimum(repeats + 1, _AROUND)
    goes_on = np.maximum(way(end, end + later), way(end, end + later // 2)) > _FLICKER
    caught_up = is_leap(out, way(end, end + 1)) & goes_on & (known is None)
    sides = np.abs([values[first] - values[(first - 1).clip(0)], values[end.clip(max=count - 1)] - values[first]])
    speed = np.where((end < count)[:, None], sides.min(axis=0), sides[0]) / step
    quick = (speed > _LEAP_IN_NOISE * np.maximum(around, _QUIET) * (3 if alone else 1)).any(axis=1)
    halted = (
        quick
        & (repeats <= _BRIEF)
        & ((_onward(values, first, end) > 0) | ((end == count) & (into > 0.7 * way(first - 2, first - 1))))
        & (known is None)
    )
    deviance *= 1 + (out > _STEEP * around.max(axis=1))
    unlikely = np.where(end == count, _UNLIKELY_AT_END, _UNLIKELY)
    frozen = ((deviance > unlikely) & ~settles) | caught_up
    return _Signs(frozen, halted, is_leap(into, way(first - 2, first - 1)))


class FrozenRuns:
    """Finds them in each channel alone, and in all at once. It keeps what it needs of the blocks before."""

    def __init__(self, channels: int) -> None:
        self._index, self._values, self._done = np.empty(0, dtype=int), np.empty((0, channels)), 0
        # For each of those searches, rows of the first frozen sample and the one after the last.
        self.rows = [[np.empty((0, 2), dtype=int)] for _ in range(channels + 1)]

    def add(self, start: int, more: Array, last: bool) -> Array:
        """`more` are the (samples, channels) from the number `start` on. They return with each channel in one piece."""
        index = np.append(self._index, np.arange(start, start + len(more)))
        values = np.empty((len(index), more.shape[1]), order="F")
        same = (np.concatenate([self._values, more], out=values)[1:] == values[:-1]).T
        ready, kept = len(index) if last else max(len(index) - _AROUND, 0), np.zeros(len(index), dtype=bool)
        jitter = np.median(np.nan_to_num(np.abs(np.diff(values[:1024], min(3, len(index) - 1), axis=0))), axis=0)
        for channel, alike in enumerate([*same, same.all(axis=0)]):
            first, end = runs_of(alike)
            repeats, due = index[end - 1] - index[first], (index[end - 1] >= self._done) & (end <= ready)
            own = slice(channel, channel + 1) if channel < len(same) else None
            if own:  # most are the noise's, and this tells them sooner
                onward = _onward(values[:, own], first, end) > (3 * jitter[channel]) ** 2
                due &= (repeats >= _BRIEF) | onward | (end == len(index))
            if due.any():
                self.rows[channel].append(_frozen(index, values, own, first[due], end[due]))
            needed = max(first[end > ready].min(initial=ready) - _AROUND, 0)
            kept[needed : needed + 2 * _AROUND] = kept[-2 * _AROUND :] = True  # but not the middle of a long run
        if not last:
            self._done, self._index, self._values = int(index[ready]), index[kept], values[np.flatnonzero(kept)]
        return values[-len(more) :]


def _frozen(index: Array, values: Array, alone: slice | None, first: Array, end: Array) -> Array:
    """Of the runs in one channel `alone`, or in all, those that are. `index` has the numbers of the `values`."""
    own, telling = alone or slice(None), np.ones(len(first), dtype=bool)
    if alone:
        moved = _moved(values, first, end)
        first, end, telling = first[moved > 0], end[moved > 0], moved[moved > 0] > _MOVED
    signs = _judged(values[:, own], first, end, repeats := index[end - 1] - index[first], None)
    if (signs.frozen | signs.halted).any() or (not alone and 4 * repeats.sum() > len(values)):
        square = square_of(values)
        signs = _judged(values[:, own], first, end, repeats, square.noise[own]) if square else signs
        if square and square.held and not alone:
            signs = _Signs(signs.frozen, repeats <= 2 * _LONGEST_HOLD, ~telling)
        if alone:
            telling = (repeats >= _BRIEF) & (telling | (_moved(values, first, end, in_steps=True) > _MOVED_STEPS))
    rows = np.column_stack([index[first] + ~signs.leapt, index[end - 1] + 1])
    return np.asarray(rows[(signs.frozen & telling) | signs.halted])


def _moved(values: Array, first: Array, end: Array, in_steps: bool = False) -> Array:
    """How far any channel moves during each run: as a share of the largest range, or in steps, which is slower."""
    edges, padded = np.column_stack([first, end]).ravel(), np.hstack([values.T, values[-1:].T])
    moved = (np.fmax.reduceat(padded, edges, axis=1) - np.fmin.reduceat(padded, edges, axis=1))[:, ::2]
    if in_steps:
        return np.asarray(np.nan_to_num(moved.T / [adc_step(column)[0] for column in values.T]).max(axis=1))
    whole = np.fmax.reduce(np.fmax.reduce(padded, axis=1) - np.fmin.reduce(padded, axis=1))
    return np.asarray(np.nan_to_num(moved).max(axis=0) / (whole or 1.0))
