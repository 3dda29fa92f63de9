"""The automatic fit, from terms and rows to the solutions that its posterior averages."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..batches import Batches
from ..families.base import Family
from ..families.multi.base import MultiFamily
from ..records import Points
from ..terms.base import Term
from ..terms.cells import Cells
from ..terms.detail import Residuals
from ..terms.priors import PRIOR
from ..terms.random import Grouping
from ..terms.repairs import Repair
from ..terms.smooth import Smooth
from .clusters import without_clusters
from .effects import Effects
from .groups import if_unrelated, with_scales
from .iteration import FINE, ROUGH, averaged, converged, newton, overshoot, step_length
from .layout import Layout
from .multi import MultiExpansion
from .quantiles import for_any_shape
from .rivals import with_rivals
from .rows import Expansion
from .sandwich import Meat, between_clusters, inflated, under_variance
from .search import RepairSearch
from .serial import Serial, Timeline
from .sets import distinct, total_score
from .solution import Solution
from .variance import Variance, fit_variance
from .working import WorkingModel

_MANY = 4  # repairs, from which a finer basis is tried in their place
_FIRST_SHARE = 1 / 3  # the least that one round of them gains, of what all would
_INTERPOLATED = 1e-3  # the share of the dispersion below which a finer basis has left no error
_SEARCHES = 3  # for repairs, each at the working response that the last one left


class Request(NamedTuple):
    family: Family
    batches: Batches
    terms: Sequence[Term]
    known: Callable[[Points], Array]  # (m, 1) the start or a level
    groupings: Sequence[Grouping] = ()
    times: Timeline | None = None  # of serial errors
    variance: str = "constant"
    lone: bool = False  # the mean is one smooth term, and so cannot lack an interaction
    copies: int = 1  # sites for each bin, if the rows are such
    repairs: Sequence[Repair] = ()  # to begin from
    owners: Sequence[int] = ()  # each term's predictor, if the family has several
    classical: bool = False  # there is no smooth term, and the likelihood is to be maximised


class Solved(NamedTuple):
    solutions: list[Solution]  # with rival sets of repairs, the best first
    variance: Variance | None
    meat: Meat | None  # of the sandwich, if the weights are not one over the rows' covariance
    converged: bool


def _expansion(request: Request, family: Family, cells: tuple[Cells, ...]) -> Expansion:
    rows = request.batches.sample.rows
    known = rows.offset + request.known(rows.points)[:, 0]
    if not isinstance(family, MultiFamily):
        return Expansion(family.likelihood(rows).updated(known, 1), cells, request.known)
    likelihood = replace(
        family.likelihood(rows), copies=request.copies, classical=request.classical
    )
    return MultiExpansion.of(likelihood, cells, request.known, known)


def _held(request: Request) -> list[int]:
    """The smooth terms of a spread or a skew, which wait until the main predictor is fitted."""
    if not isinstance(family := request.family, MultiFamily):
        return []
    waits = [family.roles[k].shapes for k in request.owners]
    return [j for j, term in enumerate(request.terms) if waits[j] and isinstance(term, Smooth)]


def _begin(request: Request, family: Family) -> Solution:
    rows, serial, effects, held = request.batches.sample.rows, None, None, _held(request)
    terms = [
        replace(term, smooth=False, repairs=()) if j in held and isinstance(term, Smooth) else term
        for j, term in enumerate(request.terms)
    ]
    layout = Layout.of(terms, request.batches, request.owners)
    expansion = _expansion(request, family, layout.cells)
    if request.times is not None:
        serial = Serial.independent(request.times)
    if request.groupings:
        weight = expansion.at(request.batches.sample).weight
        effects = Effects.of(request.groupings, rows.points, weight.sum() / rows.count.sum())
    model = WorkingModel.of(request.batches, layout, expansion, serial, effects)
    return Solution.of(model, [repair for repair in request.repairs if repair.term not in held])


def _released(request: Request, solution: Solution) -> Solution:
    terms, held = enumerate(solution.layout.terms), _held(request)
    layout = solution.layout.with_terms([request.terms[j] if j in held else t for j, t in terms])
    settled = converged(averaged(solution.with_layout(layout)))
    # A bin's sites share its scatter, which would pass for fine detail in the variance.
    finer = _finer(settled) if request.copies == 1 else settled
    return settled if finer is settled else converged(finer)


def _smooth(request: Request) -> Solution:
    """Without repairs.

    A family's own parameters, and what clusters are worth, are first measured round a moderately
    smooth fit. Round a flat one, all the signal would pass for spread, and might stay hidden.
    """
    family = request.family
    first = family.first if isinstance(family, MultiFamily) else None
    solution = _begin(request, first or family.pilot or family)
    if first is not None:
        solution = newton(solution, ROUGH)
        likelihood = replace(solution.model.likelihood, family=family)
        solution = solution.expanded(about=solution.fitted, likelihood=likelihood)
    clustered = request.batches.sample.rows.cluster is not None
    if clustered or request.owners or solution.model.likelihood.family.params:
        solution = newton(solution, ROUGH if request.owners else FINE)
    if clustered:
        solution = inflated(converged(inflated(solution)))
    return converged(solution)


def _settled(search: RepairSearch, solution: Solution) -> Solution:
    """Converge, and search again as long as the repairs have changed the working model."""
    for done in range(_SEARCHES):
        before, solution = solution, converged(solution)
        if step_length(before) < 20 * ROUGH or done == _SEARCHES - 1:
            break
        solution = replace(search, refused={}, heard={}).improved(solution)
    return solution


def _searched(solution: Solution, noisy: WorkingModel | None, improved: bool) -> list[Solution]:
    """Distinct sets of repairs, the best first. The solution may be `improved` already."""
    if solution.exact:
        return [solution]
    search = RepairSearch.of(solution.model, noisy)
    first = solution if improved else search.improved(solution)
    best, *others = with_rivals(search, first)
    return [best if best is solution else _settled(search, best), *others]


def _finer(solution: Solution) -> Solution:
    """With finer bases, as long as a screen of the residuals proposes them and the score rises."""
    while not solution.exact:
        layout, terms = solution.layout, list(solution.layout.terms)
        for j, term in ((j, term) for j, term in layout.smooths.items() if term.smooth):
            sites, weight = layout.cells[j].sites, solution.model.tables.pair(j, j).diagonal()
            assert sites is not None
            residuals = Residuals(sites, solution.residual(j), weight)
            terms[j] = term.finer(residuals, solution.component_df(j))
        if all(new is old for new, old in zip(terms, layout.terms)):
            break
        trial = averaged(averaged(solution.with_layout(layout.with_terms(terms))))
        if not _is_better(trial, solution):
            break
        solution = trial
    return solution


def _is_better(finer: Solution, solution: Solution) -> bool:
    """A basis has half the prior probability of the one before it.

    Where the family fixes the dispersion, a fine basis would fit overdispersion. So it also has to
    be better with the dispersion left free.
    """
    if finer.scale < _INTERPOLATED * solution.scale and finer.df > 0.9 * max(
        c.size for c in finer.layout.cells
    ):
        return False  # through rows that are copies of each other, which shows nothing
    both = [finer, solution]
    dispersion, n = solution.model.dispersion or np.inf, solution.equations.n
    if finer.score > solution.score and solution.posterior.rss > dispersion * n:
        both = [averaged(replace(one, model=replace(one.model, dispersion=None))) for one in both]
    return bool(both[0].score - np.log(2) > both[1].score)


def _detailed(smooth: Solution) -> tuple[Solution, Solution | None]:
    """Clear repairs, then a finer basis for what they leave. Many may stand for fast waves.

    With the result comes the last solution that the search has finished with, if there is one.
    """
    if smooth.exact:
        return smooth, None
    search = RepairSearch.of(smooth.model)
    best, wavy = search.improved(smooth, rounds=1), smooth
    searched = best if abs(total_score(best) - smooth.score) < 1 else None
    if len(best.repairs) >= _MANY:
        wavy = _finer(smooth)
    # The first few repairs show whether more of them could do as well as the finer basis.
    likely = any(repair.gain > 0 for repair in best.repairs)
    if likely and _FIRST_SHARE * (wavy.score - smooth.score) <= best.score - smooth.score:
        searched = best = _settled(search, search.improved(best))
    if wavy is not smooth and wavy.model.rows is not best.model.rows:
        wavy = averaged(replace(wavy, model=best.model.with_layout(wavy.layout)))
    finer = wavy if wavy is not smooth and wavy.score > total_score(best) else _finer(best)
    return best if finer is best else converged(finer), searched


def _after_pilot(solution: Solution, family: Family, variance: Variance | None) -> Solution:
    """The family itself, from its pilot's fit. Its rows are one batch."""
    batch, fitted = solution.model.rows.batch, solution.fitted
    multiple = np.ones(len(solution.eta)) if variance is None else variance.weights.variance(batch)
    first = family.likelihood(batch.rows)
    likelihood, eta = first.after_pilot(solution.eta, np.sqrt(solution.scale * multiple))
    return solution.expanded(
        about=replace(fitted, rest=fitted.rest + eta - solution.eta),
        likelihood=likelihood.updated(eta, solution.spent),
        precision=variance and variance.weights,
    )


def _weighed(best: Solution, others: list[Solution], noisy: WorkingModel | None) -> list[Solution]:
    """The rival sets of repairs, scored in the final working model."""
    search, found = RepairSearch.of(best.model, noisy), [best]
    for one in others:
        if one.model.rows is not best.model.rows:
            one = search.improved(averaged(replace(one, model=best.model)), rounds=1, adding=False)
        found.append(replace(one, overshoot=overshoot(one)))
    return distinct(found)


def _misfit(request: Request) -> float:
    """What is added to each row's variance for its weight, as a share of the mean variance.

    A sum's mean is always somewhat wrong, and weights would move that misfit to the noisy rows. So
    unless weights are asked for, its variance enters only the bands, the tests and the repairs.
    """
    if request.variance == "local" or request.family.pilot is not None:
        return 0.0
    return PRIOR.misfit if request.lone else np.inf


def fit_model(request: Request) -> Solved:
    """Fit the smooth terms, their detail and the variance. Then search for rival repairs."""
    family, pilot, variance, noisy = request.family, request.family.pilot, None, None
    smooth, misfit = _smooth(request), _misfit(request)
    uneven = family.uneven and request.variance != "constant"
    smooth, scales = with_scales(smooth) if uneven and pilot is None else (smooth, 1.0)
    best, searched = _detailed(if_unrelated(smooth))
    if _held(request):
        best = _released(request, best)
    if uneven and not best.exact:
        if pilot is not None:
            tamed = best.model.likelihood.for_variance(best.eta)
            best = converged(best.expanded(about=best.fitted, likelihood=tamed))
        variance = fit_variance(best, scales, request.copies, request.variance == "local", misfit)
    if pilot is not None:
        best = converged(_after_pilot(best, family, variance))
        best, noisy = for_any_shape(best) if uneven else (best, None)
    elif variance is not None and (np.isfinite(variance.weights.misfit) or np.ndim(scales)):
        best = converged(best.expanded(precision=variance.weights))
    if variance is not None and misfit:
        noisy = best.expanded(precision=replace(variance.weights, squared=True)).model
    best, *others = _searched(best, noisy, improved=best is searched and noisy is None)
    if (fewer := without_clusters(best)) is not best:
        best, others = converged(_finer(converged(fewer))), []
        noisy = noisy and noisy.with_layout(best.layout)
    if (tilted := best.model.tilt is not None) or step_length(best) > FINE:
        best = converged(best, FINE, swept=not tilted)
    meat: Meat | None = None if noisy is None else partial(under_variance, noisy)
    meat = meat if request.batches.sample.rows.cluster is None else between_clusters
    return Solved(_weighed(best, others, noisy), variance, meat, step_length(best) < 10 * FINE)
