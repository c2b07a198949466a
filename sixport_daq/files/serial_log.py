"""What a board printed, as a terminal captured it: lines of numbers among time stamps, banners and cut lines.

`parse_line` reads one line, for the driver of a streaming board too. `parse_log` reads a file of them, and works out
which column is which: four detectors, perhaps a frequency, and perhaps a clock.
"""

import re
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.readings import DETECTORS, Readings
from sixport_daq.files.log_format import (
    ASK_UNIT,
    FREQUENCY,
    HERTZ,
    SKIP,
    Hints,
    LogFormat,
    Scale,
    detector_named,
    detectors_among,
    frequency_named,
    labels_to_detectors,
    parse_unit,
)
from sixport_daq.files.points import tolerance
from sixport_daq.files.rows import check_row_count, some_lines
from sixport_daq.files.storage import PathLike
from sixport_daq.files.workbook import SheetText, line_word, place_of

_LONGEST = 300  # characters; no board prints a longer line of readings
_CONTROL = re.compile(r"\x1b\[[\d;?]*[A-Za-z]|[\x00-\x08\x0b-\x1f]")
_DATE = r"\d{1,4}[-./]\d\d?[-./]\d{1,4}[\sT,;_]+"
# A comma after the seconds may start the first reading, unless something else separates the columns.
_TIME = r"\d\d?:\d\d?:\d\d?(?:[.:]\d+|,\d{3}(?=\s)|,\d+(?=\s*(?:[;\t\]|]|-+>)))?"
_ZONE = r"\s?(?:[AP]M|[ap]\.?\s?m\b\.?)|Z|[+-]\d\d:\d\d"
_STAMP = re.compile(rf"\s*(?:\[[\d\s:./TZ+-]*\]|\[?(?:{_DATE})?{_TIME}(?:{_ZONE})?\]?)\s*(?:-+>|[>:]|-\s)?")
# It must have its unit, as T may be a time.
_TEMPERATURE = re.compile(r"\bT(?:emp[a-z]*)?\s*[:=]\s*([+-]?\d+(?:[.,]\d+)?)\s*(?:deg|[^\x00-\x7f]{0,2})\s*C\b", re.I)
_UNIT = r"dBm|[munµμ]?[VW]|m?v|(?i:[kMG]?Hz)"
_BETWEEN = r"[\s,;|<>{}\[\]]"
_NAME = r"([^\W\d]\w*+)\s*(?:[(\[](\w+)[)\]])?"
_FIELD = re.compile(
    rf"(?:{_NAME}\s*[:=]?\s*)?([+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d\d?)?)(?:\s*({_UNIT})\b(?!\s*[:=]))?"
    rf"(?:{_BETWEEN}+|$)"
)
_HEADING = re.compile(rf"{_NAME}(?:{_BETWEEN}+|$)")
_DECIMAL_COMMA = re.compile(r"(?<=\d),(?=\d)")
_FIRST_COUNTED = 3  # lines; in fewer, any column may rise by chance
_JUMP = 5.0  # times a sweep's largest step; a frequency that has lost its first digit is further off
_LINE = re.compile(r"^.*$", re.MULTILINE)
_VOTERS = 2000  # lines, which decide what a sound one looks like
_MOST_OTHER = 1 / 3  # share of the lines of numbers that may have another form
_NUMBERS_IN_A_ROW = re.compile(r"\d[,;\t]+ ?[\d.]+[,;\t]+ ?\d")


class LineLayout(NamedTuple):
    """What all sound lines of one board share."""

    labels: tuple[str, ...]  # one for each column, which may be empty
    units: tuple[str, ...]  # likewise
    semicolons: int = 0  # half of "1,5;2,5;3,5;4,5" is four numbers too


class PrintedLine(NamedTuple):
    """Numbers, perhaps with labels, units and a temperature."""

    layout: LineLayout
    numbers: tuple[str, ...]
    celsius: float


def _bare_line(line: str) -> str:
    line = _CONTROL.sub("", line).replace('"', " ")
    return (line[stamp.end() :] if (stamp := _STAMP.match(line)) else line).strip(" \t,;|<>{}").lstrip("[")


def _fields(pattern: re.Pattern[str], text: str) -> list[tuple[str, ...]]:
    """None at all, unless the text is nothing else."""
    fields, start = [], 0
    while start < len(text) <= _LONGEST and (match := pattern.match(text, start)):
        fields.append(match.groups(""))
        start = match.end()
    return fields if start == len(text) else []


def parse_line(text: str) -> PrintedLine | None:
    thermometer = _TEMPERATURE.search(text)
    text = _TEMPERATURE.sub(" ", text, count=1).strip(" \t,;") if thermometer else text
    fields = _fields(_FIELD, text)
    if "," in text and "." not in text and len(fields) != len(DETECTORS):
        with_points = _fields(_FIELD, _DECIMAL_COMMA.sub(".", text))
        fields = with_points if len(with_points) >= len(DETECTORS) else fields
    if not fields:
        return None
    labels, stated, numbers, units = zip(*fields, strict=True)
    layout = LineLayout(
        labels, tuple(after or before for after, before in zip(units, stated, strict=True)), text.count(";")
    )
    return PrintedLine(layout, numbers, float(thermometer[1].replace(",", ".")) if thermometer else np.nan)


def _labelled_channels(labels: Sequence[str]) -> tuple[str, ...] | None:
    """If the labels say. A0 to A3, or P1 to P4, only count the inputs."""
    named = tuple(detector_named(label) or SKIP for label in labels)
    return named if sorted(detectors_among(named)) == list(DETECTORS) else None


def _may_be_a_sweep(numbers: Array, hints: Hints) -> bool:
    """Whether a first column that rises is as likely a frequency as a clock."""
    if hints.band is None:
        return hints.one_load  # standards need a frequency from somewhere
    first, last, rest = numbers[0, 0], numbers[-1, 0], numbers[:, 1:]
    if set(hints.units_in_band(first)) & set(hints.units_in_band(last)):
        return True
    crosses = any(0 < first * size <= hints.band[1] and last * size >= hints.band[0] for size in HERTZ.values())
    return crosses and bool((np.ptp(rest, axis=0) > tolerance(rest, 0.0, streamed=True)).any())


def _one_for_each(place: str, channels: tuple[str, ...], numbers: Array, hints: Hints) -> tuple[str, ...]:
    """The channels, with one more for a clock in front."""
    if (width := numbers.shape[1]) == len(channels):
        return channels
    four = ",".join(detectors_among(channels))
    if width == len(channels) + 1 and len(numbers) >= _FIRST_COUNTED and (np.diff(numbers[:, 0]) > 0).all():
        rises = f"{place}: the first of its {width} columns only rises"
        named = f"name it: --channels {FREQUENCY},{','.join(channels)}"
        if any(name.startswith(FREQUENCY) for name in channels):
            warn(f"{rises}, so it is taken for a clock, and left out.")
        elif _may_be_a_sweep(numbers, hints):
            raise InputError(f"{rises}, and may be a frequency. If so, {named}. If it is a clock, write {SKIP} there.")
        else:
            warn(f"{rises}, so it is taken for a clock, and left out. If it is a frequency, {named}.")
        return (SKIP, *channels)
    source = (
        "--channels names" if hints.channels else "the calibration's logs had" if hints.remembered else "a six-port has"
    )
    example = ",".join([*[FREQUENCY, *[SKIP] * width][: width - len(DETECTORS)], four])
    raise InputError(
        f"{place}: its lines have {width} numbers, and {source} {len(channels)}. Name each, like --channels "
        f"{example}, with {FREQUENCY} for a sweep's and {SKIP} for any other."
    )


def _channels(
    place: str, layout: LineLayout, numbers: Array, hints: Hints, swept: bool
) -> tuple[tuple[str, ...], LogFormat]:
    """The channel of each column of `numbers`, and what that tells of later logs."""
    labels: Sequence[str] = layout.labels
    printed = [
        frequency_named(unit) or frequency_named(label) for label, unit in zip(labels, layout.units, strict=True)
    ]
    if named := _labelled_channels(labels):
        if hints.channels and detectors_among(named) != detectors_among(hints.channels):
            raise InputError(
                f"{place}: its columns are labelled {', '.join(labels)}, but --channels is "
                f"{','.join(hints.channels)}. Leave that out if the labels are right; if not, correct them."
            )
        channels = hints.channels if hints.channels and len(hints.channels) == len(named) else named
    else:
        labels = [label.casefold() for label in labels]
        rest = [label for label, hertz in zip(labels, printed, strict=True) if not hertz]
        channels = hints.channels_of(place, labels)
        if len(rest) == len(DETECTORS) == len(labels) - 1 and len(channels) != len(labels):
            four = iter(detectors_among(hints.channels_of(place, rest)))
            channels = tuple(hertz or next(four) for hertz in printed)
    columns = _one_for_each(place, channels, numbers, hints)
    # A frequency that the log itself marks is read, unless the user has it skipped.
    if hints.channels != columns or any(name.startswith(FREQUENCY) for name in columns):
        columns = tuple(map(_with_printed, columns, printed))
    if not swept:
        columns = tuple(name if name in DETECTORS else SKIP for name in columns)
    inputs = {} if named else labels_to_detectors(labels, columns)
    return columns, LogFormat(columns[-len(channels) :], inputs, assumed=hints.assumes and not named)


def _with_printed(channel: str, printed: str | None) -> str:
    """A frequency's unit counts, whoever states it."""
    return channel if not printed or channel in DETECTORS or (printed == FREQUENCY and channel != SKIP) else printed


def _cut_frequency(numbers: Array) -> bool:
    """Whether the first of a sweep's frequencies has lost digits."""
    others = np.unique(numbers[1:])
    if len(numbers) < _FIRST_COUNTED or numbers[0] >= others[0] / 2:
        return False
    return bool(numbers[0] <= 0 or others[0] - numbers[0] > _JUMP * np.diff(others).max(initial=0))


def _hertz(place: str, column: Array, line: Array, channel: str, hints: Hints) -> Array:
    if (wrong := column <= 0).any():
        raise InputError(f"{place}, line {line[wrong][0]}: a frequency must be above zero. Check --channels.")
    return np.asarray(np.round(column * HERTZ[channel.partition("_")[2] or hints.frequency_unit(place, column)], 3))


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Those that hold anything, with their numbers. Four lines of one labelled detector each are joined."""
    waiting: dict[str, tuple[int, str]] = {}
    for number, match in enumerate(_LINE.finditer(text), 1):
        if not (line := _bare_line(match[0])):
            continue
        fields = _fields(_FIELD, _DECIMAL_COMMA.sub(".", line)) if line[0].isalpha() else []
        detector = detector_named(fields[0][0]) if len(fields) == 1 else None
        if not detector or detector in waiting:
            yield from waiting.values()
            waiting = {}
        if not detector:
            yield number, line
            continue
        waiting[detector] = number, line
        if len(waiting) == len(DETECTORS):
            yield number, ";".join(waiting[name][1] for name in DETECTORS)
            waiting = {}
    yield from waiting.values()


def _usual_layout(text: str) -> LineLayout | None:
    """By a vote, since any one line may be cut or damaged."""
    parsed = (parse_line(line) for _, line in islice(_lines(text), _VOTERS))
    votes = Counter(line.layout for line in parsed if line and len(line.numbers) >= len(DETECTORS))
    return max(votes, key=lambda layout: (votes[layout], len("".join(layout.labels + layout.units))), default=None)


def is_log(text: str) -> bool:
    return _usual_layout(text) is not None


def _headed(layout: LineLayout, text: str, first: int) -> LineLayout:
    """With what a line of headings above the line `first` says, if it names the detectors or the board's inputs."""
    for number, line in _lines(text):
        if number >= first or any(layout.labels):
            break
        headings = _fields(_HEADING, line.lstrip("#% "))  # each one's label and unit
        if len(headings) == len(layout.labels) and _names_columns(labels := tuple(label for label, _ in headings)):
            units = tuple(own or unit for own, (_, unit) in zip(layout.units, headings, strict=True))
            return layout._replace(labels=labels, units=units)
    return layout


def _names_columns(words: tuple[str, ...]) -> bool:
    """A banner may have as many words as there are columns."""
    numbered = {word for word in words if word[-1].isdigit()}
    return bool(_labelled_channels(words)) or len(numbered) >= len(DETECTORS)


def _scales(place: str, units: list[str], hints: Hints) -> list[Scale]:
    """A unit that is printed once, as at the end of the line, holds for all four."""
    given = hints.unit
    try:
        printed = {unit: parse_unit(unit) for unit in units if unit}
    except InputError as problem:
        if hints.usual_unit is None:
            raise InputError(f"{place}: {problem}") from None
        printed = {}
    if given and (other := [unit for unit, scale in printed.items() if not scale.same_as(given)]):
        raise InputError(f"{place}: it says {other[0]}, and --unit says otherwise. Leave that out, or correct it.")
    if len({scale.target for scale in printed.values()}) > 1 or (len(printed) > 1 and not all(units)):
        raise InputError(f"{place}: its detectors have different units. Have the board print all four in one.")
    if not (usual := given or next(iter(printed.values()), hints.usual_unit)):
        raise InputError(f"{place}: this log does not say its unit. Give {ASK_UNIT}.")
    return [printed.get(unit, usual) for unit in units]


def _cut_ends(numbers: Array, last_is_short: bool, step: float) -> list[int]:
    """The rows that lost digits where the capture starts or stops: just their outer number is unlike the next row's."""
    if len(numbers) < 2:
        return []
    allowed = tolerance(numbers, step, streamed=True)
    first, last = np.abs(numbers[0] - numbers[1]) > allowed, np.abs(numbers[-1] - numbers[-2]) > allowed
    # Digits that are lost in front of a number, or behind a whole one, take away much of it.
    head = first[0] and not first[1:].any() and abs(numbers[0, 0]) < abs(numbers[1, 0])
    tail = last[-1] and not last[:-1].any() and abs(numbers[-1, -1]) < abs(numbers[-2, -1]) / 5
    return [0] * bool(head) + [len(numbers) - 1] * bool(tail or last_is_short)


def parse_log(path: PathLike, text: str, hints: Hints, swept: bool = True) -> Readings:
    """Readings with no names. `is_log(text)` must hold. Unless it may be `swept`, frequencies are not read."""
    place, layout = place_of(path, text), _usual_layout(text)
    check_row_count(place, text)
    flat, lines, other, unlike, decimals = array("d"), [], [], [], set[int]()
    last_is_short = False
    for number, line in _lines(text):
        parsed = parse_line(line)
        if parsed and parsed.layout == layout:
            flat.extend([*map(float, parsed.numbers), parsed.celsius])
            lines.append(number)
            digits = len(parsed.numbers[-1].partition(".")[2])
            last_is_short = len(decimals) == 1 and digits < min(decimals)
            decimals.add(digits)
        # What comes before the first reading is a banner, unless it looks like a damaged one.
        elif (lines or parsed or _NUMBERS_IN_A_ROW.search(line[:_LONGEST])) and not line.startswith(("#", "%")):
            other.append(number)
            unlike += [number] * bool(parsed and len(parsed.numbers) >= len(DETECTORS))
    assert layout
    if len(unlike) > max(_MOST_OTHER * (len(lines) + len(unlike)), 2):
        raise InputError(
            f"{place}, {some_lines(unlike, text)}: not in the form of {line_word(text)} {lines[0]}. Keep one form in a "
            "file, or give the table a header such as 'load,D3 (mV),D4 (mV),D5 (mV),D6 (mV)'."
        )
    table, layout = np.reshape(flat, (len(lines), -1)), _headed(layout, text, lines[0])
    channels, log_format = _channels(place, layout, table[:, :-1], hints, swept)
    columns = [channels.index(detector) for detector in DETECTORS]
    of_frequency = next((column for column, name in enumerate(channels) if name.startswith(FREQUENCY)), None)
    scales = _scales(place, [layout.units[column] for column in columns], hints)
    kept = np.ones(len(lines), dtype=bool)
    if not isinstance(text, SheetText):
        in_file_order, counted = table[:, sorted(columns)], float(scales[0].step is not None)
        kept[_cut_ends(in_file_order, last_is_short and not text.endswith("\n"), counted)] = False
        if of_frequency == 0 and len(lines) > 1:  # then that is the number which a first line may lose
            kept[0] = not _cut_frequency(table[:, 0])
    if left_out := sorted([*other, *np.array(lines)[~kept].tolist()]):
        warn(f"{place}, {some_lines(left_out, text)}: left out, as cut short or no reading.")
    table, where, hertz = table[kept], np.array(lines)[kept], np.array(np.nan)
    values = np.column_stack([scale(table[:, column]) for scale, column in zip(scales, columns, strict=True)])
    if of_frequency is not None and kept.any():
        hertz = _hertz(place, table[:, of_frequency], where, channels[of_frequency], hints)
    readings = Readings(
        np.array(""), hertz, np.array(np.nan), values, scales[0].target, temperature=table[:, -1], line=where
    )
    return replace(log_format, unit=str(scales[0]) if len(set(scales)) == 1 else "").stamped(readings)
