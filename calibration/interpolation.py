"""The junction between calibration frequencies, and how far that can be trusted."""

import numpy as np

from sixport_daq.core.arrays import Array, abs2, nearest
from sixport_daq.core.interpolate import SAME_FREQUENCY, rotation_rate, spline
from sixport_daq.core.model import REFERENCE, to_forms, to_pairs

# A cubic on every other frequency errs 16 times as much on smooth data, but hardly more on data that is too coarse.
_ERROR_SHARE = 0.25
_MOST_TURN, _MOST_TURN_BACK = np.radians(150), np.radians(60)


def _turned(forms: Array, angle: Array) -> Array:
    """The forms with each q-point rotated by `angle` about the origin."""
    cross = (forms[..., 1] + 1j * forms[..., 2]) * np.exp(1j * angle)
    return np.stack([forms[..., 0], cross.real, cross.imag, forms[..., 3]], axis=-1)


class JunctionCurve:
    """A cable turns each q-point steadily with frequency. That turn is taken out, and what is left is splined."""

    def __init__(self, frequency: Array, pairs: Array) -> None:
        self._frequency = frequency
        self._forms = to_forms(pairs)
        self.rate = rotation_rate(frequency, self._forms[..., 1] + 1j * self._forms[..., 2])
        self._still = _turned(self._forms, -np.outer(frequency - frequency[0], self.rate))
        self._spline = spline(frequency, self._still)
        self._error = self._errors_by_interval()
        # A delay turns q-points anticlockwise, so a large turn the other way is a larger one, aliased.
        turns = np.outer(np.diff(frequency), np.delete(self.rate, REFERENCE))
        self._aliased = (np.abs(turns).max(axis=1) > _MOST_TURN) | (turns.mean(axis=1) < -_MOST_TURN_BACK)

    def _errors_by_interval(self) -> Array:
        """(intervals, 4, 4): each frequency is predicted without itself and without every other one."""
        frequency, still = self._frequency, self._still
        if len(frequency) < 3:
            # Two frequencies cannot check each other: all of the change, turn included, may be curvature.
            return np.abs(np.diff(still, axis=0)) / 2 + np.abs(np.diff(self._forms, axis=0)) * _ERROR_SHARE
        miss = np.zeros_like(still)
        index = np.arange(len(frequency))
        for parity in (0, 1):
            left_out = (index % 2 == parity) & (index > 0) & (index < index[-1])
            predicted = spline(frequency[~left_out], still[~left_out])(frequency[left_out])
            miss[left_out] = predicted - still[left_out]
        miss[[0, -1]] = 2 * miss[[1, -2]]
        size = np.abs(still[..., [0]] + still[..., [3]])
        rough = np.abs(miss).max(axis=-1, keepdims=True) / size
        miss *= np.interp(rough, [0.02, 0.2], [_ERROR_SHARE, 1])
        return np.asarray(np.sqrt((miss[1:] ** 2 + miss[:-1] ** 2) / 2))

    def locate(self, frequency: Array) -> tuple[Array, Array]:
        """The nearest calibration frequency's index, and the distance from it in Hz (exactly 0 on it)."""
        node = nearest(self._frequency, frequency)
        distance = frequency - self._frequency[node]
        return node, np.where(np.abs(distance) <= SAME_FREQUENCY * frequency, 0.0, distance)

    def forms(self, frequency: Array) -> Array:
        node, distance = self.locate(frequency)
        forms = self._forms[node]
        if (between := np.flatnonzero(distance)).size:
            hertz = frequency[between]
            splined = _turned(self._spline(hertz), np.outer(hertz - self._frequency[0], self.rate))
            forms[between] = to_forms(to_pairs(splined))
        return np.asarray(forms)

    def doubt(self, frequency: Array, gamma: Array) -> tuple[Array, Array]:
        """The variance of each response (points, 4), and whether the grid is too coarse to follow the rotation."""
        if len(self._frequency) == 1:
            return np.zeros((len(frequency), 4)), np.zeros(len(frequency), dtype=bool)
        interval = np.clip(np.searchsorted(self._frequency, frequency) - 1, 0, len(self._frequency) - 2)
        t = (frequency - self._frequency[interval]) / np.diff(self._frequency)[interval]
        between = self.locate(frequency)[1] != 0
        error, square = self._error[interval] ** 2, abs2(gamma)[:, None]
        variance = error[..., 0] + square * ((error[..., 1] + error[..., 2]) / 2 + square * error[..., 3])
        return variance * ((4 * t * (1 - t) * between) ** 2)[:, None], between & self._aliased[interval]
