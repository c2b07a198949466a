"""A sweep's resonance with its 10 dB bandwidth, and a probe's at each spot of a map. `circle` fits both."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.errors import InputError
from sixport_daq.core.flags import Flag, FlaggedPoints
from sixport_daq.core.positions import AXES, number_groups
from sixport_daq.core.readings import number_names
from sixport_daq.core.results import Points, with_values
from sixport_daq.summaries.circle import FEWEST, LINE, Guess, Traces, fit_circles, matrix_power, times
from sixport_daq.summaries.dips import is_ripple, noise_range, scatter
from sixport_daq.summaries.q_factors import RANDOM, RESOLVED, Resonance, Trace, covariance_of, fitted_curve, search

# Of a sweep
_MATCHED = 10 ** (-10 / 20)  # |Γ| at 10 dB of return loss
_GRAZING = 0.8  # of that
_RIPPLE = 0.05  # in |Γ|; a good load has deep dips that are no resonances
_EDGE_STEP = 0.75  # of the bandwidth
_DIP = 3.0  # dB by which a resonance stands out from both sides
# Of a map
_SHALLOWEST, _CLEAR = 0.02, 6.0  # a dip in |Γ|² is deeper than this, and than so many times its scatter
_WINDOW = 5.0  # half-widths on each side of the dip; further out there may be other resonances


def _crossing(frequency: Array, size: Array, flags: Array) -> tuple[float, float] | None:
    """Where |Γ| first rises to _MATCHED, going out from the second point; and the widest step on the way."""
    beyond = np.flatnonzero(size[1:] > _MATCHED) + 1
    if not beyond.size or (last := beyond[0]) == 1 or flags[: last + 1].any():
        return None
    # For a lone resonance |Γ|² / (1 - |Γ|²) is a parabola in frequency.
    near, between = slice(last - 2, last + 1), np.linspace(frequency[last - 1], frequency[last], 201)
    square = np.minimum(size[near], 0.99) ** 2
    curve = np.polynomial.Polynomial.fit(frequency[near], square / (1 - square), 2)
    edge = between[np.abs(curve(between) - _MATCHED**2 / (1 - _MATCHED**2)).argmin()]
    return float(edge), float(np.abs(np.diff(frequency[1 : last + 1])).max())


def _fit_at(points: Points, hertz: float) -> Resonance | None:
    """The one that makes the dip there, if a circle fits it."""
    if np.isfinite((trace := Trace.of(points)).gamma).sum() < FEWEST:
        return None
    nearest = min(search(trace).found, key=lambda one: abs(one.frequency - hertz) / one.width, default=None)
    if nearest is None or nearest.flag_bits & (Flag.MISFIT | Flag.COARSE_GRID):
        return None
    return nearest if abs(nearest.frequency - hertz) < nearest.width / 2 else None


def _best_match(fit: Resonance) -> float:
    """Where the fitted |Γ| is least. That is f0, unless a mismatch tilts the circle."""
    hertz = fit.frequency
    for widths in (0.5, 0.002):
        around = hertz + fit.width * np.linspace(-widths, widths, 501)
        hertz = around[np.nanargmin(np.abs(fitted_curve(fit, around)))]
    return float(hertz)


def sweep_resonance(points: Points) -> dict[str, Any] | None:
    """None if it would rest on a flagged point. It is resolved if it spans two of the steps at its minimum."""
    if len(points) < 3 or not np.all(np.diff(points.frequency) > 0):
        return None
    frequency, size = points.frequency, np.abs(points.gamma)
    sound = np.where((points.flag_bits == 0) & np.isfinite(size), size, np.nan)
    best, noise = int(np.nan_to_num(size, nan=np.inf).argmin()), scatter(sound[None])
    rims = [np.nan_to_num(size[side]).max() for side in (slice(best, None, -1), slice(best, None))]
    clear = max(6 * np.nan_to_num(points.uncertainty[best]), noise_range(noise, len(size))[0], _RIPPLE)
    near = slice(max(best - 1, 0), best + 2)
    if points.flag_bits[near].any() or not min(rims) > max(size[best] * 10 ** (_DIP / 20), size[best] + clear):
        return None
    if is_ripple(frequency[None], sound[None] ** 2, np.array([best]), noise)[0]:
        return None
    # Where several points are as low but for noise, the lowest says little.
    is_noisy = np.count_nonzero(sound < size[best] + 6 * noise[0]) > 2
    if fit := _fit_at(points, frequency[best]):
        centre, by_noise, speed = _best_match(fit), fit.u_frequency, np.inf
    else:
        curve = np.polynomial.Polynomial.fit(frequency[near], size[near] ** 2, 2)  # |Γ|² is a parabola near its minimum
        centre = curve.deriv().roots()[0].real
        speed = np.abs(np.diff(points.gamma[near])).sum() / np.ptp(frequency[near])
        by_noise = np.std(frequency[sound < size[best] + 3 * noise[0]]) if is_noisy else np.nan
    if fit and is_noisy:
        best = int(np.abs(frequency - centre).argmin().clip(1, len(size) - 2))
        if points.flag_bits[near := slice(best - 1, best + 2)].any():
            return None
        size = np.where(np.isnan(smooth := np.abs(fitted_curve(fit, frequency))), size, smooth)
        if size[best] > noise[0]:  # a match that is lost in the noise keeps what was measured
            points = with_values(points, size * np.exp(1j * np.angle(points.gamma)))
    outwards = [slice(best + 1, None, -1), slice(best - 1, None)]
    low, high = (_crossing(frequency[side], size[side], points.flag_bits[side]) for side in outwards)
    # A dip that only just reaches 10 dB is narrow there, however wide it is.
    if low and high and size[best] > _GRAZING * _MATCHED:
        too_few = high[0] - low[0] < 2 * np.diff(frequency[near]).max()
        low, high = (None, None) if too_few or (is_noisy and size[best] > _MATCHED - noise[0]) else (low, high)
    if low and high:
        width = high[0] - low[0]
        resolved = width >= 2 * np.diff(frequency[near]).max()
        # A segmented sweep may be fine at the minimum, and leave an edge in a step that is too wide to place it.
        low, high = (edge if edge[1] <= _EDGE_STEP * width else None for edge in (low, high))
    else:  # without both edges, its width is that at half its depth
        resolved = size[near].max() ** 2 <= (size[best] ** 2 + max(rims) ** 2) / 2
    sure = fit if fit and not fit.flag_bits & (Flag.NOISY | Flag.AMBIGUOUS) else None
    # Without the fit, roughly: an error of Γ moves the minimum by the frequency in which the locus travels that far.
    return {
        "frequency": float(centre),
        "uncertainty": float(np.fmax(points.uncertainty[best] / speed, by_noise)),
        "return_loss": float(min(points.return_loss[best], 300)),
        "return_loss_interval": tuple(map(float, points[best].interval("return_loss"))),
        "low": low[0] if low and resolved else None,
        "high": high[0] if high and resolved else None,
        "bandwidth": high[0] - low[0] if low and high and resolved else None,
        "resolved": bool(resolved),
        **{name: sure and getattr(sure, name) for name in ("loaded_q", "u_loaded", "unloaded_q", "u_unloaded")},
    }


@dataclass(frozen=True, eq=False)
class Resonances(FlaggedPoints):
    """Arrays with one entry for each spot."""

    position: Array  # (spots, 3)
    load: Array
    frequency: Array  # Hz; NaN where there is none inside the band
    uncertainty: Array  # Hz, from noise and drift; the calibration's error is much the same at all spots
    flag_bits: Array

    @property
    def shift(self) -> Array:
        """In hertz, from the median of the sound spots."""
        known = np.isfinite(self.frequency)
        sound = known & (self.flag_bits == 0)
        among = self.frequency[sound if sound.any() else known]
        return np.asarray(self.frequency - (np.median(among) if among.size else np.nan))


def _of_spots(f: Array, gamma: Array, noise: Array, drift: Array, bits: Array) -> tuple[Array, Array, Array]:
    """f0, its uncertainty and its flags (spots,), from (spots, frequencies) in rising order and 2x2 covariances."""
    y, variance = abs2(gamma), np.trace(noise, axis1=2, axis2=3)
    known, each = np.isfinite(y), np.arange(len(y))
    lowest, high = np.where(known, y, np.inf).argmin(axis=1), np.where(known, y, 0)
    with_gaps = np.where(known, y, np.nan)
    ripple = is_ripple(f, with_gaps, lowest, scatter(np.sqrt(with_gaps)))
    y = np.nan_to_num(y, posinf=0)
    place, least = np.arange(y.shape[1]) - lowest[:, None], y[each, lowest]
    depth = high.max(axis=1) - least
    rims = [np.where(side, high, 0).max(axis=1) - least for side in (place <= 0, place >= 0)]
    clear = np.maximum(_SHALLOWEST, _CLEAR * np.sqrt(np.median(2 * y * variance, axis=1)))
    dips = (depth > clear) & (known.sum(axis=1) >= FEWEST) & ~ripple
    inside = np.minimum(*rims) > clear

    # The first guess of w is half the way between the nearest points on each side that are half up the dip.
    middle = f[each, lowest]
    offset, above = (f**2 - middle[:, None] ** 2) / (2 * f.clip(1)), high > (least + depth / 2)[:, None]
    reach = [np.abs(np.where(above & side, offset, np.inf)).min(axis=1) for side in (place < 0, place > 0)]
    step = np.where(np.abs(place) == 1, np.abs(offset), 0).max(axis=1)
    width = np.minimum(np.minimum(*reach), np.ptp(f, axis=1))
    x = offset / width[:, None]
    near = (np.abs(x) <= _WINDOW) | (np.abs(place) < FEWEST)
    centre, half_width, uncertainty, diameter = np.full((4, len(y)), np.nan)
    if (some := dips & inside & ((known & near).sum(axis=1) >= FEWEST)).any():
        traces = Traces(f[some], np.where(near, gamma, np.nan)[some], noise[some] if variance[known].all() else None)
        fit = fit_circles(
            traces, Guess(*(one[some, None] for one in (middle, width, np.sqrt(least / (least + depth + 1e-12)))))
        )
        circles = fit.circles
        centre[some], half_width[some], diameter[some] = (
            circles.frequency.T[0],
            circles.half_width.T[0],
            circles.d.real.T[0],
        )
        drifted = np.abs(times(matrix_power(drift[some], 0.5), fit.influence[:, LINE])).sum(axis=1)  # it is not random
        uncertainty[some] = circles.reach[:, 0] * np.sqrt(fit.covariance[:, LINE, LINE] + drifted**2)

    at_edge = dips & ~(inside & ~(centre <= f[:, 0]) & ~(centre >= f[:, -1]))
    coarse = ~at_edge & (half_width < RESOLVED * step)
    fitted = ~at_edge & (diameter > 0) & (coarse | (uncertainty < half_width))
    flags = Flag.BAND_EDGE * at_edge + Flag.NO_RESONANCE * (~fitted & ~at_edge) + Flag.COARSE_GRID * coarse
    flags |= np.bitwise_or.reduce(np.where(near, bits, 0), axis=1)
    return np.where(fitted, centre, np.nan), np.where(fitted, uncertainty, np.nan), flags


def resonances(points: Points) -> Resonances:
    position = np.full((len(points), len(AXES)), np.nan) if points.position is None else points.position
    spot, first = number_groups(number_names(points.load)[1], *position.T) if len(points) else (np.zeros(0, int),) * 2
    if (counts := np.bincount(spot)).max(initial=0) < FEWEST:
        raise InputError(
            f"finding a resonance takes {FEWEST} frequencies or more at a spot, and there are "
            f"{counts.max(initial=0)}. Scan with --start, --stop and --points around it."
        )
    order, starts = np.lexsort([points.frequency, spot]), np.cumsum(counts) - counts
    covariances = covariance_of(points, (*RANDOM, "total")), covariance_of(points, ("drift",))
    columns = points.frequency, points.gamma, *covariances, points.flag_bits.astype(int)
    frequency, uncertainty = np.full((2, len(first)), np.nan)
    flags = np.full(len(first), int(Flag.NO_RESONANCE))
    for count in np.unique(counts[counts >= FEWEST]):
        rows = order[starts[counts == count, None] + np.arange(count)]
        rows = rows[(np.diff(points.frequency[rows]) > 0).all(axis=1)]
        if len(these := spot[rows[:, 0]]):
            frequency[these], uncertainty[these], flags[these] = _of_spots(*(column[rows] for column in columns))
    return Resonances(position[first], points.load[first], frequency, uncertainty, flags)
