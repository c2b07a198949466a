"""From the normal equations at the solution to the covariance of junction and laws, by source.

The cost takes the errors of standards, of a given junction and of the model as new at each frequency. Real ones
persist, so they do not average away in the shared laws, and here they are propagated as modes. Half of a standard's
variance is a fixed offset, and half turns with the standard. With

    L = blocks⁻¹,    S = (reduced matrix + Λ)⁻¹,    K = how a block follows the laws

an error that moves its own block by G and has the score p for the laws moves the laws by S Σ frequencies p, and each
block by G + K S Σ frequencies p. The noise's part is what the fit's own covariance holds beyond these errors.
"""

from typing import NamedTuple

import numpy as np

from sixport_daq.calibration.applying.covariance import Covariance
from sixport_daq.calibration.fitting.lengths import LengthErrors
from sixport_daq.calibration.fitting.normal import Normal
from sixport_daq.calibration.known.problem import Problem
from sixport_daq.core.arrays import Array, as_matrix, invert

_CONNECTOR = 0.003  # the most scatter that is put down to connections
_AT_ONCE = 64  # frequencies; all at once would take more memory than the fit
_STUDENT = 4.0  # over the spare equations, about what Student's distribution adds to the 95 % ellipse


class Propagated(NamedTuple):
    covariance: Covariance
    own_noise: Array  # (frequencies, coordinates, coordinates): the part of its `junction` that is new at each one
    load_uncertainty: Array  # (frequencies, loads) RMS, as fitted


class _StandardErrors(NamedTuple):
    """An error of one u in each known load's real and imaginary part."""

    columns: Array  # (errors,) its place in a block
    shapes: Array  # (frequencies, errors, modes) its course over frequency
    definition_share: Array  # (modes,)


def _student_factor(problem: Problem) -> float:
    """The allowance on a variance that was learnt from one frequency's worth of spare equations. It is 2 at most."""
    return 1 + _STUDENT / max(float(np.median(problem.redundancy)), _STUDENT)


def connection_uncertainty(problem: Problem) -> float:
    """The scatter of one connection. A small unexplained scatter is the connectors', a large one the standards'."""
    extra = max(problem.excess_variance.standards**2 - problem.least_stated**2, 0)
    return float(np.sqrt(problem.repeatability**2 + extra * _CONNECTOR**2 / (extra + _CONNECTOR**2)))


def _standard_errors(normal: Normal) -> _StandardErrors:
    problem = normal.trial.problem
    places = np.flatnonzero(problem.known[problem.adjusted])
    loads = problem.adjusted[places]
    columns = (problem.coordinates + 2 * places[:, None] + np.arange(2)).ravel()
    shapes: Array = np.zeros((len(problem.frequency), len(loads), 2, len(loads), 4))
    for place, load in enumerate(loads):
        learnt = problem.uncertainty[load] > problem.stated_uncertainty[load]
        size = np.sqrt((_student_factor(problem) if learnt else 1) / 2)
        shapes[:, place, :, place, :2] = size * np.eye(2)
        shapes[:, place, :, place, 2:] = size * as_matrix(np.exp(1j * np.angle(problem.defined[:, load])))
    share = np.repeat(np.clip(1 - (connection_uncertainty(problem) / problem.uncertainty[loads]) ** 2, 0, 1), 4)
    shapes = shapes.reshape(len(shapes), len(columns), len(share))
    if problem.lengths:
        of_all = np.zeros((len(shapes), 2 * len(problem.adjusted), len(share)))
        of_all[:, columns - problem.coordinates] = shapes
        shapes = LengthErrors(normal).modes(of_all)[:, columns - problem.coordinates]
    return _StandardErrors(columns, shapes, np.append(share, np.ones(shapes.shape[2] - len(share))))


def _effects(normal: Normal, local: Array, coupling: Array, columns: Array, some: slice) -> tuple[Array, Array]:
    """G (some, kept, errors) and p (some, law parameters, errors) at `some` frequencies, from L's `kept` rows and K.

    The standards' errors come first, then those of a given junction, and then each group's discrepancy.
    """
    problem, local, coupling = normal.trial.problem, local[some], coupling[some]
    own, score, junction = [local[..., columns]], [coupling[:, columns].mT], slice(problem.coordinates)
    if prior := problem.given_junction:
        root = np.linalg.cholesky(prior.precision[some]) * problem.model.free[:, None]
        own.append(local[..., junction] @ root)
        score.append(coupling[:, junction].mT @ root)
    if normal.trial.state.discrepancy:
        size, count, u0 = normal.discrepancy_size[some], len(local), slice(problem.channels)
        on_block = normal.jacobian[some].mT @ (normal.groups.information[some, :, u0] * size[..., None, :])
        on_block = on_block.transpose(0, 2, 1, 3).reshape(count, local.shape[2], -1)
        direct = (normal.groups.cross[some] * size[..., None]).reshape(count, on_block.shape[2], -1).mT
        own.append(local @ on_block)
        score.append(coupling.mT @ on_block - direct)
    return np.dstack(own), np.dstack(score)


def _load_uncertainty(problem: Problem, local: Array, shared: Array, coupling: Array) -> Array:
    """u √diag(L + K S Kᵀ), with the real and imaginary parts together."""
    variance = np.diagonal(local, axis1=1, axis2=2) + (coupling @ shared * coupling).sum(axis=-1)
    summed = variance[:, problem.coordinates :].reshape(len(local), -1, 2).sum(axis=-1)
    found = np.zeros(problem.defined.shape)
    found[:, problem.adjusted] = np.sqrt(np.abs(summed)) * problem.uncertainty[problem.adjusted]
    return found


def propagate(normal: Normal, excess: Array, kept_loads: int = 0) -> Propagated:
    """`excess` (frequencies,), at least 1, scales the junction's variance where the residuals exceed what is expected.

    The z of the first `kept_loads` adjusted loads count as further coordinates of the junction.
    """
    problem, state, reduced = normal.trial.problem, normal.trial.state, normal.reduced()
    local, shared = invert(normal.blocks), invert(reduced.matrix + state.prior.precision)
    kept, errors = slice(problem.coordinates + 2 * kept_loads), _standard_errors(normal)
    follows, of_loads, of_rest = reduced.coupling[:, kept], slice(len(errors.columns)), slice(len(errors.columns), None)
    given = problem.coordinates * bool(problem.given_junction)
    size = np.append(
        np.ones(given),
        np.full(state.discrepancy.e[0].size if state.discrepancy else 0, np.sqrt(_student_factor(problem))),
    )

    effects, ties, mode_score, score_squared = [], [], 0.0, 0.0
    for some in (slice(start, start + _AT_ONCE) for start in range(0, len(local), _AT_ONCE)):
        own, score = _effects(normal, local[:, kept], reduced.coupling, errors.columns, some)
        effects.append(own)
        ties.append(-own @ score.mT @ shared)
        score_squared += np.tensordot(score, score, axes=((0, 2), (0, 2)))
        by_loads = np.tensordot(score[..., of_loads], errors.shapes[some], axes=((0, 2), (0, 1)))
        mode_score += np.hstack([by_loads, size * score[..., of_rest].sum(axis=0)])
    own, tie = np.concatenate(effects), np.concatenate(ties)
    law_modes = shared @ mode_score
    modes = np.dstack([own[..., of_loads] @ errors.shapes, size * own[..., of_rest]]) + follows @ law_modes
    after_loads = np.arange(modes.shape[2]) - len(errors.definition_share)
    shares = np.append(errors.definition_share, np.zeros(len(size))), (after_loads >= given).astype(float)

    law_noise = shared - shared @ score_squared @ shared
    cross, white, least = tie + follows @ law_noise, local[:, kept, kept] - own @ own.mT, float(excess.min())
    junction = least * (white + cross @ follows.mT + follows @ tie.mT)
    junction += (excess - least)[:, None, None] * local[:, kept, kept]
    covariance = Covariance(junction, least * cross, least * law_noise, modes, law_modes, *shares)
    if given:  # what is left of its uncertainty counts as the calibration's own
        covariance = covariance.folded((after_loads >= 0) & (after_loads < given))
    free = np.diag(np.append(problem.model.free, np.ones(2 * kept_loads)))
    loads = _load_uncertainty(problem, local, shared, reduced.coupling)
    return Propagated(covariance.mapped(free), least * free @ white @ free, loads)
