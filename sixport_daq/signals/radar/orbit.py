"""What a moving target draws in the readings. With u a channel's reading, scaled to about ±1,

    g(u + Σ b_k s_k(t)) = c + w_x Re z + w_y Im z + d (|z|² - 1),     z = a(t) exp(jφ)

z is the echo, less the fixed reflection. Its phase φ is free in every sample, and its strength a is smooth in time.
The s_k are the courses of `baseline`: what AC coupling took from the reading, and the shapes that a drift may have.
The left side is the channel's law, of the logarithmic kind: that suits log amplifiers exactly and diodes roughly. Its
spline takes up the rest, as a sum of Chebyshev polynomials T:

    g(u) = (exp(κ x) - 1) / κ,     x = u + Σ k_m T_m(u),  m from 3
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from scipy.interpolate import BSpline
from scipy.sparse import csr_array

from sixport_daq.core.arrays import Array
from sixport_daq.core.law import Base
from sixport_daq.signals.blind_law import BlindLaw
from sixport_daq.signals.radar.baseline import DRIFT_SIZES

ORDERS = np.arange(3, 8)  # m
# Places among a channel's constants: c, (w_x, w_y), d, κ, k, b
OFFSET, AXES, SQUARE, BEND, RIPPLE = 0, slice(1, 3), 3, 4, slice(5, 5 + len(ORDERS))
COUPLING, CONSTANTS = RIPPLE.stop, RIPPLE.stop + 1 + len(DRIFT_SIZES)
LINEAR, BASELINE, DRIFT = slice(0, BEND), slice(COUPLING, CONSTANTS), slice(COUPLING + 1, CONSTANTS)
_INTERVALS = 16  # of the law's spline
_NODES = np.linspace(-1, 1, 8 * _INTERVALS)
_B_SPLINES = BSpline.design_matrix(_NODES, np.arange(-3, _INTERVALS + 4) * 2 / _INTERVALS - 1, 3).toarray()
# (coefficients, m): each T_m as such a spline
CHEBYSHEV = np.linalg.lstsq(_B_SPLINES, chebyshev.chebvander(_NODES, ORDERS[-1])[:, ORDERS])[0]
_SAMPLES_PER_KNOT, _MOST_KNOTS, _RIGID_KNOTS = 16, 200, 3
_BREAK = 4  # knots between two pieces: a cubic spline then ties nothing across
_MOST_BREAKS = 24  # further gaps are bridged, to keep the fit small


@dataclass(frozen=True, eq=False)
class Orbit:
    constants: Array  # (channels, CONSTANTS)
    strength: Array  # (knots,) spline coefficients of ln a
    phase: Array  # (samples,) φ
    law: Base  # (samples, channels) g and dg/du, with these constants


def law_of(constants: Array) -> BlindLaw:
    return BlindLaw("log", constants[:, BEND], constants[:, RIPPLE] @ CHEBYSHEV.T, np.array([[-1.0], [1.0]]))


def features(z: Array) -> Array:
    """(samples, 4): what c, w_x, w_y and d multiply."""
    return np.stack([np.ones(len(z)), z.real, z.imag, z.real**2 + z.imag**2 - 1], axis=-1)


def strength_basis(piece: Array, rigid: bool) -> tuple[csr_array, Array]:
    """Cubic B-splines (samples, knots) for ln a, and which of their second differences (knots - 2,) lie in a piece."""
    intervals = min(max(len(piece) // _SAMPLES_PER_KNOT, 1), _RIGID_KNOTS if rigid else _MOST_KNOTS)
    place = np.linspace(0, intervals, len(piece), endpoint=False) + _BREAK * np.minimum(piece, _MOST_BREAKS)
    basis = BSpline.design_matrix(place, np.arange(-3, int(place[-1]) + 5.0), 3)
    tied = np.zeros(basis.shape[1] - 2, dtype=bool)
    tied[place.astype(int)] = tied[place.astype(int) + 1] = True
    return basis, tied
