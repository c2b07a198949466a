"""Tables with a row for each sample, written block by block."""

import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from types import TracebackType
from typing import Any, Self

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.flags import flag_names
from sixport_daq.files.metadata import metadata_lines
from sixport_daq.files.storage import PathLike, atomic_write

_DIGITS = 9  # significant; more than any ADC gives
_TIME_DIGITS = 16  # a Unix time keeps its microseconds
_ROWS = 8192  # formatted at once, so that a large block costs no more memory than a small one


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


class SampleTable:
    """The file takes its name only once the `with` block has ended well. With no path, the table is printed.

    `headings` name the columns of numbers. A column `flags` follows them.
    """

    def __init__(
        self,
        path: PathLike | None,
        format_name: str,
        metadata: Mapping[str, Any],
        headings: Sequence[str],
        version: int = 1,
    ) -> None:
        self._path, self._headings = path, headings
        self._header = sample_header(format_name, version, metadata, headings)
        self._stack = ExitStack()
        self._write: Callable[[str], object] = sys.stdout.write

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            if self._path is not None:
                file = stack.enter_context(atomic_write(self._path))
                self._write = lambda text: file.write(text.encode())
            self._write(self._header)
            self._stack = stack.pop_all()
        return self

    def add(self, columns: Sequence[Array], flags: Array) -> None:
        """A (samples,) array for each heading, and the samples' bits of `Flag`."""
        for first in range(0, len(flags), _ROWS):
            rows = slice(first, first + _ROWS)
            self._write(sample_rows(self._headings, [np.asarray(column)[rows] for column in columns], flags[rows]))

    def __exit__(
        self, kind: type[BaseException] | None, problem: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._stack.__exit__(kind, problem, trace)
