"""The built-in designs as they might be built: each part has its own small faults."""

import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.designs import BANDS, CORRELATOR, DESIGNS, Named, Shop, named_design
from sixport_daq.core.errors import InputError, suggest
from sixport_daq.files.storage import PathLike
from sixport_daq.files.touchstone import SParameters, read_touchstone
from sixport_daq.sim.correlator import correlator

_TOLERANCE = 0.015  # RMS of each part's parasitic reflections and leaks


@dataclass(frozen=True)
class Wired:
    """S-parameters that are at hand already, in the place of their file."""

    network: SParameters

    def __fspath__(self) -> str:
        return self.network.name

    __str__ = __fspath__


class _RealShop(Shop):
    def __init__(self, low: float, high: float, seed: int, order: int) -> None:
        super().__init__(low, high, order)
        self._random = np.random.default_rng(seed)

    def _parasitics(self, size: int) -> Array:
        faults = self._random.normal(size=(size, size)) + 1j * self._random.normal(size=(size, size))
        return np.asarray(_TOLERANCE * (faults + faults.T) / 2 * np.exp(-2j * self._relative)[:, None, None])

    def _lead_errors(self, size: int) -> Array:
        return self._random.normal(0, 0.01, size)

    def _coupling_ripple(self) -> Array:
        return np.asarray(0.03 * np.cos(5 * self._relative + self._random.uniform(0, 6)))

    def _phase_ripple(self) -> Array:
        return np.asarray(0.05 * np.cos(4 * self._relative))

    def _line_factors(self) -> Array:
        return self._random.normal(1, 0.005, 2)


@lru_cache(maxsize=24)
def _designed(design: Named, seed: int, order: int) -> SParameters:
    """At another centre every length is scaled, so the same matrices hold at other frequencies."""
    if design.name == CORRELATOR:
        frequency, s = correlator(seed, order)
    else:
        wire, low, high = DESIGNS[design.name]
        shop = _RealShop(low, high, seed, order)
        frequency, s = shop.frequency, wire(shop)
    return SParameters(np.round(design.scale * frequency, 3), s, 50.0, f"the simulated {design.name} junction")


def junction(name: PathLike, seed: int = 0, order: int = 1) -> SParameters:
    """A design, with tolerances drawn from `seed`, over the band of the harmonic `order`; or a `.s6p` file."""
    if design := named_design(name):
        return _designed(design, seed, order)
    if isinstance(name, Wired):
        return name.network
    if not Path(name).suffix or re.fullmatch(r"[\w -]+@[\d. ]+[a-zA-Z]*", str(name)):
        typed = str(name).partition("@")[0]
        raise InputError(f"there is no junction {name!r}. {suggest(typed, BANDS)} A .s6p file will do too.")
    return read_touchstone(name, ports=6)
