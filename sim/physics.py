"""What happens on a simulated bench of N six-ports, one or two, from the source's setting to the detectors' outputs.

Simulated and emulated instruments act on it through `change` and `attach`, and observe it through `now`,
`sample`, `convert`, `digitised` and `thermometer`. The steps of `sample` take arrays, to make many readings at once.
A device is a Γ (...) on one port, and an S-matrix (..., 2, 2) on two.
"""

import math
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.config.simulator import Effects
from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.errors import InputError
from sixport_daq.files.storage import PathLike
from sixport_daq.sim.climate import CONNECTING_TIME, READING_TIME, Climate
from sixport_daq.sim.devices import Device, Reflection, at_harmonics, reflection
from sixport_daq.sim.electronics import Pickup, Transients
from sixport_daq.sim.feed import FeedNetwork, FeedPosition, States
from sixport_daq.sim.nonlinear import NONLINEAR, Nonlinear
from sixport_daq.sim.parasitics import OnEachPort
from sixport_daq.sim.power import OperatingPoint, operating_point, through
from sixport_daq.sim.sensor import SensorHead, WithSensor
from sixport_daq.sim.six_port import SixPort
from sixport_daq.sim.source import SignalSource

LEVEL = -3.0  # dBm; it suits all the simulated detectors
_BURST_RANGE = 3.0  # dB each side of their level
_SECOND_SEED = 1_000_003  # added to the seed, so that two six-ports have unlike tolerances
Joints = tuple[OnEachPort, ...]  # from the device to the test ports
# From what was connected by hand, its joints and whether it is a standard, to what the test ports see.
Route = Callable[[Reflection, Joints, bool], tuple[Reflection, Joints]]


class Setting(NamedTuple):
    frequency: float
    level: float
    on: bool
    device: Reflection
    joints: Joints
    position: FeedPosition | None


class Physics:
    """The 6N ports of the junctions are in this order: the N that are fed, the N test ports, the 4N detectors."""

    def __init__(
        self, junctions: Sequence[PathLike], detector: str, dut: Device, seed: int, effects: Effects, states: States
    ) -> None:
        self.effects, self.ports = effects, len(junctions)
        parts = [SixPort(name, detector, seed + n * _SECOND_SEED, effects) for n, name in enumerate(junctions)]
        self.six_ports, first = parts, parts[0]
        self.random, self.response, self.full_scale = first.random, first.response, first.readout.full_scale
        self.climate = Climate(first.streams["climate"], effects)
        self.source = SignalSource(first.streams["source"], effects, first.level_phases, self.climate)
        self.band = (max(part.band[0] for part in parts), min(part.band[1] for part in parts))
        if self.band[0] > self.band[1]:
            raise InputError(f"the junctions {junctions[0]} and {junctions[1]} share no frequency. Choose two that do.")

        self._order = np.argsort(np.tile([0, 1, 2, 2, 2, 2], self.ports), kind="stable")
        self.match = np.concatenate([part.match for part in parts])[self._order]
        self.match_delay = np.concatenate([part.match_delay for part in parts])[self._order]
        self.offsets = np.concatenate([part.offsets for part in parts])
        self._match_shift = np.concatenate([part.match_shift for part in parts])
        self._half_shift = 10 ** (effects.match_level / 10 - 3)  # watts
        self._no_tones, self._transients = np.zeros((4 * self.ports, 1)), Transients(effects)
        self.pickup = Pickup(first.streams["pickup"], effects, 4 * self.ports, self.response.output.unit == "V")
        self.real_time = False  # emulated instruments run on `time.perf_counter`, and not on the bench's clock
        self.exposed = True  # to a neighbour's bursts: a device is connected, and no standard
        self._cables = OnEachPort([part.cable for part in parts])
        self._detectors = [slice(4 * port, 4 * port + 4) for port in range(self.ports)]  # of each, among all 4N
        self.s_matrix = lru_cache(maxsize=8192)(self._junctions_at)

        self.feed = FeedNetwork(np.random.default_rng([seed, 8]), states, effects) if self.ports == 2 else None
        self.sensor = SensorHead(first.streams["sensor"], effects)
        self.dut = reflection(dut, self.ports, NONLINEAR[self.ports])
        self._by_hand = (self.dut, self._new_joints(standard=False), False)
        self.route: Route = lambda device, joints, _: (device, joints)  # a switch puts itself in here
        self.switch_random = np.random.default_rng([seed, 15])
        position = self.feed.moved_to(0) if self.feed else None
        self.now = self._before = Setting(self.band[0], LEVEL, False, *self._by_hand[:2], position)
        self.settling = 0.0  # seconds for which the old setting lasts after a change
        self._lock = threading.Lock()
        self._latest: tuple[Setting, Array] | None = None
        self.changed = -math.inf  # when `now` last changed, on `time.perf_counter`
        if self.feed:
            self.attach(None)

    def change(self, **changes: Any) -> None:
        """Replace fields of `now`. Readings follow once `settling` has passed."""
        with self._lock:
            setting = self.now._replace(**changes)
            if setting != self.now:
                now = time.perf_counter()
                if now >= self.changed + self.settling:
                    self._before = self.now
                if self._transients.matter:
                    self._step(self.now, setting, now if self.real_time else self.climate.elapsed)
                self.now, self.changed = setting, now

    def _step(self, old: Setting, new: Setting, now: float) -> None:
        level, switch = (old.level, old.on) != (new.level, new.on), old.device != new.device
        delay = self._transients.delay(
            level, old.frequency != new.frequency, switch or old.position is not new.position
        )
        before, after = (self._signals(setting, range(self.ports)) for setting in (old, new))
        self._transients.add(now, max(delay, self.settling), before - after)

    def connect(self, dut: Device) -> None:
        self.dut = reflection(dut, self.ports, NONLINEAR[self.ports])
        self.attach(None)

    def attach(self, standard: Reflection | None, sensor_on: Sequence[int] = ()) -> None:
        """Put a standard in the DUT's place, or the DUT back. The power sensor may stand in for it on some ports."""
        standard = WithSensor(self.sensor, sensor_on, standard) if standard and sensor_on else standard
        # A flush thru is only the two test ports put together, so it has none of a kit's faults.
        flush = standard and self.feed and standard(np.array(self.band[:1]))[0, 1, 0] == 1
        joints = self._new_joints(bool(standard) and not flush, sensor_on)
        self._by_hand = (standard or self.dut, joints, bool(standard))
        self.reroute()
        self.climate.elapsed += CONNECTING_TIME

    def reroute(self) -> None:
        self.exposed = not self._by_hand[2]  # a switch knows better
        device, joints = self.route(*self._by_hand)
        self.change(device=device, joints=joints)
        self._latest = None

    def _new_joints(self, standard: bool, sensor_on: Sequence[int] = ()) -> Joints:
        rows = (part.new_joints(standard and port not in sensor_on) for port, part in enumerate(self.six_ports))
        return (OnEachPort(tuple(map(tuple, rows))),)

    def thermometer(self) -> float | None:
        """What a thermometer beside the detectors reads, in °C; None if the bench has none."""
        shown = self.climate.measured(self.climate.celsius())
        return None if shown is None else float(shown)

    def presented(self, device: Reflection, joints: Joints, frequency: Array) -> Array:
        """The device at the test ports (tones, frequencies), at each frequency and its harmonics."""
        hertz = np.multiply.outer(self.source.orders, frequency)
        seen = np.array([device(frequency), *(at_harmonics(device, harmonic) for harmonic in hertz[1:])])
        return through(joints, hertz, seen)

    def _junctions_at(self, frequency: float, order: int = 1) -> Array:
        """S (6N, 6N) at a harmonic of `frequency`."""
        s = np.zeros((self.ports, 6, self.ports, 6), dtype=complex)
        for port, part in enumerate(self.six_ports):
            s[port, :, port] = part.s_matrix(frequency, order)
        return s.reshape(6 * self.ports, -1)[self._order][:, self._order]

    def _leaving(
        self,
        frequency: float,
        order: int,
        device: Array,
        position: FeedPosition | None,
        shift: Array | float = 0.0,
        out_of: int | None = None,
    ) -> tuple[Array, Array]:
        """b (..., 6N) for a unit wave from the source; and the detectors' own reflections, to which `shift` adds.

        The junctions give b = S a. All that is on their ports gives a = E b + c: the source, behind the feed if there
        is one; the cables with the device; and the detectors. So (1 - S E) b = S c.
        The unit wave may come `out_of` one of the device's ports instead.
        """
        n, hertz, s = self.ports, order * frequency, self.s_matrix(frequency, order)
        ends, fed = self.match * np.exp(-4j * np.pi * hertz * self.match_delay), s[:, :n]
        if faults := self.source.faults(frequency):
            ends[0], fed = ends[0] + faults[0], fed.copy()
            fed[2 * n :] += (np.eye(n)[:, None] * faults[1][:, None]).reshape(-1, n)
        device, detectors = self._cables(np.asarray(hertz), device), ends[2 * n :] + shift
        if self.feed and position:
            back, launched = self.feed.driven(hertz, position, ends[0])
            returned, incident = fed @ back, fed @ launched
            reflected = s[:, n : 2 * n] @ device
        else:
            returned, incident = s[:, :1] * ends[0], fed
            reflected = s[:, 1:2] * device[..., None, None]
        incident = incident if out_of is None else s[:, n + out_of, None]
        shape = np.broadcast_shapes(returned.shape[:-2], reflected.shape[:-2], detectors.shape[:-1])
        loop = np.empty((*shape, *s.shape), dtype=complex)  # S E
        loop[..., :n], loop[..., n : 2 * n] = returned, reflected
        loop[..., 2 * n :] = s[:, 2 * n :] * detectors[..., None, :]
        return np.linalg.solve(np.eye(len(s)) - loop, incident)[..., 0], detectors

    def _waves(self, *setting: Any, **more: Any) -> Array:
        """What the detectors absorb (..., 4N) of the unit wave, for the arguments of `_leaving`."""
        waves, detectors = self._leaving(*setting, **more)
        return np.asarray(waves[..., 2 * self.ports :] * np.sqrt(1 - abs2(detectors)))

    def _shift(self, watts: Array) -> Array:
        """A diode's impedance follows the bias that it rectifies, so the junction is no longer quite linear."""
        return np.asarray(self._match_shift * watts / (watts + self._half_shift))

    def operating_point(
        self, setting: Setting, level: ArrayLike, later: ArrayLike = 0.0, order: int = 1
    ) -> OperatingPoint:
        """Of the fundamental, or a harmonic. Levels, times and the setting's position broadcast."""
        frequency, position, n = setting.frequency, setting.position, self.ports
        available = self.source.watts(frequency, np.asarray(level), later)[..., None]
        carrier, hertz = np.sqrt(available) * abs(self.source.harmonic(frequency, order)), np.array([order * frequency])

        def leaving(device: Array) -> Array:
            bent = order == 1 and self._match_shift.any()
            shift = self._shift(abs2(self._waves(frequency, 1, device, position)) * available) if bent else 0.0
            return np.asarray(carrier * self._leaving(frequency, order, device, position, shift)[0][..., n : 2 * n])

        own = setting.device(hertz) if order == 1 else at_harmonics(setting.device, hertz)
        return operating_point(setting.device, np.asarray(own[0]), setting.joints, self._cables, hertz[0], leaving)

    def on_sensor(self, setting: Setting, level: ArrayLike, later: ArrayLike = 0.0) -> Array:
        """The watts (...) that are incident on the power sensor, in all tones; none unless it is connected."""
        if not (self._lit(setting) and isinstance(device := setting.device, WithSensor)):
            return np.zeros(np.shape(level))
        each = [self.operating_point(setting, level, later, order).incident for order in self.source.orders]
        return np.asarray(sum(each))[..., device.ports[0]]

    def sensed(self) -> float:
        """The next reading of the power sensor, in watts."""
        with self._lock:
            now = self.now if time.perf_counter() >= self.changed + self.settling else self._before
            return float(self.sensor.reported(self.on_sensor(now, now.level), now.frequency))

    def _lit(self, setting: Setting) -> bool:
        return setting.on and self.band[0] <= setting.frequency <= self.band[1]

    def absorbed(self, waves: Array, available: Array) -> Array:
        """Watts in each detector, from its share of a unit wave and the source's watts."""
        return np.asarray(abs2(waves) * available)

    def tones(
        self,
        frequency: float,
        level: ArrayLike,
        device: Array,
        later: ArrayLike = 0.0,
        position: FeedPosition | None = None,
    ) -> Array:
        """The waves (..., 4N, tones) in the detectors, in √W, `later` seconds from now.

        `device` is (tones, ...), and may have only the fundamental. Levels, times and positions broadcast with it.
        """
        available = self.source.watts(frequency, np.asarray(level), later)[..., None]
        position = position or self.now.position
        waves = linear = self._waves(frequency, 1, device[0], position)
        if self._match_shift.any():
            waves = self._waves(frequency, 1, device[0], position, self._shift(abs2(linear) * available))
        tones = [np.sqrt(self.absorbed(waves, available))]
        for order, harmonic in enumerate(device[1:], 2):
            # Each detector's time is counted from the crest of its fundamental; on one port, from the unshifted one.
            back = np.exp(-1j * order * np.angle(waves if self.feed else linear))
            carrier = np.sqrt(available) * self.source.harmonic(frequency, order)
            tones.append(carrier * self._waves(frequency, order, harmonic, position) * back)
        return np.stack(tones, axis=-1)

    def _tones_at(self, setting: Setting) -> Array:
        """Two six-ports read the same waves. One works them out anew, as its DUT may move by the clock."""
        if not (self.feed and (latest := self._latest) and latest[0] is setting):
            device = self.presented(setting.device, setting.joints, np.array([setting.frequency]))[:, 0]
            if isinstance(setting.device, Nonlinear):
                device[0] = self.operating_point(setting, setting.level).presented
            latest = self._latest = setting, self.tones(setting.frequency, setting.level, device, 0.0, setting.position)
        return latest[1]

    def driven(self, tones: Array, frequency: float, celsius: Array) -> Array:
        """The detectors' outputs (..., 4N), free of noise and fixed offset."""
        each = zip(self.six_ports, self._detectors, strict=True)
        return np.concatenate([part.driven(tones[..., own, :], frequency, celsius) for part, own in each], axis=-1)

    def outputs(self, frequency: float, level: ArrayLike, device: Array, celsius: Array) -> Array:
        return self.driven(self.tones(frequency, level, device), frequency, celsius)

    def dark(self, celsius: Array) -> Array:
        return self.driven(np.zeros((*celsius.shape, 4 * self.ports, 1)), self.band[0], celsius)

    def noisy(self, signal: Array) -> Array:
        each = zip(self.six_ports, self._detectors, strict=True)
        return np.concatenate([part.noisy(signal[..., own], self.offsets[own]) for part, own in each], axis=-1)

    def digitised(self, values: Array) -> Array:
        each = zip(self.six_ports, self._detectors, strict=True)
        return np.concatenate([part.readout.digitised(values[..., own]) for part, own in each], axis=-1)

    def bursts(self, *rows: int) -> Array:
        """The watts (*rows,) that a neighbour sends out of a device in each reading; in most, none."""
        random, level = self.six_ports[0].streams["bursts"], self.effects.burst_level
        hit = random.random(rows) < self.effects.bursts
        return np.asarray(hit * 1e-3 * 10 ** ((level + random.uniform(-_BURST_RANGE, _BURST_RANGE, rows)) / 10))

    def with_bursts(
        self, tones: Array, frequency: float, device: Array, position: FeedPosition | None, watts: Array
    ) -> Array:
        """`tones` (..., 4N, tones) and `watts` (...) from each test port. No burst is coherent, so the powers add."""
        shares = sum(abs2(self._waves(frequency, 1, device, position, out_of=port)) for port in range(self.ports))
        fundamental = np.sqrt(abs2(tones[..., 0]) + shares * watts[..., None])
        harmonics = np.broadcast_to(tones[..., 1:], (*fundamental.shape, tones.shape[-1] - 1))
        return np.concatenate([fundamental[..., None], harmonics], axis=-1)

    def signal(self, setting: Setting, port: int = 0, burst: float = 0.0) -> Array:
        """D3..D6 (4,) of one six-port at a setting, free of noise and fixed offset. `burst` is in watts."""
        lit = self._lit(setting)
        tones, hertz = (self._tones_at(setting), setting.frequency) if lit else (self._no_tones, self.band[0])
        if burst:
            tuned = float(np.clip(setting.frequency, *self.band))
            device = self.presented(setting.device, setting.joints, np.array([tuned]))[0, 0]
            tones = self.with_bursts(tones, tuned, device, setting.position, np.array(burst))
        return self.six_ports[port].driven(tones[self._detectors[port]], hertz, self.climate.celsius())

    def _signals(self, setting: Setting, ports: Iterable[int], burst: float = 0.0) -> Array:
        """(4N,), with NaN for the six-ports that are not asked for."""
        signals = np.full(4 * self.ports, np.nan)
        for port in ports:
            signals[self._detectors[port]] = self.signal(setting, port, burst)
        return signals

    def _burst(self) -> float:
        return float(self.bursts()) if self.effects.bursts and self.exposed else 0.0

    def sample(
        self, started: float = math.inf, ended: float = math.inf, wired: Iterable[int] = (), cycles: float | None = None
    ) -> Array:
        """The mean outputs (4N,) over a span of `time.perf_counter`. An unsettled source is still at its old setting.

        With no span it is the next reading by the bench's clock; or on an emulated bench, a settled one.
        A reader that is `wired` to some detectors reads only their six-ports, and the other's numbers are NaN.
        One that integrates over `cycles` of the mains says so, as it may be emulated faster than that.
        """
        values, ports = np.full(4 * self.ports, np.nan), sorted({one // 4 for one in wired}) or range(self.ports)
        with self._lock:
            added, burst = self._in_time(started, ended, len(ports), cycles), self._burst()
            for port in ports:
                signal, own = self.signal(self.now, port, burst), self._detectors[port]
                if started < (settled := self.changed + self.settling) and not self._transients.matter:
                    early = min((settled - started) / max(ended - started, 1e-9), 1)
                    signal += early * (self.signal(self._before, port) - signal)
                self.climate.elapsed += READING_TIME
                values[own] = self.six_ports[port].noisy(signal + added[own], self.offsets[own])
        return values

    def _in_time(self, started: float, ended: float, readings: int, cycles: float | None) -> Array:
        """What transients and pickup add (4N,) to a `sample`."""
        added, span = np.zeros(4 * self.ports), ended - started
        if started == math.inf:
            if self.real_time:
                return added
            started, span = self.climate.elapsed + readings * READING_TIME, self.effects.aperture
        if self.pickup.matters:
            aperture = span if cycles is None else cycles / self.effects.mains
            added += self.pickup.in_rows(np.array(started), aperture, self.real_time)
        return added + self._transients.at(np.array(started), span)

    def convert(self, detectors: ArrayLike, instants: ArrayLike, aperture: float = 0.0) -> Array:
        """One ADC's single conversions (n,) in turn, each of a detector and from an instant of `time.perf_counter`.

        Each has its own noise, and a share of the one before. Together they are one reading, for bursts and outliers.
        """
        wired, moments = np.asarray(detectors, dtype=int), np.asarray(instants, dtype=float)
        ports, part = np.unique(wired // 4).tolist(), self.six_ports[wired[0] // 4]
        with self._lock:
            signal = self._signals(self.now, ports, self._burst())[wired]
            if self._transients.matter:
                left = np.broadcast_to(self._transients.at(moments, aperture), (len(wired), 4 * self.ports))
                signal += left[np.arange(len(wired)), wired]
            elif (waiting := self.changed + self.settling - moments).max() > 0:
                early = np.clip(waiting / max(aperture, 1e-9), 0, 1)
                signal += early * (self._signals(self._before, ports)[wired] - signal)
            self.climate.elapsed += READING_TIME * len(ports)
            volts = signal + self.offsets[wired] + part.noise(signal)
            if self.pickup.matters:
                volts += self.pickup.at(wired, moments, aperture)
            return np.asarray(part.readout.noisy(part.readout.held(volts)) * part.readout.outliers()[wired % 4])

    def bent(self, share: Array) -> Array:
        """An ADC's input as a share of its range, moved by its wide codes."""
        return self.six_ports[0].readout.bent(share)
