"""Fitting the kit's lengths κ, which all nodes share, in turn with the rest.

κ acts only through z = (Γ - Γ0(κ)) / u. Let D = (dΓ0/dκ) / u, and let T = 1 - cov(z) be how much of a change of z the
rest of the fit cannot take up. With all else eliminated, a Gauss-Newton step solves

    (1 + Σ nodes Dᵀ T D) δκ = Σ nodes Dᵀ z - κ
"""

import numpy as np

from sixport_daq.calibration.fitting.normal import Normal
from sixport_daq.core.arrays import Array, as_xy, invert


class LengthEquations:
    """At a fit that has settled with κ held."""

    def __init__(self, normal: Normal) -> None:
        problem, reduced = normal.trial.problem, normal.reduced()
        assert problem.lengths
        of_z, loose = slice(problem.coordinates, None), problem.loose
        self._own, self._follows = invert(normal.blocks)[:, of_z, of_z], reduced.coupling[:, of_z]
        self._shared = invert(reduced.matrix + normal.trial.state.prior.precision)
        change = problem.lengths.basis[:, loose] * (problem.defined[:, loose] / problem.uncertainty[loose])[..., None]
        self.d = as_xy(change).swapaxes(2, 3).reshape(len(change), 2 * len(loose), -1)  # D (nodes, z, κ)
        self.covariance = invert(np.eye(self.d.shape[2]) + self._pull(self.d))
        self._side = np.einsum("nzk,nz->k", self.d, normal.trial.z) - problem.lengths.kappa

    def _pull(self, shapes: Array) -> Array:
        """Σ nodes Dᵀ T shapes, for `shapes` (nodes, z, any)."""
        on_laws = self._shared @ np.tensordot(self._follows, shapes, axes=((0, 1), (0, 1)))
        return np.tensordot(self.d, shapes - self._own @ shapes - self._follows @ on_laws, axes=((0, 1), (0, 1)))

    def step(self) -> tuple[Array, float]:
        """δκ, and the fall in cost that it should bring."""
        step = self.covariance @ self._side
        return step, float(step @ self._side)

    def modes(self, shapes: Array) -> Array:
        """Errors of the definitions (nodes, z, modes) less what κ takes up of them, and then κ's own errors."""
        left = shapes - self.d @ self.covariance @ self._pull(shapes)
        return np.dstack([left, self.d @ np.linalg.cholesky(self.covariance)])
