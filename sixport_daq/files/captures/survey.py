"""From samples to a Capture: each sample gets its time and its flags, and each kind of flaw is named once."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.capture import Block, Capture
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.flags import Flag
from sixport_daq.core.units import with_prefix
from sixport_daq.files.captures.clipping import Extremes, Rail
from sixport_daq.files.captures.clock import Clock, read_clock
from sixport_daq.files.captures.columns import channel_names
from sixport_daq.files.captures.samples import Part, Samples, no_rate

_SAME_RATE = 0.01  # relative; a board's clock may be off by nearly that
_SURE = 3.0  # standard deviations of a rate that was found from times that jitter


@dataclass
class _Tally:
    """Of the samples that have one flag."""

    count: int = 0
    first: int = 0
    start: float = 0.0  # seconds
    end: float = 0.0

    def add(self, block: Block, flag: Flag) -> None:
        if len(places := np.flatnonzero(block.flags & flag.value)):
            if not self.count:
                self.first, self.start = block.first + int(places[0]), float(block.time[places[0]])
            self.count, self.end = self.count + len(places), float(block.time[places[-1]])

    def words(self) -> str:
        if self.count == 1:
            return f"the sample at {self.start:.12g} s is"
        return f"{self.count:,} samples between {self.start:.12g} s and {self.end:.12g} s are"


def check_rate(name: str, given: float | None, own: float, doubt: float = 0.0) -> None:
    if given is not None and abs(given / own - 1) > _SAME_RATE + _SURE * doubt:
        raise InputError(
            f"{name} has {own:.6g} samples a second by its own account, and the rate given is {given:.6g}. Leave "
            "--rate (in Python, `rate`) out, or correct the capture's times or their unit."
        )


def _blocks(samples: Samples, rate: float, clock: Clock | None, rails: list[Rail]) -> Iterator[Block]:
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
        for channel, value in rails:
            flags[values[:, channel] == value] |= Flag.SATURATED.value
        yield Block(first, time, values, flags)


def _without_infinities(samples: Samples) -> Samples:
    def read(first: int, end: int) -> Part:
        part = samples.read(first, end)
        part.values[np.isinf(part.values)] = np.nan
        return part

    return replace(samples, read=read)


def _tell(samples: Samples, tallies: dict[Flag, _Tally], rails: list[Rail], step: float) -> None:
    if (gaps := tallies[Flag.GAP]).count:
        times: Array | None = samples.read(max(gaps.first - 1, 0), gaps.first + 1).time
        length = "" if times is None else f" of {with_prefix(float(times[-1] - times[0]), 's')}"
        more = f" So is that after each of {gaps.count - 1:,} more, up to {gaps.end:.12g} s." * (gaps.count > 1)
        warn(
            f"{samples.where(gaps.first)}: a gap{length} ends at {gaps.start:.12g} s, where samples are "
            f"{with_prefix(step, 's')} apart. The sample after it is flagged 'gap'.{more}"
        )
    if (clipped := tallies[Flag.SATURATED]).count:
        names = channel_names(samples.channels)
        which = ", ".join(f"{names[channel]} at {value:.6g} {samples.unit}".strip() for channel, value in rails)
        warn(
            f"{samples.where(clipped.first)}: {clipped.words()} clipped ({which or 'at full scale'}), and flagged "
            "'saturated'. Lower the gain or the level, or widen the ADC's range."
        )
    if (missing := tallies[Flag.NO_VALUE]).count:
        warn(f"{samples.where(missing.first)}: {missing.words()} short of a value, and flagged 'no-value'.")


def surveyed(samples: Samples, given: float | None) -> Capture:
    """`given` is the rate that the user states."""
    if samples.length < 2:
        held = "only one sample" if samples.length else "no samples"
        raise InputError(f"{samples.name} holds {held}. Check that it is the right one, and record for longer.")
    samples = _without_infinities(samples)
    clock = read_clock(samples) if samples.timed else None
    if not (rate := float(f"{1 / clock.step:.12g}") if clock else samples.rate or given):
        raise no_rate(samples.name)
    check_rate(samples.name, given, rate, clock.doubt if clock else 0.0)

    def tallied(rails: list[Rail], extremes: Extremes | None) -> dict[Flag, _Tally]:
        tallies = {flag: _Tally() for flag in (Flag.GAP, Flag.SATURATED, Flag.NO_VALUE)}
        for block in _blocks(samples, rate, clock, rails):
            if extremes:
                extremes.add(block.values)
            for flag, tally in tallies.items() if block.flags.any() else ():
                tally.add(block, flag)
        return tallies

    tallies = tallied([], extremes := Extremes(samples.channels))
    if tallies[Flag.NO_VALUE].count == samples.length:
        raise InputError(f"{samples.name}: no sample has a value in every channel. Check the columns and the wiring.")
    if rails := extremes.rails(samples):
        tallies = tallied(rails, None)
    _tell(samples, tallies, rails, 1 / rate)
    return Capture(
        samples.name,
        samples.channels,
        samples.unit,
        rate,
        samples.length,
        lambda: _blocks(samples, rate, clock, rails),
        samples.frequency,
        samples.metadata,
    )
