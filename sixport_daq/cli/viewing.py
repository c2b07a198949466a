"""The commands that show things."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from sixport_daq.cli import options as o
from sixport_daq.cli.console import print_table, tell
from sixport_daq.core.errors import InputError

Picture = Annotated[str | None, Option("--output", "-o", metavar="FILE", help="A .png, .svg or .pdf file.")]
_KINDS = (
    "overview, smith, return-loss, vswr or impedance. Of one port, also fault (distance to fault) or circles; "
    "of a two-port, insertion-loss, phase or group-delay."
)


def plot(
    results: Annotated[str, Argument(metavar="RESULTS", help="Touchstone, or a CSV of ours or an analyser's.")],
    output: Picture = None,
    kind: Annotated[str, Option(metavar="NAME", help=_KINDS)] = "overview",
    load: o.Load = None,
    reference: Annotated[str | None, Option(metavar="FILE", help="A Touchstone file to compare with.")] = None,
    velocity_factor: Annotated[float, Option(metavar="V", help="Of the cable, for distance to fault.")] = 1.0,
    cal: Annotated[str | None, Option(metavar="FILE", help="The calibration, for the circles.")] = None,
    frequency: Annotated[str | None, Option(metavar="FREQUENCY", help="The point, for the circles.")] = None,
    port_extension: o.Extension = None,
    deembed: o.Deembed = None,
    z0: o.Z0 = None,
) -> None:
    """Plot results, by default to a PNG beside them."""
    from sixport_daq.calibration import Calibration
    from sixport_daq.cli.delivery import Adjustment
    from sixport_daq.cli.reports import summary_text
    from sixport_daq.core.units import format_frequency
    from sixport_daq.results.sweep import Sweep
    from sixport_daq.results.two_port_sweep import TwoPortSweep, read_either
    from sixport_daq.summaries.sweep import largest_difference
    from sixport_daq.summaries.two_port import largest_differences

    sweep = Adjustment(port_extension, deembed, z0, load)(read_either(results))
    output = output or str(Path(results).with_suffix(".png" if kind == "overview" else f".{Path(kind).name}.png"))
    if isinstance(sweep, TwoPortSweep):
        both = TwoPortSweep.read(reference).renormalize(sweep.z0) if reference else None
        sweep.plot(output, kind=kind, reference=both)
        largest = None if both is None else largest_differences(sweep, both)
    else:
        other = Sweep.read(reference).renormalize(sweep.z0) if reference else None
        calibration = Calibration.load(cal) if cal else None
        sweep.plot(
            output,
            kind=kind,
            reference=other,
            velocity_factor=velocity_factor,
            frequency=frequency,
            calibration=calibration,
        )
        largest = None if other is None else (*largest_difference(sweep, other), "")
    print(summary_text(sweep.summary()))
    if largest:
        difference, where, name = largest
        which = f" in {name}" if name else ""
        print(f"Largest difference from {reference}: {difference:.4f}{which} at {format_frequency(where)}")
    tell(f"Saved {output}")


def junction(
    names: Annotated[list[str], Argument(metavar="JUNCTION...", help="ring, engen, li-bosisio or .s6p files.")],
    output: Picture = None,
    frequency: Annotated[str | None, Option(metavar="FREQUENCY", help="For the maps; else each one's best.")] = None,
) -> None:
    """Compare junctions before building one.

    It gives the error of Γ that 0.1 % of detector noise would cause, and the band where that stays below 0.01.
    """
    import numpy as np

    from sixport_daq.core.interpolate import check_inside
    from sixport_daq.core.model import Junction
    from sixport_daq.core.q_points import USABLE, worst_uncertainty
    from sixport_daq.core.units import format_bands, format_frequency, parse_frequency
    from sixport_daq.sim.junctions import junction as build

    hertz = parse_frequency(frequency) if frequency else None
    junctions, rows = {}, [["Junction", "Usable band", "Worst error of Γ, at the best frequency"]]
    for name in names:
        network = build(name)
        if hertz:
            check_inside(network.frequency, np.array([hertz]), network.name, "Choose a frequency that all cover.")
        junctions[name] = (network.frequency, Junction.from_s_matrix(network.s).pairs)
        worst = worst_uncertainty(junctions[name][1])
        best = f"{worst.min():.2g} at {format_frequency(network.frequency[worst.argmin()])}"
        rows.append([name, format_bands(network.frequency, worst <= USABLE) or "none", best])
    print_table(rows)
    if output:
        from sixport_daq.plots.maps import plot_junctions

        plot_junctions(junctions, hertz, output)
        tell(f"Saved {output}")


def serve(
    bench: o.Bench,
    cal: o.Cal = None,
    kit: Annotated[str | None, Option(metavar="FILE", help="For calibrating; else the calibration's kit.")] = None,
    port: Annotated[int, Option(min=0, max=65_535, metavar="N", help="On this computer; 0 picks a free one.")] = 8642,
) -> None:
    """Serve a live page for the bench, until Ctrl-C."""
    try:
        from sixport_daq.web.server import run
    except ModuleNotFoundError as problem:
        raise InputError(
            f'the live page needs {problem.name}. Install the extra: pip install ".[web]" in the project\'s folder.'
        ) from problem
    run(bench, cal, kit, port, tell)
