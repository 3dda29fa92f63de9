"""The terms of the joint model that a job gives rise to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, evenly, independent
from ..batches import Batch
from ..errors import LocalBayesError
from ..records import Points, Rows
from ..terms.base import Term
from ..terms.curve import SmoothCurve
from ..terms.flat import FOLLOWED, GLOBALS, INTERCEPT, START, Flat, Levels, shrunk
from ..terms.groups import GroupCurves, group_levels
from ..terms.priors import PRIOR
from ..terms.products import GlobalColumns
from ..terms.smooth import Smooth
from ..terms.surface import Surface
from ..windows.bins import Grid
from ..windows.margins import modes
from .plan import Job
from .pool import Pool
from .starts import GroupStarts

_WHOLE_SERIES = 20_000  # rows
# Beyond so many rows, three or more curves have fewer bins: their two-way tables grow as the
# square of those, and there are rows enough to show where a bin has to be cut.
_LONG, _FEWER = 200_000, 0.375
_FEW = 5000  # rows that often show that no global column repeats another
_VAGUE = 1e-10  # of a typical contrast: a unit in which the weak prior is lost in rounding
_ALIKE = 0.99  # the share of one smooth's line that another's columns must explain, for a note


def _smooths(
    job: Job, pool: Pool, rows: Rows, grid: Grid | None, separate: bool
) -> tuple[list[Term], list[Smooth]]:
    """The groups' levels, and the smooth terms. `separate` groups have a start each."""
    levels, smooths = list[Term](), dict[object, Smooth]()
    departure = job.start.kind != "auto"
    size = pool.n if pool.rows is None else len(rows.y)
    # Serial errors are judged by the steps between rows, which bins would turn into stairs.
    whole = job.serial and not job.groupings and size <= _WHOLE_SERIES
    crowded = len(job.plans) > 2 and size > _LONG and not job.serial
    for plan in sorted(job.plans, key=lambda plan: (len(plan.domain.axes), plan.domain.groups)):
        domain = plan.domain
        options: dict[str, Any] = {
            "label": plan.label,
            "pooled": grid is not None,
            "rows": 0 if whole else size,
        }
        options["smooth"] = plan.smooth is not False
        if plan.df is not None or plan.repairs is not None:
            options["repairs"] = plan.repairs or ()
        options["fineness"] = _FEWER if crowded and len(domain.axes) == 1 else 1
        if grid is not None and len(grid.edges) == len(grid.sloped) == 2:
            options["pooled_in"] = grid.edges  # a quarter as many cells as sites
        if not separate:
            kind = SmoothCurve if len(domain.axes) == 1 else Surface
            common = kind(domain=domain.pooled(), departure=departure, **options)
            if isinstance(common, SmoothCurve) and plan.df is not None:
                common = common.with_df(plan.df)
            smooths.setdefault((domain.covariates, domain.factor), common)
        if domain.groups > 1:
            smooths[plan.label] = GroupCurves(domain=domain, departure=separate, **options)
            if not separate:
                levels.append(group_levels(plan.label, domain))
    return levels, list(smooths.values())


def _products(
    others: list[Term], starts: GroupStarts | None, own: GlobalColumns, centre: Array, batch: Batch
) -> tuple[Array, list[Array]]:
    """The cross-products of what the global columns may repeat, and of those; and their ends."""
    points = batch.rows.points
    given = [term.columns(points) @ term.straight() for term in others]
    given += [] if starts is None else [starts.gradient(points)]
    values = own(points)
    columns = np.column_stack([*given, values - centre])
    return columns.T @ columns, [values.min(axis=0), values.max(axis=0)]


def _distinct(centred: bool, gram: Array, ends: list[Array]) -> Array:
    varies = np.ptp(ends, axis=0) > 1e-12 * np.abs(ends).max(axis=0)
    return independent(gram, len(gram) - len(varies)) & (varies | (not centred))


def kept_globals(job: Job, pool: Pool, rows: Rows, starts: GroupStarts | None) -> Array:
    """The global columns that repeat neither the start, a local term's line, nor each other.

    As in R, a later column gives way to earlier ones. A whole term that does so is an error.
    """
    few, every = Batch(rows.take(evenly(len(rows.y), _FEW))), job.globals.columns()
    levels, smooths = _smooths(job, pool, few.rows, None, False)
    # Groups' tilts round a common curve are shrunk, so a global term may stand beside them.
    others = [*levels, *(term for term in smooths if not isinstance(term, GroupCurves))]
    centre = every(few.rows.points).mean(axis=0) * job.intercept
    products = partial(_products, [INTERCEPT] * job.intercept + others, starts, every, centre)
    kept = _distinct(job.intercept, *products(few))
    if not kept.all() and (pool.rows is None or len(rows.y) > _FEW):
        kept = _distinct(job.intercept, *pool.batches(len(kept) + 100).total(products))
    for label, own in job.globals.terms.items():
        if job.plain and not kept[list(own)].any():
            raise LocalBayesError(
                f"The term {label!r} is constant, or the terms before it already hold it. "
                "Remove it. If it is a power or a product of a column that lies far from 0, use "
                "poly(...) or center(...)."
            )
        if not kept[list(own)].any():
            raise LocalBayesError(
                f"The global term {label!r} cannot be told apart from the local curves, the start "
                "and the terms before it: it is constant, or they already hold it. Remove it, or "
                "move it into start(...)."
            )
    return np.flatnonzero(kept)


class Assembly(NamedTuple):
    terms: list[Term]
    kept: Array  # of the global columns


def _by_level(columns: GlobalColumns) -> GlobalColumns | Levels:
    """One product's columns. Those of factors alone need no place for each row."""
    (product,) = columns.products
    return Levels(product.codes, product.table[:, columns.kept]) if product.levels else columns


def _assembled(
    job: Job, pool: Pool, rows: Rows, starts: GroupStarts | None, grid: Grid | None
) -> Assembly:
    """Flat terms come first, so that the smooth ones leave out what those already hold."""
    points, count = rows.points, rows.count
    flat: list[Flat] = []
    if starts is None or (rows.time is not None and not starts.own):  # Cox starts have no level
        flat += [INTERCEPT] * job.intercept
    if starts is not None and starts.size:
        flat.append(Flat.of(START, starts.gradient, points, count, centred=False))
    levels, smooths = _smooths(job, pool, rows, grid, starts is not None and starts.separate)
    kept, others = np.zeros(0, dtype=int), list[Flat]()
    if job.globals.names:
        kept = kept_globals(job, pool, rows, starts)
        for own in job.globals.columns(kept).each():
            # The risk sets are exact for dense columns, and averaged for a factor of many levels.
            read = own if job.plain and rows.time is not None else _by_level(own)
            others.append(Flat.of(GLOBALS, read, points, count, centred=job.levelled))
    return Assembly([*flat, *levels, *others, *smooths], kept)


def _followed(terms: list[Term]) -> list[Term]:
    """The main formula's global terms, each of which may be absent."""
    chosen = (term for term in terms if isinstance(term, Flat) and term.label == GLOBALS)
    return [own for term in chosen for own in shrunk(term, FOLLOWED)]


def assemble(
    job: Job, pool: Pool, rows: Rows, starts: GroupStarts | None, grid: Grid | None
) -> list[Assembly]:
    """The terms of each predictor."""
    found = [_assembled(job, pool, rows, starts, grid)]
    for k, other in enumerate(job.each[1:], 1):
        seen = Batch(rows).for_predictor(k).rows
        found.append(own := _assembled(other, pool.for_predictor(k), seen, None, grid))
        if other.follows and other.plans and other.role.kind == "variance":
            own.terms.extend(_followed(found[0].terms))
        if other.role.kind == "tails":
            own.terms[0] = replace(INTERCEPT, firmness=PRIOR.link_scale**-2)
    if job.classical and not job.separated:
        return [Assembly(list(map(_vague, terms)), kept) for terms, kept in found]
    return found


def _vague(term: Term) -> Term:
    if isinstance(term, Flat) and not term.firmness:
        return replace(term, unit=_VAGUE * term.unit)
    return term


def with_centred_factors(job: Job, rows: Rows) -> Job:
    """Each z of a z:local(x) in its own standard deviations.

    Beside local(x) it is also taken from its mean, so that its origin does not matter.
    """
    plain = {plan.domain.covariates for plan in job.plans if plan.domain.factor is None}
    plans = []
    for plan in job.plans:
        if (domain := plan.domain).factor is not None:
            z = replace(domain, factor_centre=0.0, factor_unit=1.0).multiplier(rows.points)
            centre = np.average(z, weights=rows.count) * (domain.covariates in plain)
            unit = np.sqrt(np.average((z - centre) ** 2, weights=rows.count))
            if not unit > 1e-12 * abs(centre):
                raise LocalBayesError(
                    f"The multiplier in {plan.label} never varies, so its coefficient cannot be "
                    "told from the other terms. Remove the term."
                )
            domain = replace(domain, factor_centre=float(centre), factor_unit=float(unit))
        plans.append(replace(plan, domain=domain))
    seen = (Batch(rows).for_predictor(k + 1).rows for k in range(len(job.others)))
    others = tuple(map(with_centred_factors, job.others, seen))
    return replace(job, plans=tuple(plans), others=others)


def alike(terms: Sequence[Term], points: Points) -> list[tuple[str, str]]:
    """Pairs of smooths in different covariates, of which one is nearly a function of the other."""
    curves = [t for t in terms if isinstance(t, SmoothCurve | Surface) and t.domain.factor is None]
    some, pairs = points.take(evenly(len(points), 400)), []
    lines = [t.domain.view(some).x for t in curves]
    for term in curves if len(curves) > 1 and len(some) > 20 else ():
        count, axes = min(10, len(some) // 10), term.domain.axes
        waves = (modes(axis, count, x) for axis, x in zip(axes, term.domain.view(some).x.T))
        if (columns := np.hstack([np.ones((len(some), 1)), *waves])).shape[1] > len(some) / 2:
            continue
        vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
        vectors = vectors[:, values > 1e-8 * values[0]]
        for other, x in zip(curves, lines):
            if set(other.domain.covariates).isdisjoint(term.domain.covariates):
                x = (x - x.mean(axis=0)) / np.maximum(x.std(axis=0), 1e-300)
                if ((vectors.T @ x) ** 2).sum(axis=0).max() > _ALIKE * len(x):
                    pairs.append(tuple(sorted((term.label, other.label))))
    return list(dict.fromkeys(pairs))  # type: ignore[arg-type]
