"""Lines over a serial port that only this process holds."""

import errno
import re
import select
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from sixport_daq.core.messages import Wire
from sixport_daq.drivers.link import Link
from sixport_daq.drivers.tap import Heard, Tap
from sixport_daq.drivers.waiting import check_cancelled

_POLL = 0.02
_LONGEST_LINE = 2048  # a burst of our board has up to 1,820 characters
_LINE = re.compile(rb"[\r\n]*[^\r\n]+[\r\n]+")  # with its ends, for the trace
_ANY_LINE = re.compile(rb"[^\n]*\n")
T = TypeVar("T")


def _remedy(problem: Exception, is_socket: bool) -> str:
    code = getattr(problem, "errno", None)
    # On Windows, pyserial keeps nothing of the system's error but its repr, which names the type in any language.
    denied_by_windows = f"{PermissionError.__name__}({errno.EACCES}" in str(problem)
    if code in (errno.EWOULDBLOCK, errno.EBUSY) or denied_by_windows:
        return "Another program has the port open, perhaps a serial monitor or another measurement. Close it."
    if code == errno.EACCES:
        return "You may not use this port. On Linux, join its group (usually dialout) and log in again."
    if is_socket:
        return "Check that the server, or `sixport emulate`, is running."
    return f"Check the cable and `port`. {ports_found()}"


def ports_found() -> str:
    from serial.tools.list_ports import comports

    named = [port.device + (f" ({port.description})" if port.description != "n/a" else "") for port in comports()]
    return f"Ports found: {', '.join(sorted(named)) or 'none'}."


class SerialLink(Link):
    """With `empty_lines`, each LF ends a line, for a device to which an empty one is a reply."""

    def __init__(self, role: str, port: str, baud: int, timeout: float, empty_lines: bool = False) -> None:
        self._line = _ANY_LINE if empty_lines else _LINE
        self.name, self._address, self._baud, self._timeout = f"{role} at {port}", port, baud, timeout
        self._is_socket = port.startswith("socket://")
        self._port: Any = None
        self._buffer = b""
        self._sent = ""
        self._tap = Tap(role)
        self.unfinished = ""  # what had come with no line end, when `read_line` last gave None

    def open(self) -> None:
        self.close()
        self._tap.open(self._address, self._connect)

    def _connect(self) -> None:
        import serial

        write_timeout = None if self._address.startswith("rfc2217") else self._timeout  # that handler has its own
        try:
            self._port = serial.serial_for_url(
                self._address,
                self._baud,
                timeout=0 if self._is_socket else _POLL,
                write_timeout=write_timeout,
                exclusive=True,
            )
        except (OSError, ValueError, TypeError, KeyError) as problem:
            raise self.error(f"cannot open it ({problem}). {_remedy(problem, self._is_socket)}") from problem
        if self._is_socket:  # or a second write in a row would wait 40 ms
            with suppress(OSError), socket.fromfd(self._port.fileno(), socket.AF_INET, socket.SOCK_STREAM) as same:
                same.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def close(self) -> None:
        port, self._port, self._buffer, self.in_step = self._port, None, b"", False
        if port is not None:
            with suppress(OSError):
                port.close()

    @property
    def _during(self) -> Wire:
        return Wire(f" at {self._sent!r}" if self._sent else "")

    def _on_port(self, action: Callable[[], T]) -> T:
        if self._port is None:
            raise self.error("not connected", self._during, ".")
        try:
            return action()
        except OSError as problem:
            raise self.error("the connection failed", self._during, f" ({problem}). Check the cable.") from problem

    def write(self, text: str) -> None:
        self._sent = text.strip().partition("\n")[0]
        self._tap.say(text, partial(self._on_port, lambda: self._port.write(text.encode())))

    def try_baud(self, baud: int) -> None:
        """Until the port is opened again. Unlike opening it, this does not restart a board."""

        def change() -> None:
            try:
                self._port.baudrate = baud
            except ValueError as problem:
                raise OSError(problem) from problem

        self._tap.say(str(baud), partial(self._on_port, change), "baud")
        self.discard()

    def _receive(self, wait: bool) -> bytes:
        if self._port is None:  # closed by another thread
            raise self.error("not connected.")
        if self._is_socket:  # that handler cannot count what is waiting, so it is read without blocking
            return bytes(self._port.read(4096)) if select.select([self._port], [], [], _POLL * wait)[0] else b""
        first = self._port.read(1) if wait else b""
        return bytes(first + self._port.read(self._port.in_waiting))

    def discard(self) -> None:
        """Drop all that has arrived so far."""
        self._tap.hear(partial(self._on_port, self._drain), ("dropped",))

    def _drain(self) -> Heard:
        dropped, self._buffer, deadline = self._buffer, b"", time.perf_counter() + self._timeout
        while (data := self._receive(wait=False)) and time.perf_counter() < deadline:
            dropped = (dropped + data)[-_LONGEST_LINE:]
        return "dropped", dropped[-_LONGEST_LINE:]

    def read_line(self, deadline: float) -> str | None:
        """The next whole line, or None if there is none by the deadline, on `time.perf_counter`."""
        kind, data = self._tap.hear(partial(self._on_port, lambda: self._next_line(deadline)))
        text = data.decode("ascii", "replace").strip()
        self.unfinished = "" if kind == "<" else text
        return text if kind == "<" else None

    def lines(self, deadline: float) -> Iterator[str]:
        return iter(partial(self.read_line, deadline), None)

    def replies(self, text: str) -> Iterator[str]:
        """Write it, and give the lines that come until the timeout."""
        self.write(text)
        return self.lines(time.perf_counter() + self._timeout)

    def _next_line(self, deadline: float) -> Heard:
        while time.perf_counter() < deadline:
            check_cancelled()
            if line := self._line.match(self._buffer):
                self._buffer = self._buffer[line.end() :]
                return "<", line[0]
            self._buffer = self._buffer[-_LONGEST_LINE:] + self._receive(wait=True)
        return "silence", self._buffer


class SharedPort:
    """A serial port that several drivers use, and that is closed when the last has left."""

    def __init__(self, link: SerialLink) -> None:
        self.link = link
        self.users: set[object] = set()
        self.lock = threading.RLock()  # RF may be switched off from another thread

    def leave(self, user: object) -> bool:
        """Whether it was the last."""
        with self.lock:
            if last := self.users == {user}:
                self.link.close()
            self.users.discard(user)
            return last
