"""From samples to a Capture: each sample gets its time and its flags, and each kind of flaw is named once.

Channels that are read one after another see mains hum in different phases, and so draw a circle as a target at a steady
speed does. Each channel of a few pieces is fitted with one sine at the samples' own times, which takes care of aliases:

    v = a + b t + Re(c exp(j 2π f t))
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.capture import BLOCK, Block, Capture, FlagTally
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.flags import Flag
from sixport_daq.core.readings import DETECTORS
from sixport_daq.core.units import with_prefix
from sixport_daq.files.captures.clock import SampleClock, read_clock, without_copies
from sixport_daq.files.captures.columns import channel_names, rate_of
from sixport_daq.files.captures.frozen import FrozenRuns
from sixport_daq.files.captures.levels import Tiles
from sixport_daq.files.captures.samples import Part, Samples, no_rate

_MAINS: tuple[float, ...] = (50.0, 60.0, 100.0, 120.0)  # Hz, and a rectifier's ripple
_TOLERANCE = 0.006  # of the mains and of a board's clock together
_PIECE, _FEWEST = 20.0, 48  # seconds in which the mains keeps its phase; and samples
_POINTS, _TRIED = 128, 97  # samples of a piece, and frequencies around each of the mains'
_EXPLAINED = 0.7  # share of the variance
_ALL_THERE_IS = 0.25  # of each channel's range, that the sine spans
_SHALLOW = 0.03  # of the readings: an echo that is stronger than this is believed
_ROUND = 0.1  # the ellipse's width over its length; a vibration draws a line
_SLOWEST = 0.7  # Hz; a slower alias cannot be told from a target that creeps

_SAME_RATE = 0.01  # relative; a board's clock may be off by nearly that
_SURE = 3.0  # standard deviations of a rate that was found from times that jitter
_WARNINGS = {
    Flag.SATURATED: "{these} clipped ({rails}), and flagged 'saturated'. Lower the gain or the level, or widen the "
    "ADC's range.",
    Flag.NO_VALUE: "{these} short of a value, and flagged 'no-value'.",
    Flag.WEAK: "{these} flagged 'weak', as RF seems to be off or far lower there. Have RF on for the whole capture; "
    "or if the source is pulsed, use `sixport pulses`.",
    Flag.FROZEN: "{these} flagged 'frozen', as every channel only repeats the sample before. The recorder stalled, or "
    "asked its ADC too often: record at a lower rate.",
    Flag.DEAD_CHANNEL: "{seem} dead, standing still while the rest changes, and {these} flagged 'dead-channel'. Check "
    "the detector, its cables and its input.",
}


def _sine(time: Array, values: Array, mains: float) -> tuple[float, float, Array]:
    """The frequency near the mains' that fits best, the share of the variance that it explains, and c (channels,)."""
    hertz = mains + np.linspace(-1, 1, _TRIED) * (_TOLERANCE * mains + min(1 / np.ptp(time), mains / 4))
    trend = np.linalg.qr(np.column_stack([np.ones(len(time)), time]))[0]
    waves = np.exp(-2j * np.pi * np.outer(hertz, time))
    waves, values = waves - waves @ trend @ trend.T, values - trend @ (trend.T @ values)
    basis = np.stack([waves.real, waves.imag], axis=1)  # (frequencies, 2, samples)
    side = basis @ values
    c = np.linalg.solve(basis @ basis.swapaxes(1, 2) + 1e-3 * len(time) * np.eye(2), side)
    explained = (c * side).sum(axis=(1, 2)) / (np.sum(values**2) or 1.0)
    best = int(explained.argmax())
    return float(hertz[best]), float(explained[best]), [1, 1j] @ c[best]


def _is_hum(time: Array, values: Array, mains: float, rate: float, ranges: Array) -> bool:
    hertz, explained, c = _sine(time, values, mains)
    if explained < _EXPLAINED or (2 * np.abs(c) < _ALL_THERE_IS * ranges)[ranges > _ALL_THERE_IS * ranges.max()].any():
        return False
    four = len(c) == len(DETECTORS)
    if four and np.abs(c).min() > np.abs(c).max() / 3 and abs(c.sum()) > 0.6 * np.abs(c).sum():
        return True  # no target raises all four detectors together
    length, width = np.linalg.svd([c.real, c.imag], compute_uv=False)
    shallow = not four or np.abs(c).max() < _SHALLOW * np.abs(values).mean()
    alias = abs(hertz - rate * round(hertz / rate))
    return bool(shallow and width > _ROUND * length and abs(hertz / mains - 1) <= _TOLERANCE and alias > _SLOWEST)


def _hum(samples: Samples, rate: float, clock: SampleClock | None, ranges: Array) -> float | None:
    """The frequency of the mains, if the capture shows nothing else. `ranges` (channels,) are the whole capture's."""
    size, candidates = int(min(max(_PIECE * rate, _FEWEST), BLOCK, samples.length)), _MAINS
    for first in sorted({(samples.length - size) * part // 2 for part in range(3)}):
        values, time, _, _ = samples.read(first, first + size)
        time = clock.times(first, time) if clock and time is not None else np.arange(size) / rate
        # Chosen by chance, as every tenth would have aliases of its own.
        some = np.random.default_rng(0).permutation(np.flatnonzero(np.isfinite(values).all(axis=1)))[:_POINTS]
        if len(some) < _FEWEST or np.ptp(time) * _MAINS[0] < 1:
            return None
        piece = time[some] - time[0], values[some]
        if not (candidates := tuple(mains for mains in candidates if _is_hum(*piece, mains, rate, ranges))):
            return None
    return candidates[0]


class _Flaws:
    """What the values show, in one pass. A stretch is a row of its first sample and the one after its last."""

    def __init__(self, samples: Samples, rate: float, clock: SampleClock | None, pulsed: bool) -> None:
        runs, length = FrozenRuns(samples.channels), samples.length
        parts = ((at, runs.add(at, part.values, at + len(part.values) == length)) for at, part in samples.parts())
        tiles = Tiles(samples, parts)
        *stuck, frozen = map(np.concatenate, runs.rows)
        dark, (self.dead, self.doubtful) = tiles.dark(), tiles.still()
        if pulsed:  # which leaps, and stands still in between
            self.died, frozen, blinked = [dark[:0]] * samples.channels, dark[:0], dark[:0]
        else:
            *dropped, blinked = tiles.dropouts()
            self.died = [np.concatenate(rows) for rows in zip(stuck, dropped, tiles.dead(), strict=True)]  # by channel
        self.rails, self.hum = tiles.rails(), _hum(samples, rate, clock, tiles.whole)
        # A sample gets the last of these that it is in.
        self._stretches = {Flag.DEAD_CHANNEL: np.vstack(self.died), Flag.FROZEN: frozen}
        self._stretches[Flag.WEAK] = np.vstack([dark, blinked])

    def mark(self, first: int, values: Array, flags: Array) -> None:
        for channel, value in self.rails:
            flags[values[:, channel] == value] |= Flag.SATURATED.value
        marks = np.zeros(len(flags), dtype=int)
        for flag, rows in self._stretches.items():
            if len(rows := rows[(rows[:, 1] > first) & (rows[:, 0] < first + len(flags))] - first):
                opened, closed = (np.bincount(edge, minlength=len(flags) + 1) for edge in rows.clip(0, len(flags)).T)
                clipped = (flags & Flag.SATURATED.value != 0) & (flag == Flag.DEAD_CHANNEL)  # so it stands still too
                marks[(np.cumsum(opened - closed)[:-1] > 0) & ~clipped] = flag.value
        flags |= marks | (Flag.DEAD_CHANNEL.value * bool(self.dead) | Flag.HUM.value * bool(self.hum))

    def dead_names(self) -> list[str]:
        """Of the channels that stand still, those that are not just clipped."""
        still = [channel for channel, rows in enumerate(self.died) if len(rows)]
        unclipped = [channel for channel in still if channel not in dict(self.rails)]
        return [channel_names(len(self.died))[one] for one in sorted({*self.dead, *unclipped}) or still]


def check_rate(name: str, given: float | None, own: float, uncertainty: float = 0.0) -> None:
    if given is not None and abs(given / own - 1) > _SAME_RATE + _SURE * uncertainty:
        raise InputError(
            f"{name} has {own:.6g} samples a second by its own account, and the rate given is {given:.6g}. Leave "
            "--rate (in Python, `rate`) out, or correct the capture's times or their unit."
        )


def _blocks(samples: Samples, rate: float, clock: SampleClock | None, flaws: _Flaws) -> Iterator[Block]:
    before = np.inf
    for first, (values, time, stated, _) in samples.parts():
        flags = np.zeros(len(values), dtype=int) if stated is None else stated.astype(int)
        if clock and time is not None:
            time = clock.times(first, time)
            flags[np.diff(time, prepend=before) > clock.longest] |= Flag.GAP.value
            before = time[-1]
        else:
            time = np.arange(first, first + len(values), dtype=float) / rate
        if not (finite := np.isfinite(values)).all():
            flags[~finite.all(axis=1)] |= Flag.NO_VALUE.value
        flaws.mark(first, values, flags)
        yield Block(first, time, values, flags)


def _without_infinities(samples: Samples) -> Samples:
    def read(first: int, end: int) -> Part:
        part = samples.read(first, end)
        part.values[np.isinf(part.values)] = np.nan
        return part

    return replace(samples, read=read)


def _tell(samples: Samples, tally: FlagTally, flaws: _Flaws, step: float, pulsed: bool) -> None:
    names, dead = channel_names(samples.channels), flaws.dead_names()
    if gaps := tally.get(Flag.GAP):
        times: Array | None = samples.read(max(gaps.first - 1, 0), gaps.first + 1).time
        length = "" if times is None else f" of {with_prefix(float(times[-1] - times[0]), 's')}"
        more = f" So is that after each of {gaps.samples - 1:,} more, up to {gaps.end:.12g} s." * (gaps.samples > 1)
        warn(
            f"{samples.where(gaps.first)}: a gap{length} ends at {gaps.start:.12g} s, where samples are "
            f"{with_prefix(step, 's')} apart. The sample after it is flagged 'gap'.{more}"
        )
    rails = ", ".join(f"{names[channel]} at {value:.6g} {samples.unit}".strip() for channel, value in flaws.rails)
    seem = f"{' and '.join(dead) or 'a channel'} seem{'s' * (len(dead) < 2)}"
    for flag, words in _WARNINGS.items():
        if (one := tally.get(flag)) and not (pulsed and flag == Flag.WEAK):
            these = f"{one.samples:,} samples between {one.start:.12g} s and {one.end:.12g} s are"
            these = these if one.samples > 1 else f"the sample at {one.start:.12g} s is"
            warn(f"{samples.where(one.first)}: " + words.format(these=these, rails=rails or "at full scale", seem=seem))
    for channel in flaws.doubtful:
        warn(
            f"{samples.name}: {names[channel]} stands still while the rest changes. Unless it is the reference "
            "detector, it is dead: check it and its cables."
        )
    if flaws.hum:
        warn(
            f"{samples.name}: all that changes is mains hum at {flaws.hum:g} Hz, so every sample is flagged 'hum'. "
            "Ground and shield the detectors' leads, or average each reading over a period of the mains."
        )


def surveyed(samples: Samples, given: float | None, pulsed: bool = False) -> Capture:
    """`given` is the rate that the user states. Where the source is `pulsed`, RF that is off needs no warning."""
    samples = without_copies(samples) if samples.timed else samples
    if samples.length < 2:
        held = "only one sample" if samples.length else "no samples"
        raise InputError(f"{samples.name} holds {held}. Check that it is the right one, and record for longer.")
    samples = _without_infinities(samples)
    clock = read_clock(samples) if samples.timed else None
    if not (rate := rate_of(clock.step) if clock else samples.rate or given):
        raise no_rate(samples.name)
    check_rate(samples.name, given, rate, clock.uncertainty if clock else 0.0)
    flaws, tally = _Flaws(samples, rate, clock, pulsed), FlagTally()
    for block in (blocks := partial(_blocks, samples, rate, clock, flaws))():
        tally.add(block.flags, block.time)
    if Flag.NO_VALUE in tally and tally[Flag.NO_VALUE].samples == samples.length:
        raise InputError(f"{samples.name}: no sample has a value in every channel. Check the columns and the wiring.")
    _tell(samples, tally, flaws, 1 / rate, pulsed)
    capture = Capture(samples.name, samples.channels, samples.unit, rate, samples.length, blocks, samples.frequency)
    dead = tuple(channel_names(samples.channels)[channel] for channel in flaws.dead)
    return replace(capture, metadata=samples.metadata, dead=dead, hum=flaws.hum)
