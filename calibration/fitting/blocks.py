"""The unknowns of one frequency: the junction's `tangent` coordinates, and then z of each loose load.

With J = dR/d(unknowns), and each group's information H and pull p, a Gauss-Newton step with the laws held solves

    (Σ groups Jᵀ H J + diag(ridge, 1)) step = Σ groups Jᵀ p - (0, z)
"""

import numpy as np

from sixport_daq.calibration.known.problem import Problem
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, apply

_RIDGE = 1e-3  # keeps a degenerate block solvable; it then reports a huge uncertainty


def block_jacobian(problem: Problem, pairs: Array, gamma: Array) -> Array:
    """J (frequencies, groups, channels, unknowns)."""
    model, count, size = problem.model, problem.channels, problem.coordinates
    slopes = model.by_junction(pairs, gamma) * model.free.reshape(count, tangent.EACH)
    jacobian = np.zeros((*slopes.shape[:3], size + 2 * len(problem.loose)))
    for detector in range(count):
        jacobian[:, :, detector, tangent.EACH * detector : tangent.EACH * (detector + 1)] = slopes[:, :, detector]
    if problem.loose.size:
        by_z = model.by_loads(pairs, gamma, problem.loose) * problem.uncertainty[problem.loose, None]
        jacobian[..., size:] = by_z.reshape(*slopes.shape[:3], -1)
    return jacobian


def block_equations(
    problem: Problem, jacobian: Array, information: Array, pull: Array, z: Array
) -> tuple[Array, Array]:
    """The matrix (frequencies, unknowns, unknowns) and its right-hand side. Of H and p, only the part for u0 counts."""
    flat, count = jacobian.reshape(len(jacobian), -1, jacobian.shape[-1]), problem.channels
    matrix = flat.mT @ (information[..., :count, :count] @ jacobian).reshape(flat.shape)
    side = apply(flat.mT, pull[..., :count].reshape(len(pull), -1))
    side[:, problem.coordinates :] -= z
    return matrix + np.diag(np.concatenate([~problem.model.free + _RIDGE, np.ones(z.shape[1])])), side


def block_step(problem: Problem, pairs: Array, gamma: Array, step: Array) -> tuple[Array, Array]:
    """The junction and the loads, `step` (frequencies, unknowns) further on."""
    of_junction, of_z = step[:, : problem.coordinates], step[:, problem.coordinates :]
    gamma = gamma.copy()
    if problem.loose.size:
        gamma[:, problem.loose] += (of_z[:, ::2] + 1j * of_z[:, 1::2]) * problem.uncertainty[problem.loose]
    return tangent.moved(pairs, of_junction), gamma


def damped(matrix: Array, damping: Array | float) -> Array:
    """Marquardt's: the diagonal times 1 + `damping`."""
    return np.asarray(matrix * (1 + np.asarray(damping)[..., None, None] * np.eye(matrix.shape[-1])))
