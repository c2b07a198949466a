"""A scan: a sweep at each spot of a route, with visits to a reference spot in between."""

import time
from collections import defaultdict
from collections.abc import Iterator
from itertools import zip_longest

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.readings import DARK, MAX_POINTS, MAX_ROWS, Row, check_name
from sixport_daq.files.recording import Recording
from sixport_daq.loop.engine import Engine
from sixport_daq.loop.measuring import DARK_AGE, Measurement, SweepPlan
from sixport_daq.loop.plan import settable
from sixport_daq.loop.route import Move, Route, arguments_of
from sixport_daq.loop.routine import Progress
from sixport_daq.results.sweep import Sweep, solved
from sixport_daq.sim.bench import bench_of, physics_of


def _check_size(plan: SweepPlan, route: Route) -> None:
    points = route.stops * len(plan.grid)
    if points > MAX_POINTS or points * plan.averaging.count > MAX_ROWS:
        raise InputError(
            f"this scan would take {points:,} points ({route.stops:,} stops, {len(plan.grid):,} frequencies) of "
            f"{plan.averaging.count:,} readings each. The most is {MAX_POINTS:,} points and {MAX_ROWS:,} readings. "
            "Take fewer, or scan in parts."
        )


class _Scan:
    """What is left to do of a route, going by its recording."""

    def __init__(self, engine: Engine, plan: SweepPlan, measurement: Measurement, recording: Recording) -> None:
        self._engine, self._measurement, self._recording = engine, measurement, recording
        self._frequencies: list[float] = settable(engine.rig, plan.grid).tolist()
        self._dark_age = 0.0
        lit = [row for row in recording.rows if row.level != DARK]
        self._visits = max((row.visit for row in lit), default=0)
        last_visit = {row.frequency for row in lit if row.visit == self._visits}
        self._closed = bool(lit and lit[-1].visit and last_visit >= set(self._frequencies))
        self._done: dict[tuple[float, ...], set[float]] = defaultdict(set)
        for row in lit:
            if not row.visit:
                self._done[tuple(arguments_of(row.position).values())].add(row.frequency)
        # A simulated bench drifts by its own clock, and drift is followed by the readings' times.
        bench = bench_of(engine.rig.generator)
        self._climate = physics_of(bench).climate if bench else None
        now = max([time.time(), *(row.time + 1 for row in recording.rows[-1:])])
        self._origin = now - (self._climate.elapsed if self._climate else 0.0)

    def _missing(self, spot: Array) -> list[float]:
        done = self._done.get(tuple(arguments_of(spot).values()), ())
        return [frequency for frequency in self._frequencies if frequency not in done]

    def _add(self, rows: list[Row], spot: Array, visit: int) -> None:
        if self._climate:
            rows = [row._replace(time=round(self._origin + self._climate.elapsed, 6)) for row in rows]
        position = spot.tolist()
        self._recording.add([row._replace(position=position, visit=visit) for row in rows])

    def _measure(self, move: Move, spot: Array, frequencies: list[float], visit: int = 0) -> None:
        move(**arguments_of(spot))
        before = self._engine.dark
        self._measurement.refresh_dark(frequencies[0], self._dark_age)
        self._dark_age = DARK_AGE
        if self._engine.dark is not before:
            self._add(self._engine.dark, spot, 0)
        for frequency, then in zip_longest(frequencies, frequencies[1:]):
            self._add(self._measurement.take(frequency, then), spot, visit)

    def _visit(self, move: Move, route: Route) -> None:
        if route.reference is not None:
            self._visits += 1
            self._measure(move, route.reference, self._frequencies, self._visits)

    def run(self, move: Move, route: Route) -> Iterator[int]:
        """The number of spots that are done, after each. A run starts and ends at the reference, also a resumed one."""
        left = [spot for spot in route.spots if self._missing(spot)]
        for number, spot in enumerate(left):
            if number % route.every == 0:
                self._visit(move, route)
            self._measure(move, spot, self._missing(spot))
            yield len(route.spots) - len(left) + number + 1
        if left or not self._closed:
            self._visit(move, route)
        self._recording.finish()


def measure_scan(engine: Engine, plan: SweepPlan, route: Route, move: Move, progress: Progress | None) -> Sweep:
    _check_size(plan, route)
    check_name(plan.name)
    route.check_move(move)
    if engine.rig.feed:
        raise InputError("a scan is for one six-port, and this bench is a dual one. Use `sweep` at each spot.")
    measurement = Measurement(engine, plan.grid, plan.averaging, plan.name)
    settings = measurement.settings(plan.grid) | route.settings()
    with engine.recording(plan.record, plan.resume, settings) as recording, engine.rig.switching_off():
        for done in _Scan(engine, plan, measurement, recording).run(move, route):
            if progress:
                progress(done, len(route.spots))
    return solved(recording.readings(), measurement.calibration)
