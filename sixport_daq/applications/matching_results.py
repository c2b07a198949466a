"""Matching networks with their figures, and the list of them that is saved and drawn."""

import math
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from sixport_daq.applications.matching_load import Measured
from sixport_daq.applications.matching_parts import LINE, Kinds, Part, Stock, Values
from sixport_daq.core.arrays import Array, evenly
from sixport_daq.core.errors import InputError
from sixport_daq.core.intervals import return_loss
from sixport_daq.core.spelling import printable
from sixport_daq.core.units import format_span
from sixport_daq.files.answers import check_table_path, write_table
from sixport_daq.files.storage import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWN = 601  # frequencies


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


def chain_of(network: MatchingNetwork) -> tuple[Kinds, Values]:
    return tuple(part.kind for part in network.parts), [part.value for part in network.parts]


def has_stub(network: MatchingNetwork) -> bool:
    return LINE in chain_of(network)[0]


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
        (kinds, values), grid, centre = chain_of(chosen), measured.points.frequency, np.array([measured.band.centre])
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
        title = f"{format_span(*self.band)}, {self.z0:g} Ω. From the load: {chosen}\nReturn loss {figures_of(chosen)}"
        return plot_matching(traces, self.band, self.goal, title, Sheet(path, ax))


def poorest(size: Array) -> float:
    return float(return_loss(np.abs(size).max())) + 0.0


def decibels(value: float, down: bool = False) -> str:
    """A worst case is rounded `down`, so that what is printed still holds."""
    return ">60" if value > 60 else f"{math.floor(10 * value + 1e-9) / 10 if down else value:.1f}"


def figures_of(network: MatchingNetwork) -> str:
    return f"{decibels(network.return_loss)} dB, at worst {decibels(network.worst_return_loss, down=True)} dB"
