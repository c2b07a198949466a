"""The laws' prior Λ. How large and how wiggly their corrections may be is chosen by the marginal likelihood.

With the reduced equations M δθ = m, and o = θ - θ0, the deviance of a choice is

    oᵀ Λ o - (m - Λ o)ᵀ (M + Λ)⁻¹ (m - Λ o) + ln|M + Λ| - ln|Λ|

A spline is a smooth part and, for log detectors, a ripple with the period of their gain stages. Over a distance d,

    covariance = size² Matérn(d / length) + ripple² exp(-(d / 3 periods)² / 2) Σ h[n] cos(2π n d / period)

Few readings fit many ripples about as well, so that covariance is the mean over all of them, each weighted by how
probable it is. What the readings cannot show of the ripple then stays in the uncertainty.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache
from itertools import product
from typing import Any

import numpy as np
from scipy.linalg import toeplitz
from scipy.linalg.lapack import dpotrf, dtrtrs

from sixport_daq.calibration.applying.correction import Correction
from sixport_daq.calibration.fitting.cost import State
from sixport_daq.calibration.fitting.normal import Reduced
from sixport_daq.calibration.fitting.start import per_neper
from sixport_daq.calibration.known.problem import LawPrior, Problem
from sixport_daq.core.arrays import Array, invert
from sixport_daq.core.effect import Effect
from sixport_daq.core.errors import InputError
from sixport_daq.core.hum import with_todays_hum
from sixport_daq.core.law import NEPERS_PER_DB, OFFSET, SHAPE, Law

_LATITUDES = {"size": 1.0, "length": 0.7, "unlike": 1.0}  # the standard deviations of these numbers of a `Choice`
_FARTHEST = 3.0  # standard deviations; a wigglier law would be fitting outliers
_SIZES, _LENGTHS = np.linspace(-4.2, 4.2, 7), (-1.0, 0.0, 1.0)  # the coarse grid for the spline
_STRIDE, _LENGTH_STRIDE, _WORTH_A_STRIDE = 0.7, 0.5, 0.3  # finer steps, and the fall in deviance that one must bring
_LARGEST = 1.0  # RMS correction of ln P; a detector that needs more is of another kind
_PERIODS = np.geomspace(5, 16, 9) * NEPERS_PER_DB  # of the ripple
_RIPPLES = np.array([0.01, 0.1, 0.3, 0.7, 1.5, 2.5, 4.0])  # its sizes, in units of the typical one
_RIPPLE_ODDS = np.array([0.05, 0.05, 0.1, 0.25, 0.3, 0.17, 0.08])  # of each of those
# h. Even a small ripple has cusps, where a stage starts to limit, and a large one is steep on one side.
_HARMONICS = np.array([0.93, 0.31, 0.15, 0.087, 0.055, 0.037]) ** 2
_COHERENT = 3.0  # periods over which a ripple keeps its phase
_UNLIKE = 0.04  # typical relative difference between the slopes of like parts
_LARGEST_IF_LOG = 0.2  # a larger one would take the place of the slope
_FIXING_SLOPE = 8  # spare equations: more than six standards give
LEVEL_STEPS = 0.02  # relative uncertainty of a generator's steps
_DITHERED = 0.4  # noise, in ADC steps, from which the rounding of dark readings averages away
_HIDDEN_STEPS = 2.0  # by which an offset may lie below an ADC's zero


class Choice(dict[str, Any]):
    """The prior's hyperparameters: logarithms and logits, each 0 for what is typical of the kind of detector.

    They are the spline's `size`, the `length` over which it changes, how `unlike` the slopes of log detectors are, and
    those that tune each effect. `ripple` is no logarithm, but the mean square at each of `_PERIODS`.
    """

    def __missing__(self, name: str) -> float:
        return 0.0

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def but(self, **changes: Any) -> "Choice":
        return Choice(self | changes)


def _latitudes(law: Law) -> dict[str, float]:
    """Those of its effects."""
    return {f"{one.name} {name}": latitude for one in law.effects for name, latitude in one.latitudes.items()}


@lru_cache(maxsize=256)
def _smooth(count: int, spacing: float) -> Array:
    """The Matérn 5/2 correlation of coefficients that are `spacing` correlation lengths apart."""
    distance = np.sqrt(5) * spacing * np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
    return np.asarray((1 + distance + distance**2 / 3) * np.exp(-distance) + 1e-9 * np.eye(count))


@lru_cache(maxsize=256)
def _smooth_precision(count: int, spacing: float) -> Array:
    return invert(_smooth(count, spacing))


@lru_cache(maxsize=16)
def _rippling(count: int, spacing: float) -> Array:
    """(count, periods): the ripple's correlation over so many steps of `spacing` nepers."""
    turns = spacing * np.arange(count)[:, None] / _PERIODS
    waves = np.cos(2 * np.pi * turns[..., None] * np.arange(1, len(_HARMONICS) + 1)) @ _HARMONICS
    return np.asarray(waves * np.exp(-((turns / _COHERENT) ** 2) / 2))


def _unseen(law: Law) -> tuple[float, ...]:
    """The ripple's mean square at each period before any reading."""
    return (law.typical_ripple**2 * float(_RIPPLE_ODDS @ _RIPPLES**2) / len(_PERIODS),) * len(_PERIODS)


def _spline_precision(law: Law, choice: Choice) -> Array:
    count, width = law.intervals + 3, (law.knots[1] - law.knots[0]) / law.intervals
    rms = min(law.typical_correction * np.exp(choice["size"]), _LARGEST_IF_LOG if law.shape_is_exponent else _LARGEST)
    spacing = width / (law.typical_length * np.exp(choice["length"]))
    if not law.typical_ripple:
        return np.asarray(_smooth_precision(count, spacing) / rms**2)
    ripple = toeplitz(_rippling(count, width * law.parameters[SHAPE]) @ (choice["ripple"] or _unseen(law)))
    return invert(rms**2 * _smooth(count, spacing) + ripple + 1e-9 * ripple[0, 0] * np.eye(count))


def offset_covariance(problem: Problem, laws: tuple[Law, ...]) -> Array:
    """(detectors, detectors): how well the dark rows, or their absence, fix the offsets. Hum's error is common."""
    if not len(problem.dark):
        return np.diag([(law.offset_uncertainty * np.abs(law.fitted).max()) ** 2 for law in laws])
    rounding = np.where(problem.dark.std(axis=0) < _DITHERED * problem.resolution, problem.resolution**2 / 12, 0)
    clipped = (problem.dark == 0).mean(axis=0) > 0.5
    hidden = np.where(clipped, (_HIDDEN_STEPS * problem.resolution) ** 2, 0)
    own = np.array([law.floor for law in laws]) ** 2 / len(problem.dark) + rounding + hidden
    return np.asarray(np.diag(own) + laws[0].hum ** 2 / len(problem.dark))


def effect_precision(effect: Effect, laws: tuple[Law, ...], choice: Choice | None = None) -> Array:
    """(detectors x size, detectors x size)"""
    tuning = {name: choice[f"{effect.name} {name}"] if choice else 0.0 for name in effect.latitudes}
    deviation, shared = effect.prior(laws[0], tuning)
    between = (np.eye(len(laws)) - shared / (1 + (len(laws) - 1) * shared)) / (1 - shared)  # the inverse correlations
    return np.kron(between, np.diag(deviation**-2.0))


def _precision(laws: tuple[Law, ...], choice: Choice, offsets: Array) -> Array:
    count = len(laws[0].parameters)
    precision = np.zeros((len(laws), count, len(laws), count))
    for detector, law in enumerate(laws):
        block = precision[detector, :, detector]
        block[law.spline, law.spline] = _spline_precision(law, choice)
        block[SHAPE, SHAPE] = 1 / law.shape_uncertainty**2
    precision[:, OFFSET, :, OFFSET] = np.linalg.inv(offsets)
    for effect, place in laws[0].places.items():
        own = effect_precision(effect, laws, choice)
        precision[:, place, :, place] = own.reshape(len(laws), effect.size, len(laws), effect.size)
    return precision.reshape(len(laws) * count, -1)


def leans_on_levels(problem: Problem) -> bool:
    """Whether the common slope of logarithmic laws must come from the nominal levels.

    Level steps show only that the slopes are alike. A few inexact standards hardly fix them, and a flatter law, which
    has smaller wiggles, would then be preferred until it is flat.
    """
    few = np.median(problem.redundancy) < _FIXING_SLOPE and problem.uncertainty[problem.known].any()
    return bool(problem.law.shape_is_exponent and few and not problem.inherited and per_neper(problem))


def _about_slope(laws: tuple[Law, ...], precision: Array, choice: Choice, uncertainty: float) -> LawPrior:
    """For laws whose shape parameter multiplies all of ln P. The mean s = w·θ of those is 1, with this `uncertainty`.

    A flatter law has smaller wiggles, and a prior on those would flatten it until every reading meant the same power.
    So the prior is on d / s, where d is θ less s in each shape's place. At the present laws θ', that changes as

        d - d' (s - s') / s'  =  (1 - θ' wᵀ / s') θ + d'
    """
    theta = np.concatenate([law.parameters for law in laws])
    shapes = np.tile(np.arange(len(laws[0].parameters)) == SHAPE, len(laws))
    precision[shapes, shapes] = 1 / (_UNLIKE * np.exp(choice["unlike"])) ** 2
    w, slope = shapes / len(laws), theta[shapes].mean()
    score = precision @ theta / slope
    across = np.outer(score - (score @ theta / slope + uncertainty**-2) * w / 2, w)
    return LawPrior(theta / slope - theta + slope * shapes, precision - across - across.T, choice)


def typical_covariance(law: Law, correction: float, ripple: float = 0.0) -> Array:
    """Of one law's parameters with no effects and no dark rows, for these RMS of the spline's two parts."""
    offset = (law.offset_uncertainty * np.abs(law.fitted).max()) ** 2
    squares = (min(ripple, law.typical_ripple * _RIPPLES[-1]) ** 2 / len(_PERIODS),) * len(_PERIODS)
    choice = Choice(size=np.log(correction / law.typical_correction), ripple=squares)
    return invert(_precision((law,), choice, np.array([[offset]])))


def first_prior(problem: Problem, laws: tuple[Law, ...], choice: Any = ()) -> LawPrior:
    """Centred on the `laws` as they are. The slope of log detectors stays as guessed until their ripple is known."""
    precision = _precision(laws, chosen := Choice(choice), offset_covariance(problem, laws))
    if problem.law.shape_is_exponent:
        return _about_slope(laws, precision, chosen, LEVEL_STEPS)
    return LawPrior(np.concatenate([law.parameters for law in laws]), precision, chosen)


def _descend(deviance: Callable[[Choice], float], choice: Choice, latitudes: dict[str, float]) -> Choice:
    """One number after the other, step on while the deviance falls."""
    for name, step in product(latitudes, (_STRIDE, -_STRIDE)):
        while abs(value := choice[name] + step) < _FARTHEST * latitudes[name]:
            moved = choice.but(**{name: value})
            if deviance(moved) > deviance(choice) - _WORTH_A_STRIDE:
                break
            choice = moved
    return choice


def _with_ripple(deviance: Callable[[Choice], float], choice: Choice, typical: float) -> Choice:
    """The mean square at each period, with each size and period weighted by its probability."""
    squares = (typical * _RIPPLES) ** 2
    deviances = np.array(
        [[deviance(choice.but(ripple=tuple(square * one))) for square in squares] for one in np.eye(len(_PERIODS))]
    )
    if not np.isfinite(deviances.min()):
        return choice
    odds = _RIPPLE_ODDS * np.exp((deviances.min() - deviances) / 2)
    return choice.but(ripple=tuple(odds @ squares / odds.sum()))


def best_prior(problem: Problem, state: State, reduced: Reduced) -> tuple[LawPrior, float]:
    """Also its deviance, to compare with other sets of parameters at the same fit."""
    laws, variances = state.laws, offset_covariance(problem, state.laws)
    of_effects = _latitudes(laws[0])
    of_slope = LEVEL_STEPS if leans_on_levels(problem) else laws[0].shape_uncertainty

    def prior_of(choice: Choice) -> LawPrior:
        precision = _precision(laws, choice, variances)
        if problem.law.shape_is_exponent:
            return _about_slope(laws, precision, choice, of_slope)
        return LawPrior(state.prior.mean, precision, choice)

    @cache
    def deviance(choice: Choice) -> float:
        belief = prior_of(choice)
        o, precision = state.theta - belief.mean, belief.precision
        score = precision @ o
        # A Cholesky factor needs no scaling. The transposes are in LAPACK's order, and so are not copied.
        posterior, failed = dpotrf((reduced.matrix + precision).T, lower=True, clean=False, overwrite_a=True)
        prior, prior_failed = dpotrf(precision.T, lower=True, clean=False, overwrite_a=True)
        if failed or prior_failed:
            return np.inf
        white = dtrtrs(posterior, reduced.side - score, lower=True)[0]
        logarithms = 2 * np.log(posterior.diagonal() / prior.diagonal()).sum()
        # Where the data say nothing, the typical values win.
        unusual = sum((choice[name] / latitude) ** 2 for name, latitude in (_LATITUDES | of_effects).items())
        return float(o @ score - white @ white + logarithms + unusual)

    def best_of(sizes: Array, lengths: Array | tuple[float, ...]) -> Choice:
        return min((best.but(size=size, length=length) for size, length in product(sizes, lengths)), key=deviance)

    best, around = Choice(state.prior.choice), np.array([-1, 0, 1])
    if problem.law.shape_is_exponent:
        best = _descend(deviance, best, {"unlike": _LATITUDES["unlike"]})
    if problem.law.typical_ripple:
        best = _with_ripple(deviance, best, problem.law.typical_ripple)
    if of_effects:
        best = _descend(deviance, best, of_effects | {name: _LATITUDES[name] for name in ("size", "length")})
    else:
        best = best_of(_SIZES, _LENGTHS)
        best = best_of(best["size"] + _STRIDE * around, best["length"] + _LENGTH_STRIDE * around)
    return prior_of(best), deviance(best)


def _with_offset(law: Law, offset: float) -> Law:
    shift, parameters = float(offset) - law.offset, law.parameters.copy()
    parameters[OFFSET] = offset
    fitted = (law.fitted[0] + shift, law.fitted[1] + shift)
    return replace(law, origin=law.origin + shift, parameters=parameters, fitted=fitted)


def with_laws_of(problem: Problem, earlier: Correction) -> Problem:
    laws = earlier.laws
    if not isinstance(laws[0], problem.law):
        raise InputError(
            f"the earlier calibration has {laws[0].kind} detectors, not {problem.law.kind}. Calibrate afresh."
        )
    for effect in laws[0].effects:
        effect.check_holds(problem.frequency)
    return with_laws(replace(problem, noise_known=True), laws, earlier.covariance.total()[2])


def with_laws(problem: Problem, laws: tuple[Law, ...], covariance: Array) -> Problem:
    """These laws become the prior. Their offsets follow today's dark rows."""
    laws, covariance = with_todays_hum(laws, problem.dark), covariance.copy()
    if len(problem.dark) and problem.law.has_offset:
        laws = tuple(_with_offset(law, dark) for law, dark in zip(laws, problem.dark_mean, strict=True))
        places = OFFSET + len(laws[0].parameters) * np.arange(len(laws))
        covariance[np.ix_(places, places)] += offset_covariance(problem, laws)
    prior = LawPrior(np.concatenate([law.parameters for law in laws]), invert(covariance))
    return replace(problem, inherited=(laws, prior))
