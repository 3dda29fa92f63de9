"""Newton's step for a likelihood that is not quadratic: how long it is, and how far it is safe."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..arrays import Array
from ..families.base import Likelihood
from .state import State

_TRUST = 0.9  # the share of a step's promised gain that the true likelihood may take back


def _promise(state: State) -> tuple[float, float]:
    """The step times the score, and its weighted square. Batches are not visited for them."""
    if state.problem.batches.whole:
        rows = state.rows
        step = state.eta - rows.known - rows.eta
        weighted = rows.weight * step
        return float(weighted @ (rows.z - rows.eta)), float(weighted @ step)
    tables, old, new = state.equations.tables, state.problem.about, state.fitted
    steps = {j: values - old.cells.get(j, 0) for j, values in new.cells.items()}
    slope = square = 0.0
    for j, step in steps.items():
        pull = sum(tables.times(j, k, other) for k, other in steps.items())
        square += float(step @ pull)
        slope += float(step @ tables.scores[j] - np.sum(old.cells.get(j, 0) * pull))
    return slope, square


def movement(state: State) -> float:
    """The squared length of the step, in standard errors for each degree of freedom."""
    return _promise(state)[1] / (max(state.df, 1) * state.scale)


def slack_in_bins(state: State) -> float:
    """The squared change of the fit inside its bins since the last visit, over the residuals'."""
    total, old = 0.0, state.problem.about.inside
    for j, new in state.fitted.inside.items():
        spread, change = (
            state.layout.laid[j].cells.spread,
            new.plus(old[j], -1) if j in old else new,
        )
        assert spread is not None
        squares = ((change.slopes * spread.T) ** 2).sum(axis=0) + change.bend**2
        total += float(state.equations.tables.pair(j, j).diagonal() @ squares)
    return total / max(state.solved.rss, state.normal.floor)


def _loss(likelihood: Likelihood, eta: Array) -> float:
    return likelihood.loss(eta)


def stepped(state: State, refit: bool) -> State:
    """The fit about a predictor as far along the step as the penalised likelihood rises.

    The step minimises the quadratic approximation plus a convex penalty. So a share a of it
    gains at least (2a - a^2) times its weighted square there, whatever the penalty is, and
    is safe if the true loss exceeds its approximation by less than that. If told to `refit`, the
    family's own parameters are estimated there.
    """
    problem, loss, share = state.problem, state.posed.sums.loss, 1.0
    slope, square = _promise(state)
    likelihood, ahead = problem.likelihood, None
    while True:
        about = problem.about.towards(state.fitted, share)
        with np.errstate(over="ignore", invalid="ignore"):
            # A step is seldom refused, so one visit makes the next tables and judges it too.
            if likelihood.family.pools and not problem.batches.whole:
                ahead = state.changed(about=about)
            found = ahead.posed.sums.loss if ahead else state.posed.visit(about, _loss)
        excess = found - loss + share * (2 * slope - share * square)
        if excess <= _TRUST * share * (2 - share) * square + 1e-11 * abs(loss) or share < 1e-6:
            break
        share /= 2
    if ahead is not None:
        return ahead
    if refit:
        eta, df = state.rows.predictor(about), state.df + state.effects_df
        if problem.batches.whole:
            likelihood = likelihood.updated(eta, df)
        else:
            likelihood = likelihood.updated_over(partial(state.posed.visit, about), eta, df)
    return state.changed(about=about, likelihood=likelihood)
