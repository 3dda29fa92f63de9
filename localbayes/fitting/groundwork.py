"""What every estimator builds on: the automatic fit, the global terms, and rows that pool."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..arrays import Array
from ..families.base import has_offset
from ..families.student import StudentModel
from ..records import Points, Rows, Working
from ..selection.automatic import Pilot
from ..selection.averaging import Average, Entries, average, ladder
from ..selection.likelihood import RowLikelihood, SiteLikelihood, Smoothed, settle
from ..starts.automatic import Basis
from ..starts.named import Start
from ..windows.bins import Grid
from ..windows.sums import smooth
from ..windows.window import Window
from .choice import given_window
from .outcome import Estimate, Terms
from .plan import Plan
from .pool import Pool
from .starts import fit_start


@dataclass(frozen=True)
class _StartColumns:
    """A start's value and gradient, through which the automatic fit sees its other columns."""

    start: Start
    centre: Array | float = 0.0
    spread: Array | float = 1.0

    def __call__(self, points: Points) -> Array:
        return (
            np.c_[self.start.values(points), self.start.gradient(points)] - self.centre
        ) / self.spread


def _basis(plan: Plan, pool: Pool) -> Basis:
    basis = Basis.of(pool.axes, pool.n, pool.groups)
    if plan.start.local:
        return basis
    assert pool.rows is not None
    rows = pool.rows
    stand_in = pool.with_rows(
        rows if rows.time is None else plan.family.model(rows).plain(rows.offset), plan.family.plain
    )
    sample = stand_in.pooled().sample
    start = fit_start(
        plan, plan.start, pool.axes, sample, None, rows if rows.time is not None else None
    )
    values = _StartColumns(start)(sample.points)
    spread = np.where(
        np.ptp(values, axis=0) > 1e-10 * np.abs(values).max(axis=0), values.std(axis=0), np.inf
    )
    return replace(
        basis,
        extra=_StartColumns(start, values.mean(axis=0), spread),
        extra_columns=values.shape[1],
    )


def _local_smoother(window: Window, working: Working) -> Smoothed:
    fit = smooth(working, window, working.points)

    def apply(columns: Array) -> Array:
        return np.column_stack(
            [smooth(replace(working, z=z), window, working.points).fitted for z in columns.T]
        )

    return Smoothed(fit.fitted, float(working.weight @ fit.own), apply)


def _settle_locally(likelihood: RowLikelihood, window: Window) -> Array | None:
    """Under a flat prior, global terms and nuisance parameters use the local smoother itself."""
    smoother = partial(_local_smoother, window)

    def detrend(done: int) -> None:
        if likelihood.names and not (done and likelihood.family.name == "gaussian"):
            likelihood.trend = np.column_stack(
                [smoother(p).fitted for p in likelihood.term_problems()]
            )

    return settle(likelihood, smoother, 200, 1e-11, detrend)


class Groundwork:
    """Afterwards `pool` holds the data in a family that pools, with global terms as an offset."""

    def __init__(self, plan: Plan, pool: Pool, names: tuple[str, ...]) -> None:
        self.plan, self.pool = plan, pool
        self.grid: Grid | None
        self.survival: Rows | None = None  # Cox rows, with the global terms as an offset
        family, rows = plan.family, pool.rows
        likelihood: SiteLikelihood
        if rows is not None and (names or not family.pools or has_offset(family.absorb(rows))):
            pooling, points, self.grid = pool.pooling()
            likelihood = RowLikelihood(rows, family, pooling, points, names)
            copies = pooling.cells.copies
        else:
            self.pool = pool if rows is None else pool.with_rows(rows, family)
            pooled = self.pool.pooled()
            likelihood = SiteLikelihood(pooled.sample, family)
            copies, self.grid = pooled.copies, pooled.grid
        self.pilot = Pilot(likelihood, _basis(plan, pool))
        if family.name == "gaussian" and plan.prior is None and plan.variance != "constant":
            self.pilot.localise_variance(plan.variance == "local", copies)
        self.unsettled = self.pilot.unsettled
        if isinstance(likelihood, RowLikelihood):
            self._make_plain(likelihood)
        entries = Entries.automatic(self.pilot.design, self.pilot.starts)
        self.reference = self.average(entries, self.pilot.working, pool.groups)

    def _make_plain(self, likelihood: RowLikelihood) -> None:
        plan = self.plan
        classical = plan.flat and not plan.start.named and (plan.h or plan.span)
        if classical and plan.order is not None and (likelihood.names or not plan.family.pools):
            count = self.pilot.working.count
            window = given_window(plan, self.pool.axes, likelihood.points, count)
            self.unsettled = _settle_locally(likelihood, window)
        plain = likelihood.plain()
        if likelihood.rows.time is not None:
            self.survival = replace(likelihood.rows, offset=plain.offset)
        self.pool = self.pool.with_rows(plain, plan.family.plain)

    def average(self, entries: Entries, working: Working, groups: int) -> Average:
        plan, named = self.plan, entries.cov is not None
        order, kernel = (plan.order, plan.kernel) if plan.averaged else (None, "epanechnikov")
        windows = ladder(self.pool.axes, working, order, kernel, groups, named)
        return average(entries, windows, working)

    def as_estimate(self, result: Average) -> Estimate:
        curve, variance = result.curve, self.pilot.variance
        if variance is not None:
            curve = replace(curve, degrees=min(curve.degrees, variance.degrees))
        return Estimate(
            curve, result.scale, curve.window, result.candidates, variance=variance, grid=self.grid
        )

    def terms(self, scale: float) -> Terms | None:
        found, pilot = self.pilot.likelihood, self.pilot
        if not isinstance(found, RowLikelihood) or not found.names:
            return None
        cov = scale * found.inverse
        return Terms(found.names, found.coef, cov, found.centre, pilot.basis, pilot.trend)

    def tails(self) -> tuple[float, float] | None:
        model = getattr(self.pilot.likelihood, "model", None)
        return (model.degrees, model.scale) if isinstance(model, StudentModel) else None
