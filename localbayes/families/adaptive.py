"""Errors whose density is estimated from the residuals (5.3). The curve is still the mean."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Array
from ..records import Rows
from .base import Likelihood
from .mixture import Mixture, fit_mixture
from .predictive import Predictive, Tails, halved, quantile
from .standardised import MOST_SPENT, Learnt, Shaped, Standardised

_HALVINGS = 40


def _normal() -> Mixture:
    return Mixture(np.ones((1, 1)), np.zeros((1, 1)), np.ones((1, 1)))


@dataclass(frozen=True, eq=False)
class Adaptive(Shaped):
    density: Mixture = field(default_factory=_normal)  # of the errors over `scale` ** 0.5
    name = "adaptive"

    @property
    def title(self) -> str:
        size = len(self.density.share)
        return f"{self.name}, {'normal' if size == 1 else f'{size} normals'}"

    @property
    def _variance(self) -> float:
        share, mean, variance = self.density
        return float(np.sum(share * (variance + mean**2)))

    def noise(self, scale: float) -> float:
        return self.scale * self._variance

    def loglik(self, y: Array, mean: Array, weight: Array, scale: float) -> Array:
        return np.log(weight / self.scale) / 2 - self.density.loss(self.standard(y, mean, weight))

    def tails(self, y: Array, mean: Array, weight: Array, scale: float) -> Tails:
        errors = self.standard(y, mean, weight)
        return Tails(self.density.tail(errors), self.density.tail(errors, -1))

    def limit(self, new: Predictive, share: float) -> Array:
        """Of the mixture, blurred by the curve's own error. It lies between its components'."""
        unit = new.noise / self._variance
        blur = new.variance / unit
        each = self.density.mean + quantile(np.inf, share) * np.sqrt(self.density.variance + blur)
        low, high, times = each.min(axis=0), each.max(axis=0), _HALVINGS * (len(each) > 1)
        error = halved(lambda at: self.density.tail(at, blur=blur) < share, low, high, times)
        return new.mean + np.sqrt(unit) * error

    def place(self, new: Predictive, y: Array) -> Tails:
        unit = new.noise / self._variance
        errors, blur = (y - new.mean) / np.sqrt(unit), new.variance / unit
        return Tails(self.density.tail(errors, 1, blur), self.density.tail(errors, -1, blur))

    def likelihood(self, rows: Rows) -> Likelihood:
        return _OwnDensity(self, rows)


@dataclass(frozen=True)
class _OwnDensity(Standardised):
    family: Adaptive

    def centre(self, errors: Array) -> float:
        return float(np.average(errors, weights=self.rows.count))

    def learn(self, errors: Array, df: float) -> Learnt:
        # The steps of a rounded response are not humps: the curve would stick to one of them.
        steps, count = np.diff(np.unique(self.rows.y)), self.rows.count
        least = (steps.min() / np.median(self.spread)) ** 2 / 2 if len(steps) else 1.0
        middle = float(np.median(errors))  # far outliers take the mean away from all the others
        density = fit_mixture(errors - middle, count, float(least))
        density = density._replace(mean=density.mean + middle)
        variance = float(np.average(errors**2, weights=count))
        # These errors are of rows left out of the fit, so the curve's own error is among them.
        own = 1 - min(df / count.sum(), MOST_SPENT)
        proper = Mixture(density.share, density.mean * np.sqrt(own), density.variance * own)
        return Learnt(replace(self.family, density=proper), density, variance)
