"""What a probe is calibrated in: reference liquids by name, and a user's tables. Temperatures are in °C."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sixport_daq.core.arrays import Array, nearest, side_by_side
from sixport_daq.core.errors import InputError, suggest
from sixport_daq.core.flags import Flag
from sixport_daq.core.interpolate import check_inside, spline
from sixport_daq.core.units import format_frequency, parse
from sixport_daq.files.permittivities import read_permittivities

VACUUM = 8.8541878e-12  # F/m
_OF_A_TABLE = 0.01  # of |ε|, if it states no uncertainty
_EXTRAPOLATED = 3.0  # how much less sure a liquid is outside its range
_SALINE = re.compile(r"saline[\s:_-]*([\d.,]+)\s*(%|g/[lL]|M|mol/[lL]|mM|mmol/[lL])")
_MOLAR = {"%": 10 / 58.44, "g/l": 1 / 58.44, "m": 1.0, "mol/l": 1.0, "mm": 1e-3, "mmol/l": 1e-3}


class ColeCole(NamedTuple):
    """ε = ε∞ + (εs - ε∞) / (1 + (jωτ)^(1 - α)) + σ / jωε₀,  which is Debye's if α is 0."""

    static: float
    infinite: float
    time: float
    conductivity: float = 0.0
    alpha: float = 0.0

    def at(self, frequency: Array) -> Array:
        s = 2j * np.pi * frequency
        relaxing = (self.static - self.infinite) / (1 + (s * self.time) ** (1 - self.alpha))
        return np.asarray(self.infinite + relaxing + self.conductivity / (s * VACUUM))


def _water(t: float) -> ColeCole:
    """Kaatze, J. Chem. Eng. Data 34, 371 (1989)."""
    time = 3.745e-15 * (1 + 7e-5 * (t - 27.5) ** 2) * np.exp(2295.7 / (t + 273.15))
    return ColeCole(10 ** (1.94404 - 1.991e-3 * t), 5.77 - 0.0274 * t, time)


def _methanol(t: float) -> ColeCole:
    """Gregory and Clarke, NPL report MAT 23 (2012): εs, ε∞ and the relaxation in GHz, from 10 to 50 °C."""
    from scipy.interpolate import make_interp_spline

    table = [
        [35.74, 34.68, 33.64, 32.66, 31.69, 30.78, 29.85, 28.95, 28.19],
        [5.818, 5.698, 5.654, 5.563, 5.450, 5.388, 5.251, 5.107, 5.224],
        [2.262, 2.532, 2.822, 3.141, 3.490, 3.862, 4.283, 4.738, 5.175],
    ]
    static, infinite, gigahertz = make_interp_spline(np.arange(10, 51, 5), table, k=1, axis=1)(t)
    return ColeCole(static, infinite, 1e-9 / (2 * np.pi * gigahertz))


def _acetone(t: float) -> ColeCole:
    """Wei and Sridhar, Rev. Sci. Instrum. 60, 3041 (1989) at 25 °C; the slopes are those of Onimisi et al. (2016)."""
    return ColeCole(21.2 - 0.093 * (t - 25), 1.9, 3.3e-12 * np.exp(-0.02 * (t - 25)))


def _saline(c: float, t: float) -> ColeCole:
    """Peyman, Gabriel and Grant, Bioelectromagnetics 28, 264 (2007), for c up to 1 mol/L of NaCl."""
    water = _water(t)
    return ColeCole(
        water.static * (1 - 3.742e-4 * t * c + 0.034 * c**2 - 0.178 * c + 1.515e-4 * t - 4.929e-6 * t**2),
        water.infinite,
        water.time * (1.012 - 5.282e-3 * t * c + 0.032 * c**2 - 0.01 * c - 1.724e-3 * t + 3.766e-5 * t**2),
        0.174 * t * c - 1.582 * c**2 + 5.923 * c,
        -6.348e-4 * t * c - 0.051 * c**2 + 0.09 * c,
    )


class _Liquid(NamedTuple):
    law: Callable[[float], ColeCole]
    coldest: float
    warmest: float
    highest: float  # Hz
    shares: tuple[float, ...]  # the relative standard uncertainty of εs, ε∞, τ and σ: our estimate, with impurity


_LIQUIDS = {
    "water": _Liquid(_water, 0, 60, 57e9, (0.002, 0.05, 0.01)),
    "methanol": _Liquid(_methanol, 10, 50, 5e9, (0.004, 0.03, 0.01)),
    "acetone": _Liquid(_acetone, 20, 30, 20e9, (0.015, 0.2, 0.1)),
}
NAMES = ("short", "air", *_LIQUIDS)


@dataclass(frozen=True, eq=False)
class Reference:
    """A standard's permittivity at the sweep's frequencies. A short's is infinite."""

    name: str
    value: Array  # (points,) ε′ - jε″
    errors: Array  # (points, sources) what one standard deviation of each adds to it
    per_kelvin: Array | float = 0.0
    flag_bits: Array | int = 0
    caveat: str = ""

    @property
    def is_short(self) -> bool:
        return bool(np.isinf(self.value.real).all())

    def at(self, rows: Array) -> "Reference":
        per_kelvin = np.broadcast_to(self.per_kelvin, self.value.shape)
        return Reference(self.name, self.value[rows], self.errors[rows], per_kelvin[rows])


def _liquid(name: str) -> _Liquid:
    if name.lower() in _LIQUIDS:
        return _LIQUIDS[name.lower()]
    if not name.lower().startswith("saline"):
        hint = suggest(name, (*NAMES, "open", "saline-0.9%"))
        raise InputError(f"there is no reference {name!r}. {hint} The name of a table's file will do too.")
    if not (stated := _SALINE.fullmatch("saline" + name[6:])):
        raise InputError(f"{name!r} needs its concentration of NaCl, like saline-0.9%, saline-9g/L or saline-0.154M.")
    if (molar := parse(stated[1], "mol/L") * _MOLAR[stated[2].lower()]) > 1:
        raise InputError(f"{name} is {molar:.3g} mol/L, and saline is known up to 1 mol/L (5.8 %). Give a table.")
    return _Liquid(partial(_saline, molar), 5, 35, 20e9, (0.01, 0.05, 0.02, 0.02))


def _tabulated(path: str, frequency: Array) -> Reference:
    table = read_permittivities(path)
    check_inside(table.frequency, frequency, f"the table {path}", "Extend it, or measure a narrower band.")
    # A conductor's ε″ falls as 1/f, which a spline follows only over log f.
    value, rows = spline(np.log(table.frequency), table.value)(np.log(frequency)), nearest(table.frequency, frequency)
    sizes = _OF_A_TABLE * np.abs(value)[:, None] if table.uncertainty is None else table.uncertainty[rows]
    return Reference(path, value, sizes * np.array([1, 1j]), flag_bits=table.flag_bits[rows])


def is_table(name: str) -> bool:
    return Path(name).suffix[1:].isalpha()  # unlike the end of saline-0.9%


def reference(name: str, frequency: Array, celsius: float | None) -> Reference:
    if fixed := {"short": np.inf, "air": 1.0006, "open": 1.0006}.get(name.lower()):
        return Reference(name, np.full(len(frequency), fixed, dtype=complex), np.zeros((len(frequency), 0)))
    if is_table(name):
        return _tabulated(name, frequency)
    liquid = _liquid(name)
    if celsius is None:
        raise InputError(f"the permittivity of {name} depends on its temperature. Give it, like --temperature 23degC.")
    law = liquid.law(celsius)
    value = law.at(frequency)
    moved = (
        law._replace(**{key: getattr(law, key) * (1 + u)}) for key, u in zip(law._fields, liquid.shares, strict=False)
    )
    errors = side_by_side(*(other.at(frequency) - value for other in moved))
    outside = (frequency > liquid.highest) | (not liquid.coldest <= celsius <= liquid.warmest)
    known = f"{name} is known from {liquid.coldest} to {liquid.warmest} °C and up to {format_frequency(liquid.highest)}"
    return Reference(
        name,
        value,
        errors * np.where(outside, _EXTRAPOLATED, 1)[:, None],
        liquid.law(celsius + 0.5).at(frequency) - liquid.law(celsius - 0.5).at(frequency),
        outside * int(Flag.OUTSIDE_LAW),
        known if outside.any() else "",
    )
