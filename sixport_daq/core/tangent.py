"""Small changes of a junction, in coordinates that stay regular for a q-point at 0 or at infinity.

Each pair (A, B) moves to (A - w B*, B + w A*) exp(g / 2), and has the coordinates (g, Re w, Im w).
The reference detector's g is held at zero, which leaves the 11 numbers that a six-port's readings can fix.
Pairs are (frequencies, detectors, 2), and coordinates (frequencies, 3 x detectors).
"""

import numpy as np

from sixport_daq.core.arrays import Array, abs2, as_matrix, side_by_side
from sixport_daq.core.model import REFERENCE

EACH = 3  # coordinates of one detector
GAIN = 0  # the place of g among them
SIZE = 4 * EACH  # of one six-port
_REAL = np.array([[[1, 0], [0, -1]], [[0, 1], [0, 0]], [[0, 0], [1, 0]]], dtype=complex)
BILINEAR = np.concatenate([_REAL, 1j * _REAL])  # T: any two-port at the test port makes the pairs, pairs exp(Σ a T)
LOSS, PHASE = 0, 3  # places among them; a matched line has a = -(its nepers and radians, one way)
_MOST_GAIN_STEP = 4.0  # in g, so that a step that is far off cannot overflow


def free_coordinates(zero_c: bool, detectors: int = 4) -> Array:
    free = np.ones((detectors, EACH), dtype=bool)
    free[REFERENCE, slice(None) if zero_c else GAIN] = False
    return free.ravel()


def _across(pairs: Array) -> Array:
    return np.concatenate([-pairs[..., 1:], pairs[..., :1]], axis=-1).conj()


def response_slopes(pairs: Array, b: Array, a: Array | float = 1.0) -> Array:
    """The derivatives of |A b + B a|² by (g, Re w, Im w), along a new last axis. The first is the response itself."""
    slope, constant = pairs[..., 0], pairs[..., 1]
    wave = slope * b + constant * a
    cross = 2 * wave.conj() * (slope.conj() * a - constant.conj() * b)
    return side_by_side(abs2(wave), cross.real, -cross.imag)


def moved(pairs: Array, step: Array) -> Array:
    g, real, imaginary = step.reshape(-1, pairs.shape[-2], EACH, 1).transpose(2, 0, 1, 3)
    growth = np.exp(g.clip(-_MOST_GAIN_STEP, _MOST_GAIN_STEP) / 2)
    return np.asarray((pairs + (real + 1j * imaginary) * _across(pairs)) * growth)


def _parts(pairs: Array, other: Array) -> tuple[Array, Array]:
    """How much of `other` lies along each pair, and how much across it."""
    norm = abs2(pairs).sum(axis=-1)
    return (pairs.conj() * other).sum(axis=-1) / norm, (_across(pairs).conj() * other).sum(axis=-1) / norm


def _coordinates(g: Array, w: Array) -> Array:
    return np.stack([g - g[..., [REFERENCE]], w.real, w.imag], axis=-1).reshape(*g.shape[:-1], EACH * g.shape[-1])


def deviation(origin: Array, pairs: Array) -> Array:
    """The step that takes `origin` to `pairs`."""
    along, across = _parts(origin, pairs)
    return _coordinates(np.log(abs2(along)), across / along)


def direction(pairs: Array, change: Array) -> Array:
    """The coordinates of an infinitesimal change of the pairs."""
    along, across = _parts(pairs, change)
    return _coordinates(2 * along.real, across)


def cable_directions(pairs: Array, on_port: Array) -> Array:
    """(frequencies, coordinates, 6): those of each of BILINEAR, for the pairs that `on_port` (detectors,) marks."""
    return np.dstack([direction(pairs, on_port[:, None] * pairs @ t) for t in BILINEAR])


def separation(first: Array, second: Array) -> Array:
    """0 for junctions with the same q-points, up to 1: the largest chordal distance between them."""
    along, across = _parts(first, second)
    return np.asarray(np.sqrt(abs2(across) / (abs2(along) + abs2(across))).max(axis=-1))


def carried(pairs: Array, transform: Array) -> tuple[Array, Array]:
    """Each pair times its 2x2 `transform`, and the square map of coordinates from old to new."""
    new = (pairs[..., None, :] @ transform)[..., 0, :]
    along, across = _parts(new, (_across(pairs)[..., None, :] @ transform)[..., 0, :])
    count = pairs.shape[-2]
    mapping = np.zeros((len(pairs), count, EACH, count, EACH))
    for detector in range(count):
        mapping[:, detector, 0, detector, 0] = 1
        mapping[:, detector, 0, detector, 1:] = 2 * as_matrix(along[:, detector])[:, 0]
        mapping[:, detector, 1:, detector, 1:] = as_matrix(across[:, detector])
    mapping[:, :, 0] -= mapping[:, [REFERENCE], 0]
    return new, mapping.reshape(len(pairs), EACH * count, EACH * count)
