"""The joint fit of junction, loads and detector laws (Holt and Hoer 1985; Jachim and Gutscher 1989), from no start.

Minimising the cost alternates with estimating what it holds fixed: the noise σ, the excess variance and the prior Λ.
A pilot at a few frequencies gets the laws roughly right. The fit proper works on a sample of the frequencies, which is
all of them unless there are very many. The rest then join with those estimates held.
"""

from dataclasses import astuple, dataclass, replace

import numpy as np

from sixport_daq.calibration.fitting.cost import State, Trial
from sixport_daq.calibration.fitting.evidence import GENEROUS, learn, with_excess_variance
from sixport_daq.calibration.fitting.law_prior import best_prior
from sixport_daq.calibration.fitting.noise import (
    Repeats,
    averaged_if_undithered,
    below_ceiling,
    noise_ceiling,
    updated_noise,
)
from sixport_daq.calibration.fitting.normal import Normal
from sixport_daq.calibration.fitting.outliers import without_outliers
from sixport_daq.calibration.fitting.selection import first_laws_and_prior, instead_of_outliers, with_effects
from sixport_daq.calibration.fitting.start import first_laws
from sixport_daq.calibration.known.problem import Problem, StartValues
from sixport_daq.core import least_squares
from sixport_daq.core.arrays import evenly, solve_scaled
from sixport_daq.core.law import Law
from sixport_daq.core.least_squares import Damping, Step

_SETTLED, _SETTLED_EACH = 0.05, 0.002  # fall in cost, and further fall for each frequency, that is not worth a step
_NOT_WORTH_DAMPING = 1.0  # expected fall of a step that failed
_DAMPING = Damping(after_gain=1 / 30, after_loss=30, least=1e-7)
_FAR_OFF, _HARDLY_BETTER = 10.0, 0.7  # χ² for each degree of freedom, and the share of the cost that a round leaves
_STEPS_IN_ROUND, _LAST_STEPS = 8, 15
_EARLY_ROUNDS = 4  # in which a high cost may be excess variance yet to be learnt, and the noise takes full strides
NOISE_ABOUT_RIGHT, _NOISE_SETTLED = 0.3, 0.03  # change of ln σ
_EXCESS_VARIANCE_SETTLED = 0.15  # relative change

ROUGH_LAWS = 0.01  # relative error of the first guess
_PILOT_FREQUENCIES, _PILOT_ROUNDS = 16, 7
_SAMPLE_FREQUENCIES = 81  # more would only take longer
_ATTEMPTS = 3  # at a search with the final laws and rows
_JOINING_STEPS = 10
_JOINING_DAMPING = 3e-3  # a discrepancy starts from 0 there, and with less the first steps fail
_LAWS_MOVED, _LAWS_MOVED_EACH = 100, 5  # χ², and more for each frequency, by which the laws may move after a search


def minimise(problem: Problem, state: State, steps: int, first_damping: float = 0.0) -> tuple[Normal, bool]:
    """Levenberg-Marquardt on the objective. Also tells whether it settled. κ is found in the trial's problem."""
    normal: Normal | None = None
    tolerance = _SETTLED + _SETTLED_EACH * len(problem.frequency)

    def linearised(trial: Trial) -> Normal:
        nonlocal normal
        if normal is None or normal.trial is not trial:
            normal = None  # two at once would double the memory
            normal = Normal(trial)
        return normal

    def step(before: Trial, damping: float) -> Step[Trial]:
        problem, state, expected = linearised(before).step(damping)
        if damping <= _DAMPING.least * bool(state.discrepancy) and abs(expected) < tolerance:
            return Step(before, 0.0, True)
        trial = Trial(problem, state)
        if state.discrepancy and not before.objective - trial.objective > expected / 2:
            trial = min(trial, linearised(before).relaxed(trial, state.discrepancy), key=lambda one: one.objective)
        gain = before.objective - trial.objective
        return Step(trial, gain, gain < tolerance if gain > 0 else abs(expected) < _NOT_WORTH_DAMPING)

    # With a discrepancy, undamped steps keep failing along a valley of the laws that the readings hardly see.
    damping = _DAMPING._replace(first=first_damping, releases=not state.discrepancy)
    best, settled = least_squares.minimise(Trial(problem, state), step, steps, damping)
    return linearised(best), settled


def stalled(normal: Normal, cost_before: float = 0.0) -> bool:
    """Far from fitting and hardly improving: a wrong standard, on which more steps are wasted."""
    problem = normal.trial.problem
    return normal.trial.cost > max(_FAR_OFF * problem.ratios * len(problem.values), _HARDLY_BETTER * cost_before)


def refine(problem: Problem, state: State, assumed: tuple[Law, ...], rounds: int = 12) -> Normal:
    """Fit, learn from the result, and repeat until all holds still. `assumed` has the noise to fall back on."""
    within_groups, ceiling = problem.scatter_freedom > 0, noise_ceiling(problem, assumed)
    before, learning = np.inf, not problem.strict and not problem.refreshing
    problem, state = with_excess_variance(problem, state, problem.excess_variance)
    for done in range(rounds):
        normal, settled = minimise(problem, state, _STEPS_IN_ROUND)
        problem, state = normal.trial.problem, normal.trial.state
        reduced, early = normal.reduced(), done < _EARLY_ROUNDS
        if stalled(normal, before) and not (early and learning):
            return normal
        before, laws, change = normal.trial.cost, state.laws, 0.0
        if within_groups or problem.residuals_tell_noise:
            freedom = np.trace(solve_scaled(reduced.matrix + state.prior.precision, reduced.matrix))
            laws, change = updated_noise(normal, within_groups, float(freedom), assumed, 1 if early else 0.5)
        prior = state.prior if problem.inherited else best_prior(problem, state, reduced)[0]
        state = replace(state, laws=below_ceiling(problem, laws, ceiling), prior=prior)
        # Excess variance is what the noise does not explain, so the noise must be about right first.
        noise_right = change < NOISE_ABOUT_RIGHT
        if learning and (noise_right or not within_groups or done + 1 >= _EARLY_ROUNDS or stalled(normal)):
            earlier, excess_variance = astuple(problem.excess_variance), learn(Trial(problem, state))
            learning = not (
                np.allclose(earlier, astuple(excess_variance), rtol=_EXCESS_VARIANCE_SETTLED, atol=0) and noise_right
            )
            problem = replace(problem, excess_variance=excess_variance) if learning else problem
        problem, state = with_excess_variance(problem, state, problem.excess_variance)
        if settled and change < _NOISE_SETTLED and not learning:
            break
    return minimise(problem, state, _LAST_STEPS)[0]


@dataclass(frozen=True, eq=False)
class Fit:
    normal: Normal  # at the solution
    found: StartValues | None  # the last search for alternative solutions
    repeats: Repeats | None = None  # if they were averaged before the fit
    outliers: tuple[int, ...] = ()  # the places in the readings of the rows left out

    @property
    def problem(self) -> Problem:
        return self.normal.trial.problem

    @property
    def state(self) -> State:
        return self.normal.trial.state


def starting_laws(problem: Problem) -> tuple[Law, ...]:
    """For a search before any fit, with `ROUGH_LAWS` as its slack."""
    return problem.inherited[0] if problem.inherited else first_laws(problem)


def _pilot(problem: Problem) -> tuple[Normal, tuple[Law, ...]]:
    """The fit at a few frequencies, and the laws that it started from."""
    problem = averaged_if_undithered(problem)[0]
    assumed, prior = first_laws_and_prior(problem)
    pilot = problem.at(evenly(len(problem.frequency), _PILOT_FREQUENCIES))
    found = pilot.search(assumed, ROUGH_LAWS)
    pilot = (
        pilot
        if problem.strict
        else replace(pilot, excess_variance=replace(GENEROUS, wander=pilot.excess_variance.wander))
    )
    return refine(pilot, State(found.pairs, found.gamma, assumed, prior), assumed, _PILOT_ROUNDS), assumed


def _sound(whole: Problem, normal: Normal) -> Problem:
    """The rows to fit, as the laws and the excess variance found so far judge them."""
    return without_outliers(whole.with_estimates_of(normal.trial.problem), normal.trial.state.laws)


def _changed_little(before: State, normal: Normal) -> bool:
    """A search only counts if it ran with laws and noise close to the final ones."""
    state = normal.trial.state
    moved = state.theta - before.theta
    noise_change = max(
        abs(np.log(new.noise(np.array(new.fitted)) / old.noise(np.array(new.fitted))).mean())
        for new, old in zip(state.laws, before.laws, strict=True)
    )
    most = _LAWS_MOVED + _LAWS_MOVED_EACH * len(state.pairs)
    return bool(noise_change < NOISE_ABOUT_RIGHT and moved @ normal.reduced().matrix @ moved < most)


def _learnt(whole: Problem) -> Fit:
    normal, assumed = _pilot(without_outliers(whole, starting_laws(whole), ROUGH_LAWS))
    kept = _sound(whole, normal)
    if not np.isin(normal.trial.problem.row, kept.row).all():
        normal, assumed = _pilot(kept)
    if len(kept.row) < len(whole.row):
        pilot = normal.trial.problem
        at_pilot = whole.with_estimates_of(pilot).at(np.searchsorted(whole.frequency, pilot.frequency))
        with_outliers = averaged_if_undithered(at_pilot)[0]
        if wider := instead_of_outliers(normal.trial, with_outliers):
            normal = refine(with_outliers, wider, assumed, _PILOT_ROUNDS)
    if not stalled(normal):
        normal = with_effects(normal, lambda problem, state: refine(problem, state, assumed, _PILOT_ROUNDS))
    if normal.trial.state.laws[0].needs_history:  # what passed for outliers may be sound now
        kept = _sound(whole, normal)
    before = np.inf
    for left in reversed(range(_ATTEMPTS)):
        state, earlier = normal.trial.state, normal.trial.problem
        problem, repeats = averaged_if_undithered(kept.with_estimates_of(earlier))
        same = np.array_equal(problem.frequency, earlier.frequency)
        found = problem.search(state.laws, earlier=state.pairs if same else None)
        normal = refine(problem, replace(state, pairs=found.pairs, gamma=found.gamma, discrepancy=None), assumed)
        if stalled(normal, before) or not left:
            break
        before, fitted, kept = normal.trial.cost, kept.row, _sound(whole, normal)
        if np.array_equal(kept.row, fitted) and _changed_little(state, normal):
            break
    return Fit(normal, found, repeats, tuple(np.setdiff1d(whole.row, kept.row)))


def _extended(whole: Problem, learnt: Fit) -> Fit:
    kept = _sound(whole, learnt.normal)
    problem, repeats = averaged_if_undithered(kept) if learnt.repeats else (kept, None)
    found = problem.search(learnt.state.laws)
    laws = tuple(
        law if problem.inherited else replace(law, fitted=(float(column.min()), float(column.max())))
        for law, column in zip(learnt.state.laws, problem.values.T, strict=True)
    )
    state = with_excess_variance(
        problem, State(found.pairs, found.gamma, laws, learnt.state.prior), problem.excess_variance
    )[1]
    if state.discrepancy and learnt.state.discrepancy:
        freedom = learnt.state.discrepancy.freedom.mean(axis=0) * problem.present[..., None]
        state = replace(state, discrepancy=replace(state.discrepancy, freedom=freedom))
    normal = minimise(problem, state, _JOINING_STEPS, _JOINING_DAMPING * bool(state.discrepancy))[0]
    return Fit(normal, found, repeats, tuple(np.setdiff1d(whole.row, kept.row)))


def fit(whole: Problem) -> Fit:
    """Raises LinAlgError if the readings are beyond any fit."""
    with np.errstate(all="ignore"):  # far trial steps overflow, and are then turned down
        learnt = _learnt(whole.at(evenly(len(whole.frequency), _SAMPLE_FREQUENCIES)))
        return _extended(whole, learnt) if len(whole.frequency) > _SAMPLE_FREQUENCIES else learnt
