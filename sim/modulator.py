"""A six-port modulator from its circuit: a divider, three hybrids, and four loads that two voltages set.

Each seed has its own parts. Nothing here is shared with the surface that is fitted to it, or with its prediction.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.special import wrightomega

from sixport_daq.core.arrays import Array
from sixport_daq.core.designs import Port, connect
from sixport_daq.core.errors import InputError
from sixport_daq.sim.correlator import Parts
from sixport_daq.sim.diodes import THERMAL_VOLTAGE
from sixport_daq.sim.modulation import ModulatedSignal

_FREQUENCY = 2.45e9
_RANGES = {"diode": (0.15, 0.45), "transistor": (0.2, 2.0)}  # volts
_SATURATION, _IDEALITY, _SERIES, _BIAS = 50e-9, 1.08, 6.0, 20.0  # A; and ohms in the diode and in its bias line
_THRESHOLD, _KNEE, _CONDUCTANCE = 0.22, 0.04, 0.033  # V, V and S/V, of a transistor's channel
_CAPACITANCE, _BUILT_IN, _INDUCTANCE = 0.25e-12, 0.65, 0.8e-9  # F, V and H
_TRACK, _TRACK_ERROR = 60e-12, 2e-12  # seconds
_SILENCE = 32  # symbols
_BOUNCES = 16  # each leaves a third at most


@dataclass(frozen=True)
class SimulatedModulator:
    """At 2.45 GHz. `loads` is "diode" or "transistor", and `crosstalk` the share of each control in the other."""

    loads: str = "diode"
    crosstalk: float = field(default=0.005, kw_only=True)
    seed: int = field(default=0, kw_only=True)

    def __post_init__(self) -> None:
        if self.loads not in _RANGES:
            raise InputError(f"the loads are {' or '.join(map(repr, _RANGES))}, not {self.loads!r}.")

    @cached_property
    def s_matrix(self) -> Array:
        """(6, 6): the oscillator, the output, two loads of I and two of Q."""
        random = np.random.default_rng([self.seed, 41])
        make = Parts(random, np.array([_FREQUENCY]))
        parts = {"divider": make.divider(), "sum": make.hybrid(), "i": make.hybrid(), "q": make.hybrid()}
        tracks = [(("divider", 2), ("i", 1)), (("divider", 3), ("q", 1))]
        tracks += [(("sum", 3), ("i", 2)), (("sum", 4), ("q", 2))]
        nodes: list[list[Port]] = []
        for number, (start, end) in enumerate(tracks):
            parts[name := f"track{number}"] = make.line(random.normal(_TRACK, _TRACK_ERROR))
            nodes += [[start, (name, 1)], [(name, 2), end]]
        ports = [("divider", 1), ("sum", 1), ("i", 3), ("i", 4), ("q", 3), ("q", 4)]
        return np.asarray(connect(parts, nodes, ports)[0])

    def reflections(self, volts: ArrayLike) -> Array:
        """Γ (..., 4) of the loads, at their voltages (..., 4) or (..., 1). The oscillator is a small signal."""
        size, capacitance, inductance = np.random.default_rng([self.seed, 42]).lognormal(0, 0.03, (3, 4))
        volts, omega = np.asarray(volts, dtype=float), 2 * np.pi * _FREQUENCY
        if self.loads == "diode":  # V = nVt ln(1 + i / Is) + R i, so w = (i + Is) R / nVt has w + ln w known
            slope, ohms, saturation = _IDEALITY * THERMAL_VOLTAGE, _SERIES + _BIAS, _SATURATION * size
            w = wrightomega((volts + saturation * ohms) / slope + np.log(saturation * ohms / slope))
            conductance, junction = w / ohms, volts - w * slope + saturation * ohms
            capacitance = capacitance / np.sqrt(1 - junction / _BUILT_IN)
        else:
            conductance = _CONDUCTANCE * size * _KNEE * np.logaddexp(0, (volts - _THRESHOLD) / _KNEE)
        admittance = conductance + 1j * omega * _CAPACITANCE * capacitance
        z = _SERIES + 1j * omega * _INDUCTANCE * inductance + 1 / admittance
        return np.asarray((z - 50) / (z + 50))

    def output(self, controls: ArrayLike) -> Array:
        """(samples,) over the oscillator's wave, for the controls (samples, 2): the waves bounce until they settle."""
        volts = np.asarray(controls, dtype=float)
        gamma = self.reflections(np.repeat(volts + self.crosstalk * volts[:, ::-1], 2, axis=1))
        entering = np.zeros((len(volts), 6), dtype=complex)
        entering[:, 0] = 1
        for _ in range(_BOUNCES):
            entering[:, 2:] = gamma * (entering @ self.s_matrix[2:].T)
        return np.asarray(entering @ self.s_matrix[1])

    def measure(self, levels: int = 25, noise: float = 7e-4) -> tuple[Array, Array]:
        """Controls on a square grid over the loads' useful range, and the outputs with an analyser's RMS `noise`."""
        volts = np.linspace(*_RANGES[self.loads], levels)
        controls = np.column_stack([np.repeat(volts, levels), np.tile(volts, levels)])
        errors = np.random.default_rng([self.seed, 43]).normal(0, noise / np.sqrt(2), 2 * len(controls))
        return controls, self.output(controls) + errors.view(complex)


def impairments(wanted: Array, sent: Array) -> tuple[float, float]:
    """As a signal analyser finds them: the EVM that one complex gain leaves, and that error's mean in dBc."""
    ideal = wanted * np.vdot(wanted, sent) / np.vdot(wanted, wanted)
    error = (sent - ideal) / np.sqrt(np.mean(np.abs(ideal) ** 2))
    return float(np.sqrt(np.mean(np.abs(error) ** 2))), float(20 * np.log10(abs(error.mean())))


@dataclass(frozen=True, eq=False, kw_only=True)
class Transmission(ModulatedSignal):
    """A modulator's output as it arrives at a receiver: at the level `size`, and with the offsets of its two clocks."""

    sent: Array  # (samples,)
    rate: float  # the DAC's

    @property
    def duration(self) -> float:
        """With some silence at the end."""
        return len(self.sent) / self.rate + _SILENCE / self.symbol_rate

    @cached_property
    def _envelope(self) -> CubicSpline:
        symbols = np.arange(len(self.sent)) * self.symbol_rate / self.rate
        return CubicSpline(symbols, self.sent / np.sqrt(np.mean(np.abs(self.sent) ** 2)), extrapolate=False)
