"""Results that average a device's levels are wrong if it changes with level. This looks whether it does."""

import numpy as np

from sixport_daq.calibration.applying.correction import Correction
from sixport_daq.calibration.applying.repeats import number_points
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import warn
from sixport_daq.core.history import History
from sixport_daq.core.readings import Readings
from sixport_daq.core.results import subset
from sixport_daq.summaries.levels import comparable, level_change

_MOST_ROWS = 10_000  # that are solved a second time; of more, a sample is
_GOLDEN = 0.6180339887  # its multiples, modulo 1, pick evenly from any stretch of points
_MOST_NAMES = 4


def has_levels(readings: Readings) -> bool:
    stated = readings.level[np.isfinite(readings.level)]
    return bool(stated.size and np.ptp(stated))


def _sample(lit: Readings) -> Array:
    """A mask of the rows of points with several levels."""
    point, first = number_points(lit)
    mixed = np.unique(point[np.abs(lit.level - lit.level[first][point]) > 0])
    mixed = mixed[np.argsort(mixed * _GOLDEN % 1)]
    rows = np.bincount(point)[mixed]
    return np.isin(point, mixed[np.cumsum(rows) - rows < _MOST_ROWS])


def warn_of_levels(by_level: Correction, readings: Readings) -> bool:
    """Returns whether it warned."""
    rows = readings.dark
    rows[~readings.dark] = sample = _sample(readings[~rows])
    if not sample.any():
        return False
    history = History.of(readings)[rows] if by_level.laws[0].needs_history else None
    apart = comparable(by_level.points(readings[rows], history))
    each = ((level_change(subset(apart, apart.load == load)), load) for load in dict.fromkeys(apart.load))
    if changes := sorted(((change, load) for change, load in each if change), reverse=True):
        (change, load), names = changes[0], [repr(name) for _, name in changes[1:]]
        others = f"; also {', '.join(names[:_MOST_NAMES])}{' and more' * (len(names) > _MOST_NAMES)}" if names else ""
        warn(
            f"{change.parameter} of {load!r} changes with level beyond its uncertainty, {change}{others}. These "
            "results average the levels. Keep them apart with --by-level (`by_level=True` in Python)."
        )
    return bool(changes)
