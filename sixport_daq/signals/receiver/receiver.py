"""One pass through a capture: find the training, learn from it and from the first decisions, and track the rest."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.capture import BLOCK, Capture, Progress
from sixport_daq.core.errors import InputError
from sixport_daq.core.flags import Flag, flag_names
from sixport_daq.core.units import format_frequency, with_prefix
from sixport_daq.signals.converter import Converter
from sixport_daq.signals.receiver.fit import STRAIGHT, Aim, Fitted, first_fit, fit, fit_turning, kind_shown, with_spline
from sixport_daq.signals.receiver.front import Stretch, Sync
from sixport_daq.signals.receiver.pulse import MatchedFilter
from sixport_daq.signals.receiver.samples import LARGEST_OFFSET, EvenSamples, Match, places
from sixport_daq.signals.receiver.tracking import HARMLESS, Lock, Tracker
from sixport_daq.signals.receiver.training import (
    FEWEST,
    PROBE,
    check_training,
    constellation_for,
    on_line,
    size_of,
)

_FIRST_FIT = 256  # training symbols; phase noise is not tracked yet
_LEARNT_FROM = 2048  # symbols: ten or more for each number that is learnt, so more would gain under 3 % of EVM
_GROWTH = 3  # by which the symbols learnt from grow in a round
_FIRST_STEPS, _LATER_STEPS = 12, 3  # of a fit
_SHOWS_Q = 2.0  # radians by which BPSK must have turned to show the weights of Q
_ACROSS_A_LINE = 0.1  # see `Aim`: with BPSK, least squares would rather ignore Q than bear its noise
_NO_MATCH = 0.4  # of the training's power: with more left over, it was not the training
_MOST_TRIED = 20  # places that match and then do not fit
_STRETCH, _OVERLAP = 1024, 128  # symbols that are handed out at once, and that are tracked on each side of them
_STEADY = 0.05  # radians: a phase that kept so close to its line while learning can be foreseen for half as long
_HARDLY_LOCKED = 0.25  # a usual coherence below which a loss of lock would not show


class Signal(NamedTuple):
    """What the user knows of it."""

    modulation: str
    symbol_rate: float
    rolloff: float
    training: Array
    training_name: str  # for messages


class Symbols(NamedTuple):
    """Arrays are (symbols,), on the training's scale."""

    first: int
    symbols: Array
    decided: Array  # within the training, its symbols
    flags: Array


def _along_one_axis(capture: Capture) -> Capture:
    """BPSK in step with the oscillator may leave I or Q at rest, and needs only the other."""
    kept = ~Flag.DEAD_CHANNEL.value
    return replace(capture, dead=(), blocks=lambda: (one._replace(flags=one.flags & kept) for one in capture.blocks()))


class Receiver:
    """Making one finds the training and learns. `stretches` then goes through the rest, once."""

    def __init__(
        self, capture: Capture, signal: Signal, calibrated: Converter | None = None, progress: Progress | None = None
    ) -> None:
        modulation, symbol_rate, rolloff, training, training_name = signal
        if modulation == "bpsk" and capture.dead and capture.channels == 2:
            capture = _along_one_axis(capture)
        self.capture, self.signal, self._calibrated = capture, signal, calibrated
        self._learns_laws = capture.channels > 2 and not calibrated
        self.scale = float(np.sqrt(abs2(training).mean())) if training.any() else 1.0  # the constellation's RMS
        self._training = training / self.scale
        check_training(training_name, self._training, modulation, self._learns_laws)
        self._across = _ACROSS_A_LINE if on_line(self._training) else 1.0
        self.constellation = constellation_for(modulation, self._training)
        self._samples = EvenSamples(capture, symbol_rate, progress)
        self.rate, self.known = self._samples.rate, len(training)
        if (period := self.rate / symbol_rate) < 1 + rolloff:
            raise InputError(
                f"{capture.name}: {self.rate:.6g} samples a second are too few for {format_frequency(symbol_rate)} "
                f"symbols, which need over {1 + rolloff:g} samples each, and better 4. Check both rates."
            )
        self._pulse = MatchedFilter(rolloff, period)
        self._reach = self._pulse.reach(HARMLESS * min(self.constellation.spacing, 1)) + int(period)
        fitted = self._learn(self._sized(self._acquire(training_name)))
        self._front, self._sync = fitted.front, fitted.sync
        self.start = float(self._samples.start + fitted.sync.time / self.rate)  # seconds, of the first training symbol
        self._sums = np.zeros(3)  # of the trusted symbols: their number, periods and carrier offsets

    @property
    def offsets(self) -> tuple[float, float]:
        """The carrier's in hertz, and the share by which the symbols come faster than stated: means so far."""
        period, omega = self._sums[1:] / self._sums[0] if self._sums[0] else self._sync[2:]
        return float(omega * self.rate / (2 * np.pi)), float(self._pulse.period / period - 1)

    def _stretch(self, sync: Sync, count: int) -> Stretch:
        return Stretch(self._samples, self._pulse, sync, count)

    def _acquire(self, training_name: str) -> Fitted:
        name, remedy = self.capture.name, ""
        for _, match in zip(range(_MOST_TRIED), places(self._samples, self._pulse, self._training), strict=False):
            if isinstance(fitted := self._fit_training(match), Fitted):
                return fitted
            when = with_prefix(self._samples.start + max(match.time, 0) / self.rate, "s")
            remedy = remedy or f"{name}: the training seems to start at {when}, but {fitted}"
        if dead := " and ".join(self.capture.dead):
            remedy = f"{name}: with {dead} dead, the training is not found. Check the wiring and --channels."
        length = min(self._samples.end / self._pulse.period, self.capture.length)
        raise InputError(
            remedy
            or f"{name}: the symbols of {training_name} were not found in the time of {length:,.0f} symbols. "
            "Check that the two files belong together, that "
            f"the symbol rate is {format_frequency(self.signal.symbol_rate)} to within 0.3 % and the sample rate "
            f"{self.capture.rate:.6g} a second, and that the carrier is within "
            f"{with_prefix(LARGEST_OFFSET * self.signal.symbol_rate, 'Hz')} of the oscillator."
        )

    def _fit_training(self, match: Match) -> Fitted | str:
        """Or else what is wrong, with its remedy."""
        period, known = self._pulse.period, self._training[:_FIRST_FIT]
        sync = Sync(0, match.time, period, 2 * np.pi * match.offset / period)
        stretch = self._stretch(sync, len(known))
        flags, usable = stretch.near(stretch.flags, self._reach), stretch.whole(self._reach)
        if usable.sum() < max(FEWEST * 3 // 4, len(known) // 4):
            return (
                f"only {usable.sum()} of its first {len(known)} symbols are whole; the others are flagged "
                f"{', '.join(flag_names(int(np.bitwise_or.reduce(flags))))}. Capture all of it again, without those."
            )
        early = usable & (np.cumsum(usable) <= PROBE)
        aim, fits = Aim(known, early, np.ones(len(known)), self._across), []
        if early.sum() < usable.sum():  # the clock and the carrier are known only as far as the search looked
            sync = first_fit(stretch, aim, self._calibrated, STRAIGHT, _LATER_STEPS).sync
        aim = aim._replace(usable=usable)
        for kind in (STRAIGHT, "diode", "log") if self._learns_laws else (STRAIGHT,):
            stretch = self._stretch(sync, len(known))
            fits.append(first_fit(stretch, aim, self._calibrated, kind, _FIRST_STEPS))
        fitted = min(fits[-2:], key=lambda one: one.squares)
        self.law = kind_shown(*fits) if self._learns_laws else "calibration" if self._calibrated else "none"
        if fitted.noise > _NO_MATCH:
            return (
                f"it fits with an EVM of {min(fitted.noise, 1) ** 0.5:.0%}. Check the symbol rate, that all the "
                "training symbols were sent, and that the signal stands above the noise."
            )
        return fitted._replace(front=with_spline(fitted.front, stretch))

    def _sized(self, fitted: Fitted) -> Fitted:
        """From here on the constellation has unit power, and not the training."""
        front, sync, payload = fitted.front, fitted.sync, np.empty(0, dtype=complex)
        if (known := len(self._training)) <= _LEARNT_FROM:
            stretch = self._stretch(sync, known + _FIRST_FIT)
            payload = stretch.received(front)[known:][stretch.whole(self._reach)[known:]]
            payload = payload[uniform_filter1d(abs2(payload), FEWEST) > 4 * fitted.noise]  # the signal may end
        size = size_of(self.constellation, self._training, payload / (1 - fitted.noise))
        self._training, self.scale = self._training / size, self.scale * size
        return fitted._replace(front=replace(front, weights=front.weights / size), noise=fitted.noise / size**2)

    def _tracker_for(self, fitted: Fitted) -> Tracker:
        noise = fitted.noise / (1 - min(fitted.noise, _NO_MATCH))  # least squares shrinks the symbols, and their noise
        lock = Lock(self.constellation, self.constellation.coherence_in(noise))
        return Tracker(fitted.front, lock, self._training, noise, self._reach, self._across)

    def _learn(self, fitted: Fitted) -> Fitted:
        """Fit again to ever more symbols, each time with the decisions and the phase that the last fit gives."""
        count, self._gain, self._bridged = min(len(self._training), _FIRST_FIT), 1 + 0j, _OVERLAP
        self._tracker = self._tracker_for(fitted)
        while True:
            tracked = self._tracker.follow(self._stretch(fitted.sync, count), self._gain, learn=False)
            if (usable := tracked.trusted).sum() < FEWEST * 3 // 4:
                return fitted
            last = int(np.flatnonzero(usable)[-1]) + 1
            aim = Aim(tracked.meant[:last], usable[:last], tracked.gain[:last], self._across)
            fitted = fit(fitted.front, self._stretch(tracked.sync, last), aim, _LATER_STEPS)
            if on_line(self._training) and abs(fitted.sync.omega) * fitted.sync.period * last < _SHOWS_Q:
                turning = fit_turning(fitted, self._stretch(fitted.sync, last), aim, _LATER_STEPS)
                if turning:
                    fitted, aim = turning, aim._replace(gain=np.ones(last))
            self._tracker = replace(self._tracker_for(fitted), step=self._tracker.step)
            self._gain = complex(aim.gain[0])
            steady = np.abs(np.angle(aim.gain / aim.gain.mean())).max() < _STEADY
            self._bridged = max(last // 2, _OVERLAP) if steady else _OVERLAP
            if count >= _LEARNT_FROM or fitted.sync.time + count * fitted.sync.period > self._samples.end:
                return fitted
            count = min(_GROWTH * count, _LEARNT_FROM)

    def iq(self, progress: Progress | None = None) -> Iterator[tuple[Array, Array, Array]]:
        """I + jQ, flags and times of the whole capture, by what was learnt first. The carrier offset stays in."""
        samples, reach, first = EvenSamples(self.capture, self.signal.symbol_rate, progress), self._front.video_reach, 0
        while first < samples.end:
            values, flags = samples.take(first - reach, first + BLOCK + reach)
            iq, marks = self._front.iq(values)
            part = slice(reach, reach + int(min(BLOCK, samples.end - first)))
            whole = np.isfinite(iq[part])
            flags = np.where(whole, (flags | marks)[part], Flag.NO_VALUE.value)
            time = samples.start + (first + np.arange(len(flags))) / self.rate
            yield np.where(whole, iq[part] * self.scale, 0), flags, time
            samples.forget((first := first + BLOCK) - reach)

    def stretches(self) -> Iterator[Symbols]:
        """From the first training symbol to the end of the capture."""
        tracker, sync, gain, done = self._tracker, self._sync, self._gain, 0
        last_trusted, slipped = 0, False
        while True:
            before = done - sync.symbol
            tracked = tracker.follow(self._stretch(sync, before + _STRETCH + _OVERLAP), gain)
            sync = tracked.sync
            count = int(min(_STRETCH, (self._samples.end - 1 - sync.time) / sync.period + 1 - before))
            if count <= 0:
                return
            part, number = slice(before, before + count), done + np.arange(count)
            noisy, trusted = tracked.noisy | (tracker.lock.usual < _HARDLY_LOCKED), tracked.trusted[part]
            flags = (tracked.flags | Flag.UNLOCKED.value * tracked.lost | Flag.NOISY.value * noisy)[part]

            # Decisions cannot show a turn by the constellation's symmetry, so a slip is never ruled out again.
            latest = np.maximum.accumulate(np.where(trusted, number, last_trusted))
            unsure = (tracked.lost | tracked.slipped)[part] | (number - latest > self._bridged)
            unsure = np.logical_or.accumulate(unsure & (number >= len(self._training))) | slipped
            flags |= Flag.PHASE_SLIP.value * (unsure & trusted)
            last_trusted, slipped = int(latest[-1]), bool(unsure[-1])
            self._sums += trusted.sum() * np.array([1, sync.period, sync.omega])
            yield Symbols(done, tracked.symbols[part] * self.scale, tracked.meant[part] * self.scale, flags)

            done += count
            if count < _STRETCH:
                return
            ahead = done - _OVERLAP - sync.symbol
            gain = complex(tracked.gain[ahead] * np.exp(1j * sync.omega * ahead * sync.period))
            sync = sync._replace(symbol=sync.symbol + ahead, time=sync.time + ahead * sync.period)
            self._samples.forget(sync.time - 4 * self._pulse.half)
