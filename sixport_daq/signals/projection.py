"""Γ from four powers by one matrix product and one correction step, where that is as good as the full search.

With the junction's forms F (4, 4), the powers P give  u = F⁻¹ P = b (1, Re Γ, Im Γ, |Γ|²).  Four numbers hold three
unknowns, so true powers lie on a cone:

    c = u0 u3 - u1² - u2² = Pᵀ Q P / 2 = 0

With the gradient g = Q P and the powers' variances V, the nearest powers on the cone are, to first order,

    P' = P - V g c / (gᵀ V g),     and the way there is the misfit  m = c / √(gᵀ V g)  in standard deviations.

Γ = (u1 + j u2) / u0 of P' is then the weighted least-squares solution of `core.solver`.
"""

import numpy as np

from sixport_daq.calibration.applying.correction import WEAK
from sixport_daq.calibration.applying.drift import DISAGREE
from sixport_daq.core.arrays import Array
from sixport_daq.core.model import form_gains

_CONE = np.array([[0, 0, 0, 1], [0, -2, 0, 0], [0, 0, -2, 0], [1, 0, 0, 0]])
_SECOND_ORDER = 0.2  # standard deviations that the step may be off, by a bound that is several times too large


class Projection:
    def __init__(self, forms: Array) -> None:
        inverse, gain = np.linalg.inv(forms), form_gains(forms)
        self._rows, self._cone = inverse[:3], inverse.T @ _CONE @ inverse
        # Times V, these bound the cone's curvature ‖V^½ Q V^½‖, and the variances of u1 + j u2 and of u0.
        self._bounds = np.stack([np.abs(self._cone) @ gain / gain, inverse[1] ** 2 + inverse[2] ** 2, inverse[0] ** 2])

    def solve(self, power: Array, variance: Array, gamma: Array) -> Array:
        """Fill `gamma` (n,) from (4, n) powers and variances. Returns where it is sure, and deserves no flag."""
        g = self._cone @ power
        step = variance * g
        c, spread = np.einsum("in,in->n", g, power) / 2, np.einsum("in,in->n", g, step)
        length = c / spread
        step *= length
        incident, x, y = self._rows @ np.subtract(power, step, out=step)
        x /= incident
        y /= incident
        gamma.real, gamma.imag = x, y

        chi2, (curvature, of_numerator, of_incident) = c * length, self._bounds @ variance
        sure = (chi2 < DISAGREE**2) & (incident > 0)
        sure &= (chi2 * curvature) ** 2 < _SECOND_ORDER**2 * spread
        sure &= 2 * (of_numerator + (x * x + y * y) * of_incident) < (WEAK * incident) ** 2
        return np.asarray(sure)
