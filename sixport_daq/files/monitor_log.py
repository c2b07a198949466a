"""A monitor's samples as results CSV, one row at a time."""

import sys
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import SixportWarning, warn
from sixport_daq.core.results import PARAMETERS, Points, Sample
from sixport_daq.files.result_reading import ALIASES, ESSENTIAL, result_columns, table_text
from sixport_daq.files.results import csv_text
from sixport_daq.files.storage import Journal, PathLike, move_aside
from sixport_daq.files.table import Batch, Table


class Log:
    """With no path it goes to standard output. An earlier log is kept under a numbered name."""

    def __init__(self, path: PathLike | None) -> None:
        self._path, self.started = path, False
        self._journal: Journal | None = None

    def append(self, text: str) -> None:
        if not self.started:
            self.started = True
            if self._path and (earlier := move_aside(self._path)):
                warn(f"the earlier {self._path} is kept as {earlier}.")
            self._journal = Journal(self._path) if self._path else None
        if self._journal:
            self._journal.append(text)
        else:
            print(text, end="", file=sys.stdout, flush=True)

    def close(self) -> None:
        if self._journal:
            self._journal.close()


class MonitorLog(Log):
    def __init__(self, path: PathLike | None, metadata: dict[str, Any], displacement: bool) -> None:
        super().__init__(path)
        self._metadata = metadata
        self._more = ("elapsed (s)", "unwrapped phase (deg)", "displacement (m)")[: 3 if displacement else 2]

    def add(self, sample: Sample) -> None:
        more = dict(zip(self._more, (sample.elapsed, sample.unwrapped_phase, sample.displacement), strict=False))
        self.append("".join(csv_text(Points.from_points([sample], self._metadata), not self.started, more)))


def _columns(table: Table, batch: Batch) -> dict[str, Array]:
    """All of them, so that a row of totals is left out here as it is from the results."""
    metres = {"displacement": table.numbers(batch, "displacement", {"nan": np.nan, "": np.nan})}
    others = {name: cells for name, cells in batch.cells.items() if name not in metres}
    return result_columns(table, replace(batch, cells=others)) | metres


def read_displacements(paths: Iterable[PathLike]) -> Array:
    """Of logs that were read as results: all their rows in turn; none unless every log has that column."""
    columns, aliases = [], ALIASES | {"displacement": "displacement"}
    with warnings.catch_warnings(action="ignore", category=SixportWarning):  # each has been given once
        for path in paths:
            text = table_text(path)
            if text is None or "displacement" not in Table(path, text, aliases, ()).units:
                return np.empty(0)
            table = Table(path, text, aliases, ESSENTIAL)
            table.units["displacement"] = table.units["displacement"].lower()  # no target moves by megametres
            metres = table.in_unit("displacement", table.gather(_columns)["displacement"], ("m",))[0]
            columns.append(metres[:: len(PARAMETERS) if "parameter" in table.unknown_units else 1])
    return np.concatenate(columns)
