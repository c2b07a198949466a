"""Telling a mistake from excess variance, for one six-port or two.

Each explanation of the readings is a model: no mistake, one standard wrong, or two exchanged. Each is fitted with an
excess variance of its own, and leaves the relative error s in the n spare equations. A wrong standard takes m of those
up, with an error S of its own. With both sizes at their likeliest, the deviance is

    (n - m) ln s²  +  m ln S²  -  2 ln(prior probability),          m S² = n s0² - (n - m) s²,

where s0 is what is left with no mistake. The least deviance wins. A model whose fit is not acceptable is ruled out.
So is "no mistake" if its fit's own evidence, which is finer than s, overcomes the same prior odds for some standard.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from sixport_daq.calibration.dual.layout import layout_of
from sixport_daq.calibration.dual.lines import fitted_lines, maybe_mirrored
from sixport_daq.calibration.dual.model import Dual
from sixport_daq.calibration.dual.repeating import GENEROUS_STATES, state_uncertainty, with_state_uncertainty
from sixport_daq.calibration.fitting.evidence import relative_noise, standing_out
from sixport_daq.calibration.fitting.fit import ROUGH_LAWS, Fit, fit, starting_laws
from sixport_daq.calibration.judging import thresholds as limit
from sixport_daq.calibration.judging.blame import Explanation, blame
from sixport_daq.calibration.judging.diode_match import with_cause
from sixport_daq.calibration.judging.symmetry import symmetries
from sixport_daq.calibration.judging.verdict import Verdict, judge
from sixport_daq.calibration.known.kit import Kit
from sixport_daq.calibration.known.problem import UNKNOWN, Problem
from sixport_daq.core.arrays import Array, evenly
from sixport_daq.core.errors import CalibrationRejected, InputError
from sixport_daq.core.law import Law

Mistake = tuple[int, ...]  # no standard, the one that is wrong, or the two that are exchanged
_PRIOR_DEVIANCE = -2 * np.log([1, limit.PRIOR_WRONG, limit.PRIOR_EXCHANGED])  # by the number of those standards
_OF_ONE_STANDARD = 3  # equations, as a six-port has three power ratios
_SAMPLE, _DUAL_SAMPLE = 8, 2  # evenly spread frequencies that the refits use; one port adds half as many of the worst
_QUICK_FREQUENCIES, _FIRST_FREQUENCIES, _PAIRS_TRIED = 4, 2, 3  # for quick fits; and the exchanges that get a full one


def acceptable(result: Fit, verdict: Verdict) -> bool:
    """Whether the fit passes its tests, with an excess variance that hardware can have."""
    problem, excess = result.problem, result.problem.excess_variance
    if problem.strict:
        return verdict.passed
    checked = np.median(problem.redundancy) >= limit.WELL_CHECKED and not problem.given_junction
    if_checked = limit.MOST_WITH_HARMONICS if problem.law.detects_peak else limit.MOST_IF_CHECKED
    allowed = np.hypot(if_checked if checked else limit.MOST_STANDARDS, excess.response_error(limit.HARMONICS_AT))
    stated = limit.BEYOND_STATED * np.median(problem.stated_uncertainty[problem.known & problem.of_standards])
    model_holds = excess.model < limit.MOST_MODEL and excess.by_level < limit.MOST_BY_LEVEL
    return bool(verdict.tolerable and excess.standards < max(allowed, stated) and model_holds)


def _is_dual(problem: Problem) -> bool:
    return isinstance(problem.model, Dual)


def _standards(problem: Problem) -> tuple[str, ...]:
    """Each has as many observation groups as the feed has states."""
    return layout_of(problem).connections if _is_dual(problem) else problem.names


def _sample(problem: Problem, result: Fit | None, verdict: Verdict | None) -> Problem:
    chosen = evenly(len(problem.frequency), _DUAL_SAMPLE if _is_dual(problem) else _SAMPLE)
    if result and verdict and not _is_dual(problem):
        badness = np.nan_to_num(verdict.misfit) + 1e12 * verdict.unsteady.any(axis=1)
        worst = result.problem.frequency[np.argsort(badness)[-_SAMPLE // 2 :]]
        chosen = np.union1d(chosen, np.searchsorted(problem.frequency, worst))
    return problem.at(chosen)


def _corrected(problem: Problem, mistake: Mistake) -> Problem:
    """Without the rows of a wrong standard, or with those of two under each other's names."""
    states = len(problem.names) // len(_standards(problem))
    standard = problem.group % len(problem.names) // states  # (rows,)
    if len(mistake) == 1:
        return problem.with_rows(standard != mistake[0])
    first, second = mistake
    group = problem.group + states * np.select([standard == first, standard == second], [1, -1]) * (second - first)
    return problem.with_rows(np.argsort(group, kind="stable"), group)


def _refit(problem: Problem) -> Fit | None:
    """The fit, if it is acceptable."""
    with suppress(np.linalg.LinAlgError):
        result = fit(problem.model.with_scatter(problem))
        return result if acceptable(result, judge(result.normal)) else None
    return None


def _left_in_readings(result: Fit) -> float:
    """Without repeats, noise may be misfit too. A wrong thru or line can pass for a feed that does not repeat."""
    problem = result.problem
    noise = relative_noise(result.normal.trial) / (limit.NOISE_AS_MISFIT if problem.scatter_freedom else 1)
    return float(
        np.linalg.norm([problem.excess_variance.model, noise, _is_dual(problem) and state_uncertainty(problem)])
    )


def _unexplained(result: Fit) -> float:
    """s: all that the fit leaves unexplained, as one relative error."""
    of_standards = max(result.problem.least_stated, result.problem.excess_variance.standards)
    return float(np.hypot(of_standards, _left_in_readings(result)))


def _shows_mirror_image(result: Fit) -> bool:
    """Whether a line's phase runs against its stated delay, although other standards have set the sign."""
    if not _is_dual(result.problem) or layout_of(result.problem).by_lines:
        return False
    return bool(maybe_mirrored(fitted_lines(result), len(result.problem.frequency)).any())


def _deviance(problem: Problem, mistake: Mistake, result: Fit, s0: float) -> float:
    n, s = min(problem.redundancy.sum(), limit.INDEPENDENT), _unexplained(result)
    deviance = n * np.log(s**2) + _PRIOR_DEVIANCE[len(mistake)]
    deviance += _PRIOR_DEVIANCE[1] * _shows_mirror_image(result)  # then that line's entry must be wrong too
    if len(mistake) == 1:
        m = max(n - min(result.problem.redundancy.sum(), limit.INDEPENDENT - _OF_ONE_STANDARD), 1)
        deviance += m * np.log(max((n * (s0 / s) ** 2 - (n - m)) / m, 1))  # m ln(S² / s²)
    return float(deviance)


def _outstanding(result: Fit | None) -> list[int]:
    """The standards whose own error makes the readings more probable than the prior odds against it."""
    if result is None or result.problem.strict or _is_dual(result.problem):
        return []
    standards = np.flatnonzero(result.problem.known & result.problem.present.any(axis=0))
    excess = with_cause(result.normal.trial)
    by_match = limit.MATCH_IN_ONE * excess.by_level * excess.of_match
    gains = np.nan_to_num(standing_out(result.normal.trial, standards, by_match))
    return standards[gains > gains.max() - limit.AS_LIKELY].tolist() if (gains > _PRIOR_DEVIANCE[1]).any() else []


def _may_hide_a_mistake(result: Fit) -> bool:
    """Whether an acceptable fit may have taken up a wrong standard where `_outstanding` does not look.

    With no repeats and no excess variance that is the noise, which then comes from the residuals.
    """
    if _is_dual(problem := result.problem):
        return _left_in_readings(result) >= (limit.HARMLESS_IN_TRL if layout_of(problem).by_lines else limit.HARMLESS)
    spare = (problem.redundancy - problem.ratios)[evenly(len(problem.frequency), _SAMPLE)].sum()
    return bool(problem.strict and not problem.scatter_freedom and problem.residuals_tell_noise and spare >= _SAMPLE)


def _quick_cost(problem: Problem, laws: tuple[Law, ...], first_look: bool = False) -> Array:
    """The mean χ² of a frequency with the laws held; for two ports with a feed that repeats, and one that does not."""
    few = problem.at(evenly(len(problem.frequency), _FIRST_FREQUENCIES if first_look else _QUICK_FREQUENCIES))
    sizes = [GENEROUS_STATES] if first_look else [0.0, GENEROUS_STATES]
    variants = [with_state_uncertainty(few, size) for size in sizes] if _is_dual(few) else [few]
    with suppress(np.linalg.LinAlgError, InputError):
        if _is_dual(few):
            few.model.check_standards(few)
        if problem.redundancy.min() >= 1:  # otherwise it could not fail, and passing would mean nothing
            return np.nan_to_num([variant.search(laws, ROUGH_LAWS).cost.mean() for variant in variants], nan=np.inf)
    return np.full(len(variants), np.inf)


class _Candidate(NamedTuple):
    mistake: Mistake
    problem: Problem  # with that put right
    cost: Array  # of a quick fit


def _candidates(problem: Problem, mistakes: Iterable[Mistake]) -> list[_Candidate]:
    candidates = []
    for mistake in mistakes:
        corrected = _corrected(problem, mistake)
        laws = starting_laws(problem if _is_dual(problem) else corrected)  # two ports take long to guess them anew
        candidates.append(_Candidate(mistake, corrected, _quick_cost(corrected, laws)))
    return candidates


def _promising(
    candidates: list[_Candidate], others: list[_Candidate], most: Array | float = np.inf
) -> list[_Candidate]:
    """Those whose quick fit costs less than `most`, and is near the best of them and of the `others`."""
    least = np.min([one.cost for one in candidates + others] or [np.zeros(1)], axis=0)
    chance = max([limit.BY_CHANCE, *(one.problem.redundancy.mean() for one in candidates)])
    return [one for one in candidates if (one.cost < np.minimum(most, limit.PROMISING * least + chance)).any()]


def _pairs_within(problem: Problem, reach: float) -> list[Mistake]:
    """Of standards whose definitions are nearer to each other than that. Exchanging two unknown loads does no harm."""
    defined, known = problem.defined[..., None], problem.known  # (frequencies, standards, numbers), (standards,)
    if _is_dual(problem):
        layout = layout_of(problem)
        defined, known = layout.inputs(problem.defined)[:, :: len(layout.states)], np.ones(len(layout.connections))
    apart = np.abs(defined[:, :, None] - defined[:, None]).max(axis=-1).mean(axis=0)
    return [(a, b) for a, b in combinations(range(len(known)), 2) if (known[a] or known[b]) and apart[a, b] < reach]


def _pairs_that_frame(problem: Problem, suspect: int) -> list[Mistake]:
    """Exchanges that would make this standard look wrong, as they are nearly symmetries of the rest of the kit."""
    if _is_dual(problem):
        return []
    uncertainty = np.maximum(problem.defined_uncertainty, limit.MOST_STANDARDS)
    uncertainty[suspect] = UNKNOWN
    cycles = [one.cycles for one in symmetries(replace(problem, defined_uncertainty=uncertainty))]
    return [tuple(map(problem.names.index, first)) for first, *more in cycles if len(first) == 2 and not more]


def _worth_a_fit(problem: Problem, suspects: list[int], reach: float) -> list[_Candidate]:
    """Of wrong `suspects`, and of exchanges within `reach`, going by quick fits.

    Any exchange may be the cause of a promising suspect, unless that alone explains all and leaves equations to spare.
    """
    laws, spare = starting_laws(problem), problem.redundancy.mean()
    most = _quick_cost(problem, laws) / limit.CLEARLY_BETTER if suspects and _is_dual(problem) else np.inf
    wrong = _promising(_candidates(problem, ((one,) for one in suspects)), [], most)
    settled = len(wrong) == 1 and spare > 2 * problem.ratios and wrong[0].cost.min() < limit.PROMISING * spare
    if wrong:
        reach = min(reach, limit.NEAR * limit.MOST_STANDARDS) if settled else np.inf
    pairs = _pairs_within(problem, reach)
    pairs += _pairs_that_frame(problem, *wrong[0].mistake) if settled else []
    pairs = sorted({*pairs}, key=lambda pair: _quick_cost(_corrected(problem, pair), laws, first_look=True).min())
    exchanged, gross = _promising(_candidates(problem, pairs[:_PAIRS_TRIED]), []), (limit.GROSS / ROUGH_LAWS) ** 2
    exchanged = [one for one in exchanged if one.cost.min() < gross * spare or _promising([one], wrong)]
    return _promising(wrong, exchanged) + exchanged


def rejection(whole: Problem, kit: Kit, result: Fit | None, verdict: Verdict | None) -> CalibrationRejected | None:
    """None if the fit is to be kept. `result` and `verdict` are None where no fit was possible."""
    sound = result if result and verdict and acceptable(result, verdict) else None
    problem, passed, dual = _sample(whole, result, verdict), bool(verdict and verdict.passed), _is_dual(whole)
    reach = np.inf  # of an exchange that may have passed for excess variance
    if sound and not _shows_mirror_image(sound):
        if dual and not _may_hide_a_mistake(sound):
            return None
        reach = limit.NEAR * sound.problem.excess_variance.standards
    s0, suspects = _unexplained(sound) if sound else limit.GROSS, _outstanding(result if sound or passed else None)
    if sound and not (suspects or passed or dual):  # it fails at a few frequencies, which the sample has
        suspects = _outstanding(_refit(problem))
    if suspects:
        sound = None
    elif not sound or _may_hide_a_mistake(sound):
        suspects = [*range(len(_standards(problem)))]

    fits: dict[Mistake, Fit | None] = {(): sound}
    fits |= {one.mistake: _refit(one.problem) for one in _worth_a_fit(problem, suspects, reach)}
    deviances = {mistake: _deviance(problem, mistake, one, s0) for mistake, one in fits.items() if one}
    ranked = sorted(deviances, key=deviances.__getitem__)
    likely = [mistake for mistake in ranked if deviances[mistake] < deviances[ranked[0]] + limit.AS_LIKELY]
    # If several standards would each mend an acceptable dual fit, too few are left to show any scatter.
    if likely[:1] == [()] or (sound and dual and sum(len(mistake) == 1 for mistake in likely) > 1):
        return None
    names = _standards(problem)
    explanations = [Explanation(tuple(names[n] for n in one), refit) for one in likely if one and (refit := fits[one])]
    return blame(explanations, problem, kit, result.problem if result else whole, verdict)
