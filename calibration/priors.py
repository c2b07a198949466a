"""A junction and detector curves that the user knows: alone they are a calibration, and with standards its priors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from sixport_daq.calibration.applying.correction import Correction
from sixport_daq.calibration.applying.covariance import Covariance
from sixport_daq.calibration.applying.expectation import combined, typical_parts
from sixport_daq.calibration.fitting.curves import CurveLaws, laws_from_curves
from sixport_daq.calibration.fitting.law_prior import with_laws
from sixport_daq.calibration.judging.next_standard import next_standard_note
from sixport_daq.calibration.judging.notes import junction_notes
from sixport_daq.calibration.known.excess_variance import ExcessVariance
from sixport_daq.calibration.known.given import Given, GivenJunction, junction_prior, on_one_circle
from sixport_daq.calibration.known.problem import JunctionPrior, Problem
from sixport_daq.calibration.one_port.model import as_correlator
from sixport_daq.calibration.stored.record import Findings
from sixport_daq.core import tangent
from sixport_daq.core.arrays import Array
from sixport_daq.core.curve import Curve
from sixport_daq.core.errors import InputError
from sixport_daq.core.law import FIRST_NOISE, Law
from sixport_daq.core.laws.power import PowerLaw
from sixport_daq.core.model import form_gains, in_gauge, to_forms
from sixport_daq.core.readings import DETECTORS
from sixport_daq.core.units import format_span

EVERY_FREQUENCY = np.array([1.0, 1e13])  # Hz; the band of a junction that states none
_UNCHECKED = 0.02  # relative error of a power that no standard has checked
# Uncertainties of each detector's ln(gain), beyond what its law says.
_GAIN_KNOWN, _GAIN_AT_OTHER_FREQUENCIES, _GAIN_UNKNOWN = 0.02, 0.05, 2.0
_NEARBY = 0.05  # relative; within this, curves hold as they are
_TYPICAL_SHARE = 0.3  # of the curves' highest power, which stands for later measurements
_IDENTITY = PowerLaw(0.0, 1e-3, (0.0, 12.0), np.zeros(6), (0.0, 1e12), 1e-15, FIRST_NOISE)  # P = reading, in any unit
_EXACT = 1e-30  # the variance of its parameters
_MILLIWATT = 1e-3


def _prior(
    junctions: Sequence[GivenJunction], frequency: Array, law: type[Law], curves: CurveLaws | None, notes: list[str]
) -> JunctionPrior:
    """For each port's junction in turn. Nothing says how the gains of one compare with the other's."""
    gain = _GAIN_KNOWN if curves or law.is_linear else _GAIN_UNKNOWN
    low, high = curves.frequency[[0, -1]] if curves else (np.nan, np.nan)
    if frequency[0] < (1 - _NEARBY) * low or frequency[-1] > (1 + _NEARBY) * high:
        gain = _GAIN_AT_OTHER_FREQUENCIES
        notes.append(f"the detectors' curves are for {format_span(low, high)}, and are taken to hold beyond that.")
    each, covariances = zip(*(junction_prior(junction, frequency, gain) for junction in junctions), strict=True)
    pairs, covariance = np.hstack(each), np.array([block_diag(*blocks) for blocks in zip(*covariances, strict=True)])
    second_gains = slice(tangent.SIZE + tangent.GAIN, None, tangent.EACH)
    covariance[:, second_gains, second_gains] += _GAIN_UNKNOWN**2
    notes += dict.fromkeys(note for junction in junctions for note in junction.notes)
    pairs = in_gauge(pairs * np.sqrt(curves.gains(frequency))[..., None]) if curves else pairs
    return JunctionPrior.of(pairs, covariance)


def with_priors(problem: Problem, given: Given, notes: list[str]) -> Problem:
    table = given.curves and given.curves.for_detectors(problem.detectors)
    curves = laws_from_curves(table, problem.law, problem.values) if table else None
    if curves:
        each = zip(curves.laws, problem.least_noise.tolist(), strict=True)
        laws = tuple(replace(law, floor=max(law.floor, least)) for law, least in each)
        problem = with_laws(problem, laws, curves.covariance)
    if given.junction:
        junctions = given.junction.on_each(problem.detectors // len(DETECTORS))
        problem = replace(problem, junction_prior=_prior(junctions, problem.frequency, problem.law, curves, notes))
    return as_correlator(problem) or problem


def priors_alone(given: Given, law: type[Law], frequency: Array | None) -> tuple[Correction, Findings]:
    """At these frequencies, or else at the junction's own."""
    assert given.junction
    if frequency is None:
        frequency = EVERY_FREQUENCY if given.junction.frequency is None else given.junction.frequency
    if not (given.curves or law.is_linear):
        raise InputError(
            f"with no standards, the laws of {law.kind} detectors must come from their curves. Give --curves, or "
            "--detector power if each reading is in proportion to the power."
        )
    notes: list[str] = []
    curves = laws_from_curves(given.curves, law, given.curves.values[:0]) if given.curves else None
    prior, frequencies = _prior([given.junction], frequency, law, curves, notes), len(frequency)
    laws = curves.laws if curves else (_IDENTITY,) * 4
    covariance = Covariance.unrelated(
        prior.covariance, curves.covariance if curves else _EXACT * np.eye(4 * len(_IDENTITY.parameters))
    )
    excess_variance, passive = ExcessVariance(model=_UNCHECKED), on_one_circle(prior.pairs)
    correction = Correction(
        frequency, prior.pairs, laws, covariance, 0.0, np.zeros(frequencies, dtype=bool), excess_variance, passive
    )
    incident = np.full(frequencies, _MILLIWATT)
    if curves:
        highest = np.array([Curve(one, np.array(one.fitted)).power.max() for one in laws])
        incident = _TYPICAL_SHARE * (highest / form_gains(to_forms(prior.pairs))).min(axis=1)
    typical, none = combined(typical_parts(correction, incident)), np.zeros((frequencies, 0))
    notes = [
        f"unchecked: no standard was read. The uncertainty of Γ, about {np.median(typical):.2g}, assumes "
        f"{given.junction.assumed}, and powers that are right within {100 * _UNCHECKED:g} %. Run `sixport verify` on "
        "a known device.",
        *notes,
        *junction_notes(correction, typical),
        *next_standard_note(correction, incident),
    ]
    return correction, Findings(
        [], notes, np.zeros(frequencies), np.zeros(frequencies), none, none + 0j, none, incident, typical
    )
