"""The stages of a calibration, each run once: gather what is known, fit, judge, and keep."""

import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sixport_daq.calibration.applying.expectation import combined, expected_uncertainty
from sixport_daq.calibration.fitting.fit import Fit, fit
from sixport_daq.calibration.fitting.inheritance import with_laws
from sixport_daq.calibration.judging.diagnosis import rejection
from sixport_daq.calibration.judging.verdict import Verdict, judge
from sixport_daq.calibration.known.kit import Kit, kit_to_json, names_to_fit
from sixport_daq.calibration.known.preparation import empty_problem, make_problem
from sixport_daq.calibration.known.problem import Problem
from sixport_daq.calibration.known.screening import STRONG, refuse_weak, wild_note
from sixport_daq.calibration.one_port.model import OnePort
from sixport_daq.calibration.one_port.refresh import check_refreshable, refresh_standards
from sixport_daq.calibration.one_port.refresh import refresh as refresh_fit
from sixport_daq.calibration.one_port.standards import check_standards, refuse_mirror_image
from sixport_daq.calibration.stored.calibration import Calibration, record_of
from sixport_daq.calibration.stored.keeping import keep
from sixport_daq.calibration.stored.record import Findings, Record
from sixport_daq.calibration.typed import typed_correction
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import CalibrationRejected, InputError
from sixport_daq.core.law import Law
from sixport_daq.core.laws import law_class
from sixport_daq.core.q_points import PROBES
from sixport_daq.core.readings import Readings, from_rows
from sixport_daq.core.version import SOFTWARE
from sixport_daq.files.names import without_commented_out
from sixport_daq.files.storage import PathLike, timestamp


def calibrate(
    readings: Readings | None = None,
    kit: Kit | PathLike | None = None,
    *,
    junction: PathLike | None = None,
    detector: str | None = None,
    exclude: Iterable[str] = (),
    assume_c_zero: bool = False,
    laws_from: Calibration | None = None,
    refresh: Calibration | None = None,
    strict: bool = False,
) -> Calibration:
    """Fit the junction and the detector laws to readings of a kit's standards.

    `detector` is "diode", "log" or "power"; recorded readings know theirs. `laws_from` reuses an earlier
    calibration's laws, and `refresh` updates one from three known standards. Raises CalibrationRejected if the
    readings contradict the kit, and InputError if the standards cannot settle the junction. A bench that is only
    rough is accepted with a larger uncertainty, unless `strict`. `junction` is a TOML file of A-H, in place of
    readings and kit.
    """
    if junction is not None:
        if readings is not None or kit or exclude or assume_c_zero or laws_from or refresh or detector != "power":
            raise InputError("typed constants go with --detector power alone, and take no standards or other options.")
        return _from_constants(junction)
    if readings is None or kit is None:
        raise InputError("give readings and a kit, or the constants of a junction.")
    kit = kit if isinstance(kit, Kit) else Kit.load(kit)
    readings = without_commented_out(readings, kit.standards)
    exclude = (exclude,) if isinstance(exclude, str) else tuple(exclude)
    exclude = excluded(kit, exclude, refresh)
    parent = _parent(readings.unit, assume_c_zero, laws_from, refresh)
    notes: list[str] = []
    law = _law(detector, readings, parent)
    problem = make_problem(OnePort(assume_c_zero), law, readings, kit, exclude, strict, notes)
    try:
        if parent and refresh:
            result, verdict = _tested_refresh(problem, parent)
        else:
            check_standards(problem)
            result, verdict = _tested_fit(with_laws(problem, parent.correction) if parent else problem, kit)
    except CalibrationRejected as rejected:
        rejected.readings = readings
        raise
    if result.wild:
        notes.append(wild_note(readings, np.array(result.wild)))
    correction, findings = keep(result, verdict, notes, parent if refresh else None)
    times = readings.time[np.isfinite(readings.time)]
    options = {"exclude": list(exclude), "assume_c_zero": assume_c_zero, "refresh": bool(refresh), "strict": strict}
    settings = _settings(times.max() if times.size else time.time(), law.kind, **options)
    return Calibration(Record(kit, readings, settings, correction, findings, parent and replace(parent, parent=None)))


def check_plan(
    kit: Kit,
    frequency: Array,
    law: str,
    unit: str,
    exclude: tuple[str, ...],
    assume_c_zero: bool,
    laws_from: Calibration | None,
    refresh: Calibration | None,
) -> list[str]:
    """The standards to measure. What `calibrate` would refuse whatever the readings is refused before any is taken."""
    parent, names = _parent(unit, assume_c_zero, laws_from, refresh), names_to_fit(kit, excluded(kit, exclude, refresh))
    if refresh:
        names = refresh_standards(kit, names)
    problem = empty_problem(OnePort(assume_c_zero), law_class(law), kit, names, frequency)
    if parent:
        with_laws(problem, parent.correction)
    if parent and refresh:
        check_refreshable(problem, parent.correction)
    else:
        check_standards(problem)
    return names


def excluded(kit: Kit, exclude: tuple[str, ...], refresh: Calibration | None) -> tuple[str, ...]:
    """What a calibration left out stays out of its refreshes, unless the kit has since defined it anew."""
    if not refresh:
        return exclude
    now, before = kit_to_json(kit), kit_to_json(refresh.kit)
    unchanged = [
        name
        for name in refresh.settings["exclude"]
        if all(now[part].get(name) == before[part].get(name) for part in ("standards", "tables"))
    ]
    return tuple(dict.fromkeys([*exclude, *unchanged]))


def _from_constants(path: PathLike) -> Calibration:
    correction, notes = typed_correction(path)
    count, level = len(correction.frequency), np.full(len(correction.frequency), 1e-3)
    parts = expected_uncertainty(correction, level, np.arange(count), PROBES)
    none = np.zeros((count, 0))
    typical = np.sqrt((combined(parts) ** 2).mean(axis=-1))
    findings = Findings([], notes, np.zeros(count), np.zeros(count), none, none + 0j, none, level, typical)
    return Calibration(Record(Kit({}), from_rows([], "W", {}), _settings(time.time(), "power"), correction, findings))


def _settings(measured: float, detector: str, **options: Any) -> dict[str, Any]:
    usual = {"exclude": [], "assume_c_zero": False, "refresh": False, "strict": False}
    return {"software": SOFTWARE, "measured": timestamp(measured), "detector": detector} | usual | options


def _parent(
    unit: str, assume_c_zero: bool, laws_from: Calibration | None, refresh: Calibration | None
) -> Record | None:
    if refresh and (laws_from or assume_c_zero):
        raise InputError("a refresh takes laws and junction from the calibration it refreshes. Drop the other options.")
    if not (earlier := refresh or laws_from):
        return None
    parent = record_of(earlier)
    if refresh and parent.parent and parent.settings["refresh"]:
        parent = parent.parent  # refreshing the original each time keeps errors from piling up
    parent.check_unit(unit)
    return parent


def _tested_refresh(problem: Problem, parent: Record) -> tuple[Fit, Verdict]:
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        result = refresh_fit(problem, parent.correction)
        verdict = judge(result.normal)
        if verdict.passed if problem.strict else verdict.tolerable:
            return result, verdict
    raise CalibrationRejected(
        "refresh rejected: the readings are unsteady, or the junction or detectors have changed by more than "
        "drift. Tighten the connections and try again, or calibrate afresh."
    )


def _law(detector: str | None, readings: Readings, parent: Record | None) -> type[Law]:
    recorded = readings.metadata.get("bench", {}).get("law")
    kind = (
        detector or recorded or (parent.settings["detector"] if parent else "power" if readings.unit == "W" else None)
    )
    if kind is None:
        raise InputError("readings in volts do not tell the kind of detector. Give --detector diode, log or power.")
    law: type[Law] = law_class(kind)
    if readings.unit == "W" and not law.is_linear:
        raise InputError(f"the readings are powers, not the voltages of {kind} detectors. Give --detector power.")
    return law


def _tested_fit(problem: Problem, kit: Kit) -> tuple[Fit, Verdict]:
    result, verdict = None, None
    with np.errstate(all="ignore"):
        with suppress(np.linalg.LinAlgError):
            result = fit(problem)
            verdict = judge(result.normal)
        if rejected := rejection(problem, kit, result, verdict):
            refuse_weak(problem, STRONG)
            raise rejected
    assert result and verdict
    assert result.found
    refuse_mirror_image(result.problem, result.found)
    return result, verdict
