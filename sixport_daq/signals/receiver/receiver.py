"""One pass through a capture: find the training, learn from it and from the first decisions, and track the rest."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.capture import BLOCK, Capture, Progress
from sixport_daq.core.errors import InputError, SixportError
from sixport_daq.core.flags import Flag, flag_names
from sixport_daq.core.units import format_frequency, with_prefix
from sixport_daq.signals.converter import Converter
from sixport_daq.signals.modulation import Ofdm, constellation_of
from sixport_daq.signals.receiver.bits import Place, place_in
from sixport_daq.signals.receiver.blind import SHORTEST, guesses
from sixport_daq.signals.receiver.fit import (
    STRAIGHT,
    Aim,
    Fitted,
    first_fit,
    fit,
    fit_turning,
    kind_shown,
    with_gain,
    with_spline,
)
from sixport_daq.signals.receiver.front import Stretch, Sync
from sixport_daq.signals.receiver.lock import HARMLESS, Lock
from sixport_daq.signals.receiver.ofdm import OfdmTracker
from sixport_daq.signals.receiver.pulse import MatchedFilter
from sixport_daq.signals.receiver.samples import LARGEST_OFFSET, EvenSamples, Match, places
from sixport_daq.signals.receiver.tracking import SHOWS_Q, Symbols, Tracked, Tracker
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
_ACROSS_A_LINE = 0.1  # see `Aim`: with BPSK, least squares would rather ignore Q than bear its noise
_SQUEEZED = 0.005  # the noise from which splines would press BPSK onto its points, and flatter the EVM
_NO_MATCH = 0.4  # of the training's power: with more left over, it was not the training
_MOST_TRIED = 20  # places that match and then do not fit
_STRETCH, _OVERLAP = 1024, 128  # symbols that are handed out at once, and that are tracked on each side of them
_STEADY = 0.05  # radians: a phase that kept so close to its line while learning can be foreseen for half as long
_BLOCKS = 8  # of OFDM in a stretch, at least
_REGAINS = 3  # times that the gain over the training is found anew, at most
_WORTH = 0.8  # of the squared errors: a fit that does not get below this has settled
_MOST_GUESSED = 4  # places with symbols that then do not lock, with no training
_SURELY_LOCKED = 0.35  # a coherence that fitting to wrong decisions does not reach


class Signal(NamedTuple):
    """What the user knows of it."""

    modulation: str
    symbol_rate: float
    rolloff: float
    training: Array  # empty for none; OFDM's preamble as chips
    training_name: str  # for messages
    ofdm: Ofdm | None = None
    bits: Array | None = None  # that were sent after the training


def _along_one_axis(capture: Capture) -> Capture:
    """BPSK in step with the oscillator may leave I or Q at rest, and needs only the other."""
    kept = ~Flag.DEAD_CHANNEL.value
    return replace(capture, dead=(), blocks=lambda: (one._replace(flags=one.flags & kept) for one in capture.blocks()))


class Receiver:
    """Making one finds the training and learns. `stretches` then goes through the rest, once."""

    def __init__(
        self, capture: Capture, signal: Signal, calibrated: Converter | None = None, progress: Progress | None = None
    ) -> None:
        modulation, symbol_rate, rolloff, training, training_name, ofdm, _ = signal
        if modulation == "bpsk" and capture.dead and capture.channels == 2:
            capture = _along_one_axis(capture)
        self.capture, self.signal, self._calibrated = capture, signal, calibrated
        self._learns_laws = capture.channels > 2 and not calibrated
        self.scale, self._training, self.constellation = 1.0, training, constellation_of(modulation)
        self.known, self._block = (len(ofdm.preamble), ofdm.length) if ofdm else (len(training), 1)
        if symbols_train := bool(self.known and not ofdm):
            self.scale = float(np.sqrt(abs2(training).mean())) or 1.0  # the constellation's RMS
            self._training = training / self.scale
            check_training(training_name, self._training, modulation, self._learns_laws)
            self.constellation = constellation_for(modulation, self._training)
        self._across = _ACROSS_A_LINE if on_line(self._training if self.known else self.constellation.points) else 1.0
        self._samples = EvenSamples(capture, symbol_rate, progress)
        self.rate = self._samples.rate
        if (period := self.rate / symbol_rate) < 1 + rolloff:
            raise InputError(
                f"{capture.name}: {self.rate:.6g} samples a second are too few for {format_frequency(symbol_rate)} "
                f"symbols, which need over {1 + rolloff:g} samples each, and better 4. Check both rates."
            )
        self._pulse = MatchedFilter(rolloff, period)
        self._reach = self._pulse.reach(HARMLESS * min(self.constellation.spacing, 1)) + int(period)
        if self.known:
            fitted = self._acquire(training_name)
            fitted = self._learn(self._sized(fitted) if symbols_train else fitted)
        else:
            fitted = self._acquire_blindly()
        self._front, self._sync = fitted.front, fitted.sync
        self.start = float(self._samples.start + fitted.sync.time / self.rate)  # seconds, of the first training symbol
        self._sums = np.zeros(3)  # of the trusted symbols: their number, periods and carrier offsets
        self.place = Place() if self.known else self._place()

    @property
    def ambiguity(self) -> dict[str, float | bool] | None:
        """The degrees by whose multiples all symbols may be turned, and whether they may be mirrored."""
        return None if self.place else {"turn": np.degrees(self.constellation.symmetry), "mirror": self._learns_laws}

    @property
    def offsets(self) -> tuple[float, float]:
        """The carrier's in hertz, and the share by which the symbols come faster than stated: means so far."""
        period, omega = self._sums[1:] / self._sums[0] if self._sums[0] else self._sync[2:]
        omega *= -1 if self.place and self.place.mirrored else 1
        return float(omega * self.rate / (2 * np.pi)), float(self._pulse.period / period - 1)

    def _stretch(self, sync: Sync, count: int) -> Stretch:
        return Stretch(self._samples, self._pulse, sync, count)

    def _acquire(self, training_name: str) -> Fitted:
        name, remedy = self.capture.name, ""
        for _, match in zip(range(_MOST_TRIED), places(self._samples, self._pulse, self._training), strict=False):
            if isinstance(fitted := self._fit_training(match, self._training), Fitted):
                return fitted
            when = with_prefix(self._samples.start + max(match.time, 0) / self.rate, "s")
            remedy = remedy or f"{name}: the training seems to start at {when}, but {fitted}"
        if dead := " and ".join(self.capture.dead):
            remedy = f"{name}: with {dead} dead, the training is not found. Check the wiring and --channels."
        length = min(self._samples.end / self._pulse.period, self.capture.length)
        agree = "--ofdm and --prefix are the sender's" if self.signal.ofdm else "this training is the one that was sent"
        raise InputError(
            remedy
            or f"{name}: the symbols of {training_name} were not found in the time of {length:,.0f} symbols. "
            f"Check that {agree}, that "
            f"the symbol rate is {format_frequency(self.signal.symbol_rate)} to within 0.3 % and the sample rate "
            f"{self.capture.rate:.6g} a second, and that the carrier is within "
            f"{with_prefix(LARGEST_OFFSET * self.signal.symbol_rate, 'Hz')} of the oscillator."
        )

    def _acquire_blindly(self) -> Fitted:
        found, seen = guesses(self._samples, self._pulse, self.constellation, self._calibrated), False
        for _, (match, decided) in zip(range(_MOST_GUESSED), found, strict=False):
            seen = True
            if isinstance(fitted := self._fit_training(match, decided), Fitted):
                fitted = self._learn(fitted)
                first = self._first_symbols(fitted.sync, SHORTEST)
                coherence = self.constellation.coherence(first.symbols, first.meant)
                used = len(np.unique(first.meant[first.usable].round(6)))  # QPSK fits four points of any QAM
                varied = used > min(self.constellation.order / 2, first.usable.sum() / 4)
                if varied and coherence[first.usable].mean() > _SURELY_LOCKED:
                    return fitted
        if seen:
            raise SixportError(
                f"{self.capture.name}: there are symbols at this rate, but they do not lock as "
                f"{self.constellation.name}. Check the modulation and the roll-off. A training (--training) copes "
                "with more noise and distortion, and OFDM needs --ofdm."
            )
        raise InputError(
            f"{self.capture.name}: no run of {SHORTEST} symbols or more was found. Check that the symbol rate is "
            f"{format_frequency(self.signal.symbol_rate)} to within 0.3 % and the sample rate {self.capture.rate:.6g} "
            "a second. A training (--training) finds shorter and weaker signals, and OFDM needs --ofdm."
        )

    def _first_symbols(self, sync: Sync, count: int) -> Tracked:
        return replace(self._tracker).follow(self._stretch(sync, count), self._gain, learn=False)

    def _place(self) -> Place | None:
        if self.signal.bits is None:
            return None
        first = self._first_symbols(self._sync, _STRETCH)
        if place := place_in(self.signal.bits, self.constellation, first.meant * first.trusted):
            return place
        raise InputError(
            f"{self.capture.name}: its first {first.trusted.sum():,} symbols are not found among the bits that were "
            "sent. Check that the two belong together, or give the training."
        )

    def _fit_training(self, match: Match, training: Array) -> Fitted | str:
        """Or else what is wrong, with its remedy."""
        period, known = self._pulse.period / (1 + match.fast), training[:_FIRST_FIT]
        sync = Sync(0, match.time, period, 2 * np.pi * match.offset / period)
        stretch = self._stretch(sync, len(known))
        flags, usable = stretch.near(stretch.flags, self._reach), stretch.whole(self._reach)
        if usable.sum() < max(FEWEST * 3 // 4, len(known) // 4):
            return (
                f"only {usable.sum()} of its first {len(known)} symbols are whole; the others are flagged "
                f"{', '.join(flag_names(int(np.bitwise_or.reduce(flags))))}. Capture all of it again, without those."
            )
        # The clock and the carrier are known only as far as the search looked.
        aim, fits = Aim(known, usable & (np.cumsum(usable) <= PROBE), np.ones(len(known)), self._across), []
        fitted = first_fit(stretch, aim, self._calibrated, STRAIGHT, _LATER_STEPS)
        aim, steady = aim._replace(usable=usable), np.inf
        for _ in range(_REGAINS):
            stretch = self._stretch(fitted.sync, len(known))
            fitted = fit(fitted.front, stretch, aim := with_gain(fitted, stretch, aim), _LATER_STEPS)
            if fitted.squares > _WORTH * steady:
                break
            steady = fitted.squares
        sync, self._end_gain = fitted.sync, complex(aim.gain[-1])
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
        self._gain = complex(aim.gain[0])
        if self._across < 1 and fitted.noise > _SQUEEZED:
            return fitted
        return fitted._replace(front=with_spline(fitted.front, stretch))

    def _sized(self, fitted: Fitted) -> Fitted:
        """From here on the constellation has unit power, and not the training."""
        front, sync, payload = fitted.front, fitted.sync, np.empty(0, dtype=complex)
        if (known := len(self._training)) <= _LEARNT_FROM:
            stretch = self._stretch(sync, known + _FIRST_FIT)
            payload = stretch.received(front)[known:][stretch.whole(self._reach)[known:]] / self._end_gain
            payload = payload[uniform_filter1d(abs2(payload), FEWEST) > 4 * fitted.noise]  # the signal may end
        size = size_of(self.constellation, self._training, payload / (1 - fitted.noise))
        self._training, self.scale = self._training / size, self.scale * size
        return fitted._replace(front=replace(front, weights=front.weights / size), noise=fitted.noise / size**2)

    def _tracker_for(self, fitted: Fitted) -> Tracker:
        noise = fitted.noise / (1 - min(fitted.noise, _NO_MATCH))  # least squares shrinks the symbols, and their noise
        lock = Lock(self.constellation, self.constellation.coherence_in(noise))
        settings = fitted.front, lock, self._training, noise, self._reach, self._across, self._shares
        return OfdmTracker(*settings, ofdm=self.signal.ofdm) if self.signal.ofdm else Tracker(*settings)

    def _in_blocks(self, count: int) -> int:
        return -(-count // self._block) * self._block

    def _learn(self, fitted: Fitted) -> Fitted:
        """Fit again to ever more symbols, each time with the decisions and the phase that the last fit gives."""
        count = self._in_blocks(min(len(self._training) or _FIRST_FIT, _FIRST_FIT))
        self._bridged, self._shares = float(_OVERLAP), (0.0, 0.0)
        self._tracker = self._tracker_for(fitted)
        while True:
            tracked = self._tracker.follow(self._stretch(fitted.sync, count), self._gain, learn=False)
            if (usable := tracked.trusted).sum() < FEWEST * 3 // 4:
                return fitted
            last = int(np.flatnonzero(usable)[-1]) + 1
            aim = Aim(tracked.meant[:last], usable[:last], tracked.gain[:last], self._across)
            fitted = fit(self._tracker.front, self._stretch(tracked.sync, last), aim, _LATER_STEPS)
            if self._across < 1 and abs(fitted.sync.omega) * fitted.sync.period * last < SHOWS_Q:
                turning = fit_turning(fitted, self._stretch(fitted.sync, last), aim, _LATER_STEPS)
                if turning:
                    fitted, aim = turning, aim._replace(gain=np.ones(last))
            self._shares = self._tracker.shares
            self._tracker = self._tracker_for(fitted)
            self._gain = complex(aim.gain[0])
            steady = np.abs(np.angle(aim.gain / aim.gain.mean())).max() < _STEADY
            self._bridged = max(last // 2, _OVERLAP) if steady else _OVERLAP
            self._bridged = min(self._bridged, self._tracker.lock.foreseen(np.unwrap(np.angle(aim.gain))))
            if count >= _LEARNT_FROM or fitted.sync.time + count * fitted.sync.period > self._samples.end:
                return fitted
            count = self._in_blocks(min(_GROWTH * count, _LEARNT_FROM))

    def _placed(self, symbols: Array) -> Array:
        return self.scale * (self.place.turned(symbols) if self.place else symbols)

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
            yield np.where(whole, self._placed(iq[part]), 0), flags, time
            samples.forget((first := first + BLOCK) - reach)

    def stretches(self) -> Iterator[Symbols]:
        """From the first training symbol to the end of the capture."""
        tracker, sync, gain, done = self._tracker, self._sync, self._gain, 0
        last_trusted, slipped = 0, False
        length, overlap = self._in_blocks(max(_STRETCH, _BLOCKS * self._block)), self._in_blocks(_OVERLAP)
        while True:
            before = done - sync.symbol
            tracked = tracker.follow(self._stretch(sync, before + length + overlap), gain)
            sync = tracked.sync
            count = int(min(length, (self._samples.end - 1 - sync.time) / sync.period + 1 - before))
            if count < self._block:
                return
            part, number = slice(before, before + count), done + np.arange(count)
            result, trusted = tracker.result(tracked, part), tracked.trusted[part]
            if not self.signal.ofdm:
                # Decisions cannot show a turn by the constellation's symmetry, so a slip is never ruled out again.
                latest = np.maximum.accumulate(np.where(trusted, number, last_trusted))
                unsure = (tracked.lost | tracked.slipped)[part] | (number - latest > self._bridged)
                unsure = np.logical_or.accumulate(unsure & (number >= (self.known or FEWEST))) | slipped
                result = result._replace(flags=result.flags | Flag.PHASE_SLIP.value * (unsure & trusted))
                last_trusted, slipped = int(latest[-1]), bool(unsure[-1])
            self._sums += trusted.sum() * np.array([1, sync.period, sync.omega])
            yield result._replace(symbols=self._placed(result.symbols), decided=self._placed(result.decided))

            done += count
            if count < length:
                return
            ahead = done - overlap - sync.symbol
            gain = complex(tracked.gain[ahead] * np.exp(1j * sync.omega * ahead * sync.period))
            sync = sync._replace(symbol=sync.symbol + ahead, time=sync.time + ahead * sync.period)
            self._samples.forget(sync.time - 4 * self._pulse.half)
