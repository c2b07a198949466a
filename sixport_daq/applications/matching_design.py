"""Finding the values of L networks and single stubs: in closed form, then by the largest |Γ| over a band."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from sixport_daq.applications.matching_load import Load
from sixport_daq.applications.matching_parts import LINE, SERIES, SHUNT, STUBS, Kinds, Stock, Values, unit_of
from sixport_daq.core.arrays import Array, evenly

_E24 = (10, 11, 12, 13, 15, 16, 18, 20, 22, 24, 27, 30, 33, 36, 39, 43, 47, 51, 56, 62, 68, 75, 82, 91)
_NEIGHBOURS = 3  # on each side: one part may have to go further, to make up for the other's rounding
_SINGLES: list[Kinds] = [(kind,) for kind in (*SERIES, *SHUNT)]
_PAIRS = [*product(SERIES, SHUNT), *product(SHUNT, SERIES), *product([LINE], STUBS)]
_NOTHING = 1e-6  # of a reactance or a susceptance over the reference's
_WORTH_A_PART = 0.98  # it must shrink |Γ| by this factor
_SEARCHED, _ROUGHLY = 81, 11  # frequencies of a band


class Design(NamedTuple):
    kinds: Kinds
    exact: Array
    values: Array


def _value(kind: str, size: Array | float, frequency: float, stock: Stock) -> Array:
    """Of a part whose |z| in series, or |y| in shunt, is `size`."""
    own = size if kind in ("series L", "shunt C") else 1 / size
    return np.asarray(own * (stock.z0 if unit_of(kind) == "H" else 1 / stock.z0) / (2 * np.pi * frequency))


def closed_forms(gamma: complex, frequency: float, stock: Stock) -> Iterator[tuple[Kinds, Array]]:
    """Every lossless network of two parts that makes Γ zero.

    A load z = r + jx with r < 1 takes ±√(r (1 - r)) - x in series, and then the susceptance ±√((1 - r) / r) in shunt.
    The same holds for its admittance, with the places exchanged.
    A line turns Γ to the angle ±acos(-|Γ|), where y = 1 ∓ 2j |Γ| / √(1 - |Γ|²), and a stub takes that susceptance out.
    """
    z, size = (1 + gamma) / (1 - gamma), abs(gamma)
    rising, falling = ("series C", "series L"), ("shunt L", "shunt C")  # for a negative and a positive amount
    for (w, places), sign in product(((z, (rising, falling)), (1 / z, (falling, rising))), (1, -1)):
        if w.real < 1:
            amounts = sign * np.sqrt(w.real * (1 - w.real)) - w.imag, sign * np.sqrt((1 - w.real) / w.real)
            if min(np.abs(amounts)) > _NOTHING:
                kinds = tuple(place[int(amount > 0)] for place, amount in zip(places, amounts, strict=True))
                sized = zip(kinds, np.abs(amounts), strict=True)
                yield kinds, np.array([_value(kind, amount, frequency, stock) for kind, amount in sized])
    for stub, sign in product(STUBS, (1, -1)) if size > _NOTHING else ():
        line = (np.angle(gamma) - sign * np.arccos(-size)) / 2
        angle = np.arctan(sign * 2 * size / np.sqrt(1 - size**2)) + (stub == "shorted stub") * np.pi / 2
        yield (LINE, stub), np.array([line, angle]) % np.pi / (2 * np.pi) * stock.wavelength(frequency)


def _largest(kinds: Kinds, values: Values, load: Load, stock: Stock) -> Array:
    return np.asarray(np.abs(stock.reflection(kinds, values, load.frequency, load.gamma)).max(axis=-1))


def _all_of(choices: list[Array]) -> Array:
    """Every combination, as (parts, combinations)."""
    return np.array([axis.ravel() for axis in np.meshgrid(*choices)])


def _best_on_a_grid(kinds: Kinds, load: Load, stock: Stock) -> Array:
    lengths, sizes = np.linspace(0.005, 0.495, 50) * stock.wavelength(load.centre), np.geomspace(0.01, 100, 50)
    grid = _all_of([lengths if unit_of(kind) == "m" else _value(kind, sizes, load.centre, stock) for kind in kinds])
    return np.asarray(grid[:, _largest(kinds, grid[..., None], _thinned(load, _ROUGHLY), stock).argmin()])


def _thinned(load: Load, count: int) -> Load:
    return Load(*(array[..., evenly(len(load.frequency), count)] for array in load))


def _refined(kinds: Kinds, start: Array, load: Load, stock: Stock) -> tuple[float, Array]:
    """The least of the largest |Γ| that is near `start`, and its values. That cost has corners, and so no slope."""

    def values(x: Array) -> Array:
        return np.asarray(np.abs(start + x * stock.wavelength(load.centre) / 6) if LINE in kinds else start * np.exp(x))

    size = len(kinds)
    found = minimize(
        lambda x: float(_largest(kinds, values(x), load, stock)),
        np.zeros(size),
        method="Nelder-Mead",
        bounds=[(-8, 8)] * size,
        options={"initial_simplex": 0.05 * np.eye(size + 1, size, -1), "xatol": 1e-4, "fatol": 1e-5},
    )
    return float(found.fun), values(found.x)


def _e24_around(value: float) -> Array:
    decade = int(np.floor(np.log10(value)))
    series = np.array([float(f"{step}e{power}") for power in range(decade - 2, decade + 1) for step in _E24])
    above = np.searchsorted(series, value)
    return series[above - _NEIGHBOURS : above + _NEIGHBOURS]


def _stocked(kinds: Kinds, exact: Array, load: Load, stock: Stock) -> Design:
    """With the E24 values whose worst case is best together, or with the lengths as they are printed."""
    if LINE in kinds:
        return Design(kinds, exact, np.array([float(f"{length:.4g}") for length in exact.round(6)]).clip(1e-6))
    tried = _all_of([_e24_around(value) for value in exact])
    worst = stock.worst(kinds, tried[..., None, None], load.frequency, load.outline).max(axis=-1)
    return Design(kinds, exact, tried[:, np.lexsort([_largest(kinds, tried[..., None], load, stock), worst])[0]])


def designs(load: Load, stock: Stock) -> list[Design]:
    """Each L network and stub whose parts are all of use, and each single part that is."""
    load = _thinned(load, _SEARCHED)
    middle = np.abs(load.frequency - load.centre).argmin()
    forms = closed_forms(complex(load.gamma[middle]), float(load.frequency[middle]), stock)
    starts, singles = [form for form in forms if stock.has(form[0])], filter(stock.has, _SINGLES)
    single = {kinds: _refined(kinds, _best_on_a_grid(kinds, load, stock), load, stock) for kinds in singles}
    bare = float(np.abs(load.gamma).max())
    found = [(kinds, values) for kinds, (size, values) in single.items() if size < _WORTH_A_PART * bare]
    searched = [kinds for kinds in _PAIRS if len(load.frequency) > 1 or (stock.is_lossy and LINE not in kinds)]
    found += [form for form in starts if form[0] not in searched]
    starts = [form for form in starts if form[0] in searched]
    starts += [(kinds, _best_on_a_grid(kinds, load, stock)) for kinds in filter(stock.has, searched)]
    refined = [(kinds, *_refined(kinds, start, load, stock)) for kinds, start in starts]
    near = stock.wavelength(load.centre) / 50
    for kinds, size, values in sorted(refined, key=lambda one: (round(one[1], 3), one[2].sum())):
        simpler = min(bare, *(single.get((kind,), (bare,))[0] for kind in kinds))
        known = any(kinds == other and (LINE not in kinds or np.abs(values - its).max() < near) for other, its in found)
        if size < _WORTH_A_PART * simpler - 1e-4 and not known:
            found.append((kinds, values))
    return [_stocked(kinds, values, load, stock) for kinds, values in found]
