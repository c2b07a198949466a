"""Which port of a junction's file is which: as the user says, and as far as its S-parameters can tell.

An `order` lists the file's ports, counted from 0, that take the generator, the DUT and D3..D6.
"""

import re
from dataclasses import dataclass
from itertools import permutations
from typing import NamedTuple

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, suggest, warn
from sixport_daq.core.model import REFERENCE, Junction
from sixport_daq.core.q_points import PROBES, USABLE, lacks_reference, nominal_uncertainty
from sixport_daq.files.table import heading_key

Order = tuple[int, ...]
ROLES = ("source", "dut", "D3", "D4", "D5", "D6")
USUAL: Order = tuple(range(6))
_WORDS = {
    0: "source src generator gen in input rf rfin lo oscillator fuente generador entrada",
    1: "dut test testport load device out output rfout antenna carga prueba salida",
    3: "ref reference referencia",
}
ROLE_WORDS = {word: role for role, words in _WORDS.items() for word in words.split()}
_NUMBERED = re.compile(r"(?:p|port|puerto|d|det|detector|v)?([1-6])")

_PATH = 0.02  # |S21| below which an analyser sees little but its own leakage
_INNER = PROBES[np.abs(PROBES) < 0.9]  # probes on a line are a sound junction, yet blind on the rim
_UNUSABLE = 5 * USABLE  # the nominal uncertainty there
_BLIND = 0.2  # |C / D| up to which a detector serves as the reference
_CLEARLY = 3.0  # times less of the DUT that another detector must see, to be the likelier reference
_THROUGHOUT = 0.95  # the share of its frequencies at which a correlator's outputs are alike
_STEADY_SOURCE = np.array([0, 1])  # as one more detector's pair
_JUDGED, _SEARCHED = 200, 15  # frequencies looked at: for the order given, and for each other one


def _role(word: str, ports: str) -> int:
    if numbered := _NUMBERED.fullmatch(key := heading_key(word)):
        return int(numbered[1]) - 1
    if key not in ROLE_WORDS:
        raise InputError(f"the ports {ports!r}: {word!r} is not known. {suggest(word, ROLES)}")
    return ROLE_WORDS[key]


def spelled(order: Order) -> str:
    return ",".join(ROLES[order.index(port)] for port in USUAL)


def parse_order(ports: str | None) -> Order:
    """From what is on each of the file's ports in turn, like "source,dut,D3,D4,D5,D6"."""
    if not ports:
        return USUAL
    words = [word.strip() for word in re.split(r"[,;]" if re.search("[,;]", ports) else r"\s", ports) if word.strip()]
    roles = [_role(word, ports) for word in words]
    if sorted(roles) != list(USUAL):
        faults = [f"{name} is missing" for role, name in enumerate(ROLES) if role not in roles]
        faults += [f"{name} is named more than once" for role, name in enumerate(ROLES) if roles.count(role) > 1]
        raise InputError(
            f"the ports {ports!r}: {', '.join(faults)}. Say what is on each of the six ports in turn, like "
            f"{spelled(USUAL)!r}."
        )
    order = tuple(map(roles.index, USUAL))
    if all(map(str.isdigit, words)) and order != tuple(roles):
        warn(f"the ports {ports!r} can be read two ways, and are taken as {spelled(order)!r}. Write names to be sure.")
    return order


def reordered(matrix: Array, order: Order) -> Array:
    return matrix[..., order, :][..., order]


@dataclass(frozen=True)
class _Rating:
    error: float  # the nominal uncertainty at the best frequency
    sensitivity: Array  # (4,) |A / B| of each detector, as a median over the frequencies where the junction works
    correlator: bool  # its outputs are alike, so that a steady source takes the reference's place


def _rate(s: Array, most: int) -> _Rating | None:
    """None if the generator never reaches the DUT."""
    s = s[np.abs(s[:, 1, 0]) > _PATH]
    if not len(s):
        return None
    pairs = Junction.from_s_matrix(s[:: -(-len(s) // most)]).pairs
    alike = np.array([lacks_reference(one[None]) for one in pairs])
    with np.errstate(all="ignore"):
        free, steady = (
            nominal_uncertainty(channels, _INNER).max(axis=1)
            for channels in (pairs, np.insert(pairs, 4, _STEADY_SOURCE, axis=1))
        )
    error = np.where(alike, steady, free)
    working, sensitivity = error <= max(USABLE, error.min()), np.abs(pairs[..., 0]) / (np.abs(pairs[..., 1]) + 1e-30)
    # A ring's outputs grow alike away from its centre. Where they differ tells more of its ports.
    correlator = bool(alike[working].mean() > _THROUGHOUT)
    return _Rating(
        float(error.min()), np.median(sensitivity[working if correlator else working & ~alike], axis=0), correlator
    )


def _exchanged(order: Order, role: int, port: int) -> Order:
    return tuple(port if other == order[role] else order[role] if other == port else other for other in order)


class _Working(NamedTuple):
    """An order that works. The likeliest sorts first."""

    no_reference: bool  # every detector sees the DUT
    moved: int  # ports, from the order given
    error: float
    order: Order


def _likeliest(s: Array, measured: Array, given: Order) -> _Working | None:
    working = []
    for source, dut in permutations(USUAL, 2):
        order = _exchanged(_exchanged(given, 0, source), 1, dut)
        rating = _rate(reordered(s, order), _SEARCHED) if reordered(measured, order)[2:, :2].all() else None
        if rating and rating.error <= USABLE:
            if rating.sensitivity[REFERENCE] > _BLIND and not rating.correlator:
                order = _exchanged(order, 2 + REFERENCE, order[2 + int(rating.sensitivity.argmin())])
            moved = sum(new != old for new, old in zip(order, given, strict=True))
            working.append(_Working(rating.sensitivity.min() > _BLIND, moved, rating.error, order))
    return min(working, default=None)


def _advice(working: _Working | None) -> str:
    if not working:
        return "No other order of the ports works either: check the measurement and the junction."
    return f"The order {spelled(working.order)!r} would work; check it against the board, and give it as the ports."


def _sound(rating: _Rating | None) -> bool:
    """With a reference in its place, or as a correlator."""
    return bool(rating and rating.error <= _UNUSABLE and (rating.correlator or rating.sensitivity[REFERENCE] <= _BLIND))


def other_orders(s: Array, measured: Array, order: Order) -> list[Order]:
    """Those worth simulating, unless D4 is a reference in this one. `s` and `measured` are as for `check_order`."""
    rating, backwards = _rate(reordered(s, order), _JUDGED), _exchanged(order, 0, order[1])
    if rating and _sound(rating):
        return [backwards] * rating.correlator
    working = _likeliest(s, measured, order)
    return [other for other in dict.fromkeys([working.order if working else order, backwards]) if other != order]


def check_order(name: str, s: Array, measured: Array, order: Order) -> None:
    """`s` (frequencies, 6, 6) and `measured` (6, 6) are in the file's order.

    Most six-ports are sound in several orders. So a junction with no reference is no cause for a warning in itself.
    """
    rating, taken = _rate(reordered(s, order), _JUDGED), f"{name}: with the ports {spelled(order)!r},"
    if _sound(rating):
        return
    working = _likeliest(s, measured, order)
    if rating is None:
        raise InputError(f"{taken} next to nothing gets from the generator to the DUT. {_advice(working)}")
    if rating.error > _UNUSABLE:
        raise InputError(f"{taken} the q-points fix Γ at no frequency. {_advice(working)}")
    blindest, keenest = int(rating.sensitivity.argmin()), int(rating.sensitivity.argmax())
    turned = working and not working.no_reference
    if rating.sensitivity[blindest] <= min(_BLIND, rating.sensitivity[REFERENCE] / _CLEARLY):
        warn(
            f"{taken} D4 sees more of the DUT than {ROLES[2 + blindest]} does, though it is the reference detector. "
            f"{_advice(working)}"
        )
    elif rating.sensitivity[keenest] * _BLIND >= 1 and rating.sensitivity[blindest] > _BLIND and turned:
        warn(
            f"{taken} {ROLES[2 + keenest]} gets the DUT's wave alone, and no detector the generator's. That may be "
            f"so, or the file's ports may be numbered otherwise. {_advice(working)}"
        )
