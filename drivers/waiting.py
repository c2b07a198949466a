"""Waits that end on time, and that can be cut short."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextvars import ContextVar
from functools import partial
from typing import TypeVar

from sixport_daq.drivers.tap import session

_OVERSHOOT = 3e-4  # of a sleep; at a few milliseconds for each point, that would be a tenth of a sweep
_SLICE = 0.05  # seconds between checks
_checks: ContextVar[tuple[Callable[[], None], ...]] = ContextVar("checks", default=())
T = TypeVar("T")


class cancellable:
    """This thread's waits call `check`, and those of outer blocks; it cancels by raising. With None, nothing can.

    A class, as every reading enters one, and a generator takes several times as long.
    """

    def __init__(self, check: Callable[[], None] | None) -> None:
        self._check = check

    def __enter__(self) -> None:
        self._token = _checks.set((*_checks.get(), self._check) if self._check else ())

    def __exit__(self, *_: object) -> None:
        _checks.reset(self._token)


def check_cancelled() -> None:
    for check in _checks.get():
        check()


def wait_until(moment: float) -> None:
    """`moment` is on `time.perf_counter`."""
    session().wait(partial(_sleep_until, moment))


def _sleep_until(moment: float) -> None:
    while (left := moment - time.perf_counter()) > _OVERSHOOT:
        check_cancelled()
        time.sleep(min(left - _OVERSHOOT, _SLICE))
    while time.perf_counter() < moment:
        pass


def pause(seconds: float) -> None:
    wait_until(time.perf_counter() + seconds)


def wait_for_call(call: Callable[[], T]) -> T:
    """For a library's call that blocks for long. When it is cancelled, it is left to end in a thread of its own."""
    if not _checks.get():
        return call()
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as problem:
            outcome.set_exception(problem)

    threading.Thread(target=run, daemon=True).start()
    while not wait([outcome], _SLICE).done:
        check_cancelled()
    return outcome.result()
