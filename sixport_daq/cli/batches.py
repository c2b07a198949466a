"""The command that measures device after device against limits, or judges a folder of results."""

import sys
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Exit, Option, secho

import sixport_daq as daq
from sixport_daq.cli import options as o
from sixport_daq.cli.console import print_json, print_table, progress_bar, tell
from sixport_daq.cli.inputs import open_bench
from sixport_daq.cli.resuming import recording_for
from sixport_daq.core.errors import CalibrationRejected, InputError, InstrumentError

if TYPE_CHECKING:
    from sixport_daq.records.batch import Batch

_COLOURS = {"PASS": "green", "FAIL": "red", "UNDECIDED": "yellow"}
_RECORDED = ("bench", "cal", "port_extension", "cutoff", "deembed", "z0")  # the batch's plan has all else


@dataclass(frozen=True)
class _Measuring:
    bench: o.MaybeBench = None
    cal: o.Cal = None
    serials: Annotated[
        str | None, o.value("FILE|RANGE", "A list, or like SN001..SN020; else each is scanned or typed.")
    ] = None
    check: Annotated[
        str | None, o.value("DEVICE", "The check standard, as for verify [the kit's for verification].")
    ] = None
    check_every: Annotated[int | None, o.value("N", "Measurements between checks; 0 for none [10].", min=0)] = None
    check_uncertainty: Annotated[float | None, o.value("U", "Of the check standard's own Re Γ and Im Γ.")] = None
    start: o.Start = None
    stop: o.Stop = None
    points: Annotated[int | None, o.value("N", "How many frequencies from start to stop [201].")] = None
    frequency: o.Listed = None
    level: o.Level = None
    averages: Annotated[int | None, o.value("N", "Readings for each point [1].")] = None
    dut: Annotated[str | None, o.value("NAME", "On a switch: where the devices are connected.")] = None
    port_extension: o.Extension = None
    cutoff: o.Cutoff = None
    deembed: o.Deembed = None
    z0: o.Z0 = None


def _measure(
    context: Context, folder: str, limits: str | None, given: _Measuring, resume: bool
) -> tuple["Batch", CalibrationRejected | None]:
    from sixport_daq.cli.output import Adjustment
    from sixport_daq.loop.batch import POINTS, Station, Wanted
    from sixport_daq.loop.batch_operators import Attendant
    from sixport_daq.loop.plan import calibrated_band, frequency_grid
    from sixport_daq.records.batch_folder import PLAN, as_mask
    from sixport_daq.reflectometer import engine_of

    assert given.bench
    mask, command = as_mask(limits) if limits else None, recording_for(context, str(Path(folder) / PLAN)).command
    command["options"] = {name: values for name, values in command["options"].items() if name in _RECORDED}
    with open_bench(given.bench, given.cal, given.level) as meter:
        engine, grid = engine_of(meter), None
        if given.start or given.stop or given.points is not None or given.frequency:
            low, high = calibrated_band(engine.rig, [engine.required_calibration()])
            only_listed = given.frequency and not (given.start or given.stop)
            start, stop = (None, None) if only_listed else (given.start or low, given.stop or high)
            points = POINTS if given.points is None else given.points
            grid = frequency_grid(start, stop, points, frequencies=given.frequency)
        checks = given.check, given.check_uncertainty, given.check_every
        level = meter.level if given.level else None
        wanted = Wanted(mask, grid, level, given.averages, given.dut, given.serials, *checks, command)
        adjust = Adjustment(given.port_extension, given.deembed, given.z0, cutoff=given.cutoff)
        station = Station(engine, folder, wanted, resume, adjust)
        if resume:
            tell(f"So far: {station.batch.headline}")
        with progress_bar("Measuring", meter.generator, meter.switch) as bar:

            def show(entry: object) -> None:
                bar.hide()
                first, _, rest = str(entry).partition("\n")
                colour = _COLOURS.get(getattr(entry, "verdict", ""))
                secho(first, fg=colour, bold=bool(colour), err=True)
                if rest:
                    tell(rest)

            try:
                return station.run(Attendant(engine.handler is not None, show), bar), None
            except CalibrationRejected as rejected:
                return station.batch, rejected
            except (KeyboardInterrupt, SystemExit, InstrumentError):
                bar.hide()
                tell(f"\nStopped. All finished devices are saved; go on with: sixport batch -o {folder} --resume")
                raise


def _report(batch: "Batch", as_json: bool, verbose: bool) -> None:
    table = batch.table()
    if as_json:
        devices = [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]
        print_json({"version": 1, "passed": bool(batch), **batch.summary(), "devices": devices})
        return
    print(batch)
    if verbose and batch.devices:
        shown = ("serial", "verdict", "first verdict", "measurements", "reasons")
        print()
        print_table([shown, *zip(*([*map(str, table[heading])] for heading in shown), strict=True)])
    sys.stdout.flush()


@o.ungrouped
def batch(
    context: Context,
    results: Annotated[
        str | None, Argument(metavar="[FOLDER]", help="Judge these results, or this batch, and measure nothing.")
    ] = None,
    limits: Annotated[str | None, o.file("What the devices must keep.")] = None,
    output: Annotated[
        str | None, Option("--output", "-o", metavar="FOLDER", help="For the results, the table and the overlay.")
    ] = None,
    measuring: _Measuring = _Measuring(),
    resume: o.Resume = False,
    json: o.Json = False,
    verbose: o.Verbose = False,
) -> None:
    """Measure device after device against limits, and give the yield.

    The exit status is 1 unless all devices passed.
    """
    from sixport_daq.records.batch_folder import save_table_and_overlay

    rejected = None
    if results is not None:
        given = [one.name for one in fields(measuring) if getattr(measuring, one.name) is not None] + [
            "resume"
        ] * resume
        if given:
            raise InputError(
                f"--{given[0].replace('_', '-')} is for measuring, and {results} is only judged. Leave it out, or to "
                f"measure into that folder write -o {results}."
            )
        found = daq.read_batch(results, limits)
    elif measuring.bench and output:
        found, rejected = _measure(context, output, limits, measuring, resume)
    else:
        raise InputError("give --bench, --limits and -o FOLDER to measure a batch, or a FOLDER of results to judge.")
    _report(found, json, o.wants_more(context, verbose))
    if output and found.devices:
        tell(f"Saved {' and '.join(map(str, save_table_and_overlay(found, output)))}")
    if rejected:
        tell(f"Resume with: sixport batch -o {output} --resume --cal NEW.cal")
        raise rejected
    raise Exit(0 if found else 1)
