"""What lies between an ideal junction and an ideal load: joints, a cable, a switch's paths, a housing's mode."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.sim.devices import chained, matrix, turned

_ECHOES = 8  # enough that their sum is nearly Gaussian
_FARTHEST_ECHO = 3e-10  # seconds there and back: a few centimetres, so an echo changes little over 1 GHz
_MEAN_SQUARE_OVER_CHART = 1 + 1 / 2 + 1 / 3  # of 1, Γ and Γ², by which a joint's three terms act
_CABLE_LOSS = 0.023  # nepers for each nanosecond, at 1 GHz: about 1 dB/m, as of RG316
_CABLE_MISMATCH = 0.015  # the reflection of each of its connectors
_PATH_DELAY = (180e-12, 196e-12)  # seconds one way: the arms of one switch are nearly alike
_PATH_LOSS = (0.010, 0.018)  # nepers one way at 1 GHz, or 0.09 to 0.16 dB
_PATH_MISMATCH = (0.01, 0.04)  # the reflection at each end
_MODE_COUPLING = 0.15  # the share of a wave in the mode's shape that it takes at resonance


def random_phasors(random: np.random.Generator, *shape: int) -> Array:
    return np.asarray(np.exp(2j * np.pi * random.random(shape)))


def _complex_normal(random: np.random.Generator, *shape: int) -> Array:
    return np.asarray(random.normal(size=shape) + 1j * random.normal(size=shape))


class Joint:
    """A two-port that is nearly a thru: Γ' = r1 + (1 + t) Γ / (1 - r2 Γ), where r1, t and r2 are sums of small echoes.

    `size` is the standard deviation of each of Re and Im of Γ' - Γ, over the Smith chart. With `variety`, the echoes'
    phases also turn by about that many radians for each unit of Γ. One joint then stands for the faults of a whole kit:
    unlike standards are off in unlike ways, and each in the same way whenever it is connected.
    """

    def __init__(self, random: np.random.Generator, size: float, variety: float = 0.0) -> None:
        self._echoes = size / np.sqrt(_ECHOES * _MEAN_SQUARE_OVER_CHART) * _complex_normal(random, 3, _ECHOES)
        self._delays = random.uniform(0, _FARTHEST_ECHO, (3, _ECHOES))
        self._turns = variety * _complex_normal(random, 3, _ECHOES)

    def _terms(self, frequency: Array, gamma: Array) -> Array:
        """r1, t and r2 (3, ...), in front of a load with that Γ."""
        phase = (self._turns * gamma[..., None, None]).real - 2 * np.pi * frequency[..., None, None] * self._delays
        return np.asarray(np.moveaxis((self._echoes * np.exp(1j * phase)).sum(axis=-1), -1, 0))

    def __call__(self, frequency: Array, gamma: Array) -> Array:
        outer, passing, inner = self._terms(frequency, gamma)
        return np.asarray(outer + (1 + passing) * gamma / (1 - inner * gamma))

    def in_front(self, frequency: Array, s: Array) -> Array:
        # A kit's faults go by what a standard looks like; the factor keeps a line unlike an open.
        outer, passing, inner = self._terms(frequency, s[..., 0, 0] + 0.5j * s[..., 1, 0])
        return chained(matrix(outer, np.sqrt(1 + passing), np.sqrt(1 + passing), inner), s)


class _MismatchedLine:
    """A line with skin loss between two lossless discontinuities. Seconds, and nepers at 1 GHz, both one way."""

    def __init__(self, delay: float, loss: float, reflections: Array) -> None:
        self._delay, self._loss, (self._near, self._far) = delay, loss, reflections

    def _one_way(self, frequency: Array) -> Array:
        return np.asarray(np.exp(-self._loss * np.sqrt(frequency / 1e9) - 2j * np.pi * frequency * self._delay))

    def __call__(self, frequency: Array, gamma: Array) -> Array:
        return _behind(self._near, _behind(self._far, gamma) * self._one_way(frequency) ** 2)

    def s_matrix(self, frequency: Array) -> Array:
        """(..., 2, 2), with port 1 towards the junction. Waves bounce between the two discontinuities."""
        near, far, line = self._near, self._far, self._one_way(frequency)
        through = np.sqrt((1 - abs(near) ** 2) * (1 - abs(far) ** 2)) * line
        s = matrix(near + far * line**2, through, through, -np.conj(far) - np.conj(near) * line**2)
        return np.asarray(s / (1 + np.conj(near) * far * line**2)[..., None, None])

    def in_front(self, frequency: Array, s: Array) -> Array:
        return chained(self.s_matrix(frequency), s)


def _behind(reflection: complex, gamma: Array) -> Array:
    """Γ seen through a lossless discontinuity."""
    return np.asarray((reflection + gamma) / (1 + np.conj(reflection) * gamma))


class PortCable(_MismatchedLine):
    """From a junction to its test port. Each connector reflects a little."""

    def __init__(self, random: np.random.Generator, delay: float) -> None:
        super().__init__(delay, _CABLE_LOSS * 1e9 * delay, _CABLE_MISMATCH * random_phasors(random, 2))


class SwitchPath(_MismatchedLine):
    """From a switch's common port to one position."""

    def __init__(self, random: np.random.Generator) -> None:
        delay, loss = random.uniform(*_PATH_DELAY), random.uniform(*_PATH_LOSS)
        super().__init__(delay, loss, random.uniform(*_PATH_MISMATCH, 2) * random_phasors(random, 2))


@dataclass(frozen=True)
class OnEachPort:
    """`parts` has for each port what lies in front of a device, from the device outwards.

    A part that is called gives the Γ in front of a one-port, and its `in_front` puts it on port 1 of a two-port.
    """

    parts: Sequence[Sequence[Joint | _MismatchedLine]]

    def __call__(self, frequency: Array, device: Array) -> Array:
        """Γ (...) or S (..., 2, 2), as seen through them."""
        single = len(self.parts) == 1
        for row in self.parts:
            for part in row:
                device = part(frequency, device) if single else part.in_front(frequency, device)
            device = device if single else turned(device)
        return device


class HousingMode:
    """A resonance that all six ports couple to: S' = U S U, with U = 1 - c v vᵀ / (1 + jQ (f/f0 - f0/f)).

    v (6,) is the mode's shape, a real unit vector. U is symmetric and has no gain, so S' stays reciprocal and passive.
    """

    def __init__(self, random: np.random.Generator, resonance: float, q: float) -> None:
        shape = random.normal(size=6)
        self._coupling = _MODE_COUPLING * np.outer(shape, shape) / (shape @ shape)
        self._resonance, self._q = resonance, q

    def __call__(self, frequency: float, s: Array) -> Array:
        detuning = self._q * (frequency / self._resonance - self._resonance / frequency)
        past = np.eye(6) - self._coupling / (1 + 1j * detuning)
        return np.asarray(past @ s @ past)
