"""What was read before each row, for the effects that have a memory.

A setting is a run of rows with the same load, frequency, level, state and spot. Rows follow each other by their times,
or without those as they are listed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.readings import Readings, number_names

_READINGS = ("previous", "before", "before_that")
_FEWEST_STEPS = 3  # whose median interval is a pace


@dataclass(frozen=True, eq=False)
class History:
    """NaN stands for what is not known."""

    previous: Array  # (rows, detectors) the row just before
    before: Array  # (rows, detectors) the last row of the setting before
    before_that: Array  # (rows, detectors) and the row just before that one
    repeat: Array  # (rows,) how many rows of its own setting came before
    elapsed: Array  # (rows,) seconds since the first of those
    interval: Array  # (rows,) seconds from `before` to that first row
    pace: float  # the median of those intervals
    timed: bool  # whether the rows state their times

    @classmethod
    def of(cls, readings: Readings) -> Self:
        timed = bool(np.isfinite(readings.time).all())
        order = np.argsort(readings.time, kind="stable") if timed else np.arange(len(readings))
        load, state = (number_names(names)[1] for names in (readings.load, readings.state))
        spot = () if readings.position is None else readings.position.T
        setting = np.nan_to_num(np.column_stack([load, state, readings.frequency, readings.level, *spot]))[order]
        new = np.ones(len(order), dtype=bool)
        new[1:] = (setting[1:] != setting[:-1]).any(axis=1)
        first, time = np.flatnonzero(new)[np.cumsum(new) - 1], readings.time[order]
        previous = np.vstack([np.full(readings.values.shape[1], np.nan), readings.values[order]])[:-1]
        if not timed:  # anything may have happened while the load was changed
            previous[np.diff(load, prepend=-1) != 0] = np.nan
        interval = np.diff(time, prepend=np.nan)
        steps = interval[new][1:]
        pace = float(np.median(steps)) if len(steps) >= _FEWEST_STEPS else np.nan
        if pace == 0:  # the clock is too coarse to tell more than the order
            pace, time, interval = np.nan, time + np.nan, interval + np.nan
        rows = previous, previous[first], previous[np.maximum(first - 1, 0)]
        counts = np.arange(len(order)) - first, time - time[first], interval[first]
        return cls(*rows, *counts, pace, timed)[np.argsort(order)]

    @classmethod
    def steady(cls, values: Array) -> Self:
        """As if each of these (rows, detectors) readings had been the same for long."""
        zero = np.zeros(len(values))
        return cls(values, values, values, zero, zero, zero + np.nan, np.nan, True)

    def __getitem__(self, rows: Array | slice) -> Self:
        return replace(
            self, **{name: getattr(self, name)[rows] for name in (*_READINGS, "repeat", "elapsed", "interval")}
        )

    @property
    def of_before(self) -> Self:
        """That of the rows `before`, as far as it goes."""
        return replace(self.steady(self.before), previous=self.before_that)

    def mapped(self, change: Callable[[Array], Array]) -> Self:
        """For readings to which this `change` was made, such as a shift of the offsets."""
        changed: dict[str, Any] = {name: change(getattr(self, name)) for name in _READINGS}
        return replace(self, **changed)
