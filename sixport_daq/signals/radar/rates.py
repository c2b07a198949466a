"""A motion's rates against time, from windows that overlap. Only the windows that are still open are held."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.flags import Flag, flag_names
from sixport_daq.core.units import Quantity, parse
from sixport_daq.files.answers import check_table_path, write_table
from sixport_daq.files.storage import PathLike
from sixport_daq.summaries.chest import chest_of
from sixport_daq.summaries.motion import Line, MotionBlock, Overview

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WINDOW = 30.0  # seconds: three of the slowest breaths
KINDS = ("strongest", "breathing", "heartbeat")
_FORMAT, _VERSION = "sixport-rates", 1
_OVERLAP = 6  # windows that hold each sample
_FEWEST_SAMPLES, _MOST_WINDOWS = 32, 100_000
_FLAWED, _EMPTY = 0.02, 0.5  # shares of a window: that gives it its samples' flag, and that leaves it no rate


class Track(NamedTuple):
    """Each (windows,), and NaN where there is no such line."""

    frequency: Array  # hertz
    uncertainty: Array  # hertz
    amplitude: Array  # metres peak


@dataclass(frozen=True, eq=False, repr=False)
class Rates:
    """The `strongest` rate, and those of `breathing` and `heartbeat`, in the `window` of seconds around each `time`."""

    time: Array
    strongest: Track
    breathing: Track
    heartbeat: Track
    flags: list[tuple[str, ...]]
    window: float
    metadata: dict[str, Any]

    def __repr__(self) -> str:
        return f"<Rates: {len(self.time)} windows of {self.window:g} s>"

    def _tracks(self) -> dict[str, Track]:
        return {kind: getattr(self, kind) for kind in KINDS}

    def summary(self) -> dict[str, Any]:
        """For each kind, its hertz over the windows whose samples are sound; or None if none of those has it."""
        sound = np.array([set(names) <= {"overtone"} for names in self.flags])
        names = [name for one in self.flags for name in one]
        summary: dict[str, Any] = {"window": self.window, "windows": len(self.time)}
        for kind, track in self._tracks().items():
            summary[kind] = None
            if len(found := track.frequency[sound & np.isfinite(track.frequency)]):
                lowest, median, highest = np.quantile(found, [0, 0.5, 1]).tolist()
                summary[kind] = {"median": median, "lowest": lowest, "highest": highest, "windows": len(found)}
        return summary | {"flags": {name: names.count(name) for name in dict.fromkeys(names)}}

    def save(self, path: PathLike) -> None:
        check_rates_path(path)
        columns: dict[str, Any] = {"time (s)": self.time}
        for kind, track in self._tracks().items():
            headings = f"{kind} (Hz)", f"{kind} uncertainty (Hz)", f"{kind} amplitude (m)"
            columns |= dict(
                zip(headings, (track.frequency.round(6), track.uncertainty.round(6), track.amplitude), strict=True)
            )
        columns["flags"] = [" ".join(names) for names in self.flags]
        write_table(path, _FORMAT, _VERSION, self.metadata | {"window": self.window}, columns)

    def plot(self, path: PathLike | None = None, *, ax: Any = None) -> "Figure":
        """Each kind against time; `ax` is three Axes. With no path it is shown."""
        from sixport_daq.plots.canvas import Sheet
        from sixport_daq.plots.radar import plot_rates

        title = f"{self.metadata['capture']}, in windows of {self.window:.3g} s"
        return plot_rates(self.time, self._tracks(), self.flags, title, Sheet(path, ax))


def check_rates_path(path: PathLike | None) -> None:
    check_table_path(path, "a table of rates")


def window_of(window: Quantity | None) -> float | None:
    seconds = None if window is None else parse(window, "s")
    if seconds is not None and not 0 < seconds < np.inf:
        raise InputError(f"the window is a time like 30s, not {window!r}.")
    return seconds


def starts_of(name: str, ends: tuple[float, float], rate: float, window: float | None) -> tuple[Array, float]:
    """The times at which the windows begin, between the capture's `ends`; and their length."""
    duration = ends[1] - ends[0] + 1 / rate
    window = window or min(WINDOW, duration)
    if window > duration + 1 / rate:
        raise InputError(f"{name} lasts {duration:.4g} s, less than the window of {window:g} s. Give a shorter one.")
    if window * rate < _FEWEST_SAMPLES:
        raise InputError(
            f"{name}: a rate takes {_FEWEST_SAMPLES} samples. Give a window over {_FEWEST_SAMPLES / rate:.3g} s."
        )
    if (count := int(max(duration - window + 1 / rate, 0) / window * _OVERLAP) + 1) > _MOST_WINDOWS:
        raise InputError(f"{name} would have {count:,} windows, and {_MOST_WINDOWS:,} are the most. Make them longer.")
    return ends[0] + np.arange(count) * window / _OVERLAP, window


def windows_of(
    blocks: Iterable[MotionBlock], starts: Array, window: float, rate: float, void: int
) -> Iterator[Overview]:
    """One for each start, in their order."""
    held, done = dict[int, Overview](), 0
    for block in blocks:
        for number in range(done, int(np.searchsorted(starts, block.time[-1], "right"))):
            overview = held.setdefault(number, Overview(rate, round(window * rate), void))
            first, last = np.searchsorted(block.time, starts[number] + np.array([0, window]) - 0.25 / rate)
            if last > first:
                overview.add(MotionBlock(*(part[first:last] for part in block)))
            if last < len(block.time):
                yield held.pop(number)
                done += 1
    yield from (held.get(number) or Overview(rate, 1) for number in range(done, len(starts)))


def row_of(overview: Overview, samples: float, stray: float) -> tuple[list[Line | None], tuple[str, ...]]:
    """The line of each of `KINDS`, and the flags, of a window that should have so many `samples`."""
    if not overview.flags.total:
        return [None] * len(KINDS), flag_names(Flag.GAP)
    groups = overview.groups
    placed = np.isfinite(groups.mean).mean() * overview.flags.total / samples
    bits = sum(flag for flag in Flag if np.mean(groups.flags & flag != 0) > (_FLAWED if flag != Flag.PHASE_SLIP else 0))
    flags = flag_names(bits | Flag.GAP.value * bool(overview.flags.total < (1 - _FLAWED) * samples))
    if placed < _EMPTY or (course := overview.course()) is None:
        return [None] * len(KINDS), flags or flag_names(Flag.NO_VALUE)
    overview.revise(groups.uncertainty, stray, 0.0)
    breathing, heartbeat, masked = chest_of(*course, overview.least_line)
    return [next(iter(overview.lines()), None), breathing, heartbeat], flags + ("overtone",) * masked


def track_of(lines: Iterable[Line | None]) -> Track:
    rows = [(one.frequency, one.width, one.amplitude) if one else (np.nan,) * 3 for one in lines]
    return Track(*np.transpose(rows))
