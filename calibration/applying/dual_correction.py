"""From a dual six-port's readings to S-parameters, their uncertainty budget and their flags.

The steps are those of `Correction.chunk`, with a point's states side by side. The covariance's `junction` has both
junctions' coordinates, and then Re and Im of the feed's numbers.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc, ndtri

from sixport_daq.calibration.applying.correction import COARSE, WEAK, CalibratedFeed, Correction
from sixport_daq.calibration.applying.dark import less_dark_drift
from sixport_daq.calibration.applying.drift import DISAGREE
from sixport_daq.calibration.applying.dual_curve import DualCurve
from sixport_daq.calibration.applying.repeats import number_points
from sixport_daq.calibration.applying.state_powers import StatePowers
from sixport_daq.calibration.applying.two_port_solver import (
    RECIPROCAL,
    Linearised,
    Measured,
    first_guess,
    solve_two_ports,
)
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, abs2, as_matrix, as_xy, outer
from sixport_daq.core.errors import InputError, suggest
from sixport_daq.core.feed import DELTA, OF_DUT, OF_FEED, detector_waves, each_detector, g_slopes, port_waves
from sixport_daq.core.flags import Flag
from sixport_daq.core.readings import Readings, number_names
from sixport_daq.core.results import BUDGET
from sixport_daq.core.two_ports import PARAMETERS, TwoPortPoints

_CHUNK = 128  # points solved together; each has a few thousand slopes
_LEAST_DELTA = 1e-5  # so that each state has its own unknown, which errors of g can be carried by
_DRIFT = 3.0  # disagreement, from which the misfit is put down to the detectors' drift
_S, _LEFT = slice(8), slice(8, None)  # places in a part of the budget
_REFLECTIONS = [True, False, False, True]
_MOST_DISAGREEMENT = 37.0  # beyond it the chance underflows


Feed = CalibratedFeed  # RENAMED


@dataclass(frozen=True, eq=False, kw_only=True)
class DualCorrection(Correction):
    feed: CalibratedFeed

    @cached_property
    def dual_curve(self) -> DualCurve:
        return DualCurve(self.frequency, self.pairs, self.feed.constants)

    def two_port_points(self, readings: Readings) -> TwoPortPoints:
        """One point for each load and frequency, in order of appearance."""
        values, dark_variance = less_dark_drift(readings, self.laws)
        lit, dark_variance = replace(readings, values=values)[~readings.dark], dark_variance[~readings.dark]
        self.check_covers(lit.frequency)
        names, number = number_names(lit.state)
        for name in set(names) - set(self.feed.states):
            raise InputError(f"the calibration has no state {name!r} of the feed. {suggest(name, self.feed.states)}")
        state, (point, first) = np.array([self.feed.states.index(name) for name in names])[number], number_points(lit)
        order, parts = np.argsort(point, kind="stable"), []
        with np.errstate(all="ignore"):  # a missing or absurd reading ends as a flagged point
            for rows in np.split(order, np.searchsorted(point[order], np.arange(_CHUNK, len(first), _CHUNK))):
                own = point[rows] - point[rows[0]]
                parts.append(self._two_ports(lit[rows], dark_variance[rows], own, state[rows]))
        s, budget, flags, disagreement = zip(*parts, strict=True)
        return TwoPortPoints(
            lit.frequency[first],
            np.concatenate(s).reshape(-1, 2, 2).mT,
            {name: np.concatenate([part[name] for part in budget]) for name in BUDGET},
            np.concatenate(flags),
            lit.load[first],
            lit.time[first],
            np.concatenate(disagreement),
            reciprocal=self.feed.reciprocal,
        )

    def _two_ports(
        self, lit: Readings, dark_variance: Array, point: Array, state: Array
    ) -> tuple[Array, dict[str, Array], Array, Array]:
        """S (points, 4), its budget, its flags and its disagreement. `point` (rows,) rises from 0."""
        frequency = lit.frequency[np.unique(point, return_index=True)[1]]
        frequency_index, distance = self.dual_curve.ports[0].locate(frequency)
        pairs, (feed, feed_doubt, coarse) = self.dual_curve.pairs(frequency), self.dual_curve.feed(frequency)
        summed = StatePowers(self, lit, dark_variance, pairs, point * len(self.feed.states) + state, feed.shape[:2])

        # Each δ may stray by as much as its state and the feed's own numbers are uncertain.
        free = RECIPROCAL if self.feed.reciprocal else np.eye(len(PARAMETERS))
        measured = Measured(pairs[:, None], feed, summed.power, summed.weight, free)
        start = first_guess(measured)
        of_delta = {"connectors": np.full(feed_doubt.shape, self.feed.uncertainty**2), "interpolation": feed_doubt}
        w = np.sqrt(sum(of_delta.values()) + self._feed_variance(frequency_index, start) + _LEAST_DELTA**2)
        found = solve_two_ports(measured, start, w)

        # Every part is the covariance of S's eight numbers, and then of the residuals that the solution leaves.
        doubt, aliased = self._junction_doubt(frequency, found)
        of_powers = {name: v * summed.weight**2 for name, v in summed.variances.items()} | {"interpolation": doubt}
        parts = {name: found.from_powers(variance) for name, variance in of_powers.items()}
        slopes = self._dual_slopes(found, frequency_index, distance, pairs, summed.law_slopes())
        others = {name: found.from_deltas(variance / w**2) for name, variance in of_delta.items()}
        for name, part in [*others.items(), *self._calibration_parts(frequency_index, found.effect_of(slopes)).items()]:
            parts[name] = parts.get(name, 0) + part
        disagreement, excess = _disagreement(found.r, np.sum(list(parts.values()), axis=0)[:, _LEFT, _LEFT])
        unit = found.from_powers(summed.per_drift * summed.weight**2)
        drift = np.where(disagreement > _DRIFT, excess / np.trace(unit[:, _LEFT, _LEFT], axis1=1, axis2=2), 0)
        budget = {name: part[:, _S, _S] for name, part in (parts | {"drift": drift[:, None, None] * unit}).items()}
        s = found.inputs[:, 0, OF_DUT]
        of_connection = np.repeat(np.where(_REFLECTIONS, 1, abs2(s)), 2, axis=1)
        budget["connectors"] += self.repeatability**2 * of_connection[..., None] * np.eye(_S.stop)

        rms = {name: np.sqrt(np.trace(part, axis1=1, axis2=2) / len(PARAMETERS)) for name, part in budget.items()}
        at_frequencies = np.sqrt(sum(size**2 for name, size in rms.items() if name != "interpolation"))
        ambiguous = self.near_ambiguous(frequency_index, distance)
        flags = (
            Flag.WEAK * ~(np.hypot(rms["noise"], rms["readout"]) < WEAK)
            + Flag.DISAGREE * (disagreement > DISAGREE)
            + Flag.COARSE_GRID * (coarse | aliased | (rms["interpolation"] > np.maximum(COARSE, at_frequencies)))
            + Flag.AMBIGUOUS * ambiguous
        )
        # Where the mirror image may be the true S, half the square of the way to it is added.
        budget["calibration"] += outer(as_xy((s.conj() - s) * ambiguous[:, None]).reshape(len(s), -1)) / 2
        np.bitwise_or.at(flags, point, lit.flags | summed.flags())
        read = summed.weight.sum(axis=(1, 2)) > 0
        return np.where(read[:, None], s, complex(np.nan, np.nan)), budget, flags, disagreement

    def _junction_doubt(self, frequency: Array, found: Linearised) -> tuple[Array, Array]:
        """The variance of r (points, states, 8) from interpolating the junctions, and where their grid is too coarse.

        That error is the same in every state, so it counts once for each and does not average away.
        """
        (b, a), count = port_waves(found.inputs), len(self.feed.states)
        each = zip(self.dual_curve.ports, np.moveaxis(b / a, -1, 0), strict=True)
        variances, aliased = zip(
            *(curve.doubt(np.repeat(frequency, count), rho.ravel()) for curve, rho in each), strict=True
        )
        variance = count * np.hstack(variances).reshape(found.gain.shape) * (found.gain * each_detector(abs2(a))) ** 2
        return variance, np.asarray(np.any(aliased, axis=0)[::count])

    @cached_property
    def _feed_covariance(self) -> Array:
        """(frequencies, states, 6, 6)"""
        count, first = len(self.feed.states), tangent.EACH * len(self.laws)
        whole = self.covariance.total()[0][:, first:, first:].reshape(-1, count, 6, count, 6)
        return np.asarray(np.einsum("nkakb->nkab", whole))

    def _feed_variance(self, frequency_index: Array, inputs: Array) -> Array:
        """(points, states): of each part of ln g. It is tr(J C Jᵀ) / 2, with J = d(ln g) / d(C1, C2, C3)."""
        slopes = g_slopes(inputs)
        rows = as_matrix(slopes[..., OF_FEED] / slopes[..., [DELTA]]).swapaxes(2, 3).reshape(*inputs.shape[:2], 2, -1)
        return np.asarray(
            np.nan_to_num(np.einsum("nkia,nkab,nkib->nk", rows, self._feed_covariance[frequency_index], rows) / 2)
        )

    def _dual_slopes(
        self, found: Linearised, frequency_index: Array, distance: Array, pairs: Array, by_law: Array
    ) -> Array:
        """S (points, states x 8, coordinates + law parameters). The nearest frequency stands in, turned to here."""
        (b, a), (points, count, _) = map(each_detector, port_waves(found.inputs)), found.gain.shape
        rate = np.concatenate([curve.rate for curve in self.dual_curve.ports])
        by_pair = tangent.response_slopes(
            self.pairs[frequency_index, None], b * np.exp(-1j * np.outer(distance, rate))[:, None], a
        )
        by_pair[..., tangent.GAIN] = abs2(detector_waves(pairs[:, None], found.inputs))
        turn = np.exp(-1j * np.multiply.outer(distance, self.dual_curve.feed_rate))
        by_feed = as_xy(found.slopes[..., OF_FEED] * turn[:, :, None]).reshape(points, count, 8, 1, -1)
        own = (-found.gain[..., None] * by_pair, by_law)
        junction, laws = (
            (found.projector[..., None] * part[:, :, None]).reshape(points, 8 * count, -1) for part in own
        )
        return np.dstack([junction, -(by_feed * np.eye(count)[:, None, :, None]).reshape(points, 8 * count, -1), laws])

    def _calibration_parts(self, frequency_index: Array, slopes: Array) -> dict[str, Array]:
        """M C Mᵀ by part, for the `slopes` M (points, numbers, coordinates + law parameters)."""
        covariance = self.covariance
        own, of_laws = np.split(np.nan_to_num(slopes), [covariance.junction.shape[1]], axis=2)
        tie = own @ covariance.cross[frequency_index] @ of_laws.mT
        noise = (
            own @ covariance.junction[frequency_index] @ own.mT + tie + tie.mT + of_laws @ covariance.laws @ of_laws.mT
        )
        m = own @ covariance.junction_modes[frequency_index] + of_laws @ covariance.law_modes
        return {"calibration": noise} | {name: m * share @ m.mT for name, share in covariance.shares.items()}


def _disagreement(r: Array, expected: Array) -> tuple[Array, Array]:
    """As many standard deviations as are as unlikely as |r|², and by how much that exceeds its mean.

    With the covariance E of r, |r|² is about a χ² with (tr E)² / tr E² degrees of freedom, scaled to the mean tr E.
    """
    square, mean = (r**2).sum(axis=1), np.trace(expected, axis1=1, axis2=2)
    freedom = mean**2 / (expected**2).sum(axis=(1, 2))
    deviations = -ndtri(chdtrc(freedom, square * freedom / mean) / 2)
    return np.minimum(deviations, _MOST_DISAGREEMENT), np.maximum(square - mean, 0)
