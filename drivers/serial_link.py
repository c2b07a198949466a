"""Lines over a serial port that only this process holds."""

import errno
import select
import time
from contextlib import suppress
from typing import Any

from sixport_daq.core.errors import InstrumentError
from sixport_daq.drivers.waiting import check_cancelled

_POLL = 0.02
_LONGEST_LINE = 1024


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
    from serial.tools.list_ports import comports

    return f"Check the cable and `port`. Ports found: {', '.join(port.device for port in comports()) or 'none'}."


class SerialLink:
    def __init__(self, role: str, port: str, baud: int, timeout: float) -> None:
        self._role, self._address, self._baud, self._timeout = role, port, baud, timeout
        self._is_socket = port.startswith("socket://")
        self._port: Any = None
        self._buffer = b""
        self._sent = ""

    def error(self, message: str) -> InstrumentError:
        return InstrumentError(f"{self._role} at {self._address}: {message}")

    def open(self) -> None:
        import serial

        self.close()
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

    def close(self) -> None:
        port, self._port, self._buffer = self._port, None, b""
        if port is not None:
            with suppress(OSError):
                port.close()

    def _lost(self, problem: Exception) -> InstrumentError:
        during = f" at {self._sent!r}" if self._sent else ""
        return self.error(f"the connection failed{during} ({problem}). Check the cable.")

    def write(self, text: str) -> None:
        self._sent = text.strip()
        if self._port is None:
            raise self.error(f"not connected at {self._sent!r}.")
        try:
            self._port.write(text.encode())
        except OSError as problem:
            raise self._lost(problem) from problem

    def _receive(self, wait: bool) -> bytes:
        if self._is_socket:  # that handler cannot count what is waiting, so it is read without blocking
            return bytes(self._port.read(4096)) if select.select([self._port], [], [], _POLL * wait)[0] else b""
        first = self._port.read(1) if wait else b""
        return bytes(first + self._port.read(self._port.in_waiting))

    def discard(self) -> None:
        """Drop all that has arrived so far."""
        self._buffer, deadline = b"", time.perf_counter() + self._timeout
        try:
            while self._receive(wait=False) and time.perf_counter() < deadline:
                pass
        except OSError as problem:
            raise self._lost(problem) from problem

    def read_line(self, deadline: float) -> str | None:
        """The next whole line, or None if there is none by the deadline, on `time.perf_counter`."""
        try:
            while time.perf_counter() < deadline:
                check_cancelled()
                if b"\n" in self._buffer:
                    line, _, self._buffer = self._buffer.partition(b"\n")
                    if line:  # CR LF makes an empty one
                        return line.decode("ascii", "replace").strip()
                else:
                    self._buffer = self._buffer[-_LONGEST_LINE:] + self._receive(wait=True).replace(b"\r", b"\n")
        except OSError as problem:
            raise self._lost(problem) from problem
        return None
