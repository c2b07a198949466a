"""Things to connect to the simulated test port."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import cast

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, suggest
from sixport_daq.core.foreign import is_network
from sixport_daq.files.networks import Touchstone, as_path
from sixport_daq.files.touchstone import read_touchstone
from sixport_daq.sim.modulation import BEACON
from sixport_daq.sim.target import Target

Reflection = Callable[[Array], Array]  # from frequencies in Hz to Γ
Device = Reflection | complex | Touchstone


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


class _Measured:
    def __init__(self, path: str | PathLike[str], ports: int) -> None:
        data = read_touchstone(path, ports=ports)
        self._resample, self._ports, self.highest = data.resampler(), ports, float(data.frequency[-1])

    def __call__(self, frequency: Array) -> Array:
        s = self._resample(frequency)
        return s[:, 0, 0] if self._ports == 1 else s


def named_or_measured(device: Touchstone, named: Mapping[str, Reflection], ports: int) -> Reflection:
    """One of the `named`, or a Touchstone file. With two `ports`, it gives S (frequencies, 2, 2) in place of Γ."""
    if (device := as_path(device)) in named:
        return named[str(device)]
    if not Path(device).suffix:
        what = "device" if ports == 1 else "two-port"
        raise InputError(
            f"there is no simulated {what} {device!r}. {suggest(str(device), named)} A .s{ports}p file will do too."
        )
    return _Measured(device, ports)


def _constant(gamma: complex) -> Reflection:
    return lambda frequency: np.full(frequency.shape, gamma, dtype=complex)


_NAMED: dict[str, Reflection] = {
    "antenna": Antenna(),
    "short": _constant(-1),
    "open": _constant(1),
    "load": _constant(0),
    "target": Target(),
    "signal": BEACON,
}


def reflection(device: Device) -> Reflection:
    if callable(device):
        return device
    if isinstance(device, str | PathLike) or is_network(device):
        return named_or_measured(device, _NAMED, 1)
    return _constant(cast(complex, device))


def at_harmonics(device: Reflection, frequency: Array) -> Array:
    """A file need not reach as far as the harmonics. Beyond its end, its last value holds."""
    return device(np.minimum(frequency, device.highest) if isinstance(device, _Measured) else frequency)


def unknown_load(number: int) -> Reflection:
    """Loads that spread over the Smith chart as `number` counts up, as the positions of a tuner do."""
    size, angle = 0.25 + 0.7 * (0.3 + 0.618 * number) % 0.7, 2.4 * number
    return lambda frequency: size * np.exp(1j * angle - 4j * np.pi * frequency * 40e-12)
