"""Array types, and the few pieces of linear algebra that NumPy lacks."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dpotrf, dsyevd, dtrtri

Array: TypeAlias = NDArray[Any]
BLOCK = 1 << 20  # elements in the largest temporary array of a loop over blocks
_LIFTS = (0.0, *10.0 ** np.arange(-14, 3, 2))  # shares of a diagonal, to raise it by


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


def cholesky(matrix: Array) -> Array:
    """Upper-triangular U with U'U a positive definite matrix.

    Where rounding has made the matrix indefinite, its diagonal is raised by as little as will do.
    """
    for lift in _LIFTS:
        lifted = matrix + np.diag(lift * np.abs(matrix.diagonal()) + 1e-300) if lift else matrix
        factor, failed = dpotrf(lifted)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("The matrix is not positive definite.")


def whitening(matrix: Array) -> Array:
    """Upper-triangular R with R R' the inverse of a positive definite matrix."""
    return dtrtri(cholesky(matrix), overwrite_c=True)[0] if len(matrix) else matrix


def scaled_inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix whose diagonal may span many magnitudes."""
    root = whitening(matrix)
    return root @ root.T


def independent(gram: Array, given: int = 0, tolerance: float = 1e-9) -> Array:
    """Which columns add something to those before them; the first `given` are left out."""
    left, kept = gram.copy(), np.zeros(len(gram), dtype=bool)
    for j in range(len(gram)):
        kept[j] = left[j, j] > max(tolerance * gram[j, j], 1e-290)
        if kept[j]:
            left[j + 1 :, j + 1 :] -= np.outer(left[j + 1 :, j], left[j, j + 1 :] / left[j, j])
    return kept[given:]


def square_root(covariance: Array) -> Array:
    """The symmetric root of a covariance: unlike eigenvectors, it is continuous in its input."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.swapaxes(-1, -2)


def scaled_root(covariance: Array) -> Array:
    """R with R'R the covariance, accurate even where the variances span many magnitudes."""
    scale = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    return square_root(covariance / np.outer(scale, scale)) * scale


def eigen(matrix: Array) -> tuple[Array, Array]:
    """Of a symmetric matrix, in rising order. NumPy's checks cost more than a small one does."""
    if not len(matrix):
        return np.zeros(0), matrix
    values, vectors, failed = dsyevd(matrix)
    return np.linalg.eigh(matrix) if failed else (values, vectors)


def row_forms(rows: Array, matrix: Array) -> Array:
    """The diagonal of rows @ matrix @ rows.T."""
    return np.einsum("ij,ij->i", rows @ matrix, rows)


def apply(matrix: Array, vector: Array) -> Array:
    """Matrix times vector, for broadcasting stacks (..., p, q) and (..., q)."""
    return np.einsum("...ab,...b->...a", matrix, vector)


def log_sum(logs: Array, axis: int = 0) -> Array:
    """The log of a sum, from the logs of its terms. SciPy's costs more than a small sum does."""
    top = logs.max(axis=axis, keepdims=True)
    return np.log(np.exp(logs - top).sum(axis=axis)) + top.squeeze(axis)


def finite_exp(values: Array) -> Array:
    """The exponential, held where its square and that of its reciprocal are still finite."""
    return np.exp(np.clip(values, -230, 230))


def ramp(value: float, low: float, high: float) -> float:
    """0 up to `low`, 1 from `high`, linear between: a switch that makes no jump in the fit."""
    return float(np.clip((value - low) / (high - low), 0, 1))


def weighted_sd(values: Array, weight: Array) -> Array:
    """The standard deviation of each column, with divisor n."""
    centred = values - np.average(values, axis=0, weights=weight)
    return np.sqrt(np.average(centred**2, axis=0, weights=weight))


def evenly(size: int, most: int) -> Array:
    """At most `most` of `size` positions, spread without falling into step with a cycle."""
    if size <= most:
        return np.arange(size)
    step = np.arange(most)
    found = ((step + step * 0.6180339887 % 1) * size / most).astype(int)
    return found[np.diff(found, prepend=-1) > 0]


def weighted_quantile(values: Array, weight: Array, share: Array | float) -> Array:
    """The least values with at least `share` of the weight at or below them."""
    if is_constant(weight, 1):
        return np.quantile(values, share, method="inverted_cdf")
    order = np.argsort(values)
    passed = np.cumsum(weight[order])
    found = np.searchsorted(passed, np.asarray(share) * passed[-1] * (1 - 1e-12))
    return values[order[np.minimum(found, len(order) - 1)]]
