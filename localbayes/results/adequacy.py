"""The test of the start, put into the user's units and into words."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ..fitting.outcome import Fit
from ..fitting.plan import StartPlan
from ..fitting.starts import fit_start, group_sample
from ..frames.design import Design
from ..records import Sample
from ..selection.adequacy import REPLICATES, Region, scan_start
from ..starts.named import Start

LEVEL = 0.05


@dataclass(frozen=True)
class StartTest:
    """Does the parametric start fit? Printing it gives the verdict in words.

    Attributes
    ----------
    statistic : float
        The largest discrepancy between data and start in any window, in standard errors.
    pvalue : float
        From a bootstrap that allows for the search over windows. It is at least 1/2000.
    regions : DataFrame
        Where the data overrule the start, if `pvalue` is at most 0.05: `<covariate>_from`,
        `<covariate>_to`, and whether the `data` lie 'above' or 'below' it.
    """

    statistic: float
    pvalue: float
    regions: pd.DataFrame = field(compare=False)
    _words: str

    def __str__(self) -> str:
        return textwrap.fill(self._words, 78)

    __repr__ = __str__


def _where(region: Region, design: Design, fit: Fit) -> str:
    spans = [
        f"{c.name} from {c.kind.show(low, axis.stride / 10)} to "
        f"{c.kind.show(high, axis.stride / 10)}"
        for c, axis, low, high in zip(design.covariates, fit.pool.axes, region.low, region.high)
        if len(design.names) == 1 or high - low < 0.999 * (axis.high - axis.low)
    ]
    group = "" if design.by is None else f" in group {design.levels[region.group]}"
    side = "above" if region.above else "below"
    return f"{side} it for {' with '.join(spans) or 'all values'}{group}"


def _frame(regions: list[Region], design: Design) -> pd.DataFrame:
    columns = (
        {} if design.by is None else {design.by.name: [design.levels[r.group] for r in regions]}
    )
    for j, covariate in enumerate(design.covariates):
        columns[f"{covariate.name}_from"] = covariate.kind.restore(
            np.array([r.low[j] for r in regions])
        )
        columns[f"{covariate.name}_to"] = covariate.kind.restore(
            np.array([r.high[j] for r in regions])
        )
    return pd.DataFrame({**columns, "data": ["above" if r.above else "below" for r in regions]})


def _starts(fit: Fit, sample: Sample, wanted: StartPlan) -> dict[int | None, Start]:
    """The starts to test, at their maximum likelihood: each group's, or one for all rows."""
    plan, axes = replace(fit.plan, prior=None), fit.pool.axes
    informed = fit.plan.prior is not None and fit.plan.prior.start_prior is not None
    if wanted is plan.start and not informed:
        return fit.estimate.starts
    sites = np.bincount(sample.points.group)
    groups: list[int | None] = [
        g for g, k in enumerate(sites) if k > len(axes) + 1 and len(sites) > 1
    ]
    if wanted is plan.start:
        groups = list(fit.estimate.starts)
    return {
        g: fit_start(plan, wanted, axes, group_sample(sample, g), None, None)
        for g in groups or [None]
    }


def run_test(fit: Fit, design: Design) -> StartTest:
    """Where the start was automatic, the line is tested: is any smoothing needed at all?"""
    plan, pool, wanted = fit.plan, fit.pool, fit.plan.start
    sample = pool.pooled().sample
    subject = f"The start, {wanted.label}," if len(wanted.label) <= 40 else "The start"
    if wanted.kind in ("auto", "line"):
        wanted = StartPlan.line(tuple(design.names), design.periods)
        subject = f"A {'straight ' * (wanted.label == 'line')}{wanted.label}"
    starts = _starts(fit, sample, wanted)
    sample = (
        sample
        if None in starts
        else sample.take(np.flatnonzero(np.isin(sample.points.group, np.array(list(starts)))))
    )
    eta, blocks = np.zeros(len(sample.y)), []
    for group, start in starts.items():
        rows = (
            np.flatnonzero(sample.points.group == group)
            if group is not None
            else np.arange(len(eta))
        )
        points = sample.points.take(rows).pooled()
        eta[rows] = start.values(points)[:, 0]
        # A Cox model's baseline hazard has a level of its own.
        gradient = np.c_[
            start.gradient(points), np.ones((len(rows), int(plan.family.name == "cox")))
        ]
        blocks.append(np.zeros((len(eta), gradient.shape[1])))
        blocks[-1][rows] = gradient
    scale = fit.estimate.scale if plan.family.name == "quasipoisson" else 1.0
    flexible = fit.automatic.mean(sample.points)
    verdict = scan_start(
        sample, plan.family, eta, np.hstack(blocks), flexible, pool.axes, scale, plan.seed
    )
    least = verdict.pvalue < 1.5 / (REPLICATES + 1)
    figure = "p < 0.001" if least else f"p = {verdict.pvalue:.2g}"
    subject += " in each group" * (None not in starts and not subject.endswith(","))
    if LEVEL < verdict.pvalue <= 2 * LEVEL:
        words = f"{subject} is doubtful, but not rejected at the 5% level ({figure})."
    elif verdict.pvalue > LEVEL:
        words = f"{subject} is adequate: the data show no clear departure from it ({figure})."
    else:
        places = [_where(region, design, fit) for region in verdict.regions]
        shown = "; ".join(places[:5]) + (
            f"; and depart from it in {len(places) - 5} more places" if len(places) > 5 else ""
        )
        words = f"{subject} is rejected ({figure}). The data overrule it: they lie {shown}."
    return StartTest(verdict.statistic, verdict.pvalue, _frame(verdict.regions, design), words)
