"""Tables of what is worked out from Γ, such as permittivities or resonances: CSV under a format's name and version."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.core.errors import InputError
from sixport_daq.files.cells import number_rows, text_cell
from sixport_daq.files.metadata import metadata_lines
from sixport_daq.files.storage import PathLike, write_text

_DIGITS, _MORE_DIGITS = 7, 12


def check_table_path(path: PathLike | None, what: str) -> None:
    if path is not None and Path(path).suffix.lower() != ".csv":
        raise InputError(f"{path}: {what} is saved as .csv. End the name in that.")


def _cells(heading: str, column: ArrayLike) -> list[str]:
    values = np.asarray(column)
    if values.dtype.kind in "OU":
        return [text_cell(text) for text in values.tolist()]
    is_long = heading.endswith("(Hz)") or heading in ("unix time (s)", "elapsed (s)")
    return number_rows([(values, _MORE_DIGITS if is_long else _DIGITS)])


def table_lines(
    name: str, version: int, metadata: Mapping[str, Any], columns: Mapping[str, ArrayLike]
) -> tuple[str, str]:
    """The head, and the rows. `name` is the format's, and `columns` has numbers or text under each heading."""
    rows = zip(*(_cells(*column) for column in columns.items()), strict=True)
    head = metadata_lines({"format": name, "version": version}, metadata) + ",".join(map(text_cell, columns))
    return head + "\n", "".join(",".join(row) + "\n" for row in rows)


def write_table(
    path: PathLike, name: str, version: int, metadata: Mapping[str, Any], columns: Mapping[str, ArrayLike]
) -> None:
    write_text(path, "".join(table_lines(name, version, metadata, columns)))
