"""From the solver's last state to all that outlives it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array, evenly
from ..curves import walls
from ..curves.joint import JointCurve
from ..families.multi.base import MultiLikelihood
from ..families.multi.dispersed import Dispersed
from ..gam.fit import Solved
from ..gam.marginal import Margin
from ..gam.multi import MultiExpansion
from ..gam.posterior import posterior_of
from ..gam.rows import Level
from ..gam.significance import Sufficient
from ..gam.solution import Solution
from ..terms.smooth import Smooth
from ..windows.bins import Grid
from .automatic import Automatic, Dispersion, Sites
from .checks import of_joint_fit
from .plan import Job
from .pool import Pool
from .starts import GroupStarts


def _walls(solution: Solution) -> walls.WallRows | None:
    rows, family = solution.model.likelihood.rows, solution.model.likelihood.family
    if family.linear or rows.time is not None or solution.model.rows.several:
        return None
    some = rows
    if len(rows.y) > walls.ROWS:
        some = rows.take(np.argsort(solution.eta, kind="stable")[evenly(len(rows.y), walls.ROWS)])
        some = replace(some, count=some.count * len(rows.y) / len(some.y))
    return walls.WallRows(family, some, solution.scale)


def _degrees(job: Job, n: float, df: float, variance: float) -> float:
    """Of the bands' t distribution. `variance` has those behind one that changes."""
    known = job.family.dispersion is not None and (job.family.pools or not job.family.params)
    degrees = max(min(np.inf if known else n - df, variance), 1)
    return min(degrees, job.clusters - 1) if job.clusters else degrees


def _predictor(whole: Automatic, best: Solution, k: int, kept: Array, scale: float) -> Automatic:
    """One of several, as if it were the whole fit."""
    layout, expansion = best.layout, best.model.rows.expansion
    assert isinstance(expansion, MultiExpansion)
    first, last = np.searchsorted([cells.predictor for cells in layout.cells], [k, k + 1]).tolist()
    margin = Margin(range(first, last), float(expansion.units[k, 0]), scale)
    job, pool = whole.job.each[k], whole.pool.for_predictor(k)
    known = Level(float(expansion.levels[k, 0])) if k else expansion.known
    per_unit, own = scale / margin.unit**2, layout.owners == k
    return replace(
        whole,
        job=job,
        pool=pool,
        curve=JointCurve(margin.posterior(whole.posterior), known, pool.axes, job.covariates),
        sufficient=margin.sufficient(whole.sufficient),
        likelihood=job.family.likelihood(whole.likelihood.rows),
        rows=replace(whole.rows, points=whole.rows.points.for_predictor(k)),
        sites={
            j - first: sites._replace(information=sites.information * per_unit)
            for j, sites in whole.sites.items()
            if j in margin.terms
        },
        means=whole.means[own],
        uncoupled=None if k or whole.uncoupled is None else whole.uncoupled[own][:, own] * per_unit,
        starts=None if k else whole.starts,
        kept=kept,
        findings=[] if k else whole.findings,
    )


def _parted(whole: Automatic, best: Solution, kept: list[Array]) -> Automatic:
    """The main predictor, with the others. A dispersion leaves it an ordinary family's fit."""
    job, family, n = whole.job, whole.job.multi, best.model.sums.n
    assert family is not None
    others = tuple(_predictor(whole, best, k, kept[k], 1.0) for k in range(1, len(kept)))
    if not isinstance(family, Dispersed):
        main = _predictor(whole, best, 0, kept[0], 1.0)
        degrees = _degrees(job, n, 0, np.inf)
        return replace(main, others=others, curve=replace(main.curve, degrees=degrees))
    mean = family.typical(best.eta, whole.rows.count)
    base, scale = family.given(mean)
    main, variance = _predictor(whole, best, 0, kept[0], float(scale)), None
    assert isinstance(whole.likelihood, MultiLikelihood)
    behind = np.inf if job.classical else n / np.max(whole.likelihood.excess) / others[0].curve.df
    if family.relative:
        variance = Dispersion(others[0].curve, float(np.exp(mean[1])), job.others[0].follows)
    return replace(
        main,
        curve=replace(main.curve, degrees=_degrees(job, n, main.curve.df, behind)),
        likelihood=base.likelihood(whole.likelihood.rows),
        variance=variance,
        others=others,
    )


def finished(
    job: Job,
    pool: Pool,
    solved: Solved,
    starts: GroupStarts | None,
    kept: list[Array],
    grid: Grid | None,
) -> Automatic:
    """`kept` has each predictor's global columns."""
    solutions, variance, meat, _ = solved
    posterior, best = posterior_of(solutions, meat)
    model, layout = best.model, best.layout
    df = float(posterior.df.sum()) + posterior.effects_df
    degrees = _degrees(job, model.sums.n, df, variance.curve.degrees if variance else np.inf)
    expansion = model.rows.expansion if model.batches.whole else model.rows.expansion.without_rows()
    sites, means, bins = {}, np.zeros(layout.size), 0
    for j, (term, cells) in enumerate(zip(layout.terms, layout.cells)):
        if isinstance(term, Smooth) and cells.sites is not None:
            information = model.tables.pair(j, j).diagonal()
            sites[j] = Sites(cells.sites, cells.count, information, cells.spread)
            bins = max(bins, cells.size * (term.edges is not None))
        else:
            means[layout.slices[j]] = layout.bases[j].after(cells.count[None])[0] / model.sums.n
    whole = Automatic(
        job=job,
        pool=pool,
        curve=JointCurve(
            posterior, expansion.known, pool.axes, job.covariates, degrees, _walls(best)
        ),
        sufficient=Sufficient.of(best, meat),
        likelihood=expansion.likelihood,
        variance=variance and variance.curve,
        rows=model.batches.sample.rows,
        whole=model.batches.whole,
        sites=sites,
        means=means,
        bins=bins,
        uncoupled=None if model.effects is None else model.gram,
        starts=starts,
        kept=kept[0],
        grid=grid,
        findings=of_joint_fit(job, solved, starts, kept),
    )
    return _parted(whole, best, kept) if job.several else whole
