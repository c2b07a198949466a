"""Following a resonance in time: a sweep finds it, and then a few points around it make each reading."""

from collections import defaultdict
from collections.abc import Generator
from dataclasses import dataclass, field, replace
from itertools import zip_longest

import numpy as np

from sixport_daq.applications.resonance import parameter_named, why_none
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.flags import Flag
from sixport_daq.core.readings import Row
from sixport_daq.core.results import TRANSMISSIONS, Points, parameter
from sixport_daq.core.units import format_frequency, format_span
from sixport_daq.loop.engine import Engine
from sixport_daq.loop.measuring import DARK_AGE, Measurement, SweepPlan, paced
from sixport_daq.loop.plan import settable
from sixport_daq.summaries.circle import FEWEST, Guess
from sixport_daq.summaries.q_factors import Resonance, Trace, circles_of, fit_modes, no_resonance, search

_AROUND = np.array([-2, -0.8, -0.3, 0, 0.3, 0.8, 2])  # widths: about evenly around the circle
_FARTHEST = 0.8  # widths that it may move from one reading to the next
_ALIKE = 1.5  # the factor by which its loaded Q and its diameter may change meanwhile
_CLOSER, _STEPS_CLOSER, _MOST_ZOOMS = 41, 2, 3  # a closer look has so many points, to so many steps on each side
_LOST = Flag.NO_RESONANCE | Flag.BAND_EDGE | Flag.COARSE_GRID


@dataclass(frozen=True, eq=False)
class TrackedResonance(Resonance):
    time: float = field(kw_only=True)  # since 1970
    elapsed: float = field(kw_only=True)  # since the first reading


def _unlike(one: Resonance, other: Resonance) -> Array:
    return np.abs(np.log([one.loaded_q / other.loaded_q, one.diameter / other.diameter]))


class _Tracker:
    def __init__(self, engine: Engine, plan: SweepPlan, which: str, near: float | None) -> None:
        self._measurement, self._rig, self._which, self._near = Measurement(engine, plan), engine.rig, which, near
        self._band = self._measurement.frequencies
        if len(self._band) < FEWEST:
            raise InputError(
                f"finding a resonance takes {FEWEST} frequencies or more, and there are {len(self._band)}. "
                "Give a start and a stop around it, and points that are about its width apart or less."
            )
        self._last: Resonance | None = None
        self._others: list[Resonance] = []  # in the band, when it was last found
        self._locked = False
        self._times = np.empty((2, 0))  # the last points' frequencies, and when they were read

    def _read(self, wanted: Array) -> Trace:
        """No frequency is outside the band."""
        measurement, grid = self._measurement, settable(self._rig, wanted.clip(*self._band[[0, -1]])).tolist()
        rows: dict[float, list[Row]] = defaultdict(list)
        measurement.refresh_dark(grid[0], DARK_AGE)
        for _ in self._rig.each_state():
            for frequency, then in zip_longest(grid, grid[1:]):
                rows[frequency] += measurement.take(frequency, then)
        self._times = np.array([[hertz, np.mean([row.time for row in some])] for hertz, some in rows.items()]).T
        points = Points.from_points(map(measurement.solve, rows.values()))
        return Trace.of(parameter(points, self._which), self._which in TRANSMISSIONS)

    def time_of(self, one: Resonance) -> float:
        """Each of the last points counts as it does for f0, so that a drift during the reading leaves no lag."""
        frequency, times = self._times
        weights = (1 + (2 * (frequency - one.frequency) / one.width) ** 2) ** -2.0 if one.width > 0 else None
        return float(np.average(times, weights=weights))

    def _follow(self, last: Resonance) -> Resonance | None:
        """None unless the few points show much the same circle, in much the same place."""
        trace, circles = self._read(last.frequency + last.width * _AROUND), circles_of(last)
        if np.isfinite(trace.gamma).sum() < FEWEST:
            return None
        centre = np.array([[last.frequency]])
        guess = Guess(centre, centre / last.loaded_q / 2, np.abs(circles.modes(centre)), last.delay)
        (one,), _ = fit_modes(trace, guess, circles.peaks)
        if one.flag_bits & _LOST or not abs(one.frequency - last.frequency) < _FARTHEST * last.width:
            return None
        return one if _unlike(one, last).max() < np.log(_ALIKE) else None

    def _found_in(self, grid: Array, zooms: int = _MOST_ZOOMS) -> tuple[list[Resonance], str]:
        """And why, if there is none. A dip that is too narrow for the steps gets a closer look."""
        if np.isfinite((trace := self._read(grid)).gamma).sum() < FEWEST:
            return [], "too few points have a value"
        seen, reach = search(trace), _STEPS_CLOSER * np.diff(trace.frequency).max()
        found = [one for one in seen.found if one.width > reach / _STEPS_CLOSER]
        narrow = [one.frequency for one in seen.found if one not in found] + seen.unfitted
        for hertz in narrow[:_MOST_ZOOMS] if zooms else ():
            found += self._found_in(hertz + reach * np.linspace(-1, 1, _CLOSER), zooms - 1)[0]
        return found, why_none(seen)

    def _find(self) -> Resonance | None:
        found, reason = self._found_in(self._band)
        if (last := self._last) is None:
            if not found:
                raise InputError(
                    f"there is no resonance to track from {format_span(*self._band[[0, -1]])}: {reason}. "
                    "If it may be narrower than the steps, give more points or a narrower band."
                )
            near = self._near
            chosen = min(found, key=lambda one: -one.diameter if near is None else abs(one.frequency - near))
        else:  # another mode that has stayed where it was is not the one that was lost
            moved = [a for a in found if not any(abs(a.frequency - b.frequency) < b.width for b in self._others)]
            if not moved:
                return None
            chosen = min(moved, key=lambda one: _unlike(one, last).sum() + abs(one.frequency / last.frequency - 1))
        self._others = [one for one in found if abs(one.frequency - chosen.frequency) > chosen.width / 2]
        return chosen

    def _afresh(self, swept: Resonance) -> Resonance | None:
        """It moves on during the long sweep. If seven points do not fit, as beside another mode, a short sweep does."""
        if one := self._follow(swept):
            return one
        found, _ = self._found_in(swept.frequency + swept.width * np.linspace(-5, 5, _CLOSER), zooms=0)
        nearest = min(found, key=lambda one: abs(one.frequency - swept.frequency), default=None)
        times = self._times
        if nearest and not (one := self._follow(nearest)):
            self._times = times
        return one or nearest

    def reading(self) -> Resonance:
        before = self._last
        if not (one := self._follow(before) if before and self._locked else None) and (swept := self._find()):
            one, self._last = self._afresh(swept), before or swept
            if one and before and abs(one.frequency - before.frequency) > _FARTHEST * before.width:
                one = replace(one, flag_bits=int(one.flag_bits | Flag.JUMP))
        self._last, self._locked = one or self._last, one is not None
        return one or no_resonance(self._measurement.name)


def track_resonance(
    engine: Engine, plan: SweepPlan, which: str, near: float | None, timing: tuple[int | None, float | None, float]
) -> Generator[TrackedResonance, None, None]:
    """The plan's grid is swept to find it. `timing` is the count, the duration and the interval, in seconds."""
    if (which := parameter_named(which)) != "S11" and not engine.rig.feed:
        raise InputError(f"one six-port has no {which}. Leave the parameter out.")
    if near is not None and not plan.grid[0] <= near <= plan.grid[-1]:
        raise InputError(f"{format_frequency(near)} is outside the band searched, {format_span(*plan.grid[[0, -1]])}.")
    tracker, (count, duration, interval), first = _Tracker(engine, plan, which, near), timing, None
    with engine.rig.switching_off():
        for _ in paced(interval, count, duration):
            time = tracker.time_of(one := tracker.reading())
            first = time if first is None else first
            yield TrackedResonance(**vars(one), time=time, elapsed=time - first)
