"""Devices whose Γ or S depends on the power that is incident on them. They make no harmonics of their own."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.sim.devices import Attenuator, chained, matrix, on_leads, turned

_LEAD = 60e-12  # seconds one way
_SHARPNESS = 2.0  # of an amplifier's knee: Rapp's p


def _watts(dbm: float) -> float:
    return float(10 ** (dbm / 10 - 3))


def _in_shunt(admittance: Array, frequency: Array) -> Array:
    """Γ of an admittance, in units of 20 mS, behind a lead."""
    return np.asarray((1 - admittance) / (1 + admittance) * np.exp(-4j * np.pi * frequency * _LEAD))


class Nonlinear(ABC):
    """Called as other devices are, it gives its small-signal values."""

    @abstractmethod
    def driven(self, frequency: Array, watts: Array) -> Array:
        """Γ (...) or S (..., 2, 2), with `watts` (...) incident on port 1."""

    def __call__(self, frequency: Array) -> Array:
        return self.driven(frequency, np.zeros(frequency.shape))


@dataclass(frozen=True)
class Limiter(Nonlinear):
    """Diodes across a matched load. They conduct so that it never gets more than `threshold`, in dBm."""

    threshold: float = -15.0
    capacitance: float = 0.15e-12

    def driven(self, frequency: Array, watts: Array) -> Array:
        # A conductance g in shunt passes 2 / (2 + g) of the amplitude.
        conductance = 2 * (1 + (watts / _watts(self.threshold)) ** 2) ** 0.25 - 2
        return _in_shunt(1 + conductance + 2j * np.pi * frequency * self.capacitance * 50, frequency)


@dataclass(frozen=True)
class Rectifier(Nonlinear):
    """A diode in a resonant matching network, which is matched at `resonance` with `matched` dBm incident.

    With more power the diode conducts for longer, and the bias that it builds up lowers its capacitance.
    """

    matched: float = -15.0
    resonance: float = 2.45e9
    q: float = 6.0

    def driven(self, frequency: Array, watts: Array) -> Array:
        drive = watts / _watts(self.matched)
        detuning = self.q * (frequency / self.resonance - self.resonance / frequency) + 0.4 * (1 - drive) / (1 + drive)
        return _in_shunt(0.1 + 0.9 * np.sqrt(drive) + 1j * detuning, frequency)


@dataclass(frozen=True)
class Amplifier(Nonlinear):
    """Its `gain` in dB has fallen by 1 dB with `compression` dBm incident, and its phase has turned by `degrees`.

    The simulator's attenuator of `pad` dB follows it, with its port 1 outwards as a fixture's is; or none, for 0.
    """

    gain: float = 12.0
    compression: float = -23.0
    pad: float = 10.0
    degrees: float = 4.0

    def driven(self, frequency: Array, watts: Array) -> Array:
        # Rapp's model: the power gain falls as (1 + (P / Psat)^p)^(-1/p).
        drive = (10 ** (_SHARPNESS / 10) - 1) * (watts / _watts(self.compression)) ** _SHARPNESS
        lost = 10 / _SHARPNESS * np.log10(1 + drive)  # dB
        forward = 10 ** ((self.gain - lost) / 20) * np.exp(1j * np.radians(self.degrees) * lost)
        s = on_leads(matrix(0.12 - 0.1j, forward, 0.1 * 10 ** (-self.gain / 20), 0.15j), frequency, 110e-12, 130e-12)
        return chained(s, turned(Attenuator(self.pad)(frequency))) if self.pad else s


# By the number of ports, and by name.
NONLINEAR: dict[int, dict[str, Nonlinear]] = {
    1: {"limiter": Limiter(), "rectifier": Rectifier()},
    2: {"amplifier": Amplifier()},
}
