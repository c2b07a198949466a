"""The few numbers that describe a map."""

from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.positions import AXES, count_spots, number_groups, stated_axes
from sixport_daq.core.results import Points
from sixport_daq.summaries.resonances import resonances


def is_map(points: Points) -> bool:
    return count_spots(points.position) > 1


def _span(values: Array) -> list[float] | None:
    known = values[np.isfinite(values)]
    return [float(known.min()), float(known.max())] if known.size else None


def _resonance(points: Points) -> dict[str, Any] | None:
    """None unless some spot has one."""
    with suppress(InputError):
        found = resonances(points)
        if np.isfinite(found.frequency).any():
            sound = found.flag_bits == 0
            return {
                "span": _span(found.frequency[sound]),
                "uncertainty": float(np.median(found.uncertainty[sound])) if sound.any() else None,
                "flags": dict(Counter(name for names in found.flags for name in names)),
            }
    return None


def summarise_map(points: Points) -> dict[str, Any]:
    assert points.position is not None
    spot, first = number_groups(*points.position.T)
    removed = points.metadata.get("drift_removed")
    is_ours = isinstance(removed, dict) and all(isinstance(removed.get(k), int | float) for k in ("visits", "largest"))
    return {
        "spots": len(first),
        "flagged_spots": len(np.unique(spot[points.flag_bits != 0])),
        "extent": {AXES[axis]: _span(points.position[:, axis]) for axis in stated_axes(points.position)},
        "magnitude": _span(np.abs(points.gamma[points.flag_bits == 0])),
        "resonance": _resonance(points),
        "drift_removed": removed if is_ours else None,
    }
