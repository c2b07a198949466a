"""Four detectors, from the RF power that they absorb to what comes out. No two are alike."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import i0e

from sixport_daq.core.arrays import Array

_THERMAL_VOLTAGE = 0.02569  # at 25 °C


@dataclass(frozen=True)
class Output:
    unit: str
    full_scale: float
    offset: float  # RMS of the dark offsets
    floor: float  # RMS noise
    fraction: float  # RMS noise, as a share of the signal


class Response(Protocol):
    output: Output

    def __call__(self, watts: Array) -> Array:
        """(..., 4) to (..., 4), free of noise and offset."""


class SchottkyDiodes:
    """Shockley's equation averaged over an RF cycle: I0(Vrf / nVt) = (1 + V / (Is RL)) exp(V (1 + Rs / RL) / nVt)."""

    output = Output("V", 0.256, 3e-4, 8e-6, 3e-4)

    def __init__(self, random: np.random.Generator) -> None:
        self._log_volts = np.linspace(np.log(1e-10), np.log(20), 20_000)
        volts, drive = np.exp(self._log_volts), np.geomspace(1e-2, 2000, 40_000)
        log_bessel = np.log(np.log(i0e(drive)) + drive)
        self._log_watts = []
        for _ in range(4):
            saturation, slope = 3e-6 * random.lognormal(0, 0.2), _THERMAL_VOLTAGE * random.uniform(1.03, 1.12)
            load, series = 1e5, 25.0
            needed = np.log1p(volts / (saturation * load)) + volts * (1 + series / load) / slope
            amplitude = np.exp(np.interp(np.log(needed), log_bessel, np.log(drive)))
            amplitude = slope * np.where(np.log(needed) < log_bessel[0], 2 * np.sqrt(needed), amplitude)
            self._log_watts.append(np.log(amplitude**2 / (2 * 50)))

    def __call__(self, watts: Array) -> Array:
        log_watts = np.log(watts + 1e-30)
        columns = [np.interp(log_watts[..., i], table, self._log_volts) for i, table in enumerate(self._log_watts)]
        return np.asarray(np.exp(np.stack(columns, axis=-1)))


class LogAmplifiers:
    """Falling by about 25 mV/dB, with the ripple of their gain stages and their own noise power as a floor."""

    output = Output("V", 2.048, 5e-3, 1.5e-4, 0.0)

    def __init__(self, random: np.random.Generator) -> None:
        self._slope, self._intercept = random.normal(-0.025, 0.0006, 4), random.normal(15, 1, 4)
        self._phase = random.uniform(0, 2 * np.pi, 4)

    def __call__(self, watts: Array) -> Array:
        dbm = 10 * np.log10(watts / 1e-3 + 1e-6)
        return np.asarray(self._slope * (dbm + 0.15 * np.sin(2 * np.pi * dbm / 10 + self._phase) - self._intercept))


class PowerSensors:
    output = Output("W", 0.1, 2e-9, 2e-9, 5e-4)

    def __init__(self, random: np.random.Generator) -> None:
        self._efficiency = random.normal(0.98, 0.01, 4)

    def __call__(self, watts: Array) -> Array:
        return np.asarray(self._efficiency * watts)


RESPONSES: dict[str, Callable[[np.random.Generator], Response]] = {
    "diode": SchottkyDiodes,
    "log": LogAmplifiers,
    "power": PowerSensors,
}
