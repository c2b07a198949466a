"""Making sure that RF goes off, and stays off, on every exit that a program can catch, whichever thread measures."""

import atexit
import ctypes
import faulthandler
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from types import FrameType, TracebackType
from typing import Any

from sixport_daq.core.errors import InstrumentError, warn

_TERMINATING = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK") if hasattr(signal, name)
]
# Windows console events: Ctrl-Break; and closing the window, logging off and shutting down.
_BREAK, _CLOSING = 1, (2, 5, 6)
_guarded: set[Callable[[], None]] = set()
_ending = threading.Event()
_watched: dict[int, int] = {}  # for each signal that a thread waits for, the pipe that wakes it


def refuse_if_ending() -> None:
    """SystemExit ends a background thread in silence."""
    if _ending.is_set():
        raise SystemExit("the program is ending, so RF stays off.")


def _end() -> None:
    _ending.set()
    with uninterrupted():
        for shut_down in list(_guarded):
            try:
                shut_down()
            except InstrumentError as problem:
                warn(str(problem))


def _unwind(number: int, _: FrameType | None) -> None:
    _ending.set()
    # Not in this thread, which may be in the middle of a command; and not at exit, which waits for other threads.
    with suppress(RuntimeError):  # no thread can start once the exit has begun
        threading.Thread(target=_end).start()
    raise SystemExit(128 + number)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def guard(shut_down: Callable[[], None]) -> None:
    """Call `shut_down`, from any thread, before the program ends. Signals with a handler of its own are left to it."""
    _guarded.add(shut_down)
    atexit.unregister(_end)  # so that it runs before the exit handlers of the drivers' libraries
    atexit.register(_end)
    if sys.platform == "win32":
        _watch_console(ctypes.windll.kernel32, ctypes.WINFUNCTYPE)
    for number in _TERMINATING:
        if signal.getsignal(number) == signal.SIG_DFL:
            if _in_main_thread():
                signal.signal(number, _unwind)
            else:
                _watch(number)
    _watch_uncaught_interrupt()


def release(shut_down: Callable[[], None]) -> None:
    _guarded.discard(shut_down)
    for number in _TERMINATING if _in_main_thread() and not _guarded else ():
        if signal.getsignal(number) is _unwind:
            signal.signal(number, signal.SIG_DFL)


def _watch(number: int) -> None:
    """Only the main thread may set a signal handler, but any may have faulthandler write to a pipe on a signal."""
    if sys.platform == "win32":
        return

    def wait(pipe: int) -> None:
        os.read(pipe, 1)
        try:
            _end()
        finally:
            faulthandler.unregister(number)
            os.kill(os.getpid(), number)

    if number not in _watched:
        pipe, _watched[number] = os.pipe()
        threading.Thread(target=wait, args=(pipe,), daemon=True).start()
    faulthandler.unregister(number)  # the main thread may have set and removed a handler since
    faulthandler.register(number, _watched[number], all_threads=False)


def _forget_parent() -> None:
    """A forked child that is terminated must not switch its parent's RF off, or wake its parent's threads."""
    _guarded.clear()
    for number in _watched:
        if sys.platform != "win32" and signal.getsignal(number) == signal.SIG_DFL:
            faulthandler.unregister(number)
    _watched.clear()


@cache
def _watch_uncaught_interrupt() -> None:
    """When Ctrl-C has ended the main thread, Python waits for the others, which would go on measuring."""
    report = sys.excepthook

    def hook(kind: type[BaseException], problem: BaseException, trace: TracebackType | None) -> None:
        if issubclass(kind, KeyboardInterrupt) and not (hasattr(sys, "ps1") or sys.flags.inspect):
            _end()
        report(kind, problem, trace)

    sys.excepthook = hook


@cache  # which also keeps the callback alive
def _watch_console(kernel: Any, function_type: Any) -> object:
    """Windows ends the process when this callback returns, before any Python signal handler has run."""

    def on_event(event: int) -> bool:
        unhandled_break = event == _BREAK and signal.getsignal(getattr(signal, "SIGBREAK", 0)) == signal.SIG_DFL
        if event in _CLOSING or unhandled_break:
            _end()
        return False  # on to the next handler

    callback = function_type(ctypes.c_int, ctypes.c_uint)(on_event)
    kernel.SetConsoleCtrlHandler(callback, True)
    return callback


@contextmanager
def uninterrupted() -> Iterator[None]:
    """A second Ctrl-C waits until the block is done."""
    held: list[int] = []
    numbers = [number for number in _TERMINATING if _in_main_thread() and callable(signal.getsignal(number))]
    handlers = {number: signal.signal(number, lambda number, _: held.append(number)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if held:
            signal.raise_signal(held[0])


atexit.register(_end)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_parent)
