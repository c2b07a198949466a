"""Following a signal by its own decisions, one stretch of symbols at a time.

A quick loop steps through the stretch and decides. With those decisions, timing and weights are fitted to the whole
stretch, and phase, gain and offset are smoothed over the symbols on both sides. No symbol is smoothed by its own error.
`Lock` says where decisions cannot be trusted: the signal is lost there, or may have come back turned.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.signal import lfilter

from sixport_daq.core.arrays import Array, abs2
from sixport_daq.signals.modulation import Constellation
from sixport_daq.signals.receiver.fit import Aim, as_two
from sixport_daq.signals.receiver.front import Front, Stretch, Sync, with_constant

_LOCK_SHARE, _LEAST_COHERENCE = 0.4, 0.1  # of the usual coherence, and at least: lock is lost below it
_FALSE_ALARM = 24.0  # minus the logarithm of the chance that noise alone loses lock at a symbol
_LEAST_EVIDENCE = 3.0  # so that one outlier is no loss of lock
_UNUSUAL = 8.0  # times the median, or 5.4 standard deviations: a move of the phase that is taken for a slip
_TURNED = (0.3, 0.7)  # of the constellation's symmetry: the limits of that
HARMLESS = 0.03  # of the points' spacing: an error that needs no flag
_BURST, _BURST_OVER = 10.0, 5  # symbols are noisy with so many times the usual error power, over so many of them

_STEPS = (32, 16, 8)  # symbols that the loop decides at once: as many as the phase noise allows
_WANDER = 0.1  # of the points' spacing: how far the phase may move them in a step, RMS
_PHASE_GAIN, _TURNING_GAIN, _SIZE_GAIN = 0.7, 0.05, 0.5  # the shares of a step's error that the loop takes up
_GONE = 0.2  # of the signal's power: below it, the loop coasts
_DECISIVE = 0.7  # a usual coherence from which a step can tell a wrong phase from noise
_ANGLES = np.linspace(-0.5, 0.5, 33)[:-1]  # of the symmetry, which are tried then
_MEMORIES = (2, 6, 18, 54, 162, 1000)  # symbols, over which smoothing may reach
_FEWEST = 24  # trusted symbols from which anything is learnt
_LATE = 0.004  # symbols: a larger error of timing is not corrected along the slope, but filtered anew
_RETIMINGS = 4
_CLOCK_WANDER = 1e-4  # by which the symbol rate is expected to differ from the last stretch's
_KEPT = 0.5  # of what earlier stretches said about the weights


def _drawdown(scores: Array) -> Array:
    """How far the running sum lies below its highest so far."""
    total = np.cumsum(scores)
    return np.asarray(np.maximum(np.maximum.accumulate(total), 0) - total)


@dataclass(frozen=True)
class Lock:
    constellation: Constellation
    usual: float  # the mean coherence while locked

    @property
    def threshold(self) -> float:
        return max(_LOCK_SHARE * self.usual, _LEAST_COHERENCE)

    def lost(self, coherence: Array, usable: Array) -> Array:
        """Page's cumulative sum, run both ways, so that it finds where a loss starts and where it ends."""
        scores = np.where(usable, coherence - self.threshold, 0)
        variance = (1 - self.usual**2) ** 2 / (2 if self.constellation.is_psk else 4)
        margin = max(self.usual - self.threshold, _LEAST_COHERENCE)
        needed = max(_FALSE_ALARM * variance / (2 * margin), _LEAST_EVIDENCE)
        forward, backward = _drawdown(scores), _drawdown(scores[::-1])[::-1]
        return np.asarray((forward > 0) & (backward > 0) & (forward + backward + scores > needed))

    def bursts(self, errors: Array, sound: Array, noise: float) -> Array:
        """Where the errors' power stands far above the usual. Whole symbols may have been lost there."""
        spacing, power = min(self.constellation.spacing, 1), uniform_filter1d(errors * sound, _BURST_OVER)
        usual = max(noise, float(np.median(power[sound])) if sound.any() else 0, (HARMLESS * spacing) ** 2)
        return np.asarray(maximum_filter1d(power > _BURST * usual, _BURST_OVER))

    def turned(self, phase: Array, trusted: Array, step: int) -> Array:
        """Where the phase, less its steady turning, has moved so fast that it may have slipped.

        A slip takes one or two of the loop's steps. A gap that is bridged counts as no time.
        """
        within = 3 * step // 2
        turned, there = np.zeros(len(phase), dtype=bool), np.flatnonzero(trusted)
        if len(moved := np.abs(phase[there[within:]] - phase[there[:-within]]) / self.constellation.symmetry):
            turned[there[:-within]] = moved > np.clip(_UNUSUAL * np.median(moved), *_TURNED)
        return turned


class Tracked(NamedTuple):
    """Arrays are (symbols,)."""

    symbols: Array
    meant: Array  # known, or else decided
    flags: Array  # of the samples
    usable: Array  # no missing or clipped sample is near
    lost: Array
    noisy: Array
    slipped: Array  # where the phase or the count of symbols may have jumped
    gain: Array  # by which the symbols were divided, with `sync` taken out
    sync: Sync

    @property
    def trusted(self) -> Array:
        return np.asarray(self.usable & ~self.lost & ~self.noisy)


def _smoothed(sums: Array, weights: Array) -> Array:
    """The mean of sums / weights around each symbol but without it, over the memory that predicts them best."""
    both, best, least = np.stack([sums, weights]), np.zeros_like(sums), 0.0
    for memory in _MEMORIES:
        taps = [0, 1], [1, -np.exp(-1 / memory)]
        total, weight = lfilter(*taps, both) + lfilter(*taps, both[:, ::-1])[:, ::-1]
        mean = total / (weight.real + 1e-9)
        if (cost := weights @ abs2(mean) - 2 * np.vdot(mean, sums).real) < least:
            best, least = mean, cost
    return best


def _line(sums: Array, weights: Array, stiffness: float) -> tuple[float, float]:
    """The start and slope of a line through sums / weights. `stiffness` holds the slope near zero."""
    number = np.arange(len(sums))
    middle = weights @ number / weights.sum()
    slope = sums @ (number - middle) / (weights @ (number - middle) ** 2 + stiffness)
    return float(sums.sum() / weights.sum() - slope * middle), float(slope)


def _timing_by_power(stretch: Stretch, iq: Array, equaliser: Array) -> float:
    """Symbols by which the stretch is early. The mean power peaks on the symbols, and that needs no decisions."""
    halves = stretch.halves(iq[:, None])[:, 0]
    on, between = stretch.symbols(halves, equaliser), stretch.symbols(np.roll(halves, -1), equaliser)
    rising = np.vdot(on, stretch.slopes(iq, equaliser)).real / np.pi
    return float(np.arctan2(rising, (abs2(on).sum() - abs2(between).sum()) / 2) / (2 * np.pi))


@dataclass
class Tracker:
    front: Front
    lock: Lock
    training: Array  # on the constellation's scale
    noise: float  # the power of a symbol's error
    reach: int  # samples, over which a doubtful one spoils symbols
    across: float  # see `Aim`
    step: int = _STEPS[0]
    _information: Array | float = 0.0

    def _decide(self, symbols: Array, first: int) -> Array:
        meant, known = self.lock.constellation.nearest(symbols), self.training[first : first + len(symbols)]
        meant[: len(known)] = known
        return meant

    def _loop(self, raw: Array, usable: Array, first: int, gain: complex) -> tuple[Array, Array]:
        """The phase and the size (symbols,) of the gain, in steps."""
        constellation, phases, sizes = self.lock.constellation, np.empty(len(raw)), np.empty(len(raw))
        phase, size, turning = float(np.angle(gain)), abs(gain), 0.0
        for start in range(0, len(raw), self.step):
            part = slice(start, start + self.step)
            symbols, use = raw[part] * (np.exp(-1j * phase) / size), usable[part]
            count = np.count_nonzero(use)
            if count < _STEPS[-1] or np.vdot(symbols, symbols * use).real < _GONE * count:
                phases[part], sizes[part], turning = phase, size, 0.0
                continue
            meant = self._decide(symbols, first + start)
            blind = self.lock.usual > _DECISIVE and first + start >= len(self.training)
            if blind and constellation.coherence(symbols, meant) @ use < _DECISIVE * self.lock.usual * count:
                tried = np.exp(-1j * constellation.symmetry * _ANGLES)[:, None] * symbols
                scores = constellation.coherence(tried, decided := constellation.nearest(tried)) @ use
                if scores[best := scores.argmax()] > _DECISIVE * self.lock.usual * count:
                    phase, symbols, meant = phase + constellation.symmetry * _ANGLES[best], tried[best], decided[best]
            meant *= use
            ratio = complex(np.vdot(meant, symbols) / (np.vdot(meant, meant).real + 1e-9))
            error = float(np.arctan2(ratio.imag, ratio.real))
            phases[part], sizes[part] = phase + _PHASE_GAIN * error, size
            turning += _TURNING_GAIN * error
            phase += _PHASE_GAIN * error + turning
            size *= 1 + _SIZE_GAIN * (abs(ratio) - 1)
        return phases, sizes

    def _judged(self, symbols: Array, usable: Array, first: int) -> tuple[Array, Array]:
        meant = self._decide(symbols, first)
        return meant, self.lock.lost(self.lock.constellation.coherence(symbols, meant), usable)

    def _refined(
        self, raw: Array, meant: Array, trusted: Array, phase: Array, size: Array
    ) -> tuple[Array, Array, float]:
        """Smooth phase and size, and the phase's steady turning in radians a symbol."""
        weights, product = abs2(meant) * trusted, raw * np.exp(-1j * phase) * meant.conj() * trusted
        sums = weights * phase + product.imag / size
        start, turning = _line(sums, weights, _STEPS[0] ** 3)
        line, mean = start + turning * np.arange(len(raw)), product.real.sum() / weights.sum()
        size = np.maximum(mean + _smoothed(product.real - mean * weights, weights), _GONE * size)
        return line + _smoothed(sums - line * weights, weights), size, turning

    def follow(self, stretch: Stretch, gain: complex, learn: bool = True) -> Tracked:
        """`gain` is that of the stretch's first symbol. With `learn`, weights and noise are brought up to date."""
        front, first, number = self.front, stretch.sync.symbol, np.arange(stretch.count)
        powers, marks = front.powers(front.sharpened(stretch.values))
        flags = stretch.near(stretch.flags, self.reach) | stretch.near(marks, int(stretch.sync.period / 2))
        usable, columns = stretch.whole(self.reach), with_constant(powers)
        given = stretch.sync
        for left in reversed(range(_RETIMINGS)):
            sync = stretch.sync
            parts = stretch.symbols(stretch.halves(columns), front.equaliser)  # (symbols, weights)
            raw = parts @ front.weights
            phase, size = self._loop(raw, usable, first, gain)
            gains = size * np.exp(1j * phase)
            meant, lost = self._judged(raw / gains, usable, first)
            trusted = usable & ~lost & ~self.lock.bursts(abs2(raw / gains - meant), usable & ~lost, self.noise)
            if trusted.sum() < _FEWEST:
                if left == _RETIMINGS - 1 and abs2(raw / gain) @ usable > max(_GONE * usable.sum(), _FEWEST):
                    late = _timing_by_power(stretch, columns @ front.weights, front.equaliser)
                    stretch.move(sync._replace(time=sync.time + late * sync.period))
                    continue
                coasting, none = np.full(stretch.count, gain), np.zeros_like(usable)
                return Tracked(raw / gains, meant, flags, usable, usable, none, none, coasting, given)
            slopes = stretch.slopes(columns @ front.weights, front.equaliser)
            by_time = slopes / gains * trusted
            downhill = ((meant - raw / gains) * by_time.conj()).real
            late, slow = _line(downhill, abs2(by_time), self.noise / 2 / _CLOCK_WANDER**2)
            moved = sync._replace(time=sync.time + late * sync.period, period=sync.period * (1 + slow))
            if not stretch.allows(moved):
                break
            if not left or max(abs(late), abs(late + slow * stretch.count)) < _LATE:
                raw, sync = raw + (late + slow * number) * slopes, moved
                break
            stretch.move(moved)

        phase, size, turning = self._refined(raw, meant, trusted, phase, size)
        gains = size * np.exp(1j * phase)
        meant = self._decide(raw / gains, first)
        if learn:
            aim = Aim(meant, trusted, gains, self.across)
            mix, errors = aim.rows(as_two(parts / gains[:, None])), aim.rows((meant - raw / gains)[:, None])[:, 0]
            self._information = _KEPT * self._information + mix.T @ mix
            change = np.linalg.solve(self._information + self.noise * np.eye(len(mix.T)), mix.T @ errors).view(complex)
            raw, self.front = raw + parts @ change, replace(front, weights=front.weights + change)
        constant = parts[:, 0] / gains * trusted  # the detectors' offsets drift, and hum
        raw = raw - parts[:, 0] * _smoothed((raw / gains - meant) * constant.conj(), abs2(constant))
        phase, size, turning = self._refined(raw, self._decide(raw / gains, first), trusted, phase, size)
        symbols = raw / (size * np.exp(1j * phase))
        meant, lost = self._judged(symbols, usable, first)
        noisy = self.lock.bursts(abs2(symbols - meant), usable & ~lost, self.noise)
        phase, trusted = phase - turning * number, usable & ~lost & ~noisy
        if learn and trusted.any():
            self._learn_noise(symbols[trusted], meant[trusted], _KEPT * trusted.mean())
            # Least squares shrinks the weights a little each time, so they take over the gain's size.
            self.front, size = replace(self.front, weights=self.front.weights / size.mean()), size / size.mean()
        sync = sync._replace(omega=sync.omega + turning / sync.period)
        self.step = self._step_for(phase[trusted])
        slipped = noisy | self.lock.turned(phase, trusted, self.step)
        return Tracked(symbols, meant, flags, usable, lost, noisy, slipped, size * np.exp(1j * phase), sync)

    def _step_for(self, phase: Array) -> int:
        allowed = (_WANDER * self.lock.constellation.spacing) ** 2 * len(phase)
        return next((step for step in _STEPS if np.sum((phase[step:] - phase[:-step]) ** 2) <= allowed), _STEPS[-1])

    def _learn_noise(self, symbols: Array, meant: Array, share: float) -> None:
        usual = float(self.lock.constellation.coherence(symbols, meant).mean())
        self.lock = replace(self.lock, usual=self.lock.usual + share * (usual - self.lock.usual))
        self.noise += share * (float(abs2(symbols - meant).mean()) - self.noise)
