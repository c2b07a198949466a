"""What is sent: the constellations, the training and what it can calibrate, and the pulse with its matched filter."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.special import erfc

from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.errors import InputError, suggest

ORDERS = {"bpsk": 2, "qpsk": 4, "8psk": 8, "16qam": 16, "32qam": 32, "64qam": 64, "128qam": 128, "256qam": 256}
_OTHER_NAMES = {"2psk": "bpsk", "4psk": "qpsk", "4qam": "qpsk"}
_CROSSES = {32: (5, 3), 128: (11, 7)}  # on the grid of odd numbers: the largest coordinate, and that beside a corner
_FADED = 0.3  # of its radius: a PSK symbol nearer to the centre has no phase worth the name

FEWEST = 32  # symbols: fewer match some stretch of any long capture by chance
PROBE = 128  # symbols that are searched for; over more, phase noise and clock offset spoil the match
_THIN = 0.05  # of their RMS: symbols that keep so close to a line or a circle are on it
_ON_POINT = 0.05  # of the spacing; it allows for symbols that were written with two decimals
_REPEATING = 0.9  # a correlation with itself, a few symbols on, at which the training has no one place
_SHIFTS = 8  # symbols, over which that is looked for
_SAME_POWER = 0.15  # by which the RMS of a few hundred symbols may differ from their constellation's
_PAYLOAD = 64  # symbols that are needed to tell the constellation's size

_PHASES = 4096  # instants in a symbol for which the taps are kept; rounding to them adds 0.01 % of EVM
_NUDGE = 1e-6  # symbols
_TAIL = 5.5  # over the roll-off: the symbols on each side that leave about 0.03 % of interference
_HALF_SPANS = (10, 48)  # symbols, at least and at most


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


def _thickness(*columns: Array) -> float:
    """The RMS of the combination of these columns that varies least."""
    return float(np.sqrt(max(np.linalg.eigvalsh(np.cov(columns))[0], 0)))


def on_line(symbols: Array) -> bool:
    return _thickness(symbols.real, symbols.imag) < _THIN


def _on_circle(symbols: Array) -> bool:
    return _thickness(symbols.real, symbols.imag, abs2(symbols)) < _THIN


def check_training(name: str, symbols: Array, modulation: str, learns_laws: bool) -> None:
    """`symbols` have unit power. `learns_laws` if four detectors are to be calibrated from them alone."""
    if len(symbols) < FEWEST:
        raise InputError(
            f"{name}: {len(symbols)} training symbols are too few to find and to calibrate on. Send at least "
            f"{FEWEST}, and better 256."
        )
    probe = symbols[:PROBE] - symbols[:PROBE].mean()
    alike = max(abs(np.vdot(probe[:-shift], probe[shift:])) / (len(probe) - shift) for shift in range(1, _SHIFTS + 1))
    if (power := abs2(probe).mean()) < _THIN**2 or alike > _REPEATING * power:
        raise InputError(
            f"{name}: the first {len(probe)} training symbols repeat a short pattern, so they fix neither timing nor "
            "carrier. Use random symbols, or start the file after the pattern."
        )
    if modulation != "bpsk" and on_line(symbols):
        raise InputError(
            f"{name}: the training symbols all lie on one line, so they cannot calibrate for {modulation}, which "
            f"leaves it. Train with {modulation} symbols."
        )
    if learns_laws and modulation.endswith("qam") and _on_circle(symbols):
        raise InputError(
            f"{name}: the training symbols all lie on one circle, so they cannot calibrate the detectors for "
            f"{modulation}, which leaves it. Train with {modulation} symbols, or give a stored calibration (--cal)."
        )
    if not _sizes_on_points(symbols, constellation_for(modulation, symbols)):
        fitting = next((other for other in ORDERS if _sizes_on_points(symbols, constellation_for(other, symbols))), "")
        if ORDERS.get(fitting, 0) > ORDERS[modulation]:
            raise InputError(
                f"{name}: the training symbols are {fitting}, and do not lie on the points of {modulation}. Check the "
                "modulation, and that this is the right file."
            )


def constellation_for(modulation: str, symbols: Array) -> Constellation:
    """PSK is turned as the training is: QPSK may lie on the axes or between them."""
    order = ORDERS[modulation]
    if not modulation.endswith("psk"):
        return Constellation(modulation)
    mean = np.mean(np.exp(1j * order * np.angle(symbols)))
    return Constellation(modulation, float(np.angle(mean) / order) if abs(mean) > 0.5 else np.pi / 4 * (order == 4))


def _sizes_on_points(symbols: Array, constellation: Constellation) -> list[float]:
    """Each RMS of the constellation at which all the symbols are points of it."""
    sizes = []
    for size in np.abs(symbols).max() / np.unique(np.abs(constellation.points).round(9)):
        points = constellation.nearest(symbols / size)
        size = np.vdot(points, symbols).real / abs2(points).sum()
        if np.sqrt(abs2(symbols / size - points).mean()) < _ON_POINT * constellation.spacing:
            sizes.append(float(size))
    return sizes


def size_of(constellation: Constellation, symbols: Array, payload: Array) -> float:
    """The constellation's RMS on the scale of the training `symbols`.

    QPSK training may be any four points of QAM, or have its mean power. The `payload` that follows tells which.
    """
    sizes = _sizes_on_points(symbols, constellation)
    own = [size for size in sizes if abs(size - 1) < 2 * _SAME_POWER]
    if constellation.is_psk or (own and not _on_circle(symbols)):
        return own[0] if own else 1.0
    alone = (size for name in ORDERS for size in _sizes_on_points(symbols, constellation_for(name, symbols)))
    sizes.append(next(alone, 1.0))  # the same mean power as the training's own constellation
    if len(payload) < _PAYLOAD:
        return min(sizes, key=lambda size: abs(size - 1))
    measured, early = float(np.sqrt(abs2(payload).mean())), payload[: 2 * _PAYLOAD]
    near = [size for size in sizes if abs(size / measured - 1) < _SAME_POWER] or [measured]
    return max(near, key=lambda size: constellation.coherence(early / size, constellation.nearest(early / size)).mean())


def root_raised_cosine(t: Array, rolloff: float) -> Array:
    """Of unit energy, with `t` in symbols. Written with sinc functions, it has no singular points."""
    quarter = np.pi / 4
    edges = np.sinc(rolloff * t + 0.25) * np.cos(np.pi * t + quarter)
    edges += np.sinc(rolloff * t - 0.25) * np.cos(np.pi * t - quarter)
    return np.asarray((1 - rolloff) * np.sinc((1 - rolloff) * t) + rolloff * edges)


class MatchedFilter:
    def __init__(self, rolloff: float, period: float) -> None:
        """`period` is the samples in a symbol."""
        self.period = period
        self.half = int(np.ceil(np.clip(_TAIL / rolloff, *_HALF_SPANS) * period))  # samples
        self._offsets = np.arange(-self.half, self.half + 1, dtype=np.int32)
        fractions = np.linspace(0, 1, int(_PHASES / period) + 1)
        t = (self._offsets - fractions[:, None]) / period
        self._taps, earlier = root_raised_cosine(np.array([t, t - _NUDGE]), rolloff) / period
        self._slopes = (earlier - self._taps) / _NUDGE

    def reach(self, error: float) -> int:
        """Samples beyond which the loss of all signal on one side changes a symbol by less than `error`, RMS."""
        beyond = np.cumsum(self._taps[0, : self.half] ** 2) * self.period
        return self.half - int(np.searchsorted(beyond, error**2))

    def at(self, instants: Array, samples: int, slope: bool = False) -> csr_array:
        """The matrix (instants, samples) that filters. The instants, in samples, keep `half` from both ends.

        With `slope`, it gives what the output gains for each symbol that it is taken later.
        """
        whole = np.floor(instants).astype(np.int32)
        if whole.min() < self.half or whole.max() + self.half >= samples:
            raise IndexError("the filter reaches beyond the samples")
        taps = (self._slopes if slope else self._taps)[np.rint((instants - whole) * (len(self._taps) - 1)).astype(int)]
        rows = np.arange(len(whole) + 1, dtype=np.int32) * len(self._offsets)
        return csr_array((taps.ravel(), (whole[:, None] + self._offsets).ravel(), rows), (len(whole), samples))
