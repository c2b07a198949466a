"""From rows of readings to Γ, its uncertainty budget and its flags."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sixport_daq.calibration.applying.dark import less_dark_drift
from sixport_daq.calibration.applying.drift import DISAGREE, drift_variance
from sixport_daq.calibration.applying.interpolation import JunctionCurve
from sixport_daq.calibration.applying.repeats import averaged, number_points
from sixport_daq.calibration.applying.solved import Solved
from sixport_daq.calibration.fitting.covariance import Covariance
from sixport_daq.calibration.known.problem import Roughness, strength, usual_strength
from sixport_daq.calibration.model import tangent
from sixport_daq.calibration.model.laws import Curve, Law, to_powers
from sixport_daq.core.arrays import Array, as_xy, group_sum, outer
from sixport_daq.core.flags import Flag
from sixport_daq.core.interpolate import check_inside
from sixport_daq.core.model import features
from sixport_daq.core.readings import Readings, number_names
from sixport_daq.core.results import BUDGET, Points
from sixport_daq.core.solver import Solution, solve_powers

_CHUNK = 4096  # rows solved together: large enough for NumPy, small enough for the processor's cache
_FROM_CALIBRATION = [BUDGET.index(name) for name in ("calibration", "standards", "connectors", "model")]
_WEAK = 0.05  # uncertainty of Γ from noise alone
_COARSE = 0.01  # uncertainty of Γ from interpolation alone, if that is also more than all the rest


@dataclass(frozen=True, eq=False)
class Correction:
    """All that it takes to turn readings into Γ."""

    frequency: Array
    pairs: Array
    laws: tuple[Law, ...]
    covariance: Covariance
    repeatability: float  # of a connection: the kit's, or more if the standards showed more
    ambiguous: Array  # (frequencies,) where another junction fits the standards as well
    roughness: Roughness = Roughness()  # noqa: RUF009 (it is frozen)
    passive: bool = False  # whether a second solution beyond the rim of the Smith chart is dismissed

    @cached_property
    def curve(self) -> JunctionCurve:
        return JunctionCurve(self.frequency, self.pairs)

    def check_covers(self, frequency: Array) -> None:
        remedy = "A calibration is never extrapolated: stay inside it, or calibrate over a wider range."
        check_inside(self.frequency, frequency, "the calibration", remedy)

    def points(self, readings: Readings) -> Points:
        """One point for each load and frequency, in order of appearance. Repeats are averaged."""
        values, dark_variance = less_dark_drift(readings, self.laws)
        lit = replace(readings, values=values)[~readings.dark]
        self.check_covers(lit.frequency)
        solved = self.rows(lit.frequency, lit.values, lit.temperature, dark_variance[~readings.dark])
        solved.flags[:] |= lit.flags
        (point, first), values = number_points(lit), lit.values
        with np.errstate(all="ignore"):
            if len(first) < len(lit):
                solved = averaged(solved, point, any(law.rounding > 0.01 * law.floor for law in self.laws))
                values = group_sum(point, values, len(first)) / np.bincount(point)[:, None]
            load = number_names(lit.load[first])[1]
            disagreement, drift = solved.disagreement, drift_variance(solved, load)
        parts = dict(zip(BUDGET, solved.budget, strict=True))
        parts["connectors"] += self.repeatability**2 * np.eye(2)
        parts["drift"][drift > 0] = (drift[:, None, None] * solved.per_drift[:, :2, :2])[drift > 0]
        flags = solved.flags | Flag.DISAGREE * (disagreement > DISAGREE)
        # A fault that most of a load's points show has spoilt the others too, where it happens not to show.
        flags |= Flag.DISAGREE * (np.bincount(load, disagreement > DISAGREE) > np.bincount(load) / 2)[load]
        return Points(
            lit.frequency[first], solved.gamma, parts, flags, lit.load[first], lit.time[first], disagreement, values
        )

    def rows(
        self, frequency: Array, values: Array, temperature: Array | float = np.nan, dark_variance: Array | float = 0.0
    ) -> Solved:
        """For (rows, 4) readings. `dark_variance` is that of a correction made to them."""
        count = len(values)
        given = (frequency, values, np.broadcast_to(temperature, count), np.broadcast_to(dark_variance, (count, 4)))
        solved = Solved(
            np.empty(count, dtype=complex),
            np.empty(count),
            np.empty((len(BUDGET), count, 2, 2)),
            np.empty((len(BUDGET), count)),
            np.empty((count, 3, 3)),
            np.empty(count, dtype=int),
        )
        order = np.argsort(frequency, kind="stable")
        with np.errstate(all="ignore"):  # a missing or absurd reading ends as a flagged NaN
            for start in range(0, count, _CHUNK):
                rows = order[start : start + _CHUNK]
                part = self._chunk(*(column[rows] for column in given))
                solved.gamma[rows], solved.misfit[rows], solved.flags[rows] = part.gamma, part.misfit, part.flags
                solved.budget[:, rows], solved.misfit_budget[:, rows] = part.budget, part.misfit_budget
                solved.per_drift[rows] = part.per_drift
        return solved

    def _chunk(self, frequency: Array, values: Array, temperature: Array, dark_variance: Array) -> Solved:
        curves, power, noise = to_powers(self.laws, values, frequency, temperature)
        forms = np.ascontiguousarray(self.curve.forms(frequency).transpose(1, 2, 0))
        # Powers and their variances are (4, rows) from here on.
        power, per_reading = power.T, np.stack([curve.slope for curve in curves]) ** 2
        size = forms[:, 0] + forms[:, 3]
        scale = power**2 + (0.25 * size * (power / size).mean(axis=0)) ** 2  # squared, as in `error_scale`
        rounding = per_reading * np.array([[law.rounding**2] for law in self.laws])
        variances = {
            "noise": np.maximum(noise.T**2 - rounding, 1e-4 * rounding),
            "readout": rounding + per_reading * dark_variance.T,
            # The standards' harmonics say little of a device's, so none of their effect counts as taken up.
            "model": self.roughness.response_error(strength(curves).clip(usual_strength(self.laws))) ** 2 * scale,
        }
        variance = np.sum(list(variances.values()), axis=0)
        solution = solve_powers(forms, power, sigma := np.sqrt(variance))
        gain, influence = solution.level / sigma, solution.influence
        node, distance = self.curve.locate(frequency)
        doubt, aliased = self.curve.doubt(frequency, solution.gamma)
        variances["interpolation"] = doubt.T * solution.level**2

        def effect_of(part: Array) -> Array:
            return np.asarray(np.einsum("ain,bin->abn", influence * (part / variance), influence))

        # Each source's effect on (Re Γ, Im Γ, misfit), as (sources, 3, 3, rows).
        effect = np.zeros((len(BUDGET), 3, 3, len(frequency)))
        slopes = self._slopes(node, distance, curves, solution, forms, gain)
        slopes[..., 3:] *= (noise.T / sigma)[..., None]
        effect[_FROM_CALIBRATION] = self._calibration_effects(node, slopes, influence)
        for name, part in variances.items():
            if part.any():
                effect[BUDGET.index(name)] += effect_of(part)
        budget = effect[:, :2, :2].transpose(0, 3, 1, 2)

        uncertainty = dict(zip(BUDGET, np.sqrt(effect[:, 0, 0] + effect[:, 1, 1]), strict=True))
        two_solutions = np.isfinite(solution.rival)
        if self.passive:
            two_solutions &= np.abs(solution.rival) <= 1
        budget[1, two_solutions] += outer(as_xy((solution.rival - solution.gamma)[two_solutions])) / 2
        covered = np.all([law.covers(column) for law, column in zip(self.laws, values.T, strict=True)], axis=0)
        given = np.isfinite(values).all(axis=1)
        readable = (np.hypot(uncertainty["noise"], uncertainty["readout"]) < _WEAK) & (solution.level > 0)
        at_nodes = np.sqrt(sum(size**2 for name, size in uncertainty.items() if name != "interpolation"))
        flags = (
            Flag.SATURATED * ~given
            + Flag.WEAK * (given & ~readable)
            + Flag.OUTSIDE_LAW * (given & ~covered)
            + Flag.DISAGREE * (solution.misfit**2 > DISAGREE**2 * effect[:, 2, 2].sum(axis=0))
            + Flag.COARSE_GRID * (aliased | (uncertainty["interpolation"] > np.maximum(_COARSE, at_nodes)))
            + Flag.AMBIGUOUS * (two_solutions | self._near_ambiguous(node, distance))
        )
        gamma = np.where(given, solution.gamma, complex(np.nan, np.nan))
        return Solved(gamma, solution.misfit, budget, effect[:, 2, 2], effect_of(scale).transpose(2, 0, 1), flags)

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
            slopes[detector, :, 3:] = curve.sensitivity(
                residual[detector] * solution.level / (gain[detector] * curve.sigma)
            )
        return slopes

    def _calibration_effects(self, node: Array, slopes: Array, influence: Array) -> Array:
        """(4, 3, 3, rows): the effects of the calibration's noise, the standards, their connectors and the model.

        The last three leave out how the misfit correlates with Γ, which nothing needs.
        """
        shares = self.covariance.shares
        errors, effects = np.empty((4, 4, len(node))), np.zeros((4, 3, 3, len(node)))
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
