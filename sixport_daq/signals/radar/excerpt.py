"""An excerpt of a capture: a few thousand samples that stand for the whole."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from sixport_daq.core.arrays import Array
from sixport_daq.core.capture import BLOCK, Block, Capture, Progress, blocks_of, void_flags
from sixport_daq.core.flags import Flag

_PIECES, _PIECE = 16, 256  # unbroken pieces, so that the echo's strength can be followed; and the samples of each
_LAGS = 2 ** np.arange(int(np.log2(BLOCK)) - 1)
_PAIRS = 256  # of each block, for each lag
_PIECE_STEP = 0.25  # RMS way between two samples of a piece, in radii
_LONG = 5  # void samples in a row, which break a piece as a gap does
_UNFIT = Flag.SATURATED | Flag.NO_VALUE | Flag.UNLOCKED | Flag.UNLEVELLED


class CaptureExcerpt(NamedTuple):
    time: Array  # (samples,)
    values: Array  # (samples, channels)
    piece: Array  # (samples,) counts up wherever samples were skipped, or time has a gap
    integral: Array  # (samples, channels) over time, of the values less their `mean`
    mean: Array  # (channels,) of the whole capture

    def only(self, chosen: Array) -> "CaptureExcerpt":
        return CaptureExcerpt(
            self.time[chosen], self.values[chosen], self.piece[chosen], self.integral[chosen], self.mean
        )


def _sound(block: Block, capture: Capture) -> Array:
    return np.asarray(np.isfinite(block.values).all(axis=1) & (block.flags & (_UNFIT | void_flags(capture)) == 0))


class Integral:
    """Of a capture's values less their `mean`, block by block, by trapezoids. What is missing adds nothing."""

    def __init__(self, capture: Capture, mean: Array) -> None:
        self._capture, self._mean, self._sum = capture, mean, np.zeros(len(mean))

    def over(self, block: Block) -> Array:
        steps = np.where(_sound(block, self._capture)[:, None], block.values - self._mean, 0) / self._capture.rate
        sums = self._sum + np.cumsum(steps, axis=0)
        self._sum = sums[-1]
        return np.asarray(sums - steps / 2)


def _survey(capture: Capture, progress: Progress | None) -> tuple[int, int, Array]:
    """The number of samples, the longest stride over which the target moves by `_PIECE_STEP` at most, and the mean."""
    count, way, pairs, taken = 0, np.zeros(len(_LAGS)), np.zeros(len(_LAGS)), 0
    origin, total, square = None, np.zeros(capture.channels), 0.0
    sums, sound = np.zeros(capture.channels), 0
    for block in blocks_of(capture, progress):
        count += len(block.time)
        if not len(values := block.values[_sound(block, capture)]):
            continue
        origin = values[0] if origin is None else origin
        sums, sound = sums + values.sum(axis=0, dtype=float), sound + len(values)
        skip = -(-len(values) // _PAIRS)
        some = values[::skip] - origin
        total, square, taken = total + some.sum(axis=0), square + (some**2).sum(), taken + len(some)
        for index, lag in enumerate(_LAGS[len(values) > _LAGS]):
            steps = values[lag::skip] - values[:-lag:skip]
            way[index] += (steps**2).sum()
            pairs[index] += len(steps)
    whole, mean = -(-count // (_PIECES * _PIECE)) or 1, sums / max(sound, 1)
    if not pairs[0]:
        return count, whole, mean
    moved = way / np.maximum(pairs, 1) - way[0] / pairs[0]  # one sample's step is mostly noise
    too_far = moved > _PIECE_STEP**2 * (square / taken - ((total / taken) ** 2).sum())
    return count, min(whole, int(_LAGS[too_far.argmax()])) if too_far.any() else whole, mean


def excerpt_of(capture: Capture, progress: Progress | None = None) -> CaptureExcerpt:
    """Of each section, the piece that spreads most; and both ends, which hold a drift. It reads the capture twice."""
    count, stride, mean = _survey(capture, progress)
    span, integral, end = stride * _PIECE, Integral(capture, mean), 3 + capture.channels
    pieces = max(-(-count // span), 1)
    best: dict[int, tuple[float, int, Array]] = {}
    rows = np.empty((0, end + capture.channels))  # the piece, the time, the gaps so far, the values, their integral

    def offer(piece: Array) -> None:
        number = int(piece[0, 0])
        spread, section = float(piece[:, 3:end].var(axis=0).sum() * len(piece)), number * _PIECES // pieces
        section = -1 if number == 0 else _PIECES if number == pieces - 1 else section
        if section not in best or spread > best[section][0]:
            best[section] = spread, number, piece

    gaps, was_void = 0, False
    for block in blocks_of(capture):
        number = block.first + np.arange(len(block.time))
        void = uniform_filter1d(1.0 * (block.flags & void_flags(capture) != 0), _LONG) > 1 - 0.5 / _LONG
        so_far = gaps + np.cumsum((block.flags & Flag.GAP != 0) | (void & ~np.append(was_void, void[:-1])))
        was_void = bool(void[-1])
        gaps, chosen = int(so_far[-1]), (number % stride == 0) & _sound(block, capture)
        new = [number[chosen] // span, block.time[chosen], so_far[chosen], block.values[chosen]]
        rows = np.concatenate([rows, np.column_stack([*new, integral.over(block)[chosen]])])
        *whole, rows = np.split(rows, np.flatnonzero(np.diff(rows[:, 0])) + 1)
        for piece in whole:
            offer(piece)
    if len(rows):
        offer(rows)
    rows = np.concatenate([rows[:0], *(piece for _, _, piece in best.values())])
    broken = (np.diff(rows[:, 0], prepend=rows[:1, 0]) > 1) | (np.diff(rows[:, 2], prepend=rows[:1, 2]) > 0)
    return CaptureExcerpt(rows[:, 1], rows[:, 3:end], np.cumsum(broken), rows[:, end:], mean)
