"""Piecewise polynomials that keep clear of steps (Harten et al. 1987), with an estimate of their error.

Each interval starts from its two ends, and takes on one frequency at a time from the side where the data are smoother:
p(x) = Σ c[k] Π_{j<k} (x - x[j]).
"""

import numpy as np

from sixport_daq.core.arrays import Array

_FREQUENCIES = 6  # more would magnify the noise
_APART = 0.3  # of the interval; frequencies closer together than this would magnify their noise
_CENTRED = 3.0  # how much smoother the data must be on the side that already has more frequencies
_STEP = 8.0  # an interval's error over its neighbour's, from which it holds a step
_BY_LUCK = 0.2  # the last term may be small by chance, so it counts as at least this much of the one before
_SLOW_ERRORS, _SLOW_FACTORS = (0.001, 0.02), (1, 5)  # the last term tells the error only if the series converges fast
_BEYOND_STEP = 1.5  # times the gap between the two sides' polynomials


class Stencils:
    """For `values` (frequencies, columns) on a rising `grid` of two frequencies or more. Columns should be of the size
    1.
    """

    def __init__(self, grid: Array, values: Array) -> None:
        self._start, self._width = grid[:-1], np.diff(grid)
        count = len(self._width)
        self._frequencies = np.zeros((_FREQUENCIES, count))  # in units of the interval, from its start
        self._terms = np.zeros((_FREQUENCIES, count, values.shape[1]))
        self._frequencies[1], self._terms[0], self._terms[1] = 1, values[:-1], np.diff(values, axis=0)
        self.order = np.full(count, 2)
        everywhere = np.arange(count)
        ends, lean = np.stack([everywhere, everywhere + 1]), np.zeros(count)
        for k in range(2, _FREQUENCIES):
            gap = _APART * self._width
            sides = [
                np.searchsorted(grid, grid[ends[0]] - gap, "right") - 1,
                np.searchsorted(grid, grid[ends[1]] + gap),
            ]
            there = np.stack([sides[0] >= 0, sides[1] < len(grid)])
            frequency_index = np.clip(sides, 0, count)
            x = (grid[frequency_index] - self._start) / self._width
            product = np.where(there, (x[:, None] - self._frequencies[:k]).prod(axis=1), np.inf)
            terms = (
                np.stack([values[frequency_index[side]] - self._at(everywhere, x[side]) for side in (0, 1)])
                / product[..., None]
            )
            size = np.where(there, np.linalg.norm(terms, axis=-1), np.inf)
            side = (size[1] * _CENTRED ** np.sign(lean) < size[0]).astype(int)
            chosen = side, everywhere
            self._frequencies[k], self._terms[k] = np.where(there[chosen], x[chosen], 0), terms[chosen]
            ends[chosen] = frequency_index[chosen]
            lean += 2 * side - 1
            self.order += there[chosen]

    def _at(self, interval: Array, x: Array) -> Array:
        result = self._terms[-1, interval]
        for k in reversed(range(_FREQUENCIES - 1)):
            result = result * (x - self._frequencies[k, interval])[:, None] + self._terms[k, interval]
        return np.asarray(result)

    def place(self, where: Array) -> tuple[Array, Array]:
        """The interval of each point, and how far along it that is."""
        interval = np.clip(np.searchsorted(self._start, where) - 1, 0, len(self._start) - 1)
        return interval, (where - self._start[interval]) / self._width[interval]

    def __call__(self, where: Array) -> Array:
        return self._at(*self.place(where))

    def errors(self) -> tuple[Array, Array]:
        """The error to expect in the middle of each interval (intervals, columns), and which intervals hold a step."""
        everywhere = np.arange(len(self.order))
        sizes = np.abs(self._terms[1:] * np.cumprod(0.5 - self._frequencies[:-1], axis=0)[..., None])
        last, before = sizes[self.order - 2, everywhere], sizes[np.maximum(self.order - 3, 0), everywhere]
        error = np.maximum(last, _BY_LUCK * before * (self.order > 3)[:, None])
        error *= np.interp(error.max(axis=1), _SLOW_ERRORS, _SLOW_FACTORS)[:, None]
        size, middle = np.linalg.norm(error, axis=1), self._start + self._width / 2
        here, step = self._at(everywhere, np.full(len(middle), 0.5)), np.zeros(len(middle), dtype=bool)
        for other in (np.maximum(everywhere - 1, 0), np.minimum(everywhere + 1, everywhere[-1])):
            stands_out = (size > _STEP * size[other] + 1e-6) & (self._width < 2 * self._width[other])
            beyond = self._at(other, (middle - self._start[other]) / self._width[other])
            error = np.where(stands_out[:, None], np.maximum(error, _BEYOND_STEP * np.abs(beyond - here)), error)
            step |= stands_out
        return error, step
