"""Finding a smooth term's cells from batches of rows: each distinct place, or bins."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array, is_constant
from ..records import Points
from ..windows.axes import apart
from ..windows.bins import locate


def _numbered(keys: Array) -> tuple[Array, Array]:
    """Each row's number among the distinct ones, in sorted order; and one row for each of those."""
    order = np.lexsort(keys.T[::-1])
    ordered = keys[order]
    fresh = np.any([apart(column) for column in ordered.T], axis=0)
    number = np.empty(len(order), dtype=np.intp)
    number[order] = np.cumsum(fresh) - 1
    return number, order[fresh]


@dataclass(frozen=True)
class Distinct:
    """The places that some rows have, in the order of group and then x."""

    keys: Array
    count: Array
    number: Array  # of each of those rows

    @classmethod
    def of(cls, keys: Array, count: Array) -> Distinct:
        number, first = _numbered(keys)
        return cls(keys[first], np.bincount(number, count), number)

    def __add__(self, other: Distinct) -> Distinct:
        return Distinct.of(np.r_[self.keys, other.keys], np.r_[self.count, other.count])

    @property
    def sites(self) -> Points:
        return Points.of(self.keys[:, 1:], self.keys[:, 0].astype(np.intp))

    def index(self, view: Points) -> Array:
        if self.keys.shape[1] == 2 and self.keys[0, 0] == self.keys[-1, 0]:
            return locate(self.keys[:, 1], view.x[:, 0])
        return _numbered(np.r_[self.keys, np.c_[view.group, view.x]])[0][len(self.keys) :]


class Occupied(NamedTuple):
    used: Array  # of the bins
    rows: Array
    sites: Points
    spread: Array


@dataclass(frozen=True, eq=False)
class Bins:
    edges: list[Array]  # the lower ones, along each covariate
    groups: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.groups, *map(len, self.edges))

    def _located(self, view: Points) -> tuple[Array, list[Array]]:
        cell, each = view.group, [locate(edges, x) for edges, x in zip(self.edges, view.x.T)]
        for edges, found in zip(self.edges, each):
            cell = found if is_constant(cell, 0) else cell * len(edges) + found
        return cell, each

    def index(self, view: Points) -> Array:
        return self._located(view)[0]

    def tally(self, view: Points, count: Array, made: dict[Hashable, Array]) -> Array:
        """For each bin its rows, then their first two moments round its corner.

        The rows' bins are left in what is `made` of them, for the next visit.
        """
        (cell, each), size = self._located(view), math.prod(self.shape)
        made[self] = cell.astype(np.min_scalar_type(size))
        plain = is_constant(count, 1)
        sums = [np.bincount(cell, None if plain else count, size)]
        for edges, found, x in zip(self.edges, each, view.x.T):
            inside = x - edges.take(found)
            first = inside if plain else count * inside
            sums += [np.bincount(cell, first, size), np.bincount(cell, first * inside, size)]
        return np.column_stack(sums)

    def beside(self, used: Array) -> Array:
        """(d, 2, used) along each covariate, the next used bin below and above; else itself."""
        found = np.array(np.unravel_index(used, self.shape))
        result = np.tile(np.arange(len(used)), (len(self.edges), 2, 1))
        for j, (below, above) in enumerate(result, 1):
            others = np.delete(found, j, axis=0)
            order = np.lexsort([found[j], *others])
            joined = (np.diff(others[:, order]) == 0).all(axis=0)
            first, second = order[:-1][joined], order[1:][joined]
            below[second], above[first] = first, second
        return result

    def occupied(self, tally: Array) -> Occupied:
        """A bin's site is the mean of its rows."""
        used = np.flatnonzero(tally[:, 0])
        count, (group, *found) = tally[used, 0], np.unravel_index(used, self.shape)
        mean, square = (tally[used, k::2] / count[:, None] for k in (1, 2))
        variance = square - mean**2
        variance[variance < 1e-10 * square] = 0  # only rounding is left
        corners = np.column_stack([edges[k] for edges, k in zip(self.edges, found)])
        variance[variance < (1e-10 * corners) ** 2] = 0
        return Occupied(used, count, Points.of(corners + mean, group), np.sqrt(variance))
