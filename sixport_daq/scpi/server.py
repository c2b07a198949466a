"""SCPI over a raw socket: a thread for each client, and the guards that a port which commands RF needs."""

import re
import select
import socket
import threading
from collections.abc import Iterator
from contextlib import suppress

from sixport_daq.control.controller import Controller
from sixport_daq.core.scpi_syntax import ScpiError
from sixport_daq.scpi.analyser import Analyser
from sixport_daq.scpi.interpreter import answer

LONGEST_LINE = 4096  # bytes
MOST_CLIENTS = 8
_MOST_QUEUED = 1 << 20  # bytes that a client may send ahead while one of its commands waits
_PAUSE, _IDLE = 0.005, 0.2  # seconds between looks at a sweep, and at whether the server closes
_PATIENCE = 30.0  # seconds for a client to take a reply
_HTTP = re.compile(rb"\sHTTP/\d|^(host|origin):", re.IGNORECASE)
_NOT_TEXT = re.compile(rb"[^\t\r\x20-\x7e]")


class _Gone(Exception):
    """The client has left, or is to be dropped."""


class _Client:
    def __init__(self, connection: socket.socket, analyser: Analyser, lock: threading.Lock) -> None:
        self.connection, self._analyser, self._lock = connection, analyser, lock
        self._received = bytearray()

    def _receive(self, seconds: float | None) -> None:
        if select.select([self.connection], [], [], seconds)[0]:
            self._received += (more := self.connection.recv(65_536))
            if not more or len(self._received) > _MOST_QUEUED:
                raise _Gone

    def _pause(self) -> None:
        """Reading on is the only way to notice that the client has left."""
        self._lock.release()
        try:
            self._receive(_PAUSE)
        finally:
            self._lock.acquire()

    def _lines(self) -> Iterator[bytes]:
        """Of a line that is too long, only the start is kept, and it comes at once."""
        skipping = False
        while True:
            if (end := self._received.find(b"\n")) < 0 and len(self._received) <= LONGEST_LINE:
                self._receive(None)
                continue
            line = bytes(self._received[:end] if end >= 0 else self._received)
            del self._received[: len(line) + 1]
            if not skipping:
                yield line
            skipping = end < 0

    def serve(self) -> None:
        """A web page can make a browser send chosen bytes here, but only after a first line that it cannot choose."""
        for count, line in enumerate(self._lines()):
            if _HTTP.search(line):
                raise _Gone
            reply, refusal = b"", None
            if len(line) > LONGEST_LINE:
                refusal = ScpiError(-363, f"Input buffer overrun;a line may have {LONGEST_LINE} bytes")
            elif _NOT_TEXT.search(line):
                refusal = ScpiError(-101, "Invalid character;commands are ASCII")
            with self._lock:
                if refusal is None:
                    reply = answer(line.decode(), self._analyser, self, self._pause)
                else:
                    self._analyser.status.report(refusal)
            if refusal and not count:
                raise _Gone
            self.connection.sendall(reply)


class ScpiServer:
    """It serves from the moment it is made. Its clients share one analyser, as they would a real one."""

    def __init__(self, controller: Controller, listener: socket.socket) -> None:
        self._analyser, self._listener = Analyser(controller), listener
        self._lock, self._closing = threading.Lock(), threading.Event()
        self._clients: set[_Client] = set()
        self._thread = threading.Thread(target=self._accept, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        for client in list(self._clients):
            with suppress(OSError):
                client.connection.shutdown(socket.SHUT_RDWR)

    def _accept(self) -> None:
        self._listener.settimeout(_IDLE)
        while not self._closing.is_set():
            with suppress(OSError):
                connection, _ = self._listener.accept()
                connection.settimeout(_PATIENCE)
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                with self._lock:
                    if len(self._clients) >= MOST_CLIENTS:
                        connection.close()
                        continue
                    if not self._clients:
                        self._analyser.follow_page()
                    self._clients.add(client := _Client(connection, self._analyser, self._lock))
                threading.Thread(target=self._serve, args=(client,), daemon=True).start()

    def _serve(self, client: _Client) -> None:
        try:
            with suppress(_Gone, OSError):
                client.serve()
        finally:
            with self._lock:
                self._analyser.leave(client)
                self._analyser.note_page()
                self._clients.remove(client)
            client.connection.close()
