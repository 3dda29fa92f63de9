"""Terms with a flat prior: the intercept, a start's parameters, group levels and global terms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, constant, is_constant, weighted_sd, whitening
from ..batches import Batch
from ..records import Points
from .base import Term
from .bases import Stored
from .cells import Cells, RowMap
from .priors import PRIOR, MixturePrior, PriorShape

_MANY = 500  # columns of a factor, beyond which its weak prior is left independent
_WIDEST = 60


@dataclass(frozen=True)
class Levels:
    """Columns that depend on a row's level alone, but for a `factor`."""

    codes: Callable[[Points], Array]
    table: Array  # (levels, columns)
    factor: Callable[[Points], Array] | None = None

    def __call__(self, points: Points) -> Array:
        values = self.table[self.codes(points)]
        return values if self.factor is None else values * self.factor(points)[:, None]

    def count(self, points: Points, count: Array) -> Array:
        return RowMap.of(self.codes(points), len(self.table)).total(count)


@dataclass(frozen=True)
class Flat(Term):
    """Columns as `read`, less their `centre` and over their `unit`, so that neither matters."""

    label: str
    read: Callable[[Points], Array]
    centre: Array
    unit: Array
    alike: Array | None = None  # of a factor: a prior precision that treats all its levels alike
    firmness: float = 0.0  # the precision of a proper prior, where it needs one

    @classmethod
    def of(
        cls,
        label: str,
        read: Callable[[Points], Array],
        points: Points,
        count: Array,
        centred: bool,
    ) -> Flat:
        """The unit is a typical contrast: an indicator's step, or a number's standard deviation."""
        if by_level := isinstance(read, Levels) and read.factor is None:
            assert isinstance(read, Levels)
            count = read.count(points, count)
            values, count = read.table[count > 0], count[count > 0]
        else:
            values = read(points)
        weight = None if is_constant(count, 1) else count
        mean, unit = np.average(values, axis=0, weights=weight), np.ones(values.shape[1])
        for j, column in enumerate(values.T):
            low, high = column.min(), column.max()
            if high - low <= 1e-12 * abs(high):
                unit[j] = abs(high) or 1
            elif ((column == low) | (column == high)).all():
                unit[j] = high - low
            else:
                unit[j] = column.std() if weight is None else weighted_sd(column, weight)
        if not (by_level and centred) or len(unit) > _MANY:
            return cls(label, read, mean * centred, unit)
        apart = (values - values.mean(axis=0)) / unit
        return cls(label, read, mean, unit, 2 * apart.T @ apart)

    def columns(self, points: Points) -> Array:
        values = self.read(points) - self.centre
        values /= self.unit
        return values

    @property
    def size(self) -> int:
        return len(self.unit)

    def value(self, points: Points, coef: Array) -> Array:
        if not isinstance(read := self.read, Levels):
            return super().value(points, coef)
        values = ((read.table - self.centre) / self.unit @ coef)[read.codes(points)]
        return values if read.factor is None else values * read.factor(points)

    def tally(self, batch: Batch) -> Array:
        rows = batch.rows
        if isinstance(self.read, Levels):
            return self.read.count(rows.points, rows.count)
        return np.ascontiguousarray(rows.count) @ self.columns(rows.points)

    def cells(self, tally: Array) -> Cells:
        if isinstance(self.read, Levels):
            return Cells(tally, self.read.codes, self.read.factor)
        return Cells(tally, None, self.columns)

    def basis(self, cells: Cells) -> Stored:
        if isinstance(self.read, Levels):
            return Stored((self.read.table - self.centre) / self.unit)
        return Stored(np.eye(cells.size))


@dataclass(frozen=True)
class Shrunk(Flat):
    """The same columns, whose coefficients are absent or independent, as a curve's level is."""

    def mixtures(self) -> list[MixturePrior]:
        factor = np.eye(self.size) if self.alike is None else whitening(self.alike)
        shape = PriorShape("constant", factor, 1.0)
        return [MixturePrior("", slice(0, self.size), [shape], PRIOR.start_holds)]


def first_level(points: Points) -> Array:
    return constant(0, len(points))


INTERCEPT = Flat("Intercept", Levels(first_level, np.ones((1, 1))), np.zeros(1), np.ones(1))
# Labels that no term of a formula can have.
START, GLOBALS, FOLLOWED = "(start)", "(globals)", "(followed)"


def shrunk(term: Flat, label: str) -> list[Shrunk]:
    """For a variance that follows the mean's terms. One with very many columns is left out."""
    return [Shrunk(label, term.read, term.centre, term.unit, term.alike)] * (term.size <= _WIDEST)
