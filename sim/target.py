"""A radar's target: something that moves in front of the test port."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.units import LIGHT_SPEED

Course = Callable[[Array], Array]  # from seconds


def swinging(seconds: Array) -> Array:
    """Metres: a slow swing with a small, quick vibration on it."""
    return np.asarray(0.05 * np.sin(2 * np.pi * 0.4 * seconds) + 0.001 * np.sin(2 * np.pi * 7 * seconds))


def fading(seconds: Array) -> Array:
    return np.asarray(0.25 * (1 + 0.25 * np.sin(2 * np.pi * 0.11 * seconds + 1)))


@dataclass(frozen=True)
class Target:
    """Γ = fixed + echo(t) exp(-j 4π f (distance + motion(t)) / c). As a DUT it moves by the clock."""

    motion: Course = swinging
    echo: Course = fading
    fixed: complex = 0.12 - 0.2j  # the antenna's own reflection, and the room's
    distance: float = 0.6

    def gamma(self, frequency: Array | float, seconds: Array) -> Array:
        way = 2 * (self.distance + self.motion(seconds))
        return np.asarray(self.fixed + self.echo(seconds) * np.exp(-2j * np.pi * frequency * way / LIGHT_SPEED))

    def __call__(self, frequency: Array) -> Array:
        return self.gamma(frequency, np.array(time.perf_counter()))
