"""Counts (section 7). The response is a rate, and its weight the exposure."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.special import betainc, gammainc, gammaincc, gammaln, xlogy

from ..arrays import Array
from ..records import Rows
from .base import Family, Fault, fractional, has_offset, without_offset
from .links import Log
from .predictive import Predictive, Tails, count_limit, count_place


def count_faults(y: Array, weights: Array | None, whole: bool = True) -> Iterator[Fault]:
    yield y < 0, "Counts cannot be negative."
    if whole:
        yield (
            fractional(y) if weights is None else fractional(y) & fractional(y * weights),
            "Counts are whole numbers. For rates give the counts and exposure=, "
            "or use family='quasipoisson'.",
        )


def count_tails(y: Array, mean: Array, excess: Array) -> Tails:
    """Of the negative binomial whose variance is 1 + `excess` times its mean."""
    size, some = mean / excess, np.maximum(y, 1e-300)
    below = np.where(y > 0, betainc(size, some, 1 / (1 + excess)), 0)
    return Tails(below, betainc(y + 1, size, excess / (1 + excess)))


class Poisson(Family):
    name = "poisson"
    link = Log()
    counts = absorbs = exposed = True
    bounds = (0.0, np.inf)
    dispersion: float | None = 1.0
    remedy = "family='negativebinomial' or 'quasipoisson'"

    def faults(self, y: Array, weights: Array | None) -> Iterator[Fault]:
        return count_faults(y, weights, whole=self.dispersion is not None)

    def initial(self, y: Array, weight: Array) -> Array:
        # Half a count, drawn towards the overall rate, whatever the unit of exposure.
        rate = (weight @ y + 0.5) / weight.sum()
        return np.log((weight * y + 0.5) / (weight + 0.5 / rate))

    def variance(self, mean: Array) -> Array:
        return mean

    def deviance(self, y: Array, mean: Array) -> Array:
        return 2 * (xlogy(y, y / mean) - y + mean)

    def loss(self, y: Array, eta: Array) -> Array:
        return 2 * (self.link.inverse(eta) - y * eta)

    def loglik(self, y: Array, mean: Array, weight: Array, scale: float) -> Array:
        return weight * (xlogy(y, mean) - mean - gammaln(y + 1))

    def tails(self, y: Array, mean: Array, weight: Array, scale: float) -> Tails:
        events, expected = y * weight / scale, mean * weight / scale
        below = np.where(events > 0, gammaincc(np.maximum(events, 1e-300), expected), 0)
        return Tails(below, gammainc(events + 1, expected))

    def _moments(self, new: Predictive) -> tuple[Array, Array]:
        """The predictive mean and excess of variance; underdispersion is not modelled."""
        mean, relative = new.positive()
        return mean, new.noise - 1 + mean * relative

    def limit(self, new: Predictive, share: float) -> Array:
        return count_limit(*self._moments(new), share)

    def place(self, new: Predictive, y: Array) -> Tails:
        return count_place(*self._moments(new), y)

    def absorb(self, rows: Rows) -> Rows:
        if not has_offset(rows):
            return rows
        exposure = self.link.inverse(rows.offset)
        return without_offset(rows, y=rows.y / exposure, weight=rows.weight * exposure)


class QuasiPoisson(Poisson):
    """Counts whose variance is an estimated multiple of their mean."""

    name = "quasipoisson"
    no_likelihood = "family='negativebinomial' or 'tweedie'"
    dispersion = None

    def tails(self, y: Array, mean: Array, weight: Array, scale: float) -> Tails:
        """The negative binomial's with this variance, or with less than Poisson's a scaled one."""
        excess = scale / weight - 1
        wide, narrow = count_tails(y, mean, np.maximum(excess, 1e-6)), super().tails
        return Tails(*np.where(excess > 1e-6, wide, narrow(y, mean, weight, scale)))
