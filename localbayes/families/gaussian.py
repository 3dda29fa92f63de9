"""Normal errors, and the squared residuals that their local variance is fitted to."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from ..arrays import Array
from ..records import Rows
from .base import Family, Likelihood, has_offset, without_offset
from .links import Log
from .predictive import Predictive, Tails, quantile


class Gaussian(Family):
    name = "gaussian"

    def loglik(self, y: Array, mean: Array, weight: Array, scale: float) -> Array:
        return -0.5 * (weight * (y - mean) ** 2 / scale + np.log(2 * np.pi * scale / weight))

    def tails(self, y: Array, mean: Array, weight: Array, scale: float) -> Tails:
        errors = (y - mean) * np.sqrt(weight / scale)
        return Tails(ndtr(errors), ndtr(-errors))

    def limit(self, new: Predictive, share: float) -> Array:
        spread = np.sqrt(new.noise + new.variance + new.between)
        return new.mean + quantile(new.degrees, share) * spread

    def absorb(self, rows: Rows) -> Rows:
        return without_offset(rows, y=rows.y - rows.offset) if has_offset(rows) else rows


class MeanSquares(Family):
    """Gamma with a log link, for mean squares near 1, weighted by half their freedom."""

    name = "mean squares"
    link = Log()

    def __init__(self, copies: int) -> None:
        self.copies = copies  # rows that share one mean square

    def likelihood(self, rows: Rows) -> Likelihood:
        return _SquaresLikelihood(self, rows)

    def variance(self, mean: Array) -> Array:
        return mean**2

    def loss(self, y: Array, eta: Array) -> Array:
        return 2 * (y / self.link.inverse(eta) + eta)

    def initial(self, y: Array, weight: Array) -> Array:
        return np.log((weight * y + 1) / (weight + 1))

    def derivatives(self, y: Array, weight: Array, eta: Array) -> tuple[Array, Array]:
        return weight * (y / self.link.inverse(eta) - 1), weight


class _SquaresLikelihood(Likelihood):
    family: MeanSquares

    def initial(self) -> Array:
        return np.zeros(len(self.rows.y))

    def dispersion(self, eta: Array, df: float) -> float:
        """Heavy tails make mean squares noisier than under normal errors."""
        rows = self.rows
        pearson = rows.mass @ (rows.y * np.exp(-eta) - 1) ** 2
        return max(float(pearson + 10) / (rows.count.sum() / self.family.copies + 6), 1.0)
