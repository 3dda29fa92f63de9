"""Proportions (7.4). The response is the share of successes, and its weight the trials."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.special import betainc, betaln, expit, gammaln, rel_entr, xlog1py, xlogy

from ..arrays import Array, chunks
from .base import Family, Fault, fractional
from .links import Logit
from .predictive import Predictive, Tails, halved, share_limit, share_place, share_shapes

_EDGE = 1e-15
_STEP = 0.125
_NODES = _STEP * np.arange(-32, 33)[:, None]  # whose sinh reaches 27 standard deviations
_LEAST_DOUBT = 1e-9  # a narrower beta density loses its digits


def _lower(a: Array, b: Array, c: Array, d: Array) -> Array:
    """The chance that Beta(a, b) lies below Beta(c, d), if its mean lies above.

    It is the narrower one's density times the other's tail, summed on the logit scale round the
    place where they meet.
    """
    mirrored = 1 / a + 1 / b < 1 / c + 1 / d
    a, b, c, d = np.where(mirrored, (d, c, b, a), (a, b, c, d))
    spread = np.sqrt(1 / (a + c) + 1 / (b + d))
    eta = np.log((a + c) / (b + d)) + spread * np.sinh(_NODES)
    density = np.exp(-c * np.logaddexp(0, -eta) - d * np.logaddexp(0, eta) - betaln(c, d))
    return _STEP * spread * (np.cosh(_NODES) * density * betainc(a, b, expit(eta))).sum(axis=0)


def _trials(new: Predictive) -> Array:
    return np.maximum(np.round(1 / new.noise), 1)


def _fewer(new: Predictive, wins: Array) -> Array:
    """(2, rows) the beta-binomial's chances of fewer than so many `wins`, and of the rest.

    There are fewer if the chance of a win lies below the wins-th of the trials' uniform draws.
    """
    rest = _trials(new) + 1 - wins
    shapes = np.array([*share_shapes(new, _LEAST_DOUBT), wins, rest])
    few, tail = wins * shapes[1] < rest * shapes[0], np.zeros(len(wins))
    shapes = np.where(few, shapes, shapes[[2, 3, 0, 1]])
    inside = np.flatnonzero(np.minimum(wins, rest) > 1e-6)
    for part in chunks(len(inside), 4 * len(_NODES)):
        tail[inside[part]] = _lower(*shapes[:, inside[part]])
    return np.where(few, (tail, 1 - tail), (1 - tail, tail))


class Binomial(Family):
    name = "binomial"
    link = Logit()
    bounds = (0.0, 1.0)
    dispersion: float | None = 1.0
    remedy = "family='quasibinomial'"
    no_interval = "an outcome is a success or a failure"
    forms = ("plain", "cbind")

    def faults(self, y: Array, weights: Array | None) -> Iterator[Fault]:
        problem = "A binomial response is 0 or 1; for counts write cbind(successes, failures)."
        yield (y < 0) | (y > 1), problem
        if weights is None:
            yield fractional(y), f"{problem} Proportions need weights=, their trials."

    def initial(self, y: Array, weight: Array) -> Array:
        return self.link((weight * y + 0.5) / (weight + 1))

    def variance(self, mean: Array) -> Array:
        return np.maximum(mean * (1 - mean), _EDGE)

    def deviance(self, y: Array, mean: Array) -> Array:
        mean = np.clip(mean, _EDGE, 1 - _EDGE)
        return 2 * (rel_entr(y, mean) + rel_entr(1 - y, 1 - mean))

    def loss(self, y: Array, eta: Array) -> Array:
        return 2 * (np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta))) - y * eta)

    def loglik(self, y: Array, mean: Array, weight: Array, scale: float) -> Array:
        mean = np.clip(mean, _EDGE, 1 - _EDGE)
        ways = gammaln(weight + 1) - gammaln(weight * y + 1) - gammaln(weight * (1 - y) + 1)
        return ways + weight * (xlogy(y, mean) + xlog1py(1 - y, -mean))

    def tails(self, y: Array, mean: Array, weight: Array, scale: float) -> Tails:
        wins, losses = y * weight / scale, (1 - y) * weight / scale
        below = betainc(losses + 1, np.maximum(wins, _EDGE), 1 - mean)
        above = betainc(wins + 1, np.maximum(losses, _EDGE), mean)
        return Tails(np.where(y > 0, below, 0), np.where(y < 1, above, 0))

    def limit(self, new: Predictive, share: float) -> Array:
        """Of the share of successes, where a beta variable stands for the doubt about the mean."""
        trials = _trials(new)
        times = int(trials.max()).bit_length()

        def short(wins: Array) -> Array:
            return _fewer(new, np.minimum(wins, trials + 1))[0] < share

        return halved(short, 0 * trials, 0 * trials + 2.0**times, times) / trials

    def place(self, new: Predictive, y: Array) -> Tails:
        wins = y * _trials(new)
        return Tails(*(_fewer(new, wins) + _fewer(new, wins + 1)) / 2)


def _at_edge(new: Predictive, edge: float) -> Array:
    """How often a binomial share with this mean and variance is 0, or 1."""
    return np.abs(1 - edge - new.mean) ** (1 / new.noise)


class QuasiBinomial(Binomial):
    """Shares whose variance is an estimated multiple of the binomial's. They need no trials."""

    name = "quasibinomial"
    dispersion = None
    remedy = no_interval = ""
    no_likelihood = "family='binomial' or 'beta'"

    def faults(self, y: Array, weights: Array | None) -> Iterator[Fault]:
        yield (
            (y < 0) | (y > 1),
            "A quasibinomial response is a share from 0 to 1; for counts write "
            "cbind(successes, failures).",
        )

    def limit(self, new: Predictive, share: float) -> Array:
        """A beta's, or an edge that a binomial share with this variance reaches as often."""
        edge = float(share > 0.5)
        reached = _at_edge(new, edge) > min(share, 1 - share)
        return np.where(reached, edge, share_limit(new, new.noise, share))

    def place(self, new: Predictive, y: Array) -> Tails:
        none, every = _at_edge(new, 0), _at_edge(new, 1)
        least = np.minimum([none, every], 0.5)
        inside = np.clip(share_place(new, new.noise, y), least, 1 - least[::-1])
        edges = np.array([none, 2 - none]) / 2, np.array([2 - every, every]) / 2
        return Tails(*np.select([y == 0, y == 1], edges, inside))
