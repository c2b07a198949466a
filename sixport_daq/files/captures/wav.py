"""Captures in WAV files, as fractions of full scale.

SciPy's reader loads or maps a whole file, and the standard library's knows neither floats nor RF64.
"""

import os
import re
import struct
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.readings import DETECTORS
from sixport_daq.files.captures.arrays import matrix_samples
from sixport_daq.files.captures.columns import IQ, Columns, channel_names
from sixport_daq.files.captures.samples import Samples, byte_reader
from sixport_daq.files.channels import SKIP, Scale
from sixport_daq.files.storage import PathLike

WAV_MARKS = (b"RIFF", b"RF64", b"BW64")
_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_SIZES = {_PCM: (1, 2, 3, 4), _FLOAT: (4, 8)}  # bytes of one number
_MOST_CHUNKS = 1000  # before the samples
_ID3_TAG = 128  # bytes, which some programs append outside any chunk


def _chunks(file: BinaryIO) -> tuple[dict[bytes, bytes], int]:
    """The start of each chunk before the samples, and the samples' stated size. The file is left at their start."""
    chunks: dict[bytes, bytes] = {}
    file.seek(12)
    for _ in range(_MOST_CHUNKS):
        name, size = struct.unpack("<4sI", file.read(8))
        if name == b"data":
            return chunks, struct.unpack_from("<Q", chunks[b"ds64"], 8)[0] if b"ds64" in chunks else size
        chunks[name] = file.read(min(size, 40))
        file.seek(size + size % 2 - len(chunks[name]), os.SEEK_CUR)
    raise struct.error


def _true_size(path: PathLike, file: BinaryIO, stated: int, frame: int) -> int:
    """A recorder writes the size when it stops. One that was cut off has left none, or an earlier one."""
    start = file.tell()
    held = os.fstat(file.fileno()).st_size - start
    if stated <= held:
        rest = held - stated - stated % 2
        file.seek(start + stated + stated % 2)
        after = file.read(8)
        is_chunk = re.match(rb"[\w ]{4}", after) and int.from_bytes(after[4:], "little") <= rest
        if rest < frame or is_chunk or (after.startswith(b"TAG") and rest == _ID3_TAG):
            return stated
    warn(
        f"{path}: its header states {stated // frame:,} samples and it holds {held // frame:,}, as when a recording is "
        "cut off. All that it holds are read."
    )
    return held


def _fractions(data: bytes, kind: int, size: int) -> Array:
    if kind == _FLOAT:
        return np.frombuffer(data, f"<f{size}")
    if size == 1:
        return np.frombuffer(data, np.uint8) / 128 - 1
    if size == 3:  # as the upper bytes of four
        wide = np.zeros((len(data) // 3, 4), np.uint8)
        wide[:, 1:] = np.frombuffer(data, np.uint8).reshape(-1, 3)
        data, size = wide.tobytes(), 4
    return np.asarray(np.frombuffer(data, f"<i{size}") / 2.0 ** (8 * size - 1))


def wav_samples(path: PathLike, file: BinaryIO, columns: Columns | None, scale: Scale | None) -> Samples:
    try:
        chunks, stated = _chunks(file)
        kind, width, rate, _, frame, bits = struct.unpack_from("<HHIIHH", chunks[b"fmt "])
        if kind == _EXTENSIBLE:
            valid, _, kind = struct.unpack_from("<HIH", chunks[b"fmt "], 18)
            bits = valid or bits
        size, odd = divmod(frame, width)
    except (struct.error, KeyError, ZeroDivisionError) as problem:
        raise InputError(f"{path}: this is no WAV file, or its header is damaged. Export it again.") from problem
    if odd or size not in _SIZES.get(kind, ()) or not 1 < bits <= 8 * size:
        raise InputError(f"{path}: its samples are compressed, or of an unknown kind. Export it as PCM or as floats.")
    if not columns and width not in (len(IQ), len(DETECTORS)):
        remedy = f"Name them, like --channels D3,D4,D5,D6{f',{SKIP}' * min(width - 4, 12)}."
        raise InputError(
            f"{path} has {width} channel{'s' * (width > 1)}, and a capture has four (D3 to D6) or two (I and Q). "
            + (remedy if width > len(DETECTORS) else "Record two or four, or name I and Q with --channels.")
        )
    start, read = file.tell(), byte_reader(path)

    def rows(first: int, end: int) -> Array:
        return _fractions(read(start + first * frame, (end - first) * frame), kind, size).reshape(-1, width)

    top = 1 - 2.0 ** (1 - bits)
    shape, rails = (_true_size(path, file, stated, frame) // frame, width), (-top, top) if kind == _PCM else None
    samples = matrix_samples(str(path), shape, rows, columns or channel_names(width), scale, rails)
    return replace(samples, rate=float(rate) or None)
