"""From a dual six-port's fit that passed to what a calibration keeps of it."""

from dataclasses import replace

import numpy as np

from sixport_daq.calibration.applying.covariance import Covariance
from sixport_daq.calibration.applying.dual_correction import DualCorrection, Feed
from sixport_daq.calibration.dual.layout import FEED_UNITS
from sixport_daq.calibration.dual.planes import reference_modes, with_planes_moved
from sixport_daq.calibration.dual.preparation import layout_of
from sixport_daq.calibration.dual.repeating import launch_scatter, state_uncertainty
from sixport_daq.calibration.fitting.fit import Fit
from sixport_daq.calibration.fitting.propagation import connection_uncertainty, propagate
from sixport_daq.calibration.fitting.readout import for_single_readings
from sixport_daq.calibration.judging.advice import doubt_notes, excess_variance_notes
from sixport_daq.calibration.judging.dual import REPEATING, state_notes
from sixport_daq.calibration.judging.lines import line_doubts, line_notes
from sixport_daq.calibration.judging.verdict import Verdict
from sixport_daq.calibration.known.excess_variance import usual_strength
from sixport_daq.calibration.known.problem import UNKNOWN, Problem
from sixport_daq.calibration.stored.gauge import gauged
from sixport_daq.calibration.stored.record import Findings
from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.curve import to_readings
from sixport_daq.core.errors import InputError
from sixport_daq.core.feed import INPUTS, OF_DUT, OF_FEED, S11, S21, detector_waves
from sixport_daq.core.readings import Readings
from sixport_daq.core.units import format_bands

_TYPICAL_DUT = np.array([0.3, 0.6j, 0.6j, 0.3])  # which stands for later measurements


def typical_dual_parts(correction: DualCorrection, incident: Array) -> dict[str, Array]:
    """(frequencies,) for each part of the budget: the RMS uncertainty of one S-parameter."""
    feed = correction.feed
    inputs = np.zeros((*feed.constants.shape[:2], INPUTS), dtype=complex)
    inputs[..., OF_DUT], inputs[..., OF_FEED] = _TYPICAL_DUT, feed.constants
    powers = abs2(detector_waves(correction.pairs[:, None], inputs)) * incident[:, None, None]
    frequency, states = np.repeat(correction.frequency, len(feed.states)), np.array(feed.states, dtype=object)
    values = to_readings(correction.laws, powers.reshape(len(frequency), -1), frequency)
    rows = Readings(np.array(""), frequency, np.array(np.nan), values, state=np.tile(states, len(incident)))
    budget = correction.two_port_points(rows).budget
    return {
        name: np.sqrt(np.abs(np.trace(part, axis1=1, axis2=2)) / len(_TYPICAL_DUT)) for name, part in budget.items()
    }


def _with_definitions(covariance: Covariance, modes: Array) -> Covariance:
    """With more `modes` of the junction, which are errors of the standards and leave the laws alone."""
    more = (0, modes.shape[2])
    return replace(
        covariance,
        junction_modes=np.dstack([covariance.junction_modes, modes]),
        law_modes=np.pad(covariance.law_modes, ((0, 0), more)),
        definition_share=np.pad(covariance.definition_share, more, constant_values=1),
        model_share=np.pad(covariance.model_share, more),
    )


def _connection_uncertainty(problem: Problem) -> float:
    """What passed for launches may as well be the connections, up to the least that any frequency showed."""
    scatter = float(np.hypot(problem.excess_variance.standards, launch_scatter(problem).min()))
    return connection_uncertainty(replace(problem, excess_variance=replace(problem.excess_variance, standards=scatter)))


def finalise_dual(result: Fit, verdict: Verdict, notes: list[str]) -> tuple[DualCorrection, Findings]:
    result, thru = with_planes_moved(result)
    problem, state, layout = result.problem, result.state, layout_of(result.problem)
    assert result.found
    (doubt, of_doubt), ambiguous = line_doubts(result), result.found.ambiguous
    if ambiguous.all() and not of_doubt:
        raise InputError(
            "the standards cannot tell the S-parameters from their mirror images. Add a line that is neither 0° nor "
            "180° long, or an offset short."
        )
    units = np.tile(FEED_UNITS, len(layout.states))
    covariance, _, load_uncertainty = propagate(result.normal, verdict.excess(problem), kept_loads=len(units))
    covariance = _with_definitions(covariance, reference_modes(result, thru))
    pairs, of_junction, incident = gauged(result, state.pairs)
    size, frequencies = state_uncertainty(problem), len(problem.frequency)
    mapping = np.tile(
        np.diag(np.append(np.zeros(problem.coordinates), np.repeat(UNKNOWN * units, 2))), (frequencies, 1, 1)
    )
    junction = slice(problem.coordinates)
    mapping[:, junction, junction] = of_junction
    constants = (state.gamma[:, layout.feed] * units).reshape(frequencies, len(layout.states), -1)
    correction = DualCorrection(
        problem.frequency,
        pairs,
        for_single_readings(problem, state.laws, result.repeats),
        covariance.mapped(mapping),
        _connection_uncertainty(problem),
        ambiguous | doubt,
        problem.excess_variance,
        feed=Feed(layout.states, constants, size, size > REPEATING),
    )
    parts = typical_dual_parts(correction, incident)
    typical = {name: float(np.median(part)) for name, part in parts.items()}
    notes = [*of_doubt, *notes, *excess_variance_notes(problem, typical, usual_strength(state.laws))]
    notes += doubt_notes(problem, verdict)
    if ambiguous.any():
        notes.append(
            f"the mirror image fits as well at {format_bands(problem.frequency, ambiguous)}; points there are flagged."
        )
    # Each connection is shown by its S21, or else by its Γ on port 1.
    shown = [layout.load_of(number, S21 if through else S11) for number, through in enumerate(layout.through)]
    squares = np.nan_to_num(verdict.residual**2).reshape(frequencies, len(shown), -1).sum(axis=2)
    findings = Findings(
        names=list(layout.connections),
        notes=[*notes, *line_notes(result, thru), *state_notes(result)],
        misfit=verdict.misfit,
        freedom=verdict.freedom,
        residual=np.sqrt(squares / problem.present.reshape(frequencies, len(shown), -1).sum(axis=2).clip(1)),
        gamma=state.gamma[:, shown],
        gamma_uncertainty=load_uncertainty[:, shown],
        incident=incident,
        typical_uncertainty=np.linalg.norm(list(parts.values()), axis=0),
    )
    return correction, findings
