"""Four detectors, from the RF power that they absorb to what comes out. No two are alike."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Protocol

import numpy as np
from scipy.special import i0e

from sixport_daq.config.simulator import Effects
from sixport_daq.core.arrays import Array, abs2
from sixport_daq.sim.diodes import ROOM, SATURATION, SERIES, THERMAL_VOLTAGE, Diodes

_IDEAL = Effects()
_PACKAGE_TOLERANCE = 0.03
_LOG_DRIFT = (-0.01, 0.003)  # dB/K: mean and standard deviation
_STAGE_GAIN = 10.0  # dB, of each of a log amplifier's stages at low frequencies
_BANDWIDTH_TOLERANCE = 0.05
_SENSOR_DRIFT = (-5e-4, 2e-4)  # per kelvin, left over by a power sensor's own compensation
_LOG_VOLTS = np.linspace(np.log(1e-10), np.log(20), 20_000)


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
        """(..., 4) to (..., 4), free of noise and offset: for a pure tone, at room temperature, with no package."""

    def driven(self, waves: Array, frequency: float, celsius: Array) -> Array:
        """The same for any drive: `waves` (..., 4, tones) in √W, at f, 2f and so on, and `celsius` (...)."""


def _spare(random: np.random.Generator) -> np.random.Generator:
    """A stream for the effects' tolerances. Taking it draws nothing, so a seed's other parts stay the same."""
    return random.spawn(1)[0]


@cache
def _bessel_table() -> tuple[Array, Array]:
    """ln ln I0(x), and ln x."""
    drive = np.geomspace(1e-2, 2000, 40_000)
    return np.log(np.log(i0e(drive)) + drive), np.log(drive)


@lru_cache(maxsize=32)
def _diode_table(saturation: float, slope: float, load: float) -> Array:
    """ln of the watts that give each of `_LOG_VOLTS`. `slope` is nVt."""
    volts, (log_bessel, log_drive) = np.exp(_LOG_VOLTS), _bessel_table()
    needed = np.log1p(volts / (saturation * load)) + volts * (1 + SERIES / load) / slope
    amplitude = np.exp(np.interp(np.log(needed), log_bessel, log_drive))
    amplitude = slope * np.where(np.log(needed) < log_bessel[0], 2 * np.sqrt(needed), amplitude)
    return np.asarray(np.log(amplitude**2 / (2 * 50)))


class SchottkyDiodes:
    """Shockley's equation averaged over an RF cycle: I0(Vrf / nVt) = (1 + V / (Is RL)) exp(V (1 + Rs / RL) / nVt)."""

    output = Output("V", 0.256, 3e-4, 8e-6, 3e-4)

    def __init__(self, random: np.random.Generator, effects: Effects = _IDEAL) -> None:
        saturation, ideality = np.array([(random.lognormal(0, 0.2), random.uniform(1.03, 1.12)) for _ in range(4)]).T
        inductance = np.full(4, effects.package_inductance)
        if effects.package_inductance:
            inductance *= _spare(random).normal(1, _PACKAGE_TOLERANCE, 4)
        self._diodes = Diodes(SATURATION * saturation, ideality, effects.video_load, inductance)

    @cached_property
    def _log_watts(self) -> list[Array]:
        each = zip(self._diodes.saturation, THERMAL_VOLTAGE * self._diodes.ideality, strict=True)
        return [_diode_table(saturation, slope, self._diodes.load) for saturation, slope in each]

    def __call__(self, watts: Array) -> Array:
        log_watts = np.log(watts + 1e-30)
        columns = [np.interp(log_watts[..., i], table, _LOG_VOLTS) for i, table in enumerate(self._log_watts)]
        return np.asarray(np.exp(np.stack(columns, axis=-1)))

    def driven(self, waves: Array, frequency: float, celsius: Array) -> Array:
        if waves.shape[-1] == 1 and not self._diodes.inductance.any() and (celsius == ROOM).all():
            return self(abs2(waves[..., 0]))
        return self._diodes.volts(np.sqrt(2 * 50) * waves, frequency, celsius)


class LogAmplifiers:
    """Falling by about 25 mV/dB, with the ripple of their gain stages and their own noise power as a floor.

    Each stage adds the same voltage as it starts to limit. Its power gain is 1 + (G - 1) / (1 + (f / bandwidth)²), so
    at higher frequencies the stages are fewer decibels apart: the law is steeper, and its ripple closer.
    """

    output = Output("V", 2.048, 5e-3, 1.5e-4, 0.0)

    def __init__(self, random: np.random.Generator, effects: Effects = _IDEAL) -> None:
        self._slope, self._intercept = random.normal(-0.025, 0.0006, 4), random.normal(15, 1, 4)
        self._phase = random.uniform(0, 2 * np.pi, 4)
        spare = _spare(random)
        self._drift = spare.normal(*_LOG_DRIFT, 4)
        self._bandwidth = (effects.stage_bandwidth or np.inf) * spare.normal(1, _BANDWIDTH_TOLERANCE, 4)

    def __call__(self, watts: Array, stage_gain: Array | float = _STAGE_GAIN) -> Array:
        dbm = 10 * np.log10(watts / 1e-3 + 1e-6) * (_STAGE_GAIN / stage_gain)
        return np.asarray(
            self._slope * (dbm + 0.15 * np.sin(2 * np.pi * dbm / _STAGE_GAIN + self._phase) - self._intercept)
        )

    def driven(self, waves: Array, frequency: float, celsius: Array) -> Array:
        gain = 10 * np.log10(1 + (10 ** (_STAGE_GAIN / 10) - 1) / (1 + (frequency / self._bandwidth) ** 2))
        drift = self._slope * self._drift * (celsius[..., None] - ROOM)
        return np.asarray(self(abs2(waves).sum(axis=-1), gain) + drift)


class PowerSensors:
    output = Output("W", 0.1, 2e-9, 2e-9, 5e-4)

    def __init__(self, random: np.random.Generator, effects: Effects = _IDEAL) -> None:
        self._efficiency = random.normal(0.98, 0.01, 4)
        self._drift = _spare(random).normal(*_SENSOR_DRIFT, 4)

    def __call__(self, watts: Array) -> Array:
        return np.asarray(self._efficiency * watts)

    def driven(self, waves: Array, frequency: float, celsius: Array) -> Array:
        return np.asarray(self(abs2(waves).sum(axis=-1)) * (1 + self._drift * (celsius[..., None] - ROOM)))


RESPONSES: dict[str, Callable[[np.random.Generator, Effects], Response]] = {
    "diode": SchottkyDiodes,
    "log": LogAmplifiers,
    "power": PowerSensors,
}
