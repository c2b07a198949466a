"""The state that all SCPI clients share, and its trigger system."""

from sixport_daq.control.compatibility import Ranges
from sixport_daq.control.controller import Controller
from sixport_daq.control.run import Run
from sixport_daq.control.state import Result
from sixport_daq.core.errors import InputError, InstrumentError
from sixport_daq.core.scpi_syntax import ScpiError
from sixport_daq.loop.rig import Cancelled
from sixport_daq.scpi.pace import Pace
from sixport_daq.scpi.status import Status
from sixport_daq.scpi.stimulus import Stimulus, conflict
from sixport_daq.scpi.traces import Traces, Transfer

_PRESET_POINTS = 201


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

    def result(self) -> Result:
        self.settle()
        if self._run is None or (result := self._run.result) is None:
            raise ScpiError(-230, "Data corrupt or stale;no sweep has been made with these settings. Send INIT")
        if len(result) != self._run.settings.points:
            raise conflict(f"the generator has only {len(result)} different frequencies here. Set fewer points")
        return result

    @property
    def has_result(self) -> bool:
        return self._run is not None and self._run.result is not None
