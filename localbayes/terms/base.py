"""What the joint model asks of a term."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array, chunks, constant, is_constant
from ..records import Points


@dataclass(frozen=True)
class Recipe:
    """One candidate for a term: which combinations of its columns, and how they are shrunk.

    The prior precision is diagonal: a positive combination of the `patterns`.
    """

    name: str
    transform: Array  # (columns, k)
    patterns: Array  # (j, k); a coefficient with only zeros here is free
    kept: Array | float = 0.0  # (j,) degrees of freedom that each pattern is never shrunk below
    has_terms: bool = False  # patterns decide which terms are in, so each in use is a parameter
    generous: bool = False  # shrink as little as the marginal likelihood plausibly allows
    selective: bool = False  # a pattern with only weak evidence behind it is shrunk to nothing

    @classmethod
    def free(cls, name: str, transform: Array) -> Recipe:
        return cls(name, transform, np.zeros((0, transform.shape[1])))

    @property
    def held(self) -> Array:
        """Which coefficients are shrunk."""
        return np.asarray(self.patterns.any(axis=0))


@dataclass(frozen=True)
class RowMap:
    """The matrix that carries values from a term's cells to the rows.

    Each row lies in one cell, and takes its value times a factor. Without an `index`, the
    `factor` is the whole (rows, size) matrix.
    """

    index: Array | None
    factor: Array
    size: int

    @classmethod
    def of(cls, index: Array, size: int, factor: Array | None = None) -> RowMap:
        small = index.astype(np.min_scalar_type(size), copy=False)
        return cls(small, constant(1.0, len(index)) if factor is None else factor, size)

    def weigh(self, values: Array) -> Array:
        return values if is_constant(self.factor, 1) else (values.T * self.factor).T

    def spread(self, values: Array) -> Array:
        """From cells to rows."""
        if self.index is None:
            return self.factor @ values
        if self.size == 1:
            return self.weigh(np.broadcast_to(values, (len(self.index), *values.shape[1:])))
        return self.weigh(np.take(values, self.index, axis=0))

    def total(self, values: Array) -> Array:
        """The plain sum over each cell's rows."""
        assert self.index is not None
        if self.size == 1:
            return np.array([values.sum()])
        counted = np.bincount(self.index, None if is_constant(values, 1) else values, self.size)
        return counted.astype(float, copy=False)

    def gather(self, values: Array) -> Array:
        """From rows to cells: the transpose of `spread`."""
        return values @ self.factor if self.index is None else self.total(self.weigh(values))


class Placed(NamedTuple):
    """A term's cells among some rows."""

    rows: RowMap
    sites: Points | None  # where the cells lie, as the term sees them; None for plain columns


class Term(ABC):
    """Columns with a normal prior, flat for some."""

    label: str  # shared by the terms that one part of the formula gives rise to
    optional = False  # may it be left out altogether?

    @abstractmethod
    def columns(self, points: Points) -> Array:
        """(m, size) at any points."""

    @abstractmethod
    def recipes(self) -> list[Recipe]:
        """The candidates to average. The first serves wherever one cheap fit will do."""

    @abstractmethod
    def place(self, points: Points, count: Array) -> Placed: ...

    def straight(self) -> Array:
        """The combinations of its columns that make it a line, or a plane."""
        return self.recipes()[0].transform

    def value(self, points: Points, coef: Array) -> Array:
        parts = chunks(len(points), len(coef))
        return np.concatenate([self.columns(points.take(part)) @ coef for part in parts])
