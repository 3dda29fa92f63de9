"""Groups that have little in common: each may have its own scale, and a prior of its own."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import digamma, polygamma

from ..arrays import Array, ramp
from ..batches import Batch
from ..terms.groups import GroupCurves
from ..terms.priors import PRIOR
from .iteration import averaged, converged
from .solution import Solution
from .variance import mean_squares

_ROUNDS = 5  # each of which may take a quiet group's variance down to the floor of the squares
_WIDEST = np.log(1e8)  # the greatest ratio of two groups' variances that rounding can bear


def _totals(groups: int, batch: Batch) -> Array:
    rows = batch.rows
    return np.array(
        [np.bincount(rows.points.group, w, groups) for w in (rows.mass, rows.mass * rows.y)]
    )


def _precision(scales: Array, batch: Batch) -> Array:
    return 1 / scales[batch.rows.points.group]


def _scales(solution: Solution, old: Array) -> Array:
    """Their logs are shrunk together, and count only as far as they lie far apart."""
    half, total = mean_squares(solution, old).total(partial(_totals, len(old)))
    seen, logs = half > 0, np.zeros(len(old))
    own = np.log(old * total + 1e-300)[seen] - digamma(half[seen])
    noise = polygamma(1, half[seen])
    own -= np.average(own, weights=1 / noise)
    between = max(float(np.mean(own**2 - noise)), 0)
    logs[seen] = own * between / (between + noise)
    apart = np.log(1 / PRIOR.misfit)  # beyond which a quiet group would have no weight of its own
    logs = np.maximum(logs - logs.max(), -_WIDEST) * ramp(np.ptp(logs), apart / 2, apart)
    return np.exp(logs) / np.average(np.exp(logs), weights=half)


def with_scales(solution: Solution) -> tuple[Solution, Array | float]:
    """Weighted by the variances of the by= groups; and those, as multiples of their mean."""
    domains = [term.domain for term in solution.layout.smooths.values()]
    scales = np.ones(max((domain.groups * domain.stride for domain in domains), default=1))
    for _ in range(_ROUNDS * (len(scales) > 1)):
        if solution.exact or np.ptp(np.log((new := _scales(solution, scales)) / scales)) < 0.5:
            break
        scales = new
        solution = converged(averaged(solution.expanded(precision=partial(_precision, scales))))
    return solution, scales if np.ptp(scales) else 1.0


def if_unrelated(solution: Solution) -> Solution:
    """Without a common curve and with a prior for each group, wherever that scores higher."""
    for j, term in solution.layout.smooths.items():
        if not isinstance(term, GroupCurves) or not term.may_part or solution.exact:
            continue
        if solution.component_df(j).sum() < term.domain.groups:  # they hardly differ
            continue
        terms = list(solution.layout.terms)
        names = [(own.label, cells.predictor) for own, cells in zip(terms, solution.layout.cells)]
        common = [k for k in solution.layout.smooths if names[k] == names[j]]
        if len(common) == 2:  # or else the formula names the common curve
            terms[common[0]] = replace(solution.layout.smooths[common[0]], smooth=False)
            terms[j] = replace(term, unrelated=True)
            trial = averaged(averaged(solution.with_layout(solution.layout.with_terms(terms))))
            if trial.score + np.log(PRIOR.unrelated) > solution.score:
                solution = converged(trial, swept=True)
    return solution
