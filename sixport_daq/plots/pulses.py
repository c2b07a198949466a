"""A pulsed source's picture: Γ on the Smith chart, and power and |Γ| along the mean pulse and from pulse to pulse."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sixport_daq.core.arrays import Array, evenly
from sixport_daq.core.results import Points
from sixport_daq.core.units import format_frequency, parse, with_prefix
from sixport_daq.plots.canvas import FLAGGED, GRID, Sheet, figure_of, smith_chart
from sixport_daq.summaries.pulses import gamma_text, timing_text

_FIRST, _SECOND = "#0072b2", "#e69f00"
_MOST = 2000  # pulses that are drawn
Series = tuple[Array, Points]  # with their times in seconds


def _trace(axes: Axes, x: Array, y: Array, band: tuple[Array, Array], flagged: Array, colour: str, label: str) -> None:
    axes.fill_between(x, *band, color=colour, alpha=0.2, linewidth=0)
    axes.plot(x, y, ".-", color=colour, markersize=3, linewidth=1, label=label)
    axes.plot(x[flagged], y[flagged], "x", color=FLAGGED, markersize=4)
    axes.ticklabel_format(useOffset=False)


def _against_time(power: Axes, size: Axes, series: Series, span: float, name: str) -> float:
    """Returns the time axis' unit in seconds."""
    unit = with_prefix(span, "s", 12).split()[1]
    time, points = series[0] / (seconds := parse(f"1 {unit}", "s")), series[1]
    assert points.power
    flagged, watts = points.flag_bits != 0, points.power
    for label, colour in (("incident", _FIRST), ("absorbed", _SECOND)):
        value, u = getattr(watts, label), 1.96 * getattr(watts, f"u_{label}")
        _trace(power, time, value, (value - u, value + u), flagged, colour, label)
    _trace(size, time, np.abs(points.gamma), points.interval("magnitude"), flagged, _FIRST, "")
    power.set_ylabel("Power (dBm)" if watts.absolute else "Relative power (dB)")
    size.set(xlabel=f"{name} ({unit})", ylabel="|Γ|")
    size.sharex(power)
    return seconds


def plot_pulses(along: Series, each: Series, summary: dict[str, Any], sheet: Sheet) -> Figure:
    title = f"{format_frequency(summary['frequency'])}: {gamma_text(summary)}; {timing_text(summary)}"
    layout = [["smith", "power along", "power of each"], ["smith", "|Γ| along", "|Γ| of each"]]
    with sheet.panels(layout, (12, 5), title, width_ratios=[1.2, 1, 1]) as axes:
        some = evenly(len(each[1]), _MOST)
        each, power, size = (each[0][some], each[1][some]), axes["power along"], axes["|Γ| along"]
        unit = _against_time(power, size, along, summary["width"], "Time in the pulse")
        for one in (power, size):
            one.axvspan(0, summary["settling"] / unit, color=GRID, alpha=0.5, linewidth=0, label="settling")
        power.set(xlim=(0, max(summary["width"], along[0][-1]) / unit), title="The mean pulse, with 95 % bands")
        power.legend(fontsize=8)
        _against_time(axes["power of each"], axes["|Γ| of each"], each, max(*np.abs(each[0]), unit), "Time")
        axes["power of each"].set_title("Each pulse")

        smith_chart(chart := axes["smith"])
        gamma, flagged = each[1].gamma, each[1].flag_bits != 0
        for chosen, mark, colour, label in ((~flagged, ".", _SECOND, "each pulse"), (flagged, "x", FLAGGED, "flagged")):
            if chosen.any():
                chart.plot(gamma.real[chosen], gamma.imag[chosen], mark, color=colour, markersize=5, label=label)
        path = along[1].gamma
        chart.plot(
            path.real, path.imag, "o-", color=_FIRST, markevery=[0], fillstyle="none", label="mean pulse, from ○"
        )
        chart.legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False)
    return figure_of(chart)
