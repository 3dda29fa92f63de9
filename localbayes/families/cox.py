"""Survival times (7.4): Cox's partial likelihood, with Efron's treatment of ties.

Given the baseline hazard, the likelihood is Poisson with the cumulative hazard as exposure.
The event times of one stratum after another form a single list of moments, and each row is at
risk in one run of them. So all sums over risk sets are cumulative, and the cost is O(n log n).
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, issparse

from ..arrays import Array, constant
from ..records import Rows
from .base import Family, Likelihood
from .poisson import Poisson
from .predictive import Tails

_PERIODS = 32  # stretches of time over which risk sets are averaged in the Hessian
_ALL_PERIODS = 4096  # of all the strata together, as long as that leaves each of them two


class Cox(Poisson):
    name = "cox"
    forms = ("Surv",)
    pools = absorbs = exposed = False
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
    steps: Array  # (moments,) the baseline hazard at each
    exposure: Array  # (n,) the cumulative baseline hazard that each row lived through


def _after(values: Array) -> Array:
    """Sums from each position to the end."""
    return np.cumsum(values[::-1], axis=0)[::-1]


def is_within(values: Array, strata: Array) -> bool:
    """Are the values constant within each stratum?"""
    one = np.zeros(strata.max() + 1)
    one[strata] = values
    return bool((one[strata] == values).all())


class PartialLikelihood(Likelihood):
    def __init__(self, family: Family, rows: Rows) -> None:
        super().__init__(family, rows)
        assert rows.time is not None
        self.times, died = np.unique(rows.time[rows.y > 0]), rows.y > 0
        strata = constant(0, len(died)) if rows.strata is None else rows.strata
        self._moments = np.unique(self._key(strata[died], rows.time[died]))
        # A row was at risk at the moments from `_unseen` up to `_seen`.
        self._seen = self._passed(strata, rows.time)
        self._unseen = self._passed(strata, -np.inf if rows.entry is None else rows.entry)
        self._deaths = self._by_time(rows.y * rows.count).round().astype(int)
        self._time = np.repeat(np.arange(len(self._moments)), self._deaths)
        earlier = (np.cumsum(self._deaths) - self._deaths)[self._time]
        self._gone = (np.arange(len(self._time)) - earlier) / self._deaths[self._time]

    def _key(self, strata: Array, time: Array | float) -> Array:
        return strata * (len(self.times) + 1) + np.searchsorted(self.times, time, side="right")

    def _passed(self, strata: Array, time: Array | float) -> Array:
        """The number of moments up to a time in a stratum, those of earlier strata included."""
        return np.searchsorted(self._moments, self._key(strata, time), side="right")

    def _by_time(self, values: Array) -> Array:
        """Sums over the rows that leave at each moment, or before the next."""
        return np.bincount(self._seen, values, len(self._moments) + 1)[1:]

    def _at_risk(self, values: Array) -> Array:
        """For each event, the sum over its risk set, less Efron's share of the tied events."""
        tied = self._by_time(values * self.rows.y)
        change = self._by_time(values) - np.bincount(self._unseen, values, len(tied) + 1)[1:]
        return _after(change)[self._time] - self._gone * tied[self._time]

    def _lived(self, values: Array) -> Array:
        """For each row, the sum of the events' values, as far as it was in their risk sets."""
        whole = np.r_[0, np.cumsum(np.bincount(self._time, values))]
        missed = np.r_[0, np.bincount(self._time, self._gone * values)]
        return whole[self._seen] - whole[self._unseen] - self.rows.y * missed[self._seen]

    def hazard(self, eta: Array) -> Hazard:
        risk = self.rows.count * np.exp(np.clip(eta, -100, 100))
        # A sum from which late entries were taken off is not known more finely than this.
        rounding = 1e-15 * _after(np.bincount(self._unseen, risk, len(self._moments) + 1))[1:]
        denominator = np.maximum(self._at_risk(risk), rounding[self._time])
        steps = np.bincount(self._time, 1 / denominator)
        return Hazard(risk, denominator, steps, self._lived(1 / denominator))

    def baseline(self, eta: Array, strata: Array, times: Array) -> Array:
        """(strata, times) the cumulative hazard of a row whose linear predictor is 0."""
        whole, strata = np.r_[0, np.cumsum(self.hazard(eta).steps)], strata[:, None]
        return whole[self._passed(strata, times)] - whole[self._passed(strata, -np.inf)]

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

    def _means(self, hazard: Hazard, columns: Array) -> Array:
        """(events, columns) over each risk set."""
        sums = [self._at_risk(hazard.risk * column) for column in columns.T]
        return (np.reshape(sums, (-1, len(self._time))) / hazard.denominator).T

    def information(self, eta: Array, weight: Array, first: Array, second: Array) -> Array:
        hazard = self.hazard(eta)
        return (first.T * weight) @ second - self._means(hazard, first).T @ self._means(
            hazard, second
        )

    def regression(self, eta: Array, columns: Array) -> tuple[Array, Array, Array]:
        """For coefficients of `columns`: score, information, and the robust covariance's meat."""
        hazard, rows = self.hazard(eta), self.rows
        means, residual = self._means(hazard, columns), np.empty(columns.shape)
        for j, column in enumerate(columns.T):
            at_death = np.r_[0, np.bincount(self._time, means[:, j]) / self._deaths][self._seen]
            lived = column * hazard.exposure - self._lived(means[:, j] / hazard.denominator)
            residual[:, j] = rows.y * (column - at_death) - hazard.risk / rows.count * lived
        information = (columns.T * (hazard.risk * hazard.exposure)) @ columns - means.T @ means
        return rows.count @ residual, information, (residual.T * rows.count) @ residual

    @cached_property
    def _periods(self) -> tuple[Array, Array]:
        """Each moment's period, within its stratum; and which level each period's rows share.

        That is one for all, unless the by= groups are told apart by the strata alone.
        """
        stratum = np.unique(self._moments // (len(self.times) + 1), return_inverse=True)[1]
        total = np.bincount(stratum, self._deaths).astype(int)
        earlier = np.cumsum(self._deaths) - self._deaths - (np.cumsum(total) - total)[stratum]
        each = _PERIODS
        while each > 2 and np.minimum(total, each).sum() > _ALL_PERIODS:
            each //= 2
        period = np.unique(stratum * each + earlier * each // total[stratum], return_inverse=True)[
            1
        ]
        level, rows = np.zeros(period[-1] + 1, dtype=int), self.rows
        if rows.strata is not None and is_within(rows.points.group, rows.strata):
            level[period[self._seen[rows.y > 0] - 1]] = rows.points.group[rows.y > 0]
        return period, level

    def coupling(self, eta: Array, columns: Any) -> Array:
        """Risk-set means by period. The overall level is left with its Poisson information."""
        hazard, size, (period, level) = self.hazard(eta), len(eta), self._periods
        steps, deaths = np.bincount(period, hazard.steps), np.bincount(period, self._deaths)
        before = np.r_[0, np.cumsum(hazard.steps)][self._unseen]

        def until(passed: Array, lived: Array) -> Array:
            """By period, had every row been at risk from the first moment until `passed`."""
            last = np.r_[0, period][passed]

            def totals(weight: Array) -> Array:
                found = csr_array((weight, (last, np.arange(size))), (len(steps), size)) @ columns
                return found.toarray() if issparse(found) else found

            leaving = totals(hazard.risk)
            partial = totals(hazard.risk * (lived - (np.cumsum(steps) - steps)[last]))
            return steps[:, None] * (_after(leaving) - leaving) + partial

        expected = until(self._seen, before + hazard.exposure)
        if self._unseen.any():
            expected -= until(self._unseen, before)
        for own in (level == one for one in np.unique(level)):
            expected[own] -= np.outer(deaths[own] / deaths[own].sum(), expected[own].sum(axis=0))
        return expected / np.sqrt(deaths)[:, None]

    def plain(self, eta: Array) -> Rows:
        exposure = self.hazard(eta).exposure
        exposure = np.maximum(exposure, 1e-12 * exposure.max())  # censored before any event
        rows = replace(self.rows, time=None, entry=None, strata=None)
        return replace(rows, y=rows.y / exposure, weight=exposure)
