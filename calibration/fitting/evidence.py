"""Estimating the excess variance by its evidence: how probable it makes the readings, with all else integrated out.

The cost is linearised at a trial. The deviance is -2 ln(evidence), up to a constant:

    least cost + Σ groups ln|1 + H Z| + Σ frequencies ln|block| + ln|the laws' posterior precision| + Σ readings ln σ²

H is a group's information, and Z the covariance that the model discrepancy gives its responses.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv, dpotrf, dtrtri

from sixport_daq.calibration.fitting.cost import Discrepancy, State, Trial
from sixport_daq.calibration.fitting.normal import Equations, block_jacobian
from sixport_daq.calibration.fitting.start import has_level_steps
from sixport_daq.calibration.known.excess_variance import ExcessVariance, error_scale
from sixport_daq.calibration.known.problem import Problem
from sixport_daq.calibration.known.source import SOURCE, USUAL_WANDER, WANDER_LATITUDE
from sixport_daq.core.arrays import Array, apply, as_xy, evenly, outer
from sixport_daq.core.law import MOST_NOISE

_MOST_AT_NULL = 10.0  # times the relative error elsewhere; as an exponent, more would not stay linear
_KEPT = 16  # sets of equations, as searches come back to the same variances with other errors of the loads

GENEROUS = ExcessVariance(0.005, 0.003)  # to start from, so that errors beyond the noise do not bend the laws
_SAMPLE, _SAMPLE_RESPONSES = 24, 960  # the most that is used: frequencies, and detectors x groups x frequencies
_RANGE, _FIRST_SIZE = (1e-5, 0.5), 0.003  # of any excess variance
_ABOVE_STATED = 1.5  # where the standards' search starts, as below the stated uncertainty nothing changes
_STRIDE, _MOST_STRIDES, _LEVEL = 0.7, 20, 0.3  # of a search in ln(size); a smaller fall in deviance ends it
_FARTHEST_DISCREPANCY = 8.0  # in units of s, when the excess variance has just shrunk
_SMOOTH = 0.1  # excess cost for each spare equation, up to which no excess variance is looked for
_LEAST_NOISE = 0.003  # factor on the noise, where it comes from the residuals and may have been excess variance
_NOISE_BY_LEVEL, _SLIGHTLY_LESS = (0.03, 3.0), 0.9  # the same, where a discrepancy by level may have been noise
_UNLIKE_NOISE, _LOUD = 3.0, 1e-3  # a ratio of two detectors' relative noise, and the larger, that raise that doubt

# A kind of excess variance must lower the deviance by `_WORTH`, and by its price at each frequency.
_WORTH, _PRICE = 4.0, 0.3
_PRICE_IF_FEW, _FEW_SPARE = 3.0, 4  # the model's: with few standards their errors look the same, and are likelier

_WANDER_GRID = 0.5 * np.arange(-3, 5)  # in its logarithm, about the likeliest
_OWN_START, _LEAST_OWN = 3.0, 3e-4  # a suspect's own error starts at so many times the excess variance, or this floor


def discrepancy_uncertainty(excess_variance: ExcessVariance, response: Array, pairs: Array, terms: int) -> Array:
    """s (frequencies, groups, terms x channels)."""
    shape = np.minimum(error_scale(response, pairs[:, None]) / (response + 1e-300), _MOST_AT_NULL)
    steady, by_level = excess_variance.model * shape, excess_variance.by_level * shape
    if excess_variance.wander:
        steady[..., SOURCE], by_level[..., SOURCE] = excess_variance.wander, 0
    return np.concatenate([steady, by_level][:terms], axis=-1)


def _whitening(matrices: Array) -> Array:
    """The inverse of each one's lower Cholesky factor. NumPy's `inv` would not use that it is a triangle."""
    inverses = np.empty_like(matrices)
    for place, matrix in enumerate(matrices):
        lower, failed = dpotrf(matrix, lower=True)
        if failed:
            raise np.linalg.LinAlgError
        inverses[place] = dtrtri(lower, lower=True, overwrite_c=True)[0]
    return inverses


class _Marginalised(NamedTuple):
    """With the discrepancy integrated out, and every load in units of Γ."""

    equations: Equations
    blocks: Array  # less the 1 that the prior puts on each load's diagonal
    sides: Array  # (frequencies, unknowns, 1 + law parameters): the blocks' side, and the border
    cost: float
    logarithms: float


class Evidence:
    def __init__(self, trial: Trial, terms: int) -> None:
        # Among the residuals, the discrepancy counts as a change of the readings, which no law can make smaller.
        trial = Trial(trial.problem, replace(trial.state, discrepancy=None), trial)
        self.problem, self._trial, self._terms = trial.problem, trial, terms
        problem, state = trial.problem, trial.state
        # Every load is a column, in units of Γ itself, and the groups are taken back to z = 0.
        all_adjusted = replace(problem, defined_uncertainty=np.ones(state.gamma.shape[1]), repeatability=0.0)
        self._jacobian = block_jacobian(all_adjusted, state.pairs, state.gamma)
        away = as_xy(state.gamma - problem.defined).reshape(len(state.gamma), 1, -1)
        change = np.zeros((*problem.shape, terms * problem.channels))
        change[..., : problem.channels] = apply(self._jacobian[..., problem.coordinates :], away)
        self._groups = trial.groups(terms).without(change)
        self._kept: dict[tuple[ExcessVariance, float], _Marginalised] = {}
        self._of_loads = np.diag(np.arange(self._jacobian.shape[-1]) >= problem.coordinates).astype(float)
        self._uncertainty = cache(lambda size: replace(problem, excess_variance=ExcessVariance(size)).uncertainty)
        self._prior_score = state.prior.precision @ trial.law_offsets
        self._prior_cost = (trial.frequency_cost.sum() - (trial.z**2).sum()) + self._prior_score @ trial.law_offsets

    def _marginalised(self, excess_variance: ExcessVariance, noise: float) -> _Marginalised:
        problem, trial, groups = self.problem, self._trial, self._groups.noisier(noise)
        logarithms = 2 * (problem.ratios * len(problem.values) + problem.anchor.sum()) * np.log(noise)
        if excess_variance.of_responses:
            size = discrepancy_uncertainty(excess_variance, trial.response, trial.state.pairs, self._terms)
            size *= np.tile(trial.response, self._terms)
            grown = np.eye(size.shape[-1]) + groups.information * size[..., None, :] ** 2
            logarithms += np.linalg.slogdet(grown)[1].sum()
            groups = groups.marginalised(size)[0]
        z = np.zeros((len(self._jacobian), self._jacobian.shape[-1] - problem.coordinates))
        equations = Equations(trial, groups, self._jacobian, z)
        sides = np.concatenate([equations.block_side[..., None], equations.border], axis=-1)
        return _Marginalised(equations, equations.blocks - self._of_loads, sides, groups.cost.sum(), logarithms)

    def _parts(
        self, excess_variance: ExcessVariance, own: tuple[int | Array, float] | None, noise: float
    ) -> tuple[float, float]:
        """The least cost, and the sum of the logarithms."""
        problem, trial, key = self.problem, self._trial, (replace(excess_variance, standards=0.0), noise)
        self._kept[key] = self._kept.pop(key) if key in self._kept else self._marginalised(*key)
        equations, blocks, sides, cost, logarithms = self._kept[key]
        if len(self._kept) > _KEPT:
            del self._kept[next(iter(self._kept))]
        u = self._uncertainty(excess_variance.standards).copy()
        if own:
            u[own[0]] = np.hypot(u[own[0]], own[1])
        # From Γ to z = Γ / u. The 1 that the prior puts on each load's diagonal must stay 1.
        units = np.concatenate([np.ones(problem.coordinates), u.repeat(2)])
        whitening = _whitening(blocks * outer(units) + self._of_loads)
        white = ((whitening * units) @ sides).reshape(-1, sides.shape[-1])
        removed = white.T @ white
        matrix = equations.laws - removed[1:, 1:] + trial.state.prior.precision
        scale = 1 / np.sqrt(np.abs(matrix.diagonal()))
        score, matrix = (equations.law_side - removed[1:, 0] - self._prior_score) * scale, matrix * outer(scale)
        factors, _, solved, singular = dgesv(matrix, score)  # one factorisation gives the determinant too
        if singular:
            raise np.linalg.LinAlgError
        cost += self._prior_cost - removed[0, 0] - score @ solved
        logarithms -= 2 * np.log(whitening.diagonal(0, 1, 2)).sum()
        logarithms += np.log(np.abs(factors.diagonal()) / scale**2).sum()
        return float(cost), float(logarithms)

    def deviance(
        self, excess_variance: ExcessVariance, own: tuple[int | Array, float] | None = None, noise: float = 1.0
    ) -> float:
        """`own` gives some loads each a further error of its own; `noise` scales the noise of all readings."""
        try:
            total = sum(self._parts(excess_variance, own, noise))
        except np.linalg.LinAlgError:
            return np.inf
        return total if np.isfinite(total) else np.inf

    @property
    def of_noise(self) -> float:
        """What `deviance` leaves out as constant, but for other σ: Σ ln σ², and ln Σ (R / σ)² for each row's b."""
        sigma, response = self._trial.powers[2], self.problem.per_row(self._trial.response)
        return float(np.log(sigma**2).sum() + np.log(((response[:, : sigma.shape[1]] / sigma) ** 2).sum(axis=1)).sum())

    def excess(self) -> float:
        """By how much the least cost without excess variance exceeds its expected value."""
        problem = self.problem
        try:
            cost = self._parts(ExcessVariance(), None, 1.0)[0]
        except np.linalg.LinAlgError:
            return np.inf
        return float(cost - problem.ratios * (len(problem.values) - problem.present.sum()) - problem.redundancy.sum())


class _Sizes(NamedTuple):
    standards: float = 0.0
    model: float = 0.0
    by_level: float = 0.0
    noise: float = 1.0  # a factor
    wander: float = 0.0

    @property
    def excess_variance(self) -> ExcessVariance:
        return ExcessVariance(self.standards, self.model, self.by_level, self.wander)

    def changed(self, kind: str, size: float) -> "_Sizes":
        return self._replace(**{kind: size})


def with_excess_variance(problem: Problem, state: State, excess_variance: ExcessVariance) -> tuple[Problem, State]:
    """The same solution, with room for this excess variance and no more."""
    problem = replace(problem, excess_variance=excess_variance)
    gamma = np.where(problem.uncertainty > 0, state.gamma, problem.defined)
    discrepancy = None
    if excess_variance.of_responses:
        response = problem.model.responses(state.pairs, gamma)
        s = discrepancy_uncertainty(excess_variance, response, state.pairs, 2 if excess_variance.by_level else 1) + 1e-9
        e = np.zeros_like(s)
        if state.discrepancy:
            shared = slice(min(s.shape[-1], state.discrepancy.e.shape[-1]))
            e[..., shared] = state.discrepancy.e[..., shared]
        e = np.clip(e, -_FARTHEST_DISCREPANCY * s, _FARTHEST_DISCREPANCY * s)
        discrepancy = Discrepancy(e, s, ((e / s) ** 2).reshape(*problem.shape, -1, problem.channels).sum(axis=-2))
    return problem, replace(state, gamma=gamma, discrepancy=discrepancy)


def _least(function: Callable[[float], float], start: float, ends: tuple[float, float] = _RANGE) -> float:
    """The minimum of a function of a size: walk downhill in the logarithm, then fit a parabola.

    Sizes are rounded, so that a cache recognises them.
    """
    here = float(np.clip(start, *ends))
    for _ in range(_MOST_STRIDES):
        sizes = here * np.exp([-_STRIDE, 0, _STRIDE])
        below, middle, above = (function(float(f"{size:.4g}")) for size in sizes)
        onward = float(sizes[0 if below < above else 2])
        if min(below, above) > middle - _LEVEL or not ends[0] <= onward <= ends[1]:
            break
        here = onward
    bend = below + above - 2 * middle
    shift = np.clip((below - above) / (2 * bend), -0.5, 0.5) if 0 < bend < np.inf else 0.0
    return float(f"{np.clip(here * np.exp(_STRIDE * shift), *ends):.4g}")


def _evidence(trial: Trial) -> tuple[Evidence, bool]:
    """On a sample of the frequencies. Also tells whether the discrepancy can be told to depend on the level."""
    problem = trial.problem
    by_level = problem.law.detects_peak and problem.scatter_freedom > 0 and has_level_steps(problem)
    most = int(np.clip(_SAMPLE_RESPONSES // (problem.detectors * len(problem.names)), 2, _SAMPLE))
    if len(problem.frequency) > most:
        some = evenly(len(problem.frequency), most)
        trial = Trial(problem.at(some), trial.state.at(some))
    return Evidence(trial, 2 if by_level else 1), by_level


def relative_noise(trial: Trial) -> float:
    return float(np.median(trial.curves.sigma / (np.abs(trial.curves.power) + trial.curves.sigma)))


def _noise_range(trial: Trial) -> tuple[float, float] | None:
    """Without repeats, only the residuals' pattern tells noise from excess variance, so both are estimated at once."""
    problem = trial.problem
    if problem.scatter_freedom or (problem.given_junction and not problem.residuals_tell_noise):
        return None
    return _LEAST_NOISE, max(MOST_NOISE / relative_noise(trial), 1.0)


def _unusual(wander: float) -> float:
    """-2 ln(its prior), up to a constant."""
    return float((np.log(wander / USUAL_WANDER) / WANDER_LATITUDE) ** 2) if wander else 0.0


def _with_wander(evidence: Evidence, sizes: _Sizes) -> _Sizes:
    """The RMS of its posterior. A few standards leave it uncertain, and the likeliest value would be too small.

    wander² = Σ p s² / Σ p over a grid of values s, with p = exp(-deviance(s) / 2).
    A standard is swept in less time than the source takes to wander, so the whole band counts as one frequency.
    """
    if not evidence.problem.source:
        return sizes

    @cache
    def deviance(wander: float) -> float:
        of_all = evidence.deviance(sizes._replace(wander=wander).excess_variance, noise=sizes.noise)
        return of_all / len(evidence.problem.frequency) + _unusual(wander)

    tried = _least(deviance, sizes.wander) * np.exp(_WANDER_GRID)
    deviances = np.array([deviance(wander) for wander in tried.tolist()])
    if not np.isfinite(deviances).any():
        return sizes
    return sizes._replace(
        wander=float(np.sqrt(np.average(tried**2, weights=np.exp((deviances.min() - deviances) / 2))))
    )


def _hidden_in_noise(trial: Trial, evidence: Evidence) -> float:
    """The size of a discrepancy by level that has passed for the noise of some detectors, or else 0.

    One factor on all noise cannot show that, so the louder detectors alone are tried with less.
    """
    laws = trial.state.laws
    fractions, loud = [law.fraction for law in laws], max(laws, key=lambda law: law.fraction)
    by_floor = loud.floor / np.abs(np.array(loud.fitted) - loud.offset).max()
    if loud.fraction < max(_UNLIKE_NOISE * min(fractions), _UNLIKE_NOISE * by_floor, _LOUD):
        return 0.0
    quiet = tuple(replace(law, fraction=max(law.fraction / _UNLIKE_NOISE, min(fractions))) for law in laws)
    other = _evidence(Trial(trial.problem, replace(trial.state, laws=quiet)))[0]

    @cache
    def deviance(size: float, noise: float) -> float:
        return other.deviance(ExcessVariance(model=size / 2, by_level=size), noise=noise) + other.of_noise

    size = _least(lambda size: deviance(size, 1.0), loud.fraction)
    noise = _least(partial(deviance, size), 1.0, _NOISE_BY_LEVEL)
    without = min(evidence.deviance(ExcessVariance(model=model)) for model in (0.0, size / 2)) + evidence.of_noise
    return size if deviance(size, noise) + _WORTH < without else 0.0


def learn(trial: Trial) -> ExcessVariance:
    """Kinds of excess variance are taken on one by one, as long as each makes the readings clearly more probable."""
    evidence, by_level = _evidence(trial)
    problem, noise_range = evidence.problem, _noise_range(trial)
    by_chance = np.sqrt(2 * problem.ratios * len(problem.values))  # the standard deviation of χ²
    smooth = (
        not noise_range and not problem.source and evidence.excess() < _SMOOTH * problem.redundancy.sum() + by_chance
    )
    if by_level:
        noise_range, slope = _NOISE_BY_LEVEL, ExcessVariance(by_level=relative_noise(trial))
        smooth = smooth and evidence.deviance(slope, noise=_SLIGHTLY_LESS) > evidence.deviance(ExcessVariance())
    if smooth:
        return ExcessVariance(by_level=_hidden_in_noise(trial, evidence) if by_level else 0.0)
    prices = {"standards": 0.0, "model": _PRICE if problem.redundancy.max() > _FEW_SPARE else _PRICE_IF_FEW}
    prices |= {"by_level": _PRICE} if by_level else {}

    def taken(sizes: _Sizes) -> list[str]:
        return [kind for kind in prices if getattr(sizes, kind)]

    @cache
    def deviance(sizes: _Sizes) -> float:
        price = sum(_WORTH + len(problem.frequency) * prices[kind] for kind in taken(sizes))
        return (
            evidence.deviance(sizes.excess_variance, noise=sizes.noise)
            + price
            + len(problem.frequency) * _unusual(sizes.wander)
        )

    def deviance_with(sizes: _Sizes, kind: str, size: float) -> float:
        return deviance(sizes.changed(kind, size))

    def tuned(sizes: _Sizes, kinds: list[str]) -> _Sizes:
        for kind in [*kinds, *["wander"] * bool(problem.source)]:
            start = getattr(sizes, kind) or getattr(trial.problem.excess_variance, kind) or _FIRST_SIZE
            if kind == "standards":
                start = max(start, _ABOVE_STATED * problem.least_stated)
            sizes = sizes.changed(kind, _least(partial(deviance_with, sizes, kind), start))
        if noise_range:
            sizes = sizes.changed("noise", _least(partial(deviance_with, sizes, "noise"), sizes.noise, noise_range))
        return sizes

    best = tuned(_Sizes(wander=trial.problem.excess_variance.wander), [])
    for _ in prices:
        before = taken(best)
        # What was taken on before must make room, or it would keep what belongs to the new kind.
        noise = best.noise / (1 if problem.scatter_freedom else 3)
        smaller = _Sizes(best.standards / 2, best.model / 2, best.by_level / 2, noise, min(best.wander, USUAL_WANDER))
        options = [tuned(smaller, [kind, *before]) for kind in prices if kind not in before]
        if not options or deviance(better := min(options, key=deviance)) >= deviance(best):
            break
        best = tuned(better, taken(better)) if before or noise_range else better
    best = min([best, *(best.changed(kind, 0.0) for kind in taken(best))], key=deviance)
    if by_level and not best.by_level:
        best = best.changed("by_level", _hidden_in_noise(trial, evidence))
    return _with_wander(evidence, best).excess_variance


def common_errors(trial: Trial, groups: Sequence[Array], starts: Array) -> Array:
    """For each group of loads, the size of a further error of each load.

    It is 0 unless it makes the readings clearly more probable than the other groups do alone.
    """
    evidence, loads, counts = _evidence(trial)[0], np.concatenate(groups), [*map(len, groups)]
    price = _WORTH + _PRICE * len(evidence.problem.frequency)

    @cache
    def deviance(sizes: tuple[float, ...]) -> float:
        own: tuple[Array, Any] = (loads, np.repeat(sizes, counts))
        return evidence.deviance(evidence.problem.excess_variance, own) + price * int(np.count_nonzero(sizes))

    def tuned(taken: tuple[bool, ...]) -> tuple[float, ...]:
        sizes = (starts * taken).tolist()

        def with_one(place: int, size: float) -> float:
            return deviance((*sizes[:place], size, *sizes[place + 1 :]))

        for place in np.flatnonzero(taken).tolist() * min(sum(taken), 2):
            sizes[place] = _least(partial(with_one, place), sizes[place], (_RANGE[0], np.pi))
        return tuple(sizes)

    return np.array(min(map(tuned, product((False, True), repeat=len(groups))), key=deviance))


def standing_out(trial: Trial, loads: Array, least: float) -> Array:
    """For each of `loads`: the fall in deviance, per frequency, if it has an error of its own and the rest is smoother.

    A standard's error persists over frequency, so the whole band is no more evidence than one frequency. An
    error below `least` counts for nothing.
    """
    evidence = _evidence(trial)[0]
    problem, noise_range = evidence.problem, _noise_range(trial)
    found, frequencies = problem.excess_variance, len(problem.frequency)
    noise = (
        _least(lambda noise: evidence.deviance(found, noise=noise), 1.0, (noise_range[0], 1)) if noise_range else 1.0
    )
    common = min(evidence.deviance(found), evidence.deviance(found, noise=noise))

    @cache
    def deviance(load: int, own: float, rest: float) -> float:
        noises = {max(rest, noise_range[0]) if noise_range else 1.0, 1.0}
        # What changes with the level shows within each group, where no standard's error can explain it.
        smoother = {replace(found, standards=rest * found.standards, model=k * found.model) for k in (rest, 1)}
        return min(evidence.deviance(less, (load, own), noise) for less in smoother for noise in noises)

    def gain(load: int) -> float:
        own = _OWN_START * max(found.standards, found.model, problem.uncertainty[load], _LEAST_OWN)
        rest = _least(partial(deviance, load, own), 0.5, (_LEAST_NOISE, 1))
        if common - deviance(load, own, rest) > frequencies:
            own = _least(lambda own: deviance(load, own, rest), own)
        return (common - deviance(load, own, rest)) / frequencies if own > least else 0.0

    return np.array([gain(load) for load in loads.tolist()])
