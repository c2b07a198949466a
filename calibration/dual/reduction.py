"""A six-port as a four-port, from loads that need not be known (Engen 1978).

Some w that is bilinear in Γ, or in its conjugate, makes the ratios p = P / P4 three distances:

    p3 = |w|²,     p5 = k5 |w - w5|²,     p6 = k6 |w - w6|²,     with w5 real

Two of the differences give w, and the first equation is then a constraint on the five constants. Loads from a thru and
lines lie near one or two circles, where its linear form is all but singular, so the constants are found from a grid.
"""

from itertools import combinations

import numpy as np

from sixport_daq.core.arrays import Array, abs2, apply
from sixport_daq.core.least_squares import Active, Damping, Step, damped, minimise_each
from sixport_daq.core.model import MEASURING, REFERENCE

_ANGLES = [pair for pair in combinations(np.radians(np.arange(60, 360, 60)), 2) if sum(pair) <= 2 * np.pi + 1e-9]
_SIZES = (1.0, 2.5)  # of the q-points, in units of the loads' RMS; the angles are q5's and q6's from q3
_NULL = 0.2  # of a ratio's mean, below which it is trusted no better
_STEPS, _DAMPING = 30, Damping(first=0.1, after_gain=1 / 4, after_loss=4.0, least=0.0)
_SMALL = 1e-6  # for derivatives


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
    sigma, constants = np.hypot(p, _NULL), np.tile(starts, (len(power), 1))
    r = _residuals(constants, p, sigma)

    def step(active: Active, damping: Array) -> Step[tuple[Array, ...]]:
        here, before, data = constants[active], r[active], (p[active], sigma[active])
        slopes = np.stack([_residuals(here + _SMALL * one, *data) - before for one in np.eye(5)], axis=-2) / _SMALL
        matrix = damped(slopes @ slopes.mT, damping) + 1e-12 * np.eye(5)
        trial = here - np.linalg.solve(matrix, apply(slopes, before)[..., None])[..., 0].clip(-1, 1)
        after = _residuals(trial, *data)
        return Step((trial, after), (before**2).sum(axis=1) - (after**2).sum(axis=1), settled=False)

    minimise_each((constants, r), step, _STEPS, _DAMPING)
    best = (r**2).sum(axis=1).reshape(len(power), -1).argmin(axis=1)
    ln_k5, ln_k6, w5, u, v = constants[len(starts) * np.arange(len(power)) + best].T
    zero = np.zeros_like(u)
    slope = np.sqrt(mean * np.exp(np.column_stack([zero, ln_k5, ln_k6])))
    pairs = np.stack([slope, -slope * np.column_stack([zero, w5, u + 1j * v])], axis=-1)
    return np.insert(pairs, REFERENCE, [0, 1], axis=1)
