"""Finding out why a fit was rejected, by refitting with one standard left out or two exchanged."""

import shlex
from contextlib import suppress
from itertools import combinations
from typing import TypeVar

import numpy as np

from sixport_daq.calibration.fit import ROUGH_LAWS, Fit, fit
from sixport_daq.calibration.kit import Kit
from sixport_daq.calibration.noise import typical_noise
from sixport_daq.calibration.normal import Residuals
from sixport_daq.calibration.problem import Problem
from sixport_daq.calibration.search import cell_powers, search
from sixport_daq.calibration.start import first_laws
from sixport_daq.calibration.verdict import Verdict, judge
from sixport_daq.core.arrays import Array, evenly
from sixport_daq.core.errors import CalibrationRejected
from sixport_daq.core.model import to_forms
from sixport_daq.core.solver import solve_powers
from sixport_daq.core.units import format_bands, with_prefix

_SAMPLE = 8  # frequencies of each sort (worst, evenly spread) that the refits use
_CLEARLY_QUIETER = 3.0
Key = TypeVar("Key")


def _sample(problem: Problem, verdict: Verdict | None) -> Problem:
    chosen = evenly(len(problem.frequency), _SAMPLE)
    if verdict:
        badness = np.nan_to_num(verdict.misfit) + 1e12 * verdict.unsteady.any(axis=1)
        chosen = np.union1d(chosen, np.argsort(badness)[-_SAMPLE // 2 :])
    return problem.at(chosen)


def _passing(problem: Problem) -> Fit | None:
    """The fit, if it passes."""
    try:
        result = fit(problem)
        return result if judge(result.normal).passed else None
    except np.linalg.LinAlgError:
        return None


def _promising(problems: dict[Key, Problem]) -> list[Key]:
    """Those worth a full fit, best first, going by a quick one with the laws held at their first guess."""
    costs = {}
    for key, problem in problems.items():
        few = problem.at(evenly(len(problem.frequency), 4))
        with suppress(np.linalg.LinAlgError):
            if problem.redundancy.min() >= 1:  # otherwise it could not fail, and passing would mean nothing
                costs[key] = search(few, first_laws(problem), ROUGH_LAWS).cost.mean()
    least = min(costs.values(), default=0)
    return sorted((key for key, cost in costs.items() if cost < 10 * least + 30), key=costs.__getitem__)


def _noise(result: Fit, problem: Problem) -> float:
    return typical_noise(problem, result.state.laws)


def _without_each(problem: Problem) -> dict[int, Fit]:
    """The refits that pass, by the standard left out. Those that pass only by claiming far more noise are dropped."""
    reduced = {standard: problem.without(standard) for standard in range(len(problem.names))}
    refits = {s: result for s in sorted(_promising(reduced)) if (result := _passing(reduced[s]))}
    quietest = min((_noise(result, problem) for result in refits.values()), default=0)
    return {s: result for s, result in refits.items() if _noise(result, problem) < 2 * quietest}


def hides_a_misfit(result: Fit) -> bool:
    """With no repeats, the noise comes from the residuals, and a wrong standard can pass for it."""
    problem = _sample(result.problem, None)
    if result.problem.scatter_freedom or problem.inherited or (problem.redundancy - 3).sum() < _SAMPLE:
        return False
    refits = _without_each(problem).values()
    return any(_CLEARLY_QUIETER * _noise(refit, problem) < _noise(result, problem) for refit in refits)


def _cause(problem: Problem, kit: Kit, standard: int, refit: Fit, verdict: Verdict | None) -> str:
    """What the other standards say that this one was."""
    merged, weight, _ = cell_powers(problem, refit.state.laws)
    forms = to_forms(refit.state.pairs).transpose(1, 2, 0)
    measured = solve_powers(forms, merged[:, standard].T, 1 / weight[:, standard].T).gamma

    def miss(gamma: Array) -> float:
        return float(np.sqrt(np.nanmean(np.abs(measured - gamma) ** 2)))

    distance = miss(problem.defined[:, standard])
    close = min(0.03, distance / 5)
    _, power, sigma = problem.powers(refit.state.laws)
    scatter = Residuals(power, 1 / sigma, problem.per_row(merged)).values[problem.cell % len(problem.names) == standard]
    if np.mean(scatter**2) > 3 or (verdict and not verdict.contradicted.any()):
        return "Its readings changed while it was connected: a loose connection. Tighten it and measure it again."
    for other, name in enumerate(problem.names):
        if other != standard and miss(refit.state.gamma[:, other]) < close:
            return f"It reads the same as {name!r}: that standard was probably measured twice."
    definition = kit.standards[problem.names[standard]]
    factors = {1e-3: "unit", 1e3: "unit", 1e-6: "unit", 1e6: "unit", 0.5: "one-way value", 2.0: "one-way value"}
    factors |= {1 / 0.299792458: "unit (ps or mm)", 0.299792458: "unit (ps or mm)"}
    for factor, what in factors.items() if definition.delay else ():
        delay = factor * definition.delay
        changed = definition.model_copy(update={"offset_delay": delay, "offset_length": 0.0})
        if miss(changed.modelled_gamma(problem.frequency)) < close:
            return (
                f"It fits a delay of {with_prefix(delay, 's')}, not the kit's {with_prefix(definition.delay, 's')}: "
                f"check the {what} of its offset."
            )
    likely = "a loose or dirty connection, or too small an `uncertainty`" if distance < 0.1 else "another device"
    return f"It measures {distance:.3f} away from its definition: {likely}, or a wrong entry in the kit."


def _swap(problem: Problem) -> tuple[int, int] | None:
    pairs = [(a, b) for a, b in combinations(range(len(problem.names)), 2) if problem.known[a] or problem.known[b]]
    few = problem.at(evenly(len(problem.frequency), 2))
    laws = first_laws(problem)
    pairs.sort(key=lambda pair: search(few.swapped(*pair), laws, ROUGH_LAWS).cost.sum())
    swapped = {pair: problem.swapped(*pair) for pair in pairs[:3]}
    return next((pair for pair in _promising(swapped) if _passing(swapped[pair])), None)


def rejection(whole: Problem, kit: Kit, verdict: Verdict | None) -> CalibrationRejected:
    lead = "calibration rejected: the readings contradict the kit"
    if whole.zero_c:
        lead += " or the assumption C = 0"
    if verdict and not verdict.passed:
        lead += f" at {format_bands(whole.frequency, verdict.contradicted | verdict.unsteady.any(axis=1))}"
    problem = _sample(whole, verdict)
    with np.errstate(all="ignore"):
        refits = _without_each(problem)
        spare = min((refit.problem.redundancy.sum() for refit in refits.values()), default=0)
        swap = None if len(refits) == 1 and spare > 3 * len(problem.frequency) else _swap(problem)
        if swap:
            first, second = (problem.names[standard] for standard in swap)
            return CalibrationRejected(
                f"{lead}.\n{first!r} and {second!r} appear to be swapped: the fit is sound with the two exchanged. "
                "Measure them again, or exchange their names in the readings.",
                (first, second),
            )
        names = tuple(problem.names[standard] for standard in refits)
        if len(refits) == 1:
            [(standard, refit)] = refits.items()
            cause = _cause(problem, kit, standard, refit, verdict)
            advice = f"Put that right, or leave it out with --exclude {shlex.quote(names[0]).replace(chr(39), chr(34))}"
            if len(problem.names) <= 5:
                advice += " (which needs another standard in its place)"
            return CalibrationRejected(f"{lead}.\nThe standard {names[0]!r} is to blame. {cause}\n{advice}", names)
    if names:
        return CalibrationRejected(
            f"{lead}.\nThe data cannot tell which of {', '.join(map(repr, names))} is to blame. "
            "Check and measure these again, or add a standard.",
            names,
        )
    return CalibrationRejected(
        f"{lead}.\nNo single standard explains it. Check the kind of detector, the kit's values and uncertainties, "
        "the connectors, and that no detector saturates or drifts."
    )
