"""Whether the laws follow temperature (if there is a thermometer) and frequency (if the evidence asks for it)."""

from dataclasses import replace

import numpy as np

from sixport_daq.calibration.fitting.cost import State, Trial
from sixport_daq.calibration.fitting.law_prior import best_prior, first_prior
from sixport_daq.calibration.fitting.normal import Normal
from sixport_daq.calibration.known.preparation import LEAST_RANGE
from sixport_daq.calibration.known.problem import Problem
from sixport_daq.core.law import Law
from sixport_daq.core.variation import SHAPES, Variation

_ABOVE = 0.15  # in `Law.position`: the variation reaches as far as the law is used
_TEMPERATURE_TERMS = 2  # a slope and its bend
FREQUENCY_TERMS = (4, 12)  # a gentle slope, and then a resonance of the package close to the band
_WORTH = 25.0  # fall in deviance


def _varying(laws: tuple[Law, ...], variation: Variation) -> tuple[Law, ...]:
    """New terms start at zero. Those of frequency come first."""
    before = laws[0].variation or replace(variation, frequency_terms=0, temperature_terms=0)
    place, added = laws[0].spline.stop + SHAPES * before.frequency_terms, np.zeros(variation.size - before.size)
    return tuple(replace(law, parameters=np.insert(law.parameters, place, added), variation=variation) for law in laws)


def _constant(problem: Problem, laws: tuple[Law, ...]) -> Variation:
    ends = np.concatenate([law.fitted_positions for law in laws])
    reach = (laws[0].lowest_position(float(ends.min()), 0.0), float(ends.max()) + _ABOVE)
    return Variation(reach, (float(problem.frequency[0]), float(problem.frequency[-1])), 0, (-1.0, 1.0), 0)


def following_temperature(problem: Problem, laws: tuple[Law, ...]) -> tuple[Law, ...]:
    if not np.isfinite(problem.temperature).any():
        return laws
    low, high = np.nanmin(problem.temperature), np.nanmax(problem.temperature)
    middle, half = float(low + high) / 2, max(float(high - low), LEAST_RANGE) / 2
    variation = replace(_constant(problem, laws), temperatures=(middle - half, middle + half))
    return _varying(laws, replace(variation, temperature_terms=_TEMPERATURE_TERMS))


def following_frequency(normal: Normal, terms: int) -> State | None:
    """The state with laws that have so many `terms` in frequency, if the readings ask for that."""
    problem, state = normal.trial.problem, normal.trial.state
    variation, terms = state.laws[0].variation or _constant(problem, state.laws), min(terms, len(problem.frequency) - 1)
    if problem.inherited or problem.law.is_linear or terms <= variation.frequency_terms:
        return None
    variation = replace(variation, frequency_terms=terms)
    each = zip(state.laws, np.split(state.prior.mean, len(state.laws)), strict=True)
    means = tuple(replace(law, parameters=mean) for law, mean in each)
    prior = first_prior(problem, _varying(means, variation), state.prior.choice)
    wider = replace(state, laws=_varying(state.laws, variation), prior=prior)
    prior, deviance = best_prior(problem, wider, Normal(Trial(problem, wider)).reduced())
    return replace(wider, prior=prior) if deviance < best_prior(problem, state, normal.reduced())[1] - _WORTH else None
