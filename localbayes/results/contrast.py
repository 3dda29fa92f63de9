"""The difference between two groups' curves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, row_forms
from ..fitting.outcome import Fit
from ..frames.reader import Query
from .places import Places
from .posterior import Marginal, Posterior, Target, symmetric


@dataclass(frozen=True)
class Contrast:
    places: Places
    groups: tuple[int, int]
    link: bool

    @property
    def fit(self) -> Fit:
        return self.places.fit

    def _pair(self, query: Query) -> tuple[Posterior, Posterior]:
        first, second = (
            Posterior(self.fit, self.places.in_group(query, group), Target(link=self.link))
            for group in self.groups
        )
        return first, second

    def marginal(self, query: Query) -> Marginal:
        a, b = self._pair(query)
        (first, slope_a), (second, slope_b) = a.linearised(), b.linearised()
        curve, terms = self.fit.estimate.curve, self.fit.terms
        shared = curve.covariance(a.query.points, b.query.points)
        if terms is not None:
            one, other = (query.terms.inputs - terms.expected(p.query.points) for p in (a, b))
            shared = (
                shared + (row_forms(one + other, terms.cov) - row_forms(one - other, terms.cov)) / 4
            )
        variance = (
            a.marginal().sd ** 2 + b.marginal().sd ** 2 - 2 * slope_a[:, 0] * slope_b[:, 0] * shared
        )
        return symmetric(first - second, variance, curve.degrees)

    def errors(self, size: int) -> Array:
        """Standardised draws of the difference along the whole curve."""
        x = self.places.whole()
        both = Posterior(self.fit, self.places.for_groups(x, list(self.groups)), Target(link=True))
        draws = both.errors(size, np.random.default_rng(self.fit.plan.seed)) * np.sqrt(
            both.jet.cov[:, 0, 0]
        )
        difference = draws[:, : len(x)] - draws[:, len(x) :]
        return difference / np.maximum(difference.std(axis=0), 1e-300)
