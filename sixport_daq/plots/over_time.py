"""Until `NPortSweep.plot` calls `plot_sweep`."""

from typing import Any

from matplotlib.figure import Figure

from sixport_daq.plots.results import plot_sweep


def plot_log(points: Any, sheet: Any, guides: Any, verdict: str) -> Figure:
    return plot_sweep(points, sheet, "time", guides, verdict)
