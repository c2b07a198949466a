"""I + jQ as a SigMF recording (specification 1.2), written block by block."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import warn
from sixport_daq.core.flags import Flag, flag_names
from sixport_daq.core.units import with_prefix
from sixport_daq.core.version import SOFTWARE
from sixport_daq.files.storage import PathLike, atomic_write

SUFFIXES = (".sigmf-meta", ".sigmf-data")
_EXTENSION = {"name": "sixport", "version": "1.0.0", "optional": True}  # the version of our own keys
_UNEVEN = 0.25  # of a sample's period: further from an even grid than a time column's rounding explains
_MOST_STRETCHES = 1000  # of one flag; beyond it close ones are joined, so that memory and the file stay small


def pair_of(path: PathLike) -> list[Path]:
    """The metadata's file and the data's."""
    name = Path(path)
    stem = name.stem if name.suffix.lower() in SUFFIXES else name.name
    return [name.with_name(stem + suffix) for suffix in SUFFIXES]


class _Stretches:
    """Where one flag is set: rows of the first sample, the one after the last, and how many of them have the flag."""

    def __init__(self) -> None:
        self.rows, self._bridged = np.empty((0, 3), dtype=int), 0

    def add(self, samples: Array) -> None:
        rows = np.concatenate([self.rows, np.column_stack([samples, samples + 1, np.ones_like(samples)])])
        while True:
            first = np.flatnonzero(np.append(True, rows[1:, 0] - rows[:-1, 1] > self._bridged))
            ends, counts = np.maximum.reduceat(rows[:, 1], first), np.add.reduceat(rows[:, 2], first)
            self.rows = rows = np.column_stack([rows[first, 0], ends, counts])
            if len(rows) <= _MOST_STRETCHES:
                return
            self._bridged = 2 * self._bridged + 1


class SigmfWriter:
    """`path` names either file of the pair. Both appear when the `with` block ends without an error.

    Of `metadata`, it keeps "started" (the first sample's date and time), "description" and "calibration".
    """

    def __init__(
        self, path: PathLike, rate: float, frequency: float | None = None, metadata: Mapping[str, Any] | None = None
    ) -> None:
        self.meta_path, self.data_path = pair_of(path)
        self._rate, self._frequency, self._metadata = float(rate), frequency, metadata or {}
        self._count, self._hash, self._timing_error = 0, hashlib.sha512(), 0.0
        self._segments: list[tuple[int, float]] = []  # the first sample of each, and its time
        self._stretches: dict[int, _Stretches] = {}

    def __enter__(self) -> Self:
        with ExitStack() as files:
            self._meta = files.enter_context(atomic_write(self.meta_path))  # renamed last, as it announces the data
            self._data = files.enter_context(atomic_write(self.data_path))
            self._files = files.pop_all()
        return self

    def add(self, iq: Array, flags: Array, time: Array) -> None:
        """The next samples, with their bits of `Flag` and their times in seconds."""
        if not len(iq):
            return
        with np.errstate(over="ignore"):
            data = iq.astype("<c8").tobytes()
        self._data.write(data)
        self._hash.update(data)
        self._follow_time(flags, time)
        present = int(np.bitwise_or.reduce(flags))
        for bit in (flag.value for flag in Flag if flag & present and flag != Flag.GAP):
            self._stretches.setdefault(bit, _Stretches()).add(self._count + np.flatnonzero(flags & bit))
        self._count += len(iq)

    def _follow_time(self, flags: Array, time: Array) -> None:
        starts = flags & Flag.GAP.value != 0
        starts[0] |= not self._segments
        new = [(self._count + int(place), float(time[place])) for place in np.flatnonzero(starts)]
        before = self._segments[-1:]
        first, began = np.array(before + new)[np.cumsum(starts) + len(before) - 1].T
        even = began + (self._count + np.arange(len(time)) - first) / self._rate
        self._timing_error = max(self._timing_error, float(np.abs(time - even).max()))
        self._segments += new

    def __exit__(
        self, kind: type[BaseException] | None, problem: BaseException | None, trace: TracebackType | None
    ) -> None:
        if problem:
            self._files.__exit__(kind, problem, trace)
            return
        with self._files:
            whole = {"global": self._global(), "captures": self._captures(), "annotations": self._annotations()}
            self._meta.write(json.dumps(whole, indent=2, ensure_ascii=True, allow_nan=False).encode() + b"\n")
        if self._uneven:
            warn(f"{self.meta_path}: {self._uneven} SigMF knows one rate only; a .csv keeps each sample's time.")

    @property
    def _uneven(self) -> str:
        if self._timing_error * self._rate <= _UNEVEN:
            return ""
        return f"the samples are uneven in time, up to {with_prefix(self._timing_error, 's', 2)} from the stated rate."

    def _global(self) -> dict[str, Any]:
        description = self._metadata.get("description", "I + jQ from a six-port")
        fields = {
            "core:datatype": "cf32_le",
            "core:version": "1.2.0",
            "core:sample_rate": self._rate,
            "core:recorder": SOFTWARE,
            "core:description": f"{description}; {self._uneven}" if self._uneven else str(description),
            "core:sha512": self._hash.hexdigest(),
            "core:extensions": [_EXTENSION],
            "sixport:timing_error": float(f"{self._timing_error:.3g}"),
        }
        used = self._metadata.get("calibration")
        return fields | ({"sixport:calibration": used} if used else {})

    def _captures(self) -> list[dict[str, Any]]:
        began, segments = None, self._segments or [(0, 0.0)]
        with suppress(ValueError):
            began = datetime.fromisoformat(str(self._metadata.get("started")))
        captures = []
        for first, time in segments:
            elapsed = time - segments[0][1]
            fields: dict[str, Any] = {"core:sample_start": first, "core:global_index": round(elapsed * self._rate)}
            if self._frequency:
                fields["core:frequency"] = float(self._frequency)
            if began and began.tzinfo:  # a time with no zone cannot be put into UTC
                fields["core:datetime"] = (
                    f"{(began + timedelta(seconds=elapsed)).astimezone(UTC):%Y-%m-%dT%H:%M:%S.%fZ}"
                )
            captures.append(fields)
        return captures

    def _annotations(self) -> list[dict[str, Any]]:
        rows = [(row, flag_names(bit)[0]) for bit, found in self._stretches.items() for row in found.rows.tolist()]
        return [
            {"core:sample_start": first, "core:sample_count": end - first, "core:label": name}
            | ({"core:comment": f"{count} of these samples have this flag"} if count < end - first else {})
            for (first, end, count), name in sorted(rows)
        ]
