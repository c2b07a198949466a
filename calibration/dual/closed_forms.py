"""A dual six-port's start values by the classical methods. All arrays run over the frequencies first.

Error boxes are bilinear maps (Engen and Hoer 1979): matrices M that take (x, 1) to a multiple of (y, 1).

Before that, each six-port is reduced to a four-port, from loads that need not be known (Engen 1978). Some w that is
bilinear in Γ, or in its conjugate, makes the ratios p = P / P4 three distances:

    p3 = |w|²,     p5 = k5 |w - w5|²,     p6 = k6 |w - w6|²,     with w5 real

Two of the differences give w, and the first equation is then a constraint on the five constants. Loads from a thru and
lines lie near one or two circles, where its linear form is all but singular, so the constants are found from a grid.
"""

from itertools import combinations

import numpy as np

from sixport_daq.core.arrays import Array, abs2, apply
from sixport_daq.core.least_squares import Active, Damping, Step, damped, minimise_each
from sixport_daq.core.model import MEASURING, REFERENCE, to_forms
from sixport_daq.core.solver import descend, linear_solution

_ANGLES = [pair for pair in combinations(np.radians(np.arange(60, 360, 60)), 2) if sum(pair) <= 2 * np.pi + 1e-9]
_SIZES = (1.0, 2.5)  # of the q-points, in units of the loads' RMS; the angles are q5's and q6's from q3
_RATIO_NULL = 0.2  # of a ratio's mean, below which it is trusted no better
_REDUCING_STEPS, _DAMPING = 30, Damping(first=0.1, after_gain=1 / 4, after_loss=4.0, least=0.0)
_SMALL = 1e-6  # for derivatives

_NULL = 0.1  # of a row's mean power, below which a reading is trusted no better
_STEPS = 6


def _grid() -> Array:
    """(starts, 5): ln k5, ln k6, w5, Re w6 and Im w6, for ratios with a mean of 1 and loads around the origin."""
    starts = []
    for size in _SIZES:
        for angles in _ANGLES:
            w5, w6 = size * (np.exp(1j * np.array(angles)) - 1) / np.hypot(size, 1)
            w6 *= abs(w5) / w5
            starts.append([0, 0, abs(w5), w6.real, w6.imag])
    return np.array(starts)


def _residuals(constants: Array, p: Array, sigma: Array) -> Array:
    """(trials, groups): |w|² - p3 in standard deviations, from constants (trials, 5) and p (trials, 3, groups)."""
    ln_k5, ln_k6, w5, u, v = np.moveaxis(constants[..., None], -2, 0)
    p3, p5, p6 = np.moveaxis(p, -2, 0)
    x = (p3 - p5 / np.exp(ln_k5) + w5**2) / (2 * w5)
    y = (p3 - p6 / np.exp(ln_k6) + u**2 + v**2 - 2 * u * x) / (2 * v)
    by_6 = y / v
    by_5 = (x - u * by_6) / w5
    slopes = np.stack([by_5 + by_6 - 1, by_5 / np.exp(ln_k5), by_6 / np.exp(ln_k6)], axis=-2)
    return np.asarray(np.nan_to_num((x**2 + y**2 - p3) / np.sqrt(abs2(slopes * sigma).sum(axis=-2))))


def reduced(power: Array, present: Array) -> Array:
    """Pairs (frequencies, 4, 2) for w, from the powers (frequencies, groups, 4) of the groups that are `present`."""
    ratio = np.where(present[:, None], (power[..., MEASURING] / power[..., [REFERENCE]]).mT, np.nan)
    mean = np.nansum(ratio, axis=2) / present.sum(axis=1, keepdims=True)
    starts = _grid()
    p = np.repeat(ratio / mean[..., None], len(starts), axis=0)  # one trial for each frequency and start
    sigma, constants = np.hypot(p, _RATIO_NULL), np.tile(starts, (len(power), 1))
    r = _residuals(constants, p, sigma)

    def step(active: Active, damping: Array) -> Step[tuple[Array, ...]]:
        here, before, data = constants[active], r[active], (p[active], sigma[active])
        slopes = np.stack([_residuals(here + _SMALL * one, *data) - before for one in np.eye(5)], axis=-2) / _SMALL
        matrix = damped(slopes @ slopes.mT, damping) + 1e-12 * np.eye(5)
        trial = here - np.linalg.solve(matrix, apply(slopes, before)[..., None])[..., 0].clip(-1, 1)
        after = _residuals(trial, *data)
        return Step((trial, after), (before**2).sum(axis=1) - (after**2).sum(axis=1), settled=False)

    minimise_each((constants, r), step, _REDUCING_STEPS, _DAMPING)
    best = (r**2).sum(axis=1).reshape(len(power), -1).argmin(axis=1)
    ln_k5, ln_k6, w5, u, v = constants[len(starts) * np.arange(len(power)) + best].T
    zero = np.zeros_like(u)
    slope = np.sqrt(mean * np.exp(np.column_stack([zero, ln_k5, ln_k6])))
    pairs = np.stack([slope, -slope * np.column_stack([zero, w5, u + 1j * v])], axis=-1)
    return np.insert(pairs, REFERENCE, [0, 1], axis=1)


def reflections(pairs: Array, power: Array) -> tuple[Array, Array]:
    """What one six-port makes of each group (frequencies, groups): the reflection ρ, and the incident power b.

    They solve P = b |A ρ + B|² for the powers (frequencies, groups, 4).
    """
    forms = np.repeat(to_forms(pairs), power.shape[1], axis=0).transpose(1, 2, 0)
    flat = power.reshape(-1, 4).T
    weight = 1 / np.hypot(flat, _NULL * flat.mean(axis=0))
    gamma = np.nan_to_num(descend(forms * weight[:, None], flat * weight, linear_solution(forms, flat)[0], _STEPS)[0])
    gamma = gamma.reshape(power.shape[:2])
    return gamma, power.sum(axis=-1) / abs2(pairs[:, None, :, 0] * gamma[..., None] + pairs[:, None, :, 1]).sum(axis=-1)


def bilinear(x: Array, y: Array, present: Array | bool = True) -> Array:
    """The map (..., 2, 2) that comes nearest to taking each x (..., points) to its y.

    Its entries (a, b, c, d), of length 1, minimise Σ |a x + b - c x y - d y|² with each term scaled alike.
    """
    rows = np.stack(np.broadcast_arrays(x, np.ones_like(x), -x * y, -y), axis=-1)
    rows = np.nan_to_num(rows / np.linalg.norm(rows, axis=-1, keepdims=True)) * np.asarray(present)[..., None]
    return np.asarray(np.linalg.svd(rows)[2][..., -1, :].conj().reshape(*rows.shape[:-2], 2, 2))


def mapped(matrix: Array, x: Array) -> Array:
    """y = (a x + b) / (c x + d), for maps (..., 2, 2) and x (...)."""
    (a, b), (c, d) = np.moveaxis(matrix, (-2, -1), (0, 1))
    return np.asarray((a * x + b) / (c * x + d))


def inverse(matrix: Array) -> Array:
    """(d, -b, -c, a): the inverse up to a factor, which a bilinear map does not notice."""
    return np.asarray(matrix[:, ::-1, ::-1].mT * np.array([[1, -1], [-1, 1]]))


def across(transmission: Array) -> Array:
    """The map from ρ2 to ρ1 = t² / ρ2 of a matched line."""
    return np.asarray(transmission[:, None, None] ** 2 * np.array([[0, 1], [0, 0]]) + np.array([[0, 0], [1, 0]]))


def stepped(step: Array | complex) -> Array:
    """The map (..., 2, 2) from Γ in a line's own impedance, which reflects `step`, to Γ in the reference."""
    return np.asarray(np.eye(2) + np.multiply.outer(step, 1 - np.eye(2)))


def line_axes(thru: Array, lines: list[Array]) -> Array:
    """Port 1's map X from ρ1 to w1, but for the order and the scale of its columns.

    Each argument maps w2 to w1, and  line thru⁻¹ = X diag(t², 1) X⁻¹.  The line with t² furthest from 1 is taken.
    """
    values, vectors = np.linalg.eig(np.nan_to_num(np.stack([line @ inverse(thru) for line in lines])))
    apart = np.abs(values[..., 0] - values[..., 1]) / (np.abs(values).sum(axis=-1) + 1e-300)
    return np.asarray(vectors[apart.argmax(axis=0), np.arange(len(thru))])
