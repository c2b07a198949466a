"""A table's rows: cut out of a large text, counted, and told from those that are commented out or sum the others up."""

import csv
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import islice

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.readings import MAX_ROWS, Readings
from sixport_daq.files.cells import from_text_cell
from sixport_daq.files.storage import MEGABYTE, PathLike
from sixport_daq.files.workbook import line_word

LONGEST = 10_000  # characters of a header or a comment that are looked at
_NO_ROW = re.compile(r"\n(?=[#%]|[,;\t ]*\n)")
_ROUNDED = 0.01  # relative; a spreadsheet saves only the digits that it shows
_MOST_FOOTER = 6  # rows below a table that sum it up
_STATISTICS: list[tuple[str, str, Callable[[Array], float]]] = [
    ("sum", "(grand |sub)?tota|sum|gesamt|$", np.sum),
    ("mean", "av(g|erage)|mean|prom|media|mittel|moyenne", np.mean),
    ("median", "median", np.median),
    ("least", "m[ií]n", np.min),
    ("largest", "m[aá]x", np.max),
    ("standard deviation", "std|st\\. ?dev|standard dev|sd$|desv", lambda column: float(np.std(column, ddof=1))),
    ("standard deviation", "std|st\\. ?dev|standard dev|sd$|desv", np.std),
]


def text_lines(text: str) -> Iterator[str]:
    """Line by line, without a second copy of a large text."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + MEGABYTE) + 1 or len(text)
        yield from (line + "\n" for line in text[start:end].removesuffix("\n").split("\n"))
        start = end


def plain_columns(piece: str, separator: str, width: int) -> list[list[str]] | None:
    """Several times faster than `csv`, for lines with no quotes. None unless each is a whole row and nothing else."""
    if not piece.endswith("\n") or any(mark in piece for mark in ("#", "%", "\r", "\0", separator + " ", "\n ")):
        return None
    cells = piece.replace("\n", f"{separator}\n{separator}").split(separator)[:-1]
    rows = piece.count("\n")
    if piece[0] == " " or len(cells) != rows * (width + 1) or cells[width :: width + 1].count("\n") != rows:
        return None
    columns = [cells[place :: width + 1] for place in range(width)]
    return columns if all(map(str.strip, columns[0])) else None


def check_row_count(place: PathLike, text: str, above: int = 0) -> None:
    """Before any row is parsed. `above` lines come before the first row."""
    rows = text.count("\n") + (not text.endswith("\n")) - above
    if rows > MAX_ROWS:
        start = sum(map(len, islice(text_lines(text), above)))
        if rows - sum(1 for _ in _NO_ROW.finditer(text, max(start - 1, 0))) > MAX_ROWS:
            raise InputError(f"{place}: more than {MAX_ROWS:,} rows. Split the file.")


def cells_of(line: str, separator: str) -> list[str]:
    return next(csv.reader([line[:LONGEST].rstrip("\n")], delimiter=separator, skipinitialspace=True), [])


def some_lines(lines: list[int], text: str) -> str:
    """For messages: their numbers in `text`."""
    more = f" and {len(lines) - 5} more" if len(lines) > 5 else ""
    return f"{line_word(text)}{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:5]))}{more}"


def commented_out(name: str, loads: Collection[str]) -> bool:
    """Whether a name is one of the `loads` with a '#' or '%' put before it."""
    return name.startswith(("#", "%")) and any(
        from_text_cell(rest.strip().strip('"')) in loads for rest in (name[1:], name.lstrip("#% "))
    )


def without_commented_out(readings: Readings, standards: Collection[str]) -> Readings:
    """A file alone cannot tell that "#short" is the kit's short with all its rows commented out."""
    settings = readings.metadata.get("settings")
    meant = {*standards, str(settings.get("name")) if isinstance(settings, dict) else ""}  # a sweep records its name
    typed = dict.fromkeys(readings.load[readings.line > 0])
    names = [name for name in typed if name not in meant and commented_out(name, standards)]
    if not names:
        return readings
    kept = readings[~np.isin(readings.load, names)]
    if kept.dark.all():
        raise InputError(f"all readings are commented out, as {names[0]!r} is. Remove the '#', or rename the load.")
    warn(f"the rows of {', '.join(map(repr, names))} are left out after all: they are the kit's, commented out.")
    return kept


def _statistic(name: str, row: int, numbers: Sequence[Array], count: int) -> str:
    """Which one the `row` is of the first `count` rows, in every column; or nothing."""
    for what, words, function in _STATISTICS:
        if re.match(words, name, re.IGNORECASE) and all(
            abs(column[row] - function(column[:count]))
            <= _ROUNDED * max(abs(column[row]), np.abs(column[:count]).mean())
            for column in numbers
        ):
            return what
    return ""


def footer(names: Array, numbers: Sequence[Array]) -> list[str]:
    """What each of the last rows is of those above. The name alone does not tell: a hybrid has a port called "sum"."""
    for count in range(max(len(names) - _MOST_FOOTER, 2), len(names)) if numbers else ():
        kinds = [_statistic(names[row], row, numbers, count) for row in range(count, len(names))]
        # A load called "max" may well be the largest of all, so extremes count only beside other statistics.
        if all(kinds) and set(kinds) - {"least", "largest"}:
            return kinds
    return []
