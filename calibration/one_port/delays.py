"""Start values for phases that may be off by whole turns, found by trying a grid of them at each port.

They are the delays of a kit's lengths, and the turn from a given junction's plane to that of the standards.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from sixport_daq.calibration.fitting.fit import ROUGH_LAWS, starting_laws
from sixport_daq.calibration.known.given import GivenJunction, turning
from sixport_daq.calibration.known.lengths import DELAY
from sixport_daq.calibration.known.problem import JunctionPrior, Problem, StartValues
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, evenly
from sixport_daq.core.errors import InputError
from sixport_daq.core.law import Law
from sixport_daq.core.model import REFERENCE
from sixport_daq.core.notes import Note
from sixport_daq.core.readings import DETECTORS
from sixport_daq.core.solver import ALTERNATIVE_MARGIN

_SAMPLE = 4  # frequencies
_REACH = 4.0  # uncertainties either way
_STEP = 0.25  # radians of Γ at the highest frequency, from one trial delay to the next
_MOST_TRIALS = 400
_LOSS_SLACK = 0.05  # in Γ, while the loss is not known yet
_MIRRORED = 0.3  # in `tangent.separation`: far more than a small error of a delay gives
_KEPT = 4  # of the best combinations of delays so far, that the next length is tried with

_ANGLES = np.radians(np.arange(0, 360, 20))  # steps small enough for the fit to do the rest
_AFTER_TURNING = 0.3  # radians that the plane is then still uncertain by
_TURN_SAMPLE = 5  # frequencies that tell whether there is a turn at all
_AS_GOOD = 4.0  # in χ², within which another order of the ports is as likely as a turn of just that size
MIRRORED_ORDER = "mirrored order"  # the kind of the note that says so
_LIKE_A_SWAP = np.radians(30)  # from half a turn, within which a short and an open may have changed places instead


def _widened(problem: Problem, radians: Array) -> Problem:
    """Each load that lies behind a length may be turned by `radians` (loads, lengths), and be off by the loss."""
    assert problem.lengths
    extra = np.hypot(np.linalg.norm(radians, axis=1).clip(max=1), _LOSS_SLACK) * problem.lengths.basis.any(axis=(0, 2))
    return replace(problem, defined_uncertainty=np.hypot(problem.defined_uncertainty, extra))


def before_delays(problem: Problem) -> Problem:
    """For a search that must not rely on the lengths."""
    return _widened(problem, np.abs(problem.lengths.basis[-1, :, DELAY::2])) if problem.lengths else problem


def _scanned(problem: Problem, laws: tuple[Law, ...], place: int, trials: Array) -> StartValues:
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
    scan, kappa = _scanned(some, laws, place, trials), np.tile(some.lengths.kappa, (len(trials), 1))
    kappa[:, place] = trials
    cost = scan.cost.reshape(len(trials), -1).mean(axis=1) + (kappa**2).sum(axis=1)
    padded = np.pad(cost, 1, constant_values=np.inf)
    for trial in np.flatnonzero((cost <= padded[:-2]) & (cost <= padded[2:])):
        yield _Guess(cost[trial], kappa[trial], np.split(scan.pairs, len(trials))[trial])


def with_delays(problem: Problem) -> Problem:
    if not problem.lengths:
        return problem
    for part in problem.model.ports(problem) or [problem]:
        problem = problem.with_kappa(_best_kappa(part.with_estimates_of(problem)))
    return problem


def _best_kappa(problem: Problem) -> Array:
    """One length after the other, the surest first, each over a grid of delays."""
    lengths, some = problem.lengths, problem.at(evenly(len(problem.frequency), _SAMPLE))
    assert lengths
    if not lengths.basis.any():  # they are all on the other port
        return lengths.kappa
    radians = np.abs(lengths.basis[-1, :, DELAY::2])  # (loads, lengths) for one uncertainty
    kept, guesses = [lengths.kappa], []
    laws = starting_laws(before_delays(some))
    for number in (one for one in np.argsort(radians.max(axis=0)) if radians[:, one].any()):
        step = _STEP / radians[:, number].max()
        if (reach := np.floor(_REACH / step)) > _MOST_TRIALS / 2:
            name = lengths.names[number]
            raise InputError(f"the delay of {name!r} is too uncertain to be found. Give a smaller `delay_uncertainty`.")
        radians[:, number] = np.minimum(radians[:, number], _STEP / 2)
        scan = partial(_minima, laws=laws, place=2 * number + DELAY, trials=step * np.arange(-reach, reach + 1))
        guesses = [guess for kappa in kept for guess in scan(_widened(some.with_kappa(kappa), radians))]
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
    return best.kappa


def _turned(prior: JunctionPrior, angle: Array, channels: Array | bool = True) -> JunctionPrior:
    """For Γ at the junction's plane = Γ exp(j angle), with an `angle` for each frequency, as some `channels` see it."""
    transform = np.exp(1j * np.outer(angle, channels))[..., None, None] * np.diag([1, 0]) + np.diag([0, 1])
    pairs, mapping = tangent.carried(prior.pairs, transform)
    left = turning(pairs, _AFTER_TURNING * np.reshape(channels, (-1, 1)))
    return JunctionPrior.of(pairs, mapping @ prior.covariance @ mapping.mT + left)


def _best_turn(problem: Problem, plane_known: bool) -> Array | None:
    """(frequencies,) radians. A plane that is taken to be known is moved only if the standards leave no doubt."""
    problem = before_delays(problem)
    laws = starting_laws(problem)

    def costs(part: Problem) -> Array:
        assert part.junction_prior
        priors = (_turned(part.junction_prior, np.full(len(part.frequency), angle)) for angle in _ANGLES)
        return np.array([replace(part, junction_prior=prior).search(laws, ROUGH_LAWS).cost for prior in priors])

    if plane_known:
        some = problem.at(evenly(len(problem.frequency), _TURN_SAMPLE))
        as_given, turned = some.search(laws, ROUGH_LAWS).cost, costs(some)
        like_a_swap = (np.abs(_ANGLES[turned.argmin(axis=0)] - np.pi) < _LIKE_A_SWAP).all()
        if like_a_swap or np.mean(as_given - 2 * turned.min(axis=0)) < ALTERNATIVE_MARGIN:
            return None
    return np.asarray(_ANGLES[costs(problem).argmin(axis=0)])


def _exchange_instead(problem: Problem, angle: Array) -> tuple[str, str] | None:
    """Two detectors that fit as well if they are exchanged in the given junction, and nothing is turned.

    Exchanged, they mirror the Smith chart, which standards on one line cannot show but as a turn.
    """
    sample = evenly(len(problem.frequency), _TURN_SAMPLE)
    some = before_delays(problem).at(sample)
    laws, prior = starting_laws(some), some.junction_prior
    assert prior

    def cost(other: JunctionPrior) -> float:
        return float(replace(some, junction_prior=other).search(laws, ROUGH_LAWS).cost.mean())

    def exchanged(two: tuple[int, int]) -> float:
        order = np.arange(some.channels)
        order[[*two]] = two[::-1]
        places = (tangent.EACH * order[:, None] + np.arange(tangent.EACH)).ravel()
        return cost(JunctionPrior.of(prior.pairs[:, order], prior.covariance[:, places][:, :, places]))

    first, second = best = min(combinations([n for n in range(len(DETECTORS)) if n != REFERENCE], 2), key=exchanged)
    as_good = exchanged(best) < cost(_turned(prior, angle[sample])) + _AS_GOOD
    return (DETECTORS[first], DETECTORS[second]) if as_good else None


def aligned(problem: Problem, junction: GivenJunction, notes: list[str]) -> Problem:
    """With each port's junction turned to the plane of the standards, which an adapter or a cable may have moved."""
    problem.model.check_standards(problem)
    parts, prior = problem.model.ports(problem), problem.junction_prior
    assert prior
    for port, (part, given) in enumerate(zip(parts, junction.on_each(len(parts)), strict=True)):
        if (angle := _best_turn(part, plane_known=not given.plane_uncertainty)) is None:
            continue
        prior = _turned(prior, angle, np.arange(problem.channels) // part.channels == port)
        if not given.plane_uncertainty:
            degrees, where = np.angle(np.exp(1j * angle[len(angle) // 2]), deg=True), f" at port {port + 1}"
            notes.append(
                f"the standards show that Γ{where * (len(parts) > 1)} is turned by about {degrees:.0f}° on its way to "
                "the given junction's port, as by an adapter or a cable. That is allowed for."
            )
            if two := _exchange_instead(part, angle):
                text = (
                    f"with {' and '.join(two)}{where * (len(parts) > 1)} exchanged, {given.name} fits as well with no "
                    "adapter, and every Γ is mirrored: check --ports, or add an offset short. All points are flagged."
                )
                notes.append(Note(text, text[0].upper() + text[1:], MIRRORED_ORDER))
    return replace(problem, junction_prior=prior)
