"""Figures of results: which panels a kind of plot has, and where. A two-port has each for each driven port."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from sixport_daq.calibration import Calibration
from sixport_daq.core.arrays import nearest
from sixport_daq.core.errors import InputError, suggest
from sixport_daq.core.interpolate import check_inside
from sixport_daq.core.model import MEASURING
from sixport_daq.core.readings import DETECTORS
from sixport_daq.core.results import AT_PORT, Points, parameter, provisos, subset
from sixport_daq.core.units import Quantity, format_frequency, parse_frequency
from sixport_daq.files.results import one_trace
from sixport_daq.plots.canvas import DETECTOR_COLOURS, Sheet, figure_of, smith_chart
from sixport_daq.plots.panels import PANELS, Guides, legend, shared_legend
from sixport_daq.plots.surface import plot_surface
from sixport_daq.plots.traces import is_level_sweep, is_log, is_scanned, thinning, without_power
from sixport_daq.summaries.sweep import is_map
from sixport_daq.summaries.words import difference_text

_COMMON = ("overview", "smith", "return-loss", "vswr", "impedance", "phase", "time", "power", "level")
_KINDS = {1: (*_COMMON, "fault", "circles", "map", "resonance"), 2: (*_COMMON, "insertion-loss", "group-delay", "gain")}
_OF_TRANSMISSION = ("insertion-loss", "phase", "unwrapped-phase", "group-delay")  # of a two-port's panels
_LOSSES = ("return-loss", "insertion-loss")
_AGAINST_LEVEL, _OF_A_BAND = ("level", "gain"), ("fault", "group-delay")


def chosen_kind(points: Points, sheet: Sheet, kind: str | None, compared: bool) -> str:
    """The one that was asked for if these results have it, or else their usual one."""
    if kind and kind not in (kinds := _KINDS[points.ports]):
        raise InputError(f"there is no plot {kind!r}{' of a two-port' * (points.ports == 2)}. {suggest(kind, kinds)}")
    usual = "time" if is_log(points) and not compared else "overview"
    alone = _LOSSES[points.ports - 1]
    if is_level_sweep(points) and not compared:
        usual, alone = "level", "gain" if points.ports == 2 else alone
    return kind or ("map" if is_map(points) else alone if len(sheet.given) == 1 else usual)


def _check_power_plot(points: Points, kind: str, guides: Guides) -> None:
    if kind == "power" and points.power is None:
        raise InputError(
            "these results have no power. Calibrate with a power sensor, or for relative power solve with --by-level; "
            "and save them as CSV."
        )
    if kind in _AGAINST_LEVEL and not is_level_sweep(points):
        raise InputError(
            f"the plot {kind!r} is of results at several levels. Sweep with several --level, or solve with --by-level."
        )
    if guides.reference is not None:
        raise InputError(f"the plot {kind!r} is not compared with a reference. Leave it out, or choose another kind.")


def _layout(points: Points, kind: str, guides: Guides) -> tuple[list[list[str]], tuple[float, float]]:
    """A mosaic and its size. A two-port's panels are named like "S21 phase"."""
    ports, has_power = points.ports, points.power is not None

    def at_each_port(panel: str) -> list[str]:
        return [f"{names[panel in _OF_TRANSMISSION]} {panel}" for names in AT_PORT.values()] if ports == 2 else [panel]

    if kind == "time":
        rows = [at_each_port(panel) for panel in (*_LOSSES[:ports], "unwrapped-phase")]
        rows += [["displacement"] * ports] * (guides.displacement is not None)
        rows += [["power"] * ports] * has_power
        return rows, (6 + 3 * ports, 1 + 2.2 * len(rows))
    if kind in ("power", "gain"):
        return [["S21 gain" if kind == "gain" else kind]], (8, 5)
    if kind == "level":
        beside = ["magnitude", *["absorbed"] * has_power]
        if ports == 1:
            return [["smith", panel] for panel in beside], (13, 6.5)
        return [["S21 gain", "S11 magnitude"], ["S11 smith", f"S11 {beside[-1]}"]], (12, 8.5)
    if kind == "smith":
        return [at_each_port(kind)], (7, 7) if ports == 1 else (12, 6.5)
    if kind != "overview":
        return [at_each_port(kind)], (4 + 4 * ports, 4.5)
    if ports == 1:
        return [["smith", panel] for panel in ("return-loss", "vswr", "impedance")], (12, 7)
    return np.transpose([at_each_port(panel) for panel in ("smith", *_LOSSES, "group-delay")]).tolist(), (16, 8)


def plot_sweep(points: Points, sheet: Sheet, kind: str, guides: Guides, verdict: str) -> Figure:
    """Any kind but the circles. On a single Axes of the caller's, a two-port's directions are drawn together."""
    if kind in ("map", "resonance"):
        if guides.reference is not None or guides.limits:
            raise InputError(
                "a map is not compared with a reference or limits. Leave them out, or pick a spot with --x and --y."
            )
        return plot_surface(points, sheet, kind)
    titles, reference = [verdict, *provisos(points)], guides.reference
    if kind in ("power", *_AGAINST_LEVEL):
        _check_power_plot(points, kind, guides)
        titles.append(without_power(points))
    if family := is_level_sweep(points):  # at one frequency, there is nothing else to draw them against
        against_level = kind in _AGAINST_LEVEL or (np.ptp(points.frequency) == 0 and kind not in _OF_A_BAND)
        guides = replace(guides, against_level=bool(against_level))
        titles.append(thinning(points, guides.against_level))
    if kind == "time":
        if not is_log(points):
            raise InputError(
                "the plot 'time' is of a monitor's log, which has one frequency and times. Choose another kind."
            )
        where = ", ".join(map(format_frequency, np.unique(points.frequency)))
        titles.insert(0, f"{'Γ' if points.ports == 1 else 'S'} at {where}")
    elif kind != "smith" and is_scanned(points):
        raise InputError(f"the plot {kind!r} is of one spot. Pick it with --x and --y, or plot the kind 'map'.")
    elif reference is not None:
        titles.append(f"Largest difference from the reference: {difference_text(points, reference)}")
        shown = (reference.frequency >= points.frequency.min()) & (reference.frequency <= points.frequency.max())
        reference = subset(reference, shown)
    layout, size = _layout(points, kind, guides)
    if together := points.ports == 2 and len(layout) == len(sheet.given) == 1 < len(layout[0]):
        sheet = replace(sheet, ax=sheet.given * 2)
    title = (". " if points.ports == 1 and points.level is None else "\n").join(filter(None, titles))
    with sheet.panels(layout, size, title, sharex=kind == "time" and points.ports == 1) as panels:
        for key, axes in panels.items():
            named, _, panel = key.rpartition(" ")
            own, other = parameter(points, name := named or "S11"), reference and parameter(reference, name)
            limits = tuple(line for line in guides.limits if line.parameter == name)
            own = replace(own, load=own.load + f" {name}") if together else own
            PANELS[panel](axes, own, replace(guides, reference=other, limits=limits))
            if sheet.given or not family:
                legend(axes)
            if named:
                heading = axes.get_title().replace("Γ", name) if panel == "smith" else name
                axes.set_title("" if together else heading, size=10)
            if points.ports == 2 and panel in ("power", "absorbed"):
                axes.set_title("Port 1", size=10)
        if family and not sheet.given:
            shared_legend(figure_of(axes))
    return figure_of(axes)


def plot_circles(points: Points, frequency: Quantity | None, calibration: Calibration | None, sheet: Sheet) -> Figure:
    if frequency is None or calibration is None:
        raise InputError("the circles are those of one point. Give its --frequency, and the calibration (--cal).")
    hertz = parse_frequency(frequency)
    if points.metadata.get("operations"):
        raise InputError("the circles meet at the calibrated port. Plot results without extension, fixture or --z0.")
    trace = one_trace(points, "a plot of the circles")
    check_inside(trace.frequency, np.array([hertz]), "the results", "Choose one of their frequencies.")
    point = trace[int(nearest(trace.frequency, np.array(hertz)))]
    if not np.isfinite(point.detectors).all():
        raise InputError("the circles need the point's detector readings, which results keep in CSV and not in .s1p.")
    q_points, centres, radii = calibration.circles(point)
    with sheet.panels([["circles"]], (7, 7)) as panels:
        axes = panels["circles"]
        smith_chart(axes, min(max(1.6, np.abs(q_points).max() + 0.5), 5), labels=False)
        for detector, q, centre, radius in zip(MEASURING, q_points, centres, radii, strict=True):
            colour, name = DETECTOR_COLOURS[detector], DETECTORS[detector][1]
            axes.add_patch(Circle((centre.real, centre.imag), radius, fill=False, color=colour, label=f"P{name}/P4"))
            axes.plot(q.real, q.imag, "o", color=colour)
            axes.annotate(f"q{name}", (q.real, q.imag), (6, 6), textcoords="offset points", color=colour)
        axes.plot(point.gamma.real, point.gamma.imag, "k*", markersize=10, label=f"Γ = {point.gamma:.3f}")
        axes.set_title(f"The three circles at {format_frequency(point.frequency)}")
        axes.legend(loc="upper left")
    return figure_of(axes)
