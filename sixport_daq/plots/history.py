"""A bench's history: the difference between two calibrations or results, and a control chart."""

from collections.abc import Sequence
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from sixport_daq.core.arrays import Array
from sixport_daq.files.storage import PathLike
from sixport_daq.plots.canvas import FLAGGED, GRID, Sheet, drawing, figure_of, frequency_axis
from sixport_daq.summaries.history import Series

_LINE, _ALLOWED, _TREND = "#0072b2", "#009e73", "#e69f00"


def _wrapped(title: str, width: int) -> str:
    return "\n".join(fill(line, width) for line in title.splitlines())


def plot_difference(
    frequency: Array, difference: Array, allowed: Array, stated: Array, measurand: str, title: str, sheet: Sheet
) -> Figure:
    order = np.argsort(frequency, kind="stable")
    frequency, difference, allowed, stated = (one[order] for one in (frequency, difference, allowed, stated))
    with sheet.panels([["difference"]], (8.5, 4.5), _wrapped(title, 100)) as panels:
        axes, beyond = panels["difference"], difference > allowed
        x, swept = frequency_axis(axes, frequency), len(set(frequency)) == len(frequency) > 1
        if swept:
            axes.fill_between(x, allowed, color=_ALLOWED, alpha=0.2, linewidth=0, label="allowed by chance")
        else:
            axes.plot(x, allowed, "_", color=_ALLOWED, markersize=14, label="allowed by chance")
        axes.plot(x, difference, "." * (len(x) < 30 or not swept) + "-" * swept, color=_LINE, label="difference")
        if stated.any():
            axes.plot(x, stated, "--" if swept else "x", color="#555555", linewidth=1, label="uncertainty of the first")
        if beyond.any():
            axes.plot(x[beyond], difference[beyond], ".", color=FLAGGED, label="beyond chance")
        axes.set(ylabel=f"Change in {measurand}", ylim=(0, 1.25 * axes.get_ylim()[1]))
        axes.legend(fontsize=8, ncols=4, loc="upper center")
    return figure_of(axes)


def _draw_series(axes: Axes, series: Series) -> None:
    x, values = np.arange(len(series.values)), series.values
    finite = values[np.isfinite(values)]
    for limit in (series.low, series.high):
        axes.stairs(limit, np.append(x, len(x)) - 0.5, baseline=None, color=_ALLOWED, label="limits")
    if not series.recalibrated[1:].all():  # else they would mark nothing
        for place in x[series.recalibrated]:
            axes.axvline(place - 0.5, color=GRID, linestyle="--", label="new calibration")
    axes.plot(x, values, ".-", color=_LINE, linewidth=1)
    if series.trend is not None:
        axes.plot(x, series.trend, color=_TREND, linewidth=2, label="trend")
    if len(finite):  # the first limits are so wide that they would flatten the values
        shown = np.append(finite, [np.nan_to_num(one[-1], nan=finite[0]) for one in (series.low, series.high)])
        margin = np.ptp(shown) / 5 or 1e-3
        axes.set_ylim(shown.min() - margin, shown.max() + margin)
    if series.marked.any():
        marks = np.minimum(values, axes.get_ylim()[1])[series.marked]
        axes.plot(x[series.marked], marks, "o", color=FLAGGED, clip_on=False, label="failed, or out of limits")
    dates = [
        f"{time:%H:%M}" if series.times[0].date() == series.times[-1].date() else f"{time:%Y-%m-%d}"
        for time in series.times
    ]
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda at, _: dates[round(at)] if 0 <= at < len(x) else ""))
    axes.set_title(f"{series.device}: {series.name}", size=9, loc="left")
    axes.tick_params(labelsize=8)


def plot_control_chart(all_series: Sequence[Series], title: str, path: PathLike | None) -> Figure:
    """A device's first series has a row of its own, and the others stand in pairs."""
    rows: list[list[Series]] = []
    for device in dict.fromkeys(one.device for one in all_series):
        first, *others = (one for one in all_series if one.device == device)
        rows += [[first], *(others[start : start + 2] for start in range(0, len(others), 2))]
    with drawing(path, (10, 1 + 2.1 * len(rows))) as figure:
        grid = figure.add_gridspec(len(rows), 2)
        labels: dict[str, Any] = {}
        for place, row in enumerate(rows):
            for column, series in enumerate(row):
                _draw_series(
                    axes := figure.add_subplot(grid[place, column] if len(row) > 1 else grid[place, :]), series
                )
                labels |= {label: line for line, label in zip(*axes.get_legend_handles_labels(), strict=True)}
        figure.suptitle(_wrapped(title, 120), size=11)
        figure.legend([*labels.values()], [*labels], fontsize=8, ncols=4, loc="outside lower center")
    return figure
