"""The search for repairs: a coarse screen of every track, refined where it finds something."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, chunks
from ..limits import REPAIRS
from ..terms.base import Recipe
from ..terms.shapes import JUMP, Shapes
from .averaging import Penalty
from .equations import Equations, Repair
from .evidence import Ground, tempered
from .lanes import Lane
from .noise import CellNoise
from .refinement import LEAST, refine

_ODDS = 0.3  # on a first repair; each one found adds as much again, up to `_MOST_ODDS`
_MOST_ODDS = 3.0
_PROMISE = np.log(LEAST / 8)  # one window of the screen holds part of its neighbours' evidence
_PROPOSALS = 8  # from one screen of a lane
_SURE, _SAME = 0.99, 0.6  # a probability; and the correlation of two repairs' steps along x
_ROUNDS = 12


def _roughness(ground: Ground, lane: Lane, noise: CellNoise) -> Array:
    """Each cell's variance over that at large, from neighbours' differences and inner scatter."""
    cells, (rung, residual) = lane.cells, ground.likeliest
    if lane.flat:
        return np.ones(len(cells))
    errors = residual[cells] / np.sqrt(ground.information[cells])
    padded = np.r_[errors[1], errors, errors[-2]]
    squares = (errors - (padded[:-2] + padded[2:]) / 2) ** 2 / 1.5 + noise.scatter[cells]
    return squares / noise.count[cells] / ground.normal.scale(ground.rss[rung], 0)


def _proposals(ground: Ground, lane: Lane, noise: CellNoise, odds: float) -> list[Shapes]:
    """The most promising windows of the screen that do not overlap."""
    rough, values = _roughness(ground, lane, noise), []
    screen = lane.coarse(ground.likeliest[1][lane.cells])
    many = sum(len(trial.mass) for trial, _ in screen) > len(lane.cells)
    loaded = ground.loaded(lane.cells) if many else None
    for trial, windows in screen:
        nearby = np.ones(len(trial.mass))
        if trial.shapes.kind[0] < JUMP:
            nearby = np.maximum(windows @ rough / (windows @ np.ones(len(rough)) + 1e-300) / 2, 1)
        parts = chunks(len(nearby), 6 * len(ground.rigid))
        some = [windows] if len(parts) == 1 else (windows[part] for part in parts)
        hopes = [ground.screen(ground.sums(own, lane.cells, loaded))[1] for own in some]
        values.append(tempered(np.concatenate(hopes), nearby) + trial.mass)
    promise, found = np.concatenate(values) + np.log(odds * lane.share), list[Shapes]()
    shapes = Shapes.joined([trial.shapes for trial, _ in screen])
    reach = np.where(shapes.kind < JUMP, shapes.reach, lane.length / 30)
    while promise.max() > _PROMISE and len(found) < _PROPOSALS:
        best = int(np.argmax(promise))
        found.append(shapes.take(slice(best, best + 1)))
        gaps = [found[-1].gaps(shapes.centre, j)[0] for j in range(lane.x.shape[1])]
        promise[np.linalg.norm(gaps, axis=0) < reach + reach[best]] = -np.inf
    return found


def _odds(repairs: Sequence[Repair]) -> float:
    return min(_ODDS * (1 + sum(repair.probability for repair in repairs)), _MOST_ODDS)


@dataclass(frozen=True)
class RepairSearch:
    """What stays fixed while repairs come and go. The dicts are by term."""

    equations: Equations
    penalties: list[Penalty]
    lanes: list[Lane]
    plain: dict[int, Recipe]
    rivals: dict[int, Array]
    noise: dict[int, CellNoise]
    largest: float

    def _ground(self, j: int, repairs: Sequence[Repair]) -> Ground:
        return Ground.of(
            self.equations, self.penalties, repairs, j, self.plain[j], self.rivals[j], self.largest
        )

    def _refine(
        self, ground: Ground, lane: Lane, shape: Shapes, others: list[Repair]
    ) -> Repair | None:
        """A doubtful repair leaves part of its misfit, which must not pass for a second one."""
        new = refine(ground, lane, self.noise[lane.track.term], shape, _odds(others))
        if new is None:
            return None
        for other in (r for r in others if r.track.key == lane.track.key and r.probability < _SURE):
            a, b = (np.diff(self.equations.values(r)[lane.cells]) for r in (new, other))
            if a @ b > _SAME * np.linalg.norm(a) * np.linalg.norm(b):
                return None
        return new

    def revisit(self, repairs: list[Repair]) -> list[Repair]:
        """Take each repair out in turn, and choose it again given the others."""
        lanes = {lane.track.key: lane for lane in self.lanes}
        for old in list(repairs):
            others, j = [r for r in repairs if r is not old], old.track.term
            lane, likeliest = lanes[old.track.key], old.shapes.take(slice(1))
            new = self._refine(self._ground(j, others), lane, likeliest, others)
            repairs = others if new is None else [*others, new]
        return repairs

    def _add(self, repairs: list[Repair], refused: set[object]) -> list[Repair]:
        grounds: dict[int, Ground] = {}

        def ground(j: int) -> Ground:
            if j not in grounds:
                grounds[j] = self._ground(j, repairs)
            return grounds[j]

        for number, lane in enumerate(self.lanes):
            j = lane.track.term
            for shape in _proposals(ground(j), lane, self.noise[j], _odds(repairs)):
                key = number, shape.kind[0], shape.reach[0], *shape.centre[0]
                if key in refused or len(repairs) >= REPAIRS:
                    continue
                new = self._refine(ground(j), lane, shape, repairs)
                if new is None:
                    refused.add(key)
                else:
                    repairs = [*repairs, new]
                    grounds.clear()
        return repairs

    def run(self, repairs: list[Repair]) -> list[Repair]:
        """From some repairs to a set that nothing is worth adding to."""
        repairs, refused = self.revisit(repairs), set[object]()
        for _ in range(_ROUNDS):
            more = self._add(repairs, refused)
            clear = any(new.probability > 0.5 for new in more[len(repairs) :])
            repairs = self.revisit(more) if len(more) > max(len(repairs), 1) else more
            if not clear:
                break
        return repairs
