"""Mini-Circuits RC switch boxes, over their telnet port. A position names each switch on its way, like "A6 B2".

Protocol: QCoDeS (Minicircuits/), and the maker's examples for SP4T and SP6T switches.
"""

import re
from itertools import combinations
from typing import Annotated, Self

from pydantic import AfterValidator, model_validator

from sixport_daq.core.errors import InputError
from sixport_daq.drivers.interfaces import Switch
from sixport_daq.drivers.link import Linked
from sixport_daq.drivers.registry import driver
from sixport_daq.drivers.serial_link import SerialLink
from sixport_daq.drivers.settings import SwitchSettings

_LETTERS = "ABCDEFGH"


def _ports(position: str) -> dict[str, int]:
    """The port of each switch, by its letter. A bare number is a port of switch A."""
    steps = [f"A{position}"] if position.isdecimal() else position.upper().replace(",", " ").split()
    way = {step[0]: int(step[1]) for step in steps if re.fullmatch(f"[{_LETTERS}][1-6]", step)}
    if not way or len(way) < len(steps):
        raise InputError(
            f'cannot read the position {position!r}. Write a port, like 3 or "B3", or a way, like "A6 B2".'
        )
    return way


def _on_the_network(port: str) -> str:
    if not re.fullmatch(r"socket://\S+:\d+", port):
        raise ValueError('write its address like "socket://192.0.2.20:23". Its USB port is not supported.')
    return port


class RcSettings(SwitchSettings):
    port: Annotated[str, AfterValidator(_on_the_network)]

    @model_validator(mode="after")
    def _ways_part(self) -> Self:
        ways = {name: _ports(position) for name, position in (self.standards | self.duts).items()}
        for (name, way), (other, other_way) in combinations(ways.items(), 2):
            if all(other_way.get(letter, port) == port for letter, port in way.items()):
                raise ValueError(f'no switch parts {name!r} from {other!r}. Name each on the way, like "A6 B2".')
        return self


@driver("mini-circuits", RcSettings)
class RcSwitch(Linked[SerialLink], Switch):
    def __init__(self, settings: RcSettings) -> None:
        self._link = SerialLink("switch", settings.port, 9600, settings.timeout)
        self._ways = {position: _ports(position) for position in (settings.standards | settings.duts).values()}
        self._model, self._letters, self._throws = "", "", 0
        self.settling = Switch.settling if settings.settling is None else settings.settling
        self.settings = {"settling": self.settling}

    def open(self) -> None:
        self._link.open()
        self._link.in_step = True
        self._model = self._ask("MN?", "MN=([!-~]+)", "Check that it is an RC switch box, with no password set.")
        self.identity = f"Mini-Circuits,{self._model},{self._ask('SN?', 'SN=([!-~]+)')}"
        if not (kind := re.search(r"-([1-8])SP([D46])T", self._model)):
            raise self._link.refusal(f"{self._model} is not supported. Use an SPDT, SP4T or SP6T box.")
        self._letters, self._throws = _LETTERS[: int(kind[1])], int(kind[2].replace("D", "2"))
        for position in self._ways:
            self._way(position)

    def _ask(self, command: str, pattern: str, remedy: str = "Check the network.") -> str:
        with self._link.exchange(self.open):  # one "1" is like another
            if (line := next(self._link.replies(f"{command}\r\n"), None)) is None:
                raise self._link.failed("no reply in time", command, "Check its power, cable and `port`.")
            if not (reply := re.fullmatch(pattern, line)):
                raise self._link.failed(f"it answers {line[:40]!r}", command, remedy)
            return reply[1]

    def _way(self, position: str) -> dict[str, int]:
        way = _ports(position)
        if not set(way) <= set(self._letters) or max(way.values()) > self._throws:
            has = f"switches {', '.join(self._letters)} with ports 1 to {self._throws}"
            raise self._link.refusal(f"the {self._model} has {has}. Correct the position {position!r}.")
        return way

    def select(self, position: str) -> None:
        for letter, port in self._way(position).items():
            command = f"SET{letter}={port - 1}" if self._throws == 2 else f"SP{self._throws}T{letter}:STATE:{port}"
            self._ask(command, "(1)", "Check its 24 V supply. An SP4T box needs firmware C8 or later.")

    def position(self) -> str | None:
        """Only those of the bench file are known."""
        if self._throws == 2:
            bits = int(self._ask("SWPORT?", r"(\d{1,3})"))
            now = {letter: 1 + (bits >> place & 1) for place, letter in enumerate(self._letters)}
        else:
            now = {one: int(self._ask(f"SP{self._throws}T{one}:STATE?", "([0-6])")) for one in self._letters}
        return next((position for position, way in self._ways.items() if way.items() <= now.items()), None)
