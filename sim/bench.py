"""The simulated bench as users see it: a generator, the detectors of one six-port or two, and a device to measure."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.config.simulator import Effects
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, suggest
from sixport_daq.core.foreign import Frequency, in_hertz
from sixport_daq.drivers import Detectors, Generator, Sensor, Switch
from sixport_daq.files.networks import Touchstone, as_path
from sixport_daq.sim.devices import Device, Reflection
from sixport_daq.sim.feed import FeedPosition, States
from sixport_daq.sim.physics import LEVEL, Physics
from sixport_daq.sim.power import OperatingPoint
from sixport_daq.sim.sensor import mistuned
from sixport_daq.sim.surface import MOVING_TIME, Probe, Surface
from sixport_daq.sim.switch import FeedSwitch, SimulatedSwitch

__all__ = ["LEVEL", "SimulatedBench", "SimulatedDualBench", "physics_of", "simulator_of"]


class TruePower(NamedTuple):
    """In dBm."""

    incident: Array
    absorbed: Array


class SimulatedBench:
    """`junction` is "ring", "engen", "li-bosisio", "correlator" or a .s6p file; `detector` "diode", "log" or "power".

    A name like "ring@915MHz" moves a design's centre.
    `effects` is "lab", "student", or the keys of a [simulator.effects] table. All tolerances and noise follow from
    `seed`. Hand `generator` and `detectors` to a Reflectometer. With `switch`, an eight-way switch on the test port
    carries standards and two DUTs, and `switching` has the further arguments for that Reflectometer.
    """

    def __init__(
        self,
        junction: Touchstone = "ring",
        detector: str = "diode",
        dut: Device | Surface = "antenna",
        seed: int = 0,
        effects: Effects | str | Mapping[str, Any] | None = None,
        switch: bool = False,
    ) -> None:
        self._build([junction], detector, dut, seed, effects, switch)

    def _build(
        self,
        junctions: Sequence[Touchstone],
        detector: str,
        dut: Device | Surface,
        seed: int,
        effects: Effects | str | Mapping[str, Any] | None,
        switch: bool,
        states: States = 1,
    ) -> None:
        paths, self._dual = [as_path(junction) for junction in junctions], len(junctions) == 2
        self._physics = physics = Physics(paths, detector, self._device(dut), seed, Effects.of(effects), states)
        where = " and ".join(map(str, paths)) + (" junctions" if self._dual else " junction")
        self.generator: Generator = _SimulatedGenerator(self)
        self.detectors: Detectors = _SimulatedDetectors(
            physics, detector, f"simulated {detector} detectors on the {where}, seed {seed}"
        )
        self.sensor: Sensor = _SimulatedSensor(physics)
        self.feed = SwitchDriver("simulated feed", FeedSwitch(physics, physics.feed)) if physics.feed else None
        self.switching: dict[str, Any] = {}
        if switch:
            relays = SimulatedSwitch(physics)
            driver = SwitchDriver("simulated switch", relays)
            self.switching = {"switch": driver, "standards": relays.standards, "duts": relays.duts}

    def _device(self, dut: Device | Surface) -> Device:
        if self._dual:
            return cast(Device, dut)  # a Surface is refused as no two-port
        dut = Surface() if isinstance(dut, str) and dut == "surface" else dut
        return Probe(dut, lambda: self._physics.climate.elapsed) if isinstance(dut, Surface) else dut

    def _probe(self) -> Probe:
        if not isinstance(probe := self._physics.dut, Probe):
            raise InputError('this simulated bench has no stage. Connect a Surface first, or "surface".')
        return probe

    def connect(self, dut: Device | Surface) -> None:
        """Change the DUT: a function of frequency, a constant Γ, a .s1p file, a Surface, or by its name.

        The names are "antenna", "cavity", "surface", "target", "signal", "limiter", "rectifier", "short", "open" and
        "load". A dual bench takes a two-port.
        """
        self._physics.connect(self._device(dut))

    def move(self, x: float | None = None, y: float | None = None, z: float | None = None) -> None:
        """Move the probe over the Surface that is connected, in metres. `z` is its height above it."""
        self._physics.climate.elapsed += MOVING_TIME
        self._probe().move(x, y, z)

    def truth(
        self, frequency: ArrayLike | Frequency, position: ArrayLike | None = None, *, level: ArrayLike | None = None
    ) -> Array:
        """Γ of what is connected, or on a dual bench S (frequencies, 2, 2), without the error of its connection.

        Frequencies are in Hz. With positions (..., 3), it is that of the Surface there, before any drift.
        A device that follows the power has its small-signal value, unless the generator's `level` is given, in dBm.
        """
        hertz = np.atleast_1d(np.asarray(in_hertz(frequency), dtype=float))
        if level is not None:
            return self._operating(hertz, level, None).own
        if position is None:
            return self._physics.now.device(hertz)
        return self._probe().surface.gamma(hertz, np.asarray(position, dtype=float))

    def true_power(self, frequency: ArrayLike | Frequency, level: ArrayLike, state: str | None = None) -> TruePower:
        """Of the fundamental, at what is connected. Frequencies and the generator's levels broadcast.

        A dual bench adds an axis for its ports, in that `state` of the feed or else the present one. Where more comes
        out of a port than goes in, what it absorbs is NaN.
        """
        point = self._operating(np.atleast_1d(np.asarray(in_hertz(frequency), dtype=float)), level, state)
        watts = np.array([point.incident, point.absorbed])[..., slice(None) if self._dual else 0]
        return TruePower(*10 * np.log10(np.where(watts > 0, watts, np.nan)) + 30)

    def _operating(self, hertz: Array, level: ArrayLike, state: str | None) -> OperatingPoint:
        physics, now = self._physics, self._physics.now
        if state is not None:
            if not (physics.feed and now.position and state in physics.feed.states):
                states = physics.feed.states if physics.feed else ()
                raise InputError(f"this simulated bench has no state {state!r}. {suggest(state, states)}")
            now = now._replace(position=FeedPosition(np.array(physics.feed.states.index(state)), now.position.slip))
        pairs = np.broadcast(hertz, np.asarray(level, dtype=float))
        points = [physics.operating_point(now._replace(frequency=float(at)), dbm) for at, dbm in pairs]
        return OperatingPoint(*(np.reshape(one, pairs.shape + np.shape(one[0])) for one in zip(*points, strict=True)))

    @property
    def temperature(self) -> float:
        """The detectors' true temperature in °C. It can be set."""
        return float(self._physics.climate.celsius())

    @temperature.setter
    def temperature(self, celsius: float) -> None:
        self._physics.climate.set(celsius)


class SimulatedDualBench(SimulatedBench):
    """A bench with two six-ports. `junction` may be a pair; two of one design differ in their tolerances.

    `dut` is "filter", "attenuator", "isolator", "amplifier", "thru", a .s2p file, or a function from frequencies to
    S-matrices. `states` is how many the `feed` has, or gives each by name as (degrees, dB). The `switch` is a
    ganged pair.
    """

    feed: "SwitchDriver"

    def __init__(
        self,
        junction: Touchstone | tuple[Touchstone, Touchstone] = "ring",
        detector: str = "diode",
        dut: Reflection | Touchstone = "filter",
        seed: int = 0,
        effects: Effects | str | Mapping[str, Any] | None = None,
        states: States = 4,
        switch: bool = False,
    ) -> None:
        junctions = junction if isinstance(junction, tuple) else (junction, junction)
        self._build(junctions, detector, dut, seed, effects, switch, states)


def physics_of(bench: SimulatedBench) -> Physics:
    """The one way in for the package's modules. It is a function, so that users do not see it among the members."""
    return bench._physics  # noqa: SLF001


class _SimulatedGenerator(Generator):
    """It needs no `settling`, but for effects that take time. Any that it is given passes on the bench's clock too."""

    identity, settling, level_range = "simulated generator", 0.0, (-110.0, 20.0)

    def __init__(self, bench: SimulatedBench) -> None:
        self.bench, self._physics = bench, physics_of(bench)
        self.frequency_range = self._physics.band

    def tune(self, frequency: float, level: float) -> None:
        self._physics.change(frequency=frequency, level=level)
        self._physics.climate.elapsed += self.settling

    def set_output(self, on: bool) -> None:
        self._physics.change(on=on)
        self._physics.climate.elapsed += self.settling


class _SimulatedDetectors(Detectors):
    def __init__(self, physics: Physics, law: str, identity: str) -> None:
        self._physics, self.law, self.identity = physics, law, identity
        self.unit, self.full_scale = physics.response.output.unit, physics.full_scale
        self.step = physics.six_ports[0].readout.step

    def read(self) -> Sequence[float]:
        return list(self._physics.digitised(self._physics.sample()).tolist())

    def temperature(self) -> float | None:
        return self._physics.thermometer()


class _SimulatedSensor(Sensor):
    identity = "simulated power sensor"

    def __init__(self, physics: Physics) -> None:
        self._physics, self._told = physics, 50e6

    def zero(self) -> None:
        now = self._physics.now
        self._physics.sensor.zero(float(self._physics.on_sensor(now, now.level)))

    def prepare(self, frequency: float) -> None:
        self._told = frequency

    def read(self) -> float:
        return self._physics.sensed() * mistuned(self._told, self._physics.now.frequency)


class SwitchDriver(Switch):
    settling = 0.0

    def __init__(self, identity: str, relays: SimulatedSwitch | FeedSwitch) -> None:
        self.identity, self.relays, self.positions = identity, relays, relays.positions

    def select(self, position: str) -> None:
        self.relays.move(position)

    def position(self) -> str | None:
        return self.relays.position


def simulator_of(generator: Generator) -> SimulatedBench | None:
    return generator.bench if isinstance(generator, _SimulatedGenerator) else None
