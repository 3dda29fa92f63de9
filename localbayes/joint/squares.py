"""The squared residuals of a fit, and the evidence in them that the variance changes with x."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.special import chdtrc

from ..arrays import Array, constant, is_constant, ramp
from ..batches import Batch, Batches
from ..records import Rows
from ..terms.smooth import Smooth
from .layout import Laid, Layout
from .predictor import Predictor
from .serial import Serial
from .state import State
from .visits import Approximation, Linearised, Placed, Placing

_EVIDENCE = (2.0, 3.3)  # -log10 p, over which a changing variance fades in
_MATERIAL = (0.02, 0.05)  # the same for the standard deviation of its log, with very many rows
LEAST = 1e-4  # variance, as a share of the overall one
Leverage = Callable[[Linearised], Array]


def _even(share: float, own: Array | float, rows: Linearised) -> Array:
    count = rows.batch.rows.count
    return share * (count[:1] if is_constant(count, 1) else count) + own


def _exact(cells: list[Array], rows: Linearised) -> Array:
    loadings = sum(m.spread(values) for m, values in zip(rows.placed.maps, cells))
    return rows.weight * np.einsum("ij,ij->i", loadings, loadings)


def _leverage(state: State) -> Leverage:
    df, effects, n = state.df + state.effects_df, state.problem.effects, state.normal.n
    if effects and state.integrated and len(effects.groupings) == 1 and not state.problem.serial:
        # A random slope takes more of the noise at the ends of its range than in the middle.
        loadings = effects.columns @ state.integrated.root.T
        own = state.rows.weight * loadings.multiply(loadings).sum(axis=1)
        return partial(_even, state.df / n, own * state.effects_df / max(own.sum(), 1e-300))
    if n > 100 * df or state.integrated or state.problem.serial:
        return partial(_even, df / n, 0.0)  # its variation is too slight, or too costly, to matter
    root, layout = state.solved.root, state.layout
    cells = [laid.basis.times(root[own]) for laid, own in zip(layout.laid, layout.slices)]
    for repair, loading in zip(state.repairs, root[layout.size :]):
        cells[repair.track.term] += np.outer(state.equations.values(repair), loading)
    return partial(_exact, cells)


def _squares(
    approximation: Approximation,
    fitted: Predictor,
    leverage: Leverage,
    serial: Serial | None,
    batch: Batch,
) -> Rows:
    working, count = Linearised.of(approximation, batch), batch.rows.count
    errors = np.sqrt(working.weight) * working.residual(fitted)
    errors = errors if serial is None else serial.innovations(errors)
    rss, spent = errors**2 / working.precision, leverage(working)
    if batch.rows.scatter is None and len(spent) == 1 and is_constant(count, 1):
        dof = max(1 - spent[0], 0.1)  # the same for all, which then takes no memory
        half, zero = constant(dof / 2, len(rss)), constant(0.0, len(rss))
        return Rows(batch.rows.points, rss / dof, half, count, zero)
    if batch.rows.scatter is None:
        dof = np.maximum(count - spent, 0.1 * count)
    else:
        # Where many rows share a site, their own scatter is enough, and cannot be misfit.
        trust = np.minimum(5 / count, 1) ** 2
        rss = trust * rss + batch.rows.scatter
        dof, count = np.maximum(count - 1 + trust * (1 - spent), 0.1 * count), np.ones(len(rss))
    return Rows(batch.rows.points, rss / dof, dof / 2 / count, count, constant(0.0, len(dof)))


def _totals(batch: Batch) -> Array:
    return 2 * np.array([np.sum(batch.rows.mass * batch.rows.y), batch.rows.mass.sum()])


def _relative(overall: float, batch: Batch) -> Rows:
    rows = batch.rows
    return Rows(rows.points, rows.y / overall + LEAST, rows.weight, rows.count, rows.offset)


def mean_squares(state: State) -> Batches:
    """Each row's residual mean square over the overall one, weighted by half its freedom."""
    own = state.rows.approximation, state.fitted, _leverage(state), state.problem.serial
    squares = state.problem.batches.mapped(partial(_squares, *own))
    rss, dof = squares.total(_totals)
    return squares.mapped(partial(_relative, max(rss, state.normal.floor) / dof))


def _explained(laid: Laid, weight: Array, score: Array, waves: int) -> tuple[float, int]:
    """By groups and slow waves along one term's covariates: a sum of squares, and its freedom."""
    assert isinstance(laid.term, Smooth) and laid.sites is not None
    sites = laid.sites
    columns = [sites.group[:, None] == np.unique(sites.group)]
    for axis, x in zip(laid.term.domain.axes, sites.x.T):
        angle = np.pi * np.outer(np.interp(x, axis.values, axis.shares), np.arange(1, waves + 1))
        columns += [np.cos(2 * angle), np.sin(2 * angle)] if axis.period else [np.cos(angle)]
    design = np.hstack(columns) * 1.0
    moment = score @ design
    coef, _, rank, _ = np.linalg.lstsq((design.T * weight) @ design, moment, rcond=1e-12)
    return float(coef @ moment), max(int(rank) - 1, 1)


def _roots(placing: Placing, terms: Sequence[int], batch: Batch) -> tuple[dict[int, Array], Array]:
    """The weights and weighted cube roots: by cell, and in all with their squares and the rows."""
    rows, maps = batch.rows, Placed(placing, batch).maps
    weight = 9 * rows.mass
    # Leverage scales a squared residual down, but leaves it a whole degree of freedom.
    roots = np.cbrt(rows.y) + 2 / (9 * np.ceil(2 * rows.weight - 1e-9)) - 1
    score = weight * roots
    by_cell = {j: np.array([maps[j].total(weight), maps[j].total(score)]) for j in terms}
    return by_cell, np.array([weight.sum(), score.sum(), score @ roots, rows.count.sum()])


def evidence(squares: Batches, layout: Layout, copies: int) -> float:
    """From 0 to 1 as a test of constant variance goes from doubt to certainty.

    It regresses cube roots of the mean squares, which are nearly normal, on slow waves.
    """
    terms = [j for j, laid in enumerate(layout.laid) if laid.sites is not None]
    by_cell, (mass, first, second, rows) = squares.total(partial(_roots, layout.placing, terms))
    total, n, pvalues, spread = second - first**2 / mass, rows / copies, [], 0.0
    for j, (weight, score) in by_cell.items():
        sums = weight, score - weight * first / mass
        for explained, rank in (_explained(layout.laid[j], *sums, waves) for waves in (1, 4)):
            noise = (total - explained + 15) / (n - rank + 9)  # drawn towards that of normal errors
            pvalues.append(chdtrc(rank, max(explained, 0) / noise))
            spread = max(spread, 3 * np.sqrt(max(explained, 0) / mass))
    return ramp(spread, *_MATERIAL) * ramp(
        -np.log10(max(len(pvalues) * min(pvalues), 1e-300)), *_EVIDENCE
    )
