"""A feed's states drive port 1 a little differently, so a device that follows its drive has another S in each.

    S(state) = S + K ℓ,     K = dS / d ln P,     ℓ = ln (the state's incident power / the strongest state's)

K comes from the device's other levels. Left out, it would make an amplifier's readings disagree where it compresses.
"""

import numpy as np

from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.flags import Flag
from sixport_daq.core.power import DB
from sixport_daq.core.results import Points, as_columns, has_value, level_curves

SLOPE_ERROR = 0.2  # of |K|, in each of its parts, as it comes from differences over some decibels
_CLEAR = 4.0  # times its uncertainty, from which a change between neighbouring levels counts
_SPOILT = Flag.UNSTABLE | Flag.SATURATED  # such a point would give its neighbours a false slope
_BETWEEN_LEVELS = ("noise", "readout", "model")


def level_slopes(points: Points, level: Array) -> Array:
    """K (points, 4), or 0 where the neighbouring levels show no clear change."""
    s, curve = as_columns(points.s_matrix), level_curves(points)[0]
    variance = sum(np.diagonal(points.budget[name], axis1=1, axis2=2) for name in _BETWEEN_LEVELS)
    variance, slopes = np.reshape(variance, (*s.shape, 2)).sum(axis=-1), np.zeros_like(s)
    order = np.lexsort((level, curve))
    order = order[(has_value(points) & np.isfinite(level) & (points.flag_bits & _SPOILT == 0))[order]]
    for rows in np.split(order, np.flatnonzero(np.diff(curve[order])) + 1):
        if len(rows) > 1 and np.diff(level[rows]).all():
            before, after = np.r_[rows[0], rows[:-1]], np.r_[rows[1:], rows[-1]]
            clear = abs2(s[after] - s[before]) > _CLEAR**2 * (variance[after] + variance[before])
            slopes[rows] = clear * np.gradient(s[rows], level[rows] / DB, axis=0, edge_order=2 if len(rows) > 2 else 1)
    return slopes


def state_offsets(slopes: Array, incident: Array) -> Array:
    """K ℓ (points, states, 4), from the `incident` power (points, states), which is NaN in an unread state."""
    ratio = incident / np.nan_to_num(incident).max(axis=1, keepdims=True)
    return np.asarray(np.log(np.where(ratio > 0, ratio, 1))[..., None] * slopes[:, None])
