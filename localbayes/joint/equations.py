"""One least squares problem: the terms' normal equations, with any repairs as further columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..arrays import Array
from ..terms.bases import Matrix
from ..terms.shapes import JUMP, Shapes, Track
from .averaging import Penalty
from .cross import Cross
from .layout import Layout, Normal
from .predictor import Inside
from .tables import Coupling, Tables


@dataclass(frozen=True, eq=False)
class Repair:
    """One place where the start may fail, with the windows that might describe the failure.

    The joint model holds it as one column, their posterior mean, whose prior precision is such
    that its coefficient comes out near 1.
    """

    track: Track
    shapes: Shapes
    weight: Array  # each window's share of that mean; what is left over is the doubt that it exists
    size: Array  # each window's coefficient, were it the right one
    precision: float
    probability: float
    evidence: float  # the log Bayes factor, with the search along its track paid for
    interval: Array  # (3, d) its location's 2.5%, 50% and 97.5% points

    @property
    def coef(self) -> Array:
        return self.weight * self.size

    @property
    def placing(self) -> float:
        """The degrees of freedom spent on its place and width, as far as it exists."""
        return float(self.weight @ (self.shapes.centre.shape[1] + (self.shapes.kind < JUMP)))

    @property
    def penalty(self) -> Penalty:
        return Penalty(np.ones((1, 1)), np.array([self.precision]))


@dataclass(frozen=True)
class Equations:
    layout: Layout
    tables: Tables
    normal: Normal  # of the terms alone
    _made: dict[object, Matrix] = field(default_factory=dict)

    def coupled(self, coupling: Coupling) -> Equations:
        columns, normal = self.layout.after(coupling.by_term), self.normal
        normal = replace(
            normal,
            gram=normal.gram - columns.T @ columns,
            moment=normal.moment - coupling.pull @ columns,
            total=normal.total - float(coupling.pull @ coupling.pull),
        )
        return Equations(self.layout, self.tables._replace(coupling=coupling), normal)

    def inner(self, j: int) -> Matrix:
        """The precision among term j's cells."""
        if ("inner", j) not in self._made:
            self._made["inner", j] = self.tables.inner(j)
        return self._made["inner", j]

    def values(self, repair: Repair) -> Array:
        """Its column, at the cells of its term."""
        if repair not in self._made:
            sites = self.layout.laid[repair.track.term].sites
            assert sites is not None
            self._made[repair] = repair.track.combined(repair.shapes, repair.coef, sites)
        return self._made[repair]

    def inside(self, repair: Repair) -> Inside:
        """The same inside the cells, if they are bins. No slope can stand for a jump."""
        if ("inside", repair) not in self._made:
            cells, coef = self.layout.laid[repair.track.term].cells, repair.coef
            assert cells.sites is not None
            own = partial(repair.track.combined, repair.shapes, coef * (repair.shapes.kind != JUMP))
            self._made["inside", repair] = Inside.of(own, own(cells.sites), cells)
        return self._made["inside", repair]

    def _with_terms(self, j: int) -> Cross:
        if j not in self._made:
            self._made[j] = self.layout.cross(self.tables, j)
        return self._made[j]

    def _with_repair(self, j: int, repair: Repair) -> Array:
        if (j, repair) not in self._made:
            self._made[j, repair] = self.tables.times(j, repair.track.term, self.values(repair))
        return self._made[j, repair]

    def cross(self, j: int, repairs: Sequence[Repair]) -> Cross:
        """(cells, columns) the cross-products of term j's cells with every column."""
        if not repairs:
            return self._with_terms(j)
        return self._with_terms(j).beside(np.array([self._with_repair(j, r) for r in repairs]).T)

    def extended(self, repairs: Sequence[Repair]) -> Normal:
        """The normal equations with a last column for each repair."""
        if not repairs:
            return self.normal
        size, terms = self.layout.size, np.array([r.track.term for r in repairs])
        gram, moment = np.pad(self.normal.gram, (0, len(terms))), np.zeros(len(terms))
        for j in np.unique(terms).tolist():
            own = np.flatnonzero(terms == j)
            values = np.array([self.values(repairs[k]) for k in own.tolist()])
            gram[size + own] = self.cross(j, repairs).after(values)
            moment[own] = values @ self.tables.score(j)
        gram[:size, size:] = gram[size:, :size].T
        return replace(self.normal, gram=gram, moment=np.r_[self.normal.moment, moment])
