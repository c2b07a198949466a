"""From a fit that passed to what a calibration keeps of it: junction and laws, and a steady source or a feed."""

from dataclasses import replace

import numpy as np

from sixport_daq.calibration.applying.correction import CalibratedFeed, Correction
from sixport_daq.calibration.applying.covariance import Covariance
from sixport_daq.calibration.applying.expectation import combined, typical_parts
from sixport_daq.calibration.applying.source import Source
from sixport_daq.calibration.dual.layout import FEED_UNITS, layout_of
from sixport_daq.calibration.dual.lines import reference_modes, unknown_thru_notes, with_planes_moved
from sixport_daq.calibration.dual.model import Dual
from sixport_daq.calibration.dual.repeating import launch_scatter, state_uncertainty
from sixport_daq.calibration.fitting.cost import Residuals, Trial
from sixport_daq.calibration.fitting.fit import Fit
from sixport_daq.calibration.fitting.noise import for_single_readings
from sixport_daq.calibration.fitting.propagation import connection_uncertainty, propagate
from sixport_daq.calibration.fitting.smoothing import smoothed
from sixport_daq.calibration.judging.diode_match import with_cause
from sixport_daq.calibration.judging.dual_notes import REPEATING, line_flags, line_notes, state_notes
from sixport_daq.calibration.judging.notes import (
    effect_notes,
    excess_variance_notes,
    misfit_notes,
    unchecked,
    weaknesses,
)
from sixport_daq.calibration.judging.verdict import Verdict
from sixport_daq.calibration.known.excess_variance import usual_drive
from sixport_daq.calibration.known.given import on_one_circle
from sixport_daq.calibration.known.source import SOURCE, same_level
from sixport_daq.calibration.one_port.model import OnePort
from sixport_daq.calibration.stored.record import Findings, Record
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, abs2, group_sum, outer
from sixport_daq.core.errors import InputError
from sixport_daq.core.feed import S11, S21
from sixport_daq.core.law import NEPERS_PER_DB
from sixport_daq.core.model import in_gauge
from sixport_daq.core.notes import Note, NoteKind
from sixport_daq.core.units import format_bands

_RESTLESS = 0.15  # dB; a wander that is worth a remedy


def _log_powers(trial: Trial) -> tuple[Array, Array]:
    """ln P0 = ln(b R F) of the source in each row (rows,), with b by the detectors alone, and its slopes by θ."""
    (curves, power, sigma), response = trial.powers, trial.problem.per_row(trial.response) * trial.factor
    seen = Residuals(power, 1 / sigma, response[:, :SOURCE])
    expected = seen.gain * response[:, :SOURCE]  # b R F / σ
    shares = expected / (expected**2).sum(axis=1, keepdims=True)
    slopes = (shares.T[..., None] * curves.sensitivity()).transpose(1, 0, 2).reshape(len(power), -1)
    return np.log(np.abs(seen.b) * response[:, SOURCE]), slopes


def _source_of(trial: Trial, pairs: Array, earlier: Source | None) -> Source:
    """Each other setting is compared with the steady one, group by group. A refresh keeps those of the `earlier` one.

    A setting's step is the mean over the groups of ln P - ln P_steady, and its scatter is
    √(wander² + the variance of that step from frequency to frequency).
    """
    problem = trial.problem
    assert problem.source
    wander, levels = problem.excess_variance.wander, [problem.source.level]
    log_power, slopes = _log_powers(trial)
    steps, scatter, both = [np.zeros(1 + slopes.shape[1])], [wander], np.column_stack([log_power, slopes])

    def group_means(rows: Array) -> tuple[Array, Array]:
        count = np.bincount(problem.group[rows], minlength=problem.present.size)
        return group_sum(problem.group[rows], both[rows], len(count)) / np.maximum(count, 1)[:, None], count > 0

    top, at_top = group_means(problem.steady)
    for level in np.unique(problem.level[np.isfinite(problem.level)].round(2))[::-1].tolist():
        means, present = group_means(same_level(problem.level, level) & ~problem.steady)
        if len(step := (means - top)[present & at_top]) > 1:
            levels, steps = [*levels, level], [*steps, step.mean(axis=0)]
            # A generator's steps differ from one frequency to the next.
            by_frequency = np.flatnonzero(present & at_top) // len(problem.names)
            sums, counts = np.bincount(by_frequency, step[:, 0]), np.bincount(by_frequency)
            scatter.append(np.hypot(wander, (sums[by_frequency] / counts[by_frequency]).std()))
    if earlier and same_level(earlier.levels[:1], problem.source.level).all():
        for place in np.flatnonzero(~same_level(earlier.levels[:, None], np.array(levels)).any(axis=1)):
            levels, scatter = [*levels, earlier.levels[place]], [*scatter, earlier.scatter[place]]
            steps.append(np.append(earlier.log_power[place], earlier.by_laws[place]))
    kept, table = slice(len(trial.state.laws[0].parameters)), np.array(steps)  # see `Covariance.with_law`
    return Source(pairs, np.array(levels)[kept], table[kept, 0], table[kept, 1:], np.array(scatter)[kept])


def _source_note(source: Source) -> str:
    wander = source.scatter[0] / NEPERS_PER_DB
    note = f"no output is a reference, so the source is taken as steady; it wandered by about {wander:.1g} dB."
    remedy = " Let it warm up, and leave its level alone." * bool(wander > _RESTLESS)
    return Note(note + remedy, "No output is a reference: keep the source steady.")


def _with_modes(covariance: Covariance, more: Covariance) -> Covariance:
    parts = ("junction_modes", "law_modes", "definition_share", "model_share")
    both = {name: np.concatenate([getattr(covariance, name), getattr(more, name)], axis=-1) for name in parts}
    return replace(covariance, **both)


class _OfOnePort:
    """What one six-port keeps beside its junction and its laws, and what its user is told."""

    def __init__(self, result: Fit, earlier: Correction | None) -> None:
        self.result, self.earlier, self.names = result, earlier, result.problem.names
        self.shown = np.arange(len(self.names))  # the load that stands for each name
        self.units = np.zeros(0)  # of the z of the first loads, if the correction needs any

    def with_unseen(self, covariance: Covariance) -> Covariance:
        """With the errors that the normal equations do not show: half the square of the way to another solution."""
        if search := self.result.found:
            way = tangent.deviation(self.result.state.pairs[search.ambiguous], search.alternative[search.ambiguous])
            covariance.junction[search.ambiguous] += outer(way) / 2
        return covariance

    def completed(self, correction: Correction, gamma: Array) -> Correction:
        problem, pairs, earlier = self.result.problem, correction.pairs, self.earlier
        if problem.source:
            source = _source_of(self.result.normal.trial, pairs[:, SOURCE:], earlier.source if earlier else None)
            return replace(correction, pairs=pairs[:, :SOURCE], passive=True, source=source)
        passive = earlier.passive if earlier else bool(problem.given_junction) and on_one_circle(pairs)
        return replace(correction, passive=passive)

    def notes(self, correction: Correction, incident: Array, of_fit: list[str]) -> tuple[list[str], Array]:
        """All of them, and the typical uncertainty (frequencies,)."""
        weak, typical = weaknesses(self.result.problem, correction, incident)
        of_source = [_source_note(correction.source)] if correction.source and not self.earlier else []
        return [*of_fit, *of_source, *weak, *unchecked(self.result.problem)], typical


class _OfTwoPorts(_OfOnePort):
    """Two keep their feed. Each connection is shown by its S21, or else by its Γ on port 1."""

    def __init__(self, result: Fit, earlier: Correction | None) -> None:
        self.result, self.thru = with_planes_moved(result)
        self.earlier, self.layout = earlier, layout_of(result.problem)
        self.names, through = self.layout.connections, self.layout.through
        self.shown = np.array([self.layout.load_of(n, S21 if joins else S11) for n, joins in enumerate(through)])
        self.units = result.problem.uncertainty[self.layout.feed] * np.tile(FEED_UNITS, len(self.layout.states))
        (by_lines, of_lines), (by_thru, of_thru) = line_flags(self.result), unknown_thru_notes(self.result)
        self.flagged, self.caveats = by_lines | by_thru, of_thru + of_lines * (not by_thru.any())
        if result.found and result.found.ambiguous.all() and not of_lines:
            raise InputError(
                "the standards cannot tell the S-parameters from their mirror images. Add a line that is neither 0° "
                "nor 180° long, or an offset short."
            )

    def with_unseen(self, covariance: Covariance) -> Covariance:
        """Those of the reference planes and impedance, which are the standards' and leave the laws alone."""
        modes = reference_modes(self.result, self.thru)
        none, laws = np.zeros(modes.shape[2]), np.zeros((len(covariance.laws), modes.shape[2]))
        more = replace(covariance, junction_modes=modes, law_modes=laws, definition_share=none + 1, model_share=none)
        return _with_modes(covariance, more)

    def completed(self, correction: Correction, gamma: Array) -> Correction:
        problem, size = self.result.problem, state_uncertainty(self.result.problem)
        # What passed for launches may as well be the connections, up to the least that any frequency showed.
        scatter = float(np.hypot(problem.excess_variance.standards, launch_scatter(problem).min()))
        scattered = replace(problem, excess_variance=replace(problem.excess_variance, standards=scatter))
        return replace(
            correction,
            repeatability=connection_uncertainty(scattered),
            ambiguous=correction.ambiguous | self.flagged,
            feed=CalibratedFeed(self.layout.states, self.layout.constants(gamma), size, size > REPEATING),
        )

    def notes(self, correction: Correction, incident: Array, of_fit: list[str]) -> tuple[list[str], Array]:
        result, problem, parts = self.result, self.result.problem, typical_parts(correction, incident)
        notes = [*self.caveats, *of_fit]
        if problem.refreshing or problem.given_junction:  # with which each port may have few standards
            notes += dict.fromkeys(note for port in problem.model.ports(problem) for note in unchecked(port))
        notes += effect_notes(correction.laws)
        if self.earlier:  # whose notes hold for the rest
            return notes, combined(parts)
        # Each state has six real numbers. A thru or a line gives two equations, and any other standard one.
        if len(self.names) + self.layout.through.sum() < 2 * len(FEED_UNITS):
            text = "so few standards leave the feed partly open. That is in the uncertainty of S21 and S12."
            notes.append(Note(text, "", NoteKind.NEXT_STANDARD, "add an offset short"))
        medians = {name: float(np.median(part)) for name, part in parts.items()}
        judged = replace(problem, excess_variance=correction.excess_variance)
        notes += excess_variance_notes(judged, medians, usual_drive(result.state.laws))
        if result.found and (mirrored := result.found.ambiguous).any():
            bands = format_bands(problem.frequency, mirrored)
            notes.append(f"the mirror image fits as well at {bands}; points there are flagged.")
        return [*notes, *line_notes(result, self.thru), *state_notes(result)], combined(parts)


_BY_MODEL: dict[type, type[_OfOnePort]] = {OnePort: _OfOnePort, Dual: _OfTwoPorts}


def _gauged(result: Fit, pairs: Array, units: Array) -> tuple[Array, Array, Array]:
    """The pairs in the gauge that is reported, the map from the fit's coordinates, and the typical incident power.

    Each pair p becomes k p, so the incident power becomes b / |k|². Of a frequency's rows, Σ b² / Σ b is taken: it lies
    in the upper part of the calibration's range. The z of each load that is kept becomes that load, by its `units`.
    """
    new, frequency_index, b = in_gauge(pairs), result.problem.frequency_index, result.normal.trial.residuals.b
    k = (new * pairs.conj()).sum(axis=-1) / abs2(pairs).sum(axis=-1)  # (frequencies, channels)
    size = result.problem.coordinates
    mapping = np.tile(np.diag(np.append(np.zeros(size), np.repeat(units, 2))), (len(pairs), 1, 1))
    mapping[:, :size, :size] = tangent.carried(pairs, k[..., None, None] * np.eye(2))[1]
    return new, mapping, np.bincount(frequency_index, b**2) / np.bincount(frequency_index, b) / abs2(k[:, 0])


def finalise(
    result: Fit, verdict: Verdict, notes: list[str], refreshed: Record | None = None, lasting: Covariance | None = None
) -> tuple[Correction, Findings]:
    """The junction is smoothed over frequency, unless this is a refresh, and put in the gauge that is reported.

    The modes of `lasting` are errors of the `refreshed` calibration that this fit has taken over unseen.
    """
    earlier = refreshed.correction if refreshed else None
    own = _BY_MODEL[type(result.problem.model)](result, earlier)
    result, kept = own.result, len(own.units)
    problem, pairs, gamma = result.problem, result.state.pairs, result.state.gamma.copy()
    covariance, noise, load_uncertainty = propagate(result.normal, verdict.excess(problem), kept)
    covariance = own.with_unseen(_with_modes(covariance, lasting) if lasting else covariance)
    if earlier:
        ambiguous = earlier.ambiguous[earlier.curve.locate(problem.frequency)[0]]
    else:
        assert result.found
        ambiguous = result.found.ambiguous
        step, smaller = smoothed(problem.frequency, pairs, noise, ~ambiguous & ~verdict.doubtful, problem.model.free)
        of_junction, z = np.split(step, [problem.coordinates], axis=1)
        pairs = tangent.moved(pairs, of_junction)
        gamma[:, :kept] += (z[:, ::2] + 1j * z[:, 1::2]) * problem.uncertainty[:kept]
        covariance.junction[:] += smaller - noise

    pairs, mapping, incident = _gauged(result, pairs, own.units)
    laws, covariance = for_single_readings(problem, result.state.laws, result.repeats), covariance.mapped(mapping)
    correction = Correction(problem.frequency, pairs, laws, covariance, connection_uncertainty(problem), ambiguous)
    shared = max(problem.shared_uncertainty, earlier.shared_uncertainty if earlier else 0.0)
    correction = replace(correction, shared_uncertainty=shared)
    correction = own.completed(replace(correction, excess_variance=with_cause(result.normal.trial)), gamma)
    if earlier:  # the fit has seen only how the standards changed
        scatter = replace(correction.excess_variance, standards=earlier.excess_variance.standards)
        repeatability = max(correction.repeatability, earlier.repeatability)
        correction = replace(correction, repeatability=repeatability, excess_variance=scatter)
    notes, typical = own.notes(correction, incident, notes + misfit_notes(problem, verdict))
    if refreshed:
        notes += [Note.of(note).prefixed("from the refreshed calibration: ") for note in refreshed.findings.notes]
    by_name = (len(problem.frequency), len(own.names), -1)  # a connection has a group for each state of a feed
    groups, squares = problem.present.reshape(by_name).sum(axis=2), np.nansum(verdict.residual.reshape(by_name) ** 2, 2)
    return correction, Findings(
        names=list(own.names),
        notes=notes,
        misfit=verdict.misfit,
        freedom=verdict.freedom,
        residual=np.sqrt(squares / np.where(groups, groups, np.nan)),
        gamma=np.where(groups, gamma[:, own.shown], np.nan),
        gamma_uncertainty=load_uncertainty[:, own.shown],
        incident=incident,
        typical_uncertainty=typical,
    )
