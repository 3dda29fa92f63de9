"""What all smooth terms share: the covariates that they read, and their cells."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, constant
from ..records import Points
from ..windows.axes import Axes, Axis, wrap
from ..windows.bins import edges_of, locate
from ..windows.margins import extended, fading
from .base import Placed, RowMap, Term

# Along each covariate, by their number: up to this many distinct values each is its own cell.
EXACT = {1: 2048, 2: 40_000}
# Beyond it, a row takes its bin's mean x. That leaves noise but, to first order, no bias.
BINS = {1: 1024, 2: 200}


@dataclass(frozen=True)
class Domain:
    """What one local(...) reads of the points."""

    covariates: tuple[int, ...]
    axes: Axes
    groups: int = 1
    stride: int = 1  # of its by= variable within `Points.group`
    factor: int | None = None  # the z of z:local(x)
    factor_centre: float = 0.0
    factor_unit: float = 1.0

    def view(self, points: Points) -> Points:
        """The term's own covariates, within one cycle, and its own groups."""
        whole = self.covariates == tuple(range(points.x.shape[1]))
        x = points.x if whole else points.x[:, self.covariates]
        x = wrap(x, [axis.period for axis in self.axes])
        grouped = self.groups > 1
        return Points.of(x, points.group // self.stride % self.groups if grouped else None)

    def multiplier(self, points: Points) -> Array:
        if self.factor is None:
            return constant(1.0, len(points))
        assert points.factors is not None
        return (points.factors[:, self.factor] - self.factor_centre) / self.factor_unit

    def pooled(self) -> Domain:
        return replace(self, groups=1)


@dataclass(frozen=True, kw_only=True)
class Smooth(Term):
    """A function of a `Domain`, in a basis that can be evaluated at its cells alone."""

    label: str
    domain: Domain
    departure: bool = False  # from a named start, to which it gives way outside the data
    optional: bool = True
    pooled: bool = False  # the rows are bins already, and are not binned again
    exact: bool = False  # they are not binned, however many they are
    cuts: tuple[float, ...] = ()  # further edges between bins, where there is fine detail

    @abstractmethod
    def basis(self, sites: Points) -> Array: ...

    def finer(self, sites: Points, score: Array, information: Array, scale: float) -> Smooth:
        """The term with a richer basis, if the cells' residual `score` asks for one."""
        return self

    def doubled(self) -> Smooth:
        """The same, for a fit that uses nearly all its columns."""
        return self

    def continued(self, axis: Axis, basis: Callable[[Array], Array], x: Array) -> Array:
        return (fading if self.departure else extended)(axis, basis, x)

    def columns(self, points: Points) -> Array:
        values = self.basis(self.domain.view(points))
        if self.domain.factor is not None:
            values *= self.domain.multiplier(points)[:, None]
        return values

    def edges(self, rows: int) -> list[Array] | None:
        """The bins along each covariate, or None where every distinct place is a cell."""
        axes, groups = self.domain.axes, self.domain.groups
        distinct = min(rows, groups * np.prod([float(axis.distinct) for axis in axes]))
        if self.pooled or self.exact or distinct <= EXACT.get(len(axes), np.inf) * min(groups, 4):
            return None
        bins = max(int(BINS[len(axes)] / max(groups / 4, 1) ** (1 / len(axes))), 64)
        return [np.union1d(edges_of(axis, bins), self.cuts) for axis in axes]

    def place(self, points: Points, count: Array) -> Placed:
        """Cells are in the order of group, then x."""
        own, factor = self.domain.view(points), self.domain.multiplier(points)
        if (edges := self.edges(len(own))) is None:
            order = np.lexsort([*own.x.T[::-1], own.group])
            keys = np.c_[own.group, own.x][order]
            fresh = np.r_[True, (keys[1:] != keys[:-1]).any(axis=1)]
            cell = np.empty(len(order), dtype=np.intp)
            cell[order] = np.cumsum(fresh) - 1
            return Placed(RowMap.of(cell, int(fresh.sum()), factor), own.take(order[fresh]))
        cell, size = own.group, 1
        for marks, x in zip(edges, own.x.T):
            cell, size = cell * len(marks) + locate(marks, x), size * len(marks)
        totals = np.bincount(cell, count)
        used = np.flatnonzero(totals)
        x = np.column_stack([np.bincount(cell, count * x)[used] for x in own.x.T])
        sites = Points.of(x / totals[used, None], used // size)
        return Placed(RowMap.of((np.cumsum(totals > 0) - 1)[cell], len(used), factor), sites)
