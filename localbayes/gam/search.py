"""The search for sets of repairs that have a high score.

A smooth term that has bent towards a feature leaves little of it to find. So the search is also
run from rival starts, in which that term is stiffer or straight. Every set that it meets is scored
with the smooth terms, and phi, averaged anew.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice

import numpy as np
from scipy.special import expit, logit

from ..arrays import Array
from ..limits import REPAIRS
from ..terms.priors import PRIOR
from ..terms.repairs import KIND_NAMES, KINDS, Repair
from .background import Background
from .dependence import with_correlation
from .mixture import Average
from .noise import against_noise
from .normal import NormalPrior
from .placement import grids_of, placed
from .solution import Solution, repair_odds
from .tracks import BUMP, JUMP, KINK, Proposal, Screen, Track, WindowGrid, screened_as, tracks_of
from .working import WorkingModel

LEAST = 0.1  # the probability at which a repair begins to enter the fit
_PROPOSALS = 8  # from one screen of a track
_ROUNDS = 8
_PAST_THE_BEST = 2  # repairs that a rival adds after its score stops rising: two kinks may pay
_WITHIN_REACH = 6.0  # below the best score: a rival's set that is worth improving
_HOPELESS = -5.5  # the log odds of one kind, from which the others cannot reach `LEAST`
_FEW = 4  # repairs, up to which a set is also compared with having none
_CHEAPEST = 5.0  # the least that a repair's kind, place and size cost in the score
_FOR_PHI = 20.0  # the score that a rival with phi = 0 may spend on repairs in its place
_HIDING_PHI = 0.3  # from which that rival is tried
_STIFFER = 100.0  # a rival's prior precision, over that of the fit
_OPTIMISM = 1.25  # a true window's gain over that of the screen's rough one


def without(solution: Solution, repair: Repair) -> Solution:
    """The solution that lacks one of its repairs, with that repair's term averaged anew."""
    others = [r for r in solution.repairs if r is not repair]
    if not solution.layout.smooths[repair.term].may_hide and repair.evidence > _WITHIN_REACH:
        return replace(solution, repairs=tuple(others))  # which would cost much, and change little
    return _rescored(solution, others, {repair.term})


def _rescored(solution: Solution, repairs: Sequence[Repair], terms: set[int]) -> Solution:
    new = replace(solution, repairs=tuple(repairs))
    return new.swept(terms) if new.model.serial is None else with_correlation(new)


def total_score(solution: Solution) -> float:
    """Of a set of repairs together with its subsets that lack the doubtful ones."""
    return solution.score + sum(float(np.logaddexp(0, -r.gain)) for r in solution.repairs)


def _differences(first: Solution, second: Solution) -> int:
    """The repairs that only one of the two has."""
    pairs = (first.repairs, second.repairs), (second.repairs, first.repairs)
    return sum(
        not any(one.overlaps(other) and one.kind == other.kind for other in others)
        for own, others in pairs
        for one in own
    )


def distinct(solutions: Sequence[Solution]) -> list[Solution]:
    """Best first. One that differs from a better one by a single repair is counted in that one."""
    kept: list[Solution] = []
    for solution in sorted(solutions, key=total_score, reverse=True):
        if all(_differences(solution, other) > 1 for other in kept):
            kept.append(solution)
    return kept


def _shortfall(rival: Background, solution: Solution) -> float:
    """How much worse a rival fits the rows than a solution does, in log likelihood."""
    misfit = solution.equations.misfit
    apart = misfit(rival.equations.total) - misfit(solution.posterior.total)
    return float(apart + rival.model.logdet - solution.model.logdet) / 2


def _like(proposal: Proposal, kinds: Sequence[int]) -> list[int]:
    """Those of some kinds that look most like a window of the screen."""
    if proposal.kind == BUMP and BUMP in kinds:
        return [BUMP]
    return [kind for kind in kinds if screened_as(kind) == proposal.kind]


def _grids(track: Track, proposal: Proposal, kinds: Sequence[int]) -> list[WindowGrid]:
    return [grid for kind in kinds for grid in track.grids(proposal, kind)]


@dataclass(frozen=True)
class RepairSearch:
    tracks: list[Track]
    largest: float  # the bound on the prior standard deviation of a repair's size
    # By term: each cell's variance over what its weight implies, where the variance changes.
    noise: dict[int, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, model: WorkingModel, noisy: WorkingModel | None = None) -> RepairSearch:
        """A repair's size is bounded by the range of the response, or as an amplitude is."""
        largest, noise = PRIOR.bound * model.spread, {}
        if model.likelihood.family.linear:
            largest = max(largest, float(np.ptp(model.rows.z)))
        if noisy is not None:
            for j in model.layout.smooths:
                true, assumed = (one.sums.tables.pair(j, j).diagonal() for one in (noisy, model))
                noise[j] = true / np.maximum(assumed, 1e-300)
        return cls(tracks_of(model.layout), largest, noise)

    def _track(self, repair: Repair) -> Track:
        return next(t for t in self.tracks if (t.term, t.group) == (repair.term, repair.group))

    def _promise(self, background: Background, track: Track, screen: Screen) -> Array:
        """Roughly, the log Bayes factor plus the log prior of the repairs round each window."""
        j, cells, windows = track.term, track.cells, screen.values
        # A smooth term takes little from a narrow window's information, and that is left out.
        whole = partial(background.information, j, windows, cells, screen.hidden(track.extent))
        s, t = background.sums(j, windows, cells, background.kept((track, id(screen)), whole))
        if j in self.noise:
            s = s * np.maximum(screen.shares @ self.noise[j][cells], 1)
        gain = _OPTIMISM * background.equations.gain(t * t / s)
        return gain + np.log(screen.mass * track.share / PRIOR.least_repair)

    def _proposals(
        self, background: Background, track: Track, kinds: Sequence[int], rival: bool = False
    ) -> Iterator[Proposal]:
        """The screen's most promising windows that do not overlap.

        A `rival` looks only for those that a smooth term could hide.
        """
        kinds = [screened_as(kind) for kind in kinds if kind in track.kinds]
        screens = [s for s in track.screens if not rival or s.hidden(track.extent)]
        if not (screens := [screen for screen in screens if screen.kinds & set(kinds)]):
            return
        promises = [self._promise(background, track, screen) for screen in screens]
        # Rounded, so that rounding errors do not decide between windows that are alike.
        promise = np.concatenate(promises).astype(np.float32) + repair_odds(len(background.repairs))
        kind, place, width = (np.concatenate(f) for f in zip(*(s.places for s in screens)))
        promise[~np.isin(kind, kinds)] = -np.inf
        for _ in range(_PROPOSALS):
            if promise[best := np.argmax(promise)] <= (0 if rival else logit(LEAST)):
                return
            yield Proposal(int(kind[best]), place[best], float(width[best]), float(promise[best]))
            promise[np.linalg.norm(place - place[best], axis=1) < width + width[best]] = -np.inf

    def _judged(
        self, background: Background, track: Track, grids: list[WindowGrid]
    ) -> Repair | None:
        """The repair that some grids lead to, if it stands out from the noise."""
        if (repair := placed(background, track, grids, self.largest)) is None:
            return None
        prior = repair_odds(len(background.repairs))
        odds, scale = against_noise(background, track, repair, self.noise.get(track.term), prior)
        if odds <= logit(LEAST):
            return None
        return background.model.alike(repair, evidence=odds, scale=scale)

    def _around(self, repair: Repair, every_kind: bool) -> list[WindowGrid]:
        """Where its posterior lies, and perhaps where that of each other kind may."""
        grids = grids_of(track := self._track(repair), repair)
        others = set(track.kinds if every_kind else ()) - {grid.kind for grid in grids}
        return grids + _grids(track, track.proposal(repair.windows.take(slice(1))), sorted(others))

    def _chosen_again(
        self, background: Background, repairs: Sequence[Repair], every_kind: bool
    ) -> list[Repair]:
        """Take each repair out in turn, and place it again given the others."""
        found = list(repairs)
        for old in repairs:
            found.remove(old)
            # Its kind is open again if a rival chose it, or if it has likely neighbours.
            open_again = np.isinf(old.gain) or any(other.gain > 0 for other in found)
            track, grids = self._track(old), self._around(old, every_kind and open_again)
            if (new := self._judged(background.beside(found), track, grids)) is not None:
                found.append(new)
        return found

    def _added(self, background: Background, repairs: list[Repair]) -> list[Repair]:
        background = background.beside(repairs)
        for track in self.tracks:
            for proposal in self._proposals(background, track, track.kinds):
                if len(background.repairs) >= REPAIRS:
                    break
                # Most proposals are noise, which a look at their own kind is enough to show.
                grids = _grids(track, proposal, _like(proposal, track.kinds))
                first = placed(background, track, grids, self.largest)
                if first is None or first.evidence + repair_odds(len(repairs)) < _HOPELESS:
                    continue
                if (new := self._judged(background, track, self._around(first, True))) is not None:
                    background = background.beside([*background.repairs, new])
        return list(background.repairs)

    def _pruned(self, solution: Solution) -> Solution:
        """With each repair's probability, and without the improbable ones.

        A repair has two rivals: its absence, with the rest fitted anew, and the noise round it.
        """
        weighed = {}
        for repair in sorted(solution.repairs, key=lambda repair: repair.evidence):
            fewer = without(solution, repair)
            gain = solution.score - fewer.score
            if (probability := float(expit(min(gain, repair.evidence)))) > LEAST:
                weighed[repair] = solution.model.alike(repair, gain=gain, probability=probability)
            else:
                solution = fewer
        return replace(solution, repairs=tuple(weighed[repair] for repair in solution.repairs))

    def improved(self, solution: Solution, rounds: int = _ROUNDS, adding: bool = True) -> Solution:
        """Place the repairs again, add more and drop some, until the score stops rising."""
        for done in range(rounds):
            before, background = solution, Background.of(solution.model, solution.priors()[:-1])
            repairs = self._chosen_again(background, solution.repairs, adding and done < 2)
            repairs = self._added(background, repairs) if adding else repairs
            if not (terms := {repair.term for repair in (*repairs, *solution.repairs)}):
                break
            solution = replace(solution, repairs=tuple(repairs)).rescaled()
            solution = self._pruned(_rescored(solution, repairs, terms))
            gained = total_score(solution) - total_score(before)
            if done and gained < 1:
                return max(solution, before, key=total_score)
            if abs(gained) < 1 or not solution.repairs:
                break
        return solution

    def _next(
        self, background: Background, j: int, kinds: Sequence[int] | None, least: float
    ) -> Repair | None:
        """Term j's most promising repair, of any kind or of some, if it promises the `least`."""
        found = [
            (track, proposal)
            for track in self.tracks
            if track.term == j
            for proposal in islice(
                self._proposals(background, track, kinds or track.kinds, True), 1
            )
            if proposal.promise > least
        ]
        if not found:
            return None
        track, proposal = max(found, key=lambda pair: pair[1].promise)
        grids = _grids(track, proposal, _like(proposal, kinds or track.kinds))
        return placed(background, track, grids, self.largest)

    def _settled(
        self, solution: Solution, background: Background, kept: list[Repair], own: list[Repair]
    ) -> list[Repair]:
        """Place the last few repairs again in turn, as long as that closes on the solution."""
        for _ in range(_ROUNDS * (len(own) > 1)):
            before = _shortfall(background.beside(kept + own), solution)
            for old in own[-3:]:
                own = [repair for repair in own if repair is not old]
                given, grids = background.beside(kept + own), self._around(old, False)
                own.append(placed(given, self._track(old), grids, self.largest) or old)
            if before - _shortfall(background.beside(kept + own), solution) < max(2, before / 4):
                break
        return own

    def _path(
        self, solution: Solution, background: Background, j: int, kinds: Sequence[int] | None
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
            if (new := self._next(given, j, kinds, least)) is None:
                break
            own = self._settled(solution, background, kept, [*own, new])
            given = background.beside(kept + own)
            if kinds and _shortfall(given, solution) > budget + _WITHIN_REACH:
                continue
            trial = replace(solution, model=background.model, repairs=(*kept, *own)).swept({j})
            better = best is None or trial.score > best.score
            best, worse = (trial, 0) if better else (best, worse + (kinds is None))
        return best and with_correlation(best)

    def _rivals(self, solution: Solution, j: int) -> Iterator[tuple[Background, list[int] | None]]:
        """Backgrounds in which term j is straight or stiffer, and the kinds to try in each."""
        straight, stiffer = solution.priors()[:-1], solution.priors()[:-1]
        for k, ((term, own, mixture), found) in enumerate(
            zip(solution.layout.components, solution.averages)
        ):
            if term == j and found is not None:
                lines = mixture._replace(shapes=mixture.shapes[:1])
                straight[k] = Average.of(lines, own, found.equations, solution.largest).seen
                stiffer[k] = NormalPrior(own, found.seen.transform, _STIFFER * found.seen.precision)
        models = [solution.model]
        if solution.model.serial is not None and solution.model.serial.phi > _HIDING_PHI:
            models.append(solution.model.with_phi(0.0))  # a large phi hides features too
        for model in models:
            rigid = Background.of(model, straight)
            yield from ((rigid, None), (Background.of(model, stiffer), None))
            yield from ((rigid, [KINK]), (rigid, [JUMP]))

    def run(self, solution: Solution, rivals: bool, improved: bool) -> list[Solution]:
        """Distinct sets of repairs, the best first. The solution may be `improved` already."""
        found = [solution if improved else self.improved(solution)]
        hosts = [t.term for t in self.tracks if rivals and t.smooth.may_hide]
        for j in dict.fromkeys(hosts):
            best = max(found, key=total_score)
            for background, kinds in self._rivals(best, j):
                trial = self._path(best, background, j, kinds)
                near = trial is not None and trial.score > total_score(best) - _WITHIN_REACH
                if trial is not None and near and all(_differences(trial, one) for one in found):
                    found.append(self.improved(trial))
        best = max(found, key=total_score)
        if 1 < len(best.repairs) <= _FEW:  # each may be needed beside the others, and yet not all
            found.append(_rescored(best, [], {repair.term for repair in best.repairs}))
        least = max(map(total_score, found)) - _WITHIN_REACH
        return [one for one in distinct(found) if total_score(one) >= least]
