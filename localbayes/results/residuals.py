"""Row-by-row results: fitted values, residuals, and the terms of the likelihood."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..families.cox import PartialLikelihood
from ..families.multi.base import MultiFamily
from ..families.multi.categories import Categories
from ..families.predictive import Tails
from ..fitting.fit import Fit
from ..frames.partitions import read_partition
from ..frames.reader import Query, Reader, Table
from .posterior import Target, TargetPosterior


def row_weight(fit: Fit, query: Query) -> Array:
    """Precision weights or trials, over the local variance where there is one."""
    weight = query.weight if query.trials is None else query.weight * query.trials
    return weight if fit.variance is None else weight / fit.variance(query.points)


@dataclass(frozen=True)
class RowFit:
    fit: Fit
    table: Table

    @cached_property
    def eta(self) -> Array:
        return TargetPosterior(self.fit, self.fit.curve, self.table.query, Target()).eta()

    @cached_property
    def cox(self) -> PartialLikelihood | None:
        rows = self.table.rows
        return None if rows.time is None else PartialLikelihood(self.fit.family, rows)

    @property
    def fittedvalues(self) -> Array:
        return self.fit.family.link.inverse(self.eta)

    @cached_property
    def expected(self) -> Array:
        """The response's mean. For Cox, the events expected in each row's time at risk."""
        return (
            self.fittedvalues * (1 if self.cox is None else self.cox.hazard(self.eta).exposure)
            + (self.cox is not None) * 1e-100
        )

    @cached_property
    def weight(self) -> Array:
        return row_weight(self.fit, self.table.query)

    @property
    def resid(self) -> Array:
        return self.table.response - self.expected

    @property
    def resid_pearson(self) -> Array:
        return self.resid * np.sqrt(self.weight / self.fit.family.variance(self.expected))

    @cached_property
    def _squares(self) -> Array:
        """Each row's deviance."""
        return self.fit.family.squares(self.table.response, self.expected, self.weight)

    @property
    def resid_deviance(self) -> Array:
        return np.sign(self.resid) * np.sqrt(self._squares)

    @property
    def _tails(self) -> Tails:
        family = self.fit.family
        scale = family.noise(self.fit.scale)
        return family.tails(self.table.response, self.expected, self.weight, scale)

    @cached_property
    def resid_quantile(self) -> Array:
        """Dunn and Smyth's: the normal quantile of each response's place in its distribution.

        A response that has a probability of its own is placed at random within it.
        """
        fit, y = self.fit, self.table.response
        # The stream must be neither another partition's, nor the one that simulated the data.
        rng = np.random.default_rng([fit.job.seed, zlib.crc32(y.tobytes())])
        return self._tails.split(rng.uniform(size=len(y))).score()

    @property
    def robust_weights(self) -> Array:
        return self.fit.family.discount(self.weight * self.resid**2)

    def deviance(self) -> float:
        return float(self.table.rows.count @ self._squares)

    def loglik(self, scale: float) -> float:
        if self.cox is not None:
            return self.cox.loglik(self.eta)
        return float(self.table.rows.count @ self.logliks(self.expected, scale))

    def logliks(self, mean: Array, scale: float) -> Array:
        """Of one copy of each row, were this its mean."""
        family, table = self.fit.family, self.table
        if family.trials:  # a precision weight multiplies the whole, as in statsmodels
            precision = 1 if table.trials is None else table.query.weight
            return precision * family.loglik(table.response, mean, self.weight / precision, scale)
        return family.loglik(table.response, mean, self.weight, scale)

    def survival(self, eta: Array, times: Array, strata: Array) -> Array:
        """(rows, times) exp(-baseline cumulative hazard * hazard ratio). NaN without a stratum."""
        assert self.cox is not None
        used, back = np.unique(strata, return_inverse=True)
        baseline = self.cox.baseline(self.eta, np.maximum(used, 0), times)
        baseline[used < 0] = np.nan
        return np.exp(-self.fit.family.link.inverse(eta)[:, None] * baseline[back])


class MultiRowFit(RowFit):
    """Under a family whose other predictors do more than weigh the rows."""

    @property
    def family(self) -> MultiFamily:
        assert self.fit.predictors is not None
        return self.fit.predictors.family

    @cached_property
    def etas(self) -> Array:
        """(predictors, rows)"""
        assert self.fit.predictors is not None
        return self.fit.predictors.eta(self.table.query.points)

    @property
    def resid_pearson(self) -> Array:
        return self.resid / np.sqrt(self.family.moments(self.weight, self.etas)[1])

    @cached_property
    def _squares(self) -> Array:
        return self.family.row_deviance(self.table.response, self.weight, self.etas)

    @property
    def _tails(self) -> Tails:
        return self.family.sides(self.table.response, self.weight, self.etas)

    def loglik(self, scale: float) -> float:
        each = self.family.density(self.table.response, self.weight, self.etas)
        return float(self.table.rows.count @ each)


class CategoryRowFit(MultiRowFit):
    """Fitted values and residuals have a column for each level."""

    @cached_property
    def fittedvalues(self) -> Array:
        assert isinstance(self.family, Categories)
        return np.exp(self.family.logs(self.etas)).T

    @property
    def resid(self) -> Array:
        return (
            self.table.response[:, None] == np.arange(len(self.family.levels))
        ) - self.fittedvalues

    @property
    def resid_pearson(self) -> Array:
        return self.resid * np.sqrt(self.weight[:, None] / np.maximum(self.fittedvalues, 1e-300))

    @property
    def resid_deviance(self) -> Array:
        """Negative where more probability lies on later levels than on earlier ones."""
        below, above = self._tails
        return np.where(below < above, -1, 1) * np.sqrt(self._squares)

    @property
    def robust_weights(self) -> Array:
        return np.ones(len(self.weight))


def row_fit(fit: Fit, table: Table) -> RowFit:
    if fit.predictors is None or fit.variance is not None:
        return RowFit(fit, table)
    return (CategoryRowFit if fit.family.labelled else MultiRowFit)(fit, table)


def portable(fit: Fit) -> Fit:
    """The fit without its rows or their tables, so that it can be sent to the workers."""
    pool = replace(fit.pool, rows=None, stream=None, sample=None, _made={})
    return replace(fit, joint=None, pool=pool, each=())


def partition_column(fit: Fit, reader: Reader, name: str, frame: pd.DataFrame) -> pd.Series:
    table = read_partition(reader, frame)[0]
    if table is None:
        return pd.Series([], index=frame.index[:0], dtype=float, name=name)
    return pd.Series(getattr(row_fit(fit, table), name), index=table.query.index, name=name)


def partition_total(
    fit: Fit, reader: Reader, function: Callable[[RowFit], Any], frame: pd.DataFrame
) -> Any:
    table = read_partition(reader, frame)[0]
    return None if table is None else function(row_fit(fit, table))
