"""A first look at a bench: do all detectors answer, respond to RF and stay in range, in every state of a feed?

`_take` reads the bench. Each function in `_TESTS` judges those readings, and yields its findings.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from sixport_daq.core.arrays import Array
from sixport_daq.core.flags import flag_names
from sixport_daq.core.laws import law_class
from sixport_daq.core.readings import DARK, DETECTORS, Row, detector_names
from sixport_daq.core.units import with_prefix
from sixport_daq.drivers import Detectors
from sixport_daq.loop.rig import Rig

LOAD = "check"  # the name of whatever is on the test port
_READINGS = 6
_RESPONSE = 6.0  # standard deviations
_LITTLE_USED, LITTLE_HEADROOM, _SATURATED = 0.1, 0.9, 0.999  # of full scale
_NOISY = 0.02
_ALIKE = 0.03  # in a detector's share; through a thru, a turn of the feed's phase by 15° or so changes it that much


class Finding(NamedTuple):
    text: str
    problem: bool = True  # else a remark
    noise: bool = False


@dataclass(frozen=True, eq=False)
class StateReadings:
    dark: Array  # (readings, detectors)
    lit: Array
    flags: set[str]  # the instruments' own
    noise: Array  # (detectors,), as the rest
    signal: Array
    silent: Array
    used: Array  # of full scale; 0 where that is not known
    saturated: Array
    pace: float  # seconds from one reading to the next


@dataclass(frozen=True, eq=False)
class Check:
    """Arrays run over the detectors. The readings are the first state's, and the headroom is the least of all."""

    dark: Array
    lit: Array
    noise: Array
    used: Array
    problems: list[str]
    remarks: list[str]
    of_noise: list[str]  # those of the remarks that hum would explain
    pace: float
    overdriven: bool  # or the generator reports a fault; no longer wait would mend either


def _pace(rows: list[Row]) -> float:
    return float(np.median(np.diff([row.time for row in rows])))


def _take(rig: Rig, frequency: float, level: float, seconds: float, settle: Callable[[float], object]) -> StateReadings:
    with rig.switching_off():
        settle(DARK)
        unlit = rig.dark(LOAD, frequency)
        dark = np.array([row.values for row in unlit])
        settle(level)
        count = int(np.clip(seconds / max(_pace(unlit), 1e-6) - len(unlit), 2, _READINGS))
        rows = rig.read(LOAD, frequency, level, count)
    lit, flags = np.array([row.values for row in rows]), {name for row in rows for name in flag_names(row.flags)}
    signal, noise = np.abs(lit.mean(axis=0) - dark.mean(axis=0)), lit.std(axis=0, ddof=1)
    scatter = np.maximum(np.hypot(noise, dark.std(axis=0, ddof=1)), 1e-4 * np.nan_to_num(signal).max())
    used = np.abs(lit).max(axis=0) / rig.detectors.full_scale
    silent = signal <= _RESPONSE * scatter
    return StateReadings(dark, lit, flags, noise, signal, silent, used, ~(used < _SATURATED), _pace(rows))


def _source(taken: StateReadings, _: Detectors) -> Iterator[Finding]:
    for flag in taken.flags - {"saturated"}:
        yield Finding(f"the generator reports that it is {flag}. Check its reference, level and load.")
    if (taken.silent & ~taken.saturated).all():
        yield Finding(
            "no detector responds to RF. Check the cable to port 1, the level, the frequency and the detectors' supply."
        )


def _each_detector(taken: StateReadings, detectors: Detectors) -> Iterator[Finding]:
    for place, name in enumerate(detector_names(len(taken.used))):
        if taken.saturated[place]:
            yield Finding(f"{name} is saturated. Lower `level`, or widen the reader's range.")
        elif taken.silent[place] and not taken.silent.all():
            yield Finding(
                f"{name} looks dead: it does not respond to RF. Check its detector, cable and input. "
                "(Or the load happens to null it: try another.)"
            )
        elif (used := taken.used[place]) > LITTLE_HEADROOM:
            yield Finding(f"{name} is at {used:.0%} of full scale; other loads may saturate it.", problem=False)
        elif not taken.silent[place] and taken.noise[place] > _NOISY * taken.signal[place]:
            noise = with_prefix(taken.noise[place], detectors.unit, 2)
            yield Finding(f"{name} is noisy ({noise}). Raise `level`, or average more.", problem=False, noise=True)
    if "saturated" in taken.flags and not taken.saturated.any():
        yield Finding("the reader reports a saturated input. Check for one that is below zero, or lower `level`.")


def _range(taken: StateReadings, detectors: Detectors) -> Iterator[Finding]:
    """The ADC's steps are a share of its range, and do not average away."""
    full_scale, peak = detectors.full_scale, float(np.abs([*taken.lit, *taken.dark]).max())
    if detectors.unit == "V" and math.isinf(full_scale):
        yield Finding("saturation cannot be seen, as the reader's range is not known. Set `full_scale`.", problem=False)
    elif detectors.unit == "V" and not (taken.saturated.any() or taken.silent.all()):
        roomy = [volts for volts in detectors.ranges if volts >= peak * law_class(detectors.law).other_loads]
        present = max((volts for volts in detectors.ranges if volts <= full_scale), default=full_scale)
        best = min([*roomy, present])
        remedies = [f'Set range = "{1000 * best:g} mV".'] if best < present else []
        if peak < _LITTLE_USED * best:
            remedies.append("Amplify the detectors, raise `level`, or use an ADC with a smaller range.")
        used = f"the largest reading uses only {100 * peak / present:.2g}% of the ADC's range, which costs resolution."
        if remedies:
            yield Finding(" ".join([used, *remedies]), problem=False)


_TESTS = (_source, _each_detector, _range)


def pairs_alike(means: dict[str, Array], law: str, within: float = _ALIKE) -> list[str]:
    """In words, those of the named readings (detectors,) that divide the power in the same way."""
    shares = {name: law_class(law).shares(mean.reshape(-1, len(DETECTORS))) for name, mean in means.items()}
    return [f"{a!r} and {b!r}" for a, b in combinations(means, 2) if np.abs(shares[a] - shares[b]).max() < within]


def _states_alike(taken: dict[str, StateReadings], law: str) -> Iterator[str]:
    if alike := pairs_alike({state: one.lit.mean(axis=0) for state, one in taken.items()}, law):
        which = "all the feed's states" if len(alike) == math.comb(len(taken), 2) else f"the states {'; '.join(alike)}"
        yield (
            f"{which} read much alike. They do so unless the two ports are joined: check again with a thru, and if "
            "they still do, check the feed's switch."
        )


def check_bench(
    rig: Rig,
    frequency: float,
    level: float,
    seconds: float = math.inf,
    settle: Callable[[float], object] = lambda _: None,
) -> Check:
    """A slow reader is read less often, to fit into `seconds`. `settle` is called with each level before it is read."""
    rig.check([frequency], [level])
    taken = {state: _take(rig, frequency, level, seconds / len(rig.states), settle) for state in rig.each_state()}
    findings = {state: [each for test in _TESTS for each in test(one, rig.detectors)] for state, one in taken.items()}
    always = [one for one in findings[rig.states[0]] if all(one in others for others in findings.values())]
    problems = [one.text for one in always if one.problem]
    for state, own in findings.items():
        # A detector that is silent in one state only has been nulled, and that is no fault.
        if taken[state].flags or taken[state].saturated.any():
            problems += [f"in the state {state!r}, {one.text}" for one in own if one.problem and one not in always]
    fullest = max(taken, key=lambda state: taken[state].used.max())
    remarks = [one.text for one in findings[fullest] if not one.problem]
    of_noise = [one.text for one in findings[fullest] if one.noise]
    remarks += [] if problems else _states_alike(taken, rig.detectors.law)
    first, used = taken[rig.states[0]], np.max([one.used for one in taken.values()], axis=0)
    overdriven = any(one.flags or one.saturated.any() for one in taken.values())
    means = first.dark.mean(axis=0), first.lit.mean(axis=0)
    return Check(*means, first.noise, used, problems, remarks, of_noise, first.pace, overdriven)
