"""The normal equations of the joint fit: one block for each frequency, and a border for the shared laws.

A block's unknowns are the junction's 12 coordinates, then each loose standard's (Re Γ, Im Γ) in units of its spread.
What the model lacks in each cell is eliminated before the blocks are formed.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sixport_daq.calibration.fitting.cells import Cells, sum_rows
from sixport_daq.calibration.known.problem import Lack, Problem, State, strength, usual_strength
from sixport_daq.calibration.model import tangent
from sixport_daq.core.arrays import Array, abs2, apply, as_xy, outer
from sixport_daq.core.model import Junction


class Residuals:
    """The misfit of each set of four powers (..., 4), in standard deviations, at its best level |b|²."""

    def __init__(self, power: Array, weight: Array, response: Array) -> None:
        expected, seen = response * weight, power * weight
        norm = np.sqrt(np.einsum("...i,...i->...", expected, expected))[..., None] + 1e-150
        self._along = expected / norm
        length = np.einsum("...i,...i->...", self._along, seen)[..., None]
        self.values = seen - length * self._along
        self.level = (length / norm)[..., 0]
        self.gain = length / norm * weight  # the change of a residual with its response

    def projector(self) -> Array:
        """(..., 4, 4): what is left of an error once the level has adjusted to it."""
        return np.eye(4) - outer(self._along)


def responses(pairs: Array, gamma: Array) -> Array:
    return Junction(pairs[:, None]).powers(gamma)


def standard_offsets(problem: Problem, gamma: Array, defined: Array) -> Array:
    """(frequencies, 2 x loose standards): each one's distance from its definition, in units of its spread."""
    return as_xy((gamma - defined)[:, problem.loose] / problem.spread[problem.loose]).reshape(len(gamma), -1)


def gamma_slopes(pairs: Array, gamma: Array) -> Array:
    """(frequencies, standards, 4, 2): the derivatives of |AΓ + B|² by Re Γ and Im Γ."""
    slope, constant = pairs[:, None, :, 0], pairs[:, None, :, 1]
    return as_xy(2 * (slope * gamma[..., None] + constant) * slope.conj())


def block_jacobian(problem: Problem, pairs: Array, gamma: Array) -> Array:
    """(frequencies, standards, 4, unknowns): the derivatives of the responses."""
    slopes = tangent.response_slopes(pairs[:, None], gamma[..., None])
    slopes *= tangent.free_coordinates(problem.zero_c).reshape(4, 3)
    jacobian = np.zeros((*gamma.shape, 4, tangent.SIZE + 2 * len(problem.loose)))
    for detector in range(4):
        jacobian[:, :, detector, 3 * detector : 3 * detector + 3] = slopes[:, :, detector]
    by_gamma = gamma_slopes(pairs, gamma[:, problem.loose])
    for place, standard in enumerate(problem.loose):
        column = tangent.SIZE + 2 * place
        jacobian[:, standard, :, column : column + 2] = problem.spread[standard] * by_gamma[:, place]
    return jacobian


def blocks(problem: Problem, jacobian: Array, information: Array, pull: Array, offsets: Array) -> tuple[Array, Array]:
    """Each frequency's matrix and right-hand side, from its cells' (4, 4) information and (4,) pull."""
    flat = jacobian.reshape(len(jacobian), -1, jacobian.shape[-1])
    matrix = flat.mT @ (information @ jacobian).reshape(flat.shape)
    side = apply(flat.mT, pull.reshape(len(pull), -1))
    side[:, tangent.SIZE :] -= offsets
    held = ~tangent.free_coordinates(problem.zero_c)
    # The small ridge keeps a degenerate block solvable; it then reports a huge uncertainty.
    diagonal = np.concatenate([held + 1e-3, np.ones(offsets.shape[1])])
    return matrix + np.diag(diagonal), side


def block_step(problem: Problem, pairs: Array, gamma: Array, step: Array) -> tuple[Array, Array]:
    shift = step[:, tangent.SIZE :: 2] + 1j * step[:, tangent.SIZE + 1 :: 2]
    gamma = gamma.copy()
    gamma[:, problem.loose] += shift * problem.spread[problem.loose]
    return tangent.moved(pairs, step[:, : tangent.SIZE]), gamma


def damped(matrix: Array, damping: Array | float) -> Array:
    return np.asarray(matrix * (1 + np.asarray(damping)[..., None, None] * np.eye(matrix.shape[-1])))


def solve_scaled(matrix: Array, sides: Array) -> Array:
    """Solve a positive system whose unknowns differ in size by many orders of magnitude."""
    scale = 1 / np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    return np.asarray(scale[..., None] * np.linalg.solve(matrix * outer(scale), scale[..., None] * sides))


def invert(matrix: Array) -> Array:
    inverse = solve_scaled(matrix, np.eye(matrix.shape[-1]))
    return np.asarray((inverse + inverse.mT) / 2)


class Trial:
    """A state and how well it fits."""

    def __init__(self, problem: Problem, state: State) -> None:
        self.problem, self.state = problem, state
        self.response = responses(state.pairs, state.gamma)
        self.curves, power, sigma = problem.powers(state.laws)
        self.offsets = standard_offsets(problem, state.gamma, problem.defined)
        self.law_offsets = state.law_parameters - state.prior.mean
        self.prior_cost = (self.offsets**2).sum(axis=1)  # at each frequency
        self.factor: Array | float = 1.0
        if lack := state.lack:
            amount = problem.per_row(lack.amount)
            self.factor = np.exp(amount[:, :4] + (self.strength * amount[:, 4:] if amount.shape[1] > 4 else 0))
            self.prior_cost += ((lack.amount / lack.spread) ** 2).sum(axis=(1, 2))
        self.residuals = Residuals(power, 1 / sigma, problem.per_row(self.response) * self.factor)
        if anchor := problem.anchor:
            drift = tangent.deviation(anchor.pairs, state.pairs) - anchor.coupling @ self.law_offsets
            self.anchor_pull = -apply(anchor.precision, drift)
            self.prior_cost -= (drift * self.anchor_pull).sum(axis=1)
        law_cost = self.law_offsets @ state.prior.precision @ self.law_offsets
        self.cost = float(abs2(self.residuals.values).sum() + self.prior_cost.sum() + law_cost)
        if not all(np.all(curve.slope * law.scale > 0) for curve, law in zip(self.curves, state.laws, strict=True)):
            self.cost = np.inf  # a law must be monotonic
        # Flatter laws would make any lack look smaller. Its likelihood has a term against that: freedom x ln Σ (P/σ)².
        self._clarity, self.objective = power / sigma, self.cost
        if lack:
            self._cell_clarity = problem.per_cell(self._clarity**2) + 1
            self.objective += float((lack.freedom * np.log(self._cell_clarity)).sum())

    @cached_property
    def strength(self) -> Array:
        return strength(self.curves)[:, None] - usual_strength(self.state.laws)

    def gain(self, width: int) -> Array:
        """(rows, width): how the residuals fall with a change of their cell's responses."""
        gain = self.residuals.gain * self.factor
        return np.hstack([gain, gain * self.strength]) if width > 4 else gain

    def cells(self, width: int) -> Cells:
        values = self.residuals.values
        slopes = [curve.sensitivity(values[:, i]) for i, curve in enumerate(self.curves)]
        return sum_rows(self.problem, values, self.residuals.projector(), self.gain(width), slopes)

    def law_tilt(self, lack: Lack) -> Array:
        """(law parameters,): half the slope of what `objective` has beyond `cost`."""
        weight = self.problem.per_row(lack.freedom / self._cell_clarity) * self._clarity
        return np.concatenate(
            [weight[:, i] @ curve.sensitivity(self._clarity[:, i]) for i, curve in enumerate(self.curves)]
        )

    def lacking(self, width: int) -> Array:
        """(frequencies, standards, width): the change of the responses that the lack stands for."""
        change = np.zeros((*self.response.shape[:2], width))
        if lack := self.state.lack:
            change[..., : lack.amount.shape[-1]] = lack.amount
        return np.asarray(change * np.tile(self.response, width // 4))


@dataclass(frozen=True, eq=False)
class Reduced:
    """The equations of the laws alone, with the blocks eliminated (a Schur complement) and without their prior."""

    matrix: Array
    side: Array
    block_step: Array  # (frequencies, unknowns) with the laws held
    coupling: Array  # (frequencies, unknowns, law parameters): how each block follows the laws


class Normal:
    """The fit, linearised at a trial."""

    def __init__(self, trial: Trial) -> None:
        self.trial = trial
        problem, state = trial.problem, trial.state
        self.width = state.lack.amount.shape[-1] if state.lack else 4
        self.cells = cells = trial.cells(self.width)
        # What the rows alone say, before the lack is taken out.
        self.row_information, self.row_pull = cells.information, cells.pull
        if state.lack:
            self.lack_size = state.lack.spread * np.tile(trial.response, self.width // 4)
            covariance = self.lack_size[..., None] ** 2 * np.eye(self.width)
            cells, self.lack_covariance = cells.without(trial.lacking(self.width)).loosened(covariance)
            self.cells = cells
        self.jacobian = block_jacobian(problem, state.pairs, state.gamma)
        self.blocks, self.block_side = blocks(
            problem, self.jacobian, cells.information[..., :4, :4], cells.pull[..., :4], trial.offsets
        )
        self.border, self.laws, self.law_side = cells.seen_by(self.jacobian), cells.laws.copy(), cells.law_side.copy()
        if state.lack:
            self.law_side -= trial.law_tilt(state.lack)
        if anchor := problem.anchor:
            tied = anchor.precision @ anchor.coupling
            self.blocks[:, : tangent.SIZE, : tangent.SIZE] += anchor.precision
            self.block_side[:, : tangent.SIZE] += trial.anchor_pull
            self.border[:, : tangent.SIZE] -= tied
            self.laws += np.tensordot(anchor.coupling, tied, axes=((0, 1), (0, 1)))
            self.law_side -= np.einsum("fak,fa->k", anchor.coupling, trial.anchor_pull)

    def reduced(self, damping: float = 0.0) -> Reduced:
        sides = np.concatenate([self.block_side[..., None], self.border], axis=-1)
        solved = solve_scaled(damped(self.blocks, damping), sides)
        removed = np.tensordot(self.border, solved, axes=((0, 1), (0, 1)))
        matrix = damped(self.laws, damping) - removed[:, 1:]
        return Reduced((matrix + matrix.T) / 2, self.law_side - removed[:, 0], solved[..., 0], -solved[..., 1:])

    def step(self, damping: float) -> tuple[State, float]:
        """The state one Levenberg-Marquardt step on, and the fall in cost that the linear model expects."""
        state, reduced = self.trial.state, self.reduced(damping)
        prior_pull = -state.prior.precision @ self.trial.law_offsets
        law_step = solve_scaled(reduced.matrix + state.prior.precision, (reduced.side + prior_pull)[:, None])[:, 0]
        step = reduced.block_step + reduced.coupling @ law_step
        pairs, gamma = block_step(self.trial.problem, state.pairs, state.gamma, step)
        laws = tuple(
            replace(law, parameters=law.parameters + part)
            for law, part in zip(state.laws, np.split(law_step, 4), strict=True)
        )
        expected = (step * self.block_side).sum() + law_step @ (self.law_side + prior_pull)
        lack = state.lack
        if lack:
            held = (self.trial.residuals.values**2).sum() + ((lack.amount / lack.spread) ** 2).sum()
            expected += held - self.cells.cost.sum()
            lack = self._best_lack(lack, apply(self.jacobian, step[:, None]), responses(pairs, gamma), law_step)
        return State(pairs, gamma, laws, state.prior, lack), float(expected)

    def _best_lack(self, lack: Lack, planned: Array, response: Array, law_step: Array) -> Lack:
        """The lack that goes best with the new responses and laws.

        It answers the responses' real change and not the `planned` one, so that the step need not follow a curved
        valley where the noise is far less than the lack.
        """
        before, cells = self.trial.response, self.cells
        ratio = response / (before + 1e-300)
        real = np.where((ratio > 0.5) & (ratio < 2), before * np.log(ratio + 1e-300), planned)
        pull = cells.pull + cells.cross @ law_step - apply(cells.information[..., :4], real)
        return replace(lack, amount=lack.spread * self.lack_size * pull)

    def relaxed(self, trial: Trial, lack: Lack) -> Trial:
        """A trial nearby, after one Newton step of its lack alone: δu = covariance (pull - u / size²)."""
        response = np.tile(self.trial.response, self.width // 4) + 1e-300
        pull = trial.problem.per_cell(trial.gain(self.width) * np.tile(trial.residuals.values, self.width // 4))
        pull *= np.tile(trial.response, self.width // 4)
        change = apply(self.lack_covariance, (pull - lack.amount / lack.spread**2) / response) / response
        return Trial(trial.problem, replace(trial.state, lack=replace(lack, amount=lack.amount + change)))

    def free_cells(self) -> tuple[Array, Array]:
        """What each cell's own rows say of its responses, up to their scale: the change, and its covariance.

        The shapes are (frequencies, standards, width) and (..., width, width). The part that depends on the level
        keeps its prior.
        """
        information, pull = self.row_information.copy(), self.row_pull.copy()
        diagonal = np.diagonal(information, axis1=-2, axis2=-1)[..., :4]
        diagonal = np.where(self.trial.problem.rows_in_cell[..., None] > 0, diagonal, 1.0)
        scale = diagonal * self.trial.response
        gauge = outer(scale) / (scale * self.trial.response).sum(axis=-1)[..., None, None]
        information[..., :4, :4] += gauge + 1e-10 * diagonal[..., None] * np.eye(4)
        if self.width > 4:
            precision = 1 / (self.lack_size[..., 4:] ** 2 + 1e-300)
            information[..., 4:, 4:] += precision[..., None] * np.eye(4)
            pull[..., 4:] -= precision * self.trial.lacking(8)[..., 4:]
        covariance = invert(information)
        return apply(covariance, pull), covariance
