"""Pearson's dispersion, with each row weighted by what it can tell.

A row that expects almost nothing has a statistic that is nearly always 0 and very rarely huge,
and so tells almost nothing.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array

_CLASS = 0.02  # the width, in the log of the skewness, within which rows are pooled


@dataclass(frozen=True)
class Pearson:
    """For each row, or for each class of rows with much the same skewness."""

    count: Array
    squares: Array  # of the Pearson residuals
    skewness: Array  # squared, per unit dispersion
    crude: Array  # the sums of the squared residuals, and of their variances

    def __add__(self, other: Pearson) -> Pearson:
        count, squares = np.r_[self.count, other.count], np.r_[self.squares, other.squares]
        skewness = np.clip(np.r_[self.skewness, other.skewness], 1e-100, 1e100)
        own = np.floor(np.log(skewness) / _CLASS).astype(np.intp)
        sums = np.array(
            [np.bincount(own - own.min(), v) for v in (count, squares, count * skewness)]
        )
        count, squares, skewness = sums[:, sums[0] > 0]
        return Pearson(count, squares, skewness / count, self.crude + other.crude)

    def estimate(self, df: float) -> tuple[float, float]:
        """The dispersion, and the degrees of freedom behind it."""
        scale = max(float(self.crude[0] / self.crude[1]), 1e-12)
        for _ in range(3):
            worth = 1 / (1 + scale * self.skewness / 2)
            total = float(self.count @ worth)
            spent = df * float(self.count @ worth**2) / max(total, 1e-300)
            left = max(total - spent, total / 10, 1e-9)
            scale = max(float(worth @ self.squares) / left, 1e-12)
        return scale, left
