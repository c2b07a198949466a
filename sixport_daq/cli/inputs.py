"""What a command is given: a bench, readings as FILE or NAME=FILE, and names for its output."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import sixport_daq as daq
from sixport_daq.core.errors import InputError
from sixport_daq.core.units import parse
from sixport_daq.files.kinds import is_calibration as is_calibration
from sixport_daq.files.storage import check_writable


def open_bench(bench: str, cal: str | None = None, level: str | None = None) -> "daq.Reflectometer":
    dbm = None if level is None else parse(level, "dBm")
    meter = daq.Reflectometer.open(bench, cal)
    meter.level = meter.level if dbm is None else dbm
    return meter


def refuse_overwriting(output: str | None, *inputs: str | None) -> None:
    for name in inputs:
        with suppress(OSError):  # what does not exist cannot be lost
            if output and name and Path(output).samefile(name):
                raise InputError(f"{output} is also an input of this command, and would be lost. Choose another name.")


def check_output_path(output: str | None, *inputs: str | None) -> None:
    refuse_overwriting(output, *inputs)
    if output:
        check_writable(output)


def check_plot_path(plot: str | None) -> None:
    if plot:
        from sixport_daq.plots.canvas import check_picture_path

        check_picture_path(plot)


def sources(arguments: Iterable[str]) -> list[tuple[str | None, str]]:
    """A file's own name may have '=' in it."""
    split = [(argument, *argument.partition("=")) for argument in arguments]
    return [(name, path) if path and not os.path.lexists(whole) else (None, whole) for whole, name, _, path in split]


def files(arguments: Iterable[str]) -> list[str]:
    """In place of a folder, all in it but calibrations."""
    from sixport_daq.files.sources import entries_of

    paths = []
    for _, path in sources(arguments):
        inside = map(str, entries_of(path)) if Path(path).is_dir() else None
        paths += [path] if inside is None else [file for file in inside if not is_calibration(file)]
    return paths


def one_source(bench: str | None, readings: list[str] | None) -> None:
    if (bench is None) == (not readings):
        raise InputError("give either --bench, to measure now, or --readings, to use recorded readings.")


def only_with_readings(readings: list[str] | None, **options: str | None) -> None:
    if not readings:
        refuse_options("describes a file of readings, and none is read here", **options)


def refuse_options(why: str, **options: object) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(f"--{given[0]} {why}. Leave it out.")
