"""The normal equations of the cost: one block for each frequency, and a thin border for the laws, which all share.

    [ blocks   border ] [ step ]   [ block_side            ]
    [ borderᵀ  laws+Λ ] [ δθ   ] = [ law_side - Λ (θ - θ0) ]

A block's unknowns are the junction's `tangent` coordinates, and then z of each adjusted load. With J = dR/d(unknowns),
and each group's information H and score p,

    block = Σ groups Jᵀ H J + diag(ridge, 1),      block_side = Σ groups Jᵀ p - (0, z)

Each group's discrepancy is eliminated first, and then each block, so the work is linear in the frequencies. For a step,
the kit's lengths κ join the border.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from sixport_daq.calibration.fitting.cost import Discrepancy, Groups, State, Trial
from sixport_daq.calibration.known.problem import Problem
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, apply, invert, outer, solve_scaled
from sixport_daq.core.least_squares import damped

_RIDGE = 1e-3  # keeps a degenerate block solvable; it then reports a huge uncertainty

_STILL_SMALL = 2.0  # a response that changes by more than this factor is near a null, where its logarithm misleads
_TIE_BREAK = 1e-10  # of a diagonal, so that a group with a dead detector can be inverted


def block_jacobian(problem: Problem, pairs: Array, gamma: Array) -> Array:
    """J (frequencies, groups, channels, unknowns)."""
    model, count, size = problem.model, problem.channels, problem.coordinates
    slopes = model.by_junction(pairs, gamma) * model.free.reshape(count, tangent.EACH)
    jacobian = np.zeros((*slopes.shape[:3], size + 2 * len(problem.adjusted)))
    for detector in range(count):
        jacobian[:, :, detector, tangent.EACH * detector : tangent.EACH * (detector + 1)] = slopes[:, :, detector]
    if problem.adjusted.size:
        by_z = model.by_loads(pairs, gamma, problem.adjusted) * problem.uncertainty[problem.adjusted, None]
        jacobian[..., size:] = by_z.reshape(*slopes.shape[:3], -1)
    return jacobian


def block_equations(
    problem: Problem, jacobian: Array, information: Array, score: Array, z: Array
) -> tuple[Array, Array]:
    """The matrix (frequencies, unknowns, unknowns) and its right-hand side. Of H and p, only the part for u0 counts."""
    flat, count = jacobian.reshape(len(jacobian), -1, jacobian.shape[-1]), problem.channels
    matrix = flat.mT @ (information[..., :count, :count] @ jacobian).reshape(flat.shape)
    side = apply(flat.mT, score[..., :count].reshape(len(score), -1))
    side[:, problem.coordinates :] -= z
    return matrix + np.diag(np.concatenate([~problem.model.free + _RIDGE, np.ones(z.shape[1])])), side


def block_step(problem: Problem, pairs: Array, gamma: Array, step: Array) -> tuple[Array, Array]:
    """The junction and the loads, `step` (frequencies, unknowns) further on."""
    of_junction, of_z = step[:, : problem.coordinates], step[:, problem.coordinates :]
    gamma = gamma.copy()
    if problem.adjusted.size:
        gamma[:, problem.adjusted] += (of_z[:, ::2] + 1j * of_z[:, 1::2]) * problem.uncertainty[problem.adjusted]
    return tangent.moved(pairs, of_junction), gamma


@dataclass(frozen=True, eq=False)
class Reduced:
    """The equations of δθ alone, with the blocks eliminated (a Schur complement) and without Λ."""

    matrix: Array
    side: Array
    block_step: Array  # (frequencies, unknowns) with the laws held
    coupling: Array  # (frequencies, unknowns, law parameters): how each block follows the laws


class Equations:
    """From the groups' sums, J (frequencies, groups, detectors, unknowns), z, and any prior of the junction."""

    def __init__(self, trial: Trial, groups: Groups, jacobian: Array, z: Array) -> None:
        problem = trial.problem
        self.blocks, self.block_side = block_equations(problem, jacobian, groups.information, groups.score, z)
        self.border, self.laws, self.law_side = groups.seen_by(jacobian), groups.laws.copy(), groups.law_side.copy()
        junction = slice(problem.coordinates)
        if prior := problem.pairs_prior:
            self.blocks[:, junction, junction] += prior.precision
            self.block_side[:, junction] += trial.prior_score
        if prior and prior.coupling is not None:
            tied = prior.precision @ prior.coupling
            self.border[:, junction] -= tied
            self.laws += np.tensordot(prior.coupling, tied, axes=((0, 1), (0, 1)))
            self.law_side -= np.einsum("fak,fa->k", prior.coupling, trial.prior_score)

    def reduced(self, damping: float = 0.0) -> Reduced:
        return self._eliminated(self.border, self.laws, self.law_side, damping)

    def _eliminated(self, border: Array, corner: Array, side: Array, damping: float) -> Reduced:
        solved = solve_scaled(damped(self.blocks, damping), np.dstack([self.block_side, border]))
        removed = np.tensordot(border, solved, axes=((0, 1), (0, 1)))
        matrix = damped(corner, damping) - removed[:, 1:]
        return Reduced((matrix + matrix.T) / 2, side - removed[:, 0], solved[..., 0], -solved[..., 1:])


class Normal(Equations):
    """The fit, linearised at a trial."""

    def __init__(self, trial: Trial) -> None:
        self.trial = trial
        problem, state = trial.problem, trial.state
        self.terms = state.discrepancy.terms if state.discrepancy else 1
        self.groups = trial.groups(self.terms)
        # What the rows alone say, before the discrepancy is taken out.
        self.row_information, self.row_score = self.groups.information, self.groups.score
        self._response = np.tile(trial.response, self.terms)
        if state.discrepancy:
            self.discrepancy_size = state.discrepancy.s * self._response  # as a change u of the responses
            self.groups, self.discrepancy_covariance = self.groups.without(
                state.discrepancy.e * self._response
            ).marginalised(self.discrepancy_size)
        self.jacobian = block_jacobian(problem, state.pairs, state.gamma)
        super().__init__(trial, self.groups, self.jacobian, trial.z)
        if state.discrepancy:
            self.law_side -= trial.law_gradient(state.discrepancy)

    def _with_priors(self) -> tuple[Array, Array, Array]:
        """The border, its corner and its side: for δθ with its prior, and then for δκ."""
        problem, precision = self.trial.problem, self.trial.state.prior.precision
        corner, side = self.laws + precision, self.law_side - precision @ self.trial.law_offsets
        if not problem.lengths:
            return self.border, corner, side
        d = problem.length_slopes
        border = np.dstack([self.border, np.pad(-d, ((0, 0), (problem.coordinates, 0), (0, 0)))])
        corner = block_diag(corner, np.eye(d.shape[2]) + np.einsum("nzk,nzl->kl", d, d))
        return border, corner, np.append(side, np.einsum("nzk,nz->k", d, self.trial.z) - problem.lengths.kappa)

    def step(self, damping: float) -> tuple[Problem, State, float]:
        """One Levenberg-Marquardt step on, and the fall in cost that the linear model expects."""
        problem, state, (border, corner, side) = self.trial.problem, self.trial.state, self._with_priors()
        # Only what the readings say is damped.
        corner[: len(self.laws), : len(self.laws)] -= np.diag(np.diag(state.prior.precision)) * damping / (1 + damping)
        reduced = self._eliminated(border, corner, side, damping)
        shared_step = solve_scaled(reduced.matrix, reduced.side[:, None])[:, 0]
        law_step, kappa_step = np.split(shared_step, [len(self.laws)])
        step = reduced.block_step + reduced.coupling @ shared_step
        pairs, gamma = block_step(problem, state.pairs, state.gamma, step)
        laws = tuple(
            replace(law, parameters=law.parameters + part)
            for law, part in zip(state.laws, np.split(law_step, len(state.laws)), strict=True)
        )
        expected = (step * self.block_side).sum() + shared_step @ side
        if discrepancy := state.discrepancy:
            expected += self.trial.residuals.cost.sum() + discrepancy.cost.sum() - self.groups.cost.sum()
            planned = apply(self.jacobian, step[:, None])
            discrepancy = self._best_discrepancy(discrepancy, planned, problem.model.responses(pairs, gamma), law_step)
        problem = problem.with_kappa(problem.lengths.kappa + kappa_step) if problem.lengths else problem
        return problem, State(pairs, gamma, laws, state.prior, discrepancy), float(expected)

    def _best_discrepancy(
        self, discrepancy: Discrepancy, planned: Array, response: Array, law_step: Array
    ) -> Discrepancy:
        """The discrepancy that goes best with the new responses and laws: u = Z (score + cross δθ - H δR).

        It answers the responses' real change δR and not the `planned` one, so that the step need not follow a curved
        valley where the noise is far less than the discrepancy.
        """
        before, groups = self.trial.response, self.groups
        ratio = response / (before + 1e-300)
        small = (ratio > 1 / _STILL_SMALL) & (ratio < _STILL_SMALL)
        real = np.where(small, before * np.log(ratio + 1e-300), planned)
        score = groups.score + groups.cross @ law_step - apply(groups.information[..., : real.shape[-1]], real)
        return replace(discrepancy, e=discrepancy.s * self.discrepancy_size * score)

    def relaxed(self, trial: Trial, discrepancy: Discrepancy) -> Trial:
        """A trial nearby, after one Newton step of its discrepancy alone: δu = covariance (score - u / size²)."""
        response = self._response + 1e-300
        score = trial.problem.per_group(trial.gain(self.terms) * np.tile(trial.residuals.r, self.terms))
        score *= np.tile(trial.response, self.terms)
        change = apply(self.discrepancy_covariance, (score - discrepancy.e / discrepancy.s**2) / response) / response
        return Trial(
            trial.problem, replace(trial.state, discrepancy=replace(discrepancy, e=discrepancy.e + change)), trial
        )

    def free_groups(self) -> tuple[Array, Array]:
        """What each group's own rows say of its responses, up to their scale: the change u, and its covariance.

        The shapes are (frequencies, groups, width) and (..., width, width). u1 keeps its prior.
        """
        problem, response, discrepancy = self.trial.problem, self.trial.response, self.trial.state.discrepancy
        u0, u1, one = slice(problem.channels), slice(problem.channels, None), np.eye(problem.channels)
        information, score = self.row_information.copy(), self.row_score.copy()
        diagonal = np.diagonal(information, axis1=-2, axis2=-1)[..., u0]
        unread = (diagonal == 0) & problem.present[..., None]  # the source, in a group with no row at its setting
        diagonal = np.where(problem.present[..., None], diagonal, 1.0)
        scale = diagonal * response
        gauge = outer(scale) / (scale * response).sum(axis=-1)[..., None, None]
        information[..., u0, u0] += gauge + (_TIE_BREAK * diagonal + unread)[..., None] * one
        if discrepancy and self.terms > 1:
            precision = 1 / (self.discrepancy_size[..., u1] ** 2 + 1e-300)
            information[..., u1, u1] += precision[..., None] * one
            score[..., u1] -= precision * discrepancy.e[..., u1] * response
        covariance = invert(information)
        return apply(covariance, score), covariance
