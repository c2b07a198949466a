"""Averaging the noise of the junction over frequency, as far as the data support.

With the cable's rotation taken out, each of the junction's numbers is a Legendre series x(f) = Σ c[k] L_k(f), whose
coefficients are expected to fall as size x decay^k. Size and decay are chosen by the marginal likelihood, and each
frequency is weighted by its covariance. A stretch that this does not fit to its noise is split, so steps and resonances
stay.
"""

from itertools import product

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.linalg import cho_factor, cho_solve
from scipy.special import chdtri

from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, abs2, apply, as_matrix, as_xy, invert, outer
from sixport_daq.core.interpolate import rotation_rate
from sixport_daq.core.model import REFERENCE

_FEWEST, _TERMS = 6, 12  # frequencies in a stretch, and terms of its series
_SIZES, _DECAYS = (0.003, 0.03, 0.3, 3.0), (0.02, 0.05, 0.1, 0.18, 0.3, 0.45, 0.65)
_LINEAR = 0.03  # a frequency more uncertain than this is left as it is
_KEPT = 0.03  # share of a frequency's variance that stays, for what the tests below cannot see
_FALSE_ALARM, _TOLERANCE = 0.003, 1.2  # of those tests, and the factor on χ² that is let pass
_JUMP = 4.0  # times the median change between neighbours, from which a stretch is split just there
_ALIKE = 3.0  # standard deviations of the correlation between neighbours' residuals


def _chart(frequency: Array, pairs: Array, rate: Array) -> tuple[Array, Array]:
    """Numbers that are smooth over frequency (frequencies, n), and their derivatives by `tangent` (frequencies, n, n).

    For each detector: ln(|A|² + |B|²), and A / B or B / A, whichever stays smaller, less the rotation.
    """
    slope, constant, norm = pairs[..., 0], pairs[..., 1], abs2(pairs).sum(axis=-1)
    flip = (abs2(slope) / norm).min(axis=0) > (abs2(constant) / norm).min(axis=0)
    above, below, sign = np.where(flip, constant, slope), np.where(flip, slope, constant), np.where(flip, -1, 1)
    back = np.exp(1j * np.outer(frequency - frequency[0], sign * rate))
    gain = np.log(norm / norm[:, [REFERENCE]])
    slopes = np.zeros((len(pairs), *2 * (pairs.shape[1], tangent.EACH)))
    for detector, by_w in enumerate((-sign * norm / below**2 * back).T):
        slopes[:, detector, 0, detector, 0] = 1
        slopes[:, detector, 1:, detector, 1:] = as_matrix(by_w)
    chart = np.dstack([gain, as_xy(above / below * back)])
    return chart.reshape(len(pairs), -1), slopes.reshape(len(pairs), chart[0].size, -1)


def _series(frequency: Array, values: Array, weight: Array) -> tuple[Array, Array, float]:
    """The fitted values (frequencies, n), their covariance (frequencies, n, n), and the degrees of freedom taken.

    The coefficients minimise  Σ frequencies (x - L c)ᵀ weight (x - L c) + Σ (c[k] / (size x decay^k))².
    """
    terms, width = min(_TERMS, len(frequency)), values.shape[1]
    basis = legvander(2 * (frequency - frequency[0]) / np.ptp(frequency) - 1, terms - 1)
    matrix = np.tensordot(outer(basis), weight, axes=(0, 0)).transpose(0, 2, 1, 3).reshape(terms * width, -1)
    mean = values.mean(axis=0)
    side = (basis.T @ apply(weight, values - mean)).ravel()

    def precision(choice: tuple[float, float]) -> Array:
        return np.repeat(np.append(1, choice[0] * choice[1] ** np.arange(1, terms)).clip(1e-9) ** -2.0, width)

    def deviance(choice: tuple[float, float]) -> float:
        factor = cho_factor(matrix + np.diag(precision(choice)), check_finite=False)
        best = cho_solve(factor, side, check_finite=False)
        left = values - mean - basis @ best.reshape(terms, width)
        cost = (left * apply(weight, left)).sum() + precision(choice) @ best**2
        return float(cost + np.log(np.diag(factor[0]) ** 2 / precision(choice)).sum())

    posterior = invert(matrix + np.diag(precision(min(product(_SIZES, _DECAYS), key=deviance))))
    covariance = np.tensordot(outer(basis), posterior.reshape(terms, width, terms, width), axes=((1, 2), (0, 2)))
    return mean + basis @ (posterior @ side).reshape(terms, width), covariance, float((posterior * matrix).sum())


def _split(left: Array, freedom: float) -> int:
    """Where to split a stretch whose whitened residuals are `left` (frequencies, n), or 0 if they are noise."""
    count, width = left.shape
    each, jumps = (left**2).sum(axis=1), (np.diff(left, axis=0) ** 2).sum(axis=1) / 2
    limit = _TOLERANCE * chdtri(width, _FALSE_ALARM / count)
    if jumps.max() > limit and jumps.max() > _JUMP * np.median(jumps):
        return int(jumps.argmax()) + 1
    alike = (left[1:] * left[:-1]).sum() / np.sqrt(left[1:].size)
    fits = each.sum() < _TOLERANCE * chdtri(freedom, _FALSE_ALARM) and each.max() < limit and alike < _ALIKE
    return 0 if fits else count // 2


def smoothed(frequency: Array, pairs: Array, noise: Array, usable: Array, free: Array) -> tuple[Array, Array]:
    """The step (frequencies, n) to the smoothed junction, and the covariance that takes the place of `noise`.

    `noise` (frequencies, n, n) is independent from one frequency to the next. `free` marks the junction's coordinates
    that were fitted. Any after the junction's, such as a feed's, follow by their regression on those.
    """
    step, after, places = np.zeros(noise.shape[:2]), noise.copy(), np.flatnonzero(free)
    own = noise[:, places][:, :, places]
    least, most = np.linalg.eigvalsh(own)[:, [0, -1]].T
    some = np.flatnonzero(usable & (most < _LINEAR**2) & (least > 1e-12 * most))
    rate, stretches = rotation_rate(frequency[some], (pairs[..., 0].conj() * pairs[..., 1])[some]), [some]
    while stretches:
        if len(some := stretches.pop()) < _FEWEST:
            continue
        values, slopes = _chart(frequency[some], pairs[some], rate)
        values, slopes = values[:, places], slopes[:, places][:, :, places]
        whiten = np.linalg.inv(np.linalg.cholesky(slopes @ own[some] @ slopes.mT))
        fitted, covariance, taken = _series(frequency[some], values, whiten.mT @ whiten)
        left, freedom = apply(whiten, values - fitted), max(values.size - taken, 1)
        if split := _split(left, freedom):
            stretches += [some[:split], some[split:]]
            continue
        back, follows = np.linalg.inv(slopes), np.linalg.solve(own[some], noise[some][:, places]).mT
        follows[:, places] = np.eye(len(places))
        step[some] = apply(follows @ back, fitted - values)
        # Residuals smaller than the noise show an error that is itself smooth, and does not average away.
        stays = np.clip(abs(1 - (left**2).sum() / freedom) - np.sqrt(2 / freedom), _KEPT, 1)
        after[some] += (1 - stays) * follows @ (back @ covariance @ back.mT - own[some]) @ follows.mT
    return step, after
