"""The automatic starts: one shared basis, and the recipes that are tried on it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, product

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import block_diag, helmert

from ..arrays import Array
from ..records import Points
from ..windows.axes import Axes, Axis
from .margins import bsplines, differences, extended, frequencies, modes, powers
from .penalised import Recipe


def _profiles(size: int, count: int, cyclic: bool) -> Array:
    """`count` smooth bumps along the knots that sum to one: (count, size)."""
    place = np.arange(size) / (size - 1 + cyclic)
    if count == 1:
        return np.ones((1, size))
    if cyclic:
        return bsplines(place, count, cyclic).T
    degree = min(count - 1, 3)
    knots = np.arange(-degree, count + 1) / (count - degree)
    return BSpline.design_matrix(place, knots, degree).toarray().T


@dataclass(frozen=True)
class CurveBasis:
    """For one covariate: a constant, low powers, and cubic B-splines."""

    axis: Axis
    intervals: float

    def _inside(self, x: Array) -> Array:
        splines = bsplines(self.axis.unit(x), self.intervals, bool(self.axis.period))
        return np.column_stack([np.ones(len(x)), powers(self.axis, x), splines])

    def __call__(self, x: Array) -> Array:
        return extended(self.axis, self._inside, x[:, 0])

    def recipes(self) -> Iterator[Recipe]:
        """The first is the pilot, used wherever one cheap fit will do."""
        cyclic, distinct = bool(self.axis.period), self.axis.distinct
        lead, size = 4 + cyclic, math.ceil(self.intervals) + 3 * (not cyclic)
        pick = np.eye(lead + size)
        for name, order, count in (
            ("spline", 2, 1),
            ("adaptive spline", 2, 6),
            ("smoother spline", 3, 3),
            ("smoother adaptive spline", 3, 8),
        ):
            if distinct < 2 * order - 1:
                continue
            free, held = differences(size, order, cyclic)
            transform = pick[:, lead:] @ np.c_[free, held]
            patterns = np.pad(_profiles(held.shape[1], count, cyclic), ((0, 0), (free.shape[1], 0)))
            if self.axis.warp:  # on a bent scale, the splines no longer hold a line in x
                transform = np.c_[transform, pick[:, 1] * size * self.axis.warp]
                patterns = block_diag(patterns, 1.0)
            yield Recipe(name, transform, patterns)
            if (
                count == 1
            ):  # on a weak signal the others all turn into lines, with too narrow a band
                yield Recipe("rougher spline", transform, patterns, generous=True)
        simple = {1: "constant", 3: "sine wave", 5: "two harmonics"}
        for columns, name in (simple if cyclic else {2: "line", 3: "parabola", 4: "cubic"}).items():
            if columns <= distinct:
                yield Recipe(name, pick[:, :columns], np.zeros((0, columns)))


@dataclass(frozen=True)
class SurfaceBasis:
    """For several covariates: products of each one's `modes`, then each one's low powers."""

    axes: Axes
    index: Array  # (columns, d) the mode of each covariate in each product; 0 leaves it out

    @classmethod
    def of(cls, axes: Axes, n: float) -> SurfaceBasis:
        dimension = len(axes)
        growth = np.clip(n / 600, 1, 2000) ** (1 / (6 + dimension))
        radius = {2: 8.5, 3: 6.0, 4: 5.0, 5: 4.3}.get(dimension, 3.7) * growth
        limits = {1: max(10 * growth, radius), 2: radius}
        if dimension <= 4:
            limits[3] = {3: 4.7, 4: 3.5}.get(dimension, 0) * growth
        rows = [np.zeros(dimension, dtype=int)]
        for ways, limit in limits.items():
            waves = [
                k for k in product(range(1, int(limit) + 1), repeat=ways) if math.hypot(*k) <= limit
            ]
            for chosen, wave in product(combinations(range(dimension), ways), waves):
                if all(k < axes[j].distinct for j, k in zip(chosen, wave)):
                    rows.append(np.bincount(chosen, wave, dimension).astype(int))
        return cls(axes, np.array(rows))

    def __call__(self, x: Array) -> Array:
        products, simple = np.ones((len(self.index), len(x))), []
        for axis, column, index in zip(self.axes, x.T, self.index.T):
            values = extended(axis, partial(modes, axis, int(index.max())), column).T.copy()
            for row in np.flatnonzero(index):
                products[row] *= values[index[row] - 1]
            simple.append(extended(axis, partial(powers, axis), column)[:, :2].T)
        pairs = [a[0] * b[0] for a, b in combinations(simple, 2)]
        return np.ascontiguousarray(np.vstack([products, *simple, *pairs]).T)

    def recipes(self) -> Iterator[Recipe]:
        index, dimension = self.index, len(self.axes)
        used = index > 0
        ways = used.sum(axis=1)
        waves = np.column_stack(
            [np.r_[0, frequencies(a, k.max())][k] for a, k in zip(self.axes, index.T)]
        )
        pick = np.eye(len(index) + 2 * dimension + math.comb(dimension, 2))
        line = len(index) + 2 * np.arange(dimension)

        def recipe(name: str, keep: Array, patterns: list[Array]) -> Recipe:
            transform = pick[:, np.flatnonzero(keep)]
            table = np.array([p[keep] for p in patterns if p[keep].any()], dtype=float)
            for j, axis in enumerate(self.axes):
                if axis.warp:  # on a bent scale, the modes no longer hold a line in x
                    transform = np.c_[transform, pick[:, line[j]] * axis.warp]
                    table = block_diag(table, 1.0)
            return Recipe(name, transform, table, has_terms=True)

        def by_term(power: int, most: int) -> list[Array]:
            """Each main effect and interaction has its own size, and smoothness by covariate."""
            patterns = []
            for term in np.unique(used[(ways > 0) & (ways <= most)], axis=0):
                inside = (used == term).all(axis=1)
                patterns += [inside * (waves[:, j] / 1.5) ** power for j in np.flatnonzero(term)]
                patterns.append(inside * ((waves.sum(axis=1) == 0) | (ways > 1)))
            return patterns

        bending = np.maximum(waves, used) / 1.5
        curved = (ways > 1) | (waves.sum(axis=1) > 0)
        radial = [curved * (bending**2).sum(axis=1) ** power for power in (1, 2.5, 4)]
        along = [curved * bending[:, j] ** 5 for j in range(dimension)]
        yield recipe("additive with pairwise interactions", ways <= 2, by_term(4, 2))
        yield recipe("smoother pairwise interactions", ways <= 2, by_term(6, 2))
        yield recipe("additive", ways <= 1, by_term(4, 1))
        yield replace(recipe("selective additive", ways <= 1, by_term(5, 1)), selective=True)
        if dimension > 2:
            yield replace(
                recipe("selective interactions", ways <= 2, by_term(5, 2)), selective=True
            )
        yield recipe("joint surface", ways >= 0, radial + along)
        cycles = [line[j] + 1 for j, axis in enumerate(self.axes) if axis.period]
        for name, columns in (
            ("plane", np.r_[0, line, cycles].astype(int)),
            ("quadratic", np.r_[0, len(index) : len(pick)]),
        ):
            yield Recipe(name, pick[:, columns], np.zeros((0, len(columns))))


@dataclass(frozen=True)
class Basis:
    """The common curve's basis, then each group's departure from it, then any `extra` columns."""

    axes: Axes
    common: CurveBasis | SurfaceBasis
    groups: int
    extra: Callable[[Points], Array] | None = None
    extra_columns: int = 0

    @classmethod
    def of(cls, axes: Axes, n: float, groups: int = 1) -> Basis:
        if len(axes) > 1:
            return cls(axes, SurfaceBasis.of(axes, n), groups)
        # More rows can resolve more detail, unless x has few values.
        intervals = min(30 * np.clip(n / 1000, 1, 1000) ** 0.2, max(1.5 * axes[0].distinct, 8))
        return cls(
            axes, CurveBasis(axes[0], round(intervals) if axes[0].period else intervals), groups
        )

    @property
    def _departure_modes(self) -> int:
        return int(
            np.clip(240 // ((self.groups - 1) * len(self.axes)), 3, 24 // len(self.axes) + 2)
        )

    def __call__(self, points: Points) -> Array:
        parts = [self.common(points.x)]
        if self.groups > 1:
            contrast = helmert(self.groups).T[points.group] * np.sqrt(self.groups)
            shapes = [
                extended(axis, partial(modes, axis, self._departure_modes), column)
                for axis, column in zip(self.axes, points.x.T)
            ]
            departures = contrast[:, :, None] * np.hstack(shapes)[:, None, :]
            parts += [contrast, departures.reshape(len(points), -1)]
        if self.extra is not None:
            parts.append(self.extra(points))
        return np.hstack(parts) if len(parts) > 1 else parts[0]

    def recipes(self) -> list[Recipe]:
        recipes = list(self.common.recipes())
        if self.groups > 1:
            waves = np.concatenate([frequencies(a, self._departure_modes) for a in self.axes])
            patterns = np.tile([waves == 0, (waves / 1.5) ** 4], self.groups - 1)
            # Departures shrunk to nothing would leave a contrast's band no room for small ones.
            distinct = max(axis.distinct for axis in self.axes)
            kept = np.array([0.5, min(0.15 * (distinct - 2), 2.5)])[patterns.any(axis=1)]
            patterns = np.pad(patterns[patterns.any(axis=1)], ((0, 0), (self.groups - 1, 0)))
            recipes = [_widened(recipe, patterns, kept) for recipe in recipes]
        if self.extra is not None:
            recipes = [
                _widened(recipe, np.ones((1, self.extra_columns)), np.zeros(1))
                for recipe in recipes
            ]
        return recipes


def _widened(recipe: Recipe, patterns: Array, kept: Array) -> Recipe:
    """The recipe with the basis's next columns added, shrunk by patterns of their own."""
    held = recipe.patterns.any(axis=0)
    # Scaled so that one common strength is a fair first guess for both parts.
    reach = np.abs(recipe.transform[:, held]).max(axis=0) ** 2 / recipe.patterns.sum(axis=0)[held]
    old, added = recipe.patterns, patterns / (reach.sum() or 1)
    return replace(
        recipe,
        kept=np.r_[np.broadcast_to(recipe.kept, len(old)), kept],
        transform=block_diag(recipe.transform, np.eye(patterns.shape[1])),
        patterns=np.block(
            [
                [old, np.zeros((len(old), added.shape[1]))],
                [np.zeros((len(added), old.shape[1])), added],
            ]
        ),
    )
