"""Local scoring: global terms and a family's own parameters by the paper's smoother alone.

Global coefficients solve Speckman's equation: the residuals are orthogonal to what is left of
each term once it is smoothed on x. Their bias is then the product of the errors of two smooths.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Array, independent
from ..families.base import Likelihood
from ..records import Points, Working
from ..windows.bins import Pooling
from ..windows.sums import smooth
from ..windows.window import Window

_LONGEST_STEP = 3.0  # on the link scale; Newton's method overshoots where the mean is small
_PILOT_ROUNDS = 8
_FULL_STEPS = 40  # by when a loss that is steeper in places than on average must be overshooting


class Scored(NamedTuple):
    likelihood: Likelihood
    curve: Array  # at the sites
    coef: Array  # of the centred global columns
    inverse: Array  # their covariance per unit dispersion
    df: float
    moving: Array | None = None  # the x at which the fit was still moving, if the rounds ran out


def _part_way(old: Scored, new: Scored) -> Scored:
    return new._replace(curve=(3 * old.curve + new.curve) / 4, coef=(3 * old.coef + new.coef) / 4)


@dataclass(frozen=True)
class Scoring:
    pooling: Pooling
    sites: Points
    window: Window
    terms: Array  # (rows, k) centred

    def predictor(self, scored: Scored) -> Array:
        """At the rows, without their offset."""
        return self.pooling.spread(scored.curve) + self.terms @ scored.coef

    def _smooth(
        self, weight: Array, totals: Array, base: Array | float = 0.0
    ) -> tuple[Array, float]:
        """The smooth of `base` plus the rows' `totals` over their weights, and its trace."""
        pooled = self.pooling.cells.share(self.pooling.total(weight))
        z = base + self.pooling.gather(totals) / pooled
        working = Working(self.sites, z, z, pooled, self._count, 0 * z, None)
        fit = smooth(working, self.window, self.sites)
        return fit.fitted, float(pooled @ fit.own)

    @property
    def _count(self) -> Array:
        return self.pooling.cells.share(self.pooling.cells.sums[:, 0])

    def _round(self, scored: Scored) -> tuple[Scored, Array] | None:
        """One Newton step, and its squared length at each site; None if a term is all trend."""
        likelihood, curve, coef, inverse, df, _ = scored
        eta = self.predictor(scored) + likelihood.rows.offset
        # A generalised linear model is fitted by plain maximum likelihood, as it is everywhere.
        beyond = df if likelihood.family.linear else max(df - self.window.size - len(coef), 0)
        likelihood = likelihood.updated(eta, beyond)
        score, weight = likelihood.derivatives(eta)
        weight = np.maximum(weight, 1e-12 * weight.mean())
        fitted, df = self._smooth(weight, score, curve)

        information = partial(likelihood.information, eta, weight)
        if len(coef):
            trend = np.column_stack([self._smooth(weight, weight * z)[0] for z in self.terms.T])
            left = self.terms - np.column_stack([self.pooling.spread(z) for z in trend.T])
            meat = information(left, left)
            if not (independent(meat) & (meat.diagonal() > 1e-6 * (weight @ self.terms**2))).all():
                return None
            size = np.sqrt(np.outer(meat.diagonal(), meat.diagonal()))
            inverse, moved = np.linalg.inv(meat / size) / size, self.pooling.spread(fitted - curve)
            step = inverse @ (left.T @ score - information(left, moved[:, None])[:, 0])
            if not likelihood.family.linear:
                step *= _LONGEST_STEP / max(np.abs(self.terms @ step).max(), _LONGEST_STEP)
            coef, fitted = coef + step, fitted - trend @ step
        change = fitted - curve
        if not likelihood.family.linear:
            change = np.clip(change, -_LONGEST_STEP, _LONGEST_STEP)
        if likelihood.rows.time is not None:  # the partial likelihood has no level
            change -= np.average(change, weights=self._count)
        new = Scored(likelihood, curve + change, coef, inverse, df + len(coef))
        moved = weight * (self.predictor(new) + likelihood.rows.offset - eta) ** 2
        noise = max(np.mean(score**2 / weight), 1e-20 * np.mean(weight * eta**2), 1e-300)
        return new, self.pooling.cells.share(self.pooling.total(moved)) / (noise * max(df, 1))

    def settle(self, likelihood: Likelihood) -> Scored | None:
        family, size = likelihood.family, self.terms.shape[1]
        first = likelihood if family.pilot is None else family.pilot.likelihood(likelihood.rows)
        level = np.full(len(self.sites), first.level())
        scored = Scored(first, level, np.zeros(size), np.zeros((size, size)), 1.0)
        for done in range(-_PILOT_ROUNDS * (family.pilot is not None), 200):
            if (
                found := self._round(scored if done else scored._replace(likelihood=likelihood))
            ) is None:
                return None
            if family.linear and done > _FULL_STEPS:
                found = _part_way(scored, found[0]), found[1]
            scored, moved = found
            if done >= 0 and (likelihood.quadratic or moved.sum() < 1e-11):
                return scored
        return scored._replace(
            moving=self.sites.x[np.argmax(moved)] if moved.sum() > 1e-3 else None
        )
