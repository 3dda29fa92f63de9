"""Stretches of time over which a Cox model's risk sets are averaged, so that its Hessian is small.

The Hessian is a Poisson model's, less the squares of the risk sets' means. Those means change
slowly, so a few periods in each stratum hold nearly all of that sum of squares.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from ..arrays import Array

_MOST, _FEWEST = 32, 8  # periods in a stratum
_ALL = 4096  # of all the strata together, as long as that leaves each of them the fewest


def _contrasts(deaths: Array, level: Array) -> csr_array:
    """Haar's contrasts among the periods of each level: sparse, and orthonormal over the deaths."""
    order, size = np.argsort(level, kind="stable"), len(level)
    place = np.empty(size, dtype=int)
    place[order] = np.arange(size) - np.searchsorted(level[order], level[order])
    found = [csr_array((0, size))]
    for bit in range(int(place.max()).bit_length()):
        block = np.unique(level * size + (place >> bit + 1), return_inverse=True)[1]
        side = place >> bit & 1
        halves = np.bincount(2 * block + side, deaths, 2 * block.max() + 2).reshape(-1, 2)
        own, other = halves[block, side], halves[block, 1 - side]
        values = (1 - 2 * side) * np.sqrt(other / own / (own + other))
        found.append(csr_array((values, (block, np.arange(size))))[halves[:, 1] > 0])
    return csr_array(vstack(found, "csr"))


class Periods(NamedTuple):
    """A row is at risk in part of its first and last periods, and in all of those between."""

    of_moment: Array  # (moments,)
    starts: Array  # (periods + 1,) the first moment of each
    contrasts: csr_array  # (rank, periods), which leave each level its Poisson information
    first: Array  # (n,)
    last: Array  # (n,)
    stay: Array  # (n,) which pair of those two the row has
    between: csr_array  # (periods, such pairs)

    @classmethod
    def of(cls, stratum: Array, deaths: Array, level: Array, unseen: Array, seen: Array) -> Periods:
        """The first three are by moment. A row is at risk from moment `unseen` up to `seen`."""
        total, each = np.bincount(stratum, deaths).astype(int), _MOST
        earlier = np.cumsum(deaths) - deaths - (np.cumsum(total) - total)[stratum]
        while each > _FEWEST and np.minimum(total, each).sum() > _ALL:
            each //= 2
        key = stratum * each + earlier * each // total[stratum]
        _, starts, index = np.unique(key, return_index=True, return_inverse=True)
        last = index[np.maximum(seen - 1, 0)]
        first = np.where(seen > unseen, index[np.minimum(unseen, len(index) - 1)], last)
        pairs, stay = np.unique(last * each + (last - first), return_inverse=True)
        back, pair = np.nonzero(np.arange(1, each)[:, None] < pairs % each)
        entries = np.ones(len(pair)), (pairs[pair] // each - back - 1, pair)
        between = csr_array(entries, (len(starts), len(pairs)))
        contrasts = _contrasts(np.bincount(index, deaths), level[starts])
        return cls(index, np.r_[starts, len(index)], contrasts, first, last, stay, between)
