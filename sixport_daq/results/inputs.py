"""Whatever holds Γ over frequency, as Points: for the functions that take our results or any analyser's."""

import os
from collections.abc import Iterable
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.core.errors import InputError
from sixport_daq.core.foreign import Network, in_hertz, is_network
from sixport_daq.core.results import Points, parameter
from sixport_daq.files.networks import as_path
from sixport_daq.files.storage import PathLike
from sixport_daq.results.sweep import NPortSweep

SweepLike = Network | NPortSweep | PathLike | tuple[ArrayLike, ArrayLike]


def reflection_of(source: SweepLike, name: str, which: str = "S11") -> tuple[Points, str]:
    """Its Γ, or of a two-port the parameter `which`; and what messages call it, which is `name` unless it is a file."""
    points, name = points_of(source, name)
    return parameter(points, which), name


def points_of(source: SweepLike, name: str) -> tuple[Points, str]:
    """The same with all its ports."""
    if isinstance(source, str | os.PathLike) or is_network(source):
        name, source = str(as_path(source)), NPortSweep.read(as_path(source))
    if isinstance(source, Points):
        return source, name
    try:
        arrays = [*map(in_hertz, cast(Iterable[object], source))]
        frequency, gamma = np.array(arrays, dtype=complex).reshape(2, len(arrays[0]))
    except (TypeError, ValueError, LookupError):
        raise InputError(f"{name} must be a Sweep, a file, or two arrays of one length: (frequency, Γ).") from None
    zero = np.zeros(len(gamma), dtype=int)
    return Points(frequency.real, gamma, {}, zero, zero.astype(str), zero, zero), name
