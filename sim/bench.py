"""The simulated bench: a generator, a junction, a device on the test port and four detectors."""

import math
import threading
import time
from collections.abc import Sequence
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
from sixport_daq.sim.detectors import RESPONSES
from sixport_daq.sim.devices import Device, Reflection, reflection

LEVEL = -3.0  # dBm; it suits all the simulated detectors
_ADC_STEPS = 32_768


class _Setting(NamedTuple):
    frequency: float
    level: float
    on: bool
    device: Reflection


class SimulatedBench:
    """`junction` is "ring", "engen", "li-bosisio" or a .s6p file; `detector` is "diode", "log" or "power".

    All tolerances and noise follow from `seed`. Hand `generator` and `detectors` to a Reflectometer.
    """

    def __init__(
        self,
        junction: str | PathLike[str] = "ring",
        detector: str = "diode",
        dut: Device = "antenna",
        seed: int = 0,
        effects: Effects | None = None,
    ) -> None:
        if detector not in RESPONSES:
            raise InputError(f"there is no simulated detector {detector!r}. {suggest(detector, RESPONSES)}")
        self._random = random = np.random.default_rng([seed, 6])
        self._effects, self._thermometer_noise = effects or Effects(), np.random.default_rng([seed, 7])
        network = junctions.junction(str(junction), seed)
        self._band = (float(network.frequency[0]), float(network.frequency[-1]))
        resample = network.resampler()
        self._s_matrix = lru_cache(maxsize=4096)(lambda frequency: resample(np.array([frequency]))[0])
        self._response = RESPONSES[detector](random)
        self._match = random.uniform(0.03, 0.12, 6) * np.exp(2j * np.pi * random.random(6))
        self._match_delay = random.uniform(20e-12, 120e-12, 6)
        self._level_phases = random.uniform(0, 2 * np.pi, 2)
        self._offsets = random.normal(0, self._response.output.offset, 4)
        self._dut = reflection(dut)
        self._now = self._before = _Setting(self._band[0], LEVEL, False, self._dut)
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
        """The Γ of what is connected, at frequencies in Hz."""
        return self._now.device(np.atleast_1d(np.asarray(frequency, dtype=float)))

    def thermometer(self) -> float | None:
        """What a thermometer beside the detectors reads, in °C; None if the bench has none."""
        return 25 + self._thermometer_noise.normal(0, 0.01) if self._effects.thermometer else None

    def _attach(self, standard: Reflection | None) -> None:
        """Put a standard in the DUT's place, or the DUT back."""
        self._change(device=standard or self._dut)

    def _change(self, **changes: Any) -> None:
        with self._lock:
            setting = self._now._replace(**changes)
            if setting != self._now:
                now = time.perf_counter()
                if now >= self._changed + self._settling:
                    self._before = self._now
                self._now, self._changed = setting, now

    def _absorbed(self, frequency: float, level: ArrayLike, gamma: ArrayLike) -> Array:
        """Watts in D3..D6, from b = S a with every port terminated. Levels and Γ may be arrays."""
        level, gamma = np.broadcast_arrays(level, gamma)
        s = self._s_matrix(frequency)
        ends = np.tile(self._match * np.exp(-4j * np.pi * frequency * self._match_delay), (*gamma.shape, 1))
        ends[..., 1] = gamma
        waves = np.linalg.solve(np.eye(6) - s * ends[..., None, :], s[:, 0])
        flatness, steps = self._level_phases
        error = 0.25 * np.sin(frequency / 1.1e8 + flatness) + 0.2 * np.sin(1.7 * level + steps)
        return np.asarray((abs2(waves) * (1 - abs2(ends)))[..., 2:] * 1e-3 * 10 ** ((level + error) / 10)[..., None])

    def _signal(self, setting: _Setting) -> Array:
        if not (setting.on and self._band[0] <= setting.frequency <= self._band[1]):
            return self._response(np.zeros(4))
        gamma = setting.device(np.array([setting.frequency]))[0]
        return self._response(self._absorbed(setting.frequency, setting.level, gamma))

    def _noisy(self, signal: Array) -> Array:
        output = self._response.output
        noise = np.hypot(output.floor, output.fraction * signal) * self._random.standard_normal(signal.shape)
        return np.asarray(signal + self._offsets + noise)

    def _sample(self, started: float = math.inf, ended: float = math.inf) -> Array:
        """The mean output over a span of `time.perf_counter`. An unsettled source is still at its old setting."""
        with self._lock:
            signal, settled = self._signal(self._now), self._changed + self._settling
            if started < settled:
                early = min((settled - started) / max(ended - started, 1e-9), 1)
                signal += early * (self._signal(self._before) - signal)
            return self._noisy(signal)

    def _digitised(self, values: Array) -> Array:
        output = self._response.output
        step = output.full_scale / _ADC_STEPS
        values = np.round(values / step) * step if output.unit == "V" else values
        return np.asarray(np.clip(values, -output.full_scale, output.full_scale))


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
        self.unit, self.full_scale = bench._response.output.unit, bench._response.output.full_scale

    def read(self) -> Sequence[float]:
        return list(self._bench._digitised(self._bench._sample()).tolist())

    def temperature(self) -> float | None:
        return self._bench.thermometer()


def bench_of(generator: Generator) -> SimulatedBench | None:
    return generator.bench if isinstance(generator, _SimulatedGenerator) else None
