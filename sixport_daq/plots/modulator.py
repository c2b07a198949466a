"""A modulator's output within what it can reach, and the controls that make it."""

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.plots.canvas import DETECTOR_COLOURS, GRID, Sheet

_SENT, _MEASURED, _NULL, _ = DETECTOR_COLOURS
_LINES, _MOST_DOTS = 17, 4000


def plot_drive(
    sheet: Sheet, title: str, measured: tuple[Array, Array], sent: tuple[Array, Array], table: Array, null: Array
) -> None:
    """`measured` and `sent` are controls (points, 2) and outputs. `table` is the part of the surface that is used."""
    with sheet.panels([["output", "controls"]], (8.4, 4.6), title) as panels:
        plane, volts = panels.values()
        for lines in (table, table.T):
            for line in lines[np.linspace(0, len(lines) - 1, _LINES).astype(int)]:
                plane.plot(line.real, line.imag, color=GRID, linewidth=0.7, zorder=0)
        plane.plot([], color=GRID, label="usable")
        for (controls, output), colour, label in ((measured, _MEASURED, "characteristic"), (sent, _SENT, "sent")):
            some = np.random.default_rng(0).permutation(len(output))[:_MOST_DOTS]
            some = np.r_[some, np.abs(output).argmax(), controls.argmin(axis=0), controls.argmax(axis=0)]
            plane.scatter(output[some].real, output[some].imag, 3, colour, linewidths=0, label=label)
            volts.scatter(controls[some, 0], controls[some, 1], 3, colour, linewidths=0)
        for axes, place in ((plane, (0, 0)), (volts, null)):
            axes.plot(*place, "+", color=_NULL, markersize=10, markeredgewidth=2, label="null")
            axes.grid(False)
        plane.set(aspect="equal", adjustable="datalim", xlabel="Output, real", ylabel="Output, imaginary")
        plane.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=4, fontsize=8, frameon=False)
        volts.set(xlabel="Control I (V)", ylabel="Control Q (V)")
