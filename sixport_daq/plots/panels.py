"""One quantity of some results, on one pair of axes that may hold earlier ones."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from sixport_daq.core.arrays import Array, as_xy, evenly
from sixport_daq.core.errors import warn
from sixport_daq.core.intervals import INTERVAL_95, ellipse
from sixport_daq.core.power import power_text
from sixport_daq.core.results import Points, is_by_level, subset
from sixport_daq.core.transmission import Transmission, group_delay, too_coarse
from sixport_daq.core.units import format_frequency, with_prefix
from sixport_daq.plots.canvas import FLAGGED, frequency_unit, smith_chart
from sixport_daq.plots.faults import draw_faults, faults_of, label_axes
from sixport_daq.plots.traces import drive, is_level_sweep, is_log, is_scanned, power_label, traces
from sixport_daq.summaries.cable_loss import Loss, loss_per_metre
from sixport_daq.summaries.compression import compression
from sixport_daq.summaries.limit_lines import LimitLine
from sixport_daq.summaries.sweep import fault_profile, summarise, unwrapped_phase

_MOST_ELLIPSES, _MOST_BAND_POINTS = 201, 5000
_MOST_VSWR, _MOST_OHMS = 10.0, 500.0  # beyond these, poles would flatten the rest of the curve
_LEAST_DECIBELS, _LEAST_DELAY = 0.1, 0.05  # spans of an axis (dB; of the delay), so that a flat curve looks flat
_NANO = 1e9
_LABEL_BOX = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
_POWERS, _STYLES = ("incident", "absorbed"), ("-", "-.")


@dataclass(frozen=True, eq=False)
class Guides:
    """What results are drawn against."""

    reference: Points | None = None
    limits: tuple[LimitLine, ...] = ()
    background: Points | complex | None = None  # of a distance to fault
    velocity_factor: float = 1.0
    displacement: Array | None = None  # a log's own column, as only the monitor knew the fixed reflection
    against_level: bool = False  # in place of frequency
    loss: Loss = None  # of the cable that has the faults


def _mark_flagged(axes: Axes, x: Array, y: Array, trace: Points) -> None:
    if (flagged := trace.flag_bits != 0).any():
        axes.plot(x[flagged], y[flagged], "x", color=FLAGGED, label="flagged", zorder=5)


def legend(axes: Axes) -> None:
    """With each label once."""
    handles, labels = axes.get_legend_handles_labels()
    once = dict(zip(labels, handles, strict=True))
    if once:
        axes.legend(once.values(), once.keys(), fontsize=8, loc="best" if axes.axison else "upper left")


def shared_legend(figure: Figure) -> None:
    """Beside the panels, as a family of curves leaves no room in them."""
    once = {label: one for axes in figure.axes for one, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    once = dict(sorted(once.items(), key=lambda entry: entry[0] == "flagged"))
    figure.legend(once.values(), once.keys(), fontsize=8, loc="outside right center")


def _smith(axes: Axes, points: Points, guides: Guides) -> None:
    smith_chart(axes, max(1.15, 1.05 * np.nan_to_num(np.abs(points.gamma)).clip(0, 3).max()))
    for label, colour, trace in traces(axes, points, guides.against_level):
        some = subset(trace, evenly(len(trace), _MOST_ELLIPSES))
        edges = as_xy(ellipse(some.gamma, some.covariance, corners=24))
        axes.add_collection(PolyCollection(list(edges[np.isfinite(edges).all(axis=(1, 2))]), color=colour, alpha=0.3))
        style = "." if is_scanned(trace) or is_log(trace) else ".-"
        axes.plot(*as_xy(trace.gamma).T, style, color=colour, markersize=2.5, linewidth=1.1, label=label)
        _mark_flagged(axes, trace.gamma.real, trace.gamma.imag, trace)
        if guides.against_level:
            axes.plot(*as_xy(trace.gamma[-1:]).T, "o", color=colour, markersize=5)
        for end in (
            {0, len(trace) - 1} if len(trace) == len(points) and style != "." and not guides.against_level else ()
        ):
            if np.isfinite(gamma := trace.gamma[end]):
                text, at = format_frequency(trace.frequency[end]), (gamma.real, gamma.imag)
                axes.annotate(text, at, (4, -11), textcoords="offset points", size=8, bbox=_LABEL_BOX)
    if (reference := guides.reference) is not None:
        axes.plot(*as_xy(reference.gamma).T, "k--", linewidth=0.8, label="reference")
    ellipses = ", with 95 % ellipses" if np.isfinite(points.uncertainty).any() else ""
    highest = "; ● at the highest level" * guides.against_level
    axes.set_title(f"Γ in {points.z0:g} Ω{ellipses}{highest}", size=10)


def _values(points: Points, quantity: str) -> Array:
    if quantity in _POWERS:
        return np.asarray(getattr(points.power, quantity))
    if quantity in ("magnitude", "gain"):
        return np.asarray(np.abs(points.gamma) if quantity == "magnitude" else -points.return_loss)
    if quantity in ("resistance", "reactance"):
        return np.asarray(points.impedance.real if quantity == "resistance" else points.impedance.imag)
    return unwrapped_phase(points) if quantity == "unwrapped_phase" else np.asarray(getattr(points, quantity))


def _interval(points: Points, quantity: str) -> tuple[Array, Array]:
    if quantity in _POWERS:
        value, half = _values(points, quantity), INTERVAL_95 * getattr(points.power, f"u_{quantity}")
        return value - half, value + half
    if quantity == "gain":
        return Transmission(points).interval(quantity)
    return points.interval(quantity.removeprefix("unwrapped_"))


def _shade(axes: Axes, x: Array, below: Array, above: Array, colour: str) -> None:
    """An interval may be endless, and must not set the scale."""
    limits = axes.dataLim.frozen()
    axes.fill_between(x, *np.clip([below, above], -1e9, 1e9), color=colour, alpha=0.25, linewidth=0)
    axes.dataLim.set(limits)


def _limits(axes: Axes, lines: tuple[LimitLine, ...], quantity: str, points: Points, unit: float | None) -> None:
    """`unit` is that of the frequency axis. Against time, a limit holds throughout if its band has the frequency."""
    low, high = points.frequency.min(), points.frequency.max()
    for line in lines if quantity in ("return_loss", "vswr") else ():
        if line.start <= high and line.stop >= low and np.isfinite(y := line.vswr if quantity == "vswr" else line.loss):
            x = np.clip([line.start, line.stop], low, high) / unit if unit else np.array(axes.dataLim.intervalx)
            axes.plot(x, [y, y], color=FLAGGED, linewidth=1.5, marker=3 if line.ceiling else 2, label="limit")


def _curves(axes: Axes, points: Points, guides: Guides, quantities: tuple[str, ...], label: str) -> None:
    by_level, family = guides.against_level, is_level_sweep(points)
    unit = None if by_level or is_log(points) else frequency_unit(axes, points.frequency.max())
    for name, colour, trace in traces(axes, points, by_level):
        x = trace.frequency / unit if unit else drive(trace)[0] if by_level else trace.time - trace.time.min()
        some = evenly(len(trace), _MOST_BAND_POINTS)
        for quantity, style in zip(quantities, _STYLES, strict=False):
            y, named = _values(trace, quantity), f"{name}, {quantity}" if len(quantities) > 1 else name
            named = (name if style == "-" else "") if family else named
            axes.plot(x, y, style, color=colour, marker="." if len(x) < 30 else "", label=named)
            _mark_flagged(axes, x, y, trace)
            turns = (y - trace.phase)[some] if quantity == "unwrapped_phase" else 0
            below, above = np.add(_interval(subset(trace, some), quantity), turns)
            _shade(axes, x[some], below, above, colour)
    for quantity, style in zip(quantities, _STYLES, strict=False):
        if family and len(quantities) > 1:  # a family's legend names each colour once, and each style
            axes.plot([], [], style, color="grey", label=quantity)
        if (reference := guides.reference) is not None and unit:
            y = _values(reference, quantity)
            axes.plot(reference.frequency / unit, y, "k--", linewidth=0.8, label="reference")
        _limits(axes, guides.limits, quantity, points, unit)
    axes.margins(x=0.02 * by_level)
    axes.set(ylabel=label, **({} if unit else {"xlabel": drive(points)[1] if by_level else "Time (s)"}))


def _return_loss(axes: Axes, points: Points, guides: Guides) -> None:
    _curves(axes, points, guides, ("return_loss",), "Return loss (dB)")
    axes.yaxis.set_inverted(True)
    if not is_level_sweep(points) and (resonance := summarise(points)["resonance"]):
        width = f", {with_prefix(resonance['bandwidth'], 'Hz', 3)} wide at 10 dB" if resonance["bandwidth"] else ""
        width += "" if resonance["resolved"] else ", roughly: it is too narrow for the step"
        axes.set_title(f"Resonance at {with_prefix(resonance['frequency'], 'Hz', 5)}{width}", size=10)


def _vswr(axes: Axes, points: Points, guides: Guides) -> None:
    _curves(axes, points, guides, ("vswr",), "VSWR")
    low, high = axes.get_ylim()
    axes.set_ylim(1, max(min(1.05 * high, max(_MOST_VSWR, 3 * low)), 1.1), auto=None)


def _impedance(axes: Axes, points: Points, guides: Guides) -> None:
    _curves(axes, points, guides, ("resistance", "reactance"), "Impedance (Ω)")
    if np.any(np.abs(points.impedance) < _MOST_OHMS):
        axes.set_ylim(*np.clip(axes.get_ylim(), -_MOST_OHMS, _MOST_OHMS), auto=None)


def _widen(axes: Axes, least: float) -> None:
    low, high = axes.get_ybound()
    more = max(least - (high - low), 0) / 2
    axes.set_ybound(low - more, high + more)


def _insertion_loss(axes: Axes, points: Points, guides: Guides) -> None:
    _curves(axes, points, guides, ("return_loss",), "Insertion loss (dB)")
    _widen(axes, _LEAST_DECIBELS)
    axes.yaxis.set_inverted(True)


def _power(axes: Axes, points: Points, guides: Guides, quantities: tuple[str, ...], name: str) -> None:
    assert points.power is not None
    _curves(axes, points, guides, quantities, power_label(name, points))
    _widen(axes, _LEAST_DECIBELS)
    if lost := np.count_nonzero(np.isfinite(points.power.incident) & np.isnan(points.power.absorbed)):
        axes.plot([], [], " ", label=f"absorption too small to tell\nat {lost} of {len(points)} points")


def _magnitude(axes: Axes, points: Points, guides: Guides) -> None:
    """From 0, so that a flat curve looks flat."""
    _curves(axes, points, guides, ("magnitude",), "|Γ|")
    axes.set_ylim(0, 1.05 * axes.get_ylim()[1], auto=None)


def _gain(axes: Axes, points: Points, guides: Guides) -> None:
    """Each compression point has its 95 % interval."""
    family = traces(axes, points, against_level=True) if points.power else []  # while their colours are unused
    _curves(axes, points, guides, ("gain",), "Gain (dB)")
    _widen(axes, _LEAST_DECIBELS)
    for _, colour, trace in family:
        for found in compression(trace) if is_by_level(trace) else ():
            where = f"{found.load}, {format_frequency(found.frequency)}"
            if found.note:
                axes.plot([], [], " ", label=f" No 1 dB point: {where}")
                continue
            x, y, half = found.input, found.gain - found.decibels, INTERVAL_95 * found.u_input
            label = f" 1 dB at {power_text(x, found.u_input, found.absolute)}: {where}"
            axes.plot([x - half, x + half], [y, y], "k|-", linewidth=1, zorder=3)
            axes.plot(x, y, "D", color=colour, markeredgecolor="black", zorder=4, label=label)


def _group_delay(axes: Axes, points: Points, guides: Guides) -> None:
    """Flagged delays may be anything, so they are marked along the lower edge and do not set the scale."""
    unit = frequency_unit(axes, points.frequency.max())
    for name, colour, trace in traces(axes, points):
        x, delay = trace.frequency / unit, group_delay(trace)
        y = np.where(flagged := delay.flag_bits != 0, np.nan, _NANO * delay.delay)
        axes.plot(x, y, color=colour, marker="." if len(x) < 30 else "", label=name)
        half = INTERVAL_95 * _NANO * delay.uncertainty
        _shade(axes, x, y - half, y + half, colour)
        if flagged.any():
            label = "flagged, or step too coarse" if too_coarse(trace, delay) else "flagged, or lost in noise"
            edge = axes.get_xaxis_transform()
            axes.plot(x[flagged], 0 * x[flagged] + 0.02, "x", color=FLAGGED, label=label, transform=edge)
    if (reference := guides.reference) is not None:
        delay = group_delay(reference)
        y = np.where(delay.flag_bits, np.nan, _NANO * delay.delay)
        axes.plot(reference.frequency / unit, y, "k--", linewidth=0.8, label="reference")
    axes.update_datalim([(x / unit, 0) for x in (points.frequency.min(), points.frequency.max())], updatey=False)
    axes.margins(x=0)
    _widen(axes, _LEAST_DELAY * np.abs(axes.get_ylim()).max())
    axes.set_ylabel("Group delay (ns)")


def _displacement(axes: Axes, points: Points, guides: Guides) -> None:
    assert guides.displacement is not None
    for _, colour, trace in traces(axes, points):
        x, millimetres = trace.time - trace.time.min(), 1000 * guides.displacement[points.load == trace.load[0]]
        axes.plot(x, millimetres, color=colour)
        _mark_flagged(axes, x, millimetres, trace)
    axes.set(xlabel="Time (s)", ylabel="Displacement (mm)")


def _fault(axes: Axes, points: Points, guides: Guides) -> None:
    warnings: list[str] = []
    for label, colour, trace in traces(axes, points):
        metres, size, echo = fault_profile(trace, guides.background, guides.velocity_factor, warnings)
        words = f"echo {echo.echo:.3f} at {echo.distance:.3f} m" if echo else "no echo found"
        axes.plot(metres, size, color=colour, label=f"{label}: {words}")
        if echo:
            axes.axvline(echo.distance, color=colour, linestyle=":", linewidth=1)
        if not isinstance(guides.background, Points) and not guides.background:
            faults = faults_of(trace, guides.velocity_factor, guides.loss)
            draw_faults(axes, faults, colour, named=len(trace) == len(points))
    for warning in dict.fromkeys(warnings):
        warn(warning)
    flagged = f"; {count} points are flagged" if (count := np.count_nonzero(points.flag_bits)) else ""
    per_metre = loss_per_metre(guides.loss, np.unique(points.frequency), bool(points.cutoff)).mean()
    label_axes(axes, guides.velocity_factor, points.cutoff, f", {per_metre:.3g} dB/m" * bool(per_metre) + flagged)


PANELS: dict[str, Callable[[Axes, Points, Guides], None]] = {
    "smith": _smith,
    "return-loss": _return_loss,
    "vswr": _vswr,
    "impedance": _impedance,
    "phase": partial(_curves, quantities=("phase",), label="Phase (°)"),
    "insertion-loss": _insertion_loss,
    "group-delay": _group_delay,
    "fault": _fault,
    "magnitude": _magnitude,
    "power": partial(_power, quantities=_POWERS, name="Power"),
    "absorbed": partial(_power, quantities=("absorbed",), name="Absorbed power"),
    "gain": _gain,
    "unwrapped-phase": partial(_curves, quantities=("unwrapped_phase",), label="Unwrapped phase (°)"),
    "displacement": _displacement,
}
