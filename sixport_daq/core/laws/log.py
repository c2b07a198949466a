"""A logarithmic amplifier: a straight line in dB.  base = exp(shape x),  with x = (reading - origin) / scale."""

from typing import Self

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.curve import Curve
from sixport_daq.core.law import FIRST_NOISE, LEAST_NOISE, MOST_NOISE, NEPERS_PER_DB, SHAPE, Base, Law, Noise

_USUAL_SLOPE = 0.025 / NEPERS_PER_DB  # 25 mV/dB, in volts per neper
_AROUND_USUAL = np.outer([1, 0.6, 1.7, 3, 5, 0.3], [-1, 1]).ravel()
_AROUND_NOMINAL = np.array([1, 0.6, 1.7, 0.3, 3.5, -1, -0.3])  # wide, as levels may be the marks on a knob
_UNUSUAL = 4.0  # factor on the χ² of other slopes, which a ripple can make fit better by chance
_BEYOND_ENDS = NEPERS_PER_DB  # up to which the law still holds
_RIPPLE_TO_TELL = 0.035  # dB RMS
_SPAN_TO_TELL = 3 * NEPERS_PER_DB  # less, as a reference has at one level, shows neither slope nor ripple


class LogLaw(Law):
    """Its noise is nearly all floor: a fixed voltage is a fixed share of the power."""

    kind = "log"
    has_offset = False
    shape_is_exponent = True
    base_error = 0.08
    knot_spacing = 1.0 * NEPERS_PER_DB
    typical_correction, typical_length = 0.02, 2.0
    typical_ripple = 0.2 * NEPERS_PER_DB
    typical_per_kelvin = 0.003
    shape_uncertainty = 0.4
    other_loads = 1.15
    straight = "a straight line"

    def position(self, reading: Array) -> Array:
        return np.asarray((reading - self.origin) / self.scale)

    def reading_at(self, position: Array) -> Array:
        return np.asarray(self.origin + self.scale * position)

    def stretch(self, position: Array) -> Array:
        return np.full_like(position, self.scale)

    def base(self, reading: Array, position: Array) -> tuple[Base, Base, Base]:
        shape, zero = self.parameters[SHAPE], np.zeros_like(reading)
        power = np.exp(shape * position)
        by_shape = Base(position * power, (1 + shape * position) * power / self.scale)
        return Base(power, shape * power / self.scale), Base(zero, zero), by_shape

    def covers(self, reading: Array) -> Array:
        (low, high), here = self.fitted_positions, self.position(reading)
        return np.asarray((here >= low - _BEYOND_ENDS) & (here <= high + _BEYOND_ENDS))

    def lowest_position(self, seen: float, margin: float) -> float:
        return seen - margin

    def noise_limits(self) -> tuple[Noise, Noise]:
        size = abs(self.scale)
        return Noise(LEAST_NOISE * size, LEAST_NOISE / 100), Noise(3 * MOST_NOISE * size, MOST_NOISE / 3)

    def describe(self, reading: Array, power: Array, slope: Array) -> str:
        """The ripple is the peak of a sine that is as far from the straight line as the law is."""
        if np.ptp(self.fitted_positions) < _SPAN_TO_TELL:
            return f"about {1000 * NEPERS_PER_DB * self.scale / self.parameters[SHAPE]:.0f} mV/dB"
        readings = np.linspace(reading[0], reading[1], 200)
        decibels = 10 * np.log10(Curve(self, readings).power)
        line = self.ideal_decibels(readings, decibels)
        words, ripple = f"{1000 * (reading[1] - reading[0]) / (line[-1] - line[0]):.2f} mV/dB", (decibels - line).std()
        return words + f", ripple ±{np.sqrt(2) * ripple:.2f} dB" * bool(ripple > _RIPPLE_TO_TELL)

    def ideal_decibels(self, reading: Array, decibels: Array) -> Array:
        return np.polyval(np.polyfit(reading, decibels, 1), reading)

    @classmethod
    def unfitted(cls, readings: Array, dark: float, least_noise: float, size: float) -> Self:
        """`size` is the slope in volts per neper. It points away from the `dark` reading, which is 0 if unknown."""
        size = float(np.copysign(size, readings.mean() - dark)) if dark else size
        fitted, noise = (float(readings.min()), float(readings.max())), Noise(abs(size) * FIRST_NOISE, FIRST_NOISE / 30)
        return cls(float(np.median(readings)), size, (0, 1), np.array([0.0, 1.0]), fitted, *noise)

    @classmethod
    def bent(cls, bend: Array, scale: float) -> tuple[Array, Array]:
        return np.zeros_like(bend), bend * scale

    @classmethod
    def log_signal(cls, values: Array, dark: Array) -> Array:
        return np.asarray(values / _USUAL_SLOPE)

    @classmethod
    def shares(cls, values: Array) -> Array:
        return np.asarray((values - values.mean(axis=1, keepdims=True)) / _USUAL_SLOPE / values.shape[1])

    @classmethod
    def likely_sizes(cls, per_neper: float | None) -> tuple[Array, Array]:
        """χ² is compared in volts, or a flatter law would always seem to fit better."""
        slopes = _USUAL_SLOPE * _AROUND_USUAL if per_neper is None else per_neper * _AROUND_NOMINAL
        relative = np.abs(slopes / slopes[0])
        return slopes, relative**2 * np.where(relative == 1, 1, _UNUSUAL)


LAW = LogLaw
