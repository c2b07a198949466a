"""How well the feed's states repeat, and how alike lines and their launches are, by the marginal likelihood."""

from dataclasses import replace

import numpy as np

from sixport_daq.calibration.dual.layout import layout_of, ways_through
from sixport_daq.calibration.dual.lines import fitted_lines
from sixport_daq.calibration.fitting.cost import Trial
from sixport_daq.calibration.fitting.evidence import common_errors
from sixport_daq.calibration.fitting.fit import Fit, fit, minimise
from sixport_daq.calibration.known.problem import Problem
from sixport_daq.core.arrays import Array, evenly

# To start from, so that a poor switch or an odd line does not bend the junctions.
GENEROUS_STATES, _GENEROUS_LINES = 0.05, 0.02
_MOST_SCATTER = 0.05  # of ρ and of a launch; more is left to the excess variance, and judged as a fault of the kit
_STUDENT = 2.5  # over the spare lines: what Student's distribution adds to a variance, as each line gives two numbers
_SAMPLE, _SAMPLE_WITH_LINES = 2, 4  # frequencies; a line's impedance does not show where it is a half wave long
_ROUNDS, _STEPS = 5, 10  # the evidence is linear only near its own solution
_SETTLED = 0.2  # relative change


def state_uncertainty(problem: Problem) -> float:
    """Of the real and the imaginary part of δ: nepers and radians."""
    return float(problem.defined_uncertainty[layout_of(problem).deltas[0]])


def line_scatter(problem: Problem) -> float:
    """Of each line's own ρ."""
    return float(problem.defined_uncertainty[layout_of(problem).scattered].max(initial=0))


def launch_scatter(problem: Problem) -> Array:
    """(frequencies,) of the real and the imaginary part of each launch's ε."""
    layout = layout_of(problem)
    each = layout.weights(problem.defined) * problem.defined_uncertainty
    return np.asarray(each[:, layout.launches].max(axis=1, initial=0))


def _with_size(problem: Problem, loads: Array, size: float) -> Problem:
    uncertainty = problem.defined_uncertainty.copy()
    uncertainty[loads] = size
    return replace(problem, defined_uncertainty=uncertainty)


def with_state_uncertainty(problem: Problem, size: float) -> Problem:
    return _with_size(problem, layout_of(problem).deltas, size)


def _sized(problem: Problem, sizes: Array) -> Problem:
    for loads, size in zip(_groups(problem), sizes, strict=True):
        problem = _with_size(problem, loads, size)
    return problem


def _groups(problem: Problem) -> tuple[Array, Array, Array]:
    layout = layout_of(problem)
    return layout.deltas, layout.scattered, layout.launches


def _turn(result: Fit, launch: float) -> float:
    """The size of the thru's φ, which no fit can see, for an ε of this size.

    Two parasitic reactances would give 2 ε: less if the lines' phases keep closer than that to their stated delays.
    """
    lines, most = fitted_lines(result), 2 * launch
    stated, phase = np.nan_to_num([[0, 0], *([line.stated, line.phase[-1]] for line in lines)]).T
    design = np.column_stack([np.ones_like(stated), stated * lines[0].rate[-1]])
    left = phase - design @ np.linalg.lstsq(design, phase)[0]
    return float(min(most, np.sqrt((left @ left + most**2) / len(lines))))


def with_scatter(whole: Problem) -> Problem:
    """With the sizes of δ, of each line's ρ and of the launches, as fits at a few frequencies show them."""
    layout = layout_of(whole)
    spare = len(ways_through(whole, layout)) - 1 - layout.by_lines  # lines; TRL itself takes one
    generous = np.array([GENEROUS_STATES, *[_GENEROUS_LINES * (spare > 0 and not whole.strict)] * 2])
    generous *= [len(loads) > 0 for loads in _groups(whole)]
    sizes, learnt = generous.copy(), np.flatnonzero(generous)
    groups = [_groups(whole)[place] for place in learnt]
    sample = evenly(len(whole.frequency), _SAMPLE_WITH_LINES if sizes[1:].any() else _SAMPLE)
    normal = (first := fit(_sized(whole.at(sample), sizes))).normal
    for _ in range(_ROUNDS):
        problem, state, before = normal.trial.problem, normal.trial.state, sizes.copy()
        trial = Trial(_sized(problem, 0 * sizes), state)
        sizes[learnt] = common_errors(trial, groups, np.where(sizes, sizes, generous)[learnt])
        if not sizes.any() or np.allclose(sizes, before, rtol=_SETTLED, atol=0):
            break
        problem = _sized(problem, sizes)
        state = replace(state, gamma=np.where(problem.uncertainty > 0, state.gamma, problem.defined))
        with np.errstate(all="ignore"):
            normal = minimise(problem, state, _STEPS)[0]
    turn, allowance = sizes[-1] and _turn(first, sizes[-1]), np.sqrt(1 + _STUDENT / max(spare, 1))
    sizes[1:] = np.minimum(allowance * sizes[1:], _MOST_SCATTER)
    return _with_size(_sized(whole, sizes), layout.turns, allowance * turn)
