"""How well a fit describes its rows: the deviance explained, and what is left in the residuals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import fdtrc, ndtri

from ..arrays import Array, evenly, take
from ..fitting.fit import Fit
from ..frames.reader import Query
from ..windows.axes import Axis
from .residuals import MultiRowFit, RowFit, row_fit

_LEVEL_ROWS = 20_000  # enough to place a constant, where that has no formula
_SERIES_ROWS = 100_000  # enough to see any autocorrelation that matters
_FALSE_ALARM = 0.001  # of the test for autocorrelation, over all the covariates


@dataclass(frozen=True)
class _Given(RowFit):
    """The rows under some other linear predictor."""

    given: Array

    @cached_property
    def eta(self) -> Array:
        return self.given


def some_of(rows: RowFit, chosen: Array) -> RowFit:
    table, query = rows.table, rows.table.query
    query = Query.of(query.points.take(chosen))._replace(
        offset=take(query.offset, chosen), weight=take(query.weight, chosen)
    )
    table = table._replace(
        rows=table.rows.take(chosen),
        query=query,
        response=table.response[chosen],
        trials=None if table.trials is None else table.trials[chosen],
    )
    return row_fit(rows.fit, table)


def _constant(fit: Fit, rows: RowFit) -> Array:
    """The linear predictor of the best model that has only a level, beside the offsets."""
    whole, family = rows.table.rows, fit.family
    offset = rows.table.query.offset
    if family.pools and not np.any(offset):
        return np.full(len(offset), family.link(np.average(whole.y, weights=whole.mass)))
    some = some_of(rows, evenly(len(offset), _LEVEL_ROWS))
    curve, own = rows.eta - offset, some.table.query.offset
    reach = np.ptp(curve) + 1e-9 * (1 + abs(curve[0]))
    found = minimize_scalar(
        lambda level: _Given(fit, some.table, level + own).deviance(),
        bounds=(curve.min() - reach, curve.max() + reach),
        method="bounded",
        options={"xatol": 1e-5 * reach},
    )
    return found.x + offset


def _against_constants(rows: MultiRowFit) -> tuple[float, float]:
    """The deviance of the fit and of one without its terms, both at a typical spread and skew."""
    family, y, count = rows.family, rows.table.response, rows.table.rows.count
    eta, typical = rows.etas.copy(), np.average(rows.etas, axis=1, weights=count)[:, None]
    held = [role.shapes for role in family.roles]
    eta[held], bare, offset = typical[held], typical + 0 * eta, rows.table.query.offset
    bare[0] += offset - np.average(offset, weights=count)
    if family.find("cut"):  # which then give every level its share
        bare[1:] = np.array(family.guesses(rows.table.rows, bare[0]))[:, None]
    both = eta, family.best(y, rows.weight, bare, count)
    left, total = (float(count @ family.row_deviance(y, rows.weight, own)) for own in both)
    return left, total


def deviance_explained(fit: Fit, rows: RowFit | None) -> float | None:
    """One less the deviance over a constant's, without the weights of a local variance.

    For Cox it is of the log partial likelihood. It is None where the response never varies, and
    where it would take another pass over a Dask table.
    """
    if rows is None:
        if not (fit.family.linear and fit.pool.reduced):
            return None
        bins = fit.pool.pooled().sample
        means = fit.curve.mean(bins.points), np.average(bins.y, weights=bins.weight)
        left, total = (bins.weight @ (bins.y - m) ** 2 + bins.scatter.sum() for m in means)
        return float(1 - left / total) if np.ptp(bins.y) else None
    if rows.cox is not None:
        left, total = rows.cox.loss(rows.eta), rows.cox.loss(rows.table.query.offset)
    elif np.ptp(rows.table.rows.y) == 0:
        return None
    elif isinstance(rows, MultiRowFit):
        left, total = _against_constants(rows)
    else:
        plain = replace(fit, variance=None)
        left, total = (
            _Given(plain, rows.table, eta).deviance() for eta in (rows.eta, _constant(fit, rows))
        )
    return float(1 - left / total) if total > 0 else None


def scores(rows: RowFit, predictor: int = 0) -> tuple[Array, Array]:
    """Each row's score and information, at unit dispersion.

    Unlike a deviance residual, a score has mean 0 wherever the curve is right, in every family.
    """
    fit, table = rows.fit, rows.table
    if fit.predictors is not None and (predictor or isinstance(rows, MultiRowFit)):
        eta = fit.predictors.eta(table.query.points)
        score, blocks = fit.predictors.family.likelihood(table.rows).slopes(eta)
        return score[predictor], np.maximum(blocks[predictor, predictor], 1e-300)
    if fit.family.robust:  # their scores belong to the fit's last step
        values = 1.0 * (rows.resid > 0) if hasattr(fit.family, "q") else rows.resid_quantile
        return values - values.mean(), np.ones(len(values))
    likelihood = rows.cox or fit.family.likelihood(table.rows)
    score, information = likelihood.derivatives(rows.eta - table.query.offset + table.rows.offset)
    multiple = 1 if fit.variance is None else fit.variance(table.query.points)
    return score / multiple, np.maximum(information / multiple, 1e-300)


class Series(NamedTuple):
    """Standardised residuals in order of time, one series after another."""

    values: Array
    series: Array
    tied: bool  # were some rows pooled, because they share a time?

    @classmethod
    def of(cls, time: Array, series: Array, score: Array, information: Array) -> Series:
        order = np.lexsort((time, series)) if np.ptp(series) else np.argsort(time)
        time, series = time[order], series[order]
        first = np.flatnonzero(np.r_[True, (np.diff(time) != 0) | (np.diff(series) != 0)])
        score, information = (np.add.reduceat(v[order], first) for v in (score, information))
        values = score / np.sqrt(information)
        return cls(values / (np.abs(values).max() or 1), series[first], len(first) < len(time))

    def _products(self, lag: int) -> Array:
        return (self.values[lag:] * self.values[:-lag])[self.series[lag:] == self.series[:-lag]]

    def pairs(self, lag: int) -> int:
        return int(np.count_nonzero(self.series[lag:] == self.series[:-lag]))

    def correlation(self, lag: int) -> float:
        return float(self._products(lag).mean() / (np.mean(self.values**2) or 1))

    @property
    def error(self) -> float:
        """The standard error of the correlation at lag 1, even if the residuals' sizes vary."""
        products = self._products(1)
        spread = np.sqrt(np.mean(products**2)) / (np.mean(self.values**2) or 1)
        return float(max(spread, 1) / np.sqrt(len(products)))


def series_of(rows: RowFit) -> Array:
    """Which rows go together in time: those of one ar(by=), one subject, or one by= group."""
    table = rows.table
    if table.rows.series is not None:
        return table.rows.series
    members = table.query.points.members
    if members is None:
        return table.query.points.group
    finest = members[:, np.argmax(members.max(axis=0))]
    return finest * rows.fit.pool.groups + table.query.points.group


class Autocorrelation(NamedTuple):
    covariate: int
    found: float
    expected: float
    tied: bool


def _enough(x: Array, series: Array, axis: Axis) -> Array:
    """Of very many rows, the first in order of series and time; or if most are tied, a sample."""
    if len(x) <= _SERIES_ROWS or axis.distinct * (series.max() + 1) < len(x) / 100:
        return evenly(len(x), _SERIES_ROWS)
    place = series + axis.linear(x) / 2
    return np.flatnonzero(place <= np.partition(place, _SERIES_ROWS)[_SERIES_ROWS])


def autocorrelated(
    rows: RowFit, freedom: dict[int, float], predictor: int = 0
) -> Autocorrelation | None:
    """The first covariate along which the residuals are clearly and materially correlated.

    `freedom` has, for each covariate to try, the degrees of freedom spent along it.
    """
    score, information = scores(rows, predictor)
    clear = -ndtri(_FALSE_ALARM / max(len(freedom), 1))
    for j, df in freedom.items():
        x, codes, axis = rows.table.query.points.x[:, j], series_of(rows), rows.fit.pool.axes[j]
        own = _enough(x, codes, axis)
        series = Series.of(x[own], codes[own], score[own], information[own])
        df *= min(len(series.values) / axis.distinct, 1) if len(x) > _SERIES_ROWS else 1
        if series.pairs(1) < 30:
            continue
        # Smoothing leaves neighbours negatively correlated. A curve that chases correlated
        # errors hides them, but then spends many degrees of freedom.
        size, found = len(series.values), series.correlation(1)
        expected = -min(1.25 * df / size, 0.5)
        least, errors = (0.15, clear - 0.5) if df > max(20, 0.15 * size) else (0.2, clear)
        if found - expected > max(least, errors * series.error):
            return Autocorrelation(j, found, expected, series.tied)
    return None


def is_exact(rows: RowFit) -> bool:
    """Are the residuals only the error of the approximation, whose pattern means nothing?"""
    return not rows.fit.family.labelled and bool(
        np.std(rows.resid) <= 1e-4 * np.std(rows.table.response) + 1e-14
    )


def clustered(rows: RowFit, covariate: int, df: float, predictor: int = 0) -> bool:
    """Are rows that share a covariate's value clearly and materially alike, beyond a smooth curve?

    That shows in the residuals, or in a curve that has spent its `df` on following each value.
    """
    (score, information), points = scores(rows, predictor), rows.table.query.points
    own = _enough(points.x[:, covariate], points.group, rows.fit.pool.axes[covariate])
    values, cell = np.unique(points.x[own, covariate], return_inverse=True)
    cell = np.unique(cell + len(values) * points.group[own], return_inverse=True)[1]
    score, information, size = score[own], information[own], cell.max() + 1
    if size < 10 or len(cell) < 1.5 * size:
        return False
    if df > max(size / 2, 20):
        return True
    if is_exact(rows):
        return False
    between = np.sum(np.bincount(cell, score) ** 2 / np.bincount(cell, information))
    within = max(np.sum(score**2 / information) - between, 0) / (len(cell) - size)
    ratio = between / size / (within + 1e-12 * between + 1e-300)
    correlation = (ratio - 1) / (ratio - 1 + len(cell) / size)
    clear = fdtrc(size, len(cell) - size, ratio) < _FALSE_ALARM / 100
    return bool(clear and correlation > 0.2)
