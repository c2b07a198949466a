"""Which detector a column holds, and in which unit: as the user or a log's labels say, or as a calibration remembers.

Readings keep their format in their metadata. A calibration stores that, and so can read later logs of the same board.
"""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.readings import DETECTORS, Readings
from sixport_daq.core.units import convert, parse

SKIP, FREQUENCY = "skip", "frequency"
HERTZ = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}
ASK_CHANNELS = "the detector of each column from left to right, like --channels D4,D3,D5,D6"
ASK_UNIT = "the numbers' unit, like --unit mV (for an ADC's counts one step, like --unit 4.888mV or --unit 5V/1023)"
_DETECTOR = re.compile(r"[DPV]_?([3-6])", re.IGNORECASE)
_FREQUENCY = re.compile(r"(f|fre[cq]|fre[cq]u?en(?:cy|cia|ce|za?))?[_(\[/]?([kmg]?hz)?[)\]]?", re.IGNORECASE)
_STEP = re.compile(r"([\d.,].*?)(?:/\s*([1-9]\d{0,9}))?")
KEY = "log_format"  # in the readings' metadata
_SIX_PORTS = (1e7, 3e11)  # Hz; where nothing else tells a frequency's unit, it is the only one that fits in here
_NEAR = 2.0  # a factor, within which a frequency may belong to a band


def detector_named(label: str) -> str | None:
    return f"D{match[1]}" if (match := _DETECTOR.fullmatch(label)) else None


def frequency_named(label: str) -> str | None:
    """The channel of a frequency's column: "frequency", or with its unit "frequency_MHz"."""
    if not (match := _FREQUENCY.fullmatch(label)) or not (match[1] or match[2]):
        return None
    return "_".join([FREQUENCY, *(unit for unit in HERTZ if unit.lower() == (match[2] or "").lower())])


def parse_channels(channels: str | Sequence[str]) -> tuple[str, ...]:
    """For each column its detector, what `frequency_named` gives, or SKIP."""
    text = channels if isinstance(channels, str) else ",".join(map(str, channels))
    words = re.findall(r"[^\s,;]+", re.sub(r"\s+(?=[(\[])", "", text))
    names = tuple(detector_named(word) or frequency_named(word) or word.lower() for word in words)
    if [name.partition("_")[0] for name in sorted(names) if name != SKIP] not in (
        [*DETECTORS],
        [*DETECTORS, FREQUENCY],
    ):
        raise InputError(
            f"the channels {','.join(words)!r} must name each of D3, D4, D5 and D6 once, in the order of the columns, "
            f"like D4,D3,D5,D6. Write {FREQUENCY} or {FREQUENCY}_MHz for a sweep's frequency, and {SKIP} for any other."
        )
    return names


def detectors_among(channels: Sequence[str]) -> list[str]:
    return [name for name in channels if name in DETECTORS]


class Scale(NamedTuple):
    """A number n in a file stands for n `step` `unit`."""

    unit: str
    target: str  # "V" or "W"
    step: float | None = None  # for counts

    def __call__(self, numbers: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(convert(numbers * (self.step or 1.0), self.unit, self.target))

    def __str__(self) -> str:
        """As `parse_unit` reads it."""
        return self.unit if self.step is None else f"{self.step!r}{self.unit}"

    def same_as(self, other: "Scale") -> bool:
        return self.target == other.target and bool(np.isclose(self(np.ones(1)), other(np.ones(1)), atol=0).all())


def parse_unit(unit: str) -> Scale:
    counts = _STEP.fullmatch(unit := str(unit).strip())
    for target in ("V", "W"):
        with suppress(InputError):
            if not counts:
                convert(1.0, unit, target)
                return Scale(unit, target)
            if "db" not in unit.lower() and (size := parse(counts[1], target, bare=False)) > 0:
                return Scale(target, target, size / int(counts[2] or 1))
    raise InputError(f"{unit!r} is no voltage or power. Give {ASK_UNIT}.")


@dataclass(frozen=True)
class LogFormat:
    channels: tuple[str, ...] = ()  # of a line with no labels; none if the logs differed in their order
    labels: Mapping[str, str] = field(default_factory=dict)  # the detector of each label that names none, like A0
    unit: str = ""  # as `parse_unit` reads it
    assumed: bool = False  # nobody said which detector is which, so they are just numbered

    @classmethod
    def of(cls, readings: Readings) -> Self:
        """Empty if they came from no log."""
        with suppress(LookupError, TypeError, ValueError):
            entry = readings.metadata[KEY]
            channels = parse_channels(entry["channels"]) if entry["channels"] else ()
            return cls(channels, dict(entry["labels"]), str(entry["unit"]), bool(entry["assumed"]))
        return cls()

    def stamped(self, readings: Readings) -> Readings:
        metadata: dict[str, Any] = {key: value for key, value in readings.metadata.items() if key != KEY}
        if self.channels or self.labels or self.unit:
            metadata[KEY] = asdict(self) | {"channels": list(self.channels)}
        return replace(readings, metadata=metadata)

    def channels_of(self, place: str, labels: Sequence[str]) -> tuple[str, ...]:
        """For a later log, whose columns have these labels or empty ones."""
        if self.labels and self.labels.keys() <= set(labels):
            return tuple(self.labels.get(label, SKIP) for label in labels)
        if self.labels and all(labels):
            raise InputError(
                f"{place}: its columns are labelled {', '.join(labels)}, and those of the standards' logs "
                f"{', '.join(self.labels)}. Give {ASK_CHANNELS}."
            )
        if not self.channels:
            raise InputError(f"{place}: nothing says which detector is in which column. Give {ASK_CHANNELS}.")
        return self.channels


@dataclass(frozen=True)
class Hints:
    """What is known of files that do not say it. An option counts for more than what is remembered."""

    channels: tuple[str, ...] | None = None
    unit: Scale | None = None
    remembered: LogFormat | None = None  # None where any order of the detectors will do, as for a new calibration
    band: tuple[float, float] | None = None  # Hz, in which the readings are expected
    one_load: bool = False  # a file or sheet that names no load is one all the same, as it is of a standard

    @property
    def usual_unit(self) -> Scale | None:
        return self.unit or (parse_unit(self.remembered.unit) if self.remembered and self.remembered.unit else None)

    def channels_of(self, place: str, labels: Sequence[str]) -> tuple[str, ...]:
        """For columns whose `labels` name no detectors."""
        if self.channels:
            return self.channels
        if self.remembered:
            return self.remembered.channels_of(place, labels)
        if len(labels) != len(DETECTORS) or not labels_to_detectors(labels, DETECTORS):
            return DETECTORS
        # By their labels, so that it does not matter in which order a log has them.
        ordered = sorted(labels, key=lambda label: re.sub(r"\d+", lambda digits: digits[0].zfill(9), label))
        return tuple(DETECTORS[ordered.index(label)] for label in labels)

    @property
    def assumes(self) -> bool:
        return not (self.channels or self.remembered)

    def units_in_band(self, number: float) -> list[str]:
        low, high = (self.band[0] / _NEAR, self.band[1] * _NEAR) if self.band else _SIX_PORTS
        return [unit for unit, size in HERTZ.items() if low <= number * size <= high]

    def frequency_unit(self, place: str, numbers: Array) -> str:
        """Of a column that states none."""
        usual = float(np.median(numbers))
        if len(units := self.units_in_band(usual) or Hints().units_in_band(usual)) != 1:
            raise InputError(
                f"{place}: its frequencies, such as {usual:g}, could be in {' or '.join(units or HERTZ)}. Name the "
                f"unit, like --channels {FREQUENCY}_MHz,D3,D4,D5,D6."
            )
        return units[0]


def labels_to_detectors(labels: Sequence[str], channels: Sequence[str]) -> dict[str, str]:
    """Empty unless each detector's column has a label of its own."""
    detectors = {label: name for label, name in zip(labels, channels, strict=True) if label and name in DETECTORS}
    return detectors if len(detectors) == len(DETECTORS) else {}


def _in_order_of(known: LogFormat, readings: Readings, place: str) -> Readings:
    """Readings whose detectors were just numbered, as those of other logs of the same board are named."""
    if not (own := LogFormat.of(readings)).assumed:
        return readings
    before = detectors_among(own.channels) or list(own.labels.values())
    label_of = {name: label for label, name in own.labels.items()}
    labels = [label_of.get(name, "") for name in before]
    if not own.channels and known.labels.keys() != own.labels.keys():
        known = LogFormat()  # their order differs from log to log, and so tells nothing
    after = detectors_among(known.channels_of(place, labels))
    renamed = dict(zip(before, after, strict=True))
    values = readings.values[:, [DETECTORS.index(before[after.index(name)]) for name in DETECTORS]]
    channels = tuple(renamed.get(name, name) for name in own.channels)
    labelled = {label: renamed[name] for label, name in own.labels.items()}
    return LogFormat(channels, labelled, own.unit, known.assumed).stamped(replace(readings, values=values))


def as_calibrated(readings: Readings, known: LogFormat) -> Readings:
    """With their detectors as in the calibration whose logs had the `known` format."""
    own = LogFormat.of(readings := _in_order_of(known, readings, "the readings"))
    order, numbered = detectors_among(own.channels), detectors_among(known.channels)
    if known.assumed and order and order != numbered and not (own.labels and own.labels == known.labels):
        warn(
            f"these readings' columns are {','.join(order)}, but the standards' logs named none, and theirs were just "
            f"numbered. If the board is the same, Γ is wrong: calibrate again with --channels {','.join(own.channels)}."
        )
    return readings


def shared_format(formats: Mapping[str, LogFormat]) -> LogFormat:
    """What holds for all these files."""
    labels: dict[str, tuple[str, str]] = {}
    for place, one in formats.items():
        for label, name in one.labels.items():
            if (first := labels.setdefault(label, (name, place)))[0] != name:
                raise InputError(
                    f"{label} would be {first[0]} in {first[1]}, but {name} in {place}. Leave --channels out, or "
                    "have the board print the same columns in all logs."
                )
    orders, units = {one.channels for one in formats.values() if one.channels}, {one.unit for one in formats.values()}
    return LogFormat(
        orders.pop() if len(orders) == 1 else (),
        {label: name for label, (name, _) in labels.items()} if len(labels) == len(DETECTORS) else {},
        units.pop() if len(units := units - {""}) == 1 else "",
        all(one.assumed for one in formats.values()),
    )


def in_one_order(parts: Sequence[tuple[str, Readings]]) -> list[tuple[str, Readings]]:
    """Logs that do not say which detector is which follow those that do: a board prints its header only once."""
    formats = {place: LogFormat.of(readings) for place, readings in parts}
    stated = {place: one for place, one in formats.items() if not one.assumed}
    if not (leading := stated or {place: one for place, one in formats.items() if one.labels}):
        return list(parts)
    if not stated and len({frozenset(one.labels) for one in leading.values()}) > 1:
        raise InputError(f"the logs {', '.join(leading)} do not all have the same labels. Give {ASK_CHANNELS}.")
    known = shared_format(leading)
    return [(place, _in_order_of(known, readings, place)) for place, readings in parts]
