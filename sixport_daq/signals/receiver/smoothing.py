"""Estimates of a slow quantity from each symbol's say in it, sums / weights. No symbol is smoothed by its own error."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.signal import lfilter

from sixport_daq.core.arrays import Array, abs2

_MEMORIES = (1, 2.5, 6, 15, 40, 120, 1000)  # symbols, over which smoothing may reach
_STEP_MEMORY, _STEP_APART = 12, 49  # symbols: on each side of a step, and within which there is only one
UNUSUAL = 9.0  # times the median size, or 6 standard deviations
_STRAIGHT = 32.0**3  # see `line`


def _before(both: Array, memory: float) -> Array:
    return np.asarray(lfilter([0, 1], [1, -np.exp(-1 / memory)], both))


def _mean(both: Array) -> Array:
    return np.asarray(both[0] / (both[1].real + 1e-9))


def smoothed(sums: Array, weights: Array, steps: Array | None = None) -> tuple[Array, float]:
    """The mean around each symbol, over the memory that predicts them best, and across none of the `steps`.

    Also the share of each error with which a loop would predict them best.
    """
    parts = np.split(np.stack([sums, weights]), [] if steps is None else steps, axis=1)
    best, least, share, least_ahead = np.zeros_like(sums), 0.0, 0.0, 0.0
    for memory in _MEMORIES:
        before = np.hstack([_before(part, memory) for part in parts])
        mean = _mean(before + np.hstack([_before(part[:, ::-1], memory)[:, ::-1] for part in parts]))
        cost, ahead = (weights @ abs2(one) - 2 * np.vdot(one, sums).real for one in (mean, _mean(before)))
        if cost < least:
            best, least = mean, cost
        if ahead < least_ahead:
            share, least_ahead = 1 - np.exp(-1 / memory), ahead
    return best, share


def steps_in(sums: Array, weights: Array) -> Array:
    """The symbols from which on the mean is suddenly another."""
    both = np.stack([sums, weights])
    before, after = (
        _before(both, _STEP_MEMORY),
        both + np.exp(-1 / _STEP_MEMORY) * _before(both[:, ::-1], _STEP_MEMORY)[:, ::-1],
    )
    jump = np.abs(_mean(after) - _mean(before)) * np.sqrt(before[1] * after[1] / (before[1] + after[1] + 1e-9))
    usual = np.median(jump[weights > 0])
    return np.flatnonzero((jump > UNUSUAL * usual) & (jump == maximum_filter1d(jump, _STEP_APART)))


def line(sums: Array, weights: Array, stiffness: float) -> tuple[float, float]:
    """The start and slope of a line through sums / weights. `stiffness` holds the slope near zero."""
    number = np.arange(len(sums))
    middle = weights @ number / weights.sum()
    slope = sums @ (number - middle) / (weights @ (number - middle) ** 2 + stiffness)
    return float(sums.sum() / weights.sum() - slope * middle), float(slope)


class Gain(NamedTuple):
    """By which symbols are divided."""

    log: Array  # (symbols,) complex: nepers, and radians that do not wrap
    turning: float = 0.0  # the phase's steady part, in radians a symbol
    steps: Array = np.empty(0, dtype=int)  # of the size
    shares: tuple[float, float] = (0.0, 0.0)  # for the phase and the size; see `smoothed`

    @property
    def factor(self) -> Array:
        return np.asarray(np.exp(self.log))

    def refined(self, raw: Array, meant: Array, trusted: Array) -> "Gain":
        """Nearer to raw / meant, and smooth."""
        size, phase, weights = np.exp(self.log.real), self.log.imag, abs2(meant) * trusted
        product = raw * np.exp(-1j * phase) * meant.conj() * trusted
        mean, sums = product.real.sum() / weights.sum(), weights * phase + product.imag / size
        start, turning = line(sums, weights, _STRAIGHT)
        steady, steps = start + turning * np.arange(len(raw)), steps_in(product.real, weights)
        wander, of_phase = smoothed(sums - steady * weights, weights)
        fading, of_size = smoothed(product.real - mean * weights, weights, steps)
        log = np.log(np.maximum(mean + fading, size / 5)) + 1j * (steady + wander)
        return Gain(log, turning, steps, (of_phase, of_size))
