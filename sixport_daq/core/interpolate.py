"""Interpolation over frequency of complex data that rotates, as anything behind a cable does."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.units import format_frequency, format_span

SAME_FREQUENCY = 1e-6  # relative; covers single precision, seven digits, and a counter with a good time base
# Extra turns between frequencies are believed only if they cut the misfit by this factor, and by more than this angle.
_CLEARLY_BETTER, _LEAST_ANGLE = 3.0, 0.03
_SURE_TURN = np.radians(120)  # over one step; nearer to half a turn, its direction is a guess
_LEAD = np.radians(10)  # over one step; what passes through a network lags, so a steady lead hides a whole turn
_EVEN = 1e-3  # relative difference between steps, from frequencies that were rounded
_STEADY = 0.9  # |Σ t| / Σ |t| of the turns t, from which a column counts as a delay
_SMALL = 0.03  # a column that stays below this may turn as it likes
_MISS = 0.1  # of a curve through every other frequency; the curve through all is some 16 times closer


def check_inside(grid: Array, frequency: Array, what: str, remedy: str) -> None:
    outside = ~((frequency >= grid[0] * (1 - SAME_FREQUENCY)) & (frequency <= grid[-1] * (1 + SAME_FREQUENCY)))
    if outside.any():
        covered = format_span(grid[0], grid[-1])
        raise InputError(f"{format_frequency(frequency[outside][0])} is outside {what} ({covered}). {remedy}")


def rotation_rate(grid: Array, values: Array) -> Array:
    """The mean rotation r of each column of `values` (frequencies, ...), in radians per hertz.

    Over the step h[k] a column turns by t[k] = v[k+1] v[k]*, and r should make Σ |t| (1 - cos(arg t - r h)) small.
    Wide steps fix r well, but only up to whole turns; fine steps count the turns, but may show nothing but noise.
    So each octave of step widths starts a candidate that the wider ones refine, and all steps then judge them.
    """
    if len(grid) < 2:
        return np.zeros(values.shape[1:])
    steps = np.diff(grid)[:, None]
    turns = (values[1:] * values[:-1].conj()).reshape(len(steps), -1)  # (steps, columns)
    octave = np.log2(steps[:, 0] / steps.min()).astype(int)
    rates = np.zeros((0, turns.shape[1]))  # (candidates, columns), as are the two sums behind them
    angles, spans = rates, rates
    for chosen in (octave == number for number in np.unique(octave)):
        start = np.angle(turns[chosen].sum(axis=0)) / steps[chosen].mean()
        angle, span = _unwrapped_sums(np.vstack([rates, start]), steps[chosen], turns[chosen])
        angles, spans = (np.vstack([sums, 0 * start]) + more for sums, more in ((angles, angle), (spans, span)))
        rates = angles / spans
    rates = np.divide(*_unwrapped_sums(rates, steps, turns))
    misfit = np.array([(np.abs(turns) - (turns * np.exp(-1j * rate * steps)).real).sum(axis=0) for rate in rates])
    good = misfit <= _CLEARLY_BETTER * misfit.min(axis=0) + _LEAST_ANGLE**2 / 2 * np.abs(turns).mean(axis=0)
    slowest = np.where(good, np.abs(rates), np.inf).argmin(axis=0)
    return np.asarray(rates[slowest, np.arange(len(slowest))].reshape(values.shape[1:]))


def _unwrapped_sums(rates: Array, steps: Array, turns: Array) -> tuple[Array, Array]:
    """Σ |t| arg t (candidates, columns), with each angle within half a turn of r h; and Σ |t| h (columns)."""
    weight = np.abs(turns)
    angles = [(weight * (rate * steps + np.angle(turns * np.exp(-1j * rate * steps)))).sum(axis=0) for rate in rates]
    return np.array(angles), (weight * steps).sum(axis=0) + 1e-300


def spline(grid: Array, values: Array) -> Callable[[Array], Array]:
    """A cubic spline along the first axis; constant if there is one point."""
    if len(grid) == 1:
        return lambda frequency: np.repeat(values, len(frequency), axis=0)
    from scipy.interpolate import CubicSpline

    curve: Callable[[Array], Array] = CubicSpline(grid, values)
    return curve


class Resampler:
    """Gives `values` (frequencies, ...) at other frequencies within the grid: v(f) = spline(v e^(-j r f)) e^(j r f).

    It warns once if the grid is too coarse for that. `what` names the data.
    """

    def __init__(self, grid: Array, values: Array, what: str) -> None:
        self._grid, self._what, self._warned = grid, what, False
        self._rate, self._guessed = _physical_rate(grid, values)
        self._slow = values / self._turn(grid)
        self._curve = spline(grid, self._slow)

    def _turn(self, frequency: Array) -> Array:
        return np.asarray(np.exp(1j * np.multiply.outer(frequency - self._grid[0], self._rate)))

    @cached_property
    def _coarse_steps(self) -> Array:
        """Those beside a frequency that its neighbours do not predict; all, if the rotation is a guess."""
        count, miss = len(self._grid), np.zeros(len(self._grid))
        for first in (1, 2) if count >= 5 else ():
            out = np.arange(first, count - 1, 2)
            curve = spline(np.delete(self._grid, out), np.delete(self._slow, out, axis=0))
            miss[out] = np.abs(curve(self._grid[out]) - self._slow[out]).reshape(len(out), -1).max(axis=1)
        return np.asarray(self._guessed | (np.maximum(miss[:-1], miss[1:]) > _MISS))

    def doubtful(self, frequency: Array) -> Array:
        """Which frequencies lie between two of the grid that are too far apart."""
        grid = self._grid
        if len(grid) < 2:
            return np.zeros(len(frequency), dtype=bool)
        step = np.searchsorted(grid[1:-1], frequency)
        between = np.minimum(frequency - grid[step], grid[step + 1] - frequency) > SAME_FREQUENCY * frequency
        return np.asarray(between & self._coarse_steps[step] if between.any() else between)

    def __call__(self, frequency: Array) -> Array:
        check_inside(self._grid, frequency, self._what, "Narrow the frequency range, or use data that covers it.")
        if not self._warned and (doubtful := frequency[self.doubtful(frequency)]).size:
            self._warned = True
            cause = "its phase may turn more than once" if self._guessed else "it changes too much"
            warn(
                f"{self._what} is too coarse at {format_span(doubtful.min(), doubtful.max())}: {cause} from one "
                "frequency to the next, so values between them are a guess. Save it with finer steps."
            )
        frequency = frequency.clip(*self._grid[[0, -1]])  # the tolerance may be many of a fine grid's steps
        return np.asarray(self._curve(frequency) * self._turn(frequency))


def _physical_rate(grid: Array, values: Array) -> tuple[Array, bool]:
    """`rotation_rate`, and whether it is a guess. On an even grid with the step h, r and r - 2π/h fit alike."""
    rate = rotation_rate(grid, values)
    if len(grid) < 2:
        return rate, False
    steps, turns = np.diff(grid), values[1:] * values[:-1].conj()
    angle = rate * np.quantile(steps, 0.25)  # the finer steps are what counts the turns
    rest = turns * np.exp(-1j * np.multiply.outer(steps, rate))
    is_delay = (np.abs(rest.sum(axis=0)) > _STEADY * np.abs(rest).sum(axis=0)) & (np.abs(values).max(axis=0) > _SMALL)
    passes_through = values.ndim == 3 and ~np.eye(values.shape[1], dtype=bool)
    lead = np.where(passes_through, _LEAD, _SURE_TURN / 2)
    if np.ptp(steps) < _EVEN * steps.mean():  # a lead this far beyond the limit is surely a lag
        rate = rate - (is_delay & (angle > 2 * lead)) * 2 * np.pi / steps.mean()
    return rate, bool(np.any(is_delay & ((angle > lead) | (angle < -_SURE_TURN))))
