"""Notes on a calibration that passed: its excess variance with the likely cause, what goes unchecked, what is weak."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sixport_daq.calibration.applying.correction import Correction
from sixport_daq.calibration.applying.expectation import combined, typical_parts
from sixport_daq.calibration.fitting.law_prior import LEVEL_STEPS, leans_on_levels
from sixport_daq.calibration.fitting.lengths import LengthErrors
from sixport_daq.calibration.fitting.normal import Normal
from sixport_daq.calibration.fitting.start import has_level_steps
from sixport_daq.calibration.judging.next_standard import next_standard_note
from sixport_daq.calibration.judging.symmetry import BILINEAR, LEAST_UNCERTAINTY, SAMPLE, symmetries
from sixport_daq.calibration.judging.verdict import Verdict
from sixport_daq.calibration.known.excess_variance import MATCH_ALONE, ExcessVariance, usual_drive
from sixport_daq.calibration.known.kit import Kit
from sixport_daq.calibration.known.lengths import DELAY, LOSS
from sixport_daq.calibration.known.problem import ROUGH, Problem
from sixport_daq.calibration.one_port.standards import assumes_zero_c
from sixport_daq.core.arrays import Array, abs2, evenly
from sixport_daq.core.errors import InputError
from sixport_daq.core.hum import hum_notes
from sixport_daq.core.law import MOST_NOISE, Law
from sixport_daq.core.notes import Note, NoteKind
from sixport_daq.core.q_points import USABLE, worst_uncertainty
from sixport_daq.core.units import format_bands, format_span

_HARMONICS, _FILTER = "harmonics of the generator", "a low-pass filter after the generator"
_MATCH, _ATTENUATORS = "the changing match of bare diodes", "a 6 dB attenuator before each detector"
MODEL_REMEDY = f"put {_FILTER}, and let the detectors warm up"
_HARMONICS_ALONE = 0.25  # of `ExcessVariance.of_match`
_AS_STANDARDS = 0.1  # the most of the match's `by_level` that passes for errors of the standards
_CONNECTIONS = 0.004  # the most scatter that connections alone are likely to give
_CHEAPEST = 0.045  # and that the cheapest standards are
_HARDLY = 0.25  # share of the square of a standard's error that shows in the residuals
_NOT_AT_ALL = 0.05  # the same, where the standards that are checked are as the kit says

_WITHIN = 3.0  # standard deviations, within which a length passes for what the kit says
_MOST_SWAPS = 3  # in one note
USELESS = 0.3  # an uncertainty of Γ with which nothing can be measured
_UNCHECKED = "Unchecked: a mistake would hardly show. Run `sixport verify` on a known device."
_POOR_STANDARDS = 5.0  # the calibration's uncertainty, over that of one reading and one standard


class _Excess(NamedTuple):
    """One kind of excess variance, in words."""

    finding: str
    cause: str  # the likely one
    remedy: str
    named: str = ""  # the kind of a note of its own, where the evidence has chosen the cause


def _of_standards(problem: Problem) -> _Excess:
    learnt, stated = problem.excess_variance.standards, problem.least_stated
    finding = f"the standards are about {learnt:.2g} from their definitions, where the kit allows {stated:.2g}"
    if learnt > _CHEAPEST:
        return _Excess(
            f"{finding}, which is more than cheap parts give",
            "harmonics of the generator, or wrong values in the kit",
            "put a low-pass filter after the generator, and check the kit",
        )
    if learnt < _CONNECTIONS:
        return _Excess(finding, "the connections", "clean the connectors and tighten them with a torque wrench")
    remedy = "measure the standards on a network analyser and give those files in the kit, or use better ones"
    return _Excess(finding, "cheap parts, or offsets that the kit lacks", remedy)


def _by_level(excess: ExcessVariance, drive: float) -> _Excess:
    finding = f"the readings change with the level by about {100 * excess.by_level * drive:.2g} % more than the model"
    if excess.of_match > MATCH_ALONE:
        return _Excess(finding, _MATCH, f"put {_ATTENUATORS}", NoteKind.DIODE_MATCH)
    if excess.of_match < _HARMONICS_ALONE:
        return _Excess(
            finding, _HARMONICS, f"put {_FILTER}, or calibrate and measure at lower levels", NoteKind.HARMONICS
        )
    return _Excess(
        finding, f"{_HARMONICS}, {_MATCH}, or both", f"put {_FILTER}, and {_ATTENUATORS}", NoteKind.MATCH_OR_HARMONICS
    )


def _of_model(problem: Problem, drive: float) -> _Excess:
    excess = problem.excess_variance
    if excess.by_level * drive > excess.model / 2:  # harmonics leave about as much again at the usual drive
        return _by_level(excess, drive)
    finding = f"the readings are about {100 * excess.response_error(drive):.2g} % from the model"
    if not problem.law.detects_peak:
        return _Excess(finding, f"{_HARMONICS}, or drift while calibrating", MODEL_REMEDY)
    # Only diodes at several levels tell what follows the level from the rest.
    if has_level_steps(problem):
        remedy = "let the detectors warm up, and record their temperature"
        return _Excess(f"{finding} at any level", "drift while calibrating", remedy)
    remedy = f"put {_FILTER} and {_ATTENUATORS}, and let the detectors warm up"
    return _Excess(finding, f"{_HARMONICS}, {_MATCH}, or drift while calibrating", remedy)


def excess_variance_notes(problem: Problem, typical: dict[str, float], drive: float) -> list[str]:
    """`typical` is the uncertainty of Γ by part of the budget, and `drive` that of a usual measurement."""
    excess, sizes = problem.excess_variance, {}
    if excess.standards > max(problem.least_stated, _AS_STANDARDS * excess.by_level * excess.of_match):
        sizes[_of_standards(problem)] = np.hypot(typical["standards"], typical["connectors"])
    if excess.response_error(drive):
        sizes[_of_model(problem, drive)] = typical["model"]
    if not (kinds := sorted(sizes, key=sizes.__getitem__, reverse=True)):
        return []
    total, noise = np.linalg.norm(list(typical.values())), np.hypot(typical["noise"], typical["readout"])
    findings = "; ".join(f"{kind.finding} (likely {kind.cause})" for kind in kinds)
    text = (
        f"more scatter than the noise and the kit explain: {findings}. With this, the uncertainty is about "
        f"{total:.2g}, against {noise:.2g} from noise alone. What would help most: {kinds[0].remedy}."
    )
    others = "; and ".join(kind.cause for kind in kinds if not kind.named)
    notes: list[str] = [
        Note(text, others and f"Extra scatter: likely {others}.", NoteKind.EXCESS_VARIANCE, kinds[0].remedy)
    ]
    for kind in kinds:
        if kind.named:
            text = f"likely {kind.cause}: {kind.finding}. {kind.remedy[0].upper()}{kind.remedy[1:]}."
            notes.append(Note(text, f"L{text[1:]}", kind.named, kind.remedy))
    return notes


def _hardly_checked(problem: Problem) -> list[str]:
    """A bilinear map takes up errors a + bΓ + cΓ² of the standards. What it leaves of one's error is 1 - leverage."""
    firm = np.flatnonzero(problem.stated_uncertainty < ROUGH)
    if len(firm) <= BILINEAR or problem.refreshing:
        return []
    gamma = problem.defined[evenly(len(problem.frequency), SAMPLE)][:, firm]
    design = (
        gamma[..., None] ** np.arange(BILINEAR) / np.hypot(problem.uncertainty[firm], LEAST_UNCERTAINTY)[:, None]
    )  # (frequencies, firm, 3)
    shows = np.median(1 - abs2(np.linalg.qr(design)[0]).sum(axis=-1), axis=0)
    as_stated = replace(problem.excess_variance, wander=0.0) == ExcessVariance()
    if not (weak := firm[shows < (_NOT_AT_ALL if as_stated else _HARDLY)]).size:
        return []
    names = ", ".join(repr(problem.names[standard]) for standard in weak)
    text = (
        f"hardly checked: the other standards say little about {names}, so most of an error there would pass into Γ "
        "unseen. Add a standard with a similar Γ, or run `sixport verify` on such a device."
    )
    return [Note(text, brief="")]


def misfit_notes(problem: Problem, verdict: Verdict) -> list[str]:
    if verdict.passed:
        return []
    return [
        f"the readings fit worse at {format_bands(problem.frequency, verdict.doubtful)} than elsewhere, and the "
        "uncertainty there is larger. Look for interference, or a resonance of a standard."
    ]


def unchecked(problem: Problem) -> list[str]:
    notes: list[str] = []
    firm = (problem.present & (problem.stated_uncertainty < ROUGH)).sum(axis=1)
    if (exact := problem.redundancy <= 0).any():
        text = (
            f"unchecked: the fit is exactly determined at {format_bands(problem.frequency, exact)}, so a wrong "
            "standard would not show. Run `sixport verify` on a known device."
        )
        notes.append(Note(text, _UNCHECKED))
    elif (few := firm <= BILINEAR).any():
        text = (
            f"unchecked: with three well-known standards or fewer at {format_bands(problem.frequency, few)}, an error "
            "in one of them hardly shows. Run `sixport verify` on a known device."
        )
        notes.append(Note(text, _UNCHECKED))
    elif not problem.scatter_freedom and problem.residuals_tell_noise:
        text = (
            "partly unchecked: with no level steps, and few repeats that differ, the noise is judged from the "
            f"residuals, so errors of a standard below about {MOST_NOISE:g} can pass for noise. Read each standard "
            "more often, or at several levels."
        )
        notes.append(Note(text, brief=""))
    notes += _hardly_checked(problem)
    if not problem.given_junction and (swaps := symmetries(problem, affine=assumes_zero_c(problem))):
        others = f", nor would {len(swaps) - _MOST_SWAPS} other mix-ups" * (len(swaps) > _MOST_SWAPS)
        text = (
            f"unchecked: swapping {', or '.join(swap.words() for swap in swaps[:_MOST_SWAPS])} is a symmetry of this "
            f"kit and would not show{others}. Run `sixport verify`, or add a standard that breaks the symmetry."
        )
        notes.append(Note(text, brief=""))  # the verdict has a line of its own, with the command
    if leans_on_levels(problem):
        text = (
            f"the detectors' slope comes from the stated levels, whose steps are taken to be right within "
            f"{100 * LEVEL_STEPS:g} %. If they are not, give --curves or add standards."
        )
        notes.append(Note(text, brief=""))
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
        text = (
            "the four q-points lie on one circle, so Γ and its mirror image in that circle fit alike. The passive one "
            "is taken, and an active device would be measured wrongly."
        )
        return [Note(text, "Only passive devices can be measured.")]
    if not (poor := worst_uncertainty(correction.pairs) > USABLE).any():
        return []
    bands = format_bands(correction.frequency, poor)
    text = (
        f"the q-points are poorly spread at {bands}; expect an uncertainty of up to {typical[poor].max():.2g} there. "
        "The junction is outside its useful band."
    )
    return [Note(text, f"Worse at {bands}, where the q-points are poorly spread.")]


def length_notes(normal: Normal, kit: Kit) -> list[str]:
    if not (lengths := normal.trial.problem.lengths):
        return []
    errors, notes = np.sqrt(np.diag(LengthErrors(normal).covariance)).reshape(-1, 2), list[str]()
    for name, kappa, error in zip(lengths.names, lengths.kappa.reshape(-1, 2), errors, strict=True):
        length = kit.lengths[name]
        fitted, error = length.nominal + kappa * length.uncertainty, error * length.uncertainty
        far = bool(np.abs(kappa).max() > _WITHIN)
        text = (
            f"{name!r} has a delay of {1e12 * fitted[DELAY]:.1f} ± {1e12 * error[DELAY]:.1f} ps, and a "
            f"loss of {fitted[LOSS]:.2f} ± {error[LOSS]:.2f} dB at 1 GHz."
            + " That is far from what the kit says: check it."
            * far
        )
        notes.append(Note(text, f"The delay or loss of {name!r} is far from the kit's: check it." * far))
    return notes


def effect_notes(laws: tuple[Law, ...]) -> list[str]:
    parameters = np.array([law.parameters for law in laws])
    notes: list[str] = []
    for effect, place in laws[0].places.items():
        if finding := effect.finding(parameters[:, place]):
            text = f"{finding}. Better still: {effect.remedy}."
            notes.append(Note(text, text[0].upper() + text[1:], effect.name, effect.remedy))
    return notes + hum_notes(laws)


def weaknesses(problem: Problem, correction: Correction, incident: Array) -> tuple[list[str], Array]:
    """Notes, and the typical uncertainty at each frequency."""
    frequency = problem.frequency
    parts, given = typical_parts(correction, incident), problem.given_junction
    total = combined(parts)
    noise, calibration = np.hypot(parts["noise"], parts["readout"]), np.hypot(parts["calibration"], parts["standards"])
    if correction.ambiguous.all() or (calibration.min() > USELESS and not given):
        raise InputError(
            f"the standards do not determine the junction at {format_span(frequency[0], frequency[-1])}. Add known "
            "standards spread over the Smith chart. Check the kind of detector, and with `sixport check` that all "
            "four respond."
        )
    typical = {name: float(np.median(part)) for name, part in parts.items()}
    judged = replace(problem, excess_variance=correction.excess_variance)
    notes = [] if problem.refreshing else excess_variance_notes(judged, typical, usual_drive(correction.laws))
    notes += effect_notes(correction.laws) + junction_notes(correction, total)
    poor_q = worst_uncertainty(correction.pairs) > USABLE
    firm = problem.uncertainty[problem.stated_uncertainty < ROUGH]
    poor_kit = ~poor_q & (calibration > _POOR_STANDARDS * np.hypot(noise, firm.max(initial=0)))
    if not problem.law.is_linear and not problem.inherited and not has_level_steps(problem):
        text = (
            "one level only: the detector laws come from the differences between the standards, and hold near that "
            f"level alone. The calibration adds {np.median(calibration):.2g} to the uncertainty of Γ, against "
            f"{np.median(noise):.2g} from noise. Several levels over 15 dB would fix the laws."
        )
        notes.append(Note(text, "", NoteKind.ONE_LEVEL))
    elif poor_kit.any() and not given:
        bands = format_bands(frequency, poor_kit)
        text = (
            f"the standards are poorly spread at {bands}; the calibration's uncertainty "
            f"reaches {calibration[poor_kit].max():.2g}. Add a standard whose Γ is far from the others' there."
        )
        notes.append(Note(text, f"Worse at {bands}, where the standards are poorly spread.", NoteKind.POOR_STANDARDS))
    if given:
        notes += next_standard_note(correction, incident)
    if correction.ambiguous.any():
        notes.append(
            f"a second junction fits as well at {format_bands(frequency, correction.ambiguous)}; points there are "
            "flagged. Add a known standard."
        )
    return notes, total
