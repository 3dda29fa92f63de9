"""A whole model's curve, made of the joint fit, the paper's estimators and global terms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from ..arrays import Array, finite_exp, row_forms, scaled_root
from ..records import Points
from ..starts.derivatives import along
from ..terms.smooth import Domain
from ..windows.axes import Axes
from .base import Curve, Forwarding, Jet, standardised


@dataclass(frozen=True)
class Shifted(Forwarding):
    by: float

    def mean(self, points: Points) -> Array:
        return self.inner.mean(points) + self.by

    def jet(self, points: Points, axis: int = 0, order: int = 0) -> Jet:
        jet = self.inner.jet(points, axis, order)
        return jet._replace(mean=jet.mean + self.by * (np.arange(order + 1) == 0))


@dataclass(frozen=True)
class Mapped(Forwarding):
    """A curve that is evaluated at other points than those asked for."""

    points: Callable[[Points], Points]
    axes: tuple[int, ...] | None = None  # the inner curve's number for each covariate

    def _axis(self, axis: int) -> int:
        return axis if self.axes is None else self.axes[axis]

    def mean(self, points: Points) -> Array:
        return self.inner.mean(self.points(points))

    def jet(self, points: Points, axis: int = 0, order: int = 0) -> Jet:
        return self.inner.jet(self.points(points), self._axis(axis), order)

    def paths(
        self, points: Points, axis: int, order: int, size: int, rng: np.random.Generator
    ) -> Array:
        return self.inner.paths(self.points(points), self._axis(axis), order, size, rng)

    def covariance(self, first: Points, second: Points) -> Array:
        return self.inner.covariance(self.points(first), self.points(second))


@dataclass(frozen=True)
class GlobalTerms(Curve):
    """The global terms, less their `centre`."""

    columns: Callable[[Points], Array]
    centre: Array
    coef: Array
    cov: Array
    axes: Axes
    trend: Callable[[Points], Array] | None = None  # what they typically are at x
    degrees: float = np.inf
    highest_derivative = 3

    @property
    def df(self) -> float:
        return len(self.coef)

    def mean(self, points: Points) -> Array:
        return self.columns(points) @ self.coef - self.centre @ self.coef

    def _along(
        self, function: Callable[[Points], Array], points: Points, axis: int, order: int
    ) -> Array:
        return along(function, points, self.axes, 1.0 * (np.arange(len(self.axes)) == axis), order)

    def _apart(self, points: Points) -> Array:
        """Beside a curve in x, only a departure from their trend adds to a band."""
        return self.columns(points) - (self.centre if self.trend is None else self.trend(points))

    def jet(self, points: Points, axis: int = 0, order: int = 0) -> Jet:
        apart = self._along(self._apart, points, axis, order)
        mean = self._along(lambda at: self.mean(at)[:, None], points, axis, order)[..., 0]
        return Jet.of(mean, apart @ self.cov @ apart.swapaxes(1, 2))

    def paths(
        self, points: Points, axis: int, order: int, size: int, rng: np.random.Generator
    ) -> Array:
        loading = scaled_root(self.cov) @ self._along(self._apart, points, axis, order)[:, order].T
        return standardised(
            rng.standard_normal((size, len(loading))) @ loading, (loading**2).sum(0)
        )

    def covariance(self, first: Points, second: Points) -> Array:
        return np.einsum("ij,ij->i", self._apart(first) @ self.cov, self._apart(second))

    def sum_variance(self, points: Points, weight: csc_array) -> Array:
        return row_forms(weight @ self._apart(points), self.cov)


@dataclass(frozen=True)
class WithTerms(Forwarding):
    """The paper's estimator, fitted with the global terms as an offset, and those terms."""

    terms: GlobalTerms

    @property
    def df(self) -> float:
        return self.inner.df + self.terms.df

    def mean(self, points: Points) -> Array:
        return self.inner.mean(points) + self.terms.mean(points)

    def jet(self, points: Points, axis: int = 0, order: int = 0) -> Jet:
        own, other = (curve.jet(points, axis, order) for curve in (self.inner, self.terms))
        count = own.one_count * finite_exp(other.mean[:, 0])
        return own._replace(mean=own.mean + other.mean, cov=own.cov + other.cov, one_count=count)

    def paths(
        self, points: Points, axis: int, order: int, size: int, rng: np.random.Generator
    ) -> Array:
        draws, total = np.zeros((size, len(points))), np.zeros(len(points))
        for curve, stream in zip((self.inner, self.terms), rng.spawn(2)):
            total += (variance := curve.jet(points, axis, order).cov[:, order, order])
            draws += curve.paths(points, axis, order, size, stream) * np.sqrt(variance)
        return standardised(draws, total)

    def covariance(self, first: Points, second: Points) -> Array:
        return self.inner.covariance(first, second) + self.terms.covariance(first, second)

    def sum_variance(self, points: Points, weight: csc_array) -> Array:
        return self.inner.sum_variance(points, weight) + self.terms.sum_variance(points, weight)


class Swap(NamedTuple):
    """One local term by the paper's estimator, and as the joint fit has it. Both take its view."""

    own: Curve
    joint: Curve
    joint_df: float
    domain: Domain | None  # None where the term is the whole of the points
    guarded: bool  # allow for the window's smoothing bias?

    def view(self, points: Points) -> Points:
        return points if self.domain is None else self.domain.view(points)

    def multiplier(self, points: Points) -> Array:
        return np.ones(len(points)) if self.domain is None else self.domain.multiplier(points)

    def gap(self, points: Points) -> Array:
        own = self.view(points)
        return (self.own.mean(own) - self.joint.mean(own)) * self.multiplier(points)


@dataclass(frozen=True)
class Swapped(Forwarding):
    """The joint fit, with some of its terms replaced by the paper's estimator.

    The variance is the joint fit's, plus any by which a term's own exceeds it. A posterior band
    ignores smoothing bias, so a guarded term also adds its squared gap to the joint fit.
    """

    swaps: tuple[Swap, ...]
    names: tuple[str, ...]  # of the covariates

    def __post_init__(self) -> None:
        super().__post_init__()
        highest = min(swap.own.highest_derivative for swap in self.swaps)
        object.__setattr__(self, "highest_derivative", highest)

    @property
    def df(self) -> float:
        return self.inner.df + sum(swap.own.df - swap.joint_df for swap in self.swaps)

    def mean(self, points: Points) -> Array:
        return self.inner.mean(points) + sum(swap.gap(points) for swap in self.swaps)

    def jet(self, points: Points, axis: int = 0, order: int = 0) -> Jet:
        mean, cov, empty, unstable, count = self.inner.jet(points, axis, order)
        for swap in self.swaps:
            own = range(len(self.names)) if swap.domain is None else swap.domain.covariates
            moved = [k for k, j in enumerate(own) if self.names[j] == self.names[axis]]
            along, depth = (moved[0], order) if moved else (0, 0)
            new, old = (c.jet(swap.view(points), along, depth) for c in (swap.own, swap.joint))
            factor, pad = swap.multiplier(points)[:, None], ((0, 0), (0, order - depth))
            gap = np.pad(new.mean - old.mean, pad) * factor
            excess = np.pad(np.maximum(np.einsum("mii->mi", new.cov - old.cov), 0), pad) * factor**2
            cov = (
                cov
                + excess[..., None] * np.eye(order + 1)
                + swap.guarded * gap[..., None] * gap[:, None]
            )
            mean, empty, unstable = (
                mean + gap,
                np.maximum(empty, new.empty),
                np.maximum(unstable, new.unstable),
            )
        return Jet(mean, cov, empty, unstable, count)

    def covariance(self, first: Points, second: Points) -> Array:
        """With the joint fit's correlation, but for the gaps, which are known."""
        gaps, own, joint = np.zeros(len(first)), [], []
        for swap in (swap for swap in self.swaps if swap.guarded):
            gaps += swap.gap(first) * swap.gap(second)
        for points in (first, second):
            squares = sum(swap.gap(points) ** 2 for swap in self.swaps if swap.guarded)
            own.append(np.maximum(self.jet(points).cov[:, 0, 0] - squares, 0))
            joint.append(np.maximum(self.inner.jet(points).cov[:, 0, 0], 1e-300))
        ratio = np.sqrt(own[0] / joint[0] * own[1] / joint[1])
        return self.inner.covariance(first, second) * ratio + gaps

    def sum_variance(self, points: Points, weight: csc_array) -> Array:
        variance = self.inner.sum_variance(points, weight)
        for swap in self.swaps:
            view, own = swap.view(points), csc_array(weight * swap.multiplier(points))
            excess = swap.own.sum_variance(view, own) - swap.joint.sum_variance(view, own)
            variance += np.maximum(excess, 0) + swap.guarded * (weight @ swap.gap(points)) ** 2
        return variance

    def ceilings(self, points: Points, reaches: Array) -> Array | None:
        return self.inner.ceilings(points, reaches)


@dataclass(frozen=True)
class OnEdge(Forwarding):
    """For a response that is on the edge of its range in every row, such as all-zero counts.

    The estimate is that edge, and the band is the exact one for having seen no event at all.
    """

    eta: float
    one_count: float

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "gamma", True)

    def mean(self, points: Points) -> Array:
        return np.full(len(points), self.eta)

    def jet(self, points: Points, axis: int = 0, order: int = 0) -> Jet:
        mean, cov = (
            np.zeros((len(points), order + 1)),
            np.zeros((len(points), order + 1, order + 1)),
        )
        mean[:, 0], cov[:, 0, 0] = self.eta, 1e100
        return Jet.of(mean, cov)._replace(one_count=np.full(len(points), self.one_count))


@dataclass(frozen=True)
class WithFactors:
    """Sets each z of a z:local(x)."""

    values: Array

    def __call__(self, points: Points) -> Points:
        return replace(points, factors=np.tile(self.values, (len(points), 1)), source=None)


@dataclass(frozen=True)
class Embedding:
    """From a term's view back to points of the whole model, at which its multiplier is 1."""

    domain: Domain
    dimension: int

    def __call__(self, view: Points) -> Points:
        domain, x = self.domain, np.zeros((len(view), self.dimension))
        x[:, domain.covariates] = view.x
        points = Points.of(x, view.group * domain.stride)
        if domain.factor is None:
            return points
        return WithFactors(np.full(domain.factor + 1, domain.factor_centre + domain.factor_unit))(
            points
        )
