"""From a fit that passed to what a calibration keeps of it."""

import numpy as np

from sixport_daq.calibration.applying.correction import Correction
from sixport_daq.calibration.fitting.fit import Fit
from sixport_daq.calibration.fitting.propagation import connection_uncertainty, propagate
from sixport_daq.calibration.fitting.readout import for_single_readings
from sixport_daq.calibration.fitting.smoothing import smoothed
from sixport_daq.calibration.judging.advice import doubt_notes
from sixport_daq.calibration.judging.notes import unchecked, weaknesses
from sixport_daq.calibration.judging.verdict import Verdict
from sixport_daq.calibration.known.junction_prior import on_one_circle
from sixport_daq.calibration.known.source import SOURCE
from sixport_daq.calibration.stored.gauge import gauged
from sixport_daq.calibration.stored.record import Findings, Record
from sixport_daq.calibration.stored.source import source_note, source_of
from sixport_daq.core import tangent
from sixport_daq.core.arrays import outer


def finalise(result: Fit, verdict: Verdict, notes: list[str], refreshed: Record | None) -> tuple[Correction, Findings]:
    """The junction is smoothed over frequency, unless this is a refresh, and put in the gauge that is reported."""
    problem, state, pairs = result.problem, result.state, result.state.pairs
    covariance, own_noise, load_uncertainty = propagate(result.normal, verdict.excess(problem))
    if refreshed:
        ambiguous = refreshed.correction.ambiguous[refreshed.correction.curve.locate(problem.frequency)[0]]
    else:
        assert result.found
        ambiguous = result.found.ambiguous
        covariance.junction[ambiguous] += (
            outer(tangent.deviation(pairs[ambiguous], result.found.alternative[ambiguous])) / 2
        )
        usable = ~ambiguous & ~verdict.doubtful
        step, smaller = smoothed(problem.frequency, pairs, own_noise, usable, problem.model.free)
        pairs = tangent.moved(pairs, step)
        covariance.junction[:] += smaller - own_noise

    pairs, mapping, incident = gauged(result, pairs)
    source = None
    if problem.source:
        source = source_of(result.normal.trial, pairs[:, SOURCE:], refreshed.correction.source if refreshed else None)
        pairs, notes = pairs[:, :SOURCE], [*notes, *[source_note(source)] * (not refreshed)]
    passive = refreshed.correction.passive if refreshed else bool(problem.given_junction) and on_one_circle(pairs)
    correction = Correction(
        problem.frequency,
        pairs,
        for_single_readings(problem, state.laws, result.repeats),
        covariance.mapped(mapping),
        connection_uncertainty(problem),
        ambiguous,
        problem.excess_variance,
        passive or bool(source),
        source,
    )
    weak, typical = weaknesses(problem, correction, incident)
    inherited = [f"from the refreshed calibration: {note}" for note in refreshed.findings.notes] if refreshed else []
    findings = Findings(
        names=list(problem.names),
        notes=[*notes, *weak, *doubt_notes(problem, verdict), *unchecked(problem), *inherited],
        misfit=verdict.misfit,
        freedom=verdict.freedom,
        residual=verdict.residual,
        gamma=np.where(problem.present, state.gamma, np.nan),
        gamma_uncertainty=load_uncertainty,
        incident=incident,
        typical_uncertainty=typical,
    )
    return correction, findings
