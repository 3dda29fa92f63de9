"""The one loop that settles a likelihood, and the two ways in which a fit gains detail."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..terms.detail import unevenness
from ..terms.shapes import Track
from ..terms.smooth import Smooth
from .dependence import with_correlation, with_variances
from .lanes import FEWEST_CELLS, Lane
from .layout import Laid, Layout
from .noise import CellNoise, cell_noise
from .problem import Posed
from .search import RepairSearch
from .state import State
from .steps import movement, slack_in_bins, stepped

_EVEN = 1.2  # the unevenness up to which misfit counts as being everywhere
_FULL = 0.7  # the share of a basis that a fit can use before the knots hold it back
# The share of the residual variance that is due to out-of-date slopes inside the bins: beyond the
# first they are renewed, and beyond the second the priors too. Its root is in standard errors.
_SLACK = (1e-4, 0.01)
_LINK_RANGE = 4.0  # the size of a large repair on the log or logit scale


def _moved(old: State, new: State) -> float:
    """Between two fits to the same equations, on the scale of `State.movement`."""
    change = new.solved.coef - old.solved.coef
    return float(change @ new.normal.gram @ change) / (max(new.df, 1) * new.scale)


def settle(state: State, effort: str, tolerance: float, rounds: int) -> State:
    """Estimate the priors and take a safe step, until the fit moves by far less than its error.

    The `effort` is 'quick', 'full', or 'none' to hold the priors and all else as they are.
    """
    problem = state.problem
    dependent = problem.serial is not None or problem.effects is not None
    alone = sum(isinstance(term, Smooth) for term in state.layout.terms) == 1 and not dependent
    for done in range(rounds):
        before = state
        if effort != "none":
            state = state.averaged(quick=effort == "quick")
            state = with_correlation(with_variances(state))
        if state.problem.likelihood.quadratic:
            still = alone or effort == "none" or _moved(before, state) < tolerance
            slack = slack_in_bins(state)
            if slack > _SLACK[0] or len(state.fitted.inside) > len(state.problem.about.inside):
                state = replace(state, posed=state.posed.about(state.fitted))
            if still and slack < _SLACK[1]:
                break
        elif (done or effort == "none") and movement(state) < tolerance:
            break
        else:
            state = stepped(state, refit=effort != "none")
    return state


def residual_score(state: State, j: int) -> Array:
    tables = state.equations.tables
    return tables.score(j) - sum(tables.times(j, k, v) for k, v in enumerate(state.cells))


def with_layout(state: State, layout: Layout) -> State:
    """The same fit, with richer bases at the same cells. A term that has grown begins afresh."""
    averages = tuple(
        found if new.size == old.size else None
        for found, old, new in zip(state.averages, state.layout.laid, layout.laid)
    )
    problem, df = replace(state.problem, layout=layout), state.df + state.effects_df
    posed = Posed.of(problem, df, state.posed.sums)
    recipes = layout.recipes(posed.bare.normal.gram)
    return replace(state, posed=posed, averages=averages, recipes=recipes)


def with_finer_bases(state: State, everywhere: bool) -> State:
    """Give each smooth term the detail that its residuals ask for, perhaps only `everywhere`."""
    if state.solved.rss < 1e3 * state.normal.floor:
        return state
    laid = list(state.layout.laid)
    for j, old in enumerate(laid):
        if isinstance(old.term, Smooth) and old.sites is not None:
            information = state.equations.tables.pair(j, j).diagonal()
            score = residual_score(state, j)
            if everywhere and unevenness(score / np.sqrt(information + 1e-300)) > _EVEN:
                continue
            term = old.term.finer(old.sites, score, information, state.scale)
            if term is old.term and state.solved.learnt[j] > _FULL * old.size:
                term = term.doubled()
            laid[j] = old if term is old.term else Laid(term, old.cells)
    if all(new is old for new, old in zip(laid, state.layout.laid)):
        return state
    return with_layout(state, Layout(tuple(laid))).averaged(quick=True)


def _lanes(state: State, noise: dict[int, CellNoise]) -> list[Lane]:
    lanes = []
    for j, cells in noise.items():
        laid = state.layout.laid[j]
        assert isinstance(laid.term, Smooth) and laid.sites is not None
        domain = laid.term.domain
        for group in range(domain.groups) if domain.groups > 1 else [None]:
            share = 1 / (len(noise) * domain.groups)
            lanes.append(
                Lane.of(
                    Track(j, domain, group), laid.sites, cells.count, share, laid.term.departure
                )
            )
    return [lane for lane in lanes if len(lane.cells) >= FEWEST_CELLS]


def _rival(state: State, j: int) -> Array:
    """The term's columns as its average has them, scaled to unit prior variance.

    What that leaves free gets the variance that its largest coefficient suggests.
    """
    found = state.averages[j]
    assert found is not None
    transform, precision = found.seen
    if len(found.solutions) == 1:  # the plain ladder holds it
        return transform[:, :0]
    coef = state.alone(j, state.penalties(seen=True))[0].moment @ transform
    return transform * np.sqrt(
        np.minimum(1 / precision, 1 + np.max(coef**2, initial=0) / state.scale)
    )


def with_repairs(state: State) -> State:
    """Search every curve, and every surface of two covariates, for where it fails."""
    if state.solved.rss < 1e3 * state.normal.floor:
        return state
    searched = [
        j
        for j, laid in enumerate(state.layout.laid)
        if isinstance(laid.term, Smooth)
        and len(laid.term.domain.axes) <= 2
        and laid.cells.size >= FEWEST_CELLS
        and state.averages[j] is not None
    ]
    if not searched:
        return state
    noise, spread = cell_noise(state, searched)
    smooth = replace(state, repairs=()).averaged() if state.repairs else state
    linear = state.problem.likelihood.family.linear
    search = RepairSearch(
        equations=state.equations,
        penalties=state.penalties(seen=True)[: len(state.recipes)],
        lanes=_lanes(state, noise),
        plain={j: state.recipes[j][0] for j in noise},
        rivals={j: _rival(smooth, j) for j in noise},
        noise=noise,
        largest=spread if linear else _LINK_RANGE,
    )
    repairs = tuple(search.run(list(state.repairs)))
    return replace(state, repairs=repairs) if repairs or state.repairs else state
