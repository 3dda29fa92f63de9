"""What a fit reports, kept as it was when the fit was saved; and a check of the loaded curves."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array, evenly
from ..curves.base import Curve
from ..errors import LocalBayesError
from ..fitting.coefficients import Coefficients
from ..frames.columns import Columns, subset
from ..results.adequacy import StartTest
from ..results.posterior import Target
from ..results.results import Results
from ..results.summary import Wording as Wording
from .archive import Malformed
from .tables import Frame, StoredColumn, restored, stored

_CHECKED = 7  # rows
# In standard errors. A monotone curve is a mean of random draws, which NumPy may come to change.
_CLOSE, _CLOSE_IF_DRAWN = 1e-3, 0.3


class Report(NamedTuple):
    deviance: float
    llf: float
    parameters: float
    df_model: float
    family_params: dict[str, float]
    coefficients: Coefficients
    terms: Frame
    repairs: Frame
    test: Any  # a `StartTest`, whose regions are a `Frame`
    summary: Wording
    curves: list[dict[str, Curve]]
    medians: list[Array | None]

    @classmethod
    def of(cls, results: Results) -> Report:
        job, test, each = results._fit.job, None, results._views.predictors
        if job.plans and not job.prefix:
            test = replace(results._test, regions=Frame.of(results._test.regions))
        return cls(
            deviance=results.deviance,
            llf=np.nan if results._fit.family.no_likelihood else results._llf,
            parameters=results._parameters,
            df_model=results.df_model,
            family_params=results.family_params,
            coefficients=results._shown,
            terms=Frame.of(results._terms),
            repairs=Frame.of(results._repairs),
            test=test,
            summary=results._wording,
            curves=[
                {plan.label: own.curve(Target(term=plan.label)) for plan in own.fit.job.plans}
                for own in each
            ],
            medians=[own.medians if own.fit.pool.axes else None for own in each],
        )

    def put_in(self, results: Results) -> None:
        """In place of all that the results would work out from the rows."""
        vars(results).update(
            deviance=self.deviance,
            _llf=self.llf,
            _parameters=self.parameters,
            df_model=self.df_model,
            _family_params=self.family_params,
            _shown=self.coefficients,
            _terms=self.terms.frame(),
            _repairs=self.repairs.frame(),
            _wording=self.summary,
        )
        if isinstance(self.test, StartTest):
            vars(results)["_test"] = replace(self.test, regions=self.test.regions.frame())
        each = zip(results._views.predictors, self.curves, self.medians, strict=True)
        for places, curves, medians in each:
            places._curves.update(curves)
            vars(places)["medians"] = medians


def _values(results: Results, columns: Columns) -> tuple[list[Array], list[Array], Array | None]:
    size, fit = max([1, *(len(own.data) for own in columns.values())]), results._fit
    points = results._intake.design.points(columns, pd.RangeIndex(size))
    jets = [own.curve.jet(points.for_predictor(k)) for k, own in enumerate(fit.each or [fit])]
    se = [np.sqrt(np.abs(jet.cov[:, 0, 0])) for jet in jets]
    return [jet.mean[:, 0] for jet in jets], se, fit.variance and fit.variance(points)


def _agree(now: Any, then: Any, slack: Array | float) -> bool:
    return np.shape(now) == np.shape(then) and np.allclose(now, then, 1e-7, slack, equal_nan=True)


class Check(NamedTuple):
    columns: list[StoredColumn]
    mean: list[Array]
    se: list[Array]
    variance: Array | None

    @classmethod
    def of(cls, results: Results, outline: Columns) -> Check:
        """At some rows of the outline; or if the formula has no value there, at none."""
        size = max([1, *(len(own.data) for own in outline.values())])
        columns = subset(outline, evenly(size, _CHECKED))
        try:
            return cls(stored(results._intake.design.scope, columns), *_values(results, columns))
        except LocalBayesError:
            return cls([], [], [], None)

    def holds(self, results: Results) -> bool:
        if not self.mean:
            return True
        columns = restored(results._intake.design.scope, self.columns)
        if any(len(own.data) > _CHECKED for own in columns.values()):
            raise Malformed("its check is too long")
        close = _CLOSE_IF_DRAWN if results._fit.job.shaped else _CLOSE
        means, errors, variance = _values(results, columns)
        if variance is not None and not _agree(variance, self.variance, 0):
            return False
        each = zip(self.mean, self.se, means, errors, strict=True)
        return all(
            _agree([now, its_se], [mean, se], close * np.nan_to_num(se))
            for mean, se, now, its_se in each
        )
