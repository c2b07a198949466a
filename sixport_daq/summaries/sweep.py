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
from sixport_daq.core.results import Point, Points, refuse_empty, subset
from sixport_daq.core.units import LIGHT_SPEED
from sixport_daq.files.results import one_trace
from sixport_daq.summaries.surface import is_map, summarise_map

_MATCHED = 10 ** (-10 / 20)  # |Γ| at 10 dB of return loss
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
    best = int(np.nan_to_num(size, nan=np.inf).argmin())
    sides = [slice(best, None, -1), slice(best, None)]
    noise = max(6 * np.nan_to_num(points.uncertainty[best]), _RIPPLE)
    near, rims = slice(max(best - 1, 0), best + 2), [np.nan_to_num(size[side]).max() for side in sides]
    if points.flag_bits[near].any() or not min(rims) > max(size[best] * 10 ** (_DIP / 20), size[best] + noise):
        return None
    curve = np.polynomial.Polynomial.fit(frequency[near], size[near] ** 2, 2)  # |Γ|² is a parabola near its minimum
    outwards = [slice(best + 1, None, -1), slice(best - 1, None)]
    low, high = (_crossing(frequency[side], size[side], points.flag_bits[side]) for side in outwards)
    if low and high:
        width = high[0] - low[0]
        resolved = width >= 2 * np.diff(frequency[near]).max()
        # A segmented sweep may be fine at the minimum, and leave an edge in a step that is too wide to place it.
        low, high = (edge if edge[1] <= _EDGE_STEP * width else None for edge in (low, high))
    else:  # without both edges, its width is that at half its depth
        resolved = size[near].max() ** 2 <= (size[best] ** 2 + max(rims) ** 2) / 2
    # Roughly, an error of Γ moves the minimum by the frequency in which the locus travels that far.
    speed = np.abs(np.diff(points.gamma[near])).sum() / np.ptp(frequency[near])
    return {
        "frequency": float(curve.deriv().roots()[0].real),
        "uncertainty": float(points.uncertainty[best] / speed),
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


def distance_to_fault(trace: Points, velocity_factor: float) -> tuple[Array, Array]:
    """Distances in metres, and the |Γ| that a lone reflection at each would have."""
    from scipy.signal import zoom_fft

    steps = np.diff(trace.frequency)
    if len(trace) < 4 or np.ptp(steps) > 1e-4 * steps.mean() or not steps.all() or not np.isfinite(trace.gamma).all():
        raise InputError("distance to fault needs four or more evenly spaced frequencies, each with a value.")
    if not 0 < velocity_factor <= 1:
        raise InputError(f"the velocity factor must be above 0 and at most 1, not {velocity_factor:g}.")
    # The response repeats beyond one period. Starting a little before zero keeps the port's own peak whole.
    window, first, count = np.kaiser(len(trace), 6), -min(3 / len(trace), 0.25), min(32 * len(trace), 100_000)
    response = zoom_fft((window * trace.gamma).conj(), [first, first + 1], count, fs=1) / window.sum()
    round_trip = (first + np.arange(count) / count) / steps.mean()
    return round_trip * LIGHT_SPEED * velocity_factor / 2, np.abs(response)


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
