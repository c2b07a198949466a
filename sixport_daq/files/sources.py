"""Readings from wherever they are kept: tables, the sheets of workbooks and boards' logs, in files or in a folder."""

import difflib
import os
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.interpolate import SAME_FREQUENCY
from sixport_daq.core.positions import moves_within, number_groups
from sixport_daq.core.readings import (
    DARK,
    DETECTORS,
    DUAL_DETECTORS,
    MAX_ROWS,
    Readings,
    check_name,
    joined,
    number_names,
)
from sixport_daq.core.units import Quantity, format_frequency, parse_frequency
from sixport_daq.files.log_format import KEY, Hints, LogFormat, in_one_order, parse_channels, parse_unit, shared_format
from sixport_daq.files.points import named
from sixport_daq.files.readings import DARK_WORDS, has_detectors_alone, parse_readings
from sixport_daq.files.serial_log import is_log, parse_log
from sixport_daq.files.storage import NotText, PathLike, read_bytes, read_text
from sixport_daq.files.table import MAX_BYTES, MissingColumns, read_sheets
from sixport_daq.files.workbook import SheetText, place_of

LEFT_OUT = "files_left_out"  # in the readings' metadata
_ENDING = re.compile(r"(?:\.(?:txt|text|log|csv|tsv|dat|prn|asc|cap|xlsx|xlsm|xls|ods))+$", re.IGNORECASE)
_OF_THE_SYSTEM = re.compile(r"\..*|~\$.*|desktop\.ini|thumbs\.db|__MACOSX", re.IGNORECASE)
_ALIKE = 0.75  # difflib's ratio, from which a name may be misspelt
NamedFile = tuple[str | None, PathLike]  # the load's name if the user gave one, and the file
_Parts = list[tuple[str, Readings]]  # the readings of each file or sheet, with its place for messages
_NOISE_BYTES = bytes([0, *range(128, 256)])
_MOST_NOISE = 0.2  # share of a log's bytes


def _folded(name: str) -> str:
    return re.sub(r"[\s_+-]", "", name).casefold()


def stem_of(path: PathLike) -> str:
    """Windows hides endings, so that short.txt is easily saved as short.txt.txt."""
    return _ENDING.sub("", Path(path).name)


def standard_of(path: PathLike, standards: Collection[str]) -> str | None:
    """The one that a file is named after, in any case and with any kind of hyphen. "a+b" stands for "a/b"."""
    if (stem := stem_of(path)) in standards:
        return stem
    if len(pair := stem.split("+")) == 2 and all(part in standards for part in pair):
        return "/".join(pair)
    alike = [name for name in standards if _folded(name) == _folded(stem)]
    return alike[0] if len(alike) == 1 else None


def _is_dark_log(path: PathLike) -> bool:
    return _folded(stem_of(path)) in map(_folded, DARK_WORDS)


def entries_of(folder: PathLike) -> list[Path]:
    try:
        return sorted(path for path in Path(folder).iterdir() if not _OF_THE_SYSTEM.fullmatch(path.name))
    except OSError as problem:
        raise InputError(f"{folder}: cannot read this folder ({problem.strerror}). Check its name.") from problem


def _logs_in(folder: PathLike, standards: Collection[str] | None) -> tuple[list[Path], list[str]]:
    """The files to read, and the names of all else. Without `standards`, any file that may hold readings is read."""

    def wanted(path: Path) -> bool:
        if standards is None:
            return not path.suffix or stem_of(path) != path.name
        return bool(standard_of(path, standards)) or _is_dark_log(path)

    entries = entries_of(folder)
    logs = [path for path in entries if path.is_file() and wanted(path)]
    others = [path for path in entries if path not in logs]
    left_out = [path.name + "/" * path.is_dir() for path in others]
    if all(map(_is_dark_log, logs)):
        holds = f"It holds {some_names(left_out)}" if others else "It is empty"
        after = f"a standard of the kit ({', '.join(standards)})" if standards else "its load"
        raise InputError(f"{folder}: no log is named after {after}. {holds}. Rename the logs, or give their folder.")
    read = {standard_of(path, standards or ()) for path in logs}
    missing = {_folded(name): name for name in standards or () if name not in read}
    for path in filter(Path.is_file, others):
        if close := difflib.get_close_matches(_folded(stem_of(path)), missing, 1, _ALIKE):
            warn(f"{path} is left out. If it is the log of {missing[close[0]]!r}, name it {missing[close[0]]}.txt.")
    return logs, left_out


def some_names(names: list[str], most: int = 6) -> str:
    if len(names) <= most:
        return ", ".join(names)
    return f"{', '.join(names[: most - 1])} and {len(names) - most + 1} more"


def _text(path: PathLike) -> str:
    try:
        return read_text(path, MAX_BYTES)
    except NotText:  # a board that starts at another baud rate leaves stray bytes in its log
        data = read_bytes(path, MAX_BYTES)
        text = "\n".join(data.translate(None, _NOISE_BYTES).decode().replace("\r\n", "\n").split("\r"))
        if len(text) < (1 - _MOST_NOISE) * len(data.replace(b"\r\n", b"\n")) or not is_log(text):
            raise
        return text


def _parse(path: PathLike, text: str, hints: Hints) -> tuple[Readings, bool]:
    """The readings of a table or a log, and whether it is a log."""
    try:
        readings = parse_readings(path, text, hints)
    except InputError as problem:
        if isinstance(problem, MissingColumns):
            may_be_log = set(problem.found) <= set(DETECTORS)
        else:  # a board may print a header too, and then cut lines and banners are no error
            may_be_log = not isinstance(text, SheetText) and has_detectors_alone(path, text)
        if not (may_be_log and is_log(text)):
            raise
        return parse_log(path, text, hints), True
    before, last = ["", *text[-2000:].split("\n")][-2:]
    if last[-1:].isdigit() and readings.metadata.keys() <= {KEY} and len(last) < len(before) - 2:
        warn(f"{path}: the last row is short and no line end follows. Check that the file was not cut.")
    return readings, False


def _sheets(path: PathLike, hints: Hints) -> list[tuple[str, Readings, bool]]:
    """The text of each sheet that has readings, and what `_parse` makes of it."""
    sheets, problems = read_sheets(_text(path), lambda sheet: _parse(path, sheet, hints))
    for nearly in (problem for problem in problems if set(problem.found) & {*DETECTORS, *DUAL_DETECTORS}):
        warn(f"{nearly} This sheet is left out.")
    if all(readings.dark.all() for _, (readings, _) in sheets):
        raise InputError(
            f"{path}: there are no readings with RF on below the header. Check that this is the right file."
        )
    return [(sheet, readings, streamed) for sheet, (readings, streamed) in sheets if len(readings)]


def _parts(name: str | None, path: PathLike, hints: Hints, standards: Collection[str] | None) -> _Parts:
    """Each sheet's place, and its readings with their loads' names."""
    parts, sheets = [], _sheets(path, hints)
    step = (hints.usual_unit.step or 0.0) if hints.usual_unit else 0.0
    standard = standard_of(path, standards or ())
    for sheet, readings, streamed in sheets:
        place, loads = place_of(path, sheet), set(readings.load[~readings.dark])
        if not any(readings.load):
            own = sheet.name if isinstance(sheet, SheetText) and len(sheets) > 1 else standard or Path(path).stem
            one_load = hints.one_load or name is not None
            if standards is not None and not (name or standard) and _is_dark_log(path):
                readings = replace(readings, load=np.array(own), level=np.array(DARK))
            elif readings.values.shape[1] == len(DUAL_DETECTORS):  # its rows differ from state to state anyway
                readings = replace(readings, load=np.array(name or own.strip()))
            else:
                readings = named(readings, place, name or own.strip(), one_load=one_load, step=step, streamed=streamed)
        elif name is not None:
            if len(loads) > 1:
                raise InputError(
                    f"{place} names {len(loads)} loads itself, so it cannot all be {name!r}. Give no name."
                )
            readings = replace(readings, load=np.array(name))
        if hints.one_load and readings.position is not None:
            lit = readings[~readings.dark]
            if moves_within(number_names(lit.load)[1], lit.position):
                warn(
                    f"{place}: a standard is read at several positions. If its Γ differs there, give each its own name."
                )
        parts.append((place, readings))
    return parts


def _at_frequency(readings: Readings, hertz: float, place: str) -> Readings:
    if (other := ~readings.dark & (abs(readings.frequency - hertz) > SAME_FREQUENCY * hertz)).any():
        stated = format_frequency(readings.frequency[other][0])
        raise InputError(
            f"{place}, line {readings.line[other][0]}: the file says {stated}, and --frequency says "
            f"{format_frequency(hertz)}. That option is for files with no frequency column: leave it out."
        )
    return replace(readings, frequency=np.array(hertz))


def _check_together(parts: _Parts) -> None:
    if sum(len(readings) for _, readings in parts) > MAX_ROWS:
        raise InputError(f"together these readings have more than {MAX_ROWS:,} rows. Take fewer files at a time.")
    if len(units := {readings.unit: place for place, readings in parts}) > 1:
        raise InputError(f"{units['V']} holds voltages, and {units['W']} powers. Give all readings in one kind.")
    if len(widths := {readings.values.shape[1]: place for place, readings in parts}) > 1:
        one, two = (widths[len(names)] for names in (DETECTORS, DUAL_DETECTORS))
        raise InputError(f"{one} holds readings of one six-port, and {two} of two. Give the files of one bench.")
    lit = {place: readings[~readings.dark] for place, readings in parts}
    position = joined(list(lit.values())).position if any(rows.position is not None for rows in lit.values()) else None
    ends = np.cumsum([len(rows) for rows in lit.values()])
    spots = np.split(np.zeros(ends[-1]) if position is None else number_groups(*position.T)[0], ends[:-1])
    points = {
        place: {*zip(rows.load, np.nan_to_num(rows.frequency).tolist(), rows.state, spot.tolist(), strict=True)}
        for (place, rows), spot in zip(lit.items(), spots, strict=True)
    }
    if twice := [point for point, count in Counter(p for some in points.values() for p in some).items() if count > 1]:
        places = " and in ".join([place for place, some in points.items() if min(twice) in some][:2])
        warn(f"{min(twice)[0]!r} is in {places}. Its rows count as repeats; if they are not, rename one.")


def _folder_parts(folder: PathLike, hints: Hints, standards: Collection[str] | None) -> tuple[_Parts, list[str]]:
    """And the names of what is left out."""
    (logs, left_out), parts = _logs_in(folder, standards), []
    for path in logs:
        try:
            parts += _parts(None, path, hints, standards or ())
        except (MissingColumns, NotText):
            if standards is not None:
                raise
            left_out.append(path.name)
    return parts, sorted(left_out)


def read_sources(
    sources: Iterable[NamedFile],
    channels: str | Sequence[str] | None = None,
    unit: str | None = None,
    frequency: Quantity | None = None,
    one_load: bool = False,
    remembered: LogFormat | None = None,
    band: tuple[float, float] | None = None,
    standards: Collection[str] | None = None,
) -> Readings:
    """See `Hints` for the options. Files are taken for the `standards` that they are named after, or for dark logs."""
    hertz = None if frequency is None else parse_frequency(frequency)
    given = None if channels is None else parse_channels(channels), None if unit is None else parse_unit(unit)
    hints = Hints(*given, remembered, (hertz, hertz) if hertz else band, one_load)
    parts, seen, left_out = [], set(), list[str]()
    for name, path in sources:
        if name is not None:
            check_name(name)
        if (real := os.path.realpath(path)) in seen:
            raise InputError(f"{path} is given twice. Give each file once.")
        seen.add(real)
        if not os.path.isdir(path):  # noqa: PTH112 (a workbook in memory is no Path)
            parts += _parts(name, path, hints, standards)
        elif name is None:
            inside, others = _folder_parts(path, hints, standards)
            parts, left_out = parts + inside, left_out + others
        else:
            raise InputError(f"{path} is a folder, whose logs are named after their loads. Leave '{name}=' out.")
    if all(readings.dark.all() for _, readings in parts):
        raise InputError("no file of readings was given. Give at least one.")
    if hertz is None and standards is not None and band and band[0] == band[1]:  # new standards for a calibration
        parts = [(place, replace(one, frequency=np.nan_to_num(one.frequency, nan=band[0]))) for place, one in parts]
    if hertz is not None:
        parts = [(place, _at_frequency(readings, hertz, place)) for place, readings in parts]
    if len(parts) > 1:
        _check_together(parts)
        parts = in_one_order(parts)
    shared = shared_format({place: LogFormat.of(readings) for place, readings in parts})
    bare = [LogFormat().stamped(readings) for _, readings in parts]
    readings = shared.stamped(joined(bare) if len(bare) > 1 else bare[0])
    return replace(readings, metadata=readings.metadata | {LEFT_OUT: left_out}) if left_out else readings
