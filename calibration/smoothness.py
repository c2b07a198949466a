"""The prior of the laws. How large and how wiggly their corrections may be is chosen by the marginal likelihood."""

from functools import lru_cache
from itertools import product

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from sixport_daq.calibration.laws import OFFSET, SHAPE, SPLINE, Law
from sixport_daq.calibration.normal import Reduced, invert
from sixport_daq.calibration.problem import Prior, Problem, State
from sixport_daq.core.arrays import Array, outer

# The RMS correction of ln P, and the distance in `Law.position` over which it changes.
_TYPICAL = {"diode": (0.1, 4.0), "log": (0.03, 1.0), "power": (3e-4, 4.0)}
_SIZES = np.linspace(-4.2, 4.2, 7)  # natural logarithms, relative to the typical values
_LARGEST = 1.0  # RMS correction; a detector that needs more is of another kind
_LENGTHS = (-1.0, 0.0, 1.0)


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
    return np.asarray(np.array([law.floor for law in laws]) ** 2 / len(problem.dark) + rounding)


def _precision(problem: Problem, laws: tuple[Law, ...], size: float = 0.0, length: float = 0.0) -> Array:
    typical_size, typical_length = _TYPICAL[problem.kind]
    count, rms = len(laws[0].parameters), min(typical_size * np.exp(size), _LARGEST)
    precision = np.zeros((4, count, 4, count))
    for detector, (law, variance) in enumerate(zip(laws, offset_variance(problem, laws), strict=True)):
        block = precision[detector, :, detector]
        spacing = (law.knots[1] - law.knots[0]) / law.intervals / (typical_length * np.exp(length))
        block[SPLINE, SPLINE] = _spline_precision(law.intervals + 3, spacing) / rms**2
        block[OFFSET, OFFSET], block[SHAPE, SHAPE] = 1 / variance, 1 / (0.4 if law.kind == "log" else 0.7) ** 2
    return precision.reshape(4 * count, 4 * count)


def first_prior(problem: Problem, laws: tuple[Law, ...]) -> Prior:
    return Prior(np.concatenate([law.parameters for law in laws]), _precision(problem, laws))


def best_prior(problem: Problem, state: State, reduced: Reduced) -> Prior:
    offsets = state.law_parameters - state.prior.mean

    def surprise(choice: tuple[float, float]) -> float:
        precision = _precision(problem, state.laws, *choice)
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
        return float(misfit + volume + choice[0] ** 2 + (choice[1] / 0.7) ** 2)

    size, length = min(product(_SIZES, _LENGTHS), key=surprise)
    around = product(size + np.array([-0.7, 0, 0.7]), length + np.array([-0.5, 0, 0.5]))
    return Prior(state.prior.mean, _precision(problem, state.laws, *min(around, key=surprise)))
