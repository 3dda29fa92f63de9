"""Survival times (7.4): Cox's partial likelihood, with Efron's treatment of ties.

Given the baseline hazard, the likelihood is Poisson with the cumulative hazard as exposure.
The event times of one stratum after another form a single list of moments, and each row is at
risk in one run of them. So all sums over risk sets are cumulative, and the cost is O(n log n).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, issparse, vstack

from ..arrays import Array, constant, eigen
from ..records import Rows
from .base import Family, Likelihood
from .periods import Periods
from .poisson import Poisson
from .predictive import Tails

_BAND = 14.0  # the range of the logs of numbers that may share a cumulative sum
_FURTHEST = 300.0  # a linear predictor whose exponential can still be squared
_SMALL_STRATUM = 20  # rows, below which their score residuals are far from independent


class Cox(Poisson):
    name = "cox"
    forms = ("Surv",)
    pools = absorbs = exposed = False
    remedy = ""
    no_interval = "a hazard is not observed; use survival_function()"
    no_distribution = "the times have none beyond the last event. Use survival_function()"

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


def _bands(sizes: Array) -> list[Array]:
    """Masks for numbers of like size. A difference of sums would lose the small among the large."""
    if sizes.max() <= np.exp(_BAND) * sizes.min():
        return [np.array(True)]
    band = np.log(sizes / sizes.max()) // _BAND
    return [band == one for one in np.unique(band)]


def _between(values: Array, sizes: Array, first: Array, last: Array) -> Array:
    """Sums of the values from each of some positions up to another."""
    each = (np.r_[0, np.cumsum(values * band)] for band in _bands(sizes))
    return np.asarray(sum(whole[last] - whole[first] for whole in each))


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

    def _present(self, values: Array) -> Array:
        """Sums over the rows that are at risk at each moment."""
        entering = np.bincount(self._unseen, values, len(self._moments) + 1)[1:]
        return _after(self._by_time(values) - entering)

    def _at_risk(self, risk: Array) -> Callable[[Array | float], Array]:
        """Sums of risk times a column over each event's risk set, less Efron's share of ties."""
        bands = [(risk * one, not one.ndim or self._present(one) > 0) for one in _bands(risk)]

        def sums(column: Array | float) -> Array:
            whole = np.asarray(sum(self._present(own * column) * some for own, some in bands))
            tied = self._by_time(risk * column * self.rows.y)
            return whole[self._time] - self._gone * tied[self._time]

        return sums

    def _lived(self, values: Array, steps: Array, since: Array | None = None) -> Array:
        """For each row, the sum of the events' values, as far as it was in their risk sets.

        That is from its entry, or `since` a later moment.
        """
        since = self._unseen if since is None else since
        whole = _between(np.bincount(self._time, values), steps, since, self._seen)
        missed = np.r_[0, np.bincount(self._time, self._gone * values)]
        return whole - self.rows.y * missed[self._seen]

    def hazard(self, eta: Array) -> Hazard:
        risk = self.rows.count * np.exp(np.clip(eta, -_FURTHEST, _FURTHEST))
        denominator = self._at_risk(risk)(1.0)
        steps = np.bincount(self._time, 1 / denominator)
        return Hazard(risk, denominator, steps, self._lived(1 / denominator, steps))

    def baseline(self, eta: Array, strata: Array, times: Array) -> Array:
        """(strata, times) the cumulative hazard of a row whose linear predictor is 0."""
        steps, strata = self.hazard(eta).steps, strata[:, None]
        return _between(steps, steps, self._passed(strata, -np.inf), self._passed(strata, times))

    def loglik(self, eta: Array) -> float:
        events, logs = self.rows.y * self.rows.count, np.log(self.hazard(eta).denominator)
        return float(events @ np.clip(eta, -_FURTHEST, _FURTHEST) - logs.sum())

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
        sums = list(map(self._at_risk(hazard.risk), columns.T))
        return (np.reshape(sums, (-1, len(self._time))) / hazard.denominator).T

    def information(self, eta: Array, weight: Array, first: Array, second: Array) -> Array:
        hazard = self.hazard(eta)
        return (first.T * weight) @ second - self._means(hazard, first).T @ self._means(
            hazard, second
        )

    def _residuals(self, hazard: Hazard, columns: Array, means: Array, risk: Array) -> Array:
        """Of the score, for one copy of each row, which has this `risk`."""
        residual = np.empty(columns.shape)
        for j, column in enumerate(columns.T):
            at_death = np.r_[0, np.bincount(self._time, means[:, j]) / self._deaths][self._seen]
            met = self._lived(means[:, j] / hazard.denominator, hazard.steps)
            residual[:, j] = self.rows.y * (column - at_death) - risk * (
                column * hazard.exposure - met
            )
        return residual

    def scores(self, eta: Array, columns: Array) -> Array:
        hazard, count = self.hazard(eta), self.rows.count
        means = self._means(hazard, columns)
        return count[:, None] * self._residuals(hazard, columns, means, hazard.risk / count)

    def regression(self, eta: Array, columns: Array) -> tuple[Array, Array, Array]:
        """For coefficients of `columns`: score, information, and the robust covariance's meat.

        That is Lin and Wei's (1989). In a small stratum it is the squares of the events' own terms
        of the score, which unlike the rows' residuals are uncorrelated there.
        """
        hazard, rows = self.hazard(eta), self.rows
        means, risk = self._means(hazard, columns), hazard.risk / rows.count
        if rows.strata is not None and np.ptp(rows.strata):
            risk *= np.bincount(rows.strata, rows.count)[rows.strata] >= _SMALL_STRATUM
        residual = self._residuals(hazard, columns, means, risk)
        information = (columns.T * (hazard.risk * hazard.exposure)) @ columns - means.T @ means
        return rows.count @ residual, information, (residual.T * rows.count) @ residual

    @cached_property
    def _periods(self) -> Periods:
        """All share one level, unless the by= groups are told apart by the strata alone."""
        stratum = np.unique(self._moments // (len(self.times) + 1), return_inverse=True)[1]
        level, rows = np.zeros(len(stratum), dtype=int), self.rows
        if rows.strata is not None and is_within(rows.points.group, rows.strata):
            level[self._seen[rows.y > 0] - 1] = rows.points.group[rows.y > 0]
        return Periods.of(stratum, self._deaths, level, self._unseen, self._seen)

    def _by_period(self, hazard: Hazard) -> Callable[[Any], Any]:
        """From columns to their sums over the events that each period expects."""
        index, starts, _, first, last, stay, between = self._periods
        opening = np.where(first < last, starts[first + 1], self._unseen)
        early = _between(hazard.steps, hazard.steps, self._unseen, opening)
        closing = np.clip(starts[last], self._unseen, self._seen)
        late = self._lived(1 / hazard.denominator, hazard.steps, closing)

        def sums(place: Array, share: Array | float, size: int) -> csr_array:
            return csr_array(
                (hazard.risk * share, (place, np.arange(len(last)))), (size, len(last))
            )

        ends = sums(first, early, len(starts) - 1) + sums(last, late, len(starts) - 1)
        through = diags_array(np.bincount(index, hazard.steps)) @ between
        stays = sums(stay, 1.0, between.shape[1])
        return lambda columns: ends @ columns + through @ (stays @ columns)

    def _within_periods(self, hazard: Hazard, columns: Array) -> Array:
        """(k, rows) the further rows of C that make it exact for some columns."""
        period = self._periods.of_moment[self._time]
        means = self._means(hazard, (columns - columns[0]) / (np.ptp(columns, axis=0) + 1e-300))
        for column in means.T:
            column -= (np.bincount(period, column) / np.bincount(period))[period]
        values, vectors = eigen(means.T @ means)
        kept = values > 1e-12 * len(means)
        each = (means @ (vectors[:, kept] / np.sqrt(values[kept]))).T / hazard.denominator
        lived = [self._lived(own, hazard.steps) for own in each]
        return np.reshape(lived, (-1, len(columns))) * hazard.risk

    def coupling(self, eta: Array, exact: Array) -> Callable[[Any], Any]:
        hazard = self.hazard(eta)
        expected, finer = self._by_period(hazard), self._within_periods(hazard, exact)

        def times(columns: Any) -> Any:
            parts = [self._periods.contrasts @ expected(columns), finer @ columns]
            if issparse(columns):
                return csr_array(vstack([csr_array(part) for part in parts], "csr"))
            return np.concatenate(parts)

        return times

    def plain(self, eta: Array) -> Rows:
        exposure = self.hazard(eta).exposure
        least = 1e-6 * exposure[exposure > 0].min()  # for a row censored before any event
        exposure = np.maximum(exposure, least)
        rows = replace(self.rows, time=None, entry=None, strata=None)
        return replace(rows, y=rows.y / exposure, weight=exposure)
