"""The networks that match a measured load, and what each of them can be trusted to give."""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from sixport_daq.applications.matching_design import Design, designs
from sixport_daq.applications.matching_load import Measured
from sixport_daq.applications.matching_parts import LINE, Kinds, Part, Stock, Values, unit_of
from sixport_daq.core.arrays import Array, evenly
from sixport_daq.core.errors import InputError
from sixport_daq.core.intervals import impedance, return_loss
from sixport_daq.core.results import Points, provisos
from sixport_daq.core.spelling import printable
from sixport_daq.core.units import Quantity, format_span, parse, parse_frequency, with_prefix
from sixport_daq.files.answers import check_table_path, write_table
from sixport_daq.files.storage import PathLike
from sixport_daq.results.inputs import SweepLike, reflection_of
from sixport_daq.summaries.distance import check_target

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HOT = 1.0  # dB lost in a network, from which that is said
_DRAWN = 601  # frequencies
_UNCERTAINTY = {
    "stated": "and the measurement's 95 % uncertainty.",
    "given": "and the 95 % uncertainty that you gave.",
    "noise": "and the trace's noise. The sweep states no uncertainty: give its calibration's with --uncertainty.",
    "none": "but nothing for the measurement, which states no uncertainty. Give that with --uncertainty.",
}


@dataclass(frozen=True)
class MatchingNetwork:
    """Its `parts` from the load outwards. Each figure in dB is the poorest in the band."""

    parts: tuple[Part, ...]
    return_loss: float  # with the parts' values, and the load as measured
    worst_return_loss: float  # over their tolerances, and the load's 95 % ellipse
    exact_return_loss: float  # with their exact values
    loss: float  # the power that stays in the parts
    low: float  # where the return loss falls to the goal, in hertz; NaN if it never reaches it
    high: float
    bandwidth: float
    beyond_sweep: bool  # the goal still holds at an end of the sweep, so the bandwidth is at least this
    impractical: str  # why, if so

    def __str__(self) -> str:
        return ", ".join(map(str, self.parts)) or "no network"


def _chain(network: MatchingNetwork) -> tuple[Kinds, Values]:
    return tuple(part.kind for part in network.parts), [part.value for part in network.parts]


def _has_stub(network: MatchingNetwork) -> bool:
    return LINE in _chain(network)[0]


@dataclass(frozen=True, eq=False, repr=False)
class Matching:
    """The `networks`, best first, and the load without any as `bare`."""

    verdict: str
    passed: bool  # whether the load, or a practical network, keeps the goal in the worst case
    networks: tuple[MatchingNetwork, ...]
    bare: MatchingNetwork
    band: tuple[float, float]  # the same twice for one frequency
    impedance: complex  # the load's, in the middle of the band
    z0: float
    goal: float
    bode_fano: float  # dB that no lossless network exceeds over the band; NaN unless the load is one resonance there
    flags: tuple[str, ...]  # of the points that it rests on
    notes: tuple[str, ...]
    _measured: Measured = field(kw_only=True)
    _stock: Stock = field(kw_only=True)

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return printable(self.verdict)

    def summary(self) -> dict[str, Any]:
        """All figures, and what was assumed of the parts, as plain values."""
        own = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        assumed = {name: value for name, value in asdict(self._stock).items() if name != "z0"}
        assumed |= {name: 100 * assumed[name] for name in ("tolerance", "length_tolerance")}
        return own | {"networks": [*map(asdict, self.networks)], "bare": asdict(self.bare), "assumed": assumed}

    def save(self, path: PathLike) -> None:
        """As CSV, with a row for the bare load and then one for each network."""
        check_table_path(path, "a list of networks")
        rows, nothing = (self.bare, *self.networks), Part("", math.nan, "", math.nan, math.nan, None)
        columns: dict[str, Any] = {"network": np.arange(len(rows))}
        for place in (1, 2):
            parts = [(*row.parts, nothing, nothing)[place - 1] for row in rows]
            columns[f"part {place}"] = [part.kind for part in parts]
            columns |= {f"{key} {place}": [getattr(part, key) for part in parts] for key in ("value", "exact", "unit")}
            columns[f"degrees {place}"] = np.array([part.degrees for part in parts], dtype=float)
        for unit, keys in (("dB", ("return_loss", "worst_return_loss", "loss")), ("Hz", ("low", "high", "bandwidth"))):
            columns |= {f"{key.replace('_', ' ')} ({unit})": [getattr(row, key) for row in rows] for key in keys}
        columns["beyond sweep"] = [int(row.beyond_sweep) for row in rows]
        columns["impractical"] = [row.impractical for row in rows]
        summary = self.summary()
        stated = {key: summary[key] for key in ("verdict", "band", "goal", "flags", "notes")}
        assumed = {key: value for key, value in summary["assumed"].items() if value < math.inf}
        write_table(path, "sixport-matching", 1, stated | {"reference": self.z0} | assumed, columns)

    def plot(self, path: PathLike | None = None, *, network: int | None = None, ax: Any = None) -> "Figure":
        """The path on the Smith chart, and the return loss before and after. `ax` takes two Axes.

        `network` is a number in the printed list: 1 is the best, and 0 the bare load.
        """
        from sixport_daq.plots.canvas import Sheet
        from sixport_daq.plots.matching import Traces, plot_matching

        rows, stock, measured = (self.bare, *self.networks), self._stock, self._measured
        if network is not None and network not in range(len(rows)):
            raise InputError(f"there is no network {network!r} to draw. Choose from 0 to {len(self.networks)}.")
        chosen = rows[min(1, len(self.networks)) if network is None else network]
        (kinds, values), grid, centre = _chain(chosen), measured.points.frequency, np.array([measured.band.centre])
        low, high = np.nanmin([self.band[0], chosen.low]), np.nanmax([self.band[1], chosen.high])
        margin = max(2 * (high - low), 0.02 * high)
        shown = np.linspace(max(low - margin, grid[0]), min(high + margin, grid[-1]), _DRAWN)
        band = measured.band.frequency
        load = measured.at(np.union1d(shown, band[evenly(len(band), _DRAWN)]))
        share, start = np.linspace(0, 1, 100), measured.gamma(centre)
        steps = {
            str(part): stock.reflection(kinds[:count], values[:count], centre, start, share)
            for count, part in enumerate(chosen.parts, 1)
        }
        after = stock.reflection(kinds, values, load.frequency, load.gamma)
        worst = stock.worst(kinds, values, load.frequency, load.outline)
        traces = Traces(load.frequency, load.gamma, after, worst, steps, measured.points)
        title = f"{format_span(*self.band)}, {self.z0:g} Ω. From the load: {chosen}. Return loss {_figures(chosen)}"
        return plot_matching(traces, self.band, self.goal, title, Sheet(path, ax))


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


def _poorest(size: Array) -> float:
    return float(return_loss(np.abs(size).max())) + 0.0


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
        _poorest(stock.reflection(kinds, values, frequency, gamma)),
        _poorest(stock.worst(kinds, values, frequency, outline)),
        _poorest(stock.reflection(kinds, exact, frequency, gamma)),
        abs(round(float(stock.dissipation(kinds, values, frequency, gamma).max()), 6)),
        *(low, high, high - low),
        is_open,
        "; ".join(filter(None, (part.obstacle(measured.high) for part in parts))),
    )


def _ranked(networks: list[MatchingNetwork], bare: MatchingNetwork, goal: float) -> list[MatchingNetwork]:
    """A single part is worth listing if it keeps the goal or beats every pair; and nothing that spoils a good load."""
    pairs = [
        one.worst_return_loss for one in networks if len(one.parts) == 2 and not (_has_stub(one) or one.impractical)
    ]
    enough = min(goal, max(pairs, default=0))
    kept = [one for one in networks if len(one.parts) == 2 or one.worst_return_loss >= enough]
    if bare.worst_return_loss >= goal:
        kept = [one for one in kept if one.worst_return_loss > bare.worst_return_loss]
    return sorted(kept, key=lambda one: (bool(one.impractical), -one.worst_return_loss, -one.return_loss))


def decibels(value: float, down: bool = False) -> str:
    """A worst case is rounded `down`, so that what is printed still holds."""
    return ">60" if value > 60 else f"{math.floor(10 * value + 1e-9) / 10 if down else value:.1f}"


def _figures(network: MatchingNetwork) -> str:
    return f"{decibels(network.return_loss)} dB, at worst {decibels(network.worst_return_loss, down=True)} dB"


def _shortfall(best: MatchingNetwork, found: Matching, measured: Measured, stock: Stock) -> str:
    """What keeps the best network from the goal."""
    (frequency, gamma, outline), goal, width = measured.band, found.goal, measured.high - measured.low
    if found.bode_fano < goal:
        return (
            f"The band is too wide for this load: by Bode and Fano, no lossless network gives over about "
            f"{found.bode_fano:.1f} dB across it, or {goal:g} dB across more than about "
            f"{with_prefix(width * found.bode_fano / goal, 'Hz', 2)}. Narrow the band, or lower the load's Q."
        )
    if any(one.worst_return_loss >= goal for one in found.networks):
        return "Those that would are impractical: match nearer to the load, or in two steps."
    if width and max(one.exact_return_loss for one in (best, *found.networks)) < goal:
        limit = f", which may give up to about {found.bode_fano:.0f} dB (Bode-Fano)" * (found.bode_fano < 60)
        return f"The band is too wide for two parts. Narrow it, or use more parts{limit}."
    if best.impractical or not best.parts:
        return "Match nearer to the load, or in two steps."
    if best.return_loss < goal:
        return "The values at hand are too coarse: make up the exact ones (-v) from two parts, or use a trimmer."
    by_parts = _poorest(stock.worst(*_chain(best), frequency, gamma[None]))
    by_load = _poorest(stock.reflection(*_chain(best), frequency, outline))
    if by_load < by_parts:
        return "The measurement's uncertainty costs most: average more, or calibrate better."
    return "The tolerances cost most: use closer ones, or trim it while you measure."


def _verdict(found: Matching, measured: Measured, stock: Stock) -> str:
    where = f"{'at' if measured.low == measured.high else 'from'} {format_span(*found.band)}"
    goal, numbered = found.goal, list(enumerate(found.networks, 1))
    if found.bare.worst_return_loss >= goal:
        better = f" Network 1 would make that {_figures(found.networks[0])}." if numbered else ""
        return f"Already matched {where}: return loss {_figures(found.bare)}, and the goal is {goal:g} dB.{better}"
    best = found.networks[0] if numbered else found.bare
    if not found.passed:
        nearest = f"The best is, from the load, {best}: {_figures(best)}." if numbered else "None improves on the load."
        return f"No network here keeps {goal:g} dB {where}. {nearest}\n{_shortfall(best, found, measured, stock)}"
    lines = [f"To match {where}, fit from the load: {best}. Return loss {_figures(best)}."]
    good = [(number, one) for number, one in numbered if one.worst_return_loss >= goal and not one.impractical]
    singles, lumped = [x for x in good if len(x[1].parts) == 1], [x for x in good if not _has_stub(x[1])]
    if len(best.parts) == 1:
        lines[0] += " One part is enough."
    elif singles or (lumped and _has_stub(best)):
        number, other = (singles or lumped)[0]
        why = f"One part is enough for {goal:g} dB" if singles else "Without a stub"
        lines.append(f"{why}: network {number}, {other}: {_figures(other)}.")
    return "\n".join(lines)


def _notes(found: Matching, measured: Measured, stock: Stock, port: int | None) -> list[str]:
    moved = measured.points.metadata.get("operations")
    moved = [str(one) for one in (moved if isinstance(moved, list) else ()) if not str(one).startswith("referred")]
    notes = [
        f"The network goes at the reference plane ({'; '.join(moved)})."
        if moved
        else "The network goes at the plane of the calibration. If it will be elsewhere, move the plane there with "
        "--port-extension or --deembed.",
        f"The worst case has parts within {100 * stock.tolerance:g} %, lengths within "
        f"{100 * stock.length_tolerance:g} %, {_UNCERTAINTY[measured.basis]}",
    ]
    if any(map(_has_stub, found.networks)):
        notes.append(f"Lines and stubs are of {stock.z0:g} Ω, with a velocity factor of {stock.velocity_factor:g}.")
    if port:
        notes.append(f"This is S{port}{port}, which holds while port {3 - port} ends in {stock.z0:g} Ω.")
    if found.networks and (loss := found.networks[0].loss) > _HOT:
        notes.append(f"Network 1 turns {1 - 10 ** (-loss / 10):.0%} of the power into heat, which flatters its match.")
    return notes + provisos(measured.points)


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
    points, name, ports = _reflection(sweep, name, asked.port or 1)
    stock = Stock(
        points.z0,
        _fraction(asked.tolerance, "tolerance"),
        _fraction(asked.length_tolerance, "tolerance of lengths"),
        _quality(asked.inductor_q, "inductors"),
        _quality(asked.capacitor_q, "capacitors"),
        asked.velocity_factor,
    )
    band = _band(asked.frequency, points, name)
    measured = Measured(points, name, *band, asked.uncertainty)
    bare = _assessed(Design((), np.empty(0), np.empty(0)), measured, stock, goal)
    networks = _ranked([_assessed(one, measured, stock, goal) for one in designs(measured.band, stock)], bare, goal)
    passed = any(one.worst_return_loss >= goal and not one.impractical for one in (bare, *networks))
    ohms = complex(impedance(measured.gamma(np.array([measured.band.centre]))[0], points.z0))
    figures = (band, ohms, points.z0, goal, measured.bode_fano(), measured.flags)
    found = Matching("", passed, tuple(networks), bare, *figures, (), _measured=measured, _stock=stock)
    notes = _notes(found, measured, stock, (asked.port or 1) if ports == 2 else None)
    return replace(found, verdict=_verdict(found, measured, stock), notes=tuple(notes))


def _reflection(sweep: SweepLike, name: str, port: int) -> tuple[Points, str, int]:
    points, name = reflection_of(sweep, name, f"S{port}{port}")
    ports = 2 if type(points) is Points and not isinstance(sweep, tuple | list | np.ndarray) else 1
    if port > ports:
        raise InputError(f"{name} has one port, and so no port 2. Leave the port out.")
    return points, name, ports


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
) -> Matching:
    """The L networks and single stubs that match a load to the sweep's reference impedance, at its reference plane.

    `sweep` is a Sweep, a file, a Network or arrays (frequency, Γ); of a two-port, `port` picks S11 or S22.
    `frequency` is one, or a band as (lowest, highest). `goal` is the return loss to keep, and that of the bandwidths.
    Tolerances are in per cent. Parts are lossless unless they have a Q. `uncertainty` is added to that of Γ, as the RMS
    distance to the truth.
    """
    parts = (tolerance, length_tolerance, inductor_q, capacitor_q, velocity_factor)
    return matched(sweep, "the sweep", Request(frequency, goal, port, *parts, uncertainty))
