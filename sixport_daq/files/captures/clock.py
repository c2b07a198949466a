"""What a column of times says: the rate, the gaps, rows that were written twice, and whether it has too few digits."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.capture import BLOCK
from sixport_daq.core.errors import InputError, warn
from sixport_daq.files.captures.samples import Part, Samples

_EVEN = 0.02  # a step within this share of the usual one is a steady clock's
_MOSTLY = 0.9  # share of the steps that decides what kind of clock it is
_GAP = 1.5  # steps of a steady clock; one lost sample makes two
_JITTER = 4.0  # a clock that jitters has a gap at this many times the deviation that most of its steps stay within
_LIVE_GAP, _LIVE_PAUSE = 5.0, 0.1  # steps and seconds; a computer's ordinary hiccups are shorter than one of these
_ROUNDED_STEPS = 3  # that fall short; one or two are rows that were written twice
_ROUNDED_SHARE = 0.02  # of steps that are one digit too long; fewer are lost samples
_OFF_LINE = 1.5  # last digits by which a rounded time may miss the steady clock; its start was rounded too
_TELLING = 256  # times; fewer may all be round by chance

_FEW_COPIES = 2  # rows


@dataclass
class SampleClock:
    step: float  # seconds, the mean without the gaps
    longest: float  # step that is no gap
    uncertainty: float = 0.0  # relative, of the step
    # Only of rounded times: the first sample of each stretch between gaps, and its time.
    starts: list[tuple[int, float]] = field(default_factory=list)

    def times(self, first: int, printed: Array) -> Array:
        if not self.starts:
            return printed
        index, (starts, times) = first + np.arange(len(printed)), np.array(self.starts).T
        stretch = np.searchsorted(starts, index, side="right") - 1
        return np.asarray(times[stretch] + (index - starts[stretch]) * self.step)


def _steps(samples: Samples) -> Iterator[tuple[int, Array, Array]]:
    """Block by block: the number of the first sample that has one before it, the times, and the steps up to them."""
    before = np.zeros(0)
    for first, part in samples.parts():
        assert part.time is not None
        if not (finite := np.isfinite(part.time)).all():
            raise InputError(f"{samples.where(first + int(finite.argmin()))}: the time is no number. Remove this row.")
        time = np.concatenate([before, part.time])
        yield first + 1 - len(before), time[1:], np.diff(time)
        before = time[-1:]


def _common_digit(time: Array, largest: float) -> float:
    """The largest power of ten that all are multiples of, or else the spacing of the floats that they were kept in."""
    single = largest < np.finfo(np.float32).max and (time.astype(np.float32) == time).all()
    binary = float(np.spacing(np.float32(largest) if single else largest))
    for digit in 10.0 ** (np.floor(np.log10(largest)) - np.arange(15)):
        if digit > binary and (np.abs(time - digit * np.round(time / digit)) <= 4 * np.spacing(largest)).all():
            return float(digit)
    return binary


def _last_digit(time: Array) -> float:
    """Its value in seconds. If a set number of digits is printed, it grows tenfold at each power of ten."""
    if not (largest := float(np.abs(time).max())):
        return 0.0
    latest = time[np.abs(time) >= min(10.0 ** np.floor(np.log10(largest)), largest)]
    digit = _common_digit(latest, largest)
    return digit if len(latest) >= _TELLING else min(digit, 10 * _common_digit(time, largest))


def _rounded_clock(samples: Samples, usual: float) -> SampleClock | None:
    """The steady clock whose times round to those printed, if there is one.

    A printed time is exact to a sample where it changes, so the step is taken between such changes.
    """
    time = samples.read(0, 1).time
    assert time is not None
    starts, span, count, coarsest, changed = [(0, float(time[0]))], 0.0, 0, 0.0, -1
    for first, time, steps in _steps(samples):
        coarsest = max(coarsest, digit := _last_digit(time))
        changes = np.flatnonzero(steps)
        gap = steps[changes] > _GAP * max(usual, digit) + min(usual, digit)
        starts += [(first + int(place), float(time[place])) for place in changes[gap]]
        index = np.concatenate([[changed], np.where(gap, -1, first + changes)])  # -1 starts no interval, and ends none
        whole = (index[:-1] >= 0) & (index[1:] >= 0)
        span, count = span + steps[changes][whole].sum(), count + np.diff(index)[whole].sum()
        changed = index[-1]
    if not count:
        return None
    clock = SampleClock(span / count, _GAP * span / count, min(coarsest, span / count) / span, starts)
    for first, time, _ in _steps(samples):
        if np.abs(clock.times(first, time) - time).max() > _OFF_LINE * coarsest:
            return None
    ends = [clock.times(index - 1, np.zeros(2)) for index, _ in starts[1:]]
    return clock if all(before < after for before, after in ends) else None


def read_clock(samples: Samples) -> SampleClock:
    """The first block shows what is usual."""
    _, _, head = next(_steps(samples))
    usual = float(np.median(head))
    jitter = float(np.quantile(np.abs(head - usual), _MOSTLY, method="lower"))
    longest = max(_GAP * usual, usual + _JITTER * jitter)
    if samples.live:
        longest = max(longest, _LIVE_GAP * usual, _LIVE_PAUSE)
    still, short, long, span, count = None, 0, 0, 0.0, 0
    for first, time, steps in _steps(samples):
        if steps.min() < 0:
            place = int((steps < 0).argmax())
            raise InputError(
                f"{samples.where(first + place)}: the time goes back, from {time[place] - steps[place]:.12g} s to "
                f"{time[place]:.12g} s. If two captures were joined, split the file here; if rows were sorted, undo it."
            )
        if still is None and not steps.all():
            still = first + int(steps.argmin())
        off = steps - usual
        if len(off := off[np.abs(off) > _EVEN * usual]):
            off = off[np.abs(off) <= (1 + _EVEN) * _last_digit(time)]
            short, long = short + int((off < 0).sum()), long + int((off > 0).sum())
        span, count = span + steps[steps <= longest].sum(), count + int((steps <= longest).sum())
    rounded = not usual or short >= _ROUNDED_STEPS or long >= max(_ROUNDED_SHARE * samples.length, _ROUNDED_STEPS)
    if rounded and not samples.live and (clock := _rounded_clock(samples, usual)):
        return clock
    if still is not None:
        raise InputError(
            f"{samples.where(still)}: the time stands still. Remove one of the two rows. If the times have "
            "too few digits, save them with more, or remove their column and give --rate."
        )
    return SampleClock(span / count, longest, jitter / usual / np.sqrt(count))


def _copies(samples: Samples) -> Array | None:
    """The rows whose time is no later than one above. None unless each is a copy, in a capture that else moves on."""
    copies, kept, rounded = [np.empty(0, dtype=int)], np.empty((0, 1 + samples.channels)), False
    for first, (values, time, _, _) in samples.parts():
        assert time is not None
        if not np.isfinite(time).all():
            return None
        rows, before = np.column_stack([time, values]), kept[-1, 0] if len(kept) else -np.inf
        stale = time <= np.maximum.accumulate(np.append(before, time[:-1]))
        kept = np.concatenate([kept[-BLOCK:], rows[~stale] if stale.any() else rows])
        if stale.any():
            if not np.array_equal(kept[np.searchsorted(kept[:, 0], time[stale])], rows[stale], equal_nan=True):
                return None
            copies.append(first + np.flatnonzero(stale))
            resting = 2 * (kept[1:, 1:] == kept[:-1, 1:]).all(axis=1).sum() > len(kept)
            rounded |= bool(resting and stale.sum() > _FEW_COPIES)
    # Where most values repeat anyway, many equal rows are those of times with too few digits.
    return None if rounded else np.concatenate(copies)


def without_copies(samples: Samples) -> Samples:
    if (copies := _copies(samples)) is None or not len(copies):
        return samples
    more = f" So are {len(copies) - 1:,} more." * (len(copies) > 1)
    warn(f"{samples.where(int(copies[0]))}: this row repeats an earlier one, time and all, and is left out.{more}")
    before = copies - np.arange(len(copies))  # the rows that are kept above each

    def read(first: int, end: int) -> Part:
        rows = np.arange(first, end)
        rows += np.searchsorted(before, rows, side="right")
        part = samples.read(int(rows[0]), int(rows[-1]) + 1)
        values, time, flags, lines = (None if column is None else column[rows - rows[0]] for column in part)
        assert values is not None
        return Part(values, time, flags, lines)

    return replace(samples, length=samples.length - len(copies), read=read)
