"""The half of the results object that describes the fit to its own rows."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from ..errors import check_alpha, lacks_rows, warn
from ..fitting.coefficients import Coefficients
from ..fitting.fit import Fit
from ..fitting.multi import all_coefficients, family_params
from ..fitting.verdicts import TermTest, test_each_term
from ..frames.intake import Intake
from ..progress import busy
from ..windows.window import Window
from .effects import effects_by_level
from .likelihood import Dependence
from .magnitudes import excess_of, excess_sums, pooled, rightwards
from .notes import describe
from .places import Places
from .posterior import quantile
from .repairs import found_in, repairs_table
from .residuals import RowFit, partition_column, partition_total, portable, row_fit
from .views import Views


class Fitted:
    """statsmodels' attributes. Those that go through the rows are computed when asked for."""

    def __init__(self, intake: Intake, fit: Fit, progress: bool | str) -> None:
        self._intake, self._fit, self._progress = intake, fit, progress
        self._rows = None if intake.table is None else row_fit(fit, intake.table)
        self._views = Views(intake, fit)

    def _column(self, name: str) -> Any:
        if self._rows is not None:
            with busy(self._progress):
                values, index = getattr(self._rows, name), self._rows.table.query.index
            if values.ndim > 1:
                return pd.DataFrame(values, index, list(self._fit.family.levels), copy=True)
            return pd.Series(values, index=index, name=name, copy=True)
        if self._intake.partitions is None:
            raise lacks_rows(name)
        work = partial(partition_column, portable(self._fit), self._intake.reader, name)
        return self._intake.partitions.frame.map_partitions(work, meta=(name, float))

    def _summed(self, function: Callable[[RowFit], Any]) -> Any:
        """Over the rows in memory, or by a pass over the partitions."""
        with busy(self._progress):
            if self._rows is not None:
                return function(self._rows)
            if self._intake.partitions is None:
                raise lacks_rows()
            work = partial(partition_total, portable(self._fit), self._intake.reader, function)
            return self._intake.partitions.total(work)

    def _total(self, name: str, *arguments: float) -> float:
        return float(self._summed(methodcaller(name, *arguments)))

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted mean of each row used, on the response scale; for Cox, its hazard ratio.

        For categories it is a DataFrame of probabilities, and so are `resid` and `resid_pearson`.
        """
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
        with busy(self._progress):
            return float(self._fit.curve.df) - 1

    @property
    def df_resid(self) -> float:
        """The number of rows less the effective degrees of freedom."""
        return self.nobs - self.df_model - 1

    @property
    def scale(self) -> float:
        """The error variance (its mean, if local), the dispersion, or Student's squared scale."""
        return float(self._fit.family.noise(self._fit.scale))

    @property
    def family_params(self) -> dict[str, float]:
        """The family's own parameters, such as Student's `df`; empty if it has none."""
        return dict(self._family_params)

    @cached_property
    def _family_params(self) -> dict[str, float]:
        return family_params(self._fit)

    @cached_property
    def deviance(self) -> float:
        """The deviance; for normal errors, the weighted residual sum of squares."""
        return self._total("deviance")

    @property
    def llf(self) -> float:
        """The log likelihood, which is partial for Cox. A quasi family has none, and warns."""
        if remedy := self._fit.family.no_likelihood:
            warn(
                f"The {self._fit.family.name} family has no likelihood, so llf, aic and bic are "
                f"NaN. To compare models, use {remedy}."
            )
            return np.nan
        return self._llf

    @cached_property
    def _llf(self) -> float:
        dependence = Dependence.of(self._fit, self._rows)
        if self._fit.family.name != "gaussian":
            return self._total("loglik", self.scale) + dependence.loglik(self._fit.scale)
        squares = max(self.deviance + dependence.squares, 1e-6 * self.scale * self.df_resid)
        return self._total("loglik", squares / self.nobs) + dependence.loglik(squares / self.nobs)

    @cached_property
    def _parameters(self) -> float:
        """Random effects count for their covariances, since `llf` has integrated them out."""
        job, joint = self._fit.job, self._fit.joint
        count = self.df_model + (self._fit.family.name != "cox")
        if self._fit.each:  # a constant dispersion or tail counts no more than it does elsewhere
            # The tails have a prior, so they spend only a part of a degree of freedom.
            counted = (one for one in self._fit.each if one.job.role.kind != "tails")
            count = float(sum(one.curve.df - (one.job.role.kind == "variance") for one in counted))
        if joint is not None:
            count += sum(g.width * (g.width + 1) / 2 for g in job.groupings)
            count += joint.posterior.noisy - joint.posterior.effects_df
        return count + (0 if job.times is None else job.times.order)

    @property
    def aic(self) -> float:
        """Akaike's criterion, with the effective degrees of freedom."""
        return -2 * self.llf + 2 * self._parameters

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the effective degrees of freedom."""
        return float(-2 * self.llf + np.log(self.nobs) * self._parameters)

    @cached_property
    def _shown(self) -> Coefficients:
        return all_coefficients(self._fit)

    @cached_property
    def _coefficients(self) -> tuple[pd.Series, pd.DataFrame]:
        found, design = self._shown, self._intake.design
        names = [
            name
            if group is None or design.by is None
            else f"{design.by.name}[{design.levels[group]}]:{name}"
            for group, name in zip(found.groups, found.names)
        ]
        return pd.Series(found.values, names, float), pd.DataFrame(found.cov, names, names)

    @property
    def params(self) -> pd.Series:
        """The start's parameters, then the global terms'. An automatic start shows none.

        A model without local terms has its `Intercept` first.
        """
        return self._coefficients[0].copy()

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`: the sandwich (2.10) for the start's.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> import localbayes as lbr
        >>> res = lbr.fit("log(ozone) ~ local(temp) + wind", lbr.datasets.load("airquality"))
        >>> res.cov_params().columns.tolist()
        ['wind']
        """
        return self._coefficients[1].copy()

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        params, cov = self._coefficients
        return pd.Series(np.sqrt(np.maximum(np.diag(cov), 0)), index=params.index)

    @property
    def tvalues(self) -> pd.Series:
        """`params` over their standard errors."""
        params, errors = self._coefficients[0], self.bse.to_numpy()
        values, exact = params.to_numpy(), errors <= 1e-9 * np.abs(params.to_numpy())
        limits = np.where(values == 0, 0, np.copysign(np.inf, values))
        return pd.Series(np.divide(values, errors, out=limits, where=~exact), index=params.index)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, from the same t or normal distribution as `conf_int`."""
        ratios, degrees = self.tvalues, np.minimum(self._shown.degrees, 1e12)
        return pd.Series(2 * stdtr(degrees, -np.abs(ratios.to_numpy())), index=ratios.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for `params`.

        Parameters
        ----------
        alpha : float
            Each holds its parameter with probability 1 - alpha.

        Returns
        -------
        DataFrame
            The limits, in columns 0 and 1.

        Examples
        --------
        >>> import localbayes as lbr
        >>> res = lbr.fit("log(ozone) ~ local(temp) + wind", lbr.datasets.load("airquality"))
        >>> bool(res.conf_int().loc["wind", 1] < 0)
        True
        """
        share, params = 1 - check_alpha(alpha) / 2, self._coefficients[0]
        half = np.array([quantile(degrees, share) for degrees in self._shown.degrees])
        limits = params.to_numpy()[:, None] + np.outer(half * self.bse.to_numpy(), [-1, 1])
        return pd.DataFrame(limits, index=params.index)

    @cached_property
    def _terms(self) -> pd.DataFrame:
        with busy(self._progress):
            tests = [
                test._replace(label=own.fit.job.prefix + test.label)
                for own in self._views.predictors
                for test in test_each_term(own.fit)
            ]
        table = pd.DataFrame(tests, columns=TermTest._fields)
        return table.set_index("label").rename_axis("term").astype(float)

    @property
    def terms(self) -> pd.DataFrame:
        """Is each term needed at all? Its `df`, a chi-squared `statistic`, and a `pvalue`."""
        return self._terms.drop(columns="tested")

    def _repairs_in(self, k: int) -> pd.DataFrame:
        """Of one predictor."""
        places, excesses = self._views.predictors[k], []
        fit = places.fit
        if (found := found_in(fit, places.intake.origin)) and fit.joint is not None:
            every = fit.joint.posterior.repairs
            sizes = fit.joint.posterior.coef[-len(every) :]
            own = [
                (rightwards(pooled([every[k] for k in one.parts])), float(sizes[one.parts].sum()))
                for one in found
            ]
            sums = self._summed(partial(excess_sums, repairs=own, predictor=k))
            excesses = [excess_of(repair, total) for (repair, _), total in zip(own, sums)]
        return repairs_table(found, excesses, fit, places.design)

    @cached_property
    def _repairs(self) -> pd.DataFrame:
        first, *others = map(self._repairs_in, range(len(self._views.predictors)))
        tables = [table for table in (first, *others) if len(table)]
        return pd.concat(tables, ignore_index=True) if tables else first

    @property
    def repairs(self) -> pd.DataFrame:
        """Where the start fails: each repair's kind, place, size, excess and probability."""
        return self._repairs.copy()

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each grouping, its levels' effects: their posterior means."""
        return effects_by_level(self._fit, self._intake.design)

    @property
    def autocorrelation(self) -> float:
        """Of the errors of ``ar(t)``, one median step of t apart; 0 for independent errors."""
        return 0.0 if self._fit.joint is None else self._fit.joint.posterior.phi

    def _of_windows(self, name: str, read: Callable[[Window], Any]) -> Any:
        self._fit.need_local_term(name, "see df_model for its size")
        self._fit.need_one_curve(name, "see terms for the size of each")
        labels = [plan.label for plan in self._fit.job.plans]
        values = [read(self._fit.window(k)[1]) for k in range(len(labels))]
        return values[0] if len(values) == 1 else dict(zip(labels, values))

    @property
    def h(self) -> Any:
        """The window's full width: a tuple for several covariates, and for a sum a dict by term.

        Dates are in days. Where it varies along x, it is a typical width. The automatic fit has
        no window, and gives the one whose flat-prior fit has the same degrees of freedom.
        """
        return self._of_windows("h", lambda window: _width(window.h))

    @property
    def order(self) -> Any:
        """The order of the local polynomial in that window; for a sum, a dict by term."""
        return self._of_windows("order", lambda window: window.order)

    @property
    def candidates(self) -> pd.DataFrame:
        """What was averaged for each local term, heaviest first."""
        each = [own for own in self._views.predictors if own.fit.job.plans]
        if len(each) < 2 or self._fit.job.variance == "local":
            return _candidates((each or self._views.predictors)[0], False)
        return pd.concat([_candidates(own, True) for own in each], ignore_index=True)


def _candidates(places: Places, labelled: bool) -> pd.DataFrame:
    design, fit = places.design, places.fit
    listed = sorted((c for c in fit.candidates if c.weight > 0), key=lambda c: (c.term, -c.weight))
    frame = pd.DataFrame(
        {
            "description": [describe(c, fit, design) for c in listed],
            "start": [
                c.start if c.h is not None or fit.starts is None else fit.job.start.label
                for c in listed
            ],
            "h": [np.nan if c.h is None else _width(c.h) for c in listed],
            "order": pd.array([c.order for c in listed], dtype="Int64"),
            "start_weight": [c.start_weight for c in listed],
            "df": [c.df if np.isfinite(c.df) else fit.windows[c.term].curve.df for c in listed],
            "weight": [c.weight for c in listed],
        }
    )
    if any(c.group is not None for c in listed):
        groups = [(design.groups_of(c.term), c.group) for c in listed]
        frame.insert(
            0,
            "group",
            [None if v is None or g is None else v.kind.levels[g] for v, g in groups],
        )
    if labelled or len(fit.job.plans) > 1:
        frame.insert(0, "term", [fit.job.prefix + fit.job.plans[c.term].label for c in listed])
    return frame


def _width(h: Any) -> float | tuple[float, ...]:
    return float(h[0]) if len(h) == 1 else tuple(map(float, h))
