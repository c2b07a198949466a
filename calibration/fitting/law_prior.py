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
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import toeplitz
from scipy.linalg.lapack import dpotrf, dtrtrs
from scipy.special import expit

from sixport_daq.calibration.applying.correction import Correction
from sixport_daq.calibration.fitting.cost import State
from sixport_daq.calibration.fitting.normal import Reduced
from sixport_daq.calibration.fitting.start import per_neper
from sixport_daq.calibration.known.problem import LawPrior, Problem
from sixport_daq.core.arrays import Array, invert
from sixport_daq.core.errors import InputError
from sixport_daq.core.interpolate import check_inside
from sixport_daq.core.law import NEPERS_PER_DB, OFFSET, SHAPE, Law
from sixport_daq.core.variation import SHAPES, Variation


class Choice(NamedTuple):
    """Logarithms and logits, each 0 for what is typical of the kind of detector."""

    size: float = 0.0  # of the spline
    length: float = 0.0  # over which it changes
    frequency_size: float = 0.0
    frequency_decay: float = 0.0  # from one order in frequency to the next
    frequency_shape_decay: float = 0.0  # from one order in position to the next
    frequency_alike: float = 0.0  # how much the detectors share
    temperature_size: float = 0.0
    temperature_decay: float = 0.0
    temperature_shape_decay: float = 0.0
    temperature_alike: float = 0.0
    unlike: float = 0.0  # how much the slopes of log detectors differ
    ripple: tuple[float, ...] = ()  # not a logarithm: the mean square at each of `_PERIODS`


_LATITUDE = Choice(1.0, 0.7, 2.0, 1.0, 1.0, 2.0, 1.5, 0.5, 1.0, 2.0, 1.0)  # each one's standard deviation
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
_OVER_BAND = 0.02  # typical change of ln P with frequency
_TYPICAL_DECAY, _TYPICAL_ALIKE = -0.5, 1.0  # logits
_BEND = 30.0  # kelvin over which a temperature coefficient itself changes
_FIXING_SLOPE = 8  # spare equations: more than six standards give
LEVEL_STEPS = 0.02  # relative uncertainty of a generator's steps
_HELD = 1e12  # a precision that holds a parameter
_DITHERED = 0.4  # noise, in ADC steps, from which the rounding of dark readings averages away
_HIDDEN_STEPS = 2.0  # by which an offset may lie below an ADC's zero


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
    rms = min(law.typical_correction * np.exp(choice.size), _LARGEST_IF_LOG if law.shape_is_exponent else _LARGEST)
    spacing = width / (law.typical_length * np.exp(choice.length))
    if not law.typical_ripple:
        return np.asarray(_smooth_precision(count, spacing) / rms**2)
    ripple = toeplitz(_rippling(count, width * law.parameters[SHAPE]) @ (choice.ripple or _unseen(law)))
    return invert(rms**2 * _smooth(count, spacing) + ripple + 1e-9 * ripple[0, 0] * np.eye(count))


def offset_variance(problem: Problem, laws: tuple[Law, ...]) -> Array:
    """(detectors,): how well the dark rows, or their absence, fix each offset."""
    if not len(problem.dark):
        return np.array([(law.offset_uncertainty * np.abs(law.fitted).max()) ** 2 for law in laws])
    rounding = np.where(problem.dark.std(axis=0) < _DITHERED * problem.resolution, problem.resolution**2 / 12, 0)
    clipped = (problem.dark == 0).mean(axis=0) > 0.5
    hidden = np.where(clipped, (_HIDDEN_STEPS * problem.resolution) ** 2, 0)
    return np.asarray(np.array([law.floor for law in laws]) ** 2 / len(problem.dark) + rounding + hidden)


def _variation_precision(laws: tuple[Law, ...], variation: Variation, choice: Choice) -> Array:
    """(detectors, size, detectors, size). Coefficient [k, j] has the standard deviation size x decay^k x shape^j."""
    half_range, count = (variation.temperatures[1] - variation.temperatures[0]) / 2, len(laws)
    by_frequency = (
        variation.frequency_terms,
        _OVER_BAND * np.exp(choice.frequency_size),
        expit(choice.frequency_decay + _TYPICAL_DECAY),
        expit(choice.frequency_shape_decay),
        expit(choice.frequency_alike + _TYPICAL_ALIKE),
    )
    by_temperature = (
        variation.temperature_terms,
        laws[0].typical_per_kelvin * half_range * np.exp(choice.temperature_size),
        half_range / _BEND * np.exp(choice.temperature_decay),
        expit(choice.temperature_shape_decay),
        expit(choice.temperature_alike + _TYPICAL_ALIKE),
    )
    precision, start = np.zeros((count, variation.size, count, variation.size)), 0
    for terms, size, decay, shape, shared in (by_frequency, by_temperature):
        deviation = min(size, _LARGEST) * np.outer(decay ** np.arange(terms), shape ** np.arange(SHAPES)).ravel()
        places = start + np.arange(len(deviation))
        between = np.linalg.inv(shared + (1 - shared) * np.eye(count))
        precision[:, places, :, places] = between / deviation[:, None, None] ** 2
        start += len(deviation)
    # A change of gain with frequency is the junction's.
    gains = SHAPES * np.arange(variation.frequency_terms)
    precision[:, gains, :, gains] = _HELD * np.eye(count)
    return precision


def _precision(laws: tuple[Law, ...], choice: Choice, offsets: Array) -> Array:
    count = len(laws[0].parameters)
    precision = np.zeros((len(laws), count, len(laws), count))
    for detector, (law, variance) in enumerate(zip(laws, offsets, strict=True)):
        block = precision[detector, :, detector]
        block[law.spline, law.spline] = _spline_precision(law, choice)
        block[OFFSET, OFFSET], block[SHAPE, SHAPE] = 1 / variance, 1 / law.shape_uncertainty**2
    if variation := laws[0].variation:
        precision[:, -variation.size :, :, -variation.size :] = _variation_precision(laws, variation, choice)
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
    precision[shapes, shapes] = 1 / (_UNLIKE * np.exp(choice.unlike)) ** 2
    w, slope = shapes / len(laws), theta[shapes].mean()
    score = precision @ theta / slope
    across = np.outer(score - (score @ theta / slope + uncertainty**-2) * w / 2, w)
    return LawPrior(theta / slope - theta + slope * shapes, precision - across - across.T, choice)


def typical_covariance(law: Law, correction: float, ripple: float = 0.0) -> Array:
    """Of one law's parameters with no variation and no dark rows, for these RMS of the spline's two parts."""
    offset = (law.offset_uncertainty * np.abs(law.fitted).max()) ** 2
    squares = (min(ripple, law.typical_ripple * _RIPPLES[-1]) ** 2 / len(_PERIODS),) * len(_PERIODS)
    choice = Choice(size=np.log(correction / law.typical_correction), ripple=squares)
    return invert(_precision((law,), choice, np.array([offset])))


def first_prior(problem: Problem, laws: tuple[Law, ...], choice: tuple[Any, ...] = ()) -> LawPrior:
    """Centred on the `laws` as they are. The slope of log detectors stays as guessed until their ripple is known."""
    precision = _precision(laws, chosen := Choice(*choice), offset_variance(problem, laws))
    if problem.law.shape_is_exponent:
        return _about_slope(laws, precision, chosen, LEVEL_STEPS)
    return LawPrior(np.concatenate([law.parameters for law in laws]), precision, chosen)


def _descend(deviance: Callable[[Choice], float], choice: Choice, names: list[str]) -> Choice:
    """One number after the other, step on while the deviance falls."""
    for name, step in product(names, (_STRIDE, -_STRIDE)):
        while abs(value := getattr(choice, name) + step) < _FARTHEST * getattr(_LATITUDE, name):
            moved = choice._replace(**{name: value})
            if deviance(moved) > deviance(choice) - _WORTH_A_STRIDE:
                break
            choice = moved
    return choice


def _with_ripple(deviance: Callable[[Choice], float], choice: Choice, typical: float) -> Choice:
    """The mean square at each period, with each size and period weighted by its probability."""
    squares = (typical * _RIPPLES) ** 2
    deviances = np.array(
        [[deviance(choice._replace(ripple=tuple(square * one))) for square in squares] for one in np.eye(len(_PERIODS))]
    )
    if not np.isfinite(deviances.min()):
        return choice
    odds = _RIPPLE_ODDS * np.exp((deviances.min() - deviances) / 2)
    return choice._replace(ripple=tuple(odds @ squares / odds.sum()))


def best_prior(problem: Problem, state: State, reduced: Reduced) -> tuple[LawPrior, float]:
    """Also its deviance, to compare with other sets of parameters at the same fit."""
    laws, variances = state.laws, offset_variance(problem, state.laws)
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
        unusual = sum((value / latitude) ** 2 for value, latitude in zip(choice[:-1], _LATITUDE[:-1], strict=True))
        return float(o @ score - white @ white + logarithms + unusual)

    def best_of(sizes: Array, lengths: Array | tuple[float, ...]) -> Choice:
        return min((best._replace(size=size, length=length) for size, length in product(sizes, lengths)), key=deviance)

    best, around = Choice(*state.prior.choice), np.array([-1, 0, 1])
    if problem.law.shape_is_exponent:
        best = _descend(deviance, best, ["unlike"])
    if problem.law.typical_ripple:
        best = _with_ripple(deviance, best, problem.law.typical_ripple)
    if variation := laws[0].variation:
        varied = ("frequency",) * bool(variation.frequency_terms) + ("temperature",) * bool(variation.temperature_terms)
        best = _descend(
            deviance, best, [*(name for name in Choice._fields if name.startswith(varied)), "size", "length"]
        )
    else:
        best = best_of(_SIZES, _LENGTHS)
        best = best_of(best.size + _STRIDE * around, best.length + _LENGTH_STRIDE * around)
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
    if (variation := laws[0].variation) and variation.frequency_terms:
        remedy = "Its detector laws change with frequency: stay inside it, or calibrate afresh."
        check_inside(np.array(variation.band), problem.frequency, "the earlier calibration", remedy)
    return with_laws(replace(problem, noise_known=True), laws, earlier.covariance.total()[2])


def with_laws(problem: Problem, laws: tuple[Law, ...], covariance: Array) -> Problem:
    """These laws become the prior. Their offsets follow today's dark rows."""
    covariance = covariance.copy()
    if len(problem.dark) and problem.law.has_offset:
        laws = tuple(_with_offset(law, dark) for law, dark in zip(laws, problem.dark_mean, strict=True))
        places = OFFSET + len(laws[0].parameters) * np.arange(len(laws))
        covariance[places, places] += offset_variance(problem, laws)
    prior = LawPrior(np.concatenate([law.parameters for law in laws]), invert(covariance))
    return replace(problem, inherited=(laws, prior))
