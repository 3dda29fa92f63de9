"""The way through a fit: automatic pilot first, then the estimator that the plan asks for."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtr

from ..arrays import Array
from ..curves.base import Curve
from ..curves.composite import Atop, Borrowed, Grouped, Guarded, OnEdge
from ..curves.lattice import Lattice
from ..errors import LocalBayesError
from ..families.base import has_offset
from ..families.student import StudentModel
from ..records import Points, Rows, Sample, Working
from ..selection.automatic import Pilot
from ..selection.averaging import Average, Entries, average, ladder
from ..selection.likelihood import RowLikelihood, SiteLikelihood, Smoothed, settle
from ..selection.rules import Search, evenly
from ..starts.automatic import Basis
from ..starts.named import Start
from ..windows.axes import Axes
from ..windows.bins import Grid
from ..windows.sums import smooth
from ..windows.window import Window
from .outcome import Estimate, Finding, Fit, Terms
from .plan import Plan
from .pool import Pool, Pooled
from .starts import fit_start, group_sample, group_working, in_group
from .windowed import Noise, fit_windowed, given_window

THIN_GROUP = 5  # rows
_FINE = 8  # one covariate can afford bins this much finer, for a window of the user's choosing


@dataclass(frozen=True)
class _StartColumns:
    """A start's value and gradient, so that the automatic fit can see the other columns it reads."""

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


class _Fitter:
    def __init__(self, plan: Plan, pool: Pool, names: tuple[str, ...]) -> None:
        self.plan, self.axes, self.groups = plan, pool.axes, pool.groups
        self.findings: list[Finding] = []
        family, rows = plan.family, pool.rows
        likelihood: SiteLikelihood
        if rows is not None and (names or not family.pools or has_offset(family.absorb(rows))):
            pooling, points, self.grid = pool.pooling()
            likelihood, copies = (
                RowLikelihood(rows, family, pooling, points, names),
                pooling.cells.copies,
            )
        else:
            pool = pool if rows is None else pool.with_rows(rows, family)
            pooled = pool.pooled()
            likelihood, copies, self.grid = (
                SiteLikelihood(pooled.sample, family),
                pooled.copies,
                pooled.grid,
            )
        self.copies, self.pilot = copies, Pilot(likelihood, _basis(plan, pool))
        if family.name == "gaussian" and plan.prior is None and plan.variance != "constant":
            self.pilot.localise_variance(plan.variance == "local", copies)
        unsettled, self.survival = self.pilot.unsettled, None
        if isinstance(likelihood, RowLikelihood):
            if (
                plan.flat
                and not plan.start.named
                and (plan.h or plan.span)
                and plan.order is not None
            ):
                window = given_window(plan, self.axes, likelihood.points, self.pilot.working.count)
                unsettled = (
                    _settle_locally(likelihood, window) if names or not family.pools else None
                )
            plain = likelihood.plain()
            if likelihood.rows.time is not None:
                self.survival = replace(likelihood.rows, offset=plain.offset)
            pool = pool.with_rows(plain, family.plain)
        self.pool = pool
        if unsettled is not None:
            self.findings.append(Finding("unsettled", unsettled))

    def _average(self, entries: Entries, working: Working, groups: int) -> Average:
        plan, named = self.plan, entries.cov is not None
        order, kernel = (plan.order, plan.kernel) if plan.averaged else (None, "epanechnikov")
        return average(entries, ladder(self.axes, working, order, kernel, groups, named), working)

    def _estimate(self, result: Average) -> Estimate:
        curve, variance = result.curve, self.pilot.variance
        if variance is not None:
            curve = replace(curve, degrees=min(curve.degrees, variance.degrees))
        return Estimate(
            curve, result.scale, curve.window, result.candidates, variance=variance, grid=self.grid
        )

    def _start(self, sample: Sample, working: Working, group: int | None) -> Start:
        plan = self.plan
        if plan.start.kind == "auto":
            return in_group(self.pilot.start(), group or 0)
        survival: Rows | None = self.survival if group is None else None
        start = fit_start(plan, plan.start, self.axes, sample, working, survival)
        if start.separated and plan.start.named:
            self.findings.append(Finding("separated"))
        return start

    def _one(
        self, sample: Sample, group: int | None, reference: Average, common: Curve | None
    ) -> Estimate:
        """The curve of one group, or of all rows together."""
        working, sites = group_working(self.pilot.working, group)
        sample, pilot = group_sample(sample, group), reference.fitted[sites]
        if common is not None:
            sample = replace(sample, offset=sample.offset + common.mean(sample.points))
            base = common.mean(working.points)
            working, pilot = (
                replace(working, z=working.z - base, eta=working.eta - base),
                pilot - base,
            )
        start = self._start(sample, working, group)
        if self.plan.averaged:
            entries = Entries.named(self.plan.start.label, start, working)
            return replace(self._estimate(self._average(entries, working, 1)), starts={None: start})
        variance = self.pilot.variance and partial(_variance_in, self.pilot.variance, group or 0)
        search = Search(working, pilot, reference.scale, self.axes)
        return fit_windowed(
            self.plan, self.axes, sample, start, search, Noise(reference.scale, variance)
        )

    def _thin(self) -> list[int]:
        working = self.pilot.working
        rows = np.bincount(working.points.group, working.count, self.groups)
        sites = np.bincount(working.points.group, minlength=self.groups)
        return np.flatnonzero((rows < THIN_GROUP) | (sites < 2)).tolist() if self.groups > 1 else []

    def _each_group(self, sample: Sample, reference: Average, thin: list[int]) -> Estimate:
        plan = self.plan
        borrow = plan.prior is None and not plan.start.named
        whole = self._one(sample, None, reference, None)
        common = whole.curve if borrow else None
        estimates: dict[int, Estimate] = {}
        for group in sorted(set(range(self.groups)) - set(thin)):
            try:
                estimates[group] = self._one(sample, group, reference, common)
            except LocalBayesError:  # the start fits all rows together, so this group has too few
                thin.append(group)
        working = self.pilot.working
        apart = np.average(
            (reference.fitted - whole.curve.mean(working.points.pooled())) ** 2,
            weights=working.weight,
        )
        doubt = float(apart + reference.scale * working.n / working.weight.sum() / THIN_GROUP)
        own = {
            g: e.curve if common is None else Atop(e.curve, common, 1 / len(estimates))
            for g, e in estimates.items()
        }
        curve = Grouped.of([own.get(g) or Borrowed(whole.curve, doubt) for g in range(self.groups)])
        if not estimates:
            return replace(whole, curve=curve)
        rows = np.bincount(working.points.group, working.count)[list(estimates)]
        shares = rows / rows.sum()
        scale = float(shares @ [e.scale for e in estimates.values()])
        lead = list(estimates.values())[int(np.argmax(rows))]
        variance = self.pilot.variance
        if plan.prior is not None or plan.averaged:
            variance = _GroupVariance(
                {g: (e.scale / scale, e.variance) for g, e in estimates.items()}, plan.averaged
            )
        return replace(
            lead,
            curve=curve,
            scale=scale,
            candidates=[
                c._replace(weight=c.weight * share, group=g)
                for (g, e), share in zip(estimates.items(), shares)
                for c in e.candidates
            ],
            starts=whole.starts if borrow else {g: e.starts[None] for g, e in estimates.items()},
            variance=variance,
            findings=list({f.kind: f for e in estimates.values() for f in e.findings}.values()),
        )

    def _sample(self) -> Pooled:
        """Bins are used for a given window only if it spans many of them."""
        plan, pool = self.plan, self.pool
        if plan.averaged:
            return pool.pooled()
        wide = _shares(self.axes, plan).min() > 0.3 and bool(plan.h or plan.span)
        pooled = pool.pooled(_FINE if len(self.axes) == 1 else 0.6 if wide else 1)
        if pooled.grid is not None and not _resolves(pooled.grid, plan):
            if pool.rows is None:
                raise LocalBayesError(
                    "This window is too narrow for the bins that a Dask table is reduced to. "
                    "Widen it, or fit a table in memory."
                )
            return pool.pooled(None)
        return pooled

    def fit(self) -> Fit:
        plan, pilot, thin = self.plan, self.pilot, self._thin()
        reference = self._average(
            Entries.automatic(pilot.design, pilot.starts), pilot.working, self.groups
        )
        estimate = automatic = self._estimate(reference)
        if not (plan.averaged and plan.start.kind == "auto"):
            sample, grid = self._sample()
            single = self.groups == 1
            estimate = (
                self._one(sample, None, reference, None)
                if single
                else self._each_group(sample, reference, thin)
            )
            estimate.grid = grid
        estimate.findings += self.findings + [Finding("thin groups", sorted(thin))] * bool(thin)
        if plan.prior is None and not plan.averaged:
            estimate.findings += _oversmoothing(estimate, automatic.curve, pilot.working)
            estimate.curve = Guarded(estimate.curve, automatic.curve)
        if (
            estimate.grid is not None
            and self.pool.n > 20_000
            and (len(self.axes) == 1 or not plan.averaged)
        ):
            nodes = 4096 if len(self.axes) == 1 else int(1.5 * max(estimate.grid.shape[1:]))
            estimate.curve = Lattice(estimate.curve, self.axes, self.groups, max(nodes, 16), self.pool.locate)
        self._check_counts(estimate, reference)
        likelihood, terms, tails = pilot.likelihood, None, None
        if isinstance(likelihood, RowLikelihood):
            if likelihood.names:
                scale = estimate.scale if plan.flat else reference.scale
                terms = Terms(
                    likelihood.names,
                    likelihood.coef,
                    scale * likelihood.inverse,
                    likelihood.centre,
                    pilot.basis,
                    pilot.trend,
                )
            if isinstance(likelihood.model, StudentModel):
                tails = likelihood.model.degrees, likelihood.model.scale
        level = 0.0
        if self.survival is not None:
            level = float(
                np.average(estimate.curve.mean(self.survival.points), weights=self.survival.count)
            )
        return Fit(
            plan,
            self.pool,
            estimate,
            reference.curve,
            replace(pilot.working, coupling=None),
            reference.fitted,
            terms,
            tails,
            level,
        )

    def _check_counts(self, estimate: Estimate, reference: Average) -> None:
        family = self.plan.family
        if family.linear or family.name == "cox":
            return
        sample = self.pool.pooled().sample
        for edge, sign in zip(family.bounds, (-1, 1)):
            if (sample.y == edge).all() and (self.plan.prior is None or self.plan.flat):
                estimate.curve = OnEdge(estimate.curve, sign * 230.0, 1 / sample.weight.sum())
                estimate.findings = [Finding("on edge", edge)]
                return
        if family.name == "poisson":
            mean = family.link.inverse(reference.curve.mean(sample.points))
            expected = sample.weight * mean / sample.count
            # Rows that expect almost nothing say little about dispersion, and very noisily.
            used = expected > 0.2
            pearson = np.sum(
                ((sample.weight * (sample.y - mean) ** 2 + sample.scatter) / mean)[used]
            )
            dof = sample.count[used].sum() - reference.curve.df
            spread = np.sqrt(sample.count[used] @ (2 + 1 / expected[used]))
            if dof > 3 and pearson > 1.3 * dof and ndtr((dof - pearson) / spread) < 1e-4:
                estimate.findings.append(Finding("overdispersed", pearson / dof))


def _variance_in(variance: object, group: int, points: Points) -> Array:
    return variance(replace(points, group=np.full(len(points), group)))  # type: ignore[operator]


@dataclass(frozen=True)
class _GroupVariance:
    """Each group's own sigma^2, and its own variation along x, over the pooled sigma^2."""

    parts: dict[int, tuple[float, object]]
    knows_groups: bool

    def __call__(self, points: Points) -> Array:
        result = np.ones(len(points))
        for group, (ratio, variance) in self.parts.items():
            rows = np.flatnonzero(points.group == group)
            if len(rows):
                own = points.take(rows) if self.knows_groups else points.take(rows).pooled()
                result[rows] = ratio * (variance(own) if callable(variance) else 1)
        return result


def _shares(axes: Axes, plan: Plan) -> Array:
    """The share of each covariate's range that a given window covers; 1 if none is given."""
    if plan.h:
        return np.array(plan.h) / [axis.stride for axis in axes]
    return np.full(len(axes), (plan.span or 1) ** (1 / len(axes)))


def _resolves(grid: Grid, plan: Plan) -> bool:
    shares, fewest = _shares(grid.axes, plan), {1: 24, 2: 6, 3: 3.5}[len(grid.axes)]
    return all(shares[j] * len(grid.edges[j]) >= fewest for j in grid.sloped)


def _oversmoothing(estimate: Estimate, reference: Curve, working: Working) -> list[Finding]:
    """Is the curve, on average, more than two standard errors from the automatic fit?"""
    rows = evenly(len(working.z), 256)
    points = working.points.take(rows)
    other = reference.jet(points)
    gap = np.average(
        (estimate.curve.mean(points) - other.mean[:, 0]) ** 2, weights=working.count[rows]
    )
    if (
        gap <= 4 * np.average(other.cov[:, 0, 0], weights=working.count[rows])
        or estimate.search is None
    ):
        return []
    window = replace(estimate.window, span=None, stretch=None)
    better = estimate.search.choose("plugin", window, [window.order]).window.h
    used = estimate.candidates[0].h
    return (
        [Finding("oversmoothed", better)]
        if used is not None and np.prod(better / used) < 0.8
        else []
    )


def run(plan: Plan, pool: Pool, terms: tuple[str, ...]) -> Fit:
    """Fit `plan` to the data. `terms` names the columns of the global terms."""
    return _Fitter(plan, pool, terms).fit()
