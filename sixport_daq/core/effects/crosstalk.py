"""Crosstalk in a multiplexer: its hold capacitor keeps a share a of the channel that it converted before.

    read = (1 - a) v + a earlier,     so     v = read + c (read - earlier),     with c = a / (1 - a)

One share serves all channels. The evidence chooses the order in which they are converted.
"""

from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Self

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.effect import ONE_FOR_ALL, Conditions, Effect, EffectPrior
from sixport_daq.core.history import History
from sixport_daq.core.law import Law
from sixport_daq.core.readings import DETECTORS

_USUAL = 0.03  # the prior's standard deviation of c


def _scans(order: tuple[int, ...], count: int) -> list[dict[int, tuple[int, ...]]]:
    """For each way to scan channels in this `order`: those that each one follows, as `Crosstalk.sources` has them."""
    first, last = order[0], order[-1]
    # In a round, the first follows the last of its own row, or of the row before, or nothing that changes.
    rounds = [zip((earlier, *order[:-1])) for earlier in (last, count + last, first)]
    there_and_back = zip((first, *order[:-1]), (*order[1:], last), strict=True)
    return [dict(zip(order, follows, strict=True)) for follows in (*rounds, there_and_back)]


@dataclass(frozen=True)
class Crosstalk(Effect):
    # The channels that each detector follows, in equal parts. Those of the row before are numbered after the row's own.
    sources: tuple[tuple[int, ...], ...]
    zero: tuple[float, ...]  # each one's reading from which it is reckoned, so that the offsets stay as they are
    span: float  # the RMS of all readings about those
    timed: bool  # whether the calibration's rows stated their times

    name, size, positive = "crosstalk", 1, True
    by_chance = 15.0  # one of so many orders always explains some of the harmonics' misfit
    remedy = "discard a first conversion after each change of channel, or put a buffer before the ADC"

    @classmethod
    def candidates(cls, laws: Sequence[Law], conditions: Conditions) -> Sequence[Self]:
        """Two six-ports are scanned alike, by one multiplexer or by two."""
        if laws[0].effect(cls) or not (history := conditions.history) or np.isnan(history.previous).all():
            return []
        count, each, zero, found = len(laws), len(DETECTORS), tuple(law.origin for law in laws), []
        span = float(np.sqrt(np.nanmean((history.previous - zero) ** 2)))
        for order in permutations(range(each)):
            ports = [tuple(start + channel for channel in order) for start in range(0, count, each)]
            apart = [ChainMap(*scans) for scans in zip(*(_scans(port, count) for port in ports), strict=True)]
            for scan in (*apart, *_scans(sum(ports, ()), count)):
                found.append(tuple(tuple(sorted(scan[channel])) for channel in range(count)))
        return [cls(sources, zero, span, history.timed) for sources in dict.fromkeys(found)]

    def prior(self, law: Law, tuning: Mapping[str, float]) -> EffectPrior:
        return EffectPrior(np.array([_USUAL]), ONE_FOR_ALL)

    def _step(self, readings: Array, previous: Array) -> Array:
        """read - earlier (detectors, rows)."""
        zero = np.array(self.zero)[:, None]
        both = np.vstack([readings - zero, previous - zero])
        return np.asarray(both[: len(zero)] - both[np.array(self.sources)].mean(axis=1))

    def on_readings(self, parameters: Array, readings: Array, history: History) -> tuple[Array, Array]:
        step = self._step(readings, np.where(np.isnan(history.previous.T), readings, history.previous.T))
        return parameters * step, step[..., None]

    def variance(self, parameters: Array, readings: Array, history: History) -> Array:
        """Where the row before is not known, a channel that follows it may have kept a share of any reading."""
        previous = history.previous.T if history.timed or not self.timed else readings * np.nan
        return np.asarray(np.isnan(self._step(readings, previous)) * (2 * parameters * self.span) ** 2)

    def finding(self, parameters: Array) -> str:
        share = parameters.mean() / (1 + parameters.mean())
        return f"crosstalk: each channel keeps {100 * share:.2g} % of the one read before it, which is corrected"


EFFECT = Crosstalk
