"""A permittivity's picture: ε′, ε″ and conductivity over frequency."""

from collections.abc import Callable, Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from sixport_daq.core.arrays import Array
from sixport_daq.plots.canvas import FLAGGED, Sheet, figure_of, frequency_axis

_LINE = "#0072b2"
_PANELS = {
    "permittivity": ("u_permittivity", "Permittivity ε′"),
    "loss factor": ("u_loss", "Loss factor ε″"),
    "conductivity (S/m)": ("u_conductivity (S/m)", "Conductivity (S/m)"),
}


def plot_permittivity(
    columns: Mapping[str, Array], law: Callable[[Array], Array] | None, title: str, sheet: Sheet
) -> Figure:
    """`columns` are those of its file, and `law` gives a fit's ε′ - jε″."""
    frequency, flagged = columns["frequency (Hz)"], columns["flags"] != ""
    known = np.isfinite(columns["permittivity"])
    fitted = law(np.where(known, frequency, frequency.max())) if law else np.full(len(frequency), np.nan + 0j)
    curves = fitted.real, -fitted.imag, -fitted.imag * columns["u_conductivity (S/m)"] / columns["u_loss"]
    scaled = known & ~flagged if (known & ~flagged).any() else known  # wild points must not flatten the rest
    with sheet.panels([[*_PANELS]], (10, 3.4), title) as panels:
        for (name, (stated, label)), curve in zip(_PANELS.items(), curves, strict=True):
            axes, value, reach = panels[name], columns[name], 1.96 * columns[stated]
            x = frequency_axis(axes, frequency)
            axes.fill_between(
                x, value - reach, value + reach, color=_LINE, alpha=0.2, linewidth=0, label="95 % interval"
            )
            axes.plot(x, value, ".-" if len(x) < 30 else "-", color=_LINE, linewidth=1)
            if law:
                axes.plot(x[known], curve[known], "k--", linewidth=1, label="fit")
            if flagged.any():
                axes.plot(x[flagged], value[flagged], ".", color=FLAGGED, markersize=3, label="flagged")
            if scaled.any():
                low, high = (value - reach)[scaled].min(), (value + reach)[scaled].max()
                axes.set_ylim(low - (high - low) / 8, high + (high - low) / 8)
            if 0 < 30 * x[0] < x[-1]:
                axes.set_xscale("log")
                axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axes.set_ylabel(label)
        panels["permittivity"].legend(fontsize=8)
    return figure_of(panels["permittivity"])
