"""The joint weighted fit of junction, standards and detector laws (Holt and Hoer 1985; Jachim and Gutscher 1989)."""

from dataclasses import dataclass, replace

import numpy as np

from sixport_daq.calibration.laws import Law
from sixport_daq.calibration.noise import below_ceiling, noise_ceiling, updated_noise
from sixport_daq.calibration.normal import Normal, Trial, solve_scaled
from sixport_daq.calibration.problem import Problem, State
from sixport_daq.calibration.search import Found, search
from sixport_daq.calibration.smoothness import best_prior, first_prior
from sixport_daq.calibration.start import first_laws
from sixport_daq.core.arrays import evenly

_PILOT_FREQUENCIES = 16  # enough to get the laws roughly right before all frequencies join
ROUGH_LAWS = 0.01  # relative error of the first guess
_HOPELESS = 30.0  # χ² of one row, which has three degrees of freedom


@dataclass(frozen=True, eq=False)
class Fit:
    normal: Normal  # at the solution
    found: Found | None  # the last search for rival solutions

    @property
    def problem(self) -> Problem:
        return self.normal.trial.problem

    @property
    def state(self) -> State:
        return self.normal.trial.state


def _minimise(problem: Problem, state: State, steps: int) -> tuple[Normal, bool]:
    """Levenberg-Marquardt with the noise and the prior held. Also tells whether it settled."""
    normal, damping = Normal(Trial(problem, state)), 0.0
    for _ in range(steps):
        state, expected = normal.step(damping)
        if not damping and abs(expected) < 0.05:
            return normal, True
        trial = Trial(problem, state)
        if trial.cost < normal.trial.cost:
            gain = normal.trial.cost - trial.cost
            normal, damping = Normal(trial), (damping / 30 if damping > 1e-8 else 0.0)
            if gain < 0.05 + 1e-5 * trial.cost:
                return normal, True
        elif abs(expected) < 1:
            return normal, True
        else:
            damping = max(30 * damping, 1e-7)
    return normal, False


def _hopeless(normal: Normal, cost_before: float) -> bool:
    """Far from fitting and hardly improving: a wrong standard, on which more steps are wasted."""
    return normal.trial.cost > max(_HOPELESS * len(normal.trial.problem.values), 0.7 * cost_before)


def refine(problem: Problem, state: State, assumed: tuple[Law, ...], rounds: int = 12) -> Normal:
    """Fit, learn the noise and the laws' smoothness from the result, and repeat until they hold still."""
    within_cells, ceiling = problem.scatter_freedom > 0, noise_ceiling(problem, assumed)
    before = np.inf
    for _ in range(rounds):
        normal, settled = _minimise(problem, state, steps=8)
        state, reduced = normal.trial.state, normal.reduced()
        if _hopeless(normal, before):
            return normal
        before = normal.trial.cost
        if problem.inherited and not within_cells:
            break
        freedom = np.trace(solve_scaled(reduced.matrix + state.prior.precision, reduced.matrix))
        laws, change = updated_noise(normal, within_cells, float(freedom), assumed)
        prior = state.prior if problem.inherited else best_prior(problem, state, reduced)
        state = replace(state, laws=below_ceiling(problem, laws, ceiling), prior=prior)
        if settled and change < 0.03:
            break
    return _minimise(problem, state, steps=15)[0]


def fit(problem: Problem) -> Fit:
    """Raises LinAlgError if the readings are beyond any fit."""
    with np.errstate(all="ignore"):  # wild trial steps overflow, and are then turned down
        if problem.inherited:
            assumed, prior = problem.inherited
        else:
            assumed = first_laws(problem)
            prior = first_prior(problem, assumed)
        pilot = problem.at(evenly(len(problem.frequency), _PILOT_FREQUENCIES))
        found = search(pilot, assumed, ROUGH_LAWS)
        state = refine(pilot, State(found.pairs, found.gamma, assumed, prior), assumed, rounds=5).trial.state
        earlier = state.pairs if len(pilot.frequency) == len(problem.frequency) else None
        before = np.inf
        for _ in range(3):
            found = search(problem, state.laws, earlier=earlier)
            normal = refine(problem, replace(state, pairs=found.pairs, gamma=found.gamma), assumed)
            if _hopeless(normal, before):
                break
            before = normal.trial.cost
            drift = normal.trial.state.law_parameters - state.law_parameters
            noise_change = max(
                abs(np.log(new.noise(np.array(new.fitted)) / old.noise(np.array(new.fitted))).mean())
                for new, old in zip(normal.trial.state.laws, state.laws, strict=True)
            )
            state, earlier = normal.trial.state, normal.trial.state.pairs
            # The search only counts if it ran with laws and noise close to the final ones.
            if noise_change < 0.3 and drift @ normal.reduced().matrix @ drift < 5 * len(problem.frequency) + 100:
                break
        return Fit(normal, found)
