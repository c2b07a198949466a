"""The prior of the laws. How large and how wiggly their corrections may be is chosen by the marginal likelihood."""

from collections.abc import Callable
from functools import cache, lru_cache
from itertools import product

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.special import expit

from sixport_daq.calibration.fitting.normal import Reduced, invert
from sixport_daq.calibration.known.problem import Prior, Problem, State
from sixport_daq.calibration.model.laws import OFFSET, SHAPE, Law
from sixport_daq.calibration.model.variation import SHAPES, Variation
from sixport_daq.core.arrays import Array, outer

# The RMS correction of ln P, and the distance in `Law.position` over which it changes.
_TYPICAL = {"diode": (0.1, 4.0), "log": (0.03, 1.0), "power": (3e-4, 4.0)}
_SIZES = np.linspace(-4.2, 4.2, 7)  # natural logarithms, relative to the typical values
_LARGEST = 1.0  # RMS correction; a detector that needs more is of another kind
_LENGTHS = (-1.0, 0.0, 1.0)
_OVER_BAND = 0.02  # typical change of ln P with frequency
_PER_KELVIN = {"diode": 0.004, "log": 0.003, "power": 5e-4}
_BEND = 30.0  # kelvin over which a temperature coefficient itself changes

# A choice is ten numbers, each 0 for the typical value: the spline's size and length; then for frequency, the size,
# the decay from one order to the next, the decay from one shape to the next, and how alike the detectors are;
# then the same for temperature. These are their standard deviations.
Choice = tuple[float, ...]
_LATITUDE = np.array([1.0, 0.7, 2.0, 1.0, 1.0, 2.0, 1.5, 0.5, 1.0, 2.0])
_FARTHEST = 3.0  # standard deviations; a wigglier law would be fitting wild readings
_TYPICAL_CHOICE = (0.0,) * len(_LATITUDE)


@lru_cache(maxsize=256)
def _spline_precision(count: int, spacing: float) -> Array:
    """For coefficients of unit variance with a Matérn 5/2 correlation, `spacing` correlation lengths apart."""
    distance = np.sqrt(5) * spacing * np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
    return invert((1 + distance + distance**2 / 3) * np.exp(-distance) + 1e-9 * np.eye(count))


def offset_variance(problem: Problem, laws: tuple[Law, ...]) -> Array:
    """How well the dark rows, or their absence, fix each offset."""
    if not len(problem.dark):
        share = 1e-4 if problem.kind == "power" else 1e-2
        return np.array([(share * np.abs(law.fitted).max()) ** 2 for law in laws])
    # Noise smaller than an ADC step does not average the rounding away.
    rounding = np.where(problem.dark.std(axis=0) < 0.4 * problem.resolution, problem.resolution**2 / 12, 0)
    # An ADC that reads nothing below zero hides how far below it the offset lies.
    clipped = (problem.dark == 0).mean(axis=0) > 0.5
    hidden = np.where(clipped, (2 * problem.resolution) ** 2, 0)
    return np.asarray(np.array([law.floor for law in laws]) ** 2 / len(problem.dark) + rounding + hidden)


def _variation_precision(kind: str, variation: Variation, choice: Choice) -> Array:
    """(4, size, 4, size). Coefficient [k, j] has the standard deviation size x decay^k x shape_decay^j."""
    half_range = (variation.temperatures[1] - variation.temperatures[0]) / 2
    parts = [
        (variation.frequency_terms, _OVER_BAND, expit(choice[3] - 0.5), choice[2:6]),
        (
            variation.temperature_terms,
            _PER_KELVIN[kind] * half_range,
            half_range / _BEND * np.exp(choice[7]),
            choice[6:],
        ),
    ]
    precision, start = np.zeros((4, variation.size, 4, variation.size)), 0
    for terms, typical, decay, (size, _, shape_decay, alike) in parts:
        spread = np.outer(decay ** np.arange(terms), expit(shape_decay) ** np.arange(SHAPES)).ravel()
        places, shared = start + np.arange(len(spread)), expit(alike + 1)
        between = np.linalg.inv(shared + (1 - shared) * np.eye(4))
        precision[:, places, :, places] = between / (min(typical * np.exp(size), _LARGEST) * spread[:, None, None]) ** 2
        start += len(spread)
    # A change of gain with frequency is the junction's.
    gains = SHAPES * np.arange(variation.frequency_terms)
    precision[:, gains, :, gains] = 1e12 * np.eye(4)
    return precision


def _precision(problem: Problem, laws: tuple[Law, ...], choice: Choice, offsets: Array) -> Array:
    typical_size, typical_length = _TYPICAL[problem.kind]
    count, rms = len(laws[0].parameters), min(typical_size * np.exp(choice[0]), _LARGEST)
    precision = np.zeros((4, count, 4, count))
    for detector, (law, variance) in enumerate(zip(laws, offsets, strict=True)):
        block = precision[detector, :, detector]
        spacing = (law.knots[1] - law.knots[0]) / law.intervals / (typical_length * np.exp(choice[1]))
        block[law.spline, law.spline] = _spline_precision(law.intervals + 3, spacing) / rms**2
        block[OFFSET, OFFSET], block[SHAPE, SHAPE] = 1 / variance, 1 / (0.4 if law.kind == "log" else 0.7) ** 2
    if variation := laws[0].variation:
        precision[:, -variation.size :, :, -variation.size :] = _variation_precision(problem.kind, variation, choice)
    return precision.reshape(4 * count, 4 * count)


def first_prior(problem: Problem, laws: tuple[Law, ...], choice: Choice = _TYPICAL_CHOICE) -> Prior:
    precision = _precision(problem, laws, choice, offset_variance(problem, laws))
    return Prior(np.concatenate([law.parameters for law in laws]), precision, choice)


def _descend(surprise: Callable[[Choice], float], choice: Choice, places: list[int]) -> Choice:
    """One place after the other, step on while the surprise falls."""
    for place, step in product(places, (0.7, -0.7)):
        while abs(choice[place] + step) < _FARTHEST * _LATITUDE[place]:
            if (
                surprise(moved := (*choice[:place], choice[place] + step, *choice[place + 1 :]))
                > surprise(choice) - 0.3
            ):
                break
            choice = moved
    return choice


def best_prior(problem: Problem, state: State, reduced: Reduced) -> tuple[Prior, float]:
    """Also its surprise, -2 ln(marginal likelihood), to compare with other sets of parameters at the same fit."""
    offsets, variances = state.law_parameters - state.prior.mean, offset_variance(problem, state.laws)

    @cache
    def surprise(choice: Choice) -> float:
        precision = _precision(problem, state.laws, choice, variances)
        scale = 1 / np.sqrt(np.abs(np.diag(reduced.matrix + precision)))
        side = (reduced.side - precision @ offsets) * scale
        try:
            posterior = cho_factor((reduced.matrix + precision) * outer(scale), check_finite=False)
            prior = cho_factor(precision * outer(scale), check_finite=False)
        except LinAlgError:
            return np.inf
        volume = 2 * np.log(np.diag(posterior[0]) / np.diag(prior[0])).sum()
        misfit = offsets @ precision @ offsets - side @ cho_solve(posterior, side, check_finite=False)
        # Where the data say nothing, the typical values win.
        return float(misfit + volume + ((choice / _LATITUDE) ** 2).sum())

    best = state.prior.choice
    if variation := state.laws[0].variation:
        places = [*range(2, 6)] * bool(variation.frequency_terms) + [*range(6, 10)] * bool(variation.temperature_terms)
        best = _descend(surprise, best, [*places, 0, 1])
    else:
        size, length = min(((*two, *best[2:]) for two in product(_SIZES, _LENGTHS)), key=surprise)[:2]
        around = product(size + np.array([-0.7, 0, 0.7]), length + np.array([-0.5, 0, 0.5]))
        best = min(((*two, *best[2:]) for two in around), key=surprise)
    return Prior(state.prior.mean, _precision(problem, state.laws, best, variances), best), surprise(best)
