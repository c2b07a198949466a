"""Each detector's noise, a floor plus a fraction of the reading, by restricted maximum likelihood.

Where a standard was read several times, only the scatter within each cell counts. A wrong standard then cannot hide
by passing for noise.
"""

from dataclasses import replace

import numpy as np

from sixport_daq.calibration.fitting.normal import Normal, invert
from sixport_daq.calibration.fitting.search import cell_powers
from sixport_daq.calibration.known.problem import Problem
from sixport_daq.calibration.model.laws import Law
from sixport_daq.core.arrays import Array, apply

_ALIKE = 0.8  # expected difference between the detectors' log variances
_LEAST = 3e-5  # relative noise below which the laws' own smoothness would limit the fit
MOST = 0.01  # relative noise that residuals alone may claim; beyond it they count as a misfit


def typical_noise(problem: Problem, laws: tuple[Law, ...]) -> float:
    """The geometric mean over all readings, in their unit."""
    return float(
        np.exp(np.mean([np.log(law.noise(column)) for law, column in zip(laws, problem.values.T, strict=True)]))
    )


def noise_ceiling(problem: Problem, plain: tuple[Law, ...]) -> float:
    """The scatter within cells under the `plain` first laws. Better laws cannot leave much more.

    Without this limit a fit could absorb a wrong standard by wrecking the laws and calling the rest noise.
    """
    freedom = problem.scatter_freedom
    excess = np.sqrt(cell_powers(problem, plain)[2].sum() / freedom) if freedom else np.inf
    return float(2 * max(excess, 0.5) * typical_noise(problem, plain))


def below_ceiling(problem: Problem, laws: tuple[Law, ...], ceiling: float) -> tuple[Law, ...]:
    factor = min(ceiling / typical_noise(problem, laws), 1.0)
    return tuple(replace(law, floor=factor * law.floor, fraction=factor * law.fraction) for law in laws)


def _leftover(normal: Normal, within_cells: bool) -> tuple[Array, Array]:
    """The residuals that the noise is judged by, and their expected (rows, 4, 4) covariance."""
    problem, residuals = normal.trial.problem, normal.trial.residuals
    projector = residuals.projector()
    effect = np.tile(projector, normal.width // 4) * normal.trial.gain(normal.width)[:, None, :]
    if within_cells:
        change, covariance = normal.free_cells()
        left = residuals.values - apply(effect, problem.per_row(change))
    else:
        jacobian, own, left = normal.jacobian, np.zeros(()), residuals.values
        if normal.trial.state.lack:
            own = normal.lack_covariance
            jacobian = (np.eye(normal.width) - own @ normal.row_information)[..., :4] @ jacobian
        covariance = own + jacobian @ invert(normal.blocks)[:, None] @ jacobian.mT
    return left, projector - effect @ problem.per_row(covariance) @ effect.mT


def _log_variances(laws: tuple[Law, ...]) -> Array:
    return 2 * np.log([[law.floor, law.fraction] for law in laws])


def updated_noise(
    normal: Normal, within_cells: bool, law_freedom: float, assumed: tuple[Law, ...], stride: float
) -> tuple[tuple[Law, ...], float]:
    """One step of Fisher scoring on the eight log variances. Returns the laws, and the largest change of a weight.

    `law_freedom` is how many degrees of freedom the laws took; `assumed` holds the noise to fall back on. A `stride`
    below 1 shortens the step, which ends a swing between two values.
    """
    problem, laws = normal.trial.problem, normal.trial.state.laws
    left, expected = _leftover(normal, within_cells)
    redundancy = np.maximum(np.diagonal(expected, axis1=1, axis2=2), 0)
    noise = np.column_stack([law.noise(column) for law, column in zip(laws, problem.values.T, strict=True)])
    floors = np.array([law.floor for law in laws])
    share = np.stack([(floors / noise) ** 2, 1 - (floors / noise) ** 2], axis=-1)
    kept = max(1 - law_freedom / (redundancy.sum() + 1e-9), 0.3)
    seen = np.einsum("nik,ni->ik", share, left**2)
    due = kept * np.einsum("nik,ni->ik", share, redundancy)
    information = np.einsum("nik,nijl->ikjl", share, expected[..., None] ** 2 * share[:, None]).reshape(8, 8)
    # That sum leaves out the ties between rows; each of its rows must add up to the redundancy.
    lift = np.sqrt(due.ravel() / (information.sum(axis=1) + 1e-12))
    information *= np.outer(lift, lift) / 2
    if len(problem.dark) > 1 and problem.kind != "log":
        seen[:, 0] += problem.dark.var(axis=0) * len(problem.dark) / floors**2
        due[:, 0] += len(problem.dark) - 1
        information += np.diag(np.tile([(len(problem.dark) - 1) / 2, 0], 4))
    score = (due * np.log((seen + 1e-9) / (due + 1e-9))).ravel() / 2

    now, start = _log_variances(laws).ravel(), _log_variances(assumed).ravel()
    alike = np.kron(np.eye(4) - 1 / 4, np.eye(2)) / _ALIKE**2
    fallback = np.eye(8) * (0.003 if due.sum() > 20 else 0.1)
    pull = score - alike @ now - fallback @ (now - start)
    step = np.linalg.solve(information + alike + fallback + 0.05 * np.eye(8), pull)
    proposed = np.exp((now + stride * np.clip(step, -3, 3)).reshape(4, 2) / 2)

    updated = []
    for law, (floor, fraction), resolution in zip(laws, proposed, problem.resolution, strict=True):
        size = abs(law.scale) if law.kind == "log" else float(np.abs(np.array(law.fitted) - law.offset).max())
        least = (_LEAST * size, _LEAST / 100) if law.kind == "log" else (_LEAST * size / 100, _LEAST)
        most = (MOST * size * (3 if law.kind == "log" else 0.3), MOST / (3 if law.kind == "log" else 1))
        if not within_cells:
            floor, fraction = min(floor, most[0]), min(fraction, most[1])
        floor = max(floor, least[0], resolution / np.sqrt(12))
        updated.append(replace(law, floor=float(floor), fraction=float(max(fraction, least[1]))))
    after = np.column_stack([law.noise(column) for law, column in zip(updated, problem.values.T, strict=True)])
    return tuple(updated), float(np.abs(np.log(after / noise)).max())
