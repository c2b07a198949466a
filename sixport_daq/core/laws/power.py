"""A power meter, or a detector that is already linearised:  base = reading - offset."""

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.law import NEPERS_PER_DB, Base, OffsetLaw

_BELOW_TOP = 30  # the spline's knots become logarithmic so many times below the largest signal


class PowerLaw(OffsetLaw):
    """The shape parameter has no effect."""

    kind = "power"
    is_linear = True
    knot_spacing = 1.5
    typical_correction, typical_length = 3e-4, 4.0
    typical_per_kelvin = 5e-4
    offset_uncertainty = 1e-4
    level_steps = (0, 2, 4)
    beyond_top = 6 * NEPERS_PER_DB

    def base(self, reading: Array, position: Array) -> tuple[Base, Base, Base]:
        zero = np.zeros_like(reading)
        slope = np.sign(self.scale) + zero
        return Base(slope * (reading - self.offset), slope), Base(-slope, zero), Base(zero, zero)

    @classmethod
    def position_scale(cls, largest: float, size: float) -> float:
        return largest / _BELOW_TOP

    @classmethod
    def likely_sizes(cls, per_neper: float | None) -> tuple[Array, Array]:
        return np.ones(1), np.ones(1)


LAW = PowerLaw
