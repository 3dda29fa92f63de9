"""A surface in several covariates: products of each one's smoothest waves."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations, product
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..arrays import Array, chunks
from ..records import Points
from ..windows.margins import frequencies, modes, powers
from .base import Recipe
from .detail import waves_needed
from .smooth import Domain, Smooth

# The modes that a term may have on 600 rows: alone, in a pair and in a triple of covariates.
# They fall with the number of covariates, so that the columns stay at a few hundred.
_ALONE = 10
_PAIRS = {2: 8.5, 3: 6.0, 4: 5.0, 5: 4.3, 6: 3.7, 7: 3.7, 8: 3.7}
_TRIPLES = {3: 4.7, 4: 3.5}
_MOST_COLUMNS = 800
_SLOWEST = 1.5  # half-waves in the first mode that bends, whose penalty is taken as 1


@dataclass(frozen=True, kw_only=True)
class Surface(Smooth):
    """Its columns are products of each covariate's `modes`, then each one's low powers."""

    alone: tuple[float, ...]  # modes of each covariate's main effect
    paired: tuple[float, ...]  # the half-axes of the ellipse of modes in each interaction
    triple: float

    @classmethod
    def of(cls, domain: Domain, n: float, **options: Any) -> Surface:
        size = len(domain.axes)
        growth = float(np.clip(n / 600, 1, 2000) ** (1 / (6 + size)))
        return cls(
            domain=domain,
            alone=(_ALONE * growth,) * size,
            paired=(_PAIRS[size] * growth,) * size,
            triple=_TRIPLES.get(size, 0) * growth,
            **options,
        )

    @cached_property
    def index(self) -> Array:
        """(columns, d) the mode of each covariate in each product; 0 leaves it out."""
        axes = self.domain.axes
        rows = [np.zeros(len(axes), dtype=int)]
        for ways, limits in enumerate((self.alone, self.paired, (self.triple,) * len(axes)), 1):
            for chosen in combinations(range(len(axes)), ways):
                spans = [range(1, min(int(limits[j]) + 1, axes[j].distinct)) for j in chosen]
                for wave in product(*spans):
                    if math.hypot(*(k / limits[j] for j, k in zip(chosen, wave))) <= 1:
                        rows.append(np.bincount(chosen, wave, len(axes)).astype(int))
        return np.array(rows)

    def _modes(self, j: int, count: int, x: Array) -> Array:
        axis = self.domain.axes[j]
        return self.continued(axis, partial(modes, axis, count), x[:, j])

    def _simple(self, x: Array) -> list[Array]:
        """Each covariate's two lowest powers, then the products of their lines."""
        simple = [
            self.continued(axis, partial(powers, axis), column)[:, :2].T
            for axis, column in zip(self.domain.axes, x.T)
        ]
        return [*simple, *(a[0] * b[0] for a, b in combinations(simple, 2))]

    def at_sites(self, sites: Points) -> Array:
        products = np.ones((len(self.index), len(sites)))
        for j, index in enumerate(self.index.T):
            values = self._modes(j, int(index.max()), sites.x).T.copy()
            for row in np.flatnonzero(index):
                products[row] *= values[index[row] - 1]
        return np.ascontiguousarray(np.vstack([products, *self._simple(sites.x)]).T)

    def combined(self, sites: Points, coef: Array) -> Array:
        if self.index.shape[1] > 2:
            return super().combined(sites, coef)
        table, x = np.zeros(self.index.max(axis=0) + 1), sites.x
        table[tuple(self.index.T)] = coef[: len(self.index)]
        values = np.empty(len(x))
        for part in chunks(len(x), 8 * max(table.shape)):
            first, second = (self._modes(j, k - 1, x[part]) for j, k in enumerate(table.shape))
            across = table[0] + first @ table[1:]
            values[part] = across[:, 0] + np.einsum("ij,ij->i", across[:, 1:], second)
            values[part] += coef[len(self.index) :] @ np.vstack(self._simple(x[part]))
        return values

    def recipes(self) -> list[Recipe]:
        axes, index = self.domain.axes, self.index
        dimension, used = len(axes), index > 0
        ways = used.sum(axis=1)
        waves = np.column_stack(
            [np.r_[0, frequencies(a, k.max())][k] for a, k in zip(axes, index.T)]
        )
        pick = np.eye(len(index) + 2 * dimension + math.comb(dimension, 2))
        line = len(index) + 2 * np.arange(dimension)

        def recipe(
            name: str, keep: Array, patterns: list[Array], selective: bool = False
        ) -> Recipe:
            transform = pick[:, np.flatnonzero(keep)]
            table = np.array([p[keep] for p in patterns if p[keep].any()], dtype=float)
            for j, axis in enumerate(axes):
                if axis.warp:  # on a bent scale, the modes no longer hold a line in x
                    transform = np.c_[transform, pick[:, line[j]] * axis.warp]
                    table = block_diag(table, 1.0)
            return Recipe(name, transform, table, has_terms=True, selective=selective)

        def by_term(power: int, most: int) -> list[Array]:
            """Each main effect and interaction has its own size, and smoothness by covariate."""
            patterns = []
            for term in np.unique(used[(ways > 0) & (ways <= most)], axis=0):
                inside = (used == term).all(axis=1)
                patterns += [
                    inside * (waves[:, j] / _SLOWEST) ** power for j in np.flatnonzero(term)
                ]
                patterns.append(inside * ((waves.sum(axis=1) == 0) | (ways > 1)))
            return patterns

        bending = np.maximum(waves, used) / _SLOWEST
        curved = (ways > 1) | (waves.sum(axis=1) > 0)
        radial = [curved * (bending**2).sum(axis=1) ** power for power in (1, 2.5, 4)]
        along = [curved * bending[:, j] ** 5 for j in range(dimension)]
        recipes = [
            recipe("additive with pairwise interactions", ways <= 2, by_term(4, 2)),
            recipe("smoother pairwise interactions", ways <= 2, by_term(6, 2)),
            recipe("additive", ways <= 1, by_term(4, 1)),
            recipe("selective additive", ways <= 1, by_term(5, 1), selective=True),
            recipe("joint surface", ways >= 0, radial + along),
        ]
        if dimension > 2:
            recipes.append(recipe("selective interactions", ways <= 2, by_term(5, 2), True))
        cycles = [line[j] + 1 for j, axis in enumerate(axes) if axis.period]
        return [
            *recipes,
            Recipe.free("plane", pick[:, np.r_[0, line, cycles].astype(int)]),
            Recipe.free("quadratic", pick[:, np.r_[0, len(index) : len(pick)]]),
        ]

    def straight(self) -> Array:
        size = len(self.domain.axes)
        lines = [len(self.index) + 2 * j for j, a in enumerate(self.domain.axes) if not a.period]
        return np.eye(len(self.index) + 2 * size + math.comb(size, 2))[:, [0, *lines]]

    def _wider_pairs(self, x: Array, score: Array, information: Array, scale: float) -> Surface:
        """The interactions stretched along one covariate or all, if AIC clearly gains by it."""
        size, best, gain = len(self.paired), self, 10.0
        counts = [min(int(3 * k), a.distinct - 1) for k, a in zip(self.paired, self.domain.axes)]
        waves = [self._modes(j, count, x) for j, count in enumerate(counts)]
        statistics = {
            (a, b): ((waves[a].T * score) @ waves[b]) ** 2
            / (scale * (waves[a].T ** 2 * information) @ waves[b] ** 2 + 1e-300)
            for a, b in combinations(range(size), 2)
        }
        stretches = [1 + by * np.eye(size)[j] for j in range(size) for by in (0.5, 1, 2)]
        for stretch in [*stretches, np.full(size, 1.4), np.full(size, 2.0)]:
            paired, own, added = self.paired * stretch, 0.0, 0
            for (a, b), found in statistics.items():
                k, m = np.indices(found.shape) + 1
                new = np.hypot(k / self.paired[a], m / self.paired[b]) > 1
                new &= np.hypot(k / paired[a], m / paired[b]) <= 1
                own, added = own + found[new].sum() - 1.5 * new.sum(), added + new.sum()
            if own > gain and len(self.index) + added <= _MOST_COLUMNS:
                alone = np.maximum(self.alone, paired)
                best, gain = replace(self, paired=tuple(paired), alone=tuple(alone)), own
        return best

    def finer(self, sites: Points, score: Array, information: Array, scale: float) -> Smooth:
        alone = tuple(
            waves_needed(x, score, information, scale, now) for x, now in zip(sites.x.T, self.alone)
        )
        if alone != self.alone and len(self.index) + sum(alone) - sum(self.alone) <= _MOST_COLUMNS:
            return replace(self, alone=alone)
        return self._wider_pairs(sites.x, score, information, scale)
