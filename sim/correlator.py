"""The correlator as people build it: a divider and three quadrature hybrids, behind a coupler or a circulator.

All four outputs mix the incident and the reflected wave, so none is a reference. There is no nominal build: each seed
has its own front end, pad and cables, and parts within the limits of ordinary data sheets.
"""

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.designs import CORRELATOR_BAND, Port, connect

_POINTS = 401
_AMPLITUDE_BALANCE, _PHASE_BALANCE = 0.6, 5.0  # dB and degrees between a part's two outputs, at most
_ISOLATION, _RETURN_LOSS = (22.0, 32.0), (20.0, 30.0)  # dB
_INSERTION_LOSS = (0.15, 0.4)  # dB
_LEAD = 30e-12  # seconds, on each port of a part
_CABLE = (50e-12, 500e-12)  # seconds, of each cable that feeds the correlator
_TRACK, _TRACK_ERROR = 60e-12, 2e-12  # seconds, of the four lines inside it, which are meant to be equal
_RADIUS = (1.25, 2.5)  # what the pad is chosen for; the parts' faults move each q-point by a fifth or so


class Parts:
    """Each method makes another part (frequencies, n, n)."""

    def __init__(self, random: np.random.Generator, frequency: Array) -> None:
        self._random, self._frequency = random, frequency

    def _delayed(self, seconds: Array | float) -> Array:
        return np.asarray(np.exp(-2j * np.pi * np.multiply.outer(self._frequency, seconds)))

    def _imbalance(self, limit: float) -> Array:
        """An offset, and a slow swing over the band."""
        offset, swing, phase = self._random.uniform(-1, 1, 3)
        return np.asarray(limit * (0.7 * offset + 0.3 * swing * np.cos(self._frequency / 6e8 + np.pi * phase)))

    def _split(self, share: float) -> tuple[Array, Array]:
        ratio = share / (1 - share) * 10 ** (self._imbalance(_AMPLITUDE_BALANCE) / 10)
        skew = np.exp(1j * np.radians(self._imbalance(_PHASE_BALANCE)))
        return np.sqrt(1 / (1 + ratio)), np.sqrt(ratio / (1 + ratio)) * skew

    def _made(self, size: int, paths: dict[tuple[int, int], Array | float], reciprocal: bool = True) -> Array:
        """`paths` go from one port to another. All other pairs leak, and each port reflects."""
        random = self._random
        decibels = np.where(np.eye(size), random.uniform(*_RETURN_LOSS, size), random.uniform(*_ISOLATION, (size,) * 2))
        s = 10 ** (-decibels / 20) * np.exp(2j * np.pi * random.random((size, size)))
        s = s * self._delayed(random.uniform(0, 2 * _LEAD, (size, size)))
        for (start, end), wave in paths.items():
            s[:, end - 1, start - 1] = wave
        if reciprocal:
            s = np.tril(s) + np.tril(s, -1).mT
        s *= 10 ** (-random.uniform(*_INSERTION_LOSS) / 20) * self._delayed(2 * _LEAD)[:, None, None]
        return np.asarray(s / max(1, np.linalg.norm(s, 2, axis=(1, 2)).max()))  # faults must not give it gain

    def hybrid(self, share: float = 0.5) -> Array:
        """1 goes through to 3 and couples to 4 in quadrature, and 2 the other way round."""
        through, coupled = self._split(share)
        return self._made(4, {(1, 3): through, (1, 4): 1j * coupled, (2, 3): 1j * coupled.conj(), (2, 4): through})

    def divider(self) -> Array:
        return self._made(3, dict(zip([(1, 2), (1, 3)], self._split(0.5), strict=True)))

    def circulator(self) -> Array:
        return self._made(3, {(1, 2): 1.0, (2, 3): 1.0, (3, 1): 1.0}, reciprocal=False)

    def line(self, seconds: float, passed: float = 1.0) -> Array:
        return np.asarray(passed * self._delayed(seconds)[:, None, None] * (1 - np.eye(2)))


def correlator(seed: int, order: int = 1) -> tuple[Array, Array]:
    """Frequencies over the band of the harmonic `order`, and S (frequencies, 6, 6). D3..D6 go round the circle."""
    random, frequency = np.random.default_rng([seed, 23]), order * np.linspace(*CORRELATOR_BAND, _POINTS)
    make, radius = Parts(random, frequency), np.exp(random.uniform(*np.log(_RADIUS)))
    nodes: list[list[Port]]
    if random.random() < 0.5:
        share = random.uniform(0.25, 0.5)
        parts = {"front": make.hybrid(share)}
        nodes = [[("front", 4), ("incident", 1)], [("front", 2), ("reflected", 1)]]
        test_port, unpadded = ("front", 3), 1.1 / np.sqrt(1 - share)
    else:
        parts = {"front": make.divider(), "circulator": make.circulator()}
        nodes = [[("front", 3), ("incident", 1)], [("front", 2), ("circulator", 1)]]
        nodes += [[("circulator", 3), ("reflected", 1)]]
        test_port, unpadded = ("circulator", 2), 1.2
    # The q-points' radius is the incident wave over the reflected one, so a pad in either cable sets it.
    parts["incident"] = make.line(random.uniform(*_CABLE), min(radius / unpadded, 1))
    parts["reflected"] = make.line(random.uniform(*_CABLE), min(unpadded / radius, 1))
    parts |= {"divider": make.divider(), "quadrature": make.hybrid(), "i": make.hybrid(), "q": make.hybrid()}
    nodes += [[("incident", 2), ("divider", 1)], [("reflected", 2), ("quadrature", 1)]]
    tracks = [(("divider", 2), ("i", 1)), (("divider", 3), ("q", 1))]
    tracks += [(("quadrature", 3), ("i", 2)), (("quadrature", 4), ("q", 2))]
    for number, (start, end) in enumerate(tracks):
        parts[name := f"track{number}"] = make.line(random.normal(_TRACK, _TRACK_ERROR))
        nodes += [[start, (name, 1)], [(name, 2), end]]
    return frequency, connect(parts, nodes, [("front", 1), test_port, ("i", 3), ("q", 3), ("i", 4), ("q", 4)])
