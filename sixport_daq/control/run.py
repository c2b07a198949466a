"""A sweep that a program triggers and waits for."""

import threading

from sixport_daq.control.state import Result, SweepSettings


class Run:
    """It needs no viewer and no viewer keeps it going, so whoever triggered it must `abort` it on leaving."""

    def __init__(self, settings: SweepSettings, repeat: bool) -> None:
        self.settings, self.repeat = settings, repeat
        self.result: Result | None = None  # the newest whole sweep
        self.failure: BaseException | None = None  # Cancelled if it was aborted, or another job came
        self.aborted = False
        self.ended = threading.Event()  # by then RF is off, or the state says why not

    def abort(self) -> None:
        self.aborted = True

    def end(self, failure: BaseException | None) -> None:
        self.failure = failure
        self.ended.set()
