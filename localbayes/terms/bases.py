"""A term's columns at its cells, held in whichever way is cheapest to multiply by."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy.sparse import csr_array, issparse

from ..arrays import BLOCK, Array, chunks
from ..progress import track

Matrix = Any  # dense or sparse
Which = Array | slice
EVERY = slice(None)
_FEW = 1100  # cells, whose columns are made in one go
_HELD = 32 * BLOCK  # a basis with more entries is made again, block by block, when needed


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if issparse(matrix) else matrix


class Basis(Protocol):
    @property
    def shape(self) -> tuple[int, ...]:
        """Cells and columns."""

    def times(self, coef: Array, which: Which = EVERY) -> Array:
        """At some cells, for one vector of coefficients or several side by side."""

    def after(self, matrix: Matrix, which: Which = EVERY) -> Array:
        """`matrix`, whose columns are those cells, times the basis."""

    def weighted(self, weight: Array) -> Array:
        """The columns' cross-products, with a weight for each cell."""


@dataclass(frozen=True)
class Stored:
    values: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def times(self, coef: Array, which: Which = EVERY) -> Array:
        return self.values[which] @ coef

    def after(self, matrix: Matrix, which: Which = EVERY) -> Array:
        return matrix @ self.values[which]

    def weighted(self, weight: Array) -> Array:
        total = np.zeros((self.shape[1],) * 2)
        for part in chunks(*self.shape):
            scaled = self.values[part] * np.sqrt(weight[part])[:, None]
            total += scaled.T @ scaled
        return total


@dataclass(frozen=True)
class Remade:
    make: Callable[[Which], Array]
    shape: tuple[int, int]

    def _parts(self, which: Which) -> list[tuple[slice, Array]]:
        cells = np.arange(self.shape[0])[which]
        return [(part, cells[part]) for part in chunks(len(cells), self.shape[1] // 4)]

    def times(self, coef: Array, which: Which = EVERY) -> Array:
        return np.concatenate([self.make(cells) @ coef for _, cells in self._parts(which)])

    def after(self, matrix: Matrix, which: Which = EVERY) -> Array:
        matrix = matrix.tocsc() if issparse(matrix) else matrix
        return sum(matrix[:, part] @ self.make(cells) for part, cells in self._parts(which))  # type: ignore[return-value]

    def weighted(self, weight: Array) -> Array:
        parts = track(self._parts(EVERY), "Cross-products")
        return sum(Stored(self.make(cells)).weighted(weight[part]) for part, cells in parts)  # type: ignore[return-value]

    def between(self, table: Matrix, other: Remade) -> Array:
        """With a sparse table, so that neither is ever whole."""
        total, table = np.zeros((self.shape[1], other.shape[1])), csr_array(table)
        for part, cells in track(self._parts(EVERY), "Cross-products"):
            used = np.unique(table[part].indices)
            total += self.make(cells).T @ (table[part][:, used] @ other.make(used))
        return total


def basis_of(make: Callable[[Which], Array], cells: int) -> Basis:
    """`make` gives the columns at some of the cells."""
    if cells <= _FEW:
        return Stored(make(EVERY))
    size = make(slice(1)).shape[1]
    if cells * size > _HELD:
        return Remade(make, (cells, size))
    values = np.empty((cells, size))
    for part in chunks(cells, 4 * size):
        values[part] = make(part)
    return Stored(values)


@dataclass(frozen=True)
class ByGroup:
    """Each column of the groups' `coding` times each of the `shapes`."""

    coding: Array  # (groups, k)
    group: Array  # (cells,)
    shapes: Array  # (cells, m)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.group), self.coding.shape[1] * self.shapes.shape[1]

    @cached_property
    def _blocks(self) -> csr_array:
        """(cells, groups m) each cell's shapes, in its own group's columns."""
        size, width = self.shapes.shape
        columns = (width * self.group[:, None] + np.arange(width)).ravel()
        parts = self.shapes.ravel(), columns, width * np.arange(size + 1)
        return csr_array(parts, (size, len(self.coding) * width))

    def _coded(self, blocks: Array) -> Array:
        by_group = blocks.reshape(len(blocks), len(self.coding), -1)
        return (self.coding.T @ by_group).reshape(len(blocks), -1)

    def times(self, coef: Array, which: Which = EVERY) -> Array:
        group, by_column = self.group[which], coef.reshape(self.coding.shape[1], -1)
        if len(group) and not np.ptp(group):
            own = self.coding[group[0]] @ by_column
            return self.shapes[which] @ own.reshape(-1, *coef.shape[1:])
        blocks = self._blocks if which is EVERY else self._blocks[which]
        return blocks @ (self.coding @ by_column).reshape(-1, *coef.shape[1:])

    def after(self, matrix: Matrix, which: Which = EVERY) -> Array:
        group = self.group[which]
        if len(group) and not np.ptp(group):
            own = (matrix @ self.shapes[which])[:, None, :] * self.coding[group[0], :, None]
            return own.reshape(len(own), -1)
        return self._coded(
            dense(matrix @ (self._blocks if which is EVERY else self._blocks[which]))
        )

    def weighted(self, weight: Array) -> Array:
        inner = self._blocks.T @ self._blocks.multiply(weight[:, None])
        return self._coded(np.ascontiguousarray(self._coded(dense(inner)).T))
