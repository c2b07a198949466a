"""One six-port, with one load in each group:  R = |AΓ + B|²  for each detector.

Where no output is a reference, as in a correlator, the source is taken as steady in its place.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sixport_daq.calibration.known.problem import JunctionPrior, Problem, StartValues
from sixport_daq.calibration.known.source import ANY_POWER, SOURCE, SOURCE_MATCH, USUAL_WANDER, SteadySource, same_level
from sixport_daq.calibration.one_port.search import search
from sixport_daq.calibration.one_port.standards import assumes_zero_c, check_standards
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, as_xy
from sixport_daq.core.law import Law
from sixport_daq.core.model import Junction, features
from sixport_daq.core.q_points import all_alike, lacks_reference

BILINEAR = 6  # real numbers in a bilinear map of Γ, which a refresh has to find if a cable has moved


@dataclass(frozen=True)
class OnePort:
    """A `MeasurementModel`. With `zero_c`, the reference detector is taken not to see the DUT."""

    zero_c: bool = False
    steady: bool = False  # the source's pair follows the detectors'
    planes_held: bool = False  # a refresh has found no cable moved, so no bilinear map takes up equations

    @cached_property
    def free(self) -> Array:
        return tangent.free_coordinates(self.zero_c, SOURCE + self.steady)

    def responses(self, pairs: Array, gamma: Array) -> Array:
        return Junction(pairs[:, None]).powers(gamma)

    def by_junction(self, pairs: Array, gamma: Array) -> Array:
        return tangent.response_slopes(pairs[:, None], gamma[..., None])

    def by_loads(self, pairs: Array, gamma: Array, loads: Array) -> Array:
        """dR/d(Re Γ) + j dR/d(Im Γ) = 2 (AΓ + B) A*, in the load's own group alone."""
        slope, constant = pairs[:, None, :, 0], pairs[:, None, :, 1]
        own = as_xy(2 * (slope * gamma[:, loads, None] + constant) * slope.conj())
        slopes = np.zeros((*gamma.shape, pairs.shape[1], len(loads), 2))
        slopes[:, loads, :, np.arange(len(loads))] = own.swapaxes(0, 1)
        return slopes

    def spare_equations(self, problem: Problem) -> Array:
        """An unknown load takes two of its group's equations. A given junction brings one for each unknown.

        A steady source adds one to each group, and its power takes one. Its match has a prior.
        """
        equations = problem.present @ (problem.ratios - 2 * ~problem.known)
        equations += np.maximum(np.bincount(problem.frequency_index[problem.anchor], minlength=len(equations)) - 1, 0)
        drift = BILINEAR * (problem.refreshing and not self.planes_held)
        unknowns = drift if problem.refreshing or problem.junction_prior else self.free[: tangent.SIZE].sum()
        return np.asarray(equations - unknowns)

    def search(
        self, problem: Problem, laws: tuple[Law, ...], law_error: float = 0.0, earlier: Array | None = None
    ) -> StartValues:
        return search(problem, laws, law_error, earlier)

    def with_scatter(self, problem: Problem) -> Problem:
        return problem

    def ports(self, problem: Problem) -> list[Problem]:
        return [problem]

    def check_standards(self, problem: Problem) -> None:
        check_standards(problem)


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
        model=OnePort(assumes_zero_c(problem), steady=True),
        source=SteadySource(_fullest_level(problem)),
        excess_variance=replace(problem.excess_variance, wander=USUAL_WANDER),
        junction_prior=problem.junction_prior and _widened(problem.junction_prior),
    )


def without_steady_source(problem: Problem) -> Problem:
    """For one with no given junction."""
    return replace(problem, model=OnePort(), source=None, excess_variance=replace(problem.excess_variance, wander=0.0))


def as_correlator(problem: Problem) -> Problem | None:
    """With a steady source, if the given junction or else the readings show no reference."""
    if problem.model != OnePort() or not len(problem.values):
        return None
    wider = with_steady_source(problem)
    if prior := problem.junction_prior:
        return wider if lacks_reference(prior.pairs) else None
    return wider if all_alike(_plane_slopes(wider.with_rows(wider.steady))) else None
