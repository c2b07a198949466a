"""Dips in |Γ| over frequency: their shape, and what tells them from noise and from a cable's ripple.

A lone resonance, behind a lossless line of any length, has  |Γ|² = A - D / (1 + u²),  u = (f² - f0²) / (2 f w).
Two reflections with a cable between them have  |Γ|² = A - D cos(2π f delay),  which falls again beyond each crest.
"""

from typing import NamedTuple

import numpy as np

from sixport_daq.core.arrays import Array, apply
from sixport_daq.core.least_squares import Active, Step, damped, minimise_each

_STEPS, _SETTLED = 20, 1e-3  # of Gauss-Newton; and the last one's size in f0, in half-widths
_FEWEST = 15  # frequencies; in fewer, noise cannot be told from the curve
_FOURTH = 0.6745 * 70**0.5  # the median |fourth difference| of noise whose standard deviation is 1
_AGAIN = 7.0  # times as far as a dip rises halfway, within which ripple falls again; a cosine does at 3
_TOTAL, _MATCHED = 0.5, 0.1  # of |Γ|²: a crest above the one, with a dip below the other, is like an antenna's
_WINDOWS = (5.0, 3.0, 2.0, 1.0)  # half-widths on each side of a dip
_FEWEST_FITTED = 7


def scatter(size: Array) -> Array:
    """The standard deviation (traces,) of |Γ| (traces, frequencies) about a smooth curve; 0 if it cannot be told."""
    differences = np.sort(np.abs(np.diff(size, 4, axis=1)), axis=1)  # those that are unknown come last
    if size.shape[1] < _FEWEST:
        return np.zeros(len(size))
    count = np.isfinite(differences).sum(axis=1)
    return np.where(count >= _FEWEST - 4, differences[np.arange(len(size)), count // 2] / _FOURTH, 0)


def noise_range(noise: Array, count: int) -> Array:
    """From the lowest to the highest of so many points, which noise alone seldom exceeds."""
    return np.asarray(noise * (2 * np.sqrt(2 * np.log(count)) + 1))


def is_ripple(f: Array, y: Array, lowest: Array, noise: Array) -> Array:
    """Whether each trace's dip, at the index `lowest`, is one of a row that are about as wide as the crests between.

    `f` and `y`, which is |Γ|² or NaN, are (traces, frequencies). `noise` (traces,) is the scatter of |Γ|.
    """
    each, count = np.arange(len(y)), y.shape[1]
    least, place = y[each, lowest][:, None], np.arange(count) - lowest[:, None]
    away = np.abs(f - f[each, lowest][:, None])
    sides = [(np.where(way * place >= 0, y, np.nan)[:, ::way], away[:, ::way]) for way in (1, -1)]
    rim = np.minimum(*(np.fmax.reduce(side, axis=1, keepdims=True) for side, _ in sides))
    ripple = np.zeros(len(y), dtype=bool)
    for side, hertz in sides:
        top = np.fmax.accumulate(side, axis=1)
        fallen = (2 * top > least + rim) & (2 * side < least + top)
        fallen &= np.sqrt(top) - np.sqrt(side) > noise_range(noise, count)[:, None] / 2
        crest = top[each, end := fallen.argmax(axis=1)][:, None]
        half = (2 * side > least + crest).argmax(axis=1)
        # Two resonances close together look the same, but for the strong reflection between them.
        level = np.where(3 * y < 2 * least + crest, -1, 3 * y > least + 2 * crest)
        held = np.take_along_axis(level, np.maximum.accumulate(np.where(level, np.arange(count), 0), axis=1), axis=1)
        dips = (np.diff(held < 0, axis=1, prepend=False) & (held < 0)).sum(axis=1)
        pair = (dips < 3) & (crest[:, 0] > _TOTAL) & (least[:, 0] < _MATCHED)
        # Noise makes single points fall, and ripple as many as there are in the dip.
        lasts = 2 * fallen.sum(axis=1) >= (np.isfinite(side) & (np.arange(count) < half[:, None])).sum(axis=1).clip(1)
        ripple |= lasts & (hertz[each, end] <= _AGAIN * hertz[each, half]) & ~pair
    return ripple


def fit_dips(x: Array, y: Array, weight: Array, start: Array) -> tuple[Array, Array, Array, Array]:
    """All but `start` (spots, 4), which is A, D, f0 and ln w, are (spots, frequencies).

    Returns those four as fitted, df0 / dy, χ², and whether it settled.
    """
    p, root = start.copy(), np.sqrt(weight)
    influence, chi2, settled = np.empty(x.shape), np.empty(len(x)), np.empty(len(x), dtype=bool)

    def step(spots: Active, _: Array) -> Step[tuple[Array, ...]]:
        top, depth, centre, log_width = p[spots].T[..., None]
        u = (x[spots] - centre) / (width := np.exp(log_width))
        shape = 1 / (1 + u**2)
        slope = -2 * depth * u * shape**2
        jacobian = np.stack([np.ones_like(u), -shape, slope / width, slope * u], axis=-1) * root[spots, :, None]
        residual = (y[spots] - top + depth * shape) * root[spots]
        gain = np.linalg.solve(damped(jacobian.mT @ jacobian, 1e-9) + 1e-12 * np.eye(4), jacobian.mT)
        change = apply(gain, residual)
        longest, still = np.abs(change).max(axis=1), np.abs(change[:, 2]) < _SETTLED * width[:, 0]
        moved = p[spots] + change / longest.clip(1)[:, None]
        return Step(
            (moved, gain[:, 2] * root[spots], (residual**2).sum(axis=1), still), np.inf, still & (longest < _SETTLED)
        )

    minimise_each(state := (p, influence, chi2, settled), step, _STEPS)
    return state


class Smoothed(NamedTuple):
    size: Array  # |Γ| (frequencies,): the fitted curve around the dip, and as it was further out
    frequency: float
    uncertainty: float  # of that, from the scatter
    speed: float  # |dΓ / df| there


def smoothed_dip(f: Array, size: Array, best: int, rim: float, noise: float) -> Smoothed | None:
    """The widest fit around the index `best` that leaves only the `noise`. `size` is |Γ| or NaN, (frequencies,)."""
    y, least = size**2 - 2 * noise**2, size[best] ** 2  # noise adds that much on average
    middle, width = f[best], np.ptp(f)
    above = (2 * size**2 > least + rim**2) & (size > size[best] + 4 * noise)
    if (below := f[above & (f < middle)]).size and (beyond := f[above & (f > middle)]).size:
        middle, width = (below[-1] + beyond[0]) / 2, (beyond[0] - below[-1]) / 2
    x = (f**2 - middle**2) / (2 * f.clip(1) * width)
    for window in _WINDOWS:
        if (count := (near := (np.abs(x) <= window) & np.isfinite(y)).sum()) < _FEWEST_FITTED:
            break
        p = np.array([[rim**2, rim**2 - least, 0, 0]])
        for _ in range(2):  # the weights follow the curve, as those of the points would favour the low ones
            variance = 4 * noise**2 * (_curve(p[0], x[near]).clip(0) + noise**2)
            p, gain, misfit, settled = fit_dips(x[None, near], y[None, near], 1 / variance[None], p)
        excess = misfit[0] / (count - 4)
        if settled[0] and p[0, 1] > 0 and abs(p[0, 2]) < 1 and excess < 1.3 + 4 * np.sqrt(2 / (count - 4)):
            centre = p[0, 2] * width + np.hypot(p[0, 2] * width, middle)
            uncertainty = width * np.sqrt((gain[0] ** 2 * variance).sum() * excess)
            fitted = np.where(near, np.sqrt(_curve(p[0], x).clip(0)), size)
            return Smoothed(fitted, float(centre), float(uncertainty), np.sqrt(p[0, 1]) / np.exp(p[0, 3]) / width)
    return None


def _curve(p: Array, x: Array) -> Array:
    top, depth, centre, log_width = p
    return np.asarray(top - depth / (1 + ((x - centre) / np.exp(log_width)) ** 2))
