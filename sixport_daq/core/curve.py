"""A detector law at some readings: the power, its noise, and how they follow the law's parameters θ.

    P = base(v) exp(e),     e = Σ c[k] B_k(x) + Σ c[k, j] φ_k L_j(x),     σ = |dP/dv| noise(v)

B are uniform cubic B-splines over the position x; φ and L are those of `core.variation`.
"""

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.law import OFFSET, SHAPE, SPLINE, Base, Law
from sixport_daq.core.variation import SHAPES

# Rows: the four B-splines that overlap one interval. Columns: powers of the place t within it.
_CUBIC = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
_TABLE_SIZE, _TABLE_BELOW, _TABLE_ABOVE = 2000, 5.0, 1.0  # for inverting a law; the last two in `Law.position`
_BELOW_ZERO = 0.01  # a reading near a null may be just below the offset
_INVERSE_STEPS, _INVERSE_REACH = 4, (0.3, 3)  # the reach keeps a step sane where the power is about zero


class Curve:
    """`power`, its `slope` over the reading, and its noise `sigma`, each (readings,).

    Without the `conditions` φ (readings, terms), it is the mean law over the calibration's band and temperatures.
    """

    def __init__(self, law: Law, reading: Array, conditions: Array | None = None) -> None:
        self._law, self._conditions = law, conditions
        self.position = x = law.position(reading)
        intervals = law.intervals
        width, stretch = (law.knots[1] - law.knots[0]) / intervals, law.stretch(x)
        along = (x - law.knots[0]) / width
        inside = np.minimum(np.fmax(along, 0), intervals)  # fmax takes NaN to 0
        self._first = np.minimum(inside.astype(int), intervals - 1)
        t, one = inside - self._first, np.ones(len(inside))
        # B and dB/dv, each (4, readings). Beyond its ends the spline goes on straight.
        self._rates = _CUBIC[:, 1:] @ np.array([one, 2 * t, 3 * t * t])
        self._basis = _CUBIC @ np.array([one, t, t * t, t * t * t]) + self._rates * (along - inside)
        self._rates /= width * stretch
        c = law.parameters[law.spline][self._first + np.arange(4)[:, None]]
        e, self._e_rate = np.einsum("kn,kn->n", c, self._basis), np.einsum("kn,kn->n", c, self._rates)
        if law.variation and conditions is not None:
            self._shapes, self._shape_rates = law.variation.shapes(x)
            self._shape_rates /= stretch[:, None]
            amounts = conditions @ law.parameters[law.spline.stop :].reshape(-1, SHAPES)
            e += np.einsum("nj,nj->n", amounts, self._shapes)
            self._e_rate += np.einsum("nj,nj->n", amounts, self._shape_rates)
        self._factor = np.exp(e)
        base, self._by_offset, self._by_shape = law.base(reading, x)
        self.power, self.slope = self._corrected(base)
        self.sigma = np.abs(self.slope) * law.noise(reading)

    def _corrected(self, base: Base) -> Base:
        return Base(base.power * self._factor, (base.slope + base.power * self._e_rate) * self._factor)

    def sensitivity(self, residual: Array | float = 0.0) -> Array:
        """(readings, parameters): the derivative of a `residual` r = (P - model) / σ.

            dr/dθ = (dP/dθ) / σ - r (dP'/dθ) / P',     with P' the slope

        Without the second term the fit would flatten the law to shrink the noise.
        """
        out = np.zeros((len(self.power), len(self._law.parameters)))
        by_slope = residual / self.slope
        for place, derivative in ((OFFSET, self._by_offset), (SHAPE, self._by_shape)):
            power, slope = self._corrected(derivative)
            out[:, place] = power / self.sigma - by_slope * slope
        by_value, by_rate = self.power / self.sigma - residual, by_slope * self.power
        places = np.arange(len(out)) * out.shape[1] + SPLINE + self._first + np.arange(4)[:, None]
        out.reshape(-1)[places] = self._basis * by_value - self._rates * by_rate
        if self._conditions is not None:
            shapes = self._shapes * by_value[:, None] - self._shape_rates * by_rate[:, None]
            out[:, self._law.spline.stop :] = (self._conditions[:, :, None] * shapes[:, None]).reshape(len(out), -1)
        return out


def to_powers(
    laws: tuple[Law, ...], values: Array, frequency: Array | None = None, temperature: Array | None = None
) -> tuple[list[Curve], Array, Array]:
    """For (rows, detectors) readings: each detector's curve, and the powers and their noise in that same shape."""
    conditions = None
    if (variation := laws[0].variation) and frequency is not None:
        conditions = variation.conditions(
            frequency, np.full(len(values), np.nan) if temperature is None else temperature
        )
    curves = [Curve(law, np.ascontiguousarray(column), conditions) for law, column in zip(laws, values.T, strict=True)]
    return curves, np.array([curve.power for curve in curves]).T, np.array([curve.sigma for curve in curves]).T


def _reading_for(law: Law, power: Array) -> Array:
    """The inverse of the mean law, by table."""
    low = min(law.lowest_position(law.knots[0], _TABLE_BELOW), law.knots[0] - _BELOW_ZERO)
    table = law.reading_at(np.linspace(low, law.knots[1] + _TABLE_ABOVE, _TABLE_SIZE))
    return np.asarray(np.interp(power, Curve(law, table).power, table))


def to_readings(laws: tuple[Law, ...], powers: Array, frequency: Array) -> Array:
    """The inverse of `to_powers`. The mean law is asked for power x (wanted / got) until the true one agrees."""
    asked = powers
    for left in reversed(range(_INVERSE_STEPS if laws[0].variation else 1)):
        values = np.column_stack([_reading_for(law, power) for law, power in zip(laws, asked.T, strict=True)])
        if left:
            asked = asked * np.clip(powers / (to_powers(laws, values, frequency)[1] + 1e-300), *_INVERSE_REACH)
    return values
