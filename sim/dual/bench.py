"""The simulated dual bench as users see it: a generator, eight detectors, the feed's switch, and a two-port."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.config.simulator import Effects
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, suggest
from sixport_daq.core.foreign import Frequency, in_hertz
from sixport_daq.drivers import Detectors, Generator, Switch
from sixport_daq.files.networks import Touchstone, as_path
from sixport_daq.sim.detectors import RESPONSES
from sixport_daq.sim.dual.devices import TwoPort
from sixport_daq.sim.dual.feed import States
from sixport_daq.sim.dual.physics import DualPhysics


class SimulatedDualBench:
    """As `SimulatedBench`, with two six-ports. `junction` may be a pair; two of one design differ in their tolerances.

    `dut` is "filter", "attenuator", "isolator", "thru", a .s2p file, or a function from frequencies to S-matrices.
    `states` is how many the feed has, or gives each by name as (degrees, dB).
    """

    def __init__(
        self,
        junction: Touchstone | tuple[Touchstone, Touchstone] = "ring",
        detector: str = "diode",
        dut: TwoPort = "filter",
        seed: int = 0,
        effects: Effects | str | Mapping[str, Any] | None = None,
        states: States = 4,
    ) -> None:
        if detector not in RESPONSES:
            raise InputError(f"there is no simulated detector {detector!r}. {suggest(detector, RESPONSES)}")
        first, second = map(as_path, junction if isinstance(junction, tuple) else (junction, junction))
        self._physics = DualPhysics((first, second), detector, dut, seed, Effects.of(effects), states)
        name = f"simulated {detector} detectors on the {first} and {second} junctions, seed {seed}"
        self.generator: Generator = _SimulatedGenerator(self)
        self.detectors: Detectors = _SimulatedDetectors(self._physics, detector, name)
        self.feed: Switch = _SimulatedFeed(self._physics)

    def connect(self, dut: TwoPort) -> None:
        """Change the DUT."""
        self._physics.connect(dut)

    def truth(self, frequency: ArrayLike | Frequency) -> Array:
        """S (frequencies, 2, 2) of what is connected. The errors of its connections are no part of that."""
        return self._physics.connection.device(np.atleast_1d(np.asarray(in_hertz(frequency), dtype=float)))


def dual_physics_of(bench: SimulatedDualBench) -> DualPhysics:
    """The one way in for the package's modules, as `physics_of` is."""
    return bench._physics  # noqa: SLF001


class _SimulatedGenerator(Generator):
    identity, settling, level_range = "simulated generator", 0.0, (-110.0, 20.0)

    def __init__(self, bench: SimulatedDualBench) -> None:
        self.bench, self._side = bench, dual_physics_of(bench).sides[0]
        self.frequency_range = self._side.band

    def tune(self, frequency: float, level: float) -> None:
        self._side.change(frequency=frequency, level=level)

    def set_output(self, on: bool) -> None:
        self._side.change(on=on)


class _SimulatedDetectors(Detectors):
    def __init__(self, physics: DualPhysics, law: str, identity: str) -> None:
        self._sides, self.law, self.identity = physics.sides, law, identity
        self.unit, self.full_scale = self._sides[0].response.output.unit, self._sides[0].full_scale

    def read(self) -> Sequence[float]:
        return [value for side in self._sides for value in side.digitised(side.sample()).tolist()]

    def temperature(self) -> float | None:
        return self._sides[0].thermometer()


class _SimulatedFeed(Switch):
    identity, settling = "simulated feed", 0.0

    def __init__(self, physics: DualPhysics) -> None:
        self._physics, self.positions = physics, physics.feed.states

    def select(self, position: str) -> None:
        self._physics.select(position)

    def position(self) -> str | None:
        return self._physics.state


def dual_bench_of(generator: Generator) -> SimulatedDualBench | None:
    return generator.bench if isinstance(generator, _SimulatedGenerator) else None
