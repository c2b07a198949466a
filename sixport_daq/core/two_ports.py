"""The four S-parameters of two-ports, with their uncertainty."""

from dataclasses import dataclass, field
from typing import Any

from sixport_daq.core.arrays import Array

PARAMETERS = ("S11", "S21", "S12", "S22")  # Touchstone's order, and that of a covariance's rows


@dataclass(frozen=True, eq=False, repr=False)
class TwoPortPoints:
    """One point for each load and frequency."""

    frequency: Array  # (points,)
    s: Array  # (points, 2, 2)
    budget: dict[str, Array]  # (points, 8, 8) for each source: Re and Im of each of PARAMETERS in turn
    flag_bits: Array  # (points,)
    load: Array  # (points,)
    time: Array  # (points,)
    disagreement: Array  # (points,) how far the readings are from any two-port, in standard deviations
    reciprocal: bool = False  # S12 was taken to equal S21, as the feed's states do not repeat
    z0: float = 50.0
    metadata: dict[str, Any] = field(default_factory=dict)
