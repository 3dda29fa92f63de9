"""What the paper's estimator of a term is given: by the joint fit, or by local scoring alone."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..curves.assembled import Embedding, GlobalTerms
from ..families.base import Family
from ..records import Points, Rows, Working
from ..terms.groups import GroupCurves
from ..terms.smooth import Domain
from ..windows.margins import extended, modes
from ..windows.rules import Search
from .automatic import Automatic
from .choice import given_window
from .groups import Setting
from .jointly import fit_automatic
from .outcome import Finding, Variance
from .partial import Partial, partial_for
from .plan import Job
from .pool import Pool, working_of
from .scoring import Scoring
from .terms import kept_globals
from .windowed import Noise

_TREND_MODES = 6


@dataclass(frozen=True)
class VarianceAlong:
    """The joint fit's variance along one term's covariates, with the others at their medians."""

    variance: Variance
    embedding: Embedding
    middle: Array

    def __call__(self, view: Points) -> Array:
        points, x = self.embedding(view), np.tile(self.middle, (len(view), 1))
        x[:, self.embedding.domain.covariates] = view.x
        return self.variance(replace(points, x=x))


def _variance(automatic: Automatic, k: int) -> Variance | None:
    if automatic.variance is None or automatic.job.single:
        return automatic.variance
    axes = automatic.curve.axes
    middle = np.array([float(axis.quantile(0.5)) for axis in axes])
    return VarianceAlong(
        automatic.variance, Embedding(automatic.job.plans[k].domain, len(axes)), middle
    )


def search_for(automatic: Automatic, partial: Partial, k: int) -> Search:
    """Term k's partial residuals, linearised at the joint fit."""
    sample, variance = partial.pool.pooled().sample, _variance(automatic, k)
    pilot = automatic.piece(k).mean(sample.points)
    precision = 1.0 if variance is None else 1 / variance(sample.points)
    working = working_of(sample, partial.pool.family, pilot, precision)
    return Search(
        replace(working, spent=len(automatic.kept)), pilot, automatic.scale, partial.pool.axes
    )


def from_joint(automatic: Automatic, pool: Pool, k: int) -> Setting:
    plan, rows = automatic.job.plans[k], automatic.partial(pool, k)
    family = rows.pool.family if plan.domain.factor is not None else automatic.family
    noise = Noise(lambda: automatic.scale, _variance(automatic, k))
    search = search_for(automatic, rows, k)
    last = automatic.posterior.terms[automatic.blocks(plan.label)[-1]]
    scaled = automatic.variance is not None and np.ndim(automatic.variance.level)
    related = not (scaled or (isinstance(last, GroupCurves) and last.unrelated))
    start = partial(automatic.as_start, k)
    return Setting(replace(plan, family=family), rows, search, noise, start, related)


@dataclass(frozen=True)
class Trend:
    """The global columns as a smooth function of the covariates and groups."""

    domain: Domain
    coef: Array

    def columns(self, points: Points) -> Array:
        view, axes = self.domain.view(points), self.domain.axes
        waves = [
            extended(a, partial(modes, a, min(_TREND_MODES, a.distinct - 1)), x)
            for a, x in zip(axes, view.x.T)
        ]
        return np.hstack([view.group[:, None] == np.arange(self.domain.groups), *waves])

    def __call__(self, points: Points) -> Array:
        return self.columns(points) @ self.coef


def with_trend(terms: GlobalTerms, domain: Domain, rows: Rows, weight: Array) -> GlobalTerms:
    columns = Trend(domain, np.zeros(0)).columns(rows.points)
    sums = (columns.T * weight) @ np.c_[columns, terms.columns(rows.points) - terms.centre]
    coef = np.linalg.lstsq(sums[:, : len(sums)], sums[:, len(sums) :], rcond=1e-10)[0]
    coef[: domain.groups] += terms.centre
    return replace(terms, trend=Trend(domain, coef))


class Alone(NamedTuple):
    """The paper's estimator with nothing automatic behind it."""

    setting: Setting
    family: Family
    terms: GlobalTerms | None  # their covariance is per unit dispersion
    kept: Array
    findings: list[Finding]


def stands_alone(job: Job) -> bool:
    plan = job.plans[0]
    start = plan.start.kind != "auto" and (
        plan.start.kind != "knots" or job.family.name == "gaussian"
    )
    return job.single and job.prior is not None and plan.fixed and start and not job.dependent


def _group_levels(working: Working) -> Array:
    """A pilot that knows only how far the groups lie apart."""
    group, weight = working.points.group, working.weight
    return (
        np.bincount(group, weight * working.z) / np.maximum(np.bincount(group, weight), 1e-300)
    )[group]


def by_scoring(job: Job, pool: Pool) -> Alone | None:
    """None if the window is so narrow that it leaves nothing of a global term."""
    plan, family, rows = job.plans[0], job.family, pool.rows
    terms, kept, findings = None, np.zeros(0, dtype=int), []
    own = Partial(pool if rows is None else pool.with_rows(rows, family), None)
    if rows is not None and (job.globals.names or not family.pools):
        columns, centre = np.zeros((len(rows.y), 0)), np.zeros(0)
        if job.globals.names:
            kept = kept_globals(job, pool, rows, None)
            columns = job.globals.columns(kept)(rows.points)
            centre = rows.count @ columns / rows.count.sum()
        pooling, sites = pool.pooling()
        window = given_window(
            plan, pool.axes, sites, pooling.cells.share(pooling.total(rows.count))
        )
        scoring = Scoring(pooling, sites, window, columns - centre)
        if (scored := scoring.settle(family.likelihood(rows))) is None:
            return None
        total, family = scoring.predictor(scored), scored.likelihood.family
        centre = centre * job.levelled
        rest = (columns - centre) @ scored.coef if len(kept) else None
        own = partial_for(pool, scored.likelihood, total, rest, None)
        findings = [] if scored.moving is None else [Finding("unsettled", scored.moving)]
        if len(kept):
            terms = GlobalTerms(
                job.globals.columns(kept), centre, scored.coef, scored.inverse, pool.axes
            )
            terms = with_trend(
                terms, plan.domain, rows, scored.likelihood.derivatives(total + rows.offset)[1]
            )
    sample = own.pool.pooled().sample
    eta = own.pool.family.initial(sample.y, sample.weight) - sample.offset
    working = replace(working_of(sample, own.pool.family, eta), spent=len(kept))
    # Only windows that interpolate, and so leave nothing to estimate sigma from, ask for this.
    noise = Noise(cache(lambda: fit_automatic(job, pool).scale), None)
    search = Search(working, _group_levels(working), np.nan, pool.axes)
    return Alone(
        Setting(replace(plan, family=family), own, search, noise), family, terms, kept, findings
    )
