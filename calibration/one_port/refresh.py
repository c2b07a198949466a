"""A refresh: the one fit, with an earlier junction as a prior that is firm except along the directions of drift.

From day to day a junction drifts by its detectors' gains, and by a bilinear map of Γ (cable and connector):
pairs → pairs exp(Σ a[k] T[k]), with six real amounts a.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import expm

from sixport_daq.calibration.applying.correction import Correction
from sixport_daq.calibration.fitting.cost import State
from sixport_daq.calibration.fitting.fit import Fit
from sixport_daq.calibration.fitting.inheritance import with_laws_of
from sixport_daq.calibration.fitting.minimising import refine
from sixport_daq.calibration.known.kit import Kit
from sixport_daq.calibration.known.problem import JunctionPrior, LawPrior, Problem
from sixport_daq.calibration.known.source import ANY_POWER
from sixport_daq.calibration.one_port.correlator import with_steady_source
from sixport_daq.calibration.one_port.standards import distinct_standards
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array, apply, invert
from sixport_daq.core.errors import CalibrationRejected, InputError
from sixport_daq.core.law import Law
from sixport_daq.core.model import MEASURING
from sixport_daq.core.units import format_bands

_REAL = np.array([[[1, 0], [0, -1]], [[0, 1], [0, 0]], [[0, 0], [1, 0]]], dtype=complex)
_BILINEAR = np.concatenate([_REAL, 1j * _REAL])  # T
_DRIFT_PRIOR = 0.3  # wide, so that today's standards alone decide
_UNEVEN_GAIN = 0.001  # the part of a gain's drift that differs from one frequency to the next
_MOST_DRIFT = 0.25  # in Γ; more is a wrong standard or another set-up
_PASSES = 4  # drift is linear only when small, so the prior is moved by each estimate and the fit repeated


def refresh_standards(kit: Kit, names: list[str]) -> list[str]:
    """The kit's first short, open and load; all known standards if it lacks one of those, as waveguide kits do."""
    first = {kit.standards[name].kind: name for name in reversed(names) if not kit.standards[name].behind}
    if {"short", "open", "load"} <= first.keys():
        return [first["short"], first["open"], first["load"]]
    return [name for name in names if kit.standards[name].kind != "unknown"]


def check_refreshable(problem: Problem, earlier: Correction) -> Array:
    """Returns each frequency's place among the earlier ones."""
    frequency_index, distance = earlier.curve.locate(problem.frequency)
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
    return frequency_index


def _check_drift(problem: Problem, earlier: Correction, laws: tuple[Law, ...]) -> None:
    """Three standards cannot check each other, but the earlier calibration can catch a gross mistake."""
    today = replace(earlier, laws=laws)
    gamma = today.rows(
        problem.frequency[problem.frequency_index], problem.values, problem.temperature, level=problem.level
    ).gamma
    drift = problem.per_group(np.abs(gamma - problem.per_row(problem.defined))) / np.maximum(problem.rows_in_group, 1)
    if (far := ~(drift < _MOST_DRIFT) & problem.known).any():
        names = tuple(name for place, name in enumerate(problem.names) if far[:, place].any())
        raise CalibrationRejected(
            f"refresh rejected: {', '.join(map(repr, names))} measured up to {np.nanmax(drift[far], initial=0):.2f} "
            f"from the definition at {format_bands(problem.frequency, far.sum(axis=1) > 0)}, too much for drift. "
            "Check what was connected; if the set-up has changed, calibrate afresh.",
            names,
        )


def refresh(problem: Problem, earlier: Correction) -> Fit:
    frequencies = check_refreshable(problem, earlier)
    problem = with_steady_source(problem) if earlier.source else problem
    problem = replace(with_laws_of(problem, earlier), excess_variance=earlier.excess_variance)
    assert problem.inherited
    laws, prior = problem.inherited
    _check_drift(problem, earlier, laws)
    # The earlier junction given the laws: its mean follows them by `coupling`, and `local` is what is left.
    junction, cross, law_covariance = earlier.covariance.total()
    coupling = cross[frequencies] @ invert(law_covariance)
    local, pairs = junction[frequencies] - coupling @ cross[frequencies].mT, earlier.channel_pairs[frequencies]
    # A law's scale is uncertain together with the junction, and means nothing alone. Untied, it is the gain's drift.
    scales = np.kron(np.eye(4), np.isin(places := np.arange(len(laws[0].parameters)), places[laws[0].spline]))
    untied = np.eye(scales.shape[1]) - scales.T @ scales / scales[0].sum()
    coupling = coupling @ untied
    prior = LawPrior(
        prior.mean, invert(untied @ invert(prior.precision) @ untied + _DRIFT_PRIOR**2 * scales.T @ scales)
    )
    problem = replace(problem, inherited=(laws, prior), refreshing=True)
    gains = tangent.EACH * np.array(MEASURING) + tangent.GAIN
    local[:, gains, gains] += _UNEVEN_GAIN**2
    if earlier.source:  # today's setting need not be the earlier one
        local[:, tangent.SIZE + tangent.GAIN, tangent.SIZE + tangent.GAIN] += ANY_POWER**2
    for _ in range(_PASSES):
        directions = np.dstack([tangent.direction(pairs, pairs @ generator) for generator in _BILINEAR])
        drift = _DRIFT_PRIOR**2 * directions @ directions.mT
        with np.errstate(all="ignore"):
            held = replace(problem, junction_prior=JunctionPrior.of(pairs, local + drift, coupling))
            normal = refine(held, State(pairs, problem.defined, laws, prior), laws)
        a = -(_DRIFT_PRIOR**2) * apply(directions.mT, normal.trial.prior_pull)
        pairs, mapping = tangent.carried(pairs, expm(np.tensordot(a, _BILINEAR, axes=1))[:, None])
        local, coupling = mapping @ local @ mapping.mT, mapping @ coupling
    return Fit(normal, None)
