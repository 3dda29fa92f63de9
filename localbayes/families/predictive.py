"""A new observation's distribution: what is known of it, and the limits that families share."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import betainc, betaincinv, ndtr, ndtri, stdtr, stdtrit

from ..arrays import Array


def quantile(degrees: float, share: Array | float) -> Array:
    """Of Student's t, or of the normal."""
    return np.asarray(ndtri(share) if np.isinf(degrees) else stdtrit(degrees, share))


def chance(degrees: float, x: Array) -> Array:
    """That such a variable lies below x."""
    return ndtr(x) if np.isinf(degrees) else stdtr(degrees, x)


def halved(short: Callable[[Array], Array], low: Array, high: Array, times: int) -> Array:
    """By bisection, the last value from `low` towards `high` that still falls `short`."""
    for _ in range(times):
        falls = short(middle := (low + high) / 2)
        low, high = np.where(falls, middle, low), np.where(falls, high, middle)
    return low


class Tails(NamedTuple):
    """P(Y < y) and P(Y > y). Each is computed by itself, so that both tails keep their digits."""

    below: Array
    above: Array

    def split(self, part: Array | float) -> Tails:
        """With that `part` of the probability of y itself counted below, and the rest above."""
        own = 1 - self.below - self.above
        own = np.where(own > 1e-12, own, 0)  # less is rounding error, which would hide a far tail
        return Tails(self.below + part * own, self.above + (1 - part) * own)

    def score(self) -> Array:
        """The normal quantile, of tails that add to 1. It stops just past 37."""
        least = np.clip(np.minimum(self.below, self.above), 1e-300, 0.5)
        return np.sign(self.above - self.below) * ndtri(least)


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


def _counts(mean: Array, excess: Array) -> tuple[Array, Array, Array]:
    """A negative binomial's size and excess, and a unit of counts in which it keeps its digits."""
    within, excess = np.clip(mean, 1e-12, 1e12), np.clip(excess, 1e-6, 1e6)
    return within / excess, excess, np.maximum(mean / within, 1)


def count_limit(mean: Array, excess: Array, share: float) -> Array:
    """A quantile of the negative binomial whose variance is 1 + `excess` times its mean."""
    from scipy.stats import nbinom  # slow to import

    size, excess, unit = _counts(mean, excess)
    return nbinom.ppf(share, size, 1 / (1 + excess)) * unit


def count_place(mean: Array, excess: Array, y: Array) -> Tails:
    """The place of y in the same."""
    size, excess, unit = _counts(mean, excess)
    counts = np.array([y / unit, y / unit + 1])
    some = np.maximum(counts, 1e-300)
    fewer = np.where(counts > 0, betainc(size, some, 1 / (1 + excess)), 0)
    reached = np.where(counts > 0, betainc(some, size, excess / (1 + excess)), 1)
    return Tails(fewer.mean(axis=0), reached.mean(axis=0))


def share_shapes(new: Predictive, relative: Array | float) -> tuple[Array, Array]:
    """Of the beta distribution with the predictive mean and variance.

    A row's own variance is `relative` times the greatest that a share with its mean can have.
    """
    mean = np.clip(new.mean, 1e-12, 1 - 1e-12)
    greatest = mean * (1 - mean)
    doubt = new.variance / greatest
    precision = 1 / np.clip(relative + doubt * np.maximum(1 - relative, 0), 1e-12, 1 - 1e-3) - 1
    return precision * mean, precision * (1 - mean)


def share_limit(new: Predictive, relative: Array, share: float) -> Array:
    return betaincinv(*share_shapes(new, relative), share)


def share_place(new: Predictive, relative: Array, y: Array) -> Tails:
    a, b = share_shapes(new, relative)
    return Tails(betainc(a, b, y), betainc(b, a, 1 - y))
