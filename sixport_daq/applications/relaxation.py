"""A Debye or Cole-Cole relaxation with conduction, fitted to permittivities whose errors are shared over frequency."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sixport_daq.applications.liquids import ColeCole
from sixport_daq.core.arrays import Array, as_xy, outer, side_by_side
from sixport_daq.core.errors import InputError, suggest, warn

MODELS = {"debye": 4, "cole-cole": 5}  # and how many of ColeCole's parameters each has
_SMOOTH = ("instrument", "repeatability")  # sources that change slowly over the band, in no known way
_FEWEST, _POOR, _VAGUE = 8, 1.5, 0.25


@dataclass(frozen=True)
class Relaxation:
    """ε = infinite + (static - infinite) / (1 + (jω time)^(1 - alpha)) + conductivity / jωε₀, in SI units."""

    model: str
    static: float
    infinite: float
    time: float
    conductivity: float
    alpha: float
    uncertainty: dict[str, float]  # of each of those five
    misfit: float  # the RMS of the residuals over the points' uncertainties

    def __call__(self, frequency: Array) -> Array:
        """ε′ - jε″."""
        return ColeCole(self.static, self.infinite, self.time, self.conductivity, self.alpha).at(np.asarray(frequency))


def check_model(model: str) -> str:
    if model.lower() not in MODELS:
        raise InputError(f"there is no model {model!r} to fit. {suggest(model, MODELS)}")
    return model.lower()


def covariance_of(errors: Array) -> Array:
    """(points, 2, 2) of the real and imaginary parts, from (points, causes)."""
    return np.asarray(outer(as_xy(errors)).sum(axis=1))


def fit_relaxation(model: str, frequency: Array, value: Array, errors: Mapping[str, Array]) -> Relaxation:
    """Each point weighs by its own covariance. Each cause of error is then carried through the fit as a whole, so that
    one that all points share does not average out.
    """
    from scipy.optimize import least_squares

    count = MODELS[model]
    if len(frequency) < _FEWEST:
        raise InputError(
            f"a fit needs {_FEWEST} points or more, and there are {len(frequency)}. Sweep more frequencies."
        )
    whitening = np.linalg.inv(np.linalg.cholesky(covariance_of(np.hstack([*errors.values()]))))

    def whitened(columns: Array) -> Array:
        """(points, n) complex as (2 points, n) real."""
        return np.asarray(whitening @ as_xy(columns).mT).reshape(2 * len(frequency), -1)

    def law(p: Array) -> ColeCole:
        return ColeCole(p[0], p[1], np.exp(p[2]), *p[3:])

    def start(log_time: float) -> tuple[float, Array]:
        """With τ given, Debye's law is linear in the rest."""
        terms = whitened(side_by_side(*(law(np.insert(unit, 2, log_time)).at(frequency) for unit in np.eye(3))))
        rest = np.linalg.lstsq(terms, target := whitened(value[:, None])[:, 0])[0]
        return float(np.sum((terms @ rest - target) ** 2)), np.append(np.insert(rest, 2, log_time), 0)[:count]

    shortest, longest = -np.log(2 * np.pi * frequency[[-1, 0]] * [100, 0.01])
    first = min(map(start, np.linspace(shortest + 1, longest - 1, 25)), key=lambda pair: pair[0])[1]
    limits = np.array([(-np.inf, np.inf)] * 2 + [(shortest, longest), (-np.inf, np.inf), (-0.5, 0.95)])[:count]
    best = least_squares(
        lambda p: whitened((law(p).at(frequency) - value)[:, None])[:, 0], first, "3-point", limits.T, x_scale="jac"
    )
    estimator, variance = np.linalg.pinv(best.jac), np.zeros(count)
    turn = np.pi * (frequency - frequency[0]) / np.ptp(frequency)
    slow = side_by_side(np.ones_like(turn), np.cos(turn), np.sin(turn)) / np.sqrt(2)  # their squares add up to 1
    for source, part in errors.items():
        if source == "noise":
            moves = np.einsum("pni,nik->pnk", estimator.reshape(count, -1, 2), whitened(part).reshape(len(part), 2, -1))
        else:
            moves = estimator @ whitened(
                (part[..., None] * slow[:, None]).reshape(len(part), -1) if source in _SMOOTH else part
            )
        variance += (moves.reshape(count, -1) ** 2).sum(axis=1)
    misfit, fitted = float(np.sqrt(np.mean(best.fun**2))), law(best.x)
    deviation = np.append(np.sqrt(variance) * max(misfit, 1), 0)[:5]
    if misfit > _POOR:
        remedy = "Try cole-cole." if model == "debye" else "There may be several relaxations."
        warn(f"the {model} law misses the points by {misfit:.2g} times their uncertainty. {remedy}")
    elif not deviation[2] < _VAGUE:
        warn(
            "this band does not fix the relaxation, so the fit's values and uncertainties are rough. Sweep a wider one."
        )
    deviation[2] *= fitted.time
    values = {name: float(number) for name, number in fitted._asdict().items()}
    return Relaxation(model, uncertainty=dict(zip(values, deviation.tolist(), strict=True)), misfit=misfit, **values)
