"""The waves of a dual bench, solved for the whole network at once. Detectors and readout are a one-port bench's."""

import threading
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.config.simulator import Effects
from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.errors import InputError, suggest
from sixport_daq.files.storage import PathLike
from sixport_daq.sim.climate import CONNECTING_TIME
from sixport_daq.sim.devices import at_harmonics
from sixport_daq.sim.dual.devices import Scattering, TwoPort, chained, matrix, scattering, turned
from sixport_daq.sim.dual.feed import Feed, States
from sixport_daq.sim.parasitics import Joint
from sixport_daq.sim.physics import HALF_SHIFT, Physics, Setting

_SECOND_SEED = 1_000_003  # added to the seed, so that the two six-ports have unlike tolerances
# The twelve ports of the two junctions, one after the other.
_FED, _TESTED, _DETECTORS = np.array([0, 6]), np.array([1, 7]), np.array([2, 3, 4, 5, 8, 9, 10, 11])


class Side(Physics):
    """One of the two six-ports. To an instrument it is a bench of its own, whose source the other one shares."""

    def __init__(self, whole: "DualPhysics", port: int, junction: PathLike, detector: str, seed: int) -> None:
        super().__init__(junction, detector, "load", seed + port * _SECOND_SEED, whole.effects)
        self._whole, self._port = whole, port

    def change(self, **changes: Any) -> None:
        for side in self._whole.sides:
            Physics.change(side, **changes)

    def signal(self, setting: Setting) -> Array:
        low, high = self._whole.band
        if not (setting.on and low <= setting.frequency <= high):
            return self.dark(self.climate.celsius())
        tones = self._whole.tones_now(setting.frequency, setting.level)
        return self.outputs_of(tones, setting.frequency, self.climate.celsius())

    def outputs_of(self, tones: Array, frequency: float, celsius: Array) -> Array:
        """Its four (..., 4), free of noise and fixed offset, from the waves of all eight (..., 8, tones)."""
        return self._driven(np.split(tones, 2, axis=-2)[self._port], frequency, celsius)

    def joints(self, standard: bool) -> tuple[Joint, ...]:
        """Those of a new connection, from the device to the test port."""
        return self._new_joints(standard)

    def cable(self, frequency: float) -> list[Array]:
        return self._cable.parts(frequency) if self._cable else []

    def shifted_match(self, absorbed: Array) -> Array:
        """What adds to the reflections of detectors that absorb so many watts (..., 4)."""
        return np.asarray(self._match_shift * absorbed / (absorbed + HALF_SHIFT))


class Connection(NamedTuple):
    device: Scattering
    joints: tuple[tuple[Joint, ...], ...]  # on each port


class Position(NamedTuple):
    """Of the feed. Both may have more axes in front, for many readings at once."""

    state: Array  # its place among the feed's states
    slip: Array  # (2, 2), of the last move


class DualPhysics:
    def __init__(
        self,
        junctions: tuple[PathLike, PathLike],
        detector: str,
        dut: TwoPort,
        seed: int,
        effects: Effects,
        states: States,
    ) -> None:
        self.effects = effects
        self.sides = first, second = [Side(self, port, name, detector, seed) for port, name in enumerate(junctions)]
        self.climate = second.climate = first.climate
        self.band = (max(first.band[0], second.band[0]), min(first.band[1], second.band[1]))
        if self.band[0] > self.band[1]:
            raise InputError(f"the junctions {junctions[0]} and {junctions[1]} share no frequency. Choose two that do.")
        first.band = second.band = self.band
        self.feed = Feed(np.random.default_rng([seed, 8]), states, effects.feed_repeatability)
        self.position = Position(np.array(0), self.feed.slip())
        self._lock = threading.Lock()
        self._latest: tuple[tuple[float, float], Array] | None = None  # both sides ask for the same waves
        self.connect(dut)

    @property
    def state(self) -> str:
        return self.feed.states[self.position.state]

    def select(self, state: str) -> None:
        """Move the feed's switch, unless it is there."""
        if state not in self.feed.states:
            raise InputError(f"the simulated feed has no state {state!r}. {suggest(state, self.feed.states)}")
        if state != self.state:
            with self._lock:
                self.position, self._latest = Position(np.array(self.feed.states.index(state)), self.feed.slip()), None

    def connect(self, dut: TwoPort) -> None:
        self.dut = scattering(dut)
        self.attach(None)

    def attach(self, standard: Scattering | None) -> None:
        """Put a standard in the DUT's place, or the DUT back."""
        self.climate.elapsed += CONNECTING_TIME
        # A flush thru is only the two test ports put together, so it has none of a kit's faults.
        is_part = standard is not None and standard(np.array(self.band[:1]))[0, 1, 0] != 1
        with self._lock:
            self.connection = Connection(standard or self.dut, tuple(side.joints(is_part) for side in self.sides))
            self._latest = None

    def presented(self, frequency: Array) -> Array:
        """S between the test ports (tones, frequencies, 2, 2), at each frequency and its harmonics."""
        device, joints = self.connection
        hertz = np.multiply.outer(self.sides[0].source.orders, frequency)
        s = np.array([device(frequency), *(at_harmonics(device, harmonic) for harmonic in hertz[1:])])
        for port in joints:
            for joint in port:
                # A kit's faults go by what a standard looks like; the factor keeps a line unlike an open.
                outer, passing, inner = joint.parasitics(hertz, s[..., 0, 0] + 0.5j * s[..., 1, 0])
                s = chained(matrix(outer, np.sqrt(1 + passing), np.sqrt(1 + passing), inner), s)
            s = turned(s)
        return s

    def _waves(self, frequency: float, order: int, dut: Array, position: Position, shift: Array | float = 0.0) -> Array:
        """What the eight detectors absorb (..., 8) of a unit wave from the source.

        The junctions give b = S a at their twelve ports. All that is on those gives a = E b + c: the feed with the
        source behind it, the cables with the DUT between them, and the detectors. So (1 - S E) b = S c.
        """
        hertz, first = order * frequency, self.sides[0]
        mismatch, leak = first.source.faults(frequency)
        s = np.zeros((12, 12), dtype=complex)
        for start, side in zip(_FED, self.sides, strict=True):
            s[start : start + 6, start : start + 6] = side.s_matrix(frequency, order)
            s[start : start + 6, start] += leak
        own = np.concatenate([side.match * np.exp(-4j * np.pi * hertz * side.match_delay) for side in self.sides])
        feed, source = self.feed.s_matrix(hertz, *position), own[0] + mismatch
        launched = feed[..., 1:, 0] / (1 - source * feed[..., :1, 0])  # c, at the two junctions
        near, far = (side.cable(hertz) for side in self.sides)
        detectors = own[_DETECTORS] + shift

        shape = np.broadcast_shapes(feed.shape[:-2], dut.shape[:-2], detectors.shape[:-1])
        ends = np.zeros((*shape, 12, 12), dtype=complex)
        ends[..., _FED[:, None], _FED] = feed[..., 1:, 1:] + source * launched[..., None] * feed[..., :1, 1:]
        ends[..., _TESTED[:, None], _TESTED] = chained(*near, dut, *map(turned, far[::-1]))
        ends[..., _DETECTORS, _DETECTORS] = detectors
        waves = np.linalg.solve(np.eye(12) - s @ ends, s[:, _FED] @ launched[..., None])
        return np.asarray(waves[..., _DETECTORS, 0] * np.sqrt(1 - abs2(detectors)))

    def tones(self, frequency: float, level: ArrayLike, dut: Array, position: Position) -> Array:
        """The waves (..., 8, tones) in the detectors, in √W. `dut` is (tones, ..., 2, 2); all `...` broadcast."""
        source = self.sides[0].source
        carrier = np.sqrt(source.watts(frequency, np.asarray(level)))[..., None]
        waves = self._waves(frequency, 1, dut[0], position)
        halves = np.split(abs2(carrier * waves), 2, axis=-1)
        shift = np.concatenate([side.shifted_match(half) for side, half in zip(self.sides, halves, strict=True)], -1)
        if shift.any():
            waves = self._waves(frequency, 1, dut[0], position, shift)
        back = np.exp(-1j * np.angle(waves))  # each detector's time is counted from the crest of its fundamental
        harmonics = [
            source.harmonic(frequency, order) * self._waves(frequency, order, dut[order - 1], position) * back**order
            for order in source.orders[1:]
        ]
        return np.asarray(carrier[..., None] * np.stack([np.abs(waves), *harmonics], axis=-1))

    def tones_now(self, frequency: float, level: float) -> Array:
        with self._lock:
            if not self._latest or self._latest[0] != (frequency, level):
                dut = self.presented(np.array([frequency]))[:, 0]
                self._latest = (frequency, level), self.tones(frequency, level, dut, self.position)
            return self._latest[1]
