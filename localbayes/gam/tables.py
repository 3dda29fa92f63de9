"""The waist of the fit: rows reduced to one-way and two-way tables over the terms' cells.

With R the map from a term's cells to the rows and P the rows' precision, the tables are R'PR
and R'Pz (Li and Wood 2020). Nothing downstream of them visits the rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, issparse

from ..arrays import Array, is_constant
from ..batches import added
from ..terms.bases import Matrix
from ..terms.cells import RowMap

_SPARSE = 12  # entries of a table for each row, beyond which it is kept sparse


def diagonal_of(table: Matrix) -> Array | None:
    """Of a term's table with itself, if it is sparse and has nothing else."""
    if not issparse(table) or table.nnz > table.shape[0]:
        return None
    diagonal = table.diagonal()
    return diagonal if np.count_nonzero(diagonal) == np.count_nonzero(table.data) else None


class Precision(NamedTuple):
    """The rows' inverse covariance: a diagonal, plus for serial errors B' diag(`signs`) B."""

    diagonal: Array | None
    root: csr_array | None = None  # B
    signs: Array | None = None  # if not all 1

    def _signed(self, matrix: Matrix) -> Matrix:
        return matrix if self.signs is None else diags_array(self.signs) @ matrix

    def times(self, values: Matrix) -> Matrix:
        """A vector, or a sparse matrix."""
        own = None
        if self.diagonal is not None and is_constant(self.diagonal, 1):
            own = values
        elif self.diagonal is not None:
            own = (
                diags_array(self.diagonal) @ values if issparse(values) else self.diagonal * values
            )
        if self.root is None:
            return own
        return added(self.root.T @ self._signed(self.root @ values), own)

    def pairs(self, maps: Sequence[RowMap]) -> dict[tuple[int, int], Matrix]:
        """R'PR for each pair of terms."""
        both, found = list(combinations_with_replacement(range(len(maps)), 2)), {}
        if self.diagonal is not None:
            found = {(j, k): table_of(maps[j], maps[k], self.diagonal) for j, k in both}
        if self.root is None:
            return found
        white = [self.root @ (m.spread(np.eye(1)) if m.size == 1 else as_matrix(m)) for m in maps]
        return {
            (j, k): added(by_rows(white[j].T @ self._signed(white[k])), found.get((j, k)))
            for j, k in both
        }


def by_rows(matrix: Matrix) -> Matrix:
    return matrix.tocsr() if issparse(matrix) else matrix


def as_matrix(rows: RowMap, weight: Array | None = None) -> Matrix:
    """(rows, cells), with each row times its `weight`."""
    if rows.index is None:
        return (
            rows.factor
            if weight is None or is_constant(weight, 1)
            else rows.factor * weight[:, None]
        )
    values = np.array(rows.factor if weight is None else rows.weigh(weight))
    size = len(values)
    index, starts = rows.index.astype(np.int32), np.arange(size + 1, dtype=np.int32)
    return csr_array((values, index, starts), (size, rows.size))


def table_of(a: RowMap, b: RowMap, weight: Array) -> Matrix:
    if b.size == 1:
        return a.gather(b.weigh(weight) if b.index is not None else weight * b.factor[:, 0])[
            :, None
        ]
    if a.size == 1:
        return table_of(b, a, weight).T
    if b.index is None:
        return as_matrix(a, weight).T @ b.factor
    if a.index is None:
        return table_of(b, a, weight).T
    weight = a.weigh(b.weigh(weight))
    if a is b:
        steps = np.arange(a.size + 1, dtype=np.int32)
        return csr_array((a.total(weight), steps[:-1], steps), (a.size, a.size))
    if a.size * b.size > _SPARSE * len(weight):
        return csr_array((np.array(weight), (a.index, b.index)), (a.size, b.size))
    cell = a.index * b.size
    cell += b.index
    counts = np.bincount(cell, None if is_constant(weight, 1) else weight, a.size * b.size)
    return counts.astype(float, copy=False).reshape(a.size, b.size)


class Coupling(NamedTuple):
    """Takes C'C off the tables: a Cox model's risk sets, or random effects integrated out."""

    by_term: list[Matrix]  # each (rank, cells)
    pull: Array  # (rank,) the same for the response


class Tables(NamedTuple):
    """The dicts are by term, or by pair of terms."""

    pairs: dict[tuple[int, int], Matrix]
    scores: dict[int, Array]  # R'Pz
    total: float  # z'Pz, with any scatter inside the rows
    coupling: Coupling | None = None

    @classmethod
    def of(
        cls,
        maps: Sequence[RowMap],
        precision: Precision,
        z: Array,
        scatter: float,
        paired: bool,
    ) -> Tables:
        """Unless `paired`, the two-way tables are left out."""
        weighted, pairs = precision.times(z), precision.pairs(maps) if paired else {}
        scores = {j: rows.gather(weighted) for j, rows in enumerate(maps)}
        return cls(pairs, scores, float(z @ weighted) + scatter)

    def pair(self, j: int, k: int) -> Matrix:
        """The table of two terms' cells, before any coupling."""
        return self.pairs[j, k] if j <= k else self.pairs[k, j].T

    def times(self, j: int, k: int, values: Array) -> Array:
        """The cross-products of term j's cells with columns given at term k's."""
        result = self.pair(j, k) @ values
        if self.coupling is not None:
            result -= self.coupling.by_term[j].T @ (self.coupling.by_term[k] @ values)
        return result

    def score(self, j: int) -> Array:
        if self.coupling is None:
            return self.scores[j]
        return self.scores[j] - self.coupling.by_term[j].T @ self.coupling.pull
