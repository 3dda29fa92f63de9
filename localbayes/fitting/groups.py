"""The paper's estimator of one local term: for all the rows, or group by group."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..curves.base import WindowCurve
from ..curves.composite import Atop, Borrowed, Grouped
from ..errors import LocalBayesError
from ..records import Points, Sample
from ..starts.named import Start
from ..windows.rules import Search
from .outcome import Estimate, Finding, Variance
from .partial import Partial
from .plan import Plan
from .resolution import sites_for, tabulated
from .starts import THIN_GROUP, fit_start, group_sample, group_working, thin_groups
from .windowed import Noise, fit_windowed


class Setting(NamedTuple):
    """All that the estimator of one term needs."""

    plan: Plan
    partial: Partial
    search: Search
    noise: Noise
    automatic_start: Callable[[int], Start] | None = None  # for a group
    related: bool = True  # the groups have a common curve, and errors of like size


@dataclass(frozen=True)
class InGroup:
    """A function that knows of groups, for a curve that does not."""

    function: Variance
    group: int

    def __call__(self, points: Points) -> Array:
        return self.function(replace(points, group=np.full(len(points), self.group)))


@dataclass(frozen=True)
class GroupVariance:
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
    plan, (pool, survival, _), search, noise, automatic_start, _ = setting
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
        noise = replace(noise, variance=InGroup(noise.variance, group or 0))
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
    related = setting.related and plan.prior is None and not plan.start.named
    common = whole.curve if related else None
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
        variance = GroupVariance({g: (e.scale / scale, e.variance) for g, e in own.items()})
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


def fit_term(setting: Setting) -> Estimate:
    plan, pool = setting.plan, setting.partial.pool
    sample, grid = sites_for(plan, pool)
    estimate = (_fit_one if pool.groups == 1 else _fit_groups)(setting, sample)
    return replace(estimate, grid=grid, curve=tabulated(estimate.curve, plan, pool, grid))
