"""The resonances in whatever holds Γ or S over frequency, with their Q factors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from sixport_daq.core.digits import decimals, significant
from sixport_daq.core.errors import InputError, suggest, warn
from sixport_daq.core.flags import Flag
from sixport_daq.core.positions import count_spots
from sixport_daq.core.results import PARAMETERS, TRANSMISSIONS, Points, refuse_empty, subset
from sixport_daq.core.spelling import printable
from sixport_daq.core.units import Quantity, format_span, parse_frequency, with_prefix
from sixport_daq.core.version import SOFTWARE
from sixport_daq.files.answers import check_table_path, write_table
from sixport_daq.files.results import refuse_levels
from sixport_daq.files.storage import PathLike
from sixport_daq.results.inputs import SweepLike, reflection_of
from sixport_daq.summaries.circle import FEWEST
from sixport_daq.summaries.q_factors import Resonance, Search, Trace, no_resonance, search

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = "sixport-resonances", 1
_COLUMNS = {"load": "load", "resonance (Hz)": "frequency", "u_resonance (Hz)": "u_frequency", "loaded Q": "loaded_q"}
_COLUMNS |= {"u_loaded": "u_loaded", "unloaded Q": "unloaded_q", "u_unloaded": "u_unloaded", "coupling": "coupling"}
_COLUMNS |= {"u_coupling": "u_coupling", "coupled": "coupled", "diameter": "diameter", "delay (s)": "delay"}
_COUPLED = {"under": "undercoupled", "over": "overcoupled", "critical": "critically coupled"}
_COUPLED["unknown"] = "coupling in doubt"
_ADVICE = {
    Flag.COARSE_GRID: "It is narrower than the frequency step. Sweep around it in finer steps.",
    Flag.MISFIT: "The points stray from a circle, as with a second mode, a mismatched line or drift. See the plot.",
    Flag.AMBIGUOUS: "Over and under coupling fit alike, so the unloaded Q may be far off. Sweep a wider band.",
    Flag.NOISY: "A Q factor is uncertain by over a quarter, or the loss inside is too small to measure.",
}


def _stated(value: float, uncertainty: float) -> str:
    places = decimals(uncertainty, 1)
    return f"{value:.{places}f} ± {uncertainty:.{places}f}" if np.isfinite(value) else "unknown"


def resonance_text(one: Resonance) -> str:
    hertz = with_prefix(one.frequency, "Hz", significant(one.frequency, one.u_frequency, 9))
    loaded, unloaded = _stated(one.loaded_q, one.u_loaded), _stated(one.unloaded_q, one.u_unloaded)
    return (
        f"Resonance at {hertz} ± {with_prefix(one.u_frequency, 'Hz', 2)}: loaded Q {loaded}, unloaded Q {unloaded}, "
        f"{_COUPLED[one.coupled]} (β {_stated(one.coupling, one.u_coupling)})"
    ) + f" [{' '.join(one.flags)}]" * bool(one.flags)


def resonance_fields(one: Resonance) -> dict[str, Any]:
    names = [member.name for member in fields(one) if not member.name.startswith(("_", "flag"))]
    return {name: getattr(one, name) for name in (*names, "coupled", "flags")}


def resonance_columns(rows: Sequence[Resonance]) -> dict[str, list[Any]]:
    columns = {heading: [getattr(one, name) for one in rows] for heading, name in _COLUMNS.items()}
    return columns | {"flags": [" ".join(one.flags) for one in rows]}


def parameter_named(parameter: str) -> str:
    if (which := str(parameter).upper()) not in PARAMETERS:
        raise InputError(f"there is no parameter {parameter!r}. {suggest(which, PARAMETERS)}")
    return which


def why_none(found: Search) -> str:
    if found.unfitted:
        return f"the dip near {with_prefix(found.unfitted[0], 'Hz')} is no circle in the Smith chart"
    if found.ripple:
        return "the dips repeat evenly, as a cable's ripple does"
    if found.edge:
        return "the trace only rises or falls. If a resonance is at an end of the band, sweep beyond it"
    return "nothing stands out from the noise"


@dataclass(frozen=True, eq=False, repr=False)
class ResonanceList(Sequence[Resonance]):
    """Load by load, in rising order. It is empty if there is no resonance."""

    parameter: str
    _loads: list[tuple[Trace, Search]] = field(default_factory=list)

    @property
    def missing(self) -> dict[str, str]:
        """The loads that have none, each with the reason."""
        return {trace.load: why_none(one) for trace, one in self._loads if not one.found}

    @overload
    def __getitem__(self, index: int) -> Resonance: ...

    @overload
    def __getitem__(self, index: slice) -> list[Resonance]: ...

    def __getitem__(self, index: int | slice) -> Resonance | list[Resonance]:
        return list(self)[index]

    def __iter__(self) -> Iterator[Resonance]:
        return (one for _, found in self._loads for one in found.found)

    def __len__(self) -> int:
        return sum(len(one.found) for _, one in self._loads)

    def __repr__(self) -> str:
        lines = [
            f"{trace.load}: " * (len(self._loads) > 1) + line
            for trace, one in self._loads
            for line in [*map(resonance_text, one.found)] or [f"No resonance: {why_none(one)}."]
        ]
        for flag, advice in _ADVICE.items():
            lines += [f"{flag.name}: ".lower().replace("_", "-") + advice] * any(one.flag_bits & flag for one in self)
        return "\n".join(map(printable, lines))

    def save(self, path: PathLike) -> None:
        """As CSV. A load that has no resonance gets one row, flagged `no-resonance`."""
        check_table_path(path, "a table of resonances")
        rows = [one for trace, found in self._loads for one in found.found or [no_resonance(trace.load)]]
        metadata = {"software": SOFTWARE, "parameter": self.parameter}
        write_table(path, *FORMAT, metadata, resonance_columns(rows))

    def plot(self, path: PathLike | None = None, *, ax: Any = None) -> "Figure":
        """The points with the fitted circles, in three panels. Of many loads, each one's figures instead."""
        from sixport_daq.plots.canvas import Sheet
        from sixport_daq.plots.resonance import plot_resonances

        loads = [(trace, one.found) for trace, one in self._loads]
        return plot_resonances(loads, self.parameter, Sheet(path, ax), repr(self).splitlines()[0])


def _trace_of(points: Points, name: str, passes: bool) -> Trace:
    trace = Trace.of(points, passes)
    known = np.isfinite(trace.gamma) & np.isfinite(trace.frequency)
    if (count := len(np.unique(trace.frequency[known]))) < FEWEST:
        raise InputError(
            f"{name}: fitting a resonance takes {FEWEST} frequencies or more, and {count} can be used. "
            "Sweep about five times its width, with 21 points or more."
        )
    if count < known.sum():
        raise InputError(f"{name}: some frequencies come more than once. Give one sweep, or each its own `load`.")
    if not trace.gamma[known].imag.any() and (trace.gamma[known].real >= 0).all() and np.ptp(trace.gamma[known].real):
        raise InputError(f"{name}: it has magnitudes only, and a circle takes the phase too. Save both.")
    if left_out := np.count_nonzero(~known):
        warn(f"{name}: {left_out} of {len(known)} points are flagged or have no value, and are left out of the fit.")
    return trace


def resonance(
    sweep: SweepLike, parameter: str = "S11", *, start: Quantity | None = None, stop: Quantity | None = None
) -> ResonanceList:
    """Fit each resonance of each load: frequency, loaded and unloaded Q, and coupling, with their uncertainties.

    `sweep` is a Sweep, any analyser's file, a Network, or arrays (frequency, Γ). The line in front may be of any length
    and loss. With the `parameter` "S21" or "S12" it fits peaks or notches of transmission, also those of arrays.
    """
    points, name = reflection_of(sweep, "the sweep", which := parameter_named(parameter))
    refuse_empty(points)
    refuse_levels(points, "a resonance")
    if count_spots(points.position) > 1:
        raise InputError(f"{name} is a map. Use `plot --kind resonance` or `Sweep.resonances`, or select one spot.")
    low, high = 0 if start is None else parse_frequency(start), np.inf if stop is None else parse_frequency(stop)
    if not (inside := (points.frequency >= low) & (points.frequency <= high)).any():
        span = format_span(points.frequency.min(), points.frequency.max())
        raise InputError(f"{name} has no points from that start to that stop. It spans {span}.")
    loads = dict.fromkeys(points.load[inside])
    traces = [
        _trace_of(
            subset(points, inside & (points.load == load)),
            name + f", load {load!r}" * (len(loads) > 1),
            which in TRANSMISSIONS,
        )
        for load in loads
    ]
    return ResonanceList(which, [(trace, search(trace)) for trace in traces])
