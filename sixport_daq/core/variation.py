"""How a detector's law changes with frequency and temperature.

ln P gains  Σ c[k, j] φ_k(frequency, temperature) L_j(position),  with Legendre polynomials for φ and L.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legder, legvander

from sixport_daq.core.arrays import Array

SHAPES = 6  # terms in position
_DERIVATIVE = legder(np.eye(SHAPES))


def _unit_interval(values: Array, ends: tuple[float, float]) -> Array:
    return np.asarray(2 * (values - ends[0]) / (ends[1] - ends[0]) - 1)


@dataclass(frozen=True)
class Variation:
    reach: tuple[float, float]  # in `Law.position`; beyond it the change stays as it is at the end
    band: tuple[float, float]  # Hz
    frequency_terms: int
    temperatures: tuple[float, float]  # °C
    temperature_terms: int

    @property
    def size(self) -> int:
        return SHAPES * (self.frequency_terms + self.temperature_terms)

    def conditions(self, frequency: Array, temperature: Array) -> Array:
        """(rows, terms): φ. A missing temperature counts as the middle of the range."""
        parts = []
        if self.frequency_terms:
            parts.append(legvander(_unit_interval(frequency, self.band), self.frequency_terms)[:, 1:])
        if self.temperature_terms:
            warmth = np.nan_to_num(_unit_interval(temperature, self.temperatures))
            parts.append(legvander(warmth, self.temperature_terms)[:, 1:])
        return np.hstack(parts)

    def shapes(self, position: Array) -> tuple[Array, Array]:
        """(*positions, SHAPES): L, and its derivative by the position."""
        along = _unit_interval(np.nan_to_num(position), self.reach)
        values = legvander(np.clip(along, -1, 1), SHAPES - 1)
        rates = values[..., :-1] @ _DERIVATIVE
        return values, rates * ((np.abs(along) < 1) * 2 / (self.reach[1] - self.reach[0]))[..., None]
