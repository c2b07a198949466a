"""Which column of a capture is which, and in what unit: by the lines above the numbers, and else as the user says.

The headers are those of files that the instruments wrote:

    X,CH1,CH2,Start,Increment,          Rigol DS1000Z to DS4000. The first column counts the samples
    Sequence,Volt,Volt,-1e-3,2e-6
    CH1V,CH2V,t0 =-1e-3, tInc = 2e-6    Rigol DHO, with no column of times
    X,CH1,CH2 / Second,Volt,Volt        Rigol DS1000E; Siglent has Source for X, and may have Value for Volt
    Time,Channel A / (ms),(mV)          PicoScope
    Vertical Units,V,V / TIME,CH1,CH2   Tektronix; Keysight's Infiniium has "Y Units:"
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.readings import DETECTORS
from sixport_daq.core.units import convert
from sixport_daq.files import readings
from sixport_daq.files.captures.samples import Part, Samples, no_rate, spooled
from sixport_daq.files.log_format import (
    ASK_CHANNELS,
    ASK_UNIT,
    SKIP,
    Hints,
    Scale,
    detector_named,
    detectors_among,
    parse_unit,
)
from sixport_daq.files.table import MissingColumns, heading_key

IQ, TIME = ("I", "Q"), "time"
TIME_UNITS = {TIME: "s", "time_ms": "ms", "time_us": "us"}  # the words for a time column
Columns = tuple[str, ...]
HEAD_THEM = "Head the columns like 'time (s),D3 (mV),D4 (mV),D5 (mV),D6 (mV)' or 'I,Q'."
# What headings may stand for, as `heading_key` spells them.
_TIMES = "time t tiempo zeit temps tempo timestamp elapsed elapsedtime unixtime xaxis"
_NAMES = {
    TIME: _TIMES,
    "time_s": "times ts t/s time/s seconds second",
    "time_ms": "timems tms t/ms time/ms millis",
    "time_us": "timeus timeμs tus t/us t/μs time/us time/μs micros",
    "I": "i inphase re real",
    "Q": "q quadrature im imag",
    "flags": "flags",
}
ALIASES = {alias: name for name, aliases in _NAMES.items() for alias in aliases.split()}
ALIASES |= {alias: name for alias, name in readings.ALIASES.items() if name in (*DETECTORS, "frequency")}
TIME_NAMES = TIME_UNITS | {TIME: "", "time_s": "s"}

_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?"
_SECONDS = r"[mnuμ]?s|[mnuμ]?secs?|(?:milli|micro|nano)?seconds?|min(?:utes?)?"
_UNIT = re.compile(rf"{_SECONDS}|[mnuμ]?[vw]|(?:milli)?(?:volt|watt)s?|dbm|sequence", re.IGNORECASE)
_HEADING = re.compile(
    rf"(.*?)\s*(?:[(\[]\s*([^()\[\]]*?)\s*[)\]]|(?:\s+in\s+|[\s_/]|(?<=\d))({_UNIT.pattern}))?", re.I | re.S
)
_STEP = r"(?:tinc\s*=|xinc:|sample interval)"
_NO_UNIT = ("", "counts", "count", "lsb", "raw", "adc", "a.u.", "au")
_NAMED = 5  # ignored columns in a warning
_LONGEST = 2000  # characters of a line that are looked at


def channel_names(channels: int) -> Columns:
    return IQ if channels == len(IQ) else DETECTORS


def parse_columns(channels: str | Sequence[str]) -> Columns:
    """For each column a detector, I, Q, a word of TIME_UNITS, or SKIP."""
    words = re.findall(r"[^\s,;]+", channels if isinstance(channels, str) else ",".join(map(str, channels)))
    names = tuple(detector_named(word) or (word.upper() if word.upper() in IQ else word.lower()) for word in words)
    signals = tuple(sorted(name for name in names if name != SKIP and name not in TIME_UNITS))
    if signals not in (DETECTORS, IQ) or sum(name in TIME_UNITS for name in names) > 1:
        raise InputError(
            f"the channels {','.join(words)!r} must name each of D3, D4, D5 and D6 once, or else I and Q, in the order "
            f"of the columns, like D4,D3,D5,D6. Write {' or '.join(TIME_UNITS)} for a time, and {SKIP} for any other."
        )
    return names


def inputs_among(columns: Columns, count: int) -> Columns:
    """The `count` that are left without the time, and if need be without what is skipped; else none."""
    choices = (tuple(name for name in columns if name not in (*TIME_UNITS, *also)) for also in ((), (SKIP,)))
    return next((inputs for inputs in choices if len(inputs) == count), ())


def places(name: object, columns: Columns, width: int) -> tuple[list[int], int | None]:
    """Those of D3 to D6 or of I and Q, and that of the time, in rows of `width` numbers."""
    if len(columns) != width:
        raise InputError(
            f"{name} has {width} columns, and --channels names {len(columns)}. Name each, with {TIME} for seconds "
            f"(or time_ms, time_us) and {SKIP} for what is not needed, like --channels {TIME},D4,D3,D5,D6."
        )
    timed = [place for place, column in enumerate(columns) if column in TIME_UNITS]
    return [columns.index(column) for column in (IQ if IQ[0] in columns else DETECTORS)], timed[0] if timed else None


def seconds_in(unit: str) -> float | None:
    """Of one such unit, if it is one of time."""
    for spelt in (unit, unit.lower()) if unit and not re.fullmatch(r"[MNU]?S", unit) else (unit.lower(),):
        with suppress(InputError):
            return float(f"{convert(1.0, spelt, 's'):.15g}") if spelt else None
    return None


def rate_of(step: float | None) -> float | None:
    return float(f"{1 / step:.12g}") if step and step > 0 else None


def scale_of(unit: str) -> Scale | None:
    for spelt in (unit, unit.lower()) if unit else ():
        with suppress(InputError):
            return parse_unit(spelt)
    return None


def name_and_unit(heading: str) -> tuple[str, str]:
    match = _HEADING.fullmatch(unicodedata.normalize("NFKC", heading[:200]).strip(' \t"#'))
    assert match
    return match[1], match[2] or match[3] or ""


@dataclass(frozen=True)
class Header:
    """`names` and `units` have one entry for each column of numbers, which is empty where nothing is said."""

    names: Columns
    units: Columns
    step: float | None = None  # seconds from one sample to the next
    start: float = 0.0
    counted: bool = False  # the first column counts steps from the start
    stated_above: bool = False  # units come from lines of settings, which a table's reader passes over
    other_unit: str = ""  # a unit of time in the last lines, which may belong to no column
    of_table: bool = False  # it has only those columns that may be the time or a channel

    @property
    def meanings(self) -> Columns:
        return tuple(ALIASES.get(heading_key(name), SKIP) for name in self.names)

    @property
    def clock(self) -> int | None:
        """The place of the column of times."""
        named = (place for place, name in enumerate(self.meanings) if name in TIME_NAMES)
        timed = (place for place, unit in enumerate(self.units) if re.fullmatch(_SECONDS, unit, re.IGNORECASE))
        return 0 if self.counted else next(timed, next(named, None))


def _cells(line: str, width: int) -> list[str]:
    """At least one for each column, or none."""
    line = unicodedata.normalize("NFKC", line[:_LONGEST])
    for cells in (*map(line.split, "\t;,|"), re.sub(r"(?<=\w)\s+(?=[(\[])", "", line.lstrip("# ")).split()):
        cells = [cell.strip(' "') for cell in cells]
        extra = "".join(cells[width:])
        if len(cells) >= width and (not extra or re.search(r"(?i)increment|tinc|\d$", extra)):
            return cells
    return []


def _stated(label: str, text: str, commas: bool) -> float | None:
    """The number that follows a label."""
    match = re.search(rf'{label}[\s,;"]*({_NUMBER})', text.replace(",", ".") if commas else text, re.IGNORECASE)
    return float(match[1]) if match else None


def _stated_unit(label: str, text: str) -> str:
    """The one that a line of settings gives all channels."""
    match = re.search(rf'^"?(?:{label}) ?units?\b(.*)', text, re.IGNORECASE | re.MULTILINE)
    words = re.sub(rf"(?i)(?:{label}) ?units?|c(?:h|hannel)? ?\d:", " ", match[1][:_LONGEST]) if match else ""
    return units.pop() if len(units := set(re.findall(r'[^\s,;:"]+', words))) == 1 else ""


def header_of(path: object, above: list[str], width: int, commas: bool) -> Header:
    """From the lines `above` rows of `width` numbers, which may have decimal `commas`."""
    text, nothing = "\n".join(above), [""] * width
    rows = [_cells(line, width) for line in above if re.search(r"\w", line)]
    upper, lower = (row or nothing for row in [nothing, nothing, *rows][-2:])
    units = [cell.strip(" ()[]") for cell in lower[:width]]
    if not any(map(_UNIT.fullmatch, units)) or any(cell.upper() in IQ for cell in units):
        upper, lower, units = lower, nothing, nothing
    names, headed = zip(*map(name_and_unit, upper[:width]), strict=True)
    units = [unit or other for unit, other in zip(units, headed, strict=True)]

    beside = dict(zip((cell.lower() for cell in upper[width:]), lower[width:], strict=False))
    step, start = _stated(_STEP, text, commas), _stated(r"(?:t0\s*=|xorg:)", text, commas)
    if counted := units[0].lower() == "sequence" or "increment" in beside:
        step, start = (_stated("^", beside.get(key, ""), commas) for key in ("increment", "start"))
        if not step or not 0 < step < np.inf:
            raise InputError(f"{path}: its first column counts the samples, but no Increment is stated. Save it again.")
    across, upward = _stated_unit("horizontal|x", text), _stated_unit("vertical|y", text)
    clock = Header(names, (units[0] or across * bool(names[0]), *units[1:])).clock
    units = [
        (unit or across) if place == clock else upward if upward and unit.lower() in ("", "value") else unit
        for place, unit in enumerate(units)
    ]
    other_unit = re.search(r"(?<![\w/.])(?<!\d )([mnuμµ]s)\b", "\n".join(above[-5:]))
    step = step if step and 0 < step < np.inf else None
    return Header(
        names, tuple(units), step, start or 0.0, counted, bool(across or upward), other_unit[1] if other_unit else ""
    )


class ColumnLayout(NamedTuple):
    """How rows of numbers become samples."""

    signals: list[int]  # the places of D3 to D6, or of I and Q
    scales: list[Scale]  # one for each of them, or none at all
    clock: int | None = None
    seconds: float = 1.0  # of a 1 in the clock's column
    start: float = 0.0
    rate: float | None = None  # as stated, where there is no clock

    def part(self, numbers: Array, flags: Array | None = None, lines: Array | None = None) -> Part:
        scaled = [scale(numbers[:, place]) for scale, place in zip(self.scales, self.signals, strict=False)]
        time = None if self.clock is None else self.start + numbers[:, self.clock] * self.seconds
        return Part(np.column_stack(scaled) if scaled else numbers[:, self.signals], time, flags, lines)

    def samples(self, path: object, parts: Iterable[Part], rated: bool) -> Samples:
        """`rated` says whether the user gave a rate, so that its absence is told before a long file is parsed."""
        if not ((timed := self.clock is not None) or self.rate or rated):
            raise no_rate(path)
        channels, unit = len(self.signals), self.scales[0].target if self.scales else ""
        return Samples(str(path), channels, unit, *spooled(parts, channels, timed), timed, self.rate)

    @property
    def used(self) -> list[int]:
        return self.signals if self.clock is None else [*self.signals, self.clock]


def _columns(path: object, header: Header, told: Hints, rated: bool) -> Columns:
    """What each column is. The user need not name one that the header shows to be the time."""
    width, clock, columns = len(header.names), header.clock, told.channels
    named = [name for name in header.meanings if name in (*DETECTORS, *IQ)]
    if tuple(sorted(named)) in (DETECTORS, IQ):
        if columns and named != [name for name in columns if name in named]:
            warn(f"{path}: it is read as its header says, {','.join(named)}, and not by the channels given.")
        timed = columns if columns and len(columns) == width and not header.of_table else (SKIP,) * width
        columns = tuple(
            name if name in named else word if word in TIME_UNITS else SKIP
            for name, word in zip(header.meanings, timed, strict=True)
        )
    if not columns and told.remembered and (columns := told.remembered.channels):
        four = detectors_among(columns)
        if len(columns) != len(four) + columns.count(SKIP) or width not in (len(columns), 4 + (clock is not None)):
            raise InputError(
                f"{path} has {width} columns, and the calibration's logs had {','.join(columns)}. Name each, "
                f"with time for seconds, like --channels time,{','.join(four)}."
            )
    if not columns:
        cause = "its headings name no detectors" if all(header.names[1:]) else "no header row found"
        remedy = f"{HEAD_THEM} Or give {ASK_CHANNELS}, or I,Q, with time for a column of seconds."
        raise MissingColumns(f"{path}: {cause}. {remedy}")
    may_differ = header.of_table or (len(columns) != width and (clock is not None or header.step))
    if may_differ and (inputs := inputs_among(columns, width - (clock is not None))):
        return inputs if clock is None else (*inputs[:clock], TIME, *inputs[clock:])
    unused = clock is not None and len(columns) == width and columns[clock] == SKIP
    if unused and clock is not None and TIME_UNITS.keys().isdisjoint(columns) and (header.counted or not rated):
        return (*columns[:clock], TIME, *columns[clock + 1 :])
    return columns


def _seconds(path: object, header: Header, clock: int, told: Hints) -> float:
    if header.counted and header.step:
        return header.step
    unit = header.units[clock] or TIME_NAMES.get(header.meanings[clock], "")
    word = next((name for name in told.channels or () if name in TIME_UNITS), "")
    if header.of_table and not unit and not word:
        warn(f"{path}: its times have no unit, and are taken for seconds. If not, head them like 'time (ms)'.")
    if (word := word or TIME) == TIME and header.other_unit and not unit:
        remedy = "If they are not, write time_ms or time_us in --channels."
        warn(f"{path}: its times are taken for seconds, though its header has {header.other_unit!r}. {remedy}")
    given = float(convert(1.0, TIME_UNITS[word], "s"))
    if (seconds := seconds_in(unit or TIME_UNITS[word])) is None and (word == TIME or header.of_table):
        raise InputError(f"{path}: the time cannot be in {unit!r}. Head it like 'time (s)' or 'time (ms)'.")
    if seconds and word != TIME and not np.isclose(seconds / given, 1):
        warn(f"{path}: its times are read in {unit}, as its header says, and not as {word}.")
    return seconds or given


def _scales(path: object, header: Header, columns: Columns, signals: list[int], told: Hints) -> list[Scale]:
    """A table must state a unit that is known, but for I and Q. A board's log need not."""
    units, is_iq = [header.units[place] for place in signals], len(signals) == len(IQ)
    stated = [scale_of(unit) for unit in units]
    scales = [scale or (told.unit if is_iq and header.of_table else told.usual_unit) for scale in stated]
    for place, unit, scale in zip(signals, units, scales, strict=True):
        if header.of_table and not scale and not (is_iq and unit.lower() in _NO_UNIT):
            name, cause = columns[place], f"cannot be in {unit!r}" if unit else "has no unit"
            raise InputError(f"{path}: the column {name} {cause}. Head it like '{name} (mV)', or give {ASK_UNIT}.")
    if told.unit and (other := [scale.unit for scale in stated if scale and not scale.same_as(told.unit)]):
        warn(f"{path}: it is read in {other[0]}, as its header says, and not in the unit that was given.")
    if len({scale and scale.target for scale in scales}) > 1:
        raise InputError(
            f"{path}: its channels are in {', '.join(map(repr, units))}, and must be all voltages, or all powers. "
            f"Check --channels, or give {ASK_UNIT}."
        )
    return [scale for scale in scales if scale]


def layout_of(path: object, header: Header, told: Hints, rated: bool) -> ColumnLayout:
    """What the header says counts for more than what is `told`. `rated` says whether the user gave a rate."""
    columns = _columns(path, header, told, rated)
    signals, clock = places(path, columns, len(header.names))
    if header.clock in signals:
        raise InputError(f"{path}: its column {header.clock + 1} is the time. Write {TIME} for it in --channels.")
    scales = _scales(path, header, columns, signals, told)
    if clock is None:
        return ColumnLayout(signals, scales, rate=rate_of(header.step))
    return ColumnLayout(signals, scales, clock, _seconds(path, header, clock, told), header.start * header.counted)


def unread_columns(header: Header, layout: ColumnLayout) -> list[str]:
    """Where the headings chose the channels. Elsewhere the user has said which to skip."""
    by_heading, kept = header.meanings[layout.signals[0]] != SKIP, (*layout.used, header.clock)
    return [name or f"number {n + 1}" for n, name in enumerate(header.names) if by_heading and n not in kept]


def warn_of_unread(path: object, unread: list[str], told: Hints) -> None:
    if unread and not told.channels:
        names = ", ".join(repr(name[:40]) for name in unread[:_NAMED]) + " and more" * (len(unread) > _NAMED)
        what = f"columns {names} are" if unread[1:] else f"column {names} is"
        warn(f"{path}: the {what} ignored. A capture has only a time, D3 to D6 or I and Q, a frequency and flags.")
