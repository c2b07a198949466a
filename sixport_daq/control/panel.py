"""What all jobs of a front panel share: the connected bench, its calibration and settings, and asking the views."""

import queue
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from tempfile import TemporaryDirectory

from sixport_daq.benches.opening import load_bench
from sixport_daq.calibration import Calibration, Kit
from sixport_daq.calibration.stored.assessment import assess
from sixport_daq.calibration.stored.calibration import fit_summary, record_of
from sixport_daq.control.compatibility import Ranges, check_compatible, ranges_of
from sixport_daq.control.interrupted import (
    Interrupted,
    left_in_folder,
)
from sixport_daq.control.journal import decided, from_views
from sixport_daq.control.rf import RfWatch
from sixport_daq.control.state import Activity, Publisher, Question, Run, SweepSettings
from sixport_daq.core.errors import CalibrationRejected, InputError, InstrumentError
from sixport_daq.drivers.manual import ManualGenerator
from sixport_daq.drivers.tap import session
from sixport_daq.loop.batch import Answer
from sixport_daq.loop.connection import Cancelled
from sixport_daq.loop.engine import ANY_DUT, Engine
from sixport_daq.loop.plan import steady_levels
from sixport_daq.loop.series import Intervals
from sixport_daq.results.limits import Mask
from sixport_daq.results.sweep import NPortSweep
from sixport_daq.sim import Antenna
from sixport_daq.sim.bench import SimulatedBench, simulator_of

_LISTEN = 0.05  # seconds to wait for an answer before looking for a new job
FIRST_POINTS = 101
_ANTENNA_LOW, _ANTENNA_CENTRE, _ANTENNA_HIGH = 2.2e9, 2.4e9, 2.7e9  # the simulator's first sweep shows its resonance
GO_ON = {"go": "Go on"}


class Panel:
    """The base of `Jobs`."""

    def __init__(
        self,
        bench: str,
        calibration: Calibration | None,
        kit: Kit | None,
        publisher: Publisher,
        superseded: Callable[[], bool],
        closing: Callable[[], bool],
    ) -> None:
        self._bench, self.calibration = bench, calibration
        self._kit = self._given_kit = kit
        self._publisher, self._publish = publisher, publisher.publish
        self._superseded, self._closing = superseded, decided(closing)
        self._unwanted = decided(lambda: superseded() or self._abandoned())
        self.shown: NPortSweep | None = None
        self.finished: NPortSweep | None = None
        self.ranges: Ranges | None = None
        self._usual_level = 0.0
        self._run: Run | None = None  # while it is carried out
        self._engine: Engine | None = None
        self._settings: SweepSettings | None = None
        self._dut, self._intervals = ANY_DUT, Intervals()
        self._rejected: CalibrationRejected | None = None
        self._answers: queue.SimpleQueue[tuple[int, Answer]] = queue.SimpleQueue()
        self._questions = 0
        self.batch_limits: Mask | None = None  # of the batch that `state` has
        self.live = False  # whether `shown` comes from the sweep that runs
        self.wanting_power: set[object] = set()  # the views that show it; without one, no time goes on relative power
        self.rf = RfWatch(publisher)
        self._file = self._kit_name = ""  # of the calibration, and of a kit that a view gave
        self._interrupted: Interrupted | None = None
        self._scratch: TemporaryDirectory[str] | None = None  # for a simulated calibration's readings

    def connect(self) -> None:
        """What was said of the connection before ends with it."""
        self._publish(connecting=True)
        try:
            self.disconnect()
            before, unconfirmed = self._publisher.state, self.rf.resting() == "unknown"
            self._connect()
        finally:
            self._publish(connecting=False)
        # By identity, as a notice that has just been repeated still holds.
        self._publisher.withdraw(lambda text: any(text is old for old in before["notices"]))
        if unconfirmed and (old := before.get("instruments")) not in (None, self._publisher.state["instruments"]):
            self._publisher.notice(f"The generator before this one ({old}) never confirmed that its RF is off.")

    def _connect(self) -> None:
        if self._engine and not self._engine.rig.rf_may_be_on:
            # What it confirmed says nothing of the generator that is now in the bench file.
            self._engine = self.rf.rig = None
        engine = load_bench(self._bench)  # the bench file may have been mended
        engine.use(self.calibration)
        generator, detectors, board = engine.generator, engine.detectors, engine.rig.board
        engine.rig.on_wait = self.rf.waits.note
        with engine.rig.cancel_when(self._closing):
            engine.open()
            self._engine, self.rf.rig, self._usual_level = engine, engine.rig, engine.level
            if isinstance(generator, ManualGenerator):
                generator.ask = lambda text: self._ask(text.replace("press Enter", "go on"), GO_ON)
            if self._bench == "sim":
                self.simulate(Antenna(**self._publisher.state.get("dut", {})))
            self._adopt(engine.calibration(), self._file)
        if not self._simulator() and "interrupted" not in self._publisher.state:  # the first time
            self._offer(left_in_folder())
        reader = {"unit": detectors.unit, "full_scale": detectors.full_scale}
        switch = {"identity": board.identity, "standards": [*board.standards], "duts": [*board.duts]} if board else None
        self._publish(switch=switch, ports=2 if engine.rig.feed else 1)
        self._publish(fault=None, error=None, rf=self.rf.resting(), reader=reader, instruments=generator.identity)

    def disconnect(self) -> None:
        try:
            if self._engine:
                self._engine.close()
        except InstrumentError as problem:
            self._publisher.notice(str(problem))

    def close(self) -> None:
        self.disconnect()
        if self._scratch:
            self._scratch.cleanup()

    def go_idle(self) -> None:
        self.shown, self.live = self.finished or self.shown, False
        self.rf.waits.forget()
        self.rf.show_rest()

    def _simulator(self) -> SimulatedBench | None:
        return simulator_of(self._engine.generator) if self._engine else None

    def simulate(self, antenna: Antenna) -> None:
        simulator = self._simulator()
        if not simulator or simulator.feed or self._publisher.state["activity"] == "calibrating":
            raise InputError("only a simulated DUT can be changed from here, and not during a calibration.")
        simulator.connect(antenna)
        self._publish(dut=asdict(antenna))

    def _connected(self) -> Engine:
        if self._engine is None or self._publisher.state.get("fault"):
            raise InputError("the instruments are not connected. Reconnect first.")
        return self._engine

    def check(self, calibration: Calibration, name: str) -> None:
        check_compatible(self._connected().rig, calibration, name)

    def use_kit(self, kit: Kit, name: str) -> None:
        self._kit = self._given_kit = kit
        self._kit_name = name
        self._publish(kit=name, error=None, suspect=None)

    def _adopt(self, calibration: Calibration | None, file: str = "", keep_trace: bool = False) -> None:
        assert self._engine
        if calibration is not self.calibration and not keep_trace:
            self.shown = self.finished = None
        self.calibration, self._file = calibration, file
        self._engine.use(calibration)
        self.ranges = ranges_of(self._engine.rig, calibration, self._usual_level)
        facts = None
        if calibration:
            self._kit = self._given_kit or calibration.kit
            span = (float(calibration.frequency[0]), float(calibration.frequency[-1]))
            facts = {"measured": calibration.settings["measured"], "health": fit_summary(calibration), "span": span}
            facts |= {"notes": calibration.notes, "file": file, "identifier": calibration.identifier}
            said = assess(record_of(calibration), file)
            first = 1 + bool(said.movement) + bool(said.power)  # the page takes the line after its first for the remedy
            facts["verdict"] = ["\n".join(said.lines[:first]), *said.lines[first:]]
            self._keep_settings_within(*self.ranges.frequency, self._engine.level)
            if self._settings and steady_levels(calibration):  # a correlator's brings its level with it
                self._settings = replace(self._settings, level=self._engine.level)
        if fixed := self._engine.rig.fixed_frequency():
            self._settings = SweepSettings(fixed, fixed, 1, self._engine.level)
        settings = asdict(self._settings) if self._settings else {"level": self._engine.level}
        kit = (self._kit_name or self._kit.name or "kit") if self._kit else None
        self._publish(calibration=facts, settings=settings, kit=kit)

    def _keep_settings_within(self, low: float, high: float, level: float) -> None:
        if self._settings and low <= self._settings.start <= self._settings.stop <= high:
            return
        if self._bench == "sim" and low < _ANTENNA_CENTRE < high:
            low, high = max(low, _ANTENNA_LOW), min(high, _ANTENNA_HIGH)
        self._settings = SweepSettings(low, high, FIRST_POINTS, level)

    def _begin(self, activity: Activity) -> Engine:
        engine = self._connected()
        if session().decide(self._abandoned):
            raise Cancelled
        self._publish(activity=activity, batch=None, error=None, suspect=None, rf=self.rf.running())
        return engine

    def _abandoned(self) -> bool:
        return self._run.aborted if self._run else not self._publisher.viewers

    def answer(self, number: int, choice: str, text: str = "") -> None:
        self._answers.put((number, Answer(choice, text)))

    def _ask(self, text: str, choices: dict[str, str]) -> str:
        return self._answered(text, choices).choice

    def _answered(self, text: str, choices: dict[str, str], takes_text: bool = False) -> Answer:
        """Wait for any view to answer."""
        self._questions += 1
        question = Question(number=self._questions, text=text, choices=choices, takes_text=takes_text)
        self._publish(question=question, rf=self.rf.resting())
        if (answer := from_views(lambda: self._next_answer(text, choices))) is None:
            raise Cancelled
        self._publish(question=None, rf=self.rf.running())
        return answer

    def _next_answer(self, text: str, choices: dict[str, str]) -> Answer | None:
        while not self._superseded() and not (self._run and self._run.aborted):
            if self._run and not self._publisher.viewers:
                raise InputError(f"nobody is there to do this: {text} Open the live page, and answer there.")
            with suppress(queue.Empty):
                number, answer = self._answers.get(timeout=_LISTEN)
                if number == self._questions and answer.choice in choices:
                    return answer
        return None

    def _offer(self, interrupted: Interrupted | None) -> None:
        self._interrupted = interrupted
        self._publish(interrupted=interrupted.facts if interrupted else None)
