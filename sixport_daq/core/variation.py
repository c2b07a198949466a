"""Effects by which a law's shape varies with one quantity, such as the frequency.

ln P gains  Σ c[k, j] φ_k(quantity) L_j(position),  with Legendre polynomials for φ and L.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legder, legvander

from sixport_daq.core.arrays import Array
from sixport_daq.core.effect import Conditions, Effect, EffectPrior, PowerTerms
from sixport_daq.core.law import Law

SHAPES = 6  # terms in position
_DERIVATIVE = legder(np.eye(SHAPES))
_ABOVE = 0.15  # in `Law.position`: the variation reaches as far as the law is used
_LARGEST = 1.0  # RMS change of ln P
_TYPICAL_ALIKE = 1.0  # logit


def _unit_interval(values: Array, ends: tuple[float, float]) -> Array:
    return np.asarray(2 * (values - ends[0]) / (ends[1] - ends[0]) - 1)


def logistic(logit: float) -> float:
    return float(1 / (1 + np.exp(-logit)))


def reach_of(laws: Sequence[Law]) -> tuple[float, float]:
    """All variations of these laws share it."""
    for other in laws[0].effects:
        if isinstance(other, Variation):
            return other.reach
    ends = np.concatenate([law.fitted_positions for law in laws])
    return laws[0].lowest_position(float(ends.min()), 0.0), float(ends.max()) + _ABOVE


@dataclass(frozen=True)
class Variation(Effect):
    """Its quantity is the one of `Conditions` that has its name. Where that is not known, it is the span's middle."""

    reach: tuple[float, float]  # in `Law.position`; beyond it the change stays as it is at the end
    span: tuple[float, float]  # of the quantity
    terms: int

    @property
    def size(self) -> int:
        return SHAPES * self.terms

    def decaying_prior(self, first: float, decay: float, tuning: Mapping[str, float]) -> EffectPrior:
        """c[k, j] has the standard deviation  first x decay^k x shape^j."""
        shapes = np.outer(decay ** np.arange(self.terms), logistic(tuning["shape"]) ** np.arange(SHAPES))
        deviation = min(first * np.exp(tuning["size"]), _LARGEST) * shapes.ravel()
        return EffectPrior(deviation, logistic(tuning["alike"] + _TYPICAL_ALIKE))

    def on_powers(self, position: Array, conditions: Conditions) -> PowerTerms:
        quantity = np.nan_to_num(_unit_interval(getattr(conditions, self.name), self.span))
        along = _unit_interval(np.nan_to_num(position), self.reach)
        shapes = legvander(np.clip(along, -1, 1), SHAPES - 1)
        stretch = (np.abs(along) < 1) * 2 / (self.reach[1] - self.reach[0])
        rate = shapes[..., :-1] @ _DERIVATIVE * stretch[..., None]
        return PowerTerms(legvander(quantity, self.terms)[:, 1:], shapes, rate)
