"""From rows of readings to Γ, its uncertainty budget and its flags."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sixport_daq.calibration.applying.budget import (
    calibration_parts,
    law_slopes,
    power_variances,
    squared_scale,
    through,
)
from sixport_daq.calibration.applying.covariance import Covariance
from sixport_daq.calibration.applying.dark import less_dark_drift
from sixport_daq.calibration.applying.drift import DISAGREE, drift_variance
from sixport_daq.calibration.applying.interpolation import JunctionCurve, Local
from sixport_daq.calibration.applying.repeats import averaged, number_points
from sixport_daq.calibration.applying.solved import GAMMA, LEVEL, MISFIT, Solved
from sixport_daq.calibration.applying.source import Source, level_influence, source_drift
from sixport_daq.calibration.known.excess_variance import ExcessVariance
from sixport_daq.calibration.known.source import SOURCE
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, as_xy, group_sum, outer
from sixport_daq.core.curve import Curve, to_powers
from sixport_daq.core.flags import Flag
from sixport_daq.core.interpolate import check_inside
from sixport_daq.core.law import Law
from sixport_daq.core.model import features, form_gains
from sixport_daq.core.readings import Readings, number_names
from sixport_daq.core.results import BUDGET, Points
from sixport_daq.core.solver import Solution, solve_powers

_CHUNK = 4096  # rows solved together: large enough for NumPy, small enough for the processor's cache
WEAK = 0.05  # uncertainty of Γ from noise and readout alone
COARSE = 0.01  # uncertainty of Γ from interpolation alone, if that is also more than all the rest
_VAGUE = 0.06  # uncertainty of Γ from all causes, once the readings contradict a steady source
_IDENTITY = np.eye(2)
_STEPPED = 0.01  # share of a noise floor from which an ADC's rounding matters


@dataclass(frozen=True, eq=False)
class CalibratedFeed:
    states: tuple[str, ...]
    constants: Array  # (frequencies, states, 3) C1 to C3
    uncertainty: float  # of Re δ and Im δ, each time that a state is set
    reciprocal: bool  # that is too much to tell S21 from S12


@dataclass(frozen=True, eq=False)
class Correction:
    """All that it takes to turn readings into Γ."""

    frequency: Array  # (frequencies,)
    pairs: Array  # (frequencies, 4, 2)
    laws: tuple[Law, ...]
    covariance: Covariance
    repeatability: float  # of a connection: the kit's, or more if the standards showed more
    ambiguous: Array  # (frequencies,) where another junction fits the standards as well
    excess_variance: ExcessVariance = ExcessVariance()  # noqa: RUF009 (it is frozen)
    passive: bool = False  # whether a second solution beyond the rim of the Smith chart is dismissed
    source: Source | None = None  # where no output is a reference; its pair has the last coordinates of `covariance`
    feed: CalibratedFeed | None = None  # a dual six-port's

    @property
    def ports(self) -> int:
        return 2 if self.feed else 1

    @cached_property
    def channel_pairs(self) -> Array:
        """(frequencies, channels, 2): the detectors', and then a steady source's."""
        return np.hstack([self.pairs, self.source.pairs]) if self.source else self.pairs

    @cached_property
    def channel_curve(self) -> JunctionCurve:
        return JunctionCurve(self.frequency, self.channel_pairs) if self.source else self.curve

    @cached_property
    def _channel_covariance(self) -> Covariance:
        """A steady source's law is its power at each setting."""
        size = len(self.laws[0].parameters)
        return self.covariance.with_law(self.source.by_laws, size) if self.source else self.covariance

    @cached_property
    def curve(self) -> JunctionCurve:
        return JunctionCurve(self.frequency, self.pairs)

    def check_covers(self, frequency: Array) -> None:
        remedy = "A calibration is never extrapolated: stay inside it, or calibrate over a wider range."
        check_inside(self.frequency, frequency, "the calibration", remedy)

    def points(self, readings: Readings) -> Points:
        """One point for each load, frequency and position, in order of appearance. Repeats are averaged."""
        values, dark_variance = less_dark_drift(readings, self.laws)
        lit = replace(readings, values=values)[~readings.dark]
        self.check_covers(lit.frequency)
        point, first = number_points(lit)
        solved = self.rows(
            lit.frequency, lit.values, lit.temperature, dark_variance[~readings.dark], lit.level, point, lit.load[first]
        )
        load, position = lit.load[first], None if lit.position is None else lit.position[first]
        solved.flags[:] |= lit.flags
        points = self.finish(solved, lit.values, point, lit.frequency[first], load, lit.time[first])
        return replace(points, position=position)

    def finish(self, solved: Solved, values: Array, point: Array, frequency: Array, load: Array, time: Array) -> Points:
        """Average the rows of each `point`, and add what is no single row's. The last three are (points,)."""
        with np.errstate(all="ignore"):
            if len(load) < len(point):
                solved = averaged(solved, point, any(law.rounding > _STEPPED * law.floor for law in self.laws))
                values = group_sum(point, values, len(load)) / np.bincount(point)[:, None]
            group = number_names(load)[1] if len(load) > 1 else np.zeros(len(load), dtype=int)
            disagreement, drift = solved.disagreement, drift_variance(solved, group)
        parts, disagree = solved.budget, disagreement > DISAGREE
        parts["connectors"] += self.repeatability**2 * _IDENTITY
        if (drifted := drift > 0).any():
            parts["drift"][drifted] += drift[drifted, None, None] * solved.per_drift[drifted, GAMMA, GAMMA]
        if disagree.any():  # a fault that most of a load's points show has spoilt the others too
            disagree |= (np.bincount(group, disagree) > np.bincount(group) / 2)[group]
        flags = solved.flags | Flag.DISAGREE.value * disagree
        return Points(frequency, solved.gamma, parts, flags, load, time, disagreement, values)

    def rows(
        self,
        frequency: Array,
        values: Array,
        temperature: Array | float = np.nan,
        dark_variance: Array | float = 0.0,
        level: Array | float = np.nan,
        point: Array | None = None,
        load: Array | None = None,
    ) -> Solved:
        """For (rows, 4) readings. `dark_variance` is that of a correction made to them.

        A steady source's drift is judged by each row's `point`, and each point's `load`. Without them, each row is a
        point of the same load.
        """
        count = len(values)
        given = [values, np.broadcast_to(temperature, count), np.broadcast_to(dark_variance, (count, 4))]
        solved, order = Solved.empty(count), np.argsort(frequency, kind="stable")

        def solve(chosen: Array, *of_source: Array) -> None:
            for start in range(0, len(chosen), _CHUNK):
                rows = chosen[start : start + _CHUNK]
                columns = (column[rows] for column in (*given, *of_source))
                solved.put(rows, self.chunk(self.channel_curve.at(frequency[rows]), *columns))

        with np.errstate(all="ignore"):  # a missing or absurd reading ends as a flagged NaN
            if not (self.source and count):
                solve(order)
                return solved
            setting = self.source.setting(np.broadcast_to(level, count))
            solved.level[:], solved.gamma[:] = np.nan, 0
            solve(order[setting[order] >= 0], setting, np.zeros(count))
            if point is None or load is None:
                point, load = np.arange(count), np.zeros(count, dtype=int)
            drift = source_drift(solved, point, number_names(load)[1] if load.dtype == object else load)
            free = (setting < 0) | np.isinf(drift)
            solve(order[((drift > 0) & ~free)[order]], setting, drift)
            solve(order[free[order]])
            # Without the source, Γ is ill-determined near the q-points' circle, and no ellipse describes its error.
            vague = np.trace(solved.covariance(BUDGET), axis1=1, axis2=2) > _VAGUE**2
            solved.flags[(free | (drift > 0)) & vague] |= Flag.AMBIGUOUS.value
            solved.level[free, 0] -= np.append(self.source.log_power, np.nan)[setting[free]]
        return solved

    def chunk(
        self,
        local: Local,
        values: Array,
        temperature: Array,
        dark_variance: Array,
        setting: Array | None = None,
        drift: Array | float = 0.0,
    ) -> Solved:
        """The steps of "Measuring" on the theory page, by their numbers. Powers and variances are (channels, rows).

        With the rows' `setting`, a steady source is the last channel. `drift` widens the variance of its ln P.
        """
        # 1. P = law(reading, frequency, temperature)
        curves, power, _ = to_powers(self.laws, values, local.frequency, temperature)
        power = power.T

        # 2. R(Γ) = form · (1, Re Γ, Im Γ, |Γ|²), with the forms (4, 4, rows) interpolated between the frequencies
        forms = local.forms[: SOURCE + (setting is not None)]

        # 3. σ² = noise + readout + model
        scale = squared_scale(power, form_gains(forms[:SOURCE].swapaxes(1, 2)))
        variances = power_variances(self.laws, curves, self.excess_variance, scale, dark_variance.T)
        if self.source and setting is not None:
            power, variances = self.source.appended(power, variances, setting, drift)
            scale = np.pad(scale, ((0, 1), (0, 0)))
        variance = sum(variances.values())

        # 4. Γ and b minimise Σ r², with r = (P - b R(Γ)) / σ. G (3, 4, rows) is d(Re Γ, Im Γ, misfit) / dr
        solution = solve_powers(forms, power, sigma := np.sqrt(variance), self.passive)
        influence = solution.influence
        if setting is not None:  # the source's own change δ is a fourth number
            influence = np.vstack([influence, [level_influence(forms, power, sigma, solution.gamma)]])

        # 5. A variance V of the powers gives the part G diag(V / σ²) Gᵀ, of the shape (3, 3, rows)
        variances["interpolation"] = local.doubt(solution.gamma)[: len(forms)] * solution.incident**2
        per_drift, *of_powers = through(influence, np.array([scale, *variances.values()]) / variance)
        parts = dict(zip(BUDGET, np.zeros((len(BUDGET), *per_drift.shape)), strict=True))
        parts.update(zip(variances, of_powers, strict=True))

        # 6. A covariance C of the junction and the laws gives the part G S C Sᵀ Gᵀ, with S = dr / d(junction, laws)
        slopes = self._slopes(local, curves, solution, sigma)
        if setting is not None:
            slopes[SOURCE, tangent.EACH + setting, np.arange(len(setting))] = (power / sigma)[SOURCE]
        for name, part in calibration_parts(self._channel_covariance, local.frequency_index, slopes, influence).items():
            parts[name] += part

        # 7. Where a second Γ fits as well, half the square of the way to it is added
        two_solutions = np.abs(solution.alternative) <= (1 if self.passive else np.inf)
        budget = {name: part[GAMMA, GAMMA].transpose(2, 0, 1) for name, part in parts.items()}
        square = {name: part[0, 0] + part[1, 1] for name, part in parts.items()}
        if two_solutions.any():
            budget["calibration"][two_solutions] += (
                outer(as_xy((solution.alternative - solution.gamma)[two_solutions])) / 2
            )

        misfit_budget = {name: part[MISFIT, MISFIT] for name, part in parts.items()}
        given, interpolation = np.isfinite(values).all(axis=1), square.pop("interpolation")
        readable = (square["noise"] + square["readout"] < WEAK**2) & (solution.incident > 0)
        covered = curves.law.covers(values.T).all(axis=0)
        coarse = interpolation > np.maximum(COARSE**2, sum(square.values()))
        flags = (
            Flag.SATURATED.value * ~given
            + Flag.WEAK.value * (given & ~readable)
            + Flag.OUTSIDE_LAW.value * (given & ~covered)
            + Flag.DISAGREE.value * (solution.misfit**2 > DISAGREE**2 * sum(misfit_budget.values()))
            + Flag.COARSE_GRID.value * (local.aliased | coarse)
            + Flag.AMBIGUOUS.value * (two_solutions | self.near_ambiguous(local.frequency_index, local.distance))
        )
        gamma = np.where(given, solution.gamma, complex(np.nan, np.nan))
        level = np.full((3, len(gamma)), np.nan)
        if self.source:
            fitted = solution.incident * np.einsum("ikn,nk->in", local.forms, features(gamma))
            level[0] = np.log(fitted[SOURCE])  # with the incident power free, δ is ln P0 itself
            if setting is not None:
                level[:2] = (influence[LEVEL] * (power - fitted) / sigma).sum(axis=0), parts.pop("noise")[LEVEL, LEVEL]
                level[2] = sum(part[LEVEL, LEVEL] for part in parts.values())
        per_drift = per_drift[:LEVEL, :LEVEL].transpose(2, 0, 1)
        return Solved(gamma, solution.misfit, budget, misfit_budget, per_drift, flags, level.T)

    def near_ambiguous(self, frequency_index: Array, distance: Array) -> Array:
        return np.asarray(
            self.ambiguous[frequency_index] | self.ambiguous[frequency_index + np.sign(distance).astype(int)]
        )

    def _slopes(self, local: Local, curves: Curve, solution: Solution, sigma: Array) -> Array:
        """S (channels, size, rows): dr = -(b / σ) dR for each channel's `tangent` coordinates, and then dr/dθ."""
        gamma, gain = solution.gamma, solution.incident / sigma
        slopes = np.zeros((len(sigma), tangent.EACH + len(self.laws[0].parameters), len(gamma)))
        used = slice(len(sigma))
        # The nearest frequency stands in, seen through the rotation between it and here.
        nearest = self.channel_pairs[local.frequency_index, used].swapaxes(0, 1)
        slopes[:, : tangent.EACH] = -gain[:, None] * tangent.response_slopes(nearest, gamma * local.turn[used]).mT
        # A junction's gain and its law's scale are uncertain together, and cancel only with the very same response.
        slopes[:, tangent.GAIN] = -gain * np.einsum("ikn,nk->in", local.forms[used], features(gamma))
        r = solution.misfit * solution.influence[MISFIT, :SOURCE]
        slopes[:SOURCE, tangent.EACH :] = law_slopes(curves, r, sigma[:SOURCE]).mT
        return slopes
