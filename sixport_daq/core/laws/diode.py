"""A diode: a square law that turns linear. With s the signal above the offset,  base = s (1 + |s| / knee)."""

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.law import SHAPE, Base, OffsetLaw

_KNEES = 0.1 * np.array([1, 0.4, 3, 10, 100])  # V: a bare Schottky diode's first, then those behind an amplifier
_SCANNED = np.geomspace(0.01, 30, 19)  # knees, in units of the largest signal
_BELOW_KNEE, _BELOW_TOP = 5, 3  # the spline's knots become logarithmic so many times below either


class DiodeLaw(OffsetLaw):
    """The shape parameter is ln(knee)."""

    kind = "diode"
    detects_peak = True
    knot_spacing = 0.3
    typical_correction, typical_length = 0.1, 4.0
    typical_per_kelvin = 0.004
    beyond_top = 0.15

    def base(self, reading: Array, position: Array) -> tuple[Base, Base, Base]:
        sign, bend = np.sign(self.scale), np.exp(-self.parameters[SHAPE])
        s = sign * (reading - self.offset)
        excess = bend * np.abs(s)
        slope = sign * (1 + 2 * excess)
        return (
            Base(s * (1 + excess), slope),
            Base(-slope, -2 * bend * np.sign(s)),
            Base(-s * excess, -2 * sign * excess),
        )

    @classmethod
    def position_scale(cls, largest: float, size: float) -> float:
        return min(size / _BELOW_KNEE, largest / _BELOW_TOP)

    @classmethod
    def likely_sizes(cls, per_neper: float | None) -> tuple[Array, Array]:
        return _KNEES, np.ones(len(_KNEES))

    @classmethod
    def bent(cls, bend: Array, scale: float) -> tuple[Array, Array]:
        """Up to a constant power, a knee only moves the offset. So it is put at next to nothing."""
        return -1 / bend, np.full_like(bend, np.log(1e-9))

    @classmethod
    def sizes_to_scan(cls, largest: float) -> Array:
        """The right knee is the one that keeps the ratios fixed while the level changes."""
        return np.asarray(largest * _SCANNED)


LAW = DiodeLaw
