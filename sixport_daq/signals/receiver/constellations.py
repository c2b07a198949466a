"""The modulations: their points, the nearest point to a symbol, and how well symbols keep to the points."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import erfc

from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.errors import InputError, suggest

ORDERS = {"bpsk": 2, "qpsk": 4, "8psk": 8, "16qam": 16, "32qam": 32, "64qam": 64, "128qam": 128, "256qam": 256}
_OTHER_NAMES = {"2psk": "bpsk", "4psk": "qpsk", "4qam": "qpsk"}
_CROSSES = {32: (5, 3), 128: (11, 7)}  # on the grid of odd numbers: the largest coordinate, and that beside a corner
_FADED = 0.3  # of its radius: a PSK symbol nearer to the centre has no phase worth the name


def known_modulation(name: str) -> str:
    """ "64-QAM" and "QAM64" are "64qam"."""
    plain = re.sub(r"^(qam|psk)(\d+)$", r"\2\1", re.sub(r"[\s_-]", "", str(name).lower()))
    if (plain := _OTHER_NAMES.get(plain, plain)) not in ORDERS:
        raise InputError(f"{name!r} is not a modulation that can be received. {suggest(plain, ORDERS)}")
    return plain


@dataclass(frozen=True)
class Constellation:
    """Its mean power is 1. QAM stands upright; PSK has a point at the angle `turn`."""

    name: str
    turn: float = 0.0

    @property
    def order(self) -> int:
        return ORDERS[self.name]

    @property
    def is_psk(self) -> bool:
        return self.name.endswith("psk")

    @property
    def symmetry(self) -> float:
        """The smallest rotation, in radians, that decisions cannot show."""
        return 2 * np.pi / (self.order if self.is_psk else 4)

    @property
    def _edges(self) -> tuple[int, int]:
        side = round(self.order**0.5) - 1
        return _CROSSES.get(self.order, (side, side))

    @cached_property
    def points(self) -> Array:
        if self.is_psk:
            return np.exp(1j * (self.turn + self.symmetry * np.arange(self.order)))
        outer, inner = self._edges
        axis = np.arange(-outer, outer + 1, 2)
        grid = (axis[:, None] + 1j * axis).ravel()
        grid = grid[np.minimum(abs(grid.real), abs(grid.imag)) <= inner]
        return np.asarray(grid / np.sqrt(abs2(grid).mean()))

    @cached_property
    def spacing(self) -> float:
        """Between neighbouring points."""
        return float(np.abs(self.points[1:] - self.points[0]).min())

    def nearest(self, symbols: Array) -> Array:
        if self.is_psk:
            steps = np.rint((np.angle(symbols) - self.turn) / self.symmetry).astype(int)
            return np.asarray(self.points[steps % self.order])
        (outer, inner), half = self._edges, self.spacing / 2
        xy = np.ascontiguousarray(symbols).view(float) / half
        odd = np.minimum(np.maximum(2 * np.floor(xy / 2) + 1, -outer), outer)
        if inner < outer:  # in a missing corner, the smaller coordinate gives way
            pairs, size = odd.reshape(-1, 2), np.abs(xy).reshape(-1, 2)
            rows = np.flatnonzero(np.abs(pairs).min(axis=1) > inner)
            smaller = rows, size[rows].argmin(axis=1)
            pairs[smaller] = np.copysign(inner, pairs[smaller])
        return np.asarray((odd * half).view(complex))

    def coherence(self, symbols: Array, meant: Array) -> Array:
        """For each symbol: 1 on its point, -1 at the edge of its cell and beyond; 0 on average for random symbols."""
        if self.is_psk:
            off = np.minimum(np.abs(np.angle(symbols * meant.conj())) * self.order, np.pi)
            return np.where(abs2(symbols) > _FADED**2, np.cos(off), -1.0)
        error = (symbols - meant) * (2 * np.pi / self.spacing)
        return np.asarray(np.cos(np.minimum(np.abs([error.real, error.imag]), np.pi)).mean(axis=0))

    def coherence_in(self, noise: float) -> float:
        """Its mean, in Gaussian noise of this power."""
        return float(np.exp(-noise * (self.order**2 / 4 if self.is_psk else (np.pi / self.spacing) ** 2)))

    def error_rate(self, noise: float) -> float:
        """The share of wrong decisions in Gaussian noise of this power, by the nearest neighbours."""
        neighbours = np.isclose(np.abs(self.points[:, None] - self.points), self.spacing).sum() / self.order
        return min(float(neighbours * erfc(self.spacing / 2 / np.sqrt(max(noise, 1e-30))) / 2), 1 - 1 / self.order)
