"""Links, with the derivatives of their inverses."""

from __future__ import annotations

import numpy as np
from scipy.special import expit, logit

from ..arrays import Array, finite_exp

WEAK_PRECISION = 0.02  # of a prior on the link scale; keeps coefficients finite under separation


class Identity:
    name = "identity"

    def __call__(self, mean: Array) -> Array:
        return mean

    def inverse(self, eta: Array) -> Array:
        return eta

    def derivatives(self, eta: Array) -> list[Array]:
        """The first four derivatives of the inverse."""
        return [np.ones_like(eta)] + [np.zeros_like(eta)] * 3

    def slope(self, eta: Array) -> Array:
        return np.ones_like(eta)


class Log(Identity):
    name = "log"

    def __call__(self, mean: Array) -> Array:
        return np.log(mean)

    def inverse(self, eta: Array) -> Array:
        return finite_exp(eta)

    def derivatives(self, eta: Array) -> list[Array]:
        return [self.inverse(eta)] * 4

    def slope(self, eta: Array) -> Array:
        return self.inverse(eta)


class Logit(Identity):
    name = "logit"

    def __call__(self, mean: Array) -> Array:
        return logit(mean)

    def inverse(self, eta: Array) -> Array:
        return expit(eta)

    def derivatives(self, eta: Array) -> list[Array]:
        v, tilt = self.slope(eta), 1 - 2 * expit(eta)
        return [v, v * tilt, v * (1 - 6 * v), v * tilt * (1 - 12 * v)]

    def slope(self, eta: Array) -> Array:
        tail = np.exp(-np.minimum(np.abs(eta), 230))
        return tail / (1 + tail) ** 2


Link = Identity
