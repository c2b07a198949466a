"""The load that is to be matched: Γ and its uncertainty over the wanted band, and the limit that it sets."""

from typing import NamedTuple

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.flags import flag_names
from sixport_daq.core.interpolate import SAME_FREQUENCY, Resampler, check_inside, rotation_rate
from sixport_daq.core.intervals import ELLIPSE_95, ellipse
from sixport_daq.core.results import Points, has_value, refuse_empty, subset
from sixport_daq.core.units import format_bands, format_frequency, format_span
from sixport_daq.files.results import one_trace

_FEWEST, _FEWEST_TO_JUDGE = 3, 5  # points in a band; and in a sweep, to tell whether it can be interpolated
_FEWEST_FOR_NOISE, _BESIDE = 12, 20  # points; and how many beyond the band's ends count
_BETWEEN = 41  # a band is judged at so many even steps too, as a network may change more quickly than the load
_FELT = 2  # further points on each side that an interpolation feels
_MISS = 0.1  # what an interpolation may miss by in the middle of a step, over the fourth difference there
_CORNERS = 16
_ONE_RESONANCE = 0.15  # relative; how well the halves of a band must add up to the whole


class Load(NamedTuple):
    frequency: Array  # rising
    gamma: Array
    outline: Array  # (corners, frequencies) a polygon around the 95 % ellipse

    @property
    def centre(self) -> float:
        return float(self.frequency[0] + self.frequency[-1]) / 2


def _roughness(frequency: Array, gamma: Array) -> Array:
    """The size of Γ's fourth difference at each point, without the turn of a cable."""
    if len(gamma) < _FEWEST_TO_JUDGE:
        return np.zeros(len(gamma))
    slow = gamma * np.exp(-1j * rotation_rate(frequency, gamma) * (frequency - frequency[0]))
    return np.pad(np.abs(np.diff(slow, 4)), 2, mode="edge")


class Measured:
    """One load's sweep, with the band from `low` to `high` in it. `name` is for messages."""

    def __init__(self, points: Points, name: str, low: float, high: float, uncertainty: float | None) -> None:
        refuse_empty(points)
        points = one_trace(points, "a match")
        usable = has_value(points) & (points.frequency > 0)
        if not usable.any():
            raise InputError(f"no point of {name} has a value. Measure it again.")
        self.points, self.name, self.low, self.high = subset(points, usable), name, low, high
        grid = self.points.frequency
        check_inside(grid, np.array([low, high]), name, "Choose a frequency in it, or sweep there.")
        slack = min(SAME_FREQUENCY * high, np.diff(grid).min(initial=np.inf) / 4)
        inside = (grid >= low - slack) & (grid <= high + slack)
        if low < high and inside.sum() < _FEWEST:
            raise InputError(
                f"{name} has {inside.sum()} of its points from {format_span(low, high)}, and a band takes {_FEWEST} or "
                "more. Sweep it in finer steps, or match at one frequency."
            )
        first, last = int(np.searchsorted(grid, low + slack, "right")) - 1, int(np.searchsorted(grid, high - slack))
        self._used = slice(max(first, 0), min(last, len(grid) - 1) + 1)  # with those that its ends lie between
        self._is_between = low < high or not inside.any()
        self.flags = self._warn_of_doubts(points)
        self._refuse_active()
        self.gamma = Resampler(grid, self.points.gamma, name)
        self._roughness = _roughness(grid, self.points.gamma)
        self._covariance, self.basis = self._uncertainty(uncertainty)
        self.band = self.at(np.union1d(grid[inside].clip(low, high), np.linspace(low, high, _BETWEEN)))
        self._refuse_active(self.band)

    def at(self, frequency: Array) -> Load:
        gamma, grid = self.gamma(frequency), self.points.frequency
        entries = [np.interp(frequency, grid, entry) for entry in self._covariance.reshape(-1, 4).T]
        covariance = np.transpose(entries).reshape(-1, 2, 2)
        place = np.interp(frequency, grid, np.arange(len(grid))) % 1
        miss = _MISS * 4 * place * (1 - place) * np.interp(frequency, grid, self._roughness)
        covariance = covariance + (miss**2 / 2)[:, None, None] * np.eye(2)
        if not covariance.any():
            return Load(frequency, gamma, gamma[None])
        outline = ellipse(gamma, covariance, ELLIPSE_95 / np.cos(np.pi / _CORNERS), _CORNERS)
        return Load(frequency, gamma, outline[:, :-1].T)

    def _around(self, more: int) -> slice:
        return slice(max(self._used.start - more, 0), self._used.stop + more)

    def _warn_of_doubts(self, every: Points) -> tuple[str, ...]:
        ends = self.points.frequency[self._around(_FELT * self._is_between)][[0, -1]]
        near = subset(every, (every.frequency >= ends[0]) & (every.frequency <= ends[1]))
        flags = flag_names(int(np.bitwise_or.reduce(near.flag_bits.astype(int))))
        if (missing := ~has_value(near)).any():
            where = format_bands(near.frequency, missing)
            warn(f"{self.name} has no value at {where}, so Γ there is a guess from its neighbours. Measure it again.")
        if (flagged := (near.flag_bits != 0) & ~missing).any():
            warn(
                f"the match rests on flagged points ({', '.join(flags)}) at {format_bands(near.frequency, flagged)}. "
                "Mend that and measure again before you build it."
            )
        if len(self.points) < _FEWEST_TO_JUDGE and self._is_between:
            warn(f"{self.name} has only {len(self.points)} points, so Γ between them is a guess. Sweep in finer steps.")
        return flags

    def _refuse_active(self, load: Load | None = None) -> None:
        frequency, gamma = load[:2] if load else (self.points.frequency[self._used], self.points.gamma[self._used])
        if (size := np.abs(gamma)).max() > 1 - 1e-9:
            raise InputError(
                f"{self.name} cannot be matched: |Γ| is {size.max():.3f} at "
                f"{format_frequency(frequency[size.argmax()])}, so the load takes no power there. An open, a short, a "
                "pure reactance and an active load have no match. Check the connection and the calibration."
            )

    def _uncertainty(self, added: float | None) -> tuple[Array, str]:
        """The covariances (points, 2, 2), and where they come from: stated, given, noise or none."""
        covariance, basis = self.points.covariance, "stated"
        unknown = np.isnan(covariance.sum(axis=(1, 2))) | (not self.points.budget)
        noise = self._noise() if unknown.any() else 0.0
        if unknown[self._used].any():
            basis = "given" if added is not None else "noise" if len(self.points) >= _FEWEST_FOR_NOISE else "none"
        covariance = np.where(unknown[:, None, None], noise**2 / 2 * np.eye(2), covariance)
        covariance = np.where(np.isinf(covariance).any(axis=(1, 2), keepdims=True), np.eye(2), covariance)
        return covariance + (added or 0) ** 2 / 2 * np.eye(2), basis

    def _noise(self) -> float:
        """Its RMS. A fourth difference has 70 times its variance, and a median size √ln 2 times its own RMS."""
        if len(self.points) < _FEWEST_FOR_NOISE:
            return 0.0
        return float(np.median(self._roughness[self._around(_BESIDE)]) / np.sqrt(70 * np.log(2)))

    def bode_fano(self) -> float:
        """The most return loss in dB that any lossless network gives over the band; NaN unless it is one resonance.

        For a resonator of the unloaded Q, and a relative bandwidth B, |Γ| ≥ exp(-π / (Q B)). Its Γ at the band's ends
        gives Q B = |Γ₁ - Γ₂| / √((1 - |Γ₁|²) (1 - |Γ₂|²)), whatever its coupling. That adds up along a resonator's
        circle and along no other path, which tells whether the load is one.
        """
        gamma = self.gamma(np.linspace(self.low, self.high, 3))
        taken = np.sqrt(1 - np.abs(gamma) ** 2)
        spans = np.abs(gamma[:, None] - gamma) / np.outer(taken, taken)
        whole = float(spans[0, 2])
        if not abs(spans[0, 1] + spans[1, 2] - whole) < _ONE_RESONANCE * whole:
            return np.nan
        return float(20 / np.log(10) * np.pi / whole)
