"""Measuring a DUT: from a rig's readings, through a calibration, to points, sweeps and samples."""

import math
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from typing import Any

from sixport_daq.calibration.applying.single import PointSolver
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.core.arrays import Array
from sixport_daq.core.readings import MAX_ROWS, Row, check_name
from sixport_daq.core.results import FAR_ABOVE_ONE, Point, Sample, warn_of_gain
from sixport_daq.files.recording import Recording
from sixport_daq.files.storage import PathLike
from sixport_daq.loop.averaging import Averaging
from sixport_daq.loop.calibrating import by_hand, connecting
from sixport_daq.loop.engine import ANY_DUT, Engine
from sixport_daq.loop.monitor import samples
from sixport_daq.loop.plan import describe_grid, frequency_grid, settable, whole_number, with_midpoints
from sixport_daq.loop.ports import hand_standards
from sixport_daq.loop.routine import Connect, Progress, connect_by_hand
from sixport_daq.results.sweep import Sweep, solved
from sixport_daq.results.verification import KnownDevice, Verification

DARK_AGE = 60.0  # seconds after which single measurements take new dark readings
_SLOW_LOGGING = 1.0  # seconds between samples; faster logging is not interrupted for dark readings, or the phase slips


@dataclass(frozen=True, eq=False)
class SweepPlan:
    grid: Array
    averaging: Averaging
    name: str = ANY_DUT
    record: PathLike | None = None
    resume: bool = False


class Measurement:
    """One load with one calibration. Making it refuses all that can be refused, before RF goes on."""

    def __init__(self, engine: Engine, grid: Array, averaging: Averaging, name: str = ANY_DUT) -> None:
        self._engine, self._averaging = engine, averaging
        engine.refuse_dual("measuring point by point")
        self.calibration = engine.ready_for(grid)
        self.name = engine.aim(name)
        self.frequencies = settable(engine.rig, grid)
        self._solver = PointSolver(record_of(self.calibration).correction, self.frequencies)

    def settings(self, grid: Array) -> dict[str, Any]:
        """What a recording must have been made with, to be resumed."""
        engine, averaging = self._engine, self._averaging
        settings = describe_grid(grid) | {"name": self.name, "level": engine.level, "averages": averaging.count}
        settings |= {"target_uncertainty": averaging.target, "calibration": self.calibration.identifier}
        if board := engine.rig.board:
            settings["position"] = board.position_of(self.name)
        return settings

    def refresh_dark(self, frequency: float, age: float) -> None:
        engine = self._engine
        if engine.rig.generator.switchable and not (engine.dark and time.time() - engine.dark[0].time < age):
            engine.dark = engine.rig.dark(self.name, frequency, self._averaging.count)

    def take(self, frequency: float, then: float | None = None) -> list[Row]:
        then = None if self._averaging.target else then  # with a target, this frequency may be read again
        read = partial(self._engine.rig.read, self.name, frequency, self._engine.level, then=then)
        return self._averaging.take(read, self.solve)

    def solve(self, rows: list[Row]) -> Point:
        return self._solver.solve(self._engine.dark, rows)


def measure_point(engine: Engine, grid: Array, averaging: Averaging) -> Point:
    """`grid` has one frequency."""
    measurement = Measurement(engine, grid, averaging)
    with engine.rig.switching_off():
        measurement.refresh_dark(grid.item(), DARK_AGE)
        rows = measurement.take(grid.item())
    warn_of_gain(point := measurement.solve(rows))
    return point


@contextmanager
def _sweeping(engine: Engine, plan: SweepPlan) -> Iterator[tuple[Measurement, Recording, Iterator[list[Row]]]]:
    """The rows of each point that is not in the recording yet."""
    grid, averaging = plan.grid, plan.averaging
    whole_number(len(grid) * averaging.count, "points times averages", MAX_ROWS)
    check_name(plan.name)
    measurement = Measurement(engine, grid, averaging, plan.name)
    settings = measurement.settings(grid)

    def points() -> Iterator[list[Row]]:
        done = recording.measured(measurement.name)
        if left := [frequency for frequency in measurement.frequencies.tolist() if frequency not in done]:
            measurement.refresh_dark(left[0], 0)
            recording.add(engine.dark)
        for frequency, then in zip_longest(left, left[1:]):
            recording.add(rows := measurement.take(frequency, then))
            yield rows
        recording.finish()

    with engine.recording(plan.record, plan.resume, settings) as recording, engine.rig.switching_off():
        yield measurement, recording, points()


def measure_sweep(
    engine: Engine, plan: SweepPlan, progress: Progress | None = None, show: Callable[[Point], object] | None = None
) -> Sweep:
    """`show` gets each point as it comes. The result is solved as a whole, which can tell drift from noise."""
    with _sweeping(engine, plan) as (measurement, recording, taken):
        for done, rows in enumerate(taken, len(recording.measured(measurement.name)) + 1):
            if show:
                show(measurement.solve(rows))
            if progress:
                progress(done, len(plan.grid))
    return solved(recording.readings(), measurement.calibration)


def measure_known(
    engine: Engine,
    known: KnownDevice,
    between: bool = False,
    connect: Connect | None = None,
    progress: Progress | None = None,
) -> Verification:
    rig, grid = engine.rig, engine.required_calibration().frequency
    grid = with_midpoints(grid) if between else grid
    if fixed := rig.fixed_frequency():
        grid = frequency_grid(fixed, fixed, 1)
    known.expected(grid)
    engine.ready_for(grid)
    with (
        by_hand(rig, hand_standards(rig.board, known.kit)),
        connecting(rig, engine.handler, known.kit, grid, connect) as attach,
    ):
        if attach is not connect_by_hand and not rig.connects(known.name):
            attach(known.name)
        plan = SweepPlan(frequency_grid(None, None, 0, frequencies=grid), Averaging(1), known.name)
        return known.judge(measure_sweep(engine, plan, progress))


def sweep_points(engine: Engine, plan: SweepPlan) -> Generator[Point, None, None]:
    """Each new point, solved on its own."""
    with _sweeping(engine, plan) as (measurement, _, taken):
        warned = False
        for rows in taken:
            point = measurement.solve(rows)
            warned = warned or (abs(point.gamma) > FAR_ABOVE_ONE and warn_of_gain(point))
            yield point


def measure_samples(
    engine: Engine,
    grid: Array,
    averaging: Averaging,
    interval: float,
    count: int | None,
    duration: float | None,
    fixed: complex = 0,
) -> Generator[Sample, None, None]:
    """`grid` has one frequency. Times are in seconds."""
    measurement, frequency = Measurement(engine, grid, averaging), grid.item()

    def measure() -> Point:
        measurement.refresh_dark(frequency, DARK_AGE if interval >= _SLOW_LOGGING else math.inf)
        return measurement.solve(measurement.take(frequency))

    with engine.rig.switching_off():
        measurement.refresh_dark(frequency, 0)
        yield from samples(measure, interval, count, duration, fixed)
