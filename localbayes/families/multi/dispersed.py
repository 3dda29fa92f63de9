"""Families whose dispersion has terms of its own. Its logarithm is the second predictor."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from scipy.special import digamma, expit, zeta

from ...arrays import Array, finite_exp
from ...records import Rows
from ..base import Family, Fault
from ..beta import Beta, shapes_of
from ..gamma import Gamma
from ..gaussian import Gaussian
from ..negativebinomial import NegativeBinomial
from ..poisson import Poisson
from ..predictive import Tails
from ..student import Student
from .base import MEAN, VARIANCE, Derivatives, MultiFamily, Role

_TAILS = 10.0  # the degrees of freedom round which the prior of Student's lies
_TABLE = np.linspace(-8, 8, 65)  # of the log mean and the log size of a negative binomial


class Dispersed(MultiFamily):
    """A family of one predictor, with its parameters given row by row."""

    roles: tuple[Role, ...] = (MEAN, VARIANCE)
    relative = True  # does a dispersion act on a row as one over a weight does?

    def __init__(self, base: Family) -> None:
        self._base, self.name, self.link = base, base.name, base.link
        self.bounds, self.exposed = base.bounds, base.exposed

    @property
    def base(self) -> Family:
        return self._base

    def faults(self, y: Array, weights: Array | None) -> Iterator[Fault]:
        return self.base.faults(y, weights)

    def given(self, eta: Any) -> tuple[Family, Any]:
        """The base family and its scale, at the other predictors."""
        return self.base, finite_exp(eta[1])

    def log_zero(self, weight: Array, eta: Array) -> Array:
        """The log probability of a zero, with all its digits where that is nearly certain."""
        return np.full(eta.shape[1], -np.inf)

    def _mean(self, eta: Array) -> Array:
        return self.link.inverse(eta[0])

    def needs(self, role: Role, y: Array) -> dict[str, Array]:
        return {"a count above zero": y > 0} if self.discrete else {}

    def level(self, rows: Rows) -> float:
        return self.base.likelihood(rows).level()

    def _squares(self, rows: Rows, main: Array) -> float:
        """The mean squared Pearson residual, at unit dispersion."""
        mean, family = self.link.inverse(main), self.given(np.zeros(3))[0]
        squares = rows.mass * (rows.y - mean) ** 2 + (0 if rows.scatter is None else rows.scatter)
        least = (1e-14 * np.abs(mean).max()) ** 2 if self.linear else self.least
        found = np.sum(squares / family.variance(mean)) / rows.count.sum()
        return float(max(found, least)) or 1e-30

    def guesses(self, rows: Rows, main: Array) -> list[float]:
        return [float(np.log(self._squares(rows, main)))]

    def spread(self, rows: Rows, main: Array) -> float | None:
        weight = np.average(rows.weight, weights=rows.count)
        return float(np.sqrt(self._squares(rows, main) / weight)) if self.linear else None

    def density(self, y: Array, weight: Array, eta: Array) -> Array:
        family, scale = self.given(eta)
        return family.loglik(y, self._mean(eta), weight, scale)

    def sides(self, y: Array, weight: Array, eta: Array) -> Tails:
        family, scale = self.given(eta)
        return family.tails(y, self._mean(eta), weight, scale)

    def moments(self, weight: Array, eta: Array) -> tuple[Array, Array]:
        (family, scale), mean = self.given(eta), self._mean(eta)
        return mean, scale * family.variance(mean) / weight


class DispersedGaussian(Dispersed):
    serial = True
    orthogonal, least = True, 0.0

    def slopes(self, y: Array, weight: Array, eta: Array) -> Derivatives:
        precision, errors = weight * finite_exp(-eta[1]), y - eta[0]
        score = np.array([precision * errors, (precision * errors**2 - 1) / 2])
        return Derivatives(score, {(0, 0): precision, (1, 1): np.full(len(y), 0.5)})


class DispersedStudent(Dispersed):
    """The dispersion is the squared scale. The third predictor is the log of the tails' df."""

    roles = (MEAN, VARIANCE, Role("tails"))
    orthogonal, least = True, 0.0

    def given(self, eta: Any) -> tuple[Family, Any]:
        scale: Any = finite_exp(eta[1])
        return Student(np.exp(np.clip(eta[2], -5, 15)), scale), scale

    def guesses(self, rows: Rows, main: Array) -> list[float]:
        return [*super().guesses(rows, main), float(np.log(_TAILS))]

    def slopes(self, y: Array, weight: Array, eta: Array) -> Derivatives:
        precision, errors = weight * finite_exp(-eta[1]), y - eta[0]
        v, squares = np.exp(np.clip(eta[2, 0], -5, 15)), precision * errors**2
        kept, ones = (v + 1) / (v + squares), np.ones(len(y))
        tails = digamma((v + 1) / 2) - digamma(v / 2) - np.log1p(squares / v)
        score = [kept * precision * errors, (kept * squares - 1) / 2]
        told = (zeta(2, v / 2) - zeta(2, (v + 1) / 2)) / 4 - (v + 5) / (2 * v * (v + 1) * (v + 3))
        blocks = {
            (0, 0): precision * (v + 1) / (v + 3),
            (1, 1): ones * v / (2 * v + 6),
            (1, 2): -ones * v / ((v + 1) * (v + 3)),
            (2, 2): ones * max(v * v * told, 3.5 / (v + 6) ** 2),
        }
        return Derivatives(np.array([*score, v * tails / 2 + score[1]]), blocks)

    def moments(self, weight: Array, eta: Array) -> tuple[Array, Array]:
        """With 2 degrees of freedom or fewer, the variance is infinite."""
        share, scale = 1 - 2 * finite_exp(-eta[2]), finite_exp(eta[1]) / weight
        return eta[0], np.where(share > 0, scale / np.maximum(share, 1e-9), np.inf)


class DispersedGamma(Dispersed):
    """The dispersion is one over the shape."""

    orthogonal = True

    def slopes(self, y: Array, weight: Array, eta: Array) -> Derivatives:
        shape, ratio = weight * finite_exp(-eta[1]), y / self._mean(eta)
        large = np.minimum(shape, 1e6)  # beyond which these have reached their limits
        expected, told = (
            large * (np.log(large) - digamma(large)),
            large * (large * zeta(2, large) - 1),
        )
        score = [shape * (ratio - 1), shape * (ratio - 1 - np.log(ratio)) - expected]
        return Derivatives(np.array(score), {(0, 0): shape, (1, 1): told})


class DispersedBeta(Dispersed):
    """The dispersion is one over the precision."""

    def given(self, eta: Any) -> tuple[Family, Any]:
        precision: Any = finite_exp(-eta[1])
        return Beta(precision), 1.0

    def guesses(self, rows: Rows, main: Array) -> list[float]:
        share = min(self._squares(rows, main) / 2, 0.9)
        return [float(np.log(share / (1 - share)))]

    def slopes(self, y: Array, weight: Array, eta: Array) -> Derivatives:
        total = weight * finite_exp(-eta[1])
        a, b = shapes_of(eta[0], total)
        first, second = np.log(y) - digamma(a), np.log1p(-y) - digamma(b)
        slope, bends = a * b / total, (zeta(2, a), zeta(2, b))
        score = [slope * (first - second), -a * first - b * second - total * digamma(total)]
        told = a * a * bends[0] + b * b * bends[1] - total**2 * zeta(2, total)
        blocks = {
            (0, 0): slope**2 * (bends[0] + bends[1]),
            (0, 1): slope * (b * bends[1] - a * bends[0]),
            (1, 1): np.maximum(told, 0.5),
        }
        return Derivatives(np.array(score), blocks)

    def moments(self, weight: Array, eta: Array) -> tuple[Array, Array]:
        return self._mean(eta), self.link.slope(eta[0]) / (1 + weight * finite_exp(-eta[1]))


@cache
def _size_information() -> Array:
    """(log mean, log size) the log of that for the log size, over half the squared `loosening`.

    It is an integral over the distribution's generating function.
    """
    mean, size = np.exp(_TABLE)[:, None, None], np.exp(_TABLE)[:, None]
    t = np.exp(steps := np.linspace(-22, 14, 145))
    left = -np.expm1(-t)
    each = -t / left * np.expm1(-size * np.log1p(mean / size * left)) + np.expm1(-mean * t)
    told = size[:, 0] ** 2 * np.sum(each * t * np.exp(-size * t), axis=-1) * (steps[1] - steps[0])
    return np.log(np.clip(2 * told * (1 + size / mean)[..., 0] ** 2, 1e-4, 2))


class DispersedCounts(Dispersed):
    """The negative binomial, whose dispersion is one over theta."""

    discrete, relative, least = True, False, 1e-10

    def given(self, eta: Any) -> tuple[Family, Any]:
        theta: Any = finite_exp(-eta[1])
        return NegativeBinomial(theta), 1.0

    def guesses(self, rows: Rows, main: Array) -> list[float]:
        mean = self.link.inverse(main)
        excess = np.sum(rows.mass * (rows.y - mean) ** 2 - rows.count * mean)
        return [float(np.log(np.clip(excess / np.sum(rows.count * mean**2), 0.05, 5)))]

    def log_zero(self, weight: Array, eta: Array) -> Array:
        return -weight * finite_exp(-eta[1]) * np.log1p(self._mean(eta) * finite_exp(eta[1]))

    def loosening(self, eta: Array) -> Array:
        return expit(eta[0] + eta[1])

    def slopes(self, y: Array, weight: Array, eta: Array) -> Derivatives:
        from scipy.ndimage import map_coordinates  # slow to import

        mean, size, share = self._mean(eta), weight * finite_exp(-eta[1]), self.loosening(eta)
        pull = weight * (y - mean) * expit(-eta[0] - eta[1])
        rise = digamma(weight * y + size) - digamma(size) - np.logaddexp(0, eta[0] + eta[1])
        places = (np.log([weight * mean, size]) - _TABLE[0]) / (_TABLE[1] - _TABLE[0])
        told = np.exp(map_coordinates(_size_information(), places, order=1, mode="nearest"))
        blocks = {(0, 0): size * share, (1, 1): told * share**2 / 2}
        return Derivatives(np.array([pull, pull - size * rise]), blocks)


class Counts(Dispersed):
    """Poisson's, which has no dispersion, for use beside extra zeros."""

    roles = (MEAN,)
    discrete = True

    def given(self, eta: Any) -> tuple[Family, Any]:
        return self.base, 1.0

    def guesses(self, rows: Rows, main: Array) -> list[float]:
        return []

    def log_zero(self, weight: Array, eta: Array) -> Array:
        return -weight * self._mean(eta)

    def slopes(self, y: Array, weight: Array, eta: Array) -> Derivatives:
        score, information = self.base.derivatives(y, weight, eta[0])
        return Derivatives(score[None], {(0, 0): information})


DISPERSED: dict[str, Dispersed] = {
    family.name: family
    for family in (
        DispersedGaussian(Gaussian()),
        DispersedStudent(Student()),
        DispersedGamma(Gamma()),
        DispersedCounts(NegativeBinomial()),
        DispersedBeta(Beta()),
    )
}
COUNTS = Counts(Poisson())
