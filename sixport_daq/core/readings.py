"""Raw detector readings, one row each."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.interpolate import SAME_FREQUENCY
from sixport_daq.core.positions import AXES, as_positions, stacked
from sixport_daq.core.units import format_frequency

DETECTORS = ("D3", "D4", "D5", "D6")
DUAL_DETECTORS = tuple(f"port{port} {name}" for port in (1, 2) for name in DETECTORS)
DARK = -np.inf  # the level of a reading taken with RF off
MAX_POINTS = 1_000_000
MAX_ROWS = 5_000_000
COLUMNS = {
    "load": object,
    "frequency": float,
    "level": float,
    "flags": int,
    "time": float,
    "temperature": float,
    "line": int,
    "state": object,
    "visit": int,
    "sensor": float,
}

_UNSTATED = {"temperature": np.nan, "line": 0, "state": "", "visit": 0, "sensor": np.nan}


def _says_nothing(name: str, column: Array) -> bool:
    """A script that joins or cuts readings with `dataclasses.replace` need not know of these columns."""
    return name == "line" or (name in _UNSTATED and all(one != one or one == _UNSTATED[name] for one in column.flat))


def _taken(column: Array, rows: Array | slice) -> Any:
    """One value that stands for all rows stays one, and takes no memory."""
    return column[0] if column.strides == (0,) and len(column) else column[rows]


class Row(NamedTuple):
    """One reading, as the measurement loop takes it."""

    load: str
    frequency: float
    level: float
    values: Sequence[float]
    flags: int
    time: float
    temperature: float = np.nan
    state: str = ""  # of a dual six-port's feed
    visit: int = 0
    position: Sequence[float] = (np.nan,) * len(AXES)
    sensor: float = np.nan  # dBm


@dataclass(frozen=True, eq=False)
class Readings:
    """Arrays with one entry for each row."""

    load: Array  # the name of what was connected
    frequency: Array  # Hz; NaN if not stated, which a calibration at one frequency makes up for
    level: Array  # nominal dBm; -inf with RF off, NaN if not stated
    values: Array  # (rows, 4): D3..D6 in `unit`; NaN for no number. A dual six-port has (rows, 8), port 1 first
    unit: str = "V"  # or "W"
    flags: Array = field(default_factory=lambda: np.zeros((), dtype=int))  # bits, set by the measurement loop
    time: Array = field(default_factory=lambda: np.full((), np.nan))  # seconds since 1970, NaN if not stated
    metadata: dict[str, Any] = field(default_factory=dict)
    temperature: Array = field(default_factory=lambda: np.full((), np.nan))  # the detectors', in °C; NaN if not stated
    line: Array = field(default_factory=lambda: np.zeros((), dtype=int))  # in the file that they came from; 0 if none
    state: Array = field(default_factory=lambda: np.full((), "", dtype=object))  # of a dual six-port's feed, by name
    position: Array | None = None  # (rows, 3): a probe's x, y and z in metres, with NaN for an axis that is not stated
    visit: Array = field(default_factory=lambda: np.zeros((), dtype=int))  # to a scan's reference spot, from 1; else 0
    sensor: Array = field(default_factory=lambda: np.full((), np.nan))  # dBm that a power sensor reports; else NaN

    def __post_init__(self) -> None:
        values = np.asarray(self.values, dtype=float)
        if values.ndim != 2 or values.shape[1] not in (4, 8) or self.unit not in ("V", "W"):
            raise InputError("readings need `values` of the shape (rows, 4) or (rows, 8), in the `unit` 'V' or 'W'.")
        object.__setattr__(self, "values", values)
        object.__setattr__(self, "position", as_positions(self.position, len(values)))
        for name, kind in COLUMNS.items():
            column: Array = np.asarray(getattr(self, name), dtype=kind)
            if column.size != len(values) and _says_nothing(name, column):
                column = np.asarray(_UNSTATED[name], dtype=kind)
            if column.shape not in ((), (len(values),)):
                raise InputError(f"readings have {len(values)} rows of values, but `{name}` has {column.size}.")
            object.__setattr__(self, name, np.broadcast_to(column, len(values)))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Array | slice) -> "Readings":
        columns = {name: _taken(getattr(self, name), rows) for name in ("values", *COLUMNS)}
        return replace(self, **columns, position=None if self.position is None else self.position[rows])

    @property
    def dark(self) -> Array:
        """Which rows were taken with RF off."""
        return np.asarray(self.level == DARK)


def detector_names(count: int) -> tuple[str, ...]:
    return DETECTORS if count == len(DETECTORS) else DUAL_DETECTORS


def from_rows(rows: Sequence[Row], unit: str, metadata: dict[str, Any]) -> Readings:
    columns: dict[str, Any] = {name: [row[place] for row in rows] for place, name in enumerate(Row._fields)}
    columns["values"] = np.reshape(columns["values"], (-1, len(rows[0].values) if rows else len(DETECTORS)))
    if all(row.position is Row._field_defaults["position"] for row in rows):
        del columns["position"]
    return Readings(**columns, unit=unit, metadata=metadata)


def to_rows(readings: Readings) -> list[Row]:
    nowhere = [Row._field_defaults["position"]] * len(readings)
    columns = (getattr(readings, name) for name in Row._fields)
    return [Row(*row) for row in zip(*(nowhere if one is None else one.tolist() for one in columns), strict=True)]


def joined(parts: Sequence[Readings]) -> Readings:
    """One after the other, with the metadata that all of them share. They must have one unit."""
    columns = {name: np.concatenate([getattr(part, name) for part in parts]) for name in ("values", *COLUMNS)}
    stated = [part.metadata for part in parts if part.metadata] or [{}]
    shared = {key: value for key, value in stated[0].items() if all(other.get(key) == value for other in stated)}
    position = stacked([part.position for part in parts], [*map(len, parts)])
    return Readings(**columns, unit=parts[0].unit, metadata=shared, position=position)


def on_shared_frequencies(readings: Readings) -> Readings:
    """For a calibration: frequencies that are the same but for a counter's last digits become their median.

    A grid that is finer than that is left alone. It is wider as a whole, or every load was read all over it.
    """
    lit = np.flatnonzero(~readings.dark & np.isfinite(readings.frequency))
    stated, number = np.unique(readings.frequency[lit], return_inverse=True)
    apart = np.diff(stated, prepend=-np.inf) > 2 * SAME_FREQUENCY * stated
    if apart.all():
        return readings
    first, group = np.flatnonzero(apart), np.cumsum(apart) - 1
    last = np.append(first[1:], len(stated)) - 1
    names, load = number_names(readings.load[lit])
    loads_at = np.bincount(np.unique(number * len(names) + load) // len(names))
    is_grid = np.minimum.reduceat(loads_at, first) == len(names)
    merged = (last > first) & ~is_grid & (stated[last] - stated[first] <= 2 * SAME_FREQUENCY * stated[first])
    if not merged.any():
        return readings
    low, high = stated[first], stated[last]
    # All that were stated must stay within the tolerance, or the calibration would refuse its own readings.
    middle = np.where(high - low < SAME_FREQUENCY * low, stated[(first + last) // 2], (low + high) / 2)
    frequency = readings.frequency.copy()
    frequency[lit] = np.where(merged[group], middle[group], stated)[number]
    warn(
        f"frequencies that differ by up to {(high - low)[merged].max():.3g} Hz are taken as one, as at "
        f"{format_frequency(middle[merged][0])}."
    )
    return replace(readings, frequency=frequency)


def check_name(name: str) -> None:
    """A load's name must come back from a readings file as it went in."""
    if not name or name != name.strip() or not name.isprintable():
        raise InputError(f"the name {name!r} must be printable, with no space at either end.")


def state_name(text: str) -> str:
    """A program that takes the column for numbers saves the state 1 as 1.0."""
    return re.sub(r"^(-?\d+)[.,]0{1,2}$", r"\1", text)


def number_names(names: Array) -> tuple[list[str], Array]:
    """The distinct names in order of appearance, and each entry's place among them."""
    place = {name: index for index, name in enumerate(dict.fromkeys(names))}
    return list(place), np.fromiter(map(place.__getitem__, names), dtype=int, count=len(names))
