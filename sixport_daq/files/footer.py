"""Rows below a table that sum it up, and are no data."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from sixport_daq.core.arrays import Array

_ROUNDED = 0.01  # relative; a spreadsheet saves only the digits that it shows
_MOST = 6  # such rows
_STATISTICS: list[tuple[str, str, Callable[[Array], float]]] = [
    ("sum", "(grand |sub)?tota|sum|gesamt|$", np.sum),
    ("mean", "av(g|erage)|mean|prom|media|mittel|moyenne", np.mean),
    ("median", "median", np.median),
    ("least", "m[ií]n", np.min),
    ("largest", "m[aá]x", np.max),
    ("standard deviation", "std|st\\. ?dev|standard dev|sd$|desv", lambda column: float(np.std(column, ddof=1))),
    ("standard deviation", "std|st\\. ?dev|standard dev|sd$|desv", np.std),
]


def _statistic(name: str, row: int, numbers: Sequence[Array], count: int) -> str | None:
    for what, words, function in _STATISTICS:
        if re.match(words, name, re.IGNORECASE) and all(
            abs(column[row] - function(column[:count]))
            <= _ROUNDED * max(abs(column[row]), np.abs(column[:count]).mean())
            for column in numbers
        ):
            return what
    return None


def footer(names: Array, numbers: Sequence[Array]) -> list[str]:
    """What each of the last rows is of those above. The name alone does not tell: a hybrid has a port called "sum"."""
    for count in range(max(len(names) - _MOST, 2), len(names)) if numbers else ():
        found = [_statistic(names[row], row, numbers, count) for row in range(count, len(names))]
        # A load called "max" may well be the largest of all, so extremes count only beside other statistics.
        if all(found) and set(found) - {"least", "largest"}:
            return [*filter(None, found)]
    return []
