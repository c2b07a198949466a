"""A batch: all traces over the limits, and how the devices spread against each bound."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sixport_daq.core import intervals
from sixport_daq.core.arrays import Array
from sixport_daq.core.results import PARAMETERS, TRANSMISSIONS, as_columns
from sixport_daq.files.storage import PathLike
from sixport_daq.plots.canvas import FLAGGED, drawing, frequency_unit
from sixport_daq.summaries.limit_lines import LimitLine

_COLOURS = {"VOID": "#9ca3af", "PASS": "#0072b2", "UNDECIDED": "#e69f00", "FAIL": FLAGGED}  # the last is on top
_MOST_NAMED, _MOST_BOUNDS, _LONGEST_NAME, _BINS = 5, 6, 16, 24


class Curve(NamedTuple):
    serial: str
    verdict: str
    frequency: Array
    s_matrix: Array  # (points, ports, ports)
    worst: Sequence[float]  # against each bound


def _legend_name(verdict: str, own: Sequence[Curve]) -> str:
    names = [one.serial[: _LONGEST_NAME - 1] + "…" if len(one.serial) > _LONGEST_NAME else one.serial for one in own]
    return f"{verdict}: {', '.join(names) if verdict != 'PASS' and len(own) <= _MOST_NAMED else len(own)}"


def _overlay(axes: Axes, groups: dict[str, list[Curve]], name: str, lines: Sequence[LimitLine]) -> None:
    unit = frequency_unit(axes, max(one.frequency[-1] for own in groups.values() for one in own))
    for verdict, own in groups.items():
        sizes = [np.abs(as_columns(one.s_matrix)[:, PARAMETERS.index(name)]) for one in own]
        traces = [
            np.column_stack([one.frequency / unit, intervals.return_loss(size)])
            for one, size in zip(own, sizes, strict=True)
        ]
        alpha = float(np.clip(4 / np.sqrt(len(own)), 0.15, 0.9))
        axes.add_collection(LineCollection(traces, color=_COLOURS[verdict], linewidth=0.9, alpha=alpha))
        if lone := [trace for trace in traces if len(trace) == 1]:
            axes.plot(*np.concatenate(lone).T, ".", color=_COLOURS[verdict])
        axes.plot([], [], color=_COLOURS[verdict], label=_legend_name(verdict, own))
    for line in lines:
        if line.parameter == name:
            ends = [line.start / unit, line.stop / unit]
            axes.plot(ends, [line.loss] * 2, "k", linewidth=1.8, marker=3 if line.ceiling else 2)
    axes.autoscale_view()
    axes.yaxis.set_inverted(True)
    axes.set_ylabel(f"{'Insertion' if name in TRANSMISSIONS else 'Return'} loss (dB)")


def _histogram(axes: Axes, groups: dict[str, list[Curve]], place: int, rule: tuple[str, str, float]) -> None:
    words, unit, limit = rule
    columns = [np.array([one.worst[place] for one in own]) for own in groups.values()]
    columns = [column[np.isfinite(column)] for column in columns]
    margins = np.concatenate([*columns, [limit]]) - limit
    step = np.ptp(margins) / _BINS or 0.1
    edges = limit + step * np.arange(np.floor(margins.min() / step), margins.max() // step + 2)  # one is the limit
    axes.hist(columns, edges.tolist(), stacked=True, color=[_COLOURS[verdict] for verdict in groups])
    axes.axvline(limit, color="k", linewidth=1.8)
    axes.set(xlabel=f"Worst value{' (dB)' * bool(unit)}", ylabel="Devices")
    axes.set_title(words.replace(", ", "\n"), size=9)
    axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))


def plot_batch(
    path: PathLike | None,
    curves: Sequence[Curve],
    lines: Sequence[LimitLine],
    rules: Sequence[tuple[str, str, float]],
    title: str,
) -> Figure:
    """`rules` are each bound's words, unit and value. Of a two-port, the parameters that have a limit are drawn."""
    groups = {verdict: own for verdict in _COLOURS if (own := [one for one in curves if one.verdict == verdict])}
    names, shown = [name for name in PARAMETERS if any(line.parameter == name for line in lines)], rules[:_MOST_BOUNDS]
    with drawing(path, (max(9, 3.5 * len(names), 2.5 * len(shown)), 7)) as figure:
        figure.suptitle(title + f"\nThe first {len(shown)} bounds are drawn." * (len(rules) > len(shown)), size=11)
        rows = figure.add_gridspec(2, 1, height_ratios=(2.2, 1))
        above, below = rows[0].subgridspec(1, len(names)), rows[1].subgridspec(1, len(shown))
        for place, name in enumerate(names):
            _overlay(axes := figure.add_subplot(above[place]), groups, name, lines)
            axes.set_title(name * (curves[0].s_matrix.shape[-1] > 1), size=10)
        figure.legend(*axes.get_legend_handles_labels(), fontsize=9, loc="outside lower center", ncols=2)
        for place, rule in enumerate(shown):
            _histogram(figure.add_subplot(below[place]), groups, place, rule)
    return figure
