"""What a new fit can take from an earlier calibration: its laws, or for a refresh its junction as well."""

from dataclasses import replace

import numpy as np
from scipy.linalg import expm

from sixport_daq.calibration.applying.correction import Correction
from sixport_daq.calibration.fitting.fit import Fit, refine
from sixport_daq.calibration.fitting.normal import invert
from sixport_daq.calibration.fitting.smoothness import offset_variance
from sixport_daq.calibration.known.kit import Kit
from sixport_daq.calibration.known.preparation import distinct_standards
from sixport_daq.calibration.known.problem import Anchor, Prior, Problem, State
from sixport_daq.calibration.model import tangent
from sixport_daq.calibration.model.laws import OFFSET, Law
from sixport_daq.core.arrays import Array, apply
from sixport_daq.core.errors import CalibrationRejected, InputError
from sixport_daq.core.interpolate import check_inside
from sixport_daq.core.model import MEASURING
from sixport_daq.core.units import format_bands

# From day to day a junction drifts by a bilinear map of Γ (cable and connector) and by its detectors' gains.
_BILINEAR = np.array([[[1, 0], [0, -1]], [[0, 1], [0, 0]], [[0, 0], [1, 0]]], dtype=complex)
_BILINEAR = np.concatenate([_BILINEAR, 1j * _BILINEAR])
_DRIFT_PRIOR = 0.3  # wide, so that today's standards alone decide
_UNEVEN_GAIN = 0.001  # the part of a gain's drift that differs from one frequency to the next
_MOST_DRIFT = 0.25  # in Γ; more is a wrong standard or another set-up


def with_laws(problem: Problem, earlier: Correction) -> Problem:
    """The earlier laws become the prior. Their offsets follow today's dark rows."""
    laws, covariance = earlier.laws, earlier.covariance.total()[2]
    if laws[0].kind != problem.kind:
        raise InputError(f"the earlier calibration has {laws[0].kind} detectors, not {problem.kind}. Calibrate afresh.")
    if (variation := laws[0].variation) and variation.frequency_terms:
        remedy = "Its detector laws change with frequency: stay inside it, or calibrate afresh."
        check_inside(np.array(variation.band), problem.frequency, "the earlier calibration", remedy)
    if len(problem.dark) and problem.kind != "log":
        laws = tuple(_with_offset(law, dark) for law, dark in zip(laws, problem.dark.mean(axis=0), strict=True))
        places = OFFSET + len(laws[0].parameters) * np.arange(4)
        covariance[places, places] += offset_variance(problem, laws)
    return replace(
        problem, inherited=(laws, Prior(np.concatenate([law.parameters for law in laws]), invert(covariance)))
    )


def _with_offset(law: Law, offset: float) -> Law:
    shift, parameters = float(offset) - law.offset, law.parameters.copy()
    parameters[OFFSET] = offset
    fitted = (law.fitted[0] + shift, law.fitted[1] + shift)
    return replace(law, origin=law.origin + shift, parameters=parameters, fitted=fitted)


def refresh_standards(kit: Kit, names: list[str]) -> list[str]:
    """The kit's first short, open and load; all known standards if it lacks one of those, as waveguide kits do."""
    first = {kit.standards[name].kind: name for name in reversed(names)}
    if {"short", "open", "load"} <= first.keys():
        return [first["short"], first["open"], first["load"]]
    return [name for name in names if kit.standards[name].kind != "unknown"]


def check_refreshable(problem: Problem, earlier: Correction) -> Array:
    node, distance = earlier.curve.locate(problem.frequency)
    if distance.any():
        raise InputError(
            f"{format_bands(problem.frequency, distance != 0)} is not a frequency of the calibration to refresh. "
            "Measure at its own frequencies."
        )
    if (few := distinct_standards(problem)[0] < 3).any():
        raise InputError(
            f"a refresh takes three different known standards, such as short, open and load; there are fewer at "
            f"{format_bands(problem.frequency, few)}."
        )
    return node


def _check_drift(problem: Problem, earlier: Correction, laws: tuple[Law, ...]) -> None:
    """Three standards cannot check each other, but the earlier calibration can catch a gross mistake."""
    frequency = problem.frequency[problem.cell // len(problem.names)]
    gamma = replace(earlier, laws=laws).rows(frequency, problem.values, problem.temperature).gamma
    drift = problem.per_cell(np.abs(gamma - problem.per_row(problem.defined))) / np.maximum(problem.rows_in_cell, 1)
    if (far := ~(drift < _MOST_DRIFT) & problem.known).any():
        names = tuple(name for place, name in enumerate(problem.names) if far[:, place].any())
        raise CalibrationRejected(
            f"refresh rejected: {', '.join(map(repr, names))} measured up to {np.nanmax(drift[far], initial=0):.2f} "
            f"from the definition at {format_bands(problem.frequency, far.sum(axis=1) > 0)}, too much for drift. "
            "Check what was connected; if the set-up has changed, calibrate afresh.",
            names,
        )


def refresh(problem: Problem, earlier: Correction) -> Fit:
    """The joint fit, with the earlier junction as a prior that is firm except along the directions of drift."""
    nodes = check_refreshable(problem, earlier)
    problem = replace(with_laws(problem, earlier), roughness=earlier.roughness)
    assert problem.inherited
    laws, prior = problem.inherited
    _check_drift(problem, earlier, laws)
    junction, cross, law_covariance = earlier.covariance.total()
    coupling = cross[nodes] @ invert(law_covariance)
    local, pairs = junction[nodes] - coupling @ cross[nodes].mT, earlier.pairs[nodes]
    # A law's scale is uncertain together with the junction, and means nothing alone. Untied, it is the gain's drift.
    scales = np.kron(np.eye(4), np.isin(places := np.arange(len(laws[0].parameters)), places[laws[0].spline]))
    untied = np.eye(scales.shape[1]) - scales.T @ scales / scales[0].sum()
    coupling = coupling @ untied
    prior = Prior(prior.mean, invert(untied @ invert(prior.precision) @ untied + _DRIFT_PRIOR**2 * scales.T @ scales))
    problem = replace(problem, inherited=(laws, prior))
    local += np.diag(np.isin(np.arange(tangent.SIZE), 3 * np.array(MEASURING)) * _UNEVEN_GAIN**2)
    # Drift is linear only when small, so the anchor is moved by each estimate and the fit repeated.
    for _ in range(4):
        directions = np.dstack([tangent.direction(pairs, pairs @ generator) for generator in _BILINEAR])
        drift = _DRIFT_PRIOR**2 * directions @ directions.mT
        precision = invert(local + drift + 1e-11 * np.eye(tangent.SIZE))
        anchored = replace(problem, anchor=Anchor(pairs, precision, coupling))
        with np.errstate(all="ignore"):
            normal = refine(anchored, State(pairs, problem.defined, laws, prior), laws)
        amount = -(_DRIFT_PRIOR**2) * apply(directions.mT, normal.trial.anchor_pull)
        pairs, mapping = tangent.carried(pairs, expm(np.tensordot(amount, _BILINEAR, axes=1))[:, None])
        local, coupling = mapping @ local @ mapping.mT, mapping @ coupling
    return Fit(normal, None)
