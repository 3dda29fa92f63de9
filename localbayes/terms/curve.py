"""A curve in one covariate: polynomials, and splines whose stiffness may change along it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import block_diag

from ..arrays import Array
from ..records import Points
from ..windows.axes import Axis
from ..windows.margins import bsplines, differences, powers, spline_at
from .base import Recipe
from .detail import MOST_WAVES, waves_needed
from .smooth import Domain, Smooth

INTERVALS = 30  # between knots, up to 1,000 rows; more only if the residuals ask for them
# Name, the order of the differences that are shrunk, and the strengths along the curve.
_SPLINES = (
    ("spline", 2, 1),
    ("adaptive spline", 2, 6),
    ("smoother spline", 3, 3),
    ("smoother adaptive spline", 3, 8),
)


@cache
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


@dataclass(frozen=True, kw_only=True)
class SmoothCurve(Smooth):
    """Its columns are a constant, low powers, and cubic B-splines."""

    intervals: float

    @classmethod
    def of(cls, domain: Domain, n: float, **options: Any) -> SmoothCurve:
        (axis,) = domain.axes
        growth = np.clip(n / 1000, 1, 1000) ** 0.1  # as a spline's best df grows with the rows
        intervals = min(INTERVALS * growth, max(1.5 * axis.distinct, 8))
        return cls(
            domain=domain, intervals=round(intervals) if axis.period else intervals, **options
        )

    @property
    def axis(self) -> Axis:
        return self.domain.axes[0]

    def _inside(self, x: Array) -> Array:
        splines = bsplines(self.axis.unit(x), self.intervals, bool(self.axis.period))
        return np.column_stack([np.ones(len(x)), powers(self.axis, x), splines])

    def at_sites(self, sites: Points) -> Array:
        return self.continued(self.axis, self._inside, sites.x[:, 0])

    def _combined(self, coef: Array, x: Array) -> Array:
        lead = 4 + bool(self.axis.period)
        spline = np.r_[coef[lead:], coef[lead : lead + 3]] if self.axis.period else coef[lead:]
        simple = coef[0] + powers(self.axis, x) @ coef[1:lead]
        return (simple + spline_at(self.axis.unit(x), self.intervals, spline))[:, None]

    def combined(self, sites: Points, coef: Array) -> Array:
        return self.continued(self.axis, partial(self._combined, coef), sites.x[:, 0])[:, 0]

    def recipes(self) -> list[Recipe]:
        axis, cyclic, recipes = self.axis, bool(self.axis.period), []
        lead, size = 4 + cyclic, math.ceil(self.intervals) + 3 * (not cyclic)
        pick = np.eye(lead + size)
        for name, order, count in _SPLINES:
            if axis.distinct < 2 * order - 1:
                continue
            free, held = differences(size, order, cyclic)
            transform = pick[:, lead:] @ np.c_[free, held]
            if count > 3:  # more knots can bear more changes of stiffness
                count = round(count * max(self.intervals / (2 * INTERVALS), 1) ** 0.5)
            patterns = np.pad(_profiles(held.shape[1], count, cyclic), ((0, 0), (free.shape[1], 0)))
            if axis.warp:  # on a bent scale, the splines no longer hold a line in x
                transform = np.c_[transform, pick[:, 1] * size * axis.warp]
                patterns = block_diag(patterns, 1.0)
            recipes.append(Recipe(name, transform, patterns))
            if (
                count == 1
            ):  # on a weak signal the others all turn into lines, with too narrow a band
                recipes.append(Recipe("rougher spline", transform, patterns, generous=True))
        simple = {3: "sine wave", 5: "two harmonics"} if cyclic else {2: "line", 3: "parabola"}
        simple |= {1: "constant"} if cyclic or self.domain.factor is not None else {}
        simple |= {} if cyclic else {4: "cubic"}
        return recipes + [
            Recipe.free(name, pick[:, :columns])
            for columns, name in simple.items()
            if columns <= axis.distinct + (cyclic and columns == 3)
        ]

    def straight(self) -> Array:
        size = 4 + math.ceil(self.intervals) + (1 if self.axis.period else 3)
        return np.eye(size, 1 if self.axis.period else 2)

    def doubled(self) -> Smooth:
        room = 2 * self.intervals <= min(MOST_WAVES, self.axis.distinct / 2)
        return replace(self, intervals=2 * self.intervals) if room else self

    def finer(self, sites: Points, score: Array, information: Array, scale: float) -> Smooth:
        needed = waves_needed(sites.x[:, 0], score, information, scale, self.intervals)
        return replace(self, intervals=needed) if needed > self.intervals else self
