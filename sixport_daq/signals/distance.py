"""A target's distance, from whatever holds its Γ over frequency."""

import os
from collections.abc import Iterable
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.foreign import Network, in_hertz, is_network
from sixport_daq.core.results import Points, parameter
from sixport_daq.files.networks import as_path
from sixport_daq.files.storage import PathLike
from sixport_daq.results.sweep import NPortSweep
from sixport_daq.summaries.distance import Distance, GammaTrace, check_target, locate

SweepLike = Network | NPortSweep | PathLike | tuple[ArrayLike, ArrayLike]
_Number = complex | float | int | None


def distance(
    sweep: SweepLike,
    background: SweepLike | complex | None = None,
    velocity_factor: float = 1.0,
    reflection_phase: float | str | None = None,
) -> Distance:
    """The distance of the strongest echo in a Sweep, a file of results, or a pair of arrays (frequency, Γ).

    Of a two-port, S11 is taken.
    `background` is a sweep without the target, or a number; with none, a constant fixed reflection is fitted.
    `reflection_phase` is the target's in degrees, 180 for metal. Without it the slope alone is used.
    """
    check_target(velocity_factor, reflection_phase)
    caveats: list[str] = []
    trace = _trace(sweep, "the sweep", caveats)
    empty = background if isinstance(background, _Number) else _trace(background, "the background", caveats)
    target = locate(trace, empty, velocity_factor, reflection_phase, caveats)
    for caveat in caveats:
        warn(caveat)
    return target


def _trace(source: SweepLike, name: str, caveats: list[str]) -> GammaTrace:
    if isinstance(source, str | os.PathLike) or is_network(source):
        name, source = str(as_path(source)), NPortSweep.read(as_path(source))
    if isinstance(source, Points):
        return GammaTrace.of(parameter(source, "S11"), name, caveats)
    try:
        arrays = [*map(in_hertz, cast(Iterable[object], source))]
        frequency, gamma = np.array(arrays, dtype=complex).reshape(2, len(arrays[0]))
    except (TypeError, ValueError, LookupError):
        raise InputError(f"{name} must be a Sweep, a file, or two arrays of one length: (frequency, Γ).") from None
    zero = np.zeros(len(gamma), dtype=int)
    return GammaTrace.of(Points(frequency.real, gamma, {}, zero, zero.astype(str), zero, zero), name, caveats)
