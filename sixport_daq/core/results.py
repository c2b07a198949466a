"""Γ with its uncertainty, and what follows from it."""

from collections.abc import Iterable, Iterator, Sequence, Sized
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar, overload

import numpy as np

from sixport_daq.core import intervals
from sixport_daq.core.arrays import Array
from sixport_daq.core.digits import decimals, loss_text, supported
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.flags import Flag, flag_bits, flag_names
from sixport_daq.core.positions import format_position, stacked
from sixport_daq.core.spelling import printable
from sixport_daq.core.units import format_frequency

BUDGET = ("noise", "calibration", "standards", "connectors", "interpolation", "readout", "model", "drift")
FAR_ABOVE_ONE = 1.2  # |Γ|, less three times its uncertainty; a rough calibration alone stays below this
Rows = slice | Sequence[int] | Array


class _Derived:
    """Quantities that read the same for one point (a number) and for many (an array)."""

    gamma: Any
    budget: dict[str, Array]
    z0: float

    @property
    def covariance(self) -> Array:
        """The 2x2 covariance of (Re Γ, Im Γ): the sum of the budget."""
        return np.asarray(sum(self.budget.values(), np.zeros((*np.shape(self.gamma), 2, 2))))

    @property
    def uncertainty(self) -> Any:
        """The RMS distance to the true Γ that the covariance predicts."""
        return intervals.rms_distance(self.covariance)[()]

    @property
    def return_loss(self) -> Any:
        """In dB; negative for |Γ| > 1."""
        return intervals.return_loss(np.abs(self.gamma))[()]

    @property
    def vswr(self) -> Any:
        """Infinite for |Γ| ≥ 1."""
        return intervals.vswr(np.abs(self.gamma))[()]

    @property
    def phase(self) -> Any:
        """In degrees."""
        return np.angle(self.gamma, deg=True)

    @property
    def impedance(self) -> Any:
        """In ohms."""
        return intervals.impedance(np.asarray(self.gamma), self.z0)[()]

    def interval(self, quantity: str) -> tuple[Any, Any]:
        """95 % limits (low, high) of magnitude, return_loss, vswr, phase, resistance or reactance."""
        low, high = intervals.interval(quantity, np.asarray(self.gamma), self.covariance, self.z0)
        return low[()], high[()]


@dataclass(frozen=True, eq=False)
class Point(_Derived):
    """Γ at one frequency. `flags` is empty when the point is sound."""

    frequency: float
    gamma: complex
    budget: dict[str, Array] = field(repr=False)
    flags: tuple[str, ...]
    load: str
    time: float
    disagreement: float
    detectors: Array = field(repr=False)
    z0: float
    position: Array | None = field(default=None, kw_only=True)  # a probe's x, y and z in metres

    def __str__(self) -> str:
        place = "" if self.position is None else f" at {format_position(self.position)}"
        places = decimals(self.uncertainty, 4)
        gamma = f"{self.gamma:z.{places}f}" + (f" ± {self.uncertainty:.{places}f}" if self.uncertainty >= 0 else "")
        loss, vswr = loss_text(self.return_loss, self.interval("return_loss")), self.interval("vswr")
        text = (
            f"{format_frequency(self.frequency)}{place}: Γ = {gamma}, return loss {loss}, "
            f"VSWR {supported(self.vswr, vswr, 3)}, Z = {supported(self.impedance, self.interval('resistance'), 2)} Ω"
        )
        return printable(f"{text} [{' '.join(self.flags)}]" if self.flags else text)


@dataclass(frozen=True, eq=False)
class Sample(Point):
    """A point in a series over time."""

    elapsed: float  # seconds since the first sample
    unwrapped_phase: float  # degrees
    displacement: float  # metres that a target in air has moved away since the first sample


@dataclass(frozen=True, eq=False, repr=False)
class Points(_Derived):
    """Many points, as arrays."""

    frequency: Array
    gamma: Array
    budget: dict[str, Array]  # a (points, 2, 2) covariance for each source of uncertainty
    flag_bits: Array
    load: Array
    time: Array
    disagreement: Array  # how far the circles miss each other, in standard deviations
    detectors: Array  # (points, 4) mean readings
    z0: float = 50.0
    metadata: dict[str, Any] = field(default_factory=dict)
    position: Array | None = field(default=None, kw_only=True)  # (points, 3) x, y and z in metres; NaN if not stated

    @property
    def flags(self) -> list[tuple[str, ...]]:
        return [flag_names(bits) for bits in self.flag_bits.tolist()]

    @classmethod
    def from_points(cls, points: Iterable[Point], metadata: dict[str, Any] | None = None) -> Self:
        """Single points gathered, such as those of `iter_sweep` or `monitor`."""
        if not (listed := list(points)):
            raise InputError("there are no points to gather.")
        if len(references := sorted({point.z0 for point in listed})) > 1:
            raise InputError(
                f"these points are referred to different impedances ({', '.join(f'{z0:g} Ω' for z0 in references)}). "
                "Bring their sweeps to one with `renormalize` first."
            )
        names = ("frequency", "gamma", "time", "disagreement", "detectors")
        arrays: dict[str, Any] = {name: np.array([getattr(point, name) for point in listed]) for name in names}
        places = [None if point.position is None else point.position[None] for point in listed]
        return cls(
            position=stacked(places, [1] * len(listed)),
            budget=_gathered_budget(listed),
            flag_bits=np.array([flag_bits(point.flags) for point in listed]),
            load=np.array([point.load for point in listed], dtype=object),
            z0=listed[0].z0,
            metadata=metadata or {},
            **arrays,
        )

    def __len__(self) -> int:
        return len(self.gamma)

    @overload
    def __getitem__(self, index: int | np.integer) -> Point: ...

    @overload
    def __getitem__(self, index: Rows) -> Self: ...

    def __getitem__(self, index: Any) -> Point | Self:
        """A number gives a Point. A slice, a mask or a list of numbers gives those points, as the same class."""
        if isinstance(index, slice) or np.ndim(index):
            return subset(self, picked(index, len(self)))
        return Point(
            frequency=float(self.frequency[index]),
            gamma=complex(self.gamma[index]),
            budget={source: part[index] for source, part in self.budget.items()},
            flags=flag_names(int(self.flag_bits[index])),
            load=str(self.load[index]),
            time=float(self.time[index]),
            disagreement=float(self.disagreement[index]),
            detectors=self.detectors[index],
            z0=self.z0,
            position=None if self.position is None else self.position[index],
        )

    def __iter__(self) -> Iterator[Point]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self)} points, {np.count_nonzero(self.flag_bits)} flagged>"


P = TypeVar("P", bound=Points)


def refuse_empty(points: Sized) -> None:
    if not len(points):
        raise InputError("there are no points here. Check the slice or mask that picked them.")


def picked(index: Any, count: int) -> Array:
    """The numbers of the rows that an index picks."""
    if not isinstance(index, slice):
        index = np.asarray(index, dtype=None if np.size(index) else int)  # NumPy takes an empty list for floats
    if np.ndim(rows := np.arange(count)[index]) > 1:
        raise IndexError("results have one axis, so they take one slice, mask or list of numbers.")
    return np.array(rows, ndmin=1)


def subset(points: P, rows: Array | slice) -> P:
    """The points that indices, a mask or a slice pick."""
    names = ("frequency", "gamma", "flag_bits", "load", "time", "disagreement", "detectors")
    budget = {source: part[rows] for source, part in points.budget.items()}
    position = None if points.position is None else points.position[rows]
    return replace(points, budget=budget, position=position, **{name: getattr(points, name)[rows] for name in names})


def joined(parts: Sequence[Any]) -> Any:
    """Sweeps of one class, for one port or two, one after the other. They keep the first one's metadata."""
    first = parts[0]
    names = [name for name, value in vars(first).items() if isinstance(value, np.ndarray) and name != "position"]
    arrays: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    if isinstance(first, Points):
        arrays["position"] = stacked([part.position for part in parts], [*map(len, parts)])
    if all(part.budget.keys() == first.budget.keys() for part in parts):
        budget = {source: np.concatenate([part.budget[source] for part in parts]) for source in first.budget}
    else:
        budget = {"total": np.concatenate([part.covariance for part in parts])}
    return replace(first, budget=budget, readings=None, **arrays)


def _gathered_budget(points: list[Point]) -> dict[str, Array]:
    """Only the total, if the points do not all split theirs alike."""
    if any(point.budget.keys() != points[0].budget.keys() for point in points):
        return {"total": np.array([point.covariance for point in points])}
    return {source: np.array([point.budget[source] for point in points]) for source in points[0].budget}


def far_above_one(result: Point | Points) -> Array:
    """Where more comes back than any passive device could return.

    Where the detectors disagree, the fault itself has widened the uncertainty, which then excuses nothing.
    """
    bits = result.flag_bits if isinstance(result, Points) else flag_bits(result.flags)
    margin = np.where(np.asarray(bits, dtype=int) & Flag.DISAGREE, 0, 3 * np.nan_to_num(result.uncertainty, posinf=1e9))
    return np.atleast_1d(np.abs(result.gamma) - margin > FAR_ABOVE_ONE)


def warn_of_gain(result: Point | Points, causes: str = "") -> bool:
    """Returns whether it warned. This is no flag, as an active device is a fair thing to measure."""
    if not (above := far_above_one(result)).any():
        return False
    size = np.where(above, np.abs(result.gamma), 0)
    where = format_frequency(np.atleast_1d(result.frequency)[size.argmax()])
    others = f", and far above 1 at {above.sum() - 1} more points" if above.sum() > 1 else ""
    causes = causes or "exchanged detector cables, a wrong unit or range, or a calibration of another set-up"
    warn(f"|Γ| is {size.max():.3g} at {where}{others}. Unless the device is active, look for {causes}.")
    return True


def with_values(points: P, values: Array) -> P:
    """The same points with other values of Γ or S."""
    return replace(points, gamma=values)
