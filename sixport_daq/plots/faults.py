"""Faults on a plot of echoes against distance."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from sixport_daq.core.results import Points
from sixport_daq.core.units import with_prefix
from sixport_daq.summaries.cable_loss import Loss, loss_per_metre
from sixport_daq.summaries.distance import FEWEST_DRAWN, GammaTrace
from sixport_daq.summaries.faults import FEWEST_FOR_FAULTS, SMALLEST, Fault, find_faults

_ROOM = 0.11  # of the axis, that a name takes


def faults_of(points: Points, velocity_factor: float, loss: Loss) -> list[Fault]:
    """Those that `faults` lists. A plot is drawn from fewer points than that takes."""
    trace = GammaTrace.of(points, "the sweep", [], FEWEST_DRAWN)
    if len(trace.gamma) < FEWEST_FOR_FAULTS:
        return []
    per_metre = None if loss is None else loss_per_metre(loss, trace.frequency, bool(trace.cutoff))
    return find_faults(trace, points.z0, velocity_factor, per_metre, SMALLEST, [])


def draw_faults(axes: Axes, faults: Sequence[Fault], colour: Any, named: bool) -> None:
    """A stem rises from each echo to its fault's own size. If they are `named`, the larger come first."""
    if not faults:
        return
    metres, sizes = [fault.distance for fault in faults], [fault.size for fault in faults]
    axes.vlines(metres, [fault.echo for fault in faults], sizes, color=colour, linewidth=0.8, linestyle=":")
    axes.plot(metres, sizes, "o", color=colour, markerfacecolor="white", markersize=5, label="faults" * named)
    room, taken = _ROOM * np.ptp(axes.get_xlim()), list[Fault]()
    for fault in sorted(faults, key=lambda one: -one.size) if named else ():
        if any(abs(one.distance - fault.distance) < room and one.size < 3 * fault.size for one in taken):
            continue
        taken.append(fault)
        words = f"{fault.kind}\n{fault.distance:z.{2 if metres[-1] > 1 else 3}f} m"
        axes.annotate(words, (fault.distance, fault.size), (0, 6), textcoords="offset points", size=8, ha="center")
    axes.margins(y=0.15 if named else None)


def label_axes(axes: Axes, velocity_factor: float, cutoff: float, more: str) -> None:
    guide = f", cut-off {with_prefix(cutoff, 'Hz')}" if cutoff else ""
    title = f"Distance to fault, velocity factor {velocity_factor:g}{guide}{more}"
    axes.set(xlabel="Distance (m)", ylabel="|Γ|", title=title)
