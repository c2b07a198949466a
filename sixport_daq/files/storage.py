"""Reading text however it was saved, and writing files, whole or entry by entry, so that a failure loses nothing."""

import codecs
import locale
import os
import re
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import BinaryIO

from sixport_daq.core.errors import InputError, warn
from sixport_daq.files.workbook import is_workbook, workbook_text

PathLike = str | os.PathLike[str]
MEGABYTE = 1_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GUESSES = ("cp1252", "latin-1")
_MISREAD = re.compile(r"[^\x00-\x7f]{3}|[ÂÃ][^\x00-\x7f]")  # another script, or damaged UTF-8, read as Western
_SYNC_INTERVAL = 1.0  # seconds. A journal's entry survives a killed process at once, and a power cut after this.


class NotText(InputError):
    """A file is in no encoding of text."""


def unreadable(path: PathLike, problem: OSError) -> InputError:
    return InputError(f"{path}: cannot read it ({problem.strerror}). Check the name and the folder.")


def read_bytes(path: PathLike, limit: int) -> bytes:
    try:
        with Path(path).open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            data = b"" if size > limit else file.read(size + 1 if size else limit + 1)  # a pipe has no size
    except OSError as problem:
        raise unreadable(path, problem) from problem
    if max(size, len(data)) > limit:
        raise InputError(f"{path}: larger than the {limit // MEGABYTE} MB allowed for such a file. Split it.")
    return data


def _encodings(data: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    head = data[:400]
    if head.count(0) > len(head) // 4:
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    # A code page only changes names and comments, never a number.
    return ["utf-8", locale.getencoding(), *_GUESSES]


def decode(data: bytes, path: PathLike) -> str:
    """Text with LF line ends, from UTF-8, UTF-16 or UTF-32 with or without a mark, or a Windows code page."""
    for encoding in _encodings(data):
        with suppress(UnicodeDecodeError):
            text = data.decode(encoding).lstrip("\ufeff").rstrip("\x1a\0")
            if "\0" not in text:
                if encoding in _GUESSES and (odd := _MISREAD.search(text)):
                    line = text.count("\n", 0, odd.start()) + 1
                    warn(f"{path}, line {line}: its code page is unclear, so names may be misspelt. Save it as UTF-8.")
                return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    raise NotText(f"{path}: this is not a text file, or it is damaged. Save it again as plain text (UTF-8).")


def read_text(path: PathLike, limit: int) -> str:
    """A workbook gives its sheets as CSV, in a form that `Table` can take apart again."""
    data = read_bytes(path, limit)
    if is_workbook(data):
        return workbook_text(data, path)
    if data.startswith(b"PK\3\4"):
        raise InputError(
            f"{path}: this is not a text file, but a calibration, a zip archive or a damaged workbook. Check the name, "
            "or save it again."
        )
    return decode(data, path)


def cannot_write(path: PathLike, problem: OSError) -> InputError:
    return InputError(
        f"{path}: cannot write it ({problem.strerror}). Check that the folder exists, is writable and has room, "
        "and that no other program has the file open."
    )


def _beside(path: Path) -> Path:
    return path.parent / f".{path.name[:100]}.{secrets.token_hex(4)}.part"


def check_writable(path: PathLike) -> None:
    """Fail now, not after an hour of measuring."""
    try:
        if Path(path).exists():
            Path(path).open("r+b").close()
        probe = _beside(Path(path))
        try:
            probe.write_bytes(b"\n")
        finally:
            probe.unlink(missing_ok=True)
    except OSError as problem:
        raise cannot_write(path, problem) from problem


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete and on disk."""
    target = Path(os.path.realpath(path))
    partial = _beside(target)
    try:
        if target.exists() and not target.is_file():  # a device must be written to, not replaced
            with target.open("wb") as file:
                yield file
            return
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as problem:
        raise cannot_write(path, problem) from problem
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: PathLike, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())


def check_version(path: PathLike, stated: object, newest: int) -> None:
    if not isinstance(stated, int):
        raise InputError(f"{path}: the format version must be a plain number, like {newest}, not {stated!r}.")
    if not 1 <= stated <= newest:
        raise InputError(f"{path}: format version {stated!r} is not known here (newest: {newest}). Update sixport-daq.")


def timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds")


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
    """A file that grows by whole entries, so that a crash or a full disk costs at most the entry being written."""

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
