"""A root of the inverse of the random effects' system, by eliminating its largest grouping first.

That grouping's levels seldom meet, so they cause no fill among themselves. What they leave of the
other groupings falls into small blocks if those are nested, and is dense if they are crossed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import bsr_array, csc_array, csr_array, identity, issparse, vstack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ..arrays import Array, cholesky
from ..terms.bases import Matrix, dense

_JOINED = 100  # effects that hang together, from which their inverse is treated as dense
_FULL = 0.05  # the share of entries from which dense products are the quicker


def block_diagonal(blocks: Array) -> csr_array:
    steps = np.arange(len(blocks) + 1, dtype=np.intc)
    return bsr_array(
        (blocks, steps[:-1], steps), tuple(np.multiply(len(blocks), blocks.shape[1:]))
    ).tocsr()


def compactly(matrix: Matrix) -> Matrix:
    """Dense, if it is full enough."""
    full = issparse(matrix) and matrix.nnz > _FULL * matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if full else matrix


def _sparse_root(system: csr_array) -> tuple[csr_array, float]:
    system = csc_array(system)
    system.indices, system.indptr = (a.astype(np.intc) for a in (system.indices, system.indptr))
    options = {"SymmetricMode": True, "Equil": False}
    solver = splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    pivots, inverse = solver.U.diagonal(), csr_array(identity(system.shape[0]))
    power = csr_array(inverse - solver.L)
    while power.count_nonzero():  # the inverse of I - N is (I + N)(I + N^2)(I + N^4)...
        inverse, power = inverse + power @ inverse, power @ power
    root = inverse.multiply(pivots[:, None] ** -0.5).tocsc()[:, solver.perm_c]
    return csr_array(root), float(np.log(pivots).sum())


class _Solver(NamedTuple):
    """The inverse of a Cholesky factor's transpose, which is cheaper to apply than to make."""

    factor: Array

    def __matmul__(self, matrix: Matrix) -> Array:
        return solve_triangular(self.factor, dense(matrix), trans="T", check_finite=False)


def _root(system: Matrix, width: int = 1) -> tuple[Matrix, float]:
    """R with R'R the inverse, and the log determinant. Its blocks may have this `width`."""
    if issparse(system):
        blocks = system.tobsr((width, width))
        if len(blocks.data) * width == system.shape[0]:
            lower = np.linalg.cholesky(blocks.data)
            inverse = 1 / lower if width == 1 else np.linalg.inv(lower)
            return block_diagonal(inverse), 2 * float(np.log(lower.diagonal(0, 1, 2)).sum())
        if np.bincount(connected_components(system)[1]).max() < _JOINED:
            return _sparse_root(system)
    factor = cholesky(dense(system))
    return _Solver(factor), 2 * float(np.log(factor.diagonal()).sum())


class Elimination(NamedTuple):
    first: Matrix  # the root for the largest grouping alone, as rows of the whole root
    left: Matrix | None  # takes a column to what that grouping leaves of it
    second: Matrix | None  # the root for the other groupings, given that one
    logdet: float

    @classmethod
    def of(cls, inner: csr_array, factor: csr_array, own: slice, width: int) -> Elimination:
        """For the covariance F (F' `inner` F + I)^-1 F'. The largest grouping is `own`."""
        lead = factor[:, own].T.tocsr()
        reach = lead @ inner
        root, logdet = _root(csr_array(reach @ lead.T + identity(lead.shape[0])), width)
        first = root @ lead
        if lead.shape[0] == inner.shape[0]:
            return cls(first, None, None, logdet)
        rest = factor[:, np.delete(np.arange(inner.shape[0]), own)].T.tocsr()
        shared = root @ (reach @ rest.T)
        system, full = rest @ inner @ rest.T + identity(rest.shape[0]), compactly(shared)
        system = (
            csr_array(system - full.T @ full) if issparse(full) else dense(system) - full.T @ full
        )
        second, more = _root(system)
        return cls(first, rest - shared.T @ first, second, logdet + more)

    def absorbed(self, columns: Array) -> Array:
        """Their cross-products under that covariance."""
        parts = [self.first @ columns]
        parts += [] if self.second is None else [self.second @ (self.left @ columns)]
        return np.sum([part.T @ part for part in parts], axis=0)

    def times(self, matrix: Matrix) -> Matrix:
        """The whole root times a matrix."""
        parts = [self.first @ matrix]
        parts += [] if self.second is None else [self.second @ compactly(self.left @ matrix)]
        if not any(map(issparse, parts)):
            return np.concatenate(parts)
        return csr_array(vstack([csr_array(part) for part in parts], "csr"))
