"""The way through a fit: the groundwork first, then the estimator that the plan asks for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..curves.composite import Guarded, OnEdge
from ..curves.lattice import Lattice
from ..errors import LocalBayesError
from .checks import overdispersion, oversmoothing
from .groundwork import Groundwork
from .groups import fit_groups, fit_one, thin_groups
from .outcome import Estimate, Finding, Fit
from .plan import Plan
from .pool import Pool, Pooled

# How much finer the bins are for a window of the user's choosing, if it is narrow or wide.
_FINENESS = {1: (8, 8), 2: (1, 0.6), 3: (0.67, 0.4)}
_BINS_PER_WINDOW = {1: 24, 2: 6, 3: 3.5}  # the fewest that will do, by the number of covariates
_LATTICE_ROWS = 20_000


def _sample(plan: Plan, pool: Pool) -> Pooled:
    """Bins serve a given window only if it spans enough of them."""
    if plan.averaged:
        return pool.pooled()
    dimension = len(pool.axes)
    shares = np.full(dimension, (plan.span or 1) ** (1 / dimension))
    if plan.h:
        shares = np.array(plan.h) / [axis.stride for axis in pool.axes]
    wide = bool((plan.h or plan.span) and shares.min() > 0.3)
    pooled = pool.pooled(_FINENESS.get(dimension, (1, 1))[wide])
    grid = pooled.grid
    if grid is None or all(
        shares[j] * len(grid.edges[j]) >= _BINS_PER_WINDOW[dimension] for j in grid.sloped
    ):
        return pooled
    if pool.rows is None:
        raise LocalBayesError(
            "This window is too narrow for the bins that a Dask table is reduced to. "
            "Widen it, or fit a table in memory."
        )
    return pool.pooled(None)


def _estimate(ground: Groundwork) -> Estimate:
    plan, pool = ground.plan, ground.pool
    automatic = ground.as_estimate(ground.reference)
    if plan.averaged and plan.start.kind == "auto":
        thin = thin_groups(ground.pilot.working, pool.groups)
        return replace(automatic, findings=[Finding("thin groups", thin)] if thin else [])
    sample, grid = _sample(plan, pool)
    estimate = replace((fit_one if pool.groups == 1 else fit_groups)(ground, sample), grid=grid)
    if plan.prior is None and not plan.averaged:
        estimate.findings += oversmoothing(estimate, automatic.curve, ground.pilot.working)
        estimate.curve = Guarded(estimate.curve, automatic.curve)
    return estimate


def _check_counts(ground: Groundwork, estimate: Estimate) -> None:
    plan, sample = ground.plan, ground.pool.pooled().sample
    for edge, sign in zip(plan.family.bounds, (-1, 1)):
        if (sample.y == edge).all() and (plan.prior is None or plan.flat):
            estimate.curve = OnEdge(estimate.curve, sign * 230.0, 1 / sample.weight.sum())
            estimate.findings = [Finding("on edge", edge)]
    if plan.family.name == "poisson":
        estimate.findings += overdispersion(sample, ground.reference.curve)


def run(plan: Plan, pool: Pool, terms: tuple[str, ...]) -> Fit:
    """Fit `plan` to the data. `terms` names the columns of the global terms."""
    ground = Groundwork(plan, pool, terms)
    estimate, reference, single = _estimate(ground), ground.reference, len(pool.axes) == 1
    if ground.unsettled is not None:
        estimate.findings.append(Finding("unsettled", ground.unsettled))
    if estimate.grid is not None and pool.n > _LATTICE_ROWS and (single or not plan.averaged):
        steps = 4096 if single else max(int(1.5 * max(estimate.grid.shape[1:])), 16)
        estimate.curve = Lattice(estimate.curve, pool.axes, pool.groups, steps, pool.locate)
    level = 0.0
    if (rows := ground.survival) is not None:
        level = float(np.average(estimate.curve.mean(rows.points), weights=rows.count))
    elif not plan.family.linear:
        _check_counts(ground, estimate)
    return Fit(
        plan,
        ground.pool,
        estimate,
        reference.curve,
        replace(ground.pilot.working, coupling=None),
        reference.fitted,
        ground.terms(estimate.scale if plan.flat else reference.scale),
        ground.tails(),
        level,
    )
