"""One six-port, with one load in each group:  R = |AΓ + B|²  for each detector."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sixport_daq.calibration.known.problem import Found, Problem
from sixport_daq.calibration.known.source import SOURCE
from sixport_daq.calibration.one_port.search import search
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, as_xy
from sixport_daq.core.law import Law
from sixport_daq.core.model import Junction

_BILINEAR = 6  # real numbers in a bilinear map of Γ, which is all that a refresh has to find


@dataclass(frozen=True)
class OnePort:
    """A `MeasurementModel`. With `zero_c`, the reference detector is taken not to see the DUT."""

    zero_c: bool = False
    steady: bool = False  # the source's pair follows the detectors'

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
        unknowns = _BILINEAR if problem.refreshing else 0 if problem.junction_prior else self.free[: tangent.SIZE].sum()
        return np.asarray(equations - unknowns)

    def search(
        self, problem: Problem, laws: tuple[Law, ...], slack: float = 0.0, earlier: Array | None = None
    ) -> Found:
        return search(problem, laws, slack, earlier)
