"""From a window that the screen proposes to a repair: the average over the windows round it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

from ..arrays import Array, log_sum, ramp
from ..terms.shapes import BUMP, HALF_HEIGHT, JUMP, KINK, LINE, PEAK, Shapes
from .equations import Repair
from .evidence import Ground, Sums, tempered
from .lanes import Lane, Proposal
from .noise import CellNoise

LEAST = 0.1  # the probability at which a repair begins to enter the fit
_MOVES = 5  # of one kind's grid of windows towards their posterior
# In the log Bayes factor: a kind this far behind the best, or behind none, is dropped.
_BEHIND = 8.0
_WINDOWS = 48  # kept for a repair's average


class _Grid(NamedTuple):
    """Windows of one kind, spaced round a guess."""

    kind: int
    place: Array
    reach: float
    step: float
    log_step: float = 0.3

    def trial(self, lane: Lane) -> Proposal:
        if self.kind >= JUMP:
            step, half = self.spacing, 20 if self.kind == JUMP else 6
            half = int(min(half, lane.extent / step / 2))
            place = np.floor(self.place) + 0.5 + step * np.arange(-half, half + 1)[:, None]
            return lane.trial(self.kind, place, np.full(len(place), self.reach), step)
        lines = [np.arange(-2, 3)] * 3 if lane.flat else [np.arange(-4, 5), np.arange(-2, 3)]
        steps = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, len(lines))
        place, reach = self.place + self.step * steps[:, :-1], np.exp(self.log_step * steps[:, -1])
        return lane.trial(self.kind, place, self.reach * reach, self.step, self.log_step)

    @property
    def spacing(self) -> float:
        return max(np.round(self.step), 1) if self.kind == JUMP else self.step

    def towards(self, trial: Proposal, weight: Array) -> _Grid | None:
        """A grid that suits the posterior better, or None if this one will do."""
        place, logs = weight @ trial.place, np.log(np.abs(trial.shapes.reach))
        spread = np.sqrt(weight @ ((trial.place - place) ** 2).mean(axis=1))
        log_spread = np.sqrt(weight @ (logs - weight @ logs) ** 2)
        step = np.clip(spread * (0.25 if self.kind == JUMP else 0.8), self.step / 3, 2 * self.step)
        moved = self._replace(place=place, step=step)
        steady = 0.5 < moved.spacing / self.spacing < 1.4
        steady &= np.abs(place - self.place).max() < 0.4 * np.abs(trial.place - self.place).max()
        if self.kind < JUMP:
            log_step = np.clip(1.2 * log_spread, self.log_step / 3, 0.4)
            moved = moved._replace(reach=np.exp(weight @ logs), log_step=log_step)
            steady &= log_step > self.log_step / 2
            steady &= abs(np.log(moved.reach / self.reach)) < self.log_step
        return None if steady else moved


class _Look(NamedTuple):
    """The evidence on one grid."""

    grid: _Grid
    trial: Proposal
    sums: Sums
    logs: Array  # (windows,) their log Bayes factors plus log priors, with no allowance for noise
    hopes: Array  # and the most that a closer grid may give


def _look(ground: Ground, lane: Lane, grid: _Grid) -> _Look:
    trial = grid.trial(lane)
    near = trial.shapes.touched(lane.x)
    windows = trial.shapes.at(lane.x[near])
    trial = trial._replace(
        mass=np.where(lane.supported(trial.shapes, windows, near), trial.mass, -1e9)
    )
    sums = ground.sums(windows, lane.cells[near])
    logs, hopes = ground.screen(sums)
    return _Look(grid, trial, sums, logs + trial.mass, hopes + trial.mass)


def _explore(ground: Ground, lane: Lane, shape: Shapes) -> list[_Look]:
    """For each kind of window that is in the running, a grid over its posterior."""
    kind, place, reach = shape.kind[0], lane.rank(shape.centre[0]), abs(shape.reach[0])
    if kind >= JUMP:
        reach = float(np.ptp(lane.position(place + np.array([-1, 1]) * lane.extent / 12))) / 2
    else:
        reach *= HALF_HEIGHT[kind] / HALF_HEIGHT[BUMP]
    span = max(lane.span(place, reach), 0 if lane.flat else 2)
    grids = [_Grid(BUMP, place, reach, span / 7)]
    if not lane.flat:
        side = float(lane.side(place[0]))
        grids += [
            *(
                _Grid(k, place, 0.8 * reach * HALF_HEIGHT[BUMP] / HALF_HEIGHT[k], span / 7)
                for k in (PEAK, LINE)
            ),
            _Grid(JUMP, place, side, span / (60 if kind == JUMP else 20)),
            _Grid(KINK, place, side, span / 5),
        ]
    looks = [_look(ground, lane, grid) for grid in grids]
    moving = set(range(len(looks)))
    for _ in range(_MOVES):
        best = max(look.logs.max() for look in looks)
        for k in sorted(moving):
            look = looks[k]
            running = look.hopes.max() > max(best, 0) - _BEHIND
            # A grid too coarse for a strong feature finds every window poor: follow the hopes.
            coarse = look.hopes.max() > look.logs.max() + _BEHIND and look.logs.max() < _BEHIND
            lead = softmax(look.hopes if coarse else look.logs)
            grid = look.grid.towards(look.trial, lead) if running else None
            if grid is None:
                moving.remove(k)
            else:
                looks[k] = _look(ground, lane, grid)
    return looks


def _column(lane: Lane, size: int, shapes: Shapes, coef: Array) -> Array:
    column, near = np.zeros(size), shapes.touched(lane.x)
    column[lane.cells[near]] = coef @ shapes.at(lane.x[near])
    return column


def _noise_nearby(ground: Ground, noise: CellNoise, column: Array, rung: int) -> float:
    """The variance of what a window leaves, where it is judged, over the variance at large.

    A true feature leaves only noise. An outlier or a noisy stretch leaves most of itself.
    """
    residual, response = ground.residual(rung), ground.response(column, rung)
    s, t = max(column @ response, 1e-300), column @ residual
    scale = ground.normal.scale(ground.rss[rung] - t * t / s, 1)
    squares = (
        (residual - t / s * response) ** 2 / ground.information + noise.scatter
    ) / noise.count
    say = response**2 / ground.information + 1e-300
    ratio, rows = say @ squares / say.sum() / scale, say.sum() ** 2 / (say**2 / noise.count).sum()
    # Less half its own standard error, so that chance alone costs a true feature little.
    return max(float(ratio / (1 + np.sqrt(0.5 / rows))), float(say @ noise.ratio / say.sum()), 1.0)


def _thinned(weight: Array) -> tuple[Array, Array]:
    """At most `_WINDOWS` windows that stand for all, by systematic sampling, and their weights."""
    order = np.argsort(-weight, kind="stable")
    order = order[weight[order] > 1e-4]
    heavy, light = order[: 3 * _WINDOWS // 4], np.sort(order[3 * _WINDOWS // 4 :])
    if len(light) <= _WINDOWS // 4:
        return order, weight[order] / weight[order].sum()
    passed = np.cumsum(weight[light])
    marks = (np.arange(_WINDOWS // 4) + 0.5) / (_WINDOWS // 4) * passed[-1]
    kept = np.r_[weight[heavy], np.full(len(marks), passed[-1] / len(marks))]
    return np.r_[heavy, light[np.searchsorted(passed, marks)]], kept / kept.sum()


def refine(
    ground: Ground, lane: Lane, noise: CellNoise, shape: Shapes, odds: float
) -> Repair | None:
    """The repair near `shape`, given the prior `odds` on one more; None if it is unlikely."""
    looks = _explore(ground, lane, shape)
    trial = Proposal.joined([look.trial for look in looks])
    step = np.concatenate([np.full(len(look.logs), look.grid.spacing) for look in looks])
    rough = np.concatenate([look.logs for look in looks])
    if log_sum(rough) + np.log(odds * lane.share) < np.log(LEAST) - 1:
        return None
    sums, best = Sums(*map(np.concatenate, zip(*(look.sums for look in looks)))), np.argmax(rough)
    rung = int(np.argmax(ground.weigh(Sums(sums.s[[best]], sums.t[[best]]))[0]))
    column = _column(lane, len(ground.score), trial.shapes.take(np.array([best])), np.ones(1))
    logs, taken = ground.weigh(sums)
    logs = tempered(log_sum(logs, axis=1), _noise_nearby(ground, noise, column, rung)) + trial.mass
    evidence = float(log_sum(logs)) + np.log(lane.share)
    probability = float(expit(evidence + np.log(odds)))
    if probability <= LEAST:
        return None
    weight = softmax(logs)
    kept, shares = _thinned(weight)
    # Faded in from `LEAST`, so that the fit does not jump as a repair appears.
    shares *= probability * ramp(probability, LEAST, 3 * LEAST) ** 2
    size = (taken * sums.t / sums.s)[kept, rung]
    column = _column(lane, len(ground.score), trial.shapes.take(kept), shares * size)
    s, t = column @ ground.response(column, rung), column @ ground.residual(rung)
    return Repair(
        track=lane.track,
        shapes=trial.shapes.take(kept),
        weight=shares,
        size=size,
        precision=float(max(t - s, 1e-12 * abs(s), 1e-300)),
        probability=probability,
        evidence=evidence,
        interval=lane.interval(trial, weight, step),
    )
