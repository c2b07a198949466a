"""Learning how rough a bench is, and whether one standard stands out from that, by the marginal likelihood."""

from collections.abc import Callable
from dataclasses import astuple, replace
from functools import cache

import numpy as np

from sixport_daq.calibration.fitting.evidence import Evidence, lack_spread
from sixport_daq.calibration.fitting.noise import MOST
from sixport_daq.calibration.fitting.normal import Trial, responses
from sixport_daq.calibration.fitting.start import has_level_steps
from sixport_daq.calibration.known.problem import Lack, Problem, Roughness, State
from sixport_daq.core.arrays import Array, evenly

GENEROUS = Roughness(0.005, 0.003)  # to start from, so that a rough bench does not bend the laws
_SAMPLE = 24  # frequencies that roughness is learnt from
_WORTH = 4.0  # fall in surprise that each kind of roughness must bring
_RANGE = (1e-5, 0.5)
_STANDARDS, _MODEL, _BY_LEVEL = range(3)
Sizes = tuple[float, ...]


def with_roughness(problem: Problem, state: State, roughness: Roughness) -> tuple[Problem, State]:
    """The same solution, with room for this roughness and no more."""
    problem = replace(problem, roughness=roughness)
    gamma = np.where(problem.spread > 0, state.gamma, problem.defined)
    lack = None
    if roughness.model or roughness.by_level:
        width = 8 if roughness.by_level else 4
        spread = lack_spread(roughness, responses(state.pairs, gamma), state.pairs, width) + 1e-9
        amount = np.zeros_like(spread)
        if state.lack:
            shared = min(width, state.lack.amount.shape[-1])
            amount[..., :shared] = state.lack.amount[..., :shared]
        amount = np.clip(amount, -8 * spread, 8 * spread)
        lack = Lack(amount, spread, ((amount / spread) ** 2).reshape(*gamma.shape, -1, 4).sum(axis=-2))
    return problem, replace(state, gamma=gamma, lack=lack)


def _least(function: Callable[[float], float], start: float, ends: tuple[float, float] = _RANGE) -> float:
    """The minimum of a function of a size: walk downhill in the logarithm, then fit a parabola."""
    step, here = 0.7, float(np.clip(start, *ends))
    for _ in range(20):
        sizes = here * np.exp([-step, 0, step])
        below, middle, above = (function(float(f"{size:.4g}")) for size in sizes)
        onward = float(sizes[0 if below < above else 2])
        if min(below, above) > middle - 0.3 or not ends[0] <= onward <= ends[1]:
            break
        here = onward
    bend = below + above - 2 * middle
    shift = np.clip((below - above) / (2 * bend), -0.5, 0.5) if 0 < bend < np.inf else 0.0
    return float(f"{np.clip(here * np.exp(step * shift), *ends):.4g}")


def _evidence(trial: Trial) -> tuple[Evidence, bool]:
    """On a sample of the frequencies. Also tells whether the lack can be told to depend on the level."""
    problem = trial.problem
    by_level = problem.kind == "diode" and problem.scatter_freedom > 0 and has_level_steps(problem)
    if len(problem.frequency) > _SAMPLE:
        some = evenly(len(problem.frequency), _SAMPLE)
        trial = Trial(problem.at(some), trial.state.at(some))
    return Evidence(trial, 8 if by_level else 4), by_level


def relative_noise(trial: Trial) -> float:
    return float(np.median([curve.sigma / (np.abs(curve.power) + curve.sigma) for curve in trial.curves]))


def _noise_range(trial: Trial) -> tuple[float, float] | None:
    """Without repeats, only the pattern of the residuals tells noise from roughness, so the two are learnt together."""
    if trial.problem.scatter_freedom:
        return None
    return 0.003, max(MOST / relative_noise(trial), 1.0)


def learn(trial: Trial) -> Roughness:
    """Kinds of roughness are taken on one by one, as long as each makes the readings clearly more probable."""
    evidence, by_level = _evidence(trial)
    problem, noise_range = evidence.problem, _noise_range(trial)
    spare = problem.redundancy.sum()
    smooth = not noise_range and evidence.excess() < 0.1 * spare + np.sqrt(6 * len(problem.values))
    if by_level:
        # A lack that depends on the level may so far have passed for noise.
        noise_range, slope = (0.03, 3.0), Roughness(by_level=relative_noise(trial))
        smooth = smooth and evidence.surprise(slope, noise=0.9) > evidence.surprise(Roughness())
    if smooth:
        return Roughness()
    # With few standards their errors look like the model's, and are the likelier cause.
    prices = _WORTH + len(problem.frequency) * np.array([0, 0.3 if problem.redundancy.max() > 4 else 3, 0.3])

    @cache
    def surprise(sizes: Sizes) -> float:
        price = float(prices @ np.sign(sizes[:3]))
        return evidence.surprise(Roughness(*sizes[:3]), noise=sizes[3]) + price

    def tuned(sizes: Sizes, kinds: list[int]) -> Sizes:
        for kind in [*kinds, *([3] if noise_range else [])]:

            def at(size: float, kind: int = kind, sizes: Sizes = sizes) -> Sizes:
                return (*sizes[:kind], size, *sizes[kind + 1 :])

            start = sizes[kind] or astuple(trial.problem.roughness)[kind] or 0.003
            if kind == _STANDARDS:
                start = max(start, 1.5 * problem.stated_spread.min())
            ends = noise_range if kind == 3 and noise_range else _RANGE
            sizes = at(_least(lambda size: surprise(at(size)), start, ends))
        return sizes

    best = tuned((0.0, 0.0, 0.0, 1.0), [])
    kinds = [_STANDARDS, _MODEL, *([_BY_LEVEL] if by_level else [])]
    for _ in kinds:
        taken = [kind for kind in kinds if best[kind]]
        # What was taken on before must make room, or it would keep what belongs to the new kind.
        smaller = (*(size / 2 for size in best[:3]), best[3] / (1 if problem.scatter_freedom else 3))
        options = [tuned(smaller, [kind, *taken]) for kind in kinds if kind not in taken]
        if not options or surprise(better := min(options, key=surprise)) >= surprise(best):
            break
        best = tuned(better, [kind for kind in kinds if better[kind]]) if taken or noise_range else better
    fewer = [(*best[:kind], 0.0, *best[kind + 1 :]) for kind in kinds if best[kind]]
    return Roughness(*min([best, *fewer], key=surprise)[:3])


def standing_out(trial: Trial) -> Array:
    """(standards,): the fall in surprise, per frequency, if that one has an error of its own and the rest is smoother.

    A standard's error persists over frequency, so the whole band is no more evidence than one frequency.
    """
    evidence = _evidence(trial)[0]
    problem, noise_range = evidence.problem, _noise_range(trial)
    found = problem.roughness
    common = evidence.surprise(found)
    gains = np.zeros(len(problem.names))
    for standard in np.flatnonzero(problem.known & problem.rows_in_cell.any(axis=0)).tolist():

        @cache
        def surprise(own: float, rest: float, standard: int = standard) -> float:
            noises = {max(rest, noise_range[0]) if noise_range else 1.0, 1.0}
            # What changes with the level shows within each cell, where no standard's error can explain it.
            smoother = [replace(found, standards=rest * found.standards, model=k * found.model) for k in (rest, 1)]
            return min(evidence.surprise(rough, (standard, own), noise) for rough in {*smoother} for noise in noises)

        own = 3 * max(found.standards, found.model, problem.spread[standard], 3e-4)
        rest = _least(lambda rest, own=own: surprise(own, rest), 0.5, (0.003, 1))  # type: ignore[misc]
        if common - surprise(own, rest) > len(problem.frequency):
            own = _least(lambda own, rest=rest: surprise(own, rest), own)  # type: ignore[misc]
        gains[standard] = (common - surprise(own, rest)) / len(problem.frequency)
    return gains
