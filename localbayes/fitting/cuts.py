"""Where the bins of a long series are too coarse for its detail, and must be cut finer."""

from __future__ import annotations

from dataclasses import replace
from functools import partial, reduce

import numpy as np

from ..arrays import Array, chunks, is_constant, take
from ..gam.rows import Predictor, WorkingRows
from ..gam.serial import Serial
from ..gam.solution import Solution
from ..terms.base import Term
from ..terms.cells import Cells
from ..terms.curve import SmoothCurve
from ..terms.repairs import KINDS, Repair
from ..terms.smooth import Smooth
from ..terms.surface import Interaction, Surface
from ..threads import in_parallel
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
    """The bins round each end of a repair, or round the whole, if it is sharper than they are."""
    window, (low, middle, high) = repair.windows.take(slice(1)), repair.interval[:, 0]
    kind, width, period = KINDS[window.kind[0]], abs(window.width[0]), window.period[0]
    stretches = [
        (low + end * width, high + end * width, _ACROSS)
        for end, sudden in zip(kind.ends, kind.sudden)
        if sudden or len(kind.ends) == 1
    ]
    if len(kind.ends) == 2:
        stretches.append((middle - width, middle + width, 2 * _ACROSS))
    bins = [np.zeros(0, dtype=int)]
    for begin, end, enough in stretches if repair.probability >= 0.5 else ():
        shift = begin % period - begin if period else 0
        first, last = np.searchsorted(edges, [begin + shift, end + shift], side="right") - 1
        if last - first < enough:
            bins.append(np.arange(max(first - 1, 0), min(last + 2, len(edges))))
    return np.unique(np.concatenate(bins))


def _in_pieces(x: Array, y: Array, weight: Array, count: Array, edges: Array, high: float) -> Array:
    """The sums that `suspect` takes."""
    size, per_piece = len(edges) * PIECES, PIECES / np.maximum(np.diff(np.r_[edges, high]), 1e-300)

    def some(part: slice) -> Array:
        cell, mass, copies = locate(edges, x[part]), take(weight, part), take(count, part)
        within = x[part] - edges.take(cell)
        within *= per_piece.take(cell)
        cell *= PIECES
        cell += np.minimum(within, PIECES - 1, out=within).astype(np.intp)
        plain = is_constant(mass, 1)
        first = y[part] if plain else mass * y[part]
        rows = np.bincount(cell, None if is_constant(copies, 1) else copies, size)
        own = rows if plain and is_constant(copies, 1) else np.bincount(cell, mass, size)
        return np.array(
            [own, *(np.bincount(cell, v, size) for v in (first, first * y[part])), rows]
        )

    return reduce(np.add, in_parallel(some, chunks(len(x), 8))).reshape(4, len(edges), PIECES)


def _residuals_in_pieces(
    terms: dict[int, Smooth], fitted: Predictor, serial: Serial | None, working: WorkingRows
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


def _crowded(cells: Cells, edges: Array, bins: Array) -> Array:
    """Those of some bins that hold more rows than sites."""
    assert cells.sites is not None
    own = locate(edges, cells.sites.x[:, 0])
    rows = np.bincount(own, cells.count, len(edges))
    return bins[rows[bins] > np.bincount(own, minlength=len(edges))[bins]]


def _fineness(term: Smooth, cells: int, df: float, repairs: list[Repair]) -> float:
    """Greater than it has, if it has waves, or a surface bumps, that its bins barely resolve."""
    if isinstance(term, SmoothCurve) and term.edges is not None:
        short = _PER_INTERVAL * term.splines.intervals / len(term.edges[0])
        coarse = short > 1 and term.domain.axes[0].distinct > len(term.edges[0])
        return max(term.fineness * 2 ** np.ceil(np.log2(short)), 1) if coarse else term.fineness
    if not isinstance(term, Surface) or term.edges is None or term.fineness > 1:
        return term.fineness
    bins = np.array([len(edges) for edges in term.edges])
    narrow = any(r.probability > 0.5 and r.windows.width[0] * bins.max() < _ACROSS for r in repairs)
    waves = max(p.radius if isinstance(p, Interaction) else p.intervals for p in term.parts)
    fine = narrow or df * _PER_DF > cells or _PER_MODE * waves > bins.min()
    return 2 if fine and (bins < [axis.distinct for axis in term.domain.axes]).any() else 1


def refined(
    solution: Solution, bins: Pool | None, first: bool
) -> tuple[list[Term], Pool | None] | None:
    """The terms and bins with cuts round sharp repairs and, the `first` time, hidden detail.

    None if nothing needs cutting. Without `bins`, each term bins the rows for itself.
    """
    model, layout, changed = solution.model, solution.layout, False
    terms, grid = list(layout.terms), None if bins is None else bins.pooled().grid
    curves, hiding = dict[int, tuple[Smooth, Array, list[Array]]](), dict[int, Smooth]()
    for j, term in layout.smooths.items():
        cells, repairs = layout.cells[j], [r for r in solution.repairs if r.term == j]
        df = solution.component_df(j).sum()
        if (fineness := _fineness(term, cells.size, df, repairs)) > term.fineness:
            terms[j], changed = replace(term, fineness=fineness, pooled_in=None), True
            continue
        if len(term.domain.axes) > 1:
            continue
        own, domain = term.edges if grid is None else grid.edges, term.domain
        if own is None or domain.axes[0].distinct <= len(edges := own[0]):
            continue
        curves[j] = term, edges, [_crowded(cells, edges, unresolved(edges, r)) for r in repairs]
        plain = domain.groups == 1 and domain.factor is None and not cells.predictor
        if first and plain and model.sums.n > _HIDING * len(edges):
            hiding[j] = term
    if hiding and bins is None:
        visit = partial(_residuals_in_pieces, hiding, solution.fitted, model.serial)
        for j, sums in model.total(visit).items():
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
