"""A certificate's parts, from a calibration, a verification and a device's results."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sixport_daq.calibration import Calibration, Kit
from sixport_daq.calibration.applying.expectation import typical_parts
from sixport_daq.calibration.known.kit import identity_of
from sixport_daq.calibration.known.standard import Standard
from sixport_daq.calibration.stored.assessment import assess
from sixport_daq.calibration.stored.calibration import fit_summary, measurand, record_of
from sixport_daq.calibration.stored.validity import instruments_of, standards_used, table_of, unix_time
from sixport_daq.core.arrays import Array
from sixport_daq.core.intervals import ELLIPSE_95
from sixport_daq.core.readings import Readings
from sixport_daq.core.results import (
    IN_LINES_IMPEDANCE,
    Points,
    as_columns,
    parameter,
    parameter_names,
    provisos,
    subset,
)
from sixport_daq.files.storage import PathLike, unreadable
from sixport_daq.records.contents import Budget, Calibrated, Check, Conditions, Input, Item, Requirement, Results
from sixport_daq.results.limits import Mask, judged_by
from sixport_daq.results.sweep import NPortSweep
from sixport_daq.results.verification import Verification, by_parameter, known_of, verification_verdict
from sixport_daq.summaries.sweep import plain


def checksum(path: PathLike) -> Input:
    try:
        with Path(path).open("rb") as file:
            return Input(file=Path(path).name, sha256=hashlib.file_digest(file, "sha256").hexdigest())
    except OSError as problem:
        raise unreadable(path, problem) from problem


def _conditions(metadata: Mapping[str, Any], readings: Readings | None, stated: Mapping[str, Any]) -> Conditions:
    """What is `stated` goes before what the bench recorded."""
    celsius = np.empty(0) if readings is None else readings.temperature[np.isfinite(readings.temperature)]
    times = np.empty(0) if readings is None else readings.time[np.isfinite(readings.time)]
    recorded = {
        "measured": np.floor(times.max()) if times.size else unix_time(metadata.get("measured")),
        "operator": str(stated.get("operator") or table_of(metadata, "lab").get("operator", "")),
        "temperature": stated.get("temperature"),
        "detector_temperature": (celsius.min(), celsius.max()) if celsius.size else None,
        "instruments": instruments_of(metadata),
    }
    return Conditions.model_validate(plain(recorded))


def _budgets(name: str, frequency: Array, variances: Mapping[str, Array]) -> Iterator[Budget]:
    """At the points of the median and the largest uncertainty. Each of `variances` is (points,)."""
    total = np.sqrt(np.abs(sum(variances.values(), np.zeros(len(frequency)))))
    known = np.flatnonzero(np.isfinite(total) & (total > 0))
    order = known[np.argsort(total[known])]
    for place in sorted({(len(order) - 1) // 2, len(order) - 1}) if known.size else ():
        at = order[place]
        yield Budget(
            parameter=name,
            point="largest" if at == order[-1] else "median",
            frequency=frequency[at],
            parts={source: np.sqrt(abs(part[at])) for source, part in variances.items()},
            combined=total[at],
            expanded=ELLIPSE_95 * total[at],
        )


def _budgets_of(points: Points) -> Iterator[Budget]:
    """Along the long axis v of a point's ellipse, each source has the variance vᵀ C v, and these add up."""
    for name in parameter_names(points):
        own = parameter(points, name)
        axis = np.linalg.eigh(np.nan_to_num(own.covariance, posinf=0, neginf=0))[1][..., -1]  # (points, 2)
        variances = {source: np.einsum("ni,nij,nj->n", axis, part, axis) for source, part in own.budget.items()}
        yield from _budgets(name if points.ports > 1 else "Γ", points.frequency, variances)


def _measurement(sweep: NPortSweep, stated: Mapping[str, Any]) -> dict[str, Any]:
    covariance = np.stack([parameter(sweep, name).covariance for name in parameter_names(sweep)], axis=1)
    moved = sweep.metadata.get("operations", [])
    adjusted = [f"Adjusted after measuring: {one}." for one in (moved if isinstance(moved, list) else [moved])]
    return {
        "conditions": _conditions(sweep.metadata, sweep.readings, stated),
        "calibration": str(table_of(sweep.metadata, "calibration").get("identifier", "")),
        "z0": sweep.z0,
        "frequency": sweep.frequency,
        "s": as_columns(sweep.s_matrix).astype(complex),
        "covariance": covariance[..., [0, 0, 1], [0, 1, 1]],
        "flags": list(sweep.flags),
        "budget": list(_budgets_of(sweep)),
        "provisos": provisos(sweep) + adjusted,
    }


def _item(name: str, standard: Standard, kit: Kit) -> Item:
    """One with no papers of its own has its kit's."""
    whole, stated = identity_of(kit), standard.kind not in ("unknown", "reflect") and not standard.rough_line
    return Item(
        name=name,
        serial=standard.serial,
        certificate=standard.certificate or whole.certificate,
        due=standard.due or whole.due,
        kind="power sensor" if standard.is_sensor else standard.kind,
        uncertainty=standard.uncertainty if stated else None,
    )


def calibrated(calibration: Calibration) -> Calibrated:
    record, kit, parent = record_of(calibration), calibration.kit, record_of(calibration).parent
    findings, given, assessed = record.findings, record.given, assess(record)
    with np.errstate(all="ignore"):  # an RMS distance has two axes, which are taken to be alike
        variances = {name: part**2 / 2 for name, part in typical_parts(record.correction, findings.incident).items()}
    sources = {"junction": given.junction, "junction at port 2": given.junction and given.junction.port_2}
    names = [f"{what} {one.name}" for what, one in (sources | {"curves": given.curves}).items() if one]
    stated = {
        "identifier": calibration.identifier,
        "ports": record.correction.ports,
        "conditions": _conditions(record.readings.metadata, record.readings, record.settings),
        "refresh": record.settings["refresh"],
        "given": names + ([f"calibration {parent.identifier} of {parent.settings['measured'][:10]}"] if parent else []),
        "kit": Item(name=kit.name, **identity_of(kit).model_dump()),
        "standards": [_item(name, one, kit) for name, one in standards_used(kit, findings.names).items()],
        "verdict": [assessed.headline, *filter(None, [assessed.power_line])],
        "health": fit_summary(calibration),
        "notes": [*calibration.notes, *[IN_LINES_IMPEDANCE] * record.in_lines_impedance],
        "z0": calibration.z0,
        "frequency": calibration.frequency,
        "typical_uncertainty": findings.typical_uncertainty,
        "residual": dict(zip(findings.names, findings.residual.T, strict=True)),
        "budget": list(_budgets(measurand(calibration), calibration.frequency, variances)),
    }
    return Calibrated.model_validate(plain(stated))


def check(result: Verification, stated: Mapping[str, Any]) -> Check:
    known = known_of(result)
    parts = [_item(name, one, known.kit) for name, one in standards_used(known.kit, known.loads).items()]
    papers = {
        key: "/".join(dict.fromkeys(getattr(one, key) for one in parts)) for key in ("serial", "certificate", "kind")
    }
    due = min((one.due for one in parts if one.due), default=None)
    name = Path(known.name).name if Path(known.name).suffix and Path(known.name).is_file() else known.name
    judged = {
        "device": Item(name=name, due=due, uncertainty=known.uncertainty, **papers),
        "calibration": known.calibration.identifier,
        "passed": result.passed,
        "verdict": verification_verdict(result, name),
        "expected": by_parameter(result.expected).astype(complex),
        "normalised_error": by_parameter(result.normalised_error),
        "limit": result.limit,
    }
    return Check.model_validate(plain(_measurement(result.sweep, stated) | judged))


def _requirements(trace: Points, mask: Mask) -> Iterator[Requirement]:
    """Each bound is judged alone, by the mask's own rule."""
    for limit in mask.file.limit:
        for key, bound in limit.bounds.items():
            only = limit.model_copy(update=dict.fromkeys(limit.bounds.keys() - {key}))
            result = replace(mask, file=mask.file.model_copy(update={"limit": [only]})).check(trace)
            inside, sign = subset(trace, limit.covers(trace.frequency)), 1 if key.startswith("max") else -1
            _, value, (low, high) = judged_by(inside, limit.port, key[4:])
            at = np.nan_to_num(sign * value, nan=-np.inf).argmax()
            worst = {"frequency": inside.frequency[at], "value": value[at], "interval": (low[at], high[at])}
            outcome = "fail" if not result else "marginal" if result.marginal else "pass"
            band = {"start": limit.start, "stop": limit.stop, "port": limit.port, "key": key, "bound": bound}
            yield Requirement.model_validate(plain(band | worst | {"outcome": outcome}))


def results(trace: NPortSweep, mask: Mask | None, serial: str, stated: Mapping[str, Any]) -> Results:
    judged: dict[str, Any] = {"device": Item(name=str(trace.load[0]), serial=serial)}
    if mask:
        result = replace(mask, in_words=True).check(trace)
        judged |= {"requirements": list(_requirements(trace, mask)), "guard_band": mask.file.guard_band}
        judged |= {"failures": result.failures, "marginal": result.marginal}
    return Results.model_validate(plain(_measurement(trace, stated) | judged))
