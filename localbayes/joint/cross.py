"""The cross-products of one term's cells with every column of the model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from operator import iadd

import numpy as np
from scipy.sparse import issparse

from ..arrays import Array
from ..terms.bases import EVERY, Basis, Matrix, Stored, Which


@dataclass(frozen=True)
class Own:
    """With the term's own columns they are just its basis, times each cell's weight."""

    weight: Array
    basis: Basis

    @property
    def shape(self) -> tuple[int, ...]:
        return self.basis.shape

    def times(self, coef: Array, which: Which = EVERY) -> Array:
        result = self.basis.times(coef, which)
        result *= self.weight[which].reshape(-1, *[1] * (coef.ndim - 1))
        return result

    def after(self, matrix: Matrix, which: Which = EVERY) -> Array:
        weight = self.weight[which]
        scaled = matrix.multiply(weight).tocsr() if issparse(matrix) else matrix * weight
        return self.basis.after(scaled, which)


@dataclass(frozen=True)
class Cross:
    """A matrix (cells, columns), as blocks side by side, so that to add one copies nothing."""

    blocks: tuple[Stored | Own, ...]

    def beside(self, columns: Array) -> Cross:
        return Cross((*self.blocks, Stored(columns)))

    def times(self, coef: Array, which: Which = EVERY) -> Array:
        """At some cells."""
        parts = np.split(coef, np.cumsum([block.shape[1] for block in self.blocks[:-1]], dtype=int))
        return reduce(iadd, (block.times(part, which) for block, part in zip(self.blocks, parts)))

    def after(self, matrix: Matrix, which: Which = EVERY) -> Array:
        """`matrix`, whose columns are those cells, times it."""
        return np.hstack([block.after(matrix, which) for block in self.blocks])
