"""A dual six-port's junctions and feed between the frequencies."""

import numpy as np

from sixport_daq.calibration.applying.interpolation import JunctionCurve
from sixport_daq.calibration.applying.stencil import Stencils
from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.feed import PORTS
from sixport_daq.core.interpolate import rotation_rate
from sixport_daq.core.model import to_pairs

_MOST_TURN = np.radians(150)  # of a state's g between frequencies; more may be another turn, aliased
_ALONE = 0.25  # of the change between two frequencies, which cannot check each other


class DualCurve:
    """Like the q-points, each of the feed's numbers (frequencies, states, 3) turns steadily, and the rest is
    interpolated.
    """

    def __init__(self, frequency: Array, pairs: Array, feed: Array) -> None:
        self._frequency, self._feed = frequency, feed
        self.ports = [JunctionCurve(frequency, pairs[:, port]) for port in PORTS]
        self.feed_rate = rotation_rate(frequency, feed)
        if len(frequency) > 1:
            still = np.ascontiguousarray((feed / self._turn(frequency)).reshape(len(feed), -1))
            self._stencils = Stencils(frequency, still.view(float))
            error = self._stencils.errors()[0] + _ALONE * (len(frequency) == 2) * np.abs(
                np.diff(still.view(float), axis=0)
            )
            self._variance = (error**2).reshape(len(error), feed.shape[1], -1).sum(axis=-1) / 2

    def _turn(self, frequency: Array) -> Array:
        return np.asarray(np.exp(1j * np.multiply.outer(frequency - self._frequency[0], self.feed_rate)))

    def pairs(self, frequency: Array) -> Array:
        return np.concatenate([to_pairs(curve.forms(frequency)) for curve in self.ports], axis=1)

    def feed(self, frequency: Array) -> tuple[Array, Array, Array]:
        """C1 to C3; the variance (points, states) that this gives each part of δ; and where the grid is too coarse."""
        frequency_index, distance = self.ports[0].locate(frequency)
        feed, variance, coarse = (
            self._feed[frequency_index],
            np.zeros((len(frequency_index), self._feed.shape[1])),
            distance != 0,
        )
        if (between := np.flatnonzero(distance)).size:
            hertz = frequency[between]
            feed[between] = self._stencils(hertz).view(complex).reshape(len(hertz), -1, 3) * self._turn(hertz)
            interval, t = self._stencils.place(hertz)
            variance[between] = self._variance[interval] * (4 * t * (1 - t))[:, None] ** 2 / abs2(feed[between, :, -1])
            coarse[between] = np.diff(self._frequency)[interval] * np.abs(self.feed_rate[:, -1]).max() > _MOST_TURN
        return feed, variance, coarse
