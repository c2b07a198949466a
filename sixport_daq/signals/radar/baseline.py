"""What is added to each reading to steady its baseline: the part that AC coupling took, and the reverse of a drift.

A high-pass with the corner f gives y for x = y + 2π f ∫ y dt. The integral's constant goes into the circle's centre,
and a bias behind the filter makes it a ramp, which is one more drift. A drifting source moves the centre as offsets do.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from sixport_daq.core.arrays import Array, evenly
from sixport_daq.signals.radar.excerpt import CaptureExcerpt

_WAVES = np.arange(2, 10)  # half periods in the capture
# Of a ramp, a parabola and the waves: their sizes beside each other, and which share a prior
DRIFT_SIZES, DRIFT_GROUPS = np.array([1, 0.5, *(2 / _WAVES) ** 2]), (slice(0, 2), slice(2, None))
_TABLE = np.linspace(-1, 1, 513)

_TRIED_SAMPLES, _CORNERS = 1024, 40
_LOWEST, _HIGHEST = 0.1, 0.05  # corners that are tried: cycles in the capture, and in a sample
_MENDED = 0.5  # of the misfit that is left, at most, if a coupling is to be believed


def _shapes(x: Array) -> Array:
    """(samples, k) for times from -1 to 1."""
    return np.column_stack([x, 2 * x * x - 1, np.cos(np.outer(x + 1, _WAVES * np.pi / 2))])


@dataclass(frozen=True, eq=False)
class Baseline:
    ends: tuple[float, float]  # the times that are -1 and 1 to the drift
    corner: float  # hertz; 0 for DC coupling
    trend: Array  # (2, channels) the slope and the level of the integral
    weights: Array  # (channels, 1 + k): the share by which the corner is higher, and the drift in the readings' unit

    @classmethod
    def of(cls, excerpt: CaptureExcerpt, corner: float) -> Self:
        ends = float(excerpt.time[0]), float(excerpt.time[-1])
        trend = np.polyfit(np.interp(excerpt.time, ends, (-1, 1)), excerpt.integral, 1)
        return cls(ends, corner, trend, np.zeros((len(excerpt.mean), 1 + len(DRIFT_SIZES))))

    def _place(self, time: Array) -> Array:
        return (time - self.ends[0]) * (2 / (self.ends[1] - self.ends[0])) - 1

    def _lost(self, time: Array, integral: Array) -> Array:
        return np.asarray(
            2 * np.pi * self.corner * (integral - np.outer(self._place(time), self.trend[0]) - self.trend[1])
        )

    def courses(self, excerpt: CaptureExcerpt, swing: Array) -> Array:
        """(samples, channels, 1 + k) that `weights` multiply, the first in units of each channel's `swing`."""
        shapes = np.repeat(_shapes(self._place(excerpt.time))[:, None], len(swing), axis=1)
        return np.dstack([self._lost(excerpt.time, excerpt.integral) / swing, shapes])

    @cached_property
    def drift(self) -> Array:
        """(channels, times) evenly from end to end."""
        return np.asarray(self.weights[:, 1:] @ _shapes(_TABLE).T)

    def restored(self, time: Array, values: Array, integral: Array | None) -> Array:
        place = self._place(time)
        values = values + np.transpose([np.interp(place, _TABLE, one) for one in self.drift])
        if self.corner and integral is not None:
            values += self._lost(time, integral) * (1 + self.weights[:, 0])
            # The ramp that the bias leaves goes on beyond the excerpt.
            values += np.outer(place - place.clip(-1, 1), self.weights[:, 1])
        return np.asarray(values)


def _off_conic(values: Array, time: Array) -> float:
    """The typical distance, in the readings' unit, from a conic whose centre and size drift evenly (Sampson's)."""
    centred = values - values.mean(axis=0)
    x, y = np.linalg.eigh(centred.T @ centred)[1][:, :-3:-1].T @ centred.T / (size := centred.std())
    one, zero = np.ones(len(x)), np.zeros(len(x))
    plain = np.column_stack([one, time, time * time])
    terms = np.column_stack([x * x, x * y, y * y, x, y, x * time, y * time])
    terms -= plain @ np.linalg.lstsq(plain, terms)[0]
    slopes = np.array([[2 * x, y, zero, one, zero, time, zero], [zero, x, 2 * y, zero, one, zero, time]])
    # Taubin's fit: the least sum of squares for a given mean square gradient
    root = np.linalg.inv(np.linalg.cholesky(np.einsum("akn,aln->kl", slopes, slopes) + 1e-9 * np.eye(7)))
    conic = root.T @ np.linalg.eigh(root @ terms.T @ terms @ root.T)[1][:, 0]
    return float(size * np.quantile(np.abs(terms @ conic) / np.linalg.norm(conic @ slopes, axis=0), 0.75))


def shown_corner(excerpt: CaptureExcerpt, rate: float) -> float:
    """The corner of an AC coupling that the track shows, or 0. The way back then misses the way out."""
    baseline, some = Baseline.of(excerpt, 1.0), excerpt.only(evenly(len(excerpt.time), _TRIED_SAMPLES))
    courses = baseline.courses(some, np.ones(len(excerpt.mean)))
    corners = np.append(0, np.geomspace(_LOWEST / np.ptp(excerpt.time), _HIGHEST * rate, _CORNERS))
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):  # as with readings that stand still
        misfits = np.array([_off_conic(some.values + one * courses[..., 0], courses[:, 0, 1]) for one in corners])
        if misfits.min() < _MENDED * misfits[0]:
            return float(corners[misfits.argmin()])
    return 0.0
