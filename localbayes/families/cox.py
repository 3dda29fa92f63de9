"""Survival times (7.4): Cox's partial likelihood, with Efron's treatment of ties.

Given the baseline hazard, the likelihood is Poisson with the cumulative hazard as exposure.
All sums over risk sets are cumulative sums after one sort, so the cost is O(n log n).
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, issparse

from ..arrays import Array
from ..records import Rows
from .base import Family, Likelihood
from .poisson import Poisson
from .predictive import Tails

_PERIODS = 32  # stretches of time over which risk sets are averaged in the Hessian


class Cox(Poisson):
    name = "cox"
    pools = False
    remedy = ""
    no_interval = "a hazard is not observed; use survival_function()"

    @property
    def plain(self) -> Family:
        return Poisson()

    def tails(self, y: Array, mean: Array, weight: Array, scale: float) -> Tails:
        """`mean` is the hazard lived through. As in `resid`, an early event counts as high."""
        return Tails(y * np.exp(-mean), -np.expm1(-mean))

    def absorb(self, rows: Rows) -> Rows:
        return rows

    def likelihood(self, rows: Rows) -> Likelihood:
        return PartialLikelihood(self, rows)


class Hazard(NamedTuple):
    risk: Array  # (n,) count times exp(eta)
    denominator: Array  # (events,) Efron's, one for each event
    steps: Array  # (times,) the baseline hazard at each event time
    exposure: Array  # (n,) the cumulative baseline hazard that each row lived through


def _after(values: Array) -> Array:
    """Sums from each position to the end."""
    return np.cumsum(values[::-1], axis=0)[::-1]


class PartialLikelihood(Likelihood):
    def __init__(self, family: Family, rows: Rows) -> None:
        super().__init__(family, rows)
        assert rows.time is not None
        self.times = np.unique(rows.time[rows.y > 0])
        # The number of event times at which each row was at risk.
        self._seen = np.searchsorted(self.times, rows.time, side="right")
        self._deaths = self._by_time(rows.y * rows.count).round().astype(int)
        self._time = np.repeat(np.arange(len(self.times)), self._deaths)
        earlier = (np.cumsum(self._deaths) - self._deaths)[self._time]
        self._gone = (np.arange(len(self._time)) - earlier) / self._deaths[self._time]

    def _by_time(self, values: Array) -> Array:
        """Sums over the rows that leave at each event time, or before the next."""
        return np.bincount(self._seen, values, len(self.times) + 1)[1:]

    def _at_risk(self, values: Array) -> Array:
        """For each event, the sum over its risk set, less Efron's share of the tied events."""
        tied = self._by_time(values * self.rows.y)
        return _after(self._by_time(values))[self._time] - self._gone * tied[self._time]

    def _lived(self, values: Array) -> Array:
        """For each row, the sum of the events' values, as far as it was in their risk sets."""
        whole = np.r_[0, np.cumsum(np.bincount(self._time, values))]
        missed = np.r_[0, np.bincount(self._time, self._gone * values)]
        return whole[self._seen] - self.rows.y * missed[self._seen]

    def hazard(self, eta: Array) -> Hazard:
        risk = self.rows.count * np.exp(np.clip(eta, -100, 100))
        denominator = self._at_risk(risk)
        steps = np.bincount(self._time, 1 / denominator)
        return Hazard(risk, denominator, steps, self._lived(1 / denominator))

    def loglik(self, eta: Array) -> float:
        events = self.rows.y * self.rows.count
        return float(events @ np.clip(eta, -100, 100) - np.log(self.hazard(eta).denominator).sum())

    def loss(self, eta: Array) -> float:
        return -2 * self.loglik(eta)

    def initial(self) -> Array:
        return self.level() + self.rows.offset

    def level(self) -> float:
        return -float(np.average(self.rows.offset, weights=self.rows.count))

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        hazard = self.hazard(eta)
        expected = hazard.risk * hazard.exposure
        return self.rows.y * self.rows.count - expected, expected

    def regression(self, eta: Array, columns: Array) -> tuple[Array, Array, Array]:
        """For coefficients of `columns`: score, information, and the robust covariance's meat."""
        hazard, rows = self.hazard(eta), self.rows
        expected = hazard.risk * hazard.exposure
        means = np.empty((len(self._time), columns.shape[1]))
        residual = np.empty(columns.shape)
        for j, column in enumerate(columns.T):
            means[:, j] = self._at_risk(hazard.risk * column) / hazard.denominator
            at_death = np.r_[0, np.bincount(self._time, means[:, j]) / self._deaths][self._seen]
            lived = column * hazard.exposure - self._lived(means[:, j] / hazard.denominator)
            residual[:, j] = rows.y * (column - at_death) - hazard.risk / rows.count * lived
        information = (columns.T * expected) @ columns - means.T @ means
        return rows.count @ residual, information, (residual.T * rows.count) @ residual

    def coupling(self, eta: Array, columns: Any) -> Array:
        """Risk-set means by period. The overall level is left with its Poisson information."""
        hazard, size = self.hazard(eta), len(eta)
        earlier = np.cumsum(self._deaths) - self._deaths
        period = np.unique(earlier * _PERIODS // len(self._time), return_inverse=True)[1]
        steps, deaths = np.bincount(period, hazard.steps), np.bincount(period, self._deaths)
        last = np.r_[0, period][self._seen]

        def totals(weight: Array) -> Array:
            found = csr_array((weight, (last, np.arange(size))), (len(steps), size)) @ columns
            return found.toarray() if issparse(found) else found

        leaving = totals(hazard.risk)
        partial = totals(hazard.risk * (hazard.exposure - (np.cumsum(steps) - steps)[last]))
        expected = steps[:, None] * (_after(leaving) - leaving) + partial
        expected -= np.outer(deaths / deaths.sum(), expected.sum(axis=0))
        return expected / np.sqrt(deaths)[:, None]

    def plain(self, eta: Array) -> Rows:
        exposure = self.hazard(eta).exposure
        exposure = np.maximum(exposure, 1e-12 * exposure.max())  # censored before any event
        return replace(self.rows, y=self.rows.y / exposure, weight=exposure, time=None)
