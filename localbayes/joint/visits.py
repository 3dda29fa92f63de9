"""What a fit is at one batch of rows. Nothing here outlives the visit, but for a small table."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array, constant, is_constant
from ..batches import Batch
from ..families.base import Likelihood, has_offset
from ..records import Points
from ..terms.cells import Cells, RowMap
from ..terms.smooth import Domain
from .predictor import Predictor


@dataclass(frozen=True)
class Level:
    value: float

    def __call__(self, points: Points) -> Array:
        return np.broadcast_to(self.value, (len(points), 1))


class Placing(NamedTuple):
    """Each term's cells, and what a smooth one reads of the points."""

    cells: tuple[Cells, ...]
    domains: tuple[Domain | None, ...]


@dataclass(frozen=True)
class Placed:
    """One batch among the terms' cells."""

    placing: Placing
    batch: Batch

    @cached_property
    def maps(self) -> list[RowMap]:
        points, made = self.batch.rows.points, self.batch.made
        return [cells.rows(points, made) for cells in self.placing.cells]

    def apart(self, j: int) -> list[Array]:
        """Along each of term j's covariates, the rows' distances from their sites."""
        domain, sites = self.placing.domains[j], self.placing.cells[j].sites
        assert domain is not None and sites is not None
        own, index = domain.view(self.batch.rows.points).x, self.maps[j].index
        return [x - at.take(index) for x, at in zip(own.T, sites.x.T)]

    def at_sites(self, predictor: Predictor) -> Array:
        """With each row at the sites of its cells."""
        total = np.zeros(len(self.batch.rows.y))
        for j, values in predictor.cells.items():
            total += self.maps[j].spread(values)
        return total if predictor.rest is None else total + predictor.rest

    def inside(self, predictor: Predictor) -> Array | None:
        """What the rows' places inside their bins add to that."""
        total = None
        for j, (slopes, bend) in predictor.inside.items():
            rows = self.maps[j]
            assert rows.index is not None
            own = bend.take(rows.index)
            for slope, apart in zip(slopes, self.apart(j)):
                apart *= slope.take(rows.index)
                own += apart
            total = rows.weigh(own) if total is None else np.add(total, rows.weigh(own), out=total)
        return total

    def values(self, predictor: Predictor) -> Array:
        total, inside = self.at_sites(predictor), self.inside(predictor)
        return total if inside is None else np.add(total, inside, out=total)


@dataclass(frozen=True)
class Approximation:
    """A likelihood as least squares `about` a predictor. It is light enough to send to a worker."""

    likelihood: Likelihood  # without rows, unless they are one batch
    placing: Placing
    known: Callable[[Points], Array]  # (m, 1) the start or a level, beside the offset
    about: Predictor
    precision: Callable[[Batch], Array] | None  # multiplies the weights


@dataclass(frozen=True)
class Linearised:
    """Weighted least squares for `z`, which like `eta` is measured from the `known` part."""

    approximation: Approximation
    placed: Placed

    @classmethod
    def of(cls, approximation: Approximation, batch: Batch) -> Linearised:
        return cls(approximation, Placed(approximation.placing, batch))

    @property
    def batch(self) -> Batch:
        return self.placed.batch

    @cached_property
    def likelihood(self) -> Likelihood:
        given = self.approximation.likelihood
        return given if self.batch.whole else replace(given, rows=self.batch.rows)

    @cached_property
    def known(self) -> Array:
        rows, known, made = self.batch.rows, self.approximation.known, self.batch.made
        if isinstance(known, Level):
            values = constant(known.value, len(rows.y))
        else:
            if "known" not in made:  # a fit has one start, and its batches are its own
                made["known"] = known(rows.points)[:, 0]
            values = made["known"]
        return values + rows.offset if has_offset(rows) else values

    @cached_property
    def precision(self) -> Array:
        given = self.approximation.precision
        return constant(1.0, len(self.batch.rows.y)) if given is None else given(self.batch)

    @cached_property
    def inside(self) -> Array | None:
        return self.placed.inside(self.approximation.about)

    @cached_property
    def eta(self) -> Array:
        total = self.placed.at_sites(self.approximation.about)
        return total if self.inside is None else np.add(total, self.inside, out=total)

    @cached_property
    def _working(self) -> tuple[Array, Array]:
        rows = self.likelihood.rows  # a pilot's may have another response than the batch's
        if self.likelihood.quadratic:
            z, weight = rows.y - self.known, rows.mass
        else:
            score, weight = self.likelihood.derivatives(self.known + self.eta)
            weight = np.maximum(weight, 1e-12 * weight.mean())
            z = self.eta + score / weight
        return z, weight if is_constant(self.precision, 1) else weight * self.precision

    @property
    def z(self) -> Array:
        return self._working[0]

    @property
    def weight(self) -> Array:
        return self._working[1]

    @property
    def scatter(self) -> Array | None:
        """Inside each row, where it stands for many."""
        scatter = self.batch.rows.scatter
        return (
            None if scatter is None or not self.likelihood.quadratic else scatter * self.precision
        )

    def at_sites(self, values: Array) -> Array:
        """`z` or `eta`, as it would be with each row at the sites of its cells."""
        return values if self.inside is None else values - self.inside

    def residual(self, fitted: Predictor) -> Array:
        return self.z - self.placed.values(fitted)

    def predictor(self, fitted: Predictor) -> Array:
        """The whole linear predictor, offset and all."""
        return self.known + self.placed.values(fitted)
