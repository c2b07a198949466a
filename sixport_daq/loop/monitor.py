"""Γ against time at one frequency."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from importlib import import_module
from itertools import count as counting

import numpy as np

from sixport_daq.core.flags import Flag, flag_names
from sixport_daq.core.results import Point, Sample, warn_of_gain
from sixport_daq.signals.radar.turns import Turns, metres_per_radian

_PAUSE = 0.25  # seconds between samples; what is shorter may be the computer's ordinary jitter


def preload() -> None:
    """Import now what solving would import on first use: that pause is long enough for the phase to slip."""
    for module in ("scipy.interpolate", "scipy.special"):
        import_module(module)


def samples(
    measure: Callable[[], Point], interval: float, count: int | None, duration: float | None, fixed: complex = 0
) -> Iterator[Sample]:
    """The displacement is -λ Δφ / 4π, with φ the phase of Γ - `fixed`, from the first sample that has one."""
    preload()
    turns, warned, first_flags = Turns(_PAUSE), False, set[str]()
    started = due = time.perf_counter()
    for _ in counting() if count is None else range(count):
        if duration is not None and due - started > duration:
            return
        time.sleep(max(due - time.perf_counter(), 0))
        elapsed, point = time.perf_counter() - started, measure()
        due = max(due + interval, time.perf_counter())
        first_flags = set(point.flags) if math.isnan(turns.first) else first_flags
        followed = turns.follow(np.array([point.time]), np.array([point.gamma - fixed]), point.uncertainty)
        # A fault that has passed still spoils the sample that all others are measured from.
        phase, doubtful = float(followed.phase[0]), followed.doubtful[0] or not first_flags <= set(point.flags)
        warned = warned or warn_of_gain(point)
        flags = point.flags + flag_names(Flag.PHASE_SLIP.value if doubtful else 0)
        metres = (phase - turns.first) * metres_per_radian(point.frequency) + 0.0
        yield Sample(
            **vars(replace(point, flags=flags)),
            elapsed=elapsed,
            unwrapped_phase=math.degrees(phase),
            displacement=metres,
        )
