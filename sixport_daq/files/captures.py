"""Captures, from files and from arrays."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.core.capture import BLOCK, Block, Capture
from sixport_daq.core.units import Quantity, parse
from sixport_daq.files.storage import PathLike


def as_capture(source: Capture | PathLike | ArrayLike, rate: Quantity | None = None) -> Capture:
    """What a caller gave: a Capture, or (samples, 4) readings, (samples, 2) I and Q or complex samples."""
    if isinstance(source, Capture):
        return source
    values, hertz = np.asarray(source), parse(rate or 1.0, "Hz")
    if np.iscomplexobj(values):
        values = np.column_stack([values.real, values.imag])

    def blocks() -> Iterator[Block]:
        for first in range(0, len(values), BLOCK):
            part = values[first : first + BLOCK].astype(float)
            yield Block(first, (first + np.arange(len(part))) / hertz, part, np.zeros(len(part), dtype=int))

    return Capture("the array", values.shape[1], "", hertz, len(values), blocks)
