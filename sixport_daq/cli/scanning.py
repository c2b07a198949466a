"""The command that maps a surface."""

from typing import TYPE_CHECKING, Annotated

from typer import Context, Option

from sixport_daq.cli import options as o
from sixport_daq.cli.console import ProgressBar, progress_bar, resumable, tell
from sixport_daq.cli.inputs import open_bench
from sixport_daq.cli.measuring import check_csv_path
from sixport_daq.cli.resuming import recording_for

if TYPE_CHECKING:
    from sixport_daq.loop.scanning import Move
    from sixport_daq.reflectometer import Reflectometer

Along = Annotated[str | None, Option(metavar="START:STOP:N", help="Like 0mm:10mm:21, or one position.")]
_REFERENCE = "A spot to return to, to take drift out. Like 0mm,0mm."
_MOVE = "Your function that moves the stage: move(x, y) in metres. Else the operator is asked."


def _stage(meter: "Reflectometer", bar: ProgressBar) -> "Move":
    """The simulator's own, or the operator."""
    from sixport_daq.core.positions import AXES, format_position
    from sixport_daq.drivers.manual import ask_on_console

    if (bench := meter.simulator) and not bench.feed:
        tell("The simulator's probe scans its simulated surface, which lies from 0 to 10 mm in x and y.")
        bench.connect("surface")
        return bench.move

    def ask(**spot: float) -> None:
        place = format_position([spot.get(axis, float("nan")) for axis in AXES])
        bar.around(ask_on_console)(f"Move the probe to {place}, then press Enter.")

    return ask


def scan(
    context: Context,
    bench: o.Bench,
    cal: o.Cal = None,
    x: Along = None,
    y: Along = None,
    z: Along = None,
    frequency: o.Listed = None,
    start: o.Start = None,
    stop: o.Stop = None,
    points: o.Points = 21,
    output: Annotated[str | None, o.output("A .csv file; else it is printed.")] = None,
    move: Annotated[str | None, Option(metavar="MODULE:FUNCTION", help=_MOVE)] = None,
    reference: Annotated[str | None, Option(metavar="X,Y", help=_REFERENCE)] = None,
    reference_every: Annotated[int | None, Option(metavar="N", help="Spots between two returns [20].")] = None,
    name: Annotated[str, Option(metavar="TEXT", help="What the results call the sample.")] = "dut",
    level: o.Level = None,
    averages: o.Averages = 1,
    resume: o.Resume = False,
    json: o.Json = False,
) -> None:
    """Map Γ over a surface, with a probe on a stage.

    Raw readings go to OUTPUT.readings.csv as they are taken.
    """
    from sixport_daq.cli.output import write_output
    from sixport_daq.drivers.registry import own_function

    check_csv_path(output, "a map is saved as .csv, as Touchstone has no positions", bench, cal)
    own, record = own_function(move) if move else None, recording_for(context, output) if output else None
    with (
        open_bench(bench, cal, level) as meter,
        resumable(record),
        progress_bar(name, meter.generator, meter.switch) as bar,
    ):
        result = meter.scan(
            own or _stage(meter, bar),
            x=x,
            y=y,
            z=z,
            start=start,
            stop=stop,
            points=points,
            frequencies=frequency,
            reference=None if reference is None else reference.split(","),
            reference_every=reference_every,
            averages=averages,
            name=name,
            record=record,
            resume=resume,
            progress=bar,
        )
    write_output(result, output, None, json)
