"""A power sensor, which is connected as a standard is. It reports the power incident on it, harmonics and all."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.config.simulator import Effects
from sixport_daq.core.arrays import Array

FULL_SCALE = 0.1  # watts
_FRACTION = 2e-4  # RMS noise, as a share of the reading
_DELAY = (30e-12, 120e-12)  # seconds one way, to its termination
_FACTOR_PERIOD = 12e9  # Hz; the errors of a certificate are much alike at neighbouring frequencies
_EFFICIENCY_FALL = 1e11  # Hz for each neper


def mistuned(told: float, frequency: float) -> float:
    """A sensor's efficiency falls with frequency, and its meter corrects for the frequency that it was `told`."""
    return float(np.exp((told - frequency) / _EFFICIENCY_FALL))


class SensorHead:
    """It absorbs 1 - |Γ|² of what is incident. Its calibration factor puts that back, but for the factor's error."""

    def __init__(self, random: np.random.Generator, effects: Effects) -> None:
        self._random, self._noise = random, effects.sensor_noise
        self._gamma = effects.sensor_match * np.exp(2j * np.pi * random.random())
        self._delay = random.uniform(*_DELAY)
        self._error = effects.sensor_error * (random.normal() + 1j * random.normal())
        self._offset, self._zero = effects.sensor_zero * random.normal(), 0.0

    def gamma(self, frequency: Array) -> Array:
        return np.asarray(self._gamma * np.exp(-4j * np.pi * frequency * self._delay))

    def error(self, frequency: ArrayLike) -> Array:
        """Of its calibration factor, in dB. At any one frequency it is normal, of the size `sensor_error`."""
        return np.asarray((self._error * np.exp(2j * np.pi * np.asarray(frequency) / _FACTOR_PERIOD)).real)

    def zero(self, incident: float = 0.0) -> None:
        """It keeps a quarter of its noise, as a zero is a long mean; and any watts that were `incident`."""
        self._zero = self._offset + incident + self._noise / 4 * self._random.normal()

    def reported(self, incident: Array, frequency: float) -> Array:
        """Watts for watts. With little power they may be negative."""
        noise = np.hypot(self._noise, _FRACTION * incident) * self._random.standard_normal(incident.shape)
        return np.asarray(incident * 10 ** (self.error(frequency) / 10) + self._offset - self._zero + noise)


@dataclass(frozen=True, eq=False)
class WithSensor:
    """A standard in which the sensor takes the place of what is on some `ports`. The first of them is read."""

    head: SensorHead
    ports: Sequence[int]
    standard: Callable[[Array], Array]

    def __call__(self, frequency: Array) -> Array:
        s = np.array(self.standard(frequency), dtype=complex)
        if s.ndim == frequency.ndim:
            return self.head.gamma(frequency)
        s[..., self.ports, self.ports] = self.head.gamma(frequency)[..., None]
        return s
