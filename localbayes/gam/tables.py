"""The waist of the fit: rows reduced to one-way and two-way tables over the terms' cells.

With R the map from a term's cells to the rows and P the rows' precision, the tables are R'PR
and R'Pz (Li and Wood 2020). Nothing downstream of them visits the rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, issparse

from ..arrays import Array, is_constant, take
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
    """The rows' inverse covariance. Serial errors add entries between neighbours in time."""

    diagonal: Array
    earlier: Array | None = None
    later: Array | None = None
    between: Array | None = None

    def times(self, values: Array) -> Array:
        if self.between is None and is_constant(self.diagonal, 1):
            return values
        result = self.diagonal * values
        if self.between is not None:
            result[self.earlier] += self.between * values[self.later]
            result[self.later] += self.between * values[self.earlier]
        return result

    def matrix(self) -> csr_array:
        size, rows = len(self.diagonal), np.arange(len(self.diagonal))
        matrix = csr_array((np.array(self.diagonal), (rows, rows)), (size, size))
        if self.between is None:
            return matrix
        half = csr_array((self.between, (self.earlier, self.later)), (size, size))
        return matrix + half + half.T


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


def _some(rows: RowMap, which: Array) -> RowMap:
    index = None if rows.index is None else take(rows.index, which)
    return RowMap(index, take(rows.factor, which), rows.size)


def _table(a: RowMap, b: RowMap, weight: Array) -> Matrix:
    if b.size == 1:
        return a.gather(b.weigh(weight) if b.index is not None else weight * b.factor[:, 0])[
            :, None
        ]
    if a.size == 1:
        return _table(b, a, weight).T
    if b.index is None:
        return as_matrix(a, weight).T @ b.factor
    if a.index is None:
        return _table(b, a, weight).T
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


def two_way(a: RowMap, b: RowMap, precision: Precision) -> Matrix:
    """R_a' P R_b."""
    table = _table(a, b, precision.diagonal)
    _, earlier, later, between = precision
    if earlier is not None and later is not None and between is not None:
        for one, other in ((earlier, later), (later, earlier)):
            table = added(table, _table(_some(a, one), _some(b, other), between))
    return table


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
        weighted, both = precision.times(z), combinations_with_replacement(range(len(maps)), 2)
        pairs = {(j, k): two_way(maps[j], maps[k], precision) for j, k in both if paired}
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
