"""The junction between calibration frequencies, and how far that can be trusted."""

from typing import NamedTuple

import numpy as np

from sixport_daq.calibration.applying.stencil import Stencils
from sixport_daq.core.arrays import Array, abs2, nearest
from sixport_daq.core.interpolate import SAME_FREQUENCY, rotation_rate
from sixport_daq.core.model import REFERENCE, form_gains, to_forms, to_pairs

_MOST_TURN, _MOST_TURN_BACK = np.radians(150), np.radians(60)  # between frequencies; more may be another turn, aliased


def _turned(forms: Array, angle: Array) -> Array:
    """The forms with each q-point rotated by `angle` about the origin."""
    cross = (forms[..., 1] + 1j * forms[..., 2]) * np.exp(1j * angle)
    return np.stack([forms[..., 0], cross.real, cross.imag, forms[..., 3]], axis=-1)


class Local(NamedTuple):
    """The junction at some frequencies, before any reading. They run along the last axis."""

    frequency: Array
    forms: Array  # (detectors, 4, rows)
    frequency_index: Array  # the nearest
    distance: Array  # from it, in Hz
    turn: Array  # (detectors, rows) e^(-jφ), with φ the rotation of the q-point since that frequency
    doubts: Array  # (3, detectors, rows) the variance of each response is doubts · (1, |Γ|², |Γ|⁴)
    aliased: Array  # where the grid is too coarse for the rotation

    def row(self, place: int) -> "Local":
        return Local(*(column[..., place : place + 1] for column in self))

    def doubt(self, gamma: Array) -> Array:
        return _doubt(self.doubts, gamma)


def _doubt(doubts: Array, gamma: Array) -> Array:
    square = abs2(gamma)
    return np.asarray(doubts[0] + square * (doubts[1] + square * doubts[2]))


class JunctionCurve:
    """A cable turns each q-point steadily with frequency. That turn is taken out, and the rest interpolated."""

    def __init__(self, frequency: Array, pairs: Array) -> None:
        self._frequency = frequency
        self._forms = to_forms(pairs)
        self.rate = rotation_rate(frequency, self._forms[..., 1] + 1j * self._forms[..., 2])
        if len(frequency) > 1:
            still = _turned(self._forms, -np.outer(frequency - frequency[0], self.rate))
            self._size = np.median(form_gains(still), axis=0)[:, None]
            self._stencils = Stencils(frequency, (still / self._size).reshape(len(still), -1))
            error, self._step = self._stencils.errors()
            # Two frequencies cannot check each other: all of the change, turn included, may be curvature.
            alone = (self._stencils.order == 2)[:, None, None]
            self._error = (
                error.reshape(-1, *still.shape[1:]) * self._size + alone * np.abs(np.diff(self._forms, axis=0)) / 4
            )
        # A delay turns q-points anticlockwise, so a large turn the other way is a larger one, aliased.
        turns = np.outer(np.diff(frequency), np.delete(self.rate, REFERENCE))
        self._aliased = (np.abs(turns).max(axis=1) > _MOST_TURN) | (turns.mean(axis=1) < -_MOST_TURN_BACK)

    def locate(self, frequency: Array) -> tuple[Array, Array]:
        """The nearest calibration frequency's index, and the distance from it in Hz (exactly 0 on it)."""
        frequency_index = nearest(self._frequency, frequency)
        distance = frequency - self._frequency[frequency_index]
        return frequency_index, np.where(np.abs(distance) <= SAME_FREQUENCY * frequency, 0.0, distance)

    def forms(self, frequency: Array) -> Array:
        frequency_index, distance = self.locate(frequency)
        forms = self._forms[frequency_index]
        if (between := np.flatnonzero(distance)).size:
            hertz = frequency[between]
            still = self._stencils(hertz).reshape(-1, *forms.shape[1:]) * self._size
            forms[between] = to_forms(to_pairs(_turned(still, np.outer(hertz - self._frequency[0], self.rate))))
        return np.asarray(forms)

    def at(self, frequency: Array) -> Local:
        frequency_index, distance = self.locate(frequency)
        forms = np.ascontiguousarray(self.forms(frequency).transpose(1, 2, 0))
        turn = np.exp(-1j * np.outer(self.rate, distance))
        return Local(frequency, forms, frequency_index, distance, turn, *self._doubts(frequency))

    def doubt(self, frequency: Array, gamma: Array) -> tuple[Array, Array]:
        """The variance of each response (points, detectors), and whether the grid is too coarse for the rotation."""
        doubts, aliased = self._doubts(frequency)
        return _doubt(doubts, gamma).T, aliased

    def _doubts(self, frequency: Array) -> tuple[Array, Array]:
        """With errors e of a form's four numbers, the variance midway is e0² + |Γ|² (e1² + e2²) / 2 + |Γ|⁴ e3²."""
        if len(self._frequency) == 1:
            return np.zeros((3, len(self.rate), len(frequency))), np.zeros(len(frequency), dtype=bool)
        interval, t = self._stencils.place(frequency)
        between = self.locate(frequency)[1] != 0
        e = self._error[interval].T ** 2
        reach = between * np.where(self._step[interval], 1, 4 * t * (1 - t))  # a step may lie anywhere
        return np.array([e[0], (e[1] + e[2]) / 2, e[3]]) * reach**2, between & self._aliased[interval]
