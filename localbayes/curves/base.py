"""What the results object asks of a fitted curve. Everything is on the link scale."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csc_array

from ..arrays import Array, chunks
from ..records import Points

_DRAWS = 2000


class Jet(NamedTuple):
    """The posterior of the curve and its first k - 1 derivatives along one covariate."""

    mean: Array  # (m, k)
    cov: Array  # (m, k, k)
    empty: Array  # (m,) 1 where the window held no data
    unstable: Array  # (m,) 1 where the local likelihood had no maximum
    one_count: Array  # (m,) under a Gamma posterior, the rate that one event would give

    @classmethod
    def of(cls, mean: Array, cov: Array) -> Jet:
        return cls(mean, cov, *np.zeros((3, len(mean))))


class Parts(NamedTuple):
    """The ingredients of (2.2)."""

    start: Array
    local: Array  # the flat-prior estimate
    start_weight: Array  # rho(x)
    local_n: Array  # s0(x)


Record = TypeVar("Record", Jet, Parts)


def joined(pieces: Iterable[Record], order: Sequence[Array] | None = None) -> Record:
    """Stack records row-wise, each piece going to its rows in `order` if that is given."""
    pieces = list(pieces)
    back = slice(None) if order is None else np.argsort(np.concatenate(order))
    return type(pieces[0])(*(np.concatenate(field)[back] for field in zip(*pieces)))


class Curve(ABC):
    """A fitted curve. A point's answer never depends on the other points asked for."""

    gamma = False  # is the posterior of the mean a Gamma, rather than normal on the link scale?
    degrees = np.inf  # of the t distribution that replaces the normal
    highest_derivative = 2
    whole = False  # does it hold the offsets?

    @abstractmethod
    def jet(self, points: Points, axis: int = 0, order: int = 0) -> Jet: ...

    @abstractmethod
    def paths(
        self, points: Points, axis: int, order: int, size: int, rng: np.random.Generator
    ) -> Array:
        """(size, m) draws of the error in one derivative, each point's of variance 1."""

    @property
    @abstractmethod
    def df(self) -> float:
        """The effective degrees of freedom."""

    def mean(self, points: Points) -> Array:
        return self.jet(points).mean[:, 0]

    def covariance(self, first: Points, second: Points) -> Array:
        """Between its values at two sets of points, point by point. By default, from draws."""
        a, b = (self.paths(p, 0, 0, _DRAWS, np.random.default_rng(0)) for p in (first, second))
        correlation = (a * b).sum(axis=0) / np.sqrt(
            (a * a).sum(axis=0) * (b * b).sum(axis=0) + 1e-300
        )
        return correlation * np.sqrt(self.jet(first).cov[:, 0, 0] * self.jet(second).cov[:, 0, 0])

    def sum_variance(self, points: Points, weight: csc_array) -> Array:
        """Of weighted sums of its values, one for each row of `weight`. By default, from draws."""
        sums = np.zeros((weight.shape[0], _DRAWS))
        for part in chunks(len(points), _DRAWS // 4):
            chunk = points.take(part)
            paths = self.paths(chunk, 0, 0, _DRAWS, np.random.default_rng(0))
            sums += weight[:, part] @ (paths * np.sqrt(self.jet(chunk).cov[:, 0, 0])).T
        return np.mean(sums**2, axis=1)

    def ceilings(self, points: Points, reaches: Array) -> Array | None:
        """(reaches, m, 2) limits that bands of so many standard errors cannot pass, if any."""
        return None


class WindowCurve(Curve):
    """One of the paper's estimators."""

    @abstractmethod
    def parts(self, points: Points) -> Parts: ...


@dataclass(frozen=True)
class Forwarding(Curve):
    """Answers as `inner` does, except where a subclass says otherwise."""

    inner: Curve

    def __post_init__(self) -> None:
        for name in ("gamma", "degrees", "highest_derivative"):
            object.__setattr__(self, name, getattr(self.inner, name))

    @property
    def df(self) -> float:
        return self.inner.df

    def jet(self, points: Points, axis: int = 0, order: int = 0) -> Jet:
        return self.inner.jet(points, axis, order)

    def paths(
        self, points: Points, axis: int, order: int, size: int, rng: np.random.Generator
    ) -> Array:
        return self.inner.paths(points, axis, order, size, rng)

    def covariance(self, first: Points, second: Points) -> Array:
        return self.inner.covariance(first, second)


def standardised(draws: Array, variance: Array) -> Array:
    return draws / np.sqrt(np.maximum(variance, 1e-300))
