"""What every detector law has. A law turns a reading v into a power:

    P(v) = base(v) exp(spline(x)),     x = position(v),     and then its effects act, as `core.effect` has it

The base is the physical shape of a kind of detector, with an offset and one shape parameter. `core.curve` evaluates P.
It does so for all detectors at once, so `position`, `stretch`, `base` and `covers` must broadcast a law's numbers.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self, TypeVar, cast

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.effect import Effect

NEPERS_PER_DB = np.log(10) / 10
OFFSET, SHAPE, SPLINE = 0, 1, 2  # places in `Law.parameters`; the effects' follow the spline
FIRST_NOISE = 3e-3  # relative, until the readings tell better
LEAST_NOISE = 3e-5  # relative; below it the laws' own smoothness would limit the fit
MOST_NOISE = 0.01  # relative noise that residuals alone may claim; beyond it they count as a misfit
_FIRST_FLOOR = 1e-4  # of the largest reading
_FLOOR_TO_FRACTION = (0.01, 0.3)  # the floor's limits, in the fraction's limits times the largest reading
_Kind = TypeVar("_Kind", bound=Effect)


class Base(NamedTuple):
    """A base shape and its slope over the reading, or the derivatives of those two by one parameter."""

    power: Array
    slope: Array


class Noise(NamedTuple):
    """The noise of a reading v is hypot(floor, fraction (v - offset))."""

    floor: float
    fraction: float


@dataclass(frozen=True, eq=False)
class Law(ABC):
    origin: float
    scale: float  # negative where the reading falls as the power rises
    knots: tuple[float, float]  # the ends of the spline, in `position`
    parameters: Array
    fitted: tuple[float, float]  # the lowest and highest reading in the calibration
    floor: float  # see `Noise`
    fraction: float
    effects: tuple[Effect, ...] = ()  # in the order of their names
    rounding: float = 0.0  # the part of the floor that is an ADC's rounding, and the same in every repeat
    dark: float | None = None  # the mean dark reading, which rounding can set apart from the offset
    hum: float = 0.0  # RMS of a further noise that all detectors share, and that `noise` leaves out; see `core.hum`

    kind: ClassVar[str]
    has_offset: ClassVar[bool]  # whether a reading with RF off is the law's zero
    is_linear: ClassVar[bool] = False  # it reads power as it is: the fit only confirms that, and it may come in watts
    shape_is_exponent: ClassVar[bool] = False  # the shape parameter, 1 at first, multiplies all of ln P
    detects_peak: ClassVar[bool] = False  # at high levels, so that harmonics tell more there

    # What is expected of such detectors before any reading.
    base_error: ClassVar[float] = 0.03  # relative, of the powers by the best guess of the base shape
    knot_spacing: ClassVar[float]  # in `position`
    typical_correction: ClassVar[float]  # RMS of the spline
    typical_length: ClassVar[float]  # in `position`, over which the spline changes
    typical_ripple: ClassVar[float] = 0.0  # RMS of a further part of the spline, which repeats every few dB
    typical_per_kelvin: ClassVar[float]  # of ln P
    shape_uncertainty: ClassVar[float] = 0.7
    offset_uncertainty: ClassVar[float] = 0.01  # of the largest reading, where there are no dark ones

    level_steps: ClassVar[tuple[float, ...]] = (0, 3, 7, 12, 18)  # dB below the top, to calibrate at
    other_loads: ClassVar[float]  # how many times more it may read with another load, for `sixport check`
    straight: ClassVar[str]  # what `ideal_decibels` is, in words

    @abstractmethod
    def position(self, reading: Array) -> Array:
        """The spline's variable x: about ln P, but finite at zero."""

    @abstractmethod
    def reading_at(self, position: Array) -> Array: ...

    @abstractmethod
    def stretch(self, position: Array) -> Array:
        """dv/dx."""

    @abstractmethod
    def base(self, reading: Array, position: Array) -> tuple[Base, Base, Base]:
        """The base shape, and its derivatives by the offset and by the shape parameter."""

    @abstractmethod
    def covers(self, reading: Array) -> Array:
        """Whether the calibration saw readings like these."""

    @abstractmethod
    def lowest_position(self, seen: float, margin: float) -> float:
        """Where a table of the law starts, if the lowest position `seen` is to have this `margin` below it."""

    @abstractmethod
    def noise_limits(self) -> tuple[Noise, Noise]:
        """The least noise that is believed, and the most that residuals alone may claim."""

    @abstractmethod
    def describe(self, reading: Array, power: Array, slope: Array) -> str:
        """The shape in words, from the law at its lowest and its highest reading."""

    @abstractmethod
    def ideal_decibels(self, reading: Array, decibels: Array) -> Array:
        """What the ideal detector of this kind would make of readings whose power is `decibels`."""

    @classmethod
    @abstractmethod
    def unfitted(cls, readings: Array, dark: float, least_noise: float, size: float) -> Self:
        """The base shape alone, with no spline yet. `size` is one of `likely_sizes`."""

    @classmethod
    @abstractmethod
    def log_signal(cls, values: Array, dark: Array) -> Array:
        """(rows, any): roughly ln P of (rows, detectors) readings, which tells whether the level was stepped."""

    @classmethod
    @abstractmethod
    def shares(cls, values: Array) -> Array:
        """Roughly how the power divides among (rows, detectors) readings, up to a constant, whatever the level."""

    @classmethod
    @abstractmethod
    def likely_sizes(cls, per_neper: float | None) -> tuple[Array, Array]:
        """First guesses of the number that sets the base shape, the most usual first, and a factor on each one's χ².

        `per_neper` is how the readings rise with the nominal level, if that was stepped.
        """

    @classmethod
    def sizes_to_scan(cls, largest: float) -> Array | None:
        """Guesses among which level steps alone can choose, from the `largest` signal. None if they cannot."""
        return None

    @classmethod
    def bent(cls, bend: Array, scale: float) -> tuple[Array, Array]:
        """The offset and shape that give the base P'' / P' = `bend` at the reading 0 (the origin), if it can bend."""
        return -np.ones_like(bend), np.zeros_like(bend)

    @cached_property
    def spline(self) -> slice:
        return slice(SPLINE, len(self.parameters) - sum(effect.size for effect in self.effects))

    @cached_property
    def places(self) -> dict[Effect, slice]:
        """Of each effect's parameters."""
        ends = np.cumsum([self.spline.stop, *(effect.size for effect in self.effects)]).tolist()
        return dict(zip(self.effects, map(slice, ends, ends[1:]), strict=True))

    @cached_property
    def needs_history(self) -> bool:
        return any(effect.acts_on_readings for effect in self.effects)

    def effect(self, kind: type[_Kind]) -> _Kind | None:
        return next((effect for effect in self.effects if isinstance(effect, kind)), None)

    def with_effect(self, new: Effect) -> Self:
        """Its parameters start at zero, but for those of a smaller one of its kind, which it replaces."""
        blocks = {effect.name: (effect, self.parameters[place]) for effect, place in self.places.items()}
        known = blocks[new.name][1] if new.name in blocks else np.zeros(0)
        blocks[new.name] = new, np.pad(known, (0, new.size - len(known)))
        effects, parameters = zip(*map(blocks.get, sorted(blocks)), strict=True)
        return replace(
            self, effects=effects, parameters=np.concatenate([self.parameters[: self.spline.stop], *parameters])
        )

    @cached_property
    def offset(self) -> float:
        return cast(float, self.parameters[OFFSET])

    @cached_property
    def intervals(self) -> int:
        """Of the cubic spline."""
        return len(self.parameters[self.spline]) - 3

    @cached_property
    def fitted_positions(self) -> Array:
        """(2,) rising."""
        return np.sort(self.position(np.array(self.fitted)), axis=0)

    def noise(self, reading: Array) -> Array:
        return np.asarray(np.sqrt(self.floor**2 + (self.fraction * (reading - self.offset)) ** 2))


class OffsetLaw(Law):
    """For a reading that starts at a dark offset and is at first proportional to the power. x = arsinh(v / scale)."""

    has_offset = True
    other_loads = 3.0
    straight = "proportionality"
    beyond_top: ClassVar[float]  # in `position`, up to which the law still holds

    @classmethod
    @abstractmethod
    def position_scale(cls, largest: float, size: float) -> float:
        """The signal at which `position` turns from linear to logarithmic."""

    def position(self, reading: Array) -> Array:
        return np.asarray(np.arcsinh((reading - self.origin) / self.scale))

    def reading_at(self, position: Array) -> Array:
        return np.asarray(self.origin + self.scale * np.sinh(position))

    def stretch(self, position: Array) -> Array:
        return np.asarray(self.scale * np.cosh(position))

    def covers(self, reading: Array) -> Array:
        """Proportionality holds all the way down to zero."""
        return np.asarray(self.position(reading) <= self.fitted_positions[1] + self.beyond_top)

    def lowest_position(self, seen: float, margin: float) -> float:
        return 0.0

    def noise_limits(self) -> tuple[Noise, Noise]:
        largest = float(np.abs(np.array(self.fitted) - self.offset).max())
        least, most = largest * np.array(_FLOOR_TO_FRACTION) * [LEAST_NOISE, MOST_NOISE]
        return Noise(least, LEAST_NOISE), Noise(most, MOST_NOISE)

    def describe(self, reading: Array, power: Array, slope: Array) -> str:
        return f"reading ∝ power^{power[1] / slope[1] / (reading[1] - self.offset):.3f} at the top"

    def ideal_decibels(self, reading: Array, decibels: Array) -> Array:
        proportional = 10 * np.log10(np.abs(reading - self.offset))
        return np.asarray(proportional - proportional[0] + decibels[0])

    @classmethod
    def unfitted(cls, readings: Array, dark: float, least_noise: float, size: float) -> Self:
        signal = readings - dark
        largest = float(np.abs(signal).max())
        scale = float(np.copysign(cls.position_scale(largest, size), np.median(signal) or signal.sum()))
        fitted, floor = (float(readings.min()), float(readings.max())), max(_FIRST_FLOOR * largest, least_noise)
        return cls(float(dark), scale, (0, 1), np.array([dark, np.log(size)]), fitted, floor, FIRST_NOISE)

    @classmethod
    def log_signal(cls, values: Array, dark: Array) -> Array:
        return np.asarray(np.log(np.abs(values - dark).sum(axis=1, keepdims=True) + 1e-300))

    @classmethod
    def shares(cls, values: Array) -> Array:
        return np.asarray(values / (np.abs(values).sum(axis=1, keepdims=True) + 1e-300))
