"""Array types, and the few pieces of linear algebra that NumPy lacks."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
BLOCK = 1 << 20  # elements in the largest temporary array of a loop over blocks


def constant(value: float, size: int) -> Array:
    """A read-only column of one value that takes no memory."""
    return np.broadcast_to(value, (size,))


def is_constant(column: Array, value: float) -> bool:
    """Was `column` made by `constant(value, ...)`? Lets large fits skip work on absent columns."""
    return len(column) > 0 and column.strides == (0,) and column[0] == value


def take(column: Array, rows: Array | slice) -> Array:
    """Index rows, keeping a `constant` column free of memory."""
    if column.strides == (0,) and len(column):
        return constant(column[0], len(np.empty((len(column), 0))[rows]))
    return column[rows]


def chunks(size: int, width: int) -> list[slice]:
    """Slices of `size` rows, such that rows times `width` stays within `BLOCK`."""
    step = max(1, BLOCK // max(width, 1))
    return [slice(first, min(first + step, size)) for first in range(0, max(size, 1), step)]


def inverse_root(matrix: Array, tolerance: float = 1e-11) -> Array:
    """Lower-triangular R with R'R a generalised inverse, for stacks (..., q, q) of PSD matrices.

    A column that depends on earlier ones gets a zero row. With monomials in rising order, a
    window too thin for its polynomial therefore falls to the highest order it can support,
    whereas a pseudo-inverse would pull the level towards zero.
    """
    size = matrix.shape[-1]
    root = np.zeros(matrix.shape)
    for j in range(size):
        earlier = root[..., :j, :j]
        overlap = np.einsum("...ab,...b->...a", earlier, matrix[..., :j, j])
        pivot = matrix[..., j, j] - np.einsum("...a,...a->...", overlap, overlap)
        usable = pivot > np.maximum(tolerance * matrix[..., j, j], 1e-290)
        scale = usable / np.sqrt(np.where(usable, pivot, 1.0))
        root[..., j, :j] = -np.einsum("...a,...ab->...b", overlap, earlier) * scale[..., None]
        root[..., j, j] = scale
    return root


def generalised_inverse(matrix: Array) -> Array:
    """The inverse of each PSD matrix in a stack, dependent columns dropped."""
    root = inverse_root(matrix)
    return root.swapaxes(-1, -2) @ root


def scaled_inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix whose diagonal spans many magnitudes."""
    scale = matrix.diagonal() ** -0.5
    outer = scale[:, None] * scale
    return np.linalg.inv(matrix * outer) * outer


def square_root(covariance: Array) -> Array:
    """The symmetric root of a covariance: unlike eigenvectors, it is continuous in its input."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.swapaxes(-1, -2)


def scaled_root(covariance: Array) -> Array:
    """R with R'R the covariance, accurate even where the variances span many magnitudes."""
    scale = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    return square_root(covariance / np.outer(scale, scale)) * scale


def row_forms(rows: Array, matrix: Array) -> Array:
    """The diagonal of rows @ matrix @ rows.T."""
    return np.einsum("ij,ij->i", rows @ matrix, rows)


def apply(matrix: Array, vector: Array) -> Array:
    """Matrix times vector, for broadcasting stacks (..., p, q) and (..., q)."""
    return np.einsum("...ab,...b->...a", matrix, vector)


def softmin(criterion: Array, temperature: float) -> Array:
    """Weights proportional to exp(-criterion / temperature)."""
    weight = np.exp((criterion.min() - criterion) / temperature)
    return weight / weight.sum()


def ramp(value: float, low: float, high: float) -> float:
    """0 up to `low`, 1 from `high`, linear between: a switch that makes no jump in the fit."""
    return float(np.clip((value - low) / (high - low), 0, 1))


def weighted_sd(values: Array, weight: Array) -> Array:
    """The standard deviation of each column, with divisor n."""
    centred = values - np.average(values, axis=0, weights=weight)
    return np.sqrt(np.average(centred**2, axis=0, weights=weight))
