"""The automatic fit, from terms and rows to a settled state."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..batches import Batches
from ..families.base import Family
from ..records import Points
from ..terms.base import Term
from ..terms.random import Grouping
from .effects import Effects
from .equations import Repair
from .layout import Layout
from .problem import Problem
from .serial import Serial
from .settling import settle, with_finer_bases, with_repairs
from .squares import evidence, mean_squares
from .state import State
from .steps import movement
from .variance import Weighting, fit_variance, mean_of

_SETTLED = 1e-3  # the last step's squared length, in standard errors for each degree of freedom


class Request(NamedTuple):
    family: Family
    batches: Batches
    terms: Sequence[Term]
    known: Callable[[Points], Array]  # (m, 1) the start or a level
    groupings: Sequence[Grouping] = ()
    variance: str = "constant"
    copies: int = 1  # sites for each bin, if the rows are such
    repairs: tuple[Repair, ...] | None = None  # from a fit of the same terms to coarser bins


class Settled(NamedTuple):
    state: State
    weighting: Weighting | None
    converged: bool


def _begin(request: Request, family: Family) -> State:
    rows, serial, effects = request.batches.sample.rows, None, None
    known = rows.offset + request.known(rows.points)[:, 0]
    likelihood = family.likelihood(rows).updated(known, 1)
    if rows.clock is not None and rows.series is not None:
        serial = Serial.of(rows.clock, rows.series)
    if request.groupings:
        weight = likelihood.derivatives(known)[1]
        effects = Effects.of(request.groupings, rows.points, weight.sum() / rows.count.sum())
    layout = Layout.of(request.terms, request.batches)
    # Serial errors are judged by the steps between rows, of which the tables know only the bins'.
    problem = Problem(
        request.batches, likelihood, layout, request.known, serial, effects, inside_bins=not serial
    )
    return replace(State.of(problem), repairs=request.repairs or ())


def _average(state: State) -> State:
    return settle(state, "full", 0.1, 6)


def _repaired(state: State) -> State:
    """Search for repairs, and again as long as the fit with them may change what is found."""
    for _ in range(3):
        before, state = state.repairs, with_repairs(state)
        if not (before or state.repairs):
            break
        state = _average(state)
        problem, found = (
            state.problem,
            [sum(r.probability for r in s) for s in (before, state.repairs)],
        )
        if (problem.likelihood.quadratic and problem.serial is None) or abs(
            found[1] - found[0]
        ) < 0.5:
            break
    return state


def _enriched(state: State, everywhere: bool) -> State:
    for _ in range(3):
        finer = with_finer_bases(state, everywhere)
        if finer is state:
            break
        state = _average(finer)
    return state


def _schwarz(state: State) -> float:
    return float(
        state.normal.misfit(np.array(state.solved.rss)) + np.log(state.normal.n) * state.df
    )


def _detailed(state: State) -> State:
    """Repairs, then a richer basis for what they leave.

    Misfit that is everywhere could be either many repairs or fast waves, so both are tried.
    """
    if not state.problem.likelihood.quadratic or len(state.recipes) > 2 or state.problem.serial:
        state = settle(state, "quick", 0.3, 30)
    plain = _average(state)
    state, wavy = _repaired(plain), _enriched(plain, everywhere=True)
    if wavy is not plain and (len(state.repairs) < 2 or _schwarz(wavy) < _schwarz(state)):
        return _repaired(wavy)
    richer = _enriched(state, everywhere=False)
    return state if richer is state else _repaired(richer)


def _weighted(state: State, request: Request) -> tuple[State, Weighting | None]:
    """Let sigma change with x, if asked to or on evidence, and settle it with the repairs."""
    if request.variance == "constant" or state.solved.rss < 1e3 * state.normal.floor:
        return state, None
    squares, weighting = mean_squares(state), None
    strength = (
        1.0 if request.variance == "local" else evidence(squares, state.layout, request.copies)
    )
    for again in range(2 if strength else 0):
        weighting = fit_variance(
            state, mean_squares(state) if again else squares, strength, request.copies
        )
        state = _average(state.changed(precision=weighting.precision, ratio=weighting.ratio))
        state = state if again else _repaired(state)
    return state, weighting


def _after_pilot(
    state: State, family: Family, weighting: Weighting | None
) -> tuple[State, Weighting | None]:
    """The family itself, from its pilot's fit. Its rows are one batch."""
    batch = state.rows.batch
    variance = np.ones(len(state.eta)) if weighting is None else weighting.variance(batch)
    spread = np.sqrt(state.scale * variance)
    likelihood, eta = family.likelihood(batch.rows).after_pilot(state.eta, spread)
    if weighting is not None:
        typical = mean_of(state, weighting.variance)
        weighting = weighting._replace(
            precision=weighting.variance.to_the(-1, typical), implied=typical
        )
    rest = 0 if state.fitted.rest is None else state.fitted.rest
    state = state.changed(
        about=replace(state.fitted, rest=eta - state.eta + rest),
        likelihood=likelihood.updated(eta, state.df + state.effects_df),
        precision=weighting and weighting.precision,
        ratio=None,
    )
    return _repaired(settle(state, "full", 0.01, 12)), weighting


def fit_joint(request: Request) -> Settled:
    family, pilot = request.family, request.family.pilot
    state, weighting = _detailed(_begin(request, pilot or family)), None
    if family.uneven:
        if pilot is not None:
            tamed = state.problem.likelihood.for_variance(state.eta)
            state = _average(state.changed(about=state.fitted, likelihood=tamed))
        state, weighting = _weighted(state, request)
    if pilot is not None:
        state, weighting = _after_pilot(state, family, weighting)
    state = settle(state, "none", _SETTLED, 60)
    converged = state.problem.likelihood.quadratic or movement(state) < _SETTLED
    return Settled(state, weighting, converged)
