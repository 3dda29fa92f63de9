"""Pooling rows at sites: ties exactly, and many rows by bins.

A bin is replaced by a pair of sites per covariate, placed and valued so as to keep the mean and
covariance of its x and the slope of its y. Errors are then of second order in the bin width,
where a single site per bin would leave first-order noise.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations_with_replacement

import numpy as np

from ..arrays import Array, apply, chunks, constant, inverse_root, is_constant
from ..records import Points, Rows, Sample
from ..threads import in_parallel
from .axes import Axes, Axis

BINS = {1: 512, 2: 64, 3: 36}  # along each covariate, by their number
_LOOKUP = 1 << 16


def edges_of(axis: Axis, bins: int) -> Array:
    """Lower edges: a bin per value if there are few, else short in both rank and length."""
    if axis.distinct <= min(bins, len(axis.values)):
        return axis.values
    step = np.linspace(0, 1, bins, endpoint=False)
    by_length = axis.low + step[::2] * (axis.high - axis.low)
    x = np.union1d(axis.values, by_length)
    place = np.interp(x, axis.values, axis.shares) + axis.unit(x) * (axis.period is None)
    # Far values are cut off from the bulk, whose last bin they would otherwise stretch.
    typical = np.ptp(axis.quantile(np.array([0.05, 0.95])))
    far = axis.values[1:][np.diff(axis.values) > typical / 2]
    return np.union1d(np.interp(step * place[-1], place, x), far)


def locate(edges: Array, x: Array) -> Array:
    """Each value's bin. A table settles nearly all; binary search is ten times slower."""
    if len(x) < _LOOKUP or len(edges) < 3:
        return np.maximum(np.searchsorted(edges, x, side="right") - 1, 0)
    top = min(edges[-1], edges[0] + 20 * (edges[int(0.8 * len(edges))] - edges[0]))

    def slot(values: Array) -> Array:
        scaled = values - edges[0]
        scaled *= _LOOKUP / (top - edges[0])
        return np.clip(scaled, 0, _LOOKUP, out=scaled).astype(np.intp)

    marks = slot(edges)
    table = np.cumsum(np.bincount(marks, minlength=_LOOKUP + 1)) - 1
    table[marks] = -1
    found = table[slot(x)]
    unsure = np.flatnonzero(found < 0)
    found[unsure] = np.maximum(np.searchsorted(edges, x[unsure], side="right") - 1, 0)
    return found


@dataclass(frozen=True)
class Grid:
    """Bins over the covariates and groups. Its sums from chunks of rows simply add."""

    axes: Axes
    edges: tuple[Array, ...]
    groups: int

    @classmethod
    def of(cls, axes: Axes, groups: int = 1, fineness: float = 1) -> Grid:
        bins = BINS[len(axes)] * fineness / max(groups / 4, 1) ** (1 / len(axes))
        return cls(axes, tuple(edges_of(axis, int(bins)) for axis in axes), groups)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.groups, *map(len, self.edges))

    @property
    def sloped(self) -> list[int]:
        """The covariates that vary inside a bin."""
        return [
            j
            for j, (axis, edges) in enumerate(zip(self.axes, self.edges))
            if axis.distinct != len(edges) or not np.array_equal(edges, axis.values)
        ]

    def place(self, points: Points) -> tuple[Array, list[Array]]:
        """Each row's bin, and its offsets from the bin's corner."""
        cell, offsets = (points if self.groups > 1 else points.pooled()).group, []
        for j, edges in enumerate(self.edges):
            x = points.x[:, j]
            found = locate(edges, x)
            if j in self.sloped:
                offsets.append(x - edges[found])
            cell = found if is_constant(cell, 0) else cell * len(edges) + found
        return cell, offsets

    def sums(self, rows: Rows, centre: float) -> Array:
        def some(part: slice) -> Array:
            chunk = rows.take(part)
            return _sums(*self.place(chunk.points), math.prod(self.shape), chunk, centre)

        return reduce(np.add, in_parallel(some, chunks(len(rows.y), 8)))

    def corners(self) -> Points:
        group, *found = np.indices(self.shape).reshape(len(self.shape), -1)
        return Points.of(np.column_stack([e[k] for e, k in zip(self.edges, found)]), group)


def _sums(cell: Array, offsets: list[Array], size: int, rows: Rows, centre: float) -> Array:
    """For each cell: count, weight, the moments of (offsets, y), and `Sample.squares`."""

    def total(values: Array) -> Array:
        return np.bincount(cell, None if is_constant(values, 1) else values, size).astype(float)

    mass, y = rows.mass, rows.y - centre
    plain = is_constant(mass, 1)
    variables = [*offsets, y]
    weighted = variables if plain else [mass * v for v in variables]
    count = total(rows.count)
    first = [count if plain else total(mass), *map(total, weighted)]
    pairs = combinations_with_replacement(range(len(variables)), 2)
    second = [total(weighted[a] * variables[b]) for a, b in pairs]
    squares = [first[0], first[-1], second[-1]]
    if not is_constant(rows.weight, 1):
        twice = mass * rows.weight
        squares = [total(twice), total(twice * y), total(twice * y * y)]
    return np.column_stack([count, *first, *second, *squares])


@dataclass(frozen=True)
class BinSums:
    """The occupied cells' sums, turned into sites."""

    corners: Points
    sums: Array
    sloped: list[int]

    @property
    def copies(self) -> int:
        return max(2 * len(self.sloped), 1)

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """The mean and covariance of (offsets, y) in each cell."""
        size = len(self.sloped) + 1
        per_weight = self.sums[:, 2:-3] / self.sums[:, 1:2]
        mean, second = per_weight[:, :size], np.empty((len(per_weight), size, size))
        first, other = np.triu_indices(size)
        second[:, first, other] = second[:, other, first] = per_weight[:, size:]
        covariance = second - mean[:, :, None] * mean[:, None, :]
        covariance[np.abs(covariance) < 1e-13 * np.abs(second)] = 0  # only rounding is left
        return mean, covariance

    @cached_property
    def whitening(self) -> Array:
        return inverse_root(self.moments[1][:, :-1, :-1], 1e-6)

    def fan(self, level: Array, slopes: Array) -> Array:
        """Values at a cell's sites, from their mean (m, ...) and whitened slopes (m, k, ...)."""
        if not self.sloped:
            return level
        step = np.sqrt(len(self.sloped)) * slopes
        both = level[:, None] + np.concatenate([step, -step], axis=1)
        return both.reshape(-1, *level.shape[1:])

    def share(self, totals: Array) -> Array:
        """Each cell's total, divided evenly among its sites."""
        return np.repeat(totals / self.copies, self.copies, axis=0)

    def sample(self, centre: float, bounds: tuple[float, float]) -> Sample:
        """The sites, with a response kept inside its family's `bounds`."""
        mean, covariance = self.moments
        count, weight = self.sums[:, :2].T
        level = np.clip(mean[:, -1] + centre, *bounds)
        room = np.minimum(level - bounds[0], bounds[1] - level)[:, None]
        room = room / np.sqrt(max(len(self.sloped), 1))
        slopes = np.clip(apply(self.whitening, covariance[:, :-1, -1]), -room, room)
        variance = np.maximum(covariance[:, -1, -1], 0)
        left = np.maximum(variance - (slopes**2).sum(axis=1), 0)
        kept = np.divide(left, variance, out=np.zeros(len(left)), where=variance > 0)
        w2, w2y, w2yy = self.sums[:, -3:].T
        y = mean[:, -1]
        squares = np.c_[w2, (w2y - w2 * y) * kept, (w2yy - 2 * y * w2y + w2 * y * y) * kept]
        points = self.points()
        return Sample(
            points,
            np.clip(self.fan(level, slopes), *bounds),
            self.share(weight),
            self.share(count),
            constant(0.0, len(points)),
            self.share(weight * left),
            self.share(squares),
        )

    def points(self) -> Points:
        if not self.sloped:
            return self.corners
        mean, covariance = self.moments
        x = np.repeat(self.corners.x, self.copies, axis=0)
        x[:, self.sloped] += self.fan(mean[:, :-1], self.whitening @ covariance[:, :-1, :-1])
        return Points.of(x, np.repeat(self.corners.group, self.copies))


def occupied(grid: Grid, sums: Array) -> BinSums:
    """The cells of a grid that hold any rows."""
    used = np.flatnonzero(sums[:, 1] > 0)
    return BinSums(grid.corners().take(used), sums[used], grid.sloped)


@dataclass(frozen=True)
class Pooling:
    """The tie between rows and sites, for likelihoods that must revisit the rows."""

    cells: BinSums
    cell: Array  # (n,) each row's cell
    whitened: Array  # (n, k) each row's place in its cell

    @property
    def first(self) -> Array:
        """One row of each cell."""
        return np.unique(self.cell, return_index=True)[1]

    @classmethod
    def ties(cls, rows: Rows, centre: float = 0.0, also: Array | None = None) -> Pooling:
        """A site for each distinct x, group and row of `also`, in sorted order."""
        points = rows.points
        keys = np.column_stack([points.group, points.x, *([] if also is None else [also])])
        order = np.lexsort(keys.T[::-1])
        fresh = np.r_[True, (keys[order[1:]] != keys[order[:-1]]).any(axis=1)]
        cell = np.empty(len(order), dtype=np.intp)
        cell[order] = np.cumsum(fresh) - 1
        sums = _sums(cell, [], int(fresh.sum()), rows, centre)
        return cls(BinSums(points.take(order[fresh]), sums, []), cell, np.empty((len(cell), 0)))

    @classmethod
    def bins(cls, rows: Rows, grid: Grid) -> Pooling:
        place, offsets = grid.place(rows.points)
        sums = _sums(place, offsets, math.prod(grid.shape), rows, 0.0)
        cells = occupied(grid, sums)
        cell = (np.cumsum(sums[:, 1] > 0) - 1)[place]
        centred = np.reshape(offsets, (-1, len(cell))).T - cells.moments[0][cell, :-1]
        return cls(cells, cell, apply(cells.whitening[cell], centred))

    def total(self, values: Array) -> Array:
        """The sum of a column over each cell."""
        return np.bincount(self.cell, values, len(self.cells.sums))

    def gather(self, values: Array) -> Array:
        """Hand a column's total to the sites, each row favouring the sites nearest to it."""
        tilt = np.reshape(
            [self.total(values * t) for t in self.whitened.T], (-1, len(self.cells.sums))
        )
        return self.cells.fan(self.total(values), tilt.T) / self.cells.copies

    def spread(self, values: Array) -> Array:
        """Values at the sites, carried linearly to the rows."""
        by_cell = values.reshape(-1, self.cells.copies)
        result = by_cell.mean(axis=1)[self.cell]
        size = len(self.cells.sloped)
        for j, place in enumerate(self.whitened.T):
            slope = (by_cell[:, j] - by_cell[:, size + j]) / (2 * np.sqrt(size))
            result += slope[self.cell] * place
        return result


def grid_for(rows: Rows, axes: Axes, groups: int, fineness: float = 1) -> Grid | None:
    """The bins for these rows, or None where they would leave no fewer sites than rows."""
    dimension = len(axes)
    if dimension not in BINS:
        return None
    sites = 2 * dimension * (BINS[dimension] * fineness) ** dimension * min(groups, 4)
    distinct = groups * math.prod(axis.distinct for axis in axes)
    if len(rows.y) <= sites or (distinct <= sites and len(rows.y) <= 20 * sites):
        return None
    return Grid.of(axes, groups, fineness)
