"""Until `NPortSweep.plot` calls `plot_sweep`."""

from typing import Any

from matplotlib.figure import Figure

from sixport_daq.plots.panels import Guides
from sixport_daq.plots.results import plot_results


def plot_two_port(points: Any, sheet: Any, kind: str, reference: Any, limits: Any, verdict: str) -> Figure:
    return plot_results(points, sheet, kind, Guides(reference, limits), 1.0, verdict)
