"""The LibreCAL, an electronic calibration unit: a switch with its own standards, and their Γ in its memory.

Protocol: Documentation/SCPI_API.tex and the firmware of github.com/jankae/LibreCAL. Nothing here writes to its memory.
The firmware has room for one command, so each is answered before the next is sent. Up to 0.2.3 it needs CR LF.
"""

import re
import time
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, suggest, warn
from sixport_daq.drivers.interfaces import Switch
from sixport_daq.drivers.link import Linked
from sixport_daq.drivers.registry import driver
from sixport_daq.drivers.serial_link import SerialLink
from sixport_daq.drivers.settings import Port, Seconds, SwitchSettings
from sixport_daq.drivers.waiting import pause

_REFLECTIONS = ("open", "short", "load")
_IDENTITY = r"LibreCAL(,LibreCAL,[\w+/]+,[\w.]+|_[\w+/]+)"  # the serial number is base64; early firmware gives no more
_NUMBER = r"-?\d+\.\d+"
_MOST_POINTS = 20_000
_HEATER_POLL = 0.5  # seconds


def _positions(connector: int) -> tuple[str, ...]:
    return (*_REFLECTIONS, *(f"through-{other}" for other in range(1, 5) if other != connector))


class LibreCalSettings(SwitchSettings):
    port: Port
    connector: int = Field(default=1, ge=1, le=4)  # the one that the six-port is on
    coefficients: Annotated[str, Field(pattern=r"^[\w-]{1,49}$")] = "FACTORY"
    warm_up: Seconds = 600.0  # the longest wait for its heater

    @model_validator(mode="after")
    def _positions_exist(self) -> Self:
        for position in (self.standards | self.duts).values():
            if position not in (known := _positions(self.connector)):
                raise ValueError(f"connector {self.connector} has no position {position!r}. {suggest(position, known)}")
        return self


@driver("librecal", LibreCalSettings)
class LibreCal(Linked[SerialLink], Switch):
    def __init__(self, settings: LibreCalSettings) -> None:
        self._link = SerialLink("LibreCAL", settings.port, 115_200, settings.timeout, empty_lines=True)
        self._wanted = settings
        self.positions = _positions(settings.connector)
        self.settling = 0.005 if settings.settling is None else settings.settling  # it has no moving parts
        self.settings = {"connector": settings.connector}

    def open(self) -> None:
        self._link.open()
        self._ask("*IDN?", ".*")  # it spoils what another program left half written
        self.identity = self._ask("*IDN?", _IDENTITY, skipping=True)  # two markers get past old replies
        self._ask(":PORTS?", "4", skipping=True)
        deadline, told = time.perf_counter() + self._wanted.warm_up, False
        while self._ask(":TEMP:STABLE?", "TRUE|FALSE") == "FALSE":
            if time.perf_counter() >= deadline:
                raise self._link.error(
                    f"its temperature is not stable after {self._wanted.warm_up:g} s, so its standards are not as "
                    "stored. Keep it out of draughts and sunlight, or raise `warm_up`."
                )
            if not told:
                warn("waiting for the LibreCAL to reach its temperature. That takes a few minutes.")
            told = True
            pause(min(_HEATER_POLL, self._wanted.warm_up))

    def _ask(self, command: str, pattern: str, skipping: bool = False) -> str:
        for line in self._link.replies(command + "\r\n"):
            if re.fullmatch(pattern, line, re.ASCII):
                return line
            if not skipping:
                raise self._link.gives(command, f"{line!r}. Check the cable.")
        raise self._link.failed(
            "no proper reply", command, "Check that this port is a LibreCAL, and that its firmware is up to date."
        )

    def select(self, position: str) -> None:
        connector, state = self._wanted.connector, position.upper().replace("-", " ")
        self._ask(f":PORT {connector} {state}", "")
        self._ask(f":PORT? {connector}", re.escape(state))

    def position(self) -> str | None:
        state = self._ask(f":PORT? {self._wanted.connector}", "OPEN|SHORT|LOAD|NONE|THROUGH [1-4]")
        return None if state == "NONE" else state.lower().replace(" ", "-")

    def stored(self, position: str) -> tuple[Array, Array]:
        """Frequencies in Hz, and S (frequencies, ports, ports) with port 1 at the six-port."""
        here = self._wanted.connector
        if position in _REFLECTIONS:
            ports, name, turned = 1, f"P{here}_{position.upper()}", False
        else:
            there = int(position[-1])
            ports, name, turned = 2, f"P{min(here, there)}{max(here, there)}_THROUGH", there < here
        entry = f"{self._wanted.coefficients} {name}"
        if not 1 < (count := int(self._twice([f":COEFF:NUM? {entry}"], r"\d{1,9}")[0])) <= _MOST_POINTS:
            raise InputError(
                f"the LibreCAL has {count} points for {entry}, and 2 to {_MOST_POINTS:,} are needed. "
                "Check the name of the set in `coefficients`."
            )
        row = ",".join([_NUMBER] * (1 + 2 * ports**2))
        rows = self._twice([f":COEFF:GET? {entry} {n}" for n in range(count)], row)
        table = np.array([one.split(",") for one in rows], dtype=float)
        s = (table[:, 1::2] + 1j * table[:, 2::2]).reshape(count, ports, ports).mT  # S11 S21 S12 S22, as in Touchstone
        return (table[:, 0] * 1e9).round(), s[:, ::-1, ::-1] if turned else s

    def _twice(self, commands: list[str], pattern: str) -> list[str]:
        """Replies have no checksum, and a wrong digit would stay in the kit for good.

        In two passes, as the firmware parses its file from the top for any point that it has already given.
        """
        first = [self._ask(command, pattern) for command in commands]
        return [self._ask(command, re.escape(reply)) for command, reply in zip(commands, first, strict=True)]
