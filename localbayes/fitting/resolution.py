"""How finely a window needs the rows binned, and its curve tabulated."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..curves.base import WindowCurve
from ..curves.lattice import Lattice, steps_for
from ..errors import LocalBayesError
from ..windows.bins import BINS, Grid, locate
from .plan import Plan
from .pool import Pool, Pooled

# How much finer the bins are for a window of the user's choosing, if it is narrow or wide.
_FINENESS = {1: (8, 8), 2: (1, 0.6), 3: (0.67, 0.4)}
_WIDE = 0.3  # of each covariate's scale: such a window spans enough of the coarser bins
_BINS_PER_WINDOW = {1: 24, 2: 6, 3: 3.5}  # the fewest that will do, by the number of covariates
_CUT_TO = {1: 24, 2: 9, 3: 3.5}  # bins, and nodes, per fixed window: their errors add
_MOST_CELLS = 1 << 18  # whose sums take some 30 MB
_PROBES = 256  # even places at which a Dask table, whose rows are out of reach, may have values
_LATTICE_ROWS = 20_000
_CURVE_STEPS = 4096  # in one covariate, as many as it has bins
_NODES_PER_BIN = 1.2  # at least, so that the lattice is never coarser than the bins
_NODES_PER_WINDOW = 12  # for a surface; with 8, interpolation alone is off by 0.1 standard errors


def _shares(plan: Plan, pool: Pool) -> Array:
    """The part of each covariate's scale that a window covers, amid the data."""
    if plan.h:
        return np.asarray(np.array(plan.h) / [axis.stride for axis in pool.axes])
    return np.full(len(pool.axes), (plan.span or 1) ** (1 / len(pool.axes)))


def _divided(edges: Array, high: float, longest: float, x: Array) -> Array:
    """Bins that are too long are cut evenly, but only round the pieces that hold some of `x`."""
    lengths = np.diff(edges, append=high)
    if lengths.max() <= longest:
        return edges
    found = locate(edges, x)
    long = lengths[found] > longest
    low, length = edges[found[long]], lengths[found[long]]
    pieces = np.ceil(length / longest)
    piece = np.minimum(np.floor((x[long] - low) / length * pieces), pieces - 1)
    return np.union1d(edges, low + length * piece / pieces)


def _fitted_to(grid: Grid, longest: Array, pool: Pool) -> Grid:
    """Bins follow the data and lengthen in a tail, where a fixed window does not."""
    edges = list(grid.edges)
    for j in grid.sloped:
        axis = pool.axes[j]
        if pool.rows is None:
            x = np.r_[axis.values, np.linspace(axis.low, axis.high, _PROBES)]
        else:
            x = pool.rows.points.x[:, j]
        edges[j] = _divided(edges[j], axis.high, longest[j], x)
    return replace(grid, edges=tuple(edges))


def sites_for(plan: Plan, pool: Pool) -> Pooled:
    """Bins serve a given window only if it spans enough of them."""
    dimension, shares = len(pool.axes), _shares(plan, pool)
    wide = bool((plan.h or plan.span) and shares.min() > _WIDE)
    fineness = _FINENESS.get(dimension, (1, 1))[wide]
    if (grid := pool.sample_grid(fineness)) is None:
        return pool.pooled(fineness)
    if any(shares[j] * len(grid.edges[j]) < _BINS_PER_WINDOW[dimension] for j in grid.sloped):
        if pool.rows is None:
            raise LocalBayesError(
                "This window is too narrow for the bins that a Dask table is reduced to. "
                "Widen it, or fit a table in memory."
            )
        return pool.pooled(None)
    finer = _fitted_to(grid, np.array(plan.h) / _CUT_TO[dimension], pool) if plan.h else grid
    if finer.shape == grid.shape:
        return pool.pooled(fineness)
    if pool.rows is not None and math.prod(finer.shape) > _MOST_CELLS:
        return pool.pooled(None)
    return pool.pooled_on(finer)


def tabulated(curve: WindowCurve, plan: Plan, pool: Pool, grid: Grid | None) -> WindowCurve:
    """The curve on a lattice, if it would otherwise be evaluated at very many rows."""
    if grid is None or pool.n <= _LATTICE_ROWS:
        return curve
    dimension = len(pool.axes)
    bins = min(max(grid.shape[1:]), BINS[dimension] * _FINENESS[dimension][0])  # before any is cut
    least, longest = max(_NODES_PER_BIN * bins, 16), None
    if plan.h:
        longest = np.array(plan.h) / _CUT_TO[dimension]
        if dimension == 2:
            least = max(least, min(_NODES_PER_WINDOW / _shares(plan, pool).min(), 2 * bins))
    steps = _CURVE_STEPS if dimension == 1 else steps_for(dimension, least)
    return Lattice(curve, pool.axes, pool.groups, steps, pool.locate, longest)
