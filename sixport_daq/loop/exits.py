"""Making sure that RF goes off on every exit that a program can catch."""

import atexit
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

_TERMINATING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]
_guarded: set[Callable[[], None]] = set()


def _exit(number: int, _: FrameType | None) -> None:
    raise SystemExit(128 + number)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def guard(close: Callable[[], None]) -> None:
    """Call `close` at exit. Signals that would end the program on the spot unwind it instead."""
    if close not in _guarded:
        _guarded.add(close)
        atexit.register(close)
    for number in _TERMINATING if _in_main_thread() else ():
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, _exit)


def release(close: Callable[[], None]) -> None:
    _guarded.discard(close)
    atexit.unregister(close)
    for number in _TERMINATING if _in_main_thread() and not _guarded else ():
        if signal.getsignal(number) is _exit:
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """A second Ctrl-C waits until the block is done."""
    held: list[int] = []
    numbers = [n for n in (signal.SIGINT, *_TERMINATING) if _in_main_thread() and callable(signal.getsignal(n))]
    handlers = {number: signal.signal(number, lambda number, _: held.append(number)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if held:
            signal.raise_signal(held[0])
