"""Proportions (7.4). The response is the share of successes, and its weight the trials."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.special import betainc, gammaln, rel_entr, xlog1py, xlogy

from ..arrays import Array
from .base import Family, Fault, fractional
from .links import Logit
from .predictive import Predictive, Tails, share_limit

_EDGE = 1e-15


class Binomial(Family):
    name = "binomial"
    link = Logit()
    bounds = (0.0, 1.0)
    dispersion: float | None = 1.0
    remedy = "family='quasibinomial'"
    no_interval = "an outcome is a success or a failure"
    forms = ("plain", "cbind")

    def faults(self, y: Array, weights: Array | None) -> Iterator[Fault]:
        problem = "A binomial response is 0 or 1; for counts write cbind(successes, failures)."
        yield (y < 0) | (y > 1), problem
        if weights is None:
            yield fractional(y), f"{problem} Proportions need weights=, their trials."

    def initial(self, y: Array, weight: Array) -> Array:
        return self.link((weight * y + 0.5) / (weight + 1))

    def variance(self, mean: Array) -> Array:
        return np.maximum(mean * (1 - mean), _EDGE)

    def deviance(self, y: Array, mean: Array) -> Array:
        mean = np.clip(mean, _EDGE, 1 - _EDGE)
        return 2 * (rel_entr(y, mean) + rel_entr(1 - y, 1 - mean))

    def loss(self, y: Array, eta: Array) -> Array:
        return 2 * (np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta))) - y * eta)

    def loglik(self, y: Array, mean: Array, weight: Array, scale: float) -> Array:
        mean = np.clip(mean, _EDGE, 1 - _EDGE)
        ways = gammaln(weight + 1) - gammaln(weight * y + 1) - gammaln(weight * (1 - y) + 1)
        return ways + weight * (xlogy(y, mean) + xlog1py(1 - y, -mean))

    def tails(self, y: Array, mean: Array, weight: Array, scale: float) -> Tails:
        wins, losses = y * weight / scale, (1 - y) * weight / scale
        below = betainc(losses + 1, np.maximum(wins, _EDGE), 1 - mean)
        above = betainc(wins + 1, np.maximum(losses, _EDGE), mean)
        return Tails(np.where(y > 0, below, 0), np.where(y < 1, above, 0))


class QuasiBinomial(Binomial):
    """Shares whose variance is an estimated multiple of the binomial's. They need no trials."""

    name = "quasibinomial"
    dispersion = None
    remedy = no_interval = ""
    no_likelihood = "family='binomial' or 'beta'"

    def faults(self, y: Array, weights: Array | None) -> Iterator[Fault]:
        yield (
            (y < 0) | (y > 1),
            "A quasibinomial response is a share from 0 to 1; for counts write "
            "cbind(successes, failures).",
        )

    def limit(self, new: Predictive, share: float) -> Array:
        """A beta's, or an edge that a binomial share with this variance reaches as often."""
        edge = float(share > 0.5)
        reached = np.abs(1 - edge - new.mean) ** (1 / new.noise) > min(share, 1 - share)
        return np.where(reached, edge, share_limit(new, new.noise, share))
