"""A scan: which spots it visits and in what order, and a sweep at each, with visits to a reference spot in between."""

import hashlib
import inspect
import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import zip_longest
from typing import Any, Self

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.positions import AXES, format_position, number_groups, rounded, stated_axes
from sixport_daq.core.readings import DARK, MAX_POINTS, MAX_ROWS, Row
from sixport_daq.core.units import Quantity, parse
from sixport_daq.files.recording import Recording
from sixport_daq.loop.engine import Engine
from sixport_daq.loop.measuring import DARK_AGE, Measurement, SweepPlan
from sixport_daq.loop.plan import whole_number
from sixport_daq.loop.routine import Progress, check_callbacks
from sixport_daq.results.solving import solved
from sixport_daq.results.sweep import Sweep

Move = Callable[..., object]  # called with x=, y= and z= in metres, for the axes of the scan
Axis = Quantity | Iterable[Quantity]
Spot = Iterable[Quantity]
_BARE_BELOW = 1.0  # metres; a larger number without a unit is millimetres or a count, and must not drive a stage
_SPOTS_BETWEEN_VISITS = 20


@lru_cache(maxsize=4096)
def _typed_length(text: str) -> float:
    return parse(text, "m", bare=False)


def _length(value: Any) -> float:
    if isinstance(value, str):
        return _typed_length(value)
    if abs(metres := parse(value, "m")) >= _BARE_BELOW and not hasattr(value, "to"):
        raise InputError(
            f"the position {value} would be in metres. Write it with its unit, like '12 mm', and a range like "
            "'0mm:10mm:21'."
        )
    return metres


def _listed(given: Any) -> list[Any]:
    with suppress(TypeError):
        return [given] if isinstance(given, str) else list(given)
    return [given]


def _steps(name: str, axis: Axis) -> Array:
    if not (isinstance(axis, str) and ":" in axis):
        return np.array([*map(_length, _listed(axis))])
    *ends, count = axis.split(":")
    if len(ends) != 2 or not count.strip().isdecimal():
        raise InputError(f"cannot read the range {axis!r} of {name}. Write START:STOP:SPOTS, like 0mm:10mm:21.")
    start, stop = map(_length, ends)
    if whole_number(int(count[:20]), f"the spots along {name}", MAX_POINTS) == 1 and start != stop:
        raise InputError(f"one spot cannot span the range {axis!r} of {name}. Give more, or one position.")
    return np.linspace(start, stop, int(count))


def _serpentine(steps: list[Array]) -> Array:
    """(spots, axes), with the first axis fastest. Each pass starts where the one before ended."""
    whole_number(math.prod(map(len, steps)), "the number of spots", MAX_POINTS)
    path = steps[0][:, None]
    for values in steps[1:]:
        rows = np.tile(np.arange(len(path)), (len(values), 1))
        rows[1::2] = rows[1::2, ::-1]
        path = np.column_stack([path[rows.ravel()], np.repeat(values, len(path))])
    return path


def _on_axes(coordinates: Array, axes: list[int]) -> Array:
    position = np.full((len(coordinates), len(AXES)), np.nan)
    position[:, axes] = rounded(coordinates)
    return position


def _spots(positions: Iterable[Spot] | None, along: tuple[Axis | None, ...]) -> Array:
    given = {place: axis for place, axis in enumerate(along) if axis is not None}
    if (positions is None) == (not given):
        raise InputError("give the spots either along x, y and z, like --x 0mm:10mm:21, or as a list of `positions`.")
    if given:
        return _on_axes(_serpentine([_steps(AXES[place], axis) for place, axis in given.items()]), list(given))
    whole_number(len(listed := _listed(positions)), "the number of spots", MAX_POINTS)
    rows = [[*map(_length, _listed(spot))] for spot in listed]
    if {*map(len, rows)} not in ({1}, {2}, {3}):
        raise InputError("each of the `positions` must be (x, y), or each (x, y, z), or each x alone.")
    return _on_axes(np.array(rows), list(range(len(rows[0]))))


@dataclass(frozen=True, eq=False)
class Route:
    spots: Array  # (spots, 3), in the order of their visits
    reference: Array | None  # (3,)
    every: int  # spots between two visits to the reference

    @classmethod
    def of(
        cls, positions: Iterable[Spot] | None, along: tuple[Axis | None, ...], reference: Spot | None, every: int | None
    ) -> Self:
        spots = _spots(positions, along)
        number, first = number_groups(*spots.T)
        if len(first) < len(spots):
            twice = format_position(spots[first[np.bincount(number).argmax()]])
            raise InputError(f"the spot at {twice} is there twice. Give each once; `averages` repeats its readings.")
        if reference is None:
            if every is not None:
                raise InputError("there is no reference spot to return to. Give it with --reference.")
            return cls(spots, None, len(spots))
        if len(place := [*map(_length, _listed(reference))]) != len(axes := stated_axes(spots)):
            names = ", ".join(AXES[axis] for axis in axes)
            raise InputError(f"the reference spot needs one position for each axis of the scan: {names}.")
        every = whole_number(_SPOTS_BETWEEN_VISITS if every is None else every, "reference_every", MAX_POINTS)
        return cls(spots, _on_axes(np.array([place]), axes)[0], every)

    @property
    def stops(self) -> int:
        """With the visits to the reference."""
        return len(self.spots) + (0 if self.reference is None else math.ceil(len(self.spots) / self.every) + 1)

    def check_move(self, move: Move) -> None:
        names = arguments_of(self.spots[0])
        problem = InputError(f"`move` must be a function like `def move({', '.join(names)})`, which takes metres.")
        if not callable(move):
            raise problem
        try:
            with suppress(ValueError):  # a compiled function may not tell its signature
                inspect.signature(move).bind(**names)
        except TypeError:
            raise problem from None

    def settings(self) -> dict[str, Any]:
        spots = np.nan_to_num(self.spots, nan=np.inf).astype("<f8")  # a NaN's bytes differ between computers
        own = {"spots": len(spots), "positions": hashlib.sha256(spots.tobytes()).hexdigest()[:12]}
        if self.reference is None:
            return own
        return own | {"reference": arguments_of(self.reference), "reference_every": self.every}


def arguments_of(spot: Iterable[float]) -> dict[str, float]:
    """For `move`."""
    return {axis: float(metres) for axis, metres in zip(AXES, spot, strict=True) if math.isfinite(metres)}


class _Scan:
    """What is left to do of a route, going by its recording."""

    def __init__(self, measurement: Measurement, recording: Recording, route: Route, move: Move) -> None:
        self._measurement, self._recording, self._route, self._move = measurement, recording, route, move
        self._engine, self._frequencies = measurement.engine, measurement.frequencies.tolist()
        self._dark_age = 0.0
        lit = [row for row in recording.rows if row.level != DARK]
        self._visits = max((row.visit for row in lit), default=0)
        last_visit = {row.frequency for row in lit if row.visit == self._visits}
        self._closed = bool(lit and lit[-1].visit and last_visit >= set(self._frequencies))
        self._done: dict[tuple[float, ...], set[float]] = defaultdict(set)
        for row in lit:
            if not row.visit:
                self._done[tuple(arguments_of(row.position).values())].add(row.frequency)
        # Drift is followed by the readings' times, so they are those of the clock that the bench drifts by.
        now = max([time.time(), *(row.time + 1 for row in recording.rows[-1:])])
        self._origin = now - (self._engine.bench_time() if self._engine.bench_time else 0.0)

    def _missing(self, spot: Array) -> list[float]:
        done = self._done.get(tuple(arguments_of(spot).values()), ())
        return [frequency for frequency in self._frequencies if frequency not in done]

    def _add(self, rows: list[Row], spot: Array, visit: int) -> None:
        if bench_time := self._engine.bench_time:
            rows = [row._replace(time=round(self._origin + bench_time(), 6)) for row in rows]
        position = spot.tolist()
        self._recording.add([row._replace(position=position, visit=visit) for row in rows])

    def _measure(self, spot: Array, frequencies: list[float], visit: int = 0) -> None:
        self._move(**arguments_of(spot))
        before = self._engine.dark
        self._measurement.refresh_dark(frequencies[0], self._dark_age)
        self._dark_age = DARK_AGE
        if self._engine.dark is not before:
            self._add(self._engine.dark, spot, 0)
        for frequency, then in zip_longest(frequencies, frequencies[1:]):
            self._add(self._measurement.take(frequency, then), spot, visit)

    def _visit(self) -> None:
        if self._route.reference is not None:
            self._visits += 1
            self._measure(self._route.reference, self._frequencies, self._visits)

    def run(self, progress: Progress | None) -> None:
        """A run starts and ends at the reference, also a resumed one."""
        spots = self._route.spots
        left = [spot for spot in spots if self._missing(spot)]
        for number, spot in enumerate(left):
            if number % self._route.every == 0:
                self._visit()
            self._measure(spot, self._missing(spot))
            if progress:
                progress(len(spots) - len(left) + number + 1, len(spots))
        if left or not self._closed:
            self._visit()
        self._recording.finish()


def measure_scan(engine: Engine, plan: SweepPlan, route: Route, move: Move, progress: Progress | None) -> Sweep:
    check_callbacks(progress=progress)
    points = route.stops * len(plan.grid)
    if points > MAX_POINTS or points * plan.averaging.count > MAX_ROWS:
        raise InputError(
            f"this scan would take {points:,} points ({route.stops:,} stops, {len(plan.grid):,} frequencies) of "
            f"{plan.averaging.count:,} readings each. The most is {MAX_POINTS:,} points and {MAX_ROWS:,} readings. "
            "Take fewer, or scan in parts."
        )
    route.check_move(move)
    if engine.rig.feed:
        raise InputError("a scan is for one six-port, and this bench is a dual one. Use `sweep` at each spot.")
    measurement = Measurement(engine, plan)
    with measurement.recording(**route.settings()) as recording:
        _Scan(measurement, recording, route, move).run(progress)
    return solved(recording.readings(), measurement.calibration)
