"""The joint weighted fit of junction, standards and detector laws (Holt and Hoer 1985; Jachim and Gutscher 1989)."""

from dataclasses import astuple, dataclass, replace

import numpy as np

from sixport_daq.calibration.fitting.conditions import FREQUENCY_TERMS, following_frequency, following_temperature
from sixport_daq.calibration.fitting.noise import below_ceiling, noise_ceiling, updated_noise
from sixport_daq.calibration.fitting.normal import Normal, Trial, solve_scaled
from sixport_daq.calibration.fitting.readout import Repeats, averaged_if_undithered
from sixport_daq.calibration.fitting.roughness import GENEROUS, learn, with_roughness
from sixport_daq.calibration.fitting.search import Found, search
from sixport_daq.calibration.fitting.smoothness import best_prior, first_prior
from sixport_daq.calibration.fitting.start import first_laws
from sixport_daq.calibration.fitting.wild import without_wild
from sixport_daq.calibration.known.problem import Prior, Problem, State
from sixport_daq.calibration.model.laws import Law
from sixport_daq.core.arrays import evenly

_PILOT_FREQUENCIES = 16  # enough to get the laws roughly right before all frequencies join
ROUGH_LAWS = 0.01  # relative error of the first guess
_LEARNT_FROM = 81  # frequencies that noise, roughness and smoothness are learnt from; more would only take longer
_SETTLED, _SETTLED_EACH = 0.05, 0.002  # fall in cost, and further fall for each frequency, that is not worth a step
_LEAST_DAMPING = 1e-7
_HOPELESS = 30.0  # χ² of one row, which has three degrees of freedom


@dataclass(frozen=True, eq=False)
class Fit:
    normal: Normal  # at the solution
    found: Found | None  # the last search for rival solutions
    repeats: Repeats | None = None  # if they were averaged before the fit
    wild: tuple[int, ...] = ()  # the places in the readings of the rows left out

    @property
    def problem(self) -> Problem:
        return self.normal.trial.problem

    @property
    def state(self) -> State:
        return self.normal.trial.state


def _minimise(problem: Problem, state: State, steps: int) -> tuple[Normal, bool]:
    """Levenberg-Marquardt with the noise and the prior held. Also tells whether it settled."""
    normal, damping, least = Normal(Trial(problem, state)), 0.0, 0.0
    tolerance = _SETTLED + _SETTLED_EACH * len(problem.frequency)
    for _ in range(steps):
        state, expected = normal.step(damping)
        if damping <= least and abs(expected) < tolerance:
            return normal, True
        before, trial = normal.trial, Trial(problem, state)
        if state.lack and not before.objective - trial.objective > expected / 2:
            trial = min(trial, normal.relaxed(trial, state.lack), key=lambda one: one.objective)
        if (gain := before.objective - trial.objective) > 0:
            del normal  # two at once would double the memory
            normal, damping = Normal(trial), (damping / 30 if damping > 30 * _LEAST_DAMPING else least)
            if gain < tolerance:
                return normal, True
        elif abs(expected) < 1:
            return normal, True
        else:
            # With a lack, undamped steps keep failing along a valley of the laws that the readings hardly see.
            damping, least = max(30 * damping, _LEAST_DAMPING), _LEAST_DAMPING * bool(state.lack)
    return normal, False


def _hopeless(normal: Normal, cost_before: float) -> bool:
    """Far from fitting and hardly improving: a wrong standard, on which more steps are wasted."""
    return normal.trial.cost > max(_HOPELESS * len(normal.trial.problem.values), 0.7 * cost_before)


def refine(problem: Problem, state: State, assumed: tuple[Law, ...], rounds: int = 12) -> Normal:
    """Fit, learn noise, roughness and the laws' smoothness from the result, and repeat until they hold still."""
    within_cells, ceiling = problem.scatter_freedom > 0, noise_ceiling(problem, assumed)
    before, learning = np.inf, not problem.strict and not problem.anchor
    problem, state = with_roughness(problem, state, problem.roughness)
    for done in range(rounds):
        normal, settled = _minimise(problem, state, steps=8)
        state, reduced = normal.trial.state, normal.reduced()
        if _hopeless(normal, before) and (done > 3 or not learning):
            return normal
        before, laws, change = normal.trial.cost, state.laws, 0.0
        if within_cells or not problem.inherited:
            freedom = np.trace(solve_scaled(reduced.matrix + state.prior.precision, reduced.matrix))
            laws, change = updated_noise(normal, within_cells, float(freedom), assumed, 1 if done < 4 else 0.5)
        prior = state.prior if problem.inherited else best_prior(problem, state, reduced)[0]
        state = replace(state, laws=below_ceiling(problem, laws, ceiling), prior=prior)
        # Roughness is what the noise does not explain, so the noise must be about right first.
        if learning and (change < 0.3 or not within_cells or done > 2 or _hopeless(normal, 0)):
            earlier, roughness = astuple(problem.roughness), learn(Trial(problem, state))
            learning = not (np.allclose(earlier, astuple(roughness), rtol=0.15, atol=0) and change < 0.3)
            problem = replace(problem, roughness=roughness) if learning else problem
        problem, state = with_roughness(problem, state, problem.roughness)
        if settled and change < 0.03 and not learning:
            break
    return _minimise(problem, state, steps=15)[0]


def _first_state(problem: Problem) -> tuple[tuple[Law, ...], Prior]:
    if problem.inherited:
        return problem.inherited
    laws = following_temperature(problem, first_laws(problem))
    return laws, first_prior(problem, laws)


def _pilot(problem: Problem) -> tuple[Normal, tuple[Law, ...]]:
    """The fit at a few frequencies, and the laws that it started from."""
    assumed, prior = _first_state(problem)
    pilot = problem.at(evenly(len(problem.frequency), _PILOT_FREQUENCIES))
    found = search(pilot, assumed, ROUGH_LAWS)
    pilot = pilot if problem.strict else replace(pilot, roughness=GENEROUS)
    return refine(pilot, State(found.pairs, found.gamma, assumed, prior), assumed, rounds=7), assumed


def _sound(whole: Problem, normal: Normal) -> Problem:
    """The rows to fit, as the laws and the roughness found so far judge them."""
    whole = replace(whole, roughness=normal.trial.problem.roughness)
    return without_wild(whole, normal.trial.state.laws)


def _changed_little(before: State, normal: Normal) -> bool:
    """A search only counts if it ran with laws and noise close to the final ones."""
    state = normal.trial.state
    drift = state.law_parameters - before.law_parameters
    noise_change = max(
        abs(np.log(new.noise(np.array(new.fitted)) / old.noise(np.array(new.fitted))).mean())
        for new, old in zip(state.laws, before.laws, strict=True)
    )
    return bool(noise_change < 0.3 and drift @ normal.reduced().matrix @ drift < 5 * len(state.pairs) + 100)


def _learnt(whole: Problem) -> Fit:
    plain = whole.inherited[0] if whole.inherited else first_laws(whole)
    kept = without_wild(whole, plain, ROUGH_LAWS)
    normal, assumed = _pilot(averaged_if_undithered(kept)[0])
    kept = _sound(whole, normal)
    if not np.isin(normal.trial.problem.row, kept.row).all():
        normal, assumed = _pilot(averaged_if_undithered(kept)[0])
    for terms in FREQUENCY_TERMS:
        if _hopeless(normal, 0) or not (wider := following_frequency(normal, terms)):
            break
        normal = refine(normal.trial.problem, wider, assumed, rounds=7)
    before = np.inf
    for attempt in range(3):
        state, earlier = normal.trial.state, normal.trial.problem
        problem, repeats = averaged_if_undithered(replace(kept, roughness=earlier.roughness))
        same = np.array_equal(problem.frequency, earlier.frequency)
        found = search(problem, state.laws, earlier=state.pairs if same else None)
        normal = refine(problem, replace(state, pairs=found.pairs, gamma=found.gamma, lack=None), assumed)
        if _hopeless(normal, before) or attempt == 2:
            break
        before, fitted, kept = normal.trial.cost, kept.row, _sound(whole, normal)
        if np.array_equal(kept.row, fitted) and _changed_little(state, normal):
            break
    return Fit(normal, found, repeats, tuple(np.setdiff1d(whole.row, kept.row)))


def _extended(whole: Problem, learnt: Fit) -> Fit:
    """The fit at all frequencies, with the noise, roughness and smoothness that were learnt at some."""
    kept = _sound(whole, learnt.normal)
    problem, repeats = averaged_if_undithered(kept) if learnt.repeats else (kept, None)
    found = search(problem, learnt.state.laws)
    laws = tuple(
        law if problem.inherited else replace(law, fitted=(float(column.min()), float(column.max())))
        for law, column in zip(learnt.state.laws, problem.values.T, strict=True)
    )
    state = with_roughness(problem, State(found.pairs, found.gamma, laws, learnt.state.prior), problem.roughness)[1]
    if state.lack and learnt.state.lack:
        freedom = learnt.state.lack.freedom.mean(axis=0) * (problem.rows_in_cell > 0)[..., None]
        state = replace(state, lack=replace(state.lack, freedom=freedom))
    return Fit(_minimise(problem, state, steps=10)[0], found, repeats, tuple(np.setdiff1d(whole.row, kept.row)))


def fit(whole: Problem) -> Fit:
    """Raises LinAlgError if the readings are beyond any fit."""
    with np.errstate(all="ignore"):  # wild trial steps overflow, and are then turned down
        learnt = _learnt(whole.at(evenly(len(whole.frequency), _LEARNT_FROM)))
        return _extended(whole, learnt) if len(whole.frequency) > _LEARNT_FROM else learnt
