"""The command that compares a bench with itself at another time."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import sixport_daq as daq
from sixport_daq.cli import options as o
from sixport_daq.cli.console import print_json, tell, warnings_last
from sixport_daq.cli.inputs import check_plot_path, refuse_options
from sixport_daq.core.errors import InputError


def compare(
    files: Annotated[
        list[str],
        Argument(metavar="OLD NEW | FOLDER", help="Two calibrations, two results, or a folder of verifications."),
    ],
    same_kit: Annotated[
        bool | None,
        Option("--same-kit/--other-kit", help="Whether both had the same standards, whose errors then cancel [found]."),
    ] = None,
    uncertainty: Annotated[
        float | None, o.value("U", "Add this to that of both results, as for an analyser's.")
    ] = None,
    device: Annotated[str | None, o.value("NAME", "Of a folder: only the verifications with this one.")] = None,
    plot: Annotated[str | None, o.file("Draw the difference or the control chart: .png, .svg or .pdf.")] = None,
    json: o.Json = False,
) -> None:
    """Tell whether a bench or a device has changed, and what moved. If it has, the exit status is 1."""
    check_plot_path(plot)
    found: daq.Comparison | daq.ControlChart
    with warnings_last():
        if all(Path(one).is_dir() or Path(one).suffix.lower() in (".json", ".html", ".htm") for one in files):
            option = {"same-kit" if same_kit else "other-kit": same_kit, "uncertainty": uncertainty}
            refuse_options("goes with two calibrations or results", **option)
            found = daq.control_chart(files, device=device)
        elif len(files) == 2:
            refuse_options("goes with a folder of verifications", device=device)
            found = daq.compare(*files, same_kit=same_kit, uncertainty=uncertainty)
        else:
            cause = f"{files[0]} is no folder. " * (len(files) == 1)
            raise InputError(f"{cause}Give two calibrations, two results, or a folder of verifications.")
        if plot:
            found.plot(plot)
        if json:
            print_json({"version": 1, **found.summary()})
        else:
            print(found, flush=True)
    if plot:
        tell(f"Saved {plot}")
    raise Exit(int(found.changed))
