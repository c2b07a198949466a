"""First guesses of an `orbit`: a plane through the readings, and an ellipse in it."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from sixport_daq.core.arrays import Array, group_sum
from sixport_daq.core.law import Base
from sixport_daq.signals.radar.orbit import (
    AXES,
    BEND,
    CONSTANTS,
    OFFSET,
    Orbit,
    law_of,
)

_BENDS = (0, 0.4, -0.4, 1, -1, 1.7, -1.7, 2.7, -2.7)  # κ of the channel that swings most
_WINDOWS = (1, 24)  # in each of which the strength counts as steady
_LEAST_STRENGTH = 0.01
_OFF_ELLIPSE = 5.0  # times the median misfit

_THIN = 0.35  # a track's width over its length, below which it may be a short arc
_Shape = Callable[[Array, Array], tuple[Array, Array] | None]


def _ellipse(xy: Array, window: Array, round_only: bool = False) -> tuple[Array, Array] | None:
    """The centre (2,) of (samples, 2) points, and the matrix that makes a circle of them.

    Least squares for  x² + y² = p_0 x + p_1 y + p_2 (x² - y²) + p_3 2xy + a constant for each window.
    """
    x, y = xy.T
    terms = np.column_stack([x * x + y * y, x, y, *(() if round_only else (x * x - y * y, 2 * x * y))])
    p, kept = np.zeros(4), np.ones(len(x), dtype=bool)
    for _ in range(2):
        count = np.bincount(window[kept], minlength=window[-1] + 1)
        centred = terms - (group_sum(window[kept], terms[kept], len(count)) / count.clip(1)[:, None])[window]
        p[: terms.shape[1] - 1] = solved = np.linalg.lstsq(centred[kept, 1:], centred[kept, 0])[0]
        misfit = np.abs(centred[:, 0] - centred[:, 1:] @ solved)
        kept = misfit <= _OFF_ELLIPSE * np.median(misfit)
    form = np.array([[1 - p[2], -p[3]], [-p[3], 1 + p[2]]])
    sizes, axes = np.linalg.eigh(form)
    if sizes[0] <= 0:
        return None
    return np.linalg.solve(2 * form, p[:2]), axes * np.sqrt(sizes) @ axes.T


def _bow(xy: Array, window: Array) -> tuple[Array, Array] | None:
    """As `_ellipse`, for the circle of a short arc. Noise would draw that fit's centre into the track.

    Least squares for  y = p_0 x + p_1 x² + a constant for each window,  with x along the track.
    """

    def centred(terms: Array) -> Array:
        return np.asarray(terms - (group_sum(window, terms, window[-1] + 1) / np.bincount(window)[:, None])[window])

    _, sizes, axes = np.linalg.svd(centred(xy), full_matrices=False)
    if sizes[1] > _THIN * sizes[0]:
        return None
    x, y = axes @ (xy - xy.mean(axis=0)).T
    terms = centred(np.column_stack([y, x, x * x]))
    slope, bend = np.linalg.lstsq(terms[:, 1:], terms[:, 0])[0]
    return xy.mean(axis=0) + np.array([-slope, 1]) / (2 * bend) @ axes, np.eye(2)


def _orbit(law: Base, bend: Array, plane: Array, window: Array, basis: csr_array, fit: _Shape) -> Orbit | None:
    """`plane` (2, channels) spans the (samples, channels) powers."""
    middle = np.median(law.power, axis=0)
    xy = (law.power - middle) @ np.linalg.pinv(plane)
    if (ellipse := fit(xy, window)) is None or not np.isfinite(ellipse[0]).all():
        return None
    centre, rounding = ellipse
    z = (xy - centre) @ rounding @ [1, 1j]
    typical = np.median(np.abs(z)) or 1.0
    size = np.log(np.maximum(np.abs(z) / typical, _LEAST_STRENGTH))
    # Each knot starts from the median strength of the window that it lies in.
    by_window = np.array([np.median(size[window == one]) for one in range(window[-1] + 1)])
    strength = basis.T @ by_window[window] / np.maximum(basis.sum(axis=0), 1e-12)
    constants = np.zeros((len(middle), CONSTANTS))
    constants[:, OFFSET], constants[:, BEND] = middle + centre @ plane, bend
    constants[:, AXES] = typical * (np.linalg.inv(rounding) @ plane).T
    return Orbit(constants, strength, np.angle(z), law)


def first_guesses(u: Array, swing: Array, basis: csr_array, true_plane: bool, rigid: bool) -> list[Orbit]:
    """For scaled readings `u` (samples, channels), of which 1 is `swing` (channels,) in the readings' own unit.

    In a `true_plane`, the two channels are Re Γ and Im Γ on one scale.
    """
    channels, guesses = len(swing), []
    for most in _BENDS if channels > 2 else (0,):
        constants = np.zeros((channels, CONSTANTS))
        constants[:, BEND] = most * swing / swing.max()
        law, plane = law_of(constants)(u), np.diag(swing.max() / swing)  # I and Q on one scale
        shapes: list[_Shape] = [_bow, partial(_ellipse, round_only=True)]
        shapes += [] if true_plane else [_ellipse]
        if channels > 2:
            # A channel that hardly moves shows mostly noise, and must not tilt the plane.
            weight = swing / swing.max()
            _, sizes, axes = np.linalg.svd((law.power - law.power.mean(axis=0)) * weight, full_matrices=False)
            plane = np.maximum(sizes[:2, None], 1e-6 * sizes[0]) * axes[:2] / weight / np.sqrt(len(u))
            shapes = [_ellipse]
        for windows in _WINDOWS[: 1 if rigid else 2]:
            window = np.arange(len(u)) * min(windows, len(u) // 16 or 1) // len(u)
            guesses += [_orbit(law, constants[:, BEND], plane, window, basis, shape) for shape in shapes]
    return [guess for guess in guesses if guess is not None]
