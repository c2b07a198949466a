"""Judging a dual six-port's fit: who is to blame, and what its user should know."""

from contextlib import suppress
from itertools import combinations

import numpy as np

from sixport_daq.calibration.dual.layout import FEED_UNITS
from sixport_daq.calibration.dual.preparation import check_dual_standards, layout_of, without_connection
from sixport_daq.calibration.dual.repeating import GENEROUS_STATES, fit_dual, state_uncertainty, with_state_uncertainty
from sixport_daq.calibration.fitting.fit import ROUGH_LAWS, Fit, starting_laws
from sixport_daq.calibration.judging.diagnosis import CLEARLY_SMOOTHER, acceptable, exclude_advice, unexplained
from sixport_daq.calibration.judging.verdict import Verdict, judge
from sixport_daq.calibration.known.problem import Problem
from sixport_daq.core.arrays import abs2, evenly
from sixport_daq.core.errors import CalibrationRejected, InputError
from sixport_daq.core.units import format_bands

REPEATING = 0.02  # δ, up to which S21 is told from S12: 0.17 dB and 1.1°
_SAMPLE = 2  # frequencies that the refits use
_PROMISING = 10.0  # a quick fit is worth a full one within this factor of the best
_SUSPICIOUS = 0.01  # unexplained, from which each standard is left out in turn; less does little harm
_SUSPICIOUS_IN_TRL = 0.05  # real lines differ by less, and a fit without one has too little left to show any scatter
_ALIKE = 0.1  # chordal distance between two states' g, which 11° give


def _refit(problem: Problem) -> Fit | None:
    with suppress(np.linalg.LinAlgError):
        result = fit_dual(problem)
        return result if acceptable(result, judge(result.normal)) else None
    return None


def _promising(problem: Problem) -> dict[str, Problem]:
    """The problems without each standard that are worth a full fit, going by a quick one with the first laws."""
    spared, laws, promising = {}, starting_laws(problem), set()
    for number, name in enumerate(layout_of(problem).connections):
        with suppress(InputError):
            check_dual_standards(rest := without_connection(problem, number))
            spared[name] = rest

    def cost(part: Problem, size: float) -> float:
        with suppress(np.linalg.LinAlgError):
            return float(with_state_uncertainty(part, size).search(laws, ROUGH_LAWS).cost.sum())
        return np.inf

    for size in (0.0, GENEROUS_STATES):
        costs, whole = {name: cost(rest, size) for name, rest in spared.items()}, cost(problem, size)
        most = min(whole / CLEARLY_SMOOTHER, _PROMISING * min(costs.values(), default=0) + problem.redundancy.sum())
        promising |= {name for name in costs if costs[name] < most}
    return {name: rest for name, rest in spared.items() if name in promising}


def _size(result: Fit) -> float:
    """A wrong thru or line can pass for a feed that does not repeat."""
    return float(np.hypot(unexplained(result), state_uncertainty(result.problem)))


def dual_rejection(whole: Problem, result: Fit | None, verdict: Verdict | None) -> CalibrationRejected | None:
    """None if the fit is to be kept. After a mistake, leaving one standard out removes most of the misfit."""
    size = _size(result) if result and verdict and acceptable(result, verdict) else np.inf
    if size < (_SUSPICIOUS_IN_TRL if layout_of(whole).by_lines else _SUSPICIOUS):
        return None
    refits = {name: _refit(rest) for name, rest in _promising(whole.at(evenly(len(whole.frequency), _SAMPLE))).items()}
    sizes = {name: _size(refit) for name, refit in refits.items() if refit and CLEARLY_SMOOTHER * _size(refit) < size}
    blamed = tuple(name for name in sizes if sizes[name] < CLEARLY_SMOOTHER * min(sizes.values()))
    lead = "calibration rejected: the readings contradict the kit."
    if len(blamed) == 1:
        return CalibrationRejected(
            f"{lead}\nThe standard {blamed[0]!r} is to blame. Check its connection and its entry in the kit.\n"
            f"{exclude_advice(blamed[0])}",
            blamed,
        )
    if np.isfinite(size):
        return None
    if blamed:
        which = ", ".join(map(repr, blamed))
        return CalibrationRejected(f"{lead}\nThe data cannot tell which of {which} is to blame. Check these.", blamed)
    return CalibrationRejected(
        f"{lead}\nNo standard that can be spared explains it. Check the thru and the reflect, the kind of detector, "
        "the order of the eight channels, and that no detector saturates."
    )


def state_notes(result: Fit) -> list[str]:
    problem, layout, size = result.problem, layout_of(result.problem), state_uncertainty(result.problem)
    g = result.state.gamma[:, layout.feed].reshape(len(problem.frequency), -1, len(FEED_UNITS))[..., -1]
    notes = []
    for a, b in combinations(range(len(layout.states)), 2):
        apart = np.abs(g[:, a] - g[:, b]) / np.sqrt((1 + abs2(g[:, a])) * (1 + abs2(g[:, b])))
        if (alike := apart < _ALIKE).any():
            notes.append(
                f"the feed's states {layout.states[a]!r} and {layout.states[b]!r} are too alike at "
                f"{format_bands(problem.frequency, alike)}, and count as one. Change the phase or attenuation of one."
            )
    within = f"within {20 * np.log10(np.e) * size:.2g} dB and {np.degrees(size):.2g}°"
    if size > REPEATING:
        notes.append(
            f"the feed's states repeat only {within}, which cannot tell S21 from S12. This calibration measures "
            "reciprocal devices only; others are flagged where they show it. A better switch would mend that."
        )
    elif size:
        notes.append(f"the feed's states repeat {within}. That tells S21 from S12, and is in their uncertainty.")
    # Each state has six real numbers. A thru or a line gives two equations, and any other standard one.
    elif 2 * layout.through.sum() + (~layout.through).sum() <= 2 * len(FEED_UNITS):
        notes.append("unchecked: so few standards cannot show whether the feed's states repeat. Add a second line.")
    return notes
