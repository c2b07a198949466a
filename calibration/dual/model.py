"""Two six-ports on one feed:  R = |A b + B a|²  for each detector, with the waves of `core.feed`."""

from dataclasses import dataclass

import numpy as np

from sixport_daq.calibration.dual.layout import Layout
from sixport_daq.calibration.dual.lines import by_numbers, to_inputs
from sixport_daq.calibration.dual.search import search
from sixport_daq.calibration.known.problem import Found, Problem
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, abs2, as_xy
from sixport_daq.core.feed import detector_waves, each_detector, port_waves, power_slopes
from sixport_daq.core.law import Law


@dataclass(frozen=True, eq=False)
class Dual:
    """A `MeasurementModel`. The gain of port 2's reference is free, as the thru ties it to port 1's."""

    layout: Layout

    @property
    def free(self) -> Array:
        return tangent.free_coordinates(zero_c=False, detectors=8)

    def responses(self, pairs: Array, gamma: Array) -> Array:
        return abs2(detector_waves(pairs[:, None], self.layout.inputs(gamma)))

    def by_junction(self, pairs: Array, gamma: Array) -> Array:
        b, a = map(each_detector, port_waves(self.layout.inputs(gamma)))
        return tangent.response_slopes(pairs[:, None], b, a)

    def by_loads(self, pairs: Array, gamma: Array, loads: Array) -> Array:
        numbers = self.layout.sums(gamma)
        slopes = by_numbers(numbers[:, :, None], power_slopes(pairs[:, None], to_inputs(numbers)))
        mixing, weights = self.layout.by_group[..., loads], self.layout.weights(gamma)[:, None, None, loads]
        return np.stack([part @ mixing * weights for part in np.moveaxis(as_xy(slopes), -1, 0).copy()], axis=-1)

    def spare_equations(self, problem: Problem) -> Array:
        felt = problem.present @ self.layout.by_group.any(axis=1)
        unknowns = self.free.sum() + 2 * (felt & ~problem.known).sum(axis=1)
        return np.asarray(problem.ratios * problem.present.sum(axis=1) - unknowns)

    def search(
        self, problem: Problem, laws: tuple[Law, ...], slack: float = 0.0, earlier: Array | None = None
    ) -> Found:
        return search(problem, self.layout, laws, slack, earlier)
