"""Looking over a fit for what the user should be told."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from ..arrays import Array, evenly, weighted_quantile
from ..curves.base import Curve
from ..families.base import Family, Likelihood
from ..limits import REPAIRS
from ..records import Rows
from .automatic import Automatic
from .outcome import Estimate, Finding
from .plan import Job
from .starts import thin_groups
from .terms import alike

_OVERDISPERSED = 1.3, 1e-4  # the dispersion and the p-value: both material and clear
_COLLAPSED = 0.01  # a robust fit's squared scale, over that of the rows that differ from the rest


def oversmoothing(estimate: Estimate, reference: Curve) -> list[Finding]:
    """Is the curve, on average, more than two standard errors from the automatic fit?"""
    working = estimate.search.working
    rows = evenly(len(working.z), 256)
    points = working.points.take(rows)
    if (group := max(estimate.candidates, key=lambda c: c.weight).group) is not None:
        points = replace(points, group=np.full(len(points), group))
    other = reference.jet(points)
    gap = (estimate.curve.mean(points) - other.mean[:, 0]) ** 2 - 4 * other.cov[:, 0, 0]
    if gap @ working.count[rows] <= 0:
        return []
    window = replace(estimate.window, span=None, stretch=None)
    better = estimate.search.choose("plugin", window, [window.order]).window.h
    return [Finding("oversmoothed", better)] if np.prod(better / estimate.width) < 0.8 else []


def overdispersion(likelihood: Likelihood, eta: Array, df: float) -> list[Finding]:
    family, rows = likelihood.family, likelihood.rows
    single = np.isfinite(family.bounds[1]) and rows.weight.max() <= 1  # one trial has no spread
    if not family.remedy or family.dispersion is None or single:
        return []
    scale, degrees = likelihood.pearson(eta, df)
    if (
        degrees > 3
        and scale > _OVERDISPERSED[0]
        and chdtrc(degrees, degrees * scale) < _OVERDISPERSED[1]
    ):
        return [Finding("overdispersed", scale)]
    return []


def _on_edge(rows: Rows, family: Family, inside: Array) -> bool:
    return bool(inside.any()) and any((rows.y[inside] == edge).all() for edge in family.bounds)


def eventless(job: Job, rows: Rows) -> list[Finding]:
    """Groups, and levels of global factors, whose responses are all on the edge of their range."""
    family, terms, found = job.family, rows.points.terms, []
    if family.linear:
        return []
    for label, own in job.globals.terms.items():
        assert terms is not None
        columns = terms[:, own]
        if ((columns == 0) | (columns == 1)).all():
            names = [*(job.globals.names[j] for j in own), f"the reference level of {label}"]
            levels = zip(names, [*(columns.T == 1), ~columns.any(axis=1)])
            found += [
                Finding("eventless", name)
                for name, inside in levels
                if _on_edge(rows, family, np.asarray(inside))
            ]
    for k, plan in enumerate(job.plans):
        if (groups := plan.domain.groups) > 1:
            view = plan.domain.view(rows.points)
            thin = thin_groups(rows, view.group, view.x, groups, family)  # those have a warning
            empty = [
                g
                for g in range(groups)
                if g not in thin and _on_edge(rows, family, view.group == g)
            ]
            found += [Finding("eventless groups", empty, k)] if empty else []
    return found


def collapsed(family: Family, rows: Rows, scale: float) -> list[Finding]:
    """A robust family takes a value that most rows share for the curve, with no error at all."""
    if not family.linear or family.pools:
        return []
    middle = weighted_quantile(rows.y, rows.count, 0.5)
    others = rows.y != middle
    share = 1 - rows.count @ others / rows.count.sum()
    squares = (rows.weight * (rows.y - middle) ** 2)[others]
    if share < 0.3 or not others.any() or scale > _COLLAPSED * np.median(squares):
        return []
    return [Finding("collapsed", (share, float(middle)))]


def of_joint_fit(automatic: Automatic) -> list[Finding]:
    job, state = automatic.job, automatic.state
    likelihood = state.problem.likelihood
    rows, found = likelihood.rows, overdispersion(likelihood, state.eta, automatic.curve.df)
    if not (automatic.settled.converged or collapsed(likelihood.family, rows, state.scale)):
        moved = state.rows.weight * (state.fitted - state.rows.eta) ** 2
        found.append(Finding("unsettled", rows.points.x[np.argmax(moved)]))
    if len(state.repairs) >= REPAIRS:
        found.append(Finding("many repairs", REPAIRS))
    for k, plan in enumerate(job.plans):
        if plan.automatic and plan.domain.groups > 1:
            view, starts = plan.domain.view(rows.points), automatic.starts
            thin = thin_groups(rows, view.group, view.x, plan.domain.groups, job.family)
            thin = starts.thin if starts is not None and starts.separate else thin
            found += [Finding("thin groups", thin, k)] if thin else []
    return found + [Finding("alike", pair) for pair in alike(state.layout.terms, rows.points)]
