"""Curves made of other curves."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..records import Points
from .base import Curve, Jet, Parts, joined


@dataclass(frozen=True)
class Wrapper(Curve):
    """Answers as `inner` does, except where a subclass says otherwise."""

    inner: Curve

    def __post_init__(self) -> None:
        for name in ("gamma", "degrees", "highest_derivative"):
            object.__setattr__(self, name, getattr(self.inner, name))

    @property
    def df(self) -> float:
        return self.inner.df

    def jet(self, points: Points, axis: int = 0, order: int = 0) -> Jet:
        return self.inner.jet(points, axis, order)

    def paths(
        self, points: Points, axis: int, order: int, size: int, rng: np.random.Generator
    ) -> Array:
        return self.inner.paths(points, axis, order, size, rng)

    def parts(self, points: Points) -> Parts:
        return self.inner.parts(points)

    def covariance(self, first: Points, second: Points) -> Array:
        return self.inner.covariance(first, second)


@dataclass(frozen=True)
class Guarded(Wrapper):
    """A curve with the user's window, whose band allows for its smoothing bias.

    The variance is the larger of its own and the automatic fit's, plus their squared gap.
    """

    reference: Curve

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "degrees", self.reference.degrees)

    def mean(self, points: Points) -> Array:
        return self.inner.mean(points)

    def jet(self, points: Points, axis: int = 0, order: int = 0) -> Jet:
        own, other = self.inner.jet(points, axis, order), self.reference.jet(points, axis, order)
        gap = own.mean - other.mean
        excess = np.maximum(np.einsum("mii->mi", own.cov - other.cov), 0)
        cov = other.cov + excess[..., None] * np.eye(order + 1) + gap[..., None] * gap[:, None]
        return own._replace(cov=cov)

    def paths(
        self, points: Points, axis: int, order: int, size: int, rng: np.random.Generator
    ) -> Array:
        return self.reference.paths(points, axis, order, size, rng)

    def covariance(self, first: Points, second: Points) -> Array:
        a, b = (self.inner.mean(p) - self.reference.mean(p) for p in (first, second))
        return self.reference.covariance(first, second) + a * b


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

    curves: tuple[Curve, ...]

    @classmethod
    def of(cls, curves: list[Curve]) -> Grouped:
        return cls(
            min(curves, key=lambda curve: (curve.highest_derivative, curve.degrees)), tuple(curves)
        )

    @property
    def df(self) -> float:
        return sum(curve.df for curve in self.curves)

    def _split(self, points: Points) -> Iterator[tuple[Array, Curve, Points]]:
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
        return np.zeros(len(first))


@dataclass(frozen=True)
class OnEdge(Wrapper):
    """For a response that is on the edge of its range in every row, such as all-zero counts.

    The estimate is that edge, and the band is the exact one for having seen no event at all.
    """

    eta: float
    one_count: float

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "gamma", True)

    def jet(self, points: Points, axis: int = 0, order: int = 0) -> Jet:
        mean, cov = (
            np.zeros((len(points), order + 1)),
            np.zeros((len(points), order + 1, order + 1)),
        )
        mean[:, 0], cov[:, 0, 0] = self.eta, 1e100
        return Jet.of(mean, cov)._replace(one_count=np.full(len(points), self.one_count))
