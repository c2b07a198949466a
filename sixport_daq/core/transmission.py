"""What passes through a two-port one way: insertion loss, phase and group delay."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sixport_daq.core.arrays import Array, as_xy
from sixport_daq.core.errors import InputError, suggest, warn
from sixport_daq.core.flags import Flag, FlaggedPoints
from sixport_daq.core.positions import number_groups
from sixport_daq.core.units import format_bands

if TYPE_CHECKING:
    from sixport_daq.core.results import Points

_QUANTITIES = ("magnitude", "insertion_loss", "gain", "phase")
_SURE_TURN = np.radians(120)  # in one step; nearer to half a turn, its direction is a guess
_LEAD = np.radians(10)  # in the median step; what passes through a network lags, so such a lead hides whole turns
_CLEAR = 3.0  # times its uncertainty; a smaller transmission has no phase to speak of


@dataclass(frozen=True, eq=False)
class GroupDelay(FlaggedPoints):
    """In seconds, at each point of a transmission. It has the flags of all points that it rests on, and two more:

    coarse-grid where the step is too wide to unwrap the phase, and noisy where the phase is lost in the uncertainty.
    """

    delay: Array
    uncertainty: Array
    flag_bits: Array


def _along_trace(frequency: Array, value: Array, covariance: Array, bits: Array, aperture: int) -> tuple[Array, ...]:
    """τ = -(φ[b] - φ[a]) / 2π (f[b] - f[a]), where a and b lie `aperture` points to either side, or at the ends.

    var φ = nᵀ C n, with n = j S / |S|² as (x, y). The two ends count as independent.
    """
    across = as_xy(1j / value.conj())  # (points, 2)
    variance = np.einsum("pi,pij,pj->p", across, covariance, across)
    lost = ~np.isfinite(value) | (np.abs(value) ** 2 <= _CLEAR**2 * np.trace(covariance, axis1=1, axis2=2))
    turn = np.nan_to_num(np.angle(value[1:] * value[:-1].conj()))  # (steps,)
    clear = ~lost[1:] & ~lost[:-1]
    coarse = clear & ((np.abs(turn) > _SURE_TURN) | (clear.any() and np.median(turn[clear]) > _LEAD))
    bits = bits | Flag.NOISY * lost
    step_bits = bits[1:] | bits[:-1] | Flag.COARSE_GRID * coarse
    a, b = ((np.arange(len(value)) + shift).clip(0, len(value) - 1) for shift in (-aperture, aperture))
    for flag in Flag:
        count = np.r_[0, np.cumsum((step_bits & flag) != 0)]
        bits = bits | flag * (count[b] > count[a])
    phase, span = np.r_[0, np.cumsum(turn)] + 0 * value.real, 2 * np.pi * (frequency[b] - frequency[a])
    delay = (phase[a] - phase[b]) / span
    bits = bits | Flag.NO_VALUE * ~np.isfinite(delay)
    return np.where(np.isfinite(delay), delay, np.nan), np.sqrt(variance[a] + variance[b]) / span, bits


def group_delay(points: "Points", aperture: int = 1) -> GroupDelay:
    """Of each load by itself, and each of its levels. `points` hold the transmission in the place of Γ."""
    delay, uncertainty, bits = np.zeros(len(points)), np.zeros(len(points)), points.flag_bits.astype(int)
    covariance, load = points.covariance, np.unique(points.load, return_inverse=True)[1]
    if points.level is not None and len(number_groups(load, points.frequency)[1]) < len(load):
        load = number_groups(load, points.level)[0]
    order = np.lexsort((points.frequency, load))
    with np.errstate(all="ignore"):
        for rows in np.split(order, np.flatnonzero(np.diff(load[order])) + 1):
            trace = (points.frequency[rows], points.gamma[rows], covariance[rows], bits[rows])
            delay[rows], uncertainty[rows], bits[rows] = _along_trace(*trace, aperture)
    return GroupDelay(delay, uncertainty, bits)


def too_coarse(points: "Points", delay: GroupDelay) -> str:
    """The bands in which the step is too wide for a group delay, in words; empty if there are none."""
    grid = np.unique(points.frequency)
    coarse = (delay.flag_bits & ~points.flag_bits.astype(int) & Flag.COARSE_GRID) != 0
    return format_bands(grid, np.isin(grid, points.frequency[coarse]))


class Transmission:
    """S21 or S12: arrays against frequency, or the numbers of one point."""

    def __init__(self, points: "Points") -> None:
        self._points = points
        self.frequency, self.load, self.flag_bits = points.frequency, points.load, points.flag_bits
        self.value, self.budget = points.gamma, points.budget
        self.phase = points.phase  # in degrees
        self.insertion_loss = points.return_loss  # in dB, between matched ports
        self.gain = -self.insertion_loss

    @property
    def flags(self) -> list[tuple[str, ...]]:
        return self._points.flags

    @property
    def covariance(self) -> Array:
        """The 2x2 covariance of the real and the imaginary part: the sum of the budget."""
        return self._points.covariance

    @property
    def uncertainty(self) -> Any:
        """The RMS distance to the true value that the covariance predicts."""
        return self._points.uncertainty

    def interval(self, quantity: str) -> tuple[Any, Any]:
        """95 % limits (low, high) of magnitude, insertion_loss, gain or phase. A loss may have no upper one."""
        if quantity not in _QUANTITIES:
            raise InputError(f"a transmission has no interval for {quantity!r}. {suggest(quantity, _QUANTITIES)}")
        low, high = self._points.interval(quantity if quantity in ("magnitude", "phase") else "return_loss")
        return (-high, -low) if quantity == "gain" else (low, high)

    def group_delay(self, aperture: int = 1) -> GroupDelay:
        """From the phase `aperture` points to either side. More points give less noise and less detail.

        Errors that neighbours share, such as the calibration's, mostly cancel. The uncertainty takes no credit for it.
        """
        if not isinstance(aperture, int | np.integer) or aperture < 1:
            raise InputError(f"the aperture is a number of points, 1 or more, not {aperture!r}.")
        if not np.ndim(self.value):
            raise InputError("one point has no group delay. Take it of a sweep: `sweep.s21.group_delay()`.")
        delay = group_delay(self._points, min(aperture, len(self)))
        if bands := too_coarse(self._points, delay):
            warn(f"the step is too coarse to unwrap the phase at {bands}, so its group delay is a guess. Add points.")
        return delay

    def __len__(self) -> int:
        return len(self._points)

    def __repr__(self) -> str:
        return f"<Transmission: {np.size(self.value)} points, {np.count_nonzero(self.flag_bits)} flagged>"
