"""Small array helpers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def abs2(values: Array) -> Array:
    return np.asarray(values.real**2 + values.imag**2)


def outer(vectors: Array) -> Array:
    """The outer product of each vector along the last axis with itself."""
    return np.asarray(vectors[..., :, None] * vectors[..., None, :])


def apply(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its vector."""
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def side_by_side(*arrays: Array) -> Array:
    """Along a new last axis. `np.stack` takes thrice as long over small ones."""
    return np.concatenate([array[..., None] for array in arrays], axis=-1)


def as_xy(values: Array) -> Array:
    """Complex numbers as (real, imaginary) along a new last axis."""
    return side_by_side(values.real, values.imag)


def as_matrix(factor: Array) -> Array:
    """Multiplication by a complex number, as a real 2x2 matrix."""
    return np.stack([as_xy(factor), as_xy(1j * factor)], axis=-1)


def group_sum(group: Array, values: Array, groups: int) -> Array:
    """Sum real `values` along their first axis, by group number."""
    columns = values.reshape(len(values), int(np.prod(values.shape[1:])))
    sums = np.empty((groups, columns.shape[1]))
    for index in range(columns.shape[1]):
        sums[:, index] = np.bincount(group, columns[:, index], groups)
    return sums.reshape(groups, *values.shape[1:])


def nearest(grid: Array, values: Array) -> Array:
    """The index of the entry of a rising `grid` that is closest to each value."""
    return np.asarray(np.searchsorted((grid[1:] + grid[:-1]) / 2, values))


def evenly(count: int, at_most: int) -> Array:
    """Up to `at_most` indices spread evenly over `count` items, both ends included."""
    return np.unique(np.linspace(0, count - 1, min(count, at_most)).round().astype(int))


def chunks(count: int, size: int = 4096) -> list[slice]:
    """Of `count` rows. The usual size is large enough for NumPy, and small enough for the processor's cache."""
    return [slice(start, start + size) for start in range(0, count, size)]


def solve_scaled(matrix: Array, sides: Array) -> Array:
    """Solve a positive system whose unknowns differ in size by many orders of magnitude."""
    scale = 1 / np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    return np.asarray(scale[..., None] * np.linalg.solve(matrix * outer(scale), scale[..., None] * sides))


def invert(matrix: Array) -> Array:
    """Of covariances or precisions."""
    inverse = solve_scaled(matrix, np.eye(matrix.shape[-1]))
    return np.asarray((inverse + inverse.mT) / 2)
