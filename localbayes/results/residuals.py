"""Row-by-row results: fitted values, residuals, and the terms of the likelihood."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..arrays import Array
from ..families.cox import PartialLikelihood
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

    @cached_property
    def resid_quantile(self) -> Array:
        """Dunn and Smyth's: the normal quantile of each response's place in its distribution.

        A response that has a probability of its own is placed at random within it.
        """
        fit, y = self.fit, self.table.response
        below, above = fit.family.tails(y, self.expected, self.weight, fit.family.noise(fit.scale))
        # The stream must be neither another partition's, nor the one that simulated the data.
        rng = np.random.default_rng([fit.job.seed, zlib.crc32(y.tobytes())])
        place, own = rng.uniform(size=len(y)), np.maximum(1 - below - above, 0)
        own = np.where(own > 1e-12, own, 0)  # less is rounding error, which would hide a far tail
        below, above = below + place * own, above + (1 - place) * own
        return np.sign(above - below) * ndtri(np.clip(np.minimum(below, above), 1e-300, 0.5))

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


def portable(fit: Fit) -> Fit:
    """The fit without its rows or their tables, so that it can be sent to the workers."""
    return replace(
        fit, joint=None, pool=replace(fit.pool, rows=None, stream=None, sample=None, _made={})
    )


def partition_column(fit: Fit, reader: Reader, name: str, frame: pd.DataFrame) -> pd.Series:
    table = read_partition(reader, frame)[0]
    if table is None:
        return pd.Series([], index=frame.index[:0], dtype=float, name=name)
    return pd.Series(getattr(RowFit(fit, table), name), index=table.query.index, name=name)


def partition_total(
    fit: Fit, reader: Reader, function: Callable[[RowFit], Any], frame: pd.DataFrame
) -> Any:
    table = read_partition(reader, frame)[0]
    return None if table is None else function(RowFit(fit, table))
