"""The simulated generator's output: its true level, its harmonics, and what changes where it changes band."""

import math

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.config.simulator import Effects
from sixport_daq.core.arrays import Array
from sixport_daq.sim.climate import Climate

_BAND_STEP = 0.8  # dB
_BAND_MISMATCH = 0.1
_BAND_LEAK = 0.005  # -46 dB, in amplitude
_HARMONIC_DELAY = 1e-10  # seconds, at most, by which the output stage holds a harmonic back
_QUICKEST, _SLOWEST = 20.0, 20_000.0  # seconds: the periods of the wander
_WANDER_TERMS = 24


def _amplitudes(effects: Effects) -> dict[int, float]:
    decibels = {1: 0.0, 2: effects.second_harmonic, 3: effects.third_harmonic}
    return {order: 10 ** (dbc / 20) for order, dbc in decibels.items() if dbc is not None}


def harmonic_orders(effects: Effects) -> range:
    """From the fundamental, 1, to the highest that the source has."""
    return range(1, max(_amplitudes(effects)) + 1)


class SignalSource:
    """Above `band_change` another output stage works, with its own level, match and phases of harmonics.

    A six-port's ratios depend on neither level nor match. So the stage also leaks round the junction into the
    detectors, which gives the junction's constants a real step.
    """

    def __init__(self, random: np.random.Generator, effects: Effects, level_phases: Array, climate: Climate) -> None:
        self._level_phases, self._band_change = level_phases, effects.band_change or math.inf
        self._sizes, self.orders = _amplitudes(effects), harmonic_orders(effects)
        self._phases, self._delays = random.uniform(0, 2 * np.pi, (2, 4)), random.uniform(0, _HARMONIC_DELAY, 4)
        turns = np.exp(2j * np.pi * random.random(5))
        self._mismatch, self._leak = _BAND_MISMATCH * turns[0], _BAND_LEAK * turns[1:]
        self._climate, self._wander = climate, effects.wander
        self._periods = _QUICKEST * (_SLOWEST / _QUICKEST) ** random.random(_WANDER_TERMS)
        self._starts = random.random(_WANDER_TERMS)
        self.drift = 0.0  # dB, added to the level

    def wander(self, later: ArrayLike = 0.0) -> Array:
        """In dB, now or so many seconds later. Each decade of periods has the same share, as in flicker noise."""
        turns = np.divide.outer(self._climate.elapsed + np.asarray(later), self._periods) + self._starts
        return np.asarray(self._wander * np.sqrt(2 / _WANDER_TERMS) * np.sin(2 * np.pi * turns).sum(axis=-1))

    def watts(self, frequency: float, level: Array, later: ArrayLike = 0.0) -> Array:
        """In the fundamental, for a nominal `level` in dBm, now or so many seconds later."""
        flatness, steps = self._level_phases
        error = 0.25 * np.sin(frequency / 1.1e8 + flatness) + 0.2 * np.sin(1.7 * level + steps) + self.drift
        if self._wander:
            error = error + self.wander(later)
        return np.asarray(1e-3 * 10 ** ((level + error - _BAND_STEP * (frequency >= self._band_change)) / 10))

    def harmonic(self, frequency: float, order: int) -> complex:
        """Its complex amplitude, when the fundamental's is 1."""
        phase = self._phases[int(frequency >= self._band_change), order] - 2 * np.pi * frequency * self._delays[order]
        return complex(self._sizes.get(order, 0.0) * np.exp(1j * phase))

    def faults(self, frequency: float) -> tuple[complex, Array] | None:
        """What adds to the source's reflection, and to the waves (4,) that leave a junction for its detectors."""
        return (self._mismatch, self._leak) if frequency >= self._band_change else None
