"""The command that lists matching networks."""

import math
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Exit

from sixport_daq.cli import options as o
from sixport_daq.cli.console import print_json, print_table, tell, warnings_last
from sixport_daq.cli.inputs import check_output_path, check_plot_path, refuse_options
from sixport_daq.core.errors import InputError
from sixport_daq.core.units import with_prefix

if TYPE_CHECKING:
    from sixport_daq.applications.matching_results import Matching, MatchingNetwork


def _bandwidth(network: "MatchingNetwork") -> str:
    if math.isnan(network.bandwidth):
        return "none"
    if not network.bandwidth:
        return "not swept"
    return "over " * network.beyond_sweep + with_prefix(network.bandwidth, "Hz", 3)


def _print(found: "Matching", verbose: bool) -> None:
    from sixport_daq.applications.matching_results import decibels

    rows, ohms = (found.bare, *found.networks), found.impedance
    columns = {
        "": [str(number) for number in range(len(rows))],
        "From the load": [*map(str, rows)],
        "Return loss": [f"{decibels(row.return_loss)} dB" for row in rows],
        "At worst": [f"{decibels(row.worst_return_loss, down=True)} dB" for row in rows],
        f"{found.goal:g} dB bandwidth": [*map(_bandwidth, rows)],
    }
    if any(row.loss for row in rows):
        columns["Heat"] = [f"{row.loss:.2f} dB" for row in rows]
    if verbose:
        ends = [[with_prefix(end, "Hz", 5) for end in (row.low, row.high) if row.bandwidth > 0] for row in rows]
        columns["Which is"] = [" to ".join(pair) for pair in ends]
        columns["Exact values"] = [", ".join(part.amount(part.exact) for part in row.parts) for row in rows]
    if any(row.impractical for row in rows):
        columns["Impractical"] = [row.impractical for row in rows]
    print(f"{found.verdict}\n\nThe load is {ohms:z.4g} Ω, to be matched to {found.z0:g} Ω.")
    print_table([[*columns], *zip(*columns.values(), strict=True)])
    print("", *found.notes, sep="\n")
    if verbose and found.bode_fano < 60:
        print(f"By Bode and Fano, no lossless network gives over about {found.bode_fano:.3g} dB across this band.")


def match(
    context: Context,
    file: Annotated[str, Argument(metavar="RESULTS", help="Touchstone, or a CSV of ours or an analyser's.")],
    frequency: Annotated[str | None, o.frequency("Match at this one, like 2.44GHz.")] = None,
    start: Annotated[str | None, o.value("FREQUENCY", "Or over a band: its lowest frequency.")] = None,
    stop: Annotated[str | None, o.value("FREQUENCY", "Its highest.")] = None,
    goal: Annotated[str, o.value("DB", "The return loss to keep, and that of the bandwidths.")] = "10dB",
    tolerance: Annotated[str, o.value("PERCENT", "Of inductors and capacitors.")] = "5%",
    length_tolerance: Annotated[str, o.value("PERCENT", "Of lines and stubs.")] = "1%",
    inductor_q: Annotated[float | None, o.value("Q", "Like 50 [lossless].")] = None,
    capacitor_q: Annotated[float | None, o.value("Q", "Like 200 [lossless].")] = None,
    velocity_factor: Annotated[float, o.value("V", "Of lines and stubs.")] = 1.0,
    uncertainty: Annotated[float | None, o.value("U", "Add this to that of Γ, as for an analyser's file.")] = None,
    port: Annotated[int | None, o.value("1|2", "Of a two-port: match S11 or S22 [1].")] = None,
    load: o.Load = None,
    level: Annotated[str | None, o.value("DBM", "Of results by level, the nearest to this, like -10dBm.")] = None,
    port_extension: o.Extension = None,
    deembed: o.Deembed = None,
    z0: o.Z0 = None,
    cutoff: o.Cutoff = None,
    output: Annotated[str | None, o.output("Save the networks as .csv.")] = None,
    plot: Annotated[str | None, o.file("Draw the Smith chart and the return loss: .png, .svg or .pdf.")] = None,
    network: Annotated[int | None, o.value("N", "Which one to draw [1, the best].")] = None,
    json: o.Json = False,
    verbose: o.Verbose = False,
) -> None:
    """List the L networks and stubs that match a load. If none keeps the goal, the exit status is 1."""
    from sixport_daq.applications.matching import Request, matched
    from sixport_daq.cli.output import Adjustment, fixtures
    from sixport_daq.files.answers import check_table_path
    from sixport_daq.results.sweep import NPortSweep

    if (start is None) != (stop is None) or (start is not None and frequency is not None):
        raise InputError("give either --frequency, or for a band both --start and --stop.")
    check_table_path(output, "a list of networks")
    check_output_path(output, file, *fixtures(deembed))
    check_plot_path(plot)
    if not plot:
        refuse_options("picks the one that --plot draws", network=network)
    where = frequency if start is None or stop is None else (start, stop)
    parts = (tolerance, length_tolerance, inductor_q, capacitor_q, velocity_factor)
    with warnings_last():
        sweep = Adjustment(port_extension, deembed, z0, load, level, cutoff)(NPortSweep.read(file))
        found = matched(sweep, file, Request(where, goal, port, *parts, uncertainty))
        if plot:
            found.plot(plot, network=network)
        if output:
            found.save(output)
        if json:
            print_json({"version": 1, **found.summary()})
        else:
            _print(found, o.wants_more(context, verbose))
    for saved in filter(None, (output, plot)):
        tell(f"Saved {saved}")
    raise Exit(0 if found else 1)
