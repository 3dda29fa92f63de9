"""Is a smooth term needed? Neyman's smooth tests, with the rest of the model integrated out.

The term's shapes are put in order from smoothest to roughest, without looking at the response.
The first 1, 2, 3, 5, ... of them each get an F test, and the p-values are pooled by the Cauchy
rule of Liu and Xie (2020). Nothing was tuned to the data, so the level holds.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from ..arrays import Array
from ..terms.detail import fine_pvalue
from ..terms.smooth import Smooth
from .averaging import Penalty
from .fit import Settled
from .settling import residual_score, settle
from .state import State
from .strengths import Ladder, split

_SHAPES = np.array([1, 2, 3, 5, 8, 13, 21, 34, 55, 89, 144, 233])
_SCORE_ROWS = 50_000  # beyond this, linearising again under the null changes nothing that matters
_NESTED = 1.13  # by which the Cauchy rule understates small p-values, for tests nested like these
_EVENTS = 12  # for each shape in a Cox model, whose scores are skewed where the events are few
_FINE = 0.1  # the weight of the test for waves that are too fast for the basis


class Verdict(NamedTuple):
    statistic: float  # the chi-squared of the test that speaks most clearly
    shapes: int  # its degrees of freedom
    pvalue: float


def pooled(pvalues: Array, weight: Array) -> float:
    pvalues, weight = np.clip(pvalues, 1e-300, 0.99), weight / weight.sum()
    found = np.arctan2(1, weight @ (1 / np.tan(np.pi * pvalues))) / np.pi
    return float(1 - (1 - found) ** _NESTED if found > 1e-9 else _NESTED * found)


def restricted(state: State, penalties: dict[int, Penalty]) -> State:
    """The fit with some terms held to the given priors, and without their repairs."""
    repairs = tuple(repair for repair in state.repairs if repair.track.term not in penalties)
    null = replace(state, imposed=penalties, repairs=repairs)
    if (
        state.problem.likelihood.quadratic
        or len(state.rows.z) > _SCORE_ROWS
        or not state.problem.batches.whole
    ):
        return null
    problem = replace(null.problem, dispersion=state.normal.dispersion)  # that of the full fit
    null = replace(null, posed=replace(null.posed, problem=problem))
    return null if state.problem.likelihood.family.linear else settle(null, "none", 0.01, 25)


def _components(null: State, j: int, meat: Array | None) -> tuple[Array, Array]:
    """What each of term j's shapes explains in turn, and its variance over the errors'."""
    normal, own, given = null.normal, null.layout.slices[j], null.solved.root
    explained, ratios = [], []
    for columns in split(null.recipes[j][0]):
        ladder = Ladder.of(normal, given, columns, own)
        raw = np.einsum("ij,ij->j", columns, null.equations.normal.gram[own, own] @ columns)
        least = max(1e-11 * raw.max(initial=0), 1e-11 * ladder.information.max(initial=0), 1e-300)
        order = np.flatnonzero(ladder.information > least)[::-1]
        unit = ladder.columns(order) / np.sqrt(ladder.information[order])
        # A shape that is all prior, such as one that a weakly held line already has, is none.
        unit = unit[:, np.einsum("ij,ij->j", unit, normal.gram @ unit) > 0.05]
        explained.append((normal.moment @ unit) ** 2)
        extra = (
            0 * explained[-1]
            if meat is None
            else np.einsum("ij,ij->j", unit, (meat - normal.gram) @ unit)
        )
        ratios.append(np.maximum(1 + extra, 0.01))
        given = np.c_[given, unit]
    return np.concatenate(explained), np.concatenate(ratios)


def _meat(full: State, null: State) -> Array | None:
    """The null's, without another visit to the rows: it has the same weights, and fewer repairs."""
    if full.meat is None or null.posed.sums is not full.posed.sums:
        return null.meat
    size = full.layout.size
    own = [*range(size), *(size + full.repairs.index(repair) for repair in null.repairs)]
    return full.meat[np.ix_(own, own)]


def test_terms(settled: Settled, null: State, tested: list[int]) -> Verdict:
    """Do the `tested` terms add anything to the `null`, which has them `restricted`?"""
    normal, found = null.normal, []
    rows = null.problem.likelihood.rows
    events = np.inf if rows.time is None else rows.count @ rows.y
    meat = _meat(settled.state, null)
    total, n = normal.total - null.solved.coef @ normal.moment, normal.n - null.solved.free
    if total < 1e3 * normal.floor:
        return Verdict(0.0, 1, 1.0)
    for j in tested:
        explained, ratios = _components(null, j, meat)
        most = min(len(explained), int(n) - 2 * (normal.dispersion is None))
        most = int(min(most, max(events / _EVENTS, 2)))
        counts = np.unique(np.minimum(_SHAPES[2 * most > _SHAPES], most))
        for count in counts.tolist():
            # A Cox score statistic runs high by about two parts in `events` for each shape.
            statistic = np.sum(explained[:count] / ratios[:count]) / (1 + 2 * count / events)
            scale = replace(normal, n=n).scale(total - explained[:count].sum(), count)
            known = normal.dispersion is not None
            tail = (
                chdtrc(count, statistic / scale)
                if known
                else fdtrc(count, n - count, statistic / scale / count)
            )
            found.append((statistic / scale, count, float(tail), 1 / len(counts)))
        laid = null.layout.laid[j]
        if isinstance(laid.term, Smooth) and laid.sites is not None and laid.sites.x.shape[1] == 1:
            information = null.equations.tables.pair(j, j).diagonal()
            fine = fine_pvalue(laid.sites.x[:, 0], residual_score(null, j), information, null.scale)
            found += [] if fine is None or not found else [(*found[-1][:2], fine, _FINE)]
    if not found:
        return Verdict(0.0, 1, 1.0)
    statistics, counts, pvalues, weights = map(np.array, zip(*found))
    # A Bayes factor has mean 1 under the null, so its reciprocal is a p-value too.
    repairs = [r.evidence for r in settled.state.repairs if r.track.term in tested]
    best = np.lexsort((-statistics / counts, pvalues))[0]
    pvalue = min(pooled(pvalues, weights), np.exp(-max(repairs, default=0.0)))
    return Verdict(float(statistics[best]), int(counts[best]), float(pvalue))
