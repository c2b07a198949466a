"""The `sixport` command. Commands import what they need when they run, so that `--help` is quick."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Annotated, NamedTuple, NoReturn

import typer

from sixport_daq.cli import (
    batches,
    calibrating,
    capturing,
    checking,
    comparing,
    demo,
    dielectrics,
    history,
    matching,
    measuring,
    modulating,
    plotting,
    radar,
    ranging,
    receiving,
    resonators,
    scanning,
    serving,
    setting_up,
    signals,
    tracing,
    verifying,
)
from sixport_daq.cli.console import ignore_nul_input, tell
from sixport_daq.cli.help import Command, Group
from sixport_daq.cli.resuming import Resumable
from sixport_daq.core.errors import SixportError, SixportWarning
from sixport_daq.core.spelling import SPELL_OUT
from sixport_daq.core.version import SOFTWARE

__all__ = ["main"]

_INTERRUPTED = 130

_app = typer.Typer(
    cls=Group,
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    *(demo.demo, setting_up.init, checking.check, setting_up.emulate, setting_up.firmware),
    *(calibrating.calibrate, calibrating.characterise, verifying.verify, verifying.show),
    *(measuring.measure, measuring.sweep, measuring.solve, measuring.monitor, signals.pulses, plotting.plot),
    *(matching.match, ranging.faults, resonators.resonance, dielectrics.permittivity, scanning.scan),
    *(verifying.report, history.compare, batches.batch),
    *(capturing.capture, signals.iq, radar.radar, ranging.distance, receiving.demodulate, modulating.modulate),
    *(comparing.junction, serving.serve, tracing.bug_report),
):
    _app.command(cls=Resumable if "resume" in _command.__annotations__ else Command)(_command)


class _Run(NamedTuple):
    arguments: Sequence[str]
    lasting: ExitStack  # until the command has ended


def _show_warning(message: object, *_: object, **__: object) -> None:
    from sixport_daq.drivers.tap import session

    session().comment(f"warning: {message}")
    tell(f"warning: {message}")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(SOFTWARE)
        raise typer.Exit


@_app.callback()
def _sixport(
    context: typer.Context,
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
    trace: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write every exchange with the instruments to a new file.")
    ] = None,
    verbose: Annotated[
        int, typer.Option("--verbose", "-v", count=True, show_default=False, help="Show the steps; -vv the wire too.")
    ] = 0,
) -> None:
    """A six-port reflectometer: calibrate from known loads, and measure Γ with its uncertainty.

    Exit status: 0 done, 1 a check failed, 2 bad input, 3 instrument fault, 130 interrupted.
    """
    if verbose or trace is not None:
        context.obj.lasting.enter_context(tracing.watching(trace, verbose, context.obj.arguments))


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL_OUT)
    ignore_nul_input()
    status = 0
    with warnings.catch_warnings():
        warnings.simplefilter("always", SixportWarning)
        warnings.showwarning = _show_warning
        try:
            with ExitStack() as lasting:
                _app(args=arguments, prog_name="sixport", obj=_Run(arguments or sys.argv[1:], lasting))
        except SixportError as problem:
            tell(f"error: {problem}")
            status = problem.exit_status
        except MemoryError:
            tell("error: there is not enough memory for this. Close other programs, or take fewer rows or points.")
            status = 2
        except KeyboardInterrupt:
            status = _INTERRUPTED
        except OSError as problem:  # such as a full disk behind standard output
            tell(f"error: {problem}. Check the disk, and where the output goes.")
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or Python would fail again when it flushes at exit
            status = 2
    sys.exit(status)
