"""Rows that are visited a batch at a time, for sums that simply add.

A long table in memory and a Dask table are then alike, and neither needs arrays of its length.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import issparse

from .arrays import evenly
from .records import Rows
from .threads import in_parallel

Sum = TypeVar("Sum")
ROWS = 1 << 17  # in a batch: few enough for the processor's cache, many enough to hide Python
_ENTRIES = 1 << 22  # the most in a batch's dense columns
_SAMPLE = 20_000  # rows that stand for all, where a rough answer will do


def added(first: Any, second: Any) -> Any:
    """Tuples and dicts add entry by entry, and lists join. `first` may be overwritten."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, tuple):
        parts = map(added, first, second)
        return type(first)(*parts) if hasattr(first, "_fields") else tuple(parts)
    if isinstance(first, dict):
        return {key: added(value, second[key]) for key, value in first.items()}
    if issparse(first) != issparse(second):
        first, second = (m.toarray() if issparse(m) else m for m in (first, second))
    if isinstance(first, np.ndarray) and first.dtype == float:
        first += second
        return first
    return first + second


@dataclass(frozen=True, eq=False)
class Batch:
    rows: Rows
    whole: bool = False  # it holds every row
    made: dict[Hashable, Any] = field(default_factory=dict)  # from its points, for the next visit

    def for_predictor(self, k: int) -> Batch:
        points = self.rows.points.for_predictor(k)
        return (
            self
            if points is self.rows.points
            else replace(self, rows=replace(self.rows, points=points))
        )


def split(rows: Rows, width: int) -> list[Batch]:
    """Batches of like size. A row has `width` dense columns."""
    size = min(ROWS, _ENTRIES // max(width, 1))
    ends = np.linspace(0, len(rows.y), -(-len(rows.y) // size) + 1).astype(int)
    return [Batch(rows.take(slice(a, b))) for a, b in zip(ends, ends[1:])]


def thinned(rows: Rows, n: float) -> Batch:
    """Some of the rows, with counts that add up to `n`."""
    some = rows.take(evenly(len(rows.y), _SAMPLE))
    return Batch(replace(some, count=some.count * (n / some.count.sum())))


class Batches(ABC):
    sample: Batch  # the only batch, or else rows that stand for all

    @property
    def whole(self) -> bool:
        return self.sample.whole

    @abstractmethod
    def total(self, function: Callable[[Batch], Sum]) -> Sum:
        """One visit. The function may be sent to other processes, and returns what is its own."""

    @abstractmethod
    def mapped(self, function: Callable[[Batch], Rows]) -> Batches:
        """With other responses, weights or offsets at the same points."""


def remade(function: Callable[[Batch], Rows], batch: Batch) -> Batch:
    return replace(batch, rows=function(batch))


@dataclass(frozen=True)
class Held(Batches):
    """Rows in memory."""

    parts: list[Batch]
    sample: Batch

    @classmethod
    def as_one(cls, rows: Rows) -> Held:
        """For a likelihood that ties the rows together."""
        batch = Batch(rows, whole=True)
        return cls([batch], batch)

    @classmethod
    def of(cls, rows: Rows, width: int = 0) -> Held:
        if len(rows.y) <= ROWS and len(rows.y) * width <= _ENTRIES:
            return cls.as_one(rows)
        return cls(split(rows, width), thinned(rows, float(rows.count.sum())))

    def total(self, function: Callable[[Batch], Sum]) -> Sum:
        return reduce(added, in_parallel(function, self.parts))

    def mapped(self, function: Callable[[Batch], Rows]) -> Held:
        parts = list(in_parallel(partial(remade, function), self.parts))
        return Held(parts, parts[0] if self.whole else remade(function, self.sample))
