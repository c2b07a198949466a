"""A monitor's log against time."""

import numpy as np
from matplotlib.figure import Figure

from sixport_daq.core.arrays import Array, evenly
from sixport_daq.core.errors import InputError
from sixport_daq.core.results import Points, subset
from sixport_daq.core.units import format_frequency
from sixport_daq.plots.canvas import Sheet, figure_of
from sixport_daq.plots.panels import PANELS, Guides, is_log, legend, mark_flagged, shade, traces

_MOST_BAND_POINTS = 5000


def _unwrapped(phase: Array) -> Array:
    """Across any points that have no value."""
    phase, known = phase.copy(), np.isfinite(phase)
    phase[known] = np.unwrap(phase[known], period=360)
    return phase


def plot_log(points: Points, sheet: Sheet, guides: Guides, verdict: str, displacement: Array | None = None) -> Figure:
    """`displacement` is the log's own column, as only the monitor knew the fixed reflection."""
    if not is_log(points):
        raise InputError(
            "the plot 'time' is of a monitor's log, which has one frequency and times. Choose another kind."
        )
    names = ["return-loss", "phase", *["displacement"] * (displacement is not None)]
    where = ", ".join(map(format_frequency, np.unique(points.frequency)))
    title = ". ".join(filter(None, [f"Γ at {where}", verdict]))
    with sheet.panels([[name] for name in names], (9, 1 + 2.2 * len(names)), title, sharex=True) as panels:
        PANELS["return-loss"](panels["return-loss"], points, guides)
        for name, colour, trace in traces(axes := panels["phase"], points):
            x, y, some = trace.time - trace.time.min(), _unwrapped(trace.phase), evenly(len(trace), _MOST_BAND_POINTS)
            axes.plot(x, y, color=colour, label=name)
            mark_flagged(axes, x, y, trace)
            below, above = subset(trace, some).interval("phase") + (y - trace.phase)[some]
            shade(axes, x[some], below, above, colour)
            if displacement is not None:
                millimetres = 1000 * displacement[points.load == trace.load[0]]
                panels["displacement"].plot(x, millimetres, color=colour)
                mark_flagged(panels["displacement"], x, millimetres, trace)
                panels["displacement"].set(xlabel="Time (s)", ylabel="Displacement (mm)")
        axes.set(xlabel="Time (s)", ylabel="Unwrapped phase (°)")
        legend(axes)
    return figure_of(axes)
