"""The textbook picture: each power ratio puts Γ on a circle, and the circles meet at Γ."""

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.errors import InputError
from sixport_daq.core.model import MEASURING, REFERENCE, to_forms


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
