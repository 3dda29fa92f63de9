"""Where the bins of a long series are too coarse for its detail, and must be cut finer."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array, chunks, is_constant, take
from ..joint.equations import Repair
from ..joint.layout import Laid
from ..joint.state import State
from ..terms.base import Term
from ..terms.shapes import JUMP
from ..terms.smooth import Smooth
from ..windows.axes import Axis
from ..windows.bins import Grid, locate
from .pool import Pool

PIECES = 32  # into which a bin is cut
_CLEAR = 5.5  # standard errors: rare by chance among a hundred thousand pieces
_HIDING = 50  # rows in a bin, below which nothing can hide in it
_MOST_BINS = 16  # to cut on suspicion
_ACROSS = 4  # bins that a repair's location interval, or its reach, must span to be resolved


def pieces(edges: Array, high: float, which: Array | None = None) -> Array:
    """(bins, pieces) the lower edges of even pieces of the bins, or of some."""
    which = np.arange(len(edges)) if which is None else which
    widths = np.diff(np.r_[edges, high])[which]
    return edges[which, None] + widths[:, None] * np.arange(PIECES) / PIECES


def suspect(weight: Array, total: Array, squares: Array, count: Array) -> Array:
    """The bins that hide something, from their pieces' sums of w, w y and w y^2, and rows.

    A run of pieces must stand out from the bin's own line, by the bin's own scatter.
    """
    mass = weight.sum(axis=1, keepdims=True) + 1e-300
    place = np.arange(PIECES) - (weight @ np.arange(PIECES))[:, None] / mass
    level = total.sum(axis=1, keepdims=True) / mass
    slope = (total * place).sum(axis=1, keepdims=True) / (
        (weight * place**2).sum(1, keepdims=True) + 1e-300
    )
    line = level + slope * place
    left, rows = total - weight * line, count.sum(axis=1)
    noise = (squares.sum(axis=1) - (total * line).sum(axis=1)) / np.maximum(rows - 2, 1)
    noise = np.maximum(noise, 1e-10 * squares.sum(axis=1) / np.maximum(rows, 1) + 1e-300)
    worst = np.zeros(len(weight))
    for run in (1, 2, 4, 8):
        worst = np.maximum(worst, (left**2 / (weight + 1e-300)).max(axis=1) / noise)
        left, weight = left[:, run:] + left[:, :-run], weight[:, run:] + weight[:, :-run]
    order = np.argsort(-worst, kind="stable")[:_MOST_BINS]
    return order[worst[order] > _CLEAR**2]


def unresolved(edges: Array, repair: Repair) -> Array:
    """The bins round a repair that is sharper than they are."""
    shape, (low, middle, high) = repair.shapes.take(slice(1)), repair.interval[:, 0]
    if shape.kind[0] < JUMP:
        low, high = middle - shape.reach[0], middle + shape.reach[0]
    if period := shape.period[0]:
        low, high = low % period, low % period + high - low
    first, last = np.searchsorted(edges, [low, high], side="right") - 1
    if last - first >= _ACROSS * (2 if shape.kind[0] < JUMP else 1) or repair.probability < 0.5:
        return np.zeros(0, dtype=int)
    return np.arange(max(first - 1, 0), min(last + 2, len(edges)))


def _hidden(x: Array, y: Array, weight: Array, count: Array, edges: Array, high: float) -> Array:
    """`suspect`, from rows."""
    size, sums = len(edges) * PIECES, np.zeros((4, len(edges) * PIECES))
    per_piece = PIECES / np.maximum(np.diff(np.r_[edges, high]), 1e-300)
    for part in chunks(len(x), 4):
        cell = locate(edges, x[part])
        within = np.minimum((x[part] - edges[cell]) * per_piece[cell], PIECES - 1)
        cell, mass = cell * PIECES + within.astype(np.intp), take(weight, part)
        first = y[part] if is_constant(mass, 1) else mass * y[part]
        for total, values in zip(sums, (mass, first, first * y[part], take(count, part))):
            total += np.bincount(cell, None if is_constant(values, 1) else values, size)
    return suspect(*sums.reshape(4, len(edges), PIECES))


def _hidden_in_pool(pool: Pool, edges: Array) -> Array:
    (axis,), rows = pool.axes, pool.rows
    if rows is not None:
        return _hidden(
            rows.points.x[:, 0], rows.y - pool.centre, rows.mass, rows.count, edges, axis.high
        )
    sums = pool.sums(Grid(pool.axes, (pieces(edges, axis.high).ravel(),), 1))
    # Of `Grid.sums`: the weight, the sums of y and of its square, and the count.
    return suspect(*sums[:, [1, 3, 6, 0]].T.reshape(4, len(edges), PIECES))


def _with_cuts(
    cuts: tuple[float, ...], edges: Array, axis: Axis, which: list[Array]
) -> tuple[float, ...]:
    chosen = np.unique(np.concatenate([np.zeros(0, dtype=int), *which]))
    return tuple(np.union1d(cuts, pieces(edges, axis.high, chosen)[:, 1:]).tolist())


def _crowded(laid: Laid, edges: Array, state: State, bins: Array) -> Array:
    """Those of some bins that hold more rows than sites."""
    assert laid.sites is not None
    own = locate(edges, laid.sites.x[:, 0])
    rows = np.bincount(own, laid.rows.total(state.count), len(edges))
    return bins[rows[bins] > np.bincount(own, minlength=len(edges))[bins]]


def refined(state: State, bins: Pool | None, first: bool) -> tuple[list[Term], Pool | None] | None:
    """The terms and bins with cuts round sharp repairs and, the `first` time, hidden detail.

    None if nothing needs cutting. Without `bins`, each term bins the rows for itself.
    """
    terms, rows, changed = list(state.layout.terms), state.problem.likelihood.rows, False
    grid = None if bins is None else bins.pooled().grid
    for j, laid in enumerate(state.layout.laid):
        term = laid.term
        if not isinstance(term, Smooth) or len(term.domain.axes) > 1:
            continue
        (axis,), own = term.domain.axes, term.edges(len(rows.y)) if grid is None else grid.edges
        if own is None or axis.distinct <= len(own[0]):
            continue
        edges, hidden = own[0], first and term.domain.groups == 1 and term.domain.factor is None
        sharp = [unresolved(edges, r) for r in state.repairs if r.track.term == j]
        which = [_crowded(laid, edges, state, near) for near in sharp]
        if hidden and state.normal.n > _HIDING * len(edges):
            if bins is not None:
                which.append(_hidden_in_pool(bins, edges))
            else:
                x, residual = term.domain.view(rows.points).x[:, 0], state.rows.z - state.fitted
                if (serial := state.problem.serial) is not None:  # else every run would stand out
                    residual = serial.innovations(residual)
                which.append(_hidden(x, residual, state.rows.weight, rows.count, edges, axis.high))
        if any(map(len, which)):
            changed = True
            if bins is None:
                terms[j] = replace(term, cuts=_with_cuts(term.cuts, edges, axis, which))
            else:
                bins = bins.with_cuts(_with_cuts(bins.cuts, edges, axis, which))
    return (terms, bins) if changed else None
