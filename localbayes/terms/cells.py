"""A term's cells: the few places at which it is evaluated, and how any rows fall into them."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, constant, is_constant
from ..records import Points


@dataclass(frozen=True)
class RowMap:
    """The matrix that carries values from a term's cells to some rows.

    Each row lies in one cell, and takes its value times a factor. Without an `index`, the
    `factor` is the whole (rows, size) matrix.
    """

    index: Array | None
    factor: Array
    size: int

    @classmethod
    def of(cls, index: Array, size: int, factor: Array | None = None) -> RowMap:
        return cls(index, constant(1.0, len(index)) if factor is None else factor, size)

    def weigh(self, values: Array) -> Array:
        return values if is_constant(self.factor, 1) else (values.T * self.factor).T

    def spread(self, values: Array) -> Array:
        """From cells to rows."""
        if self.index is None:
            return np.dot(self.factor, values)
        if self.size == 1:
            return self.weigh(np.broadcast_to(values, (len(self.index), *values.shape[1:])))
        return self.weigh(values.take(self.index, axis=0))

    def total(self, values: Array) -> Array:
        """The plain sum over each cell's rows."""
        assert self.index is not None
        if self.size == 1:
            return np.array([values.sum()])
        counted = np.bincount(self.index, None if is_constant(values, 1) else values, self.size)
        return counted.astype(float, copy=False)

    def gather(self, values: Array) -> Array:
        """From rows to cells: the transpose of `spread`."""
        if self.index is None:
            return np.ascontiguousarray(values) @ self.factor
        return self.total(self.weigh(values))


@dataclass(frozen=True, eq=False)
class Cells:
    """Without an `index`, they are plain columns, which the `factor` gives."""

    count: Array  # the rows in each; or each column's sum
    index: Callable[[Points], Array] | None
    factor: Callable[[Points], Array] | None = None
    sites: Points | None = None  # where they lie, as a smooth term sees them
    spread: Array | None = None  # (size, d) the rows' standard deviation round those, if any
    beside: Array | None = None  # (d, 2, size) the next cell on each side, or at an end itself
    view: Callable[[Points], Points] | None = None  # any points as the sites are given
    bins: Hashable = None  # the key under which a batch may hold its rows' bins
    number: Array | None = None  # each of those bins' cell, where some are empty
    predictor: int = 0  # of a family that has several, the one that the term is in

    @property
    def size(self) -> int:
        return len(self.count)

    def through_slopes(self, values: list[Array]) -> Array:
        """From sums that multiply a function's slopes, those that multiply its values.

        The slopes are differences between neighbours, so that they are the same for a function
        whichever columns it is made of.
        """
        assert self.beside is not None and self.sites is not None
        total = np.zeros(self.size)
        for own, x, (below, above) in zip(values, self.sites.x.T, self.beside):
            gap = x[above] - x[below]
            share = np.divide(own, gap, out=np.zeros(self.size), where=gap > 0)
            total += np.bincount(above, share, self.size) - np.bincount(below, share, self.size)
        return total

    def rows(self, points: Points, made: dict[Hashable, Array]) -> RowMap:
        """What is `made` of the points keeps the index, in few bytes, for the next visit."""
        points = points.for_predictor(self.predictor)
        factor = None if self.factor is None else self.factor(points)
        if self.index is None:
            assert factor is not None
            return RowMap(None, factor, self.size)
        if self.size == 1:
            return RowMap.of(constant(0, len(points)), 1, factor)
        if self in made:
            return RowMap.of(made[self].astype(np.intp), self.size, factor)
        if (bins := made.pop(self.bins, None)) is None:
            index = self.index(points)
        else:
            index = bins.astype(np.intp) if self.number is None else self.number.take(bins)
        made[self] = index.astype(np.min_scalar_type(self.size))
        return RowMap.of(index, self.size, factor)
