"""Messages and progress on standard error, and tables on standard output."""

import ctypes
import io
import json
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sixport_daq.core.errors import InstrumentError

_INPUT = -10  # Windows' STD_INPUT_HANDLE


def tell(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


@contextmanager
def warnings_last() -> Iterator[None]:
    """Warnings wait for the end of the block, so that its verdict comes first."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    finally:
        sys.stdout.flush()
        for one in caught:
            warnings.showwarning(one.message, one.category, one.filename, one.lineno)


def ignore_nul_input() -> None:
    """Windows calls NUL a terminal, so a scheduled run would be asked questions. It gets an empty input instead."""
    if sys.stdin and sys.stdin.isatty() and sys.platform == "win32":
        kernel = ctypes.WinDLL("kernel32")
        kernel.GetStdHandle.restype = ctypes.c_void_p
        if not kernel.GetConsoleMode(ctypes.c_void_p(kernel.GetStdHandle(_INPUT)), ctypes.byref(ctypes.c_ulong())):
            sys.stdin = io.StringIO()


def print_json(value: Any) -> None:
    from sixport_daq.summaries.sweep import plain

    print(json.dumps(plain(value), allow_nan=False), flush=True)


def print_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


class ProgressBar:
    """Called with the points done and their total. It shows on a terminal only, and steps aside for questions."""

    def __init__(self, label: str) -> None:
        self.label = label
        self._bar: Any = None

    def __call__(self, done: int, total: int) -> None:
        if not sys.stderr.isatty():
            return
        if self._bar is None:
            from rich import progress
            from rich.console import Console

            columns = (progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn(), "left")
            text = progress.TextColumn("{task.description}", markup=False)
            self._bar = progress.Progress(
                text, *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
            )
            self._task = self._bar.add_task(self.label, total=total, completed=done)
            self._bar.start()
        self._bar.update(self._task, completed=done, total=total)

    def hide(self) -> None:
        if self._bar is not None:
            self._bar.stop()
        self._bar = None

    def around(self, ask: Callable[..., object]) -> Callable[..., object]:
        def hidden(*arguments: str) -> object:
            self.hide()
            return ask(*arguments)

        return hidden


@contextmanager
def progress_bar(label: str, *instruments: object) -> Iterator[ProgressBar]:
    """Any of `instruments` may be one that asks the operator."""
    from sixport_daq.drivers.manual import ManualGenerator, ManualSwitch, ask_on_console

    bar = ProgressBar(label)
    for instrument in instruments:
        if isinstance(instrument, ManualGenerator | ManualSwitch):
            instrument.ask = bar.around(ask_on_console)
    try:
        yield bar
    finally:
        bar.hide()


@contextmanager
def resumable(record: "os.PathLike[str] | None") -> Iterator[None]:
    """Say where the readings are if the block does not finish."""
    try:
        yield
    except BaseException as problem:
        stopped = isinstance(problem, KeyboardInterrupt | SystemExit | InstrumentError)
        if (stopped or isinstance(problem.__cause__, OSError)) and record and Path(record).is_file():
            tell(f"Stopped. All finished points are in {os.fspath(record)}; add --resume to continue.")
        raise
