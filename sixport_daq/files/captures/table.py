"""Tables with a row for each sample, read and written in chunks.

They are read by NumPy where the rows are plain, and as any other table where not.
"""

import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.flags import flag_bits, flag_names
from sixport_daq.core.readings import DETECTORS
from sixport_daq.core.units import parse_frequency
from sixport_daq.files.captures.columns import (
    ALIASES,
    HEAD_THEM,
    IQ,
    TIME,
    TIME_NAMES,
    TIME_UNITS,
    Columns,
    Header,
    inputs_among,
    layout_of,
    seconds_in,
)
from sixport_daq.files.captures.samples import Part
from sixport_daq.files.log_format import ASK_CHANNELS, SKIP, Hints, detectors_among
from sixport_daq.files.metadata import metadata_lines
from sixport_daq.files.storage import PathLike, atomic_write
from sixport_daq.files.table import Batch, MissingColumns, Table

FORMAT, VERSION = "sixport-capture", 1
# An oscilloscope's or a board's inputs, which only `channels` can tie to detectors.
_INPUTS = {f"{name}{n}": f"input {name}{n}" for name in ("ch", "channel", "c", "a", "ai", "adc", "") for n in range(9)}
_MISSING = dict.fromkeys(["", "nan", "-nan", "inf", "-inf", "+inf", "na", "n/a", "#n/a", "ovf"], np.nan)


_DIGITS = 9  # significant; more than any ADC gives
_TIME_DIGITS = 16  # a Unix time keeps its microseconds
_ROWS = 8192  # formatted at once, so that a large block costs no more memory than a small one


@cache
def _bits(cell: str) -> int:
    return flag_bits(cell.lower().split())


def is_row(line: str) -> bool:
    return bool(line.strip(',;|\t "')) and not line.startswith(("#", '"#'))


def numbered_rows(lines: list[str], first: int) -> tuple[list[str], Array]:
    """Without comments and blank lines."""
    kept = [place for place, line in enumerate(lines) if is_row(line)]
    return [lines[place] for place in kept], first + np.array(kept, dtype=int)


class _Chunk(Table):
    """Some rows under the header of their file, in which they stand `skipped` lines further down."""

    def __init__(self, path: PathLike, text: str, aliases: Mapping[str, str], skipped: int) -> None:
        self._skipped = skipped
        super().__init__(path, text, aliases, ())

    def where(self, line: int) -> str:
        return super().where(line + self._skipped)


class CaptureTable(Table):
    """Made from the start of a text. Raises MissingColumns if that has no header."""

    def __init__(self, path: PathLike, start: str, told: Hints) -> None:
        super().__init__(path, start, aliases := _aliases(path, start), ())
        self._aliases, self._adopted = aliases, ""  # the heading of a column that only its unit shows to be the time
        if inputs := [name for name in self.units if name in _INPUTS.values()]:
            told = replace(told, channels=_channels_of_inputs(path, inputs, told))
        else:
            self._check_headings()
        self.header_lines = self._header_line
        self._header = "".join(line + "\n" for line in start.split("\n", self.header_lines)[: self.header_lines])
        self.stated: dict[str, Any] = self.metadata(FORMAT, VERSION)
        self.live, self.frequency = self.entries.get("format") == FORMAT, self._stated_frequency()
        clock, wanted = self._clock(), inputs or (DETECTORS if DETECTORS[0] in self.units else IQ)
        self._names = clock + [name for name in self.units if name in wanted]
        header = Header(tuple(self._names), tuple(self.units[name] for name in self._names), of_table=True)
        self.layout = layout_of(self.where(self._header_line), header, told, rated=False)
        self._read = [self._names[place] for place in self.layout.used]
        self._read += [name for name in ("frequency", "flags") if name in self.units]
        # A column with no heading and nothing in it is a spreadsheet's margin.
        cells = self.first_unknown_cells()
        self.unread = [name for name in self.unknown_units if cells.get(name) or not name.startswith("number ")]
        self.unread += [name for name in self.units if name not in self._read]

    def _check_headings(self) -> None:
        wanted = DETECTORS if self.units.keys() & set(DETECTORS) else IQ
        if missing := ", ".join(name for name in wanted if name not in self.units):
            absent = f"no column for {missing}"
            cause = f"{self.where(self._header_line)}: {absent}" if self.units else f"{self.path}: no header row found"
            raise MissingColumns(f"{cause}. {HEAD_THEM}", self.units.keys() & {*DETECTORS, *IQ})

    def _stated_frequency(self) -> float | None:
        try:
            return parse_frequency(self.stated["frequency"]) if "frequency" in self.stated else None
        except InputError as problem:
            raise InputError(f"{self.path}: its '# frequency:' line is damaged. Remove that line.") from problem

    def _clock(self) -> list[str]:
        """The name of the column of times, if there is one. Its unit may stand in a row of its own."""
        for heading, unit in list(self.unknown_units.items()) if TIME_NAMES.keys().isdisjoint(self.units) else ():
            if seconds_in(unit) and TIME not in self.units and (self.is_leftmost(heading) or unit.lower() == "second"):
                self._adopted = heading
                self.adopt(heading, TIME)
        if not (clock := next((name for name in self.units if name in TIME_NAMES), None)):
            return []
        line, cells = self._first_row()
        word = (cells + [""] * self._width)[self._places[clock]].strip(" ()[]-–")
        if word.isalpha() and seconds_in(word):  # a row of units, in which only the time has one that is known
            if self.units[clock] not in ("", word):
                raise self.error(line, f"the time is in {word!r} here, and in another unit above. Keep one.")
            self.units[clock], self.header_lines = word, line
        return [clock]

    def is_whole(self, line: str) -> bool:
        """Whether a row has all its cells, and any flags are spelt out."""
        if len(cells := self._cells(line)) < self._width:
            return False
        try:
            _bits(cells[self._places["flags"]] if "flags" in self._places else "")
        except InputError:
            return False
        return True

    def last_cells(self, lines: list[str]) -> list[str]:
        """Of each row; none if nothing that is read ends the row."""
        if self._width - 1 not in [self._places[name] for name in self._read if name != "flags"]:
            return []
        return [cells[-1] for cells in map(self._cells, lines) if len(cells) == self._width]

    def _plain(self, lines: list[str]) -> dict[str, Array] | None:
        """None unless each line is a row of plain numbers."""
        text, cells, separator = "\n".join(lines), self._cells(lines[0]), self._separator
        # Rows may end in separators, but a cell too many is a sign of decimal commas.
        ending = separator * (len(cells) - self._width)
        if "#" in text or text.count(separator) != len(lines) * (len(cells) - 1) or len(cells) < self._width:
            return None
        if ending and (text + "\n").count(ending + "\n") != len(lines):
            return None
        if (mark := self._mark()) != ".":
            if "." in text or separator == "," or (mark != "," and "," in text):
                return None
            lines = text.replace(",", ".").split("\n")
        places = [self._places[name] for name in self._read]
        flags: Any = {self._places["flags"]: _bits} if "flags" in self._read else {}
        try:
            numbers = np.loadtxt(
                lines, delimiter=separator, comments=None, quotechar='"', usecols=places, ndmin=2, converters=flags
            )
        except ValueError:
            return None
        return dict(zip(self._read, numbers.T, strict=True)) if len(numbers) == len(lines) else None

    def _forgiving(self, lines: list[str], first: int) -> dict[str, Array]:
        def read(table: Table, batch: Batch) -> dict[str, Array]:
            columns = {"line": np.array(batch.lines) + skipped}
            for place, name in enumerate(self._read):
                words = _MISSING if place < len(self.layout.signals) else None
                columns[name] = table.flags(batch) if name == "flags" else table.numbers(batch, name, words)
            return columns

        skipped, body = first - 1 - self._header_line, "\n".join(line if is_row(line) else "" for line in lines)
        chunk = _Chunk(self.path, self._header + body, self._aliases, skipped)
        if self._adopted:
            chunk.adopt(self._adopted, TIME)
        return chunk.gather(read)

    def part(self, lines: list[str], first: int) -> Part | None:
        """`first` is the number of the first line."""
        numbers = first + np.arange(len(lines))
        if not (columns := self._plain(lines)):
            rows, numbers = numbered_rows(lines, first)
            if not rows or not (columns := self._plain(rows) or self._forgiving(lines, first)):
                return None
        numbers = columns.get("line", numbers)
        if "frequency" in columns:
            self._take_frequency(self.in_unit("frequency", columns["frequency"], ("Hz",))[0], numbers)
        matrix = np.array(
            [columns.get(name, numbers) for name in self._names]
        ).T  # a column that is skipped is not read
        return self.layout.part(matrix, columns.get("flags"), numbers)

    def _take_frequency(self, hertz: Array, lines: Array) -> None:
        if not hertz[0] > 0:
            raise self.error(lines[0], "the frequency must be above zero. Correct it, or remove its column.")
        self.frequency = self.frequency or parse_frequency(float(hertz[0]))
        if not (same := np.isclose(hertz, self.frequency, rtol=1e-9)).all():
            raise self.error(lines[same.argmin()], "the frequency changes, and a capture is at one. Split the file.")


def _aliases(path: PathLike, start: str) -> dict[str, str]:
    """With those of inputs, if the header only numbers these."""
    if Table(path, start, ALIASES, ()).units.keys() & {*DETECTORS, *IQ}:
        return ALIASES
    aliases = ALIASES | {key: name for key, name in _INPUTS.items() if not key.isdigit() or "x-axis" in start}
    return aliases if len(Table(path, start, aliases, ()).units.keys() & _INPUTS.values()) >= len(IQ) else ALIASES


def _channels_of_inputs(path: PathLike, inputs: list[str], told: Hints) -> Columns:
    """One for each input, after any word for the time."""
    columns = told.channels
    if not columns and len(inputs) == len(DETECTORS) and told.remembered and told.remembered.channels:
        columns = tuple(detectors_among(told.channels_of(str(path), [name.removeprefix("input ") for name in inputs])))
    if not columns:
        raise InputError(f"{path}: its columns number the inputs, not the detectors. Give {ASK_CHANNELS}, or I,Q.")
    if not (wanted := inputs_among(columns, len(inputs))):
        raise InputError(f"{path} has {len(inputs)} inputs. Name each in --channels, with {SKIP} for one not needed.")
    return (*(name for name in columns if name in TIME_UNITS), *wanted)


def sample_header(format_name: str, version: int, metadata: Mapping[str, Any], headings: Sequence[str]) -> str:
    return metadata_lines({"format": format_name, "version": version}, metadata) + ",".join([*headings, "flags\n"])


def _cell_format(heading: str, column: Array) -> str:
    if column.dtype.kind in "iub":
        return "%d"
    if heading != "time (s)":
        return f"%.{_DIGITS}g"
    # The last digit shows rounding errors, so only times that need it get it.
    return f"%.{_TIME_DIGITS - (not len(column) or abs(column[-1]) < 10**_DIGITS)}g"


def sample_rows(headings: Sequence[str], columns: Sequence[Array], flags: Array) -> str:
    """One `%` for all rows is several times as quick as one for each."""
    formats = [_cell_format(heading, column) for heading, column in zip(headings, columns, strict=True)]
    cells = np.empty((len(flags), len(columns) + 1), dtype=object)
    for place, column in enumerate(columns):
        cells[:, place] = column
    kinds, which = np.unique(flags, return_inverse=True)
    cells[:, -1] = np.array([" ".join(flag_names(int(bits))) for bits in kinds], dtype=object)[which]
    return ",".join([*formats, "%s\n"]) * len(flags) % tuple(cells.ravel().tolist())


class SampleTable(ExitStack):
    """The file takes its name only once the `with` block has ended well. With no path, the table is printed.

    `headings` name the columns of numbers. A column `flags` follows them.
    """

    def __init__(
        self, path: PathLike | None, name: str, metadata: Mapping[str, Any], headings: Sequence[str], version: int = 1
    ) -> None:
        super().__init__()
        self._headings, header = headings, sample_header(name, version, metadata, headings)
        self._file = None if path is None else self.enter_context(atomic_write(path))
        self._write(header)

    def _write(self, text: str) -> int:
        return self._file.write(text.encode()) if self._file else sys.stdout.write(text)

    def add(self, columns: Sequence[Array], flags: Array) -> None:
        """A (samples,) array for each heading, and the samples' bits of `Flag`."""
        for first in range(0, len(flags), _ROWS):
            rows = slice(first, first + _ROWS)
            self._write(sample_rows(self._headings, [np.asarray(column)[rows] for column in columns], flags[rows]))
