"""Interpolation over frequency of complex data that rotates, as anything behind a cable does."""

from collections.abc import Callable

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.units import format_frequency, format_span

SAME_FREQUENCY = 1e-9  # relative; covers frequencies that were written with ten digits


def check_inside(grid: Array, frequency: Array, what: str, remedy: str) -> None:
    outside = ~((frequency >= grid[0] * (1 - SAME_FREQUENCY)) & (frequency <= grid[-1] * (1 + SAME_FREQUENCY)))
    if outside.any():
        covered = format_span(grid[0], grid[-1])
        raise InputError(f"{format_frequency(frequency[outside][0])} is outside {what} ({covered}). {remedy}")


def rotation_rate(grid: Array, values: Array) -> Array:
    """The mean rotation of each column of `values`, in radians per hertz."""
    rate = np.zeros(values.shape[1:])
    if len(grid) < 2:
        return rate
    steps = np.diff(grid).reshape(-1, *[1] * (values.ndim - 1))
    turns = values[1:] * values[:-1].conj()
    # The finest steps cannot alias, so they go first and unwrap the wider ones.
    finest = steps.ravel() <= steps.min() * 1.01
    rate = np.angle(turns[finest].sum(axis=0)) / steps[finest].mean()
    left = np.angle(turns * np.exp(-1j * rate * steps))
    return np.asarray(rate + (np.abs(turns) * left).sum(axis=0) / ((np.abs(turns) * steps).sum(axis=0) + 1e-300))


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
