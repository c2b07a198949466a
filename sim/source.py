"""The simulated generator's output: its true level, its harmonics, and what changes where it changes band."""

import math

import numpy as np

from sixport_daq.config.simulator import Effects
from sixport_daq.core.arrays import Array

_BAND_STEP = 0.8  # dB
_BAND_MISMATCH = 0.1
_BAND_LEAK = 0.005  # -46 dB, in amplitude
_HARMONIC_DELAY = 1e-10  # seconds, at most, by which the output stage holds a harmonic back


class Source:
    """Above `band_change` another output stage works, with its own level, match and phases of harmonics.

    A six-port's ratios depend on neither level nor match. So the stage also leaks round the junction into the
    detectors, which gives the junction's constants a real step.
    """

    def __init__(self, random: np.random.Generator, effects: Effects, level_phases: Array) -> None:
        self._level_phases, self._band_change = level_phases, effects.band_change or math.inf
        decibels = {1: 0.0, 2: effects.second_harmonic, 3: effects.third_harmonic}
        self._sizes = {order: 10 ** (dbc / 20) for order, dbc in decibels.items() if dbc is not None}
        self.orders = range(1, max(self._sizes) + 1)
        self._phases, self._delays = random.uniform(0, 2 * np.pi, (2, 4)), random.uniform(0, _HARMONIC_DELAY, 4)
        turns = np.exp(2j * np.pi * random.random(5))
        self._mismatch, self._leak = _BAND_MISMATCH * turns[0], np.array([0, 0, *_BAND_LEAK * turns[1:]])

    def watts(self, frequency: float, level: Array) -> Array:
        """In the fundamental, for a nominal `level` in dBm."""
        flatness, steps = self._level_phases
        error = 0.25 * np.sin(frequency / 1.1e8 + flatness) + 0.2 * np.sin(1.7 * level + steps)
        return np.asarray(1e-3 * 10 ** ((level + error - _BAND_STEP * (frequency >= self._band_change)) / 10))

    def harmonic(self, frequency: float, order: int) -> complex:
        """Its complex amplitude, when the fundamental's is 1."""
        phase = self._phases[int(frequency >= self._band_change), order] - 2 * np.pi * frequency * self._delays[order]
        return complex(self._sizes.get(order, 0.0) * np.exp(1j * phase))

    def faults(self, frequency: float) -> tuple[complex, Array | float]:
        """What adds to the source's reflection, and to the wave that leaves each of the six ports."""
        return (self._mismatch, self._leak) if frequency >= self._band_change else (0j, 0.0)
