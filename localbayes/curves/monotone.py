"""Curves that only rise or only fall: each posterior draw is replaced by the nearest that does.

Conditioning on the shape instead would tilt every flat stretch, and its band would miss the
truth there. A draw is kept as the coefficients of a cubic spline with many knots, which is
monotone everywhere if they are in order.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..arrays import Array, chunks
from ..records import Points
from ..terms.smooth import Domain
from .base import Curve, Forwarding, Jet, joined, standardised

_DRAWS = 2000  # behind the mean and the bands
_FEWEST_DRAWS = 500
_ALL_DRAWS = 20_000  # of all the groups together, so that many groups still fit in memory


class Stream(NamedTuple):
    """Random numbers that can be had again, so that the parts of a curve are drawn together."""

    size: int
    seed: int
    degrees: float
    balanced: bool = False  # so that the draws have exactly the posterior's mean

    def errors(self, curve: Curve, points: Points, axis: int, order: int, sd: Array) -> Array:
        """(m, size)"""
        paths = curve.paths(points, axis, order, self.size, np.random.default_rng(self.seed))
        if np.isfinite(self.degrees):
            squares = np.random.default_rng([self.seed, 1]).chisquare(self.degrees, self.size)
            paths = paths * np.sqrt(self.degrees / squares)[:, None]
        return (paths - self.balanced * paths.mean(axis=0)).T * sd[:, None]


@dataclass(frozen=True)
class Spline:
    """Cubic, and constant beyond its ends. The coefficients are nearly its values at `nodes`."""

    breaks: Array

    @cached_property
    def _knots(self) -> Array:
        return np.pad(self.breaks, 3, mode="edge")

    @cached_property
    def nodes(self) -> Array:
        knots = self._knots
        return knots[2:-2] + (knots[1:-3] - knots[2:-2] + (knots[3:-1] - knots[2:-2])) / 3

    def basis(self, x: Array, order: int = 0) -> tuple[Array, Array]:
        """The first of the four functions that are not zero at each x, and their (m, 4) values."""
        from scipy.interpolate import BSpline  # slow to import

        within = np.clip(x, self.breaks[0], self.breaks[-1])
        first = np.searchsorted(self.breaks[1:-1], within, side="right")
        fourths = 1.0 * (np.arange(len(self.nodes))[:, None] % 4 == np.arange(4))
        values = BSpline(self._knots, fourths, 3)(within, order)
        values = np.take_along_axis(values, (first[:, None] + np.arange(4)) % 4, axis=1)
        return first, values * ((x == within) | (order == 0))[:, None]

    def totals(self, sites: Points, weight: Array, groups: int) -> Array:
        """(groups, nodes) each site's weight, shared among the nodes round it."""
        size, total = len(self.nodes), np.zeros(groups * len(self.nodes))
        for part in chunks(len(sites), 16):
            first, values = self.basis(sites.x[part, 0])
            place = (first + size * sites.group[part])[:, None] + np.arange(4)
            total += np.bincount(place.ravel(), (values * weight[part, None]).ravel(), len(total))
        return total.reshape(groups, size)

    def values(self, coef: Array, sites: Points, order: int) -> Array:
        """(m, draws) from (groups, nodes, draws). Summed as steps, so that flat is exactly flat."""
        first, values = self.basis(sites.x[:, 0], order)
        ramps = np.cumsum(values[:, :0:-1], axis=1)[:, ::-1]
        ramps = np.maximum(ramps, 0) if order < 2 else ramps
        flat, first = coef.reshape(-1, coef.shape[-1]), first + coef.shape[1] * sites.group
        entries = (
            ramps.ravel(),
            (first[:, None] + np.arange(3)).ravel(),
            3 * np.arange(len(first) + 1),
        )
        total = csr_array(entries, (len(first), len(flat) - 1)) @ np.diff(flat, axis=0)
        return total if order else flat[first] + total


@dataclass(frozen=True)
class Constraint:
    """One local term, and the way in which it must go."""

    free: Curve  # the term as it was fitted
    points: Points  # at which that is read: the nodes, for each group in turn
    mean: Array  # (groups, nodes) there
    sd: Array
    sign: float
    domain: Domain
    spline: Spline
    inside: slice  # the nodes within the data's range
    weight: Array  # (groups, those) the information in the rows at each
    share: Array | None = None  # (groups, nodes) of the rows, if the term is to have mean 0

    def errors(self, stream: Stream) -> Array:
        """(groups, nodes, draws)"""
        errors = stream.errors(
            self.free, self.points, self.domain.covariates[0], 0, self.sd.ravel()
        )
        return errors.reshape(*self.mean.shape, -1)

    def nearest(self, values: Array) -> Array:
        """By weighted least squares within the data. Outside, a curve is only kept from turning."""
        from scipy.optimize import isotonic_regression

        rising, (first, last) = self.sign * values, (self.inside.start, self.inside.stop - 1)
        for group, weight in zip(rising[:, self.inside], self.weight):
            for k in np.flatnonzero((np.diff(group, axis=0) < 0).any(axis=0)):
                group[:, k] = isotonic_regression(group[:, k], weights=weight).x
        rising[:, last:] = np.maximum.accumulate(rising[:, last:], axis=1)
        rising[:, first::-1] = np.minimum.accumulate(rising[:, first::-1], axis=1)
        return self.sign * rising

    def coefficients(self, stream: Stream) -> Array:
        coef = self.nearest(self.mean[..., None] + self.errors(stream))
        return coef if self.share is None else coef - np.tensordot(self.share, coef, 2)


@dataclass(frozen=True)
class Monotone(Forwarding):
    """The constrained terms plus the `rest` of the model. `inner` is the whole, unconstrained."""

    constraints: tuple[Constraint, ...]
    rest: Curve | None
    seed: int
    together: bool = True  # are the rest's errors drawn from the same posterior as the terms'?
    coefficient: bool = False  # for z:local(x), the coefficient itself and not z times it

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "gamma", False)
        object.__setattr__(self, "highest_derivative", min(self.inner.highest_derivative, 2))

    @cached_property
    def stream(self) -> Stream:
        groups = max(one.domain.groups for one in self.constraints)
        size = int(np.clip(_ALL_DRAWS // groups, _FEWEST_DRAWS, _DRAWS))
        return Stream(size, self.seed, self.degrees, balanced=True)

    @cached_property
    def _coefficients(self) -> list[Array]:
        return [one.coefficients(self.stream) for one in self.constraints]

    @cached_property
    def _means(self) -> list[Array]:
        return [coef.mean(axis=-1, keepdims=True) for coef in self._coefficients]

    def _terms(self, coefs: list[Array], points: Points, axis: int, order: int) -> Array:
        """(m, order + 1, draws)"""
        total = np.zeros((len(points), order + 1, coefs[0].shape[-1]))
        for one, coef in zip(self.constraints, coefs):
            domain, sites = one.domain, one.domain.view(points)
            factor = 1 / domain.factor_unit if self.coefficient else domain.multiplier(points)
            for k in range(1 + order * (axis in domain.covariates)):
                total[:, k] += (factor * one.spline.values(coef, sites, k).T).T
        return total

    def _drawn(
        self, coefs: list[Array], stream: Stream, points: Points, axis: int, order: int
    ) -> Array:
        total = self._terms(coefs, points, axis, order)
        if self.rest is not None:
            jet = self.rest.jet(points, axis, order)
            stream = stream._replace(seed=stream.seed + (not self.together))
            for k in range(order + 1):
                sd = np.sqrt(np.maximum(jet.cov[:, k, k], 0))
                total[:, k] += jet.mean[:, k, None] + stream.errors(self.rest, points, axis, k, sd)
        return total

    def parts(self, points: Points, order: int) -> list[slice]:
        return chunks(len(points), self.stream.size * (order + 1))

    def ensemble(self, points: Points, axis: int = 0, order: int = 0) -> Array:
        """(m, order + 1, draws) the curves that stand for the posterior, always the same."""
        return self._drawn(self._coefficients, self.stream, points, axis, order)

    @property
    def _lone(self) -> bool:
        """Is it one spline? Its band is then a spline too, which costs far less than its draws."""
        return self.rest is None and len(self.constraints) == 1

    def _of_nodes(self, values: Array, points: Points) -> Array:
        parts = chunks(len(points), 16)
        return np.concatenate([self._terms([values], points.take(p), 0, 0)[:, 0, 0] for p in parts])

    def ranked(self, points: Points, rank: int) -> Array:
        """At each point, the value that has `rank` of the ensemble's below it."""
        if self._lone:
            return self._of_nodes(np.partition(self._coefficients[0], rank)[..., [rank]], points)
        draws = (self.ensemble(points.take(part))[:, 0] for part in self.parts(points, 0))
        return np.concatenate([np.partition(own, rank)[:, rank] for own in draws])

    def sampler(self, size: int, rng: np.random.Generator) -> Monotone:
        """The same posterior, with new curves as its `ensemble`."""
        new, stream = replace(self), Stream(size, int(rng.integers(2**62)), self.degrees)
        coefs = [one.coefficients(stream) for one in self.constraints]
        vars(new).update(stream=stream, _coefficients=coefs)
        return new

    def mean(self, points: Points) -> Array:
        own = [self._terms(self._means, points.take(p), 0, 0) for p in chunks(len(points), 16)]
        return np.concatenate(own)[:, 0, 0] + (0 if self.rest is None else self.rest.mean(points))

    def jet(self, points: Points, axis: int = 0, order: int = 0) -> Jet:
        if self._lone and not order:
            sd = self._of_nodes(self._coefficients[0].std(axis=-1, keepdims=True), points)
            return Jet.of(self.mean(points)[:, None], sd[:, None, None] ** 2)
        return joined(self._jet(points.take(p), axis, order) for p in self.parts(points, order))

    def _jet(self, points: Points, axis: int, order: int) -> Jet:
        mean = self._terms(self._means, points, axis, order)[..., 0]
        if self.rest is not None:
            mean += self.rest.jet(points, axis, order).mean
        apart = self.ensemble(points, axis, order) - mean[..., None]
        return Jet.of(mean, apart @ apart.swapaxes(1, 2) / self.stream.size)

    def paths(
        self, points: Points, axis: int, order: int, size: int, rng: np.random.Generator
    ) -> Array:
        if order:  # a slope is often exactly zero, which no standardising makes normal
            return self.inner.paths(points, axis, order, size, rng)
        jet, draws = self.jet(points), self.sampler(size, rng).ensemble(points)[:, 0]
        return standardised((draws - jet.mean).T, jet.cov[:, 0, 0])

    def covariance(self, first: Points, second: Points) -> Array:
        def apart(points: Points) -> Array:
            return self.ensemble(points)[:, 0] - self.mean(points)[:, None]

        # By way of the difference, so that it agrees with `jet` where the two are the same.
        gaps = (apart(first.take(p)) - apart(second.take(p)) for p in self.parts(first, 0))
        squares = np.concatenate([np.mean(gap**2, axis=1) for gap in gaps])
        return (self.jet(first).cov[:, 0, 0] + self.jet(second).cov[:, 0, 0] - squares) / 2

    def alone(self, k: int, free: Curve, sites: Points, count: Array) -> Monotone:
        """Constraint k's term, with mean 0 over the `sites`, or for z:local(x) as a coefficient."""
        one = self.constraints[k]
        if one.domain.factor is None:
            share = one.spline.totals(sites, count / count.sum(), one.domain.groups)
            one = replace(one, share=share)
        return Monotone(free, (one,), None, self.seed, coefficient=True)
