"""Cole and Green's (1992) growth charts: a Box-Cox power of the response is normal.

The predictors are the log of the median M, the log of the squared spread S, and the power L. The
normal score is ((y / M)^L - 1) / (L S), cut off where y would be 0 or infinite. Their
likelihood ignores the little that is cut off. One that did not could have S and L grow for ever.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import exprel, ndtr, ndtri

from ...arrays import Array
from ...records import Rows
from ..base import Fault
from ..links import Log
from ..predictive import Tails
from .base import MEAN, VARIANCE, Derivatives, MultiFamily, Role

# Under a negative power the far tail has no moments, so they are from a rule that stays out of it.
_NODES, _WEIGHTS = hermegauss(5)
_SKEWED = 0.6  # the size of L S up to which Cole and Green's information holds


def _spread(weight: Array, eta: Array) -> Array:
    return np.exp(np.clip(eta[1], -230, 230) / 2) / np.sqrt(weight)


def _reach(spread: Array, power: Array) -> Array:
    """The size of the normal score at which it is cut off."""
    return 1 / np.maximum(spread * np.abs(power), 0.025)


class BoxCox(MultiFamily):
    name = "lms"
    link = Log()
    bounds = (0.0, np.inf)
    roles = (MEAN, VARIANCE, Role("power", "power"))

    def faults(self, y: Array, weights: Array | None) -> Iterator[Fault]:
        yield (
            y <= 0,
            "An lms response is above zero. For others use family='gaussian' with "
            "variance='local', or family='gamma' with zero='~ 1'.",
        )

    def level(self, rows: Rows) -> float:
        return float(np.average(np.log(rows.y) - rows.offset, weights=rows.mass))

    def spread(self, rows: Rows, main: Array) -> float:
        return float(np.sqrt(np.average((np.log(rows.y) - main) ** 2, weights=rows.mass))) + 1e-7

    def guesses(self, rows: Rows, main: Array) -> list[float]:
        weight = np.average(rows.weight, weights=rows.count)
        return [float(np.log(weight * self.spread(rows, main) ** 2)), 0.0]

    def _score(self, y: Array, weight: Array, eta: Array) -> tuple[Array, Array, Array]:
        """The log of y over the median, the spread, and the normal score."""
        apart, spread = np.log(y) - eta[0], _spread(weight, eta)
        return apart, spread, apart * exprel(np.minimum(eta[2] * apart, 100)) / spread

    def density(self, y: Array, weight: Array, eta: Array) -> Array:
        apart, spread, z = self._score(y, weight, eta)
        normal = -z * z / 2 - np.log(np.sqrt(2 * np.pi) * spread * y)
        return normal + eta[2] * apart

    def slopes(self, y: Array, weight: Array, eta: Array) -> Derivatives:
        (apart, spread, z), power = self._score(y, weight, eta), eta[2]
        t = np.minimum(power * apart, 100)
        near = np.abs(t) < 1e-4
        bend = np.where(near, 0.5 + t / 3, (np.exp(t) - exprel(t)) / np.where(near, 1, t))
        score = [
            z * np.exp(t) / spread - power,
            (z * z - 1) / 2,
            apart - z * apart**2 * bend / spread,
        ]
        skew, half = np.clip(power * spread, -_SKEWED, _SKEWED), np.full(len(y), 0.5)
        blocks = {
            (0, 0): (1 + 2 * skew**2) / spread**2,
            (0, 1): skew / spread,
            (0, 2): -half,
            (1, 1): half,
            (1, 2): skew * spread / 2,
            (2, 2): 1.75 * spread**2,
        }
        return Derivatives(np.array(score), blocks)

    def sides(self, y: Array, weight: Array, eta: Array) -> Tails:
        _, spread, z = self._score(y, weight, eta)
        lost = ndtr(-_reach(spread, eta[2]))
        below, above = ndtr(z) - lost * (eta[2] > 0), ndtr(-z) - lost * (eta[2] < 0)
        return Tails(np.maximum(below, 0) / (1 - lost), np.maximum(above, 0) / (1 - lost))

    def moments(self, weight: Array, eta: Array) -> tuple[Array, Array]:
        spread, power = _spread(weight, eta), np.where(np.abs(eta[2]) < 1e-9, 1e-9, eta[2])
        lost = ndtr(-_reach(spread, power))
        z = ndtri(lost * (power > 0) + (1 - lost) * ndtr(_NODES)[:, None])
        logs = eta[0] + np.log1p(np.maximum(power * spread * z, 1e-15 - 1)) / power
        values, share = self.link.inverse(logs), _WEIGHTS / _WEIGHTS.sum()
        mean = share @ values
        return mean, share @ (values - mean) ** 2
