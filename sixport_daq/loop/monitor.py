"""Γ against time at one frequency."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from importlib import import_module
from itertools import count as counting

from sixport_daq.core.flags import Flag, flag_names
from sixport_daq.core.results import Point, Sample, warn_of_gain
from sixport_daq.core.units import LIGHT_SPEED

_SURE_STEP = 120.0  # degrees between samples; near 180 the direction of the turn is a guess
_SURE_MAGNITUDE = 3.0  # standard uncertainties, below which Γ has no phase to follow
_PAUSE = 0.25  # seconds between samples; what is shorter may be the computer's ordinary jitter


def preload() -> None:
    """Import now what solving would import on first use: that pause is long enough for the phase to slip."""
    for module in ("scipy.interpolate", "scipy.special"):
        import_module(module)


class _Phase:
    """Counts turns. After a slip, the count stays in doubt. Only the last sample is kept, so memory stays constant."""

    def __init__(self) -> None:
        self.first = self._last = self._time = math.nan
        self._speed = 0.0  # degrees a second over the last step, less what noise could explain
        self._first_flags: set[str] = set()
        self._slipped = False

    def follow(self, point: Point) -> tuple[float, bool]:
        """The unwrapped phase in degrees, and whether its distance from the first is in doubt."""
        has_phase = abs(point.gamma) > _SURE_MAGNITUDE * point.uncertainty
        if math.isnan(self._last):
            if has_phase:
                self.first = self._last = float(point.phase)
                self._time, self._first_flags = point.time, set(point.flags)
            return float(point.phase), not has_phase
        step, gap = (float(point.phase) - self._last + 180) % 360 - 180, point.time - self._time
        # At its last speed the target may have gone so far round in a pause that the step looks small again.
        outrun = gap > _PAUSE and self._speed * gap > 360 - _SURE_STEP
        self._slipped |= outrun or not (has_phase and abs(step) < _SURE_STEP)
        phase = self._last + step
        if has_phase:
            noise = math.degrees(_SURE_MAGNITUDE * point.uncertainty / abs(point.gamma))
            self._last, self._time = phase, point.time
            self._speed = (abs(step) - noise) / gap if gap > 0 else 0.0
        # A fault that has passed still spoils the sample that all others are measured from.
        return phase, self._slipped or not self._first_flags <= set(point.flags)


def samples(
    measure: Callable[[], Point], interval: float, count: int | None, duration: float | None
) -> Iterator[Sample]:
    """The displacement is -λ Δφ / 4π, with Δφ counted from the first sample that has a phase."""
    preload()
    turns, warned = _Phase(), False
    started = due = time.perf_counter()
    for _ in counting() if count is None else range(count):
        if duration is not None and due - started > duration:
            return
        time.sleep(max(due - time.perf_counter(), 0))
        elapsed, point = time.perf_counter() - started, measure()
        due = max(due + interval, time.perf_counter())
        phase, doubtful = turns.follow(point)
        warned = warned or warn_of_gain(point)
        flags = point.flags + flag_names(Flag.PHASE_SLIP.value if doubtful else 0)
        metres = (turns.first - phase) / 720 * LIGHT_SPEED / point.frequency
        yield Sample(**vars(replace(point, flags=flags)), elapsed=elapsed, unwrapped_phase=phase, displacement=metres)
