"""Bits: text of 0 and 1, or the bytes of a `.bin` file, each from its highest bit down."""

import os
import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.files.storage import MEGABYTE, PathLike, atomic_write, read_bytes, read_text
from sixport_daq.files.table import SHEET_ERROR

_MOST_BITS = 100 * MEGABYTE
_ROW = 64  # bits in a line of text
_REMARK = re.compile(r"#.*")
_HEADING = re.compile(r"""\A[\s,;"]*bits?\b""", re.IGNORECASE)
# As NumPy and spreadsheets write them.
_WHOLE = re.compile(r"(?<![\d.])([01])(?:\.0+(?:e\+0+)?|e\+0+)(?![\d.])", re.IGNORECASE)
# A spreadsheet's empty or failed cell, which would shift all later bits.
_HOLE = re.compile(rf'^(?:""|(?:[01][01,;\t]*)?{SHEET_ERROR.pattern})(?=[,;\t]|$)', re.MULTILINE)
_STRANGER = re.compile(r"""[^01\s,;"'\[\]]""")


def _is_binary(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".bin"


def _parsed(path: PathLike, text: str) -> Array:
    if hole := _HOLE.search(text):
        line = text.count("\n", 0, hole.start()) + 1
        raise InputError(f"{path}, line {line}: a cell is empty or has failed, so a bit is missing. Fill it in.")
    text = _WHOLE.sub(r"\1", _HEADING.sub(lambda found: "\n" * found[0].count("\n"), _REMARK.sub("", text)))
    if stranger := _STRANGER.search(text):
        line = text.count("\n", 0, stranger.start()) + 1
        raise InputError(
            f"{path}, line {line}: {stranger[0]!r} is not a bit. Write only 0 and 1, with no other column, and # "
            "before a remark. To use a file's own bytes, end its name in .bin."
        )
    codes = np.frombuffer(text.encode(), dtype=np.uint8)
    return np.asarray(codes[(codes | 1) == ord("1")] & 1)


def read_bits(path: PathLike) -> Array:
    """(bits,) of 0 and 1."""
    if _is_binary(path):
        bits = np.unpackbits(np.frombuffer(read_bytes(path, _MOST_BITS // 8), dtype=np.uint8))
    else:
        bits = _parsed(path, read_text(path, _MOST_BITS))
    if not len(bits):
        raise InputError(f"{path}: there are no bits in it.")
    return bits


def as_bits(source: PathLike | ArrayLike) -> Array:
    """A file's bits, those of `bytes`, or a row of 0 and 1."""
    if isinstance(source, str | os.PathLike):
        return read_bits(source)
    try:
        bits = np.unpackbits(np.frombuffer(source, np.uint8)) if isinstance(source, bytes) else np.asarray(source)
    except ValueError:
        bits = np.empty(0)
    if bits.ndim != 1 or not len(bits) or not np.isin(bits, (0, 1)).all():
        raise InputError("the bits must be a file's name, bytes, or one row of 0 and 1.")
    return bits.astype(np.uint8)


class BitsFile(ExitStack):
    """It takes its name once the `with` block has ended well. Zeros fill up the last byte of a `.bin` file."""

    def __init__(self, path: PathLike) -> None:
        super().__init__()
        self._binary, self._waiting = _is_binary(path), np.empty(0, dtype=np.uint8)
        self._file = self.enter_context(atomic_write(path))
        self.callback(lambda: self._write(self._waiting[None]) if len(self._waiting) else None)

    def _write(self, rows: Array) -> None:
        text = np.column_stack([rows + ord("0"), np.full(len(rows), ord("\n"))]).astype(np.uint8)
        self._file.write((np.packbits(rows) if self._binary else text).tobytes())

    def add(self, bits: Array) -> None:
        bits = np.append(self._waiting, bits)
        whole = len(bits) // _ROW * _ROW
        self._write(bits[:whole].reshape(-1, _ROW))
        self._waiting = bits[whole:]
