"""The fast path from samples to I + jQ: laws as tables, and one matrix product.

    p_i = table_i(v_i),     I + jQ = w_0 + Σ w_i p_i

That holds while the oscillator's power is steady. Radar and receiver learn the tables and weights from the signal.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.flags import Flag

_STEPS = 4096  # of a table: a law is then straight between two entries to within about 1e-6


class Converter(Protocol):
    def convert(self, values: Array) -> tuple[Array, Array]:
        """I + jQ (samples,) and its flags (samples,), from (samples, channels) readings."""


@dataclass(frozen=True, eq=False)
class Tables:
    """Each channel's law at evenly spaced readings. Beyond its ends a table goes on straight."""

    low: Array  # (channels,) readings
    high: Array
    power: Array  # (channels, steps + 1)

    @classmethod
    def of(cls, law: Callable[[Array], Array], low: Array, high: Array) -> Self:
        """`law` turns (n, channels) readings into powers of that shape."""
        return cls(low, high, np.ascontiguousarray(law(np.linspace(low, high, _STEPS + 1)).T))

    @property
    def readings(self) -> Array:
        """(steps + 1, channels), at which the tables have their entries."""
        return np.linspace(self.low, self.high, _STEPS + 1)

    @cached_property
    def _rise(self) -> Array:
        return np.diff(self.power, append=0.0)

    def powers(self, values: Array) -> tuple[Array, Array]:
        """(channels, samples) powers of (samples, channels) readings, and (samples,) which lie beyond a table."""
        powers, _, beyond = self.look_up(values)
        return powers, beyond

    def look_up(self, values: Array) -> tuple[Array, Array, Array]:
        """As `powers`, and between the two each reading's entry (channels, samples) in the tables laid end to end."""
        place = np.subtract(values.T, self.low[:, None], order="C")
        place *= (_STEPS / (self.high - self.low))[:, None]
        if place.size and place.min() >= 0 and place.max() < _STEPS:
            entry, beyond = place.astype(np.intp), np.zeros(len(values), dtype=bool)
        else:
            entry = np.fmin(np.fmax(place, 0), _STEPS - 1).astype(np.intp)  # unlike clip, these two leave no NaN
            beyond = np.asarray(((place < 0) | (place > _STEPS)).any(axis=0))
        place -= entry
        entry += (_STEPS + 1) * np.arange(len(entry))[:, None]
        place *= self._rise.take(entry)
        place += self.power.take(entry)
        return place, entry, beyond


@dataclass(frozen=True, eq=False)
class LinearConverter:
    tables: Tables
    weights: Array  # (1 + channels,) complex, the constant first

    def convert(self, values: Array) -> tuple[Array, Array]:
        powers, beyond = self.tables.powers(values)
        real, imaginary = np.stack([self.weights[1:].real, self.weights[1:].imag]) @ powers
        iq = real + 1j * imaginary + self.weights[0]
        return iq, Flag.OUTSIDE_LAW.value * beyond + Flag.NO_VALUE.value * ~np.isfinite(iq)
