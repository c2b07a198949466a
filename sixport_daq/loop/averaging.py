"""Reading one point: a fixed number of times, or until its uncertainty is low enough."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sixport_daq.core.errors import InputError
from sixport_daq.core.flags import Flag
from sixport_daq.core.readings import Row
from sixport_daq.core.results import Point
from sixport_daq.loop.plan import whole_number

_MOST_AVERAGES = 100_000
_MOST_FOR_TARGET = 256
_ENOUGH_TO_JUDGE = 8  # repeats; fewer cannot show whether noise dithers the ADC, so that its rounding averages down


@dataclass(frozen=True)
class Averaging:
    count: int  # with a target, the least
    target: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "count", whole_number(self.count, "averages", _MOST_AVERAGES))
        if self.target is not None and not 0 < self.target < 1:
            raise InputError(f"the target uncertainty must be between 0 and 1, like 0.002, not {self.target!r}.")

    def take(self, read: Callable[[int], list[Row]], solve: Callable[[list[Row]], Point]) -> list[Row]:
        rows = read(self.count)
        while self.target is not None and not (point := solve(rows)).uncertainty <= self.target:
            noise = float(np.trace(point.budget["noise"]))
            room = self.target**2 - (point.uncertainty**2 - noise)  # no other part is sure to average down
            wanted = min(math.ceil(len(rows) * noise / room), _MOST_FOR_TARGET) if room > 0 else _ENOUGH_TO_JUDGE
            if point.flags or len(rows) >= (_MOST_FOR_TARGET if room > 0 else _ENOUGH_TO_JUDGE):
                return [row._replace(flags=row.flags | Flag.NOISY.value) for row in rows]
            rows += read(max(wanted - len(rows), 1))
        return rows
