"""Taking drift out of a map, by the visits that a scan paid to a reference spot.

At each frequency the spot's Γ was R at the first visit, and R + Δ(t) later; between visits Δ runs straight in time.
Whatever drifts before the probe's tip is a two-port close to a thru, which adds a + b Γ + c Γ² to any Γ. So

    Γ corrected = Γ - Δ(t) - b(t) (Γ - R - Δ) - c(t) (Γ² - (R + Δ)²)

where a, b and c are fitted to Δ over the frequencies, as far as those tell them apart. Three errors are left: the
visits' noise, the path of Δ between visits, and what is unknown of b and c.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sixport_daq.calibration.applying.repeats import number_points
from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.positions import count_spots
from sixport_daq.core.readings import Readings
from sixport_daq.core.results import Points, subset
from sixport_daq.core.units import format_frequency

_SIZES = np.array([1.0, 2.0, 1.0])  # expected of a, b and c: a resonance that moves adds a multiple of (1 + Γ)²
_UNSHARED = 0.01  # at least this share of a drift's variance differs from one frequency to the next
_JUMP = 16.0  # times the median |error|², which chance passes once in 65,000
_CHANCE = 3.0  # times its mean, which the noise's |error|² passes once in twenty


class _Track(NamedTuple):
    """The visits at one frequency, in order of time."""

    time: Array  # (visits,)
    gamma: Array  # (visits,)
    noise: Array  # (visits, 2, 2)

    def drift(self, time: Array) -> Array:
        return np.asarray(np.interp(time, self.time, self.gamma - self.gamma[0]))

    def _wandering(self) -> Array:
        """(visits - 1,) q of a random walk, E|δΔ|² = q δt, from how far each visit lies off its neighbours' line."""
        step, change = np.diff(self.time), np.diff(self.gamma)
        noise = np.trace(self.noise, axis1=1, axis2=2)
        if len(step) == 1:
            return np.asarray((abs2(change) - noise.sum()).clip(0) / step)
        w = step[:-1] / (step[:-1] + step[1:])
        off, span = abs2((1 - w) * change[:-1] - w * change[1:]), w * step[1:]
        by_chance = noise[1:-1] + (1 - w) ** 2 * noise[:-2] + w**2 * noise[2:]
        # A jump, as when the probe is knocked or a scan is resumed, counts in full around it, and not elsewhere.
        local = np.pad((off - _CHANCE * by_chance) / span, 1, mode="edge")
        usual = off <= _JUMP * np.median(off)
        overall = max((off - by_chance)[usual].sum() / span[usual].sum(), 0)
        return np.asarray(np.maximum(np.maximum(local[:-1], local[1:]), overall))

    def errors(self, time: Array) -> tuple[Array, Array]:
        """Of `drift`: the covariance (points, 2, 2) from noise, and E|error|² (points,) from its unseen path."""
        k = (np.searchsorted(self.time, time) - 1).clip(0, len(self.time) - 2)
        step = np.diff(self.time)[k]
        w = ((time - self.time[k]) / step).clip(0, 1)
        # Δ = (1 - w) R[k] + w R[k + 1] - R[0], of which two are the same visit if k = 0.
        shares = (np.where(k, 1 - w, w), k), (w, k + 1), (np.sign(k), 0 * k)
        noise = np.sum([share[:, None, None] ** 2 * self.noise[visit] for share, visit in shares], axis=0)
        beyond = np.abs(time - time.clip(self.time[0], self.time[-1]))  # there Δ is held, though it may have gone on
        path = self._wandering()[k] * (w * (1 - w) * step + beyond) + abs2(np.diff(self.gamma)[k] * beyond / step)
        return noise, path


def _by_frequency(points: Points) -> dict[float, Array]:
    order = np.lexsort([points.time, points.frequency])
    frequencies, starts = np.unique(points.frequency[order], return_index=True)
    return dict(zip(frequencies.tolist(), np.split(order, starts[1:]), strict=True))


def _tracks(visits: Points) -> tuple[dict[float, _Track], dict[float, int]]:
    """By frequency; and the flags of visits that had to be used, for want of sound ones."""
    tracks, flags, noise, passed_over = {}, {}, visits.budget["noise"] + visits.budget["readout"], 0
    for frequency, rows in _by_frequency(visits).items():
        rows = rows[np.isfinite(visits.gamma[rows]) & (np.diff(visits.time[rows], prepend=-np.inf) > 0)]
        if len(sound := rows[visits.flag_bits[rows] == 0]) > 1:
            passed_over, rows = passed_over + len(rows) - len(sound), sound
        if len(rows) > 1:
            tracks[frequency] = _Track(visits.time[rows], visits.gamma[rows], noise[rows])
            flags[frequency] = int(np.bitwise_or.reduce(visits.flag_bits[rows]))
    if passed_over:
        warn(f"{passed_over} flagged points of the reference spot are passed over. The visits around them stand in.")
    return tracks, flags


def _two_port(tracks: list[_Track], time: Array) -> tuple[Array, Array, Array]:
    """At each time: (times, 2) b and c, and (times,) s², the drift's size. Their covariance is s² times (2, 2).

    With X = (1, R, R²) _SIZES for each frequency, Δ = X θ + e, where θ has the variance s² and e has λ s².
    """
    drift = np.array([track.drift(time) for track in tracks])  # (frequencies, times)
    middle = np.array([track.gamma[0] for track in tracks]) + drift.mean(axis=1)
    x = middle[:, None] ** np.arange(3) * _SIZES
    size = abs2(drift).mean(axis=0) / abs2(x).sum(axis=1).mean()
    scatter = 2 * np.mean([np.trace(track.noise, axis1=1, axis2=2).mean() for track in tracks])
    if len(tracks) > len(_SIZES):
        left = drift - x @ np.linalg.lstsq(x, drift)[0]
        scatter = max(scatter, abs2(left).mean(axis=1).sum() / (len(tracks) - len(_SIZES)))
    ratio = max(scatter / max(size.mean(), 1e-30), _UNSHARED)
    inverse = np.linalg.inv(x.conj().T @ x + ratio * np.eye(3))
    terms = (inverse @ x.conj().T @ drift).T * _SIZES
    return terms[:, 1:], size, (ratio * inverse * np.outer(_SIZES, _SIZES))[1:, 1:]


def _correct(points: Points, own: Array, visits: Points, times: Array) -> float:
    """Changes the points with the indices `own`, and returns the largest |Δ|. `times` are the visits'."""
    (tracks, flags), by_frequency = _tracks(visits), _by_frequency(subset(points, own))
    if unvisited := [frequency for frequency in by_frequency if frequency not in tracks]:
        warn(
            f"drift is not taken out of {points.load[own[0]]!r} at {len(unvisited)} of its frequencies, such as "
            f"{format_frequency(unvisited[0])}: that takes two visits to the reference spot. Finish the scan."
        )
    if not tracks:
        return 0.0
    terms, size, unknown = _two_port(list(tracks.values()), times)
    for frequency in by_frequency.keys() & tracks.keys():
        rows, track = own[by_frequency[frequency]], tracks[frequency]
        time, gamma = points.time[rows], points.gamma[rows]
        drift, (noise, path) = track.drift(time), track.errors(time)
        apart = np.column_stack([gamma**power - (track.gamma[0] + drift) ** power for power in (1, 2)])
        further = sum(np.interp(time, times, terms[:, term]) * apart[:, term] for term in range(2))
        transfer = np.interp(time, times, size) * np.einsum("ni,ij,nj->n", apart, unknown, apart.conj()).real
        points.gamma[rows] -= drift + further
        points.budget["noise"][rows] += noise
        points.budget["drift"][rows] += (path + np.nan_to_num(transfer))[:, None, None] * np.eye(2) / 2
        points.flag_bits[rows] |= flags[frequency]
    return max(float(np.abs(track.gamma - track.gamma[0]).max()) for track in tracks.values())


def without_drift(points: Points, lit: Readings) -> Points:
    """The `points` that the rows `lit` gave, less the visits, and as they would have been at the first visit."""
    point, first = number_points(lit)
    if (visit := lit.visit[first]).all():
        raise InputError("these readings are all of the reference spot. Resume the scan, to measure the others.")
    clock = lit.time - lit.time[0] if np.isfinite(lit.time).all() and np.ptp(lit.time) else np.arange(len(lit))
    timed = replace(points, time=np.bincount(point, clock) / np.bincount(point))
    spots, largest, count = subset(timed, visit == 0), 0.0, 0
    loads = dict.fromkeys(spots.load)
    shared = (visit > 0) & np.array([load not in loads for load in points.load])  # visits under a name of their own
    for load in loads:
        own = (visit > 0) & (points.load == load)
        if not (own := own if own.any() else shared).any():
            continue
        visits, number = subset(timed, own), np.unique(visit[own], return_inverse=True)[1]
        if count_spots(visits.position) > 1:
            raise InputError(f"the reference visits of {load!r} are at different positions. Keep those of one spot.")
        times = np.sort(np.bincount(number, visits.time) / np.bincount(number))
        with np.errstate(invalid="ignore"):  # a point with no value stays one
            largest = max(largest, _correct(spots, np.flatnonzero(spots.load == load), visits, times))
        count = max(count, len(times))
    removed = {"drift_removed": {"visits": count, "largest": largest}} if largest else {}
    return replace(spots, time=points.time[visit == 0], metadata=removed)
