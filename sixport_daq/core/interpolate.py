"""Interpolation over frequency of complex data that rotates, as anything behind a cable does."""

from collections.abc import Callable

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.units import format_frequency, format_span

SAME_FREQUENCY = 1e-9  # relative; covers frequencies that were written with ten digits
# Extra turns between nodes are believed only if they cut the misfit by this factor, and by more than this angle.
_CLEARLY_BETTER, _TELLING_ANGLE = 3.0, 0.03


def check_inside(grid: Array, frequency: Array, what: str, remedy: str) -> None:
    outside = ~((frequency >= grid[0] * (1 - SAME_FREQUENCY)) & (frequency <= grid[-1] * (1 + SAME_FREQUENCY)))
    if outside.any():
        covered = format_span(grid[0], grid[-1])
        raise InputError(f"{format_frequency(frequency[outside][0])} is outside {what} ({covered}). {remedy}")


def rotation_rate(grid: Array, values: Array) -> Array:
    """The mean rotation r of each column of `values` (nodes, ...), in radians per hertz.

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
    good = misfit <= _CLEARLY_BETTER * misfit.min(axis=0) + _TELLING_ANGLE**2 / 2 * np.abs(turns).mean(axis=0)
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


def resampler(grid: Array, values: Array, what: str) -> Callable[[Array], Array]:
    """A function that gives `values` at other frequencies within the grid."""
    rate = rotation_rate(grid, values)

    def turn(frequency: Array) -> Array:
        return np.asarray(np.exp(1j * np.multiply.outer(frequency - grid[0], rate)))

    curve = spline(grid, values / turn(grid))

    def resample(frequency: Array) -> Array:
        check_inside(grid, frequency, what, "Narrow the frequency range, or use data that covers it.")
        return np.asarray(curve(frequency) * turn(frequency))

    return resample
