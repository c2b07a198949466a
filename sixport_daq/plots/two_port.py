"""Plots of a two-port's results: a row for each driven port."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sixport_daq.core.errors import InputError, suggest
from sixport_daq.core.intervals import INTERVAL_95
from sixport_daq.core.results import Points
from sixport_daq.core.transmission import group_delay, too_coarse
from sixport_daq.core.two_ports import AT_PORT, RECIPROCAL, TwoPortPoints, parameter, two_port_subset
from sixport_daq.core.units import format_frequency
from sixport_daq.files.storage import PathLike
from sixport_daq.plots.canvas import FLAGGED, drawing, frequency_axis
from sixport_daq.plots.results import PANELS, curves, legend, traces
from sixport_daq.summaries.two_port import largest_differences

_LEAST_DECIBELS, _LEAST_DELAY = 0.1, 0.05  # spans of an axis (dB; of the delay), so that a flat curve looks flat
_NANO = 1e9


def _widen(axes: Axes, least: float) -> None:
    low, high = axes.get_ylim()
    more = max(least - (high - low), 0) / 2
    axes.set_ylim(low - more, high + more)


def _insertion_loss(axes: Axes, points: Points, reference: Points | None) -> None:
    curves(axes, points, reference, ("return_loss",), "Insertion loss (dB)")
    _widen(axes, _LEAST_DECIBELS)
    axes.invert_yaxis()


def _phase(axes: Axes, points: Points, reference: Points | None) -> None:
    curves(axes, points, reference, ("phase",), "Phase (°)")


def _group_delay(axes: Axes, points: Points, reference: Points | None) -> None:
    """Flagged delays may be anything, so they are marked along the lower edge and do not set the scale."""
    scale, bands = frequency_axis(axes, points.frequency).max() / (points.frequency.max() or 1), []
    for name, colour, trace in traces(points):
        x, found = trace.frequency * scale, group_delay(trace)
        y = np.where(flagged := found.flag_bits != 0, np.nan, _NANO * found.delay)
        axes.plot(x, y, color=colour, marker="." if len(x) < 30 else "", label=name)
        bands.append((x, y, INTERVAL_95 * _NANO * found.uncertainty, colour))
        if flagged.any():
            label = "flagged, or step too coarse" if too_coarse(trace, found) else "flagged, or lost in noise"
            edge = axes.get_xaxis_transform()
            axes.plot(x[flagged], 0 * x[flagged] + 0.02, "x", color=FLAGGED, label=label, transform=edge)
    if reference is not None:
        found = group_delay(reference)
        y = np.where(found.flag_bits, np.nan, _NANO * found.delay)
        axes.plot(reference.frequency * scale, y, "k--", linewidth=0.8, label="reference")
    if np.ptp(points.frequency):
        axes.set_xlim(points.frequency.min() * scale, points.frequency.max() * scale)
    _widen(axes, _LEAST_DELAY * np.abs(axes.get_ylim()).max())
    for x, y, half, colour in bands:
        axes.fill_between(x, y - half, y + half, color=colour, alpha=0.25, linewidth=0)
    axes.set_ylabel("Group delay (ns)")
    legend(axes)


_OF_TRANSMISSION: dict[str, Callable[[Axes, Points, Points | None], None]] = {
    "insertion-loss": _insertion_loss,
    "phase": _phase,
    "group-delay": _group_delay,
}
_OVERVIEW = ("smith", "return-loss", "insertion-loss", "group-delay")
_KINDS = ("overview", *PANELS, *_OF_TRANSMISSION)


def plot_two_port(points: TwoPortPoints, path: PathLike | None, kind: str, reference: TwoPortPoints | None) -> Figure:
    if kind not in _KINDS:
        raise InputError(f"there is no plot {kind!r} of a two-port. {suggest(kind, _KINDS)}")
    kinds, titles = _OVERVIEW if kind == "overview" else (kind,), [RECIPROCAL] * bool(points.reciprocal)
    if reference is not None:
        difference, where, name = largest_differences(points, reference)
        titles.append(f"Largest difference from the reference: {difference:.4f} in {name} at {format_frequency(where)}")
        shown = (reference.frequency >= points.frequency.min()) & (reference.frequency <= points.frequency.max())
        reference = two_port_subset(reference, shown)
    with drawing(path, {"overview": (16, 8), "smith": (12, 6.5)}.get(kind, (12, 4.5))) as figure:
        figure.suptitle("\n".join(titles), size=11)
        grid = figure.subplots(2, len(kinds)) if len(kinds) > 1 else figure.subplots(1, 2)[:, None]
        for row, names in zip(grid, AT_PORT.values(), strict=True):
            for axes, panel in zip(row, kinds, strict=True):
                name = names[panel in _OF_TRANSMISSION]
                other = None if reference is None else parameter(reference, name)
                (PANELS | _OF_TRANSMISSION)[panel](axes, parameter(points, name), other)
                axes.set_title(axes.get_title().replace("Γ", name) if panel == "smith" else name, size=10)
    return figure
