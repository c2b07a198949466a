"""How rough a bench is, in plain words: the likely cause, what would help most, and which standards go unchecked."""

from dataclasses import replace

import numpy as np

from sixport_daq.calibration.fitting.start import has_level_steps
from sixport_daq.calibration.judging.verdict import Verdict
from sixport_daq.calibration.known.excess_variance import ExcessVariance
from sixport_daq.calibration.known.problem import ROUGH, Problem
from sixport_daq.core.arrays import abs2, evenly
from sixport_daq.core.units import format_bands

SAMPLE = 16  # frequencies at which a kit is examined
LEAST_UNCERTAINTY = 0.001  # that any standard is taken to have there
BILINEAR = 3  # standards whose errors a bilinear map takes up whole
_CONNECTIONS = 0.004  # the most scatter that connections alone are likely to give
_CHEAPEST = 0.045  # and that the cheapest standards are
_HARDLY = 0.25  # share of the square of a standard's error that shows in the residuals
_NOT_AT_ALL = 0.05  # the same, where the standards that are checked are as the kit says


def _of_standards(problem: Problem) -> tuple[str, str]:
    found, stated = problem.excess_variance.standards, problem.least_stated
    finding = f"the standards are about {found:.2g} from their definitions, where the kit allows {stated:.2g}"
    if found > _CHEAPEST:
        return (
            f"{finding} (more than cheap parts give: likely harmonics of the generator, or wrong values in the kit)",
            "put a low-pass filter after the generator, and check the kit",
        )
    if found < _CONNECTIONS:
        return f"{finding} (likely the connections)", "clean the connectors and tighten them with a torque wrench"
    return (
        f"{finding} (likely cheap parts, or offsets that the kit lacks)",
        "measure the standards on a network analyser and give those files in the kit, or use better ones",
    )


def _of_model(problem: Problem, strength: float) -> tuple[str, str]:
    rough = problem.excess_variance
    finding = f"the readings are about {100 * rough.response_error(strength):.2g} % from the model"
    if rough.by_level * strength > rough.model:
        return (
            f"{finding}, and more as the level rises (likely harmonics of the generator)",
            "put a low-pass filter after the generator, or calibrate and measure at lower levels",
        )
    # Only diodes at several levels tell harmonics from the rest.
    if problem.law.detects_peak and has_level_steps(problem):
        return (
            f"{finding} at any level (likely drift while calibrating, or crosstalk between the channels)",
            "let the detectors warm up and record their temperature, and let the ADC settle between channels",
        )
    return (
        f"{finding} (likely harmonics of the generator, drift while calibrating, or crosstalk)",
        "put a low-pass filter after the generator, and let the detectors warm up",
    )


def excess_variance_notes(problem: Problem, typical: dict[str, float], strength: float) -> list[str]:
    """`typical` is the uncertainty of Γ by part of the budget, and `strength` that of a usual measurement."""
    found = []
    if problem.excess_variance.standards > problem.least_stated:
        found.append((np.hypot(typical["standards"], typical["connectors"]), *_of_standards(problem)))
    if problem.excess_variance.response_error(strength):
        found.append((typical["model"], *_of_model(problem, strength)))
    if not found:
        return []
    found.sort(reverse=True)
    _, _, remedy = found[0]
    total, noise = np.linalg.norm(list(typical.values())), np.hypot(typical["noise"], typical["readout"])
    return [
        f"rough bench: {'; '.join(finding for _, finding, _ in found)}. With this, the uncertainty is about "
        f"{total:.2g}, against {noise:.2g} from noise alone. What would help most: {remedy}."
    ]


def hardly_checked(problem: Problem) -> list[str]:
    """A bilinear map takes up errors a + bΓ + cΓ² of the standards. What it leaves of one's error is 1 - leverage."""
    firm = np.flatnonzero(problem.stated_uncertainty < ROUGH)
    if len(firm) <= BILINEAR or problem.refreshing:
        return []
    gamma = problem.defined[evenly(len(problem.frequency), SAMPLE)][:, firm]
    design = (
        gamma[..., None] ** np.arange(BILINEAR) / np.hypot(problem.uncertainty[firm], LEAST_UNCERTAINTY)[:, None]
    )  # (frequencies, firm, 3)
    shows = np.median(1 - abs2(np.linalg.qr(design)[0]).sum(axis=-1), axis=0)
    smooth = replace(problem.excess_variance, wander=0.0) == ExcessVariance()
    if not (weak := firm[shows < (_NOT_AT_ALL if smooth else _HARDLY)]).size:
        return []
    names = ", ".join(repr(problem.names[standard]) for standard in weak)
    return [
        f"hardly checked: the other standards say little about {names}, so most of an error there would pass into Γ "
        "unseen. Add a standard with a similar Γ, or run `sixport verify` on such a device."
    ]


def doubt_notes(problem: Problem, verdict: Verdict) -> list[str]:
    if verdict.passed:
        return []
    return [
        f"the readings fit worse at {format_bands(problem.frequency, verdict.doubtful)} than elsewhere, and the "
        "uncertainty there is larger. Look for interference, or a resonance of a standard."
    ]
