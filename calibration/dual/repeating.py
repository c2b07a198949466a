"""How well the feed's states repeat: the uncertainty of each cell's δ, by the marginal likelihood."""

from dataclasses import replace

import numpy as np

from sixport_daq.calibration.dual.preparation import layout_of
from sixport_daq.calibration.fitting.cost import Trial
from sixport_daq.calibration.fitting.fit import Fit, fit
from sixport_daq.calibration.fitting.learning import common_error
from sixport_daq.calibration.fitting.minimising import minimise
from sixport_daq.calibration.known.problem import Problem
from sixport_daq.core.arrays import evenly

GENEROUS_STATES = 0.05  # to start from, so that a poor switch does not bend the junctions
_SAMPLE, _ROUNDS, _STEPS = 2, 5, 10  # nodes; and rounds, as the evidence is linear only near its own solution
_SETTLED = 0.2  # relative change


def state_uncertainty(problem: Problem) -> float:
    """Of the real and the imaginary part of δ: nepers and radians."""
    return float(problem.defined_uncertainty[layout_of(problem).deltas[0]])


def with_state_uncertainty(problem: Problem, size: float) -> Problem:
    uncertainty = problem.defined_uncertainty.copy()
    uncertainty[layout_of(problem).deltas] = size
    return replace(problem, defined_uncertainty=uncertainty)


def fit_dual(whole: Problem) -> Fit:
    """The one fit, with that uncertainty learnt first on a few nodes."""
    size, deltas = GENEROUS_STATES, layout_of(whole).deltas
    normal = fit(with_state_uncertainty(whole.at(evenly(len(whole.frequency), _SAMPLE)), size)).normal
    for _ in range(_ROUNDS):
        problem, state, before = normal.trial.problem, normal.trial.state, size
        size = common_error(Trial(with_state_uncertainty(problem, 0.0), state), deltas, before)
        if not size or abs(size - before) < _SETTLED * before:
            break
        with np.errstate(all="ignore"):
            normal = minimise(with_state_uncertainty(problem, size), state, _STEPS)[0]
    return fit(with_state_uncertainty(whole, size))
