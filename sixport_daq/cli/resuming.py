"""`--resume`: a run's options go into its recording, and come out of it for the run that continues it."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from glob import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

from typer import Context

import sixport_daq as daq
from sixport_daq.cli.console import tell
from sixport_daq.cli.help import Command
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.units import format_frequency, parse_frequency

if TYPE_CHECKING:
    from sixport_daq.files.recording import Destination

Options = dict[str, list[str]]  # as typed, by the name of their parameter; one that takes no value has none

_ENDING = ".readings.csv"
_NOT_KEPT = ("output", "resume", "redo", "json", "verbose", "stored", "help")
# No reading depends on these, so a command that is given in full may drop them.
_FREE = (
    *("limits", "port_extension", "cutoff", "deembed", "z0", "repeat", "interval"),
    *("calibrate_every", "refresh_every", "verify_every", "verification", "operator", "temperature"),
    *("junction", "ports", "curves", "strict", "exclude", "assume_c_zero", "laws_from", "refresh"),
)
_FILES = ("bench", "cal", "kit", "limits", "deembed", "junction", "curves", "laws_from", "refresh")
# The options behind each of a recording's settings. Any other setting has an option of its name, or is the bench's.
_BEHIND = {
    **{end: (end, "frequency", "segment") for end in ("start", "stop", "points")},
    "frequencies": ("log", "frequency", "segment"),
    "levels": ("level",),
    "calibration": ("cal", "dut"),
    "name": ("name", "dut"),
    "position": ("name", "dut"),
    **dict.fromkeys(("spots", "positions"), ("x", "y", "z")),
}


def recording_for(context: Context, output: str) -> "Destination":
    """Where the readings for this output go."""
    from sixport_daq.files.recording import Destination

    path = output + _ENDING
    try:
        folder = os.path.relpath(Path.cwd().resolve(), Path(path).resolve().parent)
    except ValueError:  # on another drive
        folder = str(Path.cwd())
    run = {"name": context.info_name, "output": Path(context.params["output"]).name, "folder": Path(folder).as_posix()}
    return Destination(path, run | {"options": context.meta[__name__]})


@dataclass(frozen=True)
class _Earlier:
    path: Path
    settings: dict[str, Any]
    command: dict[str, Any]  # empty if a script or an older release made it


def _earlier(output: Path, repeat: list[str] | None) -> _Earlier | None:
    """The latest recording for this output. Those of --repeat and of several DUTs have longer names."""
    from sixport_daq.files.recording import recorded_run
    from sixport_daq.records.batch_folder import PLAN, read_plan

    if os.path.isdir(output) and (plan := read_plan(output)):  # noqa: PTH112  it takes any name
        return _Earlier(output / PLAN, {}, plan.command)
    with suppress(OSError, ValueError):  # the command itself will say what is wrong with the name
        plain, first = (output.with_name(f"{output.stem}{tail}{output.suffix}{_ENDING}") for tail in ("", "-0001"))
        paths = [plain, *output.parent.glob(f"{escape(output.stem)}-*{escape(output.suffix)}{_ENDING}")]
        numbered = repeat is not None and repeat != ["1"]
        for path in sorted(filter(Path.is_file, paths), key=lambda path: -path.stat().st_mtime):
            run = _Earlier(path, *recorded_run(path))
            named = path != plain and run.command.get("output") == output.name
            if run.settings and (named or path == (first if numbered else plain)):
                return run
    return None


def _grid_options(earlier: _Earlier) -> Options:
    """A recording holds only its grid's ends, size and fingerprint. So the grids that it may have had are tried."""
    from sixport_daq.loop.plan import describe_grid, frequency_grid

    def text(hertz: float) -> str:
        short = format_frequency(hertz).replace(" ", "")
        return short if parse_frequency(short) == hertz else repr(hertz)

    settings = earlier.settings
    with suppress(InputError, KeyError, TypeError):
        start, stop, points, fingerprint = (settings[key] for key in ("start", "stop", "points", "frequencies"))
        for log in (False, True):
            if describe_grid(frequency_grid(start, stop, points, log))["frequencies"] == fingerprint:
                span = {"start": [text(start)], "stop": [text(stop)], "points": [str(points)]}
                return span | ({"log": []} if log else {})
        readings = daq.read_readings(earlier.path)
        grid = frequency_grid(frequencies=readings.frequency[~readings.dark].tolist())
        if describe_grid(grid)["frequencies"] == fingerprint:
            return {"frequency": [*map(text, grid.tolist())]}
    raise InputError(
        f"{earlier.path} does not list the frequencies that are left. Give --frequency or --segment as before."
    )


def _from_settings(earlier: _Earlier, typed: Options) -> Options:
    """For a recording that holds no command. It knows its bench, kit and calibration, but not their files."""
    settings, options = earlier.settings, Options()
    levels = "level", "levels", "hold_incident", "hold_absorbed"
    for key in ("name", *levels, "averages", "target_uncertainty", "dut", "reference_every"):
        if (value := settings.get(key)) is not None:
            options["level" if key == "levels" else key] = [*map(str, value if isinstance(value, list) else [value])]
    if "name" in settings and "levels" in settings and len(options.get("level", ())) == 1:  # as a range, it stays apart
        options["level"] = [f"{level}:{level}:1" for level in options["level"]]
    if isinstance(spot := settings.get("reference"), dict):
        options["reference"] = [",".join(f"{metres}m" for metres in spot.values())]
    if "dut" in typed:
        options.pop("name", None)
    return options | ({} if typed.keys() & {"frequency", "segment"} or not settings else _grid_options(earlier))


def _from_here(folder: Path, name: str, value: str) -> str:
    """The files in a value that was typed in `folder`: FILE, NAME=FILE or 1=FILE,2=FILE."""

    def moved(file: str) -> str:
        if Path(file).is_absolute() or not os.path.lexists(folder / file) or (name, file) == ("bench", "sim"):
            return file
        with suppress(ValueError):
            return os.path.relpath(folder / file)
        return str(folder / file)

    if name in ("dut", "deembed", "junction", "curves") and "=" in value and not os.path.lexists(folder / value):
        return re.sub(r"(?<==)[^,]+", lambda file: moved(file[0]), value)
    return moved(value) if name in _FILES else value


def _from_command(earlier: _Earlier, name: str | None) -> Options:
    options, folder = earlier.command.get("options"), earlier.command.get("folder")
    if not (
        isinstance(folder, str)
        and isinstance(options, dict)
        and all(isinstance(values, list) and all(isinstance(v, str) for v in values) for values in options.values())
    ):
        raise InputError(f"{earlier.path}: its '# command:' line is damaged. Remove that line, and give the options.")
    if (other := earlier.command.get("name")) != name:
        raise InputError(f"{earlier.path} was recorded by `sixport {other}`. Resume it with that, or give another -o.")
    there = (earlier.path.resolve().parent / folder).resolve()
    if there == Path.cwd().resolve():
        return options
    return {key: [_from_here(there, key, value) for value in values] for key, values in options.items()}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _words(options: Options) -> Iterator[str]:
    for name, values in options.items():
        yield from [f"{_flag(name)}={value}" for value in values] or [_flag(name)]


def _shown(options: Options) -> str:
    short = {name: values if len(values) <= 6 else [*values[:2], "..."] for name, values in options.items()}
    return " ".join(word.replace("=", " ", 1) for word in _words(short))


class Resumable(Command):
    """With --resume, the options that were left out are added from the recording, and then parsed like the others."""

    _typed: Options
    _recorded: Options

    def _options_in(self, context: Any, arguments: list[str]) -> Options:
        parsed = self.make_parser(context).parse_args(list(arguments))[0]
        return {
            name: [value] if isinstance(value, str) else list(value) if isinstance(value, list) else []
            for name, value in parsed.items()
        }

    def _left_out(self, context: Any, earlier: _Earlier) -> Options:
        typed, known = self._typed, {parameter.name for parameter in self.params} - {*_NOT_KEPT}
        recorded = _from_command(earlier, context.info_name) if earlier.command else _from_settings(earlier, typed)
        self._recorded = {name: values for name, values in recorded.items() if name in known}
        taken = {name: values for name, values in self._recorded.items() if name not in typed}
        if move := taken.pop("move", None):  # a recording may be a stranger's
            warn(f"a recording starts no code. To move the stage as before, add {_shown({'move': move})}.")
        if typed.keys() & {"frequency", "segment"} or typed.keys() >= {"start", "stop"}:
            if dropped := {name: taken.pop(name) for name in _FREE if name in taken}:
                tell(f"note: this command is given in full, so it goes on without {_shown(dropped)}")
        elif more := [name for name in self._recorded.get("exclude", ()) if name not in typed.get("exclude", ())]:
            taken["exclude"] = more
        return taken

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        typed = self._typed = self._options_in(ctx, args)
        self._recorded = {}
        if typed.keys() >= {"resume", "output"} and not typed.keys() & {"help", "readings", "stored"}:
            earlier = _earlier(Path(typed["output"][0]), typed.get("repeat"))
            if taken := self._left_out(ctx, earlier) if earlier else {}:
                tell(f"Resuming with {_shown(taken)}")
                args = [*_words(taken), *args]
            if "bench" not in typed | taken:
                cause = f"{earlier.path} does not name its files" if earlier else "there is no recording to resume"
                raise InputError(f"{cause}. Give --bench, with the calibration or kit, for {typed['output'][0]}.")
        elif "resume" in typed and not typed.keys() & {"output", "help"}:
            raise InputError("--resume continues the readings recorded beside the output. Give the same -o as before.")
        ctx.meta[__name__] = {
            name: values for name, values in self._options_in(ctx, args).items() if name not in _NOT_KEPT
        }
        return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        from sixport_daq.files.recording import OtherSettings

        try:
            return super().invoke(ctx)
        except OtherSettings as problem:
            raise InputError(f"{problem.finding}. {self._remedy(problem.keys)}") from problem

    def _remedy(self, keys: list[str]) -> str:
        if {*keys} & {"start", "stop", "points"}:
            keys = [key for key in keys if key != "frequencies"]
        names = [name for key in keys for name in _BEHIND.get(key, (key,))]
        blamed = {name: self._typed[name] for name in names if name in self._typed}
        if blamed := {name: values for name, values in blamed.items() if values != self._recorded.get(name)}:
            return (
                f"The recording conflicts with {_shown(blamed)}. "
                + ("Give the same file as before" if blamed.keys() & {*_FILES} else "Leave that out")
                + ", or start afresh without --resume."
            )
        files = dict.fromkeys(_flag(name) if name in _FILES else "--bench" for name in names if name != "dut")
        return f"Give {' and '.join(files) or '--bench'} as it was then, or start afresh without --resume."
