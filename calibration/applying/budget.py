"""The parts of a solution's covariance, for any measurement model. Rows run along the last axis.

A solution x follows the residuals r = (P - b R) / σ by its influence G = dx/dr, of the shape (numbers, detectors,
rows). An error of the residuals with the covariance E therefore gives x the covariance G E Gᵀ.
"""

import numpy as np

from sixport_daq.calibration.applying.covariance import Covariance
from sixport_daq.calibration.known.excess_variance import ExcessVariance, strength, usual_strength
from sixport_daq.core.arrays import Array
from sixport_daq.core.curve import Curve
from sixport_daq.core.law import Law

_NULL_FILL = 0.25  # as in `error_scale`, but of the power that the row's own readings suggest
_LEAST_NOISE = 1e-4  # of the rounding's variance, so that the noise's part never vanishes


def squared_scale(power: Array, gain: Array) -> Array:
    """(detectors, rows): the square of what each power's relative errors refer to. `gain` is |A|² + |B|²."""
    return np.asarray(power**2 + (_NULL_FILL * gain * (power / gain).sum(axis=0) / len(power)) ** 2)


def power_variances(
    laws: tuple[Law, ...], curves: Curve, excess_variance: ExcessVariance, scale: Array, dark_variance: Array
) -> dict[str, Array]:
    """(detectors, rows) for each part of the budget that acts on a measurement's own powers. Their sum is σ².

    `scale` is from `squared_scale`, and `dark_variance` that of the correction by dark readings.
    """
    per_reading = curves.slope**2
    rounding = per_reading * curves.law.rounding**2
    # The standards' harmonics say little of a device's, so none of their effect counts as taken up.
    level = np.maximum(strength(curves), usual_strength(laws)) if excess_variance.by_level else 0.0
    return {
        "noise": np.maximum(curves.sigma**2 - rounding, _LEAST_NOISE * rounding),
        "readout": rounding + per_reading * dark_variance,
        "model": excess_variance.response_error(level) ** 2 * scale,
    }


def through(influence: Array, variance: Array) -> Array:
    """G diag(`variance`) Gᵀ, as (..., numbers, numbers, rows), for independent errors (..., detectors, rows)."""
    return np.asarray(np.einsum("...ain,bin->...abn", influence * variance[..., None, :, :], influence))


def law_slopes(curves: Curve, r: Array, sigma: Array) -> Array:
    """dr/dθ (detectors, rows, parameters). A curve's own residuals are in units of its noise alone."""
    ratio = curves.sigma / sigma
    return np.asarray(curves.sensitivity(r / ratio) * ratio[..., None])


def calibration_parts(
    covariance: Covariance, frequency_index: Array, slopes: Array, influence: Array
) -> dict[str, Array]:
    """What the calibration's own errors add, as (numbers, numbers, rows) by part. `frequency` (rows,) rises.

    With S = `slopes` (detectors, size, rows), the derivatives of r by each detector's coordinates and law, and each
    part's covariance C of those, the part is G E Gᵀ with E = S C Sᵀ. Only half of the symmetric E is worked out.
    """
    count, size, _ = slopes.shape
    errors = np.empty((count, count, len(covariance.parts), len(frequency_index)))
    bounds = [0, *((frequency_index[1:] != frequency_index[:-1]).nonzero()[0] + 1), len(frequency_index)]
    for rows in map(slice, bounds, bounds[1:]):
        s = slopes[..., rows]
        for i, block in enumerate(covariance.blocks(frequency_index[rows.start])[:count]):
            half = (block @ s[i]).reshape(-1, len(covariance.parts), size, s.shape[2])[: count - i]
            errors[i, i:, :, rows] = errors[i:, i, :, rows] = np.einsum("jpkn,jkn->jpn", half, s[i:])
    parts = np.einsum("pajn,bjn->pabn", np.einsum("ain,ijpn->pajn", influence, errors), influence)
    return dict(zip(covariance.parts, parts, strict=True))
