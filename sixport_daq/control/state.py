"""What views ask of the controller, what it tells them, and how they hear of a change."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal, TypedDict, Unpack

from sixport_daq.calibration import Calibration
from sixport_daq.core.results import Point
from sixport_daq.loop.connection import RF_STILL_ON, RfStillOn
from sixport_daq.results.sweep import NPortSweep

Activity = Literal["idle", "sweeping", "calibrating", "batch"]
Rf = Literal["on", "off", "manual", "unknown"]
Viewer = Callable[[], object]  # called after each change, from any thread; it must return at once

_NOTICES = 4  # the newest are kept


@dataclass(frozen=True)
class SweepSettings:
    start: float  # Hz
    stop: float
    points: int
    level: float  # dBm
    averages: int = 1


def has_absolute_power(result: Point | NPortSweep) -> bool:
    return result.power is not None and result.power.absolute


class Run:
    """A sweep that a program triggers and waits for. No viewer keeps it going, so that must `abort` it on leaving."""

    def __init__(self, settings: SweepSettings, repeat: bool) -> None:
        self.settings, self.repeat = settings, repeat
        self.result: NPortSweep | None = None  # the newest whole sweep
        self.calibration: Calibration | None = None  # that solved it
        self.failure: BaseException | None = None  # Cancelled if it was aborted, or another job came
        self.aborted = False
        self.ended = threading.Event()  # by then RF is off, or the state says why not

    def abort(self) -> None:
        self.aborted = True

    def end(self, failure: BaseException | None) -> None:
        self.failure = failure
        self.ended.set()


class Question(TypedDict):
    number: int  # it keeps a second click from answering the next question
    text: str
    choices: dict[str, str]  # each answer, and its label
    takes_text: bool  # such as a serial number, with the first choice


class PanelState(TypedDict, total=False):
    """Plain data. The first six keys are always there; the others come when there is something to say."""

    activity: Activity
    rf: Rf
    notices: list[str]  # warnings
    settings: dict[str, float]  # those of SweepSettings, or only the level while no frequency is known
    bench: str
    ports: int  # 2 once a dual bench is connected, else 1
    instruments: str
    reader: dict[str, Any]  # the detectors' unit and full scale
    calibration: dict[str, Any] | None
    kit: str | None
    interrupted: dict[str, Any] | None  # of a calibration that can be resumed
    connecting: bool
    dut: dict[str, float]  # the simulated antenna
    switch: dict[str, Any] | None  # its identity, and the names of its `standards` and `duts`
    load: str  # the name of what is swept
    upkeep: str  # the last scheduled recalibration or verification
    batch: dict[str, Any] | None  # its folder, summary, newest devices and last verdict
    sweeps: int  # how many are finished
    progress: float | None  # from 0 to 1, of a calibration or of a dual bench's sweep
    question: Question | None
    fault: str | None  # an instrument failed; it stays until reconnecting
    error: str | None  # a job was refused or failed; it stays until the next
    suspect: str | None  # the one standard that a rejection blames


def _topic(notice: str) -> str:
    """A notice replaces an earlier one on the same topic."""
    return RF_STILL_ON if isinstance(notice, RfStillOn) else notice


class Publisher:
    """`state` is replaced, never changed, so any thread may read it."""

    def __init__(self, state: PanelState) -> None:
        self.state = state
        self.viewers: tuple[Viewer, ...] = ()
        self._lock = threading.RLock()

    def publish(self, **changes: Unpack[PanelState]) -> None:
        with self._lock:
            self.state = self.state | changes
        for viewer in self.viewers:
            viewer()

    def notice(self, text: str) -> None:
        with self._lock:
            others = (other for other in self.state["notices"] if _topic(other) != _topic(text))
            self.publish(notices=[*others, text][-_NOTICES:])

    def withdraw(self, ended: Callable[[str], bool]) -> None:
        """Take back the notices that no longer hold."""
        with self._lock:
            if any(map(ended, self.state["notices"])):
                self.publish(notices=[text for text in self.state["notices"] if not ended(text)])

    @contextmanager
    def subscribed(self, viewer: Viewer) -> Iterator[bool]:
        """Gives whether it is the only viewer."""
        with self._lock:
            self.viewers += (viewer,)
            alone = len(self.viewers) == 1
        try:
            yield alone
        finally:
            with self._lock:
                place = self.viewers.index(viewer)
                self.viewers = self.viewers[:place] + self.viewers[place + 1 :]
