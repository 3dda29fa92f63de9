"""Fitting the start that a plan names, to all the rows or to one group's."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..families.cox import CoxModel
from ..records import Points, Rows, Sample, Working
from ..starts.knots import delete_knots
from ..starts.named import (
    CoxObjective,
    Nonlinear,
    Objective,
    Start,
    fit_linear,
    fit_nonlinear,
)
from ..windows.axes import Axes
from .plan import Plan, StartPlan


def _inputs(points: Points) -> Array:
    return points.inputs


@dataclass(frozen=True)
class _Line:
    covariates: list[int]

    def __call__(self, points: Points) -> Array:
        return np.c_[np.ones(len(points)), points.x[:, self.covariates]]


def group_working(working: Working, group: int | None) -> tuple[Working, Array]:
    """One group's part of a working response, or all of it as one group; and its sites."""
    rows = (
        np.arange(len(working.z))
        if group is None
        else np.flatnonzero(working.points.group == group)
    )
    whole = len(rows) == len(working.z)
    arrays = {
        name: getattr(working, name)[rows] for name in ("eta", "z", "weight", "count", "scatter")
    }
    return replace(
        working,
        points=working.points.take(rows).pooled(),
        coupling=working.coupling if whole else None,
        spent=working.spent * whole,
        **arrays,
    ), rows


def group_sample(sample: Sample, group: int | None) -> Sample:
    if group is not None:
        sample = sample.take(np.flatnonzero(sample.points.group == group))
    return replace(sample, points=sample.points.pooled())


def _line(names: tuple[str, ...], axes: Axes, objective: Objective) -> Start:
    """A plane in the covariates that vary freely. A cyclic one has no line."""
    x, free = objective.points.x, list[int]()
    for j, axis in enumerate(axes):
        chosen = np.column_stack([axes[k].linear(x[:, k]) for k in [*free, j]])
        if not axis.period and np.linalg.matrix_rank(chosen - chosen[0], 1e-8) > len(free):
            free.append(j)
    return fit_linear(_Line(free), ("Intercept", *(names[j] for j in free)), objective)


def fit_start(
    plan: Plan,
    wanted: StartPlan,
    axes: Axes,
    sample: Sample,
    working: Working | None,
    survival: Rows | None,
) -> Start:
    """`sample` is in a family that pools. Cox rows, if given, are fitted by partial likelihood."""
    family = plan.family.plain
    objective = Objective(sample, family)
    if survival is not None:
        objective = CoxObjective(CoxModel(plan.family, survival), survival.offset)
    if wanted.kind == "line":
        start = _line(wanted.names, axes, objective)
    elif wanted.kind == "linear":
        start = fit_linear(_inputs, wanted.names, objective)
    elif wanted.kind == "knots":
        assert working is not None
        spline = delete_knots(axes[wanted.covariate], wanted.covariate, working)
        names = ("Intercept", *(f"{wanted.label}[{k + 1}]" for k in range(spline.size - 1)))
        start = fit_linear(spline, names, objective)
    else:
        assert wanted.curve is not None
        start = fit_nonlinear(
            Nonlinear(wanted.curve, family.link, np.array(wanted.guess)), wanted.names, objective
        )
    if plan.prior is not None and plan.prior.start_prior is not None and wanted is plan.start:
        start = start.updated(*map(np.array, plan.prior.start_prior))
    if survival is not None:  # the level that the partial likelihood leaves open
        expected = sample.weight @ family.link.inverse(start.values(sample.points)[:, 0])
        start = replace(start, level=float(np.log(sample.weight @ sample.y / expected)))
    return start
