"""Where a capture's pulses are, and how long the detectors take to settle. Places and lengths are in samples.

The signal s is the sum of the four readings, each signed so that it rises with the power. A video filter acts on the
readings, so after an edge each one is left with exp(-t / τ) of its step. The falling edge shows that best, as neither
droop nor the load has a part in it. A detector has settled when the rest is a share `_TOLERANCE` of its power.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from sixport_daq.core.arrays import Array, group_sum
from sixport_daq.core.capture import Capture, blocks_of
from sixport_daq.core.curve import Curve
from sixport_daq.core.flags import Flag

_EXCERPT = 100_000  # samples that show the two levels
_CLEAR = 12.0  # times the noise, by which those differ at least
_ON, _OFF = 0.3, 0.2  # of the way between them: above the first a pulse starts, and below the second it ends
_TOLERANCE = 3e-4
_SEEN, _TAIL = 5.0, 10.0  # a slow tail counts from so many times its noise, and so many times the tolerance
# Samples from an edge. Each is averaged with those up to the next, so there are few however long a pulse is.
_DISTANCES = np.unique(np.append(0, np.geomspace(1, 1e10, 250).astype(np.int64)))


class Levels(NamedTuple):
    """The usual readings (4,) of the two states, and the noise of s between the pulses."""

    off: Array
    on: Array
    noise: float
    sign: Array
    resolution: Array  # (4,) one step of the ADC; 0 if it does not show

    @property
    def step(self) -> float:
        return float((self.on - self.off) @ self.sign)

    def share(self, values: Array) -> Array:
        """s of (..., 4) readings, as 0 when off and 1 when on."""
        return np.asarray((values - self.off) @ self.sign / self.step)


def two_levels(capture: Capture, sign: Array, least_noise: float) -> Levels:
    """If the readings have only one level, that is both."""
    # By chance, as every nth sample may never meet a pulse. Each block's extremes join them, for the rarest pulses.
    random, parts = np.random.default_rng(0), []
    for block in blocks_of(capture):
        if (given := np.isfinite(s := block.values @ sign)).any():
            chosen, s = random.random(given.sum()) < _EXCERPT / capture.length, s[given]
            chosen[[s.argmin(), s.argmax()]] = True
            parts.append(np.column_stack([block.values[given], np.abs(np.diff(s, prepend=s[0]))])[chosen])
    values, changes = (excerpt := np.concatenate(parts))[:, :4], excerpt[:, 4]
    s = values @ sign
    steps = np.array([np.diff(np.unique(column)).min(initial=np.inf) for column in values.T])
    steps = np.where(steps < np.ptp(values, axis=0) / _CLEAR, steps, 0)
    low, high = np.sort(s)[[min(2, len(s) // 4), -1 - min(2, len(s) // 4)]]  # a spike is no level
    lit = s > (low + high) / 2
    if lit.any():
        off, on = np.median(values[~lit], axis=0), np.median(values[lit], axis=0)
        # The noise shows between successive samples, and in the scatter about a level. Edges and droop add to each.
        scatters = (1.5 * np.median(np.abs(s[state] - np.median(s[state]))) for state in (lit, ~lit) if state.sum() > 8)
        noise = float(max(min([np.median(changes), *scatters]), least_noise))
        if (levels := Levels(off, on, noise, sign, steps)).step > _CLEAR * noise:
            return levels
    return Levels(usual := np.median(values, axis=0), usual, 0.0, sign, steps)


@dataclass(frozen=True, eq=False)
class Edges:
    """(pulses,) each."""

    rise: Array  # the first sample of a pulse
    fall: Array  # the first after it
    time: Array  # of `rise`, in seconds
    cut: Array  # by an end of the capture, or by a gap in it
    length: int  # of the capture

    @classmethod
    def of(cls, capture: Capture, levels: Levels) -> Self:
        places, times, gaps, state, length = [], [], [], False, 0
        for block in blocks_of(capture):
            s, length = levels.share(block.values), block.first + len(block.time)
            last_clear = np.maximum.accumulate(np.where((s > _ON) | (s < _OFF), np.arange(1, len(s) + 1), 0))
            states = np.append(state, s > _ON)[np.append(0, last_clear)]
            changes, state = np.flatnonzero(np.diff(states)), bool(states[-1])
            places.append(block.first + changes)
            times.append(block.time[changes])
            unseen = changes[np.isnan(s[np.maximum(changes - 1, 0)])]  # edges among missing values
            gaps.append(block.first + np.union1d(np.flatnonzero(block.flags & Flag.GAP.value), unseen))
        rise, fall = np.concatenate([*places, np.full(int(state), length)]).reshape(-1, 2).T
        breaks = np.concatenate([[0], *gaps, [length]])
        cut = np.asarray(np.searchsorted(breaks, fall, "right") > np.searchsorted(breaks, rise))
        return cls(rise, fall, np.concatenate(times)[::2], cut, length)

    @property
    def gaps(self) -> tuple[Array, Array]:
        """The starts and ends (pulses + 1,) of the stretches before, between and after the pulses."""
        return np.append(0, self.fall), np.append(self.rise, self.length)


class Inside(NamedTuple):
    """A block's samples that lie in any of some windows."""

    window: Array
    place: Array  # in the capture
    values: Array
    flags: Array


def inside(capture: Capture, start: Array, stop: Array) -> Iterator[Inside]:
    """For windows that rise and do not overlap. Samples that lack a value are left out."""
    for block in blocks_of(capture):
        place = block.first + np.arange(len(block.time))
        window = np.searchsorted(start, place, "right") - 1
        chosen = (window >= 0) & (place < stop[window]) & np.isfinite(block.values.sum(axis=1))
        if chosen.any():
            yield Inside(window[chosen], place[chosen], block.values[chosen], block.flags[chosen])


class Course(NamedTuple):
    """The mean readings (distances, 4) of so many `samples` at each distance from an edge."""

    distance: Array
    values: Array
    samples: Array

    def level(self, start: float, stop: float) -> Array:
        """The median readings (4,) between two distances."""
        first = min(int(np.searchsorted(self.distance, start)), len(self.distance) - 1)
        return np.asarray(np.median(self.values[first : max(np.searchsorted(self.distance, stop), first + 1)], axis=0))


def _courses(capture: Capture, start: Array, stop: Array) -> tuple[Course, Course]:
    """Forwards from the windows' first samples, and backwards from their last."""
    sums = np.zeros((2, len(_DISTANCES), 6))
    for part in inside(capture, start, stop):
        distances = part.place - start[part.window], stop[part.window] - 1 - part.place
        for total, distance in zip(sums, distances, strict=True):
            columns = np.column_stack([np.ones(len(distance)), distance, part.values])
            total += group_sum(np.searchsorted(_DISTANCES, distance, "right") - 1, columns, len(total))
    forwards, backwards = (total[total[:, 0] > 0] for total in sums)
    return _course(forwards), _course(backwards)


def _course(sums: Array) -> Course:
    return Course(sums[:, 1] / sums[:, 0], sums[:, 2:] / sums[:, :1], sums[:, 0])


def _reaches(distance: Array, done: Array, share: float) -> float:
    """Where an edge is first `done` by this share."""
    if not (first := int(np.argmax(done >= share))):
        return float(distance[0] if done[0] >= share else distance[-1])
    return float(np.interp(share, done[first - 1 : first + 1], distance[first - 1 : first + 1]))


def _time_constant(distance: Array, done: Array, low: float, high: float) -> float:
    """Of the exponential that takes as long from one share to the other."""
    return (_reaches(distance, done, high) - _reaches(distance, done, low)) / float(np.log((1 - low) / (1 - high)))


def _across(before: Course, after: Course) -> tuple[Array, Array]:
    """An edge's distances and readings, from both of its sides."""
    return np.append(-1 - before.distance[::-1], after.distance), np.vstack([before.values[::-1], after.values])


class Settling(NamedTuple):
    after: int  # samples that are left out after each edge
    before: int  # and before it, where the source has begun to switch
    width: float  # what the half-way points of the edges add to `fall` - `rise`
    top: Array  # (4,) the readings in the mean pulse


def settling(capture: Capture, edges: Edges, levels: Levels, curves: Callable[[Array], Curve]) -> Settling:
    """`curves` evaluates the detectors' laws for (rows, 4) readings."""
    whole = ~edges.cut if not edges.cut.all() else edges.cut
    rise, fall, (starts, ends) = edges.rise[whole], edges.fall[whole], edges.gaps
    # A stretch at an end of the capture has one edge, and must not pass for a second.
    between = slice(1, -1) if len(edges.rise) > 1 else slice(None)
    width, gap = np.median(fall - rise), np.median((ends - starts)[between])
    risen, to_fall = _courses(capture, rise, fall)
    fallen, to_rise = _courses(capture, starts[between], ends[between])
    if len(edges.rise) == 1:
        fallen = _courses(capture, starts[1:], ends[1:])[0] if ends[1] > starts[1] else fallen
        to_rise = _courses(capture, starts[:1], ends[:1])[1] if ends[0] else to_rise
    dark, top, end = fallen.level(gap / 2, 3 * gap / 4), risen.level(width / 4, width / 2), to_fall.level(0, width / 4)
    ending = np.median(to_fall.values[to_fall.distance <= width / 4][-8:], axis=0)
    end = ending if levels.share(ending) > levels.share(end) else end

    # The source starts to fall before the readings show much of it, above all a log detector's.
    power = (curves(to_fall.values).power / np.abs(curves(end[None]).power).sum()).sum(axis=0)
    before = int(np.ceil(2 * _reaches(to_fall.distance, power, 0.9))) + 1

    # Each edge is followed from there on, as the level before that says nothing of it.
    rising, falling = (_across(*sides) for sides in ((to_rise, risen), (to_fall, fallen)))
    (up, ups), (down, downs) = ((at[at >= -1 - before], values[at >= -1 - before]) for at, values in (rising, falling))
    curve, step = curves(top[None]), end - dark
    with np.errstate(all="ignore"):
        tolerance = _TOLERANCE * np.abs(curve.power / curve.slope)[:, 0]  # of each reading
        ups, downs = (ups - dark) @ levels.sign / ((top - dark) @ levels.sign), (end - downs) / step
        decays = np.log(np.clip(np.nan_to_num(np.abs(step) / tolerance / 2), 10, 1e6))  # τ from half-way to settled
        total = downs @ (step * levels.sign) / (step @ levels.sign)
    half_up, half_down = _reaches(up, ups, 0.5), _reaches(down, total, 0.5)
    # A smooth source's edge looks slow at its start, and a load that changes makes it look slow at its end.
    slowest = min(_time_constant(up, ups, 0.2, 0.6), _time_constant(up, ups, 0.5, 0.9))
    after = max(half_up + slowest * np.median(decays), before)
    for i in np.flatnonzero(np.abs(step) > _CLEAR * levels.noise / np.sqrt(len(rise))):
        half = _reaches(down, downs[:, i], 0.5)
        after = max(after, half + _time_constant(down, downs[:, i], 0.5, 0.9) * decays[i])

    # A second, slower tail is followed for as long as it shows.
    left = (fallen.values - dark) @ levels.sign
    shows = (left > _TAIL * tolerance.sum()) & (left > _SEEN * levels.noise / np.sqrt(fallen.samples))
    after = max(after, 1.5 * fallen.distance[np.append(shows, False).argmin() - 1] * shows[0])
    return Settling(int(np.ceil(after)), before, half_down - half_up, top)
