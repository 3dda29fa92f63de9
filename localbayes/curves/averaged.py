"""The automatic fit's posterior: one normal distribution over the features of all candidates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, chunks, scaled_root
from ..progress import track
from ..records import Points, Working
from ..starts.derivatives import along
from ..windows.axes import Axes, beyond
from ..windows.patches import Patches
from ..windows.sums import smooth
from ..windows.window import Neighbours, Window
from .base import Curve, Jet, Parts, joined, standardised


@dataclass(frozen=True)
class Averaged(Curve):
    """The curve is base(x) + features(x) @ coef: the starts' basis, then each window's patches."""

    axes: Axes
    base: Callable[[Points], Array]  # (m, 1)
    basis: Callable[[Points], Array]
    patches: tuple[Patches, ...]
    coef: Array
    cov: Array
    effective_df: float
    start_weight: float
    working: Working
    window: Window  # the leading one
    doubt: tuple[float, float]  # variances that scale the ignorance in gaps, and beyond the ends
    degrees: float = np.inf

    @property
    def df(self) -> float:
        return self.effective_df

    def _features(self, points: Points) -> Array:
        """The base, then the columns that `coef` multiplies."""
        local = [patches.features(points).toarray() for patches in self.patches]
        return np.hstack([self.base(points), self.basis(points), *local])

    def _derivatives(self, points: Points, axis: int, order: int) -> Array:
        return along(self._features, points, self.axes, np.eye(len(self.axes))[axis], order)

    def _chunks(self, points: Points, order: int = 0) -> list[slice]:
        return chunks(len(points), len(self.coef) * (8 if order else 1))

    def _ignorance(self, points: Points) -> Array:
        """Variance for what no candidate can know: the curve far from every data point."""
        void = np.max([axis.void(x) for axis, x in zip(self.axes, points.x.T)], axis=0)
        outside = beyond(self.axes, points.x) / 0.3
        in_gap = (np.maximum(void - 0.05, 0) / 0.3) ** 2
        return self.doubt[0] * in_gap + self.doubt[1] * outside**2 / (1 + outside)

    def start(self, points: Points) -> Array:
        basis = self.basis(points)
        return self.base(points)[:, 0] + basis @ self.coef[: basis.shape[1]]

    def mean(self, points: Points) -> Array:
        result = np.empty(len(points))
        for part in track(self._chunks(points), "Predicting"):
            chunk, first = points.take(part), len(self.coef)
            result[part] = self.start(chunk)
            for patches in self.patches[::-1]:
                first -= patches.size
                result[part] += patches.features(chunk) @ self.coef[first : first + patches.size]
        return result

    def jet(self, points: Points, axis: int = 0, order: int = 0) -> Jet:
        parts = track(self._chunks(points, order), "Predicting")
        return joined(self._jet(points.take(part), axis, order) for part in parts)

    def _jet(self, points: Points, axis: int, order: int) -> Jet:
        values = self._derivatives(points, axis, order)
        features = values[..., 1:]
        weighted = (features.reshape(-1, len(self.coef)) @ self.cov).reshape(features.shape)
        cov = np.einsum("mac,mbc->mab", weighted, features)
        per_length = (0.3 * self.axes[axis].length) ** -(2.0 * np.arange(order + 1))
        cov += self._ignorance(points)[:, None, None] * np.diag(per_length)
        return Jet.of(values[..., 0] + features @ self.coef, cov)

    @cached_property
    def _root(self) -> Array:
        return scaled_root(self.cov)

    def paths(
        self, points: Points, axis: int, order: int, size: int, rng: np.random.Generator
    ) -> Array:
        normal = rng.standard_normal((size, len(self.coef) + 1))
        result = np.empty((size, len(points)))
        for part in self._chunks(points, order):
            chunk = points.take(part)
            loading = self._derivatives(chunk, axis, order)[:, order, 1:] @ self._root.T
            far = np.sqrt(self._ignorance(chunk)) / (0.3 * self.axes[axis].length) ** order
            loading = np.c_[loading, far]
            result[:, part] = standardised(normal @ loading.T, (loading**2).sum(axis=1))
        return result

    def covariance(self, first: Points, second: Points) -> Array:
        a, b = self._features(first)[:, 1:], self._features(second)[:, 1:]
        return np.einsum("ij,ij->i", a @ self.cov, b)

    def parts(self, points: Points) -> Parts:
        """With `local` and `local_n` from the leading window."""
        working, rows = self.working, np.zeros(len(points))
        for block in Neighbours(working.points, working.count, self.window).blocks(points):
            rows[block.at] = block.kernel @ working.count[block.rows]
        local = np.where(rows > 0, smooth(working, self.window, points).fitted, np.nan)
        start = np.concatenate([self.start(points.take(part)) for part in self._chunks(points)])
        return Parts(start, local, np.where(rows > 0, self.start_weight, 1.0), rows)
