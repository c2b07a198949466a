"""What a moving target draws in the readings. With u a channel's reading, scaled to about ±1,

    g(u) = c + w_x Re z + w_y Im z + d (|z|² - 1),     z = a(t) exp(jφ)

z is the echo, less the fixed reflection. Its phase φ is free in every sample, and its strength a is smooth in time.
The left side is the channel's law. An exponential suits log amplifiers exactly and diodes roughly, and Chebyshev
polynomials T take up the rest:

    g(u) = (exp(κ x) - 1) / κ,     x = u + Σ k_m T_m(u),  m from 3
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse
from scipy.interpolate import BSpline

from sixport_daq.core.arrays import Array

ORDERS = np.arange(3, 8)  # m
# Places among a channel's constants: c, (w_x, w_y), d, κ, k
OFFSET, AXES, SQUARE, BEND, RIPPLE = 0, slice(1, 3), 3, 4, slice(5, 5 + len(ORDERS))
LINEAR, CONSTANTS = slice(0, BEND), RIPPLE.stop
_LEAST_BEND = 1e-6  # keeps κ from being a divisor of zero
_SAMPLES_PER_KNOT, _MOST_KNOTS = 16, 200
_BREAK = 4  # knots between two pieces: a cubic spline then ties nothing across
_MOST_BREAKS = 24  # further gaps are bridged, to keep the fit small


@dataclass(frozen=True, eq=False)
class Orbit:
    constants: Array  # (channels, CONSTANTS)
    strength: Array  # (knots,) spline coefficients of ln a
    phase: Array  # (samples,) φ


class Laws:
    """For scaled readings `u` (samples, channels). Beyond ±1 the polynomials go on straight."""

    def __init__(self, u: Array) -> None:
        inside, pick = u.clip(-1, 1), np.eye(ORDERS[-1] + 1)[:, ORDERS]
        self._u = u
        self._rates = chebyshev.chebvander(inside, ORDERS[-1] - 1) @ chebyshev.chebder(pick)  # (samples, channels, m)
        self._terms = chebyshev.chebvander(inside, ORDERS[-1]) @ pick + self._rates * (u - inside)[..., None]

    def _parts(self, constants: Array) -> tuple[Array, Array, Array]:
        bend = np.where(np.abs(constants[:, BEND]) < _LEAST_BEND, _LEAST_BEND, constants[:, BEND])
        x = self._u + np.einsum("nim,im->ni", self._terms, constants[:, RIPPLE])
        return bend, x, 1 + np.einsum("nim,im->ni", self._rates, constants[:, RIPPLE])

    def __call__(self, constants: Array) -> tuple[Array, Array]:
        """g and dg/du, each (samples, channels)."""
        bend, x, rate = self._parts(constants)
        grown = np.expm1(bend * x)
        return grown / bend, (grown + 1) * rate

    def slopes(self, constants: Array) -> tuple[Array, Array]:
        """The derivatives of g, and of ln(dg/du), by κ and k: each (samples, channels, 1 + m)."""
        bend, x, rate = self._parts(constants)
        grown = np.expm1(bend * x)
        by_bend = (x * (grown + 1) - grown / bend) / bend
        of_value = np.concatenate([by_bend[..., None], (grown + 1)[..., None] * self._terms], axis=-1)
        by_ripple = bend[:, None] * self._terms + self._rates / rate[..., None]
        return of_value, np.concatenate([x[..., None], by_ripple], axis=-1)


def features(z: Array) -> Array:
    """(samples, 4): what c, w_x, w_y and d multiply."""
    return np.stack([np.ones(len(z)), z.real, z.imag, z.real**2 + z.imag**2 - 1], axis=-1)


def strength_basis(piece: Array) -> tuple[sparse.csr_array, Array]:
    """Cubic B-splines (samples, knots) for ln a, and which of their second differences (knots - 2,) lie in a piece."""
    intervals = min(max(len(piece) // _SAMPLES_PER_KNOT, 1), _MOST_KNOTS)
    place = np.linspace(0, intervals, len(piece), endpoint=False) + _BREAK * np.minimum(piece, _MOST_BREAKS)
    basis = BSpline.design_matrix(place, np.arange(-3, int(place[-1]) + 5.0), 3)
    tied = np.zeros(basis.shape[1] - 2, dtype=bool)
    tied[place.astype(int)] = tied[place.astype(int) + 1] = True
    return basis, tied
