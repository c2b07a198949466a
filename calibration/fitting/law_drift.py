"""How a detector's law drifts, at all frequencies alike. Its amounts a are, in this order:

the RF gain     the same reading means the power P exp(-a)
the voltage     the gain after the detector: the signal above the offset grows by exp(a)
the offset      every reading grows by a
the shape       ln P falls by Σ a[n] L_n(position), with Legendre's L_1 to L_3, as temperature makes it
"""

from dataclasses import replace

import numpy as np
from numpy.polynomial.legendre import legvander

from sixport_daq.core.arrays import Array
from sixport_daq.core.curve import Curve
from sixport_daq.core.law import OFFSET, SHAPE, Law

RF_GAIN, VOLTAGE_GAIN, VOLTAGE_OFFSET, OF_SHAPE, AMOUNTS = 0, 1, 2, slice(3, 6), 6
_SAMPLES = 4  # of the law, for each of its spline's coefficients


def _legendre(law: Law) -> Array:
    """(spline's coefficients, 4): L_0 to L_3."""
    return legvander(np.linspace(-1, 1, law.intervals + 3), 3)


def drifted(law: Law, amounts: Array) -> Law:
    gain, parameters = np.exp(amounts[VOLTAGE_GAIN]), law.parameters.copy()

    def reading(before: float) -> float:
        return float(law.offset + gain * (before - law.offset) + amounts[VOLTAGE_OFFSET])

    parameters[law.spline] -= _legendre(law) @ np.append(amounts[RF_GAIN], amounts[OF_SHAPE])
    if law.has_offset:  # its base is in volts, and its shape parameter the logarithm of a voltage
        parameters[OFFSET] += amounts[VOLTAGE_OFFSET]
        parameters[SHAPE] += amounts[VOLTAGE_GAIN]
        parameters[law.spline] -= amounts[VOLTAGE_GAIN]
    fitted = reading(law.fitted[0]), reading(law.fitted[1])
    return replace(law, origin=reading(law.origin), scale=float(gain * law.scale), parameters=parameters, fitted=fitted)


def drift_directions(law: Law) -> Array:
    """(parameters, amounts): the change of θ that acts like each amount, if `origin` and `scale` stay.

    A change dv of the readings is d ln P = -dv P' / P, to which the spline is fitted.
    """
    count = _SAMPLES * (law.intervals + 3)
    readings = law.reading_at(law.knots[0] + np.ptp(law.knots) * (np.arange(count) + 0.5) / count)
    curve, directions = Curve(law, readings), np.zeros((len(law.parameters), AMOUNTS))
    splines = curve.sensitivity()[:, law.spline] * (curve.sigma / curve.power)[:, None]
    changes = np.column_stack([readings - law.offset, np.full(count, not law.has_offset)])
    of_volts = np.linalg.lstsq(splines, changes * (curve.slope / curve.power)[:, None])[0]
    directions[law.spline] = -np.insert(_legendre(law), [VOLTAGE_GAIN], of_volts, axis=1)
    directions[OFFSET, VOLTAGE_OFFSET] = law.has_offset
    return directions
