"""The junction and the feed between calibration frequencies, and how far that can be trusted."""

from functools import partial
from typing import NamedTuple

import numpy as np

from sixport_daq.calibration.applying.mismatch import FEWEST, Mismatch
from sixport_daq.core.arrays import Array, abs2, nearest
from sixport_daq.core.feed import PORTS
from sixport_daq.core.interpolate import SAME_FREQUENCY, rotation_rate
from sixport_daq.core.media import guide_frequency
from sixport_daq.core.model import REFERENCE, form_gains, to_forms, to_pairs

_FREQUENCIES = 6  # more would magnify the noise
_APART = 0.3  # of the interval; frequencies closer together than this would magnify their noise
_CENTRED = 3.0  # how much smoother the data must be on the side that already has more frequencies
_STEP = 8.0  # an interval's error over its neighbour's, from which it holds a step
_BY_CHANCE = 0.2  # the last term may be small by chance, so it counts as at least this much of the one before
_SLOW_ERRORS, _SLOW_FACTORS = (0.001, 0.02), (1, 5)  # the last term tells the error only if the series converges fast
_BEYOND_STEP = 1.5  # times the gap between the two sides' polynomials
_MOST_TURN, _MOST_TURN_BACK = np.radians(150), np.radians(60)  # between frequencies; more may be another turn, aliased
_RIPPLE, _EXPLAINED = 3e-4, 0.5  # error from which a mismatch is sought; and the share of it that one may leave
_FAR = 0.3  # 2 |A B| / (|A|² + |B|²) of a q-point beyond 6
_COUNTING, _UNEVEN = 3, np.radians(90)  # fine steps, and by how much the turns of all must differ
_LEAST_BEND = np.radians(30)  # over the band; a junction's own q-points may bend by less
_ALONE = 0.25  # of the change between two frequencies, which cannot check each other


class Stencils:
    """Piecewise polynomials that keep clear of steps (Harten et al. 1987), with an estimate of their error.

    Each interval starts from its two ends, and takes on one frequency at a time from the side where the data are
    smoother: p(x) = Σ c[k] Π_{j<k} (x - x[j]). `values` (frequencies, columns) are of about the size 1, on a rising
    `grid` of two frequencies or more.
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
        error = np.maximum(last, _BY_CHANCE * before * (self.order > 3)[:, None])
        error *= np.interp(error.max(axis=1), _SLOW_ERRORS, _SLOW_FACTORS)[:, None]
        size, middle = np.linalg.norm(error, axis=1), self._start + self._width / 2
        here, step = self._at(everywhere, np.full(len(middle), 0.5)), np.zeros(len(middle), dtype=bool)
        for other in (np.maximum(everywhere - 1, 0), np.minimum(everywhere + 1, everywhere[-1])):
            stands_out = (size > _STEP * size[other] + 1e-6) & (self._width < 2 * self._width[other])
            beyond = self._at(other, (middle - self._start[other]) / self._width[other])
            error = np.where(stands_out[:, None], np.maximum(error, _BEYOND_STEP * np.abs(beyond - here)), error)
            step |= stands_out
        return error, step


def resampled(grid: Array, values: Array, frequency: Array) -> tuple[Array, Array]:
    """Real `values` (grid,) at each frequency, NaN beyond the grid; and the variance that interpolating adds."""
    place = nearest(grid, frequency)
    on_grid = np.abs(frequency - grid[place]) <= SAME_FREQUENCY * frequency
    result, variance = np.where(on_grid, values[place], np.nan), np.zeros(len(frequency))
    if (between := ~on_grid & (frequency > grid[0]) & (frequency < grid[-1])).any():
        stencils = Stencils(grid, values[:, None])
        (error, step), (interval, t) = stencils.errors(), stencils.place(frequency[between])
        error = error[:, 0] + _ALONE * (stencils.order == 2) * np.abs(np.diff(values))
        result[between] = stencils(frequency[between])[:, 0]
        variance[between] = (error[interval] * np.where(step[interval], 1, 4 * t * (1 - t))) ** 2
    return result, variance


def _turned(forms: Array, angle: Array) -> Array:
    """The forms with each q-point rotated by `angle` about the origin."""
    cross = (forms[..., 1] + 1j * forms[..., 2]) * np.exp(1j * angle)
    return np.stack([forms[..., 0], cross.real, cross.imag, forms[..., 3]], axis=-1)


class LocalJunction(NamedTuple):
    """The junction at some frequencies, before any reading. They run along the last axis."""

    frequency: Array
    forms: Array  # (detectors, 4, rows)
    frequency_index: Array  # the nearest
    distance: Array  # from it, in Hz
    turn: Array  # (detectors, rows) e^(-jφ), with φ the rotation of the q-point since that frequency
    variance_terms: Array  # (3, detectors, rows) the variance of each response is these · (1, |Γ|², |Γ|⁴)
    aliased: Array  # where the grid is too coarse for the rotation

    def row(self, place: int) -> "LocalJunction":
        return LocalJunction(*(column[..., place : place + 1] for column in self))

    def variance(self, gamma: Array) -> Array:
        return _response_variance(self.variance_terms, gamma)


def _response_variance(terms: Array, gamma: Array) -> Array:
    square = abs2(gamma)
    return np.asarray(terms[0] + square * (terms[1] + square * terms[2]))


def _turns_in_guide(grid: Array, values: Array, cutoff: float) -> Array:
    """(intervals,) radians by which a waveguide turns `values` (frequencies, columns), whole turns included.

    Their phase is r f + k g, with g = √(f² - f_c²). Whole turns hide in r, but k shows in how the phase bends.
    """
    g, none = guide_frequency(grid, cutoff), np.zeros(len(grid) - 1)
    if not cutoff or len(grid) < 3:
        return none
    bend = g - np.interp(grid, grid[[0, -1]], g[[0, -1]])
    still = values * np.exp(-1j * np.outer(grid, rotation_rate(grid, values)))
    phase = np.unwrap(np.angle(still), axis=0)
    k = np.median(np.linalg.lstsq(np.column_stack([bend, grid - grid[0], np.full_like(g, g[0])]), phase)[0][0])
    return k * np.diff(g) if k * bend.max() > _LEAST_BEND else none


def _typical(error: Array) -> float:
    """Of (intervals, columns), whatever a step or a resonance does to a few."""
    return float(np.median(error.max(axis=1)))


class JunctionCurve:
    """A cable turns each q-point steadily with frequency. That and its ripple are taken out, and the rest interpolated.

    The rest includes a waveguide's dispersion, which is small on any grid that is fine enough for the turn itself.
    """

    def __init__(self, frequency: Array, pairs: Array, cutoff: float = 0.0) -> None:
        self._frequency = frequency
        self._forms = to_forms(pairs)
        self.rate = rotation_rate(frequency, cross := self._forms[..., 1] + 1j * self._forms[..., 2])
        self._mismatch: Mismatch | None = None
        if len(frequency) > 1:
            self._size = np.median(form_gains(self._forms), axis=0)[:, None]
            self._stencils = Stencils(frequency, self._still(pairs, self.rate))
            error, self._step = self._stencils.errors()
            if len(frequency) >= FEWEST and (ripple := _typical(error)) > _RIPPLE:
                # The mismatch may outweigh a far q-point, such as the reference detector's, and hide its turn.
                far = np.median(np.abs(cross), axis=0) < _FAR * self._size[:, 0]
                rate = np.where(far, np.median(self.rate), self.rate)
                mismatch = Mismatch.fitted(frequency, pairs, partial(self._still, rate=rate))
                behind = Stencils(frequency, self._still(mismatch.removed(frequency, pairs), rate))
                if _typical((left := behind.errors())[0]) < _EXPLAINED * ripple:
                    self._mismatch, self.rate, self._stencils, (error, self._step) = mismatch, rate, behind, left
            # Two frequencies cannot check each other: all of the change, turn included, may be curvature.
            alone = (self._stencils.order == 2)[:, None, None]
            change = np.abs(np.diff(self._forms, axis=0))
            self._error = error.reshape(change.shape) * self._size + _ALONE * alone * change
        # A delay turns q-points anticlockwise, so a large turn the other way is a larger one, aliased.
        turns = np.outer(np.diff(frequency), np.delete(self.rate, REFERENCE))
        widest = np.abs(turns).max(axis=1)
        # On an uneven grid the finer steps count the turns of the wider ones, which then only the ripple could spoil.
        counted = self._mismatch and np.count_nonzero(widest < _MOST_TURN) >= _COUNTING and np.ptp(widest) > _UNEVEN
        self._aliased = (widest > (2 * np.pi if counted else _MOST_TURN)) | (turns.mean(axis=1) < -_MOST_TURN_BACK)
        self._aliased |= _turns_in_guide(frequency, np.delete(cross, REFERENCE, axis=1), cutoff) > _MOST_TURN

    def _still(self, pairs: Array, rate: Array) -> Array:
        """(frequencies, columns): their forms without the turn, at about the size 1."""
        still = _turned(to_forms(pairs), -np.outer(self._frequency - self._frequency[0], rate))
        return np.asarray((still / self._size).reshape(len(still), -1))

    def locate(self, frequency: Array) -> tuple[Array, Array]:
        """The nearest calibration frequency's index, and the distance from it in Hz (exactly 0 on it)."""
        frequency_index = nearest(self._frequency, frequency)
        distance = frequency - self._frequency[frequency_index]
        return frequency_index, np.where(np.abs(distance) <= SAME_FREQUENCY * frequency, 0.0, distance)

    def forms(self, frequency: Array) -> Array:
        frequency_index, distance = self.locate(frequency)
        forms = self._forms[frequency_index]
        if (between := np.flatnonzero(distance)).size:
            hertz = frequency[between]
            still = self._stencils(hertz).reshape(-1, *forms.shape[1:]) * self._size
            pairs = to_pairs(_turned(still, np.outer(hertz - self._frequency[0], self.rate)))
            forms[between] = to_forms(self._mismatch.restored(hertz, pairs) if self._mismatch else pairs)
        return np.asarray(forms)

    def at(self, frequency: Array) -> LocalJunction:
        frequency_index, distance = self.locate(frequency)
        forms = np.ascontiguousarray(self.forms(frequency).transpose(1, 2, 0))
        turn = np.exp(-1j * np.outer(self.rate, distance))
        return LocalJunction(frequency, forms, frequency_index, distance, turn, *self._variance_terms(frequency))

    def variance(self, frequency: Array, gamma: Array) -> tuple[Array, Array]:
        """The variance of each response (points, detectors), and whether the grid is too coarse for the rotation."""
        terms, aliased = self._variance_terms(frequency)
        return _response_variance(terms, gamma).T, aliased

    def _variance_terms(self, frequency: Array) -> tuple[Array, Array]:
        """With errors e of a form's four numbers, the variance midway is e0² + |Γ|² (e1² + e2²) / 2 + |Γ|⁴ e3²."""
        if len(self._frequency) == 1:
            return np.zeros((3, len(self.rate), len(frequency))), np.zeros(len(frequency), dtype=bool)
        interval, t = self._stencils.place(frequency)
        between = self.locate(frequency)[1] != 0
        e = self._error[interval].T ** 2
        reach = between * np.where(self._step[interval], 1, 4 * t * (1 - t))  # a step may lie anywhere
        return np.array([e[0], (e[1] + e[2]) / 2, e[3]]) * reach**2, between & self._aliased[interval]


class DualCurve:
    """Two junctions, and a feed whose numbers (frequencies, states, 3) turn steadily as the q-points do."""

    def __init__(self, frequency: Array, pairs: Array, feed: Array, cutoff: float = 0.0) -> None:
        self._frequency, self._feed = frequency, feed
        self.ports = [JunctionCurve(frequency, pairs[:, port], cutoff) for port in PORTS]
        self.feed_rate = rotation_rate(frequency, feed)
        if len(frequency) > 1:
            still = np.ascontiguousarray((feed / self._turn(frequency)).reshape(len(feed), -1))
            self._stencils = Stencils(frequency, still.view(float))
            change = np.abs(np.diff(still.view(float), axis=0))
            error = self._stencils.errors()[0] + _ALONE * (len(frequency) == 2) * change
            self._variance = (error**2).reshape(len(error), feed.shape[1], -1).sum(axis=-1) / 2

    def _turn(self, frequency: Array) -> Array:
        return np.asarray(np.exp(1j * np.multiply.outer(frequency - self._frequency[0], self.feed_rate)))

    def pairs(self, frequency: Array) -> Array:
        return np.concatenate([to_pairs(curve.forms(frequency)) for curve in self.ports], axis=1)

    def feed(self, frequency: Array) -> tuple[Array, Array, Array]:
        """C1 to C3; the variance (points, states) that this gives each part of δ; and where the grid is too coarse."""
        frequency_index, distance = self.ports[0].locate(frequency)
        feed, coarse = self._feed[frequency_index], distance != 0
        variance = np.zeros(feed.shape[:2])
        if (between := np.flatnonzero(distance)).size:
            hertz = frequency[between]
            feed[between] = self._stencils(hertz).view(complex).reshape(len(hertz), -1, 3) * self._turn(hertz)
            interval, t = self._stencils.place(hertz)
            variance[between] = self._variance[interval] * (4 * t * (1 - t))[:, None] ** 2 / abs2(feed[between, :, -1])
            coarse[between] = np.diff(self._frequency)[interval] * np.abs(self.feed_rate[:, -1]).max() > _MOST_TURN
        return feed, variance, coarse
