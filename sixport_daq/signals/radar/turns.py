"""Counting an echo's turns, block by block, in constant memory."""

import math
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, minimum_filter1d

from sixport_daq.calibration.known.typed_junction import parse_complex
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.units import LIGHT_SPEED

SURE_STEP = math.radians(120)  # between samples; near 180° the direction of the turn is a guess
SURE_STRENGTH = 3.0  # standard uncertainties, below which an echo has no phase to follow
_LEAP, _LEAP_IN_NOISE = 3.0, 9.0
_DROPOUT = 32  # samples; a longer one is found when the capture is opened


def metres_per_radian(frequency: float) -> float:
    """-λ / 4π: the way is travelled twice, and the phase falls as it grows."""
    return -LIGHT_SPEED / frequency / (4 * math.pi)


def fixed_reflection_of(value: complex | str | None) -> complex | None:
    try:
        return None if value is None else parse_complex(value)
    except ValueError as problem:
        raise InputError(f"cannot use the fixed reflection {value!r}: {problem}") from problem


def way_of(phase: Array, play: float) -> Array:
    """How far the unwrapped phase has gone at each sample, back and forth. What stays within ±`play` is noise."""
    dragged = np.fromiter(accumulate(phase.tolist(), lambda held, x: min(max(held, x - play), x + play)), float)
    return np.cumsum(np.abs(np.diff(dragged, prepend=dragged[:1])))


def _spikes(echo: Array, noise: float) -> Array:
    """Which of the samples leap away from both neighbours, far more than the two pairs around them move."""
    lone = np.zeros(len(echo), dtype=bool)
    if len(echo) > 4:
        step = np.abs(np.diff(echo))
        calm = np.maximum.reduce([step[:-3], step[3:], np.abs(echo[3:-1] - echo[1:-3])])
        lone[2:-2] = np.minimum(step[1:-2], step[2:-1]) > np.maximum(_LEAP * calm, _LEAP_IN_NOISE * noise)
    return lone


def _dropouts(echo: Array, noise: float, skipped: Array) -> Array:
    """Which samples leap off the circle for a short while, as when I or Q drops out. Four detectors would disagree."""
    off, good = np.zeros(len(echo), dtype=bool), np.flatnonzero(~skipped & np.isfinite(echo))
    strength, width = np.abs(echo[good]), 2 * _DROPOUT + 1
    step = np.abs(np.diff(strength, prepend=strength[:1])) * (np.diff(good, prepend=good[:1]) <= 2)
    if not (leaps := step > _LEAP_IN_NOISE * noise).any():
        return off
    leaps &= step > _LEAP_IN_NOISE * median_filter(step, width, mode="mirror")
    away = np.abs(strength - median_filter(strength, width, mode="mirror")) > _LEAP_IN_NOISE / 2 * noise
    away = np.pad(away & maximum_filter1d(leaps, width), _DROPOUT)
    # On its way the wrong track may cross the circle.
    off[good] = minimum_filter1d(maximum_filter1d(away, _DROPOUT + 1), _DROPOUT - 1)[_DROPOUT:-_DROPOUT]
    return off


def outliers(echo: Array, noise: float, skipped: Array, is_iq: bool) -> Array:
    spikes = _spikes(echo, noise)
    return spikes | _dropouts(echo, noise, skipped | spikes) if is_iq else spikes


class Followed(NamedTuple):
    """Each (samples,)."""

    phase: Array  # radians, unwrapped
    weak: Array  # the echo is lost in its uncertainty
    too_fast: Array  # the step from the sample before is too large to be sure of
    outrun: Array  # in the pause before it, the target may have gone so far round that the step looks small again
    doubtful: Array  # the count of turns since the first sample, which stays uncertain after any of these


class Turns:
    """`pause` is the time between two samples from which the target may outrun the count.

    It is then taken to have kept its last speed, or `speed` (radians a second) if that is more.
    """

    def __init__(self, pause: float, speed: float = 0.0) -> None:
        self.first = math.nan  # the phase of the first sample that had one
        self._pause, self._usual_speed = pause, speed
        self._phase = self._time = math.nan
        self._speed, self._slipped = 0.0, False

    def follow(self, time: Array, echo: Array, uncertainty: Array | float, skipped: Array | bool = False) -> Followed:
        """`skipped` samples are placed near their neighbours, but neither count nor break the count."""
        strength, angle, skipped = np.abs(echo), np.angle(echo), np.broadcast_to(skipped, echo.shape)
        sure = (strength > SURE_STRENGTH * uncertainty) & ~skipped
        counted, started = np.flatnonzero(sure), np.cumsum(sure) + (not math.isnan(self.first))
        if math.isnan(self.first) and counted.size:
            self.first = self._phase = float(angle[counted[0]])
            self._time = float(time[counted[0]])
        phases = np.unwrap(np.concatenate([[self._phase], angle[counted]]))
        times = np.concatenate([[self._time], time[counted]])
        steps, gaps = np.abs(np.diff(phases)), np.diff(times)
        beyond_noise = steps - SURE_STRENGTH * np.broadcast_to(uncertainty, echo.shape)[counted] / strength[counted]
        speeds = np.concatenate([[self._speed], np.divide(beyond_noise, gaps, out=np.zeros(len(gaps)), where=gaps > 0)])
        too_fast, outrun = np.zeros((2, len(echo)), dtype=bool)
        too_fast[counted] = steps > SURE_STEP
        reach = np.maximum(speeds[:-1], self._usual_speed) * gaps
        outrun[counted] = (gaps > self._pause) & (reach > 2 * np.pi - SURE_STEP)
        weak = ~sure & ~skipped
        outrun[1:] &= ~weak[:-1]  # that pause has a cause of its own
        slipped = np.logical_or.accumulate(too_fast | outrun | (weak & (started > 0))) | self._slipped
        near = np.where(started > 0, phases[np.cumsum(sure)], angle)
        self._phase, self._time, self._speed, self._slipped = phases[-1], times[-1], speeds[-1], bool(slipped[-1])
        phase = angle + 2 * np.pi * np.round((near - angle) / (2 * np.pi))
        return Followed(phase, weak, too_fast, outrun, slipped | (started == 0))
