"""The command that fits resonances, and the log of one that `monitor` tracks."""

from collections.abc import Iterable
from contextlib import closing
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

import sixport_daq as daq
from sixport_daq.cli import options as o
from sixport_daq.cli.console import print_json, tell, warnings_last
from sixport_daq.cli.inputs import check_output_path, check_plot_path
from sixport_daq.core.errors import InputError

if TYPE_CHECKING:
    from sixport_daq.loop.tracking import TrackedResonance

Parameter = Annotated[str | None, Option(metavar="S21", help="Of a two-port's resonance: S11, S22, S21 or S12 [S11].")]


def resonance(
    file: Annotated[str, Argument(metavar="FILE", help="Results, or any analyser's file.")],
    output: Annotated[str | None, o.output("A .csv file, with a row for each resonance.")] = None,
    plot: Annotated[str | None, o.file("A picture of the fit: .png, .svg or .pdf.")] = None,
    parameter: Parameter = None,
    start: o.Start = None,
    stop: o.Stop = None,
    load: o.Load = None,
    json: o.Json = False,
) -> None:
    """Fit resonances: frequency, loaded and unloaded Q, and coupling. If there is none, the exit status is 1."""
    from sixport_daq.applications.resonance import resonance_fields
    from sixport_daq.files.answers import check_table_path
    from sixport_daq.results.sweep import NPortSweep

    check_table_path(output, "a table of resonances")
    check_output_path(output, file)
    check_plot_path(plot)
    with warnings_last():
        sweep = NPortSweep.read(file).select(load)
        if sweep.ports == 1 and (parameter or "").upper() == "S22":
            raise InputError(f"{file} has one port, and so no S22. Leave --parameter out.")
        try:
            found = daq.resonance(sweep, parameter or "S11", start=start, stop=stop)
        except InputError as problem:
            raise InputError(str(problem).replace("the sweep", file, 1)) from None
        if json:
            each = [*map(resonance_fields, found)]
            print_json({"version": 1, "parameter": found.parameter, "resonances": each, "missing": found.missing})
        else:
            print(found, flush=True)
        if sweep.ports == 2 and not parameter:
            tell(f"note: {file} is a two-port, and its S11 is used. For its transmission, add --parameter S21")
        if sweep.ports == 1 and found.parameter != "S11":
            tell(f"note: {file} has one trace, which is taken as {found.parameter}, a transmission.")
    for path, write in ((output, found.save), (plot, found.plot)):
        if path:
            write(path)
            tell(f"Saved {path}")
    raise Exit(0 if found else 1)


def log_resonance(
    readings: Iterable["TrackedResonance"], output: str | None, metadata: dict[str, Any], json: bool
) -> None:
    """A row for each reading, and a line on standard error whenever the resonance is found or lost."""
    from sixport_daq.applications.resonance import FORMAT, resonance_columns, resonance_fields, resonance_text
    from sixport_daq.files.answers import table_lines
    from sixport_daq.files.monitor_log import Log

    was_lost = True
    with closing(Log(output)) as log:
        for one in readings:
            if (lost := "no-resonance" in one.flags) != was_lost or "jump" in one.flags:
                tell(f"At {one.elapsed:.1f} s: " + ("lost. Searching the band." if lost else resonance_text(one)))
            was_lost = lost
            if output or not json:
                columns = {"unix time (s)": [one.time], "elapsed (s)": [round(one.elapsed, 4)]}
                head, row = table_lines(*FORMAT, metadata, columns | resonance_columns([one]))
                log.append(row if log.started else head + row)
            if json:
                print_json({"version": 1, **resonance_fields(one)})
