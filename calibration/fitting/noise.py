"""Each detector's noise, σ² = floor² + (fraction x signal)², by restricted maximum likelihood.

Where a standard was read several times, only the scatter within each group counts. A wrong standard then cannot hide
by passing for noise.
"""

from dataclasses import replace

import numpy as np

from sixport_daq.calibration.fitting.merging import merged_groups
from sixport_daq.calibration.fitting.normal import Normal
from sixport_daq.calibration.known.problem import Problem
from sixport_daq.core.arrays import Array, apply, invert
from sixport_daq.core.law import Law

_FLOOR = 0  # its place among a detector's two variances; the fraction follows
_ALIKE = 0.8  # expected difference between the detectors' log variances
_HEADROOM, _LEAST_EXCESS = 2.0, 0.5  # of the ceiling over the first laws' scatter, and that scatter's own floor
_LEAST_KEPT = 0.3  # share of the residuals' freedom that the laws are never counted to take
_ENOUGH = 20  # degrees of freedom, from which the assumed noise hardly counts
_FALLBACK, _FALLBACK_IF_FEW = 0.003, 0.1  # the precision of the assumed log variances
_DAMPING, _LONGEST_STEP = 0.05, 3.0  # of a step in the log variances


def _noise(problem: Problem, laws: tuple[Law, ...]) -> Array:
    """(rows, detectors), in the readings' unit."""
    return np.column_stack([law.noise(column) for law, column in zip(laws, problem.values.T, strict=True)])


def _typical_noise(problem: Problem, laws: tuple[Law, ...]) -> float:
    return float(np.exp(np.log(_noise(problem, laws)).mean()))


def noise_ceiling(problem: Problem, plain: tuple[Law, ...]) -> float:
    """The scatter within groups under the `plain` first laws. Better laws cannot leave much more.

    Without this limit a fit could absorb a wrong standard by wrecking the laws and calling the rest noise.
    """
    freedom = problem.scatter_freedom
    excess = np.sqrt(merged_groups(problem, plain).scatter.sum() / freedom) if freedom else np.inf
    return float(_HEADROOM * max(excess, _LEAST_EXCESS) * _typical_noise(problem, plain))


def below_ceiling(problem: Problem, laws: tuple[Law, ...], ceiling: float) -> tuple[Law, ...]:
    factor = min(ceiling / _typical_noise(problem, laws), 1.0)
    return tuple(replace(law, floor=factor * law.floor, fraction=factor * law.fraction) for law in laws)


def _leftover(normal: Normal, within_groups: bool) -> tuple[Array, Array]:
    """The residuals that the noise is judged by (rows, detectors), and their expected covariance E in each row.

    E = projector - G C Gᵀ, where G is how r follows its group's responses, and C the fit's covariance of those.
    """
    problem, residuals = normal.trial.problem, normal.trial.residuals
    projector = residuals.projector()
    effect = np.tile(projector, normal.terms) * normal.trial.gain(normal.terms)[:, None, :]
    if within_groups:
        change, covariance = normal.free_groups()
        left = residuals.r - apply(effect, problem.per_row(change))
    else:
        jacobian, own, left = normal.jacobian, np.zeros(()), residuals.r
        if normal.trial.state.discrepancy:
            own = normal.discrepancy_covariance
            jacobian = (np.eye(effect.shape[-1]) - own @ normal.row_information)[..., : problem.channels] @ jacobian
        covariance = own + jacobian @ invert(normal.blocks)[:, None] @ jacobian.mT
    expected, detectors = projector - effect @ problem.per_row(covariance) @ effect.mT, slice(problem.detectors)
    return left[:, detectors], expected[:, detectors, detectors]


def _log_variances(laws: tuple[Law, ...]) -> Array:
    return np.ravel(2 * np.log([[law.floor, law.fraction] for law in laws]))


def _score(normal: Normal, within_groups: bool, law_freedom: float) -> tuple[Array, Array, float]:
    """For the log variances: the score, Fisher's information, and the degrees of freedom behind them.

    With p[n, i, k] the share of variance k in reading i of row n,

        seen = Σ p r²,    due = Σ p E[i, i],    score = due ln(seen / due) / 2,    information = Σ p E[i, j]² p / 2
    """
    problem, laws = normal.trial.problem, normal.trial.state.laws
    left, expected = _leftover(normal, within_groups)
    redundancy = np.maximum(np.diagonal(expected, axis1=1, axis2=2), 0)
    floors = np.array([law.floor for law in laws])
    of_floor = (floors / _noise(problem, laws)) ** 2
    share = np.stack([of_floor, 1 - of_floor], axis=-1)
    kept = max(1 - law_freedom / (redundancy.sum() + 1e-9), _LEAST_KEPT)
    seen, due = np.einsum("nik,ni->ik", share, left**2), kept * np.einsum("nik,ni->ik", share, redundancy)
    information = np.einsum("nik,nijl->ikjl", share, expected[..., None] ** 2 * share[:, None]).reshape(due.size, -1)
    # That sum leaves out the ties between rows; each of its rows must add up to the redundancy.
    lift = np.sqrt(due.ravel() / (information.sum(axis=1) + 1e-12))
    information *= np.outer(lift, lift) / 2
    if (darks := len(problem.dark)) > 1 and problem.law.has_offset:
        seen[:, _FLOOR] += problem.dark.var(axis=0) * darks / floors**2
        due[:, _FLOOR] += darks - 1
        information += np.diag(np.tile([(darks - 1) / 2, 0], len(laws)))
    return (due * np.log((seen + 1e-9) / (due + 1e-9))).ravel() / 2, information, float(due.sum())


def updated_noise(
    normal: Normal, within_groups: bool, law_freedom: float, assumed: tuple[Law, ...], stride: float
) -> tuple[tuple[Law, ...], float]:
    """One step of Fisher scoring on the log variances. Returns the laws, and the largest change of any ln σ.

    `law_freedom` is how many degrees of freedom the laws took; `assumed` holds the noise to fall back on. A `stride`
    below 1 shortens the step, which ends a swing between two values.
    """
    problem, laws = normal.trial.problem, normal.trial.state.laws
    score, information, freedom = _score(normal, within_groups, law_freedom)
    now, one = _log_variances(laws), np.eye(len(score))
    alike = np.kron(np.eye(len(laws)) - 1 / len(laws), np.eye(2)) / _ALIKE**2
    fallback = _FALLBACK if freedom > _ENOUGH else _FALLBACK_IF_FEW
    pull = score - alike @ now - fallback * (now - _log_variances(assumed))
    step = np.linalg.solve(information + alike + (fallback + _DAMPING) * one, pull)
    proposed = np.exp((now + stride * np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)).reshape(-1, 2) / 2)

    updated = []
    lowest = problem.resolution / np.sqrt(12) if problem.least_floor is None else problem.least_floor
    for law, (floor, fraction), known in zip(laws, proposed, lowest, strict=True):
        least, most = law.noise_limits()
        if not within_groups:
            floor, fraction = min(floor, most.floor), min(fraction, most.fraction)
        floor = max(floor, least.floor, known)
        updated.append(replace(law, floor=float(floor), fraction=float(max(fraction, least.fraction))))
    return tuple(updated), float(np.abs(np.log(_noise(problem, tuple(updated)) / _noise(problem, laws))).max())
