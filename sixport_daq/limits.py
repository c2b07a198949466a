"""Limit masks: pass or fail for a sweep."""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.interpolate import SAME_FREQUENCY
from sixport_daq.core.results import Points
from sixport_daq.core.schema import Section, in_unit, read_toml
from sixport_daq.core.storage import PathLike
from sixport_daq.core.units import format_bands, format_frequency

Hertz = Annotated[float, in_unit("Hz"), Field(gt=0)]
Decibels = Annotated[float, in_unit("dB")]


class _Limit(Section):
    start: Hertz
    stop: Hertz
    min_return_loss: Decibels | None = None
    max_return_loss: Decibels | None = None
    max_vswr: float | None = Field(None, gt=1)

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if self.stop < self.start:
            raise ValueError("stop is below start. Exchange them.")
        if not self.bounds:
            raise ValueError("a limit needs min_return_loss, max_return_loss or max_vswr.")
        if min(self.bounds.values()) < 0:
            raise ValueError('return loss is positive here: for S11 below -10 dB write min_return_loss = "10 dB".')
        return self

    @property
    def bounds(self) -> dict[str, float]:
        return self.model_dump(exclude={"start", "stop"}, exclude_none=True)

    def covers(self, frequency: Array) -> Array:
        return (frequency >= self.start * (1 - SAME_FREQUENCY)) & (frequency <= self.stop * (1 + SAME_FREQUENCY))


class _LimitsFile(Section):
    guard_band: bool = False
    limit: list[_Limit] = Field(min_length=1, max_length=1000)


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


@dataclass(frozen=True)
class Limits:
    """Make one with `Limits.load`."""

    _file: _LimitsFile
    _path: str

    @classmethod
    def load(cls, path: PathLike) -> "Limits":
        return cls(read_toml(path, _LimitsFile), str(path))

    def _check_covered(self, frequency: Array) -> None:
        """A band that was not measured must not pass."""
        for number, limit in enumerate(self._file.limit, 1):
            low, high = frequency.min() * (1 - SAME_FREQUENCY), frequency.max() * (1 + SAME_FREQUENCY)
            if limit.start < low or limit.stop > high or not limit.covers(frequency).any():
                raise InputError(
                    f"{self._path}: the sweep does not cover limit {number} ({format_frequency(limit.start)} to "
                    f"{format_frequency(limit.stop)}). Sweep over that band, with points inside it."
                )

    def check(self, sweep: Points) -> LimitResult:
        """A flagged point inside a limit's band fails it."""
        failures: list[str] = []
        marginal = np.zeros(len(sweep), dtype=bool)
        loads = dict.fromkeys(sweep.load)
        for load in loads:
            rows = np.flatnonzero(sweep.load == load)
            rows = rows[np.argsort(sweep.frequency[rows])]
            found, marginal[rows] = self._check_trace(sweep._taken(rows))
            failures += [f"{load}: {failure}" if len(loads) > 1 else failure for failure in found]
        return LimitResult(tuple(failures), int(marginal.sum()))

    def _check_trace(self, trace: Points) -> tuple[list[str], Array]:
        self._check_covered(trace.frequency)
        failures, marginal = [], np.zeros(len(trace), dtype=bool)
        doubtful = (trace.flag_bits != 0) | ~np.isfinite(trace.gamma)
        for limit in self._file.limit:
            inside = limit.covers(trace.frequency)
            if (inside & doubtful).any():
                failures.append(f"flagged points at {format_bands(trace.frequency, inside & doubtful)}")
            for key, bound in limit.bounds.items():
                quantity, sign = key[4:], 1 if key.startswith("max") else -1
                value, edge = getattr(trace, quantity), trace.interval(quantity)[sign > 0]
                beyond = inside & ~doubtful & (sign * value > sign * bound)
                close = inside & ~doubtful & ~beyond & (sign * edge > sign * bound)
                marginal |= close
                if beyond.any():
                    worst = sign * (sign * value[beyond]).max()
                    failures.append(
                        f"{key} = {bound:g} fails at {format_bands(trace.frequency, beyond)} (worst {worst:.4g})"
                    )
                if self._file.guard_band and close.any():
                    failures.append(
                        f"{key} = {bound:g} is within the uncertainty at {format_bands(trace.frequency, close)}"
                    )
        return failures, marginal
