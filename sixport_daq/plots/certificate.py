"""A certificate's pictures, sized for a printed page."""

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

from sixport_daq.core.arrays import Array
from sixport_daq.core.results import Points, parameter_names
from sixport_daq.plots.canvas import FLAGGED, Sheet, embedded, frequency_axis, styled
from sixport_daq.plots.panels import Guides
from sixport_daq.plots.results import plot_sweep
from sixport_daq.summaries.limit_lines import LimitLine

_WIDTH, _DPI = 9.5, 150  # inches, and dots to each


def picture(words: str, draw: Callable[[Figure], object], height: float = 2.8) -> str:
    with styled():
        draw(figure := Figure((_WIDTH, height), layout="constrained"))
    return embedded(figure, words, _DPI)


def draw_device(figure: Figure, points: Points, limits: tuple[LimitLine, ...], as_vswr: bool) -> None:
    """A row for each port."""
    panels, reflection = figure.subplots(points.ports, 2, squeeze=False), "vswr" if as_vswr else "return-loss"
    kinds = ("smith", reflection) if points.ports == 1 else (reflection, "insertion-loss")
    for kind, column in zip(kinds, panels.T, strict=True):
        plot_sweep(points, Sheet(None, column), kind, Guides(limits=limits), "")


def draw_verification(figure: Figure, points: Points, differences: Array, errors: Array, limit: float) -> None:
    """`differences` from the known values, and the normalised `errors`, are (points, parameters)."""
    left, right = figure.subplots(1, 2)
    x, _ = (frequency_axis(axes, points.frequency) for axes in (left, right))
    names = parameter_names(points) if points.ports > 1 else ("Γ",)
    for name, difference, error, style in zip(names, differences.T, errors.T, ("-", "--", "-.", ":"), strict=False):
        left.plot(x, np.abs(difference), style, marker=".", markersize=3, linewidth=1)
        right.plot(x, error, style, marker=".", markersize=3, linewidth=1, label=name)
    right.axhline(limit, color=FLAGGED, label="limit")
    if (flagged := points.flag_bits != 0).any():
        right.plot(
            x[flagged], np.nan_to_num(errors[flagged], posinf=limit).max(axis=1), "x", color=FLAGGED, label="flagged"
        )
    left.set(ylabel="|Measured − known|", ylim=(0, None))
    right.set(ylabel="Normalised error", ylim=(0, 1.2 * right.get_ylim()[1]))
    right.legend(fontsize=8, ncols=6, loc="upper center", columnspacing=0.8, handlelength=1.6)
