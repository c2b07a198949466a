"""Captures in NumPy arrays and .npy files."""

import os
from collections.abc import Callable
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
from sixport_daq.files.channels import Scale
from sixport_daq.files.storage import PathLike

NPY_MARK = b"\x93NUMPY"
_BY_WIDTH = {2: IQ, 3: (TIME, *IQ), 4: DETECTORS, 5: (TIME, *DETECTORS)}


def matrix_samples(
    name: str,
    shape: tuple[int, int],
    rows: Callable[[int, int], Array],
    columns: Columns,
    scale: Scale | None,
    rails: tuple[float, float] | None,
) -> Samples:
    """`rows` gives a range of a (samples, columns) matrix. A number at one of the `rails` is clipped."""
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


def _numpy_samples(
    name: str,
    shape: tuple[int, int],
    dtype: np.dtype[Any],
    rows: Callable[[int, int], Array],
    columns: Columns | None = None,
    scale: Scale | None = None,
) -> Samples:
    def parted(first: int, end: int) -> Array:
        numbers = rows(first, end)
        return np.hstack([numbers.real, numbers.imag])

    if dtype.kind == "c":
        return matrix_samples(name, (shape[0], len(IQ)), parted, columns or IQ, scale, None)
    rails = (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else None
    return matrix_samples(name, shape, rows, columns or _BY_WIDTH[shape[1]], scale, rails)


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
    return _numpy_samples(name, (len(matrix), matrix.shape[1]), matrix.dtype, lambda first, end: matrix[first:end])


def npy_samples(path: PathLike, file: BinaryIO, columns: Columns | None, scale: Scale | None) -> Samples:
    """Only the header is left to NumPy, so nothing is unpickled or mapped."""
    try:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, fortran, dtype = read_header(file)
    except (ValueError, SyntaxError, TokenError) as problem:
        raise InputError(f"{path}: the header of this .npy file is damaged. Save it again.") from problem
    axis, start, read = _samples_axis(str(path), shape, dtype, columns), file.tell(), byte_reader(path)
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

    return _numpy_samples(str(path), (length, width), dtype, rows, columns, scale)
