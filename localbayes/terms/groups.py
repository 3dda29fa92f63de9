"""The curves of by= groups, as departures from their common curve or from their own starts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag, helmert

from ..arrays import Array
from ..records import Points
from ..windows.margins import extended, mode_covariance, modes
from .bases import ByGroup
from .cells import Cells
from .detail import Residuals
from .flat import Flat, Levels
from .priors import PRIOR, Matern, MixturePrior, PriorShape, absence, factor_of
from .smooth import Domain, Smooth

_MODES = 24  # in the first basis of each group, shared among the covariates
_COLUMNS = 400  # for all groups together, unless that leaves each under three modes
_OWN_PRIORS = 20  # groups: up to so many have exact algebra, and beside a start a prior each
_FEW = 10  # groups, up to which it costs little to try them without their common curve
_MANY = 5  # curves under one prior, from which a feature of one cannot bend that prior


def group_levels(label: str, domain: Domain) -> Flat:
    """Columns for a level of each group's own. They sum to zero, and a contrast has length 1."""
    factor, size = None if domain.factor is None else domain.multiplier, domain.groups - 1
    levels = Levels(domain.group, helmert(domain.groups).T / np.sqrt(2), factor)
    return Flat(label, levels, np.zeros(size), np.ones(size))


@dataclass(frozen=True, kw_only=True)
class GroupCurves(Smooth):
    """Each group's level, and its `modes` of each covariate. Round a common curve they sum to 0."""

    detail: int = 1
    unrelated: bool = False  # there is no common curve

    @property
    def _alone(self) -> bool:
        return self.departure or self.unrelated

    @property
    def may_part(self) -> bool:
        """Could they do without their common curve?"""
        return self.smooth and not self._alone and self.domain.groups <= _FEW

    @cached_property
    def count(self) -> int:
        """The modes of each covariate."""
        size = len(self.domain.axes)
        first = np.clip(_COLUMNS // (self.domain.groups * size), 3, _MODES // size + 1)
        return int(first) * self.detail

    @cached_property
    def _coding(self) -> Array:
        groups = self.domain.groups
        return np.eye(groups) if self._alone else helmert(groups).T

    @property
    def _width(self) -> int:
        """The columns of one curve."""
        return 1 + self.count * len(self.domain.axes)

    @property
    def size(self) -> int:
        return self._coding.shape[1] * self._width

    def _waves(self, sites: Points) -> Array:
        waves = [
            extended(axis, partial(modes, axis, self.count), column)
            for axis, column in zip(self.domain.axes, sites.x.T)
        ]
        return np.hstack([np.ones((len(sites), 1)), *waves])

    def _columns(self, sites: Points) -> Array:
        products = self._coding[sites.group][:, :, None] * self._waves(sites)[:, None, :]
        return products.reshape(len(sites), -1)

    def _combined(self, sites: Points, coef: Array) -> Array:
        table = self._coding @ coef.reshape(-1, self._width)
        return np.einsum("ij,ij->i", self._waves(sites), table[sites.group])

    def _by_group(self, sites: Points) -> ByGroup:
        return ByGroup(self._coding, sites.group, self._waves(sites) * self._fade(sites)[:, None])

    def basis(self, cells: Cells) -> ByGroup:
        assert cells.sites is not None
        return self._by_group(cells.sites)

    def times(self, points: Points, matrix: Array) -> Array:
        """Its `columns` times a matrix."""
        values = self._by_group(self.domain.view(points)).times(matrix)
        return values * self.domain.multiplier(points)[:, None]

    @cached_property
    def _shapes(self) -> list[PriorShape]:
        """Of one curve. Its level is in them only where no flat term holds that."""
        axes, level = self.domain.axes, np.ones((1, 1)) * self.departure
        lines = [np.diag(np.arange(self.count) <= bool(axis.period)) / 3 for axis in axes]
        shapes = [PriorShape("a tilt", factor_of(block_diag(level, *lines)), PRIOR.line)]
        lengths = [v for v in PRIOR.length / 2 ** np.arange(10) if v * self.count > 1.2][-5:]
        for kernel in (Matern(3.5, length) for length in lengths):
            margins = [
                mode_covariance(kernel, self.count, cyclic)
                for cyclic in (bool(axis.period) for axis in axes)
            ]
            factor = factor_of(block_diag(level, *(margin[1:, 1:] for margin in margins)))
            mass, uneven = (1 - PRIOR.line) / len(lengths), kernel.length < PRIOR.length / 2
            shapes.append(PriorShape(kernel.name, factor, mass, kernel.slope, uneven))
        return shapes

    def _mixtures(self) -> list[MixturePrior]:
        shapes, curves, absent = self._shapes, self._coding.shape[1], absence(self.departure)
        if self._alone and curves <= _OWN_PRIORS:
            ends = range(0, self.size + 1, self._width)
            return [
                MixturePrior(f"group {g + 1}", slice(first, last), shapes, absent)
                for g, (first, last) in enumerate(zip(ends, ends[1:]))
            ]
        if curves > _OWN_PRIORS:
            own = slice(0, self.size)
            return [MixturePrior("the groups", own, shapes, absent, coding=self._coding)]
        shared = [shape._replace(factor=np.kron(np.eye(curves), shape.factor)) for shape in shapes]
        return [MixturePrior("the groups", slice(0, self.size), shared, absent)]

    def _straight(self) -> Array:
        lines = [(np.arange(self.count) == 0) & (not axis.period) for axis in self.domain.axes]
        chosen = np.concatenate([[self.departure], *lines])
        return np.eye(self.size)[:, np.tile(chosen, self._coding.shape[1])]

    def finer(self, residuals: Residuals, df: Array) -> Smooth:
        most, group = 2 * _COLUMNS / self.size * self.count, residuals.sites.group
        steps = max(
            residuals.along(j, group == g).doublings(self.count, most)
            for g in np.unique(group)
            for j in range(len(self.domain.axes))
        )
        return replace(self, detail=self.detail * 2**steps) if steps else self

    @property
    def may_hide(self) -> bool:
        """Nor if many groups share it, since a feature lies in one."""
        return self.detail <= 2 and self._coding.shape[1] < (
            _OWN_PRIORS + 1 if self._alone else _MANY
        )

    def coarsest(self) -> Smooth:
        return replace(self, detail=1)
