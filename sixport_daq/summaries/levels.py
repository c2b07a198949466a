"""How a device changes with level: whether it does, the figures, and the words."""

from typing import Any, NamedTuple

import numpy as np

from sixport_daq.core.digits import decimals, loss_text
from sixport_daq.core.flags import Flag
from sixport_daq.core.intervals import ELLIPSE_95, distance_squared
from sixport_daq.core.power import power_text
from sixport_daq.core.results import (
    Point,
    Points,
    has_value,
    is_by_level,
    level_curves,
    levels_of,
    parameter,
    parameter_names,
    subset,
)
from sixport_daq.core.units import format_frequency
from sixport_daq.summaries.compression import Compression, between_levels, compression

_FALSE_ALARM, _HEADROOM = 1e-3, 2.0  # for a load's points together; and a factor for variances that are not exact
_HARMLESS = Flag.UNSTABLE | Flag.COARSE_GRID  # any other flag may mean that the instrument is what changes
_MOST_LOADS = 6  # that are described in words


class Change(NamedTuple):
    """The largest difference of a parameter between two levels of a load."""

    size: float
    parameter: str
    frequency: float
    levels: tuple[float, float]

    def __str__(self) -> str:
        low, high = self.levels
        return f"by {self.size:.2g} from {low:g} to {high:g} dBm at {format_frequency(self.frequency)}"


def comparable(points: Points) -> Points:
    """Those that are sound, and share their curve with another."""
    points = subset(points, (points.flag_bits.astype(int) & ~_HARMLESS.value == 0) & has_value(points))
    curve = level_curves(points)[0]
    return subset(points, np.bincount(curve)[curve] > 1)


def level_change(points: Points) -> Change | None:
    """Of one load's `comparable` points, if it is beyond chance, and beyond the 95 % ellipse of the whole uncertainty.

    Each is compared with the best known of its curve. The budget has the errors of the laws and of harmonics, so they
    do not pass for the device's.
    """
    if points.level is None or not len(points):
        return None
    curve, changes = level_curves(points)[0], []
    beyond_chance = -2 * _HEADROOM * np.log(_FALSE_ALARM / len(points) / points.ports**2)
    for name in parameter_names(points):
        one = parameter(points, name)
        own, order = between_levels(one), np.lexsort((one.uncertainty, curve))
        best = order[np.unique(curve[order], return_index=True)[1]][curve]
        apart = one.gamma - one.gamma[best]
        clear = distance_squared(apart, own + own[best]) > beyond_chance
        if (clear := clear & (distance_squared(apart, one.covariance) > ELLIPSE_95**2)).any():
            at = np.where(clear, np.abs(apart), 0).argmax()
            others = np.flatnonzero((curve == curve[at]) & (clear | (best == np.arange(len(best)))))
            other = others[np.abs(one.gamma[others] - one.gamma[at]).argmax()]
            low, high = sorted(points.level[[at, other]].tolist())
            size, called = float(abs(one.gamma[at] - one.gamma[other])), "Γ" if points.ports == 1 else name
            changes.append(Change(size, called, float(points.frequency[at]), (low, high)))
    return max(changes, default=None)


def _of_point(point: Point) -> dict[str, Any]:
    figures = {"level": point.level, "power": point.power and dict(vars(point.power)), "magnitude": abs(point.gamma)}
    figures |= {"uncertainty": float(point.uncertainty), "return_loss": float(point.return_loss)}
    return figures | {"return_loss_interval": [float(end) for end in point.interval("return_loss")]}


def _of_load(points: Points) -> dict[str, Any]:
    """A reflection is shown at its lowest level, its best match and its highest, where it changes most."""
    change = level_change(sound := comparable(points))
    figures: dict[str, Any] = {"compared": len(sound), "change": change and change._asdict()}
    if points.ports == 2 and points.power and is_by_level(points):
        figures["compression"] = [dict(vars(one)) for one in compression(points)]
    elif points.ports == 1 and change:
        curve = subset(sound, sound.frequency == change.frequency)
        assert curve.level is not None
        shown = {
            "lowest": curve.level.argmin(),
            "best_match": curve.return_loss.argmax(),
            "highest": curve.level.argmax(),
        }
        figures |= {key: _of_point(curve[row]) for key, row in shown.items()}
    return figures


def summarise_levels(points: Points) -> dict[str, Any]:
    loads = {str(load): _of_load(subset(points, points.load == load)) for load in dict.fromkeys(points.load)}
    return {"levels": levels_of(points).tolist(), "loads": loads}


def _point_line(point: dict[str, Any], is_best: bool) -> str:
    places = decimals(point["uncertainty"], 4)
    loss = loss_text(point["return_loss"], point["return_loss_interval"])
    line = (
        f"  Level {point['level']:g} dBm: |Γ| {point['magnitude']:.{places}f}, return loss {loss}"
        + " (the best)" * is_best
    )
    if (power := point["power"]) and power["absolute"]:
        line += "".join(
            f", {name} {power_text(power[name], power[f'u_{name}'], True)}" for name in ("incident", "absorbed")
        )
    return line


def _compression_lines(each: list[Compression]) -> list[str]:
    """The lowest point over the band and the highest, and one frequency that has none."""
    reached = sorted((one for one in each if not one.note), key=lambda one: one.output if one.absolute else one.level)
    lines = [str(one) for one in reached[:1] + reached[1:][-1:]]
    if len(reached) > 2:
        lines = [
            f"{line} (the {end} of {len(reached)})" for line, end in zip(lines, ("lowest", "highest"), strict=True)
        ]
    if missed := [one for one in each if one.note]:
        lines.append(str(missed[0]) + f" ({len(missed)} of {len(each)} frequencies have none)" * (len(missed) > 1))
    return lines


def level_lines(summary: dict[str, Any]) -> list[str]:
    lines, loads = [], sorted(summary["loads"].items(), key=lambda item: not item[1]["change"])
    for load, figures in loads[:_MOST_LOADS]:
        each = [Compression(**one) for one in figures.get("compression", ())]
        if figures["change"] or any(one.gain > 0 or not one.note for one in each):  # a cable has nothing to compress
            lines += _compression_lines(each)
        if figures["change"]:
            change = Change(**figures["change"])
            lines.append(f"{change.parameter} of {load!r} changes with level, most {change}")
        elif figures["compared"]:
            lines.append(f"{load!r} does not change with level, within its uncertainty")
        else:
            lines.append(f"{load!r} has no two sound levels at one frequency to compare")
        shown = {figures[key]["level"]: figures[key] for key in ("lowest", "best_match", "highest") if key in figures}
        lines += [_point_line(point, level == figures["best_match"]["level"]) for level, point in shown.items()]
    return lines + [f"And {len(loads) - _MOST_LOADS} more: pick one with --load"] * (len(loads) > _MOST_LOADS)
