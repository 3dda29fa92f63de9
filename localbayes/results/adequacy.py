"""The test of the start, put into the user's units and into words."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..fitting.fit import Fit
from ..fitting.plan import StartPlan
from ..fitting.verdicts import LEVEL, Region, test_the_start
from ..frames.design import Design
from .repairs import day_alone

_NAMED = 5  # regions, in words


@dataclass(frozen=True)
class StartTest:
    """Does the parametric start fit? Printing it gives the verdict in words.

    Attributes
    ----------
    statistic : float
        The size of the clearest misfit, in standard errors.
    pvalue : float
        It allows for the search over smooth shapes and over repairs.
    regions : DataFrame
        Where the data overrule the start, if `pvalue` is at most 0.05: `<covariate>_from`,
        `<covariate>_to`, and whether the `data` lie 'above' or 'below' it. In a sum there is a
        column `term`, and the other terms' covariates are left empty.
    """

    statistic: float
    pvalue: float
    regions: pd.DataFrame = field(compare=False)
    _verdict: str
    _words: str  # the verdict, and the regions

    def __str__(self) -> str:
        return textwrap.fill(self._words, 78)

    __repr__ = __str__


def _where(region: Region, design: Design, fit: Fit) -> str:
    domain, spans = fit.job.plans[region.term].domain, []
    for j, axis, low, high in zip(domain.covariates, domain.axes, region.low, region.high):
        if len(domain.axes) == 1 or high - low < 0.9 * (axis.high - axis.low):
            kind = design.covariates[j].kind
            fine = max(axis.stride / 10, day_alone(kind, axis))
            first, last = (kind.show(end, fine) for end in (low, high))
            span = f"= {first}" if first == last else f"from {first} to {last}"
            spans.append(f"{design.names[j]} {span}")
    group = design.groups_of(region.term)
    within = "" if group is None else f" in group {group.kind.levels[region.group]}"
    side = "above" if region.above else "below"
    return f"{side} it for {' with '.join(spans) or 'all values'}{within}"


def _frame(regions: list[Region], design: Design, fit: Fit) -> pd.DataFrame:
    plans, rows = fit.job.plans, []
    for region in regions:
        row: dict[str, Any] = {"term": plans[region.term].label}
        if (group := design.groups_of(region.term)) is not None:
            row[group.name] = group.kind.levels[region.group]
        for j, low, high in zip(plans[region.term].domain.covariates, region.low, region.high):
            ends = design.covariates[j].kind.restore(np.array([low, high]))
            row[f"{design.names[j]}_from"], row[f"{design.names[j]}_to"] = ends
        rows.append(row | {"data": "above" if region.above else "below"})
    columns = ["term"] * (len(plans) > 1) + [
        v.name for v in (design.by.variables if design.by else ())
    ]
    columns += [f"{name}_{end}" for name in dict.fromkeys(design.names) for end in ("from", "to")]
    return pd.DataFrame(rows, columns=[*columns, "data"])


def _subject(fit: Fit, design: Design) -> str:
    job = fit.job
    each = " in each group" * (job.single and fit.pool.groups > 1)
    if job.start.label == "1":
        return f"The start, a constant{each},"
    if job.start.kind != "auto":
        return (
            f"The start, {job.start.label}," if len(job.start.label) <= 40 else f"The start{each}"
        )
    if not job.single:
        return "A model that is linear in every covariate"
    label = StartPlan.line(tuple(design.names), design.periods).label
    return f"A {'straight ' * (label == 'line')}{label}{each}"


def run_test(fit: Fit, design: Design) -> StartTest:
    fit.need_local_term("test_start()", "look at plot_diagnostics()")
    plain = not (fit.job.globals.names or fit.job.dependent) and fit.family.pools
    shown = fit.automatic.starts if plain and fit.starts is None else fit.starts
    verdict, regions = test_the_start(fit.automatic, shown)
    subject = _subject(fit, design)
    figure = "p < 0.001" if verdict.pvalue < 0.001 else f"p = {verdict.pvalue:.2g}"
    where = ""
    if LEVEL < verdict.pvalue <= 2 * LEVEL:
        words = f"{subject} is doubtful, but not rejected at the 5% level ({figure})."
    elif verdict.pvalue > LEVEL:
        words = f"{subject} is adequate: the data show no clear departure from it ({figure})."
    else:
        words, more = f"{subject} is rejected ({figure}).", len(regions) - _NAMED
        clearest = np.argsort([-region.size for region in regions])[: _NAMED + (more == 1)]
        places = [_where(regions[k], design, fit) for k in sorted(clearest)]
        places += [f"and depart from it less clearly in {more} more places"] * (more > 1)
        where = " The misfit is spread along the curve, in detail too fine to place."
        where = f" The data lie {'; '.join(places)}." if places else where
    size = float(np.sqrt(max(verdict.statistic - verdict.df + 1, 0)))
    return StartTest(size, verdict.pvalue, _frame(regions, design, fit), words, words + where)
