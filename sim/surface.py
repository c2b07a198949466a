"""A resonant probe on a stage, over a sample with features."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError

MOVING_TIME = 0.5  # seconds
_RESONANCE, _Q, _OHMS, _DELAY = 2.45e9, 80.0, 35.0, 150e-12  # of the probe in free air, and of its feed line one way
_WARMING_TIME, _THERMOSTAT_PERIOD, _THERMOSTAT_SHARE = 600.0, 400.0, 0.1  # seconds, and the swing's share of the drift
_LINE_DRIFT = -10.0  # the feed line's relative change of delay, for each of the resonance
_SUBSTRATE = -2e6  # Hz by which the bare sample shifts the resonance, in contact
# Rectangles: x from and to, y from and to (mm); then, in contact, the further shift (Hz) and the added loss (ohms).
_FEATURES = (
    (1.5, 4.5, 5.5, 8.5, -6e6, 0.0),  # a ceramic inlay
    (6.0, 8.5, 5.0, 8.5, -1e6, 22.0),  # a resistive film
    (1.0, 9.0, 2.6, 3.4, -9e6, 2.0),  # a metal track
    (4.7, 5.3, 2.6, 3.4, 9e6, -2.0),  # the crack in it
)


@dataclass(frozen=True)
class Surface:
    """A sample of 10 mm by 10 mm with an inlay, a resistive film and a cracked track, under a probe for 2.45 GHz.

    `tip` is the radius of the probe's field, in metres. The probe's resonance moves by `drift` hertz as it warms up,
    and swings with the room's thermostat.
    """

    tip: float = 0.4e-3
    drift: float = -2e6

    def __post_init__(self) -> None:
        if not (0 < self.tip < 1 and abs(self.drift) < _RESONANCE / 10):
            raise InputError("give the surface's `tip` in metres, like 0.4e-3, and its `drift` in hertz, like -2e6.")

    def _loading(self, x: Array, y: Array, z: Array) -> tuple[Array, Array]:
        """The shift and the loss. The field is Gaussian across the sample; lifted, it is wider and weaker."""
        from scipy.special import ndtr

        radius = self.tip + np.maximum(z, 0)

        def share(centre: Array, low: float, high: float) -> Array:
            return np.asarray(ndtr((high / 1000 - centre) / radius) - ndtr((low / 1000 - centre) / radius))

        covered = np.array([share(x, *feature[:2]) * share(y, *feature[2:4]) for feature in _FEATURES])
        shift, loss = np.tensordot(np.array(_FEATURES)[:, 4:].T, covered, 1)
        return (_SUBSTRATE + shift) * self.tip / radius, loss * self.tip / radius

    def gamma(self, frequency: Array, position: Sequence[float] | Array, seconds: float = 0.0) -> Array:
        """At positions (..., 3), after so many `seconds` of drift. An axis that is NaN stands at 0."""
        shift, loss = self._loading(*np.moveaxis(np.nan_to_num(position), -1, 0))
        swing = _THERMOSTAT_SHARE * np.sin(2 * np.pi * seconds / _THERMOSTAT_PERIOD)
        moved = self.drift * (swing - np.expm1(-seconds / _WARMING_TIME))
        resonance, delay = _RESONANCE + shift + moved, _DELAY * (1 + _LINE_DRIFT * moved / _RESONANCE)
        ohms = _OHMS + loss + 1j * _OHMS * _Q * (frequency / resonance - resonance / frequency)
        return np.asarray((ohms - 50) / (ohms + 50) * np.exp(-4j * np.pi * frequency * delay))


class Probe:
    """The surface as the test port sees it, where the stage has put it. `clock` gives the bench's seconds.

    Drift starts as the probe leaves its first spot, so that a scan's first visit sees the surface's truth.
    """

    def __init__(self, surface: Surface, clock: Callable[[], float]) -> None:
        self.surface, self._clock = surface, clock
        self._position = [0.0, 0.0, 0.0]
        self._moves, self._started = 0, 0.0

    def move(self, *position: float | None) -> None:
        self._position = [old if new is None else new for old, new in zip(self._position, position, strict=True)]
        self._moves += 1
        self._started = self._clock() if self._moves <= 2 else self._started

    def __call__(self, frequency: Array) -> Array:
        seconds = 0.0 if self._moves < 2 else self._clock() - self._started
        return self.surface.gamma(frequency, self._position, seconds)
