"""The instrument as users see it."""

import hashlib
import json
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from collections.abc import Generator as Iteration
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import zip_longest
from typing import Any, Self

from sixport_daq.calibration import Calibration, Kit
from sixport_daq.calibration.known.kit import kit_to_json, names_to_fit
from sixport_daq.calibration.stages import calibrate, check_plan
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.config.bench import DEFAULT_LEVEL
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, InstrumentError, warn
from sixport_daq.core.readings import MAX_ROWS, Row, check_name, from_rows
from sixport_daq.core.results import Point, Sample, warn_of_gain
from sixport_daq.core.units import Quantity, parse, parse_duration
from sixport_daq.core.version import SOFTWARE
from sixport_daq.drivers import Detectors, Generator
from sixport_daq.files.recording import Recording
from sixport_daq.files.storage import PathLike, timestamp
from sixport_daq.loop import routine
from sixport_daq.loop.averaging import Averaging
from sixport_daq.loop.benches import Handler, attach_standard, load_bench, simulated_kit
from sixport_daq.loop.monitor import samples
from sixport_daq.loop.plan import (
    Segment,
    calibration_levels,
    check_size,
    describe_grid,
    frequency_grid,
    whole_number,
    with_midpoints,
)
from sixport_daq.loop.rig import Rig
from sixport_daq.results.sweep import Sweep, provenance, solved, warn_of_other_bench
from sixport_daq.results.verification import KnownDevice, Verification
from sixport_daq.sim.bench import LEVEL as SIMULATED_LEVEL
from sixport_daq.sim.bench import SimulatedBench, bench_of
from sixport_daq.sim.emulators.control import LocalHandler

_DARK_AGE = 60.0  # seconds after which single measurements take new dark readings


class Reflectometer:
    """A generator, four detectors and a calibration. RF is on only while one of its methods measures."""

    def __init__(
        self,
        generator: Generator,
        detectors: Detectors,
        calibration: Calibration | PathLike | None = None,
        *,
        level: Quantity = DEFAULT_LEVEL,
        max_level: Quantity | None = None,
    ) -> None:
        """Nothing is connected until it is needed. `max_level` is the same as `level` if left out."""
        self.level = level
        self._rig = Rig(generator, detectors, parse(level if max_level is None else max_level, "dBm"))
        self.calibration = calibration
        self._handler: Handler | None = None
        self._own_grid: Array | None = None
        self._dark: list[Row] = []

    @classmethod
    def open(cls, bench: PathLike, calibration: Calibration | PathLike | None = None) -> Self:
        """Connect to the instruments of a bench file, or to "sim", which calibrates itself."""
        setup = load_bench(bench)
        meter = cls(setup.generator, setup.detectors, calibration, level=setup.level, max_level=setup.max_level)
        meter._handler, meter._own_grid = setup.handler, setup.grid
        return meter.__enter__()

    def __enter__(self) -> Self:
        with ExitStack() as on_failure:
            on_failure.callback(self._rig.close)
            self._rig.open()
            on_failure.pop_all()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            self.close()
        except InstrumentError as problem:
            if kind is None:
                raise
            warn(str(problem))

    def close(self) -> None:
        """Switch RF off and disconnect. The next measurement connects again."""
        self._dark = []
        self._rig.close()

    @property
    def generator(self) -> Generator:
        return self._rig.generator

    @property
    def detectors(self) -> Detectors:
        return self._rig.detectors

    @property
    def simulator(self) -> SimulatedBench | None:
        """The simulated bench behind this reflectometer, if it runs in this process."""
        return bench_of(self.generator)

    @property
    def level(self) -> float:
        """The generator's level for measurements, in dBm."""
        return self._level

    @level.setter
    def level(self, level: Quantity) -> None:
        self._level = parse(level, "dBm")

    @property
    def calibration(self) -> Calibration | None:
        if self._calibration is None and self._own_grid is not None:
            levels = calibration_levels(self._rig, SIMULATED_LEVEL)
            self.calibrate(simulated_kit(), frequencies=self._own_grid, levels=levels)
        return self._calibration

    @calibration.setter
    def calibration(self, calibration: Calibration | PathLike | None) -> None:
        if not (calibration is None or isinstance(calibration, Calibration)):
            calibration = Calibration.load(calibration)
        self._calibration: Calibration | None = calibration
        self._compared = False

    @property
    def rf_may_be_on(self) -> bool:
        """False only when the generator has confirmed that RF is off."""
        return not (self._rig.confirmed_off and self.generator.switchable)

    def snapshot(self) -> dict[str, Any]:
        """The time, instruments, level and calibration, as results record them."""
        now = {"measured": timestamp(time.time()), "bench": self._rig.describe(), "settings": {"level": self.level}}
        return now | provenance(self._calibrated())

    def _calibrated(self) -> Calibration:
        if (calibration := self.calibration) is None:
            raise InputError("there is no calibration. Make one with `sixport calibrate`, and give it with --cal.")
        return calibration

    def _ready_for(self, grid: Array) -> Calibration:
        """All that can be refused is refused here, before RF goes on."""
        calibration = self._calibrated()
        record_of(calibration).check_unit(self.detectors.unit)
        record_of(calibration).correction.check_covers(grid)
        self._rig.check(grid[[0, -1]], [self.level])
        if not self._compared:
            warn_of_other_bench(calibration, self._rig.describe())
            self._compared = True
        return calibration

    def _recording(self, path: PathLike | None, resume: bool, settings: dict[str, Any]) -> Recording:
        metadata = {"software": SOFTWARE, "bench": self._rig.describe(), "settings": settings}
        return Recording(path, resume, self.detectors.unit, metadata)

    def _refresh_dark(self, name: str, frequency: float, age: float, averaging: Averaging) -> None:
        if self.generator.switchable and not (self._dark and time.time() - self._dark[0].time < age):
            self._dark = self._rig.dark(name, frequency, averaging.count)

    def _solve(self, calibration: Calibration, dark: list[Row], rows: list[Row]) -> Point:
        return record_of(calibration).solve(from_rows(dark + rows, self.detectors.unit, {}))[0]

    def _take(
        self, calibration: Calibration, name: str, frequency: float, averaging: Averaging, then: float | None = None
    ) -> list[Row]:
        read = partial(self._rig.read, name, frequency, self.level, then=None if averaging.target else then)
        return averaging.take(read, partial(self._solve, calibration, self._dark))

    def measure(self, frequency: Quantity, *, averages: int = 1, target_uncertainty: float | None = None) -> Point:
        """Γ at one frequency. With a target, it is read until its uncertainty is that low, or flagged "noisy"."""
        grid, averaging = frequency_grid(frequency, frequency, 1), Averaging(averages, target_uncertainty)
        calibration = self._ready_for(grid)
        with self._rig.switching_off():
            self._refresh_dark("dut", grid.item(), _DARK_AGE, averaging)
            rows = self._take(calibration, "dut", grid.item(), averaging)
        warn_of_gain(point := self._solve(calibration, self._dark, rows))
        return point

    @contextmanager
    def _sweeping(
        self, grid: Array, averaging: Averaging, name: str, record: PathLike | None, resume: bool
    ) -> Iterator[tuple[Calibration, Recording, Iterator[list[Row]]]]:
        """The rows of each point that is not in the recording yet."""
        whole_number(len(grid) * averaging.count, "points times averages", MAX_ROWS)
        check_name(name)
        calibration = self._ready_for(grid)
        settings = describe_grid(grid) | {"name": name, "level": self.level, "averages": averaging.count}
        settings |= {"target_uncertainty": averaging.target, "calibration": calibration.identifier}

        def points() -> Iterator[list[Row]]:
            done = recording.measured(name)
            if left := [frequency for frequency in grid.tolist() if frequency not in done]:
                self._refresh_dark(name, left[0], 0, averaging)
                recording.add(self._dark)
            for frequency, then in zip_longest(left, left[1:]):
                recording.add(rows := self._take(calibration, name, frequency, averaging, then))
                yield rows
            recording.finish()

        with self._recording(record, resume, settings) as recording, self._rig.switching_off():
            yield calibration, recording, points()

    def sweep(
        self,
        start: Quantity | None = None,
        stop: Quantity | None = None,
        points: int = 201,
        *,
        log: bool = False,
        frequencies: Iterable[Quantity] | None = None,
        segments: Iterable[Segment] | None = None,
        averages: int = 1,
        target_uncertainty: float | None = None,
        name: str = "dut",
        record: PathLike | None = None,
        resume: bool = False,
        progress: routine.Progress | None = None,
    ) -> Sweep:
        """Measure from `start` to `stop`, at listed `frequencies`, or over `segments` of (start, stop, points).

        `record` is a file that gets each point's raw readings at once; `resume` continues it.
        `progress` is called with the points done and their total.
        """
        grid = frequency_grid(start, stop, points, log, frequencies, segments)
        routine.check_callbacks(progress=progress)
        with self._sweeping(grid, Averaging(averages, target_uncertainty), name, record, resume) as parts:
            calibration, recording, taken = parts
            for done, _ in enumerate(taken, len(recording.measured(name)) + 1):
                if progress:
                    progress(done, len(grid))
        return solved(recording.readings(), calibration)

    def iter_sweep(
        self,
        start: Quantity | None = None,
        stop: Quantity | None = None,
        points: int = 201,
        *,
        log: bool = False,
        frequencies: Iterable[Quantity] | None = None,
        segments: Iterable[Segment] | None = None,
        averages: int = 1,
        target_uncertainty: float | None = None,
        name: str = "dut",
        record: PathLike | None = None,
        resume: bool = False,
    ) -> Iteration[Point, None, None]:
        """Like `sweep`, but each point comes as soon as it is measured. On resuming, only the new ones come."""
        grid = frequency_grid(start, stop, points, log, frequencies, segments)
        with self._sweeping(grid, Averaging(averages, target_uncertainty), name, record, resume) as parts:
            warned = False
            for rows in parts[2]:
                point = self._solve(parts[0], self._dark, rows)
                warned = warned or warn_of_gain(point)
                yield point

    def _shown_sweep(self, grid: Array, averages: int, show: Callable[[Point], object]) -> Sweep:
        """Each point is shown as it comes. The result is solved as a whole, which can tell drift from noise."""
        with self._sweeping(grid, Averaging(averages, None), "dut", None, False) as (calibration, recording, taken):
            for rows in taken:
                show(self._solve(calibration, self._dark, rows))
        return solved(recording.readings(), calibration)

    def monitor(
        self,
        frequency: Quantity,
        *,
        interval: Quantity = 0,
        count: int | None = None,
        duration: Quantity | None = None,
        averages: int = 1,
    ) -> Iteration[Sample, None, None]:
        """Points at one frequency, with unwrapped phase and displacement, until `count`, `duration` or for ever."""
        grid, averaging = frequency_grid(frequency, frequency, 1), Averaging(averages, None)
        seconds, span = parse_duration(interval), None if duration is None else parse_duration(duration)
        count = None if count is None else whole_number(count, "count", sys.maxsize)
        calibration = self._ready_for(grid)

        def measure() -> Point:
            # Fast logging is not interrupted for dark readings: the phase could slip in the gap.
            self._refresh_dark("dut", grid.item(), _DARK_AGE if seconds >= 1 else float("inf"), averaging)
            return self._solve(calibration, self._dark, self._take(calibration, "dut", grid.item(), averaging))

        with self._rig.switching_off():
            self._refresh_dark("dut", grid.item(), 0, averaging)
            yield from samples(measure, seconds, count, span)

    @contextmanager
    def _connecting(self, kit: Kit, grid: Array, connect: routine.Connect | None) -> Iterator[routine.Connect]:
        """On a simulated or emulated bench, the standards connect themselves."""
        handler = self._handler or (LocalHandler(self.simulator) if self.simulator and not connect else None)
        if handler is None:
            yield connect or routine.connect_by_hand
            return

        def attach(name: str) -> object:
            answer = connect(name) if connect else None
            attach_standard(handler, kit, name, grid)
            return answer

        try:
            yield attach
        finally:
            handler.release()

    def calibrate(
        self,
        kit: Kit | PathLike,
        start: Quantity | None = None,
        stop: Quantity | None = None,
        points: int = 41,
        *,
        log: bool = False,
        frequencies: Iterable[Quantity] | None = None,
        levels: Iterable[Quantity] | None = None,
        averages: int = 1,
        connect: routine.Connect | None = None,
        on_doubt: routine.OnDoubt | None = None,
        record: PathLike | None = None,
        resume: bool = False,
        redo: Iterable[str] = (),
        progress: routine.Progress | None = None,
        exclude: Iterable[str] = (),
        assume_c_zero: bool = False,
        laws_from: Calibration | None = None,
        refresh: Calibration | None = None,
        strict: bool = False,
    ) -> Calibration:
        """Measure the kit's standards, fit them, and use the result from now on.

        `connect(name)` connects a standard, and may return "skip", or "redo" for the one before; by default the
        console asks. `on_doubt(name, problem)` may return "redo" or "skip". `redo` names standards to measure again
        when resuming. `averages` readings are kept for each level and standard. The last five options are those of
        `sixport_daq.calibrate`.
        """
        kit = kit if isinstance(kit, Kit) else Kit.load(kit)
        if refresh and start is None and frequencies is None:
            frequencies = refresh.frequency
        grid = frequency_grid(start, stop, points, log, frequencies)
        options: dict[str, Any] = {"assume_c_zero": assume_c_zero, "laws_from": laws_from, "refresh": refresh}
        options["exclude"] = (exclude,) if isinstance(exclude, str) else tuple(exclude)
        steps = calibration_levels(self._rig, self.level) if levels is None else [parse(x, "dBm") for x in levels]
        whole_number(len(steps), "the number of levels", 1000)
        averages = Averaging(averages, None).count
        check_size(3 if refresh else len(names_to_fit(kit, options["exclude"])), len(grid), len(steps), averages)
        names = check_plan(kit, grid, self.detectors.law, self.detectors.unit, **options)
        redo = routine.to_redo(redo, kit, names)
        routine.check_callbacks(connect=connect, on_doubt=on_doubt, progress=progress)
        self._rig.check(grid[[0, -1]], steps)
        fingerprint = hashlib.sha256(json.dumps(kit_to_json(kit), sort_keys=True).encode()).hexdigest()[:12]
        settings = (
            describe_grid(grid)
            | {"levels": steps, "kit": fingerprint}
            | ({"averages": averages} if averages > 1 else {})
        )
        with self._recording(record, resume, settings) as recording, self._connecting(kit, grid, connect) as attach:
            for name in redo:
                recording.discard(name)
            on_doubt = on_doubt or (routine.settle_by_hand if attach is routine.connect_by_hand else routine.only_warn)
            routine.Routine(self._rig, recording, kit, names, grid, steps, averages, attach, on_doubt, progress).run()
            self.calibration = result = calibrate(recording.readings(), kit, strict=strict, **options)
            recording.finish()
        return result

    def verify(
        self,
        device: str | PathLike,
        *,
        kit: Kit | None = None,
        uncertainty: float | None = None,
        between: bool = False,
        connect: routine.Connect | None = None,
        progress: routine.Progress | None = None,
    ) -> Verification:
        """Measure a known device at the calibration's frequencies. It is a standard's name, or a .s1p file.

        With `between` it is also measured midway between them, where the junction is interpolated.
        """
        calibration = self._calibrated()
        known, grid = KnownDevice.find(device, calibration, kit, uncertainty), calibration.frequency
        grid = with_midpoints(grid) if between else grid
        known.kit.gamma(known.name, grid)
        self._ready_for(grid)
        with self._connecting(known.kit, grid, connect) as attach:
            if attach is not routine.connect_by_hand:
                attach(known.name)
            return known.judge(self.sweep(frequencies=grid, name=known.name, progress=progress))
