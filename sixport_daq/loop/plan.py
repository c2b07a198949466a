"""Which frequencies and levels to measure at, and how often."""

import hashlib
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from sixport_daq.calibration import Calibration
from sixport_daq.calibration.known.source import same_level
from sixport_daq.calibration.priors import EVERY_FREQUENCY
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.flags import Flag
from sixport_daq.core.foreign import Frequency, is_frequency
from sixport_daq.core.laws import law_class
from sixport_daq.core.readings import MAX_POINTS, Row
from sixport_daq.core.results import Point
from sixport_daq.core.units import (
    Frequencies,
    Quantity,
    format_frequency,
    format_span,
    parse_frequencies,
    parse_frequency,
)
from sixport_daq.loop.rig import Rig

Segment = tuple[Quantity, Quantity, int]
Band = tuple[float, float]
HEADROOM = 1.0  # dB by which a calibration goes above the measuring level, if max_level allows
MOST_LEVELS = 1000
_MOST_AVERAGES = 100_000
_MOST_FOR_TARGET = 256
_ENOUGH_TO_JUDGE = 8  # repeats; fewer cannot show whether noise dithers the ADC, so that its rounding averages down
_REPEATS, _REPEATS_AT_ONE_FREQUENCY = 3, 8  # at a fixed level; enough for their scatter to show the noise


def whole_number(value: object, name: str, most: int) -> int:
    if not isinstance(value, Integral) or not 1 <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from 1 to {most:,}, not {value!r}.")
    return int(value)


@dataclass(frozen=True)
class Averaging:
    """Reading one point: a fixed number of times, or until its uncertainty is low enough."""

    count: int  # with a target, the least
    target: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "count", whole_number(self.count, "averages", _MOST_AVERAGES))
        if self.target is not None and not 0 < self.target < 1:
            raise InputError(f"the target uncertainty must be between 0 and 1, like 0.002, not {self.target!r}.")

    def take(self, read: Callable[[int], list[Row]], solve: Callable[[list[Row]], Point]) -> list[Row]:
        rows = read(self.count)
        while self.target is not None and not (point := solve(rows)).uncertainty <= self.target:
            noise = float(np.trace(point.budget["noise"]))
            room = self.target**2 - (point.uncertainty**2 - noise)  # no other part is sure to average down
            wanted = min(math.ceil(len(rows) * noise / room), _MOST_FOR_TARGET) if room > 0 else _ENOUGH_TO_JUDGE
            if point.flags or len(rows) >= (_MOST_FOR_TARGET if room > 0 else _ENOUGH_TO_JUDGE):
                return [row._replace(flags=row.flags | Flag.NOISY.value) for row in rows]
            rows += read(max(wanted - len(rows), 1))
        return rows


def _segment(start: Quantity | Frequency, stop: Quantity, points: int, log: bool) -> Array:
    low, high, points = parse_frequency(start), parse_frequency(stop), whole_number(points, "points", MAX_POINTS)
    if high < low:
        raise InputError(f"stop ({format_frequency(high)}) is below start ({format_frequency(low)}). Exchange them.")
    if points == 1 and high > low:
        raise InputError("one point cannot span a range. Give more points, or the same start and stop.")
    return np.geomspace(low, high, points) if log else np.linspace(low, high, points)


def frequency_grid(
    start: Quantity | Frequency | None = None,
    stop: Quantity | None = None,
    points: int = 0,
    log: bool = False,
    frequencies: Frequencies | None = None,
    segments: Iterable[Segment] | None = None,
    otherwise: Callable[[], float | Band | None] = lambda: None,
) -> Array:
    """All that was asked for, rising and each once. `otherwise` may know a frequency or a band if nothing was."""
    if is_frequency(start) and stop is None:  # it is a whole grid
        frequencies, start = [*start.f, *([] if frequencies is None else parse_frequencies(frequencies))], None
    if (start is None) != (stop is None):
        raise InputError("give both start and stop.")
    spans = [*([] if start is None or stop is None else [(start, stop, points)]), *(segments or ())]
    parts = [np.array([] if frequencies is None else parse_frequencies(frequencies))]
    for span in spans:
        parts.append(_segment(*span, log))
        whole_number(sum(map(len, parts)), "the number of points", MAX_POINTS)
    grid = np.unique(np.concatenate(parts).round(3))
    if not grid.size:
        known = otherwise()
        low, high = known if isinstance(known, tuple) else (known, known)
        if low and low == high:
            return np.array([low])
        if low and frequencies is None and segments is None:  # an empty list asks for nothing, not for everything
            return frequency_grid(low, high, points, log)
        raise InputError("no frequencies were given. Give start and stop, a list of frequencies, or segments.")
    return np.asarray(grid)


def calibrated_band(rig: Rig, calibrations: Iterable[Calibration]) -> Band:
    """What all the calibrations cover and the generator reaches. A fixed source has its one frequency."""
    if fixed := rig.fixed_frequency():
        return fixed, fixed
    bands = [(float(one.frequency[0]), float(one.frequency[-1])) for one in calibrations]
    if set(bands) == {tuple(EVERY_FREQUENCY)}:
        raise InputError("the calibration's junction states no frequency, so it has no band. Give start and stop.")
    starts, stops = zip(*bands, rig.generator.frequency_range, strict=True)
    if max(starts) > min(stops):
        raise InputError(
            f"no frequency is both calibrated ({' and '.join(format_span(*band) for band in bands)}) and in the "
            f"generator's range ({format_span(starts[-1], stops[-1])}). Use a calibration of this bench."
        )
    return max(starts), min(stops)


def one_frequency(frequency: Quantity | None, otherwise: Callable[[], float | None]) -> Array:
    if frequency is None and (frequency := otherwise()) is None:
        raise InputError("give the frequency, like 2.4GHz. That of a fixed source can stand in the bench file.")
    return frequency_grid(frequency, frequency, 1)


def settable(rig: Rig, grid: Array) -> Array:
    """The frequencies that the generator really gives for these, so that plans and their readings agree."""
    rig.open()
    return np.unique([rig.generator.nearest_frequency(frequency) for frequency in grid.tolist()])


def describe_grid(grid: Array) -> dict[str, Any]:
    fingerprint = hashlib.sha256(grid.astype("<f8").tobytes()).hexdigest()[:12]
    return {"start": float(grid[0]), "stop": float(grid[-1]), "points": len(grid), "frequencies": fingerprint}


def steady_levels(calibration: Calibration | None) -> list[float]:
    """The settings at which a correlator's calibration knows the source's power, the best known first."""
    source = calibration and record_of(calibration).correction.source
    return source.levels[np.isfinite(source.levels)].tolist() if source else []


def is_among(level: float, settings: list[float]) -> bool:
    return bool(same_level(np.array(settings), level).any())


def measuring_level(rig: Rig, level: float, calibration: Calibration | None) -> float:
    """A correlator's top level in place of one that it does not know, unless that is much more than was asked for."""
    if not (known := steady_levels(calibration)) or is_among(level, known):
        return level
    top, (lowest, highest), only = known[0], rig.generator.level_range, rig.generator.only_levels
    allowed = lowest <= top <= min(highest, rig.max_level, round(level + HEADROOM, 2))
    return top if allowed and (not only or top in only) else level


def calibration_levels(rig: Rig, level: float, headroom: float = HEADROOM) -> list[float]:
    """From just above the measuring level down, as far as the generator goes. A fixed level is read repeatedly."""
    rig.open()
    lowest, highest = rig.generator.level_range
    top = max(min(level + headroom, rig.max_level, highest), level)
    steps = law_class(rig.detectors.law).level_steps
    levels = sorted({max(top - step, min(lowest, top)) for step in steps})[::-1]
    if only := [one for one in rig.generator.only_levels if one <= top]:
        levels = sorted(only, reverse=True)
    return levels * (_REPEATS_AT_ONE_FREQUENCY if rig.fixed_frequency() else _REPEATS) if len(levels) == 1 else levels
