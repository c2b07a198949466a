"""Each group's rows merged into one set of powers, with the laws held."""

from typing import NamedTuple

import numpy as np

from sixport_daq.calibration.fitting.cost import Residuals
from sixport_daq.calibration.known.excess_variance import NULL_FILL, strength, usual_strength
from sixport_daq.calibration.known.problem import Problem
from sixport_daq.calibration.known.source import SOURCE_NOISE
from sixport_daq.core.arrays import Array
from sixport_daq.core.law import Law

_PASSES = 2  # the plain sum is already close


class Merged(NamedTuple):
    power: Array  # (frequencies, groups, channels), up to a scale for each group; 1 where there are no rows
    weight: Array  # the same shape: 1 / σ, or 0 where there are no rows
    scatter: Array  # (rows,) each row's χ² against its group


def _data_scale(merged: Array) -> Array:
    """`error_scale` before the junction is known: each detector's mean share of the power stands for its gain."""
    total = np.abs(merged).sum(axis=-1, keepdims=True) + 1e-300
    return np.asarray(np.hypot(merged, NULL_FILL * total * (merged / total).mean(axis=1, keepdims=True)))


def merged_groups(problem: Problem, laws: tuple[Law, ...], slack: float = 0.0) -> Merged:
    """R = Σ (b P / σ²) / Σ (b / σ)² over a group's rows, in turn with each row's b.

    The excess variance is added to the noise, and so is `slack`, the relative error of laws that are still rough.
    """
    curves, power, sigma = problem.powers(laws)
    weight, merged = 1 / sigma, problem.per_group(power)
    for _ in range(_PASSES):
        gain = Residuals(power, weight, problem.per_row(merged)).gain
        information = problem.per_group(gain**2) + 1e-300
        merged = problem.per_group(gain * weight * power) / information
    residuals = Residuals(power, weight, problem.per_row(merged))
    t = problem.per_group(strength(curves) - usual_strength(laws)) / np.maximum(problem.rows_in_group, 1)
    discrepancy = problem.excess_variance.response_error(t)[..., None] * _data_scale(merged)
    variance, present = 1 / information + (slack * merged) ** 2 + discrepancy**2, problem.present[..., None]
    merged, weight = np.where(present, merged, 1.0), present / np.sqrt(variance)
    if problem.source:
        # On the merged powers' scale the source reads 1 / b.
        count, total = problem.per_group(problem.steady * 1.0), problem.per_group(problem.steady * residuals.b)
        b = np.divide(total, count, out=np.ones_like(total), where=total > 0)
        relative = np.sqrt(problem.excess_variance.wander**2 + slack**2 + SOURCE_NOISE**2)
        merged, weight = np.dstack([merged, 1 / b]), np.dstack([weight, (total > 0) * b / relative])
    return Merged(merged, weight, (residuals.r**2).sum(axis=1))
