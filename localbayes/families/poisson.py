"""Counts (section 7). The response is a rate, and its weight the exposure."""

from __future__ import annotations

import numpy as np
from scipy.special import gammaln, xlogy

from ..arrays import Array
from ..records import Rows
from .base import Family, has_offset, without_offset
from .links import Log


class Poisson(Family):
    name = "poisson"
    link = Log()
    counts = True
    bounds = (0.0, np.inf)
    dispersion: float | None = 1.0
    remedy = "family='negativebinomial' or 'quasipoisson'"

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
        return weight * (xlogy(y, mean) - mean - gammaln(y + 1)) / scale

    def absorb(self, rows: Rows) -> Rows:
        if not has_offset(rows):
            return rows
        exposure = self.link.inverse(rows.offset)
        return without_offset(rows, y=rows.y / exposure, weight=rows.weight * exposure)


class QuasiPoisson(Poisson):
    """Counts whose variance is an estimated multiple of their mean."""

    name = "quasipoisson"
    dispersion = None
