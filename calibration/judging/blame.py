"""A rejection in words: who is to blame, and what went wrong, going by how the other standards measure it."""

from typing import NamedTuple

import numpy as np

from sixport_daq.calibration.dual.model import Dual
from sixport_daq.calibration.fitting.fit import Fit
from sixport_daq.calibration.fitting.start import merged_groups
from sixport_daq.calibration.judging import thresholds as limit
from sixport_daq.calibration.judging.verdict import Verdict
from sixport_daq.calibration.known.kit import Kit
from sixport_daq.calibration.known.problem import Problem
from sixport_daq.calibration.one_port.standards import assumes_zero_c
from sixport_daq.core.arrays import Array
from sixport_daq.core.errors import CalibrationRejected
from sixport_daq.core.model import to_forms
from sixport_daq.core.notes import as_typed
from sixport_daq.core.solver import solve_powers
from sixport_daq.core.units import format_bands, with_prefix

_TOO_FEW_TO_SPARE = 5  # standards


class Explanation(NamedTuple):
    suspects: tuple[str, ...]  # the standard that is wrong, or the two that are exchanged
    refit: Fit  # with that put right


def _cause(problem: Problem, kit: Kit, standard: int, refit: Fit, unsteady: bool) -> str:
    """`refit` is the fit without this standard. `unsteady` tells that only the scatter within groups failed."""
    merged, weight, scatter = merged_groups(problem, refit.state.laws)
    forms = to_forms(refit.state.pairs).transpose(1, 2, 0)
    measured = solve_powers(forms, merged[:, standard].T, 1 / weight[:, standard].T).gamma

    def miss(gamma: Array) -> float:
        return float(np.sqrt(np.nanmean(np.abs(measured - gamma) ** 2)))

    distance = miss(problem.defined[:, standard])
    close = min(limit.SAME, distance / limit.MUCH_CLOSER)
    own = problem.group % len(problem.names) == standard
    if scatter[own].mean() > max(limit.SCATTERED * scatter[~own].mean(), problem.ratios) or unsteady:
        return "Its readings changed while it was connected: a loose connection. Tighten it and measure it again."
    for other, name in enumerate(problem.names):
        if other != standard and miss(refit.state.gamma[:, other]) < close:
            return f"It reads the same as {name!r}: that standard was probably measured twice."
    definition = kit.standards[problem.names[standard]]
    factors = {1e-3: "unit", 1e3: "unit", 1e-6: "unit", 1e6: "unit", 0.5: "one-way value", 2.0: "one-way value"}
    factors |= {1 / 0.299792458: "unit (ps or mm)", 0.299792458: "unit (ps or mm)"}
    for factor, what in factors.items() if definition.delay else ():
        delay = factor * definition.delay
        changed = definition.model_copy(update={"offset_delay": delay, "offset_length": 0.0})
        if miss(changed.modelled_gamma(problem.frequency)) < close:
            return (
                f"It fits a delay of {with_prefix(delay, 's')}, not the kit's {with_prefix(definition.delay, 's')}: "
                f"check the {what} of its offset."
            )
    near = distance < limit.ANOTHER_DEVICE
    likely = "a loose or dirty connection, or too small an `uncertainty`" if near else "another device"
    return f"It measures {distance:.3f} away from its definition: {likely}, or a wrong entry in the kit."


def _one_standard(best: Explanation, problem: Problem, kit: Kit, verdict: Verdict | None) -> str:
    (name,), why = best.suspects, "Check its connection and its entry in the kit."
    advice = f"Put that right, or leave it out with --exclude {as_typed(name)}"
    if not isinstance(problem.model, Dual):
        standard = problem.names.index(name)
        unsteady = bool(verdict and verdict.unsteady[:, standard].any() and not verdict.contradicted.any())
        why = _cause(problem, kit, standard, best.refit, unsteady)
        advice += " (which needs another standard in its place)" * (len(problem.names) <= _TOO_FEW_TO_SPARE)
    return f"The standard {name!r} is to blame. {why}\n{advice}"


def _nobody(problem: Problem) -> str:
    check = (
        "No standard that can be spared explains it. Check the thru and the reflect, the kind of detector, the order "
        "of the eight channels, and that no detector saturates."
        if isinstance(problem.model, Dual)
        else "No single standard explains it. Check the kind of detector, the kit's values and uncertainties, the "
        "connectors, and that no detector saturates or drifts."
    )
    check += " Check the order of the junction's ports, and of the detectors' channels." * bool(problem.given_junction)
    return check + " Without --strict, mere scatter is accepted, with a larger uncertainty." * problem.strict


def blame(
    likely: list[Explanation], sample: Problem, kit: Kit, judged: Problem, verdict: Verdict | None
) -> CalibrationRejected:
    """`likely` are the explanations of the `sample` that remain, the best first. The `verdict` is on `judged`."""
    lead = "calibration rejected: the readings contradict the kit"
    lead += " or the given junction" if judged.given_junction else " or the assumption C = 0" * assumes_zero_c(judged)
    if verdict and not verdict.passed:
        lead += f" at {format_bands(judged.frequency, verdict.doubtful)}"
    suspects = tuple(name for one in likely for name in one.suspects)
    if not likely:
        finding = _nobody(judged)
    elif len(likely[0].suspects) == 2:
        suspects = likely[0].suspects
        first, *others = (" and ".join(map(repr, one.suspects)) for one in likely if len(one.suspects) == 2)
        finding = f"{first} appear to be swapped: the fit is sound with the two exchanged. "
        if others:
            finding += f"So it is with {', or '.join(others)}. Measure all of these again."
        else:
            finding += "Measure them again, or exchange their names in the readings."
    elif len(likely) == 1:
        finding = _one_standard(likely[0], sample, kit, verdict)
    else:
        suspects = tuple(dict.fromkeys(suspects))
        which = ", ".join(map(repr, suspects))
        finding = (
            f"The data cannot tell which of {which} is to blame. Check and measure these again, or add a standard."
        )
    return CalibrationRejected(f"{lead}.\n{finding}", suspects)
