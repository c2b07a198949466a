"""Six-port junctions wired from their parts: generator on port 1, DUT on 2, and D3..D6."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.units import parse

Port = tuple[str, int]  # a part's name, and a port counted from 1
_POINTS = 401
_CENTRES = (1e3, 1e13)  # Hz
_LEAD = 0.6  # radians at the band's centre, on each port of a coupler, divider or phase shifter
_PASSED = 0.96  # of the amplitude, by such a part


def connect(parts: dict[str, Array], nodes: list[list[Port]], ports: list[Port]) -> Array:
    """The S-matrices at `ports` of parts (frequencies, n, n) whose other ports meet at `nodes` or are matched."""
    sizes = np.cumsum([0, *(part.shape[-1] for part in parts.values())])
    first = dict(zip(parts, sizes, strict=False))
    everything = np.zeros((len(next(iter(parts.values()))), sizes[-1], sizes[-1]), dtype=complex)
    for part, start, end in zip(parts.values(), sizes, sizes[1:], strict=False):
        everything[:, start:end, start:end] = part
    joints = np.zeros(everything.shape[1:])
    for node in nodes:
        met = [first[name] + number - 1 for name, number in node]
        joints[np.ix_(met, met)] = 2 / len(met) - np.eye(len(met))
    outside = [first[name] + number - 1 for name, number in ports]
    leaving = np.linalg.solve(np.eye(sizes[-1]) - everything @ joints, everything[:, :, outside])
    return np.asarray(leaving[:, outside])


class Shop:
    """Makes nominal parts for one band, and gives them at `order` times its frequencies.

    A subclass gives them faults by overriding the five methods that return none here.
    """

    def __init__(self, low: float, high: float, order: int = 1) -> None:
        self.frequency = order * np.linspace(low, high, _POINTS)
        self._relative = self.frequency / ((low + high) / 2)

    def _parasitics(self, size: int) -> Array:
        return np.zeros((size, size))

    def _lead_errors(self, size: int) -> Array:
        return np.zeros(size)

    def _coupling_ripple(self) -> Array:
        return np.zeros(_POINTS)

    def _phase_ripple(self) -> Array:
        return np.zeros(_POINTS)

    def _line_factors(self) -> Array:
        return np.ones(2)

    def _made(self, ideal: Array) -> Array:
        """With a little loss, and equal leads."""
        size = ideal.shape[-1]
        parasitics = self._parasitics(size)
        leads = np.exp(-1j * np.outer(self._relative, _LEAD + self._lead_errors(size)))
        return np.asarray(_PASSED * (ideal + parasitics) * leads[:, :, None] * leads[:, None, :])

    def _split(self, share: float) -> tuple[Array, Array]:
        """Through and coupled amplitudes of a multi-section part."""
        coupled = np.sqrt(share) * (1 + self._coupling_ripple())
        return np.sqrt(1 - coupled**2), coupled

    def _four_port(self, s13: Array, s14: Array, s23: Array, s24: Array) -> Array:
        s = np.zeros((_POINTS, 4, 4), dtype=complex)
        s[:, 0, 2], s[:, 0, 3], s[:, 1, 2], s[:, 1, 3] = s13, s14, s23, s24
        return self._made(s + s.mT)

    def coupler(self, share: float = 0.5) -> Array:
        """1 goes through to 3 and couples to 4, in quadrature."""
        through, coupled = self._split(share)
        return self._four_port(-through, -1j * coupled, -1j * coupled, -through)

    def hybrid_180(self) -> Array:
        through, coupled = self._split(0.5)
        return self._four_port(through, coupled, coupled, -through)

    def divider(self) -> Array:
        s = np.zeros((_POINTS, 3, 3), dtype=complex)
        s[:, 0, 1], s[:, 0, 2] = self._split(0.5)
        return self._made(s + s.mT)

    def phase_shifter(self, degrees: float) -> Array:
        """A fixed shift on top of the delay of one part, as Schiffman's has."""
        shift = np.exp(1j * np.radians(degrees) * (1 + self._phase_ripple()))
        return self._made(shift[:, None, None] * np.array([[0, 1], [1, 0]]))

    def line(self, ohms: float, degrees: float) -> Array:
        ohms, degrees = np.array([ohms, degrees]) * self._line_factors()
        passed = np.exp(-(0.004 + 1j) * np.radians(degrees) * self._relative)[:, None, None]
        step = (ohms - 50) / (ohms + 50)
        s = step * (1 - passed**2) * np.eye(2) + passed * (1 - step**2) * (1 - np.eye(2))
        return np.asarray(s / (1 - (step * passed) ** 2))


def _ring(shop: Shop) -> Array:
    """Riblet and Hansson: a coupler, and a five-port ring of five lines."""
    lines = {f"line{k}": shop.line(44.7, 75.5) for k in range(5)} | {f"arm{k}": shop.line(50, 20) for k in range(5)}
    corners = [[(f"arm{k}", 2), (f"line{k}", 1), (f"line{(k - 1) % 5}", 2)] for k in range(5)]
    return connect(
        {"coupler": shop.coupler(), **lines},
        [*corners, [("coupler", 3), ("arm0", 1)]],
        [("coupler", 1), ("arm2", 1), ("arm1", 1), ("coupler", 4), ("arm3", 1), ("arm4", 1)],
    )


def _engen(shop: Shop) -> Array:
    """The DUT sits on the coupled arm of a 6 dB coupler, whose other arms carry the incident and reflected waves."""
    parts = {"sampler": shop.coupler(0.25), "h": shop.hybrid_180(), "lead": shop.phase_shifter(0)}
    parts |= {name: shop.coupler() for name in ("q1", "q2", "q3")}
    nodes = [
        [("sampler", 3), ("h", 1)],
        [("sampler", 2), ("lead", 1)],
        [("h", 3), ("q1", 1)],
        [("lead", 2), ("q1", 2)],
        [("h", 4), ("q2", 1)],
        [("q1", 4), ("q3", 1)],
        [("q2", 4), ("q3", 2)],
    ]
    return connect(parts, nodes, [("sampler", 1), ("sampler", 4), ("q1", 3), ("q2", 3), ("q3", 3), ("q3", 4)])


def _li_bosisio(shop: Shop) -> Array:
    """The one-third coupler puts q3 twice as far out as the midpoint of q5 and q6, which makes the triangle equal."""
    parts = {"reference": shop.divider(), "sampler": shop.coupler(0.25), "split": shop.divider()}
    parts |= {"third": shop.coupler(1 / 3), "shifter": shop.phase_shifter(-90), "half": shop.coupler()}
    nodes = [
        [("reference", 2), ("sampler", 1)],
        [("sampler", 3), ("split", 1)],
        [("split", 2), ("third", 1)],
        [("sampler", 2), ("third", 2)],
        [("split", 3), ("shifter", 1)],
        [("third", 4), ("half", 1)],
        [("shifter", 2), ("half", 2)],
    ]
    ports = [("reference", 1), ("sampler", 4), ("third", 3), ("reference", 3), ("half", 3), ("half", 4)]
    return connect(parts, nodes, ports)


class Design(NamedTuple):
    wire: Callable[[Shop], Array]  # gives (frequencies, 6, 6)
    low: float  # Hz
    high: float


DESIGNS = {
    "ring": Design(_ring, 0.8e9, 4e9),
    "engen": Design(_engen, 2e9, 18e9),
    "li-bosisio": Design(_li_bosisio, 2e9, 8e9),
}
CORRELATOR, CORRELATOR_BAND = "correlator", (0.8e9, 4e9)  # it has no nominal build, so the simulator alone wires it
BANDS = {name: (design.low, design.high) for name, design in DESIGNS.items()} | {CORRELATOR: CORRELATOR_BAND}


class Named(NamedTuple):
    name: str  # a key of BANDS
    scale: float  # of every frequency

    @property
    def centre(self) -> float:
        return round(self.scale * sum(BANDS[self.name]) / 2, 3)


def named_design(text: object) -> Named | None:
    """From a name like "ring", "Li Bosisio" or "ring@915MHz". None for anything else, such as "ring@2GHz.s6p"."""
    if not isinstance(text, str) or re.search(r"[/\\]|\.(?:[szy]\d+p|ts|toml)$", text, re.IGNORECASE):
        return None
    typed, scaled, centre = text.partition("@")
    name = next((name for name in BANDS if name.replace("-", "") == re.sub(r"[\s_-]", "", typed.lower())), None)
    if name is None:
        return None
    usual = Named(name, 1.0).centre
    hertz = parse(centre, "Hz", bare=False) if scaled else usual
    if not _CENTRES[0] <= hertz <= _CENTRES[1]:
        raise InputError(f"{text!r}: no junction is centred there. Write it like '{name}@915MHz'.")
    return Named(name, hertz / usual)
