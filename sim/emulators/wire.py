"""Carries an emulated instrument's bytes over loopback or a pseudo-terminal, and spoils them on request."""

import os
import random
import select
import socket
import threading
import time
from abc import ABC, abstractmethod
from collections import deque
from contextlib import suppress

from sixport_daq.core.errors import InputError

LOOPBACK = "127.0.0.1"
POLL = 0.05
WIRE_FAULTS = ("silence", "late", "garble", "cut", "drop")
# "deaf" loses a request; "reset" restarts the instrument; "error" is an entry in its error queue or an error reply.
INSTRUMENT_FAULTS = ("deaf", "reset", "error")


class Hangup(Exception):
    """The connection has ended."""


class Wire(ABC):
    @abstractmethod
    def receive(self, timeout: float) -> bytes:
        """What has arrived; nothing after `timeout` seconds."""

    @abstractmethod
    def send(self, data: bytes) -> None: ...


class _SocketWire(Wire):
    def __init__(self, connection: socket.socket, stop: threading.Event) -> None:
        self._connection, self._stop = connection, stop
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.settimeout(5)

    def receive(self, timeout: float) -> bytes:
        ready = select.select([self._connection], [], [], timeout)[0]
        data = self._connection.recv(4096) if ready else b""
        if self._stop.is_set() or (ready and not data):
            raise Hangup
        return data

    def send(self, data: bytes) -> None:
        self._connection.sendall(data)


class _PtyWire(Wire):
    def __init__(self, master: int, stop: threading.Event) -> None:
        self._master, self._stop = master, stop

    def receive(self, timeout: float) -> bytes:
        if self._stop.is_set():
            raise Hangup
        return os.read(self._master, 4096) if select.select([self._master], [], [], timeout)[0] else b""

    def send(self, data: bytes) -> None:
        with suppress(BlockingIOError):  # nobody is listening, and a UART does not wait
            os.write(self._master, data)


class Instrument(ABC):
    """Holds its state across connections, and does one thing at a time."""

    serial = False  # a serial device has room for one client

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.lateness = 3.0  # seconds, for the fault "late"
        self.unplugged = False
        self.faults_made = 0
        self._faults: deque[tuple[str, int]] = deque()
        self._random = random.Random(0)

    def misconfigure(self) -> None:  # noqa: B027  some instruments keep no settings
        """Take the worst state that its last user could have left it in."""

    def inject(self, fault: str, after: int = 0) -> None:
        """Make one fault, once `after` chances for it have passed."""
        if fault not in WIRE_FAULTS + INSTRUMENT_FAULTS:
            raise ValueError(f"there is no fault {fault!r}")
        self._faults.append((fault, after))

    def _due(self, among: tuple[str, ...]) -> str:
        if not self._faults or self._faults[0][0] not in among:
            return ""
        fault, after = self._faults.popleft()
        if after:
            self._faults.appendleft((fault, after - 1))
            return ""
        self.faults_made += 1
        return fault

    def _reply(self, wire: Wire, data: bytes) -> None:
        fault = self._due(WIRE_FAULTS)
        place = self._random.randrange(max(len(data.rstrip()), 1)) if fault else 0
        if fault == "drop":
            raise Hangup
        if fault == "late":
            time.sleep(self.lateness)
        elif fault == "garble":
            data = data[:place] + self._noise() + data[place + 1 :]
        elif fault == "cut":
            data = data[:place] + self._random.choice([b"", b"\n"])
        if fault != "silence":
            wire.send(data)

    def _noise(self) -> bytes:
        """On a bare serial line one digit can turn into another."""
        return b"7" if self.serial and self._random.random() < 0.5 else bytes([self._random.randrange(128, 256)])

    @abstractmethod
    def serve(self, wire: Wire) -> None:
        """Talk until the wire hangs up."""


class RequestReply(Instrument):
    """An instrument that speaks only when spoken to."""

    def serve(self, wire: Wire) -> None:
        pending = b""
        while True:
            data, self._heard = wire.receive(POLL), time.perf_counter()
            *requests, pending = self._split(pending + data)
            for request in requests:
                with self.lock:
                    fault = self._due(INSTRUMENT_FAULTS)
                    if self.unplugged or fault == "deaf":
                        continue
                    text = request.decode("latin-1")
                    if reply := self._restart() if fault == "reset" else self._answer(text, fail=fault == "error"):
                        self._reply(wire, reply.encode())

    def _split(self, data: bytes) -> list[bytes]:
        """Whole requests, then the rest."""
        return data[-65_536:].split(b"\n")

    @abstractmethod
    def _answer(self, request: str, fail: bool) -> str: ...

    @abstractmethod
    def _restart(self) -> str:
        """Go back to the state at power-on. Returns what is then printed."""


class Server:
    """Serves an instrument in the background. `address` is a loopback port, or the path of a pseudo-terminal."""

    def __init__(self, instrument: Instrument, pty: bool = False) -> None:
        self._instrument, self._stop, self._seat = instrument, threading.Event(), threading.Lock()
        if pty:
            if os.name != "posix":
                raise InputError("this system has no pseudo-terminals. Use loopback.")
            import tty

            master, terminal = os.openpty()
            tty.setraw(terminal)
            os.set_blocking(master, False)
            self.address: int | str = os.ttyname(terminal)
            self._thread = threading.Thread(target=self._on_pty, args=(master, terminal), daemon=True)
        else:
            listener = socket.create_server((LOOPBACK, 0))
            self.address = listener.getsockname()[1]
            self._thread = threading.Thread(target=self._listen, args=(listener,), daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stop.set()

    def join(self) -> None:
        self._thread.join()

    def _on_pty(self, master: int, terminal: int) -> None:
        while not self._stop.is_set():
            with suppress(Hangup):
                self._instrument.serve(_PtyWire(master, self._stop))
        os.close(master)
        os.close(terminal)

    def _listen(self, listener: socket.socket) -> None:
        with listener:
            while not self._stop.is_set():
                if select.select([listener], [], [], POLL)[0]:
                    threading.Thread(target=self._on_socket, args=(listener.accept()[0],), daemon=True).start()

    def _on_socket(self, connection: socket.socket) -> None:
        seat = self._seat if self._instrument.serial else threading.Lock()
        with connection, suppress(Hangup, OSError):
            if seat.acquire(timeout=0.5):
                try:
                    self._instrument.serve(_SocketWire(connection, self._stop))
                finally:
                    seat.release()
