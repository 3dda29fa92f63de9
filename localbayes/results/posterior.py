"""The posterior at some rows: the curve with its global terms and offsets, on either scale."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtr, ndtri, stdtrit

from ..arrays import Array, apply, scaled_root
from ..curves.base import Jet
from ..errors import LocalBayesError
from ..families.links import Link
from ..fitting.outcome import Fit
from ..frames.reader import Query
from ..starts.derivatives import along

_NO_EVENTS = 1e-3  # a Gamma shape below this means that neither prior nor data saw any


class Target(NamedTuple):
    """Which quantity is wanted."""

    axis: int = 0
    order: int = 0
    link: bool = False


def quantile(degrees: float, share: Array | float) -> Array:
    """Of Student's t, or of the normal."""
    return np.asarray(ndtri(share) if np.isinf(degrees) else stdtrit(degrees, share))


def _chain(link: Link, jet: Array) -> tuple[Array, Array]:
    """The last derivative of the mean, by Faa di Bruno's formula, and its gradient in the jet."""
    g1, g2, g3, g4 = link.derivatives(jet[:, 0])
    a, b, c = np.pad(jet, ((0, 0), (0, 4 - jet.shape[1])))[:, 1:].T
    value, *gradient = [
        (link.inverse(jet[:, 0]), g1),
        (g1 * a, g2 * a, g1),
        (g2 * a**2 + g1 * b, g3 * a**2 + g2 * b, 2 * g2 * a, g1),
        (
            g3 * a**3 + 3 * g2 * a * b + g1 * c,
            g4 * a**3 + 3 * g3 * a * b + g2 * c,
            3 * (g3 * a**2 + g2 * b),
            3 * g2 * a,
            g1,
        ),
    ][jet.shape[1] - 1]
    return value, np.column_stack(gradient)


class Marginal(NamedTuple):
    """Point by point. `at(share)` is the posterior's quantile, for a number or for each entry."""

    mean: Array
    sd: Array
    at: Callable[[Array | float], Array]


def symmetric(mean: Array, variance: Array, degrees: float) -> Marginal:
    sd = np.sqrt(np.maximum(variance, 0))
    return Marginal(mean, sd, lambda share: mean + quantile(degrees, share) * sd)


@dataclass(frozen=True)
class Posterior:
    fit: Fit
    query: Query
    target: Target

    def _term_jets(self) -> tuple[Array, Array]:
        """Derivatives (m, k, terms) of the global terms, and of their departure from trend."""
        fit, (axis, order, _) = self.fit, self.target
        assert fit.terms is not None
        axes, step = fit.pool.axes, np.eye(len(fit.pool.axes))[axis]
        columns = along(lambda points: points.inputs, self.query.terms, axes, step, order)
        return columns, columns - along(fit.terms.expected, self.query.points, axes, step, order)

    def shift(self) -> Array:
        """What the linear predictor adds to the curve."""
        fit, shift = self.fit, self.query.offset - self.fit.level
        return shift if fit.terms is None else shift + self.query.terms.inputs @ fit.terms.coef

    def eta(self) -> Array:
        """The linear predictor alone, which costs less than its variance."""
        return self._checked(self.fit.estimate.curve.mean(self.query.points)) + self.shift()

    def _checked(self, values: Array) -> Array:
        bad = ~np.isfinite(values.reshape(len(values), -1)).all(axis=1)
        if bad.any():
            raise LocalBayesError(
                f"The start, or its derivative, has no possible value at x = "
                f"{', '.join(f'{v:g}' for v in self.query.points.x[bad][0])}. Predict where it is "
                "defined."
            )
        return values

    @cached_property
    def _curve(self) -> Jet:
        return self.fit.estimate.curve.jet(self.query.points, *self.target[:2])

    @cached_property
    def jet(self) -> Jet:
        fit, mean, cov = self.fit, self._checked(self._curve.mean).copy(), self._curve.cov
        mean[:, 0] += self.query.offset - fit.level
        if fit.terms is not None:
            columns, departure = self._term_jets()
            mean += columns @ fit.terms.coef
            cov = cov + departure @ fit.terms.cov @ departure.swapaxes(1, 2)
        return self._curve._replace(mean=mean, cov=cov)

    def linearised(self) -> tuple[Array, Array]:
        """The target's estimate, and its gradient in the jet."""
        mean = self.jet.mean
        if self.target.link or self.fit.plan.family.linear:
            return mean[:, -1], np.broadcast_to(np.eye(mean.shape[1])[-1], mean.shape)
        return _chain(self.fit.plan.family.link, mean)

    def marginal(self) -> Marginal:
        curve, link = self.fit.estimate.curve, self.fit.plan.family.link
        value, gradient = self.linearised()
        delta = symmetric(
            value, np.einsum("mk,mk->m", apply(self.jet.cov, gradient), gradient), curve.degrees
        )
        if self.target.order:
            return delta
        if curve.gamma:
            return self._gamma()
        on_link = symmetric(self.jet.mean[:, 0], self.jet.cov[:, 0, 0], curve.degrees)
        return (
            on_link
            if self.target.link
            else delta._replace(at=lambda share: link.inverse(on_link.at(share)))
        )

    def _gamma(self) -> Marginal:
        """The Gamma with the posterior's mean and variance: exact where the prior is conjugate."""
        link, eta = self.fit.plan.family.link, self.jet.mean[:, 0]
        shape = 1 / np.maximum(self.jet.cov[:, 0, 0], 1e-30)
        none = shape < _NO_EVENTS
        mean, mirrored = link.inverse(eta), (eta > 0) & none & (link.name == "logit")
        one = self.jet.one_count * np.exp(np.clip(eta - self._curve.mean[:, 0], -230, 230))

        def at(share: Array | float) -> Array:
            usual = gammaincinv(np.maximum(shape, _NO_EVENTS), share) / shape * mean
            # The exact limit after no events: what would have made that outcome this unlikely.
            tail = np.where(mirrored, share, 1 - np.asarray(share))
            limit = np.where(tail < 0.5, -np.log(tail) * one, 0)
            limit = -np.expm1(-limit) if link.name == "logit" else limit
            result = np.where(none, np.where(mirrored, 1 - limit, np.maximum(limit, mean)), usual)
            return (
                link(np.clip(result, 1e-100, 1 - 1e-16 if link.name == "logit" else None))
                if self.target.link
                else result
            )

        if self.target.link:
            return Marginal(eta, np.minimum(shape**-0.5, 30), at)
        return Marginal(mean, np.where(none, one, mean / np.sqrt(shape)), at)

    def errors(self, size: int, rng: np.random.Generator) -> Array:
        """(size, m) joint draws of the error in the link scale's derivative, of variance 1."""
        fit, (axis, order, _) = self.fit, self.target
        own, other = rng.spawn(2)
        errors = fit.estimate.curve.paths(self.query.points, axis, order, size, own)
        if fit.terms is None:
            return errors
        root = scaled_root(fit.terms.cov)
        through = other.standard_normal((size, len(root))) @ root @ self._term_jets()[1][:, order].T
        sd = np.sqrt(self._curve.cov[:, order, order])
        return (errors * sd + through) / np.sqrt(np.maximum(self.jet.cov[:, order, order], 1e-300))

    def draws(self, size: int, rng: np.random.Generator) -> Array:
        """Curves whose value at each point follows that point's posterior."""
        return self.marginal().at(np.clip(ndtr(self.errors(size, rng)), 1e-15, 1 - 1e-15))


def pointwise_level(errors: Callable[[int], Array], alpha: float) -> float:
    """The alpha at each point that lets a whole curve escape with probability `alpha`."""
    worst = np.abs(errors(int(np.clip(200 / alpha, 4000, 20_000)))).max(axis=1)
    # Beyond the draws' reach, the ratio of the two levels is held where they can measure it.
    measured = max(alpha, 0.002)
    return float(min(2 * ndtr(-np.quantile(worst, 1 - measured)) * alpha / measured, alpha))
