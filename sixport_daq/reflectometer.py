"""The instrument as users see it. It reads their arguments, and leaves the work to `loop`."""

import sys
import time
from collections.abc import Generator as Iteration
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, Self

from sixport_daq.benches.opening import load_bench, make_engine
from sixport_daq.calibration import Calibration, Kit
from sixport_daq.calibration.request import Curves, Junctions, Request
from sixport_daq.config.bench import States
from sixport_daq.core.capture import Capture
from sixport_daq.core.errors import InputError, InstrumentError, warn
from sixport_daq.core.foreign import Frequency
from sixport_daq.core.results import Point, Sample
from sixport_daq.core.units import Frequencies, Quantity, parse, parse_duration, parse_frequency
from sixport_daq.drivers import Detectors, Generator, Sensor, Switch
from sixport_daq.drivers.pair import DetectorPair
from sixport_daq.drivers.settings import DEFAULT_LEVEL
from sixport_daq.files.networks import Touchstone
from sixport_daq.files.storage import PathLike, timestamp
from sixport_daq.loop import capturing, measuring, switch_kit
from sixport_daq.loop.batch import POINTS, Adjust, Station, Wanted
from sixport_daq.loop.batch_operators import Attendant, OnResult, Scanner
from sixport_daq.loop.checkup import BenchCheck, check_up
from sixport_daq.loop.engine import ANY_DUT, Engine
from sixport_daq.loop.levels import Hold, Levels, level_steps, parse_levels
from sixport_daq.loop.measuring import SweepPlan
from sixport_daq.loop.plan import Averaging, Segment, calibrated_band, frequency_grid, one_frequency, whole_number
from sixport_daq.loop.rig import Rig
from sixport_daq.loop.routine import CalibrationPlan, Connect, OnDoubt, Progress, check_callbacks
from sixport_daq.loop.scanning import Axis, Move, Route, Spot, measure_scan
from sixport_daq.loop.series import Intervals, Series, calibrations_of
from sixport_daq.loop.switchboard import Feed, Switchboard, choose_port
from sixport_daq.loop.tracking import TrackedResonance, track_resonance
from sixport_daq.records.batch import Batch
from sixport_daq.records.batch_folder import as_mask
from sixport_daq.results.limits import Limits
from sixport_daq.results.solving import provenance
from sixport_daq.results.sweep import AnySweep, Sweep
from sixport_daq.results.verification import KnownDevice, Verification
from sixport_daq.signals.radar.turns import fixed_reflection_of
from sixport_daq.sim.bench import SimulatedBench, simulator_of


def _timing(count: int | None, duration: Quantity | None, interval: Quantity) -> tuple[int | None, float | None, float]:
    seconds, span = parse_duration(interval), None if duration is None else parse_duration(duration)
    return None if count is None else whole_number(count, "count", sys.maxsize), span, seconds


class Reflectometer:
    """A generator, detectors and a calibration, of one six-port or two. RF is on only while a method measures."""

    def __init__(
        self,
        generator: Generator,
        detectors: Detectors | tuple[Detectors, Detectors],
        calibration: Calibration | PathLike | None = None,
        *,
        level: Quantity = DEFAULT_LEVEL,
        max_level: Quantity | None = None,
        switch: Switch | None = None,
        standards: Mapping[str, str | int] | None = None,
        duts: Mapping[str, str | int] | None = None,
        feed: Switch | None = None,
        states: States | None = None,
        sensor: Sensor | None = None,
    ) -> None:
        """Nothing is connected until it is needed. `max_level` is the same as `level` if left out.

        `standards` and `duts` give, by name, the positions of what is wired to the `switch`.
        A power `sensor` is read in a calibration, as the kit's standard that has a `power_uncertainty`.

        A dual six-port has a pair of `detectors` (or one that reads eight) and a `feed`. Its `states` are positions of
        that switch, in a list or by name; by default, all. Each position of its `switch` connects both ports.
        """
        if switch is None and (standards or duts):
            raise InputError("`standards` and `duts` are positions of a switch. Give the `switch` too.")
        if not feed and (states or isinstance(detectors, tuple | list)):
            raise InputError("a dual six-port has two sets of detectors and a `feed`.")
        board = None if switch is None else Switchboard(switch, standards or {}, duts or {}, bool(feed))
        detectors = DetectorPair(detectors) if isinstance(detectors, tuple | list) else detectors
        highest = parse(level if max_level is None else max_level, "dBm")
        rig = Rig(generator, detectors, highest, board, Feed(feed, states) if feed else None, sensor)
        self._engine = make_engine(rig, parse(level, "dBm"))
        self.calibration = calibration

    @classmethod
    def open(cls, bench: PathLike, calibration: Calibration | PathLike | None = None) -> Self:
        """Connect to the instruments of a bench file, or to "sim", which calibrates itself."""
        engine = load_bench(bench)
        meter = cls(engine.generator, engine.detectors, None, level=engine.level, max_level=engine.rig.max_level)
        meter._engine, meter.calibration = engine, calibration
        return meter.__enter__()

    def __enter__(self) -> Self:
        self._engine.open()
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
        self._engine.close()

    @property
    def _rig(self) -> Rig:
        return self._engine.rig

    @property
    def generator(self) -> Generator:
        return self._engine.generator

    @property
    def detectors(self) -> Detectors:
        return self._engine.detectors

    @property
    def switch(self) -> Switch | None:
        """The one on the test ports, or else that of a feed."""
        return selector.switch if (selector := self._rig.board or self._rig.feed) else None

    @property
    def simulator(self) -> SimulatedBench | None:
        """The simulated bench behind this reflectometer, if it runs in this process."""
        return simulator_of(self.generator)

    @property
    def level(self) -> float:
        """The generator's level for measurements, in dBm. A correlator's calibration sets it to its own."""
        return self._engine.level

    @level.setter
    def level(self, level: Quantity) -> None:
        self._engine.level = parse(level, "dBm")

    @property
    def calibration(self) -> Calibration | None:
        return self._engine.calibration()

    @calibration.setter
    def calibration(self, calibration: Calibration | PathLike | None) -> None:
        self._engine.use(None if calibration is None else Calibration.load(calibration))

    @property
    def rf_may_be_on(self) -> bool:
        """False only when the generator has confirmed that RF is off."""
        return self._rig.rf_may_be_on

    def snapshot(self) -> dict[str, Any]:
        """The time, instruments, level and calibration, as results record them."""
        now = {
            "measured": timestamp(time.time()),
            "bench": self._rig.describe(),
            "settings": {"level": self.level},
        }
        return now | provenance(self._engine.required_calibration())

    def check(
        self, frequency: Quantity | None = None, *, duration: Quantity | None = None, quick: bool = False
    ) -> BenchCheck:
        """What `sixport check` finds, in under a minute. With a `duration`, noise and drift are watched that long.

        A `quick` one only sees that the detectors respond and stay in range.
        """
        hertz = None if frequency is None else parse_frequency(frequency)
        return check_up(self._engine, hertz, None if duration is None else parse_duration(duration), quick)

    def _band(self) -> tuple[float, float]:
        return calibrated_band(self._rig, [self._engine.required_calibration()])

    def measure(
        self,
        frequency: Quantity | None = None,
        *,
        averages: int = 1,
        target_uncertainty: float | None = None,
        hold_incident: Quantity | None = None,
        hold_absorbed: Quantity | None = None,
    ) -> Point:
        """Γ, or S, at one frequency. With a target, Γ is read until its uncertainty is that low, or flagged "noisy".

        Here and in the other methods, a fixed source needs no frequency.
        """
        grid = one_frequency(frequency, self._engine.only_frequency)
        plan = SweepPlan(grid, Averaging(averages, target_uncertainty), hold=Hold.of(hold_incident, hold_absorbed))
        return measuring.measure_point(self._engine, plan)

    def sweep(
        self,
        start: Quantity | Frequency | None = None,
        stop: Quantity | None = None,
        points: int = 201,
        *,
        log: bool = False,
        frequencies: Frequencies | None = None,
        segments: Iterable[Segment] | None = None,
        averages: int = 1,
        target_uncertainty: float | None = None,
        name: str = "dut",
        record: PathLike | None = None,
        resume: bool = False,
        progress: Progress | None = None,
        levels: Levels | None = None,
        hold_incident: Quantity | None = None,
        hold_absorbed: Quantity | None = None,
    ) -> AnySweep:
        """Measure from `start` to `stop`, at listed `frequencies`, or over `segments` of (start, stop, points).

        With none of those, the `points` span the calibration's band.
        `record` is a file that gets each point's raw readings at once; `resume` continues it.
        `progress` is called with the points done and their total. A dual six-port gives a TwoPortSweep.

        `levels`, a list or like "-20:0:11", are swept in rising order and kept apart. `hold_incident` or
        `hold_absorbed` is a power to hold by correcting the level, within `max_level`; a miss is flagged "off-target".
        """
        grid = frequency_grid(start, stop, points, log, frequencies, segments, self._band)
        hold = Hold.of(hold_incident, hold_absorbed)
        plan = SweepPlan(grid, Averaging(averages, target_uncertainty), name, record, resume, level_steps(levels), hold)
        return measuring.measure_sweep(self._engine, plan, progress)

    def iter_sweep(
        self,
        start: Quantity | Frequency | None = None,
        stop: Quantity | None = None,
        points: int = 201,
        *,
        log: bool = False,
        frequencies: Frequencies | None = None,
        segments: Iterable[Segment] | None = None,
        averages: int = 1,
        target_uncertainty: float | None = None,
        name: str = "dut",
        record: PathLike | None = None,
        resume: bool = False,
        levels: Levels | None = None,
        hold_incident: Quantity | None = None,
        hold_absorbed: Quantity | None = None,
    ) -> Iteration[Point, None, None]:
        """Like `sweep`, but each point comes as soon as it is measured. On resuming, only the new ones come.

        A dual six-port's points come during the feed's last state, as each takes readings from all.
        """
        grid = frequency_grid(start, stop, points, log, frequencies, segments, self._band)
        hold = Hold.of(hold_incident, hold_absorbed)
        plan = SweepPlan(grid, Averaging(averages, target_uncertainty), name, record, resume, level_steps(levels), hold)
        yield from measuring.sweep_points(self._engine, plan)

    def scan(
        self,
        move: Move,
        positions: Iterable[Spot] | None = None,
        *,
        x: Axis | None = None,
        y: Axis | None = None,
        z: Axis | None = None,
        frequency: Quantity | None = None,
        frequencies: Frequencies | None = None,
        start: Quantity | Frequency | None = None,
        stop: Quantity | None = None,
        points: int = 21,
        averages: int = 1,
        reference: Spot | None = None,
        reference_every: int | None = None,
        name: str = "dut",
        record: PathLike | None = None,
        resume: bool = False,
        progress: Progress | None = None,
    ) -> Sweep:
        """Map a surface: at each of the `positions`, or on a grid whose `x`, `y` and `z` are lists or "0mm:10mm:21".

        `move(x=, y=, z=)` gets metres for the axes that are scanned, and returns when the stage stands still.
        The `reference` spot is visited first, last and after every `reference_every` spots (20), to take drift out.
        `progress` is called with the spots done and their total. The rest is as for `sweep`.
        """
        route = Route.of(positions, (x, y, z), reference, reference_every)
        if frequency is not None and frequencies is not None:
            raise InputError("give `frequency` or `frequencies`, not both.")
        listed = frequencies if frequency is None else [frequency]
        grid = frequency_grid(start, stop, points, False, listed, otherwise=self._engine.only_frequency)
        plan = SweepPlan(grid, Averaging(averages), name, record, resume)
        return measure_scan(self._engine, plan, route, move, progress)

    def series(
        self,
        start: Quantity | Frequency | None = None,
        stop: Quantity | None = None,
        points: int = 201,
        *,
        frequencies: Frequencies | None = None,
        averages: int = 1,
        duts: Iterable[str] | Mapping[str, Calibration | PathLike] = (),
        repeat: int | None = 1,
        interval: Quantity = 0,
        calibrate_every: Quantity | None = None,
        refresh_every: Quantity | None = None,
        verify_every: Quantity | None = None,
    ) -> Iteration[AnySweep, None, None]:
        """Sweep each of a switch's `duts`, `repeat` times or for ever (None), starting a round every `interval`.

        A mapping gives each DUT its own calibration. Between sweeps, the switch's standards renew, refresh and verify
        the calibrations as often as asked. While a sweep is in your hands, `calibration` is the one that gave it.
        """
        engine, averaging = self._engine, Averaging(averages)
        own = duts if isinstance(duts, Mapping) else {}
        names = [duts] if isinstance(duts, str) else duts
        calibrations = calibrations_of(engine, [(name, own.get(name)) for name in names], ANY_DUT)
        band = partial(calibrated_band, self._rig, calibrations.values())
        grid = frequency_grid(start, stop, points, False, frequencies, otherwise=band)
        series = Series(engine, calibrations, grid, Intervals.of(calibrate_every, refresh_every, verify_every))
        for _ in series.rounds(repeat, parse_duration(interval)):
            for name, recalibration in series.recalibrations.items():
                recalibration.run_due()
                yield measuring.measure_sweep(engine, SweepPlan(grid, averaging, name))

    def batch(
        self,
        folder: PathLike,
        limits: Limits | PathLike | None = None,
        start: Quantity | Frequency | None = None,
        stop: Quantity | None = None,
        points: int | None = None,
        *,
        frequencies: Frequencies | None = None,
        averages: int | None = None,
        serials: PathLike | Iterable[str] | Scanner | None = None,
        check: PathLike | None = None,
        check_every: int | None = None,
        check_uncertainty: float | None = None,
        dut: str | None = None,
        adjust: Adjust | None = None,
        connect: Connect | None = None,
        on_result: OnResult | None = None,
        resume: bool = False,
    ) -> Batch:
        """Measure device after device against `limits`, and save each in the `folder` at once.

        `serials` is a list, its file, a range like "SN01..SN20", or a function that gives each and at last None.
        `connect(name)` connects a device or the `check` standard, and may return "skip" or "stop"; by default the
        console asks. `on_result(measurement)` may return "redo". `adjust(sweep)` may take a fixture off.
        If the check fails twice, CalibrationRejected is raised. With `resume`, what is left out is as it was.
        """
        check_callbacks(connect=connect, on_result=on_result, adjust=adjust)
        engine, grid = self._engine, None
        if any(one is not None for one in (start, stop, points, frequencies)):
            count = POINTS if points is None else points
            grid = frequency_grid(start, stop, count, frequencies=frequencies, otherwise=self._band)
        scanner, listed = (serials, None) if callable(serials) else (None, serials)
        if connect and serials is None and not resume:
            raise InputError("`connect` is told each serial number. Give them as `serials`.")
        checks = None if check is None else str(check), check_uncertainty, check_every
        wanted = Wanted(None if limits is None else as_mask(limits), grid, None, averages, dut, listed, *checks)
        engine.required_calibration()  # a simulated bench makes it now, and keeps it
        with engine.keeping_calibration():
            operator = Attendant(engine.handler is not None, None, connect, scanner, on_result)
            return Station(engine, folder, wanted, resume, adjust).run(operator)

    def monitor(
        self,
        frequency: Quantity | None = None,
        *,
        interval: Quantity = 0,
        count: int | None = None,
        duration: Quantity | None = None,
        averages: int = 1,
        fixed_reflection: complex | str = 0,
    ) -> Iteration[Sample, None, None]:
        """Points at one frequency, until `count`, `duration` or for ever.

        Their unwrapped phase and displacement are those of Γ less the `fixed_reflection`, which is Γ with no target.
        On a dual six-port that Γ is S11, and the feed goes through all its states for each point.
        """
        plan = SweepPlan(one_frequency(frequency, self._engine.only_frequency), Averaging(averages))
        timing, fixed = _timing(count, duration, interval), fixed_reflection_of(fixed_reflection) or 0
        yield from measuring.measure_samples(self._engine, plan, *timing, fixed)

    def monitor_resonance(
        self,
        start: Quantity | Frequency | None = None,
        stop: Quantity | None = None,
        points: int = 201,
        *,
        near: Quantity | None = None,
        parameter: str = "S11",
        interval: Quantity = 0,
        count: int | None = None,
        duration: Quantity | None = None,
        averages: int = 1,
    ) -> Iteration[TrackedResonance, None, None]:
        """Track a resonance with seven points a reading: the strongest, or that which is nearest to `near`.

        A sweep of `points` finds it, and finds it again after a jump. Until then, readings are flagged "no-resonance".
        """
        plan = SweepPlan(frequency_grid(start, stop, points, otherwise=self._band), Averaging(averages))
        hertz = None if near is None else parse_frequency(near)
        yield from track_resonance(self._engine, plan, parameter, hertz, _timing(count, duration, interval))

    def capture(
        self,
        frequency: Quantity | None = None,
        *,
        count: int | None = None,
        duration: Quantity | None = None,
        interval: Quantity = 0,
        record: PathLike | None = None,
        progress: Progress | None = None,
    ) -> Capture:
        """The detectors' readings at one frequency, as fast as they go, until `count`, `duration` or Ctrl-C."""
        hertz = one_frequency(frequency, self._engine.only_frequency).item()
        return capturing.capture(self._engine, hertz, *_timing(count, duration, interval), record, progress)

    def calibrate(
        self,
        kit: Kit | PathLike,
        start: Quantity | Frequency | None = None,
        stop: Quantity | None = None,
        points: int = 41,
        *,
        log: bool = False,
        frequencies: Frequencies | None = None,
        levels: Levels | None = None,
        averages: int = 1,
        connect: Connect | None = None,
        on_doubt: OnDoubt | None = None,
        record: PathLike | None = None,
        resume: bool = False,
        redo: Iterable[str] = (),
        progress: Progress | None = None,
        dut: str | None = None,
        junction: Junctions | None = None,
        ports: str | None = None,
        curves: Curves | None = None,
        exclude: Iterable[str] = (),
        assume_c_zero: bool = False,
        laws_from: Calibration | None = None,
        refresh: Calibration | None = None,
        strict: bool = False,
        operator: str | None = None,
        temperature: Quantity | None = None,
    ) -> Calibration:
        """Measure the kit's standards, fit them, and use the result from now on.

        `connect(name)` connects a standard, and may return "skip", or "redo" for the one before; by default the
        console asks. `on_doubt(name, problem)` may return "redo" or "skip". `redo` names standards to measure again
        when resuming. `averages` readings are kept for each level and standard. The options from `junction` on are
        those of `sixport_daq.calibrate`.

        A switch connects its own standards, without `connect`. Others take the place of its `dut`, or of the first.
        """
        kit = Kit.load(kit)
        if refresh and start is None and frequencies is None:
            frequencies = refresh.frequency
        grid = frequency_grid(start, stop, points, log, frequencies, otherwise=self._rig.fixed_frequency)
        request = Request.of(
            junction=junction,
            ports=ports,
            curves=curves,
            exclude=exclude,
            assume_c_zero=assume_c_zero,
            laws_from=laws_from,
            refresh=refresh,
            strict=strict,
            operator=operator,
            temperature=temperature,
        )
        steps = self._engine.calibration_levels() if levels is None else parse_levels(levels)
        plan = CalibrationPlan(kit, grid, steps, averages, request, dut)
        return self._engine.calibrate(
            plan, connect=connect, on_doubt=on_doubt, progress=progress, record=record, resume=resume, redo=redo
        )

    def characterise(
        self,
        path: PathLike,
        kit: Kit | PathLike | None = None,
        start: Quantity | Frequency | None = None,
        stop: Quantity | None = None,
        points: int = 41,
        *,
        frequencies: Frequencies | None = None,
        dut: str | None = None,
        verification: Iterable[str] | None = None,
        stored: bool = False,
        averages: int = 1,
        connect: Connect | None = None,
        on_doubt: OnDoubt | None = None,
        record: PathLike | None = None,
        resume: bool = False,
        redo: Iterable[str] = (),
        progress: Progress | None = None,
    ) -> Kit:
        """Define the switch's standards as they look from a DUT's connector, and save them as a kit at `path`.

        The real `kit` is connected there by hand, as for `calibrate`. `verification` names the standards to keep out
        of fits; by default, one named "check". With `stored`, a LibreCAL's memory is read and nothing is measured;
        `kit` then defines the standards on its other connectors.
        """
        engine, board = self._engine, switch_kit.board_with_standards(self._rig)
        files = switch_kit.KitFiles.beside(path, board, verification)
        kit = None if kit is None else Kit.load(kit)
        choose_port(board, dut)
        if stored:
            limited = start or stop or frequencies is not None
            span = frequency_grid(start, stop, 2, False, frequencies)[[0, -1]] if limited else None
            return switch_kit.stored_kit(engine.rig, files, kit, span)
        if kit is None:
            raise InputError("give the real kit that the switch is measured against, with --kit.")
        if not board.duts:
            raise InputError("the real kit is connected in a DUT's place. Give one a position under [switch.duts].")
        grid = frequency_grid(start, stop, points, False, frequencies, otherwise=self._rig.fixed_frequency)
        plan = CalibrationPlan(kit, grid, engine.calibration_levels(), averages, dut=dut, by_hand=True)
        with engine.keeping_calibration():
            engine.calibrate(
                plan, connect=connect, on_doubt=on_doubt, progress=progress, record=record, resume=resume, redo=redo
            )
            return switch_kit.measured_kit(engine, files, progress)

    def verify(
        self,
        device: Touchstone,
        *,
        kit: Kit | None = None,
        uncertainty: float | None = None,
        between: bool = False,
        connect: Connect | None = None,
        progress: Progress | None = None,
    ) -> Verification:
        """Measure a known device at the calibration's frequencies. It is a standard's name, a file or a Network.

        With `between` it is also measured midway between them, where the junction is interpolated.
        """
        known = KnownDevice.find(device, self._engine.required_calibration(), kit, uncertainty)
        return measuring.measure_known(self._engine, known, between, connect, progress)


def engine_of(meter: Reflectometer) -> Engine:
    """The one way in for the package's modules. It is a function, so that users do not see it among the members."""
    return meter._engine  # noqa: SLF001
