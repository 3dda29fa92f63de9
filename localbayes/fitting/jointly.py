"""The joint fit of a job: its start, its terms, its bins, and the curve that comes of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays import Array, evenly
from ..batches import Batches, Held
from ..curves import walls
from ..curves.base import Curve
from ..curves.joint import Ignorance, JointCurve
from ..families.base import has_offset
from ..joint.fit import Request, Settled, fit_joint
from ..joint.posterior import posterior_of
from ..joint.state import State
from ..joint.visits import Level
from ..records import Points
from ..terms.base import Term
from ..terms.flat import Flat, Levels
from ..terms.groups import GroupCurves
from ..terms.smooth import Smooth
from .automatic import Automatic
from .cuts import refined
from .partial import Partial, partial_for, whole_of
from .plan import Job, StartPlan
from .pool import Pool, working_of
from .starts import GroupStarts
from .terms import assemble

_POOLED_ROWS = 20_000  # beyond this, one curve is fitted to bins and never visits the rows again
_POOLED_GROUPS = 4  # with more, those bins would be too few for the groups' common curve
_REFINEMENTS = 4


def fit_starts(job: Job, partial: Partial, flexible: Curve | None = None) -> GroupStarts:
    """`flexible` linearises the likelihood, for choosing knots."""
    pool, sample, working = partial.pool, partial.pool.pooled().sample, None
    if job.start.kind == "knots":
        eta = sample.y - sample.offset if flexible is None else flexible.mean(sample.points)
        working = working_of(sample, pool.family, eta)
    groups = pool.groups if job.single else 1
    return GroupStarts.of(
        job.start, job.family, pool.axes, sample, working, partial.survival, groups
    )


def _first_starts(job: Job, pool: Pool, plain: bool) -> GroupStarts | None:
    """The named start, well enough fitted to linearise it."""
    if job.start.kind == "auto":
        return None
    if plain and (job.start.kind != "knots" or job.family.linear):
        return fit_starts(
            job, Partial(pool if pool.rows is None else pool.with_rows(pool.rows, job.family), None)
        )
    if job.start.kind in ("linear", "fixed") and pool.rows is not None:  # any fit will do
        likelihood = job.family.likelihood(pool.rows)
        eta = likelihood.level() + pool.rows.offset
        crude = partial_for(
            whole_of(pool, job), likelihood.updated(eta, 1), eta - pool.rows.offset, None, None
        )
        return fit_starts(job, crude)
    free = fit_automatic(replace(job, start=StartPlan("auto", "automatic")), pool)
    flexible = free.flexible
    if pool.rows is None or free.grid is not None:
        return fit_starts(job, free.partial(pool, 0), flexible)
    if (terms := free.globals) is not None and not job.levelled:
        # A theory may have no level of its own, so it is the curve where the global terms are 0.
        partial = free.for_start(pool)
        return fit_starts(job, partial.shifted(float(terms.centre @ terms.coef)))
    return fit_starts(job, free.for_start(pool), flexible)


def _ignorance(state: State, scale: float) -> tuple[Ignorance, ...]:
    """How wrong each term could be far from data: by part of a row's noise, or by its own bends."""
    noise, found = scale * state.normal.n / state.posed.sums.weight, []
    noise = (noise if state.problem.likelihood.family.linear else min(noise, 1)) / 4
    for j, (laid, values) in enumerate(zip(state.layout.laid, state.cells)):
        term = laid.term
        if isinstance(term, Smooth) and laid.sites is not None:
            if isinstance(term, GroupCurves) and not term.departure:
                continue
            x, weight = laid.sites.x, np.abs(state.equations.tables.pair(j, j).diagonal())
            root = np.sqrt(weight / weight.sum())
            plane = np.c_[np.ones(len(x)), (x - x[0]) / np.maximum(np.ptp(x, axis=0), 1e-300)]
            plane, target = plane * root[:, None], values * root
            bends = np.sum((target - plane @ np.linalg.lstsq(plane, target, rcond=None)[0]) ** 2)
            found.append(Ignorance(term.label, term.domain, noise, noise + float(bends)))
    return tuple(found)


def _walls(state: State) -> walls.Walls | None:
    likelihood = state.problem.likelihood
    rows, family = likelihood.rows, likelihood.family
    if family.linear or rows.time is not None:
        return None
    some = rows
    if len(rows.y) > walls.ROWS:
        some = rows.take(np.argsort(state.eta, kind="stable")[evenly(len(rows.y), walls.ROWS)])
        some = replace(some, count=some.count * len(rows.y) / len(some.y))
    return walls.Walls(family, some, state.scale)


def _curve(job: Job, pool: Pool, settled: Settled, known: Callable[[Points], Array]) -> JointCurve:
    state, weighting = settled.state, settled.weighting
    df = state.df + state.effects_df
    degrees = np.inf if job.family.dispersion is not None else max(state.normal.n - df, 1)
    return JointCurve(
        posterior=posterior_of(settled),
        known=known,
        axes=pool.axes,
        names=job.covariates,
        ignorance=_ignorance(state, state.scale),
        effective_df=df,
        degrees=degrees if weighting is None else max(min(degrees, weighting.curve.degrees), 1),
        walls=_walls(state),
    )


def fit_automatic(job: Job, pool: Pool) -> Automatic:
    family = job.family
    plain = job.single and family.pools and not (job.globals.names or job.dependent)
    starts, bins = _first_starts(job, pool if pool.reduced else pool.sampled, plain), None
    if pool.reduced:
        bins = pool
    elif (
        plain
        and pool.rows is not None
        and len(pool.rows.y) > _POOLED_ROWS
        and not has_offset(family.absorb(pool.rows))
    ):
        bins = pool.with_rows(pool.rows, family)
        bins = None if bins.grid(1) is None or pool.groups > _POOLED_GROUPS else bins
    return _fit(job, pool, starts, bins)


def _batches(job: Job, pool: Pool, terms: list[Term]) -> Batches:
    """Rows that depend on each other stay together, as do those that are each a cell."""
    unbinned = any(len(plan.domain.axes) > 2 for plan in job.plans)
    if pool.rows is not None and (job.dependent or unbinned or not job.family.pools):
        return Held.as_one(pool.rows)
    dense = [t for t in terms if isinstance(t, Flat) and not isinstance(t.read, Levels)]
    return pool.batches(sum(len(term.unit) for term in dense))


def _fit(job: Job, pool: Pool, starts: GroupStarts | None, bins: Pool | None) -> Automatic:
    settled, known = None, None
    for _ in range(_REFINEMENTS):
        pooled = None if bins is None else bins.pooled()
        rows = pool.some if pooled is None else pooled.sample.as_rows()
        if settled is None:
            terms, kept = assemble(job, pool, rows, starts, pooled and pooled.grid)
            first = job.family.pilot or job.family
            known = Level(first.likelihood(rows).level()) if starts is None else starts.values
        assert known is not None
        request = Request(
            family=job.family,
            batches=_batches(job, pool, terms) if pooled is None else Held.as_one(rows),
            terms=terms,
            known=known,
            groupings=job.groupings,
            variance=job.joint_variance,
            copies=1 if pooled is None else pooled.copies,
            repairs=None if settled is None else settled.state.repairs,
        )
        settled = fit_joint(request)
        if (finer := refined(settled.state, bins, first=request.repairs is None)) is None:
            break
        terms, bins = finer
    assert settled is not None and known is not None
    curve = _curve(job, pool, settled, known)
    return Automatic(
        job, settled, curve, starts, kept, None if pooled is None else pooled.grid, pool.locate
    )
