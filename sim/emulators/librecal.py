"""An emulated LibreCAL, after its SCPI_API document and its firmware. The six-port is on its port 1."""

import re
import time
from typing import cast

import numpy as np

from sixport_daq.sim.emulators.wire import RequestReply
from sixport_daq.sim.parasitics import SwitchPath
from sixport_daq.sim.physics import Physics
from sixport_daq.sim.switch import SimulatedSwitch

_POSITIONS = ("open", "short", "load", "through-3", "through-4", "through-2")  # so that the DUT is on port 2
_STORED_POINTS = 61
_STORED_ERROR = 0.001  # in each S-parameter, of the analyser in the factory
_ERROR = "ERROR"
_HEADERS = {
    "*IDN?": r"\*IDN\?",
    "PORTS?": r":?PORTS\?",
    "PORT": ":?PORT",
    "PORT?": r":?PORT\?",
    "STABLE?": r":?TEMP(ERATURE)?:STABLE\?",
    "NUM?": r":?COEFF(ICIENT)?:NUM(BER)?\?",
    "GET?": r":?COEFF(ICIENT)?:GET\?",
}


class EmulatedLibreCal(RequestReply):
    """Each line that is run gets one line back. It refuses what would change its memory; `errors` keeps all it refused.

    It has one command buffer, so of the lines that arrive together only the last is run.
    """

    serial = True

    def __init__(self, physics: Physics) -> None:
        super().__init__()
        self.relays = SimulatedSwitch(physics, _POSITIONS)
        self.errors: list[str] = []
        self.identity = "LibreCAL,LibreCAL,5mE4+o9K/DEA,0.3.0"  # the serial number is base64
        self.line_end = b"\n"  # up to firmware 0.2.3 it is CR LF
        self.half_written = b""  # by its last user
        self.rows_parsed = 0  # of its files, which is what takes the firmware's time
        self.warm_up = 0.0  # seconds after a restart
        self._frequency = np.linspace(*physics.band, _STORED_POINTS).round(-3)
        self._files: dict[str, list[str]] = {}
        for position in _POSITIONS:
            path = self.relays.paths[position]
            if position.startswith("through"):
                arm = cast(SwitchPath, path.parts[0][0])
                name, s = f"P1{position[-1]}_THROUGH", arm.s_matrix(self._frequency).mT.reshape(-1, 4)
            else:
                gamma = path(self._frequency, self.relays.load(position, self._frequency))
                name, s = f"P1_{position.upper()}", gamma[:, None]
            s = s + physics.switch_random.normal(0, _STORED_ERROR, (s.shape[1], 2)) @ [1, 1j]
            table = np.column_stack([self._frequency / 1e9, np.ascontiguousarray(s).view(float)])
            self._files[name] = [",".join(f"{value:f}" for value in row) for row in table]
        self._restart()

    def _restart(self) -> str:
        self._states = dict.fromkeys("1234", "NONE")
        self._reading = ("", 0)  # the file that is open, and its next row
        self._stable = time.perf_counter() + self.warm_up
        self.relays.move(None, commanded=False)
        return ""

    def misconfigure(self) -> None:
        self._states = {"1": "THROUGH 4", "4": "THROUGH 1", "2": "THROUGH 3", "3": "THROUGH 2"}
        self.relays.move("through-4", commanded=False)

    def _split(self, data: bytes) -> list[bytes]:
        data, self.half_written = self.half_written + data, b""
        return data[-65_536:].split(self.line_end)[-2:]

    def _answer(self, request: str, fail: bool) -> str:
        header, *arguments = request.removesuffix("\r").strip(" ").split(" ")
        command = next((name for name, form in _HEADERS.items() if re.fullmatch(form, header, re.IGNORECASE)), "")
        reply = _ERROR if fail or ";" in request else self._carry_out(command, arguments)
        if reply == _ERROR and header and not fail:
            self.errors.append(request)
        return reply + "\r\n"

    def _carry_out(self, command: str, arguments: list[str]) -> str:
        match command, arguments:
            case "*IDN?", _:
                return self.identity
            case "PORTS?", _:
                return "4"
            case "STABLE?", _:
                return "TRUE" if time.perf_counter() >= self._stable else "FALSE"
            case "PORT?", [port] if port in self._states:
                return self._states[port]
            case "PORT", [port, "OPEN" | "SHORT" | "LOAD" | "NONE" as state] if port in self._states:
                return self._set({port: state})
            case "PORT", [port, "THROUGH", other] if port != other and {port, other} <= self._states.keys():
                return self._set({port: f"THROUGH {other}", other: f"THROUGH {port}"})
            case "NUM?", [folder, name] if re.fullmatch("P[1-4]_(OPEN|SHORT|LOAD)|P(1[234]|2[34]|34)_THROUGH", name):
                self.rows_parsed += (count := len(self._files.get(name, ())) if folder == "FACTORY" else 0)
                return str(count)
            case "GET?", ["FACTORY", name, index] if index.isdecimal() and int(index) < len(self._files.get(name, ())):
                return self._row(name, int(index))
        return _ERROR

    def _row(self, name: str, index: int) -> str:
        """It reads on from where it stopped. For any earlier row it starts the file again."""
        opened, following = self._reading
        self.rows_parsed += index + 1 - (following if opened == name and following <= index else 0)
        self._reading = (name, index + 1)
        return self._files[name][index]

    def _set(self, states: dict[str, str]) -> str:
        for port in states:
            if self._states[port].startswith("THROUGH"):  # its other end is let go
                self._states[self._states[port][-1]] = "NONE"
        self._states |= states
        state = self._states["1"]
        self.relays.move(None if state == "NONE" else state.lower().replace(" ", "-"))
        return ""
