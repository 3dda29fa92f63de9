"""Rival starts for the search, which find the features that a smooth term or phi has hidden.

A smooth term that has bent towards a feature leaves little of it to find. So repairs are also
added where that term is held evenly smooth, or straight. Every set on the way is scored with the
term, and phi, averaged anew.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from ..limits import REPAIRS
from ..terms.curve import INTERVALS, SmoothCurve
from ..terms.repairs import KIND_NAMES, KINDS, Repair
from .background import Background
from .correlations import with_correlation
from .mixture import Average
from .normal import NormalPrior
from .placement import placed
from .search import RepairSearch, grids_like
from .serial import Serial
from .sets import differences, distinct, rescored, total_score
from .solution import Solution
from .tracks import JUMP, KINK

_ROUNDS = 8  # in which a rival's last repairs are placed again
_PAST_THE_BEST = 2  # repairs that a rival adds after its score stops rising: two kinks may pay
_WITHIN_REACH = 6.0  # below the best score: a set that is worth keeping
_LOST = 18.0  # likewise: one that is beyond help
_FEW = 4  # repairs, up to which a set is also compared with having none
_CHEAPEST = 5.0  # the least that a repair's kind, place and size cost in the score
_FOR_PHI = 40.0  # the score that a rival with phi = 0 may spend on repairs in its place
_HIDING_PHI = 0.3  # from which that rival is tried
_WIGGLY = INTERVALS / 3  # degrees of freedom
_BENT = (1.5, 6.0)  # likewise: a curve that is no line, and has about one bend
_STIFFER = 5.0  # the prior precision of an evenly smooth rival, over what the data choose


def _may_be_hiding(solution: Solution, j: int) -> bool:
    """The quick screen for rivals: is term j more likely than not to be other than evenly smooth?

    A smooth term that has bent round a feature has had to take an uneven shape. One that has a
    repair may have only part of a feature in it, and a wiggly curve may be so for a few.
    """
    if (
        isinstance(solution.layout.terms[j], SmoothCurve)
        and sum(solution.component_df(j)) > _WIGGLY
    ):
        return True
    even = np.prod([1 - repair.probability for repair in solution.repairs if repair.term == j])
    for k in solution.layout.components_in(j):
        found = solution.averages[k]
        assert found is not None
        even *= 1 - found.weight[found.uneven].sum()
    return bool(even < 0.5 or not solution.layout.components_in(j))


def _shortfall(rival: Background, solution: Solution) -> float:
    """How much worse a rival fits the rows than a solution does, in log likelihood."""
    misfit = solution.equations.misfit
    apart = misfit(rival.equations.total) - misfit(solution.posterior.total)
    return float(apart + rival.model.logdet - solution.model.logdet) / 2


def _is_new(trial: Solution, found: Sequence[Solution]) -> bool:
    """A repair whose place is vague overlaps any other, so a better score also counts as new."""
    return all(differences(trial, one) or trial.score > one.score + 1 for one in found)


def _next(
    search: RepairSearch, background: Background, j: int, kinds: Sequence[int] | None, least: float
) -> Repair | None:
    """Term j's most promising repair, of any kind or of some, if it promises the `least`."""
    found = [
        (track, proposal)
        for track in search.tracks
        if track.term == j
        for proposal in islice(search.proposals(background, track, kinds or track.kinds, True), 1)
        if proposal.promise > least
    ]
    if not found:
        return None
    track, proposal = max(found, key=lambda pair: pair[1].promise)
    grids = grids_like(track, proposal, kinds or track.kinds)
    return placed(background, track, grids, search.largest)


def _settled(
    search: RepairSearch,
    solution: Solution,
    background: Background,
    kept: list[Repair],
    own: list[Repair],
) -> list[Repair]:
    """Place the last few repairs again in turn, as long as that closes on the solution."""
    for _ in range(_ROUNDS * (len(own) > 1)):
        before = _shortfall(background.beside(kept + own), solution)
        for old in own[-3:]:
            own = [repair for repair in own if repair is not old]
            given, grids = background.beside(kept + own), search.around(old, False)
            own.append(placed(given, search.track_of(old), grids, search.largest) or old)
        if before - _shortfall(background.beside(kept + own), solution) < max(2, before / 4):
            break
    return own


def _turned(search: RepairSearch, background: Background, trial: Solution, j: int) -> Solution:
    """With all of term j's kinks lasting one way, if that is better: it may need no line."""
    found, kinks = [trial], [r for r in trial.repairs if r.term == j and r.kind == "kink"]
    for side in (-1, 1):
        repairs = list(trial.repairs)
        for old in (kink for kink in kinks if kink.windows.width[0] * side < 0):
            repairs.remove(old)
            grids = [grid._replace(side=side) for grid in search.around(old, False)[:1]]
            given = background.beside(repairs), search.track_of(old), grids, search.largest
            repairs.append(placed(*given) or old)
        if set(repairs) != set(trial.repairs):
            found.append(replace(trial, repairs=tuple(repairs)).swept({j}))
    return max(found, key=lambda one: one.score)


def _path(
    search: RepairSearch,
    solution: Solution,
    background: Background,
    j: int,
    kinds: Sequence[int] | None,
) -> Solution | None:
    """Add repairs to term j under a rival `background`, and return the best set on the way.

    They cannot pay for more than the part of the solution that they are to replace.
    """
    # A search for one kind keeps the other kinds, but for those that it could stand in for.
    replaced = {None: KIND_NAMES, "jump": ("jump", "ramp", "pulse"), "kink": ("kink", "ramp")}
    dropped = replaced[KINDS[kinds[0]].name if kinds else None]
    kept = [r for r in solution.repairs if r.term != j or r.kind not in dropped]
    each = zip(solution.layout.components, solution.averages)
    budget = sum(found.complexity for c, found in each if found and c.term == j)
    budget += sum(r.price for r in solution.repairs if r not in kept)
    budget = budget if solution.layout.components_in(j) else np.inf
    budget += _FOR_PHI * (background.model is not solution.model)
    own, best, worse, given = list[Repair](), None, 0, background.beside(kept)
    while worse <= _PAST_THE_BEST and len(kept) + len(own) < REPAIRS:
        if (left := budget - sum(repair.price for repair in own)) < _CHEAPEST:
            break
        # Later repairs gain less, so this one has to make up its share of what is lacking.
        least = _shortfall(given, solution) * _CHEAPEST / left - _CHEAPEST
        if (new := _next(search, given, j, kinds, least)) is None:
            break
        own = _settled(search, solution, background, kept, [*own, new])
        given = background.beside(kept + own)
        if kinds and _shortfall(given, solution) > budget + _WITHIN_REACH:
            continue
        trial = replace(solution, model=background.model, repairs=(*kept, *own)).swept({j})
        better = best is None or trial.score > best.score
        best, worse = (trial, 0) if better else (best, worse + (kinds is None))
    if best and kinds == [KINK] and best.score > solution.score - 2 * _WITHIN_REACH:
        best = _turned(search, background, best, j)
    if best is None or best.model is solution.model:  # whose phi may change, but not by much
        return best and (with_correlation(best) if best.score > solution.score - _LOST else best)
    # The search for phi begins at whichever of the two is the better.
    other = replace(best, model=solution.model).swept({j})
    return with_correlation(max(best, other, key=lambda one: one.score))


def _straight(solution: Solution, j: int) -> list[NormalPrior]:
    """The terms' priors, with term j held to a line."""
    priors = solution.priors()[:-1]
    for k in solution.layout.components_in(j):
        (_, own, mixture), found = solution.layout.components[k], solution.averages[k]
        assert found is not None
        lines = mixture._replace(shapes=mixture.shapes[:1])
        priors[k] = Average.of(lines, own, found.equations, solution.largest).seen
    return priors


def _one_kink(search: RepairSearch, solution: Solution, j: int) -> Iterator[Solution]:
    """Where the rows say little, a lone curve's one even bend may be a kink."""
    if len(solution.layout.smooths) > 1 or not _BENT[0] < sum(solution.component_df(j)) < _BENT[1]:
        return
    rigid = Background.of(solution.model, _straight(solution, j))
    least = _shortfall(rigid, solution) - sum(one.complexity for one in solution.averages if one)
    if (kink := _next(search, rigid, j, [KINK], least)) is not None:
        trial = replace(solution, repairs=(kink,)).swept({j})
        if trial.score > solution.score - _WITHIN_REACH / 2:
            yield with_correlation(trial)


def _rivals(solution: Solution, j: int) -> Iterator[tuple[Background, list[int] | None]]:
    """Backgrounds in which term j is stiffer, evenly smooth or straight, and the kinds to try."""
    models = [solution.model] * _may_be_hiding(solution, j)
    if (serial := solution.model.serial) and serial.correlation.first > _HIDING_PHI:
        without = Serial.independent(serial.times).correlation  # which hides features too
        models = [solution.model, solution.model.with_correlation(without)]
    stiff, even = solution.priors()[:-1], solution.priors()[:-1]
    components = solution.layout.components_in(j)
    for k in components if models else ():
        found = solution.averages[k]
        assert found is not None
        for priors, prior in ((stiff, found.seen), (even, found.even.seen)):
            priors[k] = prior._replace(precision=_STIFFER * prior.precision)
    for model in models:
        if components:
            yield Background.of(model, even), None
        if components and model is solution.model:
            yield Background.of(model, stiff), None
        rigid = Background.of(model, _straight(solution, j))
        yield from ((rigid, kinds) for kinds in (None, [KINK], [JUMP]))


def with_rivals(search: RepairSearch, solution: Solution) -> list[Solution]:
    """Distinct sets of repairs, the best first, from a solution that the search has improved."""
    found = [solution]
    for j in dict.fromkeys(track.term for track in search.tracks if track.smooth.may_hide):
        best = max(found, key=total_score)
        own = replace(search, tracks=[track for track in search.tracks if track.term == j])
        paths = [_path(search, best, rival, j, kinds) for rival, kinds in _rivals(best, j)]
        for trial in paths or _one_kink(search, best, j):
            # It has yet to be improved. That seldom pays, so the terms share one allowance for it.
            least = total_score(best) - 2 * _WITHIN_REACH / len(search.terms)
            if trial is not None and trial.score > least and _is_new(trial, found):
                found.append(own.improved(trial))
    if (best := max(found, key=total_score)) is not found[0] and len(search.terms) > 1:
        found[found.index(best)] = best = search.improved(best)
    if 1 < len(best.repairs) <= _FEW:  # each may be needed beside the others, and yet not all
        found.append(rescored(best, [], {repair.term for repair in best.repairs}))
    least = max(map(total_score, found)) - _WITHIN_REACH
    return [one for one in distinct(found) if total_score(one) >= least]
