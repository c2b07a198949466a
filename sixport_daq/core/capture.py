"""Many samples at one frequency, handed out in blocks, as there may be more than fit in memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.flags import Flag, flag_names

BLOCK = 32768  # samples: enough for NumPy's loops, few enough for the processor's cache
Progress = Callable[[int, int], object]  # called with the samples done, and their total


class Block(NamedTuple):
    first: int  # the number of its first sample in the capture
    time: Array  # (samples,) in seconds, rising
    values: Array  # (samples, channels): D3 to D6, or I and Q. NaN where a value is missing
    flags: Array  # (samples,) bits of `Flag`. GAP marks the first sample after a gap in time


@dataclass(frozen=True, eq=False, repr=False)
class Capture:
    """Samples of the four detectors, or of I and Q. `blocks` starts from the first sample each time."""

    name: str  # for messages
    channels: int  # 4 or 2
    unit: str  # "V" or "W", or "" where the source does not say
    rate: float  # samples a second; the usual rate where they are uneven
    length: int  # samples; of a large table, an estimate
    blocks: Callable[[], Iterator[Block]]
    frequency: float | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    dead: tuple[str, ...] = ()  # the channels that are dead throughout
    hum: float | None = None  # the frequency of the mains, if nothing else changes

    def __repr__(self) -> str:
        return f"<Capture {self.name}: {self.length} samples of {self.channels} channels, {self.rate:g} a second>"


def void_flags(capture: Capture) -> int:
    """Those of samples that say nothing of the signal. Without a channel that is dead throughout, the others may."""
    return (Flag.FROZEN | Flag.WEAK).value | Flag.DEAD_CHANNEL.value * (not capture.dead)


def blocks_of(capture: Capture, progress: Progress | None = None) -> Iterator[Block]:
    """Those that hold samples. Each is reported once it has been dealt with."""
    for block in capture.blocks():
        if len(block.time):
            yield block
            if progress:
                progress(done := block.first + len(block.time), max(capture.length, done))


class Flagged(NamedTuple):
    """The samples that have one flag."""

    samples: int
    first: int  # the number of the first
    start: float  # its time, and that of the last
    end: float


class FlagTally(dict[Flag, Flagged]):
    """Of samples or symbols as they stream by. Only flags that have occurred are among its keys."""

    total = flagged = 0

    def add(self, flags: Array, time: Array) -> None:
        for flag in Flag(int(np.bitwise_or.reduce(flags))):
            places = np.flatnonzero(flags & flag.value)
            so_far = self.get(flag, Flagged(0, self.total + int(places[0]), float(time[places[0]]), 0.0))
            self[flag] = so_far._replace(samples=so_far.samples + len(places), end=float(time[places[-1]]))
        self.total, self.flagged = self.total + len(flags), self.flagged + int(np.count_nonzero(flags))

    def summary(self) -> dict[str, Any]:
        return {"flagged": self.flagged, "flags": {flag_names(f.value)[0]: one.samples for f, one in self.items()}}
