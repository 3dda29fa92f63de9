"""A new observation's distribution: what is known of it, and the limits that families share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, ndtri, stdtrit

from ..arrays import Array


def quantile(degrees: float, share: Array | float) -> Array:
    """Of Student's t, or of the normal."""
    return np.asarray(ndtri(share) if np.isinf(degrees) else stdtrit(degrees, share))


class Tails(NamedTuple):
    """P(Y < y) and P(Y > y). Each is computed by itself, so that both tails keep their digits."""

    below: Array
    above: Array


class Predictive(NamedTuple):
    """What a fit knows of some new rows, on the response scale."""

    mean: Array
    variance: Array  # of that estimate
    noise: Array  # the dispersion over the row's weight
    degrees: float  # of freedom behind the dispersion

    def positive(self) -> tuple[Array, Array]:
        """Under a log link: the mean, and its squared relative error."""
        mean = np.clip(self.mean, 1e-100, 1e100)
        return mean, np.minimum(self.variance / mean**2, 1e12)


def count_limit(mean: Array, excess: Array, share: float) -> Array:
    """A quantile of the negative binomial whose variance is 1 + `excess` times its mean."""
    from scipy.stats import nbinom  # slow to import

    within, excess = np.clip(mean, 1e-12, 1e12), np.clip(excess, 1e-6, 1e6)
    return nbinom.ppf(share, within / excess, 1 / (1 + excess)) * np.maximum(mean / within, 1)


def share_limit(new: Predictive, relative: Array, share: float) -> Array:
    """A quantile of the beta distribution with the predictive mean and variance.

    A row's own variance is `relative` times the greatest that a share with its mean can have.
    """
    mean = np.clip(new.mean, 1e-12, 1 - 1e-12)
    greatest = mean * (1 - mean)
    doubt = new.variance / greatest
    precision = 1 / np.clip(relative + doubt * np.maximum(1 - relative, 0), 1e-12, 1 - 1e-3) - 1
    return betaincinv(precision * mean, precision * (1 - mean), share)
