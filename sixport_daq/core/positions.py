"""Where a probe stood: arrays (rows, 3) of x, y and z in metres, with NaN for what is not stated."""

from collections.abc import Sequence

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError

AXES = ("x", "y", "z")
_DECIMALS = 12  # picometres, so that a spot is the same float in whatever unit it was written


def rounded(metres: Array) -> Array:
    return np.asarray(np.round(metres, _DECIMALS) + 0.0)  # without -0


def as_positions(given: object, rows: int) -> Array | None:
    """From x, or x and y, or all three, for each row. None if nothing is stated."""
    if given is None:
        return None
    array = np.asarray(given, dtype=float)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or len(array) != rows or array.shape[1] > len(AXES) or np.isinf(array).any():
        raise InputError(f"`position` must have x, y and z in metres for each of {rows} rows, in the shape (rows, 3).")
    if np.isnan(array).all():
        return None
    return np.pad(rounded(array), ((0, 0), (0, len(AXES) - array.shape[1])), constant_values=np.nan)


def stacked(parts: Sequence[Array | None], lengths: Sequence[int]) -> Array | None:
    if all(part is None for part in parts):
        return None
    blank = (np.full((length, len(AXES)), np.nan) for length in lengths)
    return np.concatenate([empty if part is None else part for part, empty in zip(parts, blank, strict=True)])


def stated_axes(position: Array | None) -> list[int]:
    return [] if position is None else np.flatnonzero(np.isfinite(position).any(axis=0)).tolist()


def number_groups(*columns: Array) -> tuple[Array, Array]:
    """Each row's group, and each group's first row, in order of appearance. A group is alike in all the columns."""
    key = np.zeros(len(columns[0]), dtype=int)
    for place, column in enumerate(columns):
        key = np.unique(key, return_inverse=True)[1] if place > 1 else key  # or the product would overflow
        distinct, number = np.unique(column, return_inverse=True)
        key = key * len(distinct) + number
    _, first, group = np.unique(key, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[group], np.sort(first)


def count_spots(position: Array | None) -> int:
    return 0 if position is None else len(number_groups(*position.T)[1])


def moves_within(group: Array, position: Array | None) -> bool:
    """Whether the rows of some group, such as a load's, stand at more than one spot."""
    return position is not None and len(number_groups(group, *position.T)[1]) > len(np.unique(group))


def format_position(position: Sequence[float] | Array) -> str:
    named = zip(AXES, position, strict=True)
    return ", ".join(f"{axis} = {1000 * metres:.7g} mm" for axis, metres in named if np.isfinite(metres))


def nearest_spot(position: Array | None, wanted: dict[int, float]) -> Array:
    """Which rows are nearest to the metres that are `wanted` on some of the axes."""
    if (missing := wanted.keys() - set(stated_axes(position))) or position is None:
        raise InputError(f"these results have no position {AXES[min(missing)]}. Leave it out.")
    for axis, metres in wanted.items():
        low, high = np.nanmin(position[:, axis]), np.nanmax(position[:, axis])
        if not low <= rounded(np.array(metres)) <= high:
            raise InputError(
                f"{AXES[axis]} = {1000 * metres:g} mm is outside the map, which has {1000 * low:g} to "
                f"{1000 * high:g} mm. Choose a position inside it."
            )
    stated = position[:, list(wanted)]
    distance = np.nan_to_num(np.linalg.norm(stated - list(wanted.values()), axis=1), nan=np.inf)
    return np.asarray((stated == stated[distance.argmin()]).all(axis=1))
