"""The resonances of one sweep, with their Q factors: which points `circle` fits for each, and what follows from it.

With the circle's diameter d, the unloaded Q is the loaded one over  1 - d / 2  in reflection,  1 - d  for a notch in
transmission, and  1 - |S21(f0)|  for a peak. The coupling is  unloaded / loaded - 1.
"""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np

from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.flags import Flag, flag_names
from sixport_daq.core.intervals import INTERVAL_95
from sixport_daq.core.results import Points
from sixport_daq.summaries import circle
from sixport_daq.summaries.circle import FEWEST, LINE, PER_MODE, Circles, Guess, Traces
from sixport_daq.summaries.dips import Dip, find_dips, scatter

RANDOM = ("noise", "readout")  # parts of the budget that differ from one point to the next
_WINDOWS = (12.0, 5.0, 2.5)  # half-widths on each side; the widest that the circle fits is taken
_TOGETHER, _MOST_TOGETHER = 6.0, 4  # modes within so many times their two half-widths share a fit; and how many may
_MOST_DIPS = 100  # the deepest are fitted
_FITS, _MISFIT, _NO_CIRCLE = 0.005, 0.02, 0.12  # RMS distance from the circle beyond the points' errors, in diameters
_SIGNIFICANT = 4.0  # standard deviations of a diameter
_DISTINCT = 2.5  # widths from a mode to the next one. Ripple, fitted as modes, has 1 to 1.5
RESOLVED = 0.5  # the least half-width, in frequency steps


@dataclass(frozen=True, eq=False)
class Resonance:
    """Hertz and seconds. Each `u_` is a standard uncertainty, and what is not known is NaN."""

    load: str
    frequency: float
    u_frequency: float
    loaded_q: float
    u_loaded: float
    unloaded_q: float
    u_unloaded: float
    coupling: float  # β: the power lost to the ports over that lost inside
    u_coupling: float
    diameter: float  # of the circle, as measured
    delay: float  # of the line, there and back
    flag_bits: int
    _circles: Circles | None = field(default=None, repr=False)
    _tails: tuple[Circles, ...] = field(default=(), repr=False)  # other modes, which were divided out for its fit

    @property
    def flags(self) -> tuple[str, ...]:
        return flag_names(self.flag_bits)

    @property
    def width(self) -> float:
        """Between the frequencies at which it takes half the power."""
        return self.frequency / self.loaded_q

    @property
    def coupled(self) -> str:
        """One of under, over, critical (if that cannot be ruled out) and unknown."""
        if self.flag_bits & Flag.AMBIGUOUS or not self.loaded_q > 0:
            return "unknown"
        if abs(self.coupling - 1) < INTERVAL_95 * self.u_coupling < 1:
            return "critical"
        return "under" if self.coupling < 1 else "over"


def no_resonance(load: str, bits: int = Flag.NO_RESONANCE) -> Resonance:
    return Resonance(load, *(np.nan,) * 10, flag_bits=int(bits))


def circles_of(resonance: Resonance) -> Circles:
    """Its fit, which holds its close neighbours too."""
    return cast(Circles, vars(resonance)["_circles"])


def _tails_at(tails: tuple[Circles, ...], frequency: Array) -> Array:
    return np.asarray(np.prod([tail.modes(frequency[None])[0] for tail in tails], axis=0))


def fitted_curve(resonance: Resonance, frequency: Array) -> Array:
    """Γ, or NaN beyond the points that were fitted."""
    circles = circles_of(resonance)
    inside = np.abs(frequency - circles.middle[0]) <= circles.reach[0] * (1 + 1e-9)
    f = np.where(inside, frequency, circles.middle)
    return np.where(inside, circles.curve(f)[0] * _tails_at(vars(resonance)["_tails"], f[0]), np.nan)


def covariance_of(points: Points, parts: list[str] | tuple[str, ...]) -> Array:
    """(points, 2, 2) of those parts of the budget that it has; 0 where it is not known."""
    total = sum((points.budget[part] for part in parts if part in points.budget), np.zeros((len(points), 2, 2)))
    return np.asarray(np.nan_to_num(total, posinf=1.0))


class Trace(NamedTuple):
    """One load's points in rising order."""

    load: str
    frequency: Array
    gamma: Array  # NaN where it is left out
    noise: Array  # (points, 2, 2); 0 if it is not stated
    lasting: Array  # the rest of the budget
    bits: Array
    passes: bool  # it is a transmission

    @classmethod
    def of(cls, points: Points, passes: bool = False) -> "Trace":
        """Flagged points are left out, unless they are most."""
        order, flagged = np.argsort(points.frequency, kind="stable"), points.flag_bits != 0
        gamma = np.where(flagged & (flagged.mean() < 0.5) | ~np.isfinite(points.gamma), np.nan, points.gamma)
        noise, rest = covariance_of(points, RANDOM), covariance_of(points, [*points.budget.keys() - {*RANDOM}])
        unsorted = cls(str(points.load[0]), points.frequency, gamma, noise, rest, points.flag_bits.astype(int), passes)
        return unsorted.part(order)

    def part(self, rows: Array) -> "Trace":
        return self._replace(**{name: getattr(self, name)[rows] for name in self._fields[1:-1]})


def _misfit(trace: Trace, curve: Array) -> float:
    """The mean square by which the points stray smoothly from the curve, beyond chance and their stated errors."""
    residual = trace.gamma - curve
    shared = (residual[1:] * residual[:-1].conj()).real  # noise is not shared by neighbours
    chance = 3 * np.mean(abs2(np.diff(residual))) / 2 / np.sqrt(2 * len(shared))
    return max(float(shared.mean() - chance - np.trace(trace.lasting, axis1=1, axis2=2).mean()), 0.0)


def fit_modes(whole: Trace, guess: Guess, peaks: bool = False) -> tuple[list[Resonance], float]:
    """One for each guess, from all of the trace; and the misfit, in diameters of the largest."""
    trace = whole.part(np.isfinite(whole.gamma))
    f, stated = trace.frequency, (np.trace(trace.noise, axis1=1, axis2=2) > 0).all()
    fit = circle.fit_circles(Traces(f[None], trace.gamma[None], trace.noise[None] if stated else None), guess, peaks)
    circles, curve = fit.circles, fit.circles.curve(f[None])
    misfit = _misfit(trace, curve[0])
    # A misfit is taken to hide twice as much again, in ways that the circle takes up.
    lasting = trace.lasting + 2 * misfit * np.eye(2)
    covariance = (fit.covariance + circle.lasting_covariance(fit.influence, curve, lasting[None]))[0]

    def figures(parameters: Array) -> Array:
        """(traces, figures, modes): f0, the loaded Q, the share of it that the ports load, and the diameter."""
        moved = replace(circles, parameters=parameters)
        x = (moved.frequency - moved.middle) / moved.reach
        line = np.exp(parameters[:, :1] + parameters[:, 3:4] * x + parameters[:, 4:5] * x * x)
        share = line if peaks else moved.d.real / (1 if trace.passes else 2)
        diameter = line * (1 if peaks else moved.d.real)
        return np.stack([moved.frequency, moved.frequency / moved.half_width / 2, share, diameter], axis=1)

    nudges = 1e-6 * np.eye(LINE + PER_MODE * guess.floor.size)
    values = figures(circles.parameters)[0]
    slopes = (figures(circles.parameters + nudges) - values) / 1e-6
    found = []
    for mode, (centre, q, share, diameter) in enumerate(values.T.tolist()):
        by_f, by_q, by_share, by_diameter = slopes[..., mode].T
        inner = 1 - share if share < 1 else np.nan  # or it has less loss than can be measured, or gain
        rows = np.array([by_f, by_q, by_q / inner + q * by_share / inner**2, by_share / inner**2, by_diameter])
        u = np.sqrt(np.abs(np.einsum("ki,ij,kj->k", rows, covariance, rows))).tolist()
        half, after = centre / q / 2, int(np.searchsorted(f, centre).clip(1, len(f) - 1))
        bits = int(np.bitwise_or.reduce(whole.bits[np.abs(whole.frequency - centre) <= half], initial=0))
        bits |= Flag.COARSE_GRID * bool(half < RESOLVED * (f[after] - f[after - 1]))
        bits |= Flag.BAND_EDGE * (not f[0] < centre < f[-1]) | Flag.AMBIGUOUS * bool(fit.ambiguous[0, mode])
        bits |= Flag.NO_RESONANCE * (not (diameter > _SIGNIFICANT * u[4] and q > 0) and not bits & Flag.COARSE_GRID)
        bits |= Flag.MISFIT * bool(misfit > (_MISFIT * diameter) ** 2)
        bits |= Flag.NO_RESONANCE * bool(misfit > (_NO_CIRCLE * diameter) ** 2)
        bits |= Flag.NOISY * (not u[1] < q / 4 or not u[2] < q / inner / 4)  # so it is far from linear in its errors
        delay = float(circles.parameters[0, circle.DELAY] / (2 * np.pi * circles.reach[0, 0]))
        numbers = centre, u[0], q, u[1], q / inner, u[2], share / inner, u[3], diameter, delay
        found.append(Resonance(trace.load, *numbers, int(bits), circles))
    return found, float(np.sqrt(misfit) / np.abs(values[3]).max().clip(1e-12))


def _groups(dips: list[Dip], most: int) -> list[list[Dip]]:
    """Neighbours whose circles overlap. Too long a row is cut at its widest gap."""
    gaps = [(b.frequency - a.frequency) / (a.half_width + b.half_width) for a, b in pairwise(dips)]
    if not gaps or (len(dips) <= most and max(gaps) < _TOGETHER):
        return [dips] if dips else []
    cut = int(np.argmax(gaps)) + 1
    return _groups(dips[:cut], most) + _groups(dips[cut:], most)


def _fit_group(trace: Trace, group: list[Dip], peaks: bool) -> list[Resonance]:
    f, known = trace.frequency, np.isfinite(trace.gamma)
    centre, width, floor, rim, _ = np.array(group).T[:, None]
    guess, away = Guess(centre, width, floor / rim), np.abs((f[:, None] - centre) / width).min(axis=1)
    if known.sum() < (fewest := FEWEST + 2 * (len(group) - 1)):
        return []
    enough, tried = np.sort(away[known])[: 3 * fewest][-1], []
    for near in dict.fromkeys(tuple(np.flatnonzero(away <= max(window, enough))[[0, -1]]) for window in _WINDOWS):
        tried.append(fit_modes(trace.part(np.arange(near[0], near[1] + 1)), guess, peaks))
        if tried[-1][1] < _FITS:
            break
    return min(tried, key=lambda one: one[1])[0]


def _is_sound(one: Resonance) -> bool:
    return not one.flag_bits & (Flag.NO_RESONANCE | Flag.BAND_EDGE)


def _fit_dips(trace: Trace, dips: list[Dip], peaks: bool) -> list[Resonance]:
    """Each group has the points up to halfway to the next. Then it is fitted again without the others' tails."""
    groups, f = _groups(dips, 1 if peaks else _MOST_TOGETHER), trace.frequency
    borders = [
        (a.frequency * b.half_width + b.frequency * a.half_width) / (a.half_width + b.half_width)
        for a, b in ((lower[-1], upper[0]) for lower, upper in pairwise(groups))
    ]
    parts = [trace.part(np.flatnonzero(np.searchsorted(borders, f) == place)) for place in range(len(groups))]
    fits = [_fit_group(part, group, peaks) for part, group in zip(parts, groups, strict=True)]
    tails = {place: circles_of(fit[0]) for place, fit in enumerate(fits) if fit and all(map(_is_sound, fit))}
    for place, (part, group) in enumerate(zip(parts, groups, strict=True)):
        if not peaks and (others := tuple(tail for k, tail in tails.items() if k != place)):
            alone = part._replace(gamma=part.gamma / _tails_at(others, part.frequency))
            fits[place] = [replace(one, _tails=others) for one in _fit_group(alone, group, peaks)]
    return [one for fit in fits for one in fit]


def _turn_of_phase(f: Array, gamma: Array) -> list[Dip]:
    """A resonance with next to no loss makes no dip, but turns the phase once around."""
    phase, apart = np.unwrap(np.angle(gamma)), max(len(f) // 10, 1)
    slope = np.quantile((phase[apart:] - phase[:-apart]) / (f[apart:] - f[:-apart]), 0.9)
    turned = np.maximum.accumulate(phase[0] - phase + slope * (f - f[0]))
    low, centre, high = np.interp(turned[-1] * np.array([0.25, 0.5, 0.75]), turned, f)
    return [Dip(centre, (high - low) / 2, 1.0, 1.0, False)] if np.pi < turned[-1] < 2.5 * np.pi and high > low else []


class Search(NamedTuple):
    found: list[Resonance]  # in rising order
    ripple: bool  # whether some dips were a cable's ripple
    edge: bool  # whether the trace falls into a dip, or climbs a peak, at an end
    unfitted: list[float]  # frequencies of clear dips that are no circles


def search(trace: Trace) -> Search:
    """The trace must have FEWEST frequencies with a value."""
    known = trace.part(np.isfinite(trace.gamma))
    f, size = known.frequency, np.abs(known.gamma)
    noise = float(scatter(size[None])[0] or np.sqrt(np.median(np.trace(known.noise, axis1=1, axis2=2)) / 2))
    peaks = trace.passes and size[0] + size[-1] < size.max() + size.min()
    shown = np.sqrt(np.maximum(2 * size.max() ** 2 - size**2, 0)) if peaks else size  # a peak, upside down
    dips = find_dips(f, shown, noise)
    dips = sorted(sorted(dips, key=lambda dip: dip.floor - dip.rim)[:_MOST_DIPS])

    # A row of dips is ripple, unless they are narrow for their distance.
    apart = np.diff([-np.inf, *(dip.frequency for dip in dips), np.inf])
    room = np.minimum(apart[1:], apart[:-1]) if len(dips) > 1 else np.zeros(len(dips))
    kept = [dip for dip, gap in zip(dips, room, strict=True) if not dip.ripple or gap > 3 * _DISTINCT * dip.half_width]
    fits = _fit_dips(trace, kept, peaks)
    found = [one for one in fits if _is_sound(one)]
    if not (dips or peaks):
        turns = _fit_dips(trace, _turn_of_phase(f, known.gamma), False)
        found = [one for one in turns if _is_sound(one) and not one.flag_bits & Flag.MISFIT]
    lowest_at_end = min(shown[0], shown[-1]) < shown.min() + 3 * noise + 1e-9
    edge = lowest_at_end and np.ptp(shown) > max(10 * noise, 0.1 * shown.max())
    unfitted = [dip.frequency for dip, one in zip(kept, fits, strict=False) if not _is_sound(one)]
    return Search(sorted(found, key=lambda one: one.frequency), len(kept) < len(dips), bool(edge), unfitted)
