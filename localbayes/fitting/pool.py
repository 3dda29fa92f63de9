"""The data of a fit, pooled at sites on demand, whether they are in memory or in partitions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Array, take
from ..batches import Batch, Batches, Held
from ..errors import lacks_rows
from ..families.base import Family, has_offset
from ..records import Points, Rows, Sample, Working
from ..windows.axes import Axes
from ..windows.bins import Grid, Pooling, grid_for, occupied


class Pooled(NamedTuple):
    sample: Sample
    grid: Grid | None  # None where the sites are exact

    @property
    def copies(self) -> int:
        """Sites per cell."""
        return 1 if self.grid is None else max(2 * len(self.grid.sloped), 1)


@dataclass
class Pool:
    family: Family
    axes: Axes
    groups: int
    n: float  # rows, counting repeats
    centre: float  # taken off a Gaussian response before it is squared
    locate: Callable[[Points], Points]  # supplies what the start reads at bare points
    binnable: bool  # the start reads nothing but the local covariates
    rows: Rows | None
    stream: Batches | None = None  # instead of `rows`
    # Where the stream cannot be reduced to bins: rows with each level and each column's ends.
    sample: Rows | None = None
    cuts: tuple[float, ...] = ()  # further edges between bins of one covariate, for fine detail
    others: tuple[tuple[Axes, int] | None, ...] = ()  # axes and groups, as `Points.others`
    _made: dict[float | None, Pooled] = field(default_factory=dict)

    def for_predictor(self, k: int) -> Pool:
        if not self.others or (own := self.others[k]) is None:
            return self
        rows, sample = (r and _for_predictor(k, Batch(r)) for r in (self.rows, self.sample))
        stream = self.stream and self.stream.mapped(partial(_for_predictor, k))
        given = self.family, *own, self.n, self.centre, as_they_are, False
        return Pool(*given, rows, stream, sample)

    def with_rows(self, rows: Rows, family: Family) -> Pool:
        rows = family.absorb(rows)
        return replace(self, family=family, rows=rows, centre=centre_of(rows, family), _made={})

    def with_stream(self, stream: Batches, family: Family) -> Pool:
        """One that can be reduced to bins."""
        centre = centre_of(family.absorb(stream.sample.rows), family)
        return replace(self, family=family, stream=stream, sample=None, centre=centre, _made={})

    def with_cuts(self, cuts: tuple[float, ...]) -> Pool:
        return replace(self, cuts=cuts, _made={})

    def grid(self, fineness: float | None) -> Grid | None:
        grid: Grid | None
        if self.rows is None:
            grid = Grid.of(self.axes, self.groups, fineness or 1)
        elif fineness is None or not self.binnable:
            return None
        else:
            grid = grid_for(self.rows, self.axes, self.groups, fineness)
        if grid is None or not self.cuts:
            return grid
        return replace(grid, edges=(np.union1d(grid.edges[0], self.cuts),))

    def sample_grid(self, fineness: float | None) -> Grid | None:
        """The bins of `pooled`, found without summing the rows. Sums cannot keep an offset."""
        return None if self.rows is not None and has_offset(self.rows) else self.grid(fineness)

    def sums(self, grid: Grid) -> Array:
        if self.rows is not None:
            return grid.sums(self.rows, self.centre)
        return self.batches().total(partial(_sums, self.family, grid, self.centre))

    def batches(self, width: int = 0) -> Batches:
        """A row has `width` dense columns."""
        found = self.stream if self.rows is None else Held.of(self.rows, width)
        if found is None:
            raise lacks_rows()
        return found

    @property
    def reduced(self) -> bool:
        """Is nothing known of the rows but the sums in bins?"""
        return self.rows is None and self.sample is None

    @property
    def kept_bins(self) -> Pooled | None:
        """Those that stand for the rows, if it is `reduced`."""
        return self._made.get(1) if self.reduced else None

    @property
    def some(self) -> Rows:
        """The rows, or what stands for them: a sample, or else their bins."""
        return self.rows or self.sample or self.pooled().sample.as_rows()

    @property
    def sampled(self) -> Pool:
        """In memory, if only as a sample."""
        if self.rows is not None:
            return self
        n = float(self.some.count.sum())
        return replace(self, rows=self.sample, n=n, stream=None, sample=None, _made={})

    def _located(self, sites: Points) -> Points:
        """A bin's sites can lie just beyond the data, where a named start may not be defined."""
        inside = np.clip(sites.x, *np.transpose([(axis.low, axis.high) for axis in self.axes]))
        return replace(self.locate(replace(sites, x=inside)), x=sites.x)

    def pooling(self) -> tuple[Pooling, Points]:
        """For a likelihood that revisits the rows."""
        assert self.rows is not None
        if (grid := self.grid(1)) is None:
            pooling = Pooling.ties(
                self.rows, also=None if self.binnable else self.rows.points.inputs
            )
            return pooling, pooling.cells.points()
        pooling = Pooling.bins(self.rows, grid)
        return pooling, self._located(pooling.cells.points())

    def pooled(self, fineness: float | None = 1) -> Pooled:
        """Binned if the rows are many, unless `fineness` is None."""
        if fineness not in self._made:
            self._made[fineness] = self._pool(fineness)
        return self._made[fineness]

    def pooled_on(self, grid: Grid) -> Pooled:
        sample = occupied(grid, self.sums(grid)).sample(self.centre, self.family.bounds)
        return Pooled(replace(sample, points=self._located(sample.points)), grid)

    def _pool(self, fineness: float | None) -> Pooled:
        rows, bounds = self.rows, self.family.bounds
        if (grid := self.sample_grid(fineness)) is not None:
            return self.pooled_on(grid)
        assert rows is not None
        also = np.column_stack([rows.offset, *([] if self.binnable else [rows.points.inputs])])
        pooling = Pooling.ties(rows, self.centre, also)
        sample = pooling.cells.sample(self.centre, bounds)
        return Pooled(replace(sample, offset=take(rows.offset, pooling.first)), None)


def _for_predictor(k: int, batch: Batch) -> Rows:
    return batch.for_predictor(k).rows


def as_they_are(points: Points) -> Points:
    return points


def _sums(family: Family, grid: Grid, centre: float, batch: Batch) -> Array:
    return grid.sums(family.absorb(batch.rows), centre)


def centre_of(rows: Rows, family: Family) -> float:
    return float(rows.y.mean()) if family.linear else 0.0


def for_start(points: Points) -> Points:
    """With nothing but the covariates, the groups and what a start reads."""
    return Points(points.x, points.group, points.inputs, points.source)


def working_of(
    sample: Sample, family: Family, eta: Array, precision: Array | float = 1.0
) -> Working:
    """The sample's likelihood as least squares about the curve `eta`."""
    score, weight = family.derivatives(sample.y, sample.weight, eta + sample.offset)
    weight = np.maximum(weight, 1e-12 * weight.mean())
    scatter = sample.scatter / family.variance(family.link.inverse(eta + sample.offset))
    if family.dispersion is not None:
        scatter = np.zeros(len(eta))  # a constant of the likelihood, and maybe a huge one
    return Working(
        points=sample.points,
        eta=eta,
        z=eta + score / weight,
        weight=weight * precision,
        count=sample.count,
        scatter=scatter * precision,
        dispersion=family.dispersion,
    )
