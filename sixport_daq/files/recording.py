"""Readings kept as they are taken: in memory, and in a readings file that an interrupted run can continue."""

import json
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby, islice, takewhile
from pathlib import Path
from typing import Any, NamedTuple, Self

from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.flags import flag_names
from sixport_daq.core.positions import stated_axes
from sixport_daq.core.readings import DARK, DETECTORS, Readings, Row, detector_names, from_rows, to_rows
from sixport_daq.files.cells import text_cell
from sixport_daq.files.metadata import metadata_entry, metadata_lines
from sixport_daq.files.positions import VISIT, position_cells, position_headings
from sixport_daq.files.readings import FORMAT, MAP_VERSION, SENSOR_VERSION, VERSION, parse_readings
from sixport_daq.files.storage import Journal, PathLike, check_writable, move_aside, read_text, write_text
from sixport_daq.files.table import MAX_BYTES

_FINISHED = "# finished\n"
_COMMAND = "command"  # the key of the header's line
_HEADER_LINES = 60


@dataclass(frozen=True)
class Destination:
    """A recording's path, and the command that records there. That goes into the header, and need not stay the same."""

    path: str
    command: dict[str, Any]

    def __fspath__(self) -> str:
        return self.path


class OtherSettings(InputError):
    """A recording cannot be resumed. `keys` are those of the settings that differ, and "bench"."""

    finding: str
    keys: list[str]


def differences(old: Any, new: Any, name: str = "") -> Iterator[str]:
    """How two JSON values differ, key by key."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from differences(old.get(key), new.get(key), key)
    elif json.dumps(old) != json.dumps(new):
        yield f"{name} was {json.dumps(old)} and is now {json.dumps(new)}"


def recorded_run(path: PathLike) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings and the command in a recording's header. Each is empty if it is not there."""
    entries: dict[str, Any] = {}
    with suppress(OSError), Path(path).open(encoding="utf-8-sig", errors="replace") as file:
        for line in takewhile(lambda line: line.startswith(("#", '"#')), islice(file, _HEADER_LINES)):
            entries |= metadata_entry(line.rstrip("\n"))
    settings, command = (entry if isinstance(entry := entries.get(key), dict) else {} for key in ("settings", _COMMAND))
    return settings, command


def is_finished(path: PathLike) -> bool:
    with suppress(OSError), Path(path).open("rb") as file:
        file.seek(-len(_FINISHED), 2)
        return file.read() == _FINISHED.encode()
    return False


class _Columns(NamedTuple):
    """Those of the readings format that depend on the bench."""

    temperature: bool = False
    detectors: int = len(DETECTORS)
    axes: Sequence[int] = []  # of a probe's position
    sensor: bool = False

    def header(self, unit: str, metadata: dict[str, Any]) -> str:
        load = ",".join(["load", *position_headings(self.axes), *[VISIT] * bool(self.axes)])
        measured = ["state"] * (self.detectors > len(DETECTORS))
        measured += [f"{name} ({unit})" for name in detector_names(self.detectors)]
        measured += ["temperature (degC)"] * self.temperature + ["sensor (dBm)"] * self.sensor
        version = SENSOR_VERSION if self.sensor else MAP_VERSION if self.axes else VERSION
        columns = f"{load},frequency (Hz),level (dBm),{','.join(measured)},flags,unix time (s),remaining\n"
        return metadata_lines({"format": FORMAT, "version": version}, metadata) + columns

    def lines(self, rows: Sequence[Row]) -> str:
        """Of one point. The last column counts down to 0, which tells a finished point from a cut one."""
        return "".join(
            f"{text_cell(row.load)},"
            f"{position_cells(row.position, self.axes) + str(row.visit or '') + ',' if self.axes else ''}"
            f"{row.frequency:.15g},{'off' if row.level == DARK else format(row.level, '.10g')},"
            f"{text_cell(row.state) + ',' if len(row.values) > len(DETECTORS) else ''}"
            f"{','.join(map(repr, [*row.values, float(row.temperature)] if self.temperature else row.values))},"
            f"{(repr(float(row.sensor)) if math.isfinite(row.sensor) else '') + ',' if self.sensor else ''}"
            f"{' '.join(flag_names(row.flags))},{row.time:.6f},{len(rows) - number}\n"
            for number, row in enumerate(rows, 1)
        )


def _any_temperature(rows: Sequence[Row]) -> bool:
    return any(math.isfinite(row.temperature) for row in rows)


def _any_sensor(rows: Sequence[Row]) -> bool:
    return any(math.isfinite(row.sensor) for row in rows)


class Recording:
    """A point is all the rows of one load at one frequency, state and spot. It is whole in the file, or not there.

    Some refusals come late, such as that nobody answers the first question. So the file stays as it was until the
    first point comes, or the run ends in another way than by a refusal.
    """

    def __init__(self, path: PathLike | None, resume: bool, unit: str, metadata: dict[str, Any]) -> None:
        if resume and path is None:
            raise InputError("there is nothing to resume without `record`, the file that the readings go to.")
        self._command = {_COMMAND: path.command} if isinstance(path, Destination) else {}
        path = path.path if isinstance(path, Destination) else path
        self._path, self._unit, self._metadata = path, unit, json.loads(json.dumps(metadata))
        self._journal: Journal | None = None
        self._superseded: Path | None = None
        self._resumed = self._begun = False
        self._columns = _Columns()
        self.rows: list[Row] = []
        if path is None:
            return
        check_writable(path)
        if resume and Path(path).exists():
            self._take_up(path)

    def _begin(self) -> None:
        if self._begun or self._path is None:
            return
        self._begun = True
        if not self._resumed:
            self._make_room(self._path)
        self._rewrite()

    def _make_room(self, path: PathLike) -> None:
        check_writable(path)
        if (earlier := move_aside(path)) and is_finished(earlier):
            self._superseded = earlier  # it belongs to a result that stands until this run is done
        elif earlier:
            warn(f"{path} did not end as a finished recording, and is kept as {earlier}. --resume continues a run.")

    def _take_up(self, path: PathLike) -> None:
        earlier = parse_readings(path, read_text(path, MAX_BYTES))
        if "settings" not in earlier.metadata:
            raise InputError(f"{path}: cannot resume, as its header with the settings is gone. Start afresh.")
        self._refuse_changes(path, earlier.metadata)
        if not self._command and _COMMAND in earlier.metadata:
            self._command = {_COMMAND: earlier.metadata[_COMMAND]}
        if is_finished(path):
            warn(f"{path} was already complete, and its readings are used again. To measure anew, do not resume.")
        self.rows, self._resumed = to_rows(earlier), True
        detectors, axes = earlier.values.shape[1], stated_axes(earlier.position)
        self._columns = _Columns(_any_temperature(self.rows), detectors, axes, _any_sensor(self.rows))

    def _refuse_changes(self, path: PathLike, before: dict[str, Any]) -> None:
        now = self._metadata | {key: before.get(key) for key in ("software", "lab", _COMMAND)}
        if not (changed := list(differences(before, now))):
            return
        finding = f"{path}: cannot resume with other settings: {'; '.join(changed[:5])}"
        problem = OtherSettings(f"{finding}. Use the same ones, or start afresh without --resume.")
        old, new = (one["settings"] if isinstance(one["settings"], dict) else {} for one in (before, now))
        problem.finding, problem.keys = finding, [key for key in old | new if old.get(key) != new.get(key)]
        problem.keys += ["bench"] * (before.get("bench") != now.get("bench"))
        raise problem

    def _point_of(self, row: Row) -> tuple[object, ...]:
        spot = (row.position[axis] for axis in self._columns.axes)
        return row.load, row.state, row.frequency, row.level == DARK, row.visit, *spot

    def _rewrite(self) -> None:
        if self._begun and self._path is not None:
            self.close()
            text = "".join(self._columns.lines(list(rows)) for _, rows in groupby(self.rows, self._point_of))
            write_text(self._path, self._columns.header(self._unit, self._metadata | self._command) + text)
            self._journal = Journal(self._path)

    def add(self, point: Sequence[Row]) -> None:
        if not point:
            return
        self._begin()
        axes = [axis for axis, metres in enumerate(point[0].position) if math.isfinite(metres)]
        temperature = self._columns.temperature or _any_temperature(point)
        columns = _Columns(temperature, len(point[0].values), axes, self._columns.sensor or _any_sensor(point))
        if columns != self._columns:
            self._columns = columns
            self._rewrite()
        if self._journal:
            self._journal.append(columns.lines(point))
        self.rows += point

    def measured(self, load: str, state: str | None = None) -> set[float]:
        """The frequencies at which it has been read: in that state of the feed, or else in any."""
        rows = (row for row in self.rows if row.load == load and row.level != DARK)
        return {row.frequency for row in rows if state in (None, row.state)}

    def discard(self, load: str) -> None:
        if self.measured(load):
            self.rows = [row for row in self.rows if row.load != load or row.level == DARK]
            self._rewrite()

    def sync(self) -> None:
        if self._journal:
            self._journal.sync()

    def readings(self) -> Readings:
        return from_rows(self.rows, self._unit, self._metadata)

    def finish(self) -> None:
        self._begin()
        if self._journal:
            self._journal.append(_FINISHED)
        if self._superseded:
            with suppress(OSError):
                self._superseded.unlink()

    def close(self) -> None:
        if self._journal:
            self._journal.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, problem: BaseException | None, __: object) -> None:
        try:
            if not isinstance(problem, InputError):  # or resuming would continue the run before this one
                self._begin()
        finally:
            self.close()
