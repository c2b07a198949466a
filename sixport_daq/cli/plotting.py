"""The command that plots results."""

import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from sixport_daq.cli import options as o
from sixport_daq.cli.console import tell
from sixport_daq.cli.inputs import refuse_options
from sixport_daq.cli.ranging import at_port_1, distance_text, reflection_in
from sixport_daq.core.errors import InputError

if TYPE_CHECKING:
    from sixport_daq import Limits, Sweep, TwoPortSweep

_KINDS = (
    "overview, smith, return-loss, vswr, impedance or phase. Also fault (distance to fault); of one port, circles; "
    "of a monitor's log, time; of a two-port, insertion-loss or group-delay; of a scan, map or resonance."
)
_MOST_FILES = 20
At = Annotated[str | None, Option(metavar="LENGTH", help="Of a scan, only the spots nearest to this, like 2mm.")]


def _expanded(names: list[str]) -> list[str]:
    """Windows shells pass a wildcard on as it is."""
    from glob import glob

    found = [file for name in names for file in ("*" in name and sorted(glob(name))) or [name]]  # noqa: PTH207
    if len(found) > _MOST_FILES:
        raise InputError(f"{len(found)} files are too many for one plot. Give {_MOST_FILES} at most.")
    return list(dict.fromkeys(found))


def _overlaid(sweeps: "dict[str, Sweep | TwoPortSweep]") -> "Sweep | TwoPortSweep":
    """As one set of results in the first one's impedance, in which each file is a load."""
    import numpy as np

    from sixport_daq import Sweep
    from sixport_daq.core.results import joined

    (first_file, first), parts = next(iter(sweeps.items())), []
    if len(sweeps) == 1:
        return first
    short = len({Path(file).name for file in sweeps}) == len(sweeps)
    for file, sweep in sweeps.items():
        if type(sweep) is not type(first):
            one, two = (file, first_file) if isinstance(sweep, Sweep) else (first_file, file)
            raise InputError(f"{one} has one port and {two} has two, so they share no plot. Plot them apart.")
        name = Path(file).name if short else file
        load = f"{name}: " + sweep.load if len(set(sweep.load)) > 1 else np.full(len(sweep), name, dtype=object)
        parts.append(replace(sweep.renormalize(first.z0), load=load))
    together: Sweep | TwoPortSweep = joined(parts)
    return together


def _plot_logs(files: list[str], log: "Sweep", output: str, limits: "Limits | None") -> None:
    from sixport_daq.files.monitor_log import read_displacements
    from sixport_daq.plots.canvas import Sheet
    from sixport_daq.plots.over_time import plot_log
    from sixport_daq.plots.panels import Guides
    from sixport_daq.results.limits import for_plot

    (lines, verdict), metres = for_plot(limits, log), read_displacements(files)
    plot_log(log, Sheet(output), Guides(None, lines), verdict, metres if len(metres) == len(log) else None)


def _difference(sweep: "Sweep | TwoPortSweep", other: "Sweep | TwoPortSweep") -> str:
    from sixport_daq import Sweep, TwoPortSweep
    from sixport_daq.core.units import format_frequency
    from sixport_daq.summaries.sweep import largest_difference
    from sixport_daq.summaries.two_port import largest_differences

    if isinstance(sweep, TwoPortSweep) and isinstance(other, TwoPortSweep):
        size, where, name = largest_differences(sweep, other)
        return f"{size:.4f} in {name} at {format_frequency(where)}"
    assert isinstance(sweep, Sweep) and isinstance(other, Sweep)
    size, where = largest_difference(sweep, other)
    return f"{size:.4f} at {format_frequency(where)}"


def _print_distances(sweep: "Sweep", background: "Sweep | int | None", velocity_factor: float) -> None:
    from sixport_daq import SixportWarning, distance

    for load in (loads := dict.fromkeys(sweep.load)):
        # The plot has given the warnings, and is drawn from fewer points than a distance takes.
        with warnings.catch_warnings(action="ignore", category=SixportWarning), suppress(InputError):
            found = distance(sweep.select(load), background, velocity_factor)
            print(f"{load}: " * (len(loads) > 1) + distance_text(found))


def plot(
    results: Annotated[
        list[str],
        Argument(metavar="RESULTS...", help="Touchstone, or a CSV of ours or an analyser's. Several overlay."),
    ],
    output: o.Picture = None,
    kind: Annotated[str | None, Option(metavar="NAME", help=_KINDS)] = None,
    load: o.Load = None,
    reference: Annotated[str | None, Option(metavar="FILE", help="A Touchstone file to compare with.")] = None,
    limits: Annotated[str | None, Option(metavar="FILE", help="Draw these limits; exit with 1 if one fails.")] = None,
    velocity_factor: Annotated[float, Option(metavar="V", help="Of the cable, for distance to fault.")] = 1.0,
    background: o.Background = None,
    cal: Annotated[str | None, Option(metavar="FILE", help="The calibration, for the circles.")] = None,
    frequency: Annotated[str | None, Option(metavar="FREQUENCY", help="For the circles, or a map.")] = None,
    x: At = None,
    y: At = None,
    z: At = None,
    port_extension: o.Extension = None,
    deembed: o.Deembed = None,
    z0: o.Z0 = None,
) -> None:
    """Plot results, by default to a PNG beside them."""
    from sixport_daq import Calibration, Limits, Sweep, TwoPortSweep
    from sixport_daq.cli.output import Adjustment, verdict_lines
    from sixport_daq.plots.panels import is_log
    from sixport_daq.results.two_port_sweep import read_either
    from sixport_daq.summaries.words import summary_text

    if kind != "fault":
        refuse_options("is for --kind fault", background=background)
    empty = None if background is None else 0 if background == "0" else reflection_in(background)
    adjust, mask = Adjustment(port_extension, deembed, z0, load), Limits.load(limits) if limits else None
    sweeps = {file: adjust(read_either(file)) for file in _expanded(results)}
    if kind == "fault":
        sweeps = {file: at_port_1(one, file) for file, one in sweeps.items()}
        empty = at_port_1(replace(adjust, load=None)(empty), "") if isinstance(empty, Sweep) else empty
    if (x or y or z) and any(isinstance(one, TwoPortSweep) for one in sweeps.values()):
        raise InputError("a two-port's results have no positions. Leave --x, --y and --z out.")
    sweeps = {file: one.select(x=x, y=y, z=z) if isinstance(one, Sweep) else one for file, one in sweeps.items()}
    sweep = _overlaid(sweeps)
    ending = ".png" if kind in (None, "overview", "map") else f".{Path(str(kind)).name}.png"
    output = output or str(Path(next(iter(sweeps))).with_suffix(".overlay" * (len(sweeps) > 1) + ending))
    other = type(sweep).read(reference).renormalize(sweep.z0) if reference else None
    if isinstance(sweep, TwoPortSweep):
        assert not isinstance(other, Sweep)
        sweep.plot(output, kind=kind, reference=other, limits=mask)
    elif kind in (None, "time") and other is None and sweep.position is None and is_log(sweep):
        _plot_logs([*sweeps], sweep, output, mask)
    else:
        assert not isinstance(other, TwoPortSweep)
        sweep.plot(
            output,
            kind=kind,
            reference=other,
            limits=mask,
            velocity_factor=velocity_factor,
            frequency=frequency or (float(sweep.frequency[0]) if len(sweep) == 1 else None),
            calibration=Calibration.load(cal) if cal else None,
            background=empty,
        )
    for file, one in sweeps.items():
        print(f"{file}: " * (len(sweeps) > 1) + summary_text(one.summary()))
        if kind == "fault" and isinstance(one, Sweep):
            _print_distances(one, empty, velocity_factor)
    if other is not None:
        print(f"Largest difference from {reference}: {_difference(sweep, other)}")
    tell(f"Saved {output}")
    if mask:
        print("\n".join(verdict_lines(verdict := mask.check(sweep))))
        raise Exit(0 if verdict else 1)
