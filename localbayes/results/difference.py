"""The curve at some rows against the curve at others: two groups, or a reference."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, finite_exp
from .posterior import Marginal, TargetPosterior, symmetric


@dataclass(frozen=True)
class Difference:
    """Row by row. As a `ratio` it is the exponential of a difference on the link scale."""

    first: TargetPosterior
    second: TargetPosterior
    ratio: bool = False

    def marginal(self) -> Marginal:
        a, b = self.first, self.second
        (first, slope_a), (second, slope_b) = a.linearised(), b.linearised()
        shared = slope_a[:, 0] * slope_b[:, 0] * a.curve.covariance(a.query.points, b.query.points)
        own = slope_a[:, 0] ** 2 * a.jet.cov[:, 0, 0] + slope_b[:, 0] ** 2 * b.jet.cov[:, 0, 0]
        variance = np.where(own - 2 * shared > 1e-12 * own, own - 2 * shared, 0)
        found = symmetric(first - second, variance, a.curve.degrees)
        if not self.ratio:
            return found
        mean = finite_exp(found.mean)
        return Marginal(mean, mean * found.sd, lambda share: finite_exp(found.at(share)))

    def _apart(self, size: int, seed: int) -> Array:
        a, b = (
            side.errors(size, np.random.default_rng(seed)) * np.sqrt(side.jet.cov[:, 0, 0])
            for side in (self.first, self.second)
        )
        return a - b

    def errors(self, size: int, rng: np.random.Generator) -> Array:
        """Standardised draws of the difference."""
        apart = self._apart(size, int(rng.integers(2**62)))
        spread = np.sqrt(np.mean(apart**2, axis=0))
        return apart / np.where(spread > 1e-7 * spread.max(), spread, np.inf)

    def draws(self, size: int, rng: np.random.Generator) -> Array:
        """On the link scale, or as a ratio."""
        mean = self.first.jet.mean[:, 0] - self.second.jet.mean[:, 0]
        draws = mean + self._apart(size, int(rng.integers(2**62)))
        return finite_exp(draws) if self.ratio else draws
