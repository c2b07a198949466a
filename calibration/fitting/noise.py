"""Each detector's noise, σ² = floor² + (fraction x signal)², by restricted maximum likelihood; and an ADC's rounding.

Where a standard was read several times, only the scatter within each group counts. A wrong standard then cannot hide
by passing for noise. Rounding that no noise dithers is the same in every repeat, and does not average away.
Hum is one more variance, once the dark rows show it, or the residuals where those are too few.
"""

from dataclasses import dataclass, replace

import numpy as np

from sixport_daq.calibration.fitting.normal import Normal
from sixport_daq.calibration.fitting.start import merged_groups
from sixport_daq.calibration.known.problem import Problem
from sixport_daq.core.arrays import Array, apply, group_sum, invert
from sixport_daq.core.hum import ENOUGH_DARK, dark_noise, own_floor, with_hum
from sixport_daq.core.law import Law

_FLOOR = 0  # its place among a detector's two variances; the fraction follows
_ALIKE = 0.8  # expected difference between the detectors' log variances
_HEADROOM, _LEAST_EXCESS = 2.0, 0.5  # of the ceiling over the first laws' scatter, and that scatter's own floor
_LEAST_KEPT = 0.3  # share of the residuals' freedom that the laws are never counted to take
_ENOUGH = 20  # degrees of freedom, from which the assumed noise hardly counts
_FALLBACK, _FALLBACK_IF_FEW = 0.003, 0.1  # the precision of the assumed log variances
_DAMPING, _LONGEST_STEP = 0.05, 3.0  # of a step in the log variances
_HUM_FOUND, _HUM_KEPT = 6.0, 3.0  # standard deviations of its variance, where only the residuals show it
_LEAST_HUM = 0.7  # of the floor, below which it is dropped again

_STUCK = 0.55  # share of repeats that are the same to the last digit, above which noise does not dither a channel
_FEWEST = 5  # repeats, or dark rows, that tell anything of the dither
_DITHERED = 0.47  # the repeats' scatter, in ADC steps, from which their rounding averages away
_NOISY = 0.004  # RMS change of ln P from one repeat to the next
_SAME_WARMTH = 0.5  # kelvin
_SAME_STEPS, _SAME_SHARE = 4, 0.02  # ADC steps, and share of the range, within which the level has not changed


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


def _log_variances(laws: tuple[Law, ...], hum: float) -> Array:
    return 2 * np.log([size for law in laws for size in (law.floor, law.fraction)] + [hum] * bool(hum))


def _sums(normal: Normal, within_groups: bool, law_freedom: float, hum: float) -> tuple[Array, Array, Array]:
    """For each detector's two variances, and last for a `hum` of this size if it is not 0: seen, due and their ties.

    With p[n, i, k] the share of variance k in reading i of row n, and d the hum's direction,

        seen = Σ p r² or Σ (d·r)²,    due = Σ p E[i, i] or Σ dᵀ E d,    ties = Σ p E[i, j]² p, Σ p (E d)² or Σ (dᵀ E d)²
    """
    problem, laws = normal.trial.problem, normal.trial.state.laws
    left, expected = _leftover(normal, within_groups)
    redundancy = np.maximum(np.diagonal(expected, axis1=1, axis2=2), 0)
    floors = np.array([law.floor for law in laws])
    of_floor = (floors / _noise(problem, laws)) ** 2
    share = np.stack([of_floor, 1 - of_floor], axis=-1)
    kept = max(1 - law_freedom / (redundancy.sum() + 1e-9), _LEAST_KEPT)
    seen, due = np.einsum("nik,ni->ik", share, left**2), kept * np.einsum("nik,ni->ik", share, redundancy)
    ties = np.einsum("nik,nijl->ikjl", share, expected[..., None] ** 2 * share[:, None]).reshape(due.size, -1)
    if not hum:
        return seen.ravel(), due.ravel(), ties
    d = normal.trial.hum_direction(hum)[:, : problem.detectors]
    own = ((pushed := apply(expected, d)) * d).sum(axis=1)
    cross = np.einsum("nik,ni->ik", share, pushed**2).reshape(-1, 1)
    ties = np.block([[ties, cross], [cross.T, own @ own]])
    return np.append(seen, ((d * left).sum(axis=1) ** 2).sum()), np.append(due, kept * max(own.sum(), 0)), ties


def _score(normal: Normal, within_groups: bool, law_freedom: float) -> tuple[Array, Array, float]:
    """For the log variances: the score due ln(seen / due) / 2, Fisher's information, and their degrees of freedom."""
    problem, laws = normal.trial.problem, normal.trial.state.laws
    seen, due, ties = _sums(normal, within_groups, law_freedom, hum := laws[0].hum)
    # That sum leaves out the ties between rows; each of its rows must add up to the redundancy.
    lift = np.sqrt(due / (ties.sum(axis=1) + 1e-12))
    dark, shown, of_dark = problem.dark, dark_noise(problem.dark).hum if hum else 0.0, np.zeros(len(due))
    if len(dark) > 1 and problem.law.has_offset:
        floors = slice(_FLOOR, 2 * len(laws), 2)
        variance = (_less_hum(dark) if hum else dark).var(axis=0, ddof=1)
        of_dark[floors] = len(dark) - 1
        seen[floors] += of_dark[floors] * variance / np.array([law.floor for law in laws]) ** 2
    if shown and problem.least_floor is None:  # which tells that the rows are no means
        of_dark[-1] = len(dark) - 1
        seen[-1] += of_dark[-1] * (shown / hum) ** 2
    due, information = due + of_dark, (ties * np.outer(lift, lift) + np.diag(of_dark)) / 2
    return due * np.log((seen + 1e-9) / (due + 1e-9)) / 2, information, float(due.sum())


def _less_hum(values: Array) -> Array:
    """(rows, detectors) less each row's mean, and scaled up by what that takes of their own noise."""
    return np.asarray((values - values.mean(axis=1, keepdims=True)) / np.sqrt(1 - 1 / values.shape[1]))


def _new_hum(normal: Normal, within_groups: bool, law_freedom: float) -> float:
    """Its size if it shows, or 0. In the residuals,  seen - due = ties x,  with x the variances' relative changes."""
    problem, laws = normal.trial.problem, normal.trial.state.laws
    shown = dark_noise(problem.dark)
    # Dark rows that rest on one code of an ADC rule it out too, unless they are clipped at zero.
    if shown.hum or ((shown.own or problem.dark.all()) and len(problem.dark) >= ENOUGH_DARK):
        return shown.hum
    seen, due, ties = _sums(normal, within_groups, law_freedom, floor := own_floor(laws))
    inverse = np.linalg.inv(ties * due[:-1].sum() / (ties[:-1, :-1].sum() + 1e-12) + _DAMPING * np.eye(len(due)))
    x, error = inverse @ (seen - due), np.sqrt(2 * abs(inverse[-1, -1])) * seen[:-1].sum() / (due[:-1].sum() + 1e-12)
    return float(floor * np.sqrt(x[-1])) if x[-1] > max(_HUM_FOUND * error, 1 + x[_FLOOR:-1:2].mean()) else 0.0


def _is_hum(problem: Problem, laws: tuple[Law, ...], information: Array) -> bool:
    """Whether the laws' hum is still wanted."""
    error = np.sqrt(abs(np.linalg.inv(information + _DAMPING * np.eye(len(information)))[-1, -1]))
    return bool(dark_noise(problem.dark).hum or (laws[0].hum > _LEAST_HUM * own_floor(laws) and _HUM_KEPT * error < 1))


def updated_noise(
    normal: Normal, within_groups: bool, law_freedom: float, assumed: tuple[Law, ...], stride: float
) -> tuple[tuple[Law, ...], float]:
    """One step of Fisher scoring on the log variances. Returns the laws, and the largest change of any ln σ.

    `law_freedom` is how many degrees of freedom the laws took; `assumed` holds the noise to fall back on. A `stride`
    below 1 shortens the step, which ends a swing between two values.
    """
    problem, laws = normal.trial.problem, normal.trial.state.laws
    score, information, freedom = _score(normal, within_groups, law_freedom)
    now, one = _log_variances(laws, hum := laws[0].hum), np.eye(len(score))
    alike = np.pad(np.kron(np.eye(len(laws)) - 1 / len(laws), np.eye(2)) / _ALIKE**2, (0, int(hum > 0)))
    fallback = _FALLBACK if freedom > _ENOUGH else _FALLBACK_IF_FEW
    side = score - alike @ now - fallback * (now - _log_variances(assumed, hum))
    step = np.linalg.solve(information + alike + (fallback + _DAMPING) * one, side)
    proposed = np.exp((now + stride * np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)) / 2)

    updated = []
    lowest = problem.resolution / np.sqrt(12) if problem.least_floor is None else problem.least_floor
    for law, (floor, fraction), known in zip(laws, proposed[: 2 * len(laws)].reshape(-1, 2), lowest, strict=True):
        least, most = law.noise_limits()
        if not within_groups:
            floor, fraction = min(floor, most.floor), min(fraction, most.fraction)
        floor = max(floor, least.floor, known)
        updated.append(replace(law, floor=float(floor), fraction=float(max(fraction, least.fraction))))
    new = with_hum(tuple(updated), proposed[-1] if hum else _new_hum(normal, within_groups, law_freedom))
    new = with_hum(new, 0.0) if hum and not _is_hum(problem, new, information) else new
    change, floor = np.abs(np.log(_noise(problem, new) / _noise(problem, laws))).max(), own_floor(laws)
    return new, float(max(change, abs(np.log(np.hypot(new[0].hum, floor) / np.hypot(hum, floor)))))


@dataclass(frozen=True, eq=False)
class Repeats:
    """What readings of one standard at one frequency and level showed, before they were averaged."""

    count: float
    variance: Array  # (detectors,) of the weak readings, where the source's own noise adds least


def _runs(problem: Problem) -> tuple[Array, Array]:
    """Whether each row repeats the one before, and the number of its run of repeats."""
    level, warmth = np.nan_to_num(problem.level), np.nan_to_num(problem.temperature)
    again = (np.diff(problem.group) == 0) & (np.diff(level) == 0) & (np.abs(np.diff(warmth)) < _SAME_WARMTH)
    # Where no level is stated, a change of level shows in the readings alone.
    change = np.abs(np.diff(problem.values, axis=0))
    again &= (change <= _SAME_STEPS * problem.resolution + _SAME_SHARE * np.ptp(problem.values, axis=0)).all(axis=1)
    again = np.append(False, again)
    return again, np.cumsum(~again) - 1


def _noisy(problem: Problem, again: Array) -> bool:
    """A correlator's standards hold its laws so loosely that these would follow the noise of many repeats."""
    changes = np.diff(problem.log_signals[problem.steady], axis=0)[again[problem.steady][1:]]
    return len(changes) >= _FEWEST and bool(np.median(np.sqrt((changes**2).mean(axis=1))) > _NOISY)


def averaged_if_undithered(problem: Problem) -> tuple[Problem, Repeats | None]:
    """Repeats that share their rounding error count as one reading, or the fit would trust them too much."""
    again, run = _runs(problem)
    same = (np.diff(problem.values, axis=0) == 0)[again[1:]]
    if len(same) < _FEWEST or (same.mean(axis=0).max() < _STUCK and not (problem.source and _noisy(problem, again))):
        return problem, None
    count = np.bincount(run)[:, None]
    mean = group_sum(run, problem.values, len(count)) / count
    away = problem.values - mean[run]
    scatter = group_sum(run, (_less_hum(away) if dark_noise(problem.dark).hum else away) ** 2, len(count))
    signal = np.abs(mean - problem.dark_mean)
    weak = signal <= np.median(signal, axis=0)
    variance = (scatter * weak).sum(axis=0) / np.maximum(((count - 1) * weak).sum(axis=0), 1)
    repeats = Repeats(float(np.median(count)), variance)
    rounding = np.where(variance < (_DITHERED * problem.resolution) ** 2, problem.resolution**2 / 12, 0)
    least = np.sqrt(np.maximum(variance / repeats.count, rounding))
    firsts = problem.with_rows(~again)
    # Only the first of a run remembers another setting, which the mean dilutes.
    history = firsts.history and firsts.history.mapped(lambda earlier: mean + (earlier - mean) / count)
    return replace(firsts, values=mean, history=history, step=problem.resolution, least_floor=least), repeats


def for_single_readings(problem: Problem, laws: tuple[Law, ...], repeats: Repeats | None) -> tuple[Law, ...]:
    """The laws with the noise of one reading, the part of it that is `rounding`, and the mean dark reading.

    With a step q and Gaussian noise s before it, the mean of many readings keeps an error of about
    q / √12 x exp(-2 π² s² / q²). For s ≪ q, repeats scatter with the variance s q / √π.
    """
    result, hum = [], laws[0].hum
    # The hum in the dark rows' mean is no part of the offsets.
    in_mean = np.mean(problem.dark_mean - [law.offset for law in laws]) if hum and problem.law.has_offset else 0.0
    if repeats:
        laws = with_hum(laws, dark_noise(problem.dark).hum or hum * np.sqrt(repeats.count))
    for detector, (law, step) in enumerate(zip(laws, problem.resolution, strict=True)):
        floor, fraction, dark = law.floor, law.fraction, problem.dark[:, detector]
        if repeats:
            # A board that averages hides its step, but the rounding is then most of the floor.
            variance = repeats.variance[detector]
            step = max(step, np.sqrt(12) * floor) if variance < floor**2 else step
            dither = min(np.pi * variance**2 / (step**2 + 1e-300), variance)
            floor, fraction = np.sqrt(floor**2 + dither), fraction * np.sqrt(repeats.count)
        else:
            dither = max(floor**2 - step**2 / 12, 0)
            dither = min(dither, dark.var()) if len(dark) > _FEWEST and dark.any() else dither
        rounding = step / np.sqrt(12) * np.exp(-2 * np.pi**2 * (dither + law.hum**2) / (step**2 + 1e-300))
        mean = float(dark.mean() - in_mean) if len(dark) else None
        result.append(replace(law, floor=float(floor), fraction=float(fraction), rounding=float(rounding), dark=mean))
    return tuple(result)
