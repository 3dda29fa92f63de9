"""From a proposal to a repair: the average over the kinds, places and widths round it.

The prior of place and width is continuous. It is integrated on a small grid for each kind, which
closes in on that kind's posterior.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ..arrays import Array, log_sum, weighted_quantile
from ..terms.priors import PRIOR
from ..terms.repairs import KINDS, Repair, RepairWindows
from .background import Background, Overlap
from .tracks import UNDER, Track, WindowGrid

_SIZES = np.array([1, 8, 80, 800, np.inf])  # times the least; the bound cuts off the last
_NODES = {1: 15, 2: 3, 3: 2}  # on each side of a grid's middle, by the number of its parameters
_MOVES = 10
_BEHIND = 7.0  # in the log Bayes factor: a kind that can get no nearer to the best is dropped
# A window with a lower log Bayes factor is not told from the smooth term, and is left to that.
_VISIBLE = 2.0
_KEPT = 48  # windows, for a repair's average


class _Look(NamedTuple):
    """The evidence on one grid."""

    grid: WindowGrid
    nodes: Array
    windows: RepairWindows
    logs: Array  # each window's log Bayes factor plus the log of its prior mass
    size: Array  # its coefficient's posterior mean
    variance: Array  # and variance, per unit dispersion
    total: float  # the log of the sum over the grid
    hope: float  # the most that a finer grid may give: as much again as from neighbours to the best
    factor: float  # the likeliest window's log Bayes factor


@cache
def _offsets(parameters: int) -> Array:
    line = np.arange(-_NODES[parameters], _NODES[parameters] + 1)
    return np.stack(np.meshgrid(*[line] * parameters), axis=-1).reshape(-1, parameters)


def _snapped(grid: WindowGrid) -> WindowGrid:
    """Of a jump's place, the likelihood knows only between which two cells it is."""
    sudden = KINDS[grid.kind].sudden
    if not any(sudden):
        return grid
    middle = np.where(sudden, np.floor(grid.middle + 1e-6) + 0.5, grid.middle)
    step = np.where(sudden, np.maximum(np.floor(grid.step + 0.49), 1), grid.step)
    return WindowGrid(grid.kind, middle, step, grid.side)


def _weights(background: Background, track: Track) -> tuple[Array, Array]:
    """A row of ones above the cells' weights, as if rows were independent; and above the lines."""
    weight, model = background.weight(track.term), background.model
    weight = weight[track.cells] * (model.sums.weight / weight.sum() if model.serial else 1)
    ones = np.ones(len(weight))
    return np.vstack([ones, weight]), np.vstack([ones, track.lines(weight).T])


class _Tried(NamedTuple):
    """The windows of one grid, and what the data say of each."""

    nodes: Array
    windows: RepairWindows
    mass: Array  # their prior probability
    information: Array  # beside a line alone
    s: Array
    t: Array


def _tried(background: Background, track: Track, grid: WindowGrid) -> _Tried:
    nodes = grid.middle + grid.step * _offsets(len(grid.step))
    windows, density = track.windows(grid, nodes)
    near, mass = track.touched(windows), density * (grid.step.prod() * track.share)
    values = windows.at(track.x[near])
    weights, lines = background.model.kept(track, partial(_weights, background, track))
    second, information = weights[:, near] @ (squares := values * values).T
    first, *along = lines[:, near] @ values.T
    if KINDS[grid.kind].support is not None:
        # A window whose top lies in a gap would be scaled up from its fringes.
        mass = mass * ((first**2 >= UNDER * second) & (second > first / 4))
    information -= sum(own * own for own in along)
    given = track.term, values, track.among(near)
    s, t = background.sums(
        *given, background.information(Overlap.of(background.model, *given, squares))
    )
    return _Tried(nodes, windows, mass, information, s, t)


def _looks(
    background: Background, track: Track, grids: Sequence[WindowGrid], largest: float
) -> list[_Look]:
    tried = [_tried(background, track, grid) for grid in grids]
    mass, information, s, t = (np.concatenate(field) for field in list(zip(*tried))[2:])
    equations, ends = background.equations, [0, *accumulate(len(one.s) for one in tried)]
    explained = np.maximum.reduceat(t * t / s * (mass > 0), ends[:-1])
    scale = np.repeat([equations.scale(equations.total - e, 0) for e in explained], np.diff(ends))
    # A size's prior variance is a multiple of what its estimate would have beside a line alone.
    prior = PRIOR.least_repair * _SIZES[:, None] / np.maximum(information, 1e-100)
    prior = np.minimum(prior, largest**2 / scale)
    variance = prior / (1 + prior * s)
    logs = equations.gain(variance * t * t) - np.log1p(prior * s) / 2
    total = log_sum(logs)
    variance = (np.exp(logs - total) * variance).sum(axis=0)
    logs, looks = np.where(mass > 0, total + np.log(mass / len(_SIZES) + 1e-300), -1e9), []
    for grid, (nodes, windows, *_), first, last in zip(grids, tried, ends, ends[1:]):
        own = slice(first, last)
        best = np.sort(logs[own][mass[own] > 0])[-2 * len(grid.step) - 1 :]
        whole = float(np.logaddexp.reduce(logs[own]))
        hope = whole + (best[-1] - best[0] if len(best) else 0)
        given = grid, nodes, windows, logs[own], variance[own] * t[own], variance[own]
        looks.append(_Look(*given, whole, hope, float(total[first + logs[own].argmax()])))
    return looks


def _closer(look: _Look) -> WindowGrid | None:
    """A grid that suits the posterior better, or None if this one will do."""
    grid, weight = look.grid, np.exp(look.logs - look.total)
    middle, half = weight @ look.nodes, _NODES[len(grid.step)]
    spread = np.sqrt(weight @ (look.nodes - middle) ** 2)
    travelling = np.abs(middle - grid.middle) > 0.6 * half * grid.step
    step = np.clip(
        np.where(travelling, 1.6 * grid.step, 3.6 * spread / half), grid.step / half, 2 * grid.step
    )
    moved = _snapped(grid._replace(middle=middle, step=step))
    ratio = moved.step / grid.step
    return moved if (travelling | (ratio < 0.55) | (ratio > 1.7)).any() else None


def grids_of(track: Track, repair: Repair) -> list[WindowGrid]:
    """To look again where a repair's posterior lies: a grid for each kind that has weight."""
    grids, windows = [], repair.windows
    for kind in np.unique(windows.kind).tolist():
        own = np.flatnonzero(windows.kind == kind)
        if (total := repair.weight[own].sum()) > 0.01:
            nodes, weight = track.parameters(windows.take(own)), repair.weight[own] / total
            spread = np.sqrt(weight @ (nodes - weight @ nodes) ** 2) + 1e-3
            side = int(np.sign(windows.width[own[0]]))
            own_grid = WindowGrid(kind, weight @ nodes, 3.6 * spread / _NODES[len(spread)], side)
            grids += [own_grid._replace(side=s) for s in (side, -side)[: track.sides(kind)]]
    return grids


def _explore(
    background: Background, track: Track, grids: Sequence[WindowGrid], largest: float
) -> list[_Look]:
    looks = _looks(background, track, [_snapped(grid) for grid in grids], largest)
    moving = list(range(len(looks)))
    for _ in range(_MOVES):
        least = max(look.total for look in looks) - _BEHIND
        closer = {k: _closer(looks[k]) for k in moving if looks[k].hope > least}
        if not (moved := {k: grid for k, grid in closer.items() if grid is not None}):
            break
        moving = list(moved)
        for k, look in zip(moving, _looks(background, track, list(moved.values()), largest)):
            looks[k] = look
    # The two ways in which a change may last are often one model. The first is then kept.
    best: dict[int, _Look] = {}
    for look in looks:
        if look.grid.kind not in best or look.total > best[look.grid.kind].total + 0.05:
            best[look.grid.kind] = look
    return list(best.values())


def _thinned(weight: Array) -> tuple[Array, Array]:
    """At most `_KEPT` windows that stand for all, by systematic sampling, and their weights."""
    order = np.argsort(-weight.astype(np.float32), kind="stable")
    order = order[weight[order] > 1e-4]
    heavy, light = order[: 3 * _KEPT // 4], np.sort(order[3 * _KEPT // 4 :])
    if len(light) <= _KEPT // 4:
        return order, weight[order] / weight[order].sum()
    passed = np.cumsum(weight[light])
    marks = (np.arange(_KEPT // 4) + 0.5) / (_KEPT // 4) * passed[-1]
    kept = np.r_[weight[heavy], np.full(len(marks), passed[-1] / len(marks))]
    return np.r_[heavy, light[np.searchsorted(passed, marks)]], kept / kept.sum()


def _by_onset(grid: WindowGrid) -> bool:
    return KINDS[grid.kind].ends == (0, 1)


def _interval(track: Track, looks: Sequence[_Look]) -> Array:
    """(3, d) the 2.5%, 50% and 97.5% points of the location. A node stands for a whole step."""
    within, shares = np.linspace(-0.4, 0.4, 5)[:, None, None], np.array([0.025, 0.5, 0.975])
    best, places, weights = max(looks, key=lambda look: look.total), [], []
    # A shock is located by its onset, and so cannot be pooled with the kinds that have a middle.
    alike = (look for look in looks if _by_onset(look.grid) == _by_onset(best.grid))
    for look in (look for look in alike if look.total > best.total - _BEHIND):
        nodes = (look.nodes + within * look.grid.step).reshape(-1, len(look.grid.step))
        places.append(track.windows(look.grid, nodes)[0].centre)
        weights.append(np.tile(np.exp(look.logs - best.total), len(within)))
    weight = np.concatenate(weights)
    found = np.column_stack([weighted_quantile(x, weight, shares) for x in np.vstack(places).T])
    return track.between_rows(found) if KINDS[best.grid.kind].sudden == (True,) else found


def placed(
    background: Background, track: Track, grids: Sequence[WindowGrid], largest: float
) -> Repair | None:
    """The repair that some grids lead to, if the data can see one there.

    `largest` bounds the prior standard deviation of its size.
    """
    looks = _explore(background, track, grids, largest)
    logs, size, variance = (np.concatenate(field) for field in list(zip(*looks))[3:6])
    best, evidence = max(looks, key=lambda look: look.total), float(log_sum(logs))
    if evidence < -1e8 or best.factor < _VISIBLE:
        return None
    weight = np.exp(logs - evidence)
    kept, shares = _thinned(weight)
    repair = Repair(
        term=track.term,
        domain=track.smooth.domain,
        group=track.group,
        windows=RepairWindows.joined([look.windows for look in looks]).take(kept),
        weight=shares,
        size=size[kept],
        variance=variance[kept],
        interval=_interval(track, looks),
    )
    column = background.model.column(repair)
    s = float(column.values @ background.response(track.term, column.values))
    t = float(column.values @ background.residual(track.term))
    if not t > 0:
        return None
    precision = float(max(t - s, 1e-12 * t))
    own = background.equations.gain(t * t / (s + precision)) - np.log1p(max(s, 0) / precision) / 2
    charge, price = evidence - float(own), float(background.equations.gain(t)) - evidence
    return background.model.alike(
        repair, precision=precision, charge=charge, price=price, evidence=evidence
    )
