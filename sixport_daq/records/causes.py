"""What moved between two calibrations: the fewest causes that explain their `Difference`.

A set of causes with the directions D and the amounts a has the score

    mean over the frequencies of (y - D a)ᵀ C⁻¹ (y - D a)   +   Σ causes price

and the lowest wins. Errors of a connection or a law persist over the band, so it counts as one frequency: hence the
mean. A cause's price is the χ² that chance gives its amounts once in a thousand times.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from sixport_daq.calibration.applying.correction import Correction
from sixport_daq.calibration.fitting.law_drift import OF_SHAPE, RF_GAIN, VOLTAGE_GAIN, VOLTAGE_OFFSET
from sixport_daq.calibration.judging.movement import cable_words, offset_words, percent, two_digits
from sixport_daq.calibration.stored.record import Record
from sixport_daq.core.arrays import Array, apply
from sixport_daq.core.law import OFFSET
from sixport_daq.core.readings import detector_names
from sixport_daq.core.tangent import LOSS, PHASE
from sixport_daq.core.units import LIGHT_SPEED
from sixport_daq.records.difference import Difference

_CHANCE = 1e-3
_FREE_PRICE = 2.0  # a factor, for a cause that may be anything at each frequency
_LESS_USUAL = 2.0  # added to the price of a voltage's gain or offset, so that the plain gain is named in doubt
_AS_GOOD = 4.0  # in the score, within which another cause is named as an alternative
_LEAST, _MINOR = 1e-4, 0.05  # what the linear model cannot be trusted with: in each number, and as a share of their RMS
_CLEAR = 5.0  # standard deviations of an offset
_DB_PER_NEPER = 20 / np.log(10)


@dataclass(frozen=True)
class Cause:
    """One thing that moved. `where` is a detector or a port, and empty if there is only one such."""

    kind: str
    where: str
    size: float
    words: str = field(repr=False)

    def __str__(self) -> str:
        return self.words


def length_cause(metres: float, where: str = "") -> Cause:
    way = "longer" if metres > 0 else "shorter"
    millimetres = np.format_float_positional(1e3 * abs(metres), 2 + (abs(metres) > 0.01), fractional=False, trim="-")
    return Cause("length", where, metres, f"the cable{_of(where)} is {millimetres} mm {way}, as in air")


def _of(where: str) -> str:
    return f" of {where}" * bool(where)


class _Candidate(NamedTuple):
    directions: Array  # (frequencies, numbers, amounts)
    named: Callable[[Array], Cause]  # from its amounts
    free: bool = False  # it has amounts of its own at each frequency
    surcharge: float = 0.0

    @property
    def price(self) -> float:
        return float(chdtri(self.directions.shape[2], _CHANCE) * (_FREE_PRICE if self.free else 1) + self.surcharge)


def _gain(kind: str, where: str) -> Callable[[Array], Cause]:
    return lambda a: Cause(kind, where, float(np.expm1(a[0])), f"the {kind}{_of(where)} by {percent(a[0])}")


def _offset(where: str, size: float, unit: str) -> Cause:
    return Cause("offset", where, float(size), f"the offset of {where} by {offset_words(size, unit)}")


def _spread(kind: str, where: str, what: str, amounts: Array) -> Cause:
    size = float(np.sqrt(np.mean(amounts**2)))
    return Cause(kind, where, size, f"{what}, by about {two_digits(100 * size)} %")


def _of_detector(name: str, directions: Array, correction: Correction, unit: str) -> Iterator[_Candidate]:
    yield _Candidate(directions[..., [RF_GAIN]], _gain("gain", name))
    if not correction.laws[0].is_linear:
        yield _Candidate(directions[..., [VOLTAGE_GAIN]], _gain("voltage gain", name), surcharge=_LESS_USUAL)
    if not correction.laws[0].has_offset:
        yield _Candidate(directions[..., [VOLTAGE_OFFSET]], lambda a: _offset(name, a[0], unit), surcharge=_LESS_USUAL)


def _of_port(difference: Difference, port: int) -> Iterator[_Candidate]:
    where, cable = f"port {port + 1}" * (difference.ports > 1), difference.cable(port)

    def loss(a: Array) -> Cause:
        size = float(a[0] * _DB_PER_NEPER)
        return Cause("loss", where, size, f"the loss of the cable{_of(where)} by {two_digits(size, sign=True)} dB")

    def connector(a: Array) -> Cause:
        maps = np.zeros((len(a), difference.ports, PHASE), dtype=complex)
        maps[:, port] = a[:, :PHASE] + 1j * a[:, PHASE:]
        return Cause("connector", where, float(np.abs(maps * [2, 1, 1]).max()), cable_words(maps)[0])

    per_metre = -2 * np.pi * difference.guide_frequency[:, None, None] / LIGHT_SPEED
    yield _Candidate(per_metre * cable[..., [PHASE]], lambda a: length_cause(float(a[0]), where))
    yield _Candidate(-cable[..., [LOSS]], loss)
    yield _Candidate(cable, connector, free=True)
    what = f"the junction{_of(where)} or its detectors' match"
    yield _Candidate(difference.junction(port), lambda a: _spread("junction", where, what, a), free=True)
    if where:
        yield _Candidate(difference.gain(difference.port_of == port), _gain("gain", f"{where}'s detectors"))


def _candidates(difference: Difference, new: Correction, unit: str) -> Iterator[_Candidate]:
    for name, directions in zip(detector_names(len(new.laws)), np.moveaxis(difference.of_laws, 2, 0), strict=True):
        yield from _of_detector(name, directions, new, unit)
    shapes = difference.of_laws[..., OF_SHAPE].reshape(*difference.y.shape, -1)
    what = "the shape of the detectors' laws, as with temperature"
    yield _Candidate(shapes, lambda a: _spread("laws", "", what, shapes @ a))
    for port in range(difference.ports):
        yield from _of_port(difference, port)
    if difference.steady:
        yield _Candidate(difference.source(), _gain("source's power", ""))
    if new.feed:
        yield _Candidate(difference.feed(), lambda a: _spread("feed", "", "the feed's states", a), free=True)


class _Choice:
    """The candidates against the difference, all whitened by its covariance. A set of them is one of their places."""

    def __init__(self, difference: Difference, candidates: list[_Candidate]) -> None:
        self.candidates, self._prices = candidates, [one.price for one in candidates]
        least = _LEAST**2 + _MINOR**2 * np.mean(difference.unturned**2, axis=1, keepdims=True)
        variances, axes = np.linalg.eigh(difference.covariance)
        whiten = axes.mT / np.sqrt(variances.clip(0) + least)[..., None]
        self._white = [whiten @ one.directions for one in candidates]
        self._y, self._incident = apply(whiten, difference.y)[..., None], whiten @ difference.gain(slice(None))
        self._owner = np.repeat(
            range(len(candidates)), [one.directions.shape[2] * (not one.free) for one in candidates]
        )
        shared = [white for white, one in zip(self._white, candidates, strict=True) if not one.free]
        self._shared = np.dstack([*shared, self._y])
        self._without, self.score = cache(self._eliminated), cache(self._score)

    def _eliminated(self, free: tuple[int, ...]) -> tuple[Array, Array]:
        """How the `free` causes' amounts follow the shared directions and y, and the mean products of what is left."""
        own = np.dstack([*(self._white[one] for one in free), self._incident])
        follow = np.linalg.pinv(own, 1e-9) @ self._shared
        left = self._shared - own @ follow
        return follow, (left.mT @ left).mean(axis=0)

    def _fitted(self, chosen: frozenset[int]) -> tuple[float, Array, tuple[int, ...]]:
        """χ², all shared amounts, and the free causes."""
        free = tuple(one for one in sorted(chosen) if self.candidates[one].free)
        products, used = self._without(free)[1], np.flatnonzero(np.isin(self._owner, [*chosen]))
        # A direction that the free causes have taken up is left with rounding errors, and gets no amount.
        ridge = 1e-9 * np.diag((self._shared[..., used] ** 2).sum(axis=1).mean(axis=0))
        amounts = np.zeros(len(self._owner))
        amounts[used] = np.linalg.solve(products[np.ix_(used, used)] + ridge, products[used, -1])
        return float(products[-1, -1] - amounts @ products[:-1, -1]), amounts, free

    def _score(self, chosen: frozenset[int]) -> float:
        return self._fitted(chosen)[0] + sum(self._prices[one] for one in chosen)

    def _improved(self, chosen: frozenset[int]) -> frozenset[int]:
        """By adding or dropping one cause at a time, or else exchanging one."""
        every = range(len(self.candidates))
        for near in ([chosen ^ {one} for one in every], (chosen - {out} | {one} for out in chosen for one in every)):
            if self.score(best := min(near, key=self.score, default=chosen)) < self.score(chosen) - 1e-6:
                return self._improved(best)
        return chosen

    def best(self) -> frozenset[int]:
        """From none, and from all single amounts: a vague cause would else stand in for several plain ones."""
        plain = frozenset(place for place, one in enumerate(self.candidates) if one.directions.shape[2] == 1)
        return min(map(self._improved, (frozenset(), plain)), key=self.score)

    def causes(self, chosen: frozenset[int]) -> dict[int, Cause]:
        _, amounts, free = self._fitted(chosen)
        ends = np.cumsum([self._white[one].shape[2] for one in free], dtype=int)
        of_free = dict(zip(free, np.split(self._without(free)[0] @ np.append(-amounts, 1), ends, axis=1), strict=False))
        return {one: self.candidates[one].named(of_free.get(one, amounts[self._owner == one])) for one in chosen}

    def worded(self, chosen: frozenset[int]) -> list[Cause]:
        """The most evident first, each with those that would do as well in its place."""
        found, causes = [], self.causes(chosen)
        for one in sorted(chosen, key=lambda one: -self.score(chosen - {one})):
            swaps = {other: chosen - {one} | {other} for other in range(len(self.candidates)) if other not in chosen}
            near = [other for other in swaps if self.score(swaps[other]) < self.score(chosen) + _AS_GOOD]
            others = ", or ".join(str(self.causes(swaps[other])[other]) for other in near[:2])
            found.append(replace(causes[one], words=f"{causes[one]} (or {others})") if others else causes[one])
        return found


def _offsets(old: Correction, new: Correction, unit: str) -> Iterator[Cause]:
    """Those that dark readings show, and that have moved by more than one reading's noise."""
    if not (old.laws[0].has_offset and new.laws[0].has_offset):
        return
    variances = sum(one.covariance.total()[2].diagonal().reshape(len(one.laws), -1)[:, OFFSET] for one in (old, new))
    names = detector_names(len(new.laws))
    for name, then, now, variance in zip(names, old.laws, new.laws, np.abs(variances), strict=True):
        if abs(moved := now.offset - then.offset) > max(_CLEAR * np.sqrt(variance), now.floor):
            yield _offset(name, moved, unit)


def causes_between(old: Correction, record: Record, counted: Mapping[str, float]) -> tuple[list[Cause], list[Cause]]:
    """Those that move results, and the offsets that a measurement's dark readings take out. They share a frequency."""
    difference, new, unit = Difference(old, record, counted), record.correction, record.readings.unit
    choice = _Choice(difference, [*_candidates(difference, new, unit)])
    return choice.worded(choice.best()), [*_offsets(old, new, unit)]
