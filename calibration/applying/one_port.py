"""One six-port's solver: from rows of readings to Γ, its uncertainty budget and its flags."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from sixport_daq.calibration.applying.budget import GAMMA, LEVEL, MISFIT, Powers, Solved, budget_flags, through
from sixport_daq.calibration.applying.drift import DISAGREE, drift_variance
from sixport_daq.calibration.applying.hum import without_hum
from sixport_daq.calibration.applying.interpolation import JunctionCurve, LocalJunction
from sixport_daq.calibration.applying.power import OWN, Incident, Scale, incident_errors, incident_influence
from sixport_daq.calibration.applying.repeats import averaged
from sixport_daq.calibration.applying.source import level_influence, source_drift
from sixport_daq.calibration.known.source import SOURCE
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, as_xy, chunks, group_sum, outer
from sixport_daq.core.effect import Conditions
from sixport_daq.core.flags import Flag
from sixport_daq.core.history import History
from sixport_daq.core.model import features, form_gains
from sixport_daq.core.readings import Readings, number_names
from sixport_daq.core.results import BUDGET, Points
from sixport_daq.core.solver import Solution, solve_powers

if TYPE_CHECKING:
    from sixport_daq.calibration.applying.correction import Correction

_ILL_DETERMINED = 0.06  # uncertainty of Γ from all causes, once the readings contradict a steady source
_STEPPED = 0.01  # share of a noise floor from which an ADC's rounding matters


class OnePortSolver:
    """Each row gives a Γ, and a point's repeats are averaged afterwards."""

    def __init__(self, correction: "Correction") -> None:
        self._correction, self.source = correction, correction.source
        self.curve, self.covariance = correction.curve, correction.covariance
        if self.source:  # one more channel, whose law is its power at each setting
            self.curve = JunctionCurve(correction.frequency, correction.channel_pairs, correction.cutoff)
            self.covariance = self.covariance.with_law(self.source.by_laws, len(correction.laws[0].parameters))

    def points(
        self,
        lit: Readings,
        dark_variance: Array,
        history: History | None,
        point: Array,
        first: Array,
        scale: Scale | None,
    ) -> tuple[Points, Incident | None]:
        load, position = lit.load[first], None if lit.position is None else lit.position[first]
        solved = self.rows(
            lit.frequency, lit.values, lit.temperature, dark_variance, lit.level, point, load, history, scale
        )
        solved.flags[:] |= lit.flags
        points, incident = self.averaged(solved, lit.values, point, lit.frequency[first], load, lit.time[first])
        return replace(points, position=position), incident

    def averaged(
        self, solved: Solved, values: Array, point: Array, frequency: Array, load: Array, time: Array
    ) -> tuple[Points, Incident | None]:
        """The rows of each `point` together, and the drift that their misfits show. The last three are (points,)."""
        with np.errstate(all="ignore"):
            if len(load) < len(point):
                stepped = any(law.rounding > _STEPPED * law.floor for law in self._correction.laws)
                solved = averaged(solved, point, stepped)
                values = group_sum(point, values, len(load)) / np.bincount(point)[:, None]
            group = number_names(load)[1] if len(load) > 1 else np.zeros(len(load), dtype=int)
            disagreement, drift = solved.disagreement, drift_variance(solved, group)
        if (drifted := drift > 0).any():
            solved.budget["drift"][drifted] += drift[drifted, None, None] * solved.per_drift[drifted, GAMMA, GAMMA]
        points = Points(frequency, solved.gamma, solved.budget, solved.flags, load, time, disagreement, values)
        return points, solved.incident and solved.incident.drifted(drift)

    def rows(
        self,
        frequency: Array,
        values: Array,
        temperature: Array | float = np.nan,
        dark_variance: Array | float = 0.0,
        level: Array | float = np.nan,
        point: Array | None = None,
        load: Array | None = None,
        history: History | None = None,
        scale: Scale | None = None,
    ) -> Solved:
        """For (rows, 4) readings. `dark_variance` is as `less_dark_drift` gives it.

        A steady source's drift is judged by each row's `point`, and each point's `load`. Without them, each row is a
        point of the same load.
        """
        count = len(values)
        of_dark = np.broadcast_to(dark_variance, np.broadcast_shapes((count, 1), np.shape(dark_variance)))
        given = [values, np.broadcast_to(temperature, count), of_dark]
        solved, order = Solved.empty(count), np.argsort(frequency, kind="stable")

        def solve(chosen: Array, *of_source: Array) -> None:
            for rows in (chosen[part] for part in chunks(len(chosen))):
                columns = (column[rows] for column in (*given, *of_source))
                local = self.curve.at(frequency[rows])
                solved.put(rows, self.chunk(local, history and history[rows], *columns, power_scale=scale))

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
            ill_determined = np.trace(solved.covariance(BUDGET), axis1=1, axis2=2) > _ILL_DETERMINED**2
            solved.flags[(free | (drift > 0)) & ill_determined] |= Flag.AMBIGUOUS.value
            solved.level[free, 0] -= np.append(self.source.log_power, np.nan)[setting[free]]
            solved.widened = np.where(free, np.inf, drift)
        return solved

    def chunk(
        self,
        local: LocalJunction,
        history: History | None,
        values: Array,
        temperature: Array,
        dark_variance: Array,
        setting: Array | None = None,
        drift: Array | float = 0.0,
        *,
        power_scale: Scale | None = None,
    ) -> Solved:
        """The steps of "Measuring" on the theory page, by their numbers. Powers and variances are (channels, rows).

        With the rows' `setting`, a steady source is the last channel. `drift` widens the variance of its ln P.
        With a `power_scale`, ln |b|² is the last of the numbers.
        """
        # 2. R(Γ) = form · (1, Re Γ, Im Γ, |Γ|²), with the forms (4, 4, rows) interpolated between the frequencies
        forms, correction = local.forms[: SOURCE + (setting is not None)], self._correction

        # 1. P = law(reading, frequency, temperature), and 3. σ² = noise + readout + model
        gains = form_gains(forms[:SOURCE].swapaxes(1, 2))
        powers = Powers(correction, values, Conditions(local.frequency, temperature, history), dark_variance, gains)
        power, variances, scale = powers.power, powers.variances, powers.scale
        if self.source and setting is not None:
            power, variances = self.source.appended(power, variances, setting, drift)
            scale = np.pad(scale, ((0, 1), (0, 0)))
        variance = sum(variances.values())

        # 4. Γ and b minimise Σ r², with r = (P - b R(Γ)) / σ. G (3, 4, rows) is d(Re Γ, Im Γ, misfit) / dr
        solution = solve_powers(forms, power, sigma := np.sqrt(variance), correction.passive)
        influence = solution.influence
        if setting is not None:  # the source's own change δ is a fourth number
            influence = np.vstack([influence, [level_influence(forms, power, sigma, solution.gamma)]])
        if power_scale:
            log_incident, of_incident = incident_influence(forms, power, sigma, solution.gamma, influence)
            influence = np.vstack([influence, [of_incident]])

        # 5. A variance V of the powers gives the part G diag(V / σ²) Gᵀ, of the shape (3, 3, rows)
        variances["interpolation"] = local.variance(solution.gamma)[: len(forms)] * solution.incident**2
        per_drift, *of_powers = through(influence, np.array([scale, *variances.values()]) / variance)
        parts = dict(zip(BUDGET, np.zeros((len(BUDGET), *per_drift.shape)), strict=True))
        parts.update(zip(variances, of_powers, strict=True))

        # 6. A covariance C of the junction and the laws gives the part G S C Sᵀ Gᵀ, with S = dr / d(junction, laws)
        slopes = self._slopes(local, powers, solution, sigma)
        if setting is not None:
            slopes[SOURCE, tangent.EACH + setting, np.arange(len(setting))] = (power / sigma)[SOURCE]
        if power_scale:  # whose own errors go with those of all detectors, so E does not serve
            m = self.covariance.in_order(influence.transpose(2, 0, 1)[..., None] * slopes.transpose(2, 0, 1)[:, None])
            m[:, OWN], kept = power_scale.referred(local.frequency, m[:, OWN].copy())
            through_all = self.covariance.through(local.frequency_index, m)
            of_calibration = {name: part.transpose(1, 2, 0) for name, part in through_all.items()}
        else:
            of_calibration = self.covariance.through_detectors(local.frequency_index, slopes, influence)
        for name, part in of_calibration.items():
            parts[name] += part

        gamma = np.where(powers.given, solution.gamma, complex(np.nan, np.nan))
        level = np.full((3, len(gamma)), np.nan)
        if self.source:
            fitted = solution.incident * np.einsum("ikn,nk->in", local.forms, features(gamma))
            level[0] = np.log(fitted[SOURCE])  # with the incident power free, δ is ln P0 itself
            if setting is not None:
                level[0] = (influence[LEVEL] * (power - fitted) / sigma).sum(axis=0)

        # Hum moves all powers at once, by d. So its part is G d dᵀ Gᵀ, and the misfit shows some of it
        if powers.hum is not None:
            d, of_detectors = powers.hum / sigma[:SOURCE], influence[:, :SOURCE]
            moved = (of_detectors * d).sum(axis=1)
            parts["noise"] += moved[:, None] * moved - through(of_detectors, d**2)
            spare = np.array([solution.misfit, level[0]])[: 1 + (setting is not None)]
            change, mapping = without_hum(np.sum(list(parts.values()), axis=0), spare)
            per_drift, *mapped = np.einsum("abn,pbcn,dcn->padn", mapping, [per_drift, *parts.values()], mapping)
            gamma, parts = gamma + change, dict(zip(parts, mapped, strict=True))

        # 7. Where a second Γ fits as well, half the square of the way to it is added
        two_solutions = np.abs(solution.alternative) <= (1 if correction.passive else np.inf)
        budget = {name: part[GAMMA, GAMMA].transpose(2, 0, 1) for name, part in parts.items()}
        square = {name: part[0, 0] + part[1, 1] for name, part in parts.items()}
        if two_solutions.any():
            apart = (solution.alternative - solution.gamma)[two_solutions]
            budget["calibration"][two_solutions] += outer(as_xy(apart)) / 2

        misfit_budget = {name: part[MISFIT, MISFIT] for name, part in parts.items()}
        ambiguous = two_solutions | correction.near_ambiguous(local.frequency_index, local.distance)
        flags: Array = budget_flags(square, local.aliased, ambiguous) | powers.flags
        if not (powers.given & (solution.incident > 0)).all():  # no power is weak; no reading has its own flag
            flags[~(solution.incident > 0)] |= Flag.WEAK.value
            flags[~powers.given] &= ~Flag.WEAK.value
        flags |= Flag.DISAGREE.value * (solution.misfit**2 > DISAGREE**2 * sum(misfit_budget.values()))
        incident = None
        if power_scale:
            incident = Incident(np.where(powers.given, log_incident, np.nan), incident_errors(parts, per_drift), kept)
        if setting is not None:
            level[1:] = parts.pop("noise")[LEVEL, LEVEL], sum(part[LEVEL, LEVEL] for part in parts.values())
        per_drift = per_drift[:LEVEL, :LEVEL].transpose(2, 0, 1)
        return Solved(gamma, solution.misfit, budget, misfit_budget, per_drift, flags, level.T, incident)

    def _slopes(self, local: LocalJunction, powers: Powers, solution: Solution, sigma: Array) -> Array:
        """S (channels, size, rows): dr = -(b / σ) dR for each channel's `tangent` coordinates, and then dr/dθ."""
        gamma, gain = solution.gamma, solution.incident / sigma
        slopes = np.zeros((len(sigma), tangent.EACH + len(self._correction.laws[0].parameters), len(gamma)))
        used = slice(len(sigma))
        # The nearest frequency stands in, seen through the rotation between it and here.
        nearest = self._correction.channel_pairs[local.frequency_index, used].swapaxes(0, 1)
        slopes[:, : tangent.EACH] = -gain[:, None] * tangent.response_slopes(nearest, gamma * local.turn[used]).mT
        # A junction's gain and its law's scale are uncertain together, and cancel only with the very same response.
        slopes[:, tangent.GAIN] = -gain * np.einsum("ikn,nk->in", local.forms[used], features(gamma))
        r = solution.misfit * solution.influence[MISFIT, :SOURCE]
        slopes[:SOURCE, tangent.EACH :] = powers.law_slopes(r, sigma[:SOURCE]).mT
        return slopes
