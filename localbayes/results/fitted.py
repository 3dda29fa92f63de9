"""The half of the results object that describes the fit to its own rows."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ..errors import check_alpha
from ..fitting.outcome import Fit
from ..frames.intake import Intake
from ..progress import showing
from .coefficients import coefficients
from .notes import describe
from .posterior import quantile
from .residuals import RowFit, partition_column, partition_total, portable


class Fitted:
    """statsmodels' attributes. Those that go through the rows are computed when asked for."""

    def __init__(self, intake: Intake, fit: Fit, progress: bool | str) -> None:
        self._intake, self._fit, self._progress = intake, fit, progress
        self._rows = None if intake.table is None else RowFit(fit, intake.table)

    def _column(self, name: str) -> Any:
        if self._rows is not None:
            with showing(self._progress):
                return pd.Series(
                    getattr(self._rows, name),
                    index=self._rows.table.query.index,
                    name=name,
                    copy=True,
                )
        assert self._intake.partitions is not None
        work = partial(partition_column, portable(self._fit), self._intake.reader, name)
        return self._intake.partitions.frame.map_partitions(work, meta=(name, float))

    def _total(self, name: str, *arguments: float) -> float:
        with showing(self._progress):
            if self._rows is not None:
                return float(getattr(self._rows, name)(*arguments))
            assert self._intake.partitions is not None
            work = partial(
                partition_total, portable(self._fit), self._intake.reader, name, arguments
            )
            return float(self._intake.partitions.total(work))

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted mean of each row used, on the response scale; for Cox, its hazard ratio."""
        return self._column("fittedvalues")

    @property
    def resid(self) -> pd.Series:
        """The response less the fitted value; for Cox, the martingale residual."""
        return self._column("resid")

    @property
    def resid_pearson(self) -> pd.Series:
        """Residuals scaled to have the variance `scale`, as in statsmodels' GLM."""
        return self._column("resid_pearson")

    @property
    def resid_deviance(self) -> pd.Series:
        """Signed square roots of each row's share of the deviance."""
        return self._column("resid_deviance")

    @property
    def robust_weights(self) -> pd.Series:
        """Under Student errors, each row's weight: near 0 for an outlier. Otherwise all 1."""
        return self._column("robust_weights")

    @property
    def nobs(self) -> int:
        """The number of rows used, counting frequency weights."""
        return round(self._fit.pool.n)

    @cached_property
    def df_model(self) -> float:
        """The effective degrees of freedom, less one for the constant as in statsmodels."""
        terms = self._fit.terms
        with showing(self._progress):
            return (
                float(self._fit.estimate.curve.df) + (0 if terms is None else len(terms.names)) - 1
            )

    @property
    def df_resid(self) -> float:
        """The number of rows less the effective degrees of freedom."""
        return self.nobs - self.df_model - 1

    @property
    def scale(self) -> float:
        """The error variance (its mean, if local), the dispersion, or Student's squared scale."""
        return float(self._fit.estimate.scale if self._fit.tails is None else self._fit.tails[1])

    @cached_property
    def deviance(self) -> float:
        """The deviance; for normal errors, the weighted residual sum of squares."""
        return self._total("deviance")

    @cached_property
    def llf(self) -> float:
        """The log likelihood: partial for Cox, and the Poisson's over `scale` for quasi-Poisson."""
        working, normal = self._fit.working, self._fit.plan.family.name == "gaussian"
        return self._total(
            "loglik", max(self.deviance, working.floor) / self.nobs if normal else self.scale
        )

    @property
    def _parameters(self) -> float:
        return self.df_model + (self._fit.plan.family.name != "cox")

    @property
    def aic(self) -> float:
        """Akaike's criterion, with the effective degrees of freedom."""
        return -2 * self.llf + 2 * self._parameters

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the effective degrees of freedom."""
        return float(-2 * self.llf + np.log(self.nobs) * self._parameters)

    @cached_property
    def _coefficients(self) -> tuple[pd.Series, pd.DataFrame]:
        return coefficients(self._fit, self._intake)

    @property
    def params(self) -> pd.Series:
        """The start's parameters, then the global terms'. An automatic start shows none."""
        return self._coefficients[0].copy()

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`: the sandwich (2.10) for the start's."""
        return self._coefficients[1].copy()

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        params, cov = self._coefficients
        return pd.Series(np.sqrt(np.maximum(np.diag(cov), 0)), index=params.index)

    @property
    def _degrees(self) -> float:
        """Of the coefficients' t distribution. A sandwich alone is normal, as in statsmodels."""
        estimated = self._fit.plan.family.dispersion is None and self._fit.terms is not None
        return max(self.df_resid, 1) if estimated else np.inf

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for `params`, in columns 0 and 1."""
        half = quantile(self._degrees, 1 - check_alpha(alpha) / 2) * self.bse.to_numpy()
        params = self._coefficients[0]
        return pd.DataFrame(
            params.to_numpy()[:, None] + np.outer(half, [-1, 1]), index=params.index
        )

    @property
    def h(self) -> float | tuple[float, ...]:
        """The window's full width, for each covariate if several, in days for dates.

        Under averaging it is the leading window's; where it varies along x, a typical width.
        """
        return _width(self._fit.estimate.leading[0])

    @property
    def order(self) -> int:
        """The local polynomial's order; under averaging, the leading window's."""
        return self._fit.estimate.leading[1]

    @property
    def candidates(self) -> pd.DataFrame:
        """What was averaged, heaviest first. A start that was kept as it is has no window."""
        design, fit = self._intake.design, self._fit
        listed = sorted(
            (c for c in fit.estimate.candidates if c.weight > 0), key=lambda c: -c.weight
        )
        frame = pd.DataFrame(
            {
                "description": [describe(c, design) for c in listed],
                "start": [c.start for c in listed],
                "h": [np.nan if c.h is None else _width(c.h) for c in listed],
                "order": pd.array([c.order for c in listed], dtype="Int64"),
                "start_weight": [c.start_weight for c in listed],
                "df": [c.df if np.isfinite(c.df) else fit.estimate.curve.df for c in listed],
                "weight": [c.weight for c in listed],
            }
        )
        if listed[0].group is not None:
            frame.insert(0, "group", [design.levels[c.group or 0] for c in listed])
        return frame


def _width(h: Any) -> float | tuple[float, ...]:
    return float(h[0]) if len(h) == 1 else tuple(map(float, h))
