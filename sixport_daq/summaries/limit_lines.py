"""Limits as lines on a chart."""

from dataclasses import dataclass

import numpy as np

from sixport_daq.core import intervals
from sixport_daq.core.results import AT_PORT


@dataclass(frozen=True)
class LimitLine:
    start: float
    stop: float
    parameter: str
    ceiling: bool  # whether |S| must stay under it
    loss: float  # dB
    vswr: float

    @classmethod
    def of(cls, start: float, stop: float, port: int, key: str, bound: float) -> "LimitLine":
        """From a key of a limits file, such as max_vswr."""
        quantity, is_most = key[4:], key.startswith("max")
        with np.errstate(over="ignore"):
            decibels = np.float64(bound if quantity == "gain" else -bound)
            size = np.asarray((bound - 1) / (bound + 1) if quantity == "vswr" else 10 ** (decibels / 20))
        name, ceiling = AT_PORT[port][quantity in ("insertion_loss", "gain")], is_most != quantity.endswith("loss")
        return cls(start, stop, name, ceiling, float(intervals.return_loss(size)), float(intervals.vswr(size)))
