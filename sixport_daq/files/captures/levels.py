"""Stretches at a level that no signal gives: all channels dark, or one that is clipped or stands still alone.

The capture is taken as tiles, each the lowest and highest value of a few samples.

Clipping piles samples up at one extreme value while the other channels go on moving. A coarse ADC's honest peak is
flat too, but the next values below it are about as common. A target at rest piles samples up, but in all channels.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.readings import DETECTORS
from sixport_daq.files.captures.frozen import adc_step, noise_of, runs_of, square_of
from sixport_daq.files.captures.samples import Samples

_TILE, _MOST_TILES = 8, 65536  # samples, at least; and tiles
_REFERENCE = DETECTORS.index("D4")  # by custom; it is meant to stand still
_STILL = 1 / 30  # of the channel's range, or of another's
_NOISE = 3.0  # times a tile's range: so far noise alone goes in many tiles
_SWING = 16  # steps of the ADC, from which a channel moves
_ZERO = 0.02  # of the usual level
_EDGE, _APART = 0.1, 0.25  # of the range: dark samples lie within the first, and next to none up to the second
_SWEPT, _MOVED = 0.75, 0.05  # of their ranges, by the other channels
_SWEEPS = 4  # of I or Q alone; a few symbols may leave the other at rest
_LEAP = 4.0  # times the range of the next tile
_SETTLING = 16  # samples, at most
_BESIDE = 1024  # samples that show the kind of signal
_MOST_DROPOUTS = 2000  # tiles that are looked into; more are the signal's own leaps
_MOST_TRIED = 8  # places at which I and Q stand still

_FEWEST_CLIPPED = 5  # samples at the extreme; fewer may share a value by chance
_LEVELS = 4  # distinct values that are compared: the extreme, and the next ones
_MOVED_STEPS = 4  # of the ADC, by which another channel must move meanwhile
# Over a round peak's top value the others move at most half as far as over its top four; over a clipped one, as far.
_CORNER = 0.7
_LEAPT = 0.1  # of its range; a value so far from all others was leapt to, as by a channel that died


def _among(edge: Array, tiles: Array | slice) -> Array:
    """`edge[tiles]` with each channel still in one piece, which is several times as quick to reduce."""
    return edge[tiles] if isinstance(tiles, slice) else edge.T.compress(tiles, axis=1).T


class Tiles:
    def __init__(self, samples: Samples, parts: Iterable[tuple[int, Array]]) -> None:
        """`parts` are all the samples: the number of each one's first, and its values (samples, channels)."""
        self._samples, self._size = samples, max(_TILE, -(-samples.length // _MOST_TILES))
        shape = -(-samples.length // self._size), samples.channels
        self.low, self.high = np.full(shape, np.nan, order="F"), np.full(shape, np.nan, order="F")
        for first, values in parts:
            starts = np.arange(-(first % self._size), len(values), self._size).clip(0)
            tiles = slice(first // self._size, first // self._size + len(starts))
            for edge, extreme in ((self.low, np.fmin), (self.high, np.fmax)):
                edge[tiles] = extreme(edge[tiles], extreme.reduceat(values.T, starts, axis=1).T)
        self._start = samples.read(0, min(samples.length, _BESIDE)).values
        known = np.vstack([self.low, self.high, self._start])
        self._step = np.nan_to_num([adc_step(column)[0] for column in known.T], posinf=0)
        self._lit = np.isfinite(self.low).all(axis=1)
        self._spread = self.high - self.low
        self.whole = self.range(self._lit)  # with RF on, once `dark` has been looked for

    def range(self, tiles: Array | slice) -> Array:
        """(channels,)"""
        low, high = _among(self.low, tiles), _among(self.high, tiles)
        return np.asarray(np.fmax.reduce(high, initial=-np.inf) - np.fmin.reduce(low, initial=np.inf))

    def _size_of(self, tiles: Array | slice) -> Array:
        return np.asarray(np.median(np.maximum(-self.low[tiles], self.high[tiles]), axis=0))

    def _is_noise(self, tiles: Array | slice) -> Array:
        """(channels,) whether there is no trend."""
        return np.asarray(self.range(tiles) <= _NOISE * self._spread[tiles].mean(axis=0) + 2.5 * self._step)

    def _is_square(self, group: slice) -> bool:
        """Whether the signal beside it is one of square symbols, which leave channels at rest."""
        edges = (group.start * self._size, group.stop * self._size)
        sides = ((max(edge - _BESIDE, 0), min(edge + _BESIDE, self._samples.length)) for edge in edges)
        return any(square_of(self._samples.read(*side).values) for side in sides)

    def _groups(self, channels: list[int]) -> tuple[Array, Array]:
        """Rows of the first tile and the one after the last, where those channels show only noise; and the ranges."""
        low, high, step = self.low[:, channels], self.high[:, channels], self._step[channels]
        band = _STILL * self.whole[channels] + step
        flat = (high - low <= band).all(axis=1) & self._lit
        joined = (np.maximum(low[1:], low[:-1]) - np.minimum(high[1:], high[:-1]) <= 1.5 * step).all(axis=1)
        rows = np.column_stack(runs_of(joined & flat[1:] & flat[:-1]))

        def over(reduction: np.ufunc, tiles: Array) -> Array:
            return np.asarray(reduction.reduceat(np.vstack([tiles, tiles[-1:]]), rows.ravel())[::2])

        swing = over(np.fmax, self.high) - over(np.fmin, self.low)
        noise = _NOISE * over(np.add, high - low) / np.diff(rows) + 2.5 * step
        still = (swing[:, channels] <= np.minimum(band, noise)).all(axis=1)
        return rows[still], swing[still]

    def _in_samples(self, groups: list[slice], channels: list[int]) -> Array:
        """Rows of the first sample and the one after the last, with those that settle to the level or from it."""
        rows, reach, length = [], 2 * self._size + 2 * _SETTLING, self._samples.length
        for group in groups:
            low, high = self.low[group].min(axis=0)[channels], self.high[group].max(axis=0)[channels]
            slack, edges = (high - low) / 2 + self._step[channels], []
            for at, way in ((group.start * self._size, -1), (min(group.stop * self._size, length), 1)):
                first, end = sorted((at, int(np.clip(at + way * reach, 0, length))))
                values = self._samples.read(first, end).values[::way, channels] if end > first else low[None][:0]
                count = int(np.append(((values < low - slack) | (values > high + slack)).any(axis=1), True).argmax())
                steps = np.nan_to_num(np.linalg.norm(np.diff(values[count:], axis=0), axis=1))
                if len(steps) > _SETTLING:
                    settling = steps[:_SETTLING] > 2 * np.quantile(steps[_SETTLING // 2 :], 0.9) + slack.max()
                    left = np.linalg.norm(values[count : count + _SETTLING] - low, axis=1)
                    count += int(
                        np.append(settling & (np.diff(left, append=0) > 0.7 * steps[:_SETTLING]), False).argmin()
                    )
                edges.append(at + way * count)
            rows.append(edges)
        return np.array(rows, dtype=int).reshape(-1, 2)

    def _dark_detectors(self) -> Array:
        """Tiles in which all four are at the same end of their range, to which no load could bring them at once."""
        for low, high in ((self.low, self.high), (-self.high, -self.low)):
            tops = _among(high, self._lit)
            floor, top = tops.min(axis=0), np.partition(tops, -3, axis=0)[-3]  # a spike is no top
            if (top - floor <= _NOISE * self._step).any():
                continue
            share = ((high - floor) / (top - floor)).max(axis=1)
            dark, lit = share < _EDGE, (((low - floor) / (top - floor)).max(axis=1) > _APART) & self._lit
            if min(dark.sum(), lit.sum()) < 2 or ((share >= _EDGE) & (share < _APART)).sum() > dark.sum() / 4:
                continue
            at_zero = (self._size_of(dark) <= _ZERO * self._size_of(lit).max()).all()
            if at_zero or (self.range(lit) > _LEAP * (self.range(dark) + self._step)).sum() >= 2:
                return np.asarray(dark)
        return np.zeros(len(self._lit), dtype=bool)

    def _leaps_into_motion(self, group: slice, blot: float) -> bool:
        """Whether noise of the size `blot` is left by a step that no target which starts to move could make."""
        for at, way in ((group.start * self._size, -1), (group.stop * self._size, 1)):
            first, end = sorted(np.clip([at - way, at + way * (self._size + _TILE)], 0, self._samples.length).tolist())
            values = self._samples.read(first, end).values[::way] @ [1, 1j] if end > first else np.zeros(1)
            steps, away = np.abs(np.diff(values)), np.abs(values - values[0]) > 2 * blot
            if away.any() and len(after := steps[away.argmax() :][:_TILE]) > 3:
                leap, moves = steps[away.argmax() - 1], abs(values[-1] - values[away.argmax()]) > blot
                if moves and leap > 1.5 * after[:3].max() + blot and self.range(group).all():
                    return True
        return False

    def _dark_iq(self) -> Array:
        """Tiles in which I and Q rest at a place that they never come near while they move, or reach by a leap."""
        groups = [slice(*row) for row in self._groups([0, 1])[0].tolist()]
        moving, dark = self._lit.copy(), np.zeros(len(self._lit), dtype=bool)
        for group in groups:
            moving[max(group.start - 1, 0) : group.stop + 1] = False
        if not groups or moving.sum() < max(_SWING, len(groups)):
            return dark
        reach = _EDGE * self.range(moving).max()
        places = np.array([(self.low[group.start] + self.high[group.start]) / 2 for group in groups])
        tried = np.argsort([group.start - group.stop for group in groups])[:_MOST_TRIED]
        near = np.zeros(len(tried), dtype=int)
        for first, part in self._samples.parts():
            values = part.values[moving[(first + np.arange(len(part.values))) // self._size]]
            near += [np.count_nonzero(np.hypot(*(values - places[one]).T) < reach) for one in tried]
        for one, count in zip(tried, near, strict=True):
            blot = float((self.range(groups[one]) + 2 * self._step).max())
            if (
                reach <= blot
                or (count and not self._leaps_into_motion(groups[one], blot))
                or self._is_square(groups[one])
            ):
                continue
            for group, place in zip(groups, places, strict=True):
                dark[group] |= np.hypot(*(place - places[one])) < blot
        return dark

    def dark(self) -> Array:
        """Stretches of samples with no RF. From here on they are left out."""
        if self._lit.sum() < 4:
            return np.empty((0, 2), dtype=int)
        dark = self._dark_detectors() if self._samples.channels == len(DETECTORS) else self._dark_iq()
        self._lit &= np.convolve(dark, np.ones(3), "same") == 0
        self.whole = self.range(self._lit) if dark.any() else self.whole
        edges = np.flatnonzero(np.diff(dark, prepend=False, append=False)).reshape(-1, 2)
        return self._in_samples([slice(*pair) for pair in edges.tolist()], list(range(self._samples.channels)))

    def _has_died(self, channel: int, group: slice, whole: Array, usual: Array) -> bool:
        own, four = np.arange(len(whole)) == channel, len(whole) == len(DETECTORS)
        swing, level = self.range(group), self.low[group.start, channel]
        if not (at_zero := abs(level) <= _ZERO * usual[channel]) and (swing < _MOVED * whole)[~own].all():
            return False
        length = max(group.stop - group.start, _TILE)
        sides = (
            (group.start, np.arange(group.start - 2, -1, -1)),
            (group.stop - 1, np.arange(group.stop + 1, len(self._lit))),
        )
        beside = [(inside, lit) for inside, tiles in sides if len(lit := tiles[:length][self._lit[tiles[:length]]])]
        gaps = [np.maximum(self.low[to[0]] - self.high[at], self.low[at] - self.high[to[0]]) for at, to in beside]
        inner = abs((level - self.low[self._lit, channel].min()) / whole[channel] - 0.5) < 0.5 - _MOVED
        if four and not at_zero and (inner or any(gap[channel] < _EDGE * whole[channel] for gap in gaps)):
            return False  # a detector with no RF reads zero, or far from what it reads with any
        for (inside, tiles), gap in zip(beside, gaps, strict=True):
            both = np.append(self.low[tiles, channel], self.high[tiles, channel])
            lively = np.ptp(np.quantile(both, [0.25, 0.75])) > _NOISE * (swing + self._step)[channel]
            often = four or (self._spread[group].sum(axis=0) > _SWEEPS * whole).any()
            if lively and often and (swing > _SWEPT * whole)[~own].sum() >= 1 + four:
                return True
            leapt = gap > _LEAP * (self._spread[[inside, tiles[0]]].max(axis=0) + self._step)
            alone = (leapt == own).all() and gap[channel] > _EDGE * whole[channel]
            moves = (~self._is_noise(group) & (swing > _MOVED * whole))[~own].any()
            lesser = 2 * length < self._lit.sum() and abs(both[0]) > _ZERO * abs(level)
            if alone and ((four and at_zero) or (moves and (lively or lesser))):
                return True
        return False

    def dead(self) -> list[Array]:
        """For each channel, the stretches of samples in which it has stopped following the others."""
        channels, whole = range(self._samples.channels), self.whole
        if not self._lit.any():
            return [np.empty((0, 2), dtype=int) for _ in channels]
        usual = _among(np.maximum(-self.low, self.high), self._lit).max(axis=0)
        stretches: list[list[slice]] = [[] for _ in channels]
        for channel in np.flatnonzero(whole > _SWING * self._step).tolist():
            rows, swing = self._groups([channel])
            # Most are a slow signal's, with no leap near them and little motion meanwhile.
            around = self.low[np.add(rows[:, [0, 0, 1]], [0, -2, 1]).clip(0, len(self.low) - 1), channel]
            likely = (~(np.ptp(around, axis=1) < _EDGE / 2 * whole[channel])) | (swing > _SWEPT * whole).any(axis=1)
            groups = (slice(*row) for row in rows[likely].tolist())
            stretches[channel] = [
                one for one in groups if self._has_died(channel, one, whole, usual) and not self._is_square(one)
            ]
        if sum(len(groups) > 1 for groups in stretches) > 1:  # symbols that differ in I or in Q alone
            stretches = [[] for _ in channels]
        return [self._in_samples(groups, [channel]) for channel, groups in enumerate(stretches)]

    def dropouts(self) -> list[Array]:
        """Stretches too short for tiles, between two leaps: of each channel alone, and then of all in one direction."""
        channels, spread = self._samples.channels, np.nan_to_num(self._spread)
        stretches: list[set[tuple[int, int]]] = [set() for _ in range(channels + 1)]
        jump = np.fmax(spread, np.nan_to_num(np.abs(np.diff(self.low, axis=0, prepend=self.low[:1]))))
        beside = np.pad(spread, ((4, 4), (0, 0)), "reflect" if len(spread) > 4 else "edge")
        sudden = (jump > _LEAP * (np.minimum(beside[:-8], beside[8:]) + self._step)) & (jump > _EDGE * self.whole)
        for tile in np.flatnonzero(sudden.any(axis=1) & self._lit)[:_MOST_DROPOUTS].tolist():
            first, end = max((tile - 5) * self._size, 0), min((tile + 6) * self._size, self._samples.length)
            values = self._samples.read(first, end).values
            size = np.abs(steps := np.nan_to_num(np.diff(values, axis=0)))
            leaps = (size > _LEAP * (np.quantile(size, 0.95, axis=0) + self._step)) & (size > _EDGE * self.whole)
            edges = (first + 1 + np.flatnonzero(leaps.any(axis=1))).tolist()
            signs = (np.sign(steps) * leaps)[leaps.any(axis=1)]
            if len(edges) == 1 and min(edges[0], self._samples.length - edges[0]) < 3 * self._size:
                edges = sorted([*edges, 0 if 2 * edges[0] < self._samples.length else self._samples.length])
                signs = np.vstack([signs, -signs])
            if len(edges) != 2 or not 1 < edges[1] - edges[0] <= 4 * self._size or (signs[0] != -signs[1]).any():
                continue
            stirred = (size[leaps.any(axis=1)] > 2 * (np.quantile(size, 0.95, axis=0) + self._step)).all(axis=0)
            alone, dark = stirred.sum() == 1, abs(signs[0].sum()) == len(DETECTORS)
            if (alone or dark) and not self._is_square(slice(tile, tile + 1)):
                stretches[int(np.abs(signs[0]).argmax()) if alone else channels].add((edges[0], edges[1]))
        return [np.array(sorted(rows), dtype=int).reshape(-1, 2) for rows in stretches]

    def still(self) -> tuple[list[int], list[int]]:
        """The channels that stand still throughout: those that are dead, and those that may be a reference's."""
        swing, dead, doubtful = self.whole, list[int](), list[int]()
        if self._lit.sum() < 2 or not (moving := swing > _SWING * self._step).any():
            return dead, doubtful
        if not (quiet := swing <= _STILL * swing[moving].max()).any():
            return dead, doubtful
        size, four = self._size_of(self._lit), len(swing) == len(DETECTORS)
        quiet &= self._is_noise(self._lit) | (size <= _ZERO * size.max())
        noise = square.noise if (square := square_of(self._start)) else np.median(noise_of(self._start), axis=0)
        noisy = (noise > 0.8 * self._step)[swing > 0].all()
        for channel in np.flatnonzero(quiet).tolist():
            at_zero, stuck = size[channel] <= _ZERO * size.max(), noisy and not swing[channel]
            if four and channel == _REFERENCE:  # it may be weak, but then stands well above its noise
                if stuck or (at_zero and size[channel] <= _LEAP * swing[channel]):
                    dead.append(channel)
            elif not four or at_zero or stuck or quiet[_REFERENCE]:
                dead.append(channel)
            else:
                doubtful.append(channel)
        return dead, doubtful

    def rails(self) -> list[tuple[int, float]]:
        """Each channel and extreme value at which samples were clipped. If any may be, that takes a pass over them."""
        ranges, piles = self.range(slice(None)), dict[tuple[int, int], dict[float, _Level]]()
        for sign, channel in product((-1, 1), np.flatnonzero(ranges > 0).tolist()):
            top = np.nanmax(tops := sign * (self.high if sign > 0 else self.low)[:, channel])
            firsts = self._size * np.flatnonzero(tops == top)[:_FEWEST_CLIPPED]
            tiles = [self._samples.read(first, min(first + self._size, self._samples.length)) for first in firsts]
            if sum(np.count_nonzero(sign * tile.values[:, channel] == top) for tile in tiles) >= _FEWEST_CLIPPED:
                piles[sign, channel] = {}
        for _, part in self._samples.parts() if piles else ():
            for (sign, channel), levels in piles.items():
                _count_levels(levels, sign * part.values[:, channel], part.values)
        return [(ch, sign * max(levels)) for (sign, ch), levels in piles.items() if _is_clipped(levels, ch, ranges)]


@dataclass
class _Level:
    count: int
    low: Array  # (channels,) of the samples at this level
    high: Array


def _count_levels(levels: dict[float, _Level], column: Array, values: Array) -> None:
    near = np.flatnonzero(np.isfinite(column) & (column >= (min(levels) if len(levels) == _LEVELS else -np.inf)))
    for value in np.unique(column[near])[-_LEVELS:].tolist():
        rows = values[near[column[near] == value]]
        level = levels.setdefault(value, _Level(0, rows[0], rows[0]))
        level.count += len(rows)
        level.low, level.high = np.fmin(level.low, np.fmin.reduce(rows)), np.fmax(level.high, np.fmax.reduce(rows))
    for value in sorted(levels)[:-_LEVELS]:
        del levels[value]


def _is_clipped(levels: dict[float, _Level], channel: int, ranges: Array) -> bool:
    if len(levels) < _LEVELS:
        return False
    step = np.diff(sorted(levels)).min()
    top, *below = (levels[value] for value in sorted(levels, reverse=True))
    if top.count <= sum(level.count for level in below) or ranges[channel] < _SWING * step:
        return False
    if max(levels) - sorted(levels)[-2] > _LEAPT * ranges[channel]:
        return False
    moved = top.high - top.low
    nearby = np.ptp([edge for level in levels.values() for edge in (level.low, level.high)], axis=0)
    return bool(((moved > _MOVED * ranges) & (moved > _MOVED_STEPS * step) & (moved > _CORNER * nearby)).any())
