"""What every effect has. An effect is a further way in which readings depart from the detectors' plain laws.

Its parameters c join each law's own. So the one fit estimates them, their evidence decides whether the effect is kept,
the calibration stores them, and their uncertainty is propagated with the laws'. It acts on the reading v, or on ln P:

    v + change(c, readings, history),     ln P + Σ c[k, j] φ_k(conditions) L_j(position)
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

from sixport_daq.core.arrays import Array
from sixport_daq.core.history import History

if TYPE_CHECKING:
    from sixport_daq.core.law import Law

ONE_FOR_ALL = 1 - 1e-6  # the correlation of a parameter that all detectors share


class Conditions(NamedTuple):
    """What is known of each row beside its readings; NaN where it is not."""

    frequency: Array  # (rows,) Hz
    temperature: Array  # (rows,) °C
    history: History | None = None  # without it, readings are taken to be free of all that acts `on_readings`


class EffectPrior(NamedTuple):
    """Gaussian, about zero."""

    deviation: Array  # (size,) of each parameter
    correlation: float  # between one detector's and another's


class PowerTerms(NamedTuple):
    by_row: Array  # φ (rows, k)
    by_position: Array  # L (detectors, rows, j)
    rate: Array  # dL/dx, the same shape


@dataclass(frozen=True)
class Effect(ABC):
    """Its fields are its settings, which a calibration's file stores as JSON."""

    name: ClassVar[str]  # that of its module
    worth: ClassVar[float] = 25.0  # the fall in deviance that it must bring
    by_chance: ClassVar[float] = 0.0  # and for each frequency, by as much as a model discrepancy can pass for it
    assumed: ClassVar[bool] = False  # it is fitted wherever it has a candidate, whatever the evidence
    positive: ClassVar[bool] = False  # an estimate below zero would mean something else, and is not kept
    turn: ClassVar[int] = 0  # in which it is undone in the readings: from the computer back to the detectors
    latitudes: ClassVar[Mapping[str, float]] = {}  # numbers that tune its prior, by their standard deviations about 0
    remedy: ClassVar[str] = ""  # in hardware, for its `finding`
    budget: ClassVar[str] = "readout"  # the part that its `variance` belongs to: this, "noise" or "model"

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of each detector's parameters."""

    @property
    def acts_on_readings(self) -> bool:
        return type(self).on_readings is not Effect.on_readings

    @property
    def words(self) -> str:
        """For a summary, after "the laws follow"."""
        return self.name

    @abstractmethod
    def prior(self, law: "Law", tuning: Mapping[str, float]) -> EffectPrior:
        """The evidence chooses the `tuning`, which has the keys of `latitudes`."""

    @classmethod
    def candidates(cls, laws: Sequence["Law"], conditions: Conditions) -> Sequence[Self]:
        """The forms to try next on these laws, for a calibration with these rows."""
        return () if laws[0].effect(cls) else (cls(),)

    def on_readings(self, parameters: Array, readings: Array, history: History) -> tuple[Array, Array] | None:
        """The change that undoes it in (detectors, rows) readings, and the derivative (detectors, rows, size) of that.

        Here and below, `parameters` is (detectors, size).
        """
        return None

    def on_powers(self, position: Array, conditions: Conditions) -> PowerTerms | None:
        """φ and L, which are its action and its derivative at once, for (detectors, rows) of `Law.position`."""
        return None

    def variance(self, parameters: Array, readings: Array, history: History) -> Array | float:
        """(detectors, rows): that of the readings, by what of it cannot be undone."""
        return 0.0

    def finding(self, parameters: Array) -> str:
        """For the verdict, if it is a fault of the bench: what was found, and its size."""
        return ""

    def caveat(self, conditions: Conditions) -> str:
        """A warning with its remedy, if a measurement's rows lack what it needs."""
        return ""

    def check_holds(self, frequency: Array) -> None:  # noqa: B027 (most hold anywhere)
        """Raises InputError if a later calibration at these frequencies cannot take it over."""
