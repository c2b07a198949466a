"""Closed forms for a dual six-port's start values (Engen and Hoer 1979). All arrays run over the frequencies first.

A bilinear map is a matrix M that takes (x, 1) to a multiple of (y, 1).
"""

import numpy as np

from sixport_daq.core.arrays import Array, abs2
from sixport_daq.core.model import to_forms
from sixport_daq.core.solver import descend, linear_solution

_NULL = 0.1  # of a row's mean power, below which a reading is trusted no better
_STEPS = 6


def reflections(pairs: Array, power: Array) -> tuple[Array, Array]:
    """What one six-port makes of each group (frequencies, groups): the reflection ρ, and the incident power b.

    They solve P = b |A ρ + B|² for the powers (frequencies, groups, 4).
    """
    forms = np.repeat(to_forms(pairs), power.shape[1], axis=0).transpose(1, 2, 0)
    flat = power.reshape(-1, 4).T
    weight = 1 / np.hypot(flat, _NULL * flat.mean(axis=0))
    gamma = np.nan_to_num(descend(forms * weight[:, None], flat * weight, linear_solution(forms, flat)[0], _STEPS)[0])
    gamma = gamma.reshape(power.shape[:2])
    return gamma, power.sum(axis=-1) / abs2(pairs[:, None, :, 0] * gamma[..., None] + pairs[:, None, :, 1]).sum(axis=-1)


def bilinear(x: Array, y: Array, present: Array | bool = True) -> Array:
    """The map (..., 2, 2) that comes nearest to taking each x (..., points) to its y.

    Its entries (a, b, c, d), of length 1, minimise Σ |a x + b - c x y - d y|² with each term scaled alike.
    """
    rows = np.stack(np.broadcast_arrays(x, np.ones_like(x), -x * y, -y), axis=-1)
    rows = np.nan_to_num(rows / np.linalg.norm(rows, axis=-1, keepdims=True)) * np.asarray(present)[..., None]
    return np.asarray(np.linalg.svd(rows)[2][..., -1, :].conj().reshape(*rows.shape[:-2], 2, 2))


def mapped(matrix: Array, x: Array) -> Array:
    """y = (a x + b) / (c x + d), for maps (..., 2, 2) and x (...)."""
    (a, b), (c, d) = np.moveaxis(matrix, (-2, -1), (0, 1))
    return np.asarray((a * x + b) / (c * x + d))


def inverse(matrix: Array) -> Array:
    """(d, -b, -c, a): the inverse up to a factor, which a bilinear map does not notice."""
    return np.asarray(matrix[:, ::-1, ::-1].mT * np.array([[1, -1], [-1, 1]]))


def across(transmission: Array) -> Array:
    """The map from ρ2 to ρ1 = t² / ρ2 of a matched line."""
    return np.asarray(transmission[:, None, None] ** 2 * np.array([[0, 1], [0, 0]]) + np.array([[0, 0], [1, 0]]))


def stepped(step: Array | complex) -> Array:
    """The map (..., 2, 2) from Γ in a line's own impedance, which reflects `step`, to Γ in the reference."""
    return np.asarray(np.eye(2) + np.multiply.outer(step, 1 - np.eye(2)))


def line_axes(thru: Array, lines: list[Array]) -> Array:
    """Port 1's map X from ρ1 to w1, but for the order and the scale of its columns.

    Each argument maps w2 to w1, and  line thru⁻¹ = X diag(t², 1) X⁻¹.  The line with t² furthest from 1 is taken.
    """
    values, vectors = np.linalg.eig(np.nan_to_num(np.stack([line @ inverse(thru) for line in lines])))
    apart = np.abs(values[..., 0] - values[..., 1]) / (np.abs(values).sum(axis=-1) + 1e-300)
    return np.asarray(vectors[apart.argmax(axis=0), np.arange(len(thru))])
