"""The distribution of new observations at some rows, with the doubt about the curve."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from ..arrays import Array, square_root
from ..curves.derived import Predictors
from ..families.base import Family
from ..families.multi.base import MultiFamily
from ..families.predictive import Predictive, Tails, halved
from ..fitting.fit import Fit
from ..frames.reader import Query
from .effects import unknown_level_variance
from .posterior import Marginal, TargetPosterior
from .residuals import row_weight

_FURTHEST = 37.0  # the normal score whose tail is about the least that a float holds
_NODES = 5, 21  # along the main predictor: without random effects, and with them
_REACH = 60.0  # of the search for a quantile, from the main predictor


class Observations(Protocol):
    def limit(self, share: float) -> Array:
        """Each row's quantile."""

    def tails(self, y: Array) -> Tails:
        """They add to 1: each has half of any probability of y itself, as after `split(0.5)`."""


@dataclass(frozen=True)
class _AboutMean:
    """Under a family with one linear predictor."""

    family: Family
    new: Predictive
    between: Array  # the variance of unknown random effects, on the link scale

    def limit(self, share: float) -> Array:
        return self.family.limit_among(self.between, self.new, share)

    def tails(self, y: Array) -> Tails:
        return self.family.place_among(self.between, self.new, y)


@dataclass(frozen=True)
class _OverPredictors:
    """The family's own, averaged over a few points that stand for the predictors' posterior."""

    family: MultiFamily
    weight: Array
    nodes: Array  # (nodes, predictors, m)
    shares: Array  # (nodes,)

    @classmethod
    def of(cls, fit: Fit, predictors: Predictors, query: Query) -> _OverPredictors:
        """Gauss and Hermite's rule along the main predictor, times two points along each other."""
        points, family = query.points, predictors.family
        cov = predictors.covariance(points)
        cov[:, 0, 0] += unknown_level_variance(fit, points) + 1e-300
        along = cov[:, 0] / np.sqrt(cov[:, :1, 0])
        left = square_root(cov - along[:, :, None] * along[:, None])[:, :, 1:].T
        across = np.sqrt(len(left)) * np.r_[left, -left]
        steps, shares = hermegauss(_NODES[bool(fit.job.groupings)])
        nodes = predictors.eta(points) + steps[:, None, None, None] * along.T + across
        shares = np.repeat(shares / shares.sum() / len(across), len(across))
        return cls(
            family, np.maximum(query.weight, 1e-300), nodes.reshape(-1, *along.T.shape), shares
        )

    def _sides(self, y: Array) -> Tails:
        each = [self.family.sides(y, self.weight, eta) for eta in self.nodes]
        return Tails(*np.tensordot(self.shares, each, 1))

    def tails(self, y: Array) -> Tails:
        return self._sides(y).split(0.5)

    def limit(self, share: float) -> Array:
        """By halving: among the levels, or on the scale of the link."""
        family, ends = self.family, np.ones(len(self.weight))

        def value(at: Array) -> Array:
            y = at if family.labelled else family.link.inverse(at)
            if not family.discrete:
                return y
            events = 1 if family.labelled else self.weight
            return np.floor(y * events) / events

        def short(at: Array) -> Array:
            below, above = self._sides(value(at))
            return below < share if share < 0.5 or family.discrete else above > 1 - share

        if family.labelled:
            return value(halved(short, 0 * ends, len(family.levels) * ends, 10))
        middle = np.tensordot(self.shares, self.nodes[:, 0], 1)
        low = middle - _REACH
        found = halved(
            short, low, np.minimum(middle + _REACH, 30 if family.bounds[1] == 1 else 200), 44
        )
        return np.where(found > low, value(found), 0.0)


def observations(posterior: TargetPosterior, marginal: Marginal) -> Observations:
    fit, query = posterior.fit, posterior.query
    if fit.predictors is not None and fit.variance is None:
        return _OverPredictors.of(fit, fit.predictors, query)
    noise = fit.family.noise(fit.scale) / np.maximum(row_weight(fit, query), 1e-300)
    new = Predictive(marginal.mean, marginal.sd**2, noise * posterior.fresh, fit.curve.degrees)
    return _AboutMean(fit.family, new, unknown_level_variance(fit, query.points))


def normal_scores(new: Observations, y: Array) -> Array:
    """Where a tail is too small to hold, they creep on with the distance, to keep their order."""
    scores = new.tails(y).score()
    if not (far := np.abs(scores) > _FURTHEST).any():
        return scores
    low, middle, high = map(new.limit, (0.25, 0.5, 0.75))
    further = np.log1p(np.log1p(np.abs(y - middle) / np.maximum(high - low, 1e-100)))
    return np.where(far, np.sign(scores) * (_FURTHEST + further), scores)
