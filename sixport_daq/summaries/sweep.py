"""The few numbers that describe a set of results, and results as JSON."""

import math
from collections import Counter
from typing import Any

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.flags import flag_names
from sixport_daq.core.interpolate import Resampler
from sixport_daq.core.intervals import QUANTITIES, rms_distance
from sixport_daq.core.results import Point, Points, refuse_empty, subset, with_values
from sixport_daq.files.results import one_trace
from sixport_daq.summaries.dips import is_ripple, noise_range, scatter, smoothed_dip
from sixport_daq.summaries.distance import FEWEST_DRAWN, Trace, reflections
from sixport_daq.summaries.surface import is_map, summarise_map

_MATCHED = 10 ** (-10 / 20)  # |Γ| at 10 dB of return loss
_GRAZING = 0.8  # of that
_RIPPLE = 0.05  # in |Γ|; a good load has deep dips that are no resonances
_EDGE_STEP = 0.75  # of the bandwidth
_DIP = 3.0  # dB by which a resonance stands out from both sides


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


def _resonance(points: Points) -> dict[str, Any] | None:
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
    if fit := smoothed_dip(frequency, sound, best, min(rims), noise[0]) if is_noisy else None:
        best = int(np.abs(frequency - fit.frequency).argmin().clip(1, len(size) - 2))
        near, centre, speed, by_noise = slice(best - 1, best + 2), fit.frequency, fit.speed, fit.uncertainty
        if points.flag_bits[near].any():
            return None
        if fit.size[best] > noise[0]:  # a match that is lost in the noise keeps what was measured
            points = with_values(points, fit.size * np.exp(1j * np.angle(points.gamma)))
        size = fit.size
    else:
        curve = np.polynomial.Polynomial.fit(frequency[near], size[near] ** 2, 2)  # |Γ|² is a parabola near its minimum
        centre, speed = (
            curve.deriv().roots()[0].real,
            np.abs(np.diff(points.gamma[near])).sum() / np.ptp(frequency[near]),
        )
        by_noise = np.std(frequency[sound < size[best] + 3 * noise[0]]) if is_noisy else np.nan
    outwards = [slice(best + 1, None, -1), slice(best - 1, None)]
    low, high = (_crossing(frequency[side], size[side], points.flag_bits[side]) for side in outwards)
    # A dip that only just reaches 10 dB is narrow there, however wide it is.
    if low and high and size[best] > _GRAZING * _MATCHED:
        too_few = high[0] - low[0] < 2 * np.diff(frequency[near]).max()
        low, high = (None, None) if too_few or (fit and size[best] > _MATCHED - noise[0]) else (low, high)
    if low and high:
        width = high[0] - low[0]
        resolved = width >= 2 * np.diff(frequency[near]).max()
        # A segmented sweep may be fine at the minimum, and leave an edge in a step that is too wide to place it.
        low, high = (edge if edge[1] <= _EDGE_STEP * width else None for edge in (low, high))
    else:  # without both edges, its width is that at half its depth
        resolved = size[near].max() ** 2 <= (size[best] ** 2 + max(rims) ** 2) / 2
    # Roughly, an error of Γ moves the minimum by the frequency in which the locus travels that far.
    return {
        "frequency": float(centre),
        "uncertainty": float(np.fmax(points.uncertainty[best] / speed, by_noise)),
        "return_loss": float(min(points.return_loss[best], 300)),
        "return_loss_interval": tuple(map(float, points[best].interval("return_loss"))),
        "low": low[0] if low and resolved else None,
        "high": high[0] if high and resolved else None,
        "bandwidth": high[0] - low[0] if low and high and resolved else None,
        "resolved": bool(resolved),
    }


def summarise(points: Points) -> dict[str, Any]:
    refuse_empty(points)
    stated = points.uncertainty[points.flag_bits == 0]
    stated, flagged = stated[np.isfinite(stated)], points.flag_bits[points.flag_bits != 0].tolist()
    of_map = {"map": summarise_map(points)} if is_map(points) else {}
    one_load = len(set(points.load)) == 1 and not of_map
    return {
        "points": len(points),
        "start": float(points.frequency.min()),
        "stop": float(points.frequency.max()),
        "flagged": len(flagged),
        "flags": dict(Counter(name for bits in flagged for name in flag_names(bits))),
        "uncertainty": float(np.median(stated)) if stated.size else None,
        "resonance": _resonance(subset(points, np.argsort(points.frequency))) if one_load else None,
        **of_map,
    }


def largest_difference(points: Points, reference: Points) -> tuple[float, float]:
    """The largest |ΔΓ| where both have data, and its frequency."""
    reference = one_trace(subset(reference, np.isfinite(reference.gamma)), "a reference")
    low, high = reference.frequency.min(initial=np.inf), reference.frequency.max(initial=0)
    both = subset(points, (points.frequency >= low) & (points.frequency <= high) & np.isfinite(points.gamma))
    if not len(both):
        raise InputError(
            "the reference has no frequencies in common with the results. Check both files and their units."
        )
    difference = np.abs(both.gamma - Resampler(reference.frequency, reference.gamma, "the reference")(both.frequency))
    return float(difference.max()), float(both.frequency[difference.argmax()])


def distance_to_fault(points: Points, velocity_factor: float) -> tuple[Array, Array]:
    """Distances in metres, and the |Γ| that a lone reflection at each would have."""
    return reflections(Trace.of(points, "the sweep", [], FEWEST_DRAWN), velocity_factor)


def plain(value: Any) -> Any:
    """Fit for strict JSON, which has no NaN and no infinity: those become null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, complex):
        value = [value.real, value.imag]
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_fields(result: Point | Points) -> dict[str, Any]:
    """One point's numbers by name, or many points' arrays."""
    ohms = result.impedance
    with np.errstate(invalid="ignore"):
        budget = {source: rms_distance(part)[()] for source, part in result.budget.items()}
    named = {name: getattr(result, name) for name in ("load", "frequency", "flags", "uncertainty", "covariance")}
    named |= {"re": result.gamma.real, "im": result.gamma.imag, "resistance": ohms.real, "reactance": ohms.imag}
    named |= {name: getattr(result, name) for name in ("return_loss", "vswr", "phase", "time")}
    named |= {} if result.position is None else {"position": result.position}
    return named | {"budget": budget, "intervals": {quantity: result.interval(quantity) for quantity in QUANTITIES}}
