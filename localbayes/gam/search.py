"""The search for a set of repairs that has a high score: screen, place, add and drop."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import expit, logit

from ..arrays import Array
from ..limits import REPAIRS
from ..terms.bases import EVERY
from ..terms.priors import PRIOR
from ..terms.repairs import Repair, RepairWindows
from .background import Background, Overlap
from .noise import against_noise
from .placement import grids_of, placed
from .sets import LEAST, differences, rescored, total_score, without
from .solution import Solution, repair_odds
from .tracks import BUMP, JUMP, KINK, Proposal, Screen, Track, WindowGrid, screened_as, tracks_of
from .working import WorkingModel

_PROPOSALS = 8  # from one screen of a track
_DENSE = 300  # cells of a track, up to which all their pairs cost little
_ROUNDS = 8
_HOPELESS = -4.0  # the log odds of a first look, from which a closer one seldom reaches `LEAST`
_SAME = 0.25  # a change in a repair's log likelihood that is too small to place it again for
_OPTIMISM = 1.25  # a true window's gain over that of the screen's rough one


def _loudness(background: Background, repair: Repair) -> float:
    """The log likelihood that its column gains."""
    column = background.model.column(repair).values
    s, t = background.sums(repair.term, column[None], EVERY)
    return float(background.equations.gain(t * t / s)[0])


def _information(background: Background, track: Track, screen: Screen) -> Array:
    """A smooth term takes little from a narrow window's information, and that is left out."""
    j, cells, hidden = track.term, track.among(), screen.hidden(track.extent)
    if hidden and len(track.cells) <= _DENSE and background.in_one_group(j):
        return background.information_in_group(track, screen.dense)
    given = background.model, j, screen.values, cells, screen.squares, hidden
    overlap = background.model.kept((j, track.group, screen), partial(Overlap.of, *given))
    return background.information(overlap)


def _grids(track: Track, proposal: Proposal, kinds: Sequence[int]) -> list[WindowGrid]:
    return [grid for kind in kinds for grid in track.grids(proposal, kind)]


def grids_like(track: Track, proposal: Proposal, kinds: Sequence[int]) -> list[WindowGrid]:
    """For those of some kinds that look most like a window of the screen."""
    alike = [kind for kind in kinds if screened_as(kind) == proposal.kind]
    return _grids(track, proposal, [BUMP] if BUMP in alike else alike)


@dataclass(frozen=True)
class RepairSearch:
    tracks: list[Track]
    largest: float  # the bound on the prior standard deviation of a repair's size
    # By term: each cell's variance over what its weight implies, where the variance changes.
    noise: dict[int, Array] = field(default_factory=dict)
    # So that no work is done twice: what each proposal promised when it came to nothing,
    refused: dict[Hashable, float] = field(default_factory=dict)
    # and by the windows of each repair, how loudly the data spoke when it was last placed.
    heard: dict[RepairWindows, float] = field(default_factory=dict)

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

    @cached_property
    def terms(self) -> set[int]:
        return {track.term for track in self.tracks}

    def track_of(self, repair: Repair) -> Track:
        return next(t for t in self.tracks if (t.term, t.group) == (repair.term, repair.group))

    def _promise(self, background: Background, track: Track, screen: Screen) -> Array:
        """Roughly, the log Bayes factor plus the log prior of the repairs round each window."""
        j, cells, windows = track.term, track.among(), screen.values
        whole = background.kept((track, screen), partial(_information, background, track, screen))
        s, t = background.sums(j, windows, cells, whole)
        if j in self.noise:
            s = s * np.maximum(screen.shares @ self.noise[j][cells], 1)
        gain = _OPTIMISM * background.equations.gain(t * t / s)
        return gain + screen.cost(track.share)

    def proposals(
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
        odds = repair_odds(len(background.repairs))
        # Rounded, so that rounding errors do not decide between windows that are alike.
        promise = np.concatenate(promises).astype(np.float32) + odds
        kind, place, width = (np.concatenate(f) for f in zip(*(s.places for s in screens)))
        ends = np.cumsum([0, *map(len, promises)])
        for other in {BUMP, JUMP, KINK} - set(kinds):
            promise[kind == other] = -np.inf
        for _ in range(_PROPOSALS):
            if promise[best := np.argmax(promise)] <= (0 if rival else logit(LEAST)):
                return
            k = int(ends.searchsorted(best, "right")) - 1
            screen, own = screens[k], best - ends[k]
            found = float(promise[best]), odds + screen.cost(track.share)[own], screen.window(own)
            yield Proposal(int(kind[best]), place[best], float(width[best]), *found)
            promise[np.linalg.norm(place - place[best], axis=1) < width + width[best]] = -np.inf

    def _judged(
        self, background: Background, track: Track, grids: list[WindowGrid]
    ) -> Repair | None:
        """The repair that some grids lead to, if it stands out from the noise."""
        if (repair := placed(background, track, grids, self.largest)) is None:
            return None
        repair = self._heard(background, track, repair)
        self.heard[repair.windows] = _loudness(background, repair)
        return repair if repair.evidence > logit(LEAST) else None

    def _heard(self, background: Background, track: Track, repair: Repair) -> Repair:
        """With its log odds under the noise round it."""
        column = background.model.column(repair).values
        heard = against_noise(background, track, column, self.noise.get(track.term))
        odds = heard.odds(repair.evidence + repair_odds(len(background.repairs)))
        return background.model.alike(repair, evidence=odds, scale=heard.scale)

    def _stands_out(self, background: Background, track: Track, proposal: Proposal) -> bool:
        """Does its rough window still promise something, under the noise round it?"""
        column = np.zeros(len(background.weight(track.term)))
        column[track.cells] = proposal.values
        heard = against_noise(background, track, column, self.noise.get(track.term))
        return heard.odds(proposal.cost + _OPTIMISM * heard.normal, _OPTIMISM) > _HOPELESS

    def around(self, repair: Repair, every_kind: bool) -> list[WindowGrid]:
        """Where its posterior lies, and perhaps where that of each other kind may."""
        grids = grids_of(track := self.track_of(repair), repair)
        others = set(track.kinds if every_kind else ()) - {grid.kind for grid in grids}
        return grids + _grids(track, track.proposal(repair.windows.take(slice(1))), sorted(others))

    def _chosen_again(
        self, background: Background, repairs: Sequence[Repair], every_kind: bool
    ) -> list[Repair]:
        """Take each repair out in turn, and place it again if the others have changed its case."""
        found = list(repairs)
        for old in (repair for repair in repairs if repair.term in self.terms):
            others = [repair for repair in found if repair is not old]
            given, before = background.beside(others), self.heard.get(old.windows, np.inf)
            if abs((now := _loudness(given, old)) - before) < max(_SAME, now * _SAME / 10):
                continue
            # Its kind is open again if a rival chose it, or if it has likely neighbours.
            open_again = np.isinf(old.gain) or any(
                other.gain > 0 and other.term == old.term for other in others
            )
            grids = self.around(old, every_kind and open_again)
            new = self._judged(given, self.track_of(old), grids)
            found = others if new is None else [*others, new]
        return found

    def _followed(self, background: Background, track: Track, proposal: Proposal) -> Repair | None:
        """Most proposals are noise, as their rough window or their own kind will show."""
        if not self._stands_out(background, track, proposal):
            return None
        grids = grids_like(track, proposal, track.kinds)
        first = placed(background, track, grids, self.largest)
        if first is None or self._heard(background, track, first).evidence < _HOPELESS:
            return None
        return self._judged(background, track, self.around(first, True))

    def _added(self, background: Background, repairs: list[Repair]) -> list[Repair]:
        background = background.beside(repairs)
        for track in self.tracks:
            for proposal in self.proposals(background, track, track.kinds):
                key = track, proposal.kind, *proposal.place, proposal.width
                if len(background.repairs) >= REPAIRS:
                    break
                if proposal.promise < self.refused.get(key, -np.inf) + 1:
                    continue
                if (new := self._followed(background, track, proposal)) is None:
                    self.refused[key] = proposal.promise
                else:
                    background = background.beside([*background.repairs, new])
        return list(background.repairs)

    def _pruned(self, solution: Solution) -> Solution:
        """With each repair's probability, and without the improbable ones.

        A repair has two rivals: its absence, with the rest fitted anew, and the noise round it.
        """
        weighed = {}
        for repair in sorted(solution.repairs, key=lambda repair: repair.evidence):
            if repair.term not in self.terms:
                weighed[repair] = repair
                continue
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
            changed = set(repairs) ^ set(solution.repairs)
            if not (terms := {repair.term for repair in changed}):
                break
            solution = replace(solution, repairs=tuple(repairs)).rescaled()
            solution = self._pruned(rescored(solution, repairs, terms))
            gained = total_score(solution) - total_score(before)
            if done and gained < 1:
                # Of two placings of one repair the newer stands: the older met other priors.
                lost = differences(solution, before) > len(solution.repairs) - len(before.repairs)
                return before if lost and gained < 0 else solution
            if abs(gained) < 1 or not solution.repairs:
                break
        return solution
