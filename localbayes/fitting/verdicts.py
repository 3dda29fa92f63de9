"""The tests of a fit: of each term, and of the start, with the places where that fails."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from ..arrays import Array, evenly, generalised_inverse
from ..gam.significance import TestResult
from ..records import Points
from .automatic import Automatic
from .fit import Fit
from .starts import GroupStarts

LEVEL = 0.05
_CLEAR = 2.5  # standard errors by which the fit must leave the start, for a place to be named
_SITES = 1500  # at which that is looked for


class TermTest(NamedTuple):
    label: str
    df: float
    statistic: float
    pvalue: float
    tested: int  # the statistic's own degrees of freedom


class Region(NamedTuple):
    term: int
    group: int
    low: Array
    high: Array
    above: bool  # the data lie above the start
    size: float  # the greatest gap, in standard errors


def _smooth_test(fit: Fit, k: int) -> TermTest:
    automatic, label = fit.automatic, fit.job.plans[k].label
    verdict, df = automatic.sufficient.test(automatic.blocks(label)), automatic.df_of(label)
    if k in fit.windows:
        df = max(fit.windows[k].curve.df - (fit.job.plans[k].domain.factor is None), 0)
    return TermTest(label, df, verdict.statistic, verdict.pvalue, verdict.df)


def _global_test(fit: Fit, label: str, columns: list[int]) -> TermTest:
    """Wald's, of all the term's columns at once."""
    assert fit.globals is not None
    own = np.flatnonzero(np.isin(fit.kept, columns))
    coef, cov = fit.globals.coef[own], fit.globals.cov[np.ix_(own, own)]
    statistic = float(coef @ generalised_inverse(cov) @ coef)
    degrees = fit.coefficients.degrees[own - len(fit.kept)].min()
    tail = (
        chdtrc(len(own), statistic)
        if np.isinf(degrees)
        else fdtrc(len(own), degrees, statistic / len(own))
    )
    return TermTest(label, len(own), statistic, float(tail), len(own))


def test_each_term(fit: Fit) -> list[TermTest]:
    smooths = [_smooth_test(fit, k) for k in range(len(fit.job.plans))]
    return smooths + [_global_test(fit, *item) for item in fit.job.globals.terms.items()]


def _stretches(x: Array, ratio: Array, flagged: Array) -> list[Array]:
    """Along one covariate: the flagged sites of each run in which the gap keeps its sign."""
    order = np.argsort(x[:, 0], kind="stable")
    runs = np.split(order, np.flatnonzero(np.diff(ratio[order] > 0)) + 1)
    return [run[flagged[run]] for run in runs if flagged[run].any()]


def _patches(x: Array, ratio: Array, flagged: Array) -> list[Array]:
    """The flagged sites round the strongest, as far as one of the other sign; and so on."""
    scaled, left, found = x / np.maximum(np.ptp(x, axis=0), 1e-300), flagged.copy(), list[Array]()
    while left.any() and len(found) < 12:
        top = np.argmax(np.abs(ratio) * left)
        distance, alike = (
            np.linalg.norm(scaled - scaled[top], axis=1),
            (ratio > 0) == (ratio[top] > 0),
        )
        found.append(
            np.flatnonzero(left & (distance <= distance[~alike].min(initial=np.inf)) & alike)
        )
        left &= ~(alike & (distance <= 1.5 * distance[~alike].min(initial=np.inf)))
    return found


def _gaps(
    automatic: Automatic, coef: Array, k: int, shown: GroupStarts | None
) -> tuple[Points, Array]:
    """Some of term k's sites, and there the fit less that with `coef`, in standard errors."""
    sites, posterior = automatic.sites_of(k).points, automatic.posterior
    sites = sites.take(evenly(len(sites), _SITES))
    curve = replace(automatic.curve, posterior=replace(posterior, coef=coef))
    sites = automatic.located(sites)
    jet = automatic.piece(k).jet(sites)
    gap = jet.mean[:, 0] - replace(automatic, curve=curve).piece(k).mean(sites)
    if shown is not None and automatic.job.single:  # the start as it is reported and drawn
        gap = jet.mean[:, 0] - shown.values(sites)[:, 0]
    return sites, gap / np.sqrt(jet.cov[:, 0, 0] + 1e-300)


def _regions(automatic: Automatic, shown: GroupStarts | None) -> list[Region]:
    posterior, coef = automatic.posterior, np.zeros(len(automatic.posterior.coef))
    size = posterior.slices[-1].stop
    if automatic.starts is None:
        coef[:size] = automatic.sufficient.null(automatic.sites, straight=True).coef[:size]
    else:  # the departure from a named start is a term of its own
        for flat in (own for j, own in enumerate(posterior.slices) if j not in automatic.sites):
            coef[flat] = posterior.coef[flat]
    gaps, regions = [_gaps(automatic, coef, k, shown) for k in range(len(automatic.job.plans))], []
    clear = min(_CLEAR, 0.8 * max(np.abs(ratio).max() for _, ratio in gaps))
    for k, (sites, ratios) in enumerate(gaps):
        for group in np.unique(sites.group).tolist():
            x, ratio = sites.x[sites.group == group], ratios[sites.group == group]
            for own in (_stretches if x.shape[1] == 1 else _patches)(
                x, ratio, np.abs(ratio) >= clear
            ):
                ends, size = (x[own].min(axis=0), x[own].max(axis=0)), np.abs(ratio[own]).max()
                regions.append(Region(k, group, *ends, ratio[own[0]] > 0, size))
    return regions


def test_the_start(
    automatic: Automatic, shown: GroupStarts | None = None
) -> tuple[TestResult, list[Region]]:
    """Where the start was automatic, lines are tested: is any smoothing needed at all?"""
    verdict = automatic.sufficient.test(automatic.sites, automatic.starts is None, any_shape=True)
    return verdict, _regions(automatic, shown) if verdict.pvalue <= LEVEL else []
