"""The mismatch at the far end of a cable, which makes the junction ripple over frequency as fast as the cable turns.

Whatever lies between the cable and the reference plane is a bilinear map, and the same for all detectors:

    (A', B') = (A, B) M,     M = [[1, a], [b, 1]]

with a and b small, and slow in frequency. Behind it the q-points only turn, so that is where they are interpolated.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.legendre import legvander

from sixport_daq.core.arrays import Array
from sixport_daq.core.model import REFERENCE

FEWEST = 8  # frequencies; fewer could not show that the fit is wrong
_TERMS, _WINDOW = 4, 5  # of the series for a and b; and neighbours that must lie on one cubic
_LIKELY = 0.05 * 0.5 ** np.arange(_TERMS)  # size of each term
_ROUGH = 0.002  # from which a window counts less, as it may hold a step or a resonance
_MOST_STEPS = 10


@dataclass(frozen=True, eq=False)
class Mismatch:
    band: Array  # (2,) Hz
    terms: Array  # (terms, 2): the Legendre series of a and b

    @classmethod
    def fitted(cls, frequency: Array, pairs: Array, still: Callable[[Array], Array]) -> "Mismatch":
        """The one that leaves the least fourth differences in `still(pairs)`, which is (frequencies, columns)."""
        from scipy.optimize import least_squares

        x = sliding_window_view(frequency, _WINDOW)
        apart = (x[:, :, None] - x[:, None]) / np.ptp(x, axis=1)[:, None, None]
        weights = 1 / (apart + np.eye(_WINDOW)).prod(axis=2)
        weights /= np.linalg.norm(weights, axis=1, keepdims=True)

        def of(z: Array) -> "Mismatch":
            return cls(frequency[[0, -1]], _LIKELY[:, None] * (z.reshape(_TERMS, 2, 2) @ [1, 1j]))

        def residuals(z: Array) -> Array:
            windows = sliding_window_view(still(of(z).removed(frequency, pairs)), _WINDOW, axis=0)
            return np.append(windows @ weights[..., None] / _ROUGH, z / 2)

        return of(least_squares(residuals, np.zeros(4 * _TERMS), loss="cauchy", ftol=1e-3, max_nfev=_MOST_STEPS).x)

    def removed(self, frequency: Array, pairs: Array, sign: int = 1) -> Array:
        """`pairs` (frequencies, detectors, 2) behind the mismatch. The reference detector's B keeps its size."""
        place = 2 * (frequency - self.band[0]) / np.ptp(self.band) - 1
        mapped = pairs + sign * (pairs * (legvander(place, _TERMS - 1) @ self.terms)[:, None])[..., ::-1]
        return np.asarray(mapped * np.abs(pairs[:, REFERENCE, 1] / mapped[:, REFERENCE, 1])[:, None, None])

    def restored(self, frequency: Array, pairs: Array) -> Array:
        """But for a common factor, the inverse of M is M with -a and -b."""
        return self.removed(frequency, pairs, -1)
