"""The detectors' temperature, on a clock that the bench's own work advances, so that a seed always drifts alike."""

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.config.simulator import COLDEST, HOTTEST, Effects
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError

READING_TIME, CONNECTING_TIME = 0.05, 30.0  # seconds
_THERMOMETER_ERROR, _THERMOMETER_NOISE = 0.1, 0.01  # kelvins: at most, and RMS


class Climate:
    """T = T0 + warming (1 - exp(-t / warming_time))."""

    def __init__(self, random: np.random.Generator, effects: Effects) -> None:
        self._random, self._effects, self._start = random, effects, effects.temperature
        self._error = random.uniform(-_THERMOMETER_ERROR, _THERMOMETER_ERROR)
        self.elapsed = 0.0

    def celsius(self, later: ArrayLike = 0.0) -> Array:
        """Now, or so many seconds later."""
        settled = -np.expm1(-(self.elapsed + np.asarray(later)) / self._effects.warming_time)
        return np.asarray(self._start + self._effects.warming * settled)

    def set(self, celsius: float) -> None:
        """What is left of the warming goes on from there."""
        if not (isinstance(celsius, int | float) and COLDEST <= celsius <= HOTTEST):
            raise InputError(f"the temperature must be a number from {COLDEST:g} to {HOTTEST:g} (°C), not {celsius!r}.")
        self._start += celsius - float(self.celsius())

    def measured(self, celsius: Array) -> Array | None:
        """What the thermometer makes of it, if there is one."""
        if not self._effects.thermometer:
            return None
        return np.asarray(celsius + self._random.normal(self._error, _THERMOMETER_NOISE, celsius.shape))
