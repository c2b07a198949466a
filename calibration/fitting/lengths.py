"""The uncertainty of the kit's lengths κ, which all frequencies share.

κ acts only through z = (Γ - Γ0(κ)) / u. Let D = (dΓ0/dκ) / u, and let T = 1 - cov(z) be how much of a change of z the
rest of the fit cannot take up. Then cov(κ) = (1 + Σ frequencies Dᵀ T D)⁻¹.
"""

import numpy as np

from sixport_daq.calibration.fitting.normal import Normal
from sixport_daq.core.arrays import Array, invert


class LengthErrors:
    def __init__(self, normal: Normal) -> None:
        problem, reduced = normal.trial.problem, normal.reduced()
        of_z = slice(problem.coordinates, None)
        self._own, self._follows = invert(normal.blocks)[:, of_z, of_z], reduced.coupling[:, of_z]
        self._shared = invert(reduced.matrix + normal.trial.state.prior.precision)
        self._d = problem.length_slopes
        self.covariance = invert(np.eye(self._d.shape[2]) + self._taken_up(self._d))

    def _taken_up(self, shapes: Array) -> Array:
        """Σ frequencies Dᵀ T shapes, for `shapes` (frequencies, z, any)."""
        on_laws = self._shared @ np.tensordot(self._follows, shapes, axes=((0, 1), (0, 1)))
        return np.tensordot(self._d, shapes - self._own @ shapes - self._follows @ on_laws, axes=((0, 1), (0, 1)))

    def modes(self, shapes: Array) -> Array:
        """Errors of the definitions (frequencies, z, modes) less what κ takes up of them, and then κ's own errors."""
        left = shapes - self._d @ self.covariance @ self._taken_up(shapes)
        return np.dstack([left, self._d @ np.linalg.cholesky(self.covariance)])
