"""The random effects' variances, by the score."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array, whitening
from .solution import Solution


def with_variances(solution: Solution) -> Solution:
    """The random effects' variances at the greatest score, given the terms' priors.

    That is restricted maximum likelihood, within the bound on all amplitudes. A generalised or
    nonlinear model without curves has plain maximum likelihood, as in lme4 and nlme. A Cox model's
    baseline hazard is taken as known for it.
    """
    model, priors = solution.model, solution.priors()
    if model.effects is None:
        return solution
    equations, tables = model.uncoupled.extended(solution.repairs), model.effect_tables
    picks = np.eye(len(equations.moment))
    transform = np.hstack([picks[:, prior.columns] @ prior.transform for prior in priors])
    system = transform.T @ equations.gram @ transform
    system += np.diag(np.concatenate([prior.precision for prior in priors]))
    cross = model.with_effect_columns(solution.repairs, tables.by_term) @ transform
    moment, pull = equations.moment @ transform, np.zeros(len(cross))
    if (tilt := model.tilt) is not None:
        gathered = [own[None] for own in model.rows.gathered(tilt)]
        moment += model.with_effect_columns(solution.repairs, gathered)[0] @ transform
        pull = model.rows.main(tilt) @ model.effects.columns
    curved = any(grouping.parameters for grouping in model.effects.groupings)
    restricted = bool(model.layout.smooths) or (model.likelihood.family.linear and not curved)
    equations = equations if restricted else replace(equations, n=model.sums.n)

    def deviance(absorbed: Array) -> float:
        root = whitening(system - absorbed[:-2, :-2])
        explained = absorbed[-2, -2] - absorbed[-1, -1]  # the tilt enters only to first order
        explained += np.sum(((moment - absorbed[-2, :-2]) @ root) ** 2)
        return float(-2 * (equations.gain(explained) + restricted * np.log(root.diagonal()).sum()))

    effects = model.effects.tuned(
        tables.inner,
        np.c_[cross, tables.score + pull, pull],
        deviance,
        information=model.sums.weight / model.sums.n,
        largest=solution.largest,
    )
    return replace(solution, model=model.with_effects(effects))
