"""The posterior at some rows: the curve with its offsets, on either scale."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtr, ndtri

from ..arrays import Array, apply, chunks, finite_exp
from ..curves.base import Curve, Jet
from ..curves.monotone import Monotone
from ..curves.walls import UNSURE
from ..errors import LocalBayesError
from ..families.links import Identity, Link
from ..families.predictive import quantile as quantile
from ..fitting.fit import Fit
from ..frames.reader import Query
from ..records import Points
from ..starts.derivatives import along

_REACHES = np.array([0.0, 1.0, 2.0, 3.0, 4.5, 8.0])  # standard errors, at which walls are found
_NO_EVENTS = 1e-3  # a Gamma shape below this means that neither prior nor data saw any
_FEWEST_BEYOND = 2  # draws, for a quantile to be read from them


class Target(NamedTuple):
    """Which quantity is wanted."""

    axis: int = 0
    order: int = 0
    link: bool = False
    term: str | None = None  # by its label
    reference: Mapping[str, Any] | None = None
    serial: bool = False  # with the serial error that is expected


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
class TargetPosterior:
    fit: Fit
    curve: Curve  # the fit's, or one term's
    query: Query
    target: Target

    @property
    def link(self) -> Link:
        """Between the curve and the target."""
        return Identity() if self.target.link or self.target.term else self.fit.family.link

    @property
    def fresh(self) -> Array | float:
        """The share of a new error's variance that the rows of the fit do not tell."""
        return 1.0

    def shift(self) -> Array | float:
        """What the linear predictor adds to the curve."""
        return 0.0 if self.target.term or self.curve.whole else self.query.offset - self.fit.level

    def eta(self) -> Array:
        """The linear predictor alone, which costs less than its variance."""
        return self._checked(self.curve.mean(self.query.points)) + self.shift()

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
        return self.curve.jet(self.query.points, *self.target[:2])

    @cached_property
    def jet(self) -> Jet:
        mean, points, (axis, order, *_) = (
            self._checked(self._curve.mean).copy(),
            self.query.points,
            self.target,
        )
        mean[:, 0] += self.shift()
        if order and points.offsets is not None and not (self.target.term or self.curve.whole):
            names = np.array(self.fit.job.covariates)
            offsets = along(
                _offsets, points, self.fit.pool.axes, 1.0 * (names == names[axis]), order
            )
            mean[:, 1:] += offsets[:, 1:].sum(axis=-1)
        return self._curve._replace(mean=mean)

    def linearised(self) -> tuple[Array, Array]:
        """The target's estimate, and its gradient in the jet."""
        mean = self.jet.mean
        if self.link.name == "identity":
            return mean[:, -1], np.broadcast_to(np.eye(mean.shape[1])[-1], mean.shape)
        return _chain(self.link, mean)

    @cached_property
    def _ceilings(self) -> Array | None:
        """(reaches, m, 2) how far down and up the curve can go, at each of `_REACHES`."""
        if self.target.order or self.jet.cov[:, 0, 0].max() < UNSURE**2:
            return None
        if (found := self.curve.ceilings(self.query.points, _REACHES[1:])) is None:
            return None
        room = (found - self._curve.mean[:, :1]) * [-1, 1]
        # The paper's estimator may itself lie beyond the joint fit's wall.
        room = np.clip(room, UNSURE / 2 * _REACHES[1:, None, None], 1e100)
        return np.concatenate([0 * room[:1], room])

    def _walled(self, errors: Array) -> Array:
        """The linear predictor at so many standard errors, for a number or for each entry."""
        mean, half = self.jet.mean[:, 0], errors * np.sqrt(self.jet.cov[:, 0, 0])
        if self._ceilings is None:
            return mean + half
        reach, rows = np.broadcast_to(np.abs(errors), half.shape), np.arange(len(mean))
        step = np.clip(np.searchsorted(_REACHES, reach) - 1, 0, len(_REACHES) - 2)
        low, high = (self._ceilings[k, rows, (half > 0) * 1] for k in (step, step + 1))
        room = low + (high - low) * (reach - _REACHES[step]) / np.diff(_REACHES)[step]
        return mean + np.clip(half, -room, room)

    def marginal(self) -> Marginal:
        curve, (value, gradient) = self.curve, self.linearised()
        variance = np.einsum("mk,mk->m", apply(self.jet.cov, gradient), gradient)
        delta = symmetric(value, variance, curve.degrees)
        if isinstance(curve, Monotone):
            return delta._replace(at=partial(self._among_draws, curve))
        if self.target.order:
            return delta
        if self._is_gamma:
            return self._gamma()
        return delta._replace(
            at=lambda share: self.link.inverse(self._walled(quantile(curve.degrees, share)))
        )

    def _drawn(self, curve: Monotone) -> Iterator[Array]:
        """Some rows at a time, the target on each of the curve's draws: (rows, draws)."""
        points, (axis, order, *_) = self.query.points, self.target
        known = self.jet.mean - self._curve.mean
        known[:, 0] = self.shift()  # without the rounding of a difference, so that flat stays flat
        for part in curve.parts(points, order):
            jets = curve.ensemble(points.take(part), axis, order) + known[part, :, None]
            if order and self.link.name != "identity":
                values = _chain(self.link, jets.swapaxes(1, 2).reshape(-1, order + 1))[0]
                yield values.reshape(len(jets), -1)
            else:
                yield self.link.inverse(jets[:, -1])

    def _among_draws(self, curve: Monotone, share: Array | float) -> Array:
        """Beyond the draws' reach, a tail goes on as a normal one would."""
        size = curve.stream.size
        reached = float(np.clip(share, _FEWEST_BEYOND / size, 1 - _FEWEST_BEYOND / size))
        rank = round(reached * (size + 1)) - 1
        further = 0 if reached == share else ndtri(share) / ndtri(reached) - 1
        if not self.target.order:
            eta = curve.ranked(self.query.points, rank) + self.shift()
            return self.link.inverse(eta + further * (eta - self.jet.mean[:, 0]))
        found = np.concatenate([np.partition(own, rank)[:, rank] for own in self._drawn(curve)])
        limits = np.where(found >= 0, 0, -np.inf), np.where(found <= 0, 0, np.inf)
        return np.clip(found + further * (found - self.linearised()[0]), *limits)

    @property
    def _is_gamma(self) -> bool:
        return self.curve.gamma and not self.target.term

    def _gamma(self) -> Marginal:
        """The Gamma with the posterior's mean and variance: exact where the prior is conjugate."""
        link, eta = self.fit.family.link, self.jet.mean[:, 0]
        shape = 1 / np.maximum(self.jet.cov[:, 0, 0], 1e-30)
        none = shape < _NO_EVENTS
        mean, mirrored = link.inverse(eta), (eta > 0) & none & (link.name == "logit")
        one = self.jet.one_count * finite_exp(eta - self._curve.mean[:, 0])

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
        return self.curve.paths(self.query.points, *self.target[:2], size, rng)

    def draws(self, size: int, rng: np.random.Generator) -> Array:
        """Curves whose value at each point follows that point's posterior."""
        if isinstance(self.curve, Monotone):
            return np.concatenate(list(self._drawn(self.curve.sampler(size, rng)))).T
        draws, marginal, degrees = self.errors(size, rng), self.marginal(), self.curve.degrees
        if np.isfinite(degrees) and not self._is_gamma:
            draws *= np.sqrt(degrees / rng.chisquare(degrees, (size, 1)))
        for part in chunks(size, 4 * draws.shape[1]):  # in place, as the whole may be very large
            if self.target.order:
                draws[part] = marginal.mean + marginal.sd * draws[part]
            elif self._is_gamma:
                draws[part] = marginal.at(np.clip(ndtr(draws[part]), 1e-15, 1 - 1e-15))
            else:
                draws[part] = self.link.inverse(self._walled(draws[part]))
        return draws


def _offsets(points: Points) -> Array:
    assert points.offsets is not None
    return points.offsets


def pointwise_level(errors: Callable[[int], Array], alpha: float) -> float:
    """The alpha at each point that lets a whole curve escape with probability `alpha`."""
    worst = np.abs(errors(int(np.clip(200 / alpha, 4000, 20_000)))).max(axis=1)
    # Beyond the draws' reach, the ratio of the two levels is held where they can measure it.
    measured = max(alpha, 0.002)
    return float(min(2 * ndtr(-np.quantile(worst, 1 - measured)) * alpha / measured, alpha))
