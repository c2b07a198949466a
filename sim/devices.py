"""One-ports and two-ports to connect to the simulated test ports, and how two-ports are chained."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from os import PathLike
from pathlib import Path
from types import MappingProxyType
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, suggest
from sixport_daq.core.foreign import is_network
from sixport_daq.core.units import LIGHT_SPEED
from sixport_daq.files.networks import Touchstone, as_path
from sixport_daq.files.touchstone import read_touchstone
from sixport_daq.sim.modulation import BEACON

Reflection = Callable[[Array], Array]  # from frequencies in Hz to Γ, or for a two-port to S (frequencies, 2, 2)
Device = Reflection | complex | Touchstone
_CHEBYSHEV = (1.0316, 1.1474, 1.0316)  # the low-pass prototype of third order with 0.1 dB of ripple
Course = Callable[[Array], Array]  # from seconds


def matrix(s11: ArrayLike, s21: ArrayLike, s12: ArrayLike, s22: ArrayLike) -> Array:
    """(..., 2, 2)"""
    entries = np.stack(np.broadcast_arrays(s11, s12, s21, s22), axis=-1).astype(complex)
    return entries.reshape(*entries.shape[:-1], 2, 2)


def turned(s: Array) -> Array:
    """With its ports exchanged."""
    return s[..., ::-1, ::-1]


def _joined(a: Array, b: Array) -> Array:
    echoes = 1 / (1 - a[..., 1, 1] * b[..., 0, 0])
    return matrix(
        a[..., 0, 0] + a[..., 0, 1] * b[..., 0, 0] * a[..., 1, 0] * echoes,
        b[..., 1, 0] * a[..., 1, 0] * echoes,
        a[..., 0, 1] * b[..., 0, 1] * echoes,
        b[..., 1, 1] + b[..., 1, 0] * a[..., 1, 1] * b[..., 0, 1] * echoes,
    )


def chained(*parts: Array) -> Array:
    """Port 2 of each on port 1 of the next. Unlike a product of T-matrices, this lets a part pass nothing."""
    return reduce(_joined, parts)


@dataclass(frozen=True)
class Antenna:
    """A series RLC resonator behind a feed line. Hertz, ohms, and seconds one way."""

    resonance: float = 2.44e9
    resistance: float = 42.0
    q: float = 18.0
    delay: float = 60e-12

    def __call__(self, frequency: Array) -> Array:
        ohms = self.resistance * (1 + 1j * self.q * (frequency / self.resonance - self.resonance / frequency))
        return np.asarray((ohms - 50) / (ohms + 50) * np.exp(-4j * np.pi * frequency * self.delay))


@dataclass(frozen=True)
class Cavity:
    """A loop of `loop` henries, coupled to a resonant circuit for each mode, behind a cable with skin loss.

    A mode is its own frequency in hertz, its unloaded Q, and the ohms that it puts in series with the loop there.
    `delay` is in seconds and `loss` in dB at 2.4 GHz, both one way. `mismatch` is the Γ of the cable's near connector.
    """

    modes: tuple[tuple[float, float, float], ...] = ((2.41e9, 900.0, 30.0), (2.475e9, 1400.0, 140.0))
    loop: float = 1e-9
    delay: float = 2.5e-9
    loss: float = 0.4
    mismatch: complex = 0

    def impedance(self, frequency: Array) -> Array:
        """At the loop. Complex frequencies will do."""
        ohms = 2j * np.pi * frequency * self.loop
        for own, q, peak in self.modes:
            ohms = ohms + peak * (frequency / own) ** 2 / (1 + 1j * q * (frequency / own - own / frequency))
        return np.asarray(ohms)

    def __call__(self, frequency: Array) -> Array:
        ohms = self.impedance(frequency)
        way = 10 ** (-self.loss / 10 * np.sqrt(frequency / 2.4e9)) * np.exp(-4j * np.pi * frequency * self.delay)
        gamma = way * (ohms - 50) / (ohms + 50)
        return np.asarray((gamma + self.mismatch) / (1 + np.conj(self.mismatch) * gamma))


def on_leads(s: Array, frequency: Array, first: float, second: float) -> Array:
    """Behind lines of so many seconds."""
    ways = np.exp(-2j * np.pi * np.multiply.outer(frequency, [first, second]))
    return np.asarray(s * ways[..., :, None] * ways[..., None, :])


@dataclass(frozen=True)
class BandPass:
    """A ladder of three resonators, in series and in shunt by turns, each of the unloaded `q`. Hertz."""

    centre: float = 2.44e9
    bandwidth: float = 300e6
    q: float = 150.0

    def __call__(self, frequency: Array) -> Array:
        detuning = (
            (1 / self.q + 1j * (frequency / self.centre - self.centre / frequency)) * self.centre / self.bandwidth
        )
        parts = []
        for place, size in enumerate(_CHEBYSHEV):
            passed = 2 / (2 + size * detuning)  # by an impedance in series, or an admittance in shunt, over 50 Ω's
            back = (1 - passed) * (-1) ** place
            parts.append(matrix(back, passed, passed, back))
        return on_leads(chained(*parts), frequency, 60e-12, 85e-12)


@dataclass(frozen=True)
class Attenuator:
    decibels: float = 10.0

    def __call__(self, frequency: Array) -> Array:
        passed = 10 ** (-self.decibels / 20)
        return on_leads(matrix(0.03 + 0.01j, passed, passed, -0.02 + 0.03j), frequency, 45e-12, 55e-12)


@dataclass(frozen=True)
class Isolator:
    """Decibels of loss from port 1 to port 2, and back."""

    loss: float = 0.6
    isolation: float = 22.0

    def __call__(self, frequency: Array) -> Array:
        forward, back = 10 ** (-self.loss / 20), 1j * 10 ** (-self.isolation / 20)
        return on_leads(matrix(0.06j, forward, back, 0.05), frequency, 170e-12, 190e-12)


def thru(frequency: Array) -> Array:
    return matrix(np.zeros(frequency.shape), 1, 1, 0)


def swinging(seconds: Array) -> Array:
    """Metres: a slow swing with a small, quick vibration on it."""
    return np.asarray(0.05 * np.sin(2 * np.pi * 0.4 * seconds) + 0.001 * np.sin(2 * np.pi * 7 * seconds))


def fading(seconds: Array) -> Array:
    return np.asarray(0.25 * (1 + 0.25 * np.sin(2 * np.pi * 0.11 * seconds + 1)))


@dataclass(frozen=True)
class Target:
    """A radar's: Γ = fixed + echo(t) exp(-j 4π f (distance + motion(t)) / c). As a DUT it moves by the clock."""

    motion: Course = swinging
    echo: Course = fading
    fixed: complex = 0.12 - 0.2j  # the antenna's own reflection, and the room's
    distance: float = 0.6

    def gamma(self, frequency: Array | float, seconds: Array) -> Array:
        way = 2 * (self.distance + self.motion(seconds))
        return np.asarray(self.fixed + self.echo(seconds) * np.exp(-2j * np.pi * frequency * way / LIGHT_SPEED))

    def __call__(self, frequency: Array) -> Array:
        return self.gamma(frequency, np.array(time.perf_counter()))


class _Measured:
    def __init__(self, path: str | PathLike[str], ports: int) -> None:
        data = read_touchstone(path, ports=ports)
        self._resample, self._ports, self.highest = data.resampler(), ports, float(data.frequency[-1])

    def __call__(self, frequency: Array) -> Array:
        s = self._resample(frequency)
        return s[:, 0, 0] if self._ports == 1 else s


def _constant(gamma: complex) -> Reflection:
    return lambda frequency: np.full(frequency.shape, gamma, dtype=complex)


_ONE_PORTS: dict[str, Reflection] = {
    "antenna": Antenna(),
    "cavity": Cavity(),
    "short": _constant(-1),
    "open": _constant(1),
    "load": _constant(0),
    "target": Target(),
    "signal": BEACON,
}
NAMED: dict[str, Reflection] = {"filter": BandPass(), "attenuator": Attenuator(), "isolator": Isolator(), "thru": thru}


def reflection(device: Device, ports: int = 1, more: Mapping[str, Reflection] = MappingProxyType({})) -> Reflection:
    """From a function, a name (also one of `more`), a Touchstone file, or for one port a constant Γ."""
    if callable(device):
        return device
    if not (isinstance(device, str | PathLike) or is_network(device)):
        if ports == 2:
            raise InputError(f"a two-port is a name, a .s2p file or a function of frequency, not {device!r}.")
        return _constant(cast(complex, device))
    what, named = ("device", {**_ONE_PORTS, **more}) if ports == 1 else ("two-port", {**NAMED, **more})
    if (name := as_path(device)) in named:
        return named[str(name)]
    if not Path(name).suffix:
        raise InputError(
            f"there is no simulated {what} {name!r}. {suggest(str(name), named)} A .s{ports}p file will do too."
        )
    return _Measured(name, ports)


def at_harmonics(device: Reflection, frequency: Array) -> Array:
    """A file need not reach as far as the harmonics. Beyond its end, its last value holds."""
    return device(np.minimum(frequency, device.highest) if isinstance(device, _Measured) else frequency)


def unknown_load(number: int) -> Reflection:
    """Loads that spread over the Smith chart as `number` counts up, as the positions of a tuner do."""
    size, angle = 0.25 + 0.7 * (0.3 + 0.618 * number) % 0.7, 2.4 * number
    return lambda frequency: size * np.exp(1j * angle - 4j * np.pi * frequency * 40e-12)
