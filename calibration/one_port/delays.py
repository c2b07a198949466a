"""Start values for the delays of a kit's lengths. A delay that is roughly known may be off by whole turns of Γ."""

from dataclasses import replace

import numpy as np

from sixport_daq.calibration.fitting.fit import ROUGH_LAWS, starting_laws
from sixport_daq.calibration.known.lengths import DELAY
from sixport_daq.calibration.known.problem import DISTINCT, Found, Problem
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, evenly
from sixport_daq.core.errors import InputError
from sixport_daq.core.law import Law
from sixport_daq.core.solver import RIVAL_MARGIN

_SAMPLE = 4  # nodes
_REACH = 4.0  # uncertainties either way
_STEP = 0.25  # radians of Γ at the highest node, from one trial delay to the next
_MOST_TRIALS = 400
_LOSS_SLACK = 0.05  # in Γ, while the loss is not known yet
_MIRRORED = 0.5  # radians between two solutions' phases, from which they are not the same minimum


def _loosened(problem: Problem, turns: Array) -> Problem:
    """Each load that lies behind a length may be off by `turns` (loads,) radians, and by the loss."""
    assert problem.lengths
    extra = np.hypot(turns, _LOSS_SLACK) * problem.lengths.basis.any(axis=(0, 2))
    return replace(problem, defined_uncertainty=np.hypot(problem.defined_uncertainty, extra))


def _scanned(problem: Problem, laws: tuple[Law, ...], place: int, trials: Array) -> Found:
    """The search at every node for each of the `trials` of κ[place], as (trials x nodes, ...)."""
    assert problem.lengths
    turn = np.exp(np.multiply.outer(trials - problem.lengths.kappa[place], problem.lengths.basis[..., place]))
    defined = (problem.defined * turn).reshape(-1, problem.defined.shape[1])
    return replace(problem.repeated(len(trials)), defined=defined).search(laws, ROUGH_LAWS)


def with_delays(problem: Problem) -> Problem:
    """One length after the other, each over a grid of delays."""
    if not (lengths := problem.lengths):
        return problem
    nodes = evenly(len(problem.frequency), _SAMPLE)
    radians = np.abs(lengths.basis[-1, :, DELAY::2])  # (loads, lengths) for one uncertainty
    for number in np.argsort(radians.max(axis=0)):
        assert problem.lengths
        name, place, step = lengths.names[number], 2 * number + DELAY, _STEP / radians[:, number].max()
        if _REACH / step > _MOST_TRIALS / 2:
            raise InputError(f"the delay of {name!r} is too uncertain to be found. Give a smaller `delay_uncertainty`.")
        trials = step * np.arange(-np.floor(_REACH / step), np.floor(_REACH / step) + 1)
        radians[:, number] = np.minimum(radians[:, number], _STEP / 2)
        some = _loosened(problem.at(nodes), np.linalg.norm(radians, axis=1).clip(max=1))
        found = _scanned(some, starting_laws(some), place, trials)
        # The errors persist over frequency, so the nodes together count as one.
        cost = found.cost.reshape(len(trials), -1).mean(axis=1) + trials**2
        pairs, best = found.pairs.reshape(len(trials), len(nodes), -1, 2), int(cost.argmin())
        other = (tangent.separation(pairs, pairs[best]) > 2 * DISTINCT).all(axis=1)
        if (
            other & (cost < cost[best] + RIVAL_MARGIN) & (np.abs(trials - trials[best]) * _STEP / step > _MIRRORED)
        ).any():
            raise InputError(
                f"two delays of {name!r} fit the readings, and one gives the mirror image of every Γ. Give its delay "
                "more closely (`delay_uncertainty`), use a shorter length or a wider band, or give --junction."
            )
        kappa = problem.lengths.kappa.copy()
        kappa[place] = trials[best]
        problem = problem.with_kappa(kappa)
    return problem
