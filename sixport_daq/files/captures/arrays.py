"""Captures that are a matrix of numbers: NumPy arrays, .npy files, and WAV files as fractions of full scale.

SciPy's reader of WAV loads or maps a whole file, and the standard library's knows neither floats nor RF64.
"""

import os
import re
import struct
from collections.abc import Callable
from dataclasses import replace
from tokenize import TokenError
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import ArrayLike

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.flags import Flag
from sixport_daq.core.readings import DETECTORS
from sixport_daq.core.units import convert
from sixport_daq.files.captures.columns import IQ, TIME, TIME_UNITS, Columns, places
from sixport_daq.files.captures.samples import Part, Samples, byte_reader
from sixport_daq.files.log_format import SKIP, Hints
from sixport_daq.files.storage import PathLike

NPY_MARK = b"\x93NUMPY"
_BY_WIDTH = {2: IQ, 3: (TIME, *IQ), 4: DETECTORS, 5: (TIME, *DETECTORS)}

WAV_MARKS = (b"RIFF", b"RF64", b"BW64")
_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_SIZES = {_PCM: (1, 2, 3, 4), _FLOAT: (4, 8)}  # bytes of one number
_MOST_CHUNKS = 1000  # before the samples
_ID3_TAG = 128  # bytes, which some programs append outside any chunk
Rows = Callable[[int, int], Array]  # gives a range of a (samples, columns) matrix


def matrix_samples(
    name: str, shape: tuple[int, int], rows: Rows, told: Hints, rails: tuple[float, ...] = ()
) -> Samples:
    """A number at one of the two `rails` is clipped."""
    columns, scale = told.channels or _BY_WIDTH[shape[1]], told.unit
    signals, clock = places(name, columns, shape[1])
    in_order = signals == list(range(shape[1]))

    def read(first: int, end: int) -> Part:
        numbers = rows(first, end)
        values, flags = (numbers if in_order else numbers[:, signals]), None
        if rails and (values.min() <= rails[0] or values.max() >= rails[1]):
            flags = Flag.SATURATED.value * np.asarray(((values <= rails[0]) | (values >= rails[1])).any(axis=1))
        time = None if clock is None else convert(numbers[:, clock].astype(float), TIME_UNITS[columns[clock]], "s")
        values = values.astype(float, order="C")
        return Part(scale(values) if scale else values, time, flags)

    return Samples(name, len(signals), scale.target if scale else "", shape[0], read, timed=clock is not None)


def _samples_axis(name: str, shape: tuple[int, ...], dtype: np.dtype[Any], columns: Columns | None) -> int:
    if dtype.kind not in "iufc":
        raise InputError(f"{name} holds {dtype.name} items, and a capture needs plain numbers. Convert it to floats.")
    widths = [1] if dtype.kind == "c" else [len(columns)] if columns else list(_BY_WIDTH)
    for axis in (0, 1) if len(shape) == 2 else ():
        if shape[1 - axis] in widths:
            return axis
    if len(shape) == 1 and dtype.kind == "c":
        return 0
    wanted = "(samples, 4) for D3 to D6 or (samples, 2) for I and Q, with or without a column of seconds in front"
    wanted = f"(samples, {len(columns)}) for the channels given" if columns else wanted
    raise InputError(f"{name} has the shape {shape}. A capture is {wanted}; or one row of complex numbers.")


def _numpy_samples(name: str, shape: tuple[int, int], dtype: np.dtype[Any], rows: Rows, told: Hints) -> Samples:
    def parted(first: int, end: int) -> Array:
        numbers = rows(first, end)
        return np.hstack([numbers.real, numbers.imag])

    if dtype.kind == "c":
        return matrix_samples(name, (shape[0], len(IQ)), parted, told)
    rails = (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else ()
    return matrix_samples(name, shape, rows, told, rails)


def array_samples(source: ArrayLike) -> Samples:
    name = "the array"
    if hasattr(source, "units") and hasattr(source, "magnitude"):  # NumPy would drop the unit, and mV would pass for V
        raise InputError(f"{name} has a unit attached. Give plain numbers in volts or watts, like `x.m_as('V')`.")
    try:
        masked = isinstance(source, np.ma.MaskedArray)
        array = np.ma.filled(np.ma.asarray(source) * 1.0, np.nan) if masked else np.asarray(source)
    except (TypeError, ValueError) as problem:
        raise InputError(f"{name} is no table of numbers. Give every channel the same number of samples.") from problem
    axis = _samples_axis(name, array.shape, array.dtype, None)
    matrix = array[:, None] if array.ndim == 1 else array.T if axis else array
    return _numpy_samples(name, matrix.shape[:2], matrix.dtype, lambda first, end: matrix[first:end], Hints())


def npy_samples(path: PathLike, file: BinaryIO, told: Hints) -> Samples:
    """Only the header is left to NumPy, so nothing is unpickled or mapped."""
    try:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, fortran, dtype = read_header(file)
    except (ValueError, SyntaxError, TokenError) as problem:
        raise InputError(f"{path}: the header of this .npy file is damaged. Save it again.") from problem
    axis, start, read = _samples_axis(str(path), shape, dtype, told.channels), file.tell(), byte_reader(path)
    stated, width, size = shape[axis], 1 if len(shape) == 1 else shape[1 - axis], dtype.itemsize
    interleaved = width == 1 or fortran == bool(axis)
    held = (os.fstat(file.fileno()).st_size - start) // size
    length = min(stated, held // width if interleaved else max(held - (width - 1) * stated, 0))
    if length < stated:
        warn(f"{path} is cut short: only {length:,} of its {stated:,} samples are whole, and those are read.")

    def rows(first: int, end: int) -> Array:
        if interleaved:
            data = read(start + first * width * size, (end - first) * width * size)
            return np.frombuffer(data, dtype).reshape(-1, width)
        offsets = [start + (column * stated + first) * size for column in range(width)]
        return np.column_stack([np.frombuffer(read(offset, (end - first) * size), dtype) for offset in offsets])

    return _numpy_samples(str(path), (length, width), dtype, rows, told)


def _wav_chunks(file: BinaryIO) -> tuple[dict[bytes, bytes], int]:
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


def wav_samples(path: PathLike, file: BinaryIO, told: Hints) -> Samples:
    try:
        chunks, stated = _wav_chunks(file)
        kind, width, rate, _, frame, bits = struct.unpack_from("<HHIIHH", chunks[b"fmt "])
        if kind == _EXTENSIBLE:
            valid, _, kind = struct.unpack_from("<HIH", chunks[b"fmt "], 18)
            bits = valid or bits
        size, odd = divmod(frame, width)
    except (struct.error, KeyError, ZeroDivisionError) as problem:
        raise InputError(f"{path}: this is no WAV file, or its header is damaged. Export it again.") from problem
    if odd or size not in _SIZES.get(kind, ()) or not 1 < bits <= 8 * size:
        raise InputError(f"{path}: its samples are compressed, or of an unknown kind. Export it as PCM or as floats.")
    if not told.channels and width not in (len(IQ), len(DETECTORS)):
        remedy = f"Name them, like --channels D3,D4,D5,D6{f',{SKIP}' * min(width - 4, 12)}."
        raise InputError(
            f"{path} has {width} channel{'s' * (width > 1)}, and a capture has four (D3 to D6) or two (I and Q). "
            + (remedy if width > len(DETECTORS) else "Record two or four, or name I and Q with --channels.")
        )
    start, read = file.tell(), byte_reader(path)

    def rows(first: int, end: int) -> Array:
        return _fractions(read(start + first * frame, (end - first) * frame), kind, size).reshape(-1, width)

    top = 1 - 2.0 ** (1 - bits)
    shape, rails = (_true_size(path, file, stated, frame) // frame, width), (-top, top) if kind == _PCM else ()
    return replace(matrix_samples(str(path), shape, rows, told, rails), rate=float(rate) or None)
