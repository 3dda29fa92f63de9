"""Where the bins of a long series are too coarse for its detail, and must be cut finer."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..arrays import Array, chunks, is_constant, take
from ..joint.equations import Repair
from ..joint.layout import Laid
from ..joint.predictor import Predictor
from ..joint.serial import Serial
from ..joint.state import State
from ..joint.visits import Linearised
from ..terms.base import Term
from ..terms.curve import SmoothCurve
from ..terms.shapes import JUMP
from ..terms.smooth import Smooth
from ..terms.surface import Surface
from ..windows.axes import Axis
from ..windows.bins import Grid, locate
from .pool import Pool

PIECES = 32  # into which a bin is cut
_CLEAR = 5.5  # standard errors: rare by chance among a hundred thousand pieces
_HIDING = 50  # rows in a bin, below which nothing can hide in it
_MOST_BINS = 16  # to cut on suspicion
# A surface gets finer cells if it has fewer than this for each degree of freedom, or along a
# covariate for each half-wave of its basis.
_PER_DF, _PER_MODE = 25, 2
_PER_INTERVAL = 4  # the same for a curve that began with fewer bins than usual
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


def _in_pieces(x: Array, y: Array, weight: Array, count: Array, edges: Array, high: float) -> Array:
    """The sums that `suspect` takes."""
    size, sums = len(edges) * PIECES, np.zeros((4, len(edges) * PIECES))
    per_piece = PIECES / np.maximum(np.diff(np.r_[edges, high]), 1e-300)
    for part in chunks(len(x), 4):
        cell = locate(edges, x[part])
        within = np.minimum((x[part] - edges[cell]) * per_piece[cell], PIECES - 1)
        cell, mass = cell * PIECES + within.astype(np.intp), take(weight, part)
        first = y[part] if is_constant(mass, 1) else mass * y[part]
        for total, values in zip(sums, (mass, first, first * y[part], take(count, part))):
            total += np.bincount(cell, None if is_constant(values, 1) else values, size)
    return sums.reshape(4, len(edges), PIECES)


def _residuals_in_pieces(
    terms: dict[int, Smooth], fitted: Predictor, serial: Serial | None, working: Linearised
) -> dict[int, Array]:
    rows, residual, sums = working.batch.rows, working.residual(fitted), {}
    if serial is not None:  # else every run would stand out
        residual = serial.innovations(residual)
    for j, term in terms.items():
        assert term.edges is not None
        x, high = term.domain.view(rows.points).x[:, 0], term.domain.axes[0].high
        sums[j] = _in_pieces(x, residual, working.weight, rows.count, term.edges[0], high)
    return sums


def _hidden_in_pool(pool: Pool, edges: Array) -> Array:
    (axis,), rows = pool.axes, pool.rows
    if rows is not None:
        x, y = rows.points.x[:, 0], rows.y - pool.centre
        return suspect(*_in_pieces(x, y, rows.mass, rows.count, edges, axis.high))
    sums = pool.sums(Grid(pool.axes, (pieces(edges, axis.high).ravel(),), 1))
    # Of `Grid.sums`: the weight, the sums of y and of its square, and the count.
    return suspect(*sums[:, [1, 3, 6, 0]].T.reshape(4, len(edges), PIECES))


def _with_cuts(
    cuts: tuple[float, ...], edges: Array, axis: Axis, which: list[Array]
) -> tuple[float, ...]:
    chosen = np.unique(np.concatenate([np.zeros(0, dtype=int), *which]))
    return tuple(np.union1d(cuts, pieces(edges, axis.high, chosen)[:, 1:]).tolist())


def _crowded(laid: Laid, edges: Array, bins: Array) -> Array:
    """Those of some bins that hold more rows than sites."""
    assert laid.sites is not None
    own = locate(edges, laid.sites.x[:, 0])
    rows = np.bincount(own, laid.cells.count, len(edges))
    return bins[rows[bins] > np.bincount(own, minlength=len(edges))[bins]]


def _too_coarse(laid: Laid, df: float, repairs: list[Repair]) -> bool:
    """Has a term waves, or a surface bumps, that its bins barely resolve?"""
    term = laid.term
    if isinstance(term, SmoothCurve) and term.edges is not None and term.fineness < 1:
        return _PER_INTERVAL * term.intervals > len(term.edges[0])
    if not isinstance(term, Surface) or term.edges is None or term.fineness > 1:
        return False
    bins = np.array([len(edges) for edges in term.edges])
    narrow = any(r.probability > 0.5 and r.shapes.reach[0] * bins.max() < _ACROSS for r in repairs)
    fine = narrow or df * _PER_DF > laid.cells.size
    coarse = bins < [axis.distinct for axis in term.domain.axes]
    return bool((coarse & (fine | (_PER_MODE * term.index.max(axis=0) > bins))).any())


def refined(state: State, bins: Pool | None, first: bool) -> tuple[list[Term], Pool | None] | None:
    """The terms and bins with cuts round sharp repairs and, the `first` time, hidden detail.

    None if nothing needs cutting. Without `bins`, each term bins the rows for itself.
    """
    terms, changed = list(state.layout.terms), False
    grid = None if bins is None else bins.pooled().grid
    curves, hiding = dict[int, tuple[Smooth, Array, list[Array]]](), dict[int, Smooth]()
    for j, laid in enumerate(state.layout.laid):
        term, repairs = laid.term, [r for r in state.repairs if r.track.term == j]
        if isinstance(term, Smooth) and _too_coarse(laid, state.solved.learnt[j], repairs):
            terms[j], changed = replace(term, fineness=len(term.domain.axes), pooled_in=None), True
            continue
        if not isinstance(term, Smooth) or len(term.domain.axes) > 1:
            continue
        own, domain = term.edges if grid is None else grid.edges, term.domain
        if own is None or domain.axes[0].distinct <= len(edges := own[0]):
            continue
        curves[j] = term, edges, [_crowded(laid, edges, unresolved(edges, r)) for r in repairs]
        plain = domain.groups == 1 and domain.factor is None
        if first and plain and state.normal.n > _HIDING * len(edges):
            hiding[j] = term
    if hiding and bins is None:
        visit = partial(_residuals_in_pieces, hiding, state.fitted, state.problem.serial)
        for j, sums in state.posed.total(visit).items():
            curves[j][2].append(suspect(*sums))
    for j, (term, edges, which) in curves.items():
        if j in hiding and bins is not None:
            which.append(_hidden_in_pool(bins, edges))
        if any(map(len, which)):
            changed, (axis,) = True, term.domain.axes
            if bins is None:
                terms[j] = replace(term, cuts=_with_cuts(term.cuts, edges, axis, which))
            else:
                bins = bins.with_cuts(_with_cuts(bins.cuts, edges, axis, which))
    return (terms, bins) if changed else None
