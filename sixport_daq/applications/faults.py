"""The faults of a cable or a waveguide, from whatever holds its Γ over frequency."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.units import Quantity
from sixport_daq.files.answers import check_table_path, write_table
from sixport_daq.files.storage import PathLike
from sixport_daq.results.inputs import SweepLike, reflection_of
from sixport_daq.summaries.cable_loss import Loss, loss_per_metre
from sixport_daq.summaries.distance import GammaTrace, check_target, reflections
from sixport_daq.summaries.faults import FEWEST_FOR_FAULTS, SMALLEST, Fault, find_faults

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_UNITS = {"distance": " (m)", "impedance": " (ohm)"}


@dataclass(frozen=True, eq=False)
class Faults:
    """A sequence of faults, the nearest first. Lengths are in metres."""

    faults: tuple[Fault, ...]
    resolution: float  # faults closer than twice this merge
    unambiguous_range: float  # a fault beyond it appears closer by a multiple of it
    smallest: float  # the |ρ| from which faults are listed
    velocity_factor: float
    loss: float | None  # dB/m, one way, as a mean over the band
    cutoff: float
    z0: float
    notes: tuple[str, ...]
    _trace: GammaTrace = field(repr=False)

    def __len__(self) -> int:
        return len(self.faults)

    def __iter__(self) -> Iterator[Fault]:
        return iter(self.faults)

    def __getitem__(self, index: int) -> Fault:
        return self.faults[index]

    def summary(self) -> dict[str, Any]:
        """All its members, as plain data."""
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return public | {"faults": [asdict(fault) for fault in self], "notes": list(self.notes)}

    def save(self, path: PathLike) -> None:
        """As CSV, with a row for each fault."""
        check_table_path(path, "a table of faults")
        columns = {
            name + _UNITS.get(name.removeprefix("u_"), ""): [getattr(fault, name) for fault in self]
            for name in Fault.__annotations__
        }
        about = {name: value for name, value in self.summary().items() if name != "faults"}
        about["reference_impedance"] = about.pop("z0")  # as z0 is a key of results
        write_table(path, "sixport-faults", 1, about, columns)

    def plot(self, path: PathLike | None = None, *, ax: Any = None) -> "Figure":
        """The echoes against distance, with each fault's size and kind. Saved, shown, or drawn on `ax`."""
        from sixport_daq.plots.canvas import Sheet, figure_of, plain_log_axis
        from sixport_daq.plots.faults import draw_faults, label_axes

        with Sheet(path, ax).panels([["faults"]], (8, 4.5)) as panels:
            axes = panels["faults"]
            (curve,) = axes.plot(*reflections(self._trace, self.velocity_factor), label="echoes at the port")
            label_axes(axes, self.velocity_factor, self.cutoff, "" if self.loss is None else f", {self.loss:.3g} dB/m")
            if self.faults:
                axes.set_xlim(
                    -3 * self.resolution, min(1.25 * self[-1].distance + 8 * self.resolution, self.unambiguous_range)
                )
            draw_faults(axes, self.faults, curve.get_color(), named=True)
            plain_log_axis(axes)
            axes.set_ylim(min([self.smallest, *(fault.echo for fault in self)]) / 10, 4)
            axes.legend(fontsize=8, loc="upper left")
        return figure_of(axes)


def faults(
    sweep: SweepLike,
    velocity_factor: float = 1.0,
    loss: Loss = None,
    *,
    cutoff: Quantity | None = None,
    smallest: float = SMALLEST,
) -> Faults:
    """The faults in a Sweep, a file of results, or a pair of arrays (frequency, Γ). Of a two-port, S11 is taken.

    `loss` is the cable's, one way: dB/m at the band's middle, or like "21 dB/100 m at 400 MHz", or a list of such.
    `cutoff` is a waveguide's, like "WR-90" or "6.557 GHz", in place of any that the results remember.
    `smallest` is the |ρ| from which a fault is listed.
    """
    check_target(velocity_factor, None)
    if not 0 < smallest < 1:
        raise InputError(f"the smallest fault {smallest!r} is a |Γ| between 0 and 1, like 0.01.")
    notes: list[str] = []
    points, name = reflection_of(sweep, "the sweep")
    trace = GammaTrace.of(points, name, notes, FEWEST_FOR_FAULTS, cutoff)
    per_metre = None if loss is None else loss_per_metre(loss, trace.frequency, bool(trace.cutoff))
    found = find_faults(trace, points.z0, velocity_factor, per_metre, smallest, notes)
    for note in notes:
        warn(note)
    reach, resolution = trace.limits(velocity_factor)
    mean = None if per_metre is None else float(np.mean(per_metre))
    about = smallest, velocity_factor, mean, trace.cutoff, points.z0
    return Faults(tuple(found), resolution, reach, *about, tuple(notes), trace)
