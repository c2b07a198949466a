"""Tables of numbers as text, quickly. Python's own formatting would take most of the time of a large `solve`."""

from collections.abc import Sequence

import numpy as np
from pydantic import ConfigDict, TypeAdapter

from sixport_daq.core.arrays import Array

_NUMBERS = TypeAdapter(list[float], config=ConfigDict(ser_json_inf_nan="constants"))
_TENS = np.array([float(10**power) for power in range(23)])  # those that a float holds exactly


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

    A JSON writer prints the shortest text that gives a float back, which for a rounded one is its digits.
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
