"""Picking a frequency, a layer, a line or a spot out of results."""

import numpy as np

from sixport_daq.core.errors import InputError
from sixport_daq.core.interpolate import check_inside
from sixport_daq.core.positions import AXES, rounded, stated_axes
from sixport_daq.core.results import P, subset
from sixport_daq.core.units import Quantity, parse, parse_frequency


def at_frequency(points: P, frequency: Quantity) -> P:
    """The points at the nearest one."""
    hertz, stated = parse_frequency(frequency), np.unique(points.frequency)
    check_inside(stated, np.array([hertz]), "the results", "Choose one of their frequencies.")
    return subset(points, points.frequency == stated[np.abs(stated - hertz).argmin()])


def at_position(points: P, *wanted: Quantity | None) -> P:
    """The points that are nearest on those of x, y and z that are given."""
    given = {axis: parse(at, "m", bare=not isinstance(at, str)) for axis, at in enumerate(wanted) if at is not None}
    if not given:
        return points
    if points.position is None or not given.keys() <= set(stated_axes(points.position)):
        lacking = min(given.keys() - set(stated_axes(points.position)))
        raise InputError(f"these results have no position {AXES[lacking]}. Leave it out.")
    for axis, metres in given.items():
        low, high = np.nanmin(points.position[:, axis]), np.nanmax(points.position[:, axis])
        if not low <= rounded(np.array(metres)) <= high:
            raise InputError(
                f"{AXES[axis]} = {1000 * metres:g} mm is outside the map, which has {1000 * low:g} to "
                f"{1000 * high:g} mm. Choose a position inside it."
            )
    stated = points.position[:, list(given)]
    distance = np.nan_to_num(np.linalg.norm(stated - list(given.values()), axis=1), nan=np.inf)
    return subset(points, (stated == stated[distance.argmin()]).all(axis=1))
