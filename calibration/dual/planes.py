"""TRL's reference planes, at the ends of a thru that has a length (Marks 1991).

The fit cannot see the thru's own S21: any value fits as well, with the planes somewhere else along the line. So it is
worked out afterwards from the lines' propagation constant, and the planes are moved there.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sixport_daq.calibration.dual.closed_forms import mapped, stepped
from sixport_daq.calibration.dual.delays import Line, lines_found, ratio_covariance
from sixport_daq.calibration.dual.layout import LOSSY, layout_of, ways_through
from sixport_daq.calibration.fitting.cost import State
from sixport_daq.calibration.fitting.fit import Fit, minimise
from sixport_daq.calibration.known.problem import UNKNOWN, Problem
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, as_xy, outer
from sixport_daq.core.feed import S11, S21, S22, in_other_waves

_SCATTERS = np.geomspace(1e-4, 0.2, 23)  # relative, of one line's delay or loss; each is as likely as the next
_USUAL_DELAY, _USUAL_LOSS = 0.002, 0.01  # but between pieces of one line, more than these is ever less likely
_VELOCITY = 0.05  # the relative error of the one that the kit's delays were worked out with
_ROUGH = 0.01  # the least scatter of delays that were only stated roughly
_IN_PROPORTION, _AS_STATED, _ROUGH_LINES = 0.6, 0.1, 0.3  # how likely each kind of kit is
_ARC = 1.5  # times the phase's variance: enough to hold the arc out to two standard deviations
_STEPS, _SMALL = 6, 1e-4


class Thru(NamedTuple):
    """Its S21 is exp(-loss - j phase). Each is (frequencies,), with its standard uncertainty."""

    loss: Array
    phase: Array
    u_loss: Array
    u_phase: Array


def _predicted(seen: Array, noise: Array, models: Array, prior: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation of a number at each frequency, from others `seen` (frequencies, lines).

    Each of the `models` (models, frequencies, 1 + lines, 1 + lines) is a covariance of it and them, and counts by its
    posterior. Lines differ in the same way at all frequencies, so the whole band is no more evidence than one
    frequency.
    """
    tie, among = models[..., 0, 1:], models[..., 1:, 1:] + noise
    weighed, gain = np.moveaxis(np.linalg.solve(among, np.stack(np.broadcast_arrays(seen, tie), axis=-1)), -1, 0)
    deviance = ((weighed * seen).sum(axis=-1) + np.linalg.slogdet(among)[1]).mean(axis=1)
    weight = prior * np.exp((deviance.min() - deviance) / 2)
    each, variance = (gain * seen).sum(axis=-1), models[..., 0, 0] - (gain * tie).sum(axis=-1)
    mean = np.average(each, axis=0, weights=weight)
    return mean, np.sqrt(np.average(np.abs(variance) + (each - mean) ** 2, axis=0, weights=weight))


def _less_thru(covariance: Array) -> Array:
    """From that of the thru and the lines (..., 1 + lines, 1 + lines) to that of the thru, and each line less it."""
    beyond = np.eye(covariance.shape[-1])
    beyond[1:, 0] = -1
    return np.asarray(beyond @ covariance @ beyond.T)


def _of_one_line(sizes: Array, common: float) -> Array:
    """The `models` for pieces of these `sizes` (frequencies, 1 + lines): one relative error for all, one for each."""
    relative = common**2 + np.multiply.outer(_SCATTERS**2, np.eye(sizes.shape[1]))
    return _less_thru(relative[:, None] * outer(sizes))


def _prior(usual: float) -> Array:
    weight = 1 / (1 + (_SCATTERS / usual) ** 2)
    return np.asarray(weight / weight.sum())


def _thru_by_lines(result: Fit, lines: list[Line], stated: Array) -> Thru:
    """`stated` (frequencies,) is the thru's phase by the kit.

    Either the kit's delays are in proportion to the lengths, or the thru's is right and the lines' are rough. The loss
    goes with the phase that each line really has, and so needs neither.
    """
    problem, count = result.problem, len(lines)
    # A line's S21 is free in the fit, which therefore knows nothing of what its ends add to it.
    layout, each = layout_of(problem), _less_thru(np.eye(count + 1))
    noise = ratio_covariance(result) + max(problem.repeatability, problem.excess_variance.standards) ** 2 * each[1:, 1:]
    turn = (layout.weights(problem.defined) * problem.uncertainty)[:, layout.turns[0], None, None]
    passing = np.column_stack([line.passing for line in lines])
    by_kit = np.column_stack([line.rate * line.stated for line in lines])
    beyond = np.where(np.isnan(passing), by_kit, np.column_stack([line.phase for line in lines]))
    sizes = stated[:, None] + np.pad(by_kit, ((0, 0), (1, 0)))
    models = np.concatenate([_of_one_line(sizes, _VELOCITY), _of_one_line(sizes * (np.arange(count + 1) > 0), 0)])
    usual, rough_lines = _prior(_USUAL_DELAY), (_SCATTERS >= _ROUGH) / np.sum(_SCATTERS >= _ROUGH)
    prior = np.append(_IN_PROPORTION * usual, _AS_STATED * usual + _ROUGH_LINES * rough_lines)
    error, u_phase = _predicted(beyond - by_kit, noise, models + turn**2 * each, prior)

    loss, phase = np.nan_to_num(-np.log(np.abs(passing))), stated + error
    rough = np.abs((loss * beyond).sum() / (beyond**2).sum()) + np.sqrt(np.median(noise) / (beyond**2).mean())
    models = _of_one_line(rough * (phase[:, None] + np.pad(beyond, ((0, 0), (1, 0)))), UNKNOWN)
    thru_loss, u_loss = _predicted(loss, noise, models + (LOSSY * turn) ** 2 * each, _prior(_USUAL_LOSS))
    return Thru(thru_loss, phase, u_loss, u_phase)


def _in_other_waves(problem: Problem, state: State, change: Array) -> State:
    """The junctions and the feed, if at both ports (b, a) is `change` (frequencies, 2, 2) times the new (b, a)."""
    layout = layout_of(problem)
    constants = in_other_waves(layout.constants(state.gamma), change, change)
    return replace(state, pairs=state.pairs @ change, gamma=layout.with_constants(state.gamma, constants))


def _along(step: Array, factor: Array) -> Array:
    """The `change` that multiplies every S-parameter by `factor`, in the impedance of a line that reflects `step`."""
    into = stepped(step)
    return np.asarray(into * np.column_stack([factor**-0.5, factor**0.5])[:, None] @ np.linalg.inv(into))


def with_planes_moved(result: Fit) -> tuple[Fit, Thru | None]:
    problem, layout = result.problem, layout_of(result.problem)
    ways = ways_through(problem, layout)
    thru, loads = layout.standards[ways[0]], [layout.load_of(way, S21) for way in ways]
    if not (layout.by_lines and thru.delay):
        return result, None
    by_lines = _thru_by_lines(result, lines_found(result), thru.delay * thru.phase_rate(problem.frequency))
    factor, defined = (
        np.exp(-by_lines.loss - 1j * by_lines.phase) / problem.defined[:, loads[0]],
        problem.defined.copy(),
    )
    defined[:, [load for load in loads if problem.known[load]]] *= factor[:, None]
    change = _along(layout.steps(result.state.gamma)[:, ways].mean(axis=1), factor)
    state = _in_other_waves(problem, result.state, change)
    state.gamma[:, loads] *= factor[:, None]
    alone = np.flatnonzero(~layout.through).tolist()
    for load in {layout.load_of(one, place) for one in alone for place in (S11, S22)}:  # none of which is known
        state.gamma[:, load] = mapped(np.linalg.inv(change), state.gamma[:, load])
    with np.errstate(all="ignore"):
        return replace(result, normal=minimise(replace(problem, defined=defined), state, _STEPS)[0]), by_lines


def reference_modes(result: Fit, thru: Thru | None) -> Array:
    """(frequencies, coordinates + the feed's z, modes): errors of the planes and the impedance that no fit can see.

    A line with the loss α and the phase β has  |Im Z| / Re Z ≤ α / β,  of a sign that depends on what absorbs.
    """
    problem, layout, state = result.problem, layout_of(result.problem), result.state
    ways, changes = ways_through(problem, layout), []
    if thru:
        step = layout.steps(state.gamma)[:, ways].mean(axis=1)
        # An error of the phase runs along an arc, which leaves its tangent by half of its square.
        across = np.hypot(thru.u_loss, _ARC * thru.u_phase**2)
        changes += [_along(step, np.exp(_SMALL * error)) for error in (across + 0j, 1j * thru.u_phase)]
    if layout.by_lines and any(layout.standards[way].states_impedance for way in ways):
        lines = lines_found(result)
        loss = np.nansum([np.log(np.abs(line.passing)) * line.phase for line in lines], axis=0)
        reactance = loss / np.nansum([line.phase**2 for line in lines], axis=0) / np.sqrt(3)
        for errors in (0.5j * np.nan_to_num(reactance), np.full(len(reactance), layout.step_uncertainty)):
            changes.append(stepped(_SMALL * errors))
    modes = np.zeros((len(state.pairs), problem.coordinates + 2 * layout.feed.stop, len(changes)))
    for place, change in enumerate(changes):
        other = _in_other_waves(problem, state, change)
        feed = as_xy((other.gamma - state.gamma)[:, layout.feed] / problem.uncertainty[layout.feed]).reshape(
            len(change), -1
        )
        modes[..., place] = np.hstack([tangent.deviation(state.pairs, other.pairs), feed]) / _SMALL
    return modes
