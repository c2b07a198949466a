"""A SCPI conversation in which a reply is never taken for the answer to a later question."""

import math
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from sixport_daq.core.errors import InputError, InstrumentError
from sixport_daq.core.messages import Message, Wire
from sixport_daq.core.units import parse
from sixport_daq.drivers.prologix import PREFIX, PrologixPort
from sixport_daq.drivers.scpi_dialect import Dialect
from sixport_daq.drivers.settings import VisaSettings
from sixport_daq.drivers.visa_port import VisaPort

_MOST_STALE_LINES = 20
_NOT_A_NUMBER = 9e37
_PLAIN = Dialect(join=False, error_query="")
_FIELD = re.compile(r'(?:"[^"]*"|[^;])+')
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?")
_COMPLETE, _STATE = re.compile(r"\+?1"), re.compile(r"\+?[01]|ON|OFF")
_ERROR = re.compile(r'([+-]?\d+)(?:,.*|\s+".*)?')


class NoReplyError(InstrumentError):
    """The instrument stayed silent until the timeout."""


class ReportedError(InstrumentError):
    """The instrument's error queue gave the cause, as `entry`."""

    def __init__(self, message: str, entry: str) -> None:
        super().__init__(message)
        self.entry = entry


class QueuedError(ReportedError):
    """It still answered in step."""

    def __init__(self, message: str, entry: str, replies: list[str]) -> None:
        super().__init__(message, entry)
        self.replies = replies


class ScpiLink:
    """`dialect_for` is given the instrument's identity. `xon_xoff` is the flow control of a serial resource."""

    def __init__(
        self,
        role: str,
        resource: str,
        settings: VisaSettings,
        dialect_for: Callable[[str], Dialect] = lambda _: _PLAIN,
        xon_xoff: bool = False,
    ) -> None:
        self.dialect, self._dialect_for = _PLAIN, dialect_for
        self.identity = ""
        self._role, self._address, self._settings = role, resource, settings
        self._port = (
            PrologixPort(role, resource, settings.timeout)
            if resource.upper().startswith(PREFIX)
            else VisaPort(role, resource, settings, xon_xoff)
        )
        self._sent = ""
        self._in_step = False
        self._busy_until = 0.0  # with long work that nobody waited for

    def error(self, *parts: object) -> InstrumentError:
        model = "".join(self.identity.split(",")[1:2])
        return InstrumentError(Message(f"{self._role} {model + ' ' if model else ''}at {self._address}: ", *parts))

    def open(self) -> None:
        self.close()
        try:
            self._port.open()
        except InstrumentError as problem:
            raise self.error(str(problem)) from problem
        # A line that was open before may still deliver old replies, even an old identity. Two markers get past them.
        with self._allowing(max(self._busy_until - time.perf_counter(), 0)):
            identity = self._skip_to("*IDN?", r"[A-Za-z][ -~]*?(,[ -~]*){3}")
            self.identity = ",".join(field.strip() for field in identity.split(","))
            self.dialect = self._dialect_for(self.identity)
            self._skip_to(self.dialect.done_query, self._done)
        if self.dialect.error_query:
            self._write("*CLS")
        self._in_step = True

    @property
    def _done(self) -> re.Pattern[str]:
        """The pattern of the reply that ends an exchange."""
        return _COMPLETE if self.dialect.done_query == "*OPC?" else _STATE

    def close(self) -> None:
        self._in_step = False
        self._port.close()

    def _skip_to(self, query: str, pattern: str | re.Pattern[str]) -> str:
        self._write(query)
        for _ in range(_MOST_STALE_LINES):
            if re.fullmatch(pattern, reply := self._read()):
                return reply
        raise self.error("no proper reply", Wire(f" to {query!r}"), ". Check that this is a SCPI instrument.")

    def _failed(self, how: str) -> str:
        return str(
            self.error(f"{how}", Wire(f" at {self._sent!r}"), ". Check its power, cable and address, and `timeout`.")
        )

    def _write(self, line: str) -> None:
        self._sent = line
        try:
            self._port.write(line)
        except InstrumentError as problem:
            raise InstrumentError(self._failed(f"the connection failed ({problem})")) from problem

    def _read(self) -> str:
        try:
            reply = self._port.read()
        except InstrumentError as problem:
            raise InstrumentError(self._failed(f"the connection failed ({problem})")) from problem
        if reply is None:
            raise NoReplyError(self._failed("no reply in time"))
        return reply.strip("\r\n \x11\x13")

    @contextmanager
    def patience(self, extra: float) -> Iterator[None]:
        """Allow `extra` seconds beyond the timeout."""
        self._ready()
        self._busy_until = time.perf_counter() + extra
        with self._allowing(extra):
            yield

    @contextmanager
    def _allowing(self, extra: float) -> Iterator[None]:
        self._port.allow(self._settings.timeout + extra)
        try:
            yield
            self._busy_until = 0.0
        except InstrumentError:
            self._busy_until = 0.0
            raise
        finally:
            self._port.allow(self._settings.timeout)

    def _ready(self) -> None:
        if not self._in_step:  # an exchange was cut short, and its reply may yet come
            self.open()

    def _lines(self, commands: Sequence[str]) -> list[str]:
        rooted = [command if command[0] in "*:" else ":" + command for command in commands]
        return [";".join(rooted)] if self.dialect.join else rooted

    def send(self, *commands: str) -> None:
        """Commands with no reply. The next `ask` reports their errors."""
        self._ready()
        for line in self._lines(commands):
            self._write(line)

    def shout(self, command: str) -> None:
        """Send at once and come what may: for RF off."""
        with suppress(InstrumentError):
            self._write(self._lines([command])[0])

    def query(self, query: str) -> str:
        """One reply, with none of the checks of `ask`."""
        self.send(query)
        self._in_step = False
        reply = self._read_or_explain()
        self._in_step = True
        return reply

    def ask(self, *commands: str) -> list[str]:
        """Send the commands, wait until they are done, check the error queue, and return the queries' replies."""
        self._ready()
        checks = [self.dialect.error_query] if self.dialect.error_query else []
        expected = sum("?" in command for command in commands)
        self._in_step, replies = False, []
        for line in self._lines([*commands, self.dialect.done_query, *checks]):
            self._write(line)
            if "?" in line:
                replies += [field.strip() for field in _FIELD.findall(self._read_or_explain())]
        asked = "; ".join(commands)
        entry = _ERROR.fullmatch(replies[-1] if replies and checks else "0")
        if entry and int(entry[1]) and self._done.fullmatch("".join(replies[-2:-1])):
            self._in_step = True
            self._write("*CLS")
            raise QueuedError(
                str(self.error(f"it reports {entry[0]}", Wire(f" after {asked!r}"), ".")), entry[0], replies[:-2]
            )
        # The markers at the end also show that no part of the reply was cut off.
        if not entry or len(replies) != expected + 1 + len(checks) or not self._done.fullmatch(replies[expected]):
            raise self.error("garbled reply", Wire(f" {';'.join(replies)[:80]!r} to {asked!r}"), ". Check the cable.")
        self._in_step = True
        return replies[:expected]

    def _read_or_explain(self) -> str:
        """A rejected query gets no reply; the reason is then in the error queue."""
        try:
            return self._read()
        except NoReplyError as silence:
            entry = None
            if self.dialect.error_query:
                with suppress(InstrumentError):
                    self._write(self.dialect.error_query)
                    entry = re.fullmatch(r'-\d+,\s*".*"', self._read())
            if entry:
                raise ReportedError(f"{silence} It reports {entry[0]}.", entry[0]) from silence
            raise

    def number(self, reply: str, unit: str = "") -> float:
        """NaN for the instruments' stand-ins for an overload. Some add the `unit`, and group the digits."""
        reply = re.sub(r"(?<=\d) (?=\d)", "", reply) if unit else reply
        if _NUMBER.fullmatch(reply := reply.strip()):
            return value if abs(value := float(reply)) < _NOT_A_NUMBER else math.nan
        if unit:
            with suppress(InputError):
                return parse(reply, unit)
        raise self.error(
            "garbled number", Wire(f" {reply[:40]!r} in the reply to {self._sent!r}"), ". Check the cable."
        )
