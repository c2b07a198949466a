"""The number or the name in a table's cell, read and written.

A number may have either decimal mark, groups of thousands, and a unit. A name must stay text in a spreadsheet.
"""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np
from pydantic import ConfigDict, TypeAdapter

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.units import convert

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_WITH_UNIT = re.compile(r"([-+−]?[\d.,][\d.,\s'’]*?(?:e[-+]?\d+)?)\s*([a-zµμ]?(?:hz|v|w)|dbm?|°[cf])", re.IGNORECASE)
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_NEEDS_QUOTES = re.compile(r'^[#%]|[",;\t\n\r]')
_INVISIBLE = {0xA0: " ", 0x202F: " ", 0x200B: "", 0xFEFF: ""}  # or names that look alike would be two loads
_NUMBERS = TypeAdapter(list[float], config=ConfigDict(ser_json_inf_nan="constants"))
_TENS = np.array([float(10**power) for power in range(23)])  # those that a float holds exactly


def number_and_unit(cell: str) -> tuple[str, str]:
    return (match[1], match[2]) if len(cell) < 100 and (match := _WITH_UNIT.fullmatch(cell)) else (cell, "")


def decimal_mark(cells: Iterable[str], separator: str) -> str:
    """The one in numbers that cannot be read as groups of thousands, or "?"."""
    numbers = (number_and_unit(cell)[0] for cell in cells)
    telling = [
        n for n in numbers if re.fullmatch(r"[-+−]?\d*[.,]\d+(?:[eE][-+]?\d+)?", n) and not _GROUPED.fullmatch(n)
    ]
    commas = sum("," in number for number in telling)
    return "," if 2 * commas > len(telling) else "." if telling or separator == "," else "?"


def number_in(cell: str, name: str, mark: str, separator: str) -> float:
    """NaN if it is no finite number. `name` is the column's."""
    plain = re.sub(r"(?<=\d)[\s'’](?=\d{3})", "", cell.replace("−", "-"))
    grouped = _GROUPED.fullmatch(plain)
    if grouped and (len(re.findall("[.,]", plain)) > 1 or (mark != "?" and grouped[1] != mark)):
        if len(re.findall("[.,]", plain)) == 1 and name != "frequency":
            raise InputError(f"{name} is {cell!r}, but the other numbers have a decimal {mark!r}. Use one mark.")
        plain = plain.replace(grouped[1], "")
    elif grouped and mark == "?" and (grouped[1], separator) not in ((",", ";"), (".", "\t")):
        raise InputError(f"{name} is {cell!r}: is {grouped[1]!r} for decimals or thousands? Add a digit.")
    with suppress(ValueError):
        if math.isfinite(value := float(plain.replace(",", "."))) and "_" not in plain:
            return value
    return math.nan


def in_columns_unit(value: float, unit: str, columns_unit: str) -> float:
    """NaN unless the two are the same, or differ only by a prefix."""
    if unit.lower() == columns_unit.lower():
        return value
    for base in ("Hz", "V", "W"):
        with suppress(InputError):
            if all(name.lower().endswith(base.lower()) and "db" not in name.lower() for name in (unit, columns_unit)):
                return float(convert(value, unit, base) / convert(1.0, columns_unit, base))
    return math.nan


@lru_cache(maxsize=8192)
def text_cell(text: str) -> str:
    """A cell that a spreadsheet shows as text, and that no reader takes for a comment."""
    if _FORMULA.match(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def from_text_cell(cell: str) -> str:
    cell = cell.translate(_INVISIBLE).strip()
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def to_digits(values: Array, digits: Array) -> Array:
    """The float nearest to each value's first `digits`. One of the two factors is 1, so it is rounded only once."""
    with np.errstate(all="ignore"):
        places = digits - 1 - np.floor(np.log10(np.abs(values)))
        ordinary = np.abs(places) < len(_TENS)  # all else keeps every digit
        places = np.where(ordinary, places, 0).astype(int)
        up, down = _TENS[np.maximum(places, 0)], _TENS[np.maximum(-places, 0)]
        return np.where(ordinary, np.rint(values * up / down) * down / up, values)


def number_rows(columns: Sequence[tuple[Array, int]]) -> list[str]:
    """Comma-separated, from each column's values and significant digits.

    Python's own formatting would take most of the time of a large `solve`. A JSON writer prints the shortest text that
    gives a float back, which for a rounded one is its digits.
    """
    values, digits = zip(*columns, strict=True)
    table = to_digits(np.column_stack(values).astype(float), np.array(digits))
    if not len(table):
        return []
    # One flat list, cut into rows as bytes, is much faster than a list of rows or a search for ".0,".
    characters = np.frombuffer(_NUMBERS.dump_json(table.ravel().tolist())[1:], np.uint8).copy()
    ends = np.append(np.flatnonzero(characters == ord(",")), len(characters) - 1)
    characters[ends[len(columns) - 1 :: len(columns)]] = ord("\n")
    whole = ends[(characters[ends - 2] == ord(".")) & (characters[ends - 1] == ord("0"))]
    characters[whole - 2] = characters[whole - 1] = ord(" ")
    text = characters.tobytes().replace(b" ", b"").replace(b"N", b"n").decode()  # JSON has NaN
    return (text.replace("Infinity", "inf") if np.isinf(table).any() else text).split("\n")[:-1]
