"""Limit masks: pass or fail for a sweep."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.positions import number_groups
from sixport_daq.core.readings import number_names
from sixport_daq.core.results import AT_PORT, Points, has_value, is_by_level, parameter, subset
from sixport_daq.core.transmission import Transmission
from sixport_daq.core.units import format_bands, format_span, with_prefix
from sixport_daq.files.storage import PathLike
from sixport_daq.files.toml import Section, in_unit, read_toml
from sixport_daq.summaries.limit_lines import LimitLine

Hertz = Annotated[float, in_unit("Hz"), Field(gt=0)]
Decibels = Annotated[float, in_unit("dB")]

_ROUNDING = 1e-7  # relative; of a frequency in single precision
# Without `max_step`, a step is too wide if it leaves out most of the band, unless it is small beside the frequency;
# or if it is a hole: several times as wide as the steps on both sides, and more than a sliver of the band.
_MOST_OF_BAND, _SMALL_STEP = 0.5, 0.02
_HOLE, _SLIVER = 3.0, 0.05
_MUCH_OF_BAND = 0.2  # stands for "most" where a step is several times the usual one: a lone point closes no hole
_OF_TRANSMISSION = ("insertion_loss", "gain")


class _Limit(Section):
    start: Hertz
    stop: Hertz
    min_return_loss: Decibels | None = None
    max_return_loss: Decibels | None = None
    max_vswr: float | None = Field(None, gt=1)
    min_insertion_loss: Decibels | None = None
    max_insertion_loss: Decibels | None = None
    min_gain: Decibels | None = None
    max_gain: Decibels | None = None
    port: Literal[1, 2] = 1  # the driven one
    max_step: Hertz | None = None

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if self.stop < self.start:
            raise ValueError("stop is below start. Exchange them.")
        if not self.bounds:
            raise ValueError(
                "a limit needs min_return_loss, max_return_loss or max_vswr; or, for a two-port, min_insertion_loss, "
                "max_insertion_loss, min_gain or max_gain."
            )
        if min(self.min_insertion_loss or 0, self.max_insertion_loss or 0) < 0:
            raise ValueError(
                'insertion loss is positive here: for S21 below -40 dB write min_insertion_loss = "40 dB". '
                "For an amplifier, use min_gain or max_gain."
            )
        if min(self.min_return_loss or 0, self.max_return_loss or 0) < 0:
            raise ValueError('return loss is positive here: for S11 below -10 dB write min_return_loss = "10 dB".')
        return self

    @property
    def bounds(self) -> dict[str, float]:
        return self.model_dump(exclude={"start", "stop", "port", "max_step"}, exclude_none=True)

    def covers(self, frequency: Array) -> Array:
        return (frequency >= self.start * (1 - _ROUNDING)) & (frequency <= self.stop * (1 + _ROUNDING))

    def gaps(self, grid: Array) -> Array:
        """Which steps of a rising grid leave too much of the band unmeasured."""
        steps, band = np.diff(grid), self.stop - self.start
        unseen = np.diff(grid.clip(self.start, self.stop)) - 2 * _ROUNDING * self.stop
        if self.max_step:
            return unseen > self.max_step
        padded = np.pad(steps, 1)
        hole = (steps > _HOLE * np.maximum(padded[:-2], padded[2:])) & (unseen > _SLIVER * band) & (len(steps) > 1)
        most = np.where(steps > _HOLE * np.median(steps) if len(steps) else False, _MUCH_OF_BAND, _MOST_OF_BAND)
        return np.asarray(hole | ((unseen > most * band) & (steps > _SMALL_STEP * self.stop)))


class LimitsFile(Section):
    guard_band: bool = False
    limit: list[_Limit] = Field(min_length=1, max_length=1000)


def judged_by(trace: Points, port: int, quantity: str) -> tuple[str, Array, tuple[Array, Array]]:
    """The parameter that a limit is on, and its `quantity` with the 95 % interval."""
    name = AT_PORT[port][passes := quantity in _OF_TRANSMISSION]
    judged = Transmission(parameter(trace, name)) if passes else parameter(trace, name)
    return name, getattr(judged, quantity), judged.interval(quantity)


@dataclass(frozen=True)
class LimitResult:
    """True if the sweep passed. `marginal` counts points that pass by less than their 95 % uncertainty."""

    failures: tuple[str, ...]
    marginal: int

    @property
    def passed(self) -> bool:
        return not self.failures

    def __bool__(self) -> bool:
        return self.passed


@dataclass(frozen=True, eq=False)
class Bound:
    """One key of a limit, against one trace. The arrays are (points,)."""

    key: str  # as in the file
    limit: float
    label: str  # names a two-port's parameter
    span: str
    sign: int  # 1 if the value must stay below the limit, -1 if above
    sound: Array  # which points are in the band, and not flagged
    value: Array
    best: Array  # the two ends of the 95 % interval
    worst: Array

    def beyond(self, values: Array) -> Array:
        return np.asarray(self.sound & (self.sign * values > self.sign * self.limit))

    @property
    def extreme(self) -> float:
        """The value that is nearest to failing, or fails most."""
        return float(self.sign * (self.sign * self.value[self.sound]).max()) if self.sound.any() else np.nan

    @property
    def unit(self) -> str:
        return "" if self.key.endswith("vswr") else " dB"

    @property
    def words(self) -> str:
        name = self.key[4:].replace("_", " ").capitalize() if self.unit else "VSWR"
        return f"{self.label}{name} of at {'most' if self.sign > 0 else 'least'} {self.limit:g}{self.unit}"


def _doubtful(trace: Points) -> Array:
    return np.asarray((trace.flag_bits != 0) | ~has_value(trace))


def _bounds(limit: _Limit, trace: Points) -> Iterator[Bound]:
    sound, span = limit.covers(trace.frequency) & ~_doubtful(trace), format_span(limit.start, limit.stop)
    for key, bound in limit.bounds.items():
        quantity, sign = key[4:], 1 if key.startswith("max") else -1
        name, value, interval = judged_by(trace, limit.port, quantity)
        best, worst = interval[::sign]
        yield Bound(key, bound, f"{name}: " * (trace.ports > 1), span, sign, sound, value, best, worst)


@dataclass(frozen=True)
class Mask:
    """The limits of one file, and how a sweep is judged by them."""

    file: LimitsFile
    path: str
    in_words: bool = False  # for someone who has seen no file, and so none of its keys

    def at(self, hertz: float) -> "Mask":
        """Only the limits whose band has that frequency, and only there."""
        only = {"start": hertz, "stop": hertz}
        limits = [one.model_copy(update=only) for one in self.file.limit if one.covers(np.array(hertz))]
        return replace(self, file=self.file.model_copy(update={"limit": limits}))

    def lines(self) -> tuple[LimitLine, ...]:
        limits = self.file.limit
        return tuple(
            LimitLine.of(one.start, one.stop, one.port, *bound) for one in limits for bound in one.bounds.items()
        )

    def bounds(self, trace: Points) -> list[Bound]:
        return [bound for limit in self.file.limit for bound in _bounds(limit, trace)]

    def check_covered(self, frequency: Array) -> None:
        """A band that was not measured must not pass."""
        grid = np.unique(frequency)
        for number, limit in enumerate(self.file.limit, 1):
            missed = f"{self.path}: the sweep does not cover limit {number} ({format_span(limit.start, limit.stop)})"
            low, high = grid[0] * (1 - _ROUNDING), grid[-1] * (1 + _ROUNDING)
            if limit.start < low or limit.stop > high or not limit.covers(grid).any():
                raise InputError(f"{missed}. Sweep over that band, with points inside it.")
            if (gaps := np.flatnonzero(limit.gaps(grid))).size:
                below, above = grid[gaps[0] : gaps[0] + 2]
                step = with_prefix(1.01 * (above - below), "Hz", 3)
                allow = "" if self.in_words else f', or allow that step with max_step = "{step}" in this limit'
                raise InputError(f"{missed}: it has no points from {format_span(below, above)}. Add some{allow}.")

    def check_one_port(self) -> None:
        """What a reflectometer does not measure must not pass."""
        for number, limit in enumerate(self.file.limit, 1):
            if keys := [key for key in limit.bounds if key[4:] in _OF_TRANSMISSION] + ["port = 2"] * (limit.port == 2):
                raise InputError(
                    f"{self.path}: limit {number} has {keys[0]}, which takes a two-port's results, and these are one "
                    "port's. Remove it, or measure with a dual six-port."
                )

    def check(self, sweep: Points) -> LimitResult:
        if sweep.ports == 1:
            self.check_one_port()
        if not len(sweep):
            raise InputError(f"{self.path}: there are no points to check. Measure a sweep first.")
        failures: list[str] = []
        marginal = np.zeros(len(sweep), dtype=bool)
        loads = dict.fromkeys(sweep.load)
        level = sweep.level if sweep.level is not None and is_by_level(sweep) else np.full(len(sweep), np.nan)
        trace, first = number_groups(number_names(sweep.load)[1], level)
        for number, (load, dbm) in enumerate(zip(sweep.load[first], level[first], strict=True)):
            rows = np.flatnonzero(trace == number)
            rows = rows[np.argsort(sweep.frequency[rows])]
            failed, marginal[rows] = self._check_trace(subset(sweep, rows))
            label = f"{load}: " * (len(loads) > 1) + (f"at {dbm:g} dBm: " if np.isfinite(dbm) else "")
            failures += [label + failure for failure in failed]
        return LimitResult(tuple(failures), int(marginal.sum()))

    def _check_trace(self, trace: Points) -> tuple[list[str], Array]:
        self.check_covered(trace.frequency)
        failures, marginal = [], np.zeros(len(trace), dtype=bool)
        doubtful = _doubtful(trace)
        stated = np.trace(trace.covariance, axis1=1, axis2=2) > 0
        for limit in self.file.limit:
            inside = limit.covers(trace.frequency)
            if (inside & doubtful).any():
                failures.append(f"flagged points at {format_bands(trace.frequency, inside & doubtful)}")
            if self.file.guard_band and (bare := inside & ~doubtful & ~stated).any():
                failures.append(
                    f"guard_band needs an uncertainty, and there is none at {format_bands(trace.frequency, bare)}"
                )
            for bound in _bounds(limit, trace):
                beyond = bound.beyond(bound.value)
                close = bound.beyond(bound.worst) & ~beyond
                marginal |= close
                rule = bound.words if self.in_words else f"{bound.label}{bound.key} = {bound.limit:g}"
                if beyond.any():
                    bands, unit = format_bands(trace.frequency, beyond), bound.unit * self.in_words
                    failures.append(f"{rule} fails at {bands} (worst {bound.extreme:.4g}{unit})")
                if self.file.guard_band and close.any():
                    failures.append(f"{rule} is within the uncertainty at {format_bands(trace.frequency, close)}")
        return failures, marginal


@dataclass(frozen=True)
class Limits:
    """Make one with `Limits.load`."""

    _mask: Mask

    @classmethod
    def load(cls, path: PathLike) -> "Limits":
        return cls(Mask(read_toml(path, LimitsFile), str(path)))

    def check(self, sweep: Points) -> LimitResult:
        """Each load and level must pass. A flagged point inside a limit's band fails it."""
        return self._mask.check(sweep)


def for_plot(limits: Limits | PathLike | None, sweep: Points) -> tuple[tuple[LimitLine, ...], str]:
    """The lines, and the verdict in words. Limits that the sweep does not cover are drawn all the same."""
    if limits is None:
        return (), ""
    mask = mask_of(limits if isinstance(limits, Limits) else Limits.load(limits))
    if sweep.ports == 1:
        mask.check_one_port()
    try:
        return mask.lines(), f"Limits: {'PASS' if mask.check(sweep) else 'FAIL'}"
    except InputError:
        return mask.lines(), "Limits: no verdict, as they are not covered"


def all_of(masks: Sequence[Mask]) -> Mask:
    """One that holds if all of them do."""
    limits = [limit for mask in masks for limit in mask.file.limit]
    file = masks[0].file.model_copy(update={"limit": limits, "guard_band": any(one.file.guard_band for one in masks)})
    return replace(masks[0], file=file, path=" and ".join(mask.path for mask in masks))


def mask_of(limits: Limits) -> Mask:
    """The one way in for the package's modules. It is a function, so that users do not see it among the members."""
    return limits._mask  # noqa: SLF001
