"""What an ADC does to the readings: its step, and rounding that repeats do not average away."""

from dataclasses import dataclass, replace

import numpy as np

from sixport_daq.calibration.known.problem import Problem
from sixport_daq.core.arrays import Array, group_sum
from sixport_daq.core.law import Law

_STUCK = 0.55  # share of repeats that are the same to the last digit, above which noise does not dither a channel
_FEWEST = 5  # repeats, or dark rows, that tell anything of the dither
_DITHERED = 0.47  # the repeats' scatter, in ADC steps, from which their rounding averages away
_NOISY = 0.004  # RMS change of ln P from one repeat to the next
_SAME_WARMTH = 0.5  # kelvin
_SAME_STEPS, _SAME_SHARE = 4, 0.02  # ADC steps, and share of the range, within which the level has not changed


@dataclass(frozen=True, eq=False)
class Repeats:
    """What readings of one standard at one frequency and level showed, before they were averaged."""

    count: float
    variance: Array  # (detectors,) of the weak readings, where the source's own noise adds least


def _groups(problem: Problem) -> tuple[Array, Array]:
    """Whether each row repeats the one before, and the number of its run of repeats."""
    level, warmth = np.nan_to_num(problem.level), np.nan_to_num(problem.temperature)
    again = (np.diff(problem.group) == 0) & (np.diff(level) == 0) & (np.abs(np.diff(warmth)) < _SAME_WARMTH)
    # Where no level is stated, a change of level shows in the readings alone.
    change = np.abs(np.diff(problem.values, axis=0))
    again &= (change <= _SAME_STEPS * problem.resolution + _SAME_SHARE * np.ptp(problem.values, axis=0)).all(axis=1)
    again = np.append(False, again)
    return again, np.cumsum(~again) - 1


def _noisy(problem: Problem, again: Array) -> bool:
    """A correlator's standards hold its laws so loosely that these would follow the noise of many repeats."""
    changes = np.diff(problem.log_signals[problem.steady], axis=0)[again[problem.steady][1:]]
    return len(changes) >= _FEWEST and bool(np.median(np.sqrt((changes**2).mean(axis=1))) > _NOISY)


def averaged_if_undithered(problem: Problem) -> tuple[Problem, Repeats | None]:
    """Repeats that share their rounding error count as one reading, or the fit would trust them too much."""
    again, group = _groups(problem)
    same = (np.diff(problem.values, axis=0) == 0)[again[1:]]
    if len(same) < _FEWEST or (same.mean(axis=0).max() < _STUCK and not (problem.source and _noisy(problem, again))):
        return problem, None
    count = np.bincount(group)[:, None]
    mean = group_sum(group, problem.values, len(count)) / count
    scatter = group_sum(group, (problem.values - mean[group]) ** 2, len(count))
    signal = np.abs(mean - problem.dark_mean)
    weak = signal <= np.median(signal, axis=0)
    variance = (scatter * weak).sum(axis=0) / np.maximum(((count - 1) * weak).sum(axis=0), 1)
    repeats = Repeats(float(np.median(count)), variance)
    rounding = np.where(variance < (_DITHERED * problem.resolution) ** 2, problem.resolution**2 / 12, 0)
    least = np.sqrt(np.maximum(variance / repeats.count, rounding))
    return replace(problem.with_rows(~again), values=mean, step=problem.resolution, least_floor=least), repeats


def for_single_readings(problem: Problem, laws: tuple[Law, ...], repeats: Repeats | None) -> tuple[Law, ...]:
    """The laws with the noise of one reading, the part of it that is `rounding`, and the mean dark reading.

    With a step q and Gaussian noise s before it, the mean of many readings keeps an error of about
    q / √12 x exp(-2 π² s² / q²). For s ≪ q, repeats scatter with the variance s q / √π.
    """
    result = []
    for detector, (law, step) in enumerate(zip(laws, problem.resolution, strict=True)):
        floor, fraction, dark = law.floor, law.fraction, problem.dark[:, detector]
        if repeats:
            # A board that averages hides its step, but the rounding is then most of the floor.
            variance = repeats.variance[detector]
            step = max(step, np.sqrt(12) * floor) if variance < floor**2 else step
            dither = min(np.pi * variance**2 / (step**2 + 1e-300), variance)
            floor, fraction = np.sqrt(floor**2 + dither), fraction * np.sqrt(repeats.count)
        else:
            dither = max(floor**2 - step**2 / 12, 0)
            dither = min(dither, dark.var()) if len(dark) > _FEWEST and dark.any() else dither
        rounding = step / np.sqrt(12) * np.exp(-2 * np.pi**2 * dither / (step**2 + 1e-300))
        mean = float(dark.mean()) if len(dark) else None
        result.append(replace(law, floor=float(floor), fraction=float(fraction), rounding=float(rounding), dark=mean))
    return tuple(result)
