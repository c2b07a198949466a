"""The laws' prior Λ. How large and how wiggly their corrections may be is chosen by the marginal likelihood.

With the reduced equations M δθ = m, and o = θ - θ0, the surprise of a choice is

    oᵀ Λ o - (m - Λ o)ᵀ (M + Λ)⁻¹ (m - Λ o) + ln|M + Λ| - ln|Λ|
"""

from collections.abc import Callable
from functools import cache, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs
from scipy.special import expit

from sixport_daq.calibration.fitting.cost import State
from sixport_daq.calibration.fitting.normal import Reduced
from sixport_daq.calibration.fitting.start import per_neper
from sixport_daq.calibration.known.problem import LawPrior, Problem
from sixport_daq.core.arrays import Array, invert, outer
from sixport_daq.core.law import OFFSET, SHAPE, Law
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


_LATITUDE = Choice(1.0, 0.7, 2.0, 1.0, 1.0, 2.0, 1.5, 0.5, 1.0, 2.0)  # each one's standard deviation
_FARTHEST = 3.0  # standard deviations; a wigglier law would be fitting wild readings
_SIZES, _LENGTHS = np.linspace(-4.2, 4.2, 7), (-1.0, 0.0, 1.0)  # the coarse grid for the spline
_STRIDE, _LENGTH_STRIDE, _WORTH_A_STRIDE = 0.7, 0.5, 0.3  # finer steps, and the fall in surprise that one must bring
_LARGEST = 1.0  # RMS correction of ln P; a detector that needs more is of another kind
_OVER_BAND = 0.02  # typical change of ln P with frequency
_TYPICAL_DECAY, _TYPICAL_ALIKE = -0.5, 1.0  # logits
_BEND = 30.0  # kelvin over which a temperature coefficient itself changes
_FIXING_SLOPE = 8  # spare equations: more than six standards give
LEVEL_STEPS = 0.02  # relative uncertainty of a generator's steps
_HELD = 1e12  # a precision that holds a parameter
_DITHERED = 0.4  # noise, in ADC steps, from which the rounding of dark readings averages away
_HIDDEN_STEPS = 2.0  # by which an offset may lie below an ADC's zero


@lru_cache(maxsize=256)
def _spline_precision(count: int, spacing: float) -> Array:
    """For coefficients of unit variance with a Matérn 5/2 correlation, `spacing` correlation lengths apart."""
    distance = np.sqrt(5) * spacing * np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
    return invert((1 + distance + distance**2 / 3) * np.exp(-distance) + 1e-9 * np.eye(count))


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
    spline, intervals, (size, length) = laws[0].spline, laws[0].intervals, np.exp([choice.size, choice.length]).tolist()
    for detector, (law, variance) in enumerate(zip(laws, offsets, strict=True)):
        block, rms = precision[detector, :, detector], min(law.typical_correction * size, _LARGEST)
        spacing = (law.knots[1] - law.knots[0]) / intervals / (law.typical_length * length)
        block[spline, spline] = _spline_precision(intervals + 3, spacing) / rms**2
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


def _from_levels(problem: Problem, laws: tuple[Law, ...]) -> Array | float:
    """The precision that holds the mean of the shape parameters, if it is to be held."""
    if not leans_on_levels(problem):
        return 0.0
    return outer(np.tile(np.arange(len(laws[0].parameters)) == SHAPE, len(laws)) / len(laws) / LEVEL_STEPS)


def typical_covariance(law: Law, correction: float) -> Array:
    """Of one law's parameters with no variation, if the spline's RMS is `correction` and there are no dark rows."""
    offset = (law.offset_uncertainty * np.abs(law.fitted).max()) ** 2
    return invert(_precision((law,), Choice(size=np.log(correction / law.typical_correction)), np.array([offset])))


def first_prior(problem: Problem, laws: tuple[Law, ...], choice: tuple[float, ...] = ()) -> LawPrior:
    """Centred on the `laws` as they are."""
    precision = _precision(laws, Choice(*choice), offset_variance(problem, laws)) + _from_levels(problem, laws)
    return LawPrior(np.concatenate([law.parameters for law in laws]), precision, Choice(*choice))


def _descend(surprise: Callable[[Choice], float], choice: Choice, names: list[str]) -> Choice:
    """One number after the other, step on while the surprise falls."""
    for name, step in product(names, (_STRIDE, -_STRIDE)):
        while abs(value := getattr(choice, name) + step) < _FARTHEST * getattr(_LATITUDE, name):
            moved = choice._replace(**{name: value})
            if surprise(moved) > surprise(choice) - _WORTH_A_STRIDE:
                break
            choice = moved
    return choice


def best_prior(problem: Problem, state: State, reduced: Reduced) -> tuple[LawPrior, float]:
    """Also its surprise, to compare with other sets of parameters at the same fit."""
    o, variances = state.theta - state.prior.mean, offset_variance(problem, state.laws)
    held = _from_levels(problem, state.laws)

    @cache
    def surprise(choice: Choice) -> float:
        precision = _precision(state.laws, choice, variances) + held
        pull = precision @ o
        # A Cholesky factor needs no scaling. The transposes are in LAPACK's order, and so are not copied.
        posterior, failed = dpotrf((reduced.matrix + precision).T, lower=True, clean=False, overwrite_a=True)
        prior, prior_failed = dpotrf(precision.T, lower=True, clean=False, overwrite_a=True)
        if failed or prior_failed:
            return np.inf
        white = dtrtrs(posterior, reduced.side - pull, lower=True)[0]
        logarithms = 2 * np.log(posterior.diagonal() / prior.diagonal()).sum()
        # Where the data say nothing, the typical values win.
        unusual = sum((value / latitude) ** 2 for value, latitude in zip(choice, _LATITUDE, strict=True))
        return float(o @ pull - white @ white + logarithms + unusual)

    def best_of(sizes: Array, lengths: Array | tuple[float, ...]) -> Choice:
        return min((best._replace(size=size, length=length) for size, length in product(sizes, lengths)), key=surprise)

    best, around = Choice(*state.prior.choice), np.array([-1, 0, 1])
    if variation := state.laws[0].variation:
        varied = ("frequency",) * bool(variation.frequency_terms) + ("temperature",) * bool(variation.temperature_terms)
        best = _descend(
            surprise, best, [*(name for name in Choice._fields if name.startswith(varied)), "size", "length"]
        )
    else:
        best = best_of(_SIZES, _LENGTHS)
        best = best_of(best.size + _STRIDE * around, best.length + _LENGTH_STRIDE * around)
    return LawPrior(state.prior.mean, _precision(state.laws, best, variances) + held, best), surprise(best)
