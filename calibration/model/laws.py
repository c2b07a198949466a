"""A detector's law, from reading to power: a physical base shape times the exponential of a cubic spline."""

from dataclasses import dataclass

import numpy as np

from sixport_daq.calibration.model.variation import SHAPES, Variation
from sixport_daq.core.arrays import Array
from sixport_daq.core.readings import LawKind

OFFSET, SHAPE = 0, 1  # places in `Law.parameters`; the spline follows, and then the variation
NEPERS_PER_DB = np.log(10) / 10
# Rows: the four uniform B-splines that overlap one interval. Columns: powers of the position within it.
_CUBIC = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6


@dataclass(frozen=True, eq=False)
class Law:
    """With x the reading less its dark offset, the base shapes are

    diode: x (1 + |x| / knee), a square law turning linear; the shape parameter is ln(knee)
    log:   exp(shape (reading - origin) / scale), a straight line in dB
    power: x
    """

    kind: LawKind
    origin: float
    scale: float  # negative where the reading falls as the power rises
    knots: tuple[float, float]  # the ends of the spline, in `position`
    parameters: Array
    fitted: tuple[float, float]  # the lowest and highest reading in the calibration
    floor: float  # the noise is hypot(floor, fraction x)
    fraction: float
    variation: Variation | None = None
    rounding: float = 0.0  # the part of the floor that is an ADC's rounding, and the same in every repeat
    dark: float | None = None  # the mean dark reading, which rounding can set apart from the offset

    @property
    def spline(self) -> slice:
        return slice(2, len(self.parameters) - (self.variation.size if self.variation else 0))

    @property
    def offset(self) -> float:
        return float(self.parameters[OFFSET])

    @property
    def intervals(self) -> int:
        return len(self.parameters[self.spline]) - 3

    def position(self, reading: Array) -> Array:
        """The spline's variable: about the logarithm of the power, but finite at zero."""
        scaled = (reading - self.origin) / self.scale
        return scaled if self.kind == "log" else np.arcsinh(scaled)

    def reading_at(self, position: Array) -> Array:
        return self.origin + self.scale * (position if self.kind == "log" else np.sinh(position))

    def noise(self, reading: Array) -> Array:
        return np.asarray(np.sqrt(self.floor**2 + (self.fraction * (reading - self.offset)) ** 2))

    def covers(self, reading: Array) -> Array:
        """Whether the calibration saw readings like these. A square law holds all the way down to zero."""
        low, high = np.sort(self.position(np.array(self.fitted)))
        here = self.position(reading)
        if self.kind == "log":
            return np.asarray((here >= low - NEPERS_PER_DB) & (here <= high + NEPERS_PER_DB))
        # A power meter's law is the identity, which the fit only confirms.
        return np.asarray(here <= high + (6 * NEPERS_PER_DB if self.kind == "power" else 0.15))

    def reading_for(self, power: Array) -> Array:
        """The inverse of the mean law, by table."""
        low, high = self.knots
        table = self.reading_at(np.linspace(low - (5 if self.kind == "log" else 0.01), high + 1, 2000))
        return np.asarray(np.interp(power, Curve(self, table).power, table))


class Curve:
    """A law evaluated at some readings: `power`, its `slope` over the reading, and its noise `sigma`.

    Without the `conditions` of its variation, it is the mean law over the calibration's band and temperatures.
    """

    def __init__(self, law: Law, reading: Array, conditions: Array | None = None) -> None:
        self._law, self._conditions = law, conditions
        self.position = position = law.position(reading)
        width = (law.knots[1] - law.knots[0]) / law.intervals
        along = (position - law.knots[0]) / width
        inside = np.clip(np.nan_to_num(along), 0, law.intervals)
        self._first = np.minimum(inside.astype(int), law.intervals - 1)
        t = inside - self._first
        self._rates = _CUBIC[:, 1:] @ np.stack([np.ones_like(t), 2 * t, 3 * t * t])
        # Beyond its ends the spline goes on straight.
        self._basis = _CUBIC @ np.stack([np.ones_like(t), t, t * t, t * t * t]) + self._rates * (along - inside)
        stretch = law.scale * (np.ones_like(position) if law.kind == "log" else np.cosh(position))
        self._rates /= width * stretch
        coefficients = law.parameters[law.spline][self._first + np.arange(4)[:, None]]
        exponent = np.einsum("kn,kn->n", coefficients, self._basis)
        self._factor_rate = np.einsum("kn,kn->n", coefficients, self._rates)
        if law.variation and conditions is not None:
            self._shapes, self._shape_rates = law.variation.shapes(position)
            self._shape_rates /= stretch[:, None]
            amounts = conditions @ law.parameters[law.spline.stop :].reshape(-1, SHAPES)
            exponent += np.einsum("nj,nj->n", amounts, self._shapes)
            self._factor_rate += np.einsum("nj,nj->n", amounts, self._shape_rates)
        self._factor = np.exp(exponent)
        self.power, self.slope = self._corrected(*self._base(reading, position))
        self.sigma = np.abs(self.slope) * law.noise(reading)

    def _base(self, reading: Array, position: Array) -> tuple[Array, Array]:
        """The base shape and its slope. Their derivatives by the offset and the shape are kept for `sensitivity`."""
        law, sign = self._law, np.sign(self._law.scale)
        zero = np.zeros_like(reading)
        if law.kind == "log":
            shape = law.parameters[SHAPE]
            base = np.exp(shape * position)
            self._base_derivatives = [(zero, zero), (position * base, (1 + shape * position) * base / law.scale)]
            return base, shape * base / law.scale
        x = sign * (reading - law.offset)
        bend = np.exp(-law.parameters[SHAPE]) if law.kind == "diode" else 0.0
        excess = bend * np.abs(x)
        slope = sign * (1 + 2 * excess)
        self._base_derivatives = [(-slope, -2 * bend * np.sign(x)), (-x * excess, -2 * sign * excess)]
        return x * (1 + excess), slope

    def _corrected(self, base: Array, slope: Array) -> tuple[Array, Array]:
        return base * self._factor, (slope + base * self._factor_rate) * self._factor

    def sensitivity(self, residual: Array | float = 0.0) -> Array:
        """(readings, parameters): the derivative of a `residual`, (power - model) / sigma.

        Sigma depends on the law too. Without that term the fit would flatten the law to shrink the noise.
        """
        out = np.zeros((len(self.power), len(self._law.parameters)))
        by_slope = residual / self.slope
        for place, derivative in enumerate(self._base_derivatives):
            power, slope = self._corrected(*derivative)
            out[:, place] = power / self.sigma - by_slope * slope
        by_value, by_rate = self.power / self.sigma - residual, by_slope * self.power
        spline = self._basis * by_value - self._rates * by_rate
        out.reshape(-1)[np.arange(len(out)) * out.shape[1] + self._first + np.arange(2, 6)[:, None]] = spline
        if self._conditions is not None:
            shapes = self._shapes * by_value[:, None] - self._shape_rates * by_rate[:, None]
            out[:, self._law.spline.stop :] = (self._conditions[:, :, None] * shapes[:, None]).reshape(len(out), -1)
        return out


def to_powers(
    laws: tuple[Law, ...], values: Array, frequency: Array | None = None, temperature: Array | None = None
) -> tuple[list[Curve], Array, Array]:
    """For (rows, 4) readings: each detector's curve, and the (rows, 4) powers and their noise."""
    conditions = None
    if (variation := laws[0].variation) and frequency is not None:
        conditions = variation.conditions(
            frequency, np.full(len(values), np.nan) if temperature is None else temperature
        )
    curves = [Curve(law, np.ascontiguousarray(column), conditions) for law, column in zip(laws, values.T, strict=True)]
    return curves, np.stack([curve.power for curve in curves]).T, np.stack([curve.sigma for curve in curves]).T


def to_readings(laws: tuple[Law, ...], powers: Array, frequency: Array) -> Array:
    """The inverse of `to_powers`. The mean law is asked for power x (wanted / got) until the true one agrees."""
    asked = powers
    for left in reversed(range(4 if laws[0].variation else 1)):
        values = np.column_stack([law.reading_for(power) for law, power in zip(laws, asked.T, strict=True)])
        if left:
            asked = asked * np.clip(powers / (to_powers(laws, values, frequency)[1] + 1e-300), 0.3, 3)
    return values
