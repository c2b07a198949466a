"""The state that all SCPI clients share: the sweep's settings and pace, the status registers, and triggering."""

import math
import threading
import time
import unicodedata
from dataclasses import dataclass, field

import numpy as np

from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.control.compatibility import Ranges
from sixport_daq.control.controller import Controller
from sixport_daq.control.state import Run, SweepSettings
from sixport_daq.core.errors import InputError, InstrumentError
from sixport_daq.core.power import Power
from sixport_daq.core.results import Points
from sixport_daq.core.scpi_syntax import NO_ERROR, ScpiError, enqueue
from sixport_daq.core.units import format_span
from sixport_daq.loop.connection import Cancelled
from sixport_daq.scpi.traces import Traces, Transfer

Range = tuple[float, float]

_GUESS = 0.1  # seconds for a reading, where nothing tells

_COMPLETE = 1
_EVENT_BY_HUNDRED = {1: 32, 2: 16, 3: 8, 4: 4}  # command, execution, device and query errors
_ERROR_WAITS, _EVENT_SUMMARY, _SERVICE = 4, 32, 64  # of the status byte
_LONGEST = 255  # characters of an error's text, by the standard
_SPELLED = str.maketrans({"Γ": "gamma", "χ": "chi", "Ω": "ohm", "“": "'", "”": "'", ",": " "})

_PRESET_POINTS = 201


def conflict(reason: str) -> ScpiError:
    return ScpiError(-221, f"Settings conflict;{reason}")


@dataclass
class Stimulus:
    """A sweep's settings. Scripts set the two ends in either order, so each moves its partner until a sweep checks."""

    start: float
    stop: float
    points: int
    level: float
    averages: int = 1
    averaging: bool = False
    _centre: float | None = None  # as asked for since start or stop was last set
    _span: float | None = None

    @property
    def centre(self) -> float:
        return (self.start + self.stop) / 2

    @property
    def span(self) -> float:
        return self.stop - self.start

    def set_frequency(self, name: str, hertz: float, band: Range) -> None:
        """`name` is start, stop, centre or span."""
        if name in ("start", "stop"):
            ends = (hertz, max(hertz, self.stop)) if name == "start" else (min(hertz, self.start), hertz)
            (self.start, self.stop), self._centre, self._span = ends, None, None
            return
        if name == "centre":  # a span that nobody asked for shrinks to fit the band
            fitting = min(self.span, 2 * (hertz - band[0]), 2 * (band[1] - hertz))
            centre = self._centre = hertz
            span = fitting if self._span is None else self._span
        else:  # a centre that nobody asked for moves to fit the band
            fitting = min(max(self.centre, band[0] + hertz / 2), band[1] - hertz / 2)
            centre = fitting if self._centre is None else self._centre
            span = self._span = hertz
        self.start, self.stop = round(centre - span / 2, 3), round(centre + span / 2, 3)

    def wanted(self) -> SweepSettings:
        return SweepSettings(self.start, self.stop, self.points, self.level, self.averages if self.averaging else 1)

    def checked(self, band: Range) -> SweepSettings:
        if self.start < band[0] or self.stop > band[1]:
            raise conflict(f"the sweep is {format_span(self.start, self.stop)}. Keep it within {format_span(*band)}")
        if (self.points == 1) != (self.span == 0):
            raise conflict("one point goes with a span of zero. Set SENS:SWE:POIN and the span to match")
        return self.wanted()


class Pace:
    """How long a sweep will take. That depends on the instruments, so it is learnt from what they have done."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._measured: float | None = None  # seconds for each point and average
        self._timer: tuple[Run, threading.Thread] | None = None
        self.told = 0.0  # the last estimate

    def watch(self, run: Run) -> None:
        def wait(started: float) -> None:
            run.ended.wait()
            if not run.failure and not run.repeat:
                self._measured = (time.perf_counter() - started) / (run.settings.points * run.settings.averages)

        self._timer = run, threading.Thread(target=wait, args=(time.perf_counter(),), daemon=True)
        self._timer[1].start()

    def _while_calibrating(self) -> float:
        """The mean step between readings of one standard, times the feed's states, each of which is read."""
        if (calibration := self._controller.calibration) is None:
            return _GUESS
        readings = calibration.readings
        steps = np.diff(readings.time)[readings.load[1:] == readings.load[:-1]]
        steps = steps[steps > 0]
        return (float(steps.mean()) if len(steps) else _GUESS) * max(len(set(readings.state) - {""}), 1)

    def estimate(self, settings: SweepSettings) -> float:
        """In seconds, rounded up to the hundredths that drivers keep of it."""
        if self._timer and self._timer[0].ended.is_set():
            self._timer[1].join()
        each = self._measured or self._while_calibrating()
        self.told = math.ceil(100 * each * settings.points * settings.averages) / 100
        return self.told


def _plain(error: ScpiError) -> ScpiError:
    """In ASCII and on one line, which is all that a VISA client reads. Some drivers split it at each comma."""
    text = unicodedata.normalize("NFKC", error.text.translate(_SPELLED)).encode("ascii", "replace").decode()
    return ScpiError(error.code, " ".join(text.split())[:_LONGEST])


@dataclass
class Status:
    """The error queue and the status registers of IEEE 488.2."""

    errors: list[str] = field(default_factory=list)
    events: int = 0
    events_enabled: int = 0
    service_enabled: int = 0
    completion_asked: bool = False  # by *OPC, and not yet reported

    def report(self, error: ScpiError) -> None:
        enqueue(self.errors, _plain(error))
        self.events |= _EVENT_BY_HUNDRED[-error.code // 100]

    def entry(self, error: ScpiError) -> str:
        return str(_plain(error))

    def unread(self, entry: str) -> bool:
        """An overflow may stand in its place."""
        return any(one == entry or one.startswith("-350") for one in self.errors)

    def next_error(self) -> str:
        return self.errors.pop(0) if self.errors else NO_ERROR

    def all_errors(self) -> str:
        errors, self.errors = self.errors, []
        return ",".join(errors) or NO_ERROR

    def complete(self) -> None:
        self.events |= _COMPLETE * self.completion_asked
        self.completion_asked = False

    def take_events(self) -> int:
        events, self.events = self.events, 0
        return events

    def byte(self) -> int:
        byte = _ERROR_WAITS * bool(self.errors) | _EVENT_SUMMARY * bool(self.events & self.events_enabled)
        return byte | _SERVICE * bool(byte & self.service_enabled)

    def clear(self) -> None:
        self.errors, self.events, self.completion_asked = [], 0, False


def _as_error(failure: BaseException) -> ScpiError:
    if isinstance(failure, InstrumentError):
        return ScpiError(-240, f"Hardware error;*RST reconnects. {failure}")
    if isinstance(failure, Cancelled):
        return ScpiError(-200, "Execution error;the sweep was stopped from the live page")
    return ScpiError(-200, f"Execution error;{failure if isinstance(failure, InputError) else repr(failure)}")


class Analyser:
    """One thread at a time may use it. RF is on only for a sweep that a client has triggered, and `owner` is that."""

    def __init__(self, controller: Controller) -> None:
        self.controller, self.status = controller, Status()
        self.owner: object = None
        self.families: dict[object, str] = {}  # by client
        self.pace = Pace(controller)
        self._run: Run | None = None  # its result is the only data, so none outlives its settings
        self._stimulus: Stimulus | None = None
        self._awaited = self._judged = False
        self._page_settings: object = None
        self.preset()
        self.follow_page()

    def preset(self) -> None:
        self.abort()
        self._run, self._stimulus = None, None
        self.traces, self.transfer = Traces(), Transfer()
        self.continuous, self.source, self.output = False, "IMM", True
        self.bandwidth, self.scope, self.group_count, self.triggered_as = 1000.0, "ALL", 1, "SING"
        self.status.completion_asked = False

    @property
    def ranges(self) -> Ranges:
        if (ranges := self.controller.ranges) is None:
            raise _as_error(InstrumentError(self.controller.state.get("fault")))
        return ranges

    @property
    def ports(self) -> int:
        return int(self.controller.state["ports"])

    @property
    def stimulus(self) -> Stimulus:
        """Made when it is first needed, as the instruments may answer only after a reconnection."""
        if self._stimulus is None:
            low, high = self.ranges.frequency
            self._stimulus = Stimulus(low, high, _PRESET_POINTS if high > low else 1, self.ranges.usual_level)
        return self._stimulus

    def follow_page(self) -> None:
        """Take over the page's sweep, if it has changed since `note_page`."""
        if "start" in (shown := self.controller.state["settings"]) and shown != self._page_settings:
            points, averages = int(shown["points"]), int(shown["averages"])
            self._stimulus = Stimulus(shown["start"], shown["stop"], points, shown["level"], averages, averages > 1)
        self.note_page()

    def note_page(self) -> None:
        self._page_settings = self.controller.state["settings"]

    @property
    def measuring(self) -> bool:
        """Whether the first whole sweep of a run is still to come, or RF is still to go off after it."""
        run = self._run
        return run is not None and not run.ended.is_set() and (run.result is None or not run.repeat or run.aborted)

    @property
    def pending(self) -> bool:
        """What *OPC waits for. A continuous sweep is no operation that completes."""
        return self._awaited and self.measuring

    @property
    def _free_running(self) -> bool:
        return self.continuous and self.output and self.source in ("IMM", "INT")

    def trigger(self, client: object, awaited: bool = True) -> None:
        self.abort()
        self._run = None
        if fault := self.controller.state.get("fault"):
            raise _as_error(InstrumentError(fault))
        if not self.output:
            raise conflict("the output is off. Send OUTP ON")
        try:
            self._run = self.controller.trigger(self.stimulus.checked(self.ranges.frequency), self._free_running)
        except InputError as problem:
            raise _as_error(problem) from None
        self.owner, self._awaited, self._judged, self.triggered_as = client, awaited, False, "SING"
        self.pace.watch(self._run)

    def abort(self) -> None:
        if self._run:
            self._run.abort()
            self._awaited = True  # until RF is off

    def leave(self, client: object) -> None:
        self.families.pop(client, None)
        if self.owner is client:
            self.continuous = False
            self.abort()

    def settle(self) -> None:
        """Bring the run in line with the settings, and report how it ended. Called around each command."""
        if run := self._run:
            if run.ended.is_set() and not self._judged:
                self._judge(run)
            elif run.repeat and not self._free_running:
                run.abort()
            if run.settings != self.stimulus.wanted():
                run.abort()
                self._run = None
        if not self.pending:
            self.status.complete()

    def _judge(self, run: Run) -> None:
        self._judged = True
        if run.failure and not (run.aborted and isinstance(run.failure, Cancelled)):
            self.status.report(_as_error(run.failure))
            self.continuous, run.result = False, None

    def keep_sweeping(self) -> None:
        """Start a continuous sweep that is due. Settings that conflict are reported when data is asked for."""
        self.settle()
        if self._free_running and (self._run is None or self._run.aborted or self._judged):
            self.trigger(self.owner, awaited=False)

    def result(self) -> Points:
        self.settle()
        if self._run is None or (result := self._run.result) is None:
            raise ScpiError(-230, "Data corrupt or stale;no sweep has been made with these settings. Send INIT")
        if len(result) != self._run.settings.points:
            raise conflict(f"the generator has only {len(result)} different frequencies here. Set fewer points")
        return result

    def power(self) -> Power:
        """Of the result. Relative power takes time, so it is solved for only when a client asks."""
        power, run = self.result().power, self._run
        if power is None and run and run.result and run.result.readings and run.calibration:
            power = record_of(run.calibration).by_level.points(run.result.readings).power
        if power is None:
            raise conflict("this calibration gives no power")
        return power

    @property
    def has_result(self) -> bool:
        return self._run is not None and self._run.result is not None
