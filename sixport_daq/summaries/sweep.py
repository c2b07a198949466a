"""The few numbers that describe a set of results, of one port or two or of a map; and results as JSON."""

import math
from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.flags import flag_names
from sixport_daq.core.interpolate import Resampler
from sixport_daq.core.intervals import QUANTITIES, rms_distance
from sixport_daq.core.positions import AXES, count_spots, number_groups, stated_axes
from sixport_daq.core.power import Power
from sixport_daq.core.results import (
    TRANSMISSIONS,
    Point,
    Points,
    in_lines_own,
    is_by_level,
    parameter,
    parameter_names,
    refuse_empty,
    subset,
)
from sixport_daq.core.transmission import GroupDelay, group_delay, too_coarse
from sixport_daq.files.results import one_trace
from sixport_daq.summaries.distance import FEWEST, FEWEST_DRAWN, Distance, GammaTrace, locate, reflections
from sixport_daq.summaries.levels import summarise_levels
from sixport_daq.summaries.resonances import resonances, sweep_resonance


def by_parameter(points: Points) -> dict[str, Points]:
    return {name: parameter(points, name) for name in parameter_names(points)}


def is_map(points: Points) -> bool:
    return count_spots(points.position) > 1


def _median(values: Array) -> float | None:
    return float(np.median(known)) if (known := values[np.isfinite(values)]).size else None


def _span(values: Array) -> list[float] | None:
    return [float(known.min()), float(known.max())] if (known := values[np.isfinite(values)]).size else None


def _flag_counts(bits: Array) -> dict[str, int]:
    return dict(Counter(name for one in bits[bits != 0].tolist() for name in flag_names(one)))


def _map_resonance(points: Points) -> dict[str, Any] | None:
    """None unless some spot has one."""
    if is_by_level(points):
        return None
    with suppress(InputError):
        if np.isfinite((spots := resonances(points)).frequency).any():
            sound = spots.flag_bits == 0
            figures = {"span": _span(spots.frequency[sound]), "uncertainty": _median(spots.uncertainty[sound])}
            return figures | {"flags": _flag_counts(spots.flag_bits)}
    return None


def _of_map(points: Points) -> dict[str, Any]:
    assert points.position is not None
    spot, first = number_groups(*points.position.T)
    removed = points.metadata.get("drift_removed")
    is_ours = isinstance(removed, dict) and all(isinstance(removed.get(k), int | float) for k in ("visits", "largest"))
    return {
        "spots": len(first),
        "flagged_spots": len(np.unique(spot[points.flag_bits != 0])),
        "extent": {AXES[axis]: _span(points.position[:, axis]) for axis in stated_axes(points.position)},
        "magnitude": _span(np.abs(points.gamma[points.flag_bits == 0])),
        "resonance": _map_resonance(points),
        "drift_removed": removed if is_ours else None,
    }


def _extreme(points: Points, sign: int) -> dict[str, Any] | None:
    """The least loss (sign 1) or the most (-1) of the sound points, with its 95 % interval."""
    if not (sound := np.flatnonzero((points.flag_bits == 0) & np.isfinite(points.gamma))).size:
        return None
    point = points[sound[(sign * points.return_loss[sound]).argmin()]]
    level = {"level": point.level} if is_by_level(points) else {}
    interval = [float(end) for end in point.interval("return_loss")]
    return {"loss": float(point.return_loss), "interval": interval, "frequency": point.frequency} | level


def _delay(points: Points, delay: GroupDelay) -> dict[str, float] | None:
    """At the least loss, as a filter's delay matters in its pass band and is mostly noise elsewhere."""
    if not (sound := np.flatnonzero(delay.flag_bits == 0)).size:
        return None
    at = sound[points.return_loss[sound].argmin()]
    named = {"delay": delay.delay, "uncertainty": delay.uncertainty, "frequency": points.frequency}
    return {name: float(values[at]) for name, values in named.items()}


def _of_parameter(points: Points, passes: bool) -> dict[str, Any]:
    figures: dict[str, Any] = {"uncertainty": _median(points.uncertainty[points.flag_bits == 0])}
    one_load = len(set(points.load)) == 1
    figures |= {key: _extreme(points, sign) if one_load else None for key, sign in (("least", 1), ("most", -1))}
    if passes:
        delay = group_delay(points)
        figures |= {"group_delay": _delay(points, delay) if one_load else None, "too_coarse": too_coarse(points, delay)}
    return figures


def _of_power(power: Power, sound: Array) -> dict[str, Any]:
    """`unresolved` counts the points whose absorbed power is not above its uncertainty."""
    known = np.isfinite(power.incident)
    figures: dict[str, Any] = {"absolute": power.absolute, "unknown": int(np.count_nonzero(sound & ~known))}
    figures["unresolved"] = int(np.count_nonzero(sound & known & np.isnan(power.absorbed)))
    figures |= {"incident": _span(power.incident[sound]), "u_incident": _median(power.u_incident[sound])}
    return figures | {"absorbed": _span(power.absorbed[sound]), "u_absorbed": _median(power.u_absorbed[sound])}


def summarise(points: Points) -> dict[str, Any]:
    """Uncertainties are medians. A resonance, and a two-port's losses and delays, are given for one load only."""
    refuse_empty(points)
    counts: dict[str, Any]
    counts = {"points": len(points), "start": float(points.frequency.min()), "stop": float(points.frequency.max())}
    counts |= {"flagged": int(np.count_nonzero(points.flag_bits)), "flags": _flag_counts(points.flag_bits)}
    counts |= {"power": _of_power(points.power, points.flag_bits == 0)} if points.power else {}
    counts |= {"by_level": summarise_levels(points)} if is_by_level(points) else {}
    if points.ports == 2:
        each = {name: _of_parameter(one, name in TRANSMISSIONS) for name, one in by_parameter(points).items()}
        provisos = {"reciprocal": bool(points.reciprocal), "lines_impedance": in_lines_own(points)}
        return {**counts, **provisos, "parameters": each}
    of_map = {"map": _of_map(points)} if is_map(points) else {}
    is_sweep = len(set(points.load)) == 1 and not of_map and "by_level" not in counts
    resonance = sweep_resonance(subset(points, np.argsort(points.frequency))) if is_sweep else None
    return counts | {"uncertainty": _median(points.uncertainty[points.flag_bits == 0]), "resonance": resonance} | of_map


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


def largest_differences(points: Points, reference: Points) -> tuple[float, float, str]:
    """The same over the parameters that both have, and the name of that parameter."""
    ours, theirs = by_parameter(points), by_parameter(reference)
    return max((*largest_difference(ours[name], theirs[name]), name) for name in ours.keys() & theirs)


def distance_to_fault(points: Points, velocity_factor: float) -> tuple[Array, Array]:
    """Distances in metres, and the |Γ| that a lone reflection at each would have."""
    return reflections(GammaTrace.of(points, "the sweep", [], FEWEST_DRAWN), velocity_factor)


def fault_profile(
    points: Points, background: Points | complex | None, velocity_factor: float, warnings: list[str]
) -> tuple[Array, Array, Distance | None]:
    """The same less a background, and the echo that `distance` finds, if any. It adds to the `warnings`."""
    fixed = GammaTrace.of(background, "the background", warnings) if isinstance(background, Points) else background
    trace = GammaTrace.of(points, "the sweep", warnings, FEWEST_DRAWN)
    echo = locate(trace, fixed, velocity_factor, None, warnings) if len(trace.gamma) >= FEWEST else None
    echo = echo if echo and np.isfinite(echo.distance) else None
    return *reflections(trace.less(fixed), velocity_factor, echo), echo


def unwrapped_phase(points: Points) -> Array:
    """In degrees, across any points that have no value."""
    known = np.isfinite(phase := np.array(points.phase))
    phase[known] = np.unwrap(phase[known], period=360)
    return phase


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


def _parameter_fields(result: Point | Points, passes: bool) -> dict[str, Any]:
    """Of a reflection, or of a transmission in the place of Γ."""
    fields = {"uncertainty": result.uncertainty, "covariance": result.covariance}
    fields |= {"re": result.gamma.real, "im": result.gamma.imag, "phase": result.phase}
    with np.errstate(invalid="ignore"):
        fields["budget"] = {source: rms_distance(part)[()] for source, part in result.budget.items()}
    if not passes:
        fields |= {"resistance": result.impedance.real, "reactance": result.impedance.imag}
        fields |= {"return_loss": result.return_loss, "vswr": result.vswr}
        return fields | {"intervals": {quantity: result.interval(quantity) for quantity in QUANTITIES}}
    named = {"magnitude": "magnitude", "insertion_loss": "return_loss", "phase": "phase"}
    fields |= {"insertion_loss": result.return_loss, "intervals": {key: result.interval(named[key]) for key in named}}
    if isinstance(result, Points):  # a delay takes several
        delay = group_delay(result)
        fields["group_delay"] = {"delay": delay.delay, "uncertainty": delay.uncertainty, "flags": delay.flags}
    return fields


def as_fields(result: Point | Points) -> dict[str, Any]:
    """One point's numbers by name, or many points' arrays. A two-port has each parameter's under its name."""
    fields = {name: getattr(result, name) for name in ("load", "frequency", "flags", "time", "covariance")}
    fields |= {} if result.position is None else {"position": result.position}
    fields |= {} if result.level is None else {"level": result.level}
    fields |= {"power": dict(vars(result.power))} if result.power else {}
    each = {name: _parameter_fields(parameter(result, name), name in TRANSMISSIONS) for name in parameter_names(result)}
    return fields | (each["S11"] if result.ports == 1 else each)
