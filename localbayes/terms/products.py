"""Model columns as products of variables, so that a factor need be stored only as its codes."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..records import Points


class Part(NamedTuple):
    """What one variable brings to a product."""

    own: Array  # its places among the values
    coding: Array | None = None  # for a factor, a row for each level
    labels: tuple[str, ...] = ()  # and each level in words


@dataclass(frozen=True)
class Product:
    """Every column of each part times every column of the others; the first varies fastest."""

    parts: tuple[Part, ...]

    @property
    def width(self) -> int:
        return math.prod(len(own) if c is None else c.shape[1] for own, c, _ in self.parts)

    @property
    def levels(self) -> list[int]:
        """Of each part, if all are factors."""
        levels = [len(coding) for _, coding, _ in self.parts if coding is not None]
        return levels if len(levels) == len(self.parts) else []

    def __call__(self, values: Array) -> Array:
        result = np.ones((len(values), 1))
        for k, (own, coding, _) in enumerate(self.parts):
            if coding is None:
                block = values[:, own]
            else:  # a row without a level gets NaN
                rows = np.nan_to_num(values[:, own[0]], nan=-1).astype(int)
                block = np.vstack([coding, np.full(coding.shape[1], np.nan)])[rows]
            with np.errstate(all="ignore"):
                block = block[:, :, None] * result[:, None, :] if k else block
            result = block.reshape(len(values), math.prod(block.shape[1:]))
        return result

    def codes(self, points: Points) -> Array:
        """For factors alone: each point's combination of their levels."""
        assert points.terms is not None
        each = [points.terms[:, part.own[0]].astype(np.intp) for part in self.parts]
        return each[0] if len(each) == 1 else np.ravel_multi_index(each, self.levels)

    def label(self, code: int) -> str:
        """One of those combinations, in words."""
        each = zip(self.parts, np.unravel_index(code, self.levels))
        return " with ".join(part.labels[level] for part, level in each)

    @cached_property
    def table(self) -> Array:
        """The columns at each of those combinations."""
        places = [part.own[0] for part in self.parts]
        values = np.zeros((math.prod(self.levels), max(places) + 1))
        values[:, places] = np.indices(self.levels).reshape(len(places), -1).T
        return self(values)


def expand(products: tuple[Product, ...], values: Array) -> Array:
    return np.hstack([np.empty((len(values), 0)), *(product(values) for product in products)])


@dataclass(frozen=True)
class GlobalColumns:
    """Some columns of the global terms, at any points."""

    products: tuple[Product, ...]
    kept: Array

    def __call__(self, points: Points) -> Array:
        assert points.terms is not None
        columns = expand(self.products, points.terms)
        return columns if len(self.kept) == columns.shape[1] else columns[:, self.kept]

    def each(self) -> list[GlobalColumns]:
        """The same columns, a product at a time."""
        found, first = [], 0
        for product in self.products:
            own = self.kept[(self.kept >= first) & (self.kept < first + product.width)] - first
            found += [GlobalColumns((product,), own)] if len(own) else []
            first += product.width
        return found
