"""How much of each row's error the main predictor takes, and so hides from the dispersion."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..arrays import Array, is_constant
from .rows import WorkingRows
from .solution import Columns, Solution

Leverage = Callable[[WorkingRows], Array]  # of all the copies of each row


def _even(share: float, own: Array | float, rows: WorkingRows) -> Array:
    count = rows.batch.rows.count
    return share * (count[:1] if is_constant(count, 1) else count) + own


def _exact(columns: Columns, root: Array, rows: WorkingRows) -> Array:
    return rows.weight * sum(np.einsum("ij,ij->i", own, own) for own in columns.times(rows, root))


def _main_df(solution: Solution) -> float:
    """Without the random effects'."""
    layout, rows = solution.layout, solution.model.rows
    if not rows.several:
        return solution.df
    terms = [j for j, cells in enumerate(layout.cells) if not cells.predictor]
    flat = np.count_nonzero(layout.owners[solution.model.flat.columns] == 0)
    repairs = sum(1 + repair.placing for repair in solution.repairs if repair.term in terms)
    return float(sum(solution.component_df(j).sum() for j in terms) + flat + repairs)


def leverage_of(solution: Solution) -> Leverage:
    model, df, n = solution.model, _main_df(solution), solution.model.sums.n
    if model.effects and len(model.effects.groupings) == 1 and not model.serial:
        # A random slope takes more of the noise at the ends of its range than in the middle.
        own = model.rows.weight * model.effects_variance
        return partial(_even, df / n, own * solution.effects_df / max(own.sum(), 1e-300))
    df += solution.effects_df
    if model.effects or model.serial or (n > 100 * df and solution.layout.smooths):
        return partial(_even, df / n, 0.0)  # its variation is too slight, or too costly, to matter
    return partial(_exact, solution.columns, solution.posterior.root)
