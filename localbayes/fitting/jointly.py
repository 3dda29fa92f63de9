"""The joint fit of a job: its start, its terms, its bins, and the curve that comes of it."""

from __future__ import annotations

from dataclasses import replace

from ..batches import Batches, Held
from ..curves.base import Curve
from ..families.base import has_offset
from ..gam.fit import Request, Solved, fit_model
from ..gam.rows import Level
from ..terms.base import Term
from ..terms.flat import Flat, Levels
from .automatic import Automatic
from .classical import at_maximum
from .cuts import refined
from .finishing import finished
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


def _poolable(job: Job) -> bool:
    """Is it one local term alone, whose rows could be replaced by their sums?"""
    sums = not job.several or (job.family.name == "gaussian" and job.variance == "local")
    return sums and job.single and job.family.pools and not (job.globals.names or job.dependent)


def first_starts(job: Job, pool: Pool) -> GroupStarts | None:
    """The named start, well enough fitted to linearise it."""
    if job.start.kind == "auto":
        return None
    pool = pool if pool.reduced else pool.sampled
    if _poolable(job) and (job.start.kind != "knots" or job.family.linear):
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
    additive = tuple(grouping for grouping in job.groupings if not grouping.parameters)
    free = fit_automatic(
        replace(job, start=StartPlan("auto", "automatic"), groupings=additive), pool
    )
    flexible = free.flexible
    if pool.rows is None or free.grid is not None:
        return fit_starts(job, free.partial(pool, 0), flexible)
    if (terms := free.globals) is not None and not job.levelled:
        # A theory may have no level of its own, so it is the curve where the global terms are 0.
        partial = free.for_start(pool)
        return fit_starts(job, partial.shifted(float(terms.centre @ terms.coef)))
    return fit_starts(job, free.for_start(pool), flexible)


def fit_automatic(job: Job, pool: Pool, starts: GroupStarts | None = None) -> Automatic:
    """A named start is linearised at `starts`, if those are given."""
    family, bins = job.family, None
    starts = starts or first_starts(job, pool)
    if pool.reduced:
        bins = pool
    elif (
        _poolable(job)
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
    """Fit, and again with finer bins wherever the fit shows that they are needed."""
    solved: Solved | None = None
    family = job.multi if job.multi is not None and job.several else job.family
    for _ in range(_REFINEMENTS):
        pooled = None if bins is None else bins.pooled()
        rows, first = pool.some if pooled is None else pooled.sample.as_rows(), solved is None
        if first:
            each = assemble(job, pool, rows, starts, pooled and pooled.grid)
            terms = [term for own in each for term in own.terms]
            level = (family.pilot or family).likelihood(rows).level
            known = Level(level() * job.intercept) if starts is None else starts.values
        request = Request(
            family=family,
            batches=_batches(job, pool, terms) if pooled is None else Held.as_one(rows),
            terms=terms,
            known=known,
            groupings=job.groupings,
            times=job.times,
            variance=job.joint_variance,
            lone=job.single and job.start.local and not (job.globals.names or job.groupings),
            copies=1 if pooled is None else pooled.copies,
            repairs=() if solved is None else solved.solutions[0].repairs,
            owners=[k for k, own in enumerate(each) for _ in own.terms] * job.several,
            classical=job.classical,
        )
        solved = fit_model(request)
        if (finer := refined(solved.solutions[0], bins, first)) is None:
            break
        terms, bins = finer
    assert solved is not None
    solved = at_maximum(job, solved) if job.classical else solved
    kept = [own.kept for own in each]
    return finished(job, pool, solved, starts, kept, None if pooled is None else pooled.grid)
