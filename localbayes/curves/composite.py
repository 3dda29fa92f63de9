"""The paper's estimators for groups, made of each group's own."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..records import Points
from .base import Curve, Forwarding, Jet, Parts, WindowCurve, joined


@dataclass(frozen=True)
class Wrapper(Forwarding, WindowCurve):
    inner: WindowCurve

    def parts(self, points: Points) -> Parts:
        return self.inner.parts(points)


@dataclass(frozen=True)
class Atop(Wrapper):
    """Groups' departures, fitted with their common curve as an offset, added back to it."""

    common: Curve
    share: float  # of the common curve's degrees of freedom that this group answers for

    @property
    def df(self) -> float:
        return self.inner.df + self.share * self.common.df

    def jet(self, points: Points, axis: int = 0, order: int = 0) -> Jet:
        own = self.inner.jet(points, axis, order)
        return own._replace(mean=own.mean + self.common.jet(points.pooled(), axis, order).mean)

    def parts(self, points: Points) -> Parts:
        own, common = self.inner.parts(points), self.common.mean(points.pooled())
        return own._replace(start=own.start + common, local=own.local + common)


@dataclass(frozen=True)
class Borrowed(Wrapper):
    """The curve of all groups together, standing in for a group too thin to have its own."""

    doubt: float

    @property
    def df(self) -> float:
        return 0.0

    def jet(self, points: Points, axis: int = 0, order: int = 0) -> Jet:
        jet = self.inner.jet(points, axis, order)
        return jet._replace(cov=jet.cov + self.doubt * np.diag(np.arange(order + 1) == 0))


@dataclass(frozen=True)
class Grouped(Wrapper):
    """Independent curves, one for each group. `inner` is the one with fewest degrees."""

    curves: tuple[WindowCurve, ...]

    @classmethod
    def of(cls, curves: list[WindowCurve]) -> Grouped:
        return cls(
            min(curves, key=lambda curve: (curve.highest_derivative, curve.degrees)), tuple(curves)
        )

    @property
    def df(self) -> float:
        return sum(curve.df for curve in self.curves)

    def _split(self, points: Points) -> Iterator[tuple[Array, WindowCurve, Points]]:
        for group in np.unique(points.group):
            rows = np.flatnonzero(points.group == group)
            yield rows, self.curves[group], points.take(rows).pooled()

    def jet(self, points: Points, axis: int = 0, order: int = 0) -> Jet:
        split = list(self._split(points))
        return joined((c.jet(own, axis, order) for _, c, own in split), [s[0] for s in split])

    def parts(self, points: Points) -> Parts:
        split = list(self._split(points))
        return joined((curve.parts(own) for _, curve, own in split), [s[0] for s in split])

    def paths(
        self, points: Points, axis: int, order: int, size: int, rng: np.random.Generator
    ) -> Array:
        result, streams = np.empty((size, len(points))), rng.spawn(len(self.curves))
        for rows, curve, own in self._split(points):
            result[:, rows] = curve.paths(own, axis, order, size, streams[points.group[rows[0]]])
        return result

    def covariance(self, first: Points, second: Points) -> Array:
        result = np.zeros(len(first))
        for rows, curve, own in self._split(first):
            if (same := second.group[rows] == first.group[rows]).any():
                result[rows[same]] = curve.covariance(
                    own.take(same), second.take(rows[same]).pooled()
                )
        return result
