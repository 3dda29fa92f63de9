"""The one loop of the fit: a sweep over the terms, then Newton's step, until the fit is still."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import methodcaller

import numpy as np

from .correlations import with_correlation
from .leverage import leverage_of
from .rows import Predictor
from .solution import Solution
from .spreads import with_variances
from .working import WorkingModel

ROUGH, FINE = 0.05, 1e-3  # the last move's squared length, in standard errors for each df
_ROUNDS = 60
_FAR, _DRIFT = 10.0, 0.3  # likewise: a step that a sweep waits for; steps that outdate one
_SWEEPS = 14  # after so many rounds the priors are held, and only Newton's steps go on
_TRUST = 0.4  # the share of a step's promised gain that the true likelihood may take back
_SLACK = 1e-4  # the share of the residual variance that out-of-date slopes in the bins may cause


def _taken_by_risk_sets(solution: Solution) -> float:
    """Of a step's weighted square. Were it left in, a step that loses would seem to gain."""
    model = solution.model
    if (coupling := model.tables.coupling) is None or model.effects is not None:
        return 0.0
    steps = (values - model.about.cells.get(j, 0) for j, values in solution.fitted.cells.items())
    return float(np.sum(sum(part @ step for part, step in zip(coupling.by_term, steps)) ** 2))


def _step(solution: Solution) -> tuple[float, float]:
    """Newton's step times the likelihood's gradient, and its weighted square."""
    model = solution.model
    if model.batches.whole:
        slope, square = model.rows.step(solution.fitted)
        return slope, max(square - _taken_by_risk_sets(solution), 0)
    tables, old = model.tables, model.about.cells
    steps = {j: values - old.get(j, 0) for j, values in solution.fitted.cells.items()}
    slope = square = 0.0
    for j, step in steps.items():
        pull = sum(tables.times(j, k, other) for k, other in steps.items())
        square += float(step @ pull)
        slope += float(step @ tables.scores[j] - np.sum(old.get(j, 0) * pull))
    return slope, square


def step_length(solution: Solution) -> float:
    """Of the next Newton step, in squared standard errors for each degree of freedom."""
    if solution.model.likelihood.quadratic:
        return 0.0
    return _step(solution)[1] / (max(solution.df, 1) * solution.scale)


def _moved(old: Solution, new: Solution) -> float:
    """Between two solutions of one working model, on the same scale."""
    change = new.posterior.coef - old.posterior.coef
    return float(change @ new.equations.gram @ change) / (max(new.df, 1) * new.scale)


def _widening(old: Solution, new: Solution) -> float:
    """The move of the random effects' variances, where the weights have yet to follow it."""
    if (model := new.model).effects is None or old.model.effects is None:
        return 0.0
    if model.tilt is None and not model.rows.several:  # where a variance has terms, they move too
        return 0.0
    return model.effects.moved(old.model.effects, model.sums.weight)


def _slack(solution: Solution) -> float:
    """The squared change of the fit inside its bins since the last pass, over the residuals'."""
    model, total = solution.model, 0.0
    for j, new in solution.fitted.inside.items():
        change, spread = new - model.about.inside.get(j, 0), model.layout.cells[j].spread
        assert spread is not None
        squares = ((change[:-1] * spread.T) ** 2).sum(axis=0) + change[-1] ** 2
        total += float(model.tables.pair(j, j).diagonal() @ squares)
    stale = len(solution.fitted.inside) > len(model.about.inside)
    return np.inf if stale else total / max(solution.posterior.rss, solution.equations.floor)


def _loss(model: WorkingModel, fitted: Predictor) -> float:
    return model.total(methodcaller("loss", fitted))


def _excess(change: float, slope: float, square: float, share: float = 1.0) -> float:
    """Of the true `change` in the loss over the working model's, for a share of Newton's step."""
    return change + share * (2 * slope - share * square)


def overshoot(solution: Solution) -> float:
    """The log likelihood that the working model promises at its fit, and the true one lacks."""
    if (model := solution.model).likelihood.quadratic:
        return 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        change = _loss(model, solution.fitted) - model.sums.loss
        lacking = _excess(change, *_step(solution)) / (2 * solution.scale)
    return float(np.clip(np.nan_to_num(lacking, nan=np.inf), 0, 1e6))


def _stepped(solution: Solution, refit: bool) -> Solution:
    """Expanded about a predictor as far along the step as the penalised likelihood rises.

    The step minimises the quadratic approximation plus a convex penalty. So a share a of it
    gains at least (2a - a^2) times its weighted square there, whatever the penalty is, and
    is safe if the true loss exceeds its approximation by less than that. If told to `refit`, the
    family's own parameters are estimated there.
    """
    model, (slope, square) = solution.model, _step(solution)
    share = model.rows.trusted(solution.fitted)
    likelihood, loss, ahead = model.likelihood, model.sums.loss, None
    # The loss of binned rows is too rough to judge a step that is well within a standard error.
    slack = solution.scale * (step_length(solution) < ROUGH)
    if model.rows.several:  # whose expected information may fall far short, so that steps swing
        slack *= ROUGH * bool(solution.fitted.inside)
    while True:
        about = model.about.towards(solution.fitted, share)
        with np.errstate(over="ignore", invalid="ignore"):
            # A step is seldom refused, so one pass makes the next tables and judges it too.
            if likelihood.family.pools and not model.batches.whole:
                ahead = solution.expanded(about=about)
            found = ahead.model.sums.loss if ahead else _loss(model, about)
        excess = _excess(found - loss, slope, square, share)
        gain = _TRUST * share * (2 - share) * square + 1e-11 * abs(loss)
        if excess <= gain + slack or not share >= 1e-6:
            break
        # To the least of the parabola that has the true loss there.
        share = float(
            np.nan_to_num(
                np.clip(square / (square + excess / share**2), share / 2, 0.9 * share),
                nan=share / 2,
            )
        )
    if ahead is not None:
        return ahead
    leverage = model.rows.expansion.leverage
    if refit:
        leverage = leverage and leverage_of(solution)
        eta, df = model.rows.predictor(about), solution.spent
        if model.batches.whole:
            likelihood = likelihood.updated(eta, df)
        else:
            likelihood = likelihood.updated_over(partial(model.at_predictor, about), eta, df)
    return solution.expanded(about=about, likelihood=likelihood, leverage=leverage)


def newton(
    solution: Solution, tolerance: float = FINE, sound: Callable[[Solution], bool] = bool
) -> Solution:
    """Newton's steps alone, under the priors as they are, while the working model is `sound`."""
    for _ in range(_ROUNDS):
        if not sound(solution) or step_length(solution) < tolerance:
            break
        solution = _stepped(solution, refit=True)
    return solution


def averaged(solution: Solution) -> Solution:
    """One sweep over all that has a prior: the components, the effects' variances, and phi."""
    solution = solution.rescaled()
    if solution.model.serial is not None:
        return with_correlation(
            with_variances(solution), scan=None in solution.averages or not solution.averages
        )
    return with_variances(solution).swept()


def converged(solution: Solution, tolerance: float = ROUGH, swept: bool = False) -> Solution:
    """Sweep and step, until the fit moves by far less than its standard error.

    A sweep costs more than a step. It waits until the steps are short, and is repeated only if it
    moved the fit or they have. The solution may have been `swept` already.
    """
    quadratic, still, drift, scale = solution.model.likelihood.quadratic, swept, 0.0, solution.scale
    for done in range(_ROUNDS):
        stale = not still or drift > _DRIFT or abs(np.log(solution.scale / scale)) > 0.2
        if stale and done < _SWEEPS and (done > 1 or step_length(solution) < _FAR):
            before, solution = solution, averaged(solution)
            still = _moved(before, solution) < max(tolerance, ROUGH)
            still &= _widening(before, solution) < tolerance
            still &= not (quadratic and None in before.averages)
            scale, drift = before.scale, 0.0
            stale = not still or abs(np.log(solution.scale / scale)) > 0.2
        settled = not stale or done >= _SWEEPS
        if not quadratic:
            if (length := step_length(solution)) < tolerance and settled and done:
                break
            solution, drift = _stepped(solution, refit=done < _SWEEPS), drift + length
        elif _slack(solution) > _SLACK:
            solution = replace(solution, model=solution.model.recentred(solution.fitted))
            drift = np.inf
        elif settled:
            break
    return solution
