"""What all plots share: figures, saving, and the Smith chart's grid."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.units import with_prefix
from sixport_daq.files.storage import PathLike, atomic_write, check_writable

FLAGGED, GRID = "#d62728", "#c9ced6"
DETECTOR_COLOURS = ("#0072b2", "#555555", "#e69f00", "#009e73")
_FORMATS = (".png", ".svg", ".pdf")
_GRID_VALUES = (0.2, 0.5, 1, 2, 5)


def check_picture_path(path: PathLike) -> None:
    if Path(path).suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: plots are saved as {', '.join(_FORMATS)}. End the name in one of these.")
    check_writable(path)


@contextmanager
def styled() -> Iterator[None]:
    # A load's name may hold dollar signs, and must not be read as a formula.
    with rc_context({"text.parse_math": False, "axes.grid": True, "grid.color": "#e4e7eb", "axes.axisbelow": True}):
        yield


@contextmanager
def drawing(path: PathLike | None, size: tuple[float, float]) -> Iterator[Figure]:
    """A figure that is saved afterwards, or shown if there is no path."""
    if path is not None:
        check_picture_path(path)
        with styled():
            yield (figure := Figure(size, dpi=130, layout="constrained"))
            with atomic_write(path) as file:
                figure.savefig(file, format=Path(path).suffix[1:].lower())
        return
    from matplotlib import pyplot

    with styled():
        yield (figure := pyplot.figure(figsize=size, layout="constrained"))
        if figure.canvas.required_interactive_framework:
            pyplot.show()


def frequency_axis(axes: Axes, frequency: Array) -> Array:
    """Label the x axis, and return the frequencies in its unit."""
    highest = float(frequency.max()) or 1.0
    number, unit = with_prefix(highest, "Hz", 15).split()
    axes.set_xlabel(f"Frequency ({unit})")
    axes.ticklabel_format(axis="x", useOffset=False)
    return np.asarray(frequency * float(number) / highest)


def plain_log_axis(axes: Axes) -> None:
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_formatter(FuncFormatter(lambda value, _: f"{value:g}" if f"{value:e}"[0] in "25" else ""))


def smith_chart(axes: Axes, reach: float = 1.1, labels: bool = True, colour: str = GRID) -> None:
    along = np.tan(np.linspace(-1, 1, 301) * 1.57)
    lines = [value + 1j * along for value in (0, *_GRID_VALUES)]
    lines += [np.abs(along[150:]) + 1j * sign * value for value in (0, *_GRID_VALUES) for sign in (1, -1)]
    for number, z in enumerate(lines):
        gamma = (z - 1) / (z + 1)
        axes.plot(
            gamma.real, gamma.imag, color=colour if number else "#6b7280", linewidth=0.6 if number else 1, zorder=1.5
        )
    for value in _GRID_VALUES if labels else ():
        axes.text((value - 1) / (value + 1), 0.01, f" {value:g}", size=7, color="#6b7280", va="bottom")
        for sign in (1, -1):
            rim = 1.07 * (1j * sign * value - 1) / (1j * sign * value + 1)
            axes.text(rim.real, rim.imag, f"{sign * value:+g}j", size=7, color="#6b7280", ha="center", va="center")
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    axes.axis("off")
