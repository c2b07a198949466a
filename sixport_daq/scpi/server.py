"""SCPI over a raw socket: a thread for each client, a line's way to its reply, and the guards that RF needs."""

import re
import select
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress

from sixport_daq.control.controller import Controller
from sixport_daq.core.errors import InputError
from sixport_daq.core.scpi_syntax import ScpiError, header_pattern, split_at, with_paths
from sixport_daq.scpi.analyser import Analyser
from sixport_daq.scpi.call import Call, Handler, Reply
from sixport_daq.scpi.commands import COMMANDS, idle_channel
from sixport_daq.scpi.trace_commands import TRACE_COMMANDS
from sixport_daq.scpi.traces import Transfer

_KNOWN = [
    (header_pattern(key.removesuffix(" <>")), key, handler) for key, handler in (COMMANDS | TRACE_COMMANDS).items()
]
_TRACE_NODES = ("PARameter", "TRACe", "MEASure")
# An ENA always has four channels, and drivers ask each for its traces and its attenuator when they connect.
_IDLE_CHANNEL = re.compile(r":(CALC(ULATE)?[2-4]:PAR(AMETER)?:COUNT?|SOUR(CE)?[2-4]:POW(ER)?:ATT(ENUATION)?)\?")
_DISPLAY = re.compile(r":DISP(LAY)?:[A-Z\d:]+")  # there is no screen to arrange, and no result depends on one

LONGEST_LINE = 4096  # bytes
MOST_CLIENTS = 8
_MOST_QUEUED = 1 << 20  # bytes that a client may send ahead while one of its commands waits
_PAUSE, _IDLE = 0.005, 0.2  # seconds between looks at a sweep, and at whether the server closes
_PATIENCE = 30.0  # seconds for a client to take a reply
_HTTP = re.compile(rb"\sHTTP/\d|^(host|origin):", re.IGNORECASE)
_NOT_TEXT = re.compile(rb"[^\t\r\x20-\x7e]")


def _look_up(headers: tuple[str, ...], parameters: str) -> tuple[Handler, dict[str, int]]:
    """The handler of the first header that is known, and the suffix that numbers its trace."""
    for header in headers:
        if _IDLE_CHANNEL.fullmatch(header) and not parameters:
            return idle_channel, {}
        for pattern, key, handler in _KNOWN:
            if match := pattern.fullmatch(header):
                numbers = [int(suffix or 1) for suffix in match.groups()]
                suffixes = dict(zip(re.findall(r"(\w+)#", key), numbers, strict=True))
                trace = {node: suffixes.pop(node) for node in _TRACE_NODES if node in suffixes}
                if set(suffixes.values()) - {1}:
                    raise ScpiError(-114, f"Header suffix out of range;{header} Only channel and port 1 exist")
                if parameters and not key.endswith("<>"):
                    raise ScpiError(-108, f"Parameter not allowed;{header}")
                return handler, trace
        if _DISPLAY.fullmatch(header):
            return lambda _: None, {}
    raise ScpiError(-113, f"Undefined header;{headers[0]}")


def _as_bytes(reply: Reply, transfer: Transfer) -> bytes:
    if isinstance(reply, tuple):
        return transfer.encoded(*reply)
    return (reply if isinstance(reply, str) else f"{reply:.15g}").encode("ascii")


def _answer(line: str, analyser: Analyser, client: object, pause: Callable[[], None]) -> bytes:
    """A query that fails gives no reply, as on any instrument; the error queue has the cause."""
    replies, commands = [], split_at(";", line)
    for command, (header, parameters) in zip(commands, with_paths(commands), strict=True):
        try:
            analyser.settle()
            # Scripts often repeat the whole path after a semicolon, without the colon that the standard asks for.
            handler, trace = _look_up((header, next(with_paths([command]))[0]), parameters)
            if (reply := handler(Call(analyser, client, pause, parameters, trace))) is not None:
                replies.append(_as_bytes(reply, analyser.transfer))
        except InputError as problem:
            analyser.status.report(ScpiError(-200, f"Execution error;{problem}"))
        except ScpiError as error:
            analyser.status.report(error)
            if error.ends_line:
                break
    with suppress(ScpiError):
        analyser.keep_sweeping()
    return b";".join(replies) + b"\n" if replies else b""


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
                    reply = _answer(line.decode(), self._analyser, self, self._pause)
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
