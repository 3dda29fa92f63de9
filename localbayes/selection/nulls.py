"""Drawing the sites' scores as they would be if the start were true."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..families.base import Family
from ..records import Sample
from ..windows.axes import Axes
from ..windows.patches import Patches

_ROWS_PER_VARIANCE = 90


class Errors:
    """Errors of any shape, with a variance that changes smoothly along x.

    Single rows get resampled residuals from a flexible fit, so that skewness and heavy tails are
    kept while a misfit of the start is not. Sums over pooled rows are normal. The variance
    comes from the start's leave-one-out residuals, and is estimated again in every replicate.
    """

    def __init__(
        self, sample: Sample, start: Array, leverage: Array, flexible: Array, axes: Axes
    ) -> None:
        self._sample, groups = sample, int(sample.points.group.max()) + 1
        share = (_ROWS_PER_VARIANCE * groups / sample.count.sum()) ** (1 / len(axes))
        share = max(share, 0.05 if len(axes) == 1 else 0.5) * np.sqrt(len(axes))
        patches = Patches.of(axes, share, 0, "epanechnikov", groups)
        self._features = patches.fitted_to(sample.points, sample.count, 1e-9).features(
            sample.points
        )
        level = np.average(sample.y, weights=sample.weight)
        rounding = 1e-13 * np.mean((sample.y - level) ** 2) + (1e-13 * level) ** 2 + 1e-100
        squares = (sample.squared_scores(start) + sample.squares[:, 0] * rounding) / sample.weight
        squares /= np.maximum(1 - leverage, 0.5) ** 2
        self.variance = self._smooth((squares * sample.count)[:, None])[:, 0]
        self._single = sample.count <= 1
        errors = (sample.weight * (sample.y - flexible) / np.sqrt(self.variance))[self._single]
        usable = len(errors) >= 20 and errors.std() > 1e-3
        self._pool = (errors - errors.mean()) / errors.std() if usable else None

    def _smooth(self, squares: Array) -> Array:
        """The variance of each site's score, from local means of the rows' squared errors."""
        local = self._features @ (self._features.T @ squares)
        overall = squares.sum(axis=0) / self._sample.count.sum()
        return self._sample.weight[:, None] * np.maximum(local, 1e-6 * overall)

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Array, Array | None]:
        """Scores (sites, size), and the variances that would be estimated from them."""
        sample = self._sample
        unit = rng.standard_normal((len(sample.y), size))
        if self._pool is not None:
            unit[self._single] = rng.choice(self._pool, (self._single.sum(), size))
        squares = unit**2
        pooled = ~self._single
        squares[pooled] += rng.chisquare(sample.count[pooled, None] - 1, (pooled.sum(), size))
        return np.sqrt(self.variance)[:, None] * unit, self._smooth(
            squares * (self.variance / sample.weight)[:, None]
        )


class Counts:
    """Poisson or binomial outcomes, with a dispersion."""

    def __init__(self, sample: Sample, family: Family, eta: Array, dispersion: float) -> None:
        self._weight, self._mean = sample.weight[:, None], family.link.inverse(eta)[:, None]
        self._poisson, self._dispersion = family.link.name == "log", dispersion
        self.variance = dispersion * sample.weight * family.link.slope(eta)

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Array, Array | None]:
        shape = (len(self._mean), size)
        if self._poisson:
            expected = np.minimum(self._weight * self._mean / self._dispersion, 1e15)
            return self._dispersion * (rng.poisson(expected, shape) - expected), None
        trials = np.maximum(self._weight.round(), 1)
        drawn = rng.binomial(trials.astype(np.int64), self._mean, shape) - trials * self._mean
        return drawn * np.sqrt(self._weight / trials), None


class Lifetimes(Counts):
    """For Cox, a row's exposure is part of its outcome, so the two are resampled together."""

    def __init__(self, sample: Sample, family: Family, eta: Array) -> None:
        super().__init__(sample, family, eta, 1.0)
        self._single = sample.count <= 1
        self._events = (sample.weight * sample.y)[self._single]
        expected = self.variance[self._single]
        self._expected = expected * self._events.sum() / max(expected.sum(), 1e-300)

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Array, Array | None]:
        scores, estimated = super().draw(size, rng)[0], np.tile(self.variance[:, None], size)
        if self._events.sum() >= 10:
            drawn = rng.integers(len(self._events), size=(len(self._events), size))
            estimated[self._single] = self._expected[drawn]
            scores[self._single] = self._events[drawn] - self._expected[drawn]
        return scores, estimated
