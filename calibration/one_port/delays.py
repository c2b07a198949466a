"""Start values for the delays of a kit's lengths. A delay that is roughly known may be off by whole turns of Γ."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sixport_daq.calibration.fitting.fit import ROUGH_LAWS, starting_laws
from sixport_daq.calibration.known.lengths import DELAY
from sixport_daq.calibration.known.problem import Found, Problem
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, evenly
from sixport_daq.core.errors import InputError
from sixport_daq.core.law import Law
from sixport_daq.core.solver import ALTERNATIVE_MARGIN

_SAMPLE = 4  # frequencies
_REACH = 4.0  # uncertainties either way
_STEP = 0.25  # radians of Γ at the highest frequency, from one trial delay to the next
_MOST_TRIALS = 400
_LOSS_SLACK = 0.05  # in Γ, while the loss is not known yet
_MIRRORED = 0.3  # in `tangent.separation`: far more than a small error of a delay gives
_KEPT = 4  # of the best combinations of delays so far, that the next length is tried with


def _loosened(problem: Problem, radians: Array) -> Problem:
    """Each load that lies behind a length may be turned by `radians` (loads, lengths), and be off by the loss."""
    assert problem.lengths
    extra = np.hypot(np.linalg.norm(radians, axis=1).clip(max=1), _LOSS_SLACK) * problem.lengths.basis.any(axis=(0, 2))
    return replace(problem, defined_uncertainty=np.hypot(problem.defined_uncertainty, extra))


def before_delays(problem: Problem) -> Problem:
    """For a search that must not rely on the lengths."""
    return _loosened(problem, np.abs(problem.lengths.basis[-1, :, DELAY::2])) if problem.lengths else problem


def _scanned(problem: Problem, laws: tuple[Law, ...], place: int, trials: Array) -> Found:
    """The search at every frequency for each of the `trials` of κ[place], as (trials x frequencies, ...)."""
    assert problem.lengths
    turn = np.exp(np.multiply.outer(trials - problem.lengths.kappa[place], problem.lengths.basis[..., place]))
    defined = (problem.defined * turn).reshape(-1, problem.defined.shape[1])
    return replace(problem.repeated(len(trials)), defined=defined).search(laws, ROUGH_LAWS)


class _Guess(NamedTuple):
    cost: float
    kappa: Array
    pairs: Array  # (frequencies, 4, 2)


def _minima(some: Problem, laws: tuple[Law, ...], place: int, trials: Array) -> Iterator[_Guess]:
    """Along one delay. Errors persist over frequency, so the frequencies together count as one."""
    assert some.lengths
    found, kappa = _scanned(some, laws, place, trials), np.tile(some.lengths.kappa, (len(trials), 1))
    kappa[:, place] = trials
    cost = found.cost.reshape(len(trials), -1).mean(axis=1) + (kappa**2).sum(axis=1)
    padded = np.pad(cost, 1, constant_values=np.inf)
    for trial in np.flatnonzero((cost <= padded[:-2]) & (cost <= padded[2:])):
        yield _Guess(cost[trial], kappa[trial], np.split(found.pairs, len(trials))[trial])


def with_delays(problem: Problem) -> Problem:
    """One length after the other, the surest first, each over a grid of delays."""
    if not (lengths := problem.lengths):
        return problem
    some = problem.at(evenly(len(problem.frequency), _SAMPLE))
    radians = np.abs(lengths.basis[-1, :, DELAY::2])  # (loads, lengths) for one uncertainty
    kept, guesses = [lengths.kappa], []
    laws = starting_laws(before_delays(some))
    for number in np.argsort(radians.max(axis=0)):
        step = _STEP / radians[:, number].max()
        if (reach := np.floor(_REACH / step)) > _MOST_TRIALS / 2:
            name = lengths.names[number]
            raise InputError(f"the delay of {name!r} is too uncertain to be found. Give a smaller `delay_uncertainty`.")
        radians[:, number] = np.minimum(radians[:, number], _STEP / 2)
        scan = partial(_minima, laws=laws, place=2 * number + DELAY, trials=step * np.arange(-reach, reach + 1))
        guesses = [guess for kappa in kept for guess in scan(_loosened(some.with_kappa(kappa), radians))]
        guesses.sort(key=lambda guess: guess.cost)
        guesses = [guess for guess in guesses[:_KEPT] if guess.cost <= guesses[0].cost + ALTERNATIVE_MARGIN]
        kept = [guess.kappa for guess in guesses]
    best, *others = guesses
    if any((tangent.separation(other.pairs, best.pairs) > _MIRRORED).all() for other in others):
        raise InputError(
            f"other delays of {' and '.join(map(repr, lengths.names))} fit the readings as well, and give the mirror "
            "image of every Γ. Give them more closely (`delay_uncertainty`), use a length of about an eighth of a "
            "wavelength or a wider band, or give --junction."
        )
    return problem.with_kappa(best.kappa)
