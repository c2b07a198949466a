"""A SCPI conversation in which a reply is never taken for the answer to a later question.

`KnownStates` undoes what an instrument's last user left on: offsets, references, units, sweeps and modulation.
"""

import math
import re
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TypeVar

from sixport_daq.core.errors import InputError, InstrumentError
from sixport_daq.core.messages import Message, Wire
from sixport_daq.core.units import parse
from sixport_daq.drivers.link import Link
from sixport_daq.drivers.prologix import PREFIX, PrologixPort
from sixport_daq.drivers.scpi_dialect import Dialect
from sixport_daq.drivers.settings import VisaSettings
from sixport_daq.drivers.visa_port import VisaPort

T = TypeVar("T")
_CHECK_CONNECTION = "Check its power, cable and address, and `timeout`."
_MOST_STALE_LINES = 20
_NOT_A_NUMBER = 9e37
_PLAIN = Dialect(join=False, error_query="")
_FIELD = re.compile(r'(?:"[^"]*"|[^;])+')
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?")
_COMPLETE, _STATE = re.compile(r"\+?1"), re.compile(r"\+?[01]|ON|OFF")
_ERROR = re.compile(r'([+-]?\d+)(?:,.*|\s+".*)?')
_ABSENT = ("-11", "-241")  # SCPI's errors for an unknown header, and for an option that is not fitted
_SYNONYMS = {"OFF": "0", "ON": "1", "FIX": "CW", "FIXED": "CW", "INTERNAL": "INT"}


class NoReplyError(InstrumentError):
    """The instrument stayed silent until the timeout."""


class ReportedError(InstrumentError):
    """The instrument's error queue gave the cause, as `entry`."""

    def __init__(self, message: object, entry: str, replies: Sequence[str] = ()) -> None:
        super().__init__(str(message))
        self.entry, self.replies = entry, list(replies)


class QueuedError(ReportedError):
    """It still answered in step, with `replies`."""


class ScpiLink(Link):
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
        self.name = f"{role} at {resource}"
        self._role, self._address, self._settings = role, resource, settings
        self._port = (
            PrologixPort(role, resource, settings.timeout)
            if resource.upper().startswith(PREFIX)
            else VisaPort(role, resource, settings, xon_xoff)
        )
        self._sent = ""
        self._busy_until = 0.0  # with long work that nobody waited for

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
            self.name = " ".join(filter(None, [self._role, self.identity.split(",")[1], "at", self._address]))
            self.dialect = self._dialect_for(self.identity)
            self._skip_to(self.dialect.done_query, self._done)
        if self.dialect.error_query:
            self._write("*CLS")
        self.in_step = True

    @property
    def _done(self) -> re.Pattern[str]:
        """The pattern of the reply that ends an exchange."""
        return _COMPLETE if self.dialect.done_query == "*OPC?" else _STATE

    def close(self) -> None:
        self.in_step = False
        self._port.close()

    def _skip_to(self, query: str, pattern: str | re.Pattern[str]) -> str:
        self._write(query)
        for _ in range(_MOST_STALE_LINES):
            if re.fullmatch(pattern, reply := self._read()):
                return reply
        raise self.failed("no proper reply", query, "Check that this is a SCPI instrument.")

    def _on_port(self, action: Callable[[], T]) -> T:
        try:
            return action()
        except InstrumentError as problem:
            raise self.failed(f"the connection failed ({problem})", self._sent, _CHECK_CONNECTION, "at") from problem

    def _write(self, line: str) -> None:
        self._sent = line
        self._on_port(lambda: self._port.write(line))

    def _read(self) -> str:
        if (reply := self._on_port(self._port.read)) is None:
            raise NoReplyError(str(self.failed("no reply in time", self._sent, _CHECK_CONNECTION, "at")))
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
        if not self.in_step:  # an exchange was cut short, and its reply may yet come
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
        with self.exchange(self.open):
            return self._read_or_explain()

    def ask(self, *commands: str) -> list[str]:
        """Send the commands, wait until they are done, check the error queue, and return the queries' replies."""
        self._ready()
        checks = [self.dialect.error_query] if self.dialect.error_query else []
        expected = sum("?" in command for command in commands)
        self.in_step, replies = False, []
        for line in self._lines([*commands, self.dialect.done_query, *checks]):
            self._write(line)
            if "?" in line:
                replies += [field.strip() for field in _FIELD.findall(self._read_or_explain())]
        asked = "; ".join(commands)
        entry = _ERROR.fullmatch(replies[-1] if replies and checks else "0")
        if entry and int(entry[1]) and self._done.fullmatch("".join(replies[-2:-1])):
            self.in_step = True
            self._write("*CLS")
            raise QueuedError(self.failed(f"it reports {entry[0]}", asked, "", "after"), entry[0], replies[:-2])
        # The markers at the end also show that no part of the reply was cut off.
        if not entry or len(replies) != expected + 1 + len(checks) or not self._done.fullmatch(replies[expected]):
            raise self.garbled(";".join(replies)[:80], asked)
        self.in_step = True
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
                raise ReportedError(Message(str(silence), f" It reports {entry[0]}."), entry[0]) from silence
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


def send_if_known(link: ScpiLink, command: str) -> bool:
    """False if the model lacks the setting, which then cannot be on. Any other refusal is raised."""
    link.send(command)  # alone, as an instrument drops the rest of a line after an unknown header
    try:
        link.ask()
    except QueuedError as problem:
        if problem.entry.startswith(_ABSENT):
            return False
        refusal = link.failed(f"it reports {problem.entry}", command, "Preset it, or change `commands`.", "after")
        raise ReportedError(refusal, problem.entry) from problem
    return True


def _meaning(value: str) -> str | float:
    word = value.strip('" ').upper()
    try:
        return float(_SYNONYMS.get(word, word).removesuffix("DB").removesuffix("HZ"))
    except ValueError:
        return _SYNONYMS.get(word, word)


class KnownStates:
    """Settings such as "POW:OFFS 0", each of which the query of its header must confirm.

    Of headers like "OUTP:MOD|MOD", the first whose query is answered is used.
    """

    def __init__(self, link: ScpiLink) -> None:
        self._link = link
        self._expected: dict[str, str] = {}  # by query
        self._write_only: set[str] = set()
        self._spellings: dict[str, str] = {}

    def _spelling(self, headers: str) -> str:
        """Kept once it is known, as one that the model lacks costs a timeout."""
        if "|" in headers and headers not in self._spellings:
            *others, last = headers.split("|")
            for header in others:
                with suppress(NoReplyError, ReportedError):
                    self._link.ask(f"{header}?")
                    return self._spellings.setdefault(headers, header)
            self._link.ask(f"{last}?")
            self._spellings[headers] = last
        return self._spellings.get(headers, headers)

    def establish(self, commands: Iterable[str]) -> None:
        self._expected, refused = {}, set()
        for command in commands:
            headers, _, value = command.partition(" ")
            header = self._spelling(headers)
            try:
                if not send_if_known(self._link, f"{header} {value}"):
                    continue
            except ReportedError as problem:
                if not problem.entry.startswith("-2"):
                    raise
                refused.add(f"{header}?")  # it may be as wanted already
            if f"{header}?" not in self._write_only:
                self._expected[f"{header}?"] = value
        for query in list(self._expected):
            try:
                self._compare(query, self._link.ask(query)[0])
            except ReportedError as problem:
                if query in refused or not problem.entry.startswith(_ABSENT):
                    raise
                self._write_only.add(query)  # the error queue has confirmed it
                del self._expected[query]

    def _compare(self, query: str, reply: str) -> None:
        if _meaning(reply) != _meaning(self._expected[query]):
            raise self._link.gives(
                query,
                f"{reply[:40]!r}, not {self._expected[query]}, so its output may not be what is asked "
                "for. Preset it, and check that nothing else controls it. `commands.states` lists what is checked.",
            )

    def accept(self) -> None:
        """Take the present values for the wanted ones."""
        self._expected = dict(zip(self._expected, self._link.ask(*self._expected), strict=True))

    def number(self, query: str) -> float:
        """What `query` is held to give; 0 if the model lacks it."""
        return self._link.number(self._expected.get(query, "0"))

    def check(self) -> None:
        for query, reply in zip(self._expected, self._link.ask(*self._expected), strict=True):
            self._compare(query, reply)
