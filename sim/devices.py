"""Things to connect to the simulated test port."""

from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, suggest
from sixport_daq.files.touchstone import read_touchstone

Reflection = Callable[[Array], Array]  # from frequencies in Hz to Γ
Device = Reflection | complex | str | PathLike[str]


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
    def __init__(self, path: str | PathLike[str]) -> None:
        data = read_touchstone(path, ports=1)
        self._resample, self.highest = data.resampler(), float(data.frequency[-1])

    def __call__(self, frequency: Array) -> Array:
        return self._resample(frequency)[:, 0, 0]


_NAMED: dict[str, Device] = {"antenna": Antenna(), "short": -1, "open": 1, "load": 0}


def reflection(device: Device) -> Reflection:
    if callable(device):
        return device
    if not isinstance(device, str | PathLike):
        return lambda frequency: np.full(frequency.shape, device, dtype=complex)
    if device in _NAMED:
        return reflection(_NAMED[str(device)])
    if not Path(device).suffix:
        raise InputError(
            f"there is no simulated device {device!r}. {suggest(str(device), _NAMED)} A .s1p file will do too."
        )
    return _Measured(device)


def at_harmonics(device: Reflection, frequency: Array) -> Array:
    """A file need not reach as far as the harmonics. Beyond its end, its last value holds."""
    return device(np.minimum(frequency, device.highest) if isinstance(device, _Measured) else frequency)


def unknown_load(number: int) -> Reflection:
    """Loads that spread over the Smith chart as `number` counts up, as the positions of a tuner do."""
    size, angle = 0.25 + 0.7 * (0.3 + 0.618 * number) % 0.7, 2.4 * number
    return lambda frequency: size * np.exp(1j * angle - 4j * np.pi * frequency * 40e-12)
