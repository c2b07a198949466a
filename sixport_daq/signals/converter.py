"""The fast path from samples to I + jQ: laws as tables, and one matrix product.

    p_i = table_i(v_i),     I + jQ = w_0 + Σ w_i p_i

That holds while the oscillator's power is steady. Radar and receiver learn the tables and weights from the signal.

With a calibration, a `Projection` adds one correction step, where that is as good as the full search. With the
junction's forms F (4, 4), the powers P give u = F⁻¹ P = b (1, Re Γ, Im Γ, |Γ|²).  Four numbers hold three unknowns,
so true powers lie on a cone:

    c = u0 u3 - u1² - u2² = Pᵀ Q P / 2 = 0

With the gradient g = Q P and the powers' variances V, the nearest powers on the cone are, to first order,

    P' = P - V g c / (gᵀ V g),     and the way there is the misfit  m = c / √(gᵀ V g)  in standard deviations.

Γ = (u1 + j u2) / u0 of P' is then the weighted least-squares solution of `core.solver`, within κ m² standard deviations
for a cone of the curvature κ. A second step, with g taken at P', leaves κ m times that.

A steady source is a fifth power, and true ones then lie in a plane n·P = 0 too. The same step, with n for g, leads
onto that exactly. The step to the cone follows, and stays in the plane as g loses n (nᵀ V g) / (nᵀ V n).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from sixport_daq.calibration.applying.budget import WEAK
from sixport_daq.calibration.applying.source import ACTIVE
from sixport_daq.calibration.known.source import SOURCE
from sixport_daq.core.arrays import Array
from sixport_daq.core.flags import Flag
from sixport_daq.core.model import form_gains

_STEPS = 4096  # of a table: a law is then straight between two entries to within about 1e-6

_CONE = np.array([[0, 0, 0, 1], [0, -2, 0, 0], [0, 0, -2, 0], [1, 0, 0, 0]])
_FEW = 0.01  # share of the samples that may be left unsure, before a second step is worth its time
_SECOND_ORDER = 0.5  # standard deviations that the step may be off, by a bound that is several times too large
_MOST_CURVED = 0.25  # κ; the cone's other side, with the mirror image of Γ, is 2 / κ standard deviations away


class Converter(Protocol):
    def convert(self, values: Array) -> tuple[Array, Array]:
        """I + jQ (samples,) and its flags (samples,), from (samples, channels) readings."""


@dataclass(frozen=True, eq=False)
class Tables:
    """Each channel's law at evenly spaced readings. Beyond its ends a table goes on straight."""

    low: Array  # (channels,) readings
    high: Array
    power: Array  # (channels, steps + 1)

    @classmethod
    def of(cls, law: Callable[[Array], Array], low: Array, high: Array) -> Self:
        """`law` turns (n, channels) readings into powers of that shape."""
        return cls(low, high, np.ascontiguousarray(law(np.linspace(low, high, _STEPS + 1)).T))

    @property
    def readings(self) -> Array:
        """(steps + 1, channels), at which the tables have their entries."""
        return np.linspace(self.low, self.high, _STEPS + 1)

    @cached_property
    def _rise(self) -> Array:
        return np.diff(self.power, append=0.0)

    def look_up(self, values: Array) -> tuple[Array, Array, Array]:
        """Of (samples, channels) readings: the powers (channels, samples), their entries in the tables laid end to end,
        and (samples,) which lie beyond a table.
        """
        place = np.subtract(values.T, self.low[:, None], order="C")
        place *= (_STEPS / (self.high - self.low))[:, None]
        if place.size and place.min() >= 0 and place.max() < _STEPS:
            entry, beyond = place.astype(np.intp), np.zeros(len(values), dtype=bool)
        else:
            entry = np.fmin(np.fmax(place, 0), _STEPS - 1).astype(np.intp)  # unlike clip, these two leave no NaN
            beyond = np.asarray(((place < 0) | (place > _STEPS)).any(axis=0))
        place -= entry
        entry += (_STEPS + 1) * np.arange(len(entry))[:, None]
        place *= self._rise.take(entry)
        place += self.power.take(entry)
        return place, entry, beyond


@dataclass(frozen=True, eq=False)
class LinearConverter:
    tables: Tables
    weights: Array  # (1 + channels,) complex, the constant first

    def convert(self, values: Array) -> tuple[Array, Array]:
        powers, _, beyond = self.tables.look_up(values)
        real, imaginary = np.stack([self.weights[1:].real, self.weights[1:].imag]) @ powers
        iq = real + 1j * imaginary + self.weights[0]
        return iq, Flag.OUTSIDE_LAW.value * beyond + Flag.NO_VALUE.value * ~np.isfinite(iq)


class Projection:
    def __init__(self, forms: Array) -> None:
        """`forms` is (channels, 4)."""
        gain = form_gains(forms)
        inverse = np.linalg.pinv(forms / gain[:, None]) / gain
        self._plane = np.linalg.svd(forms / gain[:, None])[0][:, -1] / gain if len(forms) > SOURCE else None
        self._rows, self._cone = inverse[:3], inverse.T @ _CONE @ inverse
        # Times V, these bound the cone's curvature ‖V^½ Q V^½‖, and the variances of u1 + j u2 and of u0.
        self._bounds = np.stack([np.abs(self._cone) @ gain / gain, inverse[1] ** 2 + inverse[2] ** 2, inverse[0] ** 2])

    def solve(self, power: Array, variance: Array, gamma: Array) -> tuple[Array, Array]:
        """Fill `gamma` (n,) from (channels, n) powers and variances. Returns m², and where Γ is sure and not weak."""
        curvature, of_numerator, of_incident = self._bounds @ variance
        plane, off_plane = self._plane, 0.0
        if plane is not None:
            along, off = plane[:, None] * variance, plane @ power
            share = along / (spread := plane @ along)  # V n / (nᵀ V n)
            power, off_plane = power - share * off, off * off / spread
            curvature -= self._bounds[0] @ (share * along)  # by the variances that are left within the plane

        def gradient(power: Array) -> Array:
            g = self._cone @ power
            if plane is not None:
                g -= plane[:, None] * _dot(share, g)
            return np.asarray(g)

        g = gradient(power)
        step, chi2, norm = _step(g, _dot(g, power) / 2, variance)
        kappa2 = curvature**2 / norm  # in standard deviations
        bend = chi2 * kappa2
        error = chi2 * bend  # squared
        if np.count_nonzero(error > _SECOND_ORDER**2) > _FEW * len(error):
            nearer = power - step
            g = gradient(nearer)
            step, chi2, _ = _step(g, _dot(g, nearer) / 2 + _dot(g, step), variance)
            error *= bend
        incident, x, y = self._rows @ np.subtract(power, step, out=step)
        x /= incident
        y /= incident
        gamma.real, gamma.imag = x, y
        strong = 2 * (of_numerator + (x * x + y * y) * of_incident) < (WEAK * incident) ** 2
        sure = (error < _SECOND_ORDER**2) & strong & (incident > 0)
        if plane is None:
            return chi2, sure
        return chi2 + off_plane, sure & (kappa2 < _MOST_CURVED**2) & (x * x + y * y < ACTIVE**2)


def _dot(first: Array, second: Array) -> Array:
    return np.asarray(np.einsum("in,in->n", first, second))


def _step(g: Array, c: Array, variance: Array) -> tuple[Array, Array, Array]:
    """P - P' (channels, n), m² and gᵀ V g."""
    step = variance * g
    length = c / (norm := _dot(g, step))
    step *= length
    return step, c * length, norm
