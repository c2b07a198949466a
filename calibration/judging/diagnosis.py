"""Telling a mistake from a rough bench: after a mistake, leaving one standard out or exchanging two removes most of
the misfit.
"""

import shlex
from contextlib import suppress
from itertools import combinations
from typing import TypeVar

import numpy as np

from sixport_daq.calibration.fitting.fit import ROUGH_LAWS, Fit, fit, starting_laws
from sixport_daq.calibration.fitting.learning import relative_noise, standing_out
from sixport_daq.calibration.judging.cause import cause
from sixport_daq.calibration.judging.verdict import Verdict, judge
from sixport_daq.calibration.known.kit import Kit
from sixport_daq.calibration.known.problem import Problem
from sixport_daq.calibration.one_port.standards import assumes_zero_c
from sixport_daq.core.arrays import Array, evenly
from sixport_daq.core.errors import CalibrationRejected
from sixport_daq.core.law import FIRST_NOISE
from sixport_daq.core.units import format_bands

_SAMPLE = 8  # evenly spread frequencies that the refits use, beside half as many of the worst
_STANDS_OUT = 8.5  # fall in deviance per frequency; of sound kits, under 1 % reach it by chance
_AS_LIKELY = 6.0  # standards within this fall of the first are suspects too
CLEARLY_SMOOTHER = 3.0  # times less unexplained, which chance does not bring
_NEAR = 8.0  # a swap of standards further apart than so many times the excess variance would have shown as more
# Twice and more what the cheapest parts and an unfiltered synthesiser give.
_MOST_STANDARDS, _MOST_MODEL, _MOST_BY_LEVEL = 0.05, 0.08, 0.4
_MOST_IF_CHECKED = 0.09  # for the standards, where there are enough of them for a wrong one to stand out
_MOST_WITH_HARMONICS = 0.15  # the same with diodes, where strong harmonics pass for errors of the standards
_WELL_CHECKED = 10  # spare equations, as seven standards give
_HARMONICS_AT = 0.5  # the strength at which harmonics make sound standards seem further off
_BEYOND_STATED = 2.0  # times their stated uncertainty, that rough standards may always be
_NOISE_AS_MISFIT = 3.0  # where repeats tell the noise, it counts so many times less as something unexplained
_QUICK_FREQUENCIES, _SWAP_FREQUENCIES, _SWAPS_TRIED = 4, 2, 3  # for the quick fits, and the swaps that get a full one
_PROMISING, _BY_CHANCE = 10.0, 30.0  # a quick fit is worth a full one within this factor and this χ² of the best
_AS_SMOOTH = 2.0  # factor within which two refits explain as much
_FEW_SUSPECTS = 5
_TOO_FEW_TO_SPARE = 5  # standards
Key = TypeVar("Key")


def _sample(problem: Problem, result: Fit | None = None, verdict: Verdict | None = None) -> Problem:
    chosen = evenly(len(problem.frequency), _SAMPLE)
    if result and verdict:
        badness = np.nan_to_num(verdict.misfit) + 1e12 * verdict.unsteady.any(axis=1)
        worst = result.problem.frequency[np.argsort(badness)[-_SAMPLE // 2 :]]
        chosen = np.union1d(chosen, np.searchsorted(problem.frequency, worst))
    return problem.at(chosen)


def unexplained(result: Fit) -> float:
    """All that the fit leaves unexplained, as one relative error. Without repeats, noise may be misfit too."""
    problem = result.problem
    noise = relative_noise(result.normal.trial) / (_NOISE_AS_MISFIT if problem.scatter_freedom else 1)
    return float(np.linalg.norm([problem.uncertainty.min(), problem.excess_variance.model, noise]))


def acceptable(result: Fit, verdict: Verdict) -> bool:
    problem, rough = result.problem, result.problem.excess_variance
    if problem.strict:
        return verdict.passed
    checked = _MOST_WITH_HARMONICS if problem.law.detects_peak else _MOST_IF_CHECKED
    allowed = (
        checked if np.median(problem.redundancy) >= _WELL_CHECKED and not problem.given_junction else _MOST_STANDARDS
    )
    stated = _BEYOND_STATED * np.median(problem.stated_uncertainty[problem.known & problem.of_standards])
    most = max(np.hypot(allowed, rough.response_error(_HARMONICS_AT)), stated)
    return bool(
        verdict.tolerable and rough.standards < most and rough.model < _MOST_MODEL and rough.by_level < _MOST_BY_LEVEL
    )


def _refit(problem: Problem) -> Fit | None:
    """The fit, if it is acceptable."""
    with suppress(np.linalg.LinAlgError):
        result = fit(problem)
        return result if acceptable(result, judge(result.normal)) else None
    return None


def _outstanding(result: Fit | None) -> list[int]:
    """The standards whose own error would explain most of the misfit."""
    if result is None or result.problem.strict:
        return []
    standards = np.flatnonzero(result.problem.known & result.problem.present.any(axis=0))
    gains = np.nan_to_num(standing_out(result.normal.trial, standards))
    return standards[gains > gains.max() - _AS_LIKELY].tolist() if gains.max(initial=0) > _STANDS_OUT else []


def _promising(problems: dict[Key, Problem]) -> list[Key]:
    """Those worth a full fit, best first, going by a quick one with the laws held at their first guess."""
    costs = {}
    for key, problem in problems.items():
        few = problem.at(evenly(len(problem.frequency), _QUICK_FREQUENCIES))
        with suppress(np.linalg.LinAlgError):
            if problem.redundancy.min() >= 1:  # otherwise it could not fail, and passing would mean nothing
                costs[key] = few.search(starting_laws(problem), ROUGH_LAWS).cost.mean()
    least = min(costs.values(), default=0)
    return sorted((key for key, cost in costs.items() if cost < _PROMISING * least + _BY_CHANCE), key=costs.__getitem__)


def _candidates(problem: Problem, suspects: list[int]) -> list[int]:
    return sorted(
        _promising({standard: problem.without(standard) for standard in suspects or range(len(problem.names))})
    )


def _without_each(problem: Problem, candidates: list[int]) -> dict[int, Fit]:
    """The acceptable refits, by the standard left out. Those that leave far more unexplained than the best are not."""
    refits = {one: result for one in candidates if (result := _refit(problem.without(one)))}
    least = min(map(unexplained, refits.values()), default=0)
    return {standard: result for standard, result in refits.items() if unexplained(result) < _AS_SMOOTH * least}


def _swap(problem: Problem, reach: float, size: float) -> tuple[int, int] | None:
    """Two standards within `reach` of each other, whose exchange leaves less than `size` unexplained."""
    apart = np.abs(problem.defined[:, :, None] - problem.defined[:, None]).mean(axis=0)
    pairs = [(a, b) for a, b in combinations(range(len(problem.names)), 2) if problem.known[a] or problem.known[b]]
    if not (pairs := [pair for pair in pairs if apart[pair] < reach]):
        return None
    few, laws = problem.at(evenly(len(problem.frequency), _SWAP_FREQUENCIES)), starting_laws(problem)
    pairs.sort(key=lambda pair: few.swapped(*pair).search(laws, ROUGH_LAWS).cost.sum())
    swapped = {pair: problem.swapped(*pair) for pair in pairs[:_SWAPS_TRIED]}
    return next(
        (pair for pair in _promising(swapped) if (new := _refit(swapped[pair])) and unexplained(new) < size), None
    )


def _passes_for_noise(result: Fit) -> bool:
    """With no repeats and no excess variance, the noise comes from the residuals, and can hide a wrong standard."""
    problem = _sample(result.problem)
    if (
        problem.scatter_freedom
        or not problem.residuals_tell_noise
        or (problem.redundancy - problem.ratios).sum() < _SAMPLE
    ):
        return False
    return any(
        CLEARLY_SMOOTHER * unexplained(refit) < unexplained(result)
        for refit in _without_each(problem, _candidates(problem, [])).values()
    )


def rejection(whole: Problem, kit: Kit, result: Fit | None, verdict: Verdict | None) -> CalibrationRejected | None:
    """None if the fit is to be kept. `result` and `verdict` are None where no fit was possible."""
    problem = _sample(whole, result, verdict)
    suspects: list[int] = []
    if not (result and verdict and acceptable(result, verdict)):
        suspects = _outstanding(result) if verdict and verdict.passed else []
    elif whole.strict:
        if not _passes_for_noise(result):
            return None
    elif not (suspects := _outstanding(result) or ([] if verdict.passed else _outstanding(_refit(problem)))):
        swap = _swap(problem, _NEAR * result.problem.excess_variance.standards, unexplained(result) / CLEARLY_SMOOTHER)
        return _swapped(_lead(result.problem, verdict), problem, swap) if swap else None
    lead = _lead(result.problem if result else whole, verdict)
    candidates = _candidates(problem, suspects)
    # Where no standard stands out, a swap that leaves the bench smooth saves refitting without each.
    smooth = _AS_SMOOTH * np.hypot(problem.least_stated, FIRST_NOISE)
    if len(candidates) > _FEW_SUSPECTS and (swap := _swap(problem, np.inf, smooth)):
        return _swapped(lead, problem, swap)
    refits = _without_each(problem, candidates)
    spare = min((refit.problem.redundancy.sum() for refit in refits.values()), default=0)
    settled = (
        len(refits) == 1 and spare > problem.ratios * len(problem.frequency) and not _outstanding(*refits.values())
    )
    if not settled and (
        swap := _swap(problem, np.inf, _AS_SMOOTH * min(map(unexplained, refits.values()), default=np.inf))
    ):
        return _swapped(lead, problem, swap)
    names = tuple(problem.names[standard] for standard in refits)
    if len(refits) == 1:
        [(standard, refit)] = refits.items()
        unsteady = bool(verdict and verdict.unsteady[:, standard].any() and not verdict.contradicted.any())
        advice = exclude_advice(names[0])
        if len(problem.names) <= _TOO_FEW_TO_SPARE:
            advice += " (which needs another standard in its place)"
        why = cause(problem, kit, standard, refit, unsteady)
        return CalibrationRejected(f"{lead}.\nThe standard {names[0]!r} is to blame. {why}\n{advice}", names)
    if names:
        return CalibrationRejected(
            f"{lead}.\nThe data cannot tell which of {', '.join(map(repr, names))} is to blame. "
            "Check and measure these again, or add a standard.",
            names,
        )
    return CalibrationRejected(
        f"{lead}.\nNo single standard explains it. Check the kind of detector, the kit's values and uncertainties, "
        "the connectors, and that no detector saturates or drifts."
        + " Check the order of the junction's ports, and of the detectors' channels." * bool(whole.given_junction)
        + " Without --strict, a bench that is only rough is accepted." * whole.strict
    )


def exclude_advice(name: str) -> str:
    """In double quotes if it needs any, which every shell takes."""
    return f"Put that right, or leave it out with --exclude {shlex.quote(name).replace(chr(39), chr(34))}"


def _lead(problem: Problem, verdict: Verdict | None) -> str:
    other = " or the given junction" if problem.given_junction else " or the assumption C = 0" * assumes_zero_c(problem)
    lead = f"calibration rejected: the readings contradict the kit{other}"
    doubtful: Array = verdict.doubtful if verdict else np.zeros(0)
    return f"{lead} at {format_bands(problem.frequency, doubtful)}" if doubtful.any() else lead


def _swapped(lead: str, problem: Problem, pair: tuple[int, int]) -> CalibrationRejected:
    first, second = (problem.names[standard] for standard in pair)
    return CalibrationRejected(
        f"{lead}.\n{first!r} and {second!r} appear to be swapped: the fit is sound with the two exchanged. "
        "Measure them again, or exchange their names in the readings.",
        (first, second),
    )
