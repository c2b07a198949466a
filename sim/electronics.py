"""What depends on when a detector is read: a step's transient, mains hum, and offsets that wander.

Instants are seconds on the bench's clock; or on an emulated bench, on `time.perf_counter`.
"""

import numpy as np

from sixport_daq.config.simulator import Effects
from sixport_daq.core.arrays import Array

_FORGOTTEN, _LATE = 20, 2.0  # a step is dropped after so many time constants, and seconds for a reader that looks back
_PARTS = (np.arange(16) + 0.5) / 16  # of an aperture, at which a transient is averaged
_HUM_ORDERS, _HUM_SIZES = np.array([1, 2, 3, 5]), np.array([1, 0.1, 0.2, 0.05])
_HUM_IMBALANCE = 0.03  # between the channels
_MAINS_ERROR = 4e-4  # of its frequency: 20 mHz at 50 Hz
_QUICKEST, _SLOWEST = 1.0, 1000.0  # seconds: the periods of the wander
_WANDER_TERMS = 24


class Transients:
    """How far the outputs are from where they will settle.

    A step at t0 takes the input of an RC filter from u to u'. Until then the output is u - u' from its goal, and
    afterwards (u - u') exp(-(t - t0) / RC). The filter is linear, so the steps' transients add.
    """

    def __init__(self, effects: Effects) -> None:
        self._time_constant = effects.video_time or 1e-12
        self._delays = effects.level_settling, effects.frequency_settling, effects.switch_settling
        self.matter = bool(effects.video_time or any(self._delays))
        self._steps: list[tuple[float, Array]] = []

    def delay(self, level: bool, frequency: bool, switch: bool) -> float:
        """For how long the old setting lasts, when these have changed."""
        return max(delay * changed for delay, changed in zip(self._delays, (level, frequency, switch), strict=True))

    def add(self, now: float, delay: float, fall: Array) -> None:
        """`fall` is u - u'. No step overtakes an earlier one."""
        self._steps = [step for step in self._steps if step[0] > now - _FORGOTTEN * self._time_constant - _LATE]
        self._steps.append((max([now + delay, *(moment for moment, _ in self._steps[-1:])]), fall))

    def at(self, instants: Array, aperture: float = 0.0) -> Array | float:
        """(instants, ...), with the shape of a step behind. Each is the mean from its instant on."""
        if not self._steps:
            return 0.0
        moments, falls = map(np.array, zip(*self._steps, strict=True))
        ages = np.subtract.outer(instants, moments)[..., None] + (aperture * _PARTS if aperture else 0.0)
        return np.tensordot(np.exp(-np.maximum(ages, 0) / self._time_constant).mean(axis=-1), falls, 1)


class Pickup:
    """Volts that join the outputs behind their filters: the hum of a ground loop, and the amplifiers' flicker."""

    def __init__(self, random: np.random.Generator, effects: Effects, channels: int, in_volts: bool) -> None:
        self._random, self._hum, self._wander = random, effects.hum * in_volts, effects.offset_wander * in_volts
        self.matters = bool(self._hum or self._wander)
        self._hertz = _HUM_ORDERS * effects.mains * random.normal(1, _MAINS_ERROR)
        self._phases, self._gains = random.random(len(_HUM_ORDERS)), random.normal(1, _HUM_IMBALANCE, channels)
        self._periods = _QUICKEST * (_SLOWEST / _QUICKEST) ** random.random((channels, _WANDER_TERMS))
        self._starts = random.random((channels, _WANDER_TERMS))
        places = [effects.channel_order.index(name) for name in sorted(effects.channel_order)]
        self._turns = effects.channel_time * np.resize(places, channels)

    def at(self, channels: Array, instants: Array, aperture: float = 0.0) -> Array:
        """One voltage for each channel and instant. The mean of a sine over T is its middle value times sinc(f T)."""
        middle = (instants + aperture / 2)[..., None]
        sizes = np.sqrt(2) * _HUM_SIZES / np.linalg.norm(_HUM_SIZES) * np.sinc(self._hertz * aperture)
        hum = np.sin(2 * np.pi * (self._hertz * middle + self._phases)) @ sizes * self._gains[channels]
        if not self._wander:
            return np.asarray(self._hum * hum)
        wander = np.sin(2 * np.pi * (middle / self._periods[channels] + self._starts[channels])).sum(axis=-1)
        return np.asarray(self._hum * hum + self._wander * np.sqrt(2 / _WANDER_TERMS) * wander)

    def in_rows(self, instants: Array, aperture: float, on_time: bool = False) -> Array:
        """(..., channels) for rows that start at instants (...). The channels take turns.

        The bench's own clock ticks in step with the mains, as no computer does. So its rows are up to a period late.
        """
        late = 0.0 if on_time else self._random.random(instants.shape) / self._hertz[0]
        return self.at(np.arange(len(self._turns)), np.add.outer(instants + late, self._turns), aperture)
