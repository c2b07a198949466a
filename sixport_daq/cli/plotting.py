"""The command that plots results."""

import warnings
from contextlib import suppress
from dataclasses import replace
from glob import glob
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit

import sixport_daq as daq
from sixport_daq.cli import options as o
from sixport_daq.cli.console import tell
from sixport_daq.cli.inputs import refuse_options
from sixport_daq.cli.ranging import at_port_1, distance_text
from sixport_daq.core.errors import InputError

if TYPE_CHECKING:
    from sixport_daq.results.sweep import NPortSweep

_KINDS = (
    "overview, smith, return-loss, vswr, impedance, phase or power. Also fault (distance to fault); of one port, "
    "circles; of a monitor's log, time; of a two-port, insertion-loss or group-delay; of a scan, map or resonance; "
    "of results by level, level, or a two-port's gain."
)
_MOST_FILES = 20
At = Annotated[str | None, o.value("LENGTH", "Of a scan, only the spots nearest to this, like 2mm.")]


def _expanded(names: list[str]) -> list[str]:
    """Windows shells pass a wildcard on as it is."""
    files = [file for name in names for file in ("*" in name and sorted(glob(name))) or [name]]  # noqa: PTH207
    if len(files) > _MOST_FILES:
        raise InputError(f"{len(files)} files are too many for one plot. Give {_MOST_FILES} at most.")
    return list(dict.fromkeys(files))


def _overlaid(sweeps: "dict[str, NPortSweep]", kind: str | None) -> "NPortSweep":
    """As one set of results in the first one's impedance, in which each file is a load."""
    import numpy as np

    from sixport_daq.core.results import joined
    from sixport_daq.results.adjusting import in_reference

    (first_file, first), parts = next(iter(sweeps.items())), []
    if len(sweeps) == 1:
        return first
    short = len({Path(file).name for file in sweeps}) == len(sweeps)
    # Absolute and relative power share no axis, which need not keep their Γ apart.
    with_power = kind == "power" or len({one.power.absolute for one in sweeps.values() if one.power}) < 2
    for file, sweep in sweeps.items():
        if sweep.ports != first.ports:
            one, two = (file, first_file) if sweep.ports == 1 else (first_file, file)
            raise InputError(f"{one} has one port and {two} has two, so they share no plot. Plot them apart.")
        name = Path(file).name if short else file
        load = f"{name}: " + sweep.load if len(set(sweep.load)) > 1 else np.full(len(sweep), name, dtype=object)
        alike = in_reference(sweep, first.z0, first.cutoff)
        parts.append(replace(alike, load=load, power=sweep.power if with_power else None))
    return joined(parts)


def _plot_logs(files: list[str], log: "NPortSweep", output: str, limits: "daq.Limits | None") -> None:
    """With their displacements, which only the files hold."""
    from sixport_daq.files.monitor_log import read_displacements
    from sixport_daq.plots.canvas import Sheet
    from sixport_daq.plots.panels import Guides
    from sixport_daq.plots.results import plot_sweep
    from sixport_daq.results.limits import for_plot

    (lines, verdict), metres = for_plot(limits, log), read_displacements(files)
    guides = Guides(limits=lines, displacement=metres if len(metres) == len(log) else None)
    plot_sweep(log, Sheet(output), "time", guides, verdict)


def _print_distances(sweep: "NPortSweep", background: "NPortSweep | int | None", velocity_factor: float) -> None:
    for load in (loads := dict.fromkeys(sweep.load)):
        # The plot has given the warnings, and is drawn from fewer points than a distance takes.
        with warnings.catch_warnings(action="ignore", category=daq.SixportWarning), suppress(InputError):
            target = daq.distance(sweep.select(load), background, velocity_factor)
            print(f"{load}: " * (len(loads) > 1) + distance_text(target))


def plot(
    results: Annotated[
        list[str],
        Argument(metavar="RESULTS...", help="Touchstone, or a CSV of ours or an analyser's. Several overlay."),
    ],
    output: o.Picture = None,
    kind: Annotated[str | None, o.value("NAME", _KINDS)] = None,
    load: o.Load = None,
    reference: Annotated[str | None, o.file("A Touchstone file to compare with.")] = None,
    limits: Annotated[str | None, o.file("Draw these limits; exit with 1 if one fails.")] = None,
    velocity_factor: Annotated[float, o.value("V", "Of the cable, for distance to fault.")] = 1.0,
    loss: o.Loss = None,
    cutoff: o.Cutoff = None,
    background: o.Background = None,
    cal: Annotated[str | None, o.file("The calibration, for the circles.")] = None,
    frequency: Annotated[str | None, o.frequency("For the circles, a map, or results by level.")] = None,
    level: Annotated[str | None, o.value("DBM", "Of results by level, only the nearest to this, like -10dBm.")] = None,
    x: At = None,
    y: At = None,
    z: At = None,
    port_extension: o.Extension = None,
    deembed: o.Deembed = None,
    z0: o.Z0 = None,
) -> None:
    """Plot results, by default to a PNG beside them."""
    from sixport_daq.cli.output import Adjustment, verdict_lines
    from sixport_daq.plots.traces import is_log
    from sixport_daq.results.adjusting import in_reference
    from sixport_daq.results.sweep import NPortSweep
    from sixport_daq.summaries.words import difference_text, summary_text

    if kind != "fault":
        refuse_options("is for --kind fault", background=background, loss=loss or None)
    empty: NPortSweep | int | None = None if background is None else 0
    adjust = Adjustment(port_extension, deembed, z0, load, level, cutoff=cutoff)
    mask = daq.Limits.load(limits) if limits else None
    if background not in (None, "0"):
        empty = replace(adjust, load=None, level=None)(at_port_1(NPortSweep.read(background), background))
    sweeps = {file: adjust(NPortSweep.read(file)).select(x=x, y=y, z=z) for file in _expanded(results)}
    if kind == "fault":
        sweeps = {file: at_port_1(one, file) for file, one in sweeps.items()}
    sweep = _overlaid(sweeps, kind)
    ending = ".png" if kind in (None, "overview", "map", "level") else f".{Path(str(kind)).name}.png"
    output = output or str(Path(next(iter(sweeps))).with_suffix(".overlay" * (len(sweeps) > 1) + ending))
    other = in_reference(type(sweep).read(reference), sweep.z0, sweep.cutoff) if reference else None
    if kind in (None, "time") and other is None and sweep.position is None and is_log(sweep):
        _plot_logs([*sweeps], sweep, output, mask)
    else:
        sweep.plot(
            output,
            kind=kind,
            reference=other,
            limits=mask,
            velocity_factor=velocity_factor,
            frequency=frequency or (float(sweep.frequency[0]) if len(sweep) == 1 else None),
            calibration=daq.Calibration.load(cal) if cal else None,
            background=empty,
            loss=loss or None,
        )
    for file, one in sweeps.items():
        print(f"{file}: " * (len(sweeps) > 1) + summary_text(one.summary()))
        if kind == "fault":
            _print_distances(one, empty, velocity_factor)
    if other is not None:
        print(f"Largest difference from {reference}: {difference_text(sweep, other)}")
    tell(f"Saved {output}")
    if mask:
        print("\n".join(verdict_lines(verdict := mask.check(sweep))))
        raise Exit(0 if verdict else 1)
