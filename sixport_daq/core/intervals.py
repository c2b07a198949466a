"""95 % intervals of derived quantities, from the edge of Γ's uncertainty ellipse.

Mapping the ellipse itself, not a linearisation, keeps them sensible near Γ = 0 and |Γ| = 1.
"""

import numpy as np

from sixport_daq.core.arrays import Array, as_xy, outer
from sixport_daq.core.errors import InputError, suggest

ELLIPSE_95 = 2.448  # standard deviations that hold 95 % in two dimensions
INTERVAL_95 = 1.960
QUANTITIES = ("magnitude", "return_loss", "vswr", "phase", "resistance", "reactance")


def return_loss(magnitude: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.asarray(-20 * np.log10(magnitude))


def vswr(magnitude: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(magnitude >= 1, np.inf, (1 + magnitude) / (1 - magnitude))


def impedance(gamma: Array, z0: float) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(z0 * (1 + gamma) / (1 - gamma))


def rms_distance(covariance: Array) -> Array:
    """Of the errors that 2x2 covariances describe."""
    return np.asarray(np.sqrt(covariance[..., 0, 0] + covariance[..., 1, 1]))


def distance_squared(offset: Array, covariance: Array) -> Array:
    """The squared length of a complex offset, in standard deviations (χ² with two degrees of freedom)."""
    x, y = np.moveaxis(as_xy(offset), -1, 0)
    xx, xy, yy = covariance[..., 0, 0], covariance[..., 0, 1], covariance[..., 1, 1]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray((yy * x * x - 2 * xy * x * y + xx * y * y) / (xx * yy - xy * xy))


def ellipse(gamma: Array, covariance: Array, size: Array | float = ELLIPSE_95, corners: int = 64) -> Array:
    """Points on each uncertainty ellipse, along a new last axis."""
    with np.errstate(invalid="ignore"):
        along = np.sqrt(covariance[..., 0, 0])
        shear = np.divide(covariance[..., 0, 1], along, out=np.zeros_like(along), where=along > 0)
        across = np.sqrt(np.maximum(covariance[..., 1, 1] - shear**2, 0))
        angle = np.linspace(0, 2 * np.pi, corners + 1)
        edge = (along + 1j * shear)[..., None] * np.cos(angle) + 1j * across[..., None] * np.sin(angle)
        return np.asarray(gamma[..., None] + np.asarray(size)[..., None] * edge)


def interval(quantity: str, gamma: Array, covariance: Array, z0: float) -> tuple[Array, Array]:
    if quantity not in QUANTITIES:
        raise InputError(f"there is no interval for {quantity!r}. {suggest(quantity, QUANTITIES)}")
    is_impedance = quantity in ("resistance", "reactance")
    to_pole = distance_squared(gamma - is_impedance, covariance)
    # Near the quantity's singular point both dimensions of the error count, so the ellipse must be the wider one.
    size = np.interp(to_pole, [ELLIPSE_95**2, 5.0**2], [ELLIPSE_95, INTERVAL_95])
    edge = ellipse(gamma, covariance, np.nan_to_num(size))
    holds_pole = to_pole <= ELLIPSE_95**2
    if is_impedance:
        ohms = impedance(edge, z0)
        part = ohms.real if quantity == "resistance" else ohms.imag
        return np.where(holds_pole, -np.inf, part.min(axis=-1)), np.where(holds_pole, np.inf, part.max(axis=-1))
    if quantity == "phase":
        turn, centre = np.angle(edge * gamma[..., None].conj(), deg=True), np.angle(gamma, deg=True)
        return centre + np.where(holds_pole, -180, turn.min(-1)), centre + np.where(holds_pole, 180, turn.max(-1))
    low, high = np.where(holds_pole, 0, np.abs(edge).min(axis=-1)), np.abs(edge).max(axis=-1)
    if quantity == "return_loss":
        return return_loss(high), return_loss(low)
    return (vswr(low), vswr(high)) if quantity == "vswr" else (low, high)


def correlations(covariance: Array) -> tuple[Array, Array]:
    """The standard uncertainties (points, n) and the correlations (points, n, n); NaN where they are not known."""
    with np.errstate(all="ignore"):
        u = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        return u, covariance / outer(u)
