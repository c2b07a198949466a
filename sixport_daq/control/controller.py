"""The commands that any view may give, from any thread, and the one thread that carries them out."""

import queue
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from sixport_daq.calibration import Calibration, Kit
from sixport_daq.control.compatibility import Ranges
from sixport_daq.control.jobs import Jobs
from sixport_daq.control.journal import from_views
from sixport_daq.control.state import PanelState, Publisher, Run, SweepSettings, Viewer
from sixport_daq.core.errors import InputError, InstrumentError, SixportError, warn
from sixport_daq.drivers.tap import session
from sixport_daq.drivers.tracing import Player, ReplayDeparted
from sixport_daq.loop import exits
from sixport_daq.loop.batch import Wanted
from sixport_daq.loop.connection import Cancelled
from sixport_daq.loop.series import Intervals
from sixport_daq.results.limits import Mask

Then = Callable[[BaseException | None], object]  # gets a job's failure, once the state shows its end
_UNDER_WAY = {"calibrating": "a calibration", "batch": "a batch"}  # which only Stop may end
_PROMPT = 0.2  # seconds that a job has to end by itself after Stop
_JOBS = (
    "connect",
    "sweep",
    "carry_out",
    "use",
    "calibrate",
    "resume",
    "refit_without",
    "batch",
)  # a trace may name


class _Job(NamedTuple):
    work: Callable[[], None]
    then: Then = lambda _: None

    def described(self) -> list[Any]:
        """The name of a method of `Jobs`, and its arguments."""
        work = self.work if isinstance(self.work, partial) else partial(self.work)
        return [work.func.__name__ if work.func.__name__ in _JOBS else "stop", *work.args]


class Controller:
    """Commands return at once, and what comes of them shows in `state`. Each new job ends the one that runs.

    RF is on only while a view watches, or for a triggered `Run`. In a replay the trace gives the jobs.
    """

    def __init__(self, bench: str, calibration: Calibration | None, kit: Kit | None) -> None:
        self._publisher = Publisher(
            PanelState(activity="idle", rf="unknown", notices=[], settings={}, bench=bench, ports=1)
        )
        self._queue: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self._run: Run | None = None  # the last one
        self._closing = False
        self._player = player if isinstance(player := session(), Player) and player.holds_calls else None
        self._replayed = threading.Event()
        self._overtaking = threading.Lock()  # no new job may begin while another thread switches RF off
        self._jobs = Jobs(bench, calibration, kit, self._publisher, self._superseded, lambda: self._closing)
        # These need no turn in the queue.
        self.answer, self.simulate, self.notice = self._jobs.answer, self._jobs.simulate, self._publisher.notice
        self.wanting_power = self._jobs.wanting_power
        try:
            self._jobs.connect()
        except InstrumentError as problem:  # a view may offer to try again
            self._publisher.publish(fault=str(problem))
        exits.guard(self._stop_working)  # now, as a server puts these signal handlers back when it stops
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    @property
    def state(self) -> PanelState:
        return self._publisher.state

    @property
    def calibration(self) -> Calibration | None:
        return self._jobs.calibration

    @property
    def ranges(self) -> Ranges | None:
        """None until the instruments have answered."""
        return self._jobs.ranges

    @property
    def batch_limits(self) -> Mask | None:
        return self._jobs.batch_limits if self.state.get("batch") else None

    @property
    def triggered(self) -> bool:
        """Whether a `Run` is under way."""
        return self._run is not None and not self._run.ended.is_set()

    @property
    def shown(self) -> Any:
        """The newest point at each frequency, so part of it may be from the sweep before.

        On a dual bench it is a TwoPortSweep, and always a whole one: no point is known before the feed's last state.
        """
        return self._jobs.shown

    @property
    def finished(self) -> Any:
        """The last whole sweep with the present settings."""
        return self._jobs.finished

    @property
    def live(self) -> bool:
        """Whether `shown` comes from a sweep that is still running."""
        return self._jobs.live and self.state["activity"] == "sweeping"

    @property
    def stalled(self) -> bool:
        """Whether the instruments are taking much longer to answer than they have so far."""
        return self._jobs.rf.stalled()

    @contextmanager
    def watched(self, viewer: Viewer) -> Iterator[None]:
        """When the last viewer leaves, a sweep stops and a calibration pauses."""
        with self._publisher.subscribed(viewer) as alone:
            busy = self.state["activity"] in _UNDER_WAY or self.state.get("batch") or self.triggered
            if alone and self.state.get("dut") and not busy:
                self._queue.put(_Job(self._jobs.sweep))  # only a simulated generator starts unasked
            yield

    def start(self, settings: SweepSettings, dut: str | None = None, intervals: Intervals | None = None) -> None:
        """Sweep over and over. A switch selects the `dut`, and keeps the calibration up at the `intervals`."""
        self._submit(partial(self._jobs.sweep, settings, dut, intervals))

    def trigger(self, settings: SweepSettings, repeat: bool = False) -> Run:
        """Sweep once, or over and over, for a program."""
        run = Run(settings, repeat)
        self._submit(partial(self._jobs.carry_out, run), run.end)
        self._run = run
        return run

    def use(self, calibration: Calibration, name: str) -> None:
        """Measure with this from now on; a continuous sweep starts again with it, inside its band.

        One that does not suit the bench is refused here, by the `name` of its file, and nothing changes.
        """
        self._jobs.check(calibration, name)
        resume = self.state["activity"] == "sweeping" and not self.triggered
        self._submit(partial(self._jobs.use, calibration, name, resume))

    def calibrate(self, settings: SweepSettings, dut: str | None = None) -> None:
        """Run the routine. Its questions come in `state`; a switch connects its own standards unasked."""
        self._submit(partial(self._jobs.calibrate, settings, dut))

    def resume(self) -> None:
        """Go on with the calibration that `state` has as interrupted."""
        self._submit(self._jobs.resume)

    def batch(self, folder: str, wanted: Wanted, resume: bool = False) -> None:
        """Measure device after device into the folder. Its questions and verdicts come in `state`."""
        self._submit(partial(self._jobs.batch, folder, wanted, resume))

    def close_batch(self) -> None:
        """Take one that has ended out of `state`."""
        self._refuse_while_busy()
        self._publisher.publish(batch=None)

    def use_kit(self, kit: Kit, name: str) -> None:
        """For the calibrations to come. A sweep goes on."""
        self._refuse_while_busy()
        self._jobs.use_kit(kit, name)

    def refit_without(self, standard: str) -> None:
        """Fit the readings of the calibration that was rejected last."""
        self._submit(partial(self._jobs.refit_without, standard))

    def reconnect(self, then: Viewer = lambda: None) -> None:
        """`then` is called when it has been tried."""
        self._submit(self._jobs.connect, lambda _: then())

    def stop(self, then: Viewer = lambda: None) -> None:
        """`state` shows it at once, even if an instrument hangs. `then` is called when the job has really ended."""
        if self._player:
            then()
            return
        reached = threading.Event()

        def reach() -> None:
            with self._overtaking:
                reached.set()

        def overtake() -> None:
            while not reached.wait(_PROMPT) and not self._closing:
                with self._overtaking:
                    if not reached.is_set() and self._jobs.rf.cut_short():
                        return

        self._queue.put(_Job(reach, lambda _: then()))
        threading.Thread(target=overtake, daemon=True).start()

    def dismiss(self) -> None:
        self._publisher.publish(notices=[], error=None, suspect=None)

    def close(self) -> None:
        """Returns when the instruments are disconnected."""
        if self._player and not self._replayed.is_set():
            self._player.cut_short()
        self._stop_working()
        self._thread.join()
        exits.release(self._stop_working)

    def _superseded(self) -> bool:
        return not self._queue.empty()

    def _submit(self, work: Callable[[], None], then: Then = lambda _: None) -> None:
        self._refuse_while_busy()
        self._queue.put(_Job(work, then))

    def _refuse_while_busy(self) -> None:
        if self._player:
            raise InputError("this is a replay, which does only what its trace holds. Serve a bench file to measure.")
        if what := _UNDER_WAY.get(self.state["activity"]):
            raise InputError(f"{what} is under way. Finish or cancel it first.")

    def _stop_working(self) -> None:
        self._closing = True
        self._queue.put(None)

    def _asked(self) -> Iterator[_Job]:
        while job := self._queue.get():
            from_views(job.described)
            yield job
        from_views(lambda: ["close"])

    def _traced(self, player: Player) -> Iterator[_Job]:
        """A batch goes to a temporary folder, as a trace may be a stranger's."""
        player.switch_off = lambda: self._jobs.rf.rig and self._jobs.rf.rig.switch_off_meanwhile()
        with TemporaryDirectory() as scratch:
            try:
                while (job := from_views(list[Any])) != ["close"]:
                    name, *arguments = job
                    if name == "batch":
                        arguments[0] = str(Path(scratch) / f"replayed {Path(arguments[0]).name}")
                    yield _Job(partial(getattr(self._jobs, name), *arguments) if name in _JOBS else lambda: None)
                ending = "the replay has ended. The page shows the last result."
            except (SixportError, LookupError, TypeError, ValueError) as problem:
                ending = f"the replay has ended early. {problem}"
            self._replayed.set()
            warn(ending)
            while self._queue.get():
                pass

    def _work(self) -> None:
        for job in self._traced(self._player) if self._player else self._asked():
            failure: BaseException | None = None
            try:
                job.work()
            except (Cancelled, Exception) as problem:  # the thread must outlive a bug, or nobody could switch RF off
                failure = problem
            if isinstance(failure, InstrumentError):
                self._publisher.publish(fault=str(failure))
            elif isinstance(failure, SixportError):
                self._publisher.publish(error=str(failure))
            elif isinstance(failure, Exception):
                self._publisher.publish(error=f"unexpected failure: {failure!r}")
            self._jobs.go_idle()
            job.then(failure)
        with suppress(ReplayDeparted):  # the replay reports it as it ends
            self._jobs.close()
