"""Captures in text of any length, which is parsed once: tables, and the logs of boards and recorders.

In a log, a line that is no reading is a missing sample.
"""

import locale
import os
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from io import BufferedReader, BytesIO, TextIOWrapper
from itertools import chain
from typing import BinaryIO

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.capture import Progress
from sixport_daq.core.errors import InputError, SixportWarning, warn
from sixport_daq.core.readings import DETECTORS, Readings
from sixport_daq.files.captures.columns import (
    IQ,
    TIME_NAMES,
    TIME_UNITS,
    ColumnLayout,
    Header,
    header_of,
    layout_of,
    unread_columns,
    warn_of_unread,
)
from sixport_daq.files.captures.recorders import recorder_of
from sixport_daq.files.captures.samples import Part, Samples
from sixport_daq.files.captures.table import CaptureTable, is_row, numbered_rows
from sixport_daq.files.log_format import Hints, Scale
from sixport_daq.files.serial_log import is_log, parse_log
from sixport_daq.files.storage import MEGABYTE, NotText, PathLike, decode, read_text
from sixport_daq.files.table import MAX_BYTES, MissingColumns
from sixport_daq.files.workbook import is_workbook, sheets_of

_VOTERS = 200  # lines, which decide what a sound one looks like

_CHUNK = MEGABYTE // 2  # characters that are parsed at once
_START = 4096  # bytes that show the encoding
_RECENT = 100  # rows that show what the last should look like
_JUMP = 5.0  # times the largest recent step; a number that has lost a whole digit moves further
_SHAPE = re.compile(r'[\s"]*[-+−]?\d*(?:[.,](\d*))?(?:[eE][-+]?(\d+))?[\s"]*')
# A cell that a spreadsheet could not work out. At the start of a row it must not pass for a comment.
_FAILED_CELL = re.compile(r"#(?:N/[AD]\b|NV\b|[¡¿]?[A-Z/0]{3,6}[!?])(?=[,;|\t\"\n]|$)")
_HASHED_HEADER = re.compile(r"^#(?=.*\n *[-+]?[\d.])", re.MULTILINE)  # as numpy.savetxt writes it


def _spaced(text: str, decimal_commas: bool) -> str:
    text = text.replace(",", "." if decimal_commas else " ")
    return text.replace(";", " ").replace('"', " ").replace("|", " ").replace("−", "-")


def _numbers(line: str) -> list[float]:
    try:
        return [*map(float, line.split())]
    except ValueError:
        return []


class PlainLog:
    """Lines of numbers and nothing else, under a header that no table's reader knows or under none."""

    def __init__(self, path: PathLike, header: Header, told: Hints, rated: bool, commas: bool, banner: int) -> None:
        """`commas` says whether they mark decimals, and the first `banner` lines hold no samples."""
        self._commas, self._width, self.header_lines = commas, len(header.names), banner
        self.layout = layout_of(path, header, told, rated)
        self.unread = unread_columns(header, self.layout)

    def is_whole(self, line: str) -> bool:
        return len(_numbers(_spaced(line, self._commas))) == self._width

    def last_cells(self, lines: list[str]) -> list[str]:
        return [_spaced(line, self._commas).split()[-1] for line in lines if self.is_whole(line)]

    def _plain(self, lines: list[str]) -> Array | None:
        with suppress(ValueError):
            if is_row(lines[0]):
                numbers = np.loadtxt(lines, comments=None, ndmin=2)
                return numbers if numbers.shape == (len(lines), self._width) else None
        return None

    def part(self, lines: list[str], first: int) -> Part | None:
        lines, where = _spaced("\n".join(lines), self._commas).split("\n"), first + np.arange(len(lines))
        if (numbers := self._plain(lines)) is None:
            rows, where = numbered_rows(lines, first)
            whole = [row if len(row) == self._width else [np.nan] * self._width for row in map(_numbers, rows)]
            numbers = np.reshape(whole, (-1, self._width))
        if self.layout.clock is not None:  # a line that has no time leaves a gap
            timed = np.isfinite(numbers[:, self.layout.clock])
            numbers, where = numbers[timed], where[timed]
        return self.layout.part(numbers, None, where)


def _shape(lines: list[str]) -> tuple[bool, int, int]:
    """Whether commas mark decimals, the numbers in a line (0 if few lines are only numbers), and the banner's lines."""
    rows = [line for line in lines[:_VOTERS] if is_row(line)]
    commas = 2 * sum(bool(re.search(r"\d[\"]?[;\t ]+[\"]?[-+−\d]", row)) and "." not in row for row in rows) > len(rows)
    widths = [len(_numbers(_spaced(line, commas))) for line in lines[:_VOTERS]]
    width, votes = next(iter(Counter(width for width in widths if width >= len(IQ)).most_common(1)), (0, 0))
    return (commas, width, widths.index(width)) if votes and 2 * votes >= len(rows) else (False, 0, 0)


class LabelledLog:
    """Lines with labels, units or a terminal's time stamps, which are read as those of readings are."""

    def __init__(self, path: PathLike, lines: list[str], told: Hints) -> None:
        if told.channels and not set(told.channels).isdisjoint({*IQ, *TIME_UNITS}):
            raise InputError(f"{path}: of a log with labels only D3 to D6 can be read. Skip the rest, and give --rate.")
        self._path, self._told = path, told
        start = self._readings(lines[:_VOTERS], str(path))
        if len(start.line) > 1 and np.diff(start.line).min() >= len(DETECTORS):
            raise InputError(f"{path}: a capture needs each sample on one line. Have the board print them so.")
        self.layout = ColumnLayout([*range(len(DETECTORS))], [Scale(start.unit, start.unit)] * len(DETECTORS))
        self.header_lines = int(start.line[0]) - 1
        self._sound = lines[self.header_lines]

    def _readings(self, lines: list[str], place: str) -> Readings:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SixportWarning)  # lines that are left out get flagged, and named once
            return parse_log(place, "\n".join(lines) + "\n", self._told, swept=False)

    def is_whole(self, line: str) -> bool:
        return is_log(line)

    def last_cells(self, lines: list[str]) -> list[str]:
        return [number[0] for line in lines if (number := re.search(r"[-+\d.,]+$", line[-40:]))]

    def part(self, lines: list[str], first: int) -> Part | None:
        rows, where = numbered_rows(lines, first)
        # Sound lines around them, or the outer rows would be suspected of being cut where only the chunk is.
        padding = [self._sound] * 2
        readings = self._readings(padding + rows + padding, f"{self._path} (counting from line {first} as line 3)")
        place = readings.line - 1 - len(padding)
        inside = (place >= 0) & (place < len(rows))
        values = np.full((len(rows), len(DETECTORS)), np.nan)
        values[place[inside]] = readings.values[inside]
        return Part(values, None, None, where)


Parser = CaptureTable | PlainLog | LabelledLog


def _unix(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _encoding(path: PathLike, start: bytes) -> str:
    """The one in which the start reads as `decode` reads it."""
    start = start if b"\0" in start[:400] else start.rstrip(bytes(range(128, 256)))  # it may end within a character
    text = decode(start, path)
    for name in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be", locale.getencoding(), "cp1252"):
        if _unix(start.decode(name, "replace")).lstrip("\ufeff").startswith(text):
            return name
    return "latin-1"


def _chunks(path: PathLike, file: BufferedReader, progress: Progress | None) -> Iterator[str]:
    """Of whole lines, but for the end of the last."""
    start, size = file.peek(_START)[:_START], os.fstat(file.fileno()).st_size
    stream: BinaryIO = file
    if start.startswith(b"PK\3\4") or is_workbook(start):
        start = sheets_of(read_text(path, MAX_BYTES))[0].encode()
        stream, start, size = BytesIO(start), start[:_START], len(start)
    with TextIOWrapper(stream, _encoding(path, start), "replace", newline="") as reader:
        rest = reader.read(1).lstrip("\ufeff")
        while more := reader.read(_CHUNK):
            text = rest + more
            whole = text.rstrip("\r")  # its line feed may be still to come
            end = max(whole.rfind("\n"), whole.rfind("\r")) + 1
            if not end and len(text) > 2 * _CHUNK and text.strip("\0"):
                raise NotText(f"{path}: it has a line of over {2 * _CHUNK:,} characters. Put each sample on its own.")
            yield _unix(text[:end])
            rest = text[end:][: 2 * _CHUNK]
            if progress and size:
                progress(stream.tell() // 1000, size // 1000)
        yield _unix(rest.rstrip("\x1a\0"))


def _is_recorders(header: Header, told: Hints) -> bool:
    """Whether the header says more than a table's reader would take from it, or the user names a time that it hides."""
    if not {"flags", "frequency"}.isdisjoint(header.meanings):
        return False
    if header.stated_above or header.counted:
        return True
    timed = header.step or header.clock is not None or not TIME_UNITS.keys().isdisjoint(told.channels or ())
    return bool(timed) and TIME_NAMES.keys().isdisjoint(header.meanings)


def _parser(path: PathLike, start: str, told: Hints, rated: bool) -> Parser:
    lines = start.split("\n")
    commas, width, banner = _shape(lines)
    header = header_of(path, lines[:banner], width, commas) if width else None
    if header and _is_recorders(header, told):
        try:
            return PlainLog(path, header, told, rated, commas, banner)
        except InputError:
            if header.counted or TIME_NAMES.keys().isdisjoint(header.meanings):
                raise
    try:
        return CaptureTable(path, start, told)
    except MissingColumns as missing:
        with suppress(MissingColumns):
            return CaptureTable(path, _HASHED_HEADER.sub(" ", start, count=1), told)
        if not missing.found and header:
            return PlainLog(path, header, told, rated, commas, banner)
        if not missing.found and is_log(start):
            return LabelledLog(path, lines, told)
        raise


def _is_cut_short(cell: str, earlier: list[str]) -> bool:
    """Whether a number that ends the file has fewer digits than those above it."""
    shapes = [shape for above in earlier if (shape := _SHAPE.fullmatch(above)) and re.search(r"\d", above)]
    if not shapes or cell.strip().lower() == "nan":
        return False
    if not (last := _SHAPE.fullmatch(cell)) or not re.search(r'\d[\s"]*$', cell):
        return True
    # Where zeros at the end are not printed, the count of digits varies and tells nothing.
    for group in (1, 2):
        digits = {len(shape[group] or "") for shape in shapes}
        if len(digits) == 1 and len(last[group] or "") < min(digits):
            return True
    numbers = [float(shape[0].strip(' \t"').replace(",", ".").replace("−", "-")) for shape in (*shapes, last)]
    steps = np.abs(np.diff(numbers))
    return len(steps) > 1 and len(cell) < len(shapes[-1][0]) and bool(steps[-1] > _JUMP * steps[:-1].max())


def _is_cut(parser: Parser, rows: list[str], ended: bool) -> bool:
    """Whether the last of the rows is. It has `ended` if a line break follows it."""
    if not parser.is_whole(rows[-1]):
        return True
    last = [] if ended else parser.last_cells(rows[-1:])
    return bool(last) and _is_cut_short(last[0], parser.last_cells(rows[:-1]))


def _parts(path: PathLike, parser: Parser, start: str, chunks: Iterator[str]) -> Iterator[Part]:
    # The last lines are held back, as the very last may be cut. `held` ends with what follows the last line break.
    held, first = [""], parser.header_lines + 1
    for chunk in chain(["".join(start.split("\n", parser.header_lines)[parser.header_lines :])], chunks):
        lines = held[:-1] + (held[-1] + chunk).split("\n")
        if (done := lines[:-_RECENT]) and (part := parser.part(done, first)):
            yield part
        held, first = lines[-_RECENT:], first + len(done)
    rows = [place for place, line in enumerate(held) if is_row(line)]
    if rows and _is_cut(parser, [held[place] for place in rows], rows[-1] < len(held) - 1):
        warn(f"{path}, line {first + rows[-1]}: the last row, {held[rows[-1]][:60]!r}, is cut short, and is left out.")
        held = held[: rows[-1]]
    if held and (part := parser.part(held, first)):
        yield part


def text_samples(path: PathLike, file: BufferedReader, told: Hints, rated: bool, progress: Progress | None) -> Samples:
    chunks = (_FAILED_CELL.sub("nan", chunk) for chunk in _chunks(path, file, progress))
    start = next(chunks) + next(chunks, "")
    if recorder := recorder_of(path, start):
        header, clean = recorder
        chunks = ("\n".join(map(clean, chunk.split("\n"))) for chunk in chain([start], chunks))
        start = next(chunks)
    parser = PlainLog(path, header, told, rated, False, 0) if recorder else _parser(path, start, told, rated)
    samples = parser.layout.samples(path, _parts(path, parser, start, chunks), rated)
    if not isinstance(parser, LabelledLog):
        warn_of_unread(path, parser.unread, told)
    if isinstance(parser, CaptureTable):
        return replace(samples, live=parser.live, frequency=parser.frequency, metadata=parser.stated)
    return samples
