"""The networks that match a measured load, and what each of them can be trusted to give."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from sixport_daq.applications.matching_design import Design, designs
from sixport_daq.applications.matching_load import Measured
from sixport_daq.applications.matching_parts import Kinds, Part, Stock, Values, unit_of
from sixport_daq.applications.matching_results import Matching, MatchingNetwork, has_stub, poorest
from sixport_daq.applications.matching_words import notes_of, verdict_of
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.intervals import impedance
from sixport_daq.core.media import cutoff_of
from sixport_daq.core.results import Points, parameter
from sixport_daq.core.units import Quantity, parse, parse_frequency
from sixport_daq.results.adjusting import in_guide
from sixport_daq.results.inputs import SweepLike, points_of
from sixport_daq.summaries.distance import check_target


def _reach(kinds: Kinds, values: Values, measured: Measured, stock: Stock, goal: float) -> tuple[float, float, bool]:
    """Where the goal ends on either side of the band's best point, and whether that is an end of the sweep."""

    def excess(frequency: Array) -> Array:
        return np.abs(stock.reflection(kinds, values, frequency, measured.gamma(frequency))) - 10 ** (-goal / 20)

    band, grid = measured.band.frequency, measured.points.frequency
    if (within := excess(band)).min() > 0:
        return math.nan, math.nan, False
    best, ends = band[within.argmin()], []
    everywhere = np.concatenate([grid, band])
    over = np.abs(stock.reflection(kinds, values, grid, measured.points.gamma)) > 10 ** (-goal / 20)
    failing = everywhere[np.concatenate([over, within > 0])]
    for side in (-1, 1):
        if not (beyond := failing[side * (failing - best) > 0]).size:
            ends.append(math.nan)
            continue
        outer = beyond[np.abs(beyond - best).argmin()]
        inner = side * (side * everywhere[side * (everywhere - outer) < -1e-12 * outer]).max()
        sure = np.prod(excess(np.array([inner, outer]))) < 0  # not so if a point lies on the goal, but for rounding
        ends.append(brentq(lambda f: excess(np.array([f]))[0], inner, outer, rtol=1e-10) if sure else inner)
    low, high = np.where(np.isnan(ends), grid[[0, -1]], ends).tolist()
    return low, high, bool(np.isnan(ends).any())


def _assessed(design: Design, measured: Measured, stock: Stock, goal: float) -> MatchingNetwork:
    (kinds, exact, values), (frequency, gamma, outline) = design, measured.band
    per_metre = 360 / stock.wavelength(measured.band.centre)
    parts = tuple(
        Part(kind, value, unit, best, float(stock.play(kind, value)), value * per_metre if unit == "m" else None)
        for kind, unit, value, best in zip(kinds, map(unit_of, kinds), values.tolist(), exact.tolist(), strict=True)
    )
    low, high, is_open = _reach(kinds, values, measured, stock, goal)
    return MatchingNetwork(
        parts,
        poorest(stock.reflection(kinds, values, frequency, gamma)),
        poorest(stock.worst(kinds, values, frequency, outline)),
        poorest(stock.reflection(kinds, exact, frequency, gamma)),
        abs(round(float(stock.dissipation(kinds, values, frequency, gamma).max()), 6)),
        *(low, high, high - low),
        is_open,
        "; ".join(filter(None, (part.obstacle(measured.high) for part in parts))),
    )


def _ranked(networks: list[MatchingNetwork], bare: MatchingNetwork, goal: float) -> list[MatchingNetwork]:
    """A single part is worth listing if it keeps the goal or beats every pair; and nothing that spoils a good load."""
    pairs = [one for one in networks if len(one.parts) == 2 and not (has_stub(one) or one.impractical)]
    enough = min(goal, max((one.worst_return_loss for one in pairs), default=0))
    kept = [one for one in networks if len(one.parts) == 2 or one.worst_return_loss >= enough]
    if bare.worst_return_loss >= goal:
        kept = [one for one in kept if one.worst_return_loss > bare.worst_return_loss]
    return sorted(kept, key=lambda one: (bool(one.impractical), -one.worst_return_loss, -one.return_loss))


def _fraction(value: float | str, what: str) -> float:
    typed = str(value).strip()
    try:
        percent = float(typed.removesuffix("%").removeprefix("±").replace(",", "."))
    except ValueError:
        percent = math.nan
    if not 0 <= percent <= 50:
        raise InputError(f"the {what} {value!r} must be from 0 to 50 per cent. Write it like '5%'.")
    if 0 < percent < 0.5 and not typed.endswith("%"):
        raise InputError(f"the {what} {value!r} may be a fraction. Write '{100 * percent:g}%' or '{percent:g}%'.")
    return percent / 100


def _quality(q: float | None, what: str) -> float:
    if q is not None and not q >= 1:
        raise InputError(f"the {what}' Q must be 1 or more, like 50, not {q!r}. Leave it out for lossless parts.")
    return math.inf if q is None else float(q)


class Request(NamedTuple):
    """The arguments of `match`, as they were given."""

    frequency: Quantity | tuple[Quantity, Quantity] | None
    goal: Quantity
    port: int | None
    tolerance: float | str
    length_tolerance: float | str
    inductor_q: float | None
    capacitor_q: float | None
    velocity_factor: float
    uncertainty: float | None
    cutoff: Quantity | None = None


def _band(frequency: Any, points: Points, name: str) -> tuple[float, float]:
    if frequency is None and len(points) == 1:
        frequency = float(points.frequency[0])
    if frequency is None:
        raise InputError(f"say where {name} is to be matched: give --frequency, or for a band --start and --stop.")
    is_pair = isinstance(frequency, tuple | list) or (isinstance(frequency, np.ndarray) and frequency.ndim)
    ends = [parse_frequency(end) for end in (frequency if is_pair else [frequency] * 2)]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise InputError(f"a band is its lowest frequency and then its highest, not {frequency!r}.")
    return ends[0], ends[1]


def matched(sweep: SweepLike, name: str, asked: Request) -> Matching:
    """`match`, with what messages call the sweep."""
    check_target(asked.velocity_factor, None)
    if not 0 < (goal := abs(parse(asked.goal, "dB"))) <= 60:  # S11 of -15 dB means the same
        raise InputError(f"the goal is a return loss above 0 and up to 60 dB, like '15 dB', not {asked.goal!r}.")
    if asked.uncertainty is not None and not 0 <= asked.uncertainty < 1:
        raise InputError(f"the uncertainty of Γ must be from 0 to below 1, like 0.01, not {asked.uncertainty!r}.")
    if asked.port not in (None, 1, 2):
        raise InputError(f"the port is 1 or 2, not {asked.port!r}.")
    (whole, name), port = points_of(sweep, name), asked.port or 1
    if port > whole.ports:
        raise InputError(f"{name} has one port, and so no port 2. Leave the port out.")
    points = in_guide(parameter(whole, f"S{port}{port}"), asked.cutoff)
    stock = Stock(
        points.z0,
        _fraction(asked.tolerance, "tolerance"),
        _fraction(asked.length_tolerance, "tolerance of lengths"),
        _quality(asked.inductor_q, "inductors"),
        _quality(asked.capacitor_q, "capacitors"),
        asked.velocity_factor,
        cutoff_of(points.metadata),
    )
    band = _band(asked.frequency, points, name)
    measured = Measured(points, name, *band, asked.uncertainty)
    bare = _assessed(Design((), np.empty(0), np.empty(0)), measured, stock, goal)
    networks = _ranked([_assessed(one, measured, stock, goal) for one in designs(measured.band, stock)], bare, goal)
    passed = any(one.worst_return_loss >= goal and not one.impractical for one in (bare, *networks))
    ohms = complex(impedance(measured.gamma(np.array([measured.band.centre]))[0], points.z0))
    figures = (band, ohms, points.z0, goal, measured.bode_fano(), measured.flags)
    found = Matching("", passed, tuple(networks), bare, *figures, (), _measured=measured, _stock=stock)
    notes = notes_of(found, measured, stock, port if whole.ports == 2 else None)
    return replace(found, verdict=verdict_of(found, measured, stock), notes=tuple(notes))


def match(
    sweep: SweepLike,
    frequency: Quantity | tuple[Quantity, Quantity] | None = None,
    *,
    goal: Quantity = 10.0,
    port: int | None = None,
    tolerance: float | str = 5.0,
    length_tolerance: float | str = 1.0,
    inductor_q: float | None = None,
    capacitor_q: float | None = None,
    velocity_factor: float = 1.0,
    uncertainty: float | None = None,
    cutoff: Quantity | None = None,
) -> Matching:
    """The L networks and single stubs that match a load to the sweep's reference impedance, at its reference plane.

    `sweep` is a Sweep, a file, a Network or arrays (frequency, Γ); of a two-port, `port` picks S11 or S22.
    `frequency` is one, or a band as (lowest, highest). `goal` is the return loss to keep, and that of the bandwidths.
    Tolerances are in per cent. Parts are lossless unless they have a Q. `uncertainty` is added to that of Γ, as the RMS
    distance to the truth. In a waveguide, whose `cutoff` the sweep may remember, only shorted stubs are listed.
    """
    parts = (tolerance, length_tolerance, inductor_q, capacitor_q, velocity_factor)
    return matched(sweep, "the sweep", Request(frequency, goal, port, *parts, uncertainty, cutoff))
