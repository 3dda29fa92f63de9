"""Positive amounts whose standard deviation is in proportion to their mean."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betainc, betaincinv, gammainc, gammaincc, gammaln

from ..arrays import Array
from ..records import Rows
from .base import Family, Fault, has_offset, without_offset
from .links import Log
from .predictive import Predictive, Tails


def _shapes(new: Predictive) -> tuple[Array, Array]:
    """Of a new observation's own gamma variable, and of one for the error in its mean."""
    return 1 / new.noise, 1 / np.clip(new.variance / new.mean**2, 1e-8, 10)


@dataclass(frozen=True)
class Gamma(Family):
    """The shape is one over Pearson's dispersion, so the rows pool whatever it is."""

    shape: float = 1.0
    name = "gamma"
    link = Log()
    bounds = (0.0, np.inf)
    absorbs = exposed = True

    @property
    def params(self) -> dict[str, float]:
        return {"shape": self.shape}

    def with_scale(self, scale: float) -> Family:
        return replace(self, shape=1 / float(scale))

    def faults(self, y: Array, weights: Array | None) -> Iterator[Fault]:
        yield y <= 0, "A gamma response is above zero. For amounts with zeros use family='tweedie'."

    def initial(self, y: Array, weight: Array) -> Array:
        return np.log(np.maximum(y, 1e-100))

    def derivatives(self, y: Array, weight: Array, eta: Array) -> tuple[Array, Array]:
        return weight * (y / self.link.inverse(eta) - 1), weight * np.ones_like(eta)

    def variance(self, mean: Array) -> Array:
        return mean**2

    def deviance(self, y: Array, mean: Array) -> Array:
        return 2 * (y / mean - 1 - np.log(np.maximum(y / mean, 1e-300)))

    def loss(self, y: Array, eta: Array) -> Array:
        return 2 * (y / self.link.inverse(eta) + eta)

    def loglik(self, y: Array, mean: Array, weight: Array, scale: float) -> Array:
        shape = weight / scale
        return shape * (np.log(shape * y / mean) - y / mean) - np.log(y) - gammaln(shape)

    def tails(self, y: Array, mean: Array, weight: Array, scale: float) -> Tails:
        shape = weight / scale
        return Tails(gammainc(shape, shape * y / mean), gammaincc(shape, shape * y / mean))

    def limit(self, new: Predictive, share: float) -> Array:
        """A gamma variable over another, which stands for the error in the mean: an F."""
        own, other = _shapes(new)
        ratio = betaincinv(own, other, share) / np.maximum(
            betaincinv(other, own, 1 - share), 1e-100
        )
        return new.mean * ratio * other / own

    def place(self, new: Predictive, y: Array) -> Tails:
        own, other = _shapes(new)
        ratio = y / new.mean * own / other
        return Tails(betainc(own, other, ratio / (1 + ratio)), betainc(other, own, 1 / (1 + ratio)))

    def absorb(self, rows: Rows) -> Rows:
        if not has_offset(rows):
            return rows
        return without_offset(rows, y=rows.y / self.link.inverse(rows.offset))
