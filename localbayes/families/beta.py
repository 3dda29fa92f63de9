"""Shares strictly between 0 and 1, of variance mean (1 - mean) / (1 + precision).

A row's weight multiplies its precision. The rows do not pool, so under a window they are stood
in for by their working response.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betainc, betaln, digamma, expit, logit, zeta

from ..arrays import Array
from ..records import Rows
from .base import Family, Fault, Likelihood
from .estimated import Estimated, Unknowns
from .gaussian import Gaussian
from .links import Logit
from .predictive import Predictive, Tails, share_limit, share_place

PRECISIONS = (1e-2, 1e9)  # of a row of the mean weight; beyond, the likelihood loses its digits
_FURTHEST = 35.0  # on the logit scale, where a share is no longer told from 1


def shapes_of(eta: Array, precision: Array | float) -> tuple[Array, Array]:
    eta = np.clip(eta, -_FURTHEST, _FURTHEST)
    return precision * expit(eta), precision * expit(-eta)


def _log_density(y: Array, eta: Array, precision: Array | float) -> Array:
    a, b = shapes_of(eta, precision)
    return (a - 1) * np.log(y) + (b - 1) * np.log1p(-y) - betaln(a, b)


def _derivatives(y: Array, eta: Array, precision: Array | float) -> tuple[Array, Array]:
    a, b = shapes_of(eta, precision)
    slope = a * b / precision
    return slope * (logit(y) - digamma(a) + digamma(b)), slope**2 * (zeta(2, a) + zeta(2, b))


@dataclass(frozen=True)
class Beta(Family):
    precision: float = 1.0
    name = "beta"
    link = Logit()
    bounds = (0.0, 1.0)
    dispersion = 1.0
    pools = False

    @property
    def params(self) -> dict[str, float]:
        return {"precision": self.precision}

    @property
    def plain(self) -> Family:
        return Gaussian()

    def faults(self, y: Array, weights: Array | None) -> Iterator[Fault]:
        yield (y < 0) | (y > 1), "A beta response is a share of 1. Divide a percentage by 100."
        yield (
            (y == 0) | (y == 1),
            "A beta response is strictly between 0 and 1. For shares that reach either, use "
            "family='quasibinomial'.",
        )

    def initial(self, y: Array, weight: Array) -> Array:
        # Drawn a tenth of the way to the overall mean: a share near an edge has a huge logit.
        return logit(0.9 * y + 0.1 * (weight @ y) / weight.sum())

    def derivatives(self, y: Array, weight: Array, eta: Array) -> tuple[Array, Array]:
        score, information = _derivatives(y, eta, self.precision)
        return weight * score, weight * information

    def variance(self, mean: Array) -> Array:
        return np.maximum(mean * (1 - mean), 1e-300) / (1 + self.precision)

    def loss(self, y: Array, eta: Array) -> Array:
        return -2 * _log_density(y, eta, self.precision)

    def squares(self, y: Array, mean: Array, weight: Array) -> Array:
        """Measured from the mean that suits each row best, which lies between y and a half."""
        precision, best = weight * self.precision, np.zeros(len(y))
        for _ in range(60):
            score, information = _derivatives(y, best, precision)
            best += (step := np.clip(score / information, -1, 1))
            if np.abs(step).max() < 1e-8:
                break
        own = _log_density(y, best, precision) - self.loglik(y, mean, weight, 1)
        return 2 * np.maximum(own, 0)

    def loglik(self, y: Array, mean: Array, weight: Array, scale: float) -> Array:
        return _log_density(y, logit(mean), weight * self.precision)

    def tails(self, y: Array, mean: Array, weight: Array, scale: float) -> Tails:
        a, b = shapes_of(logit(mean), weight * self.precision)
        return Tails(betainc(a, b, y), betainc(b, a, 1 - y))

    def limit(self, new: Predictive, share: float) -> Array:
        return share_limit(new, new.noise / (new.noise + self.precision), share)

    def place(self, new: Predictive, y: Array) -> Tails:
        return share_place(new, new.noise / (new.noise + self.precision), y)

    def likelihood(self, rows: Rows) -> Likelihood:
        return _WithPrecision(self, rows)


@dataclass(frozen=True)
class _WithPrecision(Estimated):
    family: Beta

    def loss(self, eta: Array) -> float:
        rows = self.rows
        return -2 * float(
            rows.count @ _log_density(rows.y, eta, rows.weight * self.family.precision)
        )

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        rows = self.rows
        score, information = _derivatives(rows.y, eta, rows.weight * self.family.precision)
        return rows.count * score, rows.count * information

    def unknowns(self, eta: Array) -> Unknowns:
        limits = np.log(PRECISIONS) - np.log(np.average(self.rows.weight, weights=self.rows.count))
        guess = np.log([self.family.precision])
        return Unknowns(lambda own: Beta(float(np.exp(own[0]))), guess, *limits)

    def adjusted(self, eta: Array, mean: Array, spent: float) -> Array:
        precision = self.rows.weight * self.family.precision
        # The information is within a few percent of this, which costs far less.
        information = 1 + precision * self.family.link.slope(eta)
        return _log_density(self.rows.y, eta, precision) - spent / 2 * np.log(information)

    def plain(self, eta: Array) -> Rows:
        score, information = self.derivatives(eta)
        return replace(self.rows, y=eta + score / information, weight=information / self.rows.count)
