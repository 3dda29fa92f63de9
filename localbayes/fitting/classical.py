"""The last steps of a fit that has no local term in any predictor: to the very maximum."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import independent
from ..families.multi.base import MultiLikelihood
from ..families.pearson import Pearson
from ..gam.fit import Solved
from ..gam.iteration import FINE, converged, newton, step_length
from ..gam.solution import Solution
from .plan import Job

# A last step's squared length in standard errors: at a maximum, and on the way to infinity.
_EXACT, _STALLED = 1e-16, 1e-10


def _is_concave(solution: Solution) -> bool:
    """Is its information positive? The solver would raise its diagonal until it was."""
    own = solution.model.flat.columns
    return bool(independent(solution.equations.gram[own][:, own], tolerance=0).all())


def _by_observed(solution: Solution, likelihood: MultiLikelihood) -> Solution:
    """The observed information reaches a maximum in a few steps, as the expected may not."""
    with np.errstate(invalid="ignore"):  # a level's information may be negative
        found = solution.expanded(likelihood=replace(likelihood, observed=True))
        found = newton(found, _EXACT, _is_concave)
    if not _is_concave(found):
        return converged(solution, _EXACT)
    return found.expanded(likelihood=likelihood) if likelihood.family.orthogonal else found


def at_maximum(job: Job, solved: Solved) -> Solved:
    """For independent rows, with Pearson's own unweighted dispersion."""
    solution, own = solved.solutions[0], solved.solutions[0].model.likelihood
    restricted = solution.model.rows.expansion.leverage is not None or bool(job.groupings)
    if isinstance(own, MultiLikelihood) and not (restricted or job.separated):
        solution = _by_observed(solution, own)
    else:
        solution = converged(solution, _EXACT)
    if isinstance(misfit := solution.model.sums.misfit, Pearson) and not job.dependent:
        dispersion = max(misfit.squares.sum() / (misfit.count.sum() - solution.df), 1e-12)
        solution = replace(solution, model=replace(solution.model, dispersion=dispersion))
    tolerance = FINE if job.family.linear or job.dependent or job.separated else _STALLED
    return solved._replace(solutions=[solution], converged=step_length(solution) < tolerance)
