"""What a user should know about a calibration that passed: what is unchecked, and where it is weak."""

import numpy as np

from sixport_daq.calibration.applying.correction import Correction
from sixport_daq.calibration.applying.expectation import combined, typical_parts
from sixport_daq.calibration.fitting.law_prior import LEVEL_STEPS, leans_on_levels
from sixport_daq.calibration.fitting.lengths import LengthErrors
from sixport_daq.calibration.fitting.normal import Normal
from sixport_daq.calibration.fitting.start import has_level_steps
from sixport_daq.calibration.judging.advice import BILINEAR, excess_variance_notes, hardly_checked
from sixport_daq.calibration.judging.next_standard import next_standard_note
from sixport_daq.calibration.judging.symmetry import symmetries
from sixport_daq.calibration.known.excess_variance import usual_strength
from sixport_daq.calibration.known.kit import Kit
from sixport_daq.calibration.known.lengths import DELAY, LOSS
from sixport_daq.calibration.known.problem import ROUGH, Problem
from sixport_daq.calibration.one_port.standards import assumes_zero_c
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import InputError
from sixport_daq.core.law import MOST_NOISE
from sixport_daq.core.q_points import USABLE, worst_uncertainty
from sixport_daq.core.units import format_bands, format_span

_WITHIN = 3.0  # standard deviations, within which a length passes for what the kit says
_MOST_SWAPS = 3  # in one note
_HOPELESS = 0.3  # typical uncertainty of Γ
_POOR_STANDARDS = 5.0  # the calibration's uncertainty, over that of one reading and one standard


def unchecked(problem: Problem) -> list[str]:
    notes = []
    firm = (problem.present & (problem.stated_uncertainty < ROUGH)).sum(axis=1)
    if (exact := problem.redundancy <= 0).any():
        notes.append(
            f"unchecked: the fit is exactly determined at {format_bands(problem.frequency, exact)}, so a wrong "
            "standard would not show. Run `sixport verify` on a known device."
        )
    elif (few := firm <= BILINEAR).any():
        notes.append(
            f"unchecked: with three well-known standards or fewer at {format_bands(problem.frequency, few)}, an error "
            "in one of them hardly shows. Run `sixport verify` on a known device."
        )
    elif not problem.scatter_freedom and problem.residuals_tell_noise:
        notes.append(
            "partly unchecked: with no level steps, and few repeats that differ, the noise is judged from the "
            f"residuals, so errors of a standard below about {MOST_NOISE:g} can pass for noise. Read each standard "
            "more often, or at several levels."
        )
    notes += hardly_checked(problem)
    if not problem.given_junction and (swaps := symmetries(problem, affine=assumes_zero_c(problem))):
        others = f", nor would {len(swaps) - _MOST_SWAPS} other mix-ups" * (len(swaps) > _MOST_SWAPS)
        notes.append(
            f"unchecked: swapping {', or '.join(swap.words() for swap in swaps[:_MOST_SWAPS])} is a symmetry of this "
            f"kit and would not show{others}. Run `sixport verify`, or add a standard that breaks the symmetry."
        )
    if leans_on_levels(problem):
        notes.append(
            f"the detectors' slope comes from the stated levels, whose steps are taken to be right within "
            f"{100 * LEVEL_STEPS:g} %. If they are not, give --curves or add standards."
        )
    if assumes_zero_c(problem):
        notes.append(
            "C = 0 is assumed: the reference detector is taken not to see the DUT. The uncertainty relies on it."
        )
    return notes


def junction_notes(correction: Correction, typical: Array) -> list[str]:
    """`typical` (frequencies,) is the uncertainty of Γ."""
    if correction.source:  # which has a note of its own
        return []
    if correction.passive:
        return [
            "the four q-points lie on one circle, so Γ and its mirror image in that circle fit alike. The passive one "
            "is taken, and an active device would be measured wrongly."
        ]
    if not (poor := worst_uncertainty(correction.pairs) > USABLE).any():
        return []
    return [
        f"the q-points are poorly spread at {format_bands(correction.frequency, poor)}; expect an uncertainty of up to "
        f"{typical[poor].max():.2g} there. The junction is outside its useful band."
    ]


def length_notes(normal: Normal, kit: Kit) -> list[str]:
    if not (lengths := normal.trial.problem.lengths):
        return []
    errors, notes = np.sqrt(np.diag(LengthErrors(normal).covariance)).reshape(-1, 2), []
    for name, kappa, error in zip(lengths.names, lengths.kappa.reshape(-1, 2), errors, strict=True):
        length = kit.lengths[name]
        found, error = length.nominal + kappa * length.uncertainty, error * length.uncertainty
        far = " That is far from what the kit says: check it." * bool(np.abs(kappa).max() > _WITHIN)
        notes.append(
            f"{name!r} has a delay of {1e12 * found[DELAY]:.1f} ± {1e12 * error[DELAY]:.1f} ps, and a "
            f"loss of {found[LOSS]:.2f} ± {error[LOSS]:.2f} dB at 1 GHz.{far}"
        )
    return notes


def weaknesses(problem: Problem, correction: Correction, incident: Array) -> tuple[list[str], Array]:
    """Notes, and the typical uncertainty at each frequency."""
    frequency = problem.frequency
    parts, given = typical_parts(correction, incident), problem.given_junction
    total = combined(parts)
    noise, calibration = np.hypot(parts["noise"], parts["readout"]), np.hypot(parts["calibration"], parts["standards"])
    if correction.ambiguous.all() or (calibration.min() > _HOPELESS and not given):
        raise InputError(
            f"the standards do not determine the junction at {format_span(frequency[0], frequency[-1])}. Add known "
            "standards spread over the Smith chart. Check the kind of detector, and with `sixport check` that all "
            "four respond."
        )
    typical = {name: float(np.median(part)) for name, part in parts.items()}
    notes = [] if problem.refreshing else excess_variance_notes(problem, typical, usual_strength(correction.laws))
    notes += junction_notes(correction, total)
    poor_q = worst_uncertainty(correction.pairs) > USABLE
    firm = problem.uncertainty[problem.stated_uncertainty < ROUGH]
    poor_kit = ~poor_q & (calibration > _POOR_STANDARDS * np.hypot(noise, firm.max(initial=0)))
    if not problem.law.is_linear and not problem.inherited and not has_level_steps(problem):
        notes.append(
            "one level only: the detector laws come from the differences between the standards, and hold near that "
            f"level alone. The calibration adds {np.median(calibration):.2g} to the uncertainty of Γ, against "
            f"{np.median(noise):.2g} from noise. Several levels over 15 dB would fix the laws."
        )
    elif poor_kit.any() and not given:
        notes.append(
            f"the standards are poorly spread at {format_bands(frequency, poor_kit)}; the calibration's uncertainty "
            f"reaches {calibration[poor_kit].max():.2g}. Add a standard whose Γ is far from the others' there."
        )
    if given:
        notes += next_standard_note(correction, incident)
    if correction.ambiguous.any():
        notes.append(
            f"a second junction fits as well at {format_bands(frequency, correction.ambiguous)}; points there are "
            "flagged. Add a known standard."
        )
    return notes, total
