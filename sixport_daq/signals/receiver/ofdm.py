"""OFDM's chips are tracked as a single carrier's symbols are. Only the decisions differ:

    cell_k = FFT(a block's chips)_k / H_k,      meant = h * (the chips that the decided cells make)

h is 1 and the echoes within the prefix, and H its FFT. So timing, laws and the phase within a block are all learnt
from chips. Pilots fix each block's turn and number, so that a loss of lock does not last.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sixport_daq.core.arrays import Array, abs2
from sixport_daq.signals.modulation import Ofdm
from sixport_daq.signals.receiver.front import EQUALISER_REACH, Stretch
from sixport_daq.signals.receiver.loop import GONE
from sixport_daq.signals.receiver.smoothing import Gain
from sixport_daq.signals.receiver.tracking import Symbols, Tracked, Tracker

_EARLY = EQUALISER_REACH // 2  # chips by which an echo may come before the main path
_ECHO = 0.3  # the size that one is first expected to have
_SIFTINGS = 3  # after each, an echo is expected to be as large as it was found, so that noise alone makes none
_PILOTS_AGREE = 0.6  # of their size: with less, the block is not the one expected
_SPOILT = 2.0  # times the usual error power: a burst that leaves less in its block is spread too thin to matter
_FAINTEST = 0.01  # of the power so far


@dataclass
class OfdmTracker(Tracker):
    """Stretches are whole blocks."""

    ofdm: Ofdm = field(default_factory=Ofdm)
    _echoes: Array | None = None  # h less the main path, from `_EARLY` chips before that to the prefix's end

    def _blocks(self, chips: Array) -> Array:
        return chips.reshape(-1, self.ofdm.length)

    def _response(self) -> Array:
        """H (used,)."""
        assert self._echoes is not None
        delays = np.arange(len(self._echoes)) - _EARLY
        return np.asarray(
            1 + np.exp(-2j * np.pi * np.outer(self.ofdm.used, delays) / self.ofdm.subcarriers) @ self._echoes
        )

    def _cells(self, chips: Array, first: int) -> Array:
        """(blocks, used), with the signs and the echoes taken out."""
        ofdm, blocks = self.ofdm, self._blocks(chips)
        early = min(_EARLY, ofdm.prefix // 4)
        window = np.roll(blocks[:, ofdm.prefix - early : ofdm.length - early], -early, axis=1)
        cells = np.fft.fft(window, norm="forward")[:, ofdm.used] * np.sqrt(len(ofdm.used))
        return np.asarray(cells * ofdm.signs(first // ofdm.length, len(blocks)) / self._response())

    def _decided(self, cells: Array, block: int) -> Array:
        """Of (blocks, ..., used) cells, from this block on."""
        ofdm, decided = self.ofdm, self.lock.constellation.nearest(cells)
        decided[..., ~ofdm.is_data] = 1
        for row, known in zip(decided, ofdm.preamble.reshape(-1, ofdm.width)[block:], strict=False):
            row[..., ofdm.is_data] = known
        return decided

    def _sent(self, symbols: Array, first: int) -> Array:
        block = first // self.ofdm.length
        return self.ofdm.chips(self._decided(self._cells(symbols, first), block)[:, self.ofdm.is_data], block)

    def _delayed(self, chips: Array) -> Array:
        """(chips, echoes)."""
        return sliding_window_view(np.pad(chips, (self.ofdm.prefix, _EARLY)), self.ofdm.prefix + _EARLY + 1)[:, ::-1]

    def _decide(self, symbols: Array, first: int) -> Array:
        sent = self._sent(symbols, first)
        assert self._echoes is not None
        return np.asarray(sent + np.convolve(sent, self._echoes)[_EARLY : _EARLY + len(sent)])

    def _learn_echoes(self, symbols: Array, sent: Array, trusted: Array) -> None:
        delayed, rest = self._delayed(sent)[trusted], (symbols - sent)[trusted]
        normal, downhill = delayed.conj().T @ delayed, delayed.conj().T @ rest
        expected, noise = _ECHO**2 * (np.arange(len(normal)) != _EARLY), self.noise
        for _ in range(_SIFTINGS):
            self._echoes = np.linalg.solve(
                expected[:, None] * normal + noise * np.eye(len(normal)), expected * downhill
            )
            expected, noise = abs2(self._echoes), abs2(rest - delayed @ self._echoes).mean() + 1e-12

    def _usable(self, stretch: Stretch) -> Array:
        return np.repeat(self._blocks(super()._usable(stretch)).all(axis=1), self.ofdm.length)

    def _rough(self, raw: Array, usable: Array, first: int, gain: complex) -> Gain:
        """One gain for each block: the last one's, the pilots' or the power's, whichever decides best."""
        if self._echoes is None:
            self._echoes, known = np.zeros(self.ofdm.prefix + _EARLY + 1), self.training[: len(raw)]
            if (whole := usable[: len(known)]).any():
                steady = Gain(np.full(len(known), np.log(gain))).refined(raw[: len(known)], known, whole)
                self._learn_echoes(raw[: len(known)] / steady.factor, known, whole)
        weights, pilots = abs2(self._response()), ~self.ofdm.is_data
        weights, log, logs = weights / weights.sum(), np.log(gain), []
        rows = zip(self._cells(raw, first), self._blocks(usable)[:, 0], strict=True)
        for block, (cells, whole) in enumerate(rows, first // self.ofdm.length):
            cells = cells / np.exp(log)
            if whole and (power := abs2(cells) @ weights) > _FAINTEST:
                by_pilots = cells[pilots] @ weights[pilots] / weights[pilots].sum() + 1e-9
                turn = by_pilots / abs(by_pilots)
                tried = np.array([1, by_pilots, turn, turn * power**0.5])
                for _ in range(2):
                    decided = self._decided((cells / tried[:, None])[None], block)[0]
                    tried = (cells * decided.conj()) @ weights / (abs2(decided) @ weights)
                errors = abs2(cells / tried[:, None] - decided) @ weights
                if power > GONE + self.noise or errors.min() < self.lock.constellation.spacing**2 / 20:
                    log += np.log(tried[errors.argmin()])
            logs.append(log)
        return Gain(np.interp(np.arange(len(raw)), self.ofdm.length * (np.arange(len(logs)) + 0.55), logs))

    def _coherence(self, symbols: Array, meant: Array, first: int) -> Array:
        """Each chip has its block's."""
        cells, weights = self._cells(symbols, first), abs2(self._response())
        coherence = self.lock.constellation.coherence(cells, self._decided(cells, first // self.ofdm.length))
        agree = np.average(cells.real, 1, weights * ~self.ofdm.is_data) > _PILOTS_AGREE - 2 * self.noise**0.5
        return np.repeat(np.where(agree, np.average(coherence, 1, weights), -1), self.ofdm.length)

    def _settled(self, raw: Array, meant: Array, trusted: Array, gain: Gain, first: int) -> tuple[Gain, Array]:
        gain = super()._settled(raw, meant, trusted, gain, first)[0]
        self._learn_echoes(symbols := raw / gain.factor, self._sent(symbols, first), trusted)
        return gain, self._decide(symbols, first)

    def result(self, tracked: Tracked, part: slice) -> Symbols:
        """The data cells of the part's whole blocks."""
        ofdm, block = self.ofdm, tracked.sync.symbol // self.ofdm.length
        cells = self._cells(tracked.symbols, tracked.sync.symbol)
        cells, decided = cells[:, ofdm.is_data], self._decided(cells, block)[:, ofdm.is_data]
        spoilt = self._blocks(abs2(tracked.symbols - tracked.meant)).mean(axis=1) > _SPOILT * self.noise
        flags = self._flags(tracked._replace(noisy=tracked.noisy & np.repeat(spoilt, ofdm.length)))
        flags = np.bitwise_or.reduce(self._blocks(flags)[:, ofdm.prefix - 1 :], axis=1)
        weights = abs2(self._response())[ofdm.is_data]
        noise = (abs2(cells - decided) * weights).mean(axis=1, keepdims=True) / weights
        rows = slice(part.start // ofdm.length, part.stop // ofdm.length)
        columns = cells, decided, np.broadcast_to(flags[:, None], cells.shape), noise
        return Symbols((block + rows.start) * ofdm.width, *(column[rows].ravel() for column in columns))
