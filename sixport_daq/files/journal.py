"""A file that grows by whole entries, so that a crash or a full disk costs at most the entry being written."""

import os
import time
from contextlib import suppress
from itertools import count
from pathlib import Path

from sixport_daq.files.storage import PathLike, cannot_write

_SYNC_INTERVAL = 1.0  # seconds. Each entry survives a killed process at once, and a power cut after this.


def move_aside(path: PathLike) -> Path | None:
    """Give an existing file the first free numbered name, and return that."""
    source = Path(path)
    if not source.is_file():
        return None
    free = next(new for n in count(1) if not (new := source.with_suffix(f".{n}{source.suffix}")).exists())
    try:
        return source.rename(free)
    except OSError as problem:
        raise cannot_write(path, problem) from problem


class Journal:
    def __init__(self, path: PathLike) -> None:
        self._path, self._synced = path, time.monotonic()
        try:
            self._file = Path(path).open("ab", buffering=0)  # noqa: SIM115
        except OSError as problem:
            raise cannot_write(path, problem) from problem
        self._length = os.fstat(self._file.fileno()).st_size

    def append(self, text: str) -> None:
        data, written = text.encode(), 0
        try:
            while written < len(data):
                written += self._file.write(data[written:])
        except OSError as problem:
            with suppress(OSError):
                self._file.truncate(self._length)
            raise cannot_write(self._path, problem) from problem
        self._length += written
        if time.monotonic() - self._synced > _SYNC_INTERVAL:
            self.sync()

    def sync(self) -> None:
        self._synced = time.monotonic()
        with suppress(OSError):  # not every file system can
            os.fsync(self._file.fileno())

    def close(self) -> None:
        if not self._file.closed:
            self.sync()
            self._file.close()
