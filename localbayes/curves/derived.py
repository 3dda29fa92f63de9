"""Several linear predictors together, and a curve that is a function of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csc_array

from ..arrays import Array, chunks, constant
from ..families.multi.base import MultiFamily
from ..records import Points
from ..starts.derivatives import along
from .base import Curve, Jet, joined, standardised
from .joint import JointCurve

_NUDGE = 1e-5  # for differences in a predictor
Quantity = Callable[[Array, Array], Array]  # of the rows' weights and (predictors, rows) values


@dataclass(frozen=True)
class Predictors:
    """They share one posterior's errors."""

    family: MultiFamily
    curves: tuple[Curve | None, ...]  # with any shape imposed; None for one that is not wanted
    joint: tuple[JointCurve, ...]

    def only(self, *wanted: int) -> Predictors:
        return replace(
            self, curves=tuple(c if k in wanted else None for k, c in enumerate(self.curves))
        )

    def eta(self, points: Points) -> Array:
        """(predictors, m) with the offsets."""
        eta = np.zeros((len(self.curves), len(points)))
        for k, curve in enumerate(self.curves):
            eta[k] = 0 if curve is None else curve.mean(points.for_predictor(k))
        eta[0] += 0 if points.offsets is None else points.offsets.sum(axis=1)
        eta[0] += 0 if points.shift is None else points.shift
        return eta

    def errors(self, points: Points) -> Iterator[tuple[int, Array]]:
        """For each that is wanted, its (m, errors) loadings. The last errors are each one's own."""
        for k in (k for k, curve in enumerate(self.curves) if curve is not None):
            shared, own = self.joint[k].errors(points.for_predictor(k))
            yield k, np.c_[shared, np.outer(own, np.arange(len(self.curves)) == k)]

    def parts(self, points: Points, times: int = 1) -> list[slice]:
        posterior = self.joint[0].posterior
        width = posterior.root.shape[1] + sum(len(one.weight) for one in posterior.alternatives)
        return chunks(len(points), 4 * times * (width + 1))

    def covariance(self, points: Points) -> Array:
        """(m, predictors, predictors)"""
        each = (
            np.array([own for _, own in self.errors(points.take(part))])
            for part in self.parts(points)
        )
        return np.concatenate([np.einsum("amr,bmr->mab", own, own) for own in each])


@dataclass(frozen=True)
class Derived(Curve):
    """Its errors are its tangent's. It holds the offsets, as it need not be linear in them."""

    predictors: Predictors
    quantity: Quantity
    along_with: JointCurve  # the predictor whose points it reads
    freedom: float
    degrees: float = np.inf
    whole = True

    @property
    def df(self) -> float:
        return self.freedom

    def _at(self, points: Points, eta: Array) -> Array:
        weight = constant(1.0, len(points)) if points.weight is None else points.weight
        return self.quantity(np.maximum(weight, 1e-300), eta)

    def mean(self, points: Points) -> Array:
        return self._at(points, self.predictors.eta(points))

    def _tangent(self, points: Points) -> Array:
        """(m, 1 + errors) its value, then its loadings."""
        eta, total = self.predictors.eta(points), np.zeros(1)
        for k, loadings in self.predictors.errors(points):
            step = _NUDGE * (np.arange(len(eta)) == k)[:, None]
            slope = (self._at(points, eta + step) - self._at(points, eta - step)) / (2 * _NUDGE)
            total = total + slope[:, None] * loadings
        return np.c_[self._at(points, eta), total]

    def _jets(self, points: Points, axis: int, order: int) -> Iterator[tuple[slice, Array]]:
        """Some rows at a time, (rows, order + 1, 1 + errors)."""
        names, axes = self.along_with.names, self.along_with.axes
        direction = np.array([name == names[axis] for name in names], dtype=float)
        for part in self.predictors.parts(points, 8 if order else 1):
            yield part, along(self._tangent, points.take(part), axes, direction, order)

    def jet(self, points: Points, axis: int = 0, order: int = 0) -> Jet:
        jets = (own for _, own in self._jets(points, axis, order))
        return joined(
            Jet.of(own[..., 0], own[..., 1:] @ own[..., 1:].swapaxes(1, 2)) for own in jets
        )

    def paths(
        self, points: Points, axis: int, order: int, size: int, rng: np.random.Generator
    ) -> Array:
        own = rng.standard_normal((size, len(self.predictors.curves)))
        noise, result = (
            np.c_[self.along_with.posterior.noise(size, rng), own],
            np.empty((size, len(points))),
        )
        for part, jets in self._jets(points, axis, order):
            loadings = jets[:, order, 1:]
            result[:, part] = standardised(noise @ loadings.T, np.sum(loadings**2, axis=1))
        return result

    def covariance(self, first: Points, second: Points) -> Array:
        both = zip(self._jets(first, 0, 0), self._jets(second, 0, 0))
        return np.concatenate(
            [np.sum(a[:, 0, 1:] * b[:, 0, 1:], axis=1) for (_, a), (_, b) in both]
        )

    def sum_variance(self, points: Points, weight: csc_array) -> Array:
        sums = sum(weight[:, part] @ own[:, 0, 1:] for part, own in self._jets(points, 0, 0))
        return np.sum(np.square(sums), axis=1)
