"""The stages of a calibration, each run once: gather what is known, fit, judge, and keep."""

import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from sixport_daq.calibration.applying.change import change_between, covers
from sixport_daq.calibration.applying.correction import Correction
from sixport_daq.calibration.dual.model import empty_dual_problem
from sixport_daq.calibration.fitting.fit import Fit, fit
from sixport_daq.calibration.fitting.law_prior import with_laws_of
from sixport_daq.calibration.judging.diagnosis import acceptable, rejection
from sixport_daq.calibration.judging.movement import movement_note
from sixport_daq.calibration.judging.notes import length_notes
from sixport_daq.calibration.judging.verdict import Verdict, judge
from sixport_daq.calibration.kinds import Kinds
from sixport_daq.calibration.known.given import Given
from sixport_daq.calibration.known.junction_files import read_junction
from sixport_daq.calibration.known.kit import Kit, names_to_fit
from sixport_daq.calibration.known.preparation import check_frequency_count, empty_problem, make_problem
from sixport_daq.calibration.known.problem import Problem
from sixport_daq.calibration.known.screening import STRONG, outlier_note, refuse_weak
from sixport_daq.calibration.one_port.delays import MIRRORED_ORDER, aligned, with_delays
from sixport_daq.calibration.one_port.model import OnePort, without_steady_source
from sixport_daq.calibration.one_port.standards import refuse_mirror_image
from sixport_daq.calibration.priors import priors_alone, with_priors
from sixport_daq.calibration.refresh import check_refreshable, refresh, refresh_standards
from sixport_daq.calibration.request import Curves, Junctions, Request
from sixport_daq.calibration.stored.calibration import Calibration
from sixport_daq.calibration.stored.finalising import finalise
from sixport_daq.calibration.stored.record import Findings, Record
from sixport_daq.calibration.stored.sensor import carried_scale, sensor_scale
from sixport_daq.calibration.stored.validity import warn_of_overdue
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import CalibrationRejected, InputError, warn
from sixport_daq.core.law import Law
from sixport_daq.core.model import Junction
from sixport_daq.core.notes import Note, NoteKind
from sixport_daq.core.positions import moves_within
from sixport_daq.core.q_points import lacks_reference
from sixport_daq.core.readings import (
    DETECTORS,
    DUAL_DETECTORS,
    Readings,
    from_rows,
    number_names,
    on_shared_frequencies,
)
from sixport_daq.core.units import Frequencies, Quantity, parse_frequencies
from sixport_daq.core.version import SOFTWARE
from sixport_daq.files.rows import without_commented_out
from sixport_daq.files.storage import PathLike, timestamp


def calibrate(
    readings: Readings | None = None,
    kit: Kit | PathLike | None = None,
    *,
    junction: Junctions | None = None,
    ports: str | None = None,
    curves: Curves | None = None,
    frequencies: Frequencies | None = None,
    detector: str | None = None,
    exclude: Iterable[str] = (),
    assume_c_zero: bool = False,
    laws_from: Calibration | None = None,
    refresh: Calibration | None = None,
    strict: bool = False,
    operator: str | None = None,
    temperature: Quantity | None = None,
) -> Calibration:
    """Fit the junction and the detector laws to readings of a kit's standards, and to what is known without them.

    `junction` is an .s6p file, .s2p files, a design's name, a TOML file or a Junction, with its `ports` in that order;
    `curves` is a table of the detectors' curves. With a junction, any number of standards will do. With none, the
    calibration has the junction's own `frequencies`, or those given. A dual six-port takes one junction and one table
    for both ports, or {1: this, 2: that}, and always needs a thru.

    `detector` is "diode", "log" or "power", and is found if it is not given. `laws_from` reuses an earlier
    calibration's laws, and `refresh` updates one from three known standards. Raises CalibrationRejected if the
    readings contradict the kit, and InputError if the standards cannot settle the junction. More scatter than the
    noise and the kit explain is accepted with a larger uncertainty, unless `strict`. The `operator` and the room's
    `temperature` are kept for the record.
    """
    request = Request.of(
        junction, ports, curves, exclude, assume_c_zero, laws_from, refresh, strict, operator, temperature
    )
    if request.given.junction and not readings:
        if (kit and readings is None) or request.exclude or laws_from:
            raise InputError(
                "a kit, --exclude and --laws-from go with readings of standards. Give those, or drop these."
            )
        return _without_standards(request, detector, frequencies)
    if readings is None or kit is None:
        raise InputError("give readings and a kit, or a junction.")
    if frequencies is not None:
        raise InputError("readings of standards have their own frequencies. Leave the others out.")
    lit = readings[~readings.dark]
    if lit.position is not None and moves_within(number_names(lit.load)[1], lit.position):
        warn("a standard is read at several positions. If its Γ differs there, give each its own name.")
    result = from_standards(readings, Kit.load(kit), request, detector)
    warn_of_overdue(result.kit, result.standards, _last_read(readings))
    return result


def _last_read(readings: Readings) -> float:
    times = readings.time[np.isfinite(readings.time)]
    return float(times.max()) if times.size else time.time()


def _finished(
    request: Request, kit: Kit, readings: Readings, correction: Correction, findings: Findings
) -> Calibration:
    measured = timestamp(_last_read(readings))
    settings = {"software": SOFTWARE, "measured": measured, "detector": correction.laws[0].kind} | request.settings()
    parent = request.parent and replace(request.parent, parent=None)
    return Calibration(
        _with_power(Record(kit, readings, settings, correction, findings, parent, request.given), request)
    )


def _with_power(record: Record, request: Request) -> Record:
    """From its own sensor. A refresh without one keeps the scale of the calibration that last read a sensor."""
    correction, findings = record.correction, record.findings
    scale, notes = sensor_scale(correction, record.kit, record.readings, findings.names)
    earlier = [one for one in (request.refresh, request.parent) if request.refresh and one and one.correction.scale]
    if earlier and not scale:
        old = max(earlier, key=lambda one: np.isfinite(one.readings.sensor).any())
        scale = carried_scale(
            old.correction, correction, old.relative_scale, record.relative_scale, old.findings.incident
        )
    elif scale:  # what was said of an earlier sensor no longer holds
        findings = replace(findings, notes=[one for one in findings.notes if Note.of(one).kind != NoteKind.POWER])
    findings = replace(findings, notes=[*findings.notes, *notes])
    return replace(record, correction=replace(correction, scale=scale), findings=findings)


def _without_standards(request: Request, detector: str | None, frequencies: Frequencies | None) -> Calibration:
    request.check_for(len(DETECTORS))
    grid = None if frequencies is None else np.unique(np.round(parse_frequencies(frequencies), 3))
    if grid is not None:
        check_frequency_count(grid)
    none = from_rows([], request.given.curves.unit if request.given.curves else "W", {})
    return _finished(request, Kit({}), none, *priors_alone(request.given, request.law(detector, None), grid))


def from_constants(junction: Junction, readings: Readings) -> Calibration:
    """At the frequencies of the readings that it is for."""
    frequency, pairs = np.unique(readings.frequency[~readings.dark]), np.asarray(junction.pairs, dtype=complex)
    if not np.isfinite(frequency).all():
        raise InputError("the readings state no frequency, and a Junction has none. Give the readings one.")
    if pairs.shape not in ((4, 2), (1, 4, 2), (len(frequency), 4, 2)):
        raise InputError(
            f"the readings have {len(frequency)} frequencies, so the Junction's pairs must have the shape (4, 2) or "
            f"({len(frequency)}, 4, 2), not {pairs.shape}."
        )
    if readings.unit != "W":
        warn("a bare Junction takes these voltages to be in proportion to the power. For diodes, give their curves.")
    given = replace(read_junction(Junction(pairs.reshape(-1, 4, 2)[0])), pairs=pairs.reshape(-1, 4, 2))
    return calibrate(junction=given, frequencies=frequency, detector="power")


def from_standards(readings: Readings, kit: Kit, request: Request, detector: str | None = None) -> Calibration:
    readings, request = on_shared_frequencies(without_commented_out(readings, kit.standards)), request.for_kit(kit)
    readings = request.in_order(readings)
    stated = detector or readings.metadata.get("bench", {}).get("law")
    law = request.law(stated, readings.unit)
    request.check_for(readings.values.shape[1])
    if request.tells_kind(readings.unit):
        return _finished(request, kit, readings, *_calibrated(readings, kit, request, law, []))
    kinds = Kinds(readings, partial(_to_search, kit, request), partial(_calibrated, readings, kit, request))
    return _finished(request, kit, readings, *(kinds.checked(law) if stated else kinds.identified()))


def _blank(
    kit: Kit, request: Request, law: type[Law], names: list[str], states: list[str], frequency: Array
) -> Problem:
    """Here the topology is chosen: two six-ports if a feed has `states`. All later stages ask the problem's model."""
    if not names:
        raise InputError("no standard is left to calibrate with. Exclude fewer.")
    if states:
        problem = empty_dual_problem(law, kit, names, states, frequency)
    else:
        problem = empty_problem(OnePort(request.assume_c_zero), law, kit, names, frequency)
    return replace(problem, strict=request.strict, refreshing=bool(request.refresh))


def _problem(kit: Kit, request: Request, law: type[Law], readings: Readings, notes: list[str]) -> Problem:
    return make_problem(partial(_blank, kit, request, law), readings, kit, request.exclude, notes)


def check_plan(
    kit: Kit, frequency: Array, kind: str, unit: str, request: Request, states: Sequence[str] = ()
) -> list[str]:
    """The standards to measure. What `calibrate` would refuse whatever the readings is refused before any is taken.

    `states` are those of a dual six-port's feed.
    """
    request.check_for(len(DUAL_DETECTORS if states else DETECTORS))
    law, names = request.law(kind, unit), names_to_fit(kit, request.for_kit(kit).exclude, dual=bool(states))
    names = refresh_standards(kit, names) if request.refresh else names
    problem = _blank(kit, request, law, names, list(states), frequency)
    if parent := request.parent:
        with_laws_of(problem, parent.correction)
    prior = with_priors(problem.with_rows(np.arange(0)), request.given, []).junction_prior
    if parent and request.refresh:
        check_refreshable(problem, parent.correction)
    else:
        problem.model.check_standards(replace(problem, junction_prior=prior))
    return names


def _to_search(kit: Kit, request: Request, law: type[Law], readings: Readings) -> Problem:
    """Ready for a quick search. A given junction may be wrong, so it counts only where the standards need it."""
    problem = _problem(kit, request, law, readings, [])
    try:
        problem.model.check_standards(problem)
    except InputError:
        if not (junction := request.given.junction):
            raise
        return aligned(with_priors(problem, request.given, []), junction, [])
    return with_priors(problem, Given(), [])


def _calibrated(
    readings: Readings, kit: Kit, request: Request, law: type[Law], notes: list[str]
) -> tuple[Correction, Findings]:
    problem = _problem(kit, request, law, readings, notes)
    problem = with_laws_of(problem, request.laws_from.correction) if request.laws_from else problem
    try:
        with np.errstate(all="ignore"):  # trial steps overflow, and are then turned down
            if request.refresh:
                return _refreshed(problem, readings, kit, request, notes)
            result, verdict = _fitted(problem, kit, request, notes)
    except CalibrationRejected as rejected:
        rejected.readings = readings
        raise
    correction, findings = finalise(result, verdict, notes + _fit_notes(result, readings, kit))
    if any(Note.of(note).kind == MIRRORED_ORDER for note in notes):
        correction = replace(correction, ambiguous=np.ones_like(correction.ambiguous))
    return correction, findings


def _fit_notes(result: Fit, readings: Readings, kit: Kit) -> list[str]:
    left_out = [outlier_note(readings, np.array(result.outliers))] if result.outliers else []
    return [*left_out, *length_notes(result.normal, kit)]


def _tried(problem: Problem) -> tuple[Fit | None, Verdict | None]:
    """Nothing, if the readings are beyond any fit."""
    with suppress(np.linalg.LinAlgError):
        result = fit(problem.model.with_scatter(problem))
        return result, judge(result.normal)
    return None, None


def _as_read_before(problem: Problem, readings: Readings, request: Request, parent: Record) -> Problem | None:
    """The parent's own readings of today's standards, if it has them all."""
    then, lit = parent.readings, readings[~readings.dark]
    again = ~then.dark & np.isin(then.load, number_names(lit.load)[0]) & np.isin(then.frequency, problem.frequency)
    if not again.any():
        return None
    in_order = [np.flatnonzero(again & (then.state == state)) for state in number_names(lit.state)[0]]
    then = then[np.concatenate([np.flatnonzero(then.dark), *in_order])]
    with suppress(InputError):
        before = _problem(
            parent.kit, replace(request, exclude=tuple(parent.settings["exclude"])), problem.law, then, []
        )
        same = before.names == problem.names and before.defined.shape == problem.defined.shape
        if same and np.allclose(before.defined, problem.defined) and before.present[problem.present].all():
            return before
    return None


def _refreshed(
    problem: Problem, readings: Readings, kit: Kit, request: Request, notes: list[str]
) -> tuple[Correction, Findings]:
    """It starts from the full calibration, and tells how far off the one that was given had become."""
    parent, last = request.parent, request.refresh
    assert parent
    assert last
    with suppress(np.linalg.LinAlgError):
        result, lasting, moved = refresh(
            problem, parent.correction, _as_read_before(problem, readings, request, parent)
        )
        verdict = judge(result.normal)
        if verdict.passed if problem.strict else verdict.tolerable:
            notes = notes + _fit_notes(result, readings, kit)
            correction, findings = finalise(result, verdict, notes, parent, lasting)
            old = last if covers(last.correction, correction) else parent
            change = change_between(old.correction, correction, findings.incident)
            note = movement_note(moved, change, readings.unit, chained=old is not parent)
            return correction, replace(findings, notes=[note, *findings.notes])
    raise CalibrationRejected(
        "refresh rejected: the readings are unsteady, or the junction or detectors have changed by more than "
        "drift. Tighten the connections and try again, or calibrate afresh."
    )


def _fitted(problem: Problem, kit: Kit, request: Request, notes: list[str]) -> tuple[Fit, Verdict]:
    """Standards that can do without the given junction overrule it."""
    of_junction: list[str] = []
    problem = with_priors(problem, request.given, of_junction)
    if not (junction := request.given.junction):
        return _by_standards(problem, kit)
    given = with_delays(aligned(problem, junction, of_junction))
    result, verdict = _tried(given)
    if not (result and verdict and acceptable(result, verdict)):
        with suppress(InputError):
            without = _by_standards(replace(problem, junction_prior=None), kit)
            name = junction.name + (f" or {junction.port_2.name}" if junction.port_2 else "")
            notes.append(f"the standards contradict {name}, and it is not used. Check the order of its ports.")
            return without
    notes += of_junction
    return _judged(given, kit, result, verdict)


def _by_standards(problem: Problem, kit: Kit) -> tuple[Fit, Verdict]:
    problem.model.check_standards(problem)
    result, verdict = _tried(problem := with_delays(problem))
    if problem.source and not (result and lacks_reference(result.state.pairs)):
        # Bunched q-points look like a correlator's until they are fitted.
        other, its_verdict = _tried(free := without_steady_source(problem))
        if other and not lacks_reference(other.state.pairs):
            return _judged(free, kit, other, its_verdict)
    return _judged(problem, kit, result, verdict)


def _judged(problem: Problem, kit: Kit, result: Fit | None, verdict: Verdict | None) -> tuple[Fit, Verdict]:
    if rejected := rejection(problem, kit, result, verdict):
        refuse_weak(problem, STRONG)
        raise rejected
    assert result and verdict and result.found
    refuse_mirror_image(result.problem, result.found)
    return result, verdict
