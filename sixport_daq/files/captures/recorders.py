"""Recorders' own formats: LabVIEW's .lvm and TDMS, and the tables of Tektronix's TDS and TBS oscilloscopes.

The texts mix settings with samples. Each becomes a Header and lines of bare numbers, which keep their places, so that
messages can name them. TDMS is read by npTDMS.
"""

import csv
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any, BinaryIO

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.capture import BLOCK
from sixport_daq.core.errors import InputError, warn
from sixport_daq.files.captures.columns import (
    TIME,
    Header,
    layout_of,
    name_and_unit,
    rate_of,
    unread_columns,
    warn_of_unread,
)
from sixport_daq.files.captures.samples import Part, Samples
from sixport_daq.files.log_format import Hints
from sixport_daq.files.storage import PathLike

Cleaner = Callable[[str], str]  # of one line
_DAY = 86400.0  # seconds
_TEKTRONIX = 6  # cells of each channel: a setting's name, value and unit, then time and voltage, and an empty one

TDMS_MARK = b"TDSm"
_AT_ONCE = 8 * BLOCK  # samples of each channel


def _cells(line: str, separator: str) -> list[str]:
    cells = next(csv.reader([line[:10_000]], delimiter=separator), []) if '"' in line else line.split(separator)
    return [cell.strip() for cell in cells]


def _number(cell: str) -> float | None:
    with suppress(ValueError):
        return float(cell.replace(",", "."))
    return None


def _bare(cells: list[str], places: list[int]) -> str:
    """A row that was cut short stays short."""
    return " ".join(cells[place].replace(",", ".") or "nan" for place in places if place < len(cells))


class _Lvm:
    """A file is one segment or many, each with a header or none. Rows that have no time get it from their segment's."""

    def __init__(self, path: PathLike, lines: list[str]) -> None:
        self._path = path
        match = next((match for line in lines if (match := re.match(r'"?X_Value"? *([\t,;])', line))), None)
        if match is None:
            raise InputError(f"{path}: this LabVIEW file has no row of headings (X_Value). Save it with its headers.")
        self._separator, below = match[1], lines.index(match.string) + 1
        *above, names = (_cells(line, self._separator) for line in lines[:below])
        stated = {row[0]: row[1:] for row in above if row}
        self._places = [place for place, name in enumerate(names) if name not in ("", "X_Value", "Comment")]
        if (across := (stated.get("X_Dimension") or ["Time"])[0]) not in ("Time", ""):
            raise InputError(f"{path}: its samples are against {across.lower()}, and a capture's are against time.")
        labels = dict(enumerate(stated.get("Y_Unit_Label", []), 1))  # each stands above its channel
        headed = [name_and_unit(names[place]) for place in self._places]
        units = [labels.get(place, "") or unit for place, (_, unit) in zip(self._places, headed, strict=True)]
        self.header = Header((TIME, *(name for name, _ in headed)), ("s", *units))
        self._settings: dict[str, str] = {}
        self._special, self._heading = False, True
        self._start = self._step = 0.0
        self._count = 0
        self._midnight: float | None = None  # on the capture's clock

    def _stamp(self) -> float | None:
        """Of the segment, in seconds of its day."""
        match = re.fullmatch(r"(\d+):(\d+):(\d+(?:[.,]\d*)?)", self._settings.get("Time", ""))
        return 3600 * int(match[1]) + 60 * int(match[2]) + float(match[3].replace(",", ".")) if match else None

    def _begin_segment(self) -> None:
        """It follows on the last, unless its X0 says otherwise, or where X0 starts afresh its time of day."""
        due, stamp = self._start + self._count * self._step, self._stamp()
        start = _number(self._settings.get("X0", "")) or 0.0
        if not self._count:
            due = start
            self._midnight = None if stamp is None else start - stamp
        elif start < due - self._step / 2 and stamp is not None and self._midnight is not None:
            start = due + (self._midnight + stamp - due + _DAY / 2) % _DAY - _DAY / 2
        self._step = _number(self._settings.get("Delta_X", "")) or 0.0
        self._start, self._count, self._heading = start if start > due + self._step / 2 else due, 0, False

    def __call__(self, line: str) -> str:
        cells = _cells(line, self._separator)
        if not any(cells):
            return ""
        key = cells[0]
        if self._special or key == "***Start_Special***":
            self._special = key != "***End_Special***"
            return ""
        if key and _number(key) is None:
            self._heading = self._heading or key in ("Channels", "X0", "Delta_X")
            self._settings[key] = "".join(cells[1:2])
            return ""
        if self._heading:
            self._begin_segment()
        if not key and not self._step > 0:
            raise InputError(f"{self._path}: it has neither times nor a Delta_X. Save it with an X column.")
        self._count += 1
        return f"{key.replace(',', '.') or self._start + (self._count - 1) * self._step} {_bare(cells, self._places)}"


def _tektronix(lines: list[str], separator: str) -> tuple[Header, Cleaner] | None:
    rows = [_cells(line, separator) for line in lines[:30]]
    beside = next((row for row in rows if row[:1] == ["Sample Interval"]), [])
    firsts = [place for place in range(0, len(beside) - 4, _TEKTRONIX) if _number(beside[place + 3]) is not None]
    if not firsts or beside[2] not in ("", "s"):
        return None
    stated = [{row[first]: row[first + 1] for row in rows if len(row) > first + 1} for first in firsts]
    names, units = ([one.get(key, "") for one in stated] for key in ("Source", "Vertical Units"))
    places = [3, *(first + 4 for first in firsts)]
    header = Header((TIME, *names), (stated[0].get("Horizontal Units", "s"), *units))
    return header, lambda line: _bare(cells, places) if any((cells := _cells(line, separator))[3:]) else ""


def recorder_of(path: PathLike, start: str) -> tuple[Header, Cleaner] | None:
    """None if the text that has this `start` is of neither kind."""
    if re.search(r'^"?LabVIEW Measurement', start[:2000], re.MULTILINE):
        lvm = _Lvm(path, start.split("\n", 500)[:500])
        return lvm.header, lvm
    if match := re.search(r'^[" ]*Sample Interval[" ]*([,;\t])', start[:2000], re.MULTILINE):
        return _tektronix(start.split("\n", 30), match[1])
    return None


def _tdms_channels(path: PathLike, tdms: Any) -> list[Any]:
    """Those of numbers or times, in the first group that has two or more."""
    groups = {
        group.name: channels
        for group in tdms.groups()
        if len(channels := [one for one in group.channels() if len(one) and one.dtype.kind in "iufM"]) > 1
    }
    if not groups:
        raise InputError(f"{path} has no group of two or more channels. Record I and Q, or D3 to D6, in one group.")
    first, *others = groups
    if others:
        warn(f"{path}: the group {first!r} is read, and not {', '.join(map(repr, others[:5]))}.")
    return groups[first]


def _tdms_numbers(channel: Any, first: int, end: int) -> Array:
    if channel.dtype.kind == "M":
        return np.asarray((channel[first:end] - channel[0]) / np.timedelta64(1, "s"))
    return np.asarray(channel[first:end], dtype=float)


def _read_tdms(path: PathLike, tdms: Any, told: Hints, rated: bool) -> Samples:
    channels = _tdms_channels(path, tdms)
    names, headed = zip(*(name_and_unit(one.name) for one in channels), strict=True)
    units = [
        "s" if one.dtype.kind == "M" else str(one.properties.get("unit_string", "")) or unit
        for one, unit in zip(channels, headed, strict=True)
    ]
    steps = [float(one.properties.get("wf_increment", 0)) for one in channels]
    try:
        layout = layout_of(path, header := Header(names, tuple(units), max(steps) or None), told, rated)
    except InputError as problem:
        raise InputError(f"{problem} Its channels are {', '.join(one.name for one in channels[:12])}.") from None
    if len(own := {steps[place] for place in layout.signals}) > 1:
        raise InputError(f"{path}: its channels have different rates. Record them in one task.")
    warn_of_unread(path, unread_columns(header, layout), told)
    length, longest = (pick(len(channels[place]) for place in layout.used) for pick in (min, max))
    if length < longest or tdms.file_status.incomplete_final_segment:
        warn(f"{path} is cut short, or its channels differ in length. The {length:,} samples that all have are read.")

    def part(first: int) -> Part:
        numbers = np.zeros((min(_AT_ONCE, length - first), len(channels)))
        for place in layout.used:
            numbers[:, place] = _tdms_numbers(channels[place], first, first + len(numbers))
        return layout.part(numbers)

    return layout._replace(rate=rate_of(own.pop())).samples(path, map(part, range(0, length, _AT_ONCE)), rated)


def tdms_samples(path: PathLike, file: BinaryIO, told: Hints, rated: bool) -> Samples:
    try:
        from nptdms import TdmsFile
    except ImportError as problem:
        raise InputError(
            f'{path}: a TDMS file needs npTDMS. Install the extra: pip install ".[tdms]" in the project\'s folder.'
        ) from problem

    try:
        return _read_tdms(path, TdmsFile.open(file), told, rated)
    except InputError:
        raise
    except Exception as problem:  # npTDMS raises plain Exceptions
        raise InputError(f"{path}: this TDMS file is damaged ({str(problem)[:100]}). Save it again.") from problem
