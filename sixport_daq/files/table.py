"""Tables as people and spreadsheets save them: any separator, decimal commas, titles, empty rows, units in headers."""

import csv
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.flags import flag_bits
from sixport_daq.core.units import convert
from sixport_daq.files.cells import decimal_mark, from_text_cell, in_columns_unit, number_and_unit, number_in
from sixport_daq.files.metadata import metadata_entry, users_metadata
from sixport_daq.files.rows import (
    LONGEST,
    cells_of,
    check_row_count,
    commented_out,
    footer,
    plain_columns,
    some_lines,
    text_lines,
)
from sixport_daq.files.storage import MEGABYTE, PathLike, check_version
from sixport_daq.files.workbook import SheetText, line_word, place_of, sheets_of

MAX_BYTES = 1000 * MEGABYTE
_BATCH = 500  # rows; more would outlive the garbage collector's young generation, and take twice as long
_PIECE = 100_000  # characters that are split at once, if they are plain
HEADER_WITHIN = 200  # lines
_ROW_NUMBERS = 3  # a comment with so many cells that are numbers looks like a row
_HEADING = re.compile(
    r"(.*?)\s*(?:[(\[]\s*(.*?)\s*[)\]]|(?:/|_|\s[ie]n\s|\s)\s*([a-zµμ]{0,2}(?:hz|v|w|dbm|db)))?", re.I | re.S
)
_UNIT = re.compile(r"[a-zµμ]?(?:hz|v|w)|dbm?|(?:[°º]|deg) ?[cf]?|[cmµμu]m|ohms?|volt(?:io)?s?", re.IGNORECASE)
_HAS_A_UNIT = re.compile(r"frequency|level|temperature|(?:port\d )?D\d")
_COMMENT = "#%"  # what a comment may start with
_HASHED = re.compile(r'^(?:[#%]|"# z0).*', re.MULTILINE)
SHEET_ERROR = re.compile(r"#(?:N/[AD]|NV|¡?¿?[A-ZÄÖÜ/]{3,}0?[!?])")  # like #REF!, in any language
_NUMBER = re.compile(r"\s*[-+−]?[.,]?\d[\d.,\s']*(?:[eE][-+]?\d+)?\s*")
T = TypeVar("T")


def heading_key(heading: str) -> str:
    """In lower case, without accents, spaces or joiners."""
    return re.sub(r"[\s_.\u0300-\u036f-]+", "", unicodedata.normalize("NFKD", heading.lower()))


@dataclass(frozen=True)
class Batch:
    """Some rows, by column."""

    lines: list[int]
    cells: dict[str, Sequence[str]]
    unknown: dict[str, Sequence[str]]  # the other columns, by their heading


class MissingColumns(InputError):
    """There is no header, or it lacks a column that is needed. `found` are the columns that it has."""

    def __init__(self, message: str, found: Collection[str] = ()) -> None:
        super().__init__(message)
        self.found = found


def read_sheets(text: str, read: Callable[[str], T]) -> tuple[list[tuple[str, T]], list[MissingColumns]]:
    """Each sheet that has the columns, with what `read` makes of it; and what the others lack. One must have them."""
    fitting, problems = [], []
    for sheet in sheets_of(text):
        try:
            fitting.append((sheet, read(sheet)))
        except MissingColumns as problem:
            problems.append(problem)
    if not fitting:
        raise max(problems, key=lambda problem: len(problem.found))
    return fitting, problems


class Table:
    """`aliases` maps each `heading_key` to column names. The header is the first row that has two of them.

    `text` is what `read_text` gives, so it may be a workbook's.
    """

    def __init__(self, path: PathLike, text: str, aliases: Mapping[str, str], required: Collection[str]) -> None:
        if len(sheets := sheets_of(text)) > 1:
            sheets = [sheet for sheet, _ in read_sheets(text, lambda sheet: Table(path, sheet, aliases, required))[0]]
        text = sheets[0]
        self.path, self._text, self._required = place_of(path, text), text, required
        if (count := len(sheets)) > 1:
            warn(f"{self.path} is read, the first of {count} with such a table. To use another, move it first.")
        self.entries: dict[str, Any] = {}  # of the `# key: JSON` lines
        self._z0_lines: dict[int, Any] = {}
        self.units: dict[str, str] = {}
        self.unknown_units: dict[str, str] = {}  # by heading, for the columns that no alias names
        self._places: dict[str, int] = {}
        self._unknown_places: dict[str, int] = {}
        self._begun, self._units_in_cells = set[str](), set[str]()  # names of columns
        self._decimal_mark, self._clean = "", cache(from_text_cell)
        for self._header_line, line in enumerate(islice(text_lines(text), HEADER_WITHIN), 1):
            if entry := metadata_entry(line):
                self.entries |= entry
                # In our own files, a key that is spelt otherwise is the user's.
                if "z0" in entry and ("format" not in self.entries or "z0" in line):
                    self._z0_lines[self._header_line] = entry["z0"]
            elif self._take_header(line, aliases):
                self._take_units(self._cells(line))
                check_row_count(self.path, text, self._header_line)
                break
        if missing := [name for name in required if name not in self._places]:
            where = self.where(self._header_line) if self._places else f"{self.path}: no header row found"
            raise MissingColumns(
                f"{where}: no column for {', '.join(missing)}. The header must name {', '.join(required)}.",
                self._places,
            )

    def _first_row(self) -> tuple[int, list[str]]:
        below = islice(enumerate(text_lines(self._text), 1), self._header_line, self._header_line + HEADER_WITHIN)
        rows = ((number, self._cells(line)) for number, line in below if line[0] not in _COMMENT)
        return next(((number, cells) for number, cells in rows if "".join(cells).strip()), (0, []))

    def _take_units(self, headings: list[str]) -> None:
        """From a row of their own below the header, if there is one."""
        line, cells = self._first_row()
        units = {
            place: unit
            for place, (cell, heading) in enumerate(zip(cells, headings, strict=False))
            if cell != heading and (unit := cell.strip(" ()[]-–"))  # the same, if the two cells were merged
        }
        if any(map(_NUMBER.fullmatch, cells)) or not any(map(_UNIT.fullmatch, units.values())):
            return
        for stated, places in ((self.units, self._places), (self.unknown_units, self._unknown_places)):
            for name, place in places.items():
                if (unit := units.get(place, "")) and stated[name].lower() not in ("", unit.lower()):
                    raise self.error(line, f"{name} is in {unit!r} here, and in {stated[name]!r} above. Keep one.")
                stated[name] = stated[name] or unit
        self._header_line = line

    def lines_above(self) -> Iterator[str]:
        return islice(text_lines(self._text), self._header_line - 1)

    def first_unknown_cells(self) -> dict[str, str]:
        """By heading, from left to right."""
        cells = self._first_row()[1]
        return {heading: cells[place].strip() for heading, place in self._unknown_places.items() if place < len(cells)}

    def is_leftmost(self, heading: str) -> bool:
        return self._unknown_places[heading] == 0

    def adopt(self, heading: str, name: str) -> None:
        """Read a column that no alias names as the column `name`."""
        self._places[name], self.units[name] = self._unknown_places.pop(heading), self.unknown_units.pop(heading)

    def _take_header(self, line: str, aliases: Mapping[str, str]) -> bool:
        best: list[tuple[int, str, str]] = []
        named: list[re.Match[str] | None] = []
        for separator in ",;\t|":
            cells = cells_of(line[:LONGEST].lstrip(_COMMENT), separator)
            headings = [_HEADING.fullmatch(unicodedata.normalize("NFKC", cell).strip()[:200]) for cell in cells]
            known = [
                (place, aliases[key], heading[2] or heading[3] or "")
                for place, heading in enumerate(headings)
                if heading and (key := heading_key(heading[1])) in aliases
            ]
            if len(known) > len(best):
                best, self._separator, named = known, separator, headings
                self._width = max(place for place, cell in enumerate(cells) if cell.strip()) + 1
        if len(best) < (5 if line[0] in _COMMENT else 2):
            return False
        for place, name, unit in best:
            if name in self._places:
                raise self.error(self._header_line, f"two columns for {name}. Remove or rename one.")
            self._places[name], self.units[name] = place, unit
        for place, heading in enumerate(named[: self._width]):
            if heading and place not in self._places.values():
                name = heading[0] or f"number {place + 1}"
                self._unknown_places[name], self.unknown_units[name] = place, heading[2] or heading[3] or ""
        return True

    def metadata(self, name: str, newest: int) -> dict[str, Any]:
        """That of a file in our format `name`. A table from elsewhere states no format, and has none."""
        if (stated := str(self.entries.get("format", ""))) == name:
            check_version(self.path, self.entries.get("version"), newest)
            return users_metadata(self.entries)
        if stated.startswith("sixport-"):
            raise InputError(f"{self.path}: this is a {stated} file, and a {name} file is needed here.")
        return {}

    def stated_z0(self) -> dict[int, Any]:
        """By line. Sorting the rows, or joining two files, puts such a line below the header."""
        below = ((number, metadata_entry(line)) for number, line in self._comments())
        return self._z0_lines | {number: entry["z0"] for number, entry in below if "z0" in entry}

    def _comments(self) -> Iterator[tuple[int, str]]:
        """The lines below the header that start like comments, and their numbers."""
        number, start = 1, 0
        has_any = any(start in self._text for start in ("\n#", "\n%", '\n"# '))
        for match in _HASHED.finditer(self._text) if has_any else ():
            number, start = number + self._text.count("\n", start, match.start()), match.start()
            if number > self._header_line:
                yield number, match[0]

    def gather(self, read: Callable[["Table", Batch], dict[str, Array]]) -> dict[str, Array]:
        """Whole columns, converted batch by batch; none if there are no rows."""
        parts = [read(self, batch) for batch in self._batches()]
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]} if parts else {}
        numbers = [columns[name] for name in self._required if name != "load" and name in columns]
        if "load" in self._places and "load" in columns and (kinds := footer(columns["load"], numbers)):
            for name, what in zip(columns["load"][-len(kinds) :], kinds, strict=True):
                warn(f"{self.path}: the row at the end, {name!r}, is the {what} of the others, and is left out.")
            return {name: column[: -len(kinds)] for name, column in columns.items()}
        return columns

    def _cells(self, line: str) -> list[str]:
        return cells_of(line, self._separator)

    def _hashed_rows(self) -> set[int]:
        """The lines that start with '#' and are data all the same, as a load may be called "#1", or a formula fail."""
        rows, errors = {}, set()
        for number, line in self._comments():
            cells = self._cells(line)
            if len(cells) > 1 and SHEET_ERROR.fullmatch(cells[0].strip()):
                errors.add(number)
            elif line[0] in _COMMENT and sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) >= _ROW_NUMBERS:
                rows[number] = cells
        whole = {number: cells[0].strip() for number, cells in rows.items() if self._is_named_row(cells)}
        body = islice(text_lines(self._text), self._header_line, None) if whole else ()
        starts = {line.partition(self._separator)[0] for line in body}
        loads = {"", *(from_text_cell(cell) for start in starts for cell in self._cells(start))}
        kept = [number for number, name in whole.items() if not commented_out(name, loads)]
        if kept:
            warn(
                f"{self.path}, {some_lines(kept, self._text)}: {whole[kept[0]][0]!r} is read as part of the load's "
                f"name, as in {whole[kept[0]]!r}. If such a row is meant to stay out, delete it."
            )
        if left_out := sorted(rows.keys() - kept):
            lines, mark = some_lines(left_out, self._text), rows[left_out[0]][0][0]
            warn(f"{self.path}, {lines}: left out, as the {mark!r} in front is taken to comment the row out.")
        return {*kept, *errors}

    def _is_named_row(self, cells: list[str]) -> bool:
        if self._places.get("load") != 0 or len(cells) < self._width or "".join(cells[self._width :]).strip():
            return False
        needed = [cells[self._places[name]] for name in self._required if name != "load"]
        return all(_NUMBER.fullmatch(cell) or cell.strip() == "nan" for cell in needed)

    def _batches(self) -> Iterator[Batch]:
        start = sum(map(len, islice(text_lines(self._text), self._header_line)))
        above, data = self._header_line, self._hashed_rows()
        quoted = self._text.find('"', start) >= 0  # a quoted cell may hold line ends, so the text is not cut
        while start < len(self._text):
            end = len(self._text) if quoted else self._text.find("\n", start + _PIECE) + 1 or len(self._text)
            piece = self._text[start:end]
            if not quoted and (columns := plain_columns(piece, self._separator, self._width)):
                yield self._batch(columns, list(range(above + 1, above + 1 + len(columns[0]))))
            else:
                yield from self._parsed(piece, above, data)
            start, above = end, above + piece.count("\n")

    def _parsed(self, piece: str, above: int, data: set[int]) -> Iterator[Batch]:
        """Of lines that come after `above` others. `data` are those that start with '#' and are no comments."""
        lines = enumerate(text_lines(piece), above + 1)
        uncommented = ("\n" if line[0] in _COMMENT and number not in data else line for number, line in lines)
        reader = csv.reader(uncommented, delimiter=self._separator, skipinitialspace=True)
        rows, numbers = [], []
        try:
            for row in reader:
                if not (row and row[0].strip()) and not "".join(row).strip():
                    continue
                if isinstance(self._text, SheetText) and not "".join(row[: self._width]).strip():
                    continue
                # A comment that a spreadsheet quoted.
                if row[0].startswith(tuple(_COMMENT)) and not "".join(row[1:]).strip():
                    continue
                numbers.append(reader.line_num + above)
                rows.append(row if len(row) == self._width else self._fitted(row, numbers[-1]))
                if len(rows) == _BATCH:
                    yield self._batch(list(zip(*rows, strict=True)), numbers)
                    rows, numbers = [], []
        except csv.Error as problem:
            raise self.error(reader.line_num + above, f"{problem}. Check its quotation marks.") from None
        if rows:
            yield self._batch(list(zip(*rows, strict=True)), numbers)

    def _fitted(self, row: list[str], line: int) -> list[str]:
        # Beside a sheet's table there may be notes. In a text file, more cells are a sign of decimal commas.
        if len(row) < self._width or ("".join(row[self._width :]).strip() and not isinstance(self._text, SheetText)):
            hint = "If it was cut short or is no data, remove it."
            if len(row) > self._width:
                hint = "With decimal commas, separate the columns by semicolons; put quotes around names with commas."
            raise self.error(line, f"this row has {len(row)} cells, and the header has {self._width}. {hint}")
        return row[: self._width]

    def _batch(self, columns: Sequence[Sequence[str]], numbers: list[int]) -> Batch:
        known, unknown = (
            {name: columns[place] for name, place in places.items()} for places in (self._places, self._unknown_places)
        )
        return Batch(numbers, known, unknown)

    def where(self, line: int) -> str:
        return f"{self.path}, {line_word(self._text)} {line}"

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.where(line)}: {message}")

    def texts(self, batch: Batch, name: str) -> Array:
        return np.array([*map(self._clean, batch.cells[name])], dtype=object)

    def flags(self, batch: Batch) -> Array:
        cells, bits = batch.cells["flags"], {}
        for cell in dict.fromkeys(cells):
            try:
                bits[cell] = flag_bits(cell.lower().split())
            except InputError as problem:
                raise self.error(batch.lines[cells.index(cell)], str(problem)) from None
        return np.array([bits[cell] for cell in cells])

    def numbers(self, batch: Batch, name: str, words: Mapping[str, float] | None = None) -> Array:
        """A column as floats. `words` are the only cells that may stand for something that is not finite."""
        cells = batch.cells[name]
        self._take_cells_unit(name, cells, words or ())
        with suppress(ValueError):
            plain = self._mark() == "." and name not in self._units_in_cells
            if plain and np.isfinite(values := np.array(cells, dtype=float)).all():
                return values
        known: dict[str, float] = {}
        for line, cell in zip(batch.lines, cells, strict=True):
            if cell not in known:
                word = cell.strip().lower()
                known[cell] = words[word] if words and word in words else self._number(cell.strip(), line, name)
        return np.array([known[cell] for cell in cells])

    def _mark(self) -> str:
        if not self._decimal_mark:
            lines = islice(text_lines(self._text), self._header_line, self._header_line + 2000)
            rows = csv.reader((line for line in lines if line[0] not in _COMMENT), delimiter=self._separator)
            places = [place for name, place in self._places.items() if name != "load"]
            cells = (row[place].strip() for row in rows for place in places if place < len(row))
            self._decimal_mark = decimal_mark(cells, self._separator)
        return self._decimal_mark

    def _number(self, cell: str, line: int, name: str) -> float:
        number, unit = number_and_unit(cell)
        try:
            value = number_in(number, name, self._mark(), self._separator)
        except InputError as problem:
            raise self.error(line, str(problem)) from None
        if np.isnan(value):
            remedy = "Correct or remove this row."
            if not cell and isinstance(self._text, SheetText):
                remedy += " A formula counts as empty if it failed, or if the workbook was saved without its result."
            raise self.error(line, f"{name} is {cell[:40]!r}, which is not a finite number. {remedy}")
        if not unit and name in self._units_in_cells:
            raise self.error(line, f"{name} is {cell[:40]!r}, with no unit here or in the header. Add it.")
        if unit and np.isnan(value := in_columns_unit(value, unit, own := self.units[name])):
            stated = f"the column is in {own!r}" if own else "the header states no unit"
            raise self.error(line, f"{name} is {cell!r}, and {stated}. Correct one of them.")
        return value

    def _take_cells_unit(self, name: str, cells: Sequence[str], words: Collection[str]) -> None:
        """A column whose header states no unit has that of its first number. Then each number must have one."""
        first = next((cell.strip() for cell in cells if cell.strip().lower() not in words), None)
        if first is not None and name not in self._begun:
            self._begun.add(name)
            if not self.units[name] and _HAS_A_UNIT.fullmatch(name) and (unit := number_and_unit(first)[1]):
                self.units[name] = unit
                self._units_in_cells.add(name)

    def in_unit(self, name: str, values: Array, targets: tuple[str, ...]) -> tuple[Array, str]:
        """A column's values in the first of `targets` that its unit converts to."""
        unit = self.units[name]
        for target in targets if unit else ():
            with suppress(InputError), np.errstate(all="ignore"):
                return np.asarray(convert(values, unit, target)), target
        cause = f"cannot be in {unit!r}" if unit else "has no unit"
        example = " or ".join(f"'{name} ({target})'" for target in targets)
        raise self.error(self._header_line, f"the column {name} {cause}. State it in the header, like {example}.")
