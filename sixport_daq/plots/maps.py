"""Maps of the uncertainty to expect over the Smith chart."""

from collections.abc import Callable, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator

from sixport_daq.core.arrays import Array, nearest
from sixport_daq.core.q_points import USABLE, nominal_uncertainty, worst_uncertainty
from sixport_daq.core.units import format_frequency
from sixport_daq.files.storage import PathLike
from sixport_daq.plots.canvas import drawing, frequency_axis, plain_log_axis, smith_chart

CHART = np.outer(np.linspace(0, 1, 21), np.exp(2j * np.pi * np.linspace(0, 1, 73)))


def draw_maps(figure: Figure, panels: list[Axes], maps: Mapping[str, Callable[[Array], Array]]) -> None:
    """One panel for each function from Γ to its uncertainty, on one colour scale."""
    values = [np.clip(function(CHART.ravel()), 1e-6, 1).reshape(CHART.shape) for function in maps.values()]
    low = float(np.min(values))
    norm = LogNorm(low, max(float(np.max(values)), 2 * low))
    for axes, title, value in zip(panels, maps, values, strict=True):
        axes.pcolormesh(CHART.real, CHART.imag, value, norm=norm, shading="gouraud", rasterized=True)
        smith_chart(axes, 1.03, labels=False, colour="#ffffff70")
        axes.set_title(f"{title}\n{value.min():.2g} to {value.max():.2g}", size=10)
    ticks, text = LogLocator(subs=(1, 1.5, 2, 3, 5, 7)), FuncFormatter(lambda value, _: f"{value:g}")
    figure.colorbar(ScalarMappable(norm), ax=panels, label="RMS error of Γ", ticks=ticks, format=text).minorticks_off()


def plot_junctions(junctions: Mapping[str, tuple[Array, Array]], frequency: float | None, path: PathLike) -> None:
    """`junctions` holds frequencies and pairs by name. Each is mapped at `frequency`, or else where it is best."""
    with drawing(path, (max(4 * len(junctions), 6.5), 7.5)) as figure:
        panels = figure.subplot_mosaic([list(map(str, range(len(junctions)))), ["band"] * len(junctions)])
        band, everywhere = panels.pop("band"), np.concatenate([grid for grid, _ in junctions.values()])
        scale, maps = frequency_axis(band, everywhere)[0] / everywhere[0], {}
        for name, (grid, pairs) in junctions.items():
            worst = worst_uncertainty(pairs)
            band.plot(grid * scale, np.minimum(worst, 1), marker="." if len(grid) < 30 else "", label=f" {name}")
            at = int(worst.argmin() if frequency is None else nearest(grid, np.array(frequency)))
            maps[f"{name} at {format_frequency(grid[at])}"] = _map_of(pairs[at])
        band.axhline(USABLE, color="k", linestyle=":", label=" usable below this")
        plain_log_axis(band)
        band.set_ylabel("Worst RMS error of Γ")
        band.legend()
        draw_maps(figure, list(panels.values()), maps)


def _map_of(pairs: Array) -> Callable[[Array], Array]:
    return lambda gamma: nominal_uncertainty(pairs[None], gamma)[0]
