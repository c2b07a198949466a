"""The one worker that owns the instruments. Tabs send it commands, and all see the same state."""

import queue
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import asdict
from typing import Any

from sixport_daq import (
    Calibration,
    CalibrationRejected,
    InputError,
    InstrumentError,
    Kit,
    Point,
    Reflectometer,
    SixportError,
    Sweep,
    calibrate,
)
from sixport_daq.drivers.manual import ManualGenerator
from sixport_daq.drivers.waiting import cancellable, pause
from sixport_daq.files.storage import check_writable
from sixport_daq.loop import exits
from sixport_daq.loop.plan import frequency_grid
from sixport_daq.sim import Antenna
from sixport_daq.summaries.calibration import health
from sixport_daq.web.commands import Answer, Command, Dut, Exclude, Settings

_REDRAW = 0.1  # seconds between partial traces
_NOTICES = 4


class _Stopped(BaseException):
    """The job was cut short by a command. It passes through drivers, which must not take it for a fault."""


class Station:
    """`state` is replaced, never changed, so other threads may read it. `changed` is called after each replacement."""

    def __init__(self, bench: str, calibration: Calibration | None, kit: Kit | None) -> None:
        self._bench, self._kit = bench, kit
        self.calibration = calibration
        self.changed: Callable[[], object] = lambda: None
        self.shown: Sweep | None = None  # the trace on the screen, which may be part old and part new
        self.finished: Sweep | None = None
        self.state: dict[str, Any] = {"activity": "idle", "rf": "unknown", "notices": [], "settings": {}}
        self.state["bench"] = bench
        self._meter: Reflectometer | None = None
        self._jobs: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._answers: queue.SimpleQueue[Answer] = queue.SimpleQueue()
        self._lock = threading.RLock()
        self._viewers = self._questions = 0
        self._rejected: CalibrationRejected | None = None
        self._settings: Settings | None = None
        self._closing = False
        try:
            self._connect()
        except InstrumentError as problem:  # the page offers to try again
            self._publish(fault=str(problem))
        exits.guard(self._stop_working)  # now, as the server puts these signal handlers back when it stops
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def _publish(self, **changes: Any) -> None:
        with self._lock:
            self.state = self.state | changes
        self.changed()

    def notice(self, text: str) -> None:
        with self._lock:
            self._publish(notices=[*(other for other in self.state["notices"] if other != text), text][-_NOTICES:])

    def watch(self, change: int) -> None:
        """A tab came (+1) or went (-1)."""
        self._viewers += change
        if change > 0 and self._viewers == 1 and self.state.get("dut") and self.state["activity"] != "calibrating":
            self._jobs.put(self._sweep)  # only a simulated generator starts unasked

    def submit(self, command: Command) -> None:
        if isinstance(command, Answer):
            self._answers.put(command)
        elif isinstance(command, Dut):
            self._set_dut(Antenna(command.resonance, command.resistance, command.q, command.delay))
        elif command.do == "dismiss":
            self._publish(notices=[], error=None, suspect=None)
        elif self.state["activity"] == "calibrating" and command.do != "stop":
            raise InputError("a calibration is under way. Finish or cancel it first.")
        elif isinstance(command, Settings):
            self._jobs.put(lambda: self._calibrate(command) if command.do == "calibrate" else self._sweep(command))
        elif isinstance(command, Exclude):
            self._jobs.put(lambda: self._refit(command.name))
        else:
            self._jobs.put(self._connect if command.do == "reconnect" else lambda: None)

    def _stop_working(self) -> None:
        self._closing = True
        self._jobs.put(None)

    def close(self) -> None:
        self._stop_working()
        self._thread.join()
        exits.release(self._stop_working)

    def _until(self, unwanted: Callable[[], bool]) -> AbstractContextManager[None]:
        """Ends the block in the middle of any wait, and between any two readings."""

        def check() -> None:
            if unwanted():
                raise _Stopped

        return cancellable(check)

    def _work(self) -> None:
        while job := self._jobs.get():
            try:
                with self._until(lambda: self._closing):
                    job()
            except _Stopped:
                pass
            except InstrumentError as problem:
                self._publish(fault=str(problem))
            except SixportError as problem:
                self._publish(error=str(problem))
            except Exception as problem:  # the worker must outlive a bug, or nobody could switch RF off
                self._publish(error=f"unexpected failure: {problem!r}")
            self.shown = self.finished or self.shown
            self._publish(activity="idle", rf=self._resting_rf(), question=None, progress=None)
        self._disconnect()

    def _resting_rf(self) -> str:
        if self._meter and not self._meter.generator.switchable:
            return "manual"
        return "unknown" if not self._meter or self._meter.rf_may_be_on else "off"

    def _disconnect(self) -> None:
        try:
            if self._meter:
                self._meter.close()
        except InstrumentError as problem:
            self.notice(str(problem))

    def _connect(self) -> None:
        self._disconnect()
        if self._meter and not self._meter.rf_may_be_on:
            self._meter = None  # what it confirmed says nothing of the generator that is now in the bench file
        self._meter = meter = Reflectometer.open(self._bench, self.calibration)  # the bench file may have been mended
        if isinstance(meter.generator, ManualGenerator):
            meter.generator.ask = lambda text: self._ask(text.replace("press Enter", "go on"), {"go": "Go on"})
        if meter.simulator and self._bench == "sim":
            self._set_dut(Antenna(**self.state.get("dut", {})))
        self._adopt(meter.calibration)
        reader = {"unit": meter.detectors.unit, "full_scale": meter.detectors.full_scale}
        self._publish(fault=None, rf=self._resting_rf(), reader=reader, instruments=meter.generator.identity)

    def _set_dut(self, antenna: Antenna) -> None:
        if not (self._meter and self._meter.simulator) or self.state["activity"] == "calibrating":
            raise InputError("only a simulated DUT can be changed from here, and not during a calibration.")
        self._meter.simulator.connect(antenna)
        self._publish(dut=asdict(antenna))

    def _adopt(self, calibration: Calibration | None, file: str = "") -> None:
        assert self._meter
        if calibration is not self.calibration:
            self.shown = self.finished = None
        self._meter.calibration = self.calibration = calibration
        self._kit = self._kit or (calibration.kit if calibration else None)
        facts, span = None, self._meter.generator.frequency_range
        if calibration:
            span = (float(calibration.frequency[0]), float(calibration.frequency[-1]))
            facts = {"measured": calibration.settings["measured"], "health": health(calibration), "span": span}
            facts |= {"notes": calibration.notes, "file": file, "identifier": calibration.identifier}
        if calibration and not (self._settings and span[0] <= self._settings.start <= self._settings.stop <= span[1]):
            start, stop = (
                (max(span[0], 2.2e9), min(span[1], 2.7e9))
                if self._bench == "sim" and span[0] < 2.4e9 < span[1]
                else span
            )
            self._settings = Settings(do="start", start=start, stop=stop, points=101, level=self._meter.level)
        settings = self._settings.model_dump() if self._settings else {"level": self._meter.level}
        self._publish(calibration=facts, settings=settings, kit=self._kit and (self._kit.name or "kit"))

    def _ready(self, activity: str) -> Reflectometer:
        if self._meter is None or self.state.get("fault"):
            raise InputError("the instruments are not connected. Reconnect first.")
        if not self._viewers:
            raise _Stopped
        self._publish(activity=activity, error=None, suspect=None, rf=self._running_rf())
        return self._meter

    def _running_rf(self) -> str:
        return "on" if self._meter and self._meter.generator.switchable else "manual"

    def _sweep(self, settings: Settings | None = None) -> None:
        meter = self._ready("sweeping")
        if (settings := settings or self._settings) is None:
            return
        meter.level = settings.level
        with self._until(lambda: not (self._jobs.empty() and self._viewers)):
            self._repeat_sweep(meter, settings)

    def _repeat_sweep(self, meter: Reflectometer, settings: Settings) -> None:
        trace: dict[float, Point] = {}
        grid, drawn = frequency_grid(settings.start, settings.stop, settings.points), time.monotonic()

        def show(point: Point) -> None:
            nonlocal drawn
            if not trace:  # the settings have now been accepted
                self._settings, self.finished = settings, None
                self._publish(settings=settings.model_dump())
            trace[point.frequency] = point
            if time.monotonic() - drawn > _REDRAW:
                self.shown, drawn = Sweep.from_points(trace.values()), time.monotonic()
                self._publish()

        while True:
            sweep = meter._shown_sweep(grid, settings.averages, show)
            sweep.metadata["settings"] = settings.model_dump(exclude={"do"})
            self.shown = self.finished = sweep
            drawn = time.monotonic()
            self._publish(sweeps=self.state.get("sweeps", 0) + 1)
            pause(_REDRAW / 2)

    def _ask(self, text: str, choices: dict[str, str]) -> str:
        """Wait for any tab to answer. The number keeps a second click from answering the next question."""
        self._questions += 1
        self._publish(question={"number": self._questions, "text": text, "choices": choices}, rf=self._resting_rf())
        while self._jobs.empty():
            with suppress(queue.Empty):
                answer = self._answers.get(timeout=0.05)
                if answer.number == self._questions and answer.choice in choices:
                    self._publish(question=None, rf=self._running_rf())
                    return answer.choice
        raise _Stopped

    def _progress(self, done: int, total: int) -> None:
        self._publish(progress=done / total)
        if not self._viewers:
            self._disconnect()
            self._ask("Paused with RF off, as no page was open.", {"go": "Go on"})

    def _calibrate(self, settings: Settings) -> None:
        if self._kit is None:
            raise InputError("there is no kit to calibrate with. Start the server with --kit.")
        meter = self._ready("calibrating")
        meter.level, file = settings.level, self._new_file()
        connecting = {"go": "Measure", "skip": "Skip it", "redo": "Redo the one before"}
        doubting = {"redo": "Measure it again", "keep": "Keep it", "skip": "Skip it"}

        def measured(kit: Kit) -> Calibration:
            with self._until(lambda: not self._jobs.empty()):
                return meter.calibrate(
                    kit,
                    settings.start,
                    settings.stop,
                    settings.points,
                    connect=lambda name: self._ask(f"Connect “{name}”.", connecting),
                    on_doubt=lambda _, problem: self._ask(problem, doubting),
                    record=f"{file}.readings.csv" if file else None,
                    progress=self._progress,
                )

        self._fitted(measured, file)

    def _refit(self, name: str) -> None:
        if rejected := self._rejected:
            self._publish(error=None, suspect=None)
            self._fitted(lambda kit: calibrate(rejected.readings, kit, exclude=[name]), self._new_file())

    def _new_file(self) -> str:
        """A real calibration took work, and goes to disk unasked."""
        if self._meter and self._meter.simulator:
            return ""
        check_writable(file := time.strftime("sixport-%Y%m%d-%H%M%S.cal"))
        return file

    def _fitted(self, fit: Callable[[Kit], Calibration], file: str) -> None:
        assert self._kit
        try:
            self._adopt(calibration := fit(self._kit), file)
        except CalibrationRejected as rejected:
            self._rejected = rejected
            self._publish(suspect=rejected.suspects[0] if len(rejected.suspects) == 1 else None)
            raise
        if file:
            calibration.save(file)
