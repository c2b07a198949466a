"""Dips in |Γ| over frequency: where they are, and what tells them from noise and from a cable's ripple.

A lone resonance, behind a lossless line of any length, has  |Γ|² = A - D / (1 + u²),  u = (f² - f0²) / (2 f w).
Two reflections with a cable between them have  |Γ|² = A - D cos(2π f delay),  which falls again beyond each crest.
"""

from typing import NamedTuple

import numpy as np

from sixport_daq.core.arrays import Array

_FEWEST = 15  # frequencies; in fewer, noise cannot be told from the curve
_FOURTH = 0.6745 * 70**0.5  # the median |fourth difference| of noise whose standard deviation is 1
_AGAIN = 7.0  # times as far as a dip rises halfway, within which ripple falls again; a cosine does at 3
_TOTAL, _MATCHED = 0.5, 0.1  # of |Γ|²: a crest above the one, with a dip below the other, is like an antenna's
_SHALLOWEST = 0.01  # of the highest |Γ|
_AROUND = 15.0  # half-widths on each side of a dip in which ripple is looked for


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


class Dip(NamedTuple):
    frequency: float
    half_width: float
    floor: float  # |Γ| at its bottom
    rim: float  # and on its lower side
    ripple: bool


def _turns(size: Array, swing: float) -> list[int]:
    """The indices of crests and troughs by turns, from crest to crest, that differ by more than `swing`."""
    values, turns, way = size.tolist(), [0], 1
    for index, value in enumerate(values):
        if (further := way * (value - values[turns[-1]])) > 0:
            turns[-1] = index
        elif further < -swing:
            turns.append(index)
            way = -way
    return turns if way > 0 else turns[:-1]


def _dip(f: Array, size: Array, turns: list[int], place: int, noise: float) -> Dip:
    """The one at `turns[place]`. Its rim is the highest crest on each side before a deeper dip."""
    lowest, y, rims = turns[place], size**2, []
    for side in (turns[place::-1], turns[place:]):
        deeper = np.flatnonzero(size[side] < size[lowest])
        rims.append(size[side[: deeper[0] if deeper.size else None]].max())
    level, edges = (y[lowest] + min(rims) ** 2) / 2, []
    for way in (-1, 1):
        beyond = lowest + way * int((y[lowest::way] > level).argmax())
        edges.append(np.interp(level, y[[beyond - way, beyond]], f[[beyond - way, beyond]]))
    centre, width = np.mean(edges), (edges[1] - edges[0]) / 2
    first, last = np.searchsorted(f, [centre - _AROUND * width, centre + _AROUND * width])
    near = slice(first, last)
    ripple = is_ripple(f[None, near], y[None, near], np.array([lowest - first]), np.array([noise]))[0]
    return Dip(float(centre), float(width), float(size[lowest]), float(min(rims)), bool(ripple))


def find_dips(f: Array, size: Array, noise: float) -> list[Dip]:
    """Those of `size`, which is |Γ|, that its `noise` would not make. Wide, faint ones show in means of neighbours."""
    dips: list[Dip] = []
    least, count = _SHALLOWEST * size.max(), len(f)
    while True:
        turns = _turns(size, max(least, float(noise_range(np.array(1.15 * noise), count))))
        for place in range(1, len(turns), 2):
            dip = _dip(f, size, turns, place, noise)
            same = [old for old in dips if abs(old.frequency - dip.frequency) < max(old.half_width, dip.half_width)]
            if not same:
                dips.append(dip)
        if (whole := len(f) // 4) < _FEWEST or noise < least / 8:
            return sorted(dips)
        f, size, noise = *(one[: 4 * whole].reshape(whole, 4).mean(axis=1) for one in (f, size)), noise / 2
