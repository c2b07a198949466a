"""What a user knows of the junction, from whichever source they have."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sixport_daq.calibration.known.given import GivenJunction
from sixport_daq.calibration.known.typed_junction import TYPED, check_pairs, read_typed
from sixport_daq.core.errors import InputError
from sixport_daq.core.model import Junction
from sixport_daq.files.storage import PathLike
from sixport_daq.files.touchstone import read_touchstone

JunctionSource = PathLike | Sequence[PathLike] | Junction
_ANALYSER = 0.005  # of Re and Im of each S-parameter, from an ordinary analyser and its cables


def _from_constants(junction: Junction) -> GivenJunction:
    name, pairs = "the Junction", np.asarray(junction.pairs, dtype=complex)
    if pairs.shape[-2:] != (4, 2) or pairs.size != 8:
        raise InputError(
            f"a Junction states no frequency, so its pairs must have the shape (4, 2), not {pairs.shape}. "
            "For a band, give an .s6p file."
        )
    check_pairs(name, pairs.reshape(4, 2))
    note = "the constants state no frequency, and are taken to hold at any."
    return GivenJunction(name, None, pairs=pairs.reshape(1, 4, 2), pair_uncertainty=TYPED, notes=(note,))


def read_junction(source: JunctionSource, ports: str | None = None) -> GivenJunction:
    """From an .s6p file, typed constants or a `Junction`."""
    if isinstance(source, Junction):
        return _from_constants(source)
    paths = [source] if isinstance(source, str | os.PathLike) else list(source)
    if len(paths) != 1 or ports:
        raise InputError("give one file for the junction, with its ports in the order generator, DUT, D3 to D6.")
    if Path(paths[0]).suffix.lower() != ".s6p":
        return read_typed(paths[0])
    data = read_touchstone(paths[0], ports=6)
    return GivenJunction(data.name, data.frequency, data.s, np.full((6, 6), _ANALYSER))
