"""Rows for one part of the model: in a family that pools, with the other parts as an offset."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, constant
from ..batches import Batch
from ..curves.base import Curve
from ..families.base import Family, Likelihood
from ..families.gaussian import Gaussian
from ..records import Rows
from ..terms.smooth import Domain
from .plan import Job
from .pool import Pool, as_they_are, for_start


class Partial(NamedTuple):
    pool: Pool
    survival: Rows | None  # the Cox rows themselves, for a start's partial likelihood
    sample: Rows | None = None  # the same of the sample, where the rows are not in memory

    def shifted(self, by: float) -> Partial:
        """With a constant more in the offset. A Cox model has no level to shift."""
        rows = self.pool.rows
        if rows is None or self.survival is not None:
            return self
        return Partial(
            self.pool.with_rows(replace(rows, offset=rows.offset + by), self.pool.family), None
        )


def whole_of(pool: Pool, job: Job) -> Pool:
    """For the start of a sum, whose covariates are too many to bin together."""
    return pool if job.single else replace(pool, binnable=False)


def _seen(
    likelihood: Likelihood, total: Array, rest: Array | None, domain: Domain | None, working: bool
) -> tuple[Rows, Family]:
    """If `working`, they are a working response, which needs no offset."""
    given, family = likelihood.rows, likelihood.family.plain
    eta = given.offset + total
    points = for_start(given.points) if domain is None else domain.view(given.points)
    offset = given.offset if rest is None else given.offset + rest
    if not working:
        return replace(likelihood.plain(eta), points=points, offset=offset), family
    # A coefficient of z is a curve through the working response over z, weighted by z^2.
    score, weight = likelihood.derivatives(eta)
    z = np.ones(len(eta)) if domain is None else domain.multiplier(given.points)
    z, weight = np.where(np.abs(z) < 1e-6, 1e-6, z), np.maximum(weight, 1e-12 * weight.mean())
    y, weight = (eta - offset + score / weight) / z, weight * z * z / given.count
    return Rows(points, y, weight, given.count, constant(0.0, len(y))), Gaussian()


def _narrowed(pool: Pool, domain: Domain | None) -> Pool:
    if domain is None:
        return pool
    return replace(pool, axes=domain.axes, groups=domain.groups, locate=as_they_are, binnable=True)


def partial_for(
    pool: Pool, likelihood: Likelihood, total: Array, rest: Array | None, domain: Domain | None
) -> Partial:
    """`total` is the whole fitted curve at the rows, and `rest` the part of it that is set aside.

    With a `domain`, the points are that term's view.
    """
    given, working = likelihood.rows, domain is not None and domain.factor is not None
    rows, family = _seen(likelihood, total, rest, domain, working)
    survival = None
    if given.time is not None and not working:
        survival = replace(given, points=rows.points, offset=rows.offset)
    return Partial(_narrowed(pool, domain).with_rows(rows, family), survival)


@dataclass(frozen=True)
class Aside:
    """Sets aside all of a fitted `curve` but one `piece`. Without a piece, that is nothing."""

    likelihood: Likelihood  # without rows, unless they were one batch
    curve: Curve
    piece: Curve | None
    domain: Domain | None
    working: bool = False

    def _at(self, rows: Rows) -> tuple[Likelihood, Array, Array | None, Domain | None]:
        own, total = self.likelihood, self.curve.mean(rows.points)
        rest = None if self.piece is None else total - self.piece.mean(rows.points)
        return own if len(own.rows.y) else replace(own, rows=rows), total, rest, self.domain

    def __call__(self, batch: Batch) -> Rows:
        return _seen(*self._at(batch.rows), self.working)[0]

    def partial(self, pool: Pool) -> Partial:
        if pool.rows is not None:
            return partial_for(pool, *self._at(pool.rows))
        # Bins cannot hold an offset that the family does not absorb.
        family, domain = self.likelihood.family.plain, self.domain
        working = not family.absorbs or (domain is not None and domain.factor is not None)
        stream = pool.batches().mapped(replace(self, working=working))
        binned = _narrowed(pool, domain).with_stream(stream, Gaussian() if working else family)
        return Partial(binned, None, self.partial(pool.sampled).pool.rows)
