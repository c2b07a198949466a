"""A detector law as a signal alone can show it: up to an offset and a factor. It is P of `core.law`, taken as

    g(s) = (P(s) - base(0)) / base'(0)  ≈  s + bend s² / 2 + spline(s)

with s a reading about the middle of its swing, scaled to about ±1. Of the base only the bend is left to be fitted.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.curve import Curve
from sixport_daq.core.law import Base, Law
from sixport_daq.core.laws import law_class

_SCALE = 1e3  # so far beyond the swing that a law's position is s over this, and its knots lie evenly in s
_LEAST_BEND, _NUDGE = 1e-6, 1e-4  # the first keeps base'(0) from being zero; the second is for a derivative
_law_class = cache(law_class)  # it lists a folder, and each step of a fit makes new laws


@dataclass(frozen=True, eq=False)
class BlindLaw:
    kind: str  # of `core.laws`
    bend: Array  # (channels,)
    spline: Array  # (channels, coefficients) of cubic B-splines, which may be none
    knots: Array  # (2, 1) or (2, channels): s at the ends of the spline

    @cached_property
    def _stacked(self) -> tuple[Law, Base]:
        """The law of all channels, whose readings have a noise of 1; and its base (channels, 1) at s = 0."""
        kind, bend = _law_class(self.kind), np.where(np.abs(self.bend) < _LEAST_BEND, _LEAST_BEND, self.bend)[:, None]
        spline = self.spline.T[..., None] if self.spline.size else np.zeros((4, *bend.shape))
        law = kind(0.0, _SCALE, self.knots[..., None] / _SCALE, np.array(kind.bent(bend, _SCALE)), (-1, 1), 1.0, 0.0)
        middle = law.base(0 * bend, 0 * bend)[0]
        return replace(law, parameters=np.vstack([law.parameters, spline * middle.slope / middle.power])), middle

    def _curve(self, s: Array) -> tuple[Curve, Base]:
        law, middle = self._stacked
        curve = Curve(law, np.ascontiguousarray(s.T))
        return curve, Base(((curve.power - middle.power) / middle.slope).T, (curve.slope / middle.slope).T)

    def __call__(self, s: Array) -> Base:
        """g and dg/ds, each (samples, channels) as `s` is."""
        return self._curve(s)[1]

    def sensitivity(self, s: Array, residual: Array) -> tuple[Base, Array, Array]:
        """g and dg/ds, and the derivatives of a `residual` (g - model) / (dg/ds) by the bend and by the spline.

        All have the shape of `s`, and the last one an axis more.
        """
        (law, middle), (curve, here), bent = self._stacked, self._curve(s), replace(self, bend=self.bend + _NUDGE)(s)
        by_bend = (bent.power - here.power - residual * (bent.slope - here.slope)) / (_NUDGE * here.slope)
        if not self.spline.size:
            return here, by_bend, np.empty((*s.shape, 0))
        sign = np.sign(curve.slope)  # the curve's residuals are over |dP/ds|
        by_spline = curve.sensitivity(sign * residual.T)[..., law.spline]
        by_spline *= (sign * middle.slope / middle.power)[..., None]
        return here, by_bend, by_spline.swapaxes(0, 1)
