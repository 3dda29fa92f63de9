"""Heavy-tailed errors (5.3): Student's t, with its scale and degrees of freedom estimated."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, gammaln, stdtr

from ..arrays import Array, weighted_quantile
from ..records import Rows
from .base import Family, Likelihood
from .gaussian import Gaussian
from .predictive import Predictive, Tails, chance, halved, quantile

DEGREES = (1.0, 200.0)
# The prior of the degrees is exp(-this / degrees). Without it, a curve through most of a few rows
# would pass for one with very heavy tails.
_HEAVY = 4.0
_SUMMARY = 2048  # residuals that the tails are fitted to
_LEAST = 0.8  # the share of the pilot's squared scale that closer fitting may leave
_MEDIAN_SQUARE = 0.455  # of a standard normal variable
_HALVINGS = 45
_HEAP = 0.25  # the most that one value of the response counts for, over all the others
_WILD = 8.0  # robust standard deviations, beyond which an error tells no more of the spread


class Scaled(Gaussian):
    """Errors that are not normal, with a squared scale of their own. Huber's fit goes first."""

    scale: float
    pools = False

    @property
    def pilot(self) -> Family | None:
        return Huber()

    @property
    def plain(self) -> Family:
        return Gaussian()

    def noise(self, scale: float) -> float:
        return self.scale


@dataclass(frozen=True)
class Student(Scaled):
    degrees: float = 4.0
    scale: float = 1.0  # squared
    name = "student"
    uneven = False

    @property
    def params(self) -> dict[str, float]:
        return {"df": self.degrees}

    def discount(self, squares: Array) -> Array:
        return self.degrees / (self.degrees + squares / self.scale)

    def tempered(self, squares: Array) -> Array:
        """A row's deviance, from its weighted squared residual."""
        return self.scale * (self.degrees + 1) * np.log1p(squares / (self.degrees * self.scale))

    def squares(self, y: Array, mean: Array, weight: Array) -> Array:
        return self.tempered(weight * (y - mean) ** 2)

    def loglik(self, y: Array, mean: Array, weight: Array, scale: float) -> Array:
        constant = gammaln((self.degrees + 1) / 2) - gammaln(self.degrees / 2)
        spread = np.log(np.pi * self.degrees * self.scale / weight)
        return constant - 0.5 * (spread + self.tempered(weight * (y - mean) ** 2) / self.scale)

    def tails(self, y: Array, mean: Array, weight: Array, scale: float) -> Tails:
        errors = (y - mean) * np.sqrt(weight / self.scale)
        return Tails(stdtr(self.degrees, errors), stdtr(self.degrees, -errors))

    def limit(self, new: Predictive, share: float) -> Array:
        own = quantile(self.degrees, share) ** 2 * new.noise
        curve = quantile(new.degrees, share) ** 2 * new.variance
        return new.mean + np.sign(share - 0.5) * np.sqrt(own + curve)

    def place(self, new: Predictive, y: Array) -> Tails:
        """The gap is parted between the row's error and the curve's so that both are as rare."""
        gap = np.abs(y - new.mean)
        own, curve = gap / np.sqrt(new.noise), gap / np.maximum(np.sqrt(new.variance), 1e-100)

        def beyond(angle: Array) -> Array:
            return chance(self.degrees, -own * np.cos(angle))

        def short(angle: Array) -> Array:
            return beyond(angle) < chance(new.degrees, -curve * np.sin(angle))

        tail = beyond(halved(short, np.zeros(len(y)), np.full(len(y), np.pi / 2), _HALVINGS))
        return Tails(*np.where(y < new.mean, (tail, 1 - tail), (1 - tail, tail)))

    def likelihood(self, rows: Rows) -> Likelihood:
        return StudentLikelihood(self, rows)


class Huber(Gaussian):
    """Its loss is convex, so the curve climbs a true peak before the t can write that off."""

    name = "huber"
    pools = False

    def likelihood(self, rows: Rows) -> Likelihood:
        return HuberLikelihood(self, rows)


def _median(values: Array, count: Array) -> float:
    return float(weighted_quantile(values, count, 0.5))


def _condensed(squares: Array, count: Array) -> tuple[Array, Array]:
    """At most `_SUMMARY` squared residuals that stand for all, pooled on the log scale."""
    if len(squares) <= _SUMMARY:
        return squares, count
    place = np.log(squares + 1e-6 * _median(squares, count) + 1e-300)
    cell = ((place - place.min()) / (np.ptp(place) or 1) * (_SUMMARY - 1)).astype(int)
    total = np.bincount(cell, count)
    return np.bincount(cell, count * squares)[total > 0] / total[total > 0], total[total > 0]


def fit_tails(squares: Array, count: Array, floor: float) -> Student:
    """The likeliest degrees of freedom and squared scale, from squared residuals."""
    squares, count = _condensed(np.maximum(squares, floor), count)
    share = count / count.sum()

    def scale_for(degrees: float) -> float:
        def excess(log_scale: float) -> float:
            return (degrees + 1) * share @ (squares / (degrees * np.exp(log_scale) + squares)) - 1

        return float(np.exp(brentq(excess, np.log(floor) - 1, np.log(squares.max()) + 1)))

    def slope(log_degrees: float) -> float:
        degrees = np.exp(log_degrees)
        tail = share @ np.log1p(squares / (degrees * scale_for(degrees)))
        prior = 2 * _HEAVY / degrees**2 / count.sum()
        return float(digamma((degrees + 1) / 2) - digamma(degrees / 2) - tail + prior)

    low, high = np.log(DEGREES)
    if slope(high) >= 0:
        degrees = DEGREES[1]
    else:
        degrees = DEGREES[0] if slope(low) <= 0 else np.exp(brentq(slope, low, high, xtol=1e-10))
    return Student(float(degrees), scale_for(degrees))


@dataclass(frozen=True)
class Robust(Likelihood):
    """A likelihood for the location that an outlier must not move, even at the outset."""

    def level(self) -> float:
        return _median(self.rows.y - self.rows.offset, self.rows.count)

    def initial(self) -> Array:
        return self.level() + self.rows.offset

    def squares(self, eta: Array) -> Array:
        return self.rows.weight * (self.rows.y - eta) ** 2

    def typical(self, squares: Array) -> float:
        """The median, in which a heap of equal responses counts for little: it has no spread."""
        cell, count = np.unique(self.rows.y, return_inverse=True)[1], self.rows.count
        heaps = np.bincount(cell, count)
        most = max(_HEAP * (count.sum() - heaps.max()), 1)
        return _median(squares, count * np.minimum(most / heaps, 1)[cell])

    def sigma(self, eta: Array) -> float:
        """From the median squared residual, or from the mean one if most are zero."""
        squares, count = self.squares(eta), self.rows.count
        typical = self.typical(squares) / _MEDIAN_SQUARE
        typical = typical if typical > 1e6 * self.floor() else np.average(squares, weights=count)
        return float(np.sqrt(max(typical, self.floor())))

    def for_variance(self, eta: Array) -> Likelihood:
        """Wild rows are drawn in, or they would be taken for a stretch of wide spread."""
        limit = _WILD * self.sigma(eta) / np.sqrt(self.rows.weight)
        tamed = eta + np.clip(self.rows.y - eta, -limit, limit)
        return Gaussian().likelihood(replace(self.rows, y=tamed))

    def floor(self) -> float:
        """The least squared residual that is more than rounding error."""
        spread, count = self.squares(self.initial()), self.rows.count
        typical = _median(spread, count) or np.average(spread, weights=count)
        return float(1e-14 * typical + (1e-14 * self.level()) ** 2) or 1e-30


@dataclass(frozen=True)
class HuberLikelihood(Robust):
    bend: float = 1.0  # the squared residual beyond which the loss is linear

    def updated(self, eta: Array, df: float) -> Likelihood:
        squares, count = self.squares(eta), self.rows.count
        typical = self.typical(squares) * count.sum() / max(count.sum() - df, 1)
        return replace(self, bend=max(4 * typical, self.floor()))

    def dispersion(self, misfit: None, df: float) -> float:
        return self.bend / 4 / _MEDIAN_SQUARE

    def loss(self, eta: Array) -> float:
        squares = self.squares(eta)
        linear = 2 * np.sqrt(self.bend * squares) - self.bend
        return float(self.rows.count @ np.where(squares < self.bend, squares, linear))

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        weight = self.rows.mass * np.sqrt(self.bend / np.maximum(self.squares(eta), self.bend))
        return weight * (self.rows.y - eta), weight


@dataclass(frozen=True)
class StudentLikelihood(Robust):
    """Least squares on eta + psi(r) / mean(psi'), whose variance is the estimator's."""

    family: Student
    steepness: float = 1.0  # mean(psi')
    least: tuple[float, float] = (0.0, 0.0)  # squared scale, and dispersion

    def after_pilot(self, eta: Array, spread: Array) -> tuple[Likelihood, Array]:
        """A curve through half the rows would leave no error at all, so the pilot sets a floor."""
        first = self.updated(eta, 0)
        least = _LEAST * first.family.scale, _LEAST * first.dispersion(first.misfit(eta), 0)
        return replace(self, least=least), eta

    def misfit(self, eta: Array) -> float:
        return float(self.rows.mass @ (self.plain(eta).y - eta) ** 2)

    def dispersion(self, misfit: float, df: float) -> float:
        left = max(float(self.rows.count.sum()) - df, 0.5)
        return max(misfit / left, self.least[1], self.floor())

    def updated(self, eta: Array, df: float) -> StudentLikelihood:
        squares, count = self.squares(eta), self.rows.count
        family = fit_tails(squares * count.sum() / max(count.sum() - df, 1), count, self.floor())
        family = replace(family, scale=max(family.scale, self.least[0]))
        discount = family.discount(squares)
        steepness = np.average(discount * (2 * discount - 1), weights=count)
        return replace(self, family=family, steepness=max(float(steepness), 0.1))

    def loss(self, eta: Array) -> float:
        share = self.family.degrees / (self.family.degrees + 1) / self.steepness
        return share * float(self.rows.count @ self.family.tempered(self.squares(eta)))

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        return self.rows.mass * (self.plain(eta).y - eta), self.rows.mass

    def plain(self, eta: Array) -> Rows:
        pull = self.family.discount(self.squares(eta)) * (self.rows.y - eta)
        return replace(self.rows, y=eta + pull / self.steepness)
