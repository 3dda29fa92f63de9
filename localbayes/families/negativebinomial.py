"""Counts whose variance is mean + mean^2 / theta. A row of weight w is the mean of w of them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betaln, xlogy

from ..arrays import Array
from ..records import Rows
from .base import Family, Fault, Likelihood
from .estimated import Estimated, Unknowns
from .links import Log
from .poisson import Poisson, count_faults, count_tails
from .predictive import Predictive, Tails, count_limit, count_place

THETA = (1e-3, 1e6)  # at the upper limit the counts are Poisson's


@dataclass(frozen=True)
class NegativeBinomial(Family):
    theta: float = 1.0
    pools: bool = False  # they do if theta is held as it is
    name = "negativebinomial"
    link = Log()
    bounds = (0.0, np.inf)
    dispersion = 1.0
    exposed = True

    @property
    def params(self) -> dict[str, float]:
        return {"theta": self.theta}

    @property
    def plain(self) -> Family:
        return replace(self, pools=True)

    def faults(self, y: Array, weights: Array | None) -> Iterator[Fault]:
        return count_faults(y, weights)

    def initial(self, y: Array, weight: Array) -> Array:
        return Poisson().initial(y, weight)

    def derivatives(self, y: Array, weight: Array, eta: Array) -> tuple[Array, Array]:
        mean = self.link.inverse(eta)
        weight = weight / (1 + mean / self.theta)
        return weight * (y - mean), weight * mean

    def variance(self, mean: Array) -> Array:
        return mean + mean**2 / self.theta

    def deviance(self, y: Array, mean: Array) -> Array:
        apart = np.log1p(y / self.theta) - np.log1p(mean / self.theta)
        return 2 * (xlogy(y, y / mean) - (y + self.theta) * apart)

    def loss(self, y: Array, eta: Array) -> Array:
        return 2 * ((y + self.theta) * np.logaddexp(0, eta - np.log(self.theta)) - y * eta)

    def loglik(self, y: Array, mean: Array, weight: Array, scale: float) -> Array:
        events, size, odds = weight * y, weight * self.theta, mean / self.theta
        ways = -betaln(size, events + 1) - np.log(size + events)
        return ways + xlogy(events, odds) - (size + events) * np.log1p(odds)

    def tails(self, y: Array, mean: Array, weight: Array, scale: float) -> Tails:
        return count_tails(weight * y, weight * mean, mean / self.theta)

    def _moments(self, new: Predictive) -> tuple[Array, Array]:
        """The predictive mean and excess of variance, of the total count behind a row."""
        mean, relative = new.positive()
        return mean / new.noise, mean * ((1 + relative) / self.theta + relative / new.noise)

    def limit(self, new: Predictive, share: float) -> Array:
        return count_limit(*self._moments(new), share) * new.noise

    def place(self, new: Predictive, y: Array) -> Tails:
        return count_place(*self._moments(new), y / new.noise)

    def likelihood(self, rows: Rows) -> Likelihood:
        return Likelihood(self, rows) if self.pools else _WithTheta(self, rows)


@dataclass(frozen=True)
class _WithTheta(Estimated):
    family: NegativeBinomial

    def unknowns(self, eta: Array) -> Unknowns:
        # Far above the largest mean the likelihood is too flat to show the way back.
        guess = np.log([min(self.family.theta, 10 * self.family.link.inverse(eta).max())])
        return Unknowns(lambda own: NegativeBinomial(float(np.exp(own[0]))), guess, *np.log(THETA))

    def adjusted(self, eta: Array, mean: Array, spent: float) -> Array:
        own = self.family.loglik(self.rows.y, mean, self.rows.weight, 1)
        return own + spent / 2 * np.log1p(mean / self.family.theta)
