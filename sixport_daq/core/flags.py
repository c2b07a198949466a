"""Why a reading or a point is doubtful. Arrays hold the bits; files and users see the names."""

from collections.abc import Iterable
from enum import IntFlag
from functools import cache

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, suggest


class Flag(IntFlag):
    SATURATED = 1
    WEAK = 2
    UNLOCKED = 4
    UNLEVELLED = 8
    OUTSIDE_LAW = 16
    DISAGREE = 32
    COARSE_GRID = 64
    AMBIGUOUS = 128
    UNSTABLE = 256
    NOISY = 512
    PHASE_SLIP = 1024
    NO_VALUE = 2048
    GAP = 4096
    BAND_EDGE = 8192
    NO_RESONANCE = 16384
    FROZEN = 32768
    DEAD_CHANNEL = 65536
    HUM = 131072
    INTERFERENCE = 262144
    UNSETTLED = 524288
    CUT = 1048576
    NO_DARK = 2097152
    OFF_TARGET = 4194304
    MISFIT = 8388608
    JUMP = 16777216


_BY_NAME = {name.lower().replace("_", "-"): int(flag) for name, flag in Flag.__members__.items()}


@cache
def flag_names(bits: int) -> tuple[str, ...]:
    return tuple(name for name, bit in _BY_NAME.items() if bits & bit)


def flag_bits(names: Iterable[str]) -> int:
    bits = 0
    for name in names:
        if name not in _BY_NAME:
            raise InputError(f"{name!r} is not a flag. {suggest(name, _BY_NAME)}")
        bits |= _BY_NAME[name]
    return bits


class FlaggedPoints:
    """Of any result that has `flag_bits` for each of its points."""

    flag_bits: Array

    @property
    def flags(self) -> list[tuple[str, ...]]:
        return [flag_names(bits) for bits in self.flag_bits.tolist()]

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self.flag_bits)} points, {np.count_nonzero(self.flag_bits)} flagged>"
