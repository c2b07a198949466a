"""The generator's level in a measurement: several in turn, or the one that holds a power at its target."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from sixport_daq.calibration import Calibration
from sixport_daq.calibration.stored.calibration import record_of
from sixport_daq.core.errors import InputError, warn
from sixport_daq.core.flags import Flag, flag_bits
from sixport_daq.core.readings import Row
from sixport_daq.core.results import Point
from sixport_daq.core.units import Quantity, parse
from sixport_daq.loop.plan import MOST_LEVELS, steady_levels, whole_number
from sixport_daq.loop.rig import Rig

Levels = Iterable[Quantity] | Quantity

TOLERANCE = 0.05  # dB from its target, beyond which a point is flagged
_AIM = 0.01  # dB; also the step in which generators are set
_LARGEST_STEP = 6.0  # dB
_SLOPES = 0.3, 5.0  # dB of power for each dB of level, as far as two readings are believed
_TRIES = 24
_OVERDRIVEN = Flag.SATURATED | Flag.UNLEVELLED | Flag.UNLOCKED


def _range(text: str) -> list[float]:
    parts = text.split(":")
    if len(parts) != 3 or not parts[2].strip().isdecimal():
        raise InputError(f"cannot read the levels {text!r}. Write START:STOP:POINTS, like -20dBm:0dBm:11.")
    start, stop = (parse(part, "dBm") for part in parts[:2])
    if (points := whole_number(int(parts[2]), "the number of levels", MOST_LEVELS)) == 1 and start != stop:
        raise InputError(f"one level cannot span the range {text!r}. Its last number says how many levels there are.")
    return [start, *np.linspace(start, stop, points)[1:-1].round(2).tolist(), stop]


def parse_levels(levels: Levels) -> list[float]:
    """In dBm and in their order. Any of them may be a range, START:STOP:POINTS."""
    several = isinstance(levels, Iterable) and not isinstance(levels, str) and getattr(levels, "ndim", None) != 0
    given: Any = levels if several else [levels]
    steps: list[float] = []
    for one in given:
        steps += _range(one) if isinstance(one, str) and ":" in one else [parse(one, "dBm")]
        whole_number(len(steps), "the number of levels", MOST_LEVELS)
    return steps


def level_steps(levels: Levels | None) -> tuple[float, ...]:
    """A sweep's: rising, each once, and rounded so that a recording gives the same back."""
    if levels is None:
        return ()
    if not (steps := {round(level, 6) + 0.0 for level in parse_levels(levels)}):
        raise InputError("`levels` is empty. Give some, or leave it out.")
    return tuple(sorted(steps))


@dataclass(frozen=True)
class Hold:
    power: str  # "incident" or "absorbed"
    target: float  # dBm

    @classmethod
    def of(cls, incident: Quantity | None, absorbed: Quantity | None) -> Self | None:
        if incident is not None and absorbed is not None:
            raise InputError("either the incident or the absorbed power can be held, not both. Leave one out.")
        if incident is not None:
            return cls("incident", parse(incident, "dBm"))
        return None if absorbed is None else cls("absorbed", parse(absorbed, "dBm"))

    def check(self, rig: Rig, calibration: Calibration) -> None:
        rig.open()
        generator = rig.generator
        if not record_of(calibration).correction.absolute:
            raise InputError(
                f"holding the {self.power} power at {self.target:g} dBm needs absolute power, and this calibration "
                "gives only relative power. Calibrate with a power sensor: a standard with a `power_uncertainty`."
            )
        if generator.only_levels or len(set(generator.level_range)) == 1 or not generator.switchable:
            raise InputError(
                f"holding the {self.power} power needs a generator whose level can be set finely from here, and this "
                "one's cannot. Measure at a level that it has: the results give the power."
            )
        if steady_levels(calibration):
            raise InputError(
                f"the {self.power} power cannot be held on a six-port with no reference detector, as it knows its "
                "source only at the levels of its calibration. Measure at those: the results give the power."
            )


class _Try(NamedTuple):
    level: float
    rows: list[Row]
    incident: float  # dBm; NaN if the readings cannot be trusted
    short: float  # dB by which the held power is below its target; NaN if that is unknown
    more: float  # the same, or else a cautious step; 0 where there is none
    weak: bool


class Leveller:
    """Finds each point's level: by secants, and by halving once the target lies between two levels.

    It comes from below, as a passive device absorbs no more than is incident. Saturated or missing readings, and an
    unlevelled or unlocked generator, lower the level. Every level that it tries has passed `_allowed`, and the rig
    checks it again.
    """

    def __init__(self, hold: Hold, rig: Rig, level: float, solve: Callable[[list[Row]], Point]) -> None:
        self._hold, self._solve, self._max_level = hold, solve, rig.max_level
        lowest, highest = rig.generator.level_range
        highest = min(highest, rig.max_level)
        # Inwards to whole steps, or a driver's rounding could pass a limit.
        self._lowest = math.ceil(round(max(lowest, -150) / _AIM, 6)) * _AIM
        self._highest = math.floor(round(highest / _AIM, 6)) * _AIM
        self._limits = lowest, highest
        self.start = self._allowed(min(level, hold.target))  # for the next point
        self._missed: dict[str, int] = {}

    def _allowed(self, level: float) -> float:
        stepped = round(float(min(max(level, self._lowest), self._highest)), 2) + 0.0
        return min(max(stepped, self._limits[0]), self._limits[1])

    def _judged(self, rows: list[Row]) -> _Try:
        point, level, target = self._solve(rows), rows[0].level, self._hold.target
        bits, power, weak = flag_bits(point.flags), point.power, "weak" in point.flags
        if bits & _OVERDRIVEN or power is None or not math.isfinite(power.incident):
            too_weak = weak and not bits & _OVERDRIVEN and np.isfinite([row.values for row in rows]).all()
            return _Try(level, rows, math.nan, math.nan, _LARGEST_STEP if too_weak else -_LARGEST_STEP, weak)
        short = target - getattr(power, self._hold.power)
        # Where |Γ| is too near 1 to tell what is absorbed, only so much is sure: that at least the target must arrive.
        more = short if math.isfinite(short) else max(target - power.incident, 0)
        return _Try(level, rows, power.incident, short, more, weak)

    def _next(self, tries: list[_Try]) -> float:
        last, slope = tries[-1], 1.0
        if len(tries) > 1 and abs(step := last.level - tries[-2].level) > 10 * TOLERANCE:  # less is lost in noise
            slope = float(np.clip(np.nan_to_num((tries[-2].short - last.short) / step, nan=1), *_SLOPES))
        level = last.level + min(last.more / slope, _LARGEST_STEP)
        above = min((one.level for one in tries if one.more < 0), default=math.inf)
        below = max((one.level for one in tries if one.more > 0 and one.level < above), default=-math.inf)
        return self._allowed(level if below < level < above or math.isinf(above - below) else (below + above) / 2)

    def take(self, read: Callable[[float], list[Row]], again: Callable[[float], list[Row]] | None = None) -> list[Row]:
        """The rows that came nearest, or those that are read `again` at their level. Flagged if they miss."""
        tries = [self._judged(read(self.start))]
        while abs(tries[-1].more) > _AIM and len(tries) < _TRIES:
            if (level := self._next(tries)) in [one.level for one in tries]:
                break
            tries.append(self._judged(read(level)))
        best = min(reversed(tries), key=lambda one: (np.nan_to_num(abs(one.short), nan=math.inf), abs(one.more)))
        best = self._judged(again(best.level)) if again else best
        if math.isfinite(best.incident):  # the level at which the target is incident, and so cannot be exceeded
            self.start = self._allowed(best.level + min(self._hold.target - best.incident, 0))
        else:
            self.start = min(self.start, best.level)
        if abs(best.short) <= TOLERANCE:
            return best.rows
        cause = self._cause(best, tries)
        self._missed[cause] = self._missed.get(cause, 0) + 1
        return [row._replace(flags=row.flags | Flag.OFF_TARGET.value) for row in best.rows]

    def _cause(self, best: _Try, tries: list[_Try]) -> str:
        if any(math.isnan(one.incident) and one.more < 0 for one in tries):
            return "the readings are saturated or missing, or the generator is unlevelled or unlocked"
        if any(one.more > 0 and one.level == self._allowed(math.inf) for one in tries):
            if self._limits[1] == self._max_level:
                return f"it needs more than max_level ({self._max_level:g} dBm)"
            return f"it needs more than the generator's highest level ({self._limits[1]:g} dBm)"
        if best.more < 0 and best.level == self._allowed(-math.inf):
            return f"it needs less than the generator's lowest level ({best.level:g} dBm)"
        if best.weak:
            return "the readings are too weak to tell that power"
        if math.isnan(best.short):
            return "|Γ| is too near 1, or over it, to tell what is absorbed"
        return "the power jumps past it, as the device, the generator's steps or noise may cause"

    def warn_of_misses(self) -> None:
        for cause, count in self._missed.items():
            warn(
                f"the {self._hold.power} power is not held at {self._hold.target:g} dBm at {count} "
                f"point{'s' * (count > 1)}, flagged off-target: {cause}."
            )
