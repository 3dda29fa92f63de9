"""The way through a fit: the joint model, the paper's estimators, or some terms by each."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import evenly
from ..batches import Held
from ..curves.assembled import GlobalTerms, OnEdge, Swap, Swapped, WithTerms
from ..curves.base import Curve
from ..curves.levelled import LooseLevel
from . import checks
from .automatic import Automatic
from .coefficients import Coefficients, of_dependent_rows, of_independent_rows, of_plain_fit
from .fit import Fit
from .groups import fit_term
from .jointly import fit_starts
from .linearised import fit_linearised
from .multi import with_predictors
from .outcome import Estimate, Finding
from .partial import Partial
from .plain import fit_plain
from .plan import Job, StartPlan
from .pool import Pool
from .settings import Alone, by_scoring, from_joint, stands_alone, with_trend
from .shapes import with_shapes
from .starts import GroupStarts
from .streamed import for_all_rows
from .terms import with_centred_factors


def _residual_df(job: Job, pool: Pool, df: float) -> float:
    if job.clusters:
        return job.clusters - 1
    return np.inf if job.family.dispersion is not None else max(pool.n - df, 1)


def _of_window(
    job: Job,
    pool: Pool,
    estimate: Estimate,
    partial: Partial,
    terms: GlobalTerms | None,
    kept: np.ndarray,
) -> Coefficients:
    """The coefficients where the one local term has the paper's estimator."""
    plan, names = job.plans[0], [job.globals.names[j] for j in kept]
    hidden = plan.start.kind == "auto" or (plan.flat and not plan.start.named)
    df = _residual_df(job, pool, estimate.curve.df + len(kept)) if len(kept) else np.inf
    points = None if pool.reduced else pool.some.points
    starts = {} if hidden else estimate.starts
    return of_independent_rows(starts, partial, job.prior is None, terms, names, points, df)


def _alone(job: Job, pool: Pool, alone: Alone) -> Fit:
    estimate, terms = fit_term(alone.setting), alone.terms
    terms = terms and replace(terms, cov=terms.cov * estimate.scale)
    fit = Fit(
        job=job,
        pool=pool,
        family=alone.family,
        curve=estimate.curve if terms is None else WithTerms(estimate.curve, terms),
        scale=estimate.scale,
        variance=estimate.variance,
        joint=None,
        windows={0: estimate},
        swaps={},
        starts=None,
        globals=terms,
        kept=alone.kept,
        coefficients=_of_window(job, pool, estimate, alone.setting.partial, terms, alone.kept),
        findings=alone.findings + estimate.findings,
    )
    if alone.family.remedy:
        sample = alone.setting.partial.pool.pooled().sample
        rows = sample.take(evenly(len(sample.y), 512)).as_rows()
        eta = estimate.curve.mean(rows.points) + rows.offset
        # Too wide a window would look the same, so the automatic fit has to agree.
        likelihood = alone.setting.partial.pool.family.likelihood(rows)
        if checks.overdispersion(likelihood, lambda function: function(likelihood, eta), 0):
            fit.findings.extend(f for f in fit.automatic.findings if f.kind == "overdispersed")
    return fit


def _own_fit(automatic: Automatic, pool: Pool, first: GroupStarts) -> tuple[GroupStarts, Partial]:
    """The named start by itself, given all that it does not stand for; and those rows."""
    job = automatic.job
    if job.single and job.family.pools and not len(automatic.kept) and pool.sample is None:
        return first, automatic.partial(pool, 0)
    partial = automatic.for_start(pool)
    starts = fit_starts(job, partial, automatic.flexible)
    if (sample := partial.pool.rows) is None or pool.rows is not None:
        return starts, partial
    family, sample = (
        partial.pool.family,
        replace(sample, count=sample.count * pool.n / partial.pool.n),
    )
    starts = for_all_rows(starts, pool.batches().mapped(automatic.beside_start), family)
    return starts, Partial(partial.pool.with_rows(sample, family), None)


def _of_joint(automatic: Automatic, pool: Pool) -> Fit:
    job, starts, partial = automatic.job, automatic.starts, None
    names = [job.globals.names[j] for j in automatic.kept]
    df, findings = _residual_df(job, pool, automatic.curve.df), list(automatic.findings)
    if job.plain:
        coefficients = of_plain_fit(automatic, names, df)
    elif job.dependent:
        coefficients, starts = of_dependent_rows(automatic, names, df)
    else:
        if starts is not None:
            starts, partial = _own_fit(automatic, pool, starts)
        shown = {} if starts is None else starts.shown
        points = None if pool.reduced else pool.some.points
        corrected = job.prior is None
        coefficients = of_independent_rows(
            shown, partial, corrected, automatic.globals, names, points, df
        )
    if starts is not None and any(start.separated for start in starts.shown.values()):
        findings.append(Finding("separated"))
    return Fit(
        job=job,
        pool=pool,
        family=automatic.family,
        curve=automatic.curve,
        scale=automatic.scale,
        variance=automatic.variance,
        joint=automatic,
        windows={},
        swaps={},
        starts=starts,
        globals=automatic.globals,
        kept=automatic.kept,
        coefficients=coefficients,
        findings=findings,
    )


def _with_windows(fit: Fit, automatic: Automatic) -> Fit:
    """Each term that asks for it gets the paper's estimator, on its partial residuals."""
    job, pool = fit.job, fit.pool
    windows, swaps, findings = {}, {}, list(fit.findings)
    for k, plan in enumerate(job.plans):
        if not plan.automatic:
            setting, piece = from_joint(automatic, pool, k), automatic.piece(k)
            if job.prior is not None and automatic.variance is not None:
                setting = setting._replace(plan=setting.plan.with_local_variance())
            windows[k] = estimate = fit_term(setting)
            guarded = (job.prior is None or job.dependent) and not estimate.sharper
            own = estimate.findings + (checks.oversmoothing(estimate, piece) if guarded else [])
            findings += [finding._replace(term=k) for finding in own]
            df = automatic.df_of(*automatic.labels_of(k)) + (
                not job.single and plan.domain.factor is None
            )
            swaps[k] = Swap(estimate.curve, piece, df, None if job.single else plan.domain, guarded)
    if not windows:
        return fit
    curve: Curve = Swapped(fit.curve, tuple(swaps.values()), job.covariates)
    fit = replace(fit, curve=curve, windows=windows, swaps=swaps, findings=findings)
    if not job.single or job.dependent:
        return replace(fit, starts=None) if job.single else fit
    terms = fit.globals
    coefficients = _of_window(job, pool, estimate, setting.partial, terms, fit.kept)
    fit = replace(fit, starts=None, coefficients=coefficients)
    if swaps[0].guarded:
        return fit
    if terms is not None:
        rows = automatic.rows
        eta = automatic.curve.mean(rows.points) + rows.offset
        terms = with_trend(terms, plan.domain, rows, automatic.likelihood.derivatives(eta)[1])
    curve = estimate.curve if terms is None else WithTerms(estimate.curve, terms)
    return replace(fit, curve=curve, swaps={}, scale=estimate.scale, variance=estimate.variance)


def _checked(fit: Fit) -> Fit:
    job, pool = fit.job, fit.pool
    fit = replace(fit, family=fit.family.with_scale(fit.scale))
    rows = pool.some
    batches = Held.of(rows) if pool.reduced else pool.batches(len(job.globals.names))
    if rows.time is not None:
        population = fit.curve.mean(replace(rows.points, members=None))
        fit = replace(fit, level=float(np.average(population, weights=rows.count)))
    for edge, sign in zip(job.family.bounds, (-1, 1)) if rows.time is None else ():
        if np.isfinite(edge) and (rows.y == edge).all() and (job.prior is None or job.flat):
            others, mass = checks.off_edge(job.family, batches, edge)
            if others:  # in the rows that the sample left out
                continue
            curve = OnEdge(fit.curve, sign * 230.0, 1 / mass)
            return replace(fit, curve=curve, findings=[Finding("on edge", edge)])
    dropped = [name for j, name in enumerate(job.globals.names) if j not in fit.kept]
    findings = checks.eventless(job, batches) + checks.collapsed(fit.family, rows, fit.scale)
    findings += [Finding("said", (text, True)) for text in fit.family.cautions(rows)]
    return replace(
        fit, findings=fit.findings + findings + [Finding("dropped", dropped)] * bool(dropped)
    )


def _shaped(fit: Fit) -> Fit:
    """With the terms' shapes imposed, and any doubt about the level in the band and the start."""
    doubt, found = fit.family.level_doubt, fit.coefficients
    if doubt:
        level = np.array([name == "Intercept" for name in found.names], dtype=float)
        fit = replace(
            fit, coefficients=found._replace(cov=found.cov + doubt * np.outer(level, level))
        )
    return with_shapes(
        fit, lambda curve: LooseLevel(curve, doubt, fit.variance) if doubt else curve
    )


def _for_joint(job: Job) -> Job:
    """As the yardstick of one term's window, the joint fit does without a start that it can."""
    windowed = job.single and not job.automatic and not job.dependent
    if (
        windowed
        and job.start.kind != "auto"
        and job.start.local
        and (job.levelled or not job.globals.names)
    ):
        return replace(job, start=StartPlan("auto", "automatic"))
    return job


def run(job: Job, pool: Pool) -> Fit:
    if not pool.reduced:
        job = with_centred_factors(job, pool.some)
    if job.plain:
        fit = _of_joint(fit_plain(job, pool), pool)
    elif (
        stands_alone(job)
        and job.joint_variance == "constant"
        and (alone := by_scoring(job, pool)) is not None
    ):
        fit = _alone(job, pool, alone)
    else:
        automatic = fit_linearised(_for_joint(job), pool)
        fit = _with_windows(replace(_of_joint(automatic, pool), job=job), automatic)
    fit = _checked(_shaped(fit))
    if not job.several or fit.joint is None or fit.windows:
        return fit
    return with_predictors(fit, [_of_joint(own, own.pool) for own in fit.joint.others])
