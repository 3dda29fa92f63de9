"""A quantile whose errors change their shape, as they do beside a heap at zero.

The fit assumes one shape, and so one density of the standard errors at the curve. Each row gives
an estimate of that density, and the model of the variance tells whether those change.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ..arrays import Array, constant
from ..batches import Batch, Held
from ..families.quantile import CheckLoss
from ..records import Rows
from .iteration import converged
from .solution import Solution
from .variance import Sizes
from .working import WorkingModel

_SPARSEST = 0.1  # the least density that a band allows for, over the mean one


def _densities(solution: Solution) -> Sizes:
    """Each row's estimate, over their mean."""
    likelihood, rows = solution.model.likelihood, solution.model.rows.batch.rows
    assert isinstance(likelihood, CheckLoss)
    values, size = likelihood.densities(solution.eta), len(rows.y)
    values = values / np.average(values, weights=rows.count) + _SPARSEST**2
    own = Rows(rows.points, values, constant(1.0, size), rows.count, constant(0.0, size))
    return Sizes.of(solution, Held.as_one(own))


def _given(values: Array, batch: Batch) -> Array:
    return values


def for_any_shape(solution: Solution) -> tuple[Solution, WorkingModel | None]:
    """Fitted without that assumption if it fails, and then a noisy model for the sandwich.

    The densities widen the band and give no weights, since a curve that has missed the rows would
    find them sparse there, and so miss them by more.
    """
    likelihood = solution.model.likelihood
    if not isinstance(likelihood, CheckLoss) or not _densities(solution).strength():
        return solution, None
    likelihood = likelihood.untilted().updated(solution.eta, solution.spent)
    solution = converged(solution.expanded(about=solution.fitted, likelihood=likelihood))
    density = np.clip(np.exp(_densities(solution).fit().eta), _SPARSEST, 1)
    precision = partial(_given, solution.model.rows.precision / density**2)
    return solution, solution.expanded(precision=precision).model
