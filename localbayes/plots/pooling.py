"""Rows pooled in stretches of a covariate, where one row says too little."""

from __future__ import annotations

import numpy as np

from ..arrays import Array


def stretches(x: Array, weight: Array, count: int) -> Array:
    """Each row's, of at most `count` that weigh about the same. Tied rows stay together."""
    order = np.argsort(x)
    passed = np.cumsum(weight[order]) / weight.sum()
    edges = np.unique(x[order][np.searchsorted(passed, np.arange(1, count) / count)])
    return np.searchsorted(edges, x)


def means(stretch: Array, weight: Array, *values: Array) -> Array:
    """(values, stretches) in those that have any weight."""
    total = np.bincount(stretch, weight)
    return np.array(
        [np.bincount(stretch, weight * v)[total > 0] / total[total > 0] for v in values]
    )


def enough(weight: Array, each: float, most: int) -> int:
    """How many stretches to make, if they are to weigh `each`."""
    return int(np.clip(weight.sum() / each, 3, most))
