"""A monitor's samples as results CSV, one row at a time."""

import sys
from typing import Any

import numpy as np

from sixport_daq.core.errors import warn
from sixport_daq.core.flags import flag_bits
from sixport_daq.core.results import Points, Sample
from sixport_daq.core.storage import PathLike, timestamp
from sixport_daq.files.journal import Journal, move_aside
from sixport_daq.files.results import csv_header, csv_rows


class MonitorLog:
    """With no path it goes to standard output. An earlier log is kept under a numbered name."""

    def __init__(self, path: PathLike | None, metadata: dict[str, Any], displacement: bool) -> None:
        self._path, self._metadata = path, metadata
        self._more = ("elapsed (s)", "unwrapped phase (deg)", "displacement (m)")[: 3 if displacement else 2]
        self._journal: Journal | None = None
        self._started = False

    def add(self, sample: Sample) -> None:
        def column(value: object) -> Any:
            return np.array([value])

        point = Points(
            column(sample.frequency),
            column(sample.gamma),
            {source: column(part) for source, part in sample.budget.items()},
            column(flag_bits(sample.flags)),
            *map(column, (sample.load, sample.time, sample.disagreement, sample.detectors)),
            metadata=self._metadata | {"measured": timestamp(sample.time)},
        )
        more = (sample.elapsed, sample.unwrapped_phase, sample.displacement)[: len(self._more)]
        text = csv_rows(point, *map(column, more))
        if not self._started:
            text, self._started = csv_header(point, self._more) + text, True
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
