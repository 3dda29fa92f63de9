"""The classical local polynomial smoother of a working response, from local sums."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array, apply, generalised_inverse
from ..records import Points, Working
from .window import Block, Neighbours, Window


class Smoothed(NamedTuple):
    fitted: Array  # (m,)
    own: Array  # (m,) the hat matrix's diagonal, per unit weight: the top-left entry of S^-1
    variance: Array  # (m,) per unit dispersion: that of S^-1 T S^-1
    rss: Array  # (m,) Q0(x)
    dof: Array  # (m,) what Q0(x) has left: s0 - tr(S^-1 T)


def local_misfit(
    block: Block, weight: Array, squares: Array, scatter: Array, count: Array, inverse: Array
) -> tuple[Array, Array, Array]:
    """Q0(x), its degrees of freedom, and T(x), given the weighted squared residuals (a, r)."""
    square = block.moments(weight * block.kernel)
    rss = squares.sum(axis=1) + block.kernel @ scatter
    dof = block.kernel @ count - np.einsum("aij,aji->a", inverse, square)
    return rss, np.maximum(dof, 0), square


def smooth(working: Working, window: Window, points: Points) -> Smoothed:
    """Fit the working response in the window round each point, under a flat prior."""
    level = working.level
    result = np.zeros((5, len(points)))
    for block in Neighbours(working.points, working.count, window).blocks(points):
        rows = block.rows
        weight, z = block.kernel * working.weight[rows], working.z[rows] - level
        inverse = generalised_inverse(block.moments(weight))
        fit = apply(inverse, block.sums(weight, z[:, None])[:, 0])
        squares = weight * (z - block.values(fit)) ** 2
        rss, dof, square = local_misfit(
            block, weight, squares, working.scatter[rows], working.count[rows], inverse
        )
        variance = np.einsum("ai,ai->a", inverse[:, 0], apply(square, inverse[:, 0]))
        result[:, block.at] = fit[:, 0] + level, inverse[:, 0, 0], variance, rss, dof
    return Smoothed(*result)
