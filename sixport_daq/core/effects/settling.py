"""A slow video filter: after a step, the detectors have not yet settled when they are read.

The first reading of a setting keeps a share a of the last one before the step, and a later repeat keeps s = a^lag:

    read = (1 - s) v + s before,     so     v = read + (read - before) s / (1 - s),     lag = 1 + elapsed / interval

The parameter is a, at the calibration's own `interval` from one setting to the next.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.effect import ONE_FOR_ALL, Conditions, Effect, EffectPrior
from sixport_daq.core.history import History
from sixport_daq.core.law import Law

_USUAL = 0.05  # the prior's standard deviation of a
_SHARES = (1e-3, 0.8)  # between which a sets the decay
_PAUSE, _HICCUP = 3.0, 2.0  # intervals, and further seconds, after which the load may have been handled
_SAME_PACE, _JITTER = 0.25, 0.005  # relative, and seconds


@dataclass(frozen=True)
class Settling(Effect):
    interval: float | None  # seconds; None if the calibration's rows stated no times
    low: tuple[float, ...]  # the range of each detector's readings
    high: tuple[float, ...]

    name, size, positive = "settling", 1, True
    turn = 1  # the filter lies before any multiplexer
    remedy = "wait longer after each step (`sixport check` finds the settling time), or use smaller filter capacitors"

    @property
    def words(self) -> str:
        return "the reading before"

    @classmethod
    def candidates(cls, laws: Sequence[Law], conditions: Conditions) -> Sequence[Self]:
        if laws[0].effect(cls) or not (history := conditions.history) or np.isnan(history.before).all():
            return []
        low, high = (tuple(end(history.before, axis=0).tolist()) for end in (np.nanmin, np.nanmax))
        return [cls(history.pace if history.pace > 0 else None, low, high)]

    def prior(self, law: Law, tuning: Mapping[str, float]) -> EffectPrior:
        return EffectPrior(np.array([_USUAL]), ONE_FOR_ALL)

    def _slower(self, history: History) -> float:
        """How many times longer than the calibration these rows take for a step."""
        if self.interval and abs(history.pace - self.interval) > _SAME_PACE * self.interval + _JITTER:
            return history.pace / self.interval
        return 1.0

    def _factor(self, share: Array, history: History, slower: float) -> tuple[Array, Array]:
        """s / (1 - s) (detectors, rows), and its derivative by a. It goes on straight through a = 0."""
        later = history.elapsed / (self.interval or np.nan)
        lag, held = slower + np.where(np.isnan(later), history.repeat, later), np.clip(share, *_SHARES)
        decay = held ** (lag - 1)
        s = np.minimum(share * decay, _SHARES[1])
        return s / (1 - s), decay * np.where(held == share, lag, 1) / (1 - s) ** 2

    def _step(self, readings: Array, history: History) -> Array:
        """read - before (detectors, rows); NaN where a pause hides what came before."""
        paused = history.interval > _PAUSE * np.fmax(history.pace, self.interval or np.nan) + _HICCUP
        return np.where(paused, np.nan, readings - history.before.T)

    def on_readings(self, parameters: Array, readings: Array, history: History) -> tuple[Array, Array]:
        step = np.nan_to_num(self._step(readings, history))
        factor, slope = self._factor(parameters, history, self._slower(history))
        return factor * step, (slope * step)[..., None]

    def variance(self, parameters: Array, readings: Array, history: History) -> Array:
        """An unknown reading before lies anywhere in the range. At another pace, the share may not have followed."""
        low, high, step = np.array(self.low)[:, None], np.array(self.high)[:, None], self._step(readings, history)
        factor, as_calibrated = (self._factor(parameters, history, one)[0] for one in (self._slower(history), 1.0))
        unknown = np.isnan(step) | self._lacks_times(history)
        any_step = (readings - (low + high) / 2) ** 2 + (high - low) ** 2 / 12
        variance = np.maximum(factor, as_calibrated) ** 2 * any_step
        return np.asarray(np.where(unknown, variance, ((factor - as_calibrated) * step) ** 2))

    def _lacks_times(self, history: History) -> bool:
        return bool(self.interval) and not history.timed

    def finding(self, parameters: Array) -> str:
        order = "" if self.interval else " (going by the rows' order, as their times do not tell)"
        share = f"{100 * parameters.mean():.2g} %"
        return f"slow settling: each reading keeps {share} of the one before{order}, which is corrected"

    def caveat(self, conditions: Conditions) -> str:
        if (history := conditions.history) and self._lacks_times(history):
            cause, remedy = "state no times, so their order is not sure", "Add a `time` column"
        elif history and (slower := self._slower(history)) != 1:
            cause, remedy = f"took {slower:.2g} times as long for each step", "Keep to the calibration's pace"
        else:
            return ""
        return (
            f"the calibration corrects the detectors' slow settling, but these readings {cause}. The uncertainty is "
            f"larger for that. {remedy}."
        )


EFFECT = Settling
