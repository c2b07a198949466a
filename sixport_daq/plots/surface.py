"""Maps: magnitude and phase, or a probe's resonance, over a surface or along a line."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from sixport_daq.core.arrays import Array, abs2, as_xy, group_sum
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.intervals import INTERVAL_95
from sixport_daq.core.positions import AXES, count_spots, format_position, number_groups, stated_axes
from sixport_daq.core.results import Points, levels_of, subset
from sixport_daq.core.units import format_frequency, with_prefix
from sixport_daq.plots.canvas import FLAGGED, Sheet, figure_of
from sixport_daq.summaries.resonances import resonances

_FILLED = 0.5  # share of a grid's cells that must have a spot, or the spots count as scattered
_STRAIGHT = 1e-3  # spots that deviate less from a line, as a share of its length, lie on it
_PIXELS = 400  # along each side of a picture of scattered spots
_REACH = 2.0  # how far a scattered spot colours the picture, in the spots' typical distances
_TO_SCALE = 5.0  # the most by which a map's sides may differ, and still be drawn to one scale
_NO_VALUE = "#e4e7eb"


class _Quantity(NamedTuple):
    label: str
    values: Array
    uncertainty: Array
    colours: str


def _varying(position: Array) -> list[int]:
    return [axis for axis in stated_axes(position) if np.ptp(position[:, axis]) > 0]


def _placed(points: Points) -> Points:
    if points.position is None:
        raise InputError("a map needs positions, and these results have none. Scan, or add columns such as 'x (mm)'.")
    placed = np.all(np.isfinite(points.position[:, stated_axes(points.position)]), axis=1)
    if not placed.any():
        raise InputError("no point has a position on every axis. Fill in the empty cells, or remove their column.")
    if not placed.all():
        warn(f"{np.count_nonzero(~placed)} points lack a position, and are not on the map.")
    return subset(points, np.asarray(placed))


def _one_layer(points: Points) -> tuple[Points, list[str]]:
    """The lowest of several. A probe that follows the sample's height has only one, whatever its z."""
    position = points.position
    assert position is not None
    if len(_varying(position)) < len(AXES) or count_spots(position[:, :2]) == count_spots(position):
        return points, []
    height = position[:, 2]
    return subset(points, height == height.min()), [f"Of {len(np.unique(height))} heights, this is the lowest."]


def _one_frequency(points: Points) -> tuple[Points, list[str]]:
    """That at which the sound spots differ most."""
    stated, number = np.unique(points.frequency, return_inverse=True)
    if len(stated) == 1:
        return points, []
    sound = (points.flag_bits == 0) & np.isfinite(points.gamma)
    gamma, count = np.where(sound, points.gamma, 0), np.bincount(number, sound).clip(1)
    contrast = np.bincount(number, abs2(gamma)) - (group_sum(number, as_xy(gamma), len(stated)) ** 2).sum(1) / count
    return subset(points, number == contrast.argmax()), [f"Of {len(stated)} frequencies, this has the most contrast."]


def _magnitude_and_phase(points: Points) -> list[_Quantity]:
    size, mean = np.abs(points.gamma), np.nansum(points.gamma) or 1.0
    with np.errstate(all="ignore"):
        ways = as_xy(points.gamma / size), as_xy(1j * points.gamma / size)
        radial, across = (np.sqrt(np.einsum("ni,nij,nj->n", way, points.covariance, way)) for way in ways)
        phase = np.angle(points.gamma / mean, deg=True) + np.angle(mean, deg=True)  # so that ±180° makes no false edge
        return [
            _Quantity("|Γ|", size, radial, "viridis"),
            _Quantity("Phase (°)", phase, np.degrees(across / size), "cividis"),
        ]


def _along_line(position: Array) -> tuple[str, Array] | None:
    """The label and each spot's millimetres, if all lie on a line."""
    if len(axes := _varying(position) or stated_axes(position)[:1]) == 1:
        return f"{AXES[axes[0]]} (mm)", 1000 * position[:, axes[0]]
    offset = position[:, axes] - position[0, axes]
    _, sizes, directions = np.linalg.svd(offset, full_matrices=False)
    if sizes[1] > _STRAIGHT * sizes[0]:
        return None
    distance = 1000 * offset @ directions[0]
    return f"Distance from {format_position(position[0])} (mm)", distance * (np.sign(distance.sum()) or 1)


def _line(axes: Axes, label: str, along: Array, quantity: _Quantity, flagged: Array) -> None:
    order = np.argsort(along)
    x, y, expanded = along[order], quantity.values[order], INTERVAL_95 * quantity.uncertainty[order]
    axes.plot(x, y, ".-", markersize=3)
    limits = axes.get_ylim()
    axes.fill_between(x, y - expanded, y + expanded, alpha=0.25, linewidth=0, label="95 %")
    if flagged.any():  # those without a value stand on the lower edge
        marks = np.nan_to_num(quantity.values[flagged], nan=limits[0])
        axes.plot(along[flagged], marks, "x", color=FLAGGED, label="flagged", clip_on=False)
    axes.set(xlabel=label, ylabel=quantity.label, ylim=limits)
    axes.legend(fontsize=8)


def _cells(x: Array, y: Array, values: Array) -> tuple[Array, Array, Array, bool]:
    """The centres of columns and rows, each cell's value, and whether the spots are a grid.

    Scattered spots colour what is nearest to them. Nothing is interpolated.
    """
    from scipy.spatial import KDTree

    (columns, column), (rows, row) = (np.unique(along, return_inverse=True) for along in (x, y))
    if len(x) >= _FILLED * len(columns) * len(rows):
        image = np.full((len(rows), len(columns)), np.nan)
        image[row, column] = values
        return columns, rows, image, True
    tree = KDTree(np.column_stack([x, y]))
    typical = np.median(tree.query(tree.data, [min(4, len(x))])[0])
    columns, rows = (np.linspace(along.min() - typical / 2, along.max() + typical / 2, _PIXELS) for along in (x, y))
    nearest = tree.query(np.stack(np.meshgrid(columns, rows), axis=-1), distance_upper_bound=_REACH * typical)[1]
    return columns, rows, np.append(values, np.nan)[nearest], False


def _image(axes: Axes, position: Array, quantity: _Quantity, flagged: Array) -> None:
    across, up = _varying(position)[:2]
    x, y, values = 1000 * position[:, across], 1000 * position[:, up], quantity.values
    sound = np.isfinite(values) & ~flagged
    scaled = values[sound if sound.any() else np.isfinite(values)]  # a flagged spot must not flatten the others
    norm = Normalize(scaled.min(), scaled.max()) if scaled.size else Normalize(0, 1)
    *cells, is_grid = _cells(x, y, values)
    axes.grid(False)
    axes.pcolormesh(*cells, shading="nearest", cmap=quantity.colours, norm=norm, rasterized=True)
    axes.figure.colorbar(ScalarMappable(norm, quantity.colours), ax=axes, label=quantity.label, shrink=0.85)
    size = float(np.clip(150 / np.sqrt(len(x)), 2, 8))
    if not is_grid:
        axes.plot(x, y, "k.", markersize=size / 4)
    if flagged.any():
        axes.plot(x[flagged], y[flagged], "x", color=FLAGGED, markersize=size, label=f"{flagged.sum()} flagged")
        axes.legend(fontsize=8, loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
    to_scale = 1 / _TO_SCALE < np.ptp(x) / np.ptp(y) < _TO_SCALE
    axes.set(xlabel=f"{AXES[across]} (mm)", ylabel=f"{AXES[up]} (mm)", facecolor=_NO_VALUE)
    axes.set_aspect("equal" if to_scale else "auto")


def _check_one_value_each(points: Points) -> None:
    assert points.position is not None
    if len(number_groups(points.frequency, *points.position.T)[1]) < len(points):
        loads = ", ".join(map(repr, list(dict.fromkeys(points.load))[:8]))
        option = "--level" if len(set(points.load)) == 1 < len(levels_of(points)) else "--load"
        raise InputError(f"a map takes one value for each spot, and some have several, of {loads}. Pick with {option}.")


def plot_surface(points: Points, sheet: Sheet, kind: str) -> Figure:
    points, chosen = _one_layer(_placed(points))
    _check_one_value_each(points)
    if kind == "resonance":
        spots = resonances(points)
        position, flagged, title = spots.position, spots.flag_bits != 0, "No resonance inside the band"
        if np.isfinite(spots.frequency).any():
            title = f"Resonance, from its median of {with_prefix(np.nanmedian(spots.frequency - spots.shift), 'Hz', 6)}"
        scale, unit = (1e6, "MHz") if np.nan_to_num(np.abs(spots.shift)).max() >= 1e6 else (1e3, "kHz")
        quantities = [_Quantity(f"Shift ({unit})", spots.shift / scale, spots.uncertainty / scale, "viridis")]
    else:
        points, also = _one_frequency(points)
        assert points.position is not None
        position, flagged = points.position, points.flag_bits != 0
        title = f"Γ at {format_frequency(points.frequency[0])}"
        quantities, chosen = _magnitude_and_phase(points), also + chosen
    fixed = format_position([np.nan if axis in _varying(position) else at for axis, at in enumerate(position[0])])
    line = _along_line(position)
    quantities = quantities[: len(sheet.given) or None]  # one Axes gets the magnitude
    size = (8, 1.5 + 2.5 * len(quantities)) if line else (1 + 4.6 * len(quantities), 4.7)
    names = [quantity.label for quantity in quantities]
    title = ", ".join(filter(None, [title, fixed])) + f"\n{' '.join(chosen)}" * bool(chosen)
    with sheet.panels([[name] for name in names] if line else [names], size, title) as panels:
        for axes, quantity in zip(panels.values(), quantities, strict=True):
            if line:
                _line(axes, *line, quantity, flagged)
            else:
                _image(axes, position, quantity, flagged)
    return figure_of(axes)
