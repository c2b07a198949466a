"""Which points of some results make a curve, in which colour, and what it is drawn against."""

from itertools import cycle
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex

from sixport_daq.core.arrays import Array, evenly
from sixport_daq.core.errors import InputError
from sixport_daq.core.positions import moves_within
from sixport_daq.core.readings import number_names
from sixport_daq.core.results import Points, is_by_level, levels_of, subset
from sixport_daq.core.units import format_frequency

_MOST_LOADS, _MOST_IN_FAMILY = 20, 7
_COLOURS = ("C0", "C1", "C2", "C4", "C5", "C6", "C8", "C9")  # red is kept for flags
_SHADES = ("viridis", "copper", "Purples_r", "Greens_r", "Blues_r", "Greys_r")  # for a load's family of curves


class Trace(NamedTuple):
    label: str
    colour: str
    points: Points


def is_scanned(points: Points) -> bool:
    return points.position is not None and moves_within(number_names(points.load)[1], points.position)


def is_level_sweep(points: Points) -> bool:
    """By level, and not a log during which the level was changed: that comes back to the same setting."""
    if points.level is None or not is_by_level(points):
        return False
    place = np.empty((len(points), 0)) if points.position is None else np.nan_to_num(points.position)
    keys = np.column_stack([number_names(points.load)[1], points.frequency, points.level, place])
    return np.ptp(points.frequency) > 0 or len(np.unique(keys, axis=0)) == len(points)


def is_log(points: Points) -> bool:
    """Whether some load was measured again and again, and each at one frequency, as a monitor does."""
    traces = [points.load == load for load in list(dict.fromkeys(points.load))[: _MOST_LOADS + 1]]
    fixed = all(np.ptp(points.frequency[rows]) == 0 for rows in traces)
    return fixed and any(np.ptp(points.time[rows]) > 0 for rows in traces) and not is_level_sweep(points)


def power_label(name: str, points: Points) -> str:
    return f"{name} ({'dBm' if points.power and points.power.absolute else 'dB, relative'})"


def drive(points: Points) -> tuple[Array, str]:
    """What a level sweep is drawn against, and its label."""
    if points.power is not None:
        return points.power.incident, power_label("Incident power", points)
    assert points.level is not None
    return points.level, "Generator's level (dBm)"


def without_power(points: Points) -> str:
    """The loads that a plot of power, or against it, cannot show, in words."""
    known = np.isfinite(drive(points)[0])
    lacking = [repr(load) for load in dict.fromkeys(points.load) if not known[points.load == load].any()]
    return f"There is no power to draw for {', '.join(lacking)}." if lacking else ""


def _by_load(points: Points) -> list[Points]:
    if len(loads := dict.fromkeys(points.load)) > _MOST_LOADS:
        raise InputError(f"{len(loads)} loads are too many for one plot. Pick one with --load.")
    return [subset(points, points.load == load) for load in loads]


def _family(points: Points, against_level: bool) -> tuple[list[Points], int]:
    """One load's curves, one for each frequency or each level, thinned; and how many there were."""
    level = np.zeros(len(points)) if points.level is None else points.level
    points, level = subset(points, order := np.lexsort((level, points.frequency))), level[order]
    _, first, number = np.unique(points.frequency, return_index=True, return_inverse=True)
    if not against_level:
        # Where a power was held, each frequency has its own levels, so the lowest of each make one curve, and so on.
        rank, alike = np.arange(len(points)) - first[number], np.unique(level, return_inverse=True)[1]
        number = alike if alike.max() <= rank.max() else rank
    count = int(number.max()) + 1
    return [subset(points, number == shown) for shown in evenly(count, _MOST_IN_FAMILY)], count


def thinning(points: Points, against_level: bool) -> str:
    """What `traces` leaves out of a level sweep, in words."""
    families = [_family(load, against_level) for load in _by_load(points)]
    if (most := max(count for _, count in families)) <= _MOST_IN_FAMILY:
        return ""
    drawn = sum(np.count_nonzero(curve.flag_bits) for curves, _ in families for curve in curves)
    hidden = np.count_nonzero(points.flag_bits) - drawn
    flagged = f" Flagged points in the others: {hidden}." if hidden else ""
    return f"Of {most} {'frequencies' if against_level else 'levels'}, {_MOST_IN_FAMILY} are drawn.{flagged}"


def _member_name(curve: Points, against_level: bool) -> str:
    if against_level:
        return format_frequency(curve.frequency[0])
    if not len(levels := levels_of(curve)):
        return "no level stated"
    return f"level {' to '.join(dict.fromkeys(f'{end:z.4g}' for end in levels[[0, -1]]))} dBm"


def traces(axes: Axes, points: Points, against_level: bool = False) -> list[Trace]:
    """A curve for each load, or in a level sweep a family of them, in colours that these axes have not used yet."""
    loads, used = _by_load(points), {str(line.get_color()) for line in axes.lines}
    # Matplotlib leaves a label out of the legend if it starts with an underscore, so each starts with a space.
    if not is_level_sweep(points):
        colours = cycle(sorted(_COLOURS, key=lambda colour: colour in used))
        ordered = [subset(load, np.argsort(load.frequency, kind="stable")) for load in loads]
        return [Trace(f" {load.load[0]}", next(colours), load) for load in ordered]
    shades, found = cycle(sorted(_SHADES, key=lambda name: _shade(name, 0) in used)), []
    for load, shade in zip(loads, shades, strict=False):
        curves, _ = _family(load, against_level)
        for curve, share in zip(curves, np.linspace(0, 1, len(curves)), strict=True):
            label = f" {load.load[0]}, {_member_name(curve, against_level)}"
            found.append(Trace(label, _shade(shade, share), curve))
    return found


def _shade(name: str, share: float) -> str:
    """Without the ends of the colour map, which are nearly black or white."""
    return to_hex(colormaps[name](0.2 + share * (0.68 if name == _SHADES[0] else 0.5)))
