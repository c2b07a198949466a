"""What is sent, as modulator and receiver agree on it: constellations and their bits, training, OFDM and the pulse.

bits -> symbols -> with the training before them, or in OFDM's blocks: chips -> one root-raised-cosine pulse for each
"""

import re
from dataclasses import dataclass
from functools import cache, cached_property
from numbers import Integral, Real

import numpy as np
from scipy.special import erfc

from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.errors import InputError, suggest

ORDERS = {"bpsk": 2, "qpsk": 4, "8psk": 8, "16qam": 16, "32qam": 32, "64qam": 64, "128qam": 128, "256qam": 256}
_OTHER_NAMES = {"2psk": "bpsk", "4psk": "qpsk", "4qam": "qpsk"}
_CROSSES = {32: (5, 3), 128: (11, 7)}  # on the grid of odd numbers: the largest coordinate, and that beside a corner
_FADED = 0.3  # of its radius: a PSK symbol nearer to the centre has no phase worth the name

TRAINING = 256  # symbols of the standard training
_REGISTER, _TAP = 15, 14  # of the pseudo-random bits: x¹⁵ + x¹⁴ + 1
_SEED = (1, 0, 0, 1, 0, 1, 0, 1, 0, 0, 1, 1, 1, 0, 1)
_FILL_FROM = 16384  # the pseudo-random bit from which a last symbol or block is filled up

_SUBCARRIERS = (32, 1024)  # at least and at most
_USED = 13 / 32  # of the subcarriers, on each side of the middle one
_PILOT_EVERY = 14
_PREAMBLE_BLOCKS, _PREAMBLE_CHIPS = 4, 320  # at least

_LEAST_ROLLOFF = 0.02  # the pulse's tails then outlast the matched filter by far
_TAIL = 5.5  # over the roll-off: the symbols on each side that leave about 0.03 % of interference
_HALF_SPANS = (10, 48)  # symbols, at least and at most


def known_modulation(name: str) -> str:
    """ "64-QAM" and "QAM64" are "64qam"."""
    plain = re.sub(r"^(qam|psk)(\d+)$", r"\2\1", re.sub(r"[\s_-]", "", str(name).lower()))
    if (plain := _OTHER_NAMES.get(plain, plain)) not in ORDERS:
        raise InputError(f"{name!r} is not a modulation that is known. {suggest(plain, ORDERS)}")
    return plain


@cache
def _period() -> Array:
    bits = list(_SEED)
    while len(bits) < 2**_REGISTER - 1:
        bits.append(bits[-_REGISTER] ^ bits[-_TAP])
    return np.array(bits, dtype=np.uint8)


def random_bits(count: int, first: int = 0) -> Array:
    """PRBS-15: bit n is the exclusive or of bits n - 15 and n - 14."""
    return np.asarray(_period().take((first + np.arange(count)) % len(_period())))


def _gray(number: Array) -> Array:
    return np.asarray(number ^ (number >> 1))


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

    @property
    def width(self) -> int:
        """The bits in a symbol."""
        return self.order.bit_length() - 1

    @cached_property
    def by_value(self) -> Array:
        """The points in the order of the numbers that their bits spell, the first bit highest.

        QAM has I's Gray code and then Q's, each counted from the negative end. A cross is a rectangle whose outer
        columns are moved above and below it (Smith 1975), as it has no Gray code.
        """
        number = np.arange(self.order)
        if self.is_psk:
            values = {2: [1, 0], 4: [3, 1, 0, 2]}.get(self.order, _gray(number))  # BPSK and QPSK as QAM has it
            return np.asarray(self.points[np.argsort(values)])
        rows = 2 ** (self.width // 2)
        column, row = np.divmod(number, rows)
        i, q = 2 * column + 1 - self.order // rows, 2 * row + 1 - rows
        moved, far = abs(i) > self._edges[0], abs(q) > rows // 2
        i = np.where(moved, np.sign(i) * np.where(far, abs(i) - rows, 2 * rows - abs(i)), i)
        q = np.where(moved, np.sign(q) * np.where(far, 2 * rows - abs(q), abs(q) + rows), q)
        return self.nearest((i + 1j * q) * self.spacing / 2)[np.argsort(_gray(column) * rows + _gray(row))]

    def symbols_of(self, bits: Array, multiple: int = 1) -> Array:
        """Pseudo-random bits fill them up to a `multiple` of symbols."""
        filled = np.append(bits, random_bits(-len(bits) % (self.width * multiple), _FILL_FROM)).astype(np.uint8)
        values = np.packbits(filled.reshape(-1, self.width), axis=1)[:, 0] >> (8 - self.width)
        return np.asarray(self.by_value[values])

    def bits_of(self, symbols: Array) -> Array:
        """Of the nearest points, in one row."""
        keys, wanted = (points.real + np.pi * points.imag for points in (self.by_value, self.nearest(symbols)))
        values = np.argsort(keys)[np.searchsorted(np.sort(keys), wanted - 1e-9)]  # no two points share a key
        return np.unpackbits(values.astype(np.uint8)[:, None], axis=1)[:, -self.width :].ravel()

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

    def error_rate(self, noise: Array) -> Array:
        """The share of wrong decisions in Gaussian noise of this power, by the nearest neighbours."""
        neighbours = np.isclose(np.abs(self.points[:, None] - self.points), self.spacing).sum() / self.order
        beyond = erfc(self.spacing / 2 / np.sqrt(np.maximum(noise, 1e-30))) / 2
        return np.asarray(np.minimum(neighbours * beyond, 1 - 1 / self.order))


def constellation_of(modulation: str) -> Constellation:
    """As it is sent: QPSK lies between the axes."""
    name = known_modulation(modulation)
    return Constellation(name, np.pi / 4 * (name == "qpsk"))


def standard_training(constellation: Constellation) -> Array:
    """The symbols of the first pseudo-random bits."""
    return constellation.symbols_of(random_bits(TRAINING * constellation.width))


@dataclass(frozen=True)
class Ofdm:
    """A frame of blocks, each the inverse FFT of its cells with its last `prefix` chips put before it.

    The used subcarriers, from the lowest up, hold data and pilots of 1. In the preamble's blocks, data are the QPSK
    symbols of the first pseudo-random bits. Cell n of the frame is negated if pseudo-random bit n is 1, so that no
    message adds up to a peak.
    """

    subcarriers: int = 64  # the FFT's length
    prefix: int = 16

    @property
    def length(self) -> int:
        """The chips in a block."""
        return self.subcarriers + self.prefix

    @cached_property
    def used(self) -> Array:
        """The subcarriers' numbers. The middle one is left to the carrier that leaks."""
        edge = int(_USED * self.subcarriers)
        return np.delete(np.arange(-edge, edge + 1), edge)

    @cached_property
    def is_data(self) -> Array:
        """(used,)."""
        return np.asarray(abs(self.used) % _PILOT_EVERY != _PILOT_EVERY // 2)

    @property
    def width(self) -> int:
        """The data symbols in a block."""
        return int(self.is_data.sum())

    @cached_property
    def preamble(self) -> Array:
        """Its symbols, in one row."""
        blocks = max(_PREAMBLE_BLOCKS, -(-_PREAMBLE_CHIPS // self.length))
        return constellation_of("qpsk").symbols_of(random_bits(2 * blocks * self.width))

    def signs(self, first: int, blocks: int) -> Array:
        """(blocks, used), from block `first` on."""
        return 1.0 - 2.0 * random_bits(blocks * len(self.used), first * len(self.used)).reshape(blocks, len(self.used))

    def chips(self, symbols: Array, first: int = 0) -> Array:
        """In one row and of unit power, for the symbols of whole blocks from block `first` on."""
        data = symbols.reshape(-1, self.width)
        cells = self.signs(first, len(data)).astype(complex)
        cells[:, self.is_data] *= data
        spectrum = np.zeros((len(data), self.subcarriers), dtype=complex)
        spectrum[:, self.used] = cells
        blocks = np.fft.ifft(spectrum, norm="forward") / np.sqrt(len(self.used))
        return np.hstack([blocks[:, -self.prefix :], blocks]).ravel()


def ofdm_of(subcarriers: int | None, prefix: int | None = None) -> Ofdm | None:
    """From a user's settings; None for a single carrier. The prefix is a quarter unless it is given."""
    if subcarriers is None:
        if prefix is not None:
            raise InputError("a cyclic prefix is for OFDM. Give the number of subcarriers too, like --ofdm 64.")
        return None
    if not isinstance(subcarriers, Integral) or not _SUBCARRIERS[0] <= subcarriers <= _SUBCARRIERS[1]:
        raise InputError(
            f"OFDM takes {_SUBCARRIERS[0]} to {_SUBCARRIERS[1]} subcarriers, like 64, and not {subcarriers!r}."
        )
    prefix = subcarriers // 4 if prefix is None else prefix
    if not isinstance(prefix, Integral) or not 1 <= prefix <= subcarriers // 2:
        raise InputError(f"the cyclic prefix {prefix!r} must be a whole number of chips from 1 to {subcarriers // 2}.")
    return Ofdm(int(subcarriers), int(prefix))


def message(bits: Array, constellation: Constellation, ofdm: Ofdm | None = None) -> Array:
    """All that is sent for these bits, one value for each pulse: training and symbols, or the chips of a frame."""
    if ofdm:
        return ofdm.chips(np.append(ofdm.preamble, constellation.symbols_of(bits, ofdm.width)))
    return np.append(standard_training(constellation), constellation.symbols_of(bits))


def known_rolloff(rolloff: float) -> float:
    if not isinstance(rolloff, Real) or not _LEAST_ROLLOFF <= float(rolloff) <= 1:
        raise InputError(f"the roll-off {rolloff!r} must be a number from {_LEAST_ROLLOFF} to 1, like 0.35.")
    return float(rolloff)


def pulse_reach(rolloff: float) -> float:
    """The symbols on each side at which the pulse may be cut off."""
    return float(np.clip(_TAIL / rolloff, *_HALF_SPANS))


def root_raised_cosine(t: Array, rolloff: float) -> Array:
    """Of unit energy, with `t` in symbols. Written with sinc functions, it has no singular points."""
    quarter = np.pi / 4
    edges = np.sinc(rolloff * t + 0.25) * np.cos(np.pi * t + quarter)
    edges += np.sinc(rolloff * t - 0.25) * np.cos(np.pi * t - quarter)
    return np.asarray((1 - rolloff) * np.sinc((1 - rolloff) * t) + rolloff * edges)
