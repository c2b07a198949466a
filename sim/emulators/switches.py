"""Emulated switches: the LibreCAL, after its SCPI_API document and firmware, and a Mini-Circuits RC box on telnet."""

import re
import time
from collections.abc import Callable
from typing import cast

import numpy as np

from sixport_daq.sim.emulators.wire import RequestReply, Wire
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
_RC_LINE_END = "\n\r"  # in this order


class EmulatedLibreCal(RequestReply):
    """Each line that is run gets one line back. It refuses what would change its memory; `errors` keeps all it refused.

    It has one command buffer, so of the lines that arrive together only the last is run. The six-port is on its port 1.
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


class EmulatedRcSwitch(RequestReply):
    """`ports` has each switch's port by its letter, or 0. `on_move` is told them, and if it was commanded."""

    def __init__(self, model: str, on_move: Callable[[dict[str, int], bool], None]) -> None:
        super().__init__()
        count, self._kind = re.findall(r"RC-(\d)(\w+)", model)[0]
        self._model, self._on_move = model, on_move
        self._letters = "ABCDEFGH"[: int(count)]
        self.powered = True  # without its 24 V it still answers, but moves nothing
        self.refused: list[str] = []
        self._restart()

    def serve(self, wire: Wire) -> None:
        wire.send(b"\n")
        super().serve(wire)

    def _restart(self) -> str:
        self.ports = dict.fromkeys(self._letters, int(self._kind == "SPDT"))
        self._on_move(self.ports, False)
        return ""

    def misconfigure(self) -> None:
        self.ports = dict.fromkeys(self._letters, 2)
        self._on_move(self.ports, False)

    def _split(self, data: bytes) -> list[bytes]:
        return data[-65_536:].split(b"\r\n")

    def _answer(self, request: str, fail: bool) -> str:
        reply = None if fail else self._run(request.upper().removeprefix(":"))
        if reply is None and not fail:
            self.refused.append(request)
        return f"{reply or 0}{_RC_LINE_END}"

    def _run(self, command: str) -> str | None:
        fixed = {"MN?": f"MN={self._model}", "SN?": "SN=00000000001", "FIRMWARE?": "E3"}
        letter = f"([{self._letters}])"
        if self._kind == "SPDT":
            fixed["SWPORT?"] = str(sum((port - 1) << place for place, port in enumerate(self.ports.values())))
            move, first = re.fullmatch(f"SET{letter}=([01])", command), 1
        else:
            fixed |= {f"{self._kind}{name}:STATE?": str(port) for name, port in self.ports.items()}
            move, first = re.fullmatch(f"{self._kind}{letter}:STATE:([0-{self._kind[2]}])", command), 0
        if move and self.powered:
            self.ports[move[1]] = first + int(move[2])
            self._on_move(self.ports, True)
        return str(int(self.powered)) if move else fixed.get(command)


def cascaded_box(physics: Physics) -> tuple[EmulatedRcSwitch, SimulatedSwitch]:
    """Two SP6T switches, the second on the last port of the first."""
    positions = [*(f"A{port}" for port in range(1, 6)), *(f"A6 B{port}" for port in range(1, 7))]
    relays = SimulatedSwitch(physics, positions)

    def follow(ports: dict[str, int], commanded: bool) -> None:
        way = f"A6 B{ports['B']}" if ports["A"] == 6 else f"A{ports['A']}"
        relays.move(way if way in positions else None, commanded)

    return EmulatedRcSwitch("RC-2SP6T-A12", follow), relays
