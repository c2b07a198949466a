"""What a user may know of the junction and the detectors without reading any standard."""

from dataclasses import dataclass

import numpy as np

from sixport_daq.core.arrays import Array

MISMATCH = 0.06  # of each detector's Re Γ and Im Γ, which neither S-parameters nor curves show


@dataclass(frozen=True, eq=False)
class GivenJunction:
    """Either `s` or `pairs`. Uncertainties are those of each real and each imaginary part."""

    name: str  # for messages
    frequency: Array | None  # (points,) rising; None for constants that state none, which have one point
    s: Array | None = None  # (points, 6, 6) at 50 Ω: generator, DUT, D3, D4, D5, D6
    s_uncertainty: Array | None = None  # (6, 6); large for an entry that was not measured, and is given as 0
    pairs: Array | None = None  # (points, 4, 2)
    pair_uncertainty: float = 0.0  # relative to the larger of each pair
    notes: tuple[str, ...] = ()  # what was assumed
    plane_uncertainty: float = 0.0  # radians by which the way to the DUT may turn Γ, as in a design that was built

    @property
    def assumed(self) -> str:
        if self.s is None:
            return f"constants that are right within {self.pair_uncertainty:g}"
        return f"detectors with a return loss of about {-20 * np.log10(np.sqrt(2) * MISMATCH):.0f} dB"


@dataclass(frozen=True, eq=False)
class GivenCurves:
    """Each detector's reading against the power at its input."""

    name: str  # for messages
    power: Array  # (rows,) W; 0 for a dark reading
    values: Array  # (rows, 4) in `unit`, NaN where a detector has none
    unit: str  # "V" or "W"
    frequency: Array  # (rows,) Hz, NaN if not stated
    shared: bool = False  # one curve, such as a data sheet's, stands for all four detectors


@dataclass(frozen=True, eq=False)
class Given:
    junction: GivenJunction | None = None
    curves: GivenCurves | None = None
