"""A dual six-port's solver: from readings in all states of the feed to S, its uncertainty budget and its flags.

For each point, S and each state's δ minimise

    Σ states Σ detectors r²  +  Σ states |δ / w|²,     r = (P - b R(S, δ)) / σ

with each state's incident power b eliminated, and its hum if there is any. The unknowns x are Re and Im of S, and then
of each δ / w. The budget follows the steps of `OnePortSolver.chunk`, with a point's states side by side. The
covariance's `junction` has both junctions' coordinates, and then Re and Im of the feed's numbers.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from sixport_daq.calibration.applying.budget import Powers, budget_flags
from sixport_daq.calibration.applying.dual_power import IncidentWave
from sixport_daq.calibration.applying.interpolation import DualCurve
from sixport_daq.calibration.applying.power import Incident, Scale
from sixport_daq.calibration.applying.repeats import StatePowers
from sixport_daq.calibration.applying.state_drive import SLOPE_ERROR, level_slopes, state_offsets
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, abs2, apply, as_matrix, as_xy, outer
from sixport_daq.core.effect import Conditions
from sixport_daq.core.errors import InputError, suggest
from sixport_daq.core.feed import (
    DELTA,
    INPUTS,
    OF_DUT,
    OF_FEED,
    PORTS,
    detector_waves,
    each_detector,
    g_slopes,
    port_waves,
    power_slopes,
)
from sixport_daq.core.history import History
from sixport_daq.core.hum import whitening
from sixport_daq.core.least_squares import Step, minimise
from sixport_daq.core.model import to_forms
from sixport_daq.core.readings import Readings, number_names
from sixport_daq.core.results import BUDGET, PARAMETERS, Points, from_columns, joined
from sixport_daq.core.solver import solve_powers

_RECIPROCAL = np.array([[1, 0, 0], [0, 1, 0], [0, 1, 0], [0, 0, 1]])  # S11, S21, S12 and S22 from three numbers
_MOST_STEPS, _SETTLED = 29, 1e-3  # fall in χ² that is not worth a step
_LONGEST_STEP = 0.3  # in any S-parameter or δ
_RIDGE = 1e-4  # so that a point with too few states gets a huge uncertainty

if TYPE_CHECKING:
    from sixport_daq.calibration.applying.correction import CalibratedFeed, Correction

_CHUNK = 128  # points solved together; each has a few thousand slopes
_LEAST_DELTA = 1e-5  # so that each state has its own unknown, which errors of g can be carried by
_DRIFT = 3.0  # disagreement, from which the misfit is put down to the detectors' drift
_S, _LEFT = slice(8), slice(8, None)  # places in a part of the budget
_MOST_DISAGREEMENT = 37.0  # beyond it the chance underflows


@dataclass(frozen=True, eq=False)
class Observations:
    pairs: Array  # (points, 1, 8, 2)
    feed: Array  # (points, states, 3) C1 to C3
    power: Array  # (points, states, 8)
    weight: Array  # the same shape: 1 / σ, or 0 where a state was not read
    free: Array  # (4, numbers): the S-parameters from the complex numbers that are varied
    hum: Array | None  # d (points, states, 8): how far one standard deviation of it moves each r

    @cached_property
    def whitening(self) -> Array | None:
        """(points, states, 8, 8), which makes the errors of r independent. Their covariance is diag(1 - d²) + d dᵀ."""
        if self.hum is None:
            return None
        own = np.sqrt(1 - self.hum**2)
        return np.asarray(whitening(self.hum / own) / own[..., None, :])


@dataclass(frozen=True, eq=False)
class Linearised:
    inputs: Array  # (points, states, 8) those of `core.feed`
    gain: Array  # (points, states, 8) b / σ
    r: Array  # (points, equations): the states' residuals, and then -δ / w
    projector: Array  # (points, states, 8, 8): what is left of an error of r, whitened, once b has adjusted
    slopes: Array  # (points, states, 8, inputs) -dr/d(inputs), as `power_slopes` packs it
    jacobian: Array  # (points, equations, unknowns) -dr/dx
    free: Array  # as in `Observations`

    @cached_property
    def influence(self) -> Array:
        """G (points, unknowns, equations) = dx/dr = (Jᵀ J)⁻¹ Jᵀ."""
        matrix = np.nan_to_num(self.jacobian.mT @ self.jacobian) + _RIDGE * np.eye(self.jacobian.shape[2])
        return np.asarray(np.linalg.solve(matrix, np.nan_to_num(self.jacobian.mT)))

    @cached_property
    def _outcome(self) -> Array:
        """(points, 8 + equations, states x 8): how S's numbers, and the residuals left, follow the states' r."""
        of_s = np.kron(self.free, np.eye(2)) @ self.influence[:, : 2 * self.free.shape[1]]
        left = np.eye(self.r.shape[1]) - np.nan_to_num(self.jacobian) @ self.influence
        return np.hstack([of_s, left])[..., : self.gain[0].size]

    def effect_of(self, errors: Array) -> Array:
        """Of `errors` of the states' r (points, states x 8, any)."""
        return np.asarray(self._outcome @ np.nan_to_num(errors))

    def from_powers(self, variance: Array) -> Array:
        """The covariance of that outcome, for independent errors of r with this `variance` (points, states, 8)."""
        by_state = self._outcome.reshape(len(variance), -1, *variance.shape[1:]).swapaxes(1, 2)
        m = (by_state @ np.nan_to_num(self.projector * np.sqrt(variance)[:, :, None])).swapaxes(1, 2)
        m = m.reshape(self._outcome.shape)
        return np.asarray(m @ m.mT)

    def from_hum(self, d: Array) -> Array:
        """What that covariance gains if errors of the sizes `d` (points, states, 8) are one within each state."""
        by_state = apply(self.projector, d)[..., None] * np.eye(d.shape[1])[:, None]
        m = self.effect_of(by_state.reshape(len(d), -1, d.shape[1]))
        return np.asarray(m @ m.mT - self.from_powers(d**2))

    def from_deltas(self, variance: Array) -> Array:
        """The same for each part of each δ / w, with this `variance` (points, states)."""
        by_delta = self.jacobian[:, : self.gain[0].size, 2 * self.free.shape[1] :]
        m = self.effect_of(by_delta * np.repeat(np.sqrt(variance), 2, axis=1)[:, None])
        return np.asarray(m @ m.mT)


def _least_squares(design: Array, target: Array, weight: Array) -> Array:
    """The complex x that minimises Σ states |weight (design x - target)|². `design` is (points, states, numbers)."""
    design, target = np.nan_to_num(design * weight[..., None]), np.nan_to_num(target * weight)
    matrix = design.conj().mT @ design + 1e-12 * np.eye(design.shape[2])
    return np.asarray(np.linalg.solve(matrix, apply(design.conj().mT, target)[..., None])[..., 0])


def _start_values(given: Observations) -> Array:
    """The inputs, from each port's apparent reflections:  ρ1 = S11 + S12 g,  ρ2 = S22 + S21 / g."""
    points, states, _ = given.power.shape
    forms = np.repeat(to_forms(given.pairs[:, 0]), states, axis=0).transpose(1, 2, 0)
    power, sigma = given.power.reshape(-1, 8).T, np.where(given.weight > 0, 1 / given.weight, np.nan).reshape(-1, 8).T
    rho1, rho2 = (solve_powers(forms[p], power[p], sigma[p]).gamma.reshape(points, states) for p in PORTS)
    inputs, one = np.zeros((points, states, INPUTS), dtype=complex), np.ones_like(rho1)
    inputs[..., OF_FEED] = given.feed
    c1, c2, c3 = np.moveaxis(given.feed, -1, 0)
    g = (c3 + c1 * rho1) / (1 + c2 * rho2)
    weight1, weight2 = (given.weight.any(axis=-1) / (1 + abs2(rho)) for rho in (rho1, rho2))
    s11, s12 = _least_squares(np.dstack([one, g]), rho1, weight1).T
    s22, s21 = _least_squares(np.dstack([one, 1 / g]), rho2, weight2).T
    if given.free.shape == _RECIPROCAL.shape:
        s21 = s12 = np.sqrt(s21 * s12) * np.where((np.sqrt(s21 * s12).conj() * (s21 + s12)).real < 0, -1, 1)
    inputs[..., OF_DUT] = np.column_stack([s11, s21, s12, s22])[:, None]
    return inputs


def _linearised(given: Observations, inputs: Array, w: Array) -> Linearised:
    """`w` (points, states) is how far each δ may differ from 0."""
    points, states = w.shape
    expected, seen = abs2(detector_waves(given.pairs, inputs)) * given.weight, given.power * given.weight
    white = given.whitening
    expected, white_seen = (one if white is None else apply(white, one) for one in (expected, seen))
    norm = np.linalg.norm(expected, axis=-1, keepdims=True) + 1e-300
    projector = np.eye(8) - outer(expected / norm)
    projector = projector if white is None else projector @ white
    gain = (expected * white_seen).sum(axis=-1, keepdims=True) / norm / norm * given.weight
    slopes = projector @ (gain[..., None] * power_slopes(given.pairs, inputs))
    by_s = as_xy(slopes[..., OF_DUT] @ given.free).reshape(points, 8 * states, -1)
    by_delta = as_xy(slopes[..., DELTA] * w[..., None])[:, :, :, None] * np.eye(states)[:, None, :, None]
    prior = np.tile(np.eye(2 * states, by_s.shape[2] + 2 * states, by_s.shape[2]), (points, 1, 1))
    jacobian = np.hstack([np.dstack([by_s, by_delta.reshape(points, 8 * states, -1)]), prior])
    r = np.hstack([apply(projector, seen).reshape(points, -1), -as_xy(inputs[..., DELTA] / w).reshape(points, -1)])
    return Linearised(inputs, gain, r, projector, slopes, jacobian, given.free)


def _fitted(given: Observations, inputs: Array, w: Array) -> Linearised:
    """Gauss-Newton from these `inputs`."""

    def step(here: Linearised, _: float) -> Step[Linearised]:
        x = apply(here.influence, np.nan_to_num(here.r))
        if (gain := np.nan_to_num(apply(here.jacobian, x) ** 2).sum(axis=1).max()) <= _SETTLED:
            return Step(here, 0, True)
        of_s, of_delta = np.split(x[:, ::2] + 1j * x[:, 1::2], [given.free.shape[1]], axis=1)
        change = np.zeros_like(inputs)
        change[..., OF_DUT], change[..., DELTA] = (of_s @ given.free.T)[:, None], of_delta * w
        change /= np.maximum(1, np.abs(change).max(axis=(1, 2), keepdims=True) / _LONGEST_STEP)
        return Step(_linearised(given, here.inputs + change, w), gain, False)

    return minimise(_linearised(given, inputs, w), step, _MOST_STEPS)[0]


class TwoPortSolver:
    """A point's repeats are summed state by state, and its states together give S."""

    def __init__(self, correction: "Correction", feed: "CalibratedFeed") -> None:
        self._correction, self.feed, self.covariance = correction, feed, correction.covariance
        self.curve = DualCurve(correction.frequency, correction.pairs, feed.constants, correction.cutoff)

    def points(
        self,
        lit: Readings,
        dark_variance: Array,
        history: History | None,
        point: Array,
        first: Array,
        scale: Scale | None,
    ) -> tuple[Points, Incident | None]:
        names, number = number_names(lit.state)
        for name in set(names) - set(self.feed.states):
            raise InputError(f"the calibration has no state {name!r} of the feed. {suggest(name, self.feed.states)}")
        state, order = (
            np.array([self.feed.states.index(name) for name in names])[number],
            np.argsort(point, kind="stable"),
        )
        chunks = np.split(order, np.searchsorted(point[order], np.arange(_CHUNK, len(first), _CHUNK)))
        columns: tuple[Any, ...] = lit, dark_variance, point, state

        def solved(rows: Array, by_drive: Array | None = None) -> tuple[Points, Incident | None]:
            return self._chunk(scale, by_drive, history and history[rows], *(one[rows] for one in columns))

        with np.errstate(all="ignore"):  # a missing or absurd reading ends as a flagged point
            parts = [solved(rows) for rows in chunks]
            if self._correction.by_level:
                by_drive = level_slopes(joined([points for points, _ in parts]), lit.level[first])
                each = zip(chunks, parts, strict=True)
                parts = [solved(rows, by_drive) if by_drive[point[rows]].any() else part for rows, part in each]
        incident = (
            Incident(*map(np.concatenate, zip(*(one for _, one in parts if one), strict=True))) if scale else None
        )
        return joined([points for points, _ in parts]), incident

    def _chunk(
        self,
        scale: Scale | None,
        by_drive: Array | None,
        history: History | None,
        lit: Readings,
        dark_variance: Array,
        point: Array,
        state: Array,
    ) -> tuple[Points, Incident | None]:
        """`by_drive` has the `level_slopes` of all points, also of those in other chunks."""
        numbers, first, point = np.unique(point, return_index=True, return_inverse=True)
        frequency, correction = lit.frequency[first], self._correction
        frequency_index, distance = self.curve.ports[0].locate(frequency)
        pairs, (feed, feed_variance, coarse) = self.curve.pairs(frequency), self.curve.feed(frequency)
        gains = abs2(pairs).sum(axis=-1)[point].T
        powers = Powers(
            correction, lit.values, Conditions(lit.frequency, lit.temperature, history), dark_variance, gains
        )
        summed = StatePowers(powers, point * len(self.feed.states) + state, feed.shape[:2])

        # Each δ may differ from 0 by as much as its state and the feed's own numbers are uncertain.
        free = _RECIPROCAL if self.feed.reciprocal else np.eye(len(PARAMETERS))
        hum = None if summed.hum is None else summed.hum * summed.weight
        measured = Observations(pairs[:, None], feed, summed.power, summed.weight, free, hum)
        start = _start_values(measured)
        of_delta = {
            "connectors": np.full(feed_variance.shape, self.feed.uncertainty**2),
            "interpolation": feed_variance,
        }
        w = np.sqrt(sum(of_delta.values()) + self._feed_variance(frequency_index, start) + _LEAST_DELTA**2)
        solution, offsets = _fitted(measured, start, w), np.zeros_like(start)
        if by_drive is not None:
            incident = solution.gain[..., 0] / summed.weight[..., 0] / summed.count
            offsets[..., OF_DUT] = state_offsets(by_drive[numbers], incident)
            solution = _fitted(measured, solution.inputs + offsets, w)

        # Every part is the covariance of S's eight numbers, and then of the residuals that the solution leaves.
        of_powers = {name: variance * summed.weight**2 for name, variance in summed.variances.items()}
        of_powers["interpolation"], aliased = self._junction_variance(frequency, solution)
        parts = {name: solution.from_powers(variance) for name, variance in of_powers.items()}
        if hum is not None:
            parts["noise"] += solution.from_hum(hum)
        if by_drive is not None:
            errors = as_xy((solution.slopes * SLOPE_ERROR * offsets.conj()[:, :, None])[..., OF_DUT])
            moved = solution.effect_of(errors.reshape(len(first), -1, 2 * len(PARAMETERS)))
            parts["model"] += moved @ moved.mT
        slopes = solution.effect_of(of_r := self._slopes(solution, frequency_index, distance, pairs, summed))
        others = {name: solution.from_deltas(variance / w**2) for name, variance in of_delta.items()}
        for name, part in [*others.items(), *correction.covariance.through(frequency_index, slopes).items()]:
            parts[name] = parts.get(name, 0) + part

        # With so many spare equations, each point shows the detectors' drift by itself.
        disagreement, excess = _disagreement(solution.r, np.sum(list(parts.values()), axis=0)[:, _LEFT, _LEFT])
        unit = solution.from_powers(summed.per_drift * summed.weight**2)
        drift = np.where(disagreement > _DRIFT, excess / np.trace(unit[:, _LEFT, _LEFT], axis1=1, axis2=2), 0)
        parts["drift"] = drift[:, None, None] * unit

        s, budget = (solution.inputs - offsets)[:, 0, OF_DUT], {name: parts[name][:, _S, _S] for name in BUDGET}
        square = {name: np.trace(part, axis1=1, axis2=2) / len(PARAMETERS) for name, part in budget.items()}
        flags = budget_flags(
            square, coarse | aliased, ambiguous := correction.near_ambiguous(frequency_index, distance)
        )
        np.bitwise_or.at(flags, point, lit.flags | powers.flags | summed.flags())
        # Where the mirror image may be the true S, half the square of the way to it is added.
        budget["calibration"] += outer(as_xy((s.conj() - s) * ambiguous[:, None]).reshape(len(s), -1)) / 2
        s = from_columns(np.where(summed.weight.sum(axis=(1, 2))[:, None] > 0, s, complex(np.nan, np.nan)))
        load, time = lit.load[first], lit.time[first]
        points = Points(frequency, s, budget, flags, load, time, disagreement, reciprocal=self.feed.reciprocal)
        if not scale:
            return points, None
        wave = IncidentWave(measured, solution, w, summed.count, scale)
        direct = self._slopes(wave.as_residual, frequency_index, distance, pairs, summed)
        m, kept = wave.slopes(frequency, of_r, direct)
        errors = wave.errors(
            of_powers, of_delta, summed.per_drift * summed.weight**2, self.covariance.through(frequency_index, m)
        )
        return points, Incident(wave.log, errors, kept).drifted(drift)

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
        self, solution: Linearised, frequency_index: Array, distance: Array, pairs: Array, summed: StatePowers
    ) -> Array:
        """S (points, states x 8, coordinates + law parameters). The nearest frequency stands in, turned to here."""
        (b, a), (points, count, _) = map(each_detector, port_waves(solution.inputs)), solution.gain.shape
        rate = np.concatenate([curve.rate for curve in self.curve.ports])
        by_pair = tangent.response_slopes(
            self._correction.pairs[frequency_index, None], b * np.exp(-1j * np.outer(distance, rate))[:, None], a
        )
        by_pair[..., tangent.GAIN] = abs2(detector_waves(pairs[:, None], solution.inputs))
        if summed.hum is not None:  # a gain and its law's scale cancel only if both act on the hum as well
            by_pair[..., tangent.GAIN] = np.nan_to_num(summed.power * summed.weight / solution.gain)
        turn = np.exp(-1j * np.multiply.outer(distance, self.curve.feed_rate))
        each = solution.projector.shape[2]  # residuals of a state
        by_feed = as_xy(solution.slopes[..., OF_FEED] * turn[:, :, None]).reshape(points, count, each, 1, -1)
        own = (-solution.gain[..., None] * by_pair, summed.law_slopes())
        junction, laws = (
            (solution.projector[..., None] * part[:, :, None]).reshape(points, each * count, -1) for part in own
        )
        return np.dstack(
            [junction, -(by_feed * np.eye(count)[:, None, :, None]).reshape(points, each * count, -1), laws]
        )


def _disagreement(r: Array, expected: Array) -> tuple[Array, Array]:
    """As many standard deviations as are as unlikely as |r|², and by how much that exceeds its mean.

    With the covariance E of r, |r|² is about a χ² with (tr E)² / tr E² degrees of freedom, scaled to the mean tr E.
    """
    from scipy.special import chdtrc, ndtri

    square, mean = (r**2).sum(axis=1), np.trace(expected, axis1=1, axis2=2)
    freedom = mean**2 / (expected**2).sum(axis=(1, 2))
    deviations = -ndtri(chdtrc(freedom, square * freedom / mean) / 2)
    return np.minimum(deviations, _MOST_DISAGREEMENT), np.maximum(square - mean, 0)
