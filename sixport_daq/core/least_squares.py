"""The one loop of Levenberg and Marquardt, for one problem or for many side by side.

A step δ solves the damped normal equations  (A + λ diag A) δ = -Jᵀ r,  with A = Jᵀ J.  Each fit solves them itself,
as it knows their structure. The loop takes a step that lowers the cost, refuses one that does not, and adapts λ.
A Gauss-Newton fit ignores λ and reports the gain that its linear model expects, so that every step is taken.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from sixport_daq.core.arrays import Array

State = TypeVar("State")
Active = slice | Array  # the problems that have not yet settled: all of them, or their indices


class Step(NamedTuple, Generic[State]):
    """For problems side by side, each field runs over the active ones."""

    state: State  # where it leads
    gain: Array | float  # the fall in cost; the step is taken if this is positive
    settled: Array | bool  # whether the search ends with it


class Damping(NamedTuple):
    """How λ starts and changes."""

    first: float = 0.0
    after_gain: float = 0.1  # factor
    after_loss: float = 10.0  # factor
    least: float = 1e-12  # that is not 0
    most: float = np.inf  # at which a problem is given up
    releases: bool = False  # whether λ returns to 0, and not to the least
    retries: bool = False  # whether refused steps do not count, so that only `most` ends a row of them

    def after(self, damping: Array, gained: Array) -> Array:
        lower, floor = damping * self.after_gain, 0.0 if self.releases else np.minimum(damping, self.least)
        raised = np.maximum(damping * self.after_loss, self.least)
        return np.where(gained, np.where(lower > self.least, lower, floor), raised)


GAUSS_NEWTON = Damping(most=1e-12)  # no damping, so a step that fails ends the search


def damped(matrix: Array, damping: Array | float) -> Array:
    """Marquardt's: the diagonal times 1 + `damping`."""
    return np.asarray(matrix * (1 + np.asarray(damping)[..., None, None] * np.eye(matrix.shape[-1])))


def minimise_each(
    state: tuple[Array, ...],
    step: Callable[[Active, Array], Step[tuple[Array, ...]]],
    steps: int,
    damping: Damping = GAUSS_NEWTON,
) -> Array:
    """Improves the arrays of `state` (problems, ...) in place, by `step(active, λ)`. Returns which problems settled."""
    count = len(state[0])
    active, level, settled = np.arange(count), np.full(count, damping.first), np.zeros(count, dtype=bool)
    while steps and active.size:
        trial = step(active if active.size < count else slice(None), level)
        gained, settled[active] = np.broadcast_to(trial.gain, active.shape) > 0, trial.settled
        for old, new in zip(state, trial.state, strict=True):
            old[active[gained]] = new[gained]
        level = damping.after(level, gained)
        steps -= bool(gained.any()) or not damping.retries
        going = ~settled[active] & (level < damping.most)
        active, level = active[going], level[going]
    return settled


def minimise(
    start: State, step: Callable[[State, float], Step[State]], steps: int, damping: Damping = GAUSS_NEWTON
) -> tuple[State, bool]:
    """One problem, whose state may be any object, by `step(state, λ)`. Returns the best, and whether it settled."""

    def boxed(state: State) -> Array:
        box = np.empty(1, dtype=object)
        box[0] = state
        return box

    def step_of_one(_: Active, level: Array) -> Step[tuple[Array, ...]]:
        trial = step(best[0], float(level[0]))
        return Step((boxed(trial.state),), trial.gain, trial.settled)

    best = boxed(start)
    settled = minimise_each((best,), step_of_one, steps, damping)
    return best[0], bool(settled[0])
