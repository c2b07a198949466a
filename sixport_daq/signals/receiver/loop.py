"""The loop that makes the first decisions. With g the gain, y = r / g a symbol and a the nearest point,

    log g  +=  turning + share (y - a) a* / (1 - share + share |a|²)

for each symbol, with one share for the phase and one for the size. Where the errors rise, as after a step of the
level, a grid of gains is searched. Where the signal is gone, the gain is held.
"""

import cmath
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sixport_daq.core.arrays import Array, abs2
from sixport_daq.signals.modulation import Constellation

GONE = 0.2  # of the signal's power
_CELL, _EDGE = 0.04, 2.0  # the table of nearest points: its cells at most, and its reach
_CHUNK, _BACK, _TRIAL = 32, 8, 64  # symbols: between looks at the errors, by which a look goes back, and of a trial
_SEARCHED = slice(2, 26)  # symbols after the errors began
_SIZES = 0.27  # nepers on each side of what the power says
_FINENESS = 0.2  # of the points' spacing: the grid's steps
_CANDIDATES = 3
_RISEN, _BETTER = 1.5, 0.7  # times the usual errors, at least; and times the loop's, for another gain to be taken
_MOVED = 0.25  # nepers in a chunk, which is more than a fade
_ABOVE_NOISE, _FAINTEST = 4.0, 0.01  # times the noise, and of the power so far: what may be the signal
_SHARES, _BY_MARGIN = (0.02, 0.2), 0.0015  # the limits of a share that costs no decisions, and its rise; see `Loop`
_DAMPING = 20.0


@lru_cache(maxsize=4)
def _table(constellation: Constellation) -> tuple[list[list[complex]], float, int]:
    """The nearest point for each cell, the cells in a unit, and those on each side of zero."""
    density = np.ceil(constellation.spacing / _CELL) / constellation.spacing
    half = int(_EDGE * density)
    axis = (np.arange(-half, half) + 0.5) / density
    return constellation.nearest(axis[:, None] + 1j * axis).tolist(), float(density), half


class _Run(NamedTuple):
    logs: list[complex]  # of the gain before each symbol, and after the last
    errors: list[float]  # squared
    turning: float

    @property
    def error(self) -> float:
        return sum(self.errors) / max(len(self.errors), 1)


class Loop:
    def __init__(self, constellation: Constellation, noise: float, shares: tuple[float, float] = (0.0, 0.0)) -> None:
        """`shares` are those that phase and size have needed so far. The loop is quicker where noise lets it."""
        self._constellation, self._noise, noise = constellation, noise, float(noise)
        margin = constellation.spacing**2 / 2 / noise  # the way to a cell's edge in standard deviations, squared
        harmless = float(np.clip(_BY_MARGIN * margin**2, *_SHARES))
        self._shares, self._pull = [max(float(share), harmless) for share in shares], harmless**2 / _DAMPING
        at_random = min(constellation.spacing, 1) ** 2 / 6
        self._limit = max((noise * at_random) ** 0.5, _RISEN * noise)

    def _run(self, raw: list[complex], known: list[complex], log: complex, turning: float) -> _Run:
        """Plain Python is quicker here than NumPy, as each symbol waits for the last."""
        (table, density, half), (of_phase, of_size), pull = _table(self._constellation), self._shares, self._pull
        logs, errors, trained, top = [log], [], len(known), 2 * half - 1
        for number, received in enumerate(raw):
            symbol = received * cmath.exp(-log)
            if number < trained:
                meant = known[number]
            else:
                i, q = int(symbol.real * density + half), int(symbol.imag * density + half)
                meant = table[0 if i < 0 else top if i > top else i][0 if q < 0 else top if q > top else q]
            miss, excess = abs(error := symbol - meant), abs(meant) ** 2 - 1
            error *= meant.conjugate() / miss if miss > 1 else meant.conjugate()
            turning += pull * error.imag
            size, phase = of_size / (1 + of_size * excess), of_phase / (1 + of_phase * excess)
            log += complex(size * error.real, phase * error.imag + turning)
            logs.append(log)
            errors.append(miss * miss)
        return _Run(logs, errors, turning)

    def _candidates(self, raw: Array, log: complex) -> list[complex]:
        """The logs of the gains that fit best, turned from the present one by less than the symmetry allows."""
        constellation, step = self._constellation, _FINENESS * min(self._constellation.spacing, 1)
        sizes = np.log(abs2(raw).mean()) / 2 + (0 if constellation.is_psk else np.arange(-_SIZES, _SIZES, step))
        logs = np.add.outer(sizes, 1j * (log.imag + np.arange(0, constellation.symmetry, step))).ravel()
        logs -= 0.5j * constellation.symmetry
        tried = np.exp(-logs)[:, None] * raw
        return list(logs[np.argsort(abs2(tried - constellation.nearest(tried)).sum(axis=1))[:_CANDIDATES]].tolist())

    def _rescued(self, raw: Array, known: list[complex], log: complex, turning: float) -> _Run:
        """The best run through symbols at whose start the errors began."""
        own, searched = self._run(raw.tolist(), known, log, turning), raw[_SEARCHED]
        if len(searched) < _BACK:
            return own
        power = abs2(searched).mean() / np.exp(2 * log.real)
        visible = power > max(_ABOVE_NOISE * self._noise, _FAINTEST)
        if visible and not known:
            runs = (self._run(raw.tolist(), known, start, turning) for start in self._candidates(searched, log))
            if (best := min(runs, key=lambda run: run.error)).error < _BETTER * min(own.error, 2 * self._limit):
                return best
        if power < GONE + self._noise and not (visible and own.error < 2 * self._limit and known):
            return _Run([log] * (len(raw) + 1), [0.0] * len(raw), 0.0)
        return own

    def follow(self, raw: Array, usable: Array, known: Array, gain: complex) -> Array:
        """The log of the gain (symbols,) that each is expected to have. The first symbols are the `known` ones."""
        if not len(there := np.flatnonzero(usable)):
            return np.full(len(raw), np.log(gain))
        symbols, trained = raw[there], known[there[there < len(known)]].tolist()
        logs, errors, turning = [cmath.log(gain)], list[float](), 0.0
        while (done := len(errors)) < len(there):
            run = self._run(symbols[done : done + _CHUNK].tolist(), trained[done : done + _CHUNK], logs[-1], turning)
            if run.error > self._limit or abs((run.logs[-1] - logs[-1]).real) > _MOVED:
                recent = np.array([self._limit, *errors[-_BACK:], *run.errors[:-_BACK]])
                onset = max(done - _BACK, 0) + int(np.argmin(np.cumsum(recent - self._limit)))
                logs, errors = (logs + run.logs[1:])[: onset + 1], (errors + run.errors)[:onset]
                run = self._rescued(symbols[onset : onset + _TRIAL], trained[onset:], logs[-1], turning)
                run = run._replace(logs=run.logs[: _CHUNK + 1], errors=run.errors[:_CHUNK])
            logs[-1:], turning = run.logs, run.turning
            errors += run.errors
        return np.asarray(np.interp(np.arange(len(raw)), there, logs[:-1]))
