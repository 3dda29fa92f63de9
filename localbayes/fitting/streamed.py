"""A named start for rows that are never in memory: from a sample's estimate, by Newton's method."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..arrays import Array, generalised_inverse
from ..batches import Batch, Batches
from ..errors import LocalBayesError
from ..families.base import Family
from ..records import Sample
from ..starts.estimation import Objective
from ..starts.named import Start
from .starts import GroupStarts, group_sample

_SETTLED = 1e-6  # the last step's squared length, in standard errors
_VISITS = 25
Starts = dict[int | None, Start]


def _regressions(
    starts: Starts, family: Family, batch: Batch
) -> dict[int | None, tuple[Array, Array, Array]]:
    rows, found = batch.rows, {}
    zeros = np.zeros(len(rows.y))
    squares = np.c_[rows.mass * rows.weight, zeros, zeros]
    every = Sample(rows.points, rows.y, rows.mass, rows.count, rows.offset, zeros, squares)
    for group, start in starts.items():
        own, size = group_sample(every, group), len(start.params)
        found[group] = np.zeros(size), np.zeros((size, size)), np.zeros((size, size))
        if len(own.y):
            eta, columns = start.values(own.points)[:, 0], start.gradient(own.points)
            found[group] = Objective(own, family).regression(eta, columns)
    return found


def for_all_rows(first: GroupStarts, batches: Batches, family: Family) -> GroupStarts:
    """The estimates and their sandwiches. The batches' offset holds the rest of the model."""
    starts: Starts = {None: first.whole}
    starts.update(first.own.items())
    moving = {g: s for g, s in starts.items() if len(s.params) and not s.separated}
    for _ in range(_VISITS):
        if not moving:
            own = {group: starts[group] for group in first.own}
            return replace(first, whole=starts[None], own=own)
        sums = batches.total(partial(_regressions, moving, family))
        for group, (score, information, meat) in sums.items():
            bread, start = generalised_inverse(information), moving.pop(group)
            step, cov = bread @ score, bread @ meat @ bread
            starts[group] = replace(start, params=start.params + step, cov=cov, bread=bread)
            if not (step**2 <= _SETTLED * cov.diagonal() + 1e-20 * start.params**2).all():
                moving[group] = starts[group]
    raise LocalBayesError(
        "The start's fit did not converge on the Dask table. Choose a simpler start."
    )
