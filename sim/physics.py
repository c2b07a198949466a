"""What happens on a simulated bench, from the source's setting to the detectors' outputs.

Simulated and emulated instruments act on it through `change` and `attach`, and observe it through `now`, `sample`,
`digitised` and `thermometer`. The steps of `sample` take arrays, so that many readings can be made at once.
"""

import math
import threading
import time
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.config.simulator import Effects
from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.designs import named_design
from sixport_daq.files.storage import PathLike
from sixport_daq.files.touchstone import SParameters
from sixport_daq.sim import junctions
from sixport_daq.sim.climate import CONNECTING_TIME, READING_TIME, Climate
from sixport_daq.sim.detectors import RESPONSES
from sixport_daq.sim.devices import Device, Reflection, at_harmonics, reflection
from sixport_daq.sim.parasitics import Cable, HousingMode, Joint
from sixport_daq.sim.readout import Readout
from sixport_daq.sim.source import Source

LEVEL = -3.0  # dBm; it suits all the simulated detectors
_KIT_VARIETY = 3.0  # standards whose Γ are 0.7 apart then have almost unrelated faults
HALF_SHIFT = 1e-4  # watts at which a diode's match has made half of its shift
Parasitic = Callable[[Array, Array], Array]  # from frequencies and the Γ behind it, to the Γ in front
# From what was connected by hand, its joints and whether it is a standard, to what the test port sees.
Route = Callable[[Reflection, tuple[Joint, ...], bool], tuple[Reflection, tuple[Parasitic, ...]]]

# Benches of one design and seed have the same network, whose spline takes longer than all the rest of a bench.
_shared_resampler = lru_cache(maxsize=8)(SParameters.resampler)


class Setting(NamedTuple):
    frequency: float
    level: float
    on: bool
    device: Reflection
    joints: tuple[Parasitic, ...]  # from the device to the test port


class Physics:
    def __init__(self, junction: PathLike, detector: str, dut: Device, seed: int, effects: Effects) -> None:
        self.effects = effects
        self.random = random = np.random.default_rng([seed, 6])
        self.response = RESPONSES[detector](random, effects)
        self.match = random.uniform(0.03, 0.12, 6) * np.exp(2j * np.pi * random.random(6))
        self.match_delay = random.uniform(20e-12, 120e-12, 6)
        level_phases = random.uniform(0, 2 * np.pi, 2)
        self.offsets = random.normal(0, self.response.output.offset, 4)

        # Each effect has its own stream, so that switching one on changes nothing else.
        source, readout, climate, cable, mode, kit, self._contacts, match = np.random.default_rng([seed, 7]).spawn(8)
        self._match_shift = effects.match_shift * (detector == "diode") * np.exp(2j * np.pi * match.random(4))
        self._readout = Readout(readout, effects, self.response.output)
        self.climate = Climate(climate, effects)
        self._source = Source(source, effects, level_phases, self.climate)
        self._cable = Cable(cable, effects.cable) if effects.cable else None
        self._mode = HousingMode(mode, effects.resonance, effects.resonance_q) if effects.resonance else None
        self._kit_faults = (Joint(kit, effects.standards_error, _KIT_VARIETY),) if effects.standards_error else ()

        networks = [junctions.junction(junction, seed, order) for order in self._source.orders]
        resampler = _shared_resampler if named_design(junction) else SParameters.resampler
        self._networks = [(resampler(network), float(network.frequency[-1])) for network in networks]
        self.band = (float(networks[0].frequency[0]), float(networks[0].frequency[-1]))
        self.s_matrix = lru_cache(maxsize=8192)(self._junction_at)
        self.dut = reflection(dut)
        self._by_hand = (self.dut, self._new_joints(standard=False), False)
        self.route: Route = lambda device, joints, _: (device, joints)  # a switch puts itself in here
        self.switch_random = np.random.default_rng([seed, 15])
        self.now = self._before = Setting(self.band[0], LEVEL, False, *self._by_hand[:2])
        self.changed = -math.inf  # when `now` last changed, on `time.perf_counter`
        self.settling = 0.0  # seconds for which the old setting lasts after that
        self._lock = threading.Lock()

    @property
    def full_scale(self) -> float:
        """Of the readout, in the detectors' unit."""
        return self._readout.full_scale

    @property
    def source(self) -> Source:
        return self._source

    def connect(self, dut: Device) -> None:
        self.dut = reflection(dut)
        self.attach(None)

    def thermometer(self) -> float | None:
        """What a thermometer beside the detectors reads, in °C; None if the bench has none."""
        shown = self.climate.measured(self.climate.celsius())
        return None if shown is None else float(shown)

    def attach(self, standard: Reflection | None) -> None:
        """Put a standard in the DUT's place, or the DUT back."""
        self.climate.elapsed += CONNECTING_TIME
        self._by_hand = (standard or self.dut, self._new_joints(standard is not None), standard is not None)
        self.reroute()

    def reroute(self) -> None:
        device, joints = self.route(*self._by_hand)
        self.change(device=device, joints=joints)

    def _new_joints(self, standard: bool) -> tuple[Joint, ...]:
        contact = (Joint(self._contacts, self.effects.repeatability),) if self.effects.repeatability else ()
        return self._kit_faults + contact if standard else contact

    def change(self, **changes: Any) -> None:
        """Replace fields of `now`. Readings follow once `settling` has passed."""
        with self._lock:
            setting = self.now._replace(**changes)
            if setting != self.now:
                now = time.perf_counter()
                if now >= self.changed + self.settling:
                    self._before = self.now
                self.now, self.changed = setting, now

    def presented(self, device: Reflection, joints: Sequence[Parasitic], frequency: Array) -> Array:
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
        s, (mismatch, leak) = self.s_matrix(frequency, order), self._source.faults(frequency)
        ends: Array = np.tile(
            self.match * np.exp(-4j * np.pi * order * frequency * self.match_delay), (*gamma.shape, 1)
        )
        ends[..., 0] += mismatch
        ends[..., 2:] += shift
        ends[..., 1] = self._cable(order * frequency, gamma) if self._cable else gamma
        waves = np.linalg.solve(np.eye(6) - s * ends[..., None, :], s[:, 0] + leak)
        return np.asarray(waves[..., 2:] * np.sqrt(1 - abs2(ends[..., 2:])))

    def absorbed(self, frequency: float, level: ArrayLike, gamma: ArrayLike, later: ArrayLike = 0.0) -> Array:
        """Watts of the fundamental in D3..D6, `later` seconds from now. Levels, Γ and times may be arrays."""
        watts = self._source.watts(frequency, np.asarray(level), later)[..., None]
        absorbed = abs2(self._waves(frequency, np.asarray(gamma))) * watts
        if self._match_shift.any():
            # A diode's impedance follows the bias that it rectifies, so the junction is no longer quite linear.
            shift = self._match_shift * absorbed / (absorbed + HALF_SHIFT)
            absorbed = abs2(self._waves(frequency, np.broadcast_to(gamma, shift.shape[:-1]), shift=shift)) * watts
        return np.asarray(absorbed)

    def outputs(
        self, frequency: float, level: ArrayLike, gamma: Array, celsius: Array, later: ArrayLike = 0.0
    ) -> Array:
        """D3..D6 (..., 4), free of noise and fixed offset. `gamma` is (tones, ...); the others broadcast with a row."""
        tones = [np.sqrt(self.absorbed(frequency, level, gamma[0], later))]
        if len(gamma) > 1:
            # Each detector's time is counted from the crest of its fundamental.
            back = np.exp(-1j * np.angle(self._waves(frequency, np.asarray(gamma[0]))))
            carrier = np.sqrt(self._source.watts(frequency, np.asarray(level), later))[..., None]
            for order in self._source.orders[1:]:
                waves = self._waves(frequency, np.asarray(gamma[order - 1]), order) * back**order
                tones.append(carrier * self._source.harmonic(frequency, order) * waves)
        return self._driven(np.stack(tones, axis=-1), frequency, celsius)

    def dark(self, celsius: Array) -> Array:
        return self._driven(np.zeros((*celsius.shape, 4, 1)), self.band[0], celsius)

    def _driven(self, waves: Array, frequency: float, celsius: Array) -> Array:
        return np.asarray(self.response.driven(waves, frequency, celsius) + self._readout.drift(celsius))

    def signal(self, setting: Setting) -> Array:
        """D3..D6 (4,) at a setting, free of noise and fixed offset."""
        if not (setting.on and self.band[0] <= setting.frequency <= self.band[1]):
            return self.dark(self.climate.celsius())
        gamma = self.presented(setting.device, setting.joints, np.array([setting.frequency]))[:, 0]
        return self.outputs(setting.frequency, setting.level, gamma, self.climate.celsius())

    def noisy(self, signal: Array) -> Array:
        output = self.response.output
        noise = np.hypot(output.floor, output.fraction * signal) * self.random.standard_normal(signal.shape)
        return self._readout.disturbed(signal + self.offsets + noise)

    def sample(self, started: float = math.inf, ended: float = math.inf) -> Array:
        """The mean output over a span of `time.perf_counter`. An unsettled source is still at its old setting."""
        with self._lock:
            signal, settled = self.signal(self.now), self.changed + self.settling
            if started < settled:
                early = min((settled - started) / max(ended - started, 1e-9), 1)
                signal += early * (self.signal(self._before) - signal)
            self.climate.elapsed += READING_TIME
            return self.noisy(signal)

    def digitised(self, values: Array) -> Array:
        return self._readout.digitised(values)
