"""From rows of readings to Γ, its uncertainty budget and its flags."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sixport_daq.calibration import tangent
from sixport_daq.calibration.covariance import Covariance
from sixport_daq.calibration.interpolation import JunctionCurve
from sixport_daq.calibration.laws import Curve, Law, to_powers
from sixport_daq.core.arrays import Array, as_xy, group_sum, outer
from sixport_daq.core.flags import Flag
from sixport_daq.core.interpolate import check_inside
from sixport_daq.core.intervals import distance_squared
from sixport_daq.core.model import features
from sixport_daq.core.readings import Readings, number_names
from sixport_daq.core.results import BUDGET, Points
from sixport_daq.core.solver import Solution, solve_powers

_CHUNK = 4096  # rows solved together: large enough for NumPy, small enough for the processor's cache
_DISAGREE = 5.0  # standard deviations
_WEAK = 0.05  # uncertainty of Γ from noise alone
_COARSE = 0.01  # uncertainty of Γ from interpolation alone


@dataclass(frozen=True, eq=False)
class Correction:
    """All that it takes to turn readings into Γ."""

    frequency: Array
    pairs: Array
    laws: tuple[Law, ...]
    covariance: Covariance
    repeatability: float
    ambiguous: Array  # (frequencies,) where another junction fits the standards as well

    @cached_property
    def curve(self) -> JunctionCurve:
        return JunctionCurve(self.frequency, self.pairs)

    def check_covers(self, frequency: Array) -> None:
        remedy = "A calibration is never extrapolated: stay inside it, or calibrate over a wider range."
        check_inside(self.frequency, frequency, "the calibration", remedy)

    def points(self, readings: Readings) -> Points:
        """One point for each load and frequency, in order of appearance. Repeats are averaged."""
        values = self._less_dark_drift(readings)
        lit = replace(readings, values=values)[~readings.dark]
        self.check_covers(lit.frequency)
        return _merge_repeats(lit, self.rows(lit.frequency, lit.values), self.repeatability)

    def _less_dark_drift(self, readings: Readings) -> Array:
        """Readings as if the offsets were the calibration's. Each row goes by the last run of dark rows before it."""
        dark = readings.dark & np.isfinite(readings.values).all(axis=1)
        if not dark.any() or self.laws[0].kind == "log":
            return readings.values
        run = np.zeros(len(readings), dtype=int)
        if np.isfinite(readings.time).all():
            order = np.argsort(readings.time, kind="stable")
            run[order] = np.maximum(np.cumsum(np.diff(dark[order].astype(int), prepend=0) > 0) - 1, 0)
        count = np.bincount(run[dark])[:, None]
        drift = group_sum(run[dark], readings.values[dark], len(count)) / count - [law.offset for law in self.laws]
        # A change within the dark rows' own noise is mostly that noise, and would only add to the error.
        variance = np.array([law.floor for law in self.laws]) ** 2 / count
        return np.asarray(readings.values - (drift * np.maximum(0, 1 - 2 * variance / (drift**2 + 1e-300)))[run])

    def rows(self, frequency: Array, values: Array) -> tuple[Array, Array, Array, Array]:
        """For each row: Γ, budget (sources, rows, 2, 2), disagreement and flag bits."""
        gamma, budget = np.empty(len(values), dtype=complex), np.empty((len(values), len(BUDGET), 2, 2))
        disagreement, flags = np.empty(len(values)), np.empty(len(values), dtype=int)
        order = np.argsort(frequency, kind="stable")
        with np.errstate(all="ignore"):  # a missing or absurd reading ends as a flagged NaN
            for start in range(0, len(order), _CHUNK):
                rows = order[start : start + _CHUNK]
                gamma[rows], budget[rows], disagreement[rows], flags[rows] = self._chunk(frequency[rows], values[rows])
        return gamma, budget.swapaxes(0, 1), disagreement, flags

    def _chunk(self, frequency: Array, values: Array) -> tuple[Array, Array, Array, Array]:
        curves, power, sigma = to_powers(self.laws, values)
        forms = np.ascontiguousarray(self.curve.forms(frequency).transpose(1, 2, 0))
        solution = solve_powers(forms, power.T, sigma.T)
        gain = solution.level / sigma.T
        node, distance = self.curve.locate(frequency)
        variance, aliased = self.curve.doubt(frequency, solution.gamma)

        # Each source's effect on (Re Γ, Im Γ, misfit), as (sources, 3, 3, rows).
        influence = solution.influence
        effect = np.zeros((len(BUDGET), 3, 3, len(frequency)))
        effect[0] = np.einsum("ain,bin->abn", influence, influence)
        slopes = self._slopes(node, distance, curves, solution, forms, gain)
        effect[1:4] = self._calibration_effects(node, slopes, influence)
        effect[4] = np.einsum("ain,bin->abn", influence * (variance.T * gain**2), influence)
        budget = np.ascontiguousarray(effect[:, :2, :2].transpose(3, 0, 1, 2))
        disagreement = np.abs(solution.misfit) / np.sqrt(effect[:, 2, 2].sum(axis=0))

        uncertainty = np.sqrt(effect[:, 0, 0] + effect[:, 1, 1])
        two_solutions = np.isfinite(solution.rival)
        budget[two_solutions, 1] += outer(as_xy((solution.rival - solution.gamma)[two_solutions])) / 2
        covered = np.all([law.covers(column) for law, column in zip(self.laws, values.T, strict=True)], axis=0)
        given = np.isfinite(values).all(axis=1)
        flags = (
            Flag.SATURATED * ~given
            + Flag.WEAK * (given & ~((uncertainty[0] < _WEAK) & (solution.level > 0)))
            + Flag.OUTSIDE_LAW * (given & ~covered)
            + Flag.DISAGREE * (disagreement > _DISAGREE)
            + Flag.COARSE_GRID * (aliased | (uncertainty[4] > _COARSE))
            + Flag.AMBIGUOUS * (two_solutions | self._near_ambiguous(node, distance))
        )
        return np.where(given, solution.gamma, complex(np.nan, np.nan)), budget, disagreement, flags

    def _near_ambiguous(self, node: Array, distance: Array) -> Array:
        return np.asarray(self.ambiguous[node] | self.ambiguous[node + np.sign(distance).astype(int)])

    def _slopes(
        self, node: Array, distance: Array, curves: list[Curve], solution: Solution, forms: Array, gain: Array
    ) -> Array:
        """(4, rows, size): how each detector's residual follows its part of the junction, and its law."""
        gamma, residual = solution.gamma, solution.misfit * solution.influence[2]
        # The nearest calibration frequency stands in, seen through the rotation between it and here.
        turned = gamma * np.exp(-1j * np.outer(self.curve.rate, distance))
        size = 3 + len(self.laws[0].parameters)
        slopes = np.empty((4, len(node), size))
        slopes[..., :3] = -gain[..., None] * tangent.response_slopes(self.pairs[node].swapaxes(0, 1), turned)
        # A junction's gain and its law's scale are uncertain together, and cancel only with the very same response.
        slopes[..., 0] = -gain * np.einsum("ikn,nk->in", forms, features(gamma))
        for detector, curve in enumerate(curves):
            slopes[detector, :, 3:] = curve.sensitivity(residual[detector])
        return slopes

    def _calibration_effects(self, node: Array, slopes: Array, influence: Array) -> Array:
        """(3, 3, 3, rows): the effects of the calibration's noise, the standards and their connectors.

        The last two leave out how the misfit correlates with Γ, which nothing needs.
        """
        shares = np.column_stack([self.covariance.definition_share, 1 - self.covariance.definition_share])
        errors, effects = np.empty((4, 4, len(node))), np.zeros((3, 3, 3, len(node)))
        bounds = [0, *(np.flatnonzero(np.diff(node)) + 1), len(node)]
        for rows in map(slice, bounds, bounds[1:]):
            noise, modes = self.covariance.at(node[rows.start])
            half = (slopes[:, rows] @ noise).reshape(4, -1, 4, slopes.shape[2])
            errors[..., rows] = np.einsum("injk,jnk->ijn", half, slopes[:, rows])
            moved = np.einsum("ain,imn->amn", influence[..., rows], modes.mT @ slopes[:, rows].mT)
            effects[1:, range(3), range(3), rows] = (shares.T @ (moved * moved)).swapaxes(0, 1)
            effects[1:, 0, 1, rows] = effects[1:, 1, 0, rows] = shares.T @ (moved[0] * moved[1])
        effects[0] = np.einsum("ajn,bjn->abn", np.einsum("ain,ijn->ajn", influence, errors), influence)
        return effects


def _merge_repeats(lit: Readings, rows: tuple[Array, Array, Array, Array], repeatability: float) -> Points:
    gamma, budget, disagreement, flags = rows
    flags |= lit.flags
    frequencies, frequency_number = np.unique(lit.frequency, return_inverse=True)
    _, first, point = np.unique(
        number_names(lit.load)[1] * len(frequencies) + frequency_number, return_index=True, return_inverse=True
    )
    if len(first) == len(lit):
        first, values = np.arange(len(lit)), lit.values
    else:
        point, first = np.argsort(np.argsort(first))[point], np.sort(first)
        with np.errstate(all="ignore"):
            gamma, budget, disagreement, flags, values = _average(point, first, rows, lit.values)
    budget[BUDGET.index("connectors")] += repeatability**2 * np.eye(2)
    parts = dict(zip(BUDGET, budget, strict=True))
    return Points(lit.frequency[first], gamma, parts, flags, lit.load[first], lit.time[first], disagreement, values)


def _average(
    point: Array, first: Array, rows: tuple[Array, Array, Array, Array], values: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """Noise averages down. The calibration's errors are the same in every repeat, and do not."""
    from scipy.special import chdtri

    gamma, budget, disagreement, row_flags = rows
    count = np.bincount(point)

    def total(quantity: Array) -> Array:
        return group_sum(point, quantity, len(first))

    weight = 1 / np.trace(budget[0], axis1=1, axis2=2)
    weight = np.where(np.isfinite(gamma) & (weight > 0), weight, 0)
    weight /= total(weight)[point]
    share = weight[:, None, None]
    mean = total(weight[:, None] * np.nan_to_num(as_xy(gamma))) @ [1, 1j]
    merged = np.stack([total(share * np.nan_to_num(part)) for part in budget])
    # Rows that are the same to the last digit show rounding, not noise that averages.
    varies = total(np.abs(values - values[first][point]).sum(axis=1)) != 0
    merged[0, varies] = total(share**2 * np.nan_to_num(budget[0]))[varies]

    offset = np.nan_to_num(gamma - mean[point])
    scatter = total(np.nan_to_num(distance_squared(offset, budget[0] + budget[1])))
    unstable = scatter > 2 * chdtri(2 * np.maximum(np.arange(count.max() + 1) - 1, 1), 1e-5)[count]
    merged[0, unstable] += total(share * outer(as_xy(offset)))[unstable]
    flags = Flag.UNSTABLE * unstable
    np.bitwise_or.at(flags, point, row_flags)
    disagreement = np.sqrt(total(weight * np.nan_to_num(disagreement) ** 2))
    return mean, merged, disagreement, flags, total(values) / count[:, None]
