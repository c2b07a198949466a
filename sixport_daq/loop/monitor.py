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


def preload() -> None:
    """Import now what solving would import on first use: that pause is long enough for the phase to slip."""
    for module in ("scipy.interpolate", "scipy.special"):
        import_module(module)


def samples(
    measure: Callable[[], Point], interval: float, count: int | None, duration: float | None
) -> Iterator[Sample]:
    """Only the last phase is kept, so memory stays constant. After a slip, the count of turns stays in doubt."""
    preload()
    slipped = warned = False
    started = due = time.perf_counter()
    first = last = math.nan
    for _ in counting() if count is None else range(count):
        if duration is not None and due - started > duration:
            return
        time.sleep(max(due - time.perf_counter(), 0))
        elapsed, point = time.perf_counter() - started, measure()
        due = max(due + interval, time.perf_counter())
        step = 0.0 if math.isnan(last) else (point.phase - last + 180) % 360 - 180
        phase = float(point.phase if math.isnan(last) else last + step)
        has_phase = abs(point.gamma) > _SURE_MAGNITUDE * point.uncertainty
        slipped |= not math.isnan(last) and not (has_phase and abs(step) < _SURE_STEP)
        warned = warned or warn_of_gain(point)
        if has_phase:
            first, last = phase if math.isnan(first) else first, phase
        flags = point.flags + flag_names(Flag.PHASE_SLIP.value if slipped or not has_phase else 0)
        metres = (first - phase) / 720 * LIGHT_SPEED / point.frequency
        yield Sample(**vars(replace(point, flags=flags)), elapsed=elapsed, unwrapped_phase=phase, displacement=metres)
