"""A density as a mixture of a few normal ones, fitted by EM with its size chosen by BIC."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..arrays import Array, log_sum, weighted_quantile

MOST_COMPONENTS = 5
_CELLS = 256  # into which many values are pooled
_PRIOR_ROWS = 2.0  # the weight of the prior that keeps a component from closing on a few values
_ROUNDS = 100
_SETTLED = 0.01  # a gain in log likelihood that ends the search


class Mixture(NamedTuple):
    """Each field is a column, with a row for each component."""

    share: Array
    mean: Array
    variance: Array

    def _logs(self, x: Array) -> Array:
        height = np.log(self.share) - np.log(2 * np.pi * self.variance) / 2
        return height - (x - self.mean) ** 2 / (2 * self.variance)

    def loss(self, errors: Array) -> Array:
        """Minus the log density."""
        return -log_sum(self._logs(errors))

    def pull(self, errors: Array) -> tuple[Array, Array]:
        """The first two derivatives of that."""
        logs, each = self._logs(errors), (errors - self.mean) / self.variance
        belongs = np.exp(logs - log_sum(logs))
        pull = (belongs * each).sum(axis=0)
        return pull, (belongs * (1 / self.variance - (each - pull) ** 2)).sum(axis=0)

    def tail(self, x: Array, side: float = 1, blur: Array | float = 0.0) -> Array:
        """The probability below x, or for a `side` of -1 above; `blur` adds to the variance."""
        return (self.share * ndtr(side * (x - self.mean) / np.sqrt(self.variance + blur))).sum(0)


def _pooled(x: Array, count: Array) -> tuple[Array, Array]:
    """In cells that are even near zero and widen in the tails."""
    if len(x) <= _CELLS:
        return x, count
    place = np.arcsinh(x)
    cell = ((place - place.min()) / (np.ptp(place) or 1) * (_CELLS - 1)).astype(int)
    total = np.bincount(cell, count)
    return np.bincount(cell, count * x)[total > 0] / total[total > 0], total[total > 0]


def _settle(mixture: Mixture, x: Array, count: Array, least: float) -> tuple[float, Mixture]:
    """The log likelihood and the estimate. The values have a spread of about 1."""
    size, before = len(mixture.share), -np.inf
    for _ in range(_ROUNDS):
        logs = mixture._logs(x)
        each = log_sum(logs)
        if abs((loglik := float(count @ each)) - before) < _SETTLED:
            break
        belongs, before = count * np.exp(logs - each), loglik
        rows = belongs.sum(axis=1, keepdims=True) + 1e-9
        mean = belongs @ x[:, None] / rows
        squares = (belongs * (x - mean) ** 2).sum(axis=1, keepdims=True)
        variance = (squares + _PRIOR_ROWS / size**2) / (rows + _PRIOR_ROWS)
        mixture = Mixture(rows / rows.sum(), mean, np.maximum(variance, least))
    return loglik, mixture


def fit_mixture(x: Array, count: Array, least: float) -> Mixture:
    """No component has a variance below `least`."""
    (x, count), n = _pooled(x, count), count.sum()
    one = np.ones((1, 1))
    loglik, best = _settle(Mixture(one, 0 * one, one), x, count, least)
    score = loglik
    for size in range(2, MOST_COMPONENTS + 1):
        even, steps = np.full((size, 1), 1 / size), np.arange(size)[:, None]
        side_by_side = Mixture(even, weighted_quantile(x, count, (steps + 0.5) / size), even**2)
        nested = Mixture(even, 0 * even, 9.0**steps / 3)
        found = (_settle(guess, x, count, least) for guess in (side_by_side, nested))
        loglik, mixture = max(found, key=lambda pair: pair[0])
        if (own := loglik - 1.5 * (size - 1) * np.log(n)) > score:
            score, best = own, mixture
        elif size > len(best.share) + 1:  # three even humps gain nothing from two components
            break
    return best
