"""A capture on an even grid of time, with only the stretch at hand in memory; and where the training lies in it.

The search knows neither the weights nor the carrier offset. With m(τ) the (channels, N) outputs of the matched filter,
a symbol apart from τ on, centred and made orthonormal,

    match(τ, f) = Σ_channels |Σ_k m_k a_k* exp(-2πj f k)|² / Σ_k |a_k|²

is the share of the training a that the best linear mix of the channels explains. One FFT gives it for all f.
"""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.interpolate import CubicSpline, make_interp_spline
from scipy.special import betainccinv

from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.capture import BLOCK, Block, Capture, Progress, blocks_of, void_flags
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.flags import Flag
from sixport_daq.core.units import with_prefix
from sixport_daq.signals.receiver.pulse import MatchedFilter
from sixport_daq.signals.receiver.training import PROBE, on_line

MISSING = Flag.GAP.value
_ENOUGH = 8  # samples a symbol; with twice as many or more, neighbours are averaged
_CLOCKED = 0.3  # samples: times that all keep so close to the grid are an even clock's, and only rounded
_LOST = 1.6  # steps of an even clock; a longer one has lost a sample
_BRIDGED = 0.35  # symbols: uneven samples that are further apart leave a gap
_LONGEST_GAP = 100_000  # symbols; each is written as a flagged row
_OVERLAP = 8  # samples at the end of a block, where a spline is poor, that are used again with the next
Piece = tuple[Array, Array]  # (samples, channels) values, NaN where missing, and (samples,) flags

LARGEST_OFFSET = 0.3  # of the symbol rate; further out, too little of the signal passes the filter
_STARTS = 512  # symbols at which the training may start, tried at once
_CHANCE = 1e-10  # that one instant and offset matches by chance; a million symbols have 3e8 of them
_ALTERNATIVE = 0.7  # of the best match: a place so good is tried too, as the training may repeat itself in part
_MOST_ALTERNATIVES = 16
_LONGEST = 512  # symbols of the training that decide between such places
_RIDGE = 1e-5  # of the channels' power: what is weaker is rounding, and is not scaled up
_FINE = np.arange(-4, 5) / 8  # symbols around a match


class EvenSamples:
    """Sample n of the grid was taken `start + n / rate` seconds into the capture's time."""

    def __init__(self, capture: Capture, symbol_rate: float, progress: Progress | None = None) -> None:
        self._capture, self._symbol_rate = capture, symbol_rate
        self.spoilt = (Flag.GAP | Flag.NO_VALUE | Flag.SATURATED).value | void_flags(capture)
        blocks = self._blocks(progress)
        if (first := next(blocks, None)) is None:
            raise InputError(f"{capture.name}: there are no samples.")
        self._origin, self._ended_well = float(first.time[0]), True
        self._averaged = max(int(capture.rate / symbol_rate / _ENOUGH), 1)
        self.rate = capture.rate / self._averaged
        self.start = self._origin + (self._averaged - 1) / 2 / capture.rate
        self.end: float = np.inf  # the number of samples, once the last has been read
        self._pieces = self._thinned(self._interpolated(chain([first], blocks)))
        self._first, self._values, self._flags = 0, np.empty((0, capture.channels)), np.empty(0, dtype=int)

    def take(self, first: int, stop: int) -> Piece:
        """Samples outside the capture are missing."""
        while self._first + len(self._flags) < stop and self.end == np.inf:
            if (piece := next(self._pieces, None)) is None:
                self.end = self._first + len(self._flags)
            else:
                self._values, self._flags = np.vstack([self._values, piece[0]]), np.append(self._flags, piece[1])
        values, flags = np.full((stop - first, self._values.shape[1]), np.nan), np.full(stop - first, MISSING)
        low, high = max(first, self._first), min(stop, self._first + len(self._flags))
        if low < high:
            there, here = slice(low - self._first, high - self._first), slice(low - first, high - first)
            values[here], flags[here] = self._values[there], self._flags[there]
        return values, flags

    def forget(self, before: float) -> None:
        drop = int(np.clip(before - self._first, 0, len(self._flags)))
        self._first, self._values, self._flags = self._first + drop, self._values[drop:], self._flags[drop:]

    def _blocks(self, progress: Progress | None) -> Iterator[Block]:
        last = None
        for block in blocks_of(self._capture, progress):
            steps = np.diff(block.time, prepend=block.time[0] if last is None else last)
            if len(far := np.flatnonzero(steps * self._symbol_rate > _LONGEST_GAP)):
                warn(
                    f"{self._capture.name}: no symbol can be numbered across the gap of "
                    f"{with_prefix(steps[far[0]], 's')} before sample {block.first + far[0] + 1}, so the rest is left "
                    "out. Split the capture there."
                )
                if far[0]:
                    yield Block(block.first, block.time[: far[0]], block.values[: far[0]], block.flags[: far[0]])
                return
            yield block
            last = block.time[-1]

    def _placed(self, block: Block) -> Block:
        """Without the samples that lack a value, and with times in steps of the grid."""
        place = (block.time - self._origin) * self._capture.rate
        if np.abs(place - np.rint(place)).max() < _CLOCKED:
            place = np.rint(place)
        good = np.asarray(np.isfinite(block.values).all(axis=1))
        flags = block.flags | MISSING * ~np.append(self._ended_well, good[:-1])
        self._ended_well = bool(good[-1])
        return Block(block.first, place[good], block.values[good], flags[good])

    def _interpolated(self, blocks: Iterator[Block]) -> Iterator[Piece]:
        """A spline through the samples. Those of an even clock lie on the grid, and so stay as they are."""
        done, widest = 0, max(_BRIDGED * self._capture.rate / self._symbol_rate, _LOST)
        place, values, flags = np.empty(0), np.empty((0, self._capture.channels)), np.empty(0, dtype=int)
        for block in chain(map(self._placed, blocks), [None]):
            if block is not None:
                new = np.diff(block.time, prepend=place[-1] if len(place) else -1) > 0
                place, values = np.append(place, block.time[new]), np.vstack([values, block.values[new]])
                flags = np.append(flags, block.flags[new])
            if len(place) <= _OVERLAP:
                continue
            # Across a pause between dense samples, a cubic would swing with their noise and the errors of their times.
            spline = make_interp_spline(place, values, k=1) if self._averaged > 1 else CubicSpline(place, values)
            stop = int(place[-1 if block is None else -_OVERLAP]) + 1
            for first in range(done, stop, BLOCK):
                grid = np.arange(first, min(first + BLOCK, stop))
                after = np.searchsorted(place, grid)
                before = np.where(place[after] == grid, after, np.maximum(after - 1, 0))
                lost = (before < after) & ((place[after] - place[before] > widest) | (flags[after] & MISSING > 0))
                lost |= grid < place[0]
                marks = (flags[before] | flags[after]) & ~MISSING
                yield np.where(lost[:, None], np.nan, spline(grid)), np.where(lost, MISSING, marks)
            done = max(done, stop)
            place, values, flags = place[-2 * _OVERLAP :], values[-2 * _OVERLAP :], flags[-2 * _OVERLAP :]

    def _thinned(self, pieces: Iterator[Piece]) -> Iterator[Piece]:
        """The mean of neighbours acts as a video filter, and is undone with the detectors' own."""
        size, channels = self._averaged, self._capture.channels
        values, flags = np.empty((0, channels)), np.empty(0, dtype=int)
        for piece in pieces:
            values, flags = np.vstack([values, piece[0]]), np.append(flags, piece[1])
            if whole := len(flags) // size * size:
                marks = np.bitwise_or.reduce(flags[:whole].reshape(-1, size), axis=1)
                yield values[:whole].reshape(-1, size, channels).mean(axis=1), marks
            values, flags = values[whole:], flags[whole:]


class Match(NamedTuple):
    time: float  # of the first training symbol, in samples
    offset: float  # of the carrier, in cycles a symbol
    fast: float = 0.0  # the share by which the symbols come faster than stated


def _matches(outputs: Array, training: Array, padding: int) -> tuple[Array, Array]:
    """The best match and its offset, each (places,), of (places, channels, N) outputs."""
    outputs = outputs - outputs.mean(axis=2, keepdims=True)
    power = outputs @ outputs.mT
    ridge = _RIDGE * np.trace(power, axis1=1, axis2=2)[:, None, None] + 1e-12
    white = np.linalg.inv(np.linalg.cholesky(power + ridge * np.eye(power.shape[1]))) @ outputs
    size = fft.next_fast_len(padding * len(training))
    probe = (training - training.mean()).conj()
    spectra = fft.fft(white.astype(np.float32) * (probe / np.linalg.norm(probe)).astype(np.complex64), size)
    offsets = fft.fftfreq(size)
    match = abs2(spectra).sum(axis=1) * (np.abs(offsets) <= LARGEST_OFFSET)
    return match.max(axis=1), offsets[match.argmax(axis=1)]


def _filtered(samples: EvenSamples, pulse: MatchedFilter, instants: Array) -> Array:
    """(instants, channels), of readings scaled to about 1. Missing samples count as the mean."""
    first = int(instants.min()) - pulse.half - 1
    values, _ = samples.take(first, int(instants.max()) + pulse.half + 2)
    there = np.isfinite(values).all(axis=1)
    centred = np.zeros_like(values)
    if there.any():
        centred[there] = values[there] - values[there].mean(axis=0)
    return np.asarray(pulse.at(instants - first, len(values)) @ (centred / (centred.std(axis=0) + 1e-30)))


def _best_of(samples: EvenSamples, pulse: MatchedFilter, training: Array, times: Array) -> Match:
    instants = times[:, None] + pulse.period * np.arange(len(training))
    outputs = _filtered(samples, pulse, instants.ravel()).reshape(*instants.shape, -1)
    match, offset = _matches(outputs.mT, training, 16)
    return Match(float(times[best := match.argmax()]), float(offset[best]))


def places(samples: EvenSamples, pulse: MatchedFilter, training: Array) -> Iterator[Match]:
    """The places that match better than chance allows, from the earliest on. Earlier samples are forgotten."""
    probe, period, start = training[:PROBE], pulse.period, -1.0 * pulse.period
    freedom = 0.5 if on_line(probe) else 1.0  # real symbols match by chance more easily
    while start < samples.end:
        samples.forget(start - 4 * pulse.half)
        times = start + period / 2 * np.arange(2 * (_STARTS + 2 * len(probe)))
        outputs = _filtered(samples, pulse, times)
        channels = outputs.shape[1]
        needed = betainccinv(freedom * channels, freedom * (len(probe) - 1 - channels), _CHANCE)
        windows = sliding_window_view(outputs, 2 * len(probe) - 1, axis=0)[..., ::2]
        match = _matches(windows[: 2 * _STARTS], probe, 2)[0]
        if not (match > needed).any():
            start += _STARTS * period
            continue
        first = int((match > needed).argmax())
        match = _matches(windows[first : first + 2 * len(probe)], probe, 2)[0]
        alternatives = np.argsort(-match)[:_MOST_ALTERNATIVES]
        alternatives = times[first + alternatives[match[alternatives] >= _ALTERNATIVE * match.max()]]
        if np.ptp(alternatives) > period:
            alternatives = np.array([_best_of(samples, pulse, training[:_LONGEST], alternatives).time])
        best = _best_of(samples, pulse, probe, alternatives[0] + period * _FINE)
        yield best
        start = max(best.time, times[first]) + period
