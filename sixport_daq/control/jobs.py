"""What the controller's thread does with the instruments: sweep, calibrate, and measure a batch."""

import time
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

from sixport_daq.calibration import Calibration, Kit, calibrate
from sixport_daq.control.batch import PanelOperator
from sixport_daq.control.interrupted import (
    FILE_NAME,
    READINGS,
    interrupted_in,
    refusal_to_resume,
)
from sixport_daq.control.journal import decided, from_views
from sixport_daq.control.panel import FIRST_POINTS, GO_ON, Panel
from sixport_daq.control.state import Run, SweepSettings, has_absolute_power
from sixport_daq.core.errors import CalibrationRejected, InputError
from sixport_daq.core.results import Point
from sixport_daq.drivers.tap import session
from sixport_daq.files.recording import OtherSettings
from sixport_daq.files.storage import check_writable
from sixport_daq.loop.batch import Station, Wanted
from sixport_daq.loop.connection import Cancelled
from sixport_daq.loop.engine import ANY_DUT, Engine
from sixport_daq.loop.measuring import SweepPlan, measure_sweep
from sixport_daq.loop.plan import Averaging, frequency_grid
from sixport_daq.loop.routine import CalibrationPlan
from sixport_daq.loop.series import Intervals, Recalibration, check_duts
from sixport_daq.records.batch_folder import save_table_and_overlay
from sixport_daq.results.sweep import NPortSweep, Sweep

_REDRAW = 0.1  # seconds between partial traces
_CONNECTING = {"go": "Measure", "skip": "Skip it", "redo": "Redo the one before"}
_ON_DOUBT = {"redo": "Measure it again", "keep": "Keep it", "skip": "Skip it"}


class Jobs(Panel):
    """Only `answer`, `simulate`, `check`, `use_kit` and the methods of `rf` may be called while a job runs.

    Sweeps and calibrations raise Cancelled once they are `superseded`; connecting does so only on `closing`.
    """

    def use(self, calibration: Calibration, name: str, resume: bool) -> None:
        self.check(calibration, name)  # again, as a reconnection may have come between
        self._publish(error=None, suspect=None)
        self._adopt(calibration, name)
        if resume:
            self.sweep()

    def carry_out(self, run: Run) -> None:
        self._run = run
        try:
            self.sweep(run.settings)
        finally:
            self._run = None

    def sweep(
        self, settings: SweepSettings | None = None, dut: str | None = None, intervals: Intervals | None = None
    ) -> None:
        """Until it is cancelled, unless a run wants only one. Without settings, the last ones hold."""
        engine = self._begin("sweeping")
        if dut:
            check_duts(engine, [dut])
        if settings:
            self._dut, self._intervals = dut or ANY_DUT, intervals or Intervals()
        if (settings := settings or self._settings) is None:
            return
        engine.level = settings.level
        with engine.rig.cancel_when(self._unwanted):
            self._repeat_sweep(engine, settings)

    def _repeat_sweep(self, engine: Engine, settings: SweepSettings) -> None:
        grid = frequency_grid(settings.start, settings.stop, settings.points)
        plan = SweepPlan(grid, Averaging(settings.averages), self._dut)
        schedule = Recalibration(
            engine, engine.ready_for(grid), self._intervals, lambda text: self._publish(upkeep=text)
        )
        load = engine.aim(plan.name)
        trace: dict[float, Point] = {}
        drawn, accepted = time.monotonic(), False

        def due() -> bool:
            """Whether to redraw. It is asked after each point; the first shows that the settings were accepted."""
            nonlocal drawn, accepted
            if not accepted:
                if engine.rig.feed and settings != self._settings:  # nothing else would replace it for a whole sweep
                    self.shown = None
                self._settings, self.finished, accepted = settings, None, True
                self._publish(settings=asdict(settings), load=load)
            if late := time.monotonic() - drawn > _REDRAW:
                drawn = time.monotonic()
            return late

        def show(point: Point) -> None:
            if trace and has_absolute_power(point) != has_absolute_power(next(iter(trace.values()))):
                trace.clear()  # a scheduled calibration has changed the kind of power
            trace[point.frequency] = point
            if due():
                self.shown, self.live = Sweep.from_points(trace.values()), True
                self._publish()

        def count(done: int, total: int) -> None:
            if due():
                self._publish(progress=done / total)

        while True:
            with engine.keeping_calibration():  # the views must hear of any that stays in use
                latest = schedule.run_due()
            if latest is not self.calibration and schedule.wanted:
                self._adopt(latest, keep_trace=True)
            plan = replace(plan, by_level=bool(self.wanting_power))
            sweep = measure_sweep(engine, plan, count) if engine.rig.feed else measure_sweep(engine, plan, show=show)
            sweep.metadata["settings"] = asdict(settings)
            self.shown = self.finished = sweep
            drawn, self.live = time.monotonic(), True
            self.rf.end_warning()
            self._publish(sweeps=self._publisher.state.get("sweeps", 0) + 1, progress=None)
            if self._run:
                self._run.calibration, self._run.result = self.calibration, sweep
                if not self._run.repeat:
                    return
            engine.rig.rest(_REDRAW / 2)

    def batch(self, folder: str, wanted: Wanted, resume: bool) -> None:
        """It waits for its operator with RF off, and ends if the last view leaves while it measures."""
        engine = self._begin("batch")

        def show(sweep: NPortSweep) -> None:
            self.shown = self.finished = sweep

        operator = PanelOperator(
            folder, self._publisher, lambda prompt: self._answered(prompt.text, prompt.choices, prompt.takes_serial)
        )
        with engine.keeping_calibration(), engine.rig.cancel_when(self._unwanted):
            station = Station(engine, folder, wanted, resume)
            self.shown, self.finished, self.batch_limits = None, None, station.mask
            operator.publish(station.batch)
            try:
                station.run(operator, lambda done, total: self._publish(progress=done / total), show)
            finally:
                self._publish(question=None, rf=self.rf.resting(), progress=None)
                if save_table_and_overlay(station.batch, folder):
                    operator.publish(station.batch, overlay=time.time_ns() // 1000)

    def _progress(self, done: int, total: int) -> None:
        self._publish(progress=done / total)
        if session().decide(lambda: not self._publisher.viewers):
            self.disconnect()
            self._ask("Paused with RF off, as no page was open.", GO_ON)

    def calibrate(self, settings: SweepSettings, dut: str | None = None) -> None:
        kit, engine = self._required_kit(), self._begin("calibrating")
        engine.level, grid = settings.level, frequency_grid(settings.start, settings.stop, settings.points)
        with engine.rig.cancel_when(decided(self._superseded)):
            plan = CalibrationPlan(kit, grid, engine.calibration_levels(), dut=dut)
        if not (file := self._new_file()):
            self._scratch = self._scratch or TemporaryDirectory()
            file = str(Path(mkdtemp(dir=self._scratch.name)) / "simulated.cal")
        self._run_routine(plan, file + READINGS, resume=False)

    def resume(self) -> None:
        if interrupted := self._interrupted:
            plan = interrupted.plan(self._required_kit())
            self._begin("calibrating")
            try:
                self._run_routine(plan, interrupted.record, resume=True)
            except OtherSettings as problem:
                raise refusal_to_resume(problem) from problem

    def _required_kit(self) -> Kit:
        chosen = from_views(lambda: (self._given_kit, self._kit_name) if self._kit_name else None)
        if chosen and chosen[0] and session().replays:
            self.use_kit(chosen[0], chosen[1])
        if self._kit is None:
            raise InputError("there is no kit to calibrate with. Choose one beside Kit, or load your own.")
        return self._kit

    def _run_routine(self, plan: CalibrationPlan, record: str, resume: bool) -> None:
        engine = self._connected()

        def measured(_: Kit) -> Calibration:
            with engine.rig.cancel_when(decided(self._superseded)):
                made = engine.calibrate(
                    plan,
                    connect=lambda name: self._ask(f"Connect “{name}”.", _CONNECTING),
                    on_doubt=lambda _, problem: self._ask(problem, _ON_DOUBT),
                    progress=self._progress,
                    record=record,
                    resume=resume,
                )
            if before := self._settings:  # the next sweep is over the band that was typed for this
                low, high = made.frequency[[0, -1]].tolist()
                points = before.points if before.points > 1 else FIRST_POINTS
                self._settings = SweepSettings(low, high, points, engine.level, before.averages)
            return made

        try:
            self._fit(measured, "" if self._simulator() else record.removesuffix(READINGS))
        except CalibrationRejected:
            self._offer(None)
            raise
        except (Cancelled, Exception):
            self._offer(interrupted_in(record) or self._interrupted)
            raise
        self._offer(None)

    def refit_without(self, standard: str) -> None:
        if rejected := self._rejected:
            self._publish(error=None, suspect=None)
            self._fit(lambda kit: calibrate(rejected.readings, kit, exclude=[standard]), self._new_file())

    def _new_file(self) -> str:
        """A real calibration took work, and goes to disk unasked."""
        if self._simulator():
            return ""
        check_writable(file := time.strftime(FILE_NAME))
        return file

    def _fit(self, fit: Callable[[Kit], Calibration], file: str) -> None:
        assert self._kit
        try:
            self._adopt(calibration := fit(self._kit), file)
        except CalibrationRejected as rejected:
            self._rejected = rejected
            self._publish(suspect=rejected.suspects[0] if len(rejected.suspects) == 1 else None)
            raise
        if file:
            calibration.save(file)
