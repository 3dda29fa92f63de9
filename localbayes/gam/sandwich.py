"""The meat of the sandwich: the variance of the normal equations' moment, per unit dispersion."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from ..arrays import Array, eigen
from .solution import Solution
from .working import WorkingModel

Meat = Callable[[Solution], Array]


def under_variance(noisy: WorkingModel, solution: Solution) -> Array:
    """The `noisy` model's weights are times the rows' true variances."""
    model, repairs = solution.model, solution.repairs
    if model.effects is None:
        return noisy.extended(repairs).gram
    root = model.effects_root
    slope = root.T @ (root @ model.with_effect_columns(repairs, model.effect_tables.by_term))

    def of_residuals(own: WorkingModel) -> Array:
        """The cross-products of what the random effects leave of the columns."""
        cross = slope.T @ own.with_effect_columns(repairs, own.effect_tables.by_term)
        inner = slope.T @ (own.effect_tables.inner @ slope)
        return own.uncoupled.extended(repairs).gram - cross - cross.T + inner

    return solution.equations.gram + of_residuals(noisy) - of_residuals(model)


def between_clusters(solution: Solution) -> Array:
    """The squares of the clusters' scores.

    A Cox model has them as they are, like R's survival. Others have statsmodels' correction for
    what the fit has taken.
    """
    rows, n = solution.model.rows, solution.model.sums.n
    cluster = rows.batch.rows.cluster
    assert cluster is not None
    adding = csr_array((rows.precision, (cluster, np.arange(len(cluster)))))
    every, sums = np.eye(len(solution.posterior.coef)), np.zeros(1)
    for k in np.unique(solution.layout.owners).tolist():
        each = solution.columns.times(rows, every, k)
        sums = sums + np.hstack([adding @ rows.scores(solution.fitted, own, k) for own in each])
    unbiased = len(sums) / (len(sums) - 1) * (n - 1) / max(n - solution.df, 1)
    return sums.T @ sums * (unbiased if rows.batch.rows.time is None else 1) / solution.scale


def inflated(solution: Solution) -> Solution:
    """With its rows worth only as much as their clusters are, to the curve that loses most by them.

    That is Rao and Scott's (1981) mean design effect. Without it, a curve in a covariate that is
    constant within the clusters would follow each of them.
    """
    model, root = solution.model, solution.posterior.root
    if not model.layout.smooths or solution.exact:
        return solution
    meat, effects = between_clusters(solution), [0.0]
    for own in (model.layout.slices[j] for j in model.layout.smooths):
        values, vectors = eigen(root[own].T @ solution.equations.gram[own, own] @ root[own])
        loadings = root @ (vectors * np.sqrt(np.maximum(values, 0)))
        assumed, true = (np.sum(loadings * (m @ loadings)) for m in (solution.equations.gram, meat))
        effects.append(true / max(assumed, 1e-300))
    inflation = max(max(effects) * solution.scale / solution.noise, 1)
    return solution.expanded(inflation=inflation).rescaled()
