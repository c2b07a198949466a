"""Samples as a source holds them, before their times and values have been judged."""

import os
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.capture import BLOCK
from sixport_daq.core.errors import InputError
from sixport_daq.files.storage import MEGABYTE, PathLike

_IN_MEMORY = 4 * MEGABYTE  # a spool that is larger goes to the disk


class Part(NamedTuple):
    values: Array  # (samples, channels)
    time: Array | None = None  # (samples,) in seconds
    flags: Array | None = None
    lines: Array | None = None  # where each sample stands in a text, or 0


Reader = Callable[[int, int], Part]  # from the first sample up to the second


@dataclass(frozen=True, eq=False)
class Samples:
    name: str
    channels: int
    unit: str
    length: int
    read: Reader
    timed: bool = False
    rate: float | None = None  # as the source states it
    live: bool = False  # timed by a computer's clock as they came
    frequency: float | None = None
    metadata: dict[str, Any] = field(default_factory=dict)

    def parts(self) -> Iterator[tuple[int, Part]]:
        for first in range(0, self.length, BLOCK):
            yield first, self.read(first, min(first + BLOCK, self.length))

    def where(self, index: int) -> str:
        lines = self.read(index, index + 1).lines
        return f"{self.name}, " + (f"sample {index}" if lines is None or not lines[0] else f"line {lines[0]}")


def no_rate(name: object) -> InputError:
    return InputError(
        f"{name} has no times, so its rate is needed. Give the samples a second, like --rate 500Hz (in Python, `rate`)."
    )


def byte_reader(path: PathLike) -> Callable[[int, int], bytes]:
    """Gives so many bytes from an offset. No file stays open, which on Windows would lock it; nor is one mapped."""
    whole = Path(os.path.realpath(path))

    def read(offset: int, size: int) -> bytes:
        try:
            with whole.open("rb") as file:
                file.seek(offset)
                data = file.read(size)
        except OSError as problem:
            raise InputError(f"{path}: cannot read it again ({problem.strerror}). Leave it where it is.") from problem
        if len(data) < size:
            raise InputError(f"{path} has become shorter since it was opened. Open it again.")
        return data

    return read


def spooled(parts: Iterable[Part], channels: int, timed: bool) -> tuple[int, Reader]:
    """How many samples there are, and their reader. They lie in a nameless file, which is gone however we end."""
    row = np.dtype([("values", float, channels), ("time", float), ("lines", np.int64), ("flags", np.int64)])
    file, lock = tempfile.SpooledTemporaryFile(_IN_MEMORY), threading.Lock()  # noqa: SIM115

    def read(first: int, end: int) -> Part:
        with lock:
            file.seek(first * row.itemsize)
            rows = np.frombuffer(file.read((end - first) * row.itemsize), row)
        return Part(rows["values"].copy(), rows["time"].copy() if timed else None, rows["flags"], rows["lines"])

    weakref.finalize(read, file.close)
    for part in parts:
        rows = np.zeros(len(part.values), row)
        for name, column in zip(Part._fields, part, strict=True):
            rows[name] = 0 if column is None else column
        try:
            file.write(rows.tobytes())
            file.flush()
        except OSError as problem:
            raise InputError(
                f"cannot keep the samples in {tempfile.gettempdir()} ({problem.strerror}). Make room there, or name "
                "another folder in the environment variable TMPDIR."
            ) from problem
    return file.tell() // row.itemsize, read
