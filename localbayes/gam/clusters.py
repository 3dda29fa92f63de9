"""Repairs where the rows that share a value of x are duplicated, clustered or overdispersed.

Such rows agree with each other better than their means agree with any smooth curve. A curve that
follows those means leaves no trace of that in its residuals, and each mean that it misses would
pass for a repair. So the repairs are judged again with each cell as one row, and a free variance.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array, constant
from ..batches import Held
from ..families.gaussian import Gaussian
from ..records import Points, Rows
from ..terms.base import Term
from ..terms.cells import Cells
from ..terms.flat import INTERCEPT
from ..terms.repairs import Repair
from .iteration import converged
from .layout import Layout
from .rows import Expansion, Level
from .search import RepairSearch
from .solution import Solution
from .working import WorkingModel

_FOLLOWING = 0.15  # degrees of freedom for each cell, below which the residuals show any clusters


def _one_each(points: Points) -> Array:
    return np.arange(len(points))


def _by_cells(solution: Solution, j: int, term: Term, weight: Array) -> Solution:
    """A term in place of term j, fitted to its cells' partial residuals."""
    sites = solution.layout.cells[j].sites
    assert sites is not None
    information, ones = solution.model.tables.pair(j, j).diagonal(), constant(1.0, len(sites))
    means = solution.cells[j] + solution.residual(j) / np.maximum(information, 1e-300)
    rows = Rows(sites, means, weight, ones, constant(0.0, len(sites)))
    cells = INTERCEPT.cells(np.ones(1)), Cells(np.ones(len(sites)), _one_each, sites=sites)
    level, layout = Level(np.average(means, weights=weight)), Layout.at((INTERCEPT, term), cells)
    expansion = Expansion(Gaussian().likelihood(rows), cells, level)
    model = WorkingModel.of(Held.as_one(rows), layout, expansion, spread=solution.model.spread)
    return converged(Solution.of(model))


def _log_odds(ratio: float, degrees: float) -> float:
    """That a variance is free, given its estimate's `ratio` to the one assumed."""
    return float(degrees * (ratio - 1 - np.log(ratio)) - np.log(max(degrees, 1))) / 2 - 1


def _vetted(solution: Solution, j: int) -> list[Repair] | None:
    """Term j's repairs if its cells vary by more than their rows do, or else None."""
    weight = np.maximum(solution.model.tables.pair(j, j).diagonal(), 1e-300)
    own = tuple(replace(repair, term=1) for repair in solution.repairs if repair.term == j)
    found = _by_cells(solution, j, term := solution.layout.smooths[j], weight)
    found = RepairSearch.of(found.model).improved(replace(found, repairs=own), adding=False)
    ratio = max(found.scale / solution.scale, 1)
    if _log_odds(ratio, len(weight) - found.df) < 0:
        return None
    # A cell's variance is its rows' share, plus one that does not fall with their number.
    weight = ratio / (1 / weight + (ratio - 1) / weight.mean())
    found = _by_cells(solution, j, term.coarsest(), weight)
    found = RepairSearch.of(found.model).improved(found)
    unit = solution.scale / found.scale
    return [replace(one, term=j, precision=unit * one.precision) for one in found.repairs]


def without_clusters(solution: Solution) -> Solution:
    """Without the repairs that clusters explain. If there are no clusters, it is itself."""
    model = solution.model
    if model.serial is not None or model.tables.coupling is not None:
        return solution  # the rows' dependence is in the model
    for j in sorted({repair.term for repair in solution.repairs}):
        cells, own = model.layout.cells[j], [r for r in solution.repairs if r.term == j]
        df = solution.component_df(j).sum() + sum(1 + repair.placing for repair in own)
        pinned = model.dispersion is not None or cells.count.sum() > cells.size
        if pinned and df > _FOLLOWING * cells.size and (kept := _vetted(solution, j)) is not None:
            others = [repair for repair in solution.repairs if repair.term != j]
            solution = replace(solution, repairs=(*others, *kept))
    return solution
