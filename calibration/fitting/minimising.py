"""Minimising the cost from a start, in turn with learning what it holds fixed: σ, the excess variance and Λ."""

from dataclasses import astuple, replace

import numpy as np

from sixport_daq.calibration.fitting.cost import State, Trial
from sixport_daq.calibration.fitting.law_prior import best_prior
from sixport_daq.calibration.fitting.learning import learn, with_excess_variance
from sixport_daq.calibration.fitting.noise import below_ceiling, noise_ceiling, updated_noise
from sixport_daq.calibration.fitting.normal import Normal
from sixport_daq.calibration.known.problem import Problem
from sixport_daq.core.arrays import solve_scaled
from sixport_daq.core.law import Law

_SETTLED, _SETTLED_EACH = 0.05, 0.002  # fall in cost, and further fall for each frequency, that is not worth a step
_NOT_WORTH_DAMPING = 1.0  # expected fall of a step that failed
_LEAST_DAMPING, _DAMPING_FACTOR = 1e-7, 30
_HOPELESS, _HARDLY_BETTER = 10.0, 0.7  # χ² for each degree of freedom, and the share of the cost that a round leaves
_STEPS_IN_ROUND, _LAST_STEPS = 8, 15
_EARLY_ROUNDS = 4  # in which a high cost may be excess variance yet to be learnt, and the noise takes full strides
NOISE_ABOUT_RIGHT, _NOISE_SETTLED = 0.3, 0.03  # change of ln σ
_EXCESS_VARIANCE_SETTLED = 0.15  # relative change


def minimise(problem: Problem, state: State, steps: int) -> tuple[Normal, bool]:
    """Levenberg-Marquardt on the objective. Also tells whether it settled. κ is found in the trial's problem."""
    normal, damping, least = Normal(Trial(problem, state)), 0.0, 0.0
    tolerance = _SETTLED + _SETTLED_EACH * len(problem.frequency)
    for _ in range(steps):
        problem, state, expected = normal.step(damping)
        if damping <= least and abs(expected) < tolerance:
            return normal, True
        before, trial = normal.trial, Trial(problem, state)
        if state.discrepancy and not before.objective - trial.objective > expected / 2:
            trial = min(trial, normal.relaxed(trial, state.discrepancy), key=lambda one: one.objective)
        if (gain := before.objective - trial.objective) > 0:
            del normal  # two at once would double the memory
            normal = Normal(trial)
            damping = damping / _DAMPING_FACTOR if damping > _DAMPING_FACTOR * _LEAST_DAMPING else least
            if gain < tolerance:
                return normal, True
        elif abs(expected) < _NOT_WORTH_DAMPING:
            return normal, True
        else:
            # With a discrepancy, undamped steps keep failing along a valley of the laws that the readings hardly see.
            damping, least = max(_DAMPING_FACTOR * damping, _LEAST_DAMPING), _LEAST_DAMPING * bool(state.discrepancy)
    return normal, False


def hopeless(normal: Normal, cost_before: float = 0.0) -> bool:
    """Far from fitting and hardly improving: a wrong standard, on which more steps are wasted."""
    problem = normal.trial.problem
    return normal.trial.cost > max(_HOPELESS * problem.ratios * len(problem.values), _HARDLY_BETTER * cost_before)


def refine(problem: Problem, state: State, assumed: tuple[Law, ...], rounds: int = 12) -> Normal:
    """Fit, learn from the result, and repeat until all holds still. `assumed` has the noise to fall back on."""
    within_groups, ceiling = problem.scatter_freedom > 0, noise_ceiling(problem, assumed)
    before, learning = np.inf, not problem.strict and not problem.refreshing
    problem, state = with_excess_variance(problem, state, problem.excess_variance)
    for done in range(rounds):
        normal, settled = minimise(problem, state, _STEPS_IN_ROUND)
        problem, state, reduced, early = (
            normal.trial.problem,
            normal.trial.state,
            normal.reduced(),
            done < _EARLY_ROUNDS,
        )
        if hopeless(normal, before) and not (early and learning):
            return normal
        before, laws, change = normal.trial.cost, state.laws, 0.0
        if within_groups or problem.residuals_tell_noise:
            freedom = np.trace(solve_scaled(reduced.matrix + state.prior.precision, reduced.matrix))
            laws, change = updated_noise(normal, within_groups, float(freedom), assumed, 1 if early else 0.5)
        prior = state.prior if problem.inherited else best_prior(problem, state, reduced)[0]
        state = replace(state, laws=below_ceiling(problem, laws, ceiling), prior=prior)
        # Excess variance is what the noise does not explain, so the noise must be about right first.
        noise_right = change < NOISE_ABOUT_RIGHT
        if learning and (noise_right or not within_groups or done + 1 >= _EARLY_ROUNDS or hopeless(normal)):
            earlier, excess_variance = astuple(problem.excess_variance), learn(Trial(problem, state))
            learning = not (
                np.allclose(earlier, astuple(excess_variance), rtol=_EXCESS_VARIANCE_SETTLED, atol=0) and noise_right
            )
            problem = replace(problem, excess_variance=excess_variance) if learning else problem
        problem, state = with_excess_variance(problem, state, problem.excess_variance)
        if settled and change < _NOISE_SETTLED and not learning:
            break
    return minimise(problem, state, _LAST_STEPS)[0]
