"""Correlated local levels (5.4): in two dimensions, the local Bayesian kriging of 7.4."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from ..arrays import Array, chunks
from ..engines.base import Evidence, LocalModel
from ..priors.marginal import normal_loglik, normal_variance
from ..records import Points, Sample
from ..windows.axes import Axes
from .base import Parts, standardised
from .local import Conditional, Hierarchical


def correlation(axes: Axes, first: Array, second: Array, reach: float) -> Array:
    """Matern's with smoothness 3/2. `reach` is its range, as a share of each covariate's."""
    total = np.zeros((len(first), len(second)))
    for j, axis in enumerate(axes):
        gap = (first[:, j, None] - second[:, j]) / axis.length
        total += (np.sin(np.pi * gap) / np.pi if axis.period else gap) ** 2
    distance = np.sqrt(3 * total) / reach
    return (1 + distance) * np.exp(-distance)


@dataclass(frozen=True)
class Kriging(Hierarchical):
    """Between the cells' midpoints, the level is the prior's conditional mean given theirs."""

    cells: LocalModel  # the same model, with each cell as a window
    midpoints: Points
    reach: float
    variance: Array  # (draws,) 1 / w0
    loading: Array  # (cells, cells): D^(1/2) times the eigenvectors of D^(1/2) R D^(1/2)
    values: Array  # their eigenvalues
    info: Array  # D
    score: Array  # (cells, draws) D (local estimate - start)
    degrees: float = np.inf
    highest_derivative = 0

    @classmethod
    def fit(
        cls,
        model: LocalModel,
        cells: LocalModel,
        midpoints: Points,
        evidence: Evidence,
        draws: Array,
        anchors: Sample,
        scale: float,
        strength: float | None,
    ) -> Kriging:
        """The range comes from the estimated start; w0 is estimated again for each draw."""
        info, score = evidence.info[:, 0, 0, 0], evidence.score[..., 0]
        root, ones = np.sqrt(info), np.ones(len(info))

        def at(log_reach: float, score: Array) -> tuple[Array, Array, Array, float]:
            shape = correlation(model.axes, midpoints.x, midpoints.x, np.exp(log_reach))
            values, vectors = np.linalg.eigh(shape * np.outer(root, root))
            values = np.maximum(values, 1e-13 * values[-1])[:, None]
            signal = values * (vectors.T @ (score / root[:, None])) ** 2 / scale
            if strength is None:
                variance = normal_variance(values, signal, ones)
            else:
                variance = np.full(score.shape[1], 1 / max(strength, 1e-9))
            loglik = normal_loglik(variance, values, signal, ones)[0]
            return variance, vectors * root[:, None], values[:, 0], float(loglik)

        def loss(log_reach: float) -> float:
            return -at(log_reach, score[:, :1])[3]

        spacing = min(h / axis.length for h, axis in zip(cells.window.h, model.axes))
        grid = np.linspace(np.log(spacing / 4), np.log(2), 8)
        best = int(np.argmin([loss(value) for value in grid]))
        bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        found = minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 1e-6}).x
        fitted = at(found, score)[:3]
        return cls(
            model, draws, anchors, scale, cells, midpoints, np.exp(found), *fitted, info, score
        )

    def surprise(self) -> float:
        """d' (prior covariance + D^-1)^-1 d, which takes the place of the sum of rho P0 in 8.2."""
        rotated = self.loading.T @ (self.score[:, 0] / self.info)
        return float(np.sum(rotated**2 / (1 + self.variance[0] * self.values)))

    def _chunks(self, points: Points, draws: int) -> list[slice]:
        return chunks(len(points), max(draws, len(self.info)))

    def _projected(self, points: Points) -> Array:
        return correlation(self.model.axes, points.x, self.midpoints.x, self.reach) @ self.loading

    def conditional(
        self, points: Points, axis: int, order: int, draws: Array, frozen: bool = False
    ) -> Conditional:
        variance, score = self.variance, self.score
        if frozen:
            variance, score = variance[:1], self.cells.evidence(self.midpoints, draws).score[..., 0]
        kept = variance / (1 + np.outer(self.values, variance))
        projected = self._projected(points)
        change = projected @ (kept * (self.loading.T @ (score / self.info[:, None])))
        spread = np.maximum(variance * (1 - projected**2 @ kept), 0)
        if frozen:  # a row's leverage is that of its cell, without the variation inside the cell
            spread = projected**2 @ (kept / self.values[:, None])
        mean = self._start_jet(points, 0, 0, draws) + change[..., None]
        noise = np.full(len(points), self.scale)
        return Conditional(mean, self.scale * spread[..., None, None], noise, None)

    @property
    def _noise_size(self) -> int:
        return len(self.info) + 1

    def _noise_paths(self, points: Points, axis: int, order: int, normal: Array) -> Array:
        loading = self._projected(points) / np.sqrt(
            self.values * (1 + self.variance[0] * self.values)
        )
        loading = np.c_[loading, np.full(len(points), 1e-9)]
        return standardised(normal @ loading.T, (loading**2).sum(axis=1))

    def parts(self, points: Points) -> Parts:
        """The start's weight is what is left when every cell's estimate moves by one."""
        evidence = self.model.evidence(points, self.draws[:1])
        start = self.model.start.values(points)[:, 0]
        info = np.where(evidence.rows > 0, evidence.info[:, 0, 0, 0], np.nan)
        response = (
            self.variance[0] / (1 + self.variance[0] * self.values) * self.loading.sum(axis=0)
        )
        taken = np.concatenate(
            [self._projected(points.take(c)) @ response for c in self._chunks(points, 1)]
        )
        return Parts(
            start, start + evidence.score[:, 0, 0] / info, np.clip(1 - taken, 0, 1), evidence.rows
        )
