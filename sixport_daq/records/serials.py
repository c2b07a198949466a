"""Serial numbers: what one may be, lists of them, and how one is written in a file's name and in a table."""

import re
from collections.abc import Iterable
from pathlib import Path

from sixport_daq.core.errors import InputError
from sixport_daq.files.cells import from_text_cell
from sixport_daq.files.rows import cells_of
from sixport_daq.files.storage import MEGABYTE, PathLike, read_text
from sixport_daq.files.table import heading_key
from sixport_daq.files.workbook import line_word, place_of, sheets_of

MOST_DEVICES, _LONGEST, _IN_FILE_NAME = 10_000, 100, 40
_HEADING = re.compile(r"(serial|serien|s/?n$|n(umero|o|º|°)?(de)?serie)\D*")
_HEADING_WITHIN = 20  # lines
_RANGE = re.compile(r"(.*?)(\d{1,30})\.\.(?:\1)?(\d{1,30})")
_ROUNDED = re.compile(r"\d[.,]\d+E\+\d\d", re.IGNORECASE)
# A spreadsheet would make a number, a date or a truth value of these. A short whole number comes back as it was.
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_CONVERTED = re.compile(rf"(?![1-9]\d{{0,10}}$)(?:(?=.*\d)(?:[\W\de]|{_MONTH}|[ap]m?$)+|true|false)", re.IGNORECASE)


def checked_serial(serial: object) -> str:
    """A scanner may send control characters before and after it, and between the fields of a GS1 code."""
    if not isinstance(serial, str | int):
        raise InputError(f"a serial number is text, not {serial!r}.")
    text = re.sub(r"[\x00-\x1a\x1c-\x1f\xa0\u202f]", " ", re.sub("[\u200b\ufeff]", "", str(serial))).strip()
    if not 0 < len(text) <= _LONGEST or not text.isprintable():
        raise InputError(f"{text[:_LONGEST]!r} is no serial number, which has 1 to {_LONGEST} printable characters.")
    return text


def in_file_name(serial: str) -> str:
    """A hint for the eye, behind a running number. So neither CON nor ../x is a path, and ab does not replace AB."""
    return re.sub(r"[^A-Za-z0-9-]+", "_", serial)[:_IN_FILE_NAME]


def for_spreadsheet(serial: str) -> str:
    """With an apostrophe before one like 00123, 1E5 or 3-14. `text_cell` puts one before a formula."""
    return "'" + serial if serial[0] not in "=+-@'" and _CONVERTED.fullmatch(serial) else serial


def _from_cell(cell: str) -> str:
    cell = from_text_cell(cell)
    return cell[1:] if len(cell) > 1 and for_spreadsheet(cell[1:]) == cell else cell


def _each_once(listed: Iterable[tuple[str, object]]) -> list[str]:
    """Each comes with its place, for messages."""
    serials: dict[str, None] = {}
    for place, entry in listed:
        try:
            serial = checked_serial(entry)
        except InputError as problem:
            raise InputError(f"{place}: {problem}") from None
        if serial in serials:
            raise InputError(f"{place}: {serial!r} is listed twice. List each device once.")
        if len(serials) == MOST_DEVICES:
            raise InputError(f"{place}: a batch has {MOST_DEVICES:,} devices at most. Split the list.")
        serials[serial] = None
    return [*serials]


def _column(lines: list[str]) -> tuple[int, str, int] | None:
    """How many lines end with the header, its separator, and the place of the serial numbers."""
    for number, line in enumerate(lines[:_HEADING_WITHIN], 1):
        separator = max(",;\t", key=line.count)
        places = [n for n, cell in enumerate(cells_of(line, separator)) if _HEADING.fullmatch(heading_key(cell))]
        if places and not line.startswith("# "):
            return number, separator, places[0]
    return None


def _read_list(path: PathLike) -> Iterable[tuple[str, str]]:
    sheets = sheets_of(read_text(path, 10 * MEGABYTE))
    text = next((sheet for sheet in sheets if _column(sheet.split("\n"))), sheets[0])
    above, separator, column = _column(lines := text.split("\n")) or (0, "", 0)
    headings = len(cells_of(lines[above - 1], separator)) if above else 1
    for number, line in enumerate(lines[above:], above + 1):
        place = f"{place_of(path, text)}, {line_word(text)} {number}"
        cells = [*map(_from_cell, cells_of(line, separator if headings > 1 else max(",;\t", key=line.count)))]
        if not any(cells) or line.startswith("# "):
            continue
        if line.count('"') % 2 and re.search(r'(^|[,;\t])"', line):
            raise InputError(f"{place}: a quoted cell does not end in this line. Remove its line break.")
        if rounded := _ROUNDED.fullmatch("".join(cells[column : column + 1])) or _ROUNDED.fullmatch(line.strip()):
            raise InputError(f"{place}: a spreadsheet has rounded this to {rounded[0]}. Format the column as text.")
        if any(cells[headings:]):
            raise InputError(f"{place}: there are several columns. Head one 'serial', or quote one that has a comma.")
        yield place, "".join(cells[column : column + 1])


def serial_list(given: PathLike | Iterable[str]) -> list[str]:
    """From a list, a range like "SN001..SN020", or a file with one in each line or a column headed "serial"."""
    if isinstance(given, str) and (span := _RANGE.fullmatch(given)) and not Path(given).is_file():
        numbers = range(int(span[2]), int(span[3]) + 1)
        serials = _each_once((given, f"{span[1]}{number:0{len(span[2])}}") for number in numbers)
    elif isinstance(given, str) or not isinstance(given, Iterable):
        serials = _each_once(_read_list(given))
    else:
        serials = _each_once((f"entry {number} of the list", one) for number, one in enumerate(given, 1))
    if not serials:
        raise InputError(f"{given}: there is no serial number in this. Give one in each line, or like SN001..SN020.")
    return serials
