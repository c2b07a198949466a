"""An emulated Mini-Circuits RC switch box, on its telnet port."""

import re
from collections.abc import Callable

from sixport_daq.sim.emulators.wire import RequestReply, Wire
from sixport_daq.sim.physics import Physics
from sixport_daq.sim.switch import SimulatedSwitch

_END = "\n\r"  # in this order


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
        return f"{reply or 0}{_END}"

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
