"""A curve whose overall level is less well known than its shape."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array

from ..arrays import Array
from ..records import Points
from .base import Forwarding, Jet, standardised


@dataclass(frozen=True)
class LooseLevel(Forwarding):
    """`inner` plus an independent error, the same at every point or in proportion to sigma(x)."""

    variance: float
    multiple: Callable[[Points], Array] | None

    def _sd(self, points: Points) -> Array:
        multiple = np.ones(len(points)) if self.multiple is None else self.multiple(points)
        return np.sqrt(self.variance * multiple)

    def mean(self, points: Points) -> Array:
        return self.inner.mean(points)

    def jet(self, points: Points, axis: int = 0, order: int = 0) -> Jet:
        jet = self.inner.jet(points, axis, order)
        cov = jet.cov.copy()
        cov[:, 0, 0] += self._sd(points) ** 2
        return jet._replace(cov=cov)

    def paths(
        self, points: Points, axis: int, order: int, size: int, rng: np.random.Generator
    ) -> Array:
        level = rng.spawn(1)[0].standard_normal((size, 1))  # which leaves `rng` as it was
        paths = self.inner.paths(points, axis, order, size, rng)
        if order:
            return paths
        own, sd = np.maximum(self.inner.jet(points).cov[:, 0, 0], 0), self._sd(points)
        return standardised(paths * np.sqrt(own) + level * sd, own + sd**2)

    def covariance(self, first: Points, second: Points) -> Array:
        return self.inner.covariance(first, second) + self._sd(first) * self._sd(second)

    def sum_variance(self, points: Points, weight: csc_array) -> Array:
        return self.inner.sum_variance(points, weight) + (weight @ self._sd(points)) ** 2
