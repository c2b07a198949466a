"""Plots of measured results."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from sixport_daq.calibration import Calibration
from sixport_daq.core.arrays import Array, as_xy, evenly, nearest
from sixport_daq.core.errors import InputError, suggest
from sixport_daq.core.interpolate import check_inside
from sixport_daq.core.intervals import ellipse
from sixport_daq.core.model import MEASURING
from sixport_daq.core.positions import moves_within
from sixport_daq.core.readings import DETECTORS, number_names
from sixport_daq.core.results import Points, subset
from sixport_daq.core.units import format_frequency, with_prefix
from sixport_daq.files.results import one_trace
from sixport_daq.files.storage import PathLike
from sixport_daq.plots.canvas import DETECTOR_COLOURS, FLAGGED, drawing, frequency_axis, smith_chart
from sixport_daq.plots.surface import MAP_KINDS
from sixport_daq.summaries.sweep import distance_to_fault, largest_difference, summarise

_MOST_ELLIPSES, _MOST_BAND_POINTS, _MOST_LOADS = 201, 5000, 20
_MOST_VSWR, _MOST_OHMS = 10.0, 500.0  # beyond these, poles would flatten the rest of the curve
_LABEL_BOX = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
_COLOURS = ("C0", "C1", "C2", "C4", "C5", "C6", "C8", "C9")  # red is kept for flags


def traces(points: Points) -> list[tuple[str, str, Points]]:
    """Each load's name, colour and points."""
    if len(loads := dict.fromkeys(points.load)) > _MOST_LOADS:
        raise InputError(f"{len(loads)} loads are too many for one plot. Pick one with --load.")
    traces = [subset(points, points.load == load) for load in loads]
    traces = [subset(trace, np.argsort(trace.frequency, kind="stable")) for trace in traces]
    # Matplotlib leaves a label out of the legend if it starts with an underscore.
    return [(f" {trace.load[0]}", _COLOURS[n % len(_COLOURS)], trace) for n, trace in enumerate(traces)]


def _is_scanned(points: Points) -> bool:
    return points.position is not None and moves_within(number_names(points.load)[1], points.position)


def _mark_flagged(axes: Axes, x: Array, y: Array, trace: Points) -> None:
    if (flagged := trace.flag_bits != 0).any():
        axes.plot(x[flagged], y[flagged], "x", color=FLAGGED, label="flagged", zorder=5)


def legend(axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    once = dict(zip(labels, handles, strict=True))
    axes.legend(once.values(), once.keys(), fontsize=8, loc="best" if axes.axison else "upper left")


def _smith(axes: Axes, points: Points, reference: Points | None) -> None:
    smith_chart(axes, max(1.15, 1.05 * np.nan_to_num(np.abs(points.gamma)).clip(0, 3).max()))
    for label, colour, trace in traces(points):
        some = subset(trace, evenly(len(trace), _MOST_ELLIPSES))
        edges = as_xy(ellipse(some.gamma, some.covariance, corners=24))
        axes.add_collection(PolyCollection(list(edges[np.isfinite(edges).all(axis=(1, 2))]), color=colour, alpha=0.3))
        style = "." if _is_scanned(trace) else ".-"
        axes.plot(*as_xy(trace.gamma).T, style, color=colour, markersize=2.5, linewidth=1.1, label=label)
        _mark_flagged(axes, trace.gamma.real, trace.gamma.imag, trace)
        for end in {0, len(trace) - 1} if len(trace) == len(points) and style != "." else ():
            if np.isfinite(gamma := trace.gamma[end]):
                text, shift = format_frequency(trace.frequency[end]), (4, -11)
                axes.annotate(
                    text, (gamma.real, gamma.imag), shift, textcoords="offset points", size=8, bbox=_LABEL_BOX
                )
    if reference is not None:
        axes.plot(*as_xy(reference.gamma).T, "k--", linewidth=0.8, label="reference")
    ellipses = ", with 95 % ellipses" if np.isfinite(points.uncertainty).any() else ""
    axes.set_title(f"Γ in {points.z0:g} Ω{ellipses}", size=10)
    legend(axes)


def _values(points: Points, quantity: str) -> Array:
    if quantity in ("resistance", "reactance"):
        return np.asarray(points.impedance.real if quantity == "resistance" else points.impedance.imag)
    return np.asarray(getattr(points, quantity))


def curves(axes: Axes, points: Points, reference: Points | None, quantities: tuple[str, ...], label: str) -> None:
    over_time = np.ptp(points.frequency) == 0 and np.ptp(points.time) > 0  # a monitor's log
    scale = frequency_axis(axes, points.frequency).max() / (points.frequency.max() or 1)
    bands = []
    for name, colour, trace in traces(points):
        x = trace.time - points.time.min() if over_time else trace.frequency * scale
        some = evenly(len(trace), _MOST_BAND_POINTS)
        for quantity, style in zip(quantities, ("-", "-."), strict=False):
            y, named = _values(trace, quantity), f"{name}, {quantity}" if len(quantities) > 1 else name
            axes.plot(x, y, style, color=colour, marker="." if len(x) < 30 else "", label=named)
            _mark_flagged(axes, x, y, trace)
            bands.append((x[some], np.clip(subset(trace, some).interval(quantity), -1e9, 1e9), colour))
    if reference is not None and not over_time:
        for quantity in quantities:
            axes.plot(
                reference.frequency * scale, _values(reference, quantity), "k--", linewidth=0.8, label="reference"
            )
    if np.ptp(points.frequency):
        axes.set_xlim(points.frequency.min() * scale, points.frequency.max() * scale)
    low, high = axes.get_ylim()  # an interval may be endless, and must not set the scale
    for x, (below, above), colour in bands:
        axes.fill_between(x, below, above, color=colour, alpha=0.25, linewidth=0)
    axes.set(ylim=(low, high), ylabel=label, **({"xlabel": "Time (s)"} if over_time else {}))
    legend(axes)


def _return_loss(axes: Axes, points: Points, reference: Points | None) -> None:
    curves(axes, points, reference, ("return_loss",), "Return loss (dB)")
    axes.invert_yaxis()
    if resonance := summarise(points)["resonance"]:
        width = f", {with_prefix(resonance['bandwidth'], 'Hz', 3)} wide at 10 dB" if resonance["bandwidth"] else ""
        width += "" if resonance["resolved"] else ", roughly: it is too narrow for the step"
        axes.set_title(f"Resonance at {with_prefix(resonance['frequency'], 'Hz', 5)}{width}", size=10)


def _vswr(axes: Axes, points: Points, reference: Points | None) -> None:
    curves(axes, points, reference, ("vswr",), "VSWR")
    low, high = axes.get_ylim()
    axes.set_ylim(1, max(min(1.05 * high, max(_MOST_VSWR, 3 * low)), 1.1))


def _impedance(axes: Axes, points: Points, reference: Points | None) -> None:
    curves(axes, points, reference, ("resistance", "reactance"), "Impedance (Ω)")
    if np.any(np.abs(points.impedance) < _MOST_OHMS):
        axes.set_ylim(*np.clip(axes.get_ylim(), -_MOST_OHMS, _MOST_OHMS))


def _fault(axes: Axes, points: Points, velocity_factor: float) -> None:
    for label, colour, trace in traces(points):
        metres, size = distance_to_fault(trace, velocity_factor)
        axes.plot(metres, size, color=colour, label=f"{label}: {size.max():.3f} at {metres[size.argmax()]:.3f} m")
    flagged = f"; {count} flagged points are in it" if (count := np.count_nonzero(points.flag_bits)) else ""
    axes.set(
        xlabel="Distance (m)", ylabel="|Γ|", title=f"Distance to fault, velocity factor {velocity_factor:g}{flagged}"
    )
    legend(axes)


PANELS: dict[str, Callable[[Axes, Points, Points | None], None]] = {
    "smith": _smith,
    "return-loss": _return_loss,
    "vswr": _vswr,
    "impedance": _impedance,
}
_KINDS = ("overview", *PANELS, "fault", "circles", *MAP_KINDS)


def plot_results(points: Points, path: PathLike | None, kind: str, reference: Points | None, velocity: float) -> Figure:
    if kind not in _KINDS:
        raise InputError(f"there is no plot {kind!r}. {suggest(kind, _KINDS)}")
    if kind != "smith" and _is_scanned(points):
        raise InputError(f"the plot {kind!r} is of one spot. Pick it with --x and --y, or plot the kind 'map'.")
    with drawing(path, {"overview": (12, 7), "smith": (7, 7)}.get(kind, (8, 4.5))) as figure:
        if reference is not None:
            difference, where = largest_difference(points, reference)
            figure.suptitle(f"Largest difference from the reference: {difference:.4f} at {format_frequency(where)}")
            shown = (reference.frequency >= points.frequency.min()) & (reference.frequency <= points.frequency.max())
            reference = subset(reference, shown)
        if kind == "fault":
            _fault(figure.subplots(), points, velocity)
        elif kind == "overview":
            for name, axes in figure.subplot_mosaic([["smith", name] for name in list(PANELS)[1:]]).items():
                PANELS[str(name)](axes, points, reference)
        else:
            PANELS[kind](figure.subplots(), points, reference)
    return figure


def plot_circles(points: Points, frequency: float, calibration: Calibration, path: PathLike | None) -> Figure:
    if points.metadata.get("operations"):
        raise InputError("the circles meet at the calibrated port. Plot results without extension, fixture or --z0.")
    trace = one_trace(points, "a plot of the circles")
    check_inside(trace.frequency, np.array([frequency]), "the results", "Choose one of their frequencies.")
    point = trace[int(nearest(trace.frequency, np.array(frequency)))]
    if not np.isfinite(point.detectors).all():
        raise InputError("the circles need the point's detector readings, which results keep in CSV and not in .s1p.")
    q_points, centres, radii = calibration.circles(point)
    with drawing(path, (7, 7)) as figure:
        axes = figure.subplots()
        smith_chart(axes, min(max(1.6, np.abs(q_points).max() + 0.5), 5), labels=False)
        for detector, q, centre, radius in zip(MEASURING, q_points, centres, radii, strict=True):
            colour, name = DETECTOR_COLOURS[detector], DETECTORS[detector][1]
            axes.add_patch(Circle((centre.real, centre.imag), radius, fill=False, color=colour, label=f"P{name}/P4"))
            axes.plot(q.real, q.imag, "o", color=colour)
            axes.annotate(f"q{name}", (q.real, q.imag), (6, 6), textcoords="offset points", color=colour)
        axes.plot(point.gamma.real, point.gamma.imag, "k*", markersize=10, label=f"Γ = {point.gamma:.3f}")
        axes.set_title(f"The three circles at {format_frequency(point.frequency)}")
        axes.legend(loc="upper left")
    return figure
