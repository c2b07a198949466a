"""The command that serves a bench."""

from typing import Annotated

from typer import Option

from sixport_daq.cli import options as o
from sixport_daq.cli.console import tell
from sixport_daq.core.errors import InputError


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
