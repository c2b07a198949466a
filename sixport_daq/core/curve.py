"""A detector law at some readings: the power, its noise, and how they follow the law's parameters θ.

    P = base(v) exp(e),     e = Σ c[k] B_k(x) + Σ c[k, j] φ_k L_j(x),     σ = |dP/dv| noise(v)

B are uniform cubic B-splines over the position x; φ and L are the terms of `core.effect`.
"""

from dataclasses import replace
from functools import cached_property, lru_cache
from itertools import groupby
from operator import attrgetter
from typing import Any

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.effect import Conditions, Effect, PowerTerms
from sixport_daq.core.history import History
from sixport_daq.core.law import OFFSET, SHAPE, SPLINE, Base, Law

# Rows: the four B-splines that overlap one interval. Columns: powers of the place t within it.
_CUBIC = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
_CUBIC = np.vstack([_CUBIC, _CUBIC @ np.diag([1, 2, 3], -1)])  # and then their derivatives
_TURN = attrgetter("turn")
_OVERLAPPING = SPLINE + np.arange(4)
_TABLE_SIZE, _TABLE_BELOW, _TABLE_ABOVE = 2000, 5.0, 1.0  # for inverting a law; the last two in `Law.position`
_BELOW_ZERO = 0.01  # a reading near a null may be just below the offset
_INVERSE_STEPS, _INVERSE_REACH = 4, (0.3, 3)  # the reach keeps a step sane where the power is about zero


class Undoing:
    """(detectors, rows) `readings` without the effects that act on them, for `stacked` laws."""

    def __init__(self, law: Law, readings: Array, history: History | None) -> None:
        self.readings = readings
        self.derivatives: dict[Effect, Array] = {}
        self._arguments: dict[Effect, tuple[Array, Array, History]] = {}
        for _, effects in groupby(sorted(law.effects, key=_TURN), _TURN) if history else ():
            assert history
            given, before = self.readings, history.before  # which later turns need without this one's effects
            for effect in effects:
                parameters = law.parameters[law.places[effect]].T[0]
                if action := effect.on_readings(parameters, given, history):
                    self._arguments[effect], self.readings = (parameters, given, history), self.readings + action[0]
                    self.derivatives[effect] = action[1]
                    earlier = parameters.any() and effect.on_readings(parameters, history.before.T, history.of_before)
                    if earlier:
                        before = before + earlier[0].T
            history = replace(history, before=before)

    def variances(self) -> list[tuple[str, Array | float]]:
        """Of the readings, with each one's part of the budget."""
        return [(effect.budget, effect.variance(*arguments)) for effect, arguments in self._arguments.items()]


class Curve:
    """`power`, its `slope` over the reading, and its noise `sigma`, each of the shape of the readings.

    That is (rows,) for one law, and (detectors, rows) for laws that are `stacked`. Without `conditions` no effect acts,
    and it is the mean law over the calibration's band and temperatures.
    """

    def __init__(self, law: Law, reading: Array, conditions: Conditions | None = None) -> None:
        self._undoing = Undoing(law, reading, conditions.history if conditions else None)
        self.law, reading = law, self._undoing.readings
        self._power_terms: list[tuple[slice, PowerTerms]] = []
        self.position = x = law.position(reading)
        intervals = law.intervals
        width, stretch = (law.knots[1] - law.knots[0]) / intervals, law.stretch(x)
        along = (x - law.knots[0]) / width
        inside = np.minimum(np.fmax(along, 0), intervals)  # fmax takes NaN to 0
        first = np.minimum(inside.astype(int), intervals - 1)
        t = (inside - first).ravel()
        # B and dB/dv, each (4, *readings). Beyond its ends the spline goes on straight.
        self._basis, self._rates = (_CUBIC @ np.array([np.ones(t.size), t, t * t, t * t * t])).reshape(2, 4, *x.shape)
        self._basis += self._rates * (along - inside)
        self._rates /= width * stretch
        self._places = np.add.outer(_OVERLAPPING, first)
        detector = np.arange(law.parameters[0].size).reshape(law.parameters.shape[1:])
        c = law.parameters.take(self._places * detector.size + detector)
        e, self._e_rate = np.einsum("k...,k...->...", c, self._basis), np.einsum("k...,k...->...", c, self._rates)
        for effect, place in law.places.items():
            if conditions and (of_power := effect.on_powers(x, conditions)):
                self._power_terms.append((place, of_power._replace(rate=(rate := of_power.rate / stretch[..., None]))))
                amounts = of_power.by_row @ law.parameters[place].T.reshape(len(x), -1, rate.shape[-1])
                e += np.einsum("...j,...j->...", amounts, of_power.by_position)
                self._e_rate += np.einsum("...j,...j->...", amounts, rate)
        self._factor = np.exp(e)
        base, self._by_offset, self._by_shape = law.base(reading, x)
        self.power, self.slope = self._corrected(base)
        self.sigma = np.abs(self.slope) * law.noise(reading)

    def _corrected(self, base: Base) -> Base:
        return Base(base.power * self._factor, (base.slope + base.power * self._e_rate) * self._factor)

    def sensitivity(self, residual: Array | float = 0.0) -> Array:
        """(*readings, parameters): the derivative of a `residual` r = (P - model) / σ.

            dr/dθ = (dP/dθ) / σ - r (dP'/dθ) / P',     with P' the slope

        Without the second term the fit would flatten the law to shrink the noise.
        """
        out = np.zeros((*self.power.shape, size := len(self.law.parameters)))
        by_slope = residual / self.slope
        for index, derivative in ((OFFSET, self._by_offset), (SHAPE, self._by_shape)):
            power, slope = self._corrected(derivative)
            out[..., index] = power / self.sigma - by_slope * slope
        by_value, by_rate = self.power / self.sigma - residual, by_slope * self.power
        starts = np.arange(0, out.size, size).reshape(self.power.shape)
        out.reshape(-1)[starts + self._places] = self._basis * by_value - self._rates * by_rate
        for effect, terms in self._undoing.derivatives.items():
            out[..., self.law.places[effect]] = (
                terms * (self.slope / self.sigma - residual * self._noise_rate)[..., None]
            )
        for place, (by_row, by_position, rate) in self._power_terms:
            shapes = by_position * by_value[..., None] - rate * by_rate[..., None]
            out[..., place] = (by_row[:, :, None] * shapes[..., None, :]).reshape(*self.power.shape, -1)
        return out

    @cached_property
    def _noise_rate(self) -> Array:
        """d ln σ / dv of the mean law, by a difference."""
        step = self.law.noise(reading := self._undoing.readings)
        above, below = (Curve(self.law, reading + sign * step).sigma for sign in (1, -1))
        return np.asarray(np.log(above / below) / (2 * step))

    def effect_variances(self) -> list[tuple[str, Array]]:
        """For each effect: its part of the budget, and the variance of the powers that it leaves."""
        return [(part, self.slope**2 * variance) for part, variance in self._undoing.variances()]


@lru_cache(maxsize=2)
def stacked(laws: tuple[Law, ...]) -> Law:
    """Laws of one kind and size as one, whose every number is a column (detectors, 1). It saves NumPy's calls."""
    names = ("origin", "scale", "knots", "parameters", "fitted", "floor", "fraction", "rounding")
    columns: dict[str, Any] = {
        name: np.array([getattr(law, name) for law in laws]).T[..., None].copy() for name in names
    }
    return replace(laws[0], **columns)


def to_powers(
    laws: tuple[Law, ...],
    values: Array,
    frequency: Array | None = None,
    temperature: Array | None = None,
    history: History | None = None,
) -> tuple[Curve, Array, Array]:
    """For (rows, detectors) readings: the curve of all detectors, and the powers and their noise in that shape."""
    conditions = None
    if laws[0].effects and frequency is not None:
        temperature = np.full(len(values), np.nan) if temperature is None else temperature
        conditions = Conditions(frequency, temperature, history)
    curves = Curve(stacked(laws), np.ascontiguousarray(values.T), conditions)
    return curves, curves.power.T, curves.sigma.T


def undone(laws: tuple[Law, ...], values: Array, history: History) -> Array:
    """(rows, detectors) readings without the effects that act on them."""
    return Undoing(stacked(laws), values.T, history).readings.T


def _reading_for(law: Law, power: Array) -> Array:
    """The inverse of the mean law, by table."""
    low = min(law.lowest_position(law.knots[0], _TABLE_BELOW), law.knots[0] - _BELOW_ZERO)
    table = law.reading_at(np.linspace(low, law.knots[1] + _TABLE_ABOVE, _TABLE_SIZE))
    return np.asarray(np.interp(power, Curve(law, table).power, table))


def to_readings(laws: tuple[Law, ...], powers: Array, frequency: Array) -> Array:
    """The inverse of `to_powers`. The mean law is asked for power x (wanted / got) until the true one agrees."""
    asked = powers
    for left in reversed(range(_INVERSE_STEPS if laws[0].effects else 1)):
        values = np.column_stack([_reading_for(law, power) for law, power in zip(laws, asked.T, strict=True)])
        if left:
            asked = asked * np.clip(powers / (to_powers(laws, values, frequency)[1] + 1e-300), *_INVERSE_REACH)
    return values
