"""The object that `get_prediction` returns."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import check_alpha, check_flag
from ..families.student import Student
from ..fitting.fit import Fit
from ..frames.reader import Query
from .effects import unknown_level_variance
from .posterior import Marginal, Posterior, quantile


def spread_out(query: Query, values: Array) -> Array:
    """One entry for each row that was asked for, with NaN where a row was incomplete."""
    if len(values) == len(query.index):
        return values
    result = np.full((len(query.index), *values.shape[1:]), np.nan)
    result[query.complete] = values
    return result


def noise_variance(fit: Fit, query: Query) -> Array:
    """The variance of a new observation; for Student errors, their squared scale."""
    scale = fit.family.scale if isinstance(fit.family, Student) else fit.scale
    multiple = 1 if fit.variance is None else fit.variance(query.points)
    return scale * multiple / np.maximum(query.weight, 1e-300)


def has_observations(posterior: Posterior) -> bool:
    """Has a new observation an interval? Not an outcome of 0 or 1, nor a hazard."""
    family, target = posterior.fit.family, posterior.target
    return not (target.order or target.term or target.reference) and (
        family.linear or (not target.link and "poisson" in family.name)
    )


def observation_limits(
    posterior: Posterior, marginal: Marginal, alpha: float
) -> tuple[Array, Array]:
    fit = posterior.fit
    noise, mean = noise_variance(fit, posterior.query), marginal.mean
    between = unknown_level_variance(fit, posterior.query.points)
    if fit.family.linear:
        normal = quantile(fit.curve.degrees, 1 - alpha / 2)
        tail = (
            quantile(fit.family.degrees, 1 - alpha / 2)
            if isinstance(fit.family, Student)
            else normal
        )
        half = np.sqrt(tail**2 * noise + normal**2 * (marginal.sd**2 + between))
        return mean - half, mean + half
    from scipy.stats import nbinom  # slow to import

    # The negative binomial with the predictive mean and variance; underdispersion is not modelled.
    mean = np.clip(mean * np.exp(between / 2), 1e-12, 1e12)
    excess = np.clip(noise - 1 + marginal.sd**2 / mean + mean * np.expm1(between), 1e-6, 1e6)
    low, high = (
        nbinom.ppf(share, mean / excess, 1 / (1 + excess)) for share in (alpha / 2, 1 - alpha / 2)
    )
    beyond = np.maximum(marginal.mean / mean, 1)
    return low * beyond, high * beyond


class Prediction:
    """The posterior of the curve at some rows.

    Attributes
    ----------
    predicted_mean, se_mean : ndarray
        The estimate and its posterior standard deviation, with NaN for an incomplete row.
    row_labels : Index
    """

    def __init__(
        self,
        query: Query,
        marginal: Marginal | None,
        level: Callable[[float], float],
        posterior: Posterior | None = None,
    ) -> None:
        nothing = np.zeros(0)
        self._marginal = marginal or Marginal(nothing, nothing, lambda share: nothing)
        self._query, self._level, self._posterior = query, level, posterior
        self.predicted_mean = spread_out(query, self._marginal.mean)
        self.se_mean = spread_out(query, self._marginal.sd)
        self.row_labels = query.index

    def conf_int(self, alpha: float = 0.05, *, simultaneous: bool = False) -> Array:
        """Lower and upper limits, (rows, 2): pointwise, or holding the whole curve at once."""
        alpha, marginal = check_alpha(alpha), self._marginal
        alpha = self._level(alpha) if check_flag("simultaneous", simultaneous) else alpha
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
        if self._posterior is not None and has_observations(self._posterior):
            limits = (
                observation_limits(self._posterior, self._marginal, alpha)
                if len(self._marginal.mean)
                else (low[:0],) * 2
            )
            columns["obs_ci_lower"], columns["obs_ci_upper"] = (
                spread_out(self._query, limit) for limit in limits
            )
        return pd.DataFrame(columns, index=self.row_labels)
