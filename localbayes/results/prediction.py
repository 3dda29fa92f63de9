"""The object that `get_prediction` returns."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import LocalBayesError, check_alpha, check_flag
from ..frames.reader import Query
from ..threads import one_blas_thread
from .observations import observations
from .posterior import Marginal, TargetPosterior


def spread_out(query: Query, values: Array) -> Array:
    """One entry for each row that was asked for, with NaN where a row was incomplete."""
    if len(values) == len(query.index):
        return values
    result = np.full((len(query.index), *values.shape[1:]), np.nan)
    result[query.complete] = values
    return result


def _no_interval(posterior: TargetPosterior | None) -> str:
    """Why a new observation has no interval, if it has none."""
    if posterior is None or posterior.target.reference:
        return "a comparison of two curves is not observed"
    family, target = posterior.fit.family, posterior.target
    if target.order or target.term:
        return f"a {'derivative' if target.order else 'term alone'} is not observed"
    if family.no_interval:
        return f"under family={family.name!r} {family.no_interval}"
    return "it is not on the link scale" if target.link and not family.linear else ""


class Prediction:
    """The posterior of the curve at some rows.

    Attributes
    ----------
    predicted_mean, se_mean : ndarray
        The estimate and its posterior standard deviation, with NaN for an incomplete row.
    row_labels : Index
        Those of the rows.

    Examples
    --------
    >>> import localbayes as lbr
    >>> res = lbr.fit("flow ~ local(year)", lbr.datasets.load("nile"))
    >>> prediction = res.get_prediction({"year": [1880, 1950]})
    >>> prediction.conf_int(obs=True).shape, prediction.summary_frame(alpha=0.1).shape
    ((2, 2), (2, 6))
    """

    def __init__(
        self,
        query: Query,
        marginal: Marginal | None,
        level: Callable[[float], float],
        posterior: TargetPosterior | None = None,
    ) -> None:
        nothing = np.zeros(0)
        self._marginal = marginal or Marginal(nothing, nothing, lambda share: nothing)
        self._query, self._level, self._posterior = query, level, posterior
        self.predicted_mean = spread_out(query, self._marginal.mean)
        self.se_mean = spread_out(query, self._marginal.sd)
        self.row_labels = query.index

    def _observations(self, alpha: float) -> Array:
        if reason := _no_interval(self._posterior):
            raise LocalBayesError(
                f"obs=True asks for the interval of a new observation, but {reason}. Leave obs out."
            )
        assert self._posterior is not None
        limits = np.zeros((0, 2))
        if len(self._marginal.mean):
            new = observations(self._posterior, self._marginal)
            limits = np.c_[new.limit(alpha / 2), new.limit(1 - alpha / 2)]
        return spread_out(self._query, limits)

    @one_blas_thread()
    def conf_int(
        self, alpha: float = 0.05, *, obs: bool = False, simultaneous: bool = False
    ) -> Array:
        """Lower and upper limits, (rows, 2): pointwise, or holding the whole curve at once.

        With `obs` they are for a new observation at each row, as in statsmodels.
        """
        alpha, marginal = check_alpha(alpha), self._marginal
        simultaneous = check_flag("simultaneous", simultaneous)
        if check_flag("obs", obs):
            if simultaneous:
                raise LocalBayesError(
                    "The interval of a new observation is pointwise. Give obs=True or "
                    "simultaneous=True, not both."
                )
            return self._observations(alpha)
        alpha = self._level(alpha) if simultaneous else alpha
        alpha = max(alpha, 1e-15)
        # A skewed posterior's mean can lie outside a narrow central interval.
        low, high = (
            np.minimum(marginal.at(alpha / 2), marginal.mean),
            np.maximum(marginal.at(1 - alpha / 2), marginal.mean),
        )
        return spread_out(self._query, np.c_[low, high])

    def summary_frame(self, alpha: float = 0.05, *, simultaneous: bool = False) -> pd.DataFrame:
        """`mean`, `mean_se`, `mean_ci_lower` and `mean_ci_upper` for each row.

        Where a new observation has an interval, also `obs_ci_lower` and `obs_ci_upper`, which
        are always pointwise.
        """
        low, high = self.conf_int(alpha, simultaneous=simultaneous).T
        columns = {
            "mean": self.predicted_mean,
            "mean_se": self.se_mean,
            "mean_ci_lower": low,
            "mean_ci_upper": high,
        }
        if not _no_interval(self._posterior):
            columns["obs_ci_lower"], columns["obs_ci_upper"] = self._observations(alpha).T
        return pd.DataFrame(columns, index=self.row_labels)


class ByLevel(Prediction):
    """Of categories. Its arrays have an axis for the levels, after that of the rows."""

    def __init__(self, each: list[Prediction], levels: list[Any]) -> None:
        self._each, self.levels, self.row_labels = each, levels, each[0].row_labels
        self.predicted_mean = np.column_stack([one.predicted_mean for one in each])
        self.se_mean = np.column_stack([one.se_mean for one in each])

    def conf_int(
        self, alpha: float = 0.05, *, obs: bool = False, simultaneous: bool = False
    ) -> Array:
        each = [one.conf_int(alpha, obs=obs, simultaneous=simultaneous) for one in self._each]
        return np.stack(each, axis=1)

    def summary_frame(self, alpha: float = 0.05, *, simultaneous: bool = False) -> pd.DataFrame:
        frames = [one.summary_frame(alpha, simultaneous=simultaneous) for one in self._each]
        return stacked(frames, self.levels)


def stacked(frames: list[pd.DataFrame], levels: list[Any]) -> pd.DataFrame:
    """One after another, with their `level` as the first column."""
    frame = pd.concat([own.rename(columns={"level": "level_"}) for own in frames])
    codes = np.repeat(np.arange(len(frames)), list(map(len, frames)))
    frame.insert(0, "level", pd.Categorical.from_codes(codes, levels))
    return frame
