"""The paper's estimator of one local term: for all the rows, or group by group."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..curves.base import WindowCurve
from ..curves.composite import Atop, Borrowed, Grouped
from ..curves.lattice import Lattice, steps_for
from ..errors import LocalBayesError
from ..records import Points, Sample
from ..starts.named import Start
from ..windows.rules import Search
from .outcome import Estimate, Finding, Variance
from .partial import Partial
from .plan import Plan
from .pool import Pool, Pooled
from .starts import THIN_GROUP, fit_start, group_sample, group_working, thin_groups
from .windowed import Noise, fit_windowed

# How much finer the bins are for a window of the user's choosing, if it is narrow or wide.
_FINENESS = {1: (8, 8), 2: (1, 0.6), 3: (0.67, 0.4)}
_BINS_PER_WINDOW = {1: 24, 2: 6, 3: 3.5}  # the fewest that will do, by the number of covariates
_LATTICE_ROWS = 20_000
_NODES_PER_BIN = 1.2  # at least, so that the lattice is never coarser than the bins


class Setting(NamedTuple):
    """All that the estimator of one term needs."""

    plan: Plan
    partial: Partial
    search: Search
    noise: Noise
    automatic_start: Callable[[int], Start] | None = None  # for a group


@dataclass(frozen=True)
class _InGroup:
    """A function that knows of groups, for a curve that does not."""

    function: Variance
    group: int

    def __call__(self, points: Points) -> Array:
        return self.function(replace(points, group=np.full(len(points), self.group)))


@dataclass(frozen=True)
class _GroupVariance:
    """Each group's own sigma^2, and its own variation along x, over the pooled sigma^2."""

    parts: dict[int, tuple[float, Variance | None]]

    def __call__(self, points: Points) -> Array:
        result = np.ones(len(points))
        for group, (ratio, variance) in self.parts.items():
            if len(rows := np.flatnonzero(points.group == group)):
                result[rows] = ratio * (variance(points.take(rows).pooled()) if variance else 1)
        return result


def _fit_one(
    setting: Setting, sample: Sample, group: int | None = None, common: WindowCurve | None = None
) -> Estimate:
    """The curve of one group, or of all rows together; or a group's departure from `common`."""
    plan, (pool, survival, _), search, noise, automatic_start = setting
    working, sites = group_working(search.working, group)
    sample, pilot = group_sample(sample, group), search.pilot[sites]
    if common is not None:
        sample = replace(sample, offset=sample.offset + common.mean(sample.points))
        base = common.mean(working.points)
        working, pilot = working.less(base), pilot - base
    if plan.start.kind == "auto":
        assert automatic_start is not None
        start = automatic_start(group or 0)
    else:
        rows = survival if group is None else None
        start = fit_start(plan.start, plan.family, pool.axes, sample, working, rows)
    if plan.prior is not None and plan.prior.start_prior is not None:
        start = start.updated(*map(np.array, plan.prior.start_prior))
    if noise.variance is not None:
        noise = replace(noise, variance=_InGroup(noise.variance, group or 0))
    search = replace(search, working=working, pilot=pilot)
    estimate = fit_windowed(plan, pool.axes, sample, start, search, noise)
    if start.separated and plan.start.named:
        estimate.findings.append(Finding("separated"))
    return estimate


def _stand_in(search: Search, whole: Estimate) -> WindowCurve:
    """The curve of all rows, for a thin group: off by as much as the groups typically are."""
    working = search.working
    gap = search.pilot - whole.curve.mean(working.points.pooled())
    noise = whole.scale * working.n / working.weight.sum() / THIN_GROUP
    return Borrowed(whole.curve, float(np.average(gap**2, weights=working.weight) + noise))


def _fit_groups(setting: Setting, sample: Sample) -> Estimate:
    """Separate fits, or with an automatic prior and no named start, departures from one fit."""
    plan, groups, points = setting.plan, setting.partial.pool.groups, sample.points
    whole = _fit_one(setting, sample)
    thin = thin_groups(sample.as_rows(), points.group, points.x, groups, plan.family)
    common = whole.curve if plan.prior is None and not plan.start.named else None
    own: dict[int, Estimate] = {}
    for group in sorted(set(range(groups)) - set(thin)):
        try:
            own[group] = _fit_one(setting, sample, group, common)
        except LocalBayesError:  # the same start fits all rows together, so this group has too few
            thin.append(group)
    curves = dict.fromkeys(thin, _stand_in(setting.search, whole)) if thin else {}
    for group, estimate in own.items():
        curves[group] = (
            estimate.curve if common is None else Atop(estimate.curve, common, 1 / len(own))
        )
    curve = Grouped.of([curves[group] for group in range(groups)])
    findings = [Finding("thin groups", sorted(thin))] if thin else []
    if not own:
        return replace(whole, curve=curve, findings=findings)
    rows = np.bincount(points.group, sample.count)[list(own)]
    shares = dict(zip(own, rows / rows.sum()))
    scale = float(sum(shares[g] * e.scale for g, e in own.items()))
    variance = setting.noise.variance
    if plan.family.dispersion is None and plan.prior is not None:
        variance = _GroupVariance({g: (e.scale / scale, e.variance) for g, e in own.items()})
    return replace(
        own[max(own, key=shares.__getitem__)],
        curve=curve,
        scale=scale,
        candidates=[
            c._replace(weight=c.weight * shares[g], group=g)
            for g, e in own.items()
            for c in e.candidates
        ],
        starts=whole.starts if common else {g: e.starts[None] for g, e in own.items()},
        variance=variance,
        findings=[finding for e in own.values() for finding in e.findings] + findings,
    )


def _sample(plan: Plan, pool: Pool) -> Pooled:
    """Bins serve a given window only if it spans enough of them."""
    dimension = len(pool.axes)
    shares = np.full(dimension, (plan.span or 1) ** (1 / dimension))
    if plan.h:
        shares = np.array(plan.h) / [axis.stride for axis in pool.axes]
    wide = bool((plan.h or plan.span) and shares.min() > 0.3)
    pooled = pool.pooled(_FINENESS.get(dimension, (1, 1))[wide])
    grid = pooled.grid
    if grid is None or all(
        shares[j] * len(grid.edges[j]) >= _BINS_PER_WINDOW[dimension] for j in grid.sloped
    ):
        return pooled
    if pool.rows is None:
        raise LocalBayesError(
            "This window is too narrow for the bins that a Dask table is reduced to. "
            "Widen it, or fit a table in memory."
        )
    return pool.pooled(None)


def fit_term(setting: Setting) -> Estimate:
    pool = setting.partial.pool
    sample, grid = _sample(setting.plan, pool)
    estimate = replace((_fit_one if pool.groups == 1 else _fit_groups)(setting, sample), grid=grid)
    if grid is not None and pool.n > _LATTICE_ROWS:
        dimension, least = len(pool.axes), max(_NODES_PER_BIN * max(grid.shape[1:]), 16)
        steps = 4096 if dimension == 1 else steps_for(dimension, least)
        estimate.curve = Lattice(estimate.curve, pool.axes, pool.groups, steps, pool.locate)
    return estimate
