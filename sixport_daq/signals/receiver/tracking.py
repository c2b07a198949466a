"""Following a signal by its own decisions, one stretch of symbols at a time.

The `loop` steps through the stretch and decides. With those decisions, timing and weights are fitted to the whole
stretch, and phase, gain and offset are smoothed over the symbols on both sides. `lock` then judges the result.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.flags import Flag
from sixport_daq.signals.receiver.blind import with_quadrature
from sixport_daq.signals.receiver.fit import Aim, as_two
from sixport_daq.signals.receiver.front import Front, Stretch, Sync, with_constant
from sixport_daq.signals.receiver.lock import AROUND, Lock
from sixport_daq.signals.receiver.loop import GONE, Loop
from sixport_daq.signals.receiver.smoothing import Gain, line, smoothed

_FEWEST = 24  # trusted symbols from which anything is learnt
_LATE = 0.004  # symbols: a larger error of timing is not corrected along the slope, but filtered anew
_RETIMINGS = 4
_CLOCK_WANDER = 1e-4  # by which the symbol rate is expected to differ from the last stretch's
_KEPT = 0.5  # of what earlier stretches said about the weights
_HARDLY_LOCKED = 0.25  # a usual coherence below which a loss of lock would not show
SHOWS_Q = 2.0  # radians by which BPSK must have turned to show the weights of Q
_HELD = 20.0  # times the noise: the share by which Q is else pulled back in each stretch
_ROUNDS = 4  # of deciding and smoothing, at most


class Symbols(NamedTuple):
    """Arrays are (symbols,)."""

    first: int
    symbols: Array
    decided: Array  # within the training, its symbols
    flags: Array
    noise: Array  # the power of the error that each can be expected to have, over the constellation's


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
    shares: tuple[float, float] = (0.0, 0.0)  # see `Loop`
    _information: Array | float = 0.0

    def _decide(self, symbols: Array, first: int) -> Array:
        meant, known = self.lock.constellation.nearest(symbols), self.training[first : first + len(symbols)]
        meant[: len(known)] = known
        return meant

    def _usable(self, stretch: Stretch) -> Array:
        return stretch.whole(self.reach)

    def _rough(self, raw: Array, usable: Array, first: int, gain: complex) -> Gain:
        loop = Loop(self.lock.constellation, self.noise, self.shares)
        return Gain(loop.follow(raw, usable, self.training[first : first + len(raw)], gain))

    def _coherence(self, symbols: Array, meant: Array, first: int) -> Array:
        return self.lock.constellation.coherence(symbols, meant)

    def _judged(self, symbols: Array, usable: Array, first: int) -> tuple[Array, Array, Array]:
        """What was meant, and where that is lost or noisy."""
        meant = self._decide(symbols, first)
        lost = self.lock.lost(self._coherence(symbols, meant, first), usable)
        return meant, lost, self.lock.bursts(symbols - meant, meant, usable & ~lost, self.noise)

    def _settled(self, raw: Array, meant: Array, trusted: Array, gain: Gain, first: int) -> tuple[Gain, Array]:
        """The gain and the decisions, each mended by the other."""
        for _ in range(_ROUNDS):
            gain, before = gain.refined(raw, meant, trusted), meant
            if np.allclose((meant := self._decide(raw / gain.factor, first))[trusted], before[trusted]):
                break
        return gain, meant

    def follow(self, stretch: Stretch, start: complex, learn: bool = True) -> Tracked:
        """`start` is the gain of the stretch's first symbol. With `learn`, weights and noise are brought up to date."""
        front, first, number = self.front, stretch.sync.symbol, np.arange(stretch.count)
        powers, marks = front.powers(front.sharpened(stretch.values))
        flags = stretch.near(stretch.flags, self.reach) | stretch.near(marks, int(stretch.sync.period / 2))
        usable, columns, given = self._usable(stretch), with_constant(powers), stretch.sync
        if self.across < 1:
            # Least squares shrinks I by its noise and not Q, which would so grow without end unless the carrier turns.
            pull = min(_HELD * self.noise, 1) * (abs(given.omega) * given.period * stretch.count < SHOWS_Q)
            self.front = front = with_quadrature(front, powers[stretch.flags == 0], pull)
        for left in reversed(range(_RETIMINGS)):
            sync = stretch.sync
            parts = stretch.symbols(stretch.halves(columns), front.equaliser)  # (symbols, weights)
            raw = parts @ front.weights
            gain = self._rough(raw, usable, first, start)
            meant, lost, noisy = self._judged(symbols := raw / gain.factor, usable, first)
            if (trusted := usable & ~lost & ~noisy).sum() < _FEWEST:
                if left == _RETIMINGS - 1 and abs2(raw / start) @ usable > max(GONE * usable.sum(), _FEWEST):
                    late = _timing_by_power(stretch, columns @ front.weights, front.equaliser)
                    stretch.move(sync._replace(time=sync.time + late * sync.period))
                    continue
                coasting, none = np.full(stretch.count, start), np.zeros_like(usable)
                meant = self._decide(raw / start, first)
                return Tracked(raw / start, meant, flags, usable, usable, none, none, coasting, given)
            slopes = stretch.slopes(columns @ front.weights, front.equaliser)
            by_time = slopes / gain.factor * trusted
            downhill = ((meant - symbols) * by_time.conj()).real
            late, slow = line(downhill, abs2(by_time), self.noise / 2 / _CLOCK_WANDER**2)
            moved = sync._replace(time=sync.time + late * sync.period, period=sync.period * (1 + slow))
            if not stretch.allows(moved):
                break
            if not left or max(abs(late), abs(late + slow * stretch.count)) < _LATE:
                raw, sync = raw + (late + slow * number) * slopes, moved
                break
            stretch.move(moved)

        gain, meant = self._settled(raw, meant, trusted, gain, first)
        if learn:
            aim = Aim(meant, trusted, gains := gain.factor, self.across)
            mix, errors = aim.rows(as_two(parts / gains[:, None])), aim.rows((meant - raw / gains)[:, None])[:, 0]
            self._information = _KEPT * self._information + mix.T @ mix
            change = np.linalg.solve(self._information + self.noise * np.eye(len(mix.T)), mix.T @ errors).view(complex)
            raw, self.front = raw + parts @ change, replace(front, weights=front.weights + change)
        constant = parts[:, 0] / gain.factor * trusted  # the detectors' offsets drift, and hum
        raw = raw - parts[:, 0] * smoothed((raw / gain.factor - meant) * constant.conj(), abs2(constant))[0]
        meant, lost, noisy = self._judged(raw / gain.factor, usable, first)
        if (sound := usable & ~lost & ~noisy).sum() >= _FEWEST:
            gain = gain.refined(raw, meant, sound)
        meant, lost, noisy = self._judged(symbols := raw / gain.factor, usable, first)
        spoilt, explained = self.lock.stepped(gain)
        lost, noisy, slipped = lost & ~explained, noisy | spoilt | lost & explained, noisy & ~explained
        log, trusted = gain.log - 1j * gain.turning * number, usable & ~lost & ~noisy
        if learn and trusted.any():
            self._learn_noise(symbols, meant, trusted, first)
            # Least squares shrinks the weights a little each time, so they take over the gain's size.
            size = np.exp(log.real[trusted]).mean()
            self.front, log = replace(self.front, weights=self.front.weights / size), log - np.log(size)
        sync, self.shares = sync._replace(omega=sync.omega + gain.turning / sync.period), gain.shares
        slipped |= self.lock.turned(log.imag, trusted, self.shares[0])
        return Tracked(symbols, meant, flags, usable, lost, noisy, slipped, np.exp(log), sync)

    def _learn_noise(self, symbols: Array, meant: Array, trusted: Array, first: int) -> None:
        share, usual = _KEPT * trusted.mean(), float(self._coherence(symbols, meant, first)[trusted].mean())
        self.lock = replace(self.lock, usual=self.lock.usual + share * (usual - self.lock.usual))
        self.noise += share * (float(abs2(symbols - meant)[trusted].mean()) - self.noise)

    def _flags(self, tracked: Tracked) -> Array:
        noisy = tracked.noisy | (self.lock.usual < _HARDLY_LOCKED)
        return np.asarray(tracked.flags | Flag.UNLOCKED.value * tracked.lost | Flag.NOISY.value * noisy)

    def result(self, tracked: Tracked, part: slice) -> Symbols:
        """A part of the stretch, as users get it."""
        errors, trusted = abs2(tracked.symbols - tracked.meant), tracked.trusted.astype(float)
        noise = uniform_filter1d(errors * trusted, AROUND) / (uniform_filter1d(trusted, AROUND) + 1e-9)
        columns = tracked.symbols, tracked.meant, self._flags(tracked), noise
        return Symbols(tracked.sync.symbol + part.start, *(column[part] for column in columns))
