"""A junction's q-points: how well they are spread, and the circles around them.

Their spread is rated by the uncertainty that a fixed detector noise would cause. In the textbook's picture each power
ratio puts Γ on a circle, and the circles meet at Γ.
"""

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.errors import InputError
from sixport_daq.core.model import MEASURING, REFERENCE, features, to_forms
from sixport_daq.core.solver import describe

NOISE_FRACTION = 1e-3  # of each reading
NOISE_FLOOR = 1e-4  # of the detector's mean reading over the Smith chart's rim
USABLE = 0.01  # a junction whose worst uncertainty passes this is poorly spread; an ideal one has 0.002
_ALIKE = 0.45  # the least that any output follows Γ, over the median of the others, where none is a reference
_NEARLY_ALL = 0.92  # of the frequencies: a junction with a reference loses it outside its own band
PROBES = np.concatenate([[0], *(radius * np.exp(2j * np.pi * np.arange(8) / 8) for radius in (0.5, 1.0))])


def nominal_uncertainty(pairs: Array, gamma: Array) -> Array:
    """The RMS error of each Γ (points,) on each junction (frequencies, channels, 2), as (frequencies, points)."""
    forms = np.repeat(to_forms(pairs), len(gamma), axis=0).transpose(1, 2, 0)
    points = np.tile(gamma, len(pairs))
    powers = np.einsum("ikn,nk->in", forms, features(points))
    sigma = np.hypot(NOISE_FRACTION * powers, NOISE_FLOOR * (forms[:, 0] + forms[:, 3]))
    with np.errstate(all="ignore"):
        influence = describe(forms / sigma[:, None], powers / sigma, points, points).influence[:2]
    error = np.sqrt((influence**2).sum(axis=(0, 1)))
    return np.where(np.isfinite(error), error, np.inf).reshape(len(pairs), -1)


def worst_uncertainty(pairs: Array) -> Array:
    """The largest over the Smith chart, at each frequency."""
    return np.asarray(nominal_uncertainty(pairs, PROBES).max(axis=1))


def all_alike(slopes: Array, share: float = 0.5) -> bool:
    """At this `share` of the frequencies, for (frequencies, detectors) measures of how much each output follows Γ."""
    ordered = np.sort(slopes, axis=1)
    return bool(np.quantile(ordered[:, 0] / (np.median(ordered[:, 1:], axis=1) + 1e-300), 1 - share) > _ALIKE)


def lacks_reference(pairs: Array) -> bool:
    """Going by each detector's swing round the rim of the Smith chart, 2 |A B| / (|A|² + |B|²)."""
    detectors = pairs[:, :4]
    return all_alike(np.abs(detectors.prod(axis=-1)) / (abs2(detectors).sum(axis=-1) + 1e-300), _NEARLY_ALL)


def intersect_circles(centres: ArrayLike, radii: ArrayLike) -> Array:
    """Where three circles meet, in closed form. The last axis holds the three complex centres, or the three radii.

    Circles that miss each other give their radical centre. This ignores noise; measurements use the weighted solver.
    """
    centre, radius = np.broadcast_arrays(np.asarray(centres, dtype=complex), np.asarray(radii, dtype=float))
    if centre.shape[-1:] != (3,):
        raise InputError(f"give three centres and three radii along the last axis, not the shape {centre.shape}.")
    # Subtracting one circle's equation from another's leaves a straight line: Re(conj(side) Γ) = offset.
    side = centre[..., 1:] - centre[..., :1]
    power = abs2(centre) - radius**2
    offset = (power[..., 1:] - power[..., :1]) / 2
    area = (side[..., 0].conj() * side[..., 1]).imag
    if np.any(np.abs(area) <= 1e-12 * np.abs(side).prod(axis=-1)):
        raise InputError("the three centres lie on one line, so the circles meet twice. Spread the q-points.")
    return np.asarray(1j * (offset[..., 1] * side[..., 0] - offset[..., 0] * side[..., 1]) / area)


def ratio_circles(pairs: Array, powers: Array) -> tuple[Array, Array]:
    """Centres and radii of the loci of P3/P4, P5/P4 and P6/P4. With C = 0 the centres are the q-points."""
    forms = to_forms(pairs)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = powers[..., MEASURING] / powers[..., [REFERENCE]]
        locus = forms[..., MEASURING, :] - ratio[..., None] * forms[..., [REFERENCE], :]
        centres = -(locus[..., 1] + 1j * locus[..., 2]) / (2 * locus[..., 3])
        return centres, np.sqrt(np.maximum(abs2(centres) - locus[..., 0] / locus[..., 3], 0))
