"""A switch on the test port: a path to each position, and a standard or a DUT at the end of each path."""

import threading
from collections.abc import Sequence

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.sim.devices import Antenna, Reflection, reflection
from sixport_daq.sim.parasitics import Joint, SwitchPath
from sixport_daq.sim.physics import Physics

_REPEATABILITY = 0.0005  # of Re Γ and Im Γ from one closing to the next, as of a coaxial relay
_MOVING_TIME = 0.05  # seconds on the bench's clock
_NEEDED = 5  # standards


def _offset(ohms: float, delay: float) -> Reflection:
    return lambda frequency: (ohms - 50) / (ohms + 50) * np.exp(-4j * np.pi * frequency * delay)


# In the order in which they are given a position; None stands for the bench's own DUT.
_LOADS: dict[str, Reflection | None] = {
    "open": reflection("open"),
    "short": reflection("short"),
    "load": reflection("load"),
    "offset-short": _offset(0, 47e-12),
    "mismatch-low": _offset(17, 23e-12),
    "antenna": None,
    "check": _offset(100, 140e-12),
    "spare": Antenna(2.33e9, 70.0, 9.0, 110e-12),
}
_DUTS = ("antenna", "spare")


class SimulatedSwitch:
    """Takes over the test port of `physics`. Emulators and the simulated driver call `move` and read `position`.

    The first five `positions` get standards, and the next a DUT, a standard to verify with, and a second DUT. Any
    others are left open. A standard that is connected by hand takes the place of whichever DUT is selected.
    """

    def __init__(self, physics: Physics, positions: Sequence[str]) -> None:
        if len(positions) <= _NEEDED:
            raise ValueError(f"{_NEEDED} standards and a DUT do not fit on {len(positions)} positions")
        self._physics, self._random, self._lock = physics, physics.switch_random, threading.Lock()
        self.paths = {position: SwitchPath(self._random) for position in positions}
        self._names = dict(zip(positions, _LOADS, strict=False))
        self.standards = {name: position for position, name in self._names.items() if name not in _DUTS}
        self.duts = {name: position for position, name in self._names.items() if name in _DUTS}
        self.position: str | None = None
        self.jammed = False  # its contacts stay where they are, and `position` does not know
        self.moves = self.moves_with_rf = 0
        self._closed: str | None = None
        self._contact = Joint(self._random, _REPEATABILITY)
        physics.route = self._route
        physics.reroute()

    @property
    def connected(self) -> str | None:
        """The name of what the contacts really lead to."""
        return self._names.get(self._closed or "")

    def move(self, position: str | None, commanded: bool = True) -> None:
        """None opens all contacts. A move that is not `commanded` comes from a loss of power."""
        with self._lock:
            self.position = position
            if self.jammed or position == self._closed:
                return
            self.moves += commanded
            self.moves_with_rf += commanded and self._physics.now.on
            self._closed, self._contact = position, Joint(self._random, _REPEATABILITY)
            self._physics.climate.elapsed += _MOVING_TIME
            self._physics.reroute()

    def load(self, position: str, frequency: Array) -> Array:
        """Γ of what is wired to a position, at the end of its path."""
        return (_LOADS[self._names[position]] or self._physics.dut)(frequency)

    def _route(
        self, device: Reflection, joints: tuple[Joint, ...], by_hand: bool
    ) -> tuple[Reflection, tuple[Joint | SwitchPath, ...]]:
        name, unconnected = self.connected, reflection("open")
        if self._closed is None:
            return unconnected, (self._contact,)
        way = (self.paths[self._closed], self._contact)
        wired = _LOADS[name] if name else unconnected
        return (device, joints + way) if wired is None or (by_hand and name in _DUTS) else (wired, way)
