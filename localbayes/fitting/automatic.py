"""The joint fit of a job: its start, its terms, its bins, and the curve that comes of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..arrays import Array, evenly, generalised_inverse
from ..batches import Batch, Batches, Held
from ..curves import walls
from ..curves.assembled import Embedding, GlobalTerms, Mapped
from ..curves.base import Curve
from ..curves.joint import Ignorance, JointCurve
from ..families.base import Family, Likelihood, has_offset
from ..joint.averaging import ABSENT
from ..joint.fit import Request, Settled, fit_joint
from ..joint.posterior import posterior_of
from ..joint.state import State
from ..joint.visits import Level
from ..records import Points
from ..starts.named import Linear, Start
from ..terms.base import Term
from ..terms.flat import INTERCEPT, Flat, Levels
from ..terms.groups import GroupCurves
from ..terms.smooth import Smooth
from ..windows.bins import Grid
from .cuts import refined
from .outcome import Candidate, Variance
from .partial import Aside, Partial, partial_for, whole_of
from .plan import Job, StartPlan
from .pool import Pool, working_of
from .starts import GroupStarts
from .terms import GLOBALS, START, assemble

_POOLED_ROWS = 20_000  # beyond this, one curve is fitted to bins and never visits the rows again
_POOLED_GROUPS = 4  # with more, those bins would be too few for the groups' common curve
_REFINEMENTS = 4


def _summed(curve: Curve, batch: Batch) -> float:
    return float(np.sum(batch.rows.count * curve.mean(batch.rows.points)))


@dataclass(frozen=True)
class Automatic:
    job: Job
    settled: Settled
    curve: JointCurve
    starts: GroupStarts | None  # about which a named start was linearised
    kept: Array  # of the global columns
    grid: Grid | None  # if the rows were replaced by bins
    locate: Callable[[Points], Points]  # supplies what the start reads at bare points

    @property
    def state(self) -> State:
        return self.settled.state

    @property
    def family(self) -> Family:
        """With its own parameters at their estimates."""
        return self.state.problem.likelihood.family

    @property
    def variance(self) -> Variance | None:
        return None if self.settled.weighting is None else self.settled.weighting.curve

    @property
    def scale(self) -> float:
        """Where the variance is local, its mean over the rows."""
        weighting = self.settled.weighting
        return self.state.scale / (1 if weighting is None else weighting.implied)

    @property
    def flexible(self) -> JointCurve:
        """All that a start stands for."""
        return self.curve.only(self.curve.smooth_labels | {START, INTERCEPT.label}, known=True)

    @cached_property
    def correction(self) -> JointCurve:
        """Beside a named start: the repairs, and what the start cannot absorb of the departure."""
        state, posterior, coef = self.state, self.curve.posterior, self.curve.posterior.coef.copy()
        start, smooth = (
            np.r_[(np.zeros(0, dtype=int), *(posterior.slices[j] for j in self.blocks(*labels)))]
            for labels in ((START, INTERCEPT.label), self.curve.smooth_labels)
        )
        gram = state.equations.normal.gram[start]
        coef[start] = -generalised_inverse(gram[:, start]) @ gram[:, smooth] @ coef[smooth]
        return replace(self.flexible, posterior=replace(posterior, coef=coef), known=None)

    def candidates(self, k: int) -> list[Candidate]:
        """What was averaged for local term k, or with groups for their common curve."""
        state, named = self.state, self.starts is not None
        averages = [state.averages[j] for j in self.blocks(self.job.plans[k].label)]
        found = next(average for average in averages if average is not None)
        base = self.df_of(START, INTERCEPT.label) * self.job.single
        return [
            Candidate(
                name, None, None, float(name == ABSENT or not named), base + one.df, float(weight)
            )
            for name, one, weight in zip(found.names, found.solutions, found.weight)
        ]

    def blocks(self, *labels: str) -> list[int]:
        return [j for j, term in enumerate(self.state.layout.terms) if term.label in labels]

    def df_of(self, *labels: str) -> float:
        state, blocks = self.state, self.blocks(*labels)
        repairs = zip(state.repairs, state.solved.learnt[len(state.recipes) :])
        own = sum(df + repair.placing for repair, df in repairs if repair.track.term in blocks)
        return float(state.solved.learnt[blocks].sum() + own)

    @cached_property
    def globals(self) -> GlobalTerms | None:
        if not len(self.kept):
            return None
        blocks, posterior = self.blocks(GLOBALS), self.curve.posterior
        own = slice(posterior.slices[blocks[0]].start, posterior.slices[blocks[-1]].stop)
        terms = [
            term for term in posterior.terms if isinstance(term, Flat) and term.label == GLOBALS
        ]
        centre, unit = (np.concatenate(part) for part in zip(*((t.centre, t.unit) for t in terms)))
        cov, coef = posterior.covariance(own) / np.outer(unit, unit), posterior.coef[own] / unit
        columns = self.job.globals.columns(self.kept)
        return GlobalTerms(columns, centre, coef, cov, self.curve.axes, None, self.curve.degrees)

    @property
    def global_means(self) -> Array:
        """Of the kept global columns, over the rows."""
        means = []
        for laid in (self.state.layout.laid[j] for j in self.blocks(GLOBALS)):
            assert isinstance(laid.term, Flat)
            mean = laid.basis.after(laid.cells.count[None])[0] / self.state.normal.n
            means.append(laid.term.centre + laid.term.unit * mean)
        return np.concatenate(means)

    def labels_of(self, k: int) -> set[str]:
        """What makes up local term k: by itself, it takes in the start or the intercept."""
        return {self.job.plans[k].label} | ({START, INTERCEPT.label} if self.job.single else set())

    def spots(self, k: int) -> tuple[Points, Array]:
        """Points and counts that stand for the rows, as far as local term k goes.

        Many rows are stood in for by its cells: by points that keep each one's mean and spread.
        """
        rows, job = self.state.rows.batch.rows, self.job
        if self.state.problem.batches.whole or (job.single and not job.start.local):
            return rows.points, rows.count
        laid = self.state.layout.laid[self.blocks(job.plans[k].label)[-1]]
        sites, count, spread = laid.sites, laid.cells.count, laid.cells.spread
        assert sites is not None
        if spread is not None:
            axes, size = job.plans[k].domain.axes, spread.shape[1]
            steps = np.sqrt(size) * np.r_[np.eye(size), -np.eye(size)]
            x = np.vstack([sites.x + step * spread for step in steps])
            x = np.clip(x, *np.transpose([(axis.low, axis.high) for axis in axes]))
            sites, count = Points.of(x, np.tile(sites.group, 2 * size)), np.tile(count, 2 * size)
        return self.located(Embedding(job.plans[k].domain, len(self.curve.axes))(sites)), count

    def centred(
        self, k: int, curve: JointCurve, setting: Callable[[Points], Points] | None = None
    ) -> JointCurve:
        """A curve of local term k's covariates, with mean 0 over the rows."""
        points, count = self.spots(k)
        curve = curve.centred(points if setting is None else setting(points), count)
        batches = self.state.problem.batches
        if not batches.whole and self.job.single and not self.job.start.local:
            assert curve.centre is not None  # those points were only a sample
            curve.centre[0] += batches.total(partial(_summed, curve)) / self.state.normal.n
        return curve

    def _piece(self, k: int) -> JointCurve:
        curve = self.curve.only(self.labels_of(k), known=self.job.single)
        return (
            curve
            if self.job.single or self.job.plans[k].domain.factor is not None
            else self.centred(k, curve)
        )

    def located(self, sites: Points) -> Points:
        """A term's own sites, ready for its `piece`."""
        return self.locate(sites) if self.job.single else sites

    def piece(self, k: int) -> Curve:
        """Local term k, as a curve of that term's view."""
        domain = self.job.plans[k].domain
        if self.job.single:
            return self._piece(k)
        return Mapped(self._piece(k), Embedding(domain, len(self.curve.axes)), domain.covariates)

    def partial(self, pool: Pool, k: int) -> Partial:
        """The rows as local term k sees them, with the rest of the model as their offset."""
        if self.grid is not None:
            return Partial(
                pool if pool.rows is None else pool.with_rows(pool.rows, self.job.family), None
            )
        alone = self.job.single and not (self.job.groupings or len(self.kept))
        domain = None if self.job.single else self.job.plans[k].domain
        aside = Aside(self._likelihood, self.curve, None if alone else self._piece(k), domain)
        return aside.partial(pool)

    def for_start(self, pool: Pool) -> Partial:
        """The rows, or their sample, with all that a start does not stand for as their offset."""
        return self.beside_start.partial(whole_of(pool.sampled, self.job))

    @property
    def beside_start(self) -> Aside:
        return Aside(self._likelihood, self.curve, self.flexible, None)

    @property
    def _likelihood(self) -> Likelihood:
        return self.state.problem.approximation.likelihood

    def as_start(self, k: int, group: int) -> Start:
        """Local term k in one group, as the start of the paper's estimator."""
        curve, posterior = self._piece(k), self.curve.posterior
        embedding = (
            None if self.job.single else Embedding(self.job.plans[k].domain, len(curve.axes))
        )
        blocks = self.blocks(*self.labels_of(k))
        repairs = [
            posterior.slices[-1].stop + r
            for r, one in enumerate(posterior.repairs)
            if one.track.term in blocks
        ]
        own = np.r_[(*(posterior.slices[j] for j in blocks), np.array(repairs, dtype=int))]
        cov, level = posterior.covariance(own), 0.0
        if isinstance(curve.known, Level):
            level = curve.known.value
        form = Linear(_Columns(curve, own, group, embedding))
        df = self.df_of(*self.labels_of(k))
        return Start(form, posterior.coef[own], cov, cov / self.scale, df, level=level)


@dataclass(frozen=True)
class _Columns:
    curve: JointCurve
    own: Array
    group: int
    embedding: Embedding | None

    def __call__(self, points: Points) -> Array:
        points = replace(points, group=np.full(len(points), self.group))
        return self.curve.columns(self.embedding(points) if self.embedding else points)[:, self.own]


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
