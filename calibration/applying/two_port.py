"""A dual six-port's solver: from readings in all states of the feed to S, its uncertainty budget and its flags.

The steps are those of `OnePortSolver.chunk`, with a point's states side by side. The covariance's `junction` has both
junctions' coordinates, and then Re and Im of the feed's numbers.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sixport_daq.calibration.applying.budget import Powers, budget_flags
from sixport_daq.calibration.applying.interpolation import DualCurve
from sixport_daq.calibration.applying.repeats import StatePowers
from sixport_daq.calibration.applying.two_port_fit import RECIPROCAL, Linearised, Measured, first_guess, solve_two_ports
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, abs2, as_matrix, as_xy, outer
from sixport_daq.core.errors import InputError, suggest
from sixport_daq.core.feed import DELTA, OF_DUT, OF_FEED, detector_waves, each_detector, g_slopes, port_waves
from sixport_daq.core.readings import Readings, number_names
from sixport_daq.core.results import BUDGET, PARAMETERS, Points, from_columns, joined

if TYPE_CHECKING:
    from sixport_daq.calibration.applying.correction import CalibratedFeed, Correction

_CHUNK = 128  # points solved together; each has a few thousand slopes
_LEAST_DELTA = 1e-5  # so that each state has its own unknown, which errors of g can be carried by
_DRIFT = 3.0  # disagreement, from which the misfit is put down to the detectors' drift
_S, _LEFT = slice(8), slice(8, None)  # places in a part of the budget
_MOST_DISAGREEMENT = 37.0  # beyond it the chance underflows


class TwoPortSolver:
    """A point's repeats are summed state by state, and its states together give S."""

    def __init__(self, correction: "Correction", feed: "CalibratedFeed") -> None:
        self._correction, self.feed = correction, feed
        self.curve = DualCurve(correction.frequency, correction.pairs, feed.constants)

    def points(self, lit: Readings, dark_variance: Array, point: Array, first: Array) -> Points:
        names, number = number_names(lit.state)
        for name in set(names) - set(self.feed.states):
            raise InputError(f"the calibration has no state {name!r} of the feed. {suggest(name, self.feed.states)}")
        state, order = (
            np.array([self.feed.states.index(name) for name in names])[number],
            np.argsort(point, kind="stable"),
        )
        chunks = np.split(order, np.searchsorted(point[order], np.arange(_CHUNK, len(first), _CHUNK)))
        with np.errstate(all="ignore"):  # a missing or absurd reading ends as a flagged point
            return joined([self._chunk(lit[rows], dark_variance[rows], point[rows], state[rows]) for rows in chunks])

    def _chunk(self, lit: Readings, dark_variance: Array, point: Array, state: Array) -> Points:
        _, first, point = np.unique(point, return_index=True, return_inverse=True)
        frequency, correction = lit.frequency[first], self._correction
        frequency_index, distance = self.curve.ports[0].locate(frequency)
        pairs, (feed, feed_variance, coarse) = self.curve.pairs(frequency), self.curve.feed(frequency)
        gains = abs2(pairs).sum(axis=-1)[point].T
        powers = Powers(correction, lit.values, lit.frequency, lit.temperature, dark_variance, gains)
        summed = StatePowers(powers, point * len(self.feed.states) + state, feed.shape[:2])

        # Each δ may differ from 0 by as much as its state and the feed's own numbers are uncertain.
        free = RECIPROCAL if self.feed.reciprocal else np.eye(len(PARAMETERS))
        measured = Measured(pairs[:, None], feed, summed.power, summed.weight, free)
        start = first_guess(measured)
        of_delta = {
            "connectors": np.full(feed_variance.shape, self.feed.uncertainty**2),
            "interpolation": feed_variance,
        }
        w = np.sqrt(sum(of_delta.values()) + self._feed_variance(frequency_index, start) + _LEAST_DELTA**2)
        solution = solve_two_ports(measured, start, w)

        # Every part is the covariance of S's eight numbers, and then of the residuals that the solution leaves.
        of_powers = {name: variance * summed.weight**2 for name, variance in summed.variances.items()}
        of_powers["interpolation"], aliased = self._junction_variance(frequency, solution)
        parts = {name: solution.from_powers(variance) for name, variance in of_powers.items()}
        slopes = solution.effect_of(self._slopes(solution, frequency_index, distance, pairs, summed.law_slopes()))
        others = {name: solution.from_deltas(variance / w**2) for name, variance in of_delta.items()}
        for name, part in [*others.items(), *correction.covariance.through(frequency_index, slopes).items()]:
            parts[name] = parts.get(name, 0) + part

        # With so many spare equations, each point shows the detectors' drift by itself.
        disagreement, excess = _disagreement(solution.r, np.sum(list(parts.values()), axis=0)[:, _LEFT, _LEFT])
        unit = solution.from_powers(summed.per_drift * summed.weight**2)
        drift = np.where(disagreement > _DRIFT, excess / np.trace(unit[:, _LEFT, _LEFT], axis1=1, axis2=2), 0)
        parts["drift"] = drift[:, None, None] * unit

        s, budget = solution.inputs[:, 0, OF_DUT], {name: parts[name][:, _S, _S] for name in BUDGET}
        square = {name: np.trace(part, axis1=1, axis2=2) / len(PARAMETERS) for name, part in budget.items()}
        flags = budget_flags(
            square, coarse | aliased, ambiguous := correction.near_ambiguous(frequency_index, distance)
        )
        np.bitwise_or.at(flags, point, lit.flags | powers.flags | summed.flags())
        # Where the mirror image may be the true S, half the square of the way to it is added.
        budget["calibration"] += outer(as_xy((s.conj() - s) * ambiguous[:, None]).reshape(len(s), -1)) / 2
        s = from_columns(np.where(summed.weight.sum(axis=(1, 2))[:, None] > 0, s, complex(np.nan, np.nan)))
        load, time = lit.load[first], lit.time[first]
        return Points(frequency, s, budget, flags, load, time, disagreement, reciprocal=self.feed.reciprocal)

    def _junction_variance(self, frequency: Array, solution: Linearised) -> tuple[Array, Array]:
        """The variance of r (points, states, 8) from interpolating the junctions, and where their grid is too coarse.

        That error is the same in every state, so it counts once for each and does not average away.
        """
        (b, a), count = port_waves(solution.inputs), len(self.feed.states)
        each = zip(self.curve.ports, np.moveaxis(b / a, -1, 0), strict=True)
        variances, aliased = zip(
            *(curve.variance(np.repeat(frequency, count), rho.ravel()) for curve, rho in each), strict=True
        )
        variance = (
            count * np.hstack(variances).reshape(solution.gain.shape) * (solution.gain * each_detector(abs2(a))) ** 2
        )
        return variance, np.asarray(np.any(aliased, axis=0)[::count])

    @cached_property
    def _feed_covariance(self) -> Array:
        """(frequencies, states, 6, 6)"""
        count, first = len(self.feed.states), tangent.EACH * len(self._correction.laws)
        whole = self._correction.covariance.total()[0][:, first:, first:].reshape(-1, count, 6, count, 6)
        return np.asarray(np.einsum("nkakb->nkab", whole))

    def _feed_variance(self, frequency_index: Array, inputs: Array) -> Array:
        """(points, states): of each part of ln g. It is tr(J C Jᵀ) / 2, with J = d(ln g) / d(C1, C2, C3)."""
        slopes = g_slopes(inputs)
        rows = as_matrix(slopes[..., OF_FEED] / slopes[..., [DELTA]]).swapaxes(2, 3).reshape(*inputs.shape[:2], 2, -1)
        return np.asarray(
            np.nan_to_num(np.einsum("nkia,nkab,nkib->nk", rows, self._feed_covariance[frequency_index], rows) / 2)
        )

    def _slopes(
        self, solution: Linearised, frequency_index: Array, distance: Array, pairs: Array, by_law: Array
    ) -> Array:
        """S (points, states x 8, coordinates + law parameters). The nearest frequency stands in, turned to here."""
        (b, a), (points, count, _) = map(each_detector, port_waves(solution.inputs)), solution.gain.shape
        rate = np.concatenate([curve.rate for curve in self.curve.ports])
        by_pair = tangent.response_slopes(
            self._correction.pairs[frequency_index, None], b * np.exp(-1j * np.outer(distance, rate))[:, None], a
        )
        by_pair[..., tangent.GAIN] = abs2(detector_waves(pairs[:, None], solution.inputs))
        turn = np.exp(-1j * np.multiply.outer(distance, self.curve.feed_rate))
        by_feed = as_xy(solution.slopes[..., OF_FEED] * turn[:, :, None]).reshape(points, count, 8, 1, -1)
        own = (-solution.gain[..., None] * by_pair, by_law)
        junction, laws = (
            (solution.projector[..., None] * part[:, :, None]).reshape(points, 8 * count, -1) for part in own
        )
        return np.dstack([junction, -(by_feed * np.eye(count)[:, None, :, None]).reshape(points, 8 * count, -1), laws])


def _disagreement(r: Array, expected: Array) -> tuple[Array, Array]:
    """As many standard deviations as are as unlikely as |r|², and by how much that exceeds its mean.

    With the covariance E of r, |r|² is about a χ² with (tr E)² / tr E² degrees of freedom, scaled to the mean tr E.
    """
    from scipy.special import chdtrc, ndtri

    square, mean = (r**2).sum(axis=1), np.trace(expected, axis1=1, axis2=2)
    freedom = mean**2 / (expected**2).sum(axis=(1, 2))
    deviations = -ndtri(chdtrc(freedom, square * freedom / mean) / 2)
    return np.minimum(deviations, _MOST_DISAGREEMENT), np.maximum(square - mean, 0)
