"""Resonances: the points, the circles that were fitted to them, and what is left."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sixport_daq.core.results import TRANSMISSIONS
from sixport_daq.plots.canvas import FLAGGED, Sheet, figure_of, frequency_unit, smith_chart
from sixport_daq.summaries.q_factors import Resonance, Trace, circles_of, fitted_curve

_MOST_LOADS, _MOST_LABELS = 4, 8
_POINTS, _FIT = "#0072b2", "#e69f00"


def _draw(axes: dict[str, Axes], trace: Trace, found: list[Resonance], unit: float, colour: str, label: str) -> None:
    f = trace.frequency
    decibels = 20 * np.log10(np.abs(trace.gamma).clip(1e-9))
    axes["size"].plot(f / unit, decibels, ".", color=colour, markersize=3, label=label)
    if not found:
        axes["circle"].plot(trace.gamma.real, trace.gamma.imag, ".-", color=colour, markersize=3, linewidth=0.5)
    for one in found:
        circles = circles_of(one)
        close = one.frequency + one.width / 2 * np.tan(np.linspace(-1.55, 1.55, 201))  # evenly around the circle
        fine = np.sort([*close, *circles.middle[0] + circles.reach[0] * np.linspace(-1, 1, 201)])
        curve, fitted = fitted_curve(one, fine), fitted_curve(one, f)
        # Without the line's delay the points lie on the circle, and not on a spiral.
        per_hertz = 2j * np.pi * one.delay
        points = np.where(np.isfinite(fitted), trace.gamma, np.nan) * np.exp(per_hertz * (f - one.frequency))
        circle, at = curve * np.exp(per_hertz * (fine - one.frequency)), fitted_curve(one, np.array([one.frequency]))
        mark = FLAGGED if one.flags else "k"
        axes["circle"].plot(points.real, points.imag, ".", color=colour, markersize=3)
        axes["circle"].plot(circle.real, circle.imag, color=_FIT, linewidth=1)
        axes["circle"].plot(at.real, at.imag, "o", color=mark, markerfacecolor="none")
        axes["size"].plot(fine / unit, 20 * np.log10(np.abs(curve)), color=_FIT, linewidth=1)
        axes["size"].axvline(one.frequency / unit, color=mark, linewidth=0.6, linestyle=":")
        if 1 < len(found) <= _MOST_LABELS:
            where = one.frequency / unit, 0.03
            axes["size"].text(
                *where, f" Q {one.loaded_q:.0f}", size=8, color=mark, transform=axes["size"].get_xaxis_transform()
            )
        axes["rest"].plot(f / unit, np.abs(trace.gamma - fitted), ".", color=colour, markersize=3)


def _plot_figures(loads: list[tuple[Trace, list[Resonance]]], sheet: Sheet) -> Figure:
    each = [(place, one) for place, (_, found) in enumerate(loads) for one in found]
    shown = {"Resonance (MHz)": ("frequency", "u_frequency", 1e6), "Loaded Q": ("loaded_q", "u_loaded", 1)}
    shown["Unloaded Q"] = ("unloaded_q", "u_unloaded", 1)
    with sheet.panels([[name] for name in shown], (9, 6.5), "Resonances, with 95 % intervals", sharex=True) as axes:
        for name, (value, u, unit) in shown.items():
            for place, one in each:
                size, colour = 1.96 * getattr(one, u) / unit, FLAGGED if one.flags else _POINTS
                axes[name].errorbar(place, getattr(one, value) / unit, size, fmt=".", color=colour)
            axes[name].set_ylabel(name)
            axes[name].ticklabel_format(axis="y", useOffset=False)
        named = range(0, len(loads), len(loads) // 40 + 1)
        axes[name].set_xticks(named, [loads[place][0].load for place in named], rotation=90, size=8)
    return figure_of(axes[name])


def plot_resonances(loads: list[tuple[Trace, list[Resonance]]], parameter: str, sheet: Sheet, verdict: str) -> Figure:
    """`verdict` is the title, if there is one resonance or none."""
    if len(loads) > _MOST_LOADS:
        return _plot_figures(loads, sheet)
    count = sum(len(found) for _, found in loads)
    title = verdict if count <= 1 == len(loads) else f"{count} resonance{'s' * (count != 1)}"
    layout = [["circle", "size"], ["circle", "rest"]]
    with sheet.panels(layout, (10.5, 4.8), title, height_ratios=[2.5, 1], width_ratios=[1, 1.3]) as axes:
        if parameter in TRANSMISSIONS:
            axes["circle"].set_aspect("equal", adjustable="datalim")
        else:
            smith_chart(axes["circle"])
        highest = max(float(trace.frequency.max()) for trace, _ in loads)
        unit, _ = (frequency_unit(axes[name], highest) for name in ("size", "rest"))
        for (trace, found), colour in zip(loads, (_POINTS, "#009e73", "#cc79a7", "#555555"), strict=False):
            _draw(axes, trace, found, unit, colour, trace.load if len(loads) > 1 else "measured")
        axes["size"].plot([], [], color=_FIT, label="fit")
        axes["size"].legend(fontsize=8)
        axes["circle"].set_title(parameter + ", less the line's delay" * bool(count), size=10)
        axes["size"].set(xlabel="", ylabel=f"|{parameter}| (dB)")
        axes["rest"].set(ylabel="Off the fit", xlim=axes["size"].get_xlim(), ylim=(0, None))
    return figure_of(axes["circle"])
