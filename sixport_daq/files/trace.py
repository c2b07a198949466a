"""The trace file: one line for each thing that passed between the program and an instrument."""

import json
import re
import threading
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from sixport_daq.core.errors import InputError, warn
from sixport_daq.files.storage import MEGABYTE, PathLike, cannot_write, check_version, read_text

_VERSION = 2  # which added the calls of users' own drivers, and of the views of `serve`
_TITLE = "sixport-daq trace"
_LARGEST = 200 * MEGABYTE
_SECONDS = r"\d{1,12}(?:\.\d{1,9})?"
_HEAD = re.compile(
    rf"{_TITLE}, version (\d{{1,9}})\b(?:, started ({_SECONDS}), clock ({_SECONDS}), seed (\d{{1,20}}))?"
)
_EVENT = re.compile(
    rf'({_SECONDS})\s+([^\s"]+)\s+(open|baud|>|<|silence|dropped|failed|fault|refused|cancelled|meanwhile)\s+("(?:[^"\\]|\\.)*")'
    rf"(?:\s+@((?:\s+{_SECONDS})+))?"
)


class Start(NamedTuple):
    wall: float  # `time.time` when the trace began
    clock: float  # `time.perf_counter` then
    seed: int  # of the drivers' random numbers
    version: int = _VERSION


class Event(NamedTuple):
    seconds: float
    link: str
    kind: str
    text: str  # one character for each byte on the wire
    clock: tuple[float, ...] = ()  # the times that the program looked up since the event before
    line: int = 0


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def is_trace(path: PathLike) -> bool:
    with suppress(OSError):
        if Path(path).is_file():  # a pipe can be read only once
            with Path(path).open("rb") as file:
                return (
                    file.read(200).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \r\n").startswith(_TITLE.encode())
                )
    return False


class TraceWriter:
    """Each line is handed to the system at once, so a crash loses nothing."""

    def __init__(self, path: PathLike, start: Start) -> None:
        self._path, self._lock = path, threading.RLock()
        try:
            self._file = Path(path).open("xb", buffering=0)  # noqa: SIM115
        except FileExistsError:
            raise InputError(
                f"{path} is already there, and would be lost. Remove it, or choose another name."
            ) from None
        except OSError as problem:
            raise cannot_write(path, problem) from problem
        self._write(f"{_TITLE}, version {_VERSION}, started {start.wall!r}, clock {start.clock!r}, seed {start.seed}")

    def add(self, event: Event) -> None:
        clock = "  @" + "".join(f" {seconds:.6f}" for seconds in event.clock) if event.clock else ""
        self._write(f"{event.seconds:11.6f}  {event.link:<14} {event.kind} {json.dumps(event.text)}{clock}")

    def comment(self, text: str) -> None:
        for line in text.splitlines() or [""]:
            self._write(f"# {printable(line)}".rstrip())

    def _write(self, line: str) -> None:
        """A full disk must not keep a command, such as RF off, from its instrument."""
        with self._lock:
            try:
                if not self._file.closed:
                    self._file.write(line.encode() + b"\n")
            except OSError as problem:
                self.close()
                warn(f"the trace ends here. {cannot_write(self._path, problem)}")

    def close(self) -> None:
        with self._lock, suppress(OSError):
            self._file.close()


def read_trace(path: PathLike) -> tuple[Start, list[Event]]:
    lines = [(number, line.strip()) for number, line in enumerate(read_text(path, _LARGEST).split("\n"), 1)]
    unfinished = lines[-1][0]  # a crash may have cut it short
    lines = [(number, line) for number, line in lines if line and not line.startswith("#")]
    if head := _HEAD.match(lines[0][1] if lines else ""):
        check_version(path, int(head[1]), _VERSION)
    if not (head and head[2]):
        raise InputError(f"{path}: its first line is not that of a trace. `sixport --trace FILE COMMAND` makes one.")
    events = []
    for number, line in lines[1:]:
        if event := _event(line, number):
            events.append(event)
        elif number != unfinished:
            raise InputError(f"{path}, line {number}: cannot read {line[:60]!r}. Use the trace as it was written.")
    return Start(float(head[2]), float(head[3]), int(head[4]), int(head[1])), events


def _event(line: str, number: int) -> Event | None:
    if match := _EVENT.fullmatch(line):
        with suppress(ValueError):
            clock = tuple(map(float, (match[5] or "").split()))
            json.loads(match[4]).encode("latin-1" if match[3] in ("<", "silence", "dropped") else "utf-8")
            return Event(float(match[1]), printable(match[2]), match[3], json.loads(match[4]), clock, number)
    return None
