"""Looking over a fit for what the user should be told."""

from __future__ import annotations

from collections.abc import Iterator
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
from ..families.multi.categories import Categories
from ..families.pearson import Pearson
from ..families.student import Student
from ..gam.fit import Solved
from ..gam.solution import Solution
from ..gam.working import WorkingModel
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


def _written(job: Job) -> Iterator[tuple[int, Job]]:
    """The predictors that have a formula of their own."""
    for k, own in enumerate(job.each):
        if not k or not (own.follows or own.role.kind == "formula"):
            yield k, own


def _in_predictor(k: int, found: list[Finding]) -> list[Finding]:
    return [Finding("in predictor", (k, finding)) for finding in found] if k else found


def _needs(job: Job, predictor: int, y: Array) -> list[tuple[str, Array]]:
    """The kinds of row that a finite effect needs: unnamed, those off each end of the range."""
    if job.multi is not None and job.several:
        return list(job.multi.needs(job.each[predictor].role, y).items())
    return [("", y != edge) for edge in job.family.bounds]


def _off_edges(
    whole: Job, predictor: int, batch: Batch
) -> tuple[dict[int, tuple[Array, int]], dict[int, Array]]:
    """By level and by group of one predictor: the rows, and those of each kind that it needs.

    A product of factors has their combinations as levels. Another has those at which each column
    is 1 and at which all are 0, and also counts its values that are neither.
    """
    job, rows, levels, groups = whole.each[predictor], batch.for_predictor(predictor).rows, {}, {}
    marks = np.array([np.ones(len(rows.y)), *(own for _, own in _needs(whole, predictor, rows.y))])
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


def _lacking(sums: Array, needs: list[str]) -> dict[int, str]:
    """For each level that lacks some kind of row, the first such kind."""
    places = np.flatnonzero((sums[0] > 0) & (sums[1:] == 0).any(axis=0)).tolist()
    return {j: needs[np.argmin(sums[1:, j])] for j in places}


def _sizes(domain: Domain, family: Family, predictor: int, batch: Batch) -> GroupSizes:
    view = domain.view(batch.for_predictor(predictor).rows.points)
    return GroupSizes.of(batch.rows, view.group, view.x, domain.groups, family)


def _thin(job: Job, batches: Batches, k: int, predictor: int = 0) -> list[int]:
    domain = job.each[predictor].plans[k].domain
    return batches.total(partial(_sizes, domain, job.family, predictor)).thin


def _eventless(whole: Job, batches: Batches, predictor: int) -> list[Finding]:
    job, needs = whole.each[predictor], [name for name, _ in _needs(whole, predictor, np.zeros(0))]
    if not needs or not (job.globals.names or any(p.domain.groups > 1 for p in job.plans)):
        return []
    (levels, groups), found = batches.total(partial(_off_edges, whole, predictor)), []
    columns = iter(job.globals.names)
    for product, (sums, numbers) in zip(job.globals.products, levels.values()):
        own = list(islice(columns, product.width))
        names = [*(f"{name} = 1" for name in own), " = ".join([*own, "0"])]
        for j, need in () if numbers else _lacking(sums, needs).items():
            name = product.label(j) if product.levels else names[j]
            found.append(Finding("eventless", (name, need)))
    for k, sums in groups.items():
        empty = _lacking(sums, needs)
        thin = _thin(whole, batches, k, predictor) if empty else []  # they have their own warning
        for need in dict.fromkeys(empty.values()):
            chosen = tuple(g for g in empty if empty[g] == need and g not in thin)
            found += [Finding("eventless groups", (chosen, need), k)] * bool(chosen)
    return found


def eventless(job: Job, batches: Batches) -> list[Finding]:
    """Groups, and levels of global factors, whose responses leave an effect no finite estimate."""
    each = () if job.family.linear else _written(job)
    return [found for k, _ in each for found in _in_predictor(k, _eventless(job, batches, k))]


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
    """Does the fit tell all the outcomes apart, while the prior holds it well away from them?"""
    model, y = solution.model, solution.model.likelihood.rows.y
    if isinstance(family := model.likelihood.family, Categories):
        shares = np.exp(family.logs(solution.eta))
        held = 1 - np.average(shares.max(axis=0), weights=model.likelihood.rows.count) > _HELD_BACK
        return bool(held and (shares.argmax(axis=0) == y).all())
    if not (model.likelihood.family.trials and model.batches.whole and set(np.unique(y)) == {0, 1}):
        return False
    eta = solution.eta
    held = np.average(np.abs(y - expit(eta)), weights=model.likelihood.rows.count) > _HELD_BACK
    return bool(held and eta[y == 0].max() < eta[y == 1].min())


def _of_terms(
    job: Job, model: WorkingModel, starts: GroupStarts | None, predictor: int
) -> list[Finding]:
    """Thin groups, and smooths that are alike, in one predictor."""
    found, layout = list[Finding](), model.layout
    for k, plan in enumerate(job.each[predictor].plans):
        if plan.automatic and plan.domain.groups > 1:
            separate = starts is not None and starts.separate and not predictor
            thin = starts.thin if starts and separate else _thin(job, model.batches, k, predictor)
            found += [Finding("thin groups", thin, k)] if thin else []
    terms = [t for t, cells in zip(layout.terms, layout.cells) if cells.predictor == predictor]
    points = model.likelihood.rows.points.for_predictor(predictor)
    return found + [Finding("alike", pair) for pair in alike(terms, points)]


def of_joint_fit(
    job: Job, solved: Solved, starts: GroupStarts | None, kept: list[Array]
) -> list[Finding]:
    """`kept` has each predictor's global columns."""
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
    if (
        isinstance(likelihood, MultiLikelihood)
        and (lost := likelihood.vanished(solution.eta)).any()
    ):
        share = rows.count @ lost / rows.count.sum()
        found.append(
            Finding("vanished", (float(share), rows.points.take(np.flatnonzero(lost)[:1])))
        )
    for k, own in _written(job):
        dropped = [name for j, name in enumerate(own.globals.names) if k and j not in kept[k]]
        about = _of_terms(job, model, starts, k) + [Finding("dropped", dropped)] * bool(dropped)
        found += _in_predictor(k, about)
    return found
