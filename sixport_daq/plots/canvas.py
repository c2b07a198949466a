"""What all plots share: figures, saving, and the Smith chart's grid."""

import base64
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any, cast

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, ScalarFormatter

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.units import parse, with_prefix
from sixport_daq.files.storage import PathLike, atomic_write, check_writable
from sixport_daq.plots.fonts import legible

FLAGGED, GRID = "#d62728", "#c9ced6"
DETECTOR_COLOURS = ("#0072b2", "#555555", "#e69f00", "#009e73")
_FORMATS = (".png", ".svg", ".pdf")
_GRID_VALUES = (0.2, 0.5, 1, 2, 5)
_collected: ContextVar[list[Figure] | None] = ContextVar("collected", default=None)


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
def off_screen() -> Iterator[list[Figure]]:
    """Figures that would be shown go into this list instead."""
    figures: list[Figure] = []
    token = _collected.set(figures)
    try:
        yield figures
    finally:
        _collected.reset(token)


def _save(figure: Figure, path: PathLike | None) -> None:
    if path is not None:
        with legible(figure), atomic_write(path) as file:
            figure.savefig(file, format=Path(path).suffix[1:].lower())


@contextmanager
def drawing(path: PathLike | None, size: tuple[float, float]) -> Iterator[Figure]:
    """A figure that is saved afterwards, or shown if there is no path."""
    if path is not None:
        check_picture_path(path)
    with styled():
        if (collected := _collected.get()) is not None or path is not None:
            yield (figure := Figure(size, dpi=130, layout="constrained"))
            _save(figure, path)
            if collected is not None:
                collected.append(figure)
            return
        from matplotlib import pyplot

        yield (figure := pyplot.figure(figsize=size, layout="constrained"))
        if figure.canvas.required_interactive_framework:
            with legible(figure):
                pyplot.show()


@dataclass(frozen=True, eq=False)
class Sheet:
    """Where a plot goes: to a file or the screen, and on a new figure or on the caller's axes."""

    path: PathLike | None
    ax: Any = None  # one Axes, or one for each panel

    @property
    def given(self) -> list[Axes]:
        if self.ax is None:
            return []
        listed = list(np.ravel(np.array(self.ax, dtype=object)))
        if not listed or not all(isinstance(one, Axes) for one in listed):
            raise InputError(f"`ax` is a Matplotlib Axes, or a list of them, not {self.ax!r}.")
        return listed

    @contextmanager
    def panels(
        self, layout: list[list[str]], size: tuple[float, float], title: str = "", **options: Any
    ) -> Iterator[dict[str, Axes]]:
        """The axes by their names in the `layout`, a mosaic. The caller's figure gets no title, and is not shown."""
        names = list(dict.fromkeys(name for row in layout for name in row))
        if not (given := self.given):
            with drawing(self.path, size) as figure:
                figure.suptitle(title, size=11)
                yield figure.subplot_mosaic(cast(Any, layout), **options)
            return
        if len(given) != len(names):
            raise InputError(f"this plot has {len(names)} panels ({', '.join(names)}). Give `ax` one Axes for each.")
        if self.path is not None:
            check_picture_path(self.path)
        with styled():
            yield dict(zip(names, given, strict=True))
            _save(figure_of(given[0]), self.path)


def figure_of(axes: Axes) -> Figure:
    return axes.figure.figure  # the second step leaves a subfigure


def embedded(figure: Figure, words: str, dpi: int) -> str:
    """As an HTML image that needs no file."""
    with styled(), legible(figure):
        figure.savefig(image := io.BytesIO(), format="png", dpi=dpi)
    return f'<img alt="{escape(words)}" src="data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}">'


def frequency_unit(axes: Axes, highest: float) -> float:
    """Label the x axis, and return its unit in hertz. An axis that an earlier plot has labelled keeps its unit."""
    labelled = re.fullmatch(r"Frequency \((\w?Hz)\)", axes.get_xlabel())
    unit = labelled[1] if labelled else with_prefix(highest or 1.0, "Hz", 15).split()[1]
    axes.set_xlabel(f"Frequency ({unit})")
    axes.xaxis.set_major_formatter(ScalarFormatter(useOffset=False))
    return parse(f"1 {unit}", "Hz")


def frequency_axis(axes: Axes, frequency: Array) -> Array:
    """Label the x axis, and return the frequencies in its unit."""
    return frequency / frequency_unit(axes, float(frequency.max()))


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
        shade, width = (colour, 0.6) if number else ("#6b7280", 1)
        axes.plot(gamma.real, gamma.imag, color=shade, linewidth=width, zorder=1.5)
    for value in _GRID_VALUES if labels else ():
        axes.text((value - 1) / (value + 1), 0.01, f" {value:g}", size=7, color="#6b7280", va="bottom")
        for sign in (1, -1):
            rim = 1.07 * (1j * sign * value - 1) / (1j * sign * value + 1)
            axes.text(rim.real, rim.imag, f"{sign * value:+g}j", size=7, color="#6b7280", ha="center", va="center")
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    axes.axis("off")
