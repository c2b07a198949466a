"""Telling that no output of a junction is a reference, and taking the source as steady in its place."""

from dataclasses import replace

import numpy as np

from sixport_daq.calibration.known.problem import JunctionPrior, Problem
from sixport_daq.calibration.known.source import ANY_POWER, SOURCE, SOURCE_MATCH, USUAL_WANDER, SteadySource, same_level
from sixport_daq.calibration.one_port.standards import assumes_zero_c
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array
from sixport_daq.core.model import features
from sixport_daq.core.q_points import all_alike, lacks_reference


def _plane_slopes(problem: Problem) -> Array:
    """(frequencies, detectors): |(s1, s2)| of the plane  ln P = s0 + s1 Re Γ + s2 Im Γ  through the known standards.

    The source's match and drift tilt all four planes alike, so their mean is taken off. A reference's is then near 0.
    """
    design = features(problem.defined)[..., :3] * (problem.present & problem.known)[..., None]
    means = problem.per_group(problem.log_signals) / np.maximum(problem.rows_in_group, 1)[..., None]
    slopes = (np.linalg.pinv(design) @ means)[:, 1:]
    return np.asarray(np.linalg.norm(slopes - slopes.mean(axis=-1, keepdims=True), axis=1))


def _fullest_level(problem: Problem) -> float:
    """The highest of the settings at which most groups were read."""
    settings = np.unique(problem.level.round(2))[::-1]
    return float(max(settings, key=lambda one: len(np.unique(problem.group[same_level(problem.level, one)]))))


def _widened(prior: JunctionPrior) -> JunctionPrior:
    """With the source's pair after the detectors'."""
    pairs = np.pad(prior.pairs, ((0, 0), (0, 1), (0, 0)))
    pairs[:, SOURCE, 1] = 1
    covariance = np.pad(prior.covariance, ((0, 0), (0, tangent.EACH), (0, tangent.EACH)))
    covariance[:, tangent.SIZE :, tangent.SIZE :] = np.diag([ANY_POWER, SOURCE_MATCH, SOURCE_MATCH]) ** 2
    return JunctionPrior.of(pairs, covariance)


def with_steady_source(problem: Problem) -> Problem:
    return replace(
        problem,
        model=replace(problem.model, steady=True),  # type: ignore[type-var]
        source=SteadySource(_fullest_level(problem)),
        excess_variance=replace(problem.excess_variance, wander=USUAL_WANDER),
        junction_prior=problem.junction_prior and _widened(problem.junction_prior),
    )


def without_steady_source(problem: Problem) -> Problem:
    """For one with no given junction."""
    model = replace(problem.model, steady=False)  # type: ignore[type-var]
    return replace(problem, model=model, source=None, excess_variance=replace(problem.excess_variance, wander=0.0))


def as_correlator(problem: Problem) -> Problem | None:
    """With a steady source, if the given junction or else the readings show no reference."""
    if assumes_zero_c(problem) or not len(problem.values):
        return None
    wider = with_steady_source(problem)
    if prior := problem.junction_prior:
        return wider if lacks_reference(prior.pairs) else None
    return wider if all_alike(_plane_slopes(wider.with_rows(wider.steady))) else None
