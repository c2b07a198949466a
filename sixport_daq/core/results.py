"""The S-parameters of N ports with their uncertainty, at one point and at many. Those of one port are its Γ."""

from collections.abc import Iterable, Iterator, Sequence, Sized
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self, TypeVar, cast, overload

import numpy as np

from sixport_daq.core import intervals
from sixport_daq.core.arrays import Array
from sixport_daq.core.digits import decimals, loss_text, supported
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.flags import Flag, FlaggedPoints, flag_bits, flag_names
from sixport_daq.core.media import CUTOFF, cutoff_of, nominal_ohms
from sixport_daq.core.positions import format_position, number_groups, stacked
from sixport_daq.core.power import RELATIVE, Power, joined_column, joined_power, power_at
from sixport_daq.core.readings import number_names
from sixport_daq.core.spelling import printable
from sixport_daq.core.transmission import Transmission
from sixport_daq.core.units import format_frequency

BUDGET = ("noise", "calibration", "standards", "connectors", "interpolation", "readout", "model", "drift")
FAR_ABOVE_ONE = 1.2  # |S|, less three times its uncertainty; a poor calibration alone stays below this
PARAMETERS = ("S11", "S21", "S12", "S22")  # Touchstone's order, and that of a covariance's rows
TRANSMISSIONS = ("S21", "S12")
AT_PORT = {1: ("S11", "S21"), 2: ("S22", "S12")}  # what comes back and what passes, with that port driven
RECIPROCAL = "S12 is taken to equal S21, as the feed's states do not repeat. This holds for reciprocal devices only."
REFERENCE, LINES_OWN = "reference_impedance", "the lines' own"  # a key of the metadata, and its value
IN_LINES_IMPEDANCE = "Results refer to the TRL lines' own impedance, which may not be the nominal one."
_COLUMNS = ("frequency", "s_matrix", "load", "time", "disagreement", "detectors")  # alike in a Point and in Points
Rows = slice | Sequence[int] | Array


class WrongPorts(InputError, AttributeError):
    """A two-port's results were asked for what only one port's have, or the reverse. `hasattr` says no to it."""

    def __init__(self, ports: int) -> None:
        super().__init__(
            "these are one port's results, which have `gamma`. `s`, `s11`, `s21`, `s12` and `s22` take a dual six-port."
            if ports == 1
            else "these are a two-port's results, which have no single Γ. Take `s11` or `s22` first, as in "
            "`result.s11.gamma` or `result.s11.return_loss`; or use `s21`, `s12` or `s`."
        )


class _Parameters:
    """Quantities that read the same for one point (a number) and for many (an array)."""

    s_matrix: Array
    budget: dict[str, Array]
    z0: float

    @property
    def ports(self) -> int:
        return int(self.s_matrix.shape[-1])

    def _of(self, ports: int) -> Self:
        if self.s_matrix.shape[-1] != ports:
            raise WrongPorts(self.ports)
        return self

    @property
    def covariance(self) -> Array:
        """The sum of the budget: 2x2 of (Re Γ, Im Γ), or 8x8 of Re S11, Im S11, Re S21 and so on to Im S22."""
        size = 2 * self.ports**2
        return np.asarray(sum(self.budget.values(), np.zeros((*self.s_matrix.shape[:-2], size, size))))

    @property
    def s(self) -> Array:
        """A two-port's 2x2 matrix."""
        return self._of(2).s_matrix

    def _named(self, name: str) -> Any:
        return parameter(cast(Points, self._of(2)), name)

    @property
    def s11(self) -> Self:
        return cast(Self, self._named("S11"))

    @property
    def s21(self) -> Transmission:
        return Transmission(self._named("S21"))

    @property
    def s12(self) -> Transmission:
        return Transmission(self._named("S12"))

    @property
    def s22(self) -> Self:
        return cast(Self, self._named("S22"))

    @property
    def _gamma(self) -> Array:
        return self._of(1).s_matrix[..., 0, 0]

    @property
    def uncertainty(self) -> Any:
        """The RMS distance to the true Γ that the covariance predicts."""
        return intervals.rms_distance(self._of(1).covariance)[()]

    @property
    def return_loss(self) -> Any:
        """In dB; negative for |Γ| > 1."""
        return intervals.return_loss(np.abs(self._gamma))[()]

    @property
    def vswr(self) -> Any:
        """Infinite for |Γ| ≥ 1."""
        return intervals.vswr(np.abs(self._gamma))[()]

    @property
    def phase(self) -> Any:
        """In degrees."""
        return np.angle(self._gamma, deg=True)

    @property
    def impedance(self) -> Any:
        """In ohms."""
        return intervals.impedance(self._gamma, self.z0)[()]

    def interval(self, quantity: str) -> tuple[Any, Any]:
        """95 % limits (low, high) of magnitude, return_loss, vswr, phase, resistance or reactance."""
        low, high = intervals.interval(quantity, self._gamma, self.covariance, self.z0)
        return low[()], high[()]


@dataclass(frozen=True, eq=False)
class Point(_Parameters):
    """Γ or S at one frequency. `flags` is empty when the point is sound."""

    frequency: float
    s_matrix: Array  # (ports, ports); Γ will do
    budget: dict[str, Array] = field(repr=False)
    flags: tuple[str, ...]
    load: str
    time: float
    disagreement: float
    detectors: Array = field(repr=False)
    z0: float
    position: Array | None = field(default=None, kw_only=True)  # a probe's x, y and z in metres
    reciprocal: bool = field(default=False, kw_only=True)
    level: float | None = field(default=None, kw_only=True)  # the generator's setting in dBm
    power: Power | None = field(default=None, kw_only=True)
    cutoff: float = field(default=0.0, kw_only=True)  # Hz, of the waveguide that it was measured in

    def __post_init__(self) -> None:
        if not getattr(self.s_matrix, "ndim", 0):
            vars(self)["s_matrix"] = np.array([[self.s_matrix]])

    @property
    def gamma(self) -> complex:
        return complex(self._of(1).s_matrix.item())

    @property
    def flag_bits(self) -> int:
        return flag_bits(self.flags)

    def __str__(self) -> str:
        place = "" if self.position is None else f" at {format_position(self.position)}"
        if self.ports == 1:
            loss, vswr = loss_text(self.return_loss, self.interval("return_loss")), self.interval("vswr")
            low, high = self.interval("resistance")
            if self.cutoff:
                ohms = f"Z/Z0 = {supported(self.impedance / self.z0, (low / self.z0, high / self.z0), 4)}"
            else:
                ohms = f"Z = {supported(self.impedance, (low, high), 2)} Ω"
            text = f"Γ = {_value_text(self)}, return loss {loss}, VSWR {supported(self.vswr, vswr, 3)}, {ohms}"
        else:
            loss = loss_text(self.s21.insertion_loss, self.s21.interval("insertion_loss"))
            text = "".join(f"{name} = {_value_text(parameter(self, name))}, " for name in PARAMETERS)
            text += f"insertion loss {loss}"
        place += f", level {self.level:g} dBm" if self.level is not None and np.isfinite(self.level) else ""
        text += f", {self.power}" if self.power else ""
        flags = f" [{' '.join(self.flags)}]" if self.flags else ""
        return printable(f"{format_frequency(self.frequency)}{place}: {text}{flags}")


def _value_text(point: Point) -> str:
    places = decimals(point.uncertainty, 4)
    return f"{point.gamma:z.{places}f}" + (f" ± {point.uncertainty:.{places}f}" if point.uncertainty >= 0 else "")


@dataclass(frozen=True, eq=False)
class Sample(Point):
    """A point in a series over time."""

    elapsed: float  # seconds since the first sample
    unwrapped_phase: float  # degrees
    displacement: float  # metres that a target in air has moved away since the first sample


@dataclass(frozen=True, eq=False, repr=False)
class Points(_Parameters, FlaggedPoints):
    """Many points, as arrays. A point's flags hold for all its parameters, as they come from the same readings."""

    frequency: Array
    s_matrix: Array  # (points, ports, ports); Γ (points,) will do
    budget: dict[str, Array]  # a `covariance` for each source of uncertainty
    flag_bits: Array
    load: Array
    time: Array
    disagreement: Array  # how far the readings are from those of any device, in standard deviations
    detectors: Array = field(default_factory=lambda: np.empty(0))  # (points, 4) one port's mean readings; else NaN
    z0: float = 50.0
    metadata: dict[str, Any] = field(default_factory=dict)
    position: Array | None = field(default=None, kw_only=True)  # (points, 3) x, y and z in metres; NaN if not stated
    reciprocal: bool = field(default=False, kw_only=True)  # S12 was taken to equal S21: see RECIPROCAL
    # Only results that keep levels apart, or whose power is absolute, have these two.
    level: Array | None = field(default=None, kw_only=True)  # (points,) the generator's setting in dBm, or NaN
    power: Power | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.s_matrix.ndim == 1:
            vars(self)["s_matrix"] = self.s_matrix[:, None, None]
        if not self.detectors.size:
            vars(self)["detectors"] = np.full((len(self), 4), np.nan)

    @property
    def gamma(self) -> Array:
        return self._gamma

    @property
    def cutoff(self) -> float:
        """In Hz, of the waveguide that they were measured in; 0 on a line."""
        return cutoff_of(self.metadata)

    @classmethod
    def from_points(cls, points: Iterable[Point], metadata: dict[str, Any] | None = None) -> "Points":
        """Single points gathered, such as those of `iter_sweep` or `monitor`."""
        if not (listed := list(points)):
            raise InputError("there are no points to gather.")
        if len(references := sorted({point.z0 for point in listed})) > 1:
            raise InputError(
                f"these points are referred to different impedances ({', '.join(f'{z0:g} Ω' for z0 in references)}). "
                "Bring their sweeps to one with `renormalize` first."
            )
        if len(cutoffs := {point.cutoff for point in listed}) > 1:
            raise InputError("these points were measured in guides of different cut-offs. Gather each guide's alone.")
        metadata = ({CUTOFF: max(cutoffs)} if max(cutoffs) else {}) | (metadata or {})
        columns = _columns_of(listed, np.array)
        columns["load"] = np.array([point.load for point in listed], dtype=object)
        places = [None if point.position is None else point.position[None] for point in listed]
        return Points(**columns, z0=listed[0].z0, metadata=metadata, position=stacked(places, [1] * len(listed)))

    def __len__(self) -> int:
        return len(self.s_matrix)

    @overload
    def __getitem__(self, index: int | np.integer) -> Point: ...

    @overload
    def __getitem__(self, index: Rows) -> Self: ...

    def __getitem__(self, index: Any) -> Point | Self:
        """A number gives a Point. A slice, a mask or a list of numbers gives those points, as the same class."""
        if isinstance(index, slice) or np.ndim(index):
            return subset(self, _picked(index, len(self)))
        return Point(
            frequency=float(self.frequency[index]),
            s_matrix=self.s_matrix[index].copy(),
            budget={source: part[index] for source, part in self.budget.items()},
            flags=flag_names(int(self.flag_bits[index])),
            load=str(self.load[index]),
            time=float(self.time[index]),
            disagreement=float(self.disagreement[index]),
            detectors=self.detectors[index],
            z0=self.z0,
            position=None if self.position is None else self.position[index],
            reciprocal=self.reciprocal,
            level=None if self.level is None else float(self.level[index]),
            power=power_at(self.power, index),
            cutoff=self.cutoff,
        )

    def __iter__(self) -> Iterator[Point]:
        return (self[index] for index in range(len(self)))


P = TypeVar("P", bound=Points)


def parameter_names(result: Point | Points) -> tuple[str, ...]:
    return PARAMETERS[: result.ports**2]


def as_columns(s: Array) -> Array:
    """(points, ports, ports) as (points, parameters), in the order of PARAMETERS."""
    return s.mT.reshape(-1, s.shape[-1] ** 2)


def from_columns(columns: Array) -> Array:
    ports = round(columns.shape[1] ** 0.5)
    return columns.reshape(-1, ports, ports).mT


@overload
def parameter(result: Point, name: str) -> Point: ...


@overload
def parameter(result: Points, name: str) -> Points: ...


def parameter(result: Any, name: str) -> Any:
    """One of PARAMETERS in the place of Γ. For a transmission, `return_loss` is then the insertion loss."""
    if result.ports == 1:
        return result
    column, row = divmod(place := PARAMETERS.index(name), 2)
    own, kind = slice(2 * place, 2 * place + 2), Point if isinstance(result, Point) else Points
    members = {member.name: getattr(result, member.name) for member in fields(kind) if member.name != "reciprocal"}
    members["s_matrix"] = result.s_matrix[..., row, column, None, None]
    members["budget"] = {source: part[..., own, own] for source, part in result.budget.items()}
    members["power"] = result.power if name in AT_PORT[1] else None  # it is port 1's
    return kind(**members)


def has_value(result: Point | Points) -> Array:
    return np.asarray(np.isfinite(result.s_matrix).all(axis=(-2, -1)))


def with_values(points: P, values: Array) -> P:
    """The same points with other values of Γ or S."""
    return replace(points, s_matrix=values)


def provisos(points: Points) -> list[str]:
    """What must be said wherever these results are shown."""
    relative = points.power is not None and not points.power.absolute
    reference = [IN_LINES_IMPEDANCE] * in_lines_own(points) + [nominal_ohms(points.z0)] * bool(points.cutoff)
    return [RECIPROCAL] * bool(points.reciprocal) + reference + [RELATIVE] * relative


def levels_of(points: Points) -> Array:
    """The generator's settings that these results state, rising."""
    return np.empty(0) if points.level is None else np.unique(points.level[np.isfinite(points.level)])


def is_by_level(points: Points) -> bool:
    """Whether some load has several levels at one frequency. Holding a power gives each frequency only one."""
    if points.level is None or not len(points):
        return False
    curve, first = level_curves(points)
    return bool((np.abs(points.level - points.level[first][curve]) > 0).any())


def level_curves(points: Points) -> tuple[Array, Array]:
    """Each point's curve against level, and each curve's first point. A curve is a load's at one frequency and spot."""
    where = () if points.position is None else points.position.T
    return number_groups(number_names(points.load)[1], points.frequency, *where)


def in_lines_own(points: Points) -> bool:
    return str(points.metadata.get(REFERENCE)) == LINES_OWN


def refuse_empty(points: Sized) -> None:
    if not len(points):
        raise InputError("there are no points here. Check the slice or mask that picked them.")


def _picked(index: Any, count: int) -> Array:
    """The numbers of the rows that an index picks."""
    if not isinstance(index, slice):
        index = np.asarray(index, dtype=None if np.size(index) else int)  # NumPy takes an empty list for floats
    if np.ndim(rows := np.arange(count)[index]) > 1:
        raise IndexError("results have one axis, so they take one slice, mask or list of numbers.")
    return np.array(rows, ndmin=1)


def subset(points: P, rows: Array | slice) -> P:
    """The points that indices, a mask or a slice pick."""
    arrays: dict[str, Any] = {name: getattr(points, name)[rows] for name in (*_COLUMNS, "flag_bits")}
    arrays |= {"level": None if points.level is None else points.level[rows], "power": power_at(points.power, rows)}
    budget = {source: part[rows] for source, part in points.budget.items()}
    return replace(points, budget=budget, position=None if points.position is None else points.position[rows], **arrays)


def _columns_of(parts: Sequence[Any], join: Any) -> dict[str, Any]:
    """The arrays of points or sweeps put together. Only the budget's total, if they do not all split theirs alike."""
    if any(part.ports != parts[0].ports for part in parts):
        raise InputError("some of these points are one port's, and some a two-port's. Gather each kind by itself.")
    if all(part.budget.keys() == parts[0].budget.keys() for part in parts):
        budget = {source: join([part.budget[source] for part in parts]) for source in parts[0].budget}
    else:
        budget = {"total": join([part.covariance for part in parts])}
    arrays = {name: join([getattr(part, name) for part in parts]) for name in (*_COLUMNS, "flag_bits")}
    counts = [np.size(part.frequency) for part in parts]
    arrays["level"] = joined_column([part.level for part in parts], counts)
    arrays["power"] = joined_power([part.power for part in parts], counts)
    return arrays | {"budget": budget, "reciprocal": any(part.reciprocal for part in parts)}


def joined(parts: Sequence[P]) -> P:
    """One after the other. They keep the first one's metadata, and no raw readings."""
    position = stacked([part.position for part in parts], [*map(len, parts)])
    first = parts[0]
    return type(first)(**_columns_of(parts, np.concatenate), z0=first.z0, metadata=first.metadata, position=position)


def _impossible(result: Point | Points) -> Array:
    """(points, parameters): |S| where more comes back than any passive device could return, and else 0.

    An amplifier's gain is one way, so a transmission counts only if both do. Where the detectors disagree, the fault
    itself has widened the uncertainty, which then excuses nothing.
    """
    size = np.abs(as_columns(result.s_matrix))
    variances = np.diagonal(result.covariance, axis1=-2, axis2=-1).reshape(*size.shape, 2).sum(axis=-1)
    disagree = np.reshape(result.flag_bits, (-1, 1)).astype(int) & Flag.DISAGREE
    margin = np.where(disagree, 0, 3 * np.nan_to_num(np.sqrt(np.abs(variances)), posinf=1e9))
    above = from_columns(size - margin > FAR_ABOVE_ONE)
    return np.where(as_columns(above & above.mT), size, 0)


def far_above_one(result: Point | Points) -> Array:
    return np.asarray(_impossible(result).any(axis=1))


def warn_of_gain(result: Point | Points, causes: str = "") -> bool:
    """Returns whether it warned. This is no flag, as an active device is a fair thing to measure."""
    if not (np.abs(result.s_matrix) > FAR_ABOVE_ONE).any() or not (size := _impossible(result)).any():
        return False
    (point, place), count = np.unravel_index(size.argmax(), size.shape), size.any(axis=1).sum()
    name = "Γ" if result.ports == 1 else PARAMETERS[place]
    where = format_frequency(np.atleast_1d(result.frequency)[point])
    others = f", and far above 1 at {count - 1} more points" if count > 1 else ""
    causes = causes or "exchanged detector cables, a wrong unit or range, or a calibration of another set-up"
    warn(f"|{name}| is {size.max():.3g} at {where}{others}. Unless the device is active, look for {causes}.")
    return True
