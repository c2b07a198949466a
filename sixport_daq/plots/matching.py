"""A matching network's picture: its path on the Smith chart, and the return loss before and after."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sixport_daq.core.arrays import Array
from sixport_daq.core.intervals import return_loss
from sixport_daq.core.results import Points
from sixport_daq.plots.canvas import FLAGGED, GRID, Sheet, figure_of, frequency_unit, smith_chart

_BEFORE, _AFTER, _STEPS = "#6b7280", "#0072b2", ("#e69f00", "#009e73")
_DEEPEST = 40.0  # dB


class Traces(NamedTuple):
    frequency: Array
    before: Array  # Γ
    after: Array
    worst: Array  # |Γ|
    steps: dict[str, Array]  # the path of Γ through each part
    measured: Points


def _smith(axes: Axes, traces: Traces, band: tuple[float, float], goal: float, flagged: Array) -> None:
    smith_chart(axes)
    turn = np.exp(2j * np.pi * np.linspace(0, 1, 121))
    for circle, style, colour in ((10 ** (-goal / 20) * turn, ":", "black"), ((turn - 1) / 2, "--", GRID)):  # g = 1
        axes.plot(circle.real, circle.imag, style, color=colour, linewidth=0.8)
    inside = (traces.frequency >= band[0]) & (traces.frequency <= band[1])
    shown = [(traces.before, _BEFORE, "load"), (traces.after, _AFTER, "matched")]
    for gamma, colour, label in shown[: 1 + bool(traces.steps)]:
        axes.plot(gamma.real, gamma.imag, color=colour, linewidth=0.8)
        style = "o" if band[0] == band[1] else "-"
        axes.plot(gamma.real[inside], gamma.imag[inside], style, color=colour, linewidth=3, label=label, zorder=3)
    for (label, path), colour in zip(traces.steps.items(), _STEPS, strict=False):
        axes.plot(path.real, path.imag, color=colour, linewidth=2, label=label)
        tail, head = ((point.real, point.imag) for point in path[len(path) // 2 :][:2])
        axes.annotate("", head, tail, arrowprops={"arrowstyle": "-|>", "color": colour, "mutation_scale": 16})
    axes.plot(flagged.real, flagged.imag, "x", color=FLAGGED, markersize=5)
    axes.legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False)


def plot_matching(traces: Traces, band: tuple[float, float], goal: float, title: str, sheet: Sheet) -> Figure:
    frequency, points = traces.frequency, traces.measured
    marked = (points.flag_bits != 0) & (points.frequency >= frequency[0]) & (points.frequency <= frequency[-1])
    with sheet.panels([["smith", "return loss"]], (10.5, 4.8), title, width_ratios=[1, 1.3]) as panels:
        _smith(panels["smith"], traces, band, goal, points.gamma[marked])
        axes = panels["return loss"]
        unit, style = frequency_unit(axes, frequency[-1]), "o" if len(frequency) == 1 else "-"
        before, after, worst = (return_loss(np.abs(gamma).clip(1e-6)) for gamma in traces[1:4])
        axes.plot(frequency / unit, before, style, color=_BEFORE, label="load")
        if traces.steps:
            axes.plot(frequency / unit, after, style, color=_AFTER, label="matched")
        axes.plot(frequency / unit, worst, style.replace("-", "--"), color=_AFTER, alpha=0.6, label="worst case")
        if marked.any():
            doubtful = return_loss(np.abs(points.gamma[marked]))
            axes.plot(points.frequency[marked] / unit, doubtful, "x", color=FLAGGED, label="flagged")
        axes.axhline(goal, color="black", linestyle=":", linewidth=0.8, label="goal")
        axes.axvspan(band[0] / unit, band[1] / unit, color=GRID, alpha=0.4 if band[0] < band[1] else 1, zorder=0.8)
        deepest = max(min(max(before.max(), after.max()), _DEEPEST if len(frequency) > 1 else np.inf), goal)
        axes.set(ylabel="Return loss (dB)", ylim=(1.1 * deepest, -0.02 * deepest))
        axes.legend(fontsize=8)
    return figure_of(axes)
