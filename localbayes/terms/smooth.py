"""What all smooth terms share: the covariates that they read, and their cells."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..arrays import Array, constant
from ..batches import Batch
from ..records import Points
from ..windows.axes import FADE, Axes, beyond, wrap
from ..windows.bins import edges_of
from .base import Term
from .bases import Basis, Which, basis_of
from .cells import Cells
from .detail import Residuals
from .placing import Bins, Distinct
from .priors import MixturePrior, constant_level

# Along each covariate, by their number: up to this many distinct values each is its own cell.
EXACT = {1: 2048, 2: 40_000}
# Beyond it there are so many bins, times a term's `fineness`.
BINS = {1: 1024, 2: 100}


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
        first, size = self.covariates[0], len(self.covariates)
        together = self.covariates == tuple(range(first, first + size))  # so nothing is copied
        x = points.x[:, first : first + size] if together else points.x[:, self.covariates]
        x = wrap(x, [axis.period for axis in self.axes])
        return Points.of(x, self.group(points) if self.groups > 1 else None)

    def group(self, points: Points) -> Array:
        return points.group // self.stride % self.groups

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
    smooth: bool = True  # if not, it has only its repairs
    repairs: tuple[str, ...] | None = None  # the kinds that it may have, if not all
    pooled: bool = False  # the rows are bins already, and are not binned again
    pooled_in: tuple[Array, ...] | None = None  # unless it is in those same bins, with these edges
    rows: float = 0  # how many there are to bin; with 0, none are binned
    fineness: float = 1.0
    cuts: tuple[float, ...] = ()  # further edges between bins, where there is fine detail

    @abstractmethod
    def _columns(self, sites: Points) -> Array: ...

    @abstractmethod
    def _combined(self, sites: Points, coef: Array) -> Array: ...

    @abstractmethod
    def _mixtures(self) -> list[MixturePrior]: ...

    @abstractmethod
    def _straight(self) -> Array: ...

    def mixtures(self) -> list[MixturePrior]:
        """The first column of z:local(x) is z itself, which has a prior of its own."""
        own = [constant_level(self.departure)] * (self.domain.factor is not None)
        return own * (self.domain.groups == 1) + (self._mixtures() if self.smooth else [])

    def straight(self) -> Array:
        return self._straight() if self.smooth else np.eye(self.size, 1 * (self.domain.groups == 1))

    def unrestricted(self) -> Smooth:
        return replace(self, smooth=True)

    @abstractmethod
    def finer(self, residuals: Residuals, df: Array) -> Smooth:
        """With a richer basis if that is worth a try, or else itself. `df` is by component."""

    @abstractmethod
    def coarsest(self) -> Smooth:
        """With its least basis, at the same cells."""

    @property
    @abstractmethod
    def may_hide(self) -> bool:
        """Could its prior have adapted to a few features? Not if it needed a far finer basis."""

    def _fade(self, sites: Points) -> Array:
        """A departure dies away outside the data, and leaves the start to extrapolate."""
        if not self.departure:
            return constant(1.0, len(sites))
        return np.exp(-((beyond(self.domain.axes, sites.x) / FADE) ** 2))

    def at_sites(self, sites: Points) -> Array:
        """Its columns, at points as it sees them."""
        values = self._columns(sites)
        return values * self._fade(sites)[:, None] if self.departure else values

    def combined(self, sites: Points, coef: Array) -> Array:
        """`at_sites` times the coefficients."""
        return self._combined(sites, coef) * self._fade(sites)

    def _at_some(self, sites: Points, which: Which) -> Array:
        return self.at_sites(sites.take(which))

    def basis(self, cells: Cells) -> Basis:
        assert cells.sites is not None
        return basis_of(partial(self._at_some, cells.sites), cells.size)

    def value(self, points: Points, coef: Array) -> Array:
        values = self.combined(self.domain.view(points), coef)
        return values if self.domain.factor is None else values * self.domain.multiplier(points)

    def columns(self, points: Points) -> Array:
        values = self.at_sites(self.domain.view(points))
        if self.domain.factor is not None:
            values *= self.domain.multiplier(points)[:, None]
        return values

    @cached_property
    def edges(self) -> list[Array] | None:
        """The bins along each covariate, or None where every distinct place is a cell."""
        axes, groups = self.domain.axes, self.domain.groups
        if self.pooled_in is not None:
            return list(self.pooled_in)
        distinct = min(self.rows, groups * np.prod([float(axis.distinct) for axis in axes]))
        if self.pooled or distinct <= EXACT.get(len(axes), np.inf) * min(groups, 4):
            return None
        bins = BINS[len(axes)] * self.fineness / max(groups / 4, 1) ** (1 / len(axes))
        return [np.union1d(edges_of(axis, max(int(bins), 64)), self.cuts) for axis in axes]

    @cached_property
    def _bins(self) -> Bins | None:
        """Where the axes list their few values, a bin for each saves sorting the rows."""
        axes, edges = self.domain.axes, self.edges
        listed = len(axes) <= 2 and all(axis.distinct == len(axis.values) for axis in axes)
        if edges is None and listed and not self.pooled:
            size = self.domain.groups * np.prod([axis.distinct for axis in axes])
            edges = [axis.values for axis in axes] if 2 * size < self.rows else None
        return None if edges is None else Bins(edges, self.domain.groups)

    def tally(self, batch: Batch) -> Array | Distinct:
        own, count = self.domain.view(batch.rows.points), batch.rows.count
        if self._bins is None:
            return Distinct.of(np.c_[own.group, own.x], count)
        return self._bins.tally(own, count, batch.made)

    def cells(self, tally: Array | Distinct) -> Cells:
        """They are in the order of group, then x."""
        domain, bins = self.domain, self._bins
        factor = None if domain.factor is None else domain.multiplier
        if isinstance(tally, Distinct):
            return Cells(tally.count, _Index(domain, tally.index), factor, tally.sites)
        assert bins is not None
        used, count, sites, spread = bins.occupied(tally)
        number = None if len(used) == len(tally) else np.cumsum(tally[:, 0] > 0) - 1
        index = _Index(domain, bins.index, number)
        cells = Cells(count, index, factor, sites, bins=bins, number=number)
        if not spread.any():
            return cells
        return replace(cells, spread=spread, beside=bins.beside(used), view=domain.view)


@dataclass(frozen=True)
class _Index:
    domain: Domain
    find: Callable[[Points], Array]
    number: Array | None = None  # each bin's cell, where some are empty

    def __call__(self, points: Points) -> Array:
        found = self.find(self.domain.view(points))
        return found if self.number is None else self.number.take(found)
