"""From the solvers' |b|² to power:  incident = K(f) |b|²,  where a power sensor has fixed ln K = ln P - ln |b|².

An error ε of the junction and the laws moves a device's ln |b|² by m ε, and had moved the sensor's by mₛ ε. So the
power moves by (m - mₛ) ε, and what is common to both, such as a law's scale, cancels.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sixport_daq.calibration.applying.interpolation import resampled
from sixport_daq.core.arrays import Array, nearest
from sixport_daq.core.power import DB, Power, power_of
from sixport_daq.core.results import Points

NOISE, LASTING, PER_DRIFT = range(3)  # kinds of error: what averages down, what does not, and that of a unit of drift
OWN = -1  # the place of ln |b|² among a solution's numbers


class Incident(NamedTuple):
    """ln |b|² of rows or points. Its errors include those of the calibration, as referred to the sensor's."""

    log: Array  # (n,)
    errors: Array  # (n, kinds, 3): its covariance with Re Γ, with Im Γ and with itself
    slopes: Array  # m (n, coordinates + law parameters) while a sensor is read, and else (n, 0)

    def drifted(self, variance: Array) -> "Incident":
        """With a drift d² (n,). A gain that all four detectors share shows in no misfit, and is taken to be d too."""
        errors = self.errors.copy()
        errors[:, LASTING] += variance[:, None] * (errors[:, PER_DRIFT] + [0, 0, 1])
        return self._replace(errors=errors)


@dataclass(frozen=True)
class Sensing:
    """Stands in for the scale while a sensor on this port (from 0) is read. The solvers then hand over their m."""

    port: int = 0

    def referred(self, frequency: Array, slopes: Array) -> tuple[Array, Array]:
        return 0 * slopes, slopes


@dataclass(frozen=True, eq=False)
class PowerScale:
    """K at those of the calibration's frequencies where it is known. It is never extrapolated."""

    frequency: Array  # (known,)
    log: Array  # (known,) ln K, with K in mW
    variance: Array  # (known,) of ln K, beyond what ε explains: the sensor's own, and that of its readings
    slopes: Array  # mₛ (known, coordinates + law parameters)
    absolute: bool = True

    def referred(self, frequency: Array, slopes: Array) -> tuple[Array, Array]:
        """m - mₛ, and what is kept of m. The nearest frequency stands in, as it does for the junction."""
        return slopes - self.slopes[nearest(self.frequency, frequency)], slopes[:, :0]

    def at(self, frequency: Array) -> tuple[Array, Array]:
        """ln K and its variance. A relative scale is what it is defined to be, and has none."""
        distinct, place = np.unique(frequency, return_inverse=True)
        log, of_interpolation = resampled(self.frequency, self.log, distinct)
        variance = np.interp(distinct, self.frequency, self.variance) + self.absolute * of_interpolation
        return log[place], (variance + 0 * log)[place]

    def power(self, points: Points, incident: Incident, known: Array) -> Power:
        """At port 1 of finished `points`, and NaN where it is not `known`."""
        log, variance = self.at(points.frequency)
        errors = incident.errors[:, :PER_DRIFT].sum(axis=1)
        dbm = np.where(known & np.isfinite(points.s_matrix[:, 0, 0]), DB * (log + incident.log), np.nan)
        covariance = np.asarray(sum(part[:, :2, :2] for part in points.budget.values()))
        variance = variance + np.abs(errors[:, OWN]) + 0 * dbm
        return power_of(dbm, points.s_matrix[:, 0, 0], covariance, variance, errors[:, :OWN], self.absolute)


Scale = PowerScale | Sensing


def incident_influence(forms: Array, power: Array, sigma: Array, gamma: Array, influence: Array) -> tuple[Array, Array]:
    """One port's ln |b|² (rows,) and its d/dr (channels, rows), from Γ's `influence` G (2, channels, rows).

    With e = b R / σ and J = b (dR / dΓ) / σ, the fit leaves e · (dr - e d(ln b) - J G dr) = 0.
    """
    x, y = gamma.real, gamma.imag
    constant, real, imaginary, square = (forms / sigma[:, None]).swapaxes(0, 1)
    response = constant + real * x + imaginary * y + square * (x * x + y * y)
    share = response / (response**2).sum(axis=0)
    b = (share * power / sigma).sum(axis=0)
    along_x, along_y = (
        (share * (linear + 2 * square * part)).sum(axis=0) for linear, part in ((real, x), (imaginary, y))
    )
    return np.log(b), share / b - along_x * influence[0] - along_y * influence[1]


def incident_errors(parts: dict[str, Array], per_drift: Array) -> Array:
    """As `Incident.errors`, from covariances (numbers, numbers, n) whose numbers begin with Γ and end with ln |b|²."""
    lasting = sum(part for name, part in parts.items() if name != "noise")
    return np.array([parts["noise"], lasting, per_drift])[:, OWN][:, [0, 1, OWN]].transpose(2, 0, 1)
