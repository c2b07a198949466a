"""A sweep that a program triggers and waits for."""

import threading
from collections.abc import Callable

from sixport_daq.control.state import Result, SweepSettings


class Run:
    """It needs no viewer and no viewer keeps it going, so whoever triggered it must `abort` it on leaving."""

    def __init__(self, settings: SweepSettings, repeat: bool, on_change: Callable[[], object]) -> None:
        """`on_change` is called from the controller's thread, after each whole sweep and at the end."""
        self.settings, self.repeat = settings, repeat
        self.result: Result | None = None  # the newest whole sweep
        self.failure: BaseException | None = None  # Cancelled if it was aborted, or another job came
        self.aborted = False
        self.ended = threading.Event()  # by then RF is off, or the state says why not
        self._on_change = on_change

    def abort(self) -> None:
        self.aborted = True

    def deliver(self, result: Result) -> None:
        self.result = result
        self._on_change()

    def end(self, failure: BaseException | None) -> None:
        self.failure = failure
        self.ended.set()
        self._on_change()
