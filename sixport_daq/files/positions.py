"""A map's columns, in readings and results. Only a unit of length makes `x` a position: X may be a reactance."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.positions import AXES, as_positions
from sixport_daq.core.units import convert, parse
from sixport_daq.files.table import Batch, Table, heading_key

VISIT = "reference visit"
_WORD = r"(?:pos(?:ition|ici[oó]n)?|stage|coord(?:inate)?)"
_HEADING = re.compile(
    rf"(?:{_WORD}[\s_.-]*)?([xyz])(?:[\s_.-]*{_WORD})?(?:\s*[(\[].*[)\]]|(?:\s+[ie]n\s+|\s*[/_\s]\s*)(\w+))?", re.I
)
_SPELT = {"mil": "thou", "mils": "thou", '"': "inch", "micras": "um"}  # to pint, a mil is an angle
_NO_POSITION = re.compile(r"[km]?(?:ohms?|ω|s|v)", re.IGNORECASE)
EMPTY = {"": np.nan, "nan": np.nan}


def position_headings(axes: Iterable[int]) -> list[str]:
    return [f"{AXES[axis]} (mm)" for axis in axes]


def position_cells(position: Sequence[float], axes: Iterable[int]) -> str:
    """With a comma after each."""
    return "".join(f"{1000 * position[axis]:.13g}," for axis in axes).replace("nan", "")


def _metres_in(unit: str) -> float | None:
    try:
        return float(convert(1.0, _SPELT.get(unit.lower(), unit.lower()), "m"))
    except InputError:
        return None


class PositionColumns:
    """Making it has the table read them. Files from before there were maps may hold anything there, and still open."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._metres: dict[str, float] = {}  # in each axis's unit
        self._unreadable: list[str] = []
        self.ignored: list[str] = []  # headings that are like a position's
        for heading, stated in list(table.unknown_units.items()):
            if not (match := _HEADING.fullmatch(heading)):
                continue
            axis, unit = match[1].lower(), stated or match[2] or ""
            if unit and axis not in self._metres and (metres := _metres_in(unit)):
                self._metres[axis] = metres
                table.adopt(heading, axis)
            elif not _NO_POSITION.fullmatch(unit):
                self.ignored.append(heading)
        visits = [heading for heading in table.unknown_units if heading_key(heading) == heading_key(VISIT)]
        if self._metres and visits:
            table.adopt(visits[0], VISIT)

    def _numbers(self, batch: Batch, axis: str) -> Array:
        try:
            return self._table.numbers(batch, axis, EMPTY)
        except InputError:
            numbers = np.full(len(batch.lines), np.nan)
        for row, (line, cell) in enumerate(zip(batch.lines, batch.cells[axis], strict=True)):
            try:
                if cell.strip()[-1:].isalpha() and cell.strip().lower() not in EMPTY:  # a cell may state its unit
                    numbers[row] = parse(cell, "m", bare=False) / self._metres[axis]
                else:
                    numbers[row] = self._table.numbers(Batch([line], {axis: (cell,)}, {}), axis, EMPTY)[0]
            except InputError:
                self._unreadable.append(f"{self._table.where(line)}: {axis} is {cell[:40]!r}, which is no length")
        return numbers

    def read(self, batch: Batch) -> dict[str, Array]:
        return {axis: self._numbers(batch, axis) * metres for axis, metres in self._metres.items()}

    def visits(self, batch: Batch) -> dict[str, Array]:
        if VISIT not in batch.cells:
            return {}
        visit = self._table.numbers(batch, VISIT, {"": 0})
        if (wrong := (visit != visit.round()) | (visit < 0) | (visit > np.iinfo(np.int32).max)).any():
            remedy = "Number the visits 1, 2, 3 and so on, and leave the cell empty in other rows."
            raise self._table.error(batch.lines[wrong.argmax()], f"this is no number of a {VISIT}. {remedy}")
        return {"visit": visit.astype(int)}

    def gathered(self, columns: dict[str, Array], lit: Array | None = None) -> Array | None:
        """(rows, 3) from what `read` gave. The `lit` rows of readings should all have a position."""
        if not (axes := [axis for axis in self._metres if axis in columns]):
            return None
        blank = np.full(len(columns[axes[0]]), np.nan)
        position = np.column_stack([columns[axis] if axis in axes else blank for axis in AXES])
        gaps = np.isnan(position) & ~np.isnan(position).all(axis=0)
        if self._unreadable:
            warn(f"{self._unreadable[0]}. Such rows have no place on a map, and may be averaged. Correct them.")
        elif lit is not None and (gaps := gaps & lit[:, None]).any():
            row, axis = np.argwhere(gaps)[0]
            where = self._table.where(columns["line"][row])
            warn(f"{where}: {AXES[axis]} is empty. Rows without it have no place on a map. Fill in every row.")
        return as_positions(position, len(position))
