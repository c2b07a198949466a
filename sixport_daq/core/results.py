"""Γ with its uncertainty, and what follows from it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from sixport_daq.core import intervals
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.flags import flag_bits, flag_names
from sixport_daq.core.units import format_frequency

BUDGET = ("noise", "calibration", "standards", "connectors", "interpolation", "readout", "model", "drift")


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

    def __str__(self) -> str:
        text = (
            f"{format_frequency(self.frequency)}: Γ = {self.gamma:.4f} ± {self.uncertainty:.2g}, "
            f"return loss {self.return_loss:.2f} dB, VSWR {self.vswr:.3f}, Z = {self.impedance:.2f} Ω"
        )
        return f"{text} [{' '.join(self.flags)}]" if self.flags else text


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

    @property
    def flags(self) -> list[tuple[str, ...]]:
        return [flag_names(bits) for bits in self.flag_bits.tolist()]

    @classmethod
    def from_points(cls, points: Iterable[Point], metadata: dict[str, Any] | None = None) -> Self:
        """Single points gathered, such as those of `iter_sweep` or `monitor`."""
        if not (listed := list(points)):
            raise InputError("there are no points to gather.")
        names = ("frequency", "gamma", "time", "disagreement", "detectors")
        arrays: dict[str, Any] = {name: np.array([getattr(point, name) for point in listed]) for name in names}
        return cls(
            budget={source: np.array([point.budget[source] for point in listed]) for source in listed[0].budget},
            flag_bits=np.array([flag_bits(point.flags) for point in listed]),
            load=np.array([point.load for point in listed], dtype=object),
            z0=listed[0].z0,
            metadata=metadata or {},
            **arrays,
        )

    def _taken(self, rows: Array | slice) -> Self:
        names = ("frequency", "gamma", "flag_bits", "load", "time", "disagreement", "detectors")
        budget = {source: part[rows] for source, part in self.budget.items()}
        return replace(self, budget=budget, **{name: getattr(self, name)[rows] for name in names})

    def __len__(self) -> int:
        return len(self.gamma)

    def __getitem__(self, index: int) -> Point:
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
        )

    def __iter__(self) -> Iterator[Point]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self)} points, {np.count_nonzero(self.flag_bits)} flagged>"
