"""A zero-bias Schottky diode as a detector, with its package, its temperature and harmonics in its drive.

The junction carries v(θ) = Re Σ a_k exp(jkθ) - V, the current i = Is (exp(v / nVt) - 1) and a depletion charge q(v).
Harmonic balance asks that the load draws the mean current, and that each tone e_k of the drive is used up:

    mean(exp(Re Σ a_k exp(jkθ) / nVt)) = (1 + V / (Is R)) exp(V / nVt)       R = load + Rs
    a_k + Z_k (i_k + jkω q_k) = e_k                                          Z_k = R_source + Rs + jkωL

The first gives V in closed form, and Newton's method solves the second. The junction's capacitance falls as V rises,
which detunes the package's resonance with level. That is why the law's shape depends on frequency.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import wrightomega

from sixport_daq.core.arrays import Array, apply

ROOM = 25.0  # °C
THERMAL_VOLTAGE = 0.02569  # at that temperature
_KELVIN = 273.15
# From the SPICE model of the HSMS-285x: IS, RS, CJO, VJ, EG and XTI. Its breakdown is left out.
SATURATION, SERIES, _CAPACITANCE, _BUILT_IN, _BARRIER, _SATURATION_EXPONENT = 3e-6, 25.0, 0.18e-12, 0.35, 0.69, 2.0
_SOURCE = 25.0  # ohms: the line, and the resistor that terminates it
_SAMPLES = 64  # of a cycle; enough for the current's pulse up to +15 dBm
_ORDERS = np.arange(1, 7)  # the junction's capacitance shorts higher ones
_PHASORS = np.exp(2j * np.pi * np.outer(_ORDERS, np.arange(_SAMPLES)) / _SAMPLES)  # (orders, samples)
_BASIS = np.concatenate([_PHASORS.real, -_PHASORS.imag])  # from Re a_k and Im a_k to the samples
_MOST_STEPS = 40
_SETTLED = 1e-5  # volts; what is left after such a step of Newton's is about its square


def _split(values: Array, axis: int = -1) -> Array:
    return np.concatenate([values.real, values.imag], axis=axis)


@dataclass(frozen=True, eq=False)
class Diodes:
    saturation: Array  # (4,) amperes, at room temperature
    ideality: Array  # (4,)
    load: float  # ohms
    inductance: Array  # (4,) henries; with none, the junction has all of the drive

    def volts(self, tones: Array, frequency: float, celsius: Array) -> Array:
        """The voltage on the load (..., 4), from the complex amplitudes e_k (..., 4, tones) and `celsius` (...)."""
        warmer = ((celsius + _KELVIN) / (ROOM + _KELVIN))[..., None, None]
        activation = _SATURATION_EXPONENT * np.log(warmer) + _BARRIER / THERMAL_VOLTAGE * (1 - 1 / warmer)
        saturation = self.saturation[:, None] * np.exp(activation / self.ideality[:, None])
        slope = self.ideality[:, None] * THERMAL_VOLTAGE * warmer
        drive = np.zeros((*tones.shape[:-1], len(_ORDERS)), dtype=complex)
        drive[..., : tones.shape[-1]] = tones
        amplitudes = self._balanced(drive, frequency, saturation, slope) if self.inductance.any() else _split(drive)
        bias, _ = self._rectified(amplitudes @ _BASIS, saturation, slope)
        return np.asarray(bias[..., 0] * self.load / (self.load + SERIES))

    def _rectified(self, swing: Array, saturation: Array, slope: Array) -> tuple[Array, Array]:
        """V (..., 4, 1), and i + Is (..., 4, samples), for the RF voltage `swing` across the junction.

        With b = Is R / nVt and w = b + V / nVt, the first equation reads w + ln w = b + ln b + ln mean(...).
        """
        peak = swing.max(axis=-1, keepdims=True)
        pulse = np.exp((swing - peak) / slope)
        mean, b = pulse.mean(axis=-1, keepdims=True), saturation * (self.load + SERIES) / slope
        bias = slope * (wrightomega(b + np.log(b * mean) + peak / slope) - b)
        return bias, (saturation + bias / (self.load + SERIES)) * pulse / mean

    def _balanced(self, drive: Array, frequency: float, saturation: Array, slope: Array) -> Array:
        """Re a_k and Im a_k (..., 4, 2 orders)."""
        j_omega = 2j * np.pi * frequency * _ORDERS
        feed = _SOURCE + SERIES + j_omega * self.inductance[:, None]  # Z_k (4, orders)
        # From samples of i, and of q, to the voltages that they drop across Z_k: (4, 2 orders, samples).
        of_current, of_charge = (
            _split(ohms[..., None] * _PHASORS.conj() * 2 / _SAMPLES, axis=-2) for ohms in (feed, feed * j_omega)
        )
        amplitudes, wanted = _split(drive / (1 + feed * j_omega * _CAPACITANCE)), _split(drive)
        for _ in range(_MOST_STEPS):
            swing = amplitudes @ _BASIS
            bias, current = self._rectified(swing, saturation, slope)
            charge, capacitance = _depletion(swing - bias)
            left = amplitudes + apply(of_current, current) + apply(of_charge, charge) - wanted
            conductance = current / slope
            of_voltage = of_current * conductance[..., None, :] + of_charge * capacitance[..., None, :]
            # V follows the amplitudes: dV = mean(g dv) / (mean(g) + 1 / R).
            follows = conductance @ _BASIS.T / (conductance.sum(-1, keepdims=True) + _SAMPLES / (self.load + SERIES))
            jacobian = np.eye(len(_BASIS)) + of_voltage @ (_BASIS.T - follows[..., None, :])
            step = np.linalg.solve(jacobian, left[..., None])[..., 0]
            amplitudes = amplitudes - step
            if np.abs(step).max(initial=0) < _SETTLED:
                break
        return amplitudes


def _depletion(volts: Array) -> tuple[Array, Array]:
    """Charge, and C = CJO / √(1 - v / VJ). The formula holds up to VJ / 2, and C stays as it is from there."""
    held = np.minimum(volts, _BUILT_IN / 2)
    root = np.sqrt(1 - held / _BUILT_IN)
    return _CAPACITANCE * (2 * _BUILT_IN * (1 - root) + (volts - held) / root), _CAPACITANCE / root
