"""A switch on each test port, with a standard or a DUT at the end of each of its paths; and the feed's switch."""

import threading
from collections.abc import Callable, Sequence

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, suggest
from sixport_daq.sim.devices import Antenna, Isolator, Reflection, matrix, reflection, thru
from sixport_daq.sim.feed import FeedNetwork
from sixport_daq.sim.parasitics import Joint, OnEachPort, SwitchPath
from sixport_daq.sim.physics import Joints, Physics

_REPEATABILITY = 0.0005  # of Re Γ and Im Γ from one closing to the next, as of a coaxial relay
_MOVING_TIME = 0.05  # seconds on the bench's clock
_NEEDED = 5  # standards


def _offset(ohms: float, delay: float) -> Reflection:
    return lambda frequency: (ohms - 50) / (ohms + 50) * np.exp(-4j * np.pi * frequency * delay)


def _contact(random: np.random.Generator) -> Joint:
    return Joint(random, _REPEATABILITY)


def _on_both(gamma: Reflection) -> Reflection:
    return lambda frequency: matrix(gamma(frequency), 0, 0, gamma(frequency))


def _line(delay: float) -> Reflection:
    return lambda frequency: thru(frequency) * np.exp(-2j * np.pi * frequency * delay)[..., None, None]


_ONE_PORTS = {name: reflection(name) for name in ("open", "short", "load")} | {"offset-short": _offset(0, 47e-12)}
# For one port and for two, in the order in which they are given a position. None stands for the bench's own DUT.
_LOADS: dict[int, dict[str, Reflection | None]] = {
    1: {
        **_ONE_PORTS,
        "mismatch-low": _offset(17, 23e-12),
        "antenna": None,
        "check": _offset(100, 140e-12),
        "spare": Antenna(2.33e9, 70.0, 9.0, 110e-12),
    },
    2: {
        "thru": thru,
        **{name: _on_both(gamma) for name, gamma in _ONE_PORTS.items()},
        "filter": None,
        "check": _line(140e-12),
        "spare": Isolator(),
        "offset-open": _on_both(lambda frequency: -_offset(0, 58e-12)(frequency)),
        "line": _line(70e-12),
    },
}
_DUTS = ("antenna", "filter", "spare")


class SimulatedSwitch:
    """Takes over the test ports of `physics`. Emulators and the simulated driver call `move` and read `position`.

    The first five `positions` get standards, and the next a DUT, a standard to verify with, and a second DUT. Any
    that remain after all loads are left open. On two ports there are two relays, which move together. A standard that
    is connected by hand takes the place of whichever DUT is selected.
    """

    def __init__(self, physics: Physics, positions: Sequence[str] = ()) -> None:
        self._loads = _LOADS[physics.ports]
        self.positions = positions = positions or tuple(str(n + 1) for n in range(len(self._loads)))
        if len(positions) <= _NEEDED:
            raise ValueError(f"{_NEEDED} standards and a DUT do not fit on {len(positions)} positions")
        self._physics, self._random, self._lock = physics, physics.switch_random, threading.Lock()
        self.paths = {position: self._on_each_port(SwitchPath) for position in positions}
        self._names = dict(zip(positions, self._loads, strict=False))
        self.standards = {name: position for position, name in self._names.items() if name not in _DUTS}
        self.duts = {name: position for position, name in self._names.items() if name in _DUTS}
        self.position: str | None = None
        self.jammed = False  # its contacts stay where they are, and `position` does not know
        self.moves = self.moves_with_rf = 0
        self._closed: str | None = None
        self._contact = self._on_each_port(_contact)
        physics.route = self._route
        physics.reroute()

    def _on_each_port(self, make: Callable[[np.random.Generator], Joint | SwitchPath]) -> OnEachPort:
        return OnEachPort(tuple((make(self._random),) for _ in range(self._physics.ports)))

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
            self._closed, self._contact = position, self._on_each_port(_contact)
            self._physics.climate.elapsed += _MOVING_TIME
            self._physics.reroute()

    def load(self, position: str, frequency: Array) -> Array:
        """Γ or S of what is wired to a position, at the end of its path."""
        return (self._loads[self._names[position]] or self._physics.dut)(frequency)

    def _route(self, device: Reflection, joints: Joints, by_hand: bool) -> tuple[Reflection, Joints]:
        name, unconnected = self.connected, self._loads["open"]
        assert unconnected
        self._physics.exposed &= name in _DUTS
        if self._closed is None:
            return unconnected, (self._contact,)
        way = (self.paths[self._closed], self._contact)
        wired = self._loads[name] if name else unconnected
        return (device, joints + way) if wired is None or (by_hand and name in _DUTS) else (wired, way)


class FeedSwitch:
    """That of a dual bench's feed, whose positions are its states."""

    def __init__(self, physics: Physics, feed: FeedNetwork) -> None:
        self._physics, self._feed, self.positions = physics, feed, feed.states
        self.position, self.moves_with_rf = feed.states[0], 0

    def move(self, position: str, commanded: bool = True) -> None:
        if position not in self.positions:
            raise InputError(f"the simulated feed has no state {position!r}. {suggest(position, self.positions)}")
        if position != self.position:
            self.moves_with_rf += commanded and self._physics.now.on
            self.position = position
            self._physics.change(position=self._feed.moved_to(self.positions.index(position)))
