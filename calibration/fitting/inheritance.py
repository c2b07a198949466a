"""Taking over laws that are known already."""

from dataclasses import replace

import numpy as np

from sixport_daq.calibration.applying.correction import Correction
from sixport_daq.calibration.fitting.law_prior import offset_variance
from sixport_daq.calibration.known.problem import LawPrior, Problem
from sixport_daq.core.arrays import Array, invert
from sixport_daq.core.errors import InputError
from sixport_daq.core.interpolate import check_inside
from sixport_daq.core.law import OFFSET, Law


def _with_offset(law: Law, offset: float) -> Law:
    shift, parameters = float(offset) - law.offset, law.parameters.copy()
    parameters[OFFSET] = offset
    fitted = (law.fitted[0] + shift, law.fitted[1] + shift)
    return replace(law, origin=law.origin + shift, parameters=parameters, fitted=fitted)


def with_laws_of(problem: Problem, earlier: Correction) -> Problem:
    laws = earlier.laws
    if not isinstance(laws[0], problem.law):
        raise InputError(
            f"the earlier calibration has {laws[0].kind} detectors, not {problem.law.kind}. Calibrate afresh."
        )
    if (variation := laws[0].variation) and variation.frequency_terms:
        remedy = "Its detector laws change with frequency: stay inside it, or calibrate afresh."
        check_inside(np.array(variation.band), problem.frequency, "the earlier calibration", remedy)
    return with_laws(replace(problem, noise_known=True), laws, earlier.covariance.total()[2])


def with_laws(problem: Problem, laws: tuple[Law, ...], covariance: Array) -> Problem:
    """These laws become the prior. Their offsets follow today's dark rows."""
    covariance = covariance.copy()
    if len(problem.dark) and problem.law.has_offset:
        laws = tuple(_with_offset(law, dark) for law, dark in zip(laws, problem.dark_mean, strict=True))
        places = OFFSET + len(laws[0].parameters) * np.arange(len(laws))
        covariance[places, places] += offset_variance(problem, laws)
    prior = LawPrior(np.concatenate([law.parameters for law in laws]), invert(covariance))
    return replace(problem, inherited=(laws, prior))
