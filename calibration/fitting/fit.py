"""The joint fit of junction, loads and detector laws (Holt and Hoer 1985; Jachim and Gutscher 1989), from no start.

A pilot at a few frequencies gets the laws roughly right. The fit proper learns noise, excess variance and smoothness on
a sample of the frequencies, which is all of them unless there are very many. The rest then join with those held.
"""

from dataclasses import dataclass, replace

import numpy as np

from sixport_daq.calibration.fitting.conditions import FREQUENCY_TERMS, following_frequency, following_temperature
from sixport_daq.calibration.fitting.cost import State
from sixport_daq.calibration.fitting.law_prior import first_prior
from sixport_daq.calibration.fitting.learning import GENEROUS, with_excess_variance
from sixport_daq.calibration.fitting.minimising import NOISE_ABOUT_RIGHT, hopeless, minimise, refine
from sixport_daq.calibration.fitting.normal import Normal
from sixport_daq.calibration.fitting.outliers import without_outliers
from sixport_daq.calibration.fitting.readout import Repeats, averaged_if_undithered
from sixport_daq.calibration.fitting.start import first_laws
from sixport_daq.calibration.known.problem import Found, LawPrior, Problem
from sixport_daq.core.arrays import evenly
from sixport_daq.core.law import Law

ROUGH_LAWS = 0.01  # relative error of the first guess
_PILOT_FREQUENCIES, _PILOT_ROUNDS = 16, 7
_SAMPLE_FREQUENCIES = 81  # more would only take longer
_ATTEMPTS = 3  # at a search with the final laws and rows
_JOINING_STEPS = 10
_LAWS_MOVED, _LAWS_MOVED_EACH = 100, 5  # χ², and more for each frequency, by which the laws may move after a search


@dataclass(frozen=True, eq=False)
class Fit:
    normal: Normal  # at the solution
    found: Found | None  # the last search for rival solutions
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


def _first_laws(problem: Problem) -> tuple[tuple[Law, ...], LawPrior]:
    if problem.inherited:
        return problem.inherited
    laws = following_temperature(problem, first_laws(problem))
    return laws, first_prior(problem, laws)


def _pilot(problem: Problem) -> tuple[Normal, tuple[Law, ...]]:
    """The fit at a few frequencies, and the laws that it started from."""
    problem = averaged_if_undithered(problem)[0]
    assumed, prior = _first_laws(problem)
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
    return without_outliers(whole.taught_by(normal.trial.problem), normal.trial.state.laws)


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
    for terms in FREQUENCY_TERMS:
        if hopeless(normal) or not (wider := following_frequency(normal, terms)):
            break
        normal = refine(normal.trial.problem, wider, assumed, _PILOT_ROUNDS)
    before = np.inf
    for left in reversed(range(_ATTEMPTS)):
        state, earlier = normal.trial.state, normal.trial.problem
        problem, repeats = averaged_if_undithered(kept.taught_by(earlier))
        same = np.array_equal(problem.frequency, earlier.frequency)
        found = problem.search(state.laws, earlier=state.pairs if same else None)
        normal = refine(problem, replace(state, pairs=found.pairs, gamma=found.gamma, discrepancy=None), assumed)
        if hopeless(normal, before) or not left:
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
    normal = minimise(problem, state, _JOINING_STEPS)[0]
    return Fit(normal, found, repeats, tuple(np.setdiff1d(whole.row, kept.row)))


def fit(whole: Problem) -> Fit:
    """Raises LinAlgError if the readings are beyond any fit."""
    with np.errstate(all="ignore"):  # wild trial steps overflow, and are then turned down
        learnt = _learnt(whole.at(evenly(len(whole.frequency), _SAMPLE_FREQUENCIES)))
        return _extended(whole, learnt) if len(whole.frequency) > _SAMPLE_FREQUENCIES else learnt
