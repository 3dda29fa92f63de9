"""Fitting a named start or a single window: to all the rows, or group by group."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..curves.base import Curve
from ..curves.composite import Atop, Borrowed, Grouped
from ..errors import LocalBayesError
from ..records import Points, Sample, Working
from ..selection.averaging import Entries
from ..windows.rules import Search
from ..starts.named import Linear
from .groundwork import Groundwork
from .outcome import Estimate, Finding
from .starts import fit_start, group_sample, group_working
from .windowed import Noise, fit_windowed

THIN_GROUP = 5  # rows
OfPoints = Callable[[Points], Array]


@dataclass(frozen=True)
class _InGroup:
    """A function that knows of groups, for a curve that does not."""

    function: OfPoints
    group: int

    def __call__(self, points: Points) -> Array:
        return self.function(replace(points, group=np.full(len(points), self.group)))


@dataclass(frozen=True)
class _GroupVariance:
    """Each group's own sigma^2, and its own variation along x, over the pooled sigma^2."""

    parts: dict[int, tuple[float, OfPoints | None]]

    def __call__(self, points: Points) -> Array:
        result = np.ones(len(points))
        for group, (ratio, variance) in self.parts.items():
            if len(rows := np.flatnonzero(points.group == group)):
                result[rows] = ratio * (variance(points.take(rows).pooled()) if variance else 1)
        return result


def thin_groups(working: Working, groups: int) -> list[int]:
    rows = np.bincount(working.points.group, working.count, groups)
    sites = np.bincount(working.points.group, minlength=groups)
    return np.flatnonzero((rows < THIN_GROUP) | (sites < 2)).tolist() if groups > 1 else []


def fit_one(
    ground: Groundwork, sample: Sample, group: int | None = None, common: Curve | None = None
) -> Estimate:
    """The curve of one group, or of all rows together; or a group's departure from `common`."""
    plan, axes, pilot, reference = ground.plan, ground.pool.axes, ground.pilot, ground.reference
    working, sites = group_working(pilot.working, group)
    sample, fitted = group_sample(sample, group), reference.fitted[sites]
    if common is not None:
        sample = replace(sample, offset=sample.offset + common.mean(sample.points))
        base = common.mean(working.points)
        working, fitted = working.less(base), fitted - base
    if plan.start.kind == "auto":
        start = replace(pilot.start(), form=Linear(_InGroup(pilot.basis, group or 0)))
    else:
        survival = ground.survival if group is None else None
        start = fit_start(plan, plan.start, axes, sample, working, survival)
    variance = None if pilot.variance is None else _InGroup(pilot.variance, group or 0)
    if plan.averaged:
        result = ground.average(Entries.named(plan.start.label, start, working), working, 1)
        estimate = replace(ground.as_estimate(result), starts={None: start}, variance=variance)
    else:
        search = Search(working, fitted, reference.scale, axes)
        estimate = fit_windowed(plan, axes, sample, start, search, Noise(reference.scale, variance))
    if start.separated and plan.start.named:
        estimate.findings.append(Finding("separated"))
    return estimate


def _stand_in(ground: Groundwork, whole: Curve) -> Curve:
    """The curve of all rows, for a thin group: off by as much as the groups typically are."""
    working, reference = ground.pilot.working, ground.reference
    gap = reference.fitted - whole.mean(working.points.pooled())
    noise = reference.scale * working.n / working.weight.sum() / THIN_GROUP
    return Borrowed(whole, float(np.average(gap**2, weights=working.weight) + noise))


def fit_groups(ground: Groundwork, sample: Sample) -> Estimate:
    """Separate fits, or with an automatic prior and no named start, departures from one fit."""
    plan, working, groups = ground.plan, ground.pilot.working, ground.pool.groups
    whole, thin = fit_one(ground, sample), thin_groups(working, groups)
    common = whole.curve if plan.prior is None and not plan.start.named else None
    own: dict[int, Estimate] = {}
    for group in sorted(set(range(groups)) - set(thin)):
        try:
            own[group] = fit_one(ground, sample, group, common)
        except LocalBayesError:  # the same start fits all rows together, so this group has too few
            thin.append(group)
    curves = dict.fromkeys(thin, _stand_in(ground, whole.curve)) if thin else {}
    for group, estimate in own.items():
        curves[group] = (
            estimate.curve if common is None else Atop(estimate.curve, common, 1 / len(own))
        )
    curve = Grouped.of([curves[group] for group in range(groups)])
    findings = [Finding("thin groups", sorted(thin))] if thin else []
    if not own:
        return replace(whole, curve=curve, findings=findings)
    rows = np.bincount(working.points.group, working.count)[list(own)]
    shares = dict(zip(own, rows / rows.sum()))
    scale = float(sum(shares[g] * e.scale for g, e in own.items()))
    variance: OfPoints | None = ground.pilot.variance
    if plan.family.dispersion is None and (plan.prior is not None or plan.averaged):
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
