"""What lasts from one measurement to the next: the rig, its level, its calibration and its dark readings."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, NamedTuple, Protocol

from sixport_daq.calibration import Calibration, Kit
from sixport_daq.calibration.stages import from_standards
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.calibration.stored.validity import too_old, warn_of_overdue
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.readings import Row
from sixport_daq.core.version import SOFTWARE
from sixport_daq.files.recording import Recording
from sixport_daq.files.storage import PathLike
from sixport_daq.loop import routine
from sixport_daq.loop.plan import HEADROOM, calibration_levels, is_among, measuring_level, settable, steady_levels
from sixport_daq.loop.rig import Rig
from sixport_daq.loop.routine import CalibrationPlan, Connect
from sixport_daq.loop.sensor import has_sensor
from sixport_daq.loop.switchboard import choose_port
from sixport_daq.results.solving import warn_of_other_bench

ANY_DUT = "dut"  # the name of one that was given none


class Clock(NamedTuple):
    """For what is done at intervals, in seconds. A simulated day has its own."""

    now: Callable[[], float]
    wait: Callable[[float], object]


class Handler(Protocol):
    """Connects standards in the operator's place."""

    def kit(self) -> Kit:
        """Its own, for a user who gives none."""

    def connecting(
        self, kit: Kit, grid: Array, connect: Connect | None, device: Array | None
    ) -> AbstractContextManager[Connect]:
        """The DUT is back afterwards. `device` is S over `grid`, to connect in place of any of the kit's."""


class Engine:
    """It stands behind both `Reflectometer` and the controller, and takes plain numbers: hertz and dBm."""

    def __init__(self, rig: Rig, level: float) -> None:
        self.rig, self.generator, self.detectors, self.level = rig, rig.generator, rig.detectors, level
        self.dark: list[Row] = []  # the latest
        self.lab: dict[str, Any] = {}  # the bench file's [lab], and whether its instruments are emulated
        self.handler: Handler | None = None
        self.own_plan: Callable[[], CalibrationPlan] | None = None  # of a bench that calibrates itself
        self.bench_time: Callable[[], float] | None = None  # seconds, of a bench that drifts by a clock of its own
        self.clock = Clock(time.monotonic, rig.rest)
        self._calibration: Calibration | None = None
        self._compared: set[str] = set()  # the calibrations whose bench has been compared with this one
        self._aged: set[str] = set()  # those that have been called too old
        self._warned: set[tuple[str, float]] = set()  # calibrations, and the levels that they do not know

    def own_kit(self) -> Kit:
        assert self.handler
        return self.handler.kit()

    def open(self) -> None:
        with ExitStack() as on_failure:
            on_failure.callback(self.rig.close)
            self.rig.open()
            on_failure.pop_all()

    def close(self) -> None:
        self.dark = []
        self.rig.close()

    def use(self, calibration: Calibration | None) -> None:
        """A correlator's brings its level with it. A level that is set afterwards holds."""
        if calibration is not self._calibration:
            self.level = measuring_level(self.rig, self.level, calibration)
        self._calibration = calibration

    def calibration_levels(self) -> list[float]:
        """A correlator measures at its top level, which must not rise with each new calibration."""
        at_top = is_among(self.level, steady_levels(self._calibration)[:1])
        return calibration_levels(self.rig, self.level, 0 if at_top else HEADROOM)

    @contextmanager
    def keeping_calibration(self) -> Iterator[None]:
        before, level = self._calibration, self.level
        try:
            yield
        finally:
            self.use(before)
            self.level = level

    def calibration(self) -> Calibration | None:
        """The one in use. A simulated bench that has none makes one now."""
        if self._calibration is None and self.own_plan:
            asked = self.level
            self.calibrate(self.own_plan())
            self.level = asked
        return self._calibration

    def required_calibration(self) -> Calibration:
        if (calibration := self.calibration()) is None:
            raise InputError("there is no calibration. Make one with `sixport calibrate`, and give it with --cal.")
        record_of(calibration).check_detectors(self.rig.channels)
        return calibration

    def refuse_dual(self, what: str) -> None:
        if self.rig.feed:
            raise InputError(
                f"{what} is for one six-port, and this bench is a dual one, whose points take every state of the feed. "
                "Use `sweep` or `monitor`."
            )

    def only_frequency(self) -> float | None:
        """Where no other can be measured at: a fixed source's, or that of a calibration at one frequency."""
        calibrated = self._calibration.frequency.tolist() if self._calibration else []
        return self.rig.fixed_frequency() or (calibrated[0] if len(calibrated) == 1 else None)

    def ready_for(self, grid: Array, levels: Sequence[float] = ()) -> Calibration:
        """The calibration to measure with. All that can be refused is refused here, before RF goes on."""
        calibration, levels = self.required_calibration(), levels or [self.level]
        if self.rig.fixed_frequency():  # first, as no other calibration would help
            self.rig.check(grid[[0, -1]], [])
        record_of(calibration).check_unit(self.rig.detectors.unit)
        record_of(calibration).correction.check_covers(grid)
        self.rig.check(grid[[0, -1]], levels)
        for state in self.rig.states if self.rig.feed else ():
            if state not in calibration.readings.state:
                raise InputError(
                    f"the calibration was made without the feed's state {state!r}. Name the states as they were then, "
                    "or calibrate again."
                )
        if calibration.identifier not in self._compared:
            warn_of_other_bench(calibration, self.rig.describe())
            self._compared.add(calibration.identifier)
        finding = too_old(calibration.settings["measured"], self.lab, time.time())
        if finding and calibration.identifier not in self._aged:
            warn(f"{finding} Calibrate again, or refresh it.")
            self._aged.add(calibration.identifier)
        known = steady_levels(calibration)
        unknown = [level for level in levels if known and not is_among(level, known)]
        if unknown and (setting := (calibration.identifier, unknown[0])) not in self._warned:
            warn(
                f"this six-port has no reference detector, and its source was not calibrated at {unknown[0]:g} dBm, so "
                f"results may be less certain or flagged. Measure at {known[0]:g} dBm, or calibrate at this level."
            )
            self._warned.add(setting)
        return calibration

    def aim(self, name: str) -> str:
        """On a switch, choose the DUT whose place is measured at. Returns the name for the readings."""
        if not (board := self.rig.board):
            return name
        wanted, made_for = name if name in board.duts else None, board.dut_of(self.required_calibration())
        chosen = choose_port(board, wanted, made_for, "the calibration")
        if name == ANY_DUT:
            return board.port or name
        if not (chosen or name in board.standards) and len(board.duts) > 1:
            board.check_dut(name)
        return name

    def recording(self, path: PathLike | None, resume: bool, settings: dict[str, Any]) -> Recording:
        metadata = {"software": SOFTWARE, "bench": self.rig.describe(), "settings": settings}
        return Recording(path, resume, self.rig.detectors.unit, metadata | ({"lab": self.lab} if self.lab else {}))

    @contextmanager
    def connecting(
        self, kit: Kit, by_hand: list[str], grid: Array, connect: Connect | None, device: Array | None = None
    ) -> Iterator[Connect]:
        """Who connects the standards that go `by_hand`: the handler, or else `connect`, or else the operator."""
        board, operator = self.rig.board, nullcontext(connect or routine.connect_by_hand)
        with (
            board.by_hand(by_hand) if board else nullcontext(),
            self.handler.connecting(kit, grid, connect, device) if self.handler else operator as attach,
        ):
            yield attach

    @contextmanager
    def _sensing(self, kit: Kit, names: list[str]) -> Iterator[dict[str, Any]]:
        """Gives the sensor's part of a recording's settings. One that does not answer shows before any standard."""
        if not (sensor := self.rig.sensor):
            yield {}
            return
        if not any(standard.is_sensor for standard in kit.standards.values()):
            warn(
                "the bench has a power sensor, but the kit has no standard for it, so power will be relative. For "
                'absolute power add one, with kind = "unknown" and its `power_uncertainty`.'
            )
        try:
            yield self.rig.retried(sensor.open) if any(has_sensor(kit, name) for name in names) else {}
        finally:
            sensor.release()

    def calibrate(
        self,
        plan: CalibrationPlan,
        *,
        connect: Connect | None = None,
        on_doubt: routine.OnDoubt | None = None,
        progress: routine.Progress | None = None,
        record: PathLike | None = None,
        resume: bool = False,
        redo: Iterable[str] = (),
    ) -> Calibration:
        """Run the routine, fit its readings, and use the result from now on."""
        rig, kit, grid, names = self.rig, plan.kit, plan.grid, plan.standards(self.rig)
        redo = routine.to_redo(redo, kit, names)
        routine.check_callbacks(connect=connect, on_doubt=on_doubt, progress=progress)
        rig.check(grid[[0, -1]], plan.levels)
        grid = settable(rig, grid)
        dut = plan.choose_port(rig)
        warn_of_overdue(kit, names, time.time())
        with (
            self._sensing(kit, names) as sensor,
            self.recording(record, resume, plan.settings() | ({"dut": dut} if dut else {}) | sensor) as recording,
            self.connecting(kit, plan.hand_standards(rig), grid, connect) as attach,
        ):
            for name in redo:
                recording.discard(name)
            attended = attach is routine.connect_by_hand and not all(map(rig.connects, names))
            on_doubt = on_doubt or (routine.settle_by_hand if attended else routine.only_warn)
            averages = int(plan.averages)
            routine.Routine(rig, recording, kit, names, grid, plan.levels, averages, attach, on_doubt, progress).run()
            self.use(result := from_standards(recording.readings(), kit, plan.request))
            recording.finish()
        return result
