"""Workbooks (.xlsx, .xlsm, .xlsb, .xls, .ods) as the text of their sheets: row n of a sheet is line n of its text."""

import csv
import io
import re
import zipfile
from contextlib import suppress
from typing import Any, Self

from sixport_daq.core.errors import InputError

_OLE = b"\xd0\xcf\x11\xe0"  # starts an .xls file, and any workbook that has a password
_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_MOST_UNPACKED = 1_000_000_000  # bytes
_MOST_CELLS = 30_000_000  # of the rectangle around a sheet's cells, all of which the library holds in memory
_CELL = re.compile(rb'c r="([A-Z]{1,3})(\d{1,7})"')
_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


class SheetText(str):
    """One sheet as CSV."""

    name: str


class WorkbookText(str):
    """All visible sheets that hold anything, one after the other."""

    sheets: list[SheetText]

    def __new__(cls, sheets: list[SheetText]) -> Self:
        text = super().__new__(cls, "".join(sheets))
        text.sheets = sheets
        return text


def sheets_of(text: str) -> list[str]:
    """A text file counts as one sheet."""
    return [*text.sheets] if isinstance(text, WorkbookText) else [text]


def place_of(path: object, text: str) -> str:
    """For messages: the file, and the sheet if `text` is one."""
    return f"{path}, sheet {text.name!r}" if isinstance(text, SheetText) else str(path)


def line_word(text: str) -> str:
    return "row" if isinstance(text, SheetText) else "line"


def is_workbook(data: bytes) -> bool:
    """By content, as a calibration is a zip file too."""
    if data.startswith(b"PK\3\4"):
        with (
            suppress(zipfile.BadZipFile, ValueError, NotImplementedError),
            zipfile.ZipFile(io.BytesIO(data)) as archive,
        ):
            return not _MEMBERS.isdisjoint(archive.namelist())
    return data.startswith(_OLE)


def _check_size(data: bytes, path: object) -> None:
    """The library ends the whole program when it runs out of memory, so it must not be given the chance."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MOST_UNPACKED:
            raise InputError(f"{path}: this workbook is too large to open. Save its table as CSV.")
        for name in (name for name in archive.namelist() if name.startswith("xl/worksheets/")):
            columns, rows = {b"A"}, 0
            for cell in _CELL.finditer(archive.read(name)):
                columns.add(cell[1])
                rows = max(rows, int(cell[2]))
            last = max(columns, key=lambda letters: (len(letters), letters))
            if rows * sum((letter - 64) * 26**place for place, letter in enumerate(last[::-1])) > _MOST_CELLS:
                raise InputError(
                    f"{path}: a sheet reaches to column {last.decode()} and row {rows}, which is too far. "
                    "Delete the cells outside its table, or save that as CSV."
                )


def _cell_text(value: object) -> str:
    if not isinstance(value, float):
        return " ".join(str(value).splitlines()).replace("\0", "")
    text = repr(value).removesuffix(".0")
    return text + "0" if _LIKE_THOUSANDS.fullmatch(text) else text  # beside cells with "51,64", 2.405 is still no 2405


def _sheet_text(sheet: Any, merged: list[tuple[tuple[int, int], tuple[int, int]]]) -> SheetText:
    rows = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, _) in merged:
        for row in rows[top + 1 : bottom + 1]:  # such as one name beside all the rows of a load
            row[left : left + 1] = rows[top][left : left + 1]
    margin = sheet.start[1] if sheet.start else 0
    lines = io.StringIO()
    csv.writer(lines, lineterminator="\n").writerows(map(_cell_text, row[margin:]) for row in rows)
    text = SheetText(lines.getvalue())
    text.name = sheet.name
    return text


def workbook_text(data: bytes, path: object) -> WorkbookText:
    """A formula gives the value that was saved with it."""
    import python_calamine as calamine

    def text_of(name: str) -> SheetText | None:
        try:
            sheet = book.get_sheet_by_name(name, load_merged_cells=True)
            return _sheet_text(sheet, sheet.merged_cell_ranges or [])
        except calamine.MergedCellsNotSupported:  # in OpenDocument
            return _sheet_text(book.get_sheet_by_name(name, load_merged_cells=False), [])

    try:
        if not data.startswith(_OLE):
            _check_size(data, path)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        shown = (calamine.SheetTypeEnum.WorkSheet, calamine.SheetVisibleEnum.Visible)
        names = [sheet.name for sheet in book.sheets_metadata if (sheet.typ, sheet.visible) == shown]
        sheets = [text for name in names if (text := text_of(name))]
    except (InputError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as problem:  # a panic of the library is no Exception
        raise InputError(
            f"{path}: cannot open it as a workbook. It is damaged or has a password. Save it again, or as CSV."
        ) from problem
    if not sheets:
        raise InputError(f"{path}: no visible sheet of this workbook holds anything. Check that it is the right file.")
    return WorkbookText(sheets)
