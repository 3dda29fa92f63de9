"""The curves of by= groups, as departures from their common curve or from their own starts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import helmert

from ..arrays import Array
from ..records import Points
from ..windows.margins import frequencies, modes
from .base import Recipe
from .bases import ByGroup
from .cells import Cells
from .detail import waves_needed
from .flat import Flat, Levels
from .smooth import Domain, Smooth

_MODES = 26  # for each group, shared among the covariates
_COLUMNS = 400  # for all groups together, unless that leaves each under three modes
_OWN_STRENGTHS = 20  # groups, up to which each may be shrunk by a strength of its own
# Degrees of freedom that the groups' tilts and bends are never shrunk below. Departures shrunk
# to nothing would leave the band of a contrast no room for small ones.
_KEPT = (0.5, 2.5)


def group_levels(label: str, domain: Domain, points: Points, count: Array, centred: bool) -> Flat:
    """Columns for a level of each group's own, beside the intercept."""
    factor = None if domain.factor is None else domain.multiplier
    levels = Levels(domain.group, np.eye(domain.groups)[:, 1:], factor)
    return Flat.of(label, levels, points, count, centred)


@dataclass(frozen=True, kw_only=True)
class GroupCurves(Smooth):
    """Each group's `modes` of each covariate. Round a common curve they sum to zero."""

    count: int  # modes of each covariate

    @classmethod
    def of(cls, domain: Domain, departure: bool, **options: Any) -> GroupCurves:
        size = len(domain.axes)
        count = np.clip(_COLUMNS // (domain.groups * size), 3, _MODES // size + 1)
        options["optional"] = departure
        return cls(
            domain=domain,
            departure=departure,
            count=int(count),
            **options,
        )

    @cached_property
    def _coding(self) -> Array:
        groups = self.domain.groups
        return np.eye(groups) if self.departure else helmert(groups).T * np.sqrt(groups)

    @property
    def _waves(self) -> Array:
        waves = [frequencies(axis, self.count) for axis in self.domain.axes]
        return np.concatenate([[0] * self.departure, *waves])

    def _shapes(self, x: Array) -> Array:
        shapes = [
            self.continued(axis, partial(modes, axis, self.count), column)
            for axis, column in zip(self.domain.axes, x.T)
        ]
        return np.hstack([np.ones((len(x), int(self.departure))), *shapes])

    def at_sites(self, sites: Points) -> Array:
        products = self._coding[sites.group][:, :, None] * self._shapes(sites.x)[:, None, :]
        return products.reshape(len(sites), -1)

    def combined(self, sites: Points, coef: Array) -> Array:
        table = self._coding @ coef.reshape(len(self._coding.T), -1)
        return np.einsum("ij,ij->i", self._shapes(sites.x), table[sites.group])

    def _by_group(self, sites: Points) -> ByGroup:
        return ByGroup(self._coding, sites.group, self._shapes(sites.x))

    def basis(self, cells: Cells) -> ByGroup:
        assert cells.sites is not None
        return self._by_group(cells.sites)

    def times(self, points: Points, matrix: Array) -> Array:
        """Its `columns` times a matrix."""
        values = self._by_group(self.domain.view(points)).times(matrix)
        return (
            values
            if self.domain.factor is None
            else values * self.domain.multiplier(points)[:, None]
        )

    def recipes(self) -> list[Recipe]:
        axes, waves, curves = self.domain.axes, self._waves, self._coding.shape[1]
        shared = np.tile([waves == 0, (waves / 1.5) ** 4], curves)
        used, whole = shared.any(axis=1), np.eye(shared.shape[1])
        if not self.departure:
            distinct = max(axis.distinct for axis in axes)
            kept = np.minimum(_KEPT, [np.inf, 0.15 * (distinct - 2)])
            return [Recipe("group curves", whole, shared[used], kept[used])]
        recipes = [Recipe("spline in each group", whole, shared[used])]
        if curves <= _OWN_STRENGTHS:
            own = np.kron(np.eye(curves), np.maximum(waves / 1.5, 1) ** 4)
            recipes.append(Recipe("spline in some groups", whole, own, selective=True))
        return recipes

    def straight(self) -> Array:
        return np.eye(len(waves := np.tile(self._waves, self._coding.shape[1])))[:, waves == 0]

    def finer(self, sites: Points, score: Array, information: Array, scale: float) -> Smooth:
        most, needed = 2 * _COLUMNS // (self.domain.groups * len(self.domain.axes)), self.count
        for group in np.unique(sites.group) if most >= 2 * self.count else ():
            own = sites.group == group
            for x in sites.x[own].T:
                found = waves_needed(x, score[own], information[own], scale, self.count)
                needed = max(needed, min(int(found), most))
        return replace(self, count=needed) if needed > self.count else self
