"""Readings that show the electronics: steps, bursts of single conversions, a steady run, a ramp, and switch positions.

Each has a share of the time, and gives nothing if the bench cannot do it or is too slow for it.
"""

import math
import time
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.laws import law_class
from sixport_daq.core.readings import DARK, DETECTORS, Row
from sixport_daq.drivers import Detectors
from sixport_daq.drivers.interfaces import Burst
from sixport_daq.drivers.pair import DetectorPair
from sixport_daq.drivers.waiting import check_cancelled, pause
from sixport_daq.loop.check import LOAD, Check
from sixport_daq.loop.engine import Engine
from sixport_daq.loop.plan import calibration_levels
from sixport_daq.summaries.electronics import Series, Step, final_value, has_moved, is_still, step_response

_STEP_SHARE, _STEADY_SHARE, _RAMP_SHARE = 0.08, 0.3, 0.8  # of the time that is left
_STEP_ROWS, _STEADY_ROWS, _RAMP_ROWS = (8, 16), (16, 128), (48, 128)  # the fewest, and the usual
_MOST_ROWS = 20_000
_NO_RESPONSE = 0.2  # seconds after which a step that moves nothing is given up
_DETUNING = 0.02
_DRIFT = 0.02  # of a step; less at the end of the time is not taken for settling
_RAMP_STEP = 0.2  # dB, which any generator resolves
_BURST, _BURST_INTERVAL, _BURST_TIME = 256, 1.03e-3, 1.0  # the interval shares no period with the mains
_MAINS_PERIOD, _GOLDEN = 0.02, 0.618034


def readers_of(detectors: Detectors) -> Sequence[Detectors]:
    return detectors.readers if isinstance(detectors, DetectorPair) else [detectors]


class Probe:
    """RF stays on afterwards, so use it within `switching_off`."""

    def __init__(self, engine: Engine, frequency: float, first: Check, seconds: float) -> None:
        self._rig, self._frequency, self._level, self._dark = engine.rig, frequency, engine.level, first.dark
        self.real_time = engine.bench_time is None  # else time passes only as the bench is read
        self._now: Callable[[], float] = engine.bench_time or time.perf_counter
        self._deadline = self._now() + seconds
        self.pace = max(first.pace, 1e-4) if self.real_time else self._bench_pace()
        self.wait = self._rig.generator.settling  # after each change; longer, once that is known to be needed
        self.adopt(first)

    def _bench_pace(self) -> float:
        start = self._now()
        self._rig.retried(self._read)
        return self._now() - start

    def adopt(self, first: Check) -> None:
        """`by_level` is roughly how each reading moves with ln P, and `scale` the size of that."""
        law = law_class(self._rig.detectors.law)
        ones = np.ones_like(first.lit)
        self.by_level = first.lit - first.dark if law.has_offset else ones / law.log_signal(ones, 0 * ones)
        self.scale = float(np.abs(self.by_level).mean())

    @property
    def seconds_left(self) -> float:
        return self._deadline - self._now()

    def _read(self) -> Sequence[float]:
        """With none of the rig's questions to the generator, which would only slow it."""
        check_cancelled()
        self._rig.detectors.trigger()
        return self._rig.detectors.read()

    def _rest(self, seconds: float) -> None:
        end = self._now() + seconds
        pause(seconds * self.real_time)
        while not self.real_time and self._now() < end:
            self._read()

    def settle(self, level: float, load: str = LOAD) -> None:
        self._rig.straight_after(load, self._frequency, level, partial(self._rest, self.wait))

    def _step(self, before: Array, wait: float, seconds: float) -> tuple[Step | None, Array]:
        """It is watched half as long again as it takes to come to rest. Also gives where it ends."""
        start, times, rows = self._now(), list[float](), list[Sequence[float]]()
        self._rest(wait)
        goal, still = int(np.clip((seconds - wait) / self.pace / 2, *_STEP_ROWS)), False
        while len(rows) < _STEP_ROWS[0] or self._now() - start < seconds:
            times.append(self._now() - start)
            rows.append(self._read())
            if len(rows) == goal:
                values = np.array(rows)
                moved = has_moved(before, values, self.scale)
                if still or (not moved and times[-1] > _NO_RESPONSE + wait):
                    break
                still, goal = moved and is_still(before, values, self.scale), goal * 3 // 2
        values = np.array(rows)
        if not has_moved(before, values, self.scale):
            return None, final_value(values)
        still = still or is_still(before, values, self.scale, _DRIFT)
        return step_response(before, Series(np.array(times), values), self.scale, still), final_value(values)

    def steps(self) -> dict[str, list[Step]]:
        """By what was stepped; an empty list if the readings did not move. It ends at the check's own setting.

        The last of each kind is read only after the bench file's `settling`, as a sweep would.
        """
        rig, here, level, seconds = self._rig, self._frequency, self._level, _STEP_SHARE * self.seconds_left
        if not rig.generator.switchable or _STEP_ROWS[0] * self.pace > seconds:
            return {}
        lower, wait = calibration_levels(rig, level, 0)[-1], min(self.wait, seconds / 2)
        route = [("level", here, level, 0.0), ("level", here, lower if lower < level else DARK, 0.0)]
        route.append(("level", here, level, wait))
        lowest, highest = rig.generator.frequency_range
        if others := [f for f in (here * (1 + _DETUNING), here * (1 - _DETUNING)) if lowest <= f <= highest]:
            route += [("frequency", others[0], level, 0.0), ("frequency", here, level, wait)]
        found, before = dict[str, list[Step]](), self._dark
        for kind, hertz, dbm, delay in route:
            step, before = rig.straight_after(LOAD, hertz, dbm, partial(self._step, before, delay, seconds))
            if step and kind == "frequency" and math.isinf(step.settled):
                step = None  # so small a step cannot be told from drift
            found.setdefault(kind, []).extend([step] if step else [])
            if not found["level"] or (step and math.isinf(step.settled)):
                break
        return found

    def _settled(self, action: Callable[[], Series]) -> Series:
        def after_wait() -> Series:
            self._rest(self.wait)
            return action()

        return self._rig.straight_after(LOAD, self._frequency, self._level, after_wait)

    def steady(self, duration: float | None) -> Series | None:
        """Uneven pauses keep the readings from falling into step with the mains."""
        seconds = _STEADY_SHARE * self.seconds_left - self.wait if duration is None else duration
        if duration is None and _STEADY_ROWS[0] * self.pace > seconds:
            return None
        self._deadline += duration or 0

        def run() -> Series:
            start, times, rows = self._now(), list[float](), list[Sequence[float]]()
            most, spacing = (_MOST_ROWS, duration / _MOST_ROWS) if duration else (_STEADY_ROWS[1], 0.0)
            while len(rows) < _STEADY_ROWS[0] or (len(rows) < most and self._now() - start < seconds):
                uneven = len(rows) ** 2 * _GOLDEN % 1 * min(self.pace / 2, _MAINS_PERIOD)
                pause(self.real_time * (uneven + max(spacing - self.pace, 0)))
                times.append(self._now())
                rows.append(self._read())
            return Series(np.array(times), np.array(rows))

        return self._settled(run)

    def bursts(self, repeats: int) -> list[Burst]:
        """One from each reader, which converts each channel so many times in a row. None unless all can."""
        order, taken = np.repeat(range(len(DETECTORS)), repeats).tolist(), []
        for reader in readers_of(self._rig.detectors):
            take = partial(reader.burst, order, _BURST, _BURST_INTERVAL * (repeats == 1))
            if self.seconds_left < _BURST_TIME:
                return []
            if not (burst := self._rig.straight_after(LOAD, self._frequency, self._level, take)):
                return []
            taken.append(burst)
        return taken

    @property
    def can_ramp(self) -> bool:
        generator = self._rig.generator
        room = self._level - generator.level_range[0] >= _RAMP_STEP * _RAMP_ROWS[0]
        return generator.switchable and room and not generator.only_levels

    def ramp(self) -> Array | None:
        """Readings while the level falls in equal steps. They lag by a steady amount, so a short wait will do."""
        seconds, wait = _RAMP_SHARE * self.seconds_left, self.wait / 16
        count = min(_RAMP_ROWS[1], (self._level - self._rig.generator.level_range[0]) / _RAMP_STEP)
        if not self.can_ramp or _RAMP_ROWS[0] * (self.pace + wait) > seconds:
            return None

        def read() -> Sequence[float]:
            pause(self.real_time * max(wait, min(self._rig.generator.settling, seconds / count / 2)))
            return self._read()

        rows, end = list[Sequence[float]](), self._now() + seconds
        while len(rows) < int(count) and self._now() < end:
            level = max(round(self._level - _RAMP_STEP * len(rows), 6), self._rig.generator.level_range[0])
            rows.append(self._rig.straight_after(LOAD, self._frequency, level, read))
        return np.array(rows) if len(rows) >= _RAMP_ROWS[0] else None

    def positions(self) -> dict[str, Row]:
        """Of the switch on the test ports, as many as there is time for. The rig moves it with RF off."""
        rig, rows = self._rig, dict[str, Row]()
        assert rig.board
        reserve = self.seconds_left / 2
        for name in rig.board.wired:
            if self.seconds_left - (self.pace + self.wait + rig.generator.settling) < reserve:
                break
            self.settle(self._level, name)
            (rows[name],) = rig.read(name, self._frequency, self._level)
        return rows
