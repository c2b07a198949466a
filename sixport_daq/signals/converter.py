"""The fast path from samples to I + jQ: laws as tables, and one matrix product.

    p_i = table_i(v_i),     I + jQ = w_0 + Σ w_i p_i

That holds while the oscillator's power is steady. Radar and receiver learn the tables and weights from the signal.
"""

from collections.abc import Callable
from dataclasses import dataclass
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

    def powers(self, values: Array) -> tuple[Array, Array]:
        """(channels, samples) powers of (samples, channels) readings, and (samples,) which lie beyond a table."""
        powers, beyond = np.empty(values.shape[::-1]), np.zeros(len(values), dtype=bool)
        for out, column, low, high, table in zip(powers, values.T, self.low, self.high, self.power, strict=True):
            place = (column - low) * (_STEPS / (high - low))
            beyond |= (place < 0) | (place > _STEPS)
            entry = np.fmin(np.fmax(place, 0), _STEPS - 1).astype(np.intp)  # unlike clip, these two leave no NaN
            place -= entry
            np.multiply(np.diff(table).take(entry), place, out=out)
            out += table.take(entry)
        return powers, beyond


@dataclass(frozen=True, eq=False)
class LinearConverter:
    tables: Tables
    weights: Array  # (1 + channels,) complex, the constant first

    def convert(self, values: Array) -> tuple[Array, Array]:
        powers, beyond = self.tables.powers(values)
        real, imaginary = np.stack([self.weights[1:].real, self.weights[1:].imag]) @ powers
        iq = real + 1j * imaginary + self.weights[0]
        return iq, Flag.OUTSIDE_LAW.value * beyond + Flag.NO_VALUE.value * ~np.isfinite(iq)
