"""A set of results, of one port or two, and what can be done with it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, suggest, warn
from sixport_daq.core.interpolate import check_inside
from sixport_daq.core.media import cutoff_of
from sixport_daq.core.positions import nearest_spot
from sixport_daq.core.readings import Readings
from sixport_daq.core.results import (
    IN_LINES_IMPEDANCE,
    Point,
    Points,
    in_lines_own,
    is_by_level,
    levels_of,
    refuse_empty,
    subset,
    warn_of_gain,
)
from sixport_daq.core.units import Quantity, parse, parse_frequency, with_prefix
from sixport_daq.files.networks import Touchstone, as_path
from sixport_daq.files.result_reading import read_results
from sixport_daq.files.results import one_trace, refuse_levels, write_results
from sixport_daq.files.storage import PathLike
from sixport_daq.results.adjusting import deembedded, extended, in_guide, in_reference, renormalized
from sixport_daq.results.limits import Limits, for_plot
from sixport_daq.results.tables import as_dataframe, as_html
from sixport_daq.summaries.cable_loss import Loss
from sixport_daq.summaries.compression import Compression, compression
from sixport_daq.summaries.resonances import Resonances, resonances
from sixport_daq.summaries.sweep import summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sixport_daq.calibration import Calibration

_SAME_LEVEL = 0.005  # dB


@dataclass(frozen=True, eq=False, repr=False)
class NPortSweep(Points):
    """S against frequency, and in a map against position, as arrays. Its items are Points, and its slices sweeps."""

    readings: Readings | None = None  # the raw readings, to solve again with another calibration
    _PORTS: ClassVar[int | None] = None  # that a file must have to be read by this class

    @classmethod
    def read(cls, path: Touchstone) -> Self:
        """From a results CSV, any Touchstone file, a scikit-rf Network, or for one port an analyser's CSV."""
        sweep = sweep_of(read_results(path := as_path(path), cls._PORTS))
        if "software" not in sweep.metadata:  # our own results had their warning when they were measured
            warn_of_gain(sweep, f"a mistake in {path}, such as decibels or degrees under a header that says otherwise")
        return cast(Self, sweep)

    @classmethod
    def from_points(cls, points: Iterable[Point], metadata: dict[str, Any] | None = None) -> "AnySweep":
        """Single points gathered, such as those of `iter_sweep` or `monitor`. A two-port's give a TwoPortSweep."""
        return sweep_of(Points.from_points(points, metadata))

    def save(self, path: PathLike) -> None:
        """As Touchstone (.s1p, .s2p) or CSV, by the name's ending."""
        write_results(path, self)

    @property
    def s11(self) -> "Sweep":
        return sweep_of(super().s11)

    @property
    def s22(self) -> "Sweep":
        return sweep_of(super().s22)

    def select(
        self,
        load: str | None = None,
        *,
        frequency: Quantity | None = None,
        level: Quantity | None = None,
        x: Quantity | None = None,
        y: Quantity | None = None,
        z: Quantity | None = None,
    ) -> Self:
        """The points of one load, at the nearest frequency, level, and position on the axes that are given."""
        if load is not None and load not in (loads := dict.fromkeys(self.load)):
            raise InputError(f"there are no results for the load {load!r}. {suggest(load, loads)}")
        chosen = self if load is None else subset(self, self.load == load)
        axes = {
            axis: parse(at, "m", bare=not isinstance(at, str)) for axis, at in enumerate((x, y, z)) if at is not None
        }
        if axes:
            chosen = subset(chosen, nearest_spot(chosen.position, axes))
        if level is not None:
            chosen = subset(chosen, _at_level(chosen, parse(level, "dBm")))
        if frequency is None:
            return chosen
        refuse_empty(chosen)
        hertz, stated = parse_frequency(frequency), np.unique(chosen.frequency)
        check_inside(stated, np.array([hertz]), "the results", "Choose one of their frequencies.")
        return subset(chosen, chosen.frequency == stated[np.abs(stated - hertz).argmin()])

    def resonances(self) -> Resonances:
        """A probe's resonance at each spot, fitted between the frequencies."""
        refuse_levels(self, "a resonance")
        return resonances(self._of(1))

    def compression(self, decibels: Quantity = 1.0) -> list[Compression]:
        """Where S21 has fallen so far below its small-signal gain, for each load and frequency."""
        return compression(self._of(2), parse(decibels, "dB"))

    def summary(self) -> dict[str, Any]:
        """Counts, flags, uncertainty, and the resonance with its 10 dB bandwidth if there is one.

        A two-port's has each parameter's uncertainty, range of loss and delay; whether it is `reciprocal`; and whether
        it refers to the `lines_impedance` of a TRL kit. Results with power have `power`, and those at several
        levels `by_level`.
        """
        summary = summarise(self)
        if (resonance := summary.get("resonance")) and not resonance["resolved"]:
            warn(
                f"the resonance near {with_prefix(resonance['frequency'], 'Hz')} is too narrow for the frequency step, "
                "so its place and depth are rough and no bandwidth is given. Sweep around it in finer steps."
            )
        return summary

    def to_network(self) -> Any:
        """A scikit-rf Network. It has no place for uncertainty or flags."""
        import skrf

        trace = one_trace(self, "a Network")
        if in_lines_own(self):
            warn(f"{IN_LINES_IMPEDANCE} A Network calls it {self.z0:g} Ω.")
        if flagged := np.count_nonzero(trace.flag_bits):
            are = "point is" if flagged == 1 else "points are"
            warn(f"{flagged} {are} flagged as doubtful, and a Network does not show which. See `flags`.")
        frequency = skrf.Frequency.from_f(trace.frequency, unit="Hz")
        return skrf.Network(frequency=frequency, s=trace.s_matrix, z0=trace.z0, name=trace.load[0])

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each point. Its units are Hz, metres, dB, dBm, degrees, ohms and unix time.

        A two-port's has columns such as `s21` and `s21_insertion_loss`.
        """
        return as_dataframe(self)

    def _repr_html_(self) -> str | None:
        return as_html(summarise(self), self.plot) if len(self) else None

    def plot(
        self,
        path: PathLike | None = None,
        *,
        kind: str | None = None,
        reference: "NPortSweep | Touchstone | None" = None,
        limits: Limits | PathLike | None = None,
        velocity_factor: float = 1.0,
        frequency: Quantity | None = None,
        calibration: "Calibration | None" = None,
        ax: Any = None,
        background: "NPortSweep | complex | None" = None,
        cutoff: Quantity | None = None,
        loss: Loss = None,
    ) -> "Figure":
        """Save a plot to `path`, or show it, or draw it on `ax`: one Matplotlib Axes for each of its panels.

        `kind` is overview, smith, return-loss, vswr, impedance, phase, time (of a monitor's log), fault (which uses
        `velocity_factor`, `cutoff` and `background`, as `distance` does, or `loss`, as `faults` does), or circles:
        those of the point nearest to `frequency`, for which it takes the `calibration`.
        Results at several positions give a map, at `frequency` or where the contrast is highest, or with the kind
        resonance a map of its shift. On a single Axes the default is return-loss, and further plots add to it.
        A two-port has overview, smith, return-loss, vswr, impedance, insertion-loss, phase, group-delay and time.
        The kind power is incident and absorbed power against frequency. Results by level give the kind level: Γ and
        absorbed power against incident power, at all frequencies or at `frequency`; a two-port's give gain.
        """
        from sixport_daq.plots.canvas import Sheet
        from sixport_daq.plots.panels import Guides
        from sixport_daq.plots.results import chosen_kind, plot_circles, plot_sweep

        refuse_empty(self)
        kind = chosen_kind(self, sheet := Sheet(path, ax), kind, compared=reference is not None)
        if loss is not None and (kind != "fault" or isinstance(background, Points) or background):
            raise InputError("a loss is only for the plot 'fault', with no background. Leave it out.")
        if kind == "circles":
            return plot_circles(self, frequency, calibration, sheet)
        other = reference if reference is None or isinstance(reference, NPortSweep) else self.read(reference)
        lines, verdict = for_plot(limits, self)
        other = other and in_reference(other, self.z0, cutoff_of(self.metadata, cutoff))
        guides = Guides(other, lines, background, velocity_factor, loss=loss)
        chosen = self.select(frequency=frequency) if kind == "map" or is_by_level(self) else self
        return plot_sweep(in_guide(chosen, cutoff), sheet, kind, guides, verdict)

    def extend_port(self, delay: Quantity, port: int | None = None, *, cutoff: Quantity | None = None) -> Self:
        """Move the reference plane of one port or all towards the DUT along a lossless line. `delay` is one way.

        In a waveguide it is the length, like "25 mm", or that over the speed of light. `cutoff` is a frequency or a
        name like "WR-90"; the results of a waveguide kit know theirs.
        """
        return extended(in_guide(self, cutoff), delay, port)

    def deembed(self, fixture: Touchstone, port: int | None = None) -> Self:
        """Remove a two-port from one port, or from all. Its own port 1 faces the instrument, and its data is exact.

        Power then is that behind it.
        """
        return deembedded(self, as_path(fixture), port)

    def renormalize(self, z0: Quantity) -> Self:
        """Refer all ports to another real impedance."""
        return renormalized(self, z0)


def _at_level(points: Points, level: float) -> Array:
    if not len(stated := levels_of(points)):
        raise InputError("these results state no level. Solve the readings by level, or sweep several levels.")
    if not stated[0] - _SAME_LEVEL <= level <= stated[-1] + _SAME_LEVEL:
        span = " to ".join(f"{end:g}" for end in dict.fromkeys(stated[[0, -1]]))
        raise InputError(f"there are no results at {level:g} dBm. Choose one of their levels, {span} dBm.")
    return np.asarray(points.level == stated[np.abs(stated - level).argmin()])


class Sweep(NPortSweep):
    """One port's: `gamma` (points,) and what follows from it. Its items are Points, and its slices Sweeps."""

    _PORTS = 1


class TwoPortSweep(NPortSweep):
    """A two-port's: `s` (points, 2, 2). `s11` and `s22` are Sweeps; `s21` and `s12` have loss and group delay."""

    _PORTS = 2


if TYPE_CHECKING:

    class AnySweep(Sweep, TwoPortSweep):
        """What a bench gives. The script knows its ports, so a type checker lets it pass for either kind."""

else:
    AnySweep = NPortSweep


def sweep_of(points: Points, readings: Readings | None = None) -> AnySweep:
    return cast(AnySweep, (Sweep if points.ports == 1 else TwoPortSweep)(**{**vars(points), "readings": readings}))
