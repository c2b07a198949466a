"""Measuring a DUT: from a rig's readings in each state, through a calibration, to points, sweeps and samples."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from itertools import count as counting
from itertools import zip_longest
from typing import Any

import numpy as np

from sixport_daq.calibration.applying.bursts import Counts, added_counts, warn_of_bursts
from sixport_daq.calibration.applying.correction import PointSolver
from sixport_daq.calibration.applying.outliers import warn_of_outliers
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.flags import Flag, flag_names
from sixport_daq.core.readings import DARK, MAX_ROWS, Row, check_name
from sixport_daq.core.results import FAR_ABOVE_ONE, Point, Sample, parameter, warn_of_gain
from sixport_daq.files.recording import Recording
from sixport_daq.files.storage import PathLike
from sixport_daq.loop.engine import ANY_DUT, Engine
from sixport_daq.loop.levels import Hold, Leveller
from sixport_daq.loop.plan import Averaging, describe_grid, frequency_grid, settable, whole_number
from sixport_daq.loop.routine import Connect, Progress, check_callbacks, connect_by_hand
from sixport_daq.loop.stepping import Course
from sixport_daq.loop.switchboard import hand_standards
from sixport_daq.results.solving import solved
from sixport_daq.results.sweep import AnySweep
from sixport_daq.results.verification import KnownDevice, Verification
from sixport_daq.signals.radar.turns import Turns, metres_per_radian

DARK_AGE = 60.0  # seconds after which single measurements take new dark readings
_SLOW_LOGGING = 1.0  # seconds between samples; faster logging is not interrupted for dark readings, or the phase slips
_PAUSE = 0.25  # seconds between samples; what is shorter may be the computer's ordinary jitter


@dataclass(frozen=True, eq=False)
class SweepPlan:
    grid: Array
    averaging: Averaging
    name: str = ANY_DUT
    record: PathLike | None = None
    resume: bool = False
    levels: tuple[float, ...] = ()  # rising; if there are none, the engine's
    hold: Hold | None = None
    by_level: bool = False  # the points carry their level and power, even at the engine's level and with no sensor

    @property
    def levels_apart(self) -> bool:
        return self.by_level or bool(self.levels)


class Measurement:
    """One load with one calibration. Making it refuses all that can be refused, before RF goes on."""

    def __init__(self, engine: Engine, plan: SweepPlan) -> None:
        self.engine, self._plan, self._averaging, rig = engine, plan, plan.averaging, engine.rig
        if rig.feed and plan.averaging.target is not None:
            raise InputError(
                "a dual six-port knows a point's uncertainty only after the feed's last state, so it cannot read until "
                "a target is met. Give a number of averages instead."
            )
        if plan.levels and plan.hold:
            raise InputError(f"holding the {plan.hold.power} power sets the level, so there cannot be several.")
        readings = len(plan.grid) * max(len(plan.levels), 1) * len(rig.states) * plan.averaging.count
        factors = " times levels" * bool(plan.levels) + " times states" * bool(rig.feed)
        whole_number(readings, f"points{factors} times averages", MAX_ROWS)
        check_name(plan.name)
        self.calibration = engine.ready_for(plan.grid, plan.levels)
        if plan.hold:
            plan.hold.check(rig, self.calibration)
        self.name = engine.aim(plan.name)
        self.frequencies = settable(rig, plan.grid)
        record = record_of(self.calibration)
        self.solver = PointSolver(record.by_level if plan.levels_apart else record.correction, self.frequencies)
        self.leveller = Leveller(plan.hold, rig, engine.level, self.solve) if plan.hold else None

    @contextmanager
    def recording(self, **more: Any) -> Iterator[Recording]:
        """It can be resumed with the same settings only, and `more` of them. RF is off afterwards."""
        engine, plan, rig = self.engine, self._plan, self.engine.rig
        settings = describe_grid(self.frequencies if rig.feed else plan.grid)  # as stored recordings have it
        level: dict[str, Any] = {"levels": list(plan.levels)} if plan.levels else {"level": engine.level}
        level = {f"hold_{plan.hold.power}": plan.hold.target} if plan.hold else level
        settings |= {"name": self.name, **level, "averages": plan.averaging.count}
        settings |= {"target_uncertainty": plan.averaging.target, "calibration": self.calibration.identifier}
        if rig.board:
            settings["position"] = rig.board.position_of(self.name)
        with engine.recording(plan.record, plan.resume, settings | more) as recording, rig.switching_off():
            yield recording

    def refresh_dark(self, frequency: float, age: float) -> None:
        engine = self.engine
        if engine.generator.switchable and not (engine.dark and time.time() - engine.dark[0].time < age):
            engine.dark = engine.rig.dark(self.name, frequency, self._averaging.count)

    def take(
        self, frequency: float, then: float | None = None, level: float | None = None, course: Course | None = None
    ) -> list[Row]:
        """In the present state."""
        then = None if self._averaging.target else then  # with a target, this frequency may be read again
        level = self.engine.level if level is None else level
        read = partial(self.engine.rig.read, self.name, frequency, level, then=then, course=course)
        return self._averaging.take(read, self.solve)

    def take_point(self, dark_age: float) -> list[Row]:
        """The plan's one frequency, in every state."""
        self.refresh_dark(frequency := self._plan.grid.item(), dark_age)
        if self.leveller:
            return self._take_held(self.leveller, frequency)
        return [row for _ in self.engine.rig.each_state() for row in self.take(frequency)]

    def _take_held(self, leveller: Leveller, frequency: float) -> list[Row]:
        """A power is known only after the feed's last state, so each level that is tried takes them all."""
        rig, count = self.engine.rig, self._averaging.count

        def read(level: float) -> list[Row]:
            return [row for _ in rig.each_state() for row in rig.read(self.name, frequency, level, count)]

        rows = leveller.take(read, partial(self.take, frequency, None) if self._averaging.target else None)
        # A generator takes the frequency before the level, and the device may be better matched at the next one.
        rig.straight_after(self.name, frequency, leveller.start, lambda: None)
        return rows

    def take_sweep(self, recording: Recording, progress: Progress | None = None) -> Iterator[list[Row]]:
        """Reads what the recording lacks. Gives each point's rows as soon as it is whole."""
        if self.leveller:
            yield from self._held_sweep(self.leveller, recording, progress)
        else:
            yield from self._level_by_level(recording, progress)
        recording.finish()

    def _held_sweep(self, leveller: Leveller, recording: Recording, progress: Progress | None) -> Iterator[list[Row]]:
        done, grid = recording.measured(self.name), self.frequencies.tolist()
        if left := [frequency for frequency in grid if frequency not in done]:
            self.refresh_dark(left[0], 0)
            recording.add(self.engine.dark)
        for count, frequency in enumerate(left, len(done) + 1):
            recording.add(rows := self._take_held(leveller, frequency))
            yield rows
            if progress:
                progress(count, len(grid))
        leveller.warn_of_misses()

    def _level_by_level(self, recording: Recording, progress: Progress | None) -> Iterator[list[Row]]:
        """The whole band in each state, and all states at each level, so that the device meets the highest last."""
        rig, grid, levels = self.engine.rig, self.frequencies.tolist(), self._plan.levels or (None,)
        rows_at: dict[tuple[float | None, float], list[Row]] = defaultdict(list)
        for row in recording.rows:
            rows_at[row.level if self._plan.levels else None, row.frequency] += [row] * (row.level != DARK)
        count, dark = 0, None
        for level, state in ((level, state) for level in levels for state in rig.each_state()):
            left = [hertz for hertz in grid if all(row.state != state for row in rows_at.get((level, hertz), ()))]
            count += len(grid) - len(left)
            if left:
                self.refresh_dark(left[0], DARK_AGE if dark and not rig.feed else 0)  # RF is off for a feed's move
                if dark is not self.engine.dark:
                    recording.add(dark := self.engine.dark)
            steps = [(hertz, self.engine.level if level is None else level) for hertz in left]
            course = rig.course(steps, 0 if self._averaging.target else self._averaging.count)
            for frequency, then in zip_longest(left, left[1:]):
                recording.add(rows := self.take(frequency, then, level, course))
                rows_at[level, frequency] += rows
                if state == rig.states[-1]:
                    yield rows_at.pop((level, frequency))
                count += 1
                if progress:
                    progress(count, len(levels) * len(rig.states) * len(grid))

    def solve(self, rows: list[Row]) -> Point:
        return self.solver.solve(self.engine.dark, rows)


def measure_point(engine: Engine, plan: SweepPlan) -> Point:
    measurement = Measurement(engine, plan)
    with engine.rig.switching_off():
        rows = measurement.take_point(DARK_AGE)
    if measurement.leveller:
        measurement.leveller.warn_of_misses()
    warn_of_gain(point := measurement.solve(rows))
    warn_of_bursts(measurement.solver.bursts)
    warn_of_outliers(measurement.solver.outliers)
    return point


def measure_sweep(
    engine: Engine, plan: SweepPlan, progress: Progress | None = None, show: Callable[[Point], object] | None = None
) -> AnySweep:
    """`show` gets each point as it comes. The result is solved as a whole, which can tell drift from noise."""
    check_callbacks(progress=progress)
    measurement = Measurement(engine, plan)
    with measurement.recording() as recording:
        for rows in measurement.take_sweep(recording, progress):
            if show:
                show(measurement.solve(rows))
    return solved(recording.readings(), measurement.calibration, by_level=plan.levels_apart)


def sweep_points(engine: Engine, plan: SweepPlan) -> Generator[Point, None, None]:
    """Each new point, solved on its own."""
    measurement, warned = Measurement(engine, plan), False
    bursts: Counts = {}
    with measurement.recording() as recording:
        for point in map(measurement.solve, measurement.take_sweep(recording)):
            warned = warned or (np.abs(point.s_matrix).max() > FAR_ABOVE_ONE and warn_of_gain(point))
            bursts = added_counts(bursts, measurement.solver.bursts)
            yield point
    warn_of_bursts(bursts)
    warn_of_outliers(measurement.solver.outliers)


def measure_known(
    engine: Engine,
    known: KnownDevice,
    between: bool = False,
    connect: Connect | None = None,
    progress: Progress | None = None,
) -> Verification:
    check_callbacks(connect=connect, progress=progress)
    rig, grid = engine.rig, engine.required_calibration().frequency
    midpoints, fixed = (grid[:-1] + grid[1:]) / 2 if between else [], rig.fixed_frequency()
    grid = frequency_grid(frequencies=[fixed] if fixed else [*grid, *midpoints])
    expected = known.expected(grid)
    engine.ready_for(grid)
    two_port = expected if rig.feed else None  # which may be a file, and in no kit
    with engine.connecting(known.kit, hand_standards(rig.board, known.kit), grid, connect, two_port) as attach:
        if attach is not connect_by_hand and not rig.connects(known.name):
            attach(known.name)
        return known.judge(measure_sweep(engine, SweepPlan(grid, Averaging(1), known.name), progress))


def measure_samples(
    engine: Engine, plan: SweepPlan, count: int | None, duration: float | None, interval: float, fixed: complex
) -> Generator[Sample, None, None]:
    """At the plan's one frequency. Times are in seconds."""
    measurement, dark_age = Measurement(engine, plan), DARK_AGE if interval >= _SLOW_LOGGING else math.inf
    with engine.rig.switching_off():
        measurement.refresh_dark(plan.grid.item(), 0)
        yield from samples(
            lambda: measurement.solve(measurement.take_point(dark_age)), interval, count, duration, fixed
        )


def _preload() -> None:
    """Import now what solving would import on first use: that pause is long enough for the phase to slip."""
    for module in ("scipy.interpolate", "scipy.special"):
        import_module(module)


def paced(interval: float, count: int | None, duration: float | None) -> Iterator[float]:
    """Waits until each is due, and gives the seconds since the first."""
    started = due = time.perf_counter()
    for _ in counting() if count is None else range(count):
        if duration is not None and due - started > duration:
            return
        time.sleep(max(due - time.perf_counter(), 0))
        yield time.perf_counter() - started
        due = max(due + interval, time.perf_counter())


def samples(
    measure: Callable[[], Point], interval: float, count: int | None, duration: float | None, fixed: complex = 0
) -> Iterator[Sample]:
    """The displacement is -λ Δφ / 4π, with φ the phase of S11 - `fixed`, from the first sample that has one."""
    _preload()
    turns, warned, first_flags = Turns(_PAUSE), False, set[str]()
    for elapsed in paced(interval, count, duration):
        point = measure()
        first_flags = set(point.flags) if math.isnan(turns.first) else first_flags
        s11 = parameter(point, "S11")
        followed = turns.follow(np.array([point.time]), np.array([s11.gamma - fixed]), s11.uncertainty)
        # A fault that has passed still spoils the sample that all others are measured from.
        phase, doubtful = float(followed.phase[0]), followed.doubtful[0] or not first_flags <= set(point.flags)
        warned = warned or warn_of_gain(point)
        flags = point.flags + flag_names(Flag.PHASE_SLIP.value if doubtful else 0)
        metres = (phase - turns.first) * metres_per_radian(point.frequency) + 0.0
        fields: dict[str, Any] = vars(point) | {"flags": flags}
        yield Sample(**fields, elapsed=elapsed, unwrapped_phase=math.degrees(phase), displacement=metres)
