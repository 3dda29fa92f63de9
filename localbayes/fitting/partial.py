"""Rows for one part of the model: in a family that pools, with the other parts as an offset."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, constant
from ..families.base import Likelihood
from ..families.gaussian import Gaussian
from ..records import Points, Rows
from ..terms.smooth import Domain
from .plan import Job
from .pool import Pool, for_start


class Partial(NamedTuple):
    pool: Pool
    survival: Rows | None  # the Cox rows themselves, for a start's partial likelihood

    def shifted(self, by: float) -> Partial:
        """With a constant more in the offset. A Cox model has no level to shift."""
        rows = self.pool.rows
        if rows is None or self.survival is not None:
            return self
        return Partial(
            self.pool.with_rows(replace(rows, offset=rows.offset + by), self.pool.family), None
        )


def _as_they_are(points: Points) -> Points:
    return points


def whole_of(pool: Pool, job: Job) -> Pool:
    """For the start of a sum, whose covariates are too many to bin together."""
    return pool if job.single else replace(pool, binnable=False)


def partial_for(
    pool: Pool, likelihood: Likelihood, total: Array, rest: Array | None, domain: Domain | None
) -> Partial:
    """`total` is the whole fitted curve at the rows, and `rest` the part of it that is set aside.

    With a `domain`, the points are that term's view.
    """
    given, family = likelihood.rows, likelihood.family.plain
    eta, points = (
        given.offset + total,
        for_start(given.points) if domain is None else domain.view(given.points),
    )
    offset = given.offset if rest is None else given.offset + rest
    rows = replace(likelihood.plain(eta), points=points, offset=offset)
    survival = None if given.time is None else replace(given, points=points, offset=offset)
    if domain is not None:
        pool = replace(
            pool, axes=domain.axes, groups=domain.groups, locate=_as_they_are, binnable=True
        )
    if domain is not None and domain.factor is not None:
        # A coefficient of z is a curve through the working response over z, weighted by z^2.
        (score, weight), z = likelihood.derivatives(eta), domain.multiplier(given.points)
        z = np.where(np.abs(z) < 1e-6, 1e-6, z)
        weight = np.maximum(weight, 1e-12 * weight.mean())
        y = (eta - offset + score / weight) / z
        rows = Rows(points, y, weight * z * z / given.count, given.count, constant(0.0, len(y)))
        family, survival = Gaussian(), None
    return Partial(pool.with_rows(rows, family), survival)
