"""Normal errors, and the squared residuals that their local variance is fitted to."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from ..arrays import Array
from ..records import Rows
from .base import Family, Likelihood, has_offset, without_offset
from .gamma import Gamma
from .predictive import Predictive, Tails, chance, quantile


class Gaussian(Family):
    name = "gaussian"
    absorbs = uneven = True

    def loglik(self, y: Array, mean: Array, weight: Array, scale: float) -> Array:
        return -0.5 * (weight * (y - mean) ** 2 / scale + np.log(2 * np.pi * scale / weight))

    def tails(self, y: Array, mean: Array, weight: Array, scale: float) -> Tails:
        errors = (y - mean) * np.sqrt(weight / scale)
        return Tails(ndtr(errors), ndtr(-errors))

    def limit(self, new: Predictive, share: float) -> Array:
        spread = np.sqrt(new.noise + new.variance)
        return new.mean + quantile(new.degrees, share) * spread

    def place(self, new: Predictive, y: Array) -> Tails:
        errors = (y - new.mean) / np.sqrt(new.noise + new.variance)
        return Tails(chance(new.degrees, errors), chance(new.degrees, -errors))

    def absorb(self, rows: Rows) -> Rows:
        return without_offset(rows, y=rows.y - rows.offset) if has_offset(rows) else rows


class MeanSquares(Gamma):
    """For mean squares near 1, weighted by half their freedom."""

    name = "mean squares"

    def __init__(self, copies: int) -> None:
        self.copies = copies  # rows that share one mean square

    def likelihood(self, rows: Rows) -> Likelihood:
        return _SquaresLikelihood(self, rows)

    def initial(self, y: Array, weight: Array) -> Array:
        return np.log((weight * y + 1) / (weight + 1))


class _SquaresLikelihood(Likelihood):
    family: MeanSquares

    def initial(self) -> Array:
        return np.zeros(len(self.rows.y))

    def misfit(self, eta: Array) -> Array:
        rows = self.rows
        return np.array([np.sum(rows.mass * (rows.y * np.exp(-eta) - 1) ** 2), rows.count.sum()])

    def dispersion(self, misfit: Array, df: float) -> float:
        """Heavy tails make mean squares noisier than under normal errors."""
        return max(float((misfit[0] + 10) / (misfit[1] / self.family.copies + 6)), 1.0)
