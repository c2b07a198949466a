"""Requests to a board that runs our firmware. Its reader, synthesiser and switch share one serial port.

Protocol: our own, defined in docs/firmware.md.
"""

import random
import re
import time
from binascii import crc_hqx
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar
from weakref import WeakValueDictionary

from sixport_daq.core.errors import InstrumentError
from sixport_daq.drivers.link import Link
from sixport_daq.drivers.serial_link import SerialLink, SharedPort
from sixport_daq.drivers.settings import SerialPortSettings

_ROLE = "serial ADC"
_PROTOCOL = "1"
_KNOCK = 0.25  # seconds between requests to a board that may still be starting
_FRAME = re.compile(r"((\d+) ([ -)+-~]+))\*([0-9A-F]{4})")
_NUMBERS = re.compile(r"OK(?: -?\d+)*")
T = TypeVar("T")
_REMEDIES = {
    "NO_ADC": 'Check the ADS1115\'s supply, SDA, SCL and ADDR, or set adc = "internal".',
    "NO_THERMOMETER": "Check the sensor's wiring and that its address is 0x49, or remove `thermometer`.",
    "NO_SYNTH": "The ADF4351 does not respond: check its supply, CE, LE (pin 10), DATA (11), LD (12) and CLK (13).",
    "COMMAND": "Its firmware is too old for that. Flash it anew: `sixport firmware`.",
    "ARGUMENT": "An Uno or Nano has the ranges 1.1 V and 5 V, a Leonardo or Micro 2.56 V and 5 V, and a Mega all "
    "three. Change `range`; for 2.56 V, flash the present `sixport firmware`.",
    "SLOW": "Its ADC is slower than the data sheet allows. Check the I2C bus's pull-up resistors, or remove `mains`.",
    "PIN": "This board lacks that pin, or needs it for I2C or a switch. Choose another.",
    "NO_STEP": "The generator did not follow a pulse. Check the wires from `trigger_pin` and to pin 12.",
    "STOPPED": "A request was spoilt or lost on its way. Check the cable and `baud`.",
    "NO_PARTNER": "The other board did not keep step. Check the wires between their `partner_pins`, and its ground.",
    "BUS": "The I2C bus is stuck: check SDA and SCL for a short, and their pull-up resistors.",
}


class BoardRequest(NamedTuple):
    sequence: int
    command: str


def _unframe(line: str) -> tuple[int, list[str]]:
    """The sequence number and the words; no words if the line is damaged."""
    frame = _FRAME.fullmatch(line)
    if not frame or crc_hqx(frame[1].encode(), 0xFFFF) != int(frame[4], 16):
        return 0, []
    return int(frame[2]), frame[3].split()


def _frame(sequence: int, command: str) -> str:
    body = f"{sequence} {command}"
    return f"{body}*{crc_hqx(body.encode(), 0xFFFF):04X}\n"


class _Connection(SharedPort):
    """The board answers in turn, so one driver may come upon the reply that another will ask for."""

    def __init__(self, settings: SerialPortSettings) -> None:
        super().__init__(SerialLink(_ROLE, settings.port, settings.baud, settings.timeout))
        self.identity = ""  # empty from a fault until the port has been opened afresh
        self._sequence = random.randrange(65_535)  # so that a reply to an earlier process cannot match
        self._work: dict[int, float] = {}  # the seconds that each unanswered request may take
        self._replies: dict[int, list[str]] = {}
        self.points: dict[int, list[list[str]]] = {}  # so far, of the last sweep, by its sequence number

    def open(self, boot_time: float) -> None:
        self.link.open()
        deadline = time.perf_counter() + boot_time
        while time.perf_counter() < deadline:
            self.link.write("\n")  # ends whatever the board has heard so far
            self.send("ID", 0)
            for line in self.link.lines(min(time.perf_counter() + _KNOCK, deadline)):
                sequence, words = _unframe(line)
                if words[:2] == ["OK", "sixport-adc"] and sequence:
                    if words[2:3] != [_PROTOCOL]:
                        raise self.link.error(f"it speaks protocol {words[2:3]}. Flash it anew: `sixport firmware`.")
                    self.identity, self._work, self._replies = " ".join(words[1:]), {}, {}
                    return
        raise self.link.failed(
            "no proper reply",
            "ID",
            "Check `port` and `baud`, and that the board runs our `sixport firmware`. "
            'A board that prints numbers unasked needs driver = "text-stream".',
        )

    def send(self, command: str, work: float, steps: Sequence[str] = ()) -> BoardRequest:
        self._sequence = self._sequence % 65_535 + 1
        self._replies.pop(self._sequence, None)  # one that nobody fetched when this number was last used
        self._work[self._sequence] = work
        self.link.write(_frame(self._sequence, command))
        if steps:
            self.points = {self._sequence: []}
            self.link.write("".join(_frame(self._sequence, f"STEP {at} {to}".strip()) for at, to in enumerate(steps)))
        return BoardRequest(self._sequence, command)

    def reply(self, request: BoardRequest, timeout: float) -> list[str]:
        deadline, command = time.perf_counter() + timeout + sum(self._work.values()), request.command
        while request.sequence not in self._replies:
            if (line := self.link.read_line(deadline)) is None:
                raise self.link.failed("no reply in time", command, "Check its power and cable.")
            sequence, words = _unframe(line)
            if not words:
                raise self.link.garbled(line[:60], command, "Check the cable and `baud`.")
            if words[0] == "BOOT":
                raise self.link.failed("the board restarted", command, "Check its power supply.", "during")
            if words[0] == "ERR" and not sequence:
                return words
            if words[0] == "AT":
                if sequence in self._work and sequence in self.points:
                    self.points[sequence].append(words[1:])
                    deadline = time.perf_counter() + timeout + sum(self._work.values())
            elif self._work.pop(sequence, None) is not None:  # any other is a late reply
                self._replies[sequence] = words
        return self._replies.pop(request.sequence)


_connections: WeakValueDictionary[str, _Connection] = WeakValueDictionary()  # the open ones, by port


class BoardLink(Link):
    """One driver's share of the port. `user` names its job, and a second driver for the same job gets no share."""

    def __init__(self, user: str, settings: SerialPortSettings) -> None:
        self._user, self._settings = user, settings
        self._connection = self._own = _Connection(settings)
        self.name = self._own.link.name

    def open(self) -> None:
        self.close()
        shared = _connections.get(self._settings.port)
        self._connection = connection = shared if shared and self._user not in shared.users else self._own
        with connection.lock:
            connection.users.add(self._user)
            if not connection.identity:  # otherwise it is left open, as opening restarts many boards
                connection.open(self._settings.boot_time)
            self.identity = connection.identity
        _connections.setdefault(self._settings.port, connection)

    def close(self) -> None:
        with (connection := self._connection).lock:
            if connection.leave(self._user):
                connection.identity = ""
                if _connections.get(self._settings.port) is connection:
                    del _connections[self._settings.port]

    def _in_turn(self, action: Callable[[], T]) -> T:
        with self._connection.lock:
            try:
                return action()
            except InstrumentError:
                self._connection.identity = ""
                raise

    def shares_board(self, other: "BoardLink") -> bool:
        return self.name == other.name

    def send(self, command: str, work: float = 0.0, steps: Sequence[str] = ()) -> BoardRequest:
        """`work` is the longest that the board may take over it, or over one of a sweep's `steps`, in seconds."""
        return self._in_turn(lambda: self._connection.send(command, work, steps))

    def points(self, request: BoardRequest, count: int) -> list[list[int]]:
        """The five numbers of each of a sweep's points, if all have come, each once and in order."""
        self.numbers(request, 0)
        points = self._connection.points.pop(request.sequence, [])
        if [words[:1] for words in points] != [[str(index)] for index in range(count)]:
            raise self.failed("a point was lost or doubled", request.command, "Check the cable.", "during")
        if not all(len(words) == 6 and _NUMBERS.fullmatch(" ".join(["OK", *words])) for words in points):
            raise self.failed("cannot use the points", request.command, "Flash it anew.", "of")
        return [[int(word) for word in words[1:]] for words in points]

    def numbers(self, request: BoardRequest, count: int) -> list[int]:
        """Those of its reply."""
        words = self._in_turn(lambda: self._connection.reply(request, self._settings.timeout))
        reply = " ".join(words)
        if words[0] == "ERR":
            remedy = _REMEDIES.get("".join(words[1:2]), "Check the cable and `baud`.")
            raise self.failed(f"it answers {reply!r}", request.command, remedy)
        if len(words) != count + 1 or not _NUMBERS.fullmatch(reply):
            raise self.failed(f"cannot use the reply {reply!r}", request.command, "Flash it anew.")
        return [int(word) for word in words[1:]]

    def knows(self, command: str) -> bool:
        """For a command that needs arguments: without them it is refused, but not as unknown."""
        request = self.send(command)
        words = self._in_turn(lambda: self._connection.reply(request, self._settings.timeout))
        if words not in (["ERR", "ARGUMENT"], ["ERR", "COMMAND"]):
            raise self.garbled(" ".join(words), command, "Check the cable and `baud`.")
        return words[1] == "ARGUMENT"

    def ask(self, command: str, count: int, work: float = 0.0) -> list[int]:
        return self.numbers(self.send(command, work), count)
