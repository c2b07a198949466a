"""A dual bench as emulated instruments: a reader for each junction, and a board whose pins switch the feed."""

import math
from collections.abc import Sequence

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.readings import DETECTORS, DUAL_DETECTORS
from sixport_daq.sim.bench import SimulatedBench
from sixport_daq.sim.dual.bench import SimulatedDualBench, dual_physics_of
from sixport_daq.sim.dual.physics import DualPhysics
from sixport_daq.sim.emulators.control import EmulatedHandler
from sixport_daq.sim.emulators.lab import EmulatedLab
from sixport_daq.sim.emulators.meters import EmulatedScanner
from sixport_daq.sim.physics import Physics

_FIRST_PIN = 2


class _Half(SimulatedBench):
    """One of the two six-ports, as the instruments of a one-port lab need to see it."""

    def __init__(self, whole: SimulatedDualBench, port: int) -> None:
        self._physics = dual_physics_of(whole).sides[port]
        self.generator, self.detectors = whole.generator, whole.detectors


class _Both(Physics):
    """What a scanner needs of a bench, with the detectors of both six-ports."""

    def __init__(self, whole: DualPhysics) -> None:
        self._sides, self.climate = whole.sides, whole.climate

    def sample(self, started: float = math.inf, ended: float = math.inf) -> Array:
        return np.concatenate([side.sample(started, ended) for side in self._sides])


class EmulatedDualLab(EmulatedLab):
    """With serial ADCs the feed is on the first one's pins; with other readers it has a board of its own.

    With `one_reader`, a scanner has all eight detectors, the two ports' by turns.
    """

    def __init__(
        self,
        bench: SimulatedDualBench,
        generator: str = "mxg",
        reader: str = "serial-adc",
        *,
        settling: float = 0.001,
        conversion: float = 0.001,
        pty: bool = False,
        one_reader: bool = False,
    ) -> None:
        super().__init__(_Half(bench, 0), generator, reader, settling=settling, conversion=conversion, pty=pty)
        self._dual, first = dual_physics_of(bench), self.readers
        board, port = self._board()
        self._dual.sides[1].settling, self.bench = settling, _Half(bench, 1)
        self.tables["detectors2"] = self.tables["detectors"] | self._reader(
            reader, [*range(len(DETECTORS))], conversion
        )
        self.readers = first + self.readers
        if one_reader:
            self._share_scanner(conversion)

        board.on_pins = self._follow
        self.moves_with_rf = 0
        states: Sequence[str] = self._dual.feed.states
        width = max((len(states) - 1).bit_length(), 1)
        pins = [_FIRST_PIN + bit for bit in reversed(range(width))]
        self.tables["feed"] = {
            "driver": "board-pins",
            "port": port,
            "pins": pins,
            "settling": f"{1000 * settling:g} ms",
        }
        self.tables["feed.states"] = {name: f"{place:0{width}b}" for place, name in enumerate(states)}
        del self.tables["emulator"]
        self.tables["emulator"] = {"control": self._serve(EmulatedHandler(bench), False)}

    def _share_scanner(self, conversion: float) -> None:
        wiring = [port * len(DETECTORS) + place for place in range(len(DETECTORS)) for port in (0, 1)]
        self.readers = [EmulatedScanner(_Both(self._dual), wiring, conversion / len(wiring))]
        self.tables["detectors"] = self.tables.pop("detectors2") | {
            "resource": self._resource(self.readers[0]),
            "inputs": [*range(101, 101 + len(wiring))],
            "channels": [DUAL_DETECTORS[place] for place in wiring],
        }

    def _follow(self, driven: int, levels: int) -> None:
        """Pins that float are pulled low."""
        states = self._dual.feed.states
        state = states[min((levels & driven) >> _FIRST_PIN, len(states) - 1)]
        if state != self._dual.state:
            self.moves_with_rf += bool(driven) and self._dual.sides[0].now.on
            self._dual.select(state)
