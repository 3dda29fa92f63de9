"""Fitting the start that a formula names, to all the rows or to each group's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, evenly
from ..errors import LocalBayesError
from ..families.base import Family
from ..families.cox import Cox, PartialLikelihood
from ..records import Points, Rows, Sample, Working
from ..starts.estimation import CoxObjective, Objective, fit_linear, fit_nonlinear
from ..starts.knots import delete_knots
from ..starts.named import Nonlinear, Start
from ..windows.axes import Axes
from .plan import StartPlan

THIN_GROUP = 5  # rows, or as much information as they would hold


def inputs_of(points: Points) -> Array:
    return points.inputs


@dataclass(frozen=True)
class LineColumns:
    covariates: list[int]

    def __call__(self, points: Points) -> Array:
        return np.c_[np.ones(len(points)), points.x[:, self.covariates]]


def group_working(working: Working, group: int | None) -> tuple[Working, Array]:
    """One group's part of a working response, or all of it as one group; and its sites."""
    rows = np.flatnonzero(working.points.group == group if group is not None else working.count)
    names = ("eta", "z", "weight", "count", "scatter")
    arrays = {name: getattr(working, name)[rows] for name in names}
    spent = working.spent * (len(rows) == len(working.z))
    return replace(working, points=working.points.take(rows).pooled(), spent=spent, **arrays), rows


def group_sample(sample: Sample, group: int | None) -> Sample:
    if group is not None:
        sample = sample.take(np.flatnonzero(sample.points.group == group))
    return replace(sample, points=sample.points.pooled())


class GroupSizes(NamedTuple):
    """What each group's rows can tell. Those of several batches add."""

    rows: Array
    told: Array  # events, or the rarer outcome of the trials
    varied: Array  # above 0 if x varies within one batch
    places: list[Array]  # (groups, d) one x from each batch, or NaN

    @classmethod
    def of(cls, rows: Rows, group: Array, x: Array, groups: int, family: Family) -> GroupSizes:
        told, first = np.zeros(groups), np.full((groups, x.shape[1]), np.nan)
        if family.dispersion is not None and rows.time is None:
            rarer = np.minimum(rows.y, family.bounds[1] - rows.y)
            told += np.bincount(group, rows.mass * rarer, groups)
        first[group] = x
        varied = np.bincount(group, (x != first[group]).any(axis=1), groups)
        return cls(np.bincount(group, rows.count, groups), told, varied, [first])

    @property
    def thin(self) -> list[int]:
        """Those that tell too little for a curve. A row of many trials or events tells much."""
        worth = np.where(self.rows >= 3, np.maximum(self.rows, self.told / 2), self.rows)
        apart = (np.fmax.reduce(self.places) > np.fmin.reduce(self.places)).any(axis=1)
        return np.flatnonzero((worth < THIN_GROUP) | ~(apart | (self.varied > 0))).tolist()


def thin_groups(rows: Rows, group: Array, x: Array, groups: int, family: Family) -> list[int]:
    return GroupSizes.of(rows, group, x, groups, family).thin if groups > 1 else []


def _line(names: tuple[str, ...], axes: Axes, objective: Objective) -> Start:
    """A plane in the covariates that vary freely. A cyclic one has no line."""
    x, free = objective.points.x, list[int]()
    for j, axis in enumerate(axes):
        chosen = np.column_stack([axes[k].linear(x[:, k]) for k in [*free, j]])
        if not axis.period and np.linalg.matrix_rank(chosen - chosen[0], 1e-8) > len(free):
            free.append(j)
    return fit_linear(LineColumns(free), ("Intercept", *(names[j] for j in free)), objective)


def fit_start(
    wanted: StartPlan,
    family: Family,
    axes: Axes,
    sample: Sample,
    working: Working | None,
    survival: Rows | None,
) -> Start:
    """`sample` is in the family's plain relative. Cox rows are fitted by partial likelihood."""
    objective = Objective(sample, family.plain)
    if survival is not None:
        objective = CoxObjective(PartialLikelihood(Cox(), survival), survival.offset)
    if wanted.kind == "line":
        start = _line(wanted.names, axes, objective)
    elif wanted.kind == "linear":
        start = fit_linear(inputs_of, wanted.names, objective)
    elif wanted.kind == "knots":
        assert working is not None
        spline = delete_knots(axes[wanted.covariate], wanted.covariate, working)
        names = ("Intercept", *(f"{wanted.label}[{k + 1}]" for k in range(spline.size - 1)))
        start = fit_linear(spline, names, objective)
    else:
        assert wanted.curve is not None
        form = Nonlinear(wanted.curve, family.link, np.array(wanted.guess))
        start = fit_nonlinear(form, wanted.names, objective)
    if survival is not None:  # the level that the partial likelihood leaves open
        values = start.values(sample.points)[:, 0]
        expected = sample.weight @ np.exp(values - values.max())
        start = replace(
            start, level=float(np.log(sample.weight @ sample.y / expected) - values.max())
        )
    return start


@dataclass(frozen=True)
class GroupStarts:
    """A start for each group that can bear one. The others share that of all the rows."""

    whole: Start
    own: dict[int, Start]
    groups: int

    @classmethod
    def of(
        cls,
        wanted: StartPlan,
        family: Family,
        axes: Axes,
        sample: Sample,
        working: Working | None,
        survival: Rows | None,
        groups: int,
    ) -> GroupStarts:
        def fit(group: int | None) -> Start:
            part = None if working is None else group_working(working, group)[0]
            rows = survival if group is None else None
            return fit_start(wanted, family, axes, group_sample(sample, group), part, rows)

        whole, own, points = fit(None), {}, sample.points
        rows = sample.as_rows()
        thin = thin_groups(rows, points.group, points.x, groups, family) if groups > 1 else []
        for group in sorted(set(range(groups)) - set(thin)) if groups > 1 else ():
            try:
                own[group] = fit(group)
            except LocalBayesError:  # the same start fits all the rows, so the group has too few
                continue
        return cls(whole, own, groups)

    @property
    def separate(self) -> bool:
        return self.groups > 1

    @property
    def thin(self) -> list[int]:
        return sorted(set(range(self.groups)) - set(self.own)) if self.separate else []

    @property
    def shown(self) -> dict[int | None, Start]:
        return {group: start for group, start in self.own.items()} or {None: self.whole}  # noqa: C416

    @property
    def size(self) -> int:
        starts = self.own.values() if self.separate else [self.whole]
        return sum(len(start.params) for start in starts) + len(self.thin)

    def each(self, function: Callable[[Start, Points], Array], points: Points) -> Array:
        """(m, k) a function of each point's own start."""
        if not self.separate or not len(points):
            return function(self.whole, points)
        rows = {g: np.flatnonzero(points.group == g) for g in np.unique(points.group).tolist()}
        found = [function(self.own.get(g, self.whole), points.take(own)) for g, own in rows.items()]
        return np.concatenate(found)[np.argsort(np.concatenate(list(rows.values())))]

    def values(self, points: Points) -> Array:
        """(m, 1)"""
        return self.each(Start.values, points)

    def moved(self, step: Array) -> GroupStarts:
        """With the parameters of those that are `shown` changed, one after another."""
        ends = np.cumsum([len(start.params) for start in self.shown.values()])
        each = zip(self.shown.items(), np.split(step, ends))
        starts = {g: replace(start, params=start.params + change) for (g, start), change in each}
        own = {group: start for group, start in starts.items() if group is not None}
        return GroupStarts(starts.get(None, self.whole), own, self.groups)

    def gradient(self, points: Points) -> Array:
        """(m, size) for each start's parameters in turn, then a level for each thin group."""
        if not self.separate:
            return self.whole.gradient(points)
        columns, first = np.zeros((len(points), self.size)), 0
        for group, start in self.own.items():
            own = slice(first, first := first + len(start.params))
            if len(rows := np.flatnonzero(points.group == group)):
                columns[rows, own] = start.gradient(points.take(rows))
        columns[:, first:] = points.group[:, None] == np.array(self.thin)
        return columns


def level_direction(start: Start, points: Points) -> Array | None:
    """The change of its parameters that raises a start by 1 everywhere, if one does."""
    gradient = start.gradient(points.take(evenly(len(points), 2000)))
    unit = np.maximum(np.abs(gradient).max(axis=0), 1e-300)
    direction = np.linalg.lstsq(gradient / unit, np.ones(len(gradient)), rcond=None)[0] / unit
    return direction if np.allclose(gradient @ direction, 1, rtol=0, atol=1e-7) else None
