"""The junction's model, P = |b|² |AΓ + B|² for each detector (Engen 1977).

Inside the package a junction is an array of `pairs`, shape (..., 4, 2): (A, B), (C, D), (E, F), (G, H).
Its `forms`, shape (..., 4, 4), are the same thing free of phases: P is linear in (1, Re Γ, Im Γ, |Γ|²).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sixport_daq.core.arrays import Array, abs2, side_by_side
from sixport_daq.core.errors import InputError

REFERENCE = 1  # places among D3..D6
MEASURING = [0, 2, 3]


@dataclass(frozen=True, eq=False)
class Junction:
    """The constants A..H at one frequency, or at many along leading axes. `pairs` has the shape (..., 4, 2)."""

    pairs: Array

    @classmethod
    def from_s_matrix(cls, s: ArrayLike, detector_match: ArrayLike = 0) -> "Junction":
        """From (..., 6, 6) S-parameters: generator on port 1, DUT on 2, and D3..D6 reflecting `detector_match`."""
        matrix = np.asarray(s, dtype=complex)
        if matrix.shape[-2:] != (6, 6):
            raise InputError(f"a six-port's S-matrix is 6x6, not {matrix.shape}.")
        match = np.broadcast_to(np.asarray(detector_match, dtype=complex), (*matrix.shape[:-2], 4))
        # Rows 2..6 of b = S a, solved for (a1, b3..b6) in terms of (a2, b2).
        unknown = np.concatenate(
            [-matrix[..., 1:, :1], np.eye(5)[:, 1:] - matrix[..., 1:, 2:] * match[..., None, :]], -1
        )
        given = np.stack(np.broadcast_arrays(matrix[..., 1:, 1], -np.eye(5)[0]), axis=-1)
        try:
            return cls(np.linalg.solve(unknown, given)[..., 1:, :])
        except np.linalg.LinAlgError as problem:
            raise InputError(
                "no wave gets from port 1 to port 2. Put the generator on 1 and the DUT on 2."
            ) from problem

    @property
    def constants(self) -> dict[str, Array]:
        """A..H by letter."""
        return {letter: self.pairs[..., index // 2, index % 2] for index, letter in enumerate("ABCDEFGH")}

    @property
    def q_points(self) -> Array:
        """q3, q5 and q6 along the last axis."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(-self.pairs[..., MEASURING, 1] / self.pairs[..., MEASURING, 0])

    def powers(self, gamma: ArrayLike) -> Array:
        """P3..P6 along the last axis, for |b|² = 1."""
        return abs2(self.pairs[..., 0] * np.asarray(gamma)[..., None] + self.pairs[..., 1])


def in_gauge(pairs: Array) -> Array:
    """The same junction with D = 1 and B, F, H real and not negative."""
    turned = pairs * np.exp(-1j * np.angle(pairs[..., 1:]))
    return np.asarray(turned / np.maximum(np.abs(pairs[..., REFERENCE, 1]), 1e-150)[..., None, None])


def features(gamma: Array) -> Array:
    """(1, Re Γ, Im Γ, |Γ|²) along a new last axis."""
    return side_by_side(np.ones(gamma.shape), gamma.real, gamma.imag, abs2(gamma))


def to_forms(pairs: Array) -> Array:
    cross = 2 * pairs[..., 0] * pairs[..., 1].conj()
    return np.stack([abs2(pairs[..., 1]), cross.real, -cross.imag, abs2(pairs[..., 0])], axis=-1)


def form_gains(forms: Array) -> Array:
    """|A|² + |B|² of forms along the last axis: the mean response over the Smith chart's rim."""
    return np.asarray(forms[..., 0] + forms[..., 3])


def to_pairs(forms: Array) -> Array:
    """The pairs that come closest to `forms`: the leading eigenvector of each 2x2 Hermitian matrix."""
    cross = (forms[..., 1] - 1j * forms[..., 2]) / 2
    half_gap = (forms[..., 0] - forms[..., 3]) / 2
    radius = np.sqrt(half_gap**2 + abs2(cross)) + 1e-300
    size = np.abs((forms[..., 0] + forms[..., 3]) / 2 + radius) + 1e-30
    share = np.clip(half_gap / radius, -1, 1)
    slope = np.sqrt(size * (1 - share) / 2) * np.exp(1j * np.angle(cross))
    return np.stack([slope, np.sqrt(size * (1 + share) / 2)], axis=-1)


def interval_product(first: Array, second: Array) -> Array:
    """The bilinear form that is zero for a form with itself exactly when it comes from a pair."""
    ends = first[..., 0] * second[..., 3] + first[..., 3] * second[..., 0]
    return np.asarray(ends / 2 - (first[..., 1] * second[..., 1] + first[..., 2] * second[..., 2]) / 4)


def quadratic_roots(a: Array, half_b: Array, c: Array) -> Array:
    """Both roots of a t² + 2 half_b t + c along a new first axis; the vertex twice where there is no real one."""
    root = np.sqrt(np.maximum(half_b**2 - a * c, 0))
    return np.asarray(np.stack([-half_b + root, -half_b - root]) / np.where(np.abs(a) < 1e-12, 1e-12, a))
