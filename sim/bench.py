"""The simulated bench: a generator, a junction, a device on the test port and four detectors."""

import math
import threading
import time
from collections.abc import Mapping, Sequence
from functools import lru_cache
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.config.simulator import Effects
from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.errors import InputError, suggest
from sixport_daq.drivers import Detectors, Generator
from sixport_daq.sim import junctions
from sixport_daq.sim.climate import CONNECTING_TIME, READING_TIME, Climate
from sixport_daq.sim.detectors import RESPONSES
from sixport_daq.sim.devices import Device, Reflection, at_harmonics, reflection
from sixport_daq.sim.readout import Readout
from sixport_daq.sim.source import Source
from sixport_daq.sim.strays import Cable, HousingMode, Joint

LEVEL = -3.0  # dBm; it suits all the simulated detectors
_KIT_VARIETY = 3.0  # standards whose Γ are 0.7 apart then have almost unrelated faults
_HALF_SHIFT = 1e-4  # watts at which a diode's match has made half of its shift


class _Setting(NamedTuple):
    frequency: float
    level: float
    on: bool
    device: Reflection
    joints: tuple[Joint, ...]  # from the device to the test port


class SimulatedBench:
    """`junction` is "ring", "engen", "li-bosisio" or a .s6p file; `detector` is "diode", "log" or "power".

    `effects` is "lab", "student", or the keys of a [simulator.effects] table. All tolerances and noise follow from
    `seed`. Hand `generator` and `detectors` to a Reflectometer.
    """

    def __init__(
        self,
        junction: str | PathLike[str] = "ring",
        detector: str = "diode",
        dut: Device = "antenna",
        seed: int = 0,
        effects: Effects | str | Mapping[str, Any] | None = None,
    ) -> None:
        if detector not in RESPONSES:
            raise InputError(f"there is no simulated detector {detector!r}. {suggest(detector, RESPONSES)}")
        self._effects = effects = Effects.of(effects)
        self._random = random = np.random.default_rng([seed, 6])
        self._response = RESPONSES[detector](random, effects)
        self._match = random.uniform(0.03, 0.12, 6) * np.exp(2j * np.pi * random.random(6))
        self._match_delay = random.uniform(20e-12, 120e-12, 6)
        level_phases = random.uniform(0, 2 * np.pi, 2)
        self._offsets = random.normal(0, self._response.output.offset, 4)

        # Each effect has its own stream, so that switching one on changes nothing else.
        source, readout, climate, cable, mode, kit, self._contacts, match = np.random.default_rng([seed, 7]).spawn(8)
        self._match_shift = effects.match_shift * (detector == "diode") * np.exp(2j * np.pi * match.random(4))
        self._source = Source(source, effects, level_phases)
        self._readout = Readout(readout, effects, self._response.output)
        self._climate = Climate(climate, effects)
        self._cable = Cable(cable, effects.cable) if effects.cable else None
        self._mode = HousingMode(mode, effects.resonance, effects.resonance_q) if effects.resonance else None
        self._kit_faults = (Joint(kit, effects.standards_error, _KIT_VARIETY),) if effects.standards_error else ()

        networks = [junctions.junction(str(junction), seed, order) for order in self._source.orders]
        self._networks = [(network.resampler(), float(network.frequency[-1])) for network in networks]
        self._band = (float(networks[0].frequency[0]), float(networks[0].frequency[-1]))
        self._s_matrix = lru_cache(maxsize=8192)(self._junction_at)
        self._dut = reflection(dut)
        self._now = self._before = _Setting(self._band[0], LEVEL, False, self._dut, self._new_joints(standard=False))
        self._changed, self._settling = -math.inf, 0.0
        self._lock = threading.Lock()
        name = f"simulated {detector} detectors on the {junction} junction, seed {seed}"
        self.generator: Generator = _SimulatedGenerator(self)
        self.detectors: Detectors = _SimulatedDetectors(self, detector, name)

    def connect(self, dut: Device) -> None:
        """Change the DUT: a function of frequency, a constant Γ, a .s1p file, "antenna", "short", "open" or "load"."""
        self._dut = reflection(dut)
        self._attach(None)

    def truth(self, frequency: ArrayLike) -> Array:
        """The Γ of what is connected, at frequencies in Hz. The error of its connection is no part of that."""
        return self._now.device(np.atleast_1d(np.asarray(frequency, dtype=float)))

    @property
    def temperature(self) -> float:
        """The detectors' true temperature in °C. It can be set."""
        return float(self._climate.celsius())

    @temperature.setter
    def temperature(self, celsius: float) -> None:
        self._climate.set(celsius)

    def _thermometer(self) -> float | None:
        """What a thermometer beside the detectors reads, in °C; None if the bench has none."""
        shown = self._climate.measured(self._climate.celsius())
        return None if shown is None else float(shown)

    def _attach(self, standard: Reflection | None) -> None:
        """Put a standard in the DUT's place, or the DUT back."""
        self._climate.elapsed += CONNECTING_TIME
        self._change(device=standard or self._dut, joints=self._new_joints(standard=standard is not None))

    def _new_joints(self, standard: bool) -> tuple[Joint, ...]:
        contact = (Joint(self._contacts, self._effects.repeatability),) if self._effects.repeatability else ()
        return self._kit_faults + contact if standard else contact

    def _change(self, **changes: Any) -> None:
        with self._lock:
            setting = self._now._replace(**changes)
            if setting != self._now:
                now = time.perf_counter()
                if now >= self._changed + self._settling:
                    self._before = self._now
                self._now, self._changed = setting, now

    def _presented(self, device: Reflection, joints: Sequence[Joint], frequency: Array) -> Array:
        """Γ at the test port (tones, frequencies), at each frequency and its harmonics."""
        hertz = np.multiply.outer(self._source.orders, frequency)
        gamma = np.array([device(frequency), *(at_harmonics(device, harmonic) for harmonic in hertz[1:])])
        for joint in joints:
            gamma = joint(hertz, gamma)
        return gamma

    def _junction_at(self, frequency: float, order: int = 1) -> Array:
        """S (6, 6) at a harmonic of `frequency`. Beyond the end of a file, its last matrix holds."""
        resample, highest = self._networks[order - 1]
        s: Array = resample(np.array([frequency if order == 1 else min(order * frequency, highest)]))[0]
        return self._mode(order * frequency, s) if self._mode else s

    def _waves(self, frequency: float, gamma: Array, order: int = 1, shift: Array | float = 0.0) -> Array:
        """What D3..D6 absorb (..., 4) of a unit wave from the source, from b = S a with every port terminated.

        `shift` (..., 4) adds to the detectors' own reflections.
        """
        s, (mismatch, leak) = self._s_matrix(frequency, order), self._source.faults(frequency)
        ends = np.tile(self._match * np.exp(-4j * np.pi * order * frequency * self._match_delay), (*gamma.shape, 1))
        ends[..., 0] += mismatch
        ends[..., 2:] += shift
        ends[..., 1] = self._cable(order * frequency, gamma) if self._cable else gamma
        waves = np.linalg.solve(np.eye(6) - s * ends[..., None, :], s[:, 0] + leak)
        return np.asarray(waves[..., 2:] * np.sqrt(1 - abs2(ends[..., 2:])))

    def _absorbed(self, frequency: float, level: ArrayLike, gamma: ArrayLike) -> Array:
        """Watts of the fundamental in D3..D6. Levels and Γ may be arrays."""
        watts = self._source.watts(frequency, np.asarray(level))[..., None]
        absorbed = abs2(self._waves(frequency, np.asarray(gamma))) * watts
        if self._match_shift.any():
            # A diode's impedance follows the bias that it rectifies, so the junction is no longer quite linear.
            shift = self._match_shift * absorbed / (absorbed + _HALF_SHIFT)
            absorbed = abs2(self._waves(frequency, np.broadcast_to(gamma, shift.shape[:-1]), shift=shift)) * watts
        return np.asarray(absorbed)

    def _outputs(self, frequency: float, level: ArrayLike, gamma: Array, celsius: Array) -> Array:
        """D3..D6 (..., 4), free of noise and fixed offset. `gamma` is (tones, ...); the others broadcast with a row."""
        tones = [np.sqrt(self._absorbed(frequency, level, gamma[0]))]
        if len(gamma) > 1:
            # Each detector's time is counted from the crest of its fundamental.
            back = np.exp(-1j * np.angle(self._waves(frequency, np.asarray(gamma[0]))))
            carrier = np.sqrt(self._source.watts(frequency, np.asarray(level)))[..., None]
            for order in self._source.orders[1:]:
                waves = self._waves(frequency, np.asarray(gamma[order - 1]), order) * back**order
                tones.append(carrier * self._source.harmonic(frequency, order) * waves)
        return self._driven(np.stack(tones, axis=-1), frequency, celsius)

    def _dark(self, celsius: Array) -> Array:
        return self._driven(np.zeros((*celsius.shape, 4, 1)), self._band[0], celsius)

    def _driven(self, waves: Array, frequency: float, celsius: Array) -> Array:
        return np.asarray(self._response.driven(waves, frequency, celsius) + self._readout.drift(celsius))

    def _signal(self, setting: _Setting) -> Array:
        if not (setting.on and self._band[0] <= setting.frequency <= self._band[1]):
            return self._dark(self._climate.celsius())
        gamma = self._presented(setting.device, setting.joints, np.array([setting.frequency]))[:, 0]
        return self._outputs(setting.frequency, setting.level, gamma, self._climate.celsius())

    def _noisy(self, signal: Array) -> Array:
        output = self._response.output
        noise = np.hypot(output.floor, output.fraction * signal) * self._random.standard_normal(signal.shape)
        return self._readout.disturbed(signal + self._offsets + noise)

    def _sample(self, started: float = math.inf, ended: float = math.inf) -> Array:
        """The mean output over a span of `time.perf_counter`. An unsettled source is still at its old setting."""
        with self._lock:
            signal, settled = self._signal(self._now), self._changed + self._settling
            if started < settled:
                early = min((settled - started) / max(ended - started, 1e-9), 1)
                signal += early * (self._signal(self._before) - signal)
            self._climate.elapsed += READING_TIME
            return self._noisy(signal)

    def _digitised(self, values: Array) -> Array:
        return self._readout.digitised(values)


class _SimulatedGenerator(Generator):
    """In this process nothing has to be waited for, so readings are always settled."""

    identity, settling, level_range = "simulated generator", 0.0, (-110.0, 20.0)

    def __init__(self, bench: SimulatedBench) -> None:
        self.bench, self.frequency_range = bench, bench._band

    def tune(self, frequency: float, level: float) -> None:
        self.bench._change(frequency=frequency, level=level)

    def set_output(self, on: bool) -> None:
        self.bench._change(on=on)


class _SimulatedDetectors(Detectors):
    def __init__(self, bench: SimulatedBench, law: str, identity: str) -> None:
        self._bench, self.law, self.identity = bench, law, identity
        self.unit, self.full_scale = bench._response.output.unit, bench._readout.full_scale

    def read(self) -> Sequence[float]:
        return list(self._bench._digitised(self._bench._sample()).tolist())

    def temperature(self) -> float | None:
        return self._bench._thermometer()


def bench_of(generator: Generator) -> SimulatedBench | None:
    return generator.bench if isinstance(generator, _SimulatedGenerator) else None
