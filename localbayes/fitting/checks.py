"""Looking over a fit for what the user should be told."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
from scipy.special import chdtrc, expit

from ..arrays import Array, evenly, weighted_quantile
from ..batches import Batch, Batches
from ..curves.base import Curve
from ..curves.lattice import Lattice
from ..families.base import Family, Likelihood, Visit
from ..families.multi.base import MultiLikelihood
from ..families.pearson import Pearson
from ..families.student import Student
from ..gam.fit import Solved
from ..gam.solution import Solution
from ..limits import REPAIRS
from ..records import Rows
from ..terms.smooth import Domain
from .outcome import Estimate, Finding
from .plan import Job
from .starts import GroupSizes, GroupStarts
from .terms import alike

_HELD_BACK = 0.05  # the mean distance from separated outcomes, beyond which the prior matters
_OVERDISPERSED = 1.3, 1e-4  # the dispersion and the p-value: both material and clear
_SPARE = 0.5  # residual degrees of freedom, below which a fit passes through every row
_COLLAPSED = 0.01  # a robust fit's squared scale, over that of the rows that differ from the rest


def oversmoothing(estimate: Estimate, reference: Curve) -> list[Finding]:
    """Is the curve, on average, more than two standard errors from the automatic fit?"""
    working = estimate.search.working
    rows = evenly(len(working.z), 256)
    points = working.points.take(rows)
    if (group := max(estimate.candidates, key=lambda c: c.weight).group) is not None:
        points = replace(points, group=np.full(len(points), group))
    other = reference.jet(points)
    # So few points take less work than the nodes of a lattice round them.
    own = estimate.curve.inner if isinstance(estimate.curve, Lattice) else estimate.curve
    gap = (own.mean(points) - other.mean[:, 0]) ** 2 - 4 * other.cov[:, 0, 0]
    if gap @ working.count[rows] <= 0:
        return []
    better = estimate.search.narrowed(
        replace(estimate.window, h=estimate.width, span=None, stretch=None)
    )
    return [Finding("oversmoothed", better)] if np.prod(better / estimate.width) < 0.8 else []


def _pearson(likelihood: Likelihood, eta: Array) -> Pearson:
    return likelihood.pearson(eta)


def overdispersion(likelihood: Likelihood, visit: Visit, df: float) -> list[Finding]:
    family, rows = likelihood.family, likelihood.rows
    single = np.isfinite(family.bounds[1]) and rows.weight.max() <= 1  # one trial has no spread
    if not family.remedy or family.dispersion is None or single:
        return []
    scale, degrees = visit(_pearson).estimate(df)
    if (
        degrees > 3
        and scale > _OVERDISPERSED[0]
        and chdtrc(degrees, degrees * scale) < _OVERDISPERSED[1]
    ):
        return [Finding("overdispersed", scale)]
    return []


def _off_edges(job: Job, batch: Batch) -> tuple[dict[int, tuple[Array, int]], dict[int, Array]]:
    """By level and by group: the rows, and those off each end of the response's range.

    A product of factors has their combinations as levels. Another has those at which each column
    is 1 and at which all are 0, and also counts its values that are neither.
    """
    rows, levels, groups = batch.rows, {}, {}
    marks = np.array([np.ones(len(rows.y)), *(rows.y != edge for edge in job.family.bounds)])
    for k, product in enumerate(job.globals.products):
        if product.levels:
            codes, size = product.codes(rows.points), int(np.prod(product.levels))
            levels[k] = np.array([np.bincount(codes, mark, size) for mark in marks]), 0
        else:
            assert rows.points.terms is not None
            columns = product(rows.points.terms)
            inside = np.c_[columns == 1, ~columns.any(axis=1)]
            levels[k] = marks @ inside, int(np.sum((columns != 0) & (columns != 1)))
    for k, plan in enumerate(job.plans):
        if (size := plan.domain.groups) > 1:
            group = plan.domain.group(rows.points)
            groups[k] = np.array([np.bincount(group, mark, size) for mark in marks])
    return levels, groups


def _off_edge(family: Family, edge: float, batch: Batch) -> tuple[int, float]:
    return int(np.sum(batch.rows.y != edge)), float(family.absorb(batch.rows).mass.sum())


def off_edge(family: Family, batches: Batches, edge: float) -> tuple[int, float]:
    """How many responses differ from an `edge` of their range, and the weight of all."""
    return batches.total(partial(_off_edge, family, edge))


def _on_edge(sums: Array) -> list[int]:
    return np.flatnonzero((sums[0] > 0) & (sums[1:] == 0).any(axis=0)).tolist()


def _sizes(domain: Domain, family: Family, batch: Batch) -> GroupSizes:
    view = domain.view(batch.rows.points)
    return GroupSizes.of(batch.rows, view.group, view.x, domain.groups, family)


def _thin(job: Job, batches: Batches, k: int) -> list[int]:
    return batches.total(partial(_sizes, job.plans[k].domain, job.family)).thin


def eventless(job: Job, batches: Batches) -> list[Finding]:
    """Groups, and levels of global factors, whose responses are all on the edge of their range."""
    if job.family.linear or not (job.globals.names or any(p.domain.groups > 1 for p in job.plans)):
        return []
    (levels, groups), found = batches.total(partial(_off_edges, job)), []
    columns = iter(job.globals.names)
    for product, (sums, numbers) in zip(job.globals.products, levels.values()):
        own = list(islice(columns, product.width))
        names = [*(f"{name} = 1" for name in own), " = ".join([*own, "0"])]
        named = [product.label(j) if product.levels else names[j] for j in _on_edge(sums)]
        found += [] if numbers else [Finding("eventless", name) for name in named]
    for k, sums in groups.items():
        if empty := _on_edge(sums):  # thin groups have a warning of their own
            empty = sorted(set(empty) - set(_thin(job, batches, k)))
        found += [Finding("eventless groups", empty, k)] if empty else []
    return found


def collapsed(family: Family, rows: Rows, scale: float) -> list[Finding]:
    """A robust family takes a value that most rows share for the curve, with no error at all."""
    if not family.robust:
        return []
    middle = weighted_quantile(rows.y, rows.count, 0.5)
    others = rows.y != middle
    share = 1 - rows.count @ others / rows.count.sum()
    squares = (rows.weight * (rows.y - middle) ** 2)[others]
    if share < 0.3 or not others.any():
        return []
    # A t's scale tends to 0 if over half the rows share a value, wherever the iterations stopped.
    certain = share > 0.5 and isinstance(family, Student)
    if not certain and scale > _COLLAPSED * np.median(squares):
        return []
    return [Finding("collapsed", (share, float(middle)))]


def _is_sorted(solution: Solution) -> bool:
    """Does the fit put every 0 below every 1, while the prior holds it well away from those?"""
    model, y = solution.model, solution.model.likelihood.rows.y
    if not (model.likelihood.family.trials and model.batches.whole and set(np.unique(y)) == {0, 1}):
        return False
    eta = solution.eta
    held = np.average(np.abs(y - expit(eta)), weights=model.likelihood.rows.count) > _HELD_BACK
    return bool(held and eta[y == 0].max() < eta[y == 1].min())


def of_joint_fit(job: Job, solved: Solved, starts: GroupStarts | None) -> list[Finding]:
    solution, converged = solved.solutions[0], solved.converged
    model, df = solution.model, solution.spent
    likelihood, working = model.likelihood, model.rows
    rows = likelihood.rows
    visit = partial(model.at_predictor, solution.fitted)
    found = [] if job.clusters else overdispersion(likelihood, visit, df)
    if likelihood.family.robust and model.sums.n - df < _SPARE:
        found.append(Finding("interpolated"))
    elif not (converged or collapsed(likelihood.family, rows, solution.scale)):
        moved = working.weight * (working.values(solution.fitted) - working.eta) ** 2
        found.append(Finding("unsettled", rows.points.x[np.argmax(moved)]))
    if job.plans and not job.groupings and _is_sorted(solution):
        found.append(Finding("sorted"))
    if len(solution.repairs) >= REPAIRS:
        found.append(Finding("many repairs", REPAIRS))
    for k, plan in enumerate(job.plans):
        if plan.automatic and plan.domain.groups > 1:
            separate = starts is not None and starts.separate
            thin = starts.thin if starts and separate else _thin(job, model.batches, k)
            found += [Finding("thin groups", thin, k)] if thin else []
    if (
        isinstance(likelihood, MultiLikelihood)
        and (lost := likelihood.vanished(solution.eta)).any()
    ):
        share = rows.count @ lost / rows.count.sum()
        found.append(
            Finding("vanished", (float(share), rows.points.take(np.flatnonzero(lost)[:1])))
        )
    main = [
        term for term, cells in zip(model.layout.terms, model.layout.cells) if not cells.predictor
    ]
    return found + [Finding("alike", pair) for pair in alike(main, rows.points)]
