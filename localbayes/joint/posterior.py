"""The joint posterior: a normal distribution, and the doubts that are not normal."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array, square_root
from ..terms.base import Term
from ..terms.bases import Matrix, dense
from ..terms.random import Grouping
from .averaging import solve_jointly, without
from .dependence import likely_correlations
from .equations import Repair
from .fit import Settled
from .state import State


class Doubt(NamedTuple):
    """One of several alternatives is true: a term's candidates, a repair's windows, or phi."""

    weight: Array  # (a,)
    apart: Array  # (a, coefficients) how each alternative moves all the coefficients
    repair: int | None = None  # if given, the first alternatives each add a window of this repair


class RandomPart(NamedTuple):
    """The effects are normal round `mean`, less `slope` times the coefficients' error."""

    groupings: tuple[Grouping, ...]
    mean: Array  # (q,)
    slope: Array  # (q, coefficients)
    root: Matrix  # root.T @ root is that normal's covariance
    factors: list[Array]  # times its transpose, each is the covariance of one level's effects


@dataclass(frozen=True)
class JointPosterior:
    """The coefficients are those of the terms, then one for each repair."""

    terms: list[Term]
    slices: list[slice]
    repairs: tuple[Repair, ...]
    coef: Array
    root: Array  # root @ root.T is the normal part's covariance
    doubts: list[Doubt]
    random: RandomPart | None

    def covariance(self, own: slice | Array) -> Array:
        parts = [self.root[own], *(d.apart[:, own].T * np.sqrt(d.weight) for d in self.doubts)]
        return np.hstack(parts) @ np.hstack(parts).T

    def noise(self, size: int, rng: np.random.Generator) -> Array:
        """(size, loadings) draws whose second moments are those of white noise."""
        draws = [rng.standard_normal((size, self.root.shape[1]))]
        for weight, _, repair in self.doubts:
            chosen = np.searchsorted(np.cumsum(weight), rng.uniform(size=size) * weight.sum())
            # Only a repair's alternatives have the estimate as their mean.
            sign = 1 if repair is not None else rng.choice([-1, 1], (size, 1))
            draws.append(sign * (chosen[:, None] == np.arange(len(weight))) / np.sqrt(weight))
        return np.hstack(draws)


def _doubt(weight: Array, apart: Array, repair: int | None = None) -> Doubt:
    return Doubt(weight[weight > 0], apart[weight > 0], repair)


def _between_candidates(state: State) -> list[Doubt]:
    doubts, penalties = [], state.penalties(seen=True)
    for j, (found, own) in enumerate(zip(state.averages, state.layout.slices)):
        if found is not None and len(found.weight) > 1:
            others, apart = solve_jointly(state.normal, without(penalties, j)).root, found.apart()
            moved = -(apart @ state.normal.gram[own] @ others) @ others.T
            moved[:, own] += apart
            doubts.append(_doubt(found.wary, moved))
    return doubts


def _between_windows(state: State) -> list[Doubt]:
    doubts, penalties, first = [], state.penalties(seen=True), state.layout.size
    for k, repair in enumerate(state.repairs):
        track, size = repair.track, state.solved.coef[first + k]
        sites = state.layout.laid[track.term].sites
        assert sites is not None
        near = repair.shapes.touched(x := track.coordinates(sites))
        windows = repair.shapes.at(x[near]) * track.inside(sites)[near] * repair.size[:, None]
        cross = np.pad(
            state.equations.cross(track.term, state.repairs).after(windows, near), ((0, 1), (0, 0))
        )
        others = solve_jointly(state.normal, without(penalties, len(state.recipes) + k)).root
        moved = -((cross - state.normal.gram[first + k]) @ others) @ others.T
        moved[:, first + k] -= 1
        absent = max(1 - repair.weight.sum(), 0)
        doubts.append(_doubt(np.r_[repair.weight, absent * (absent > 1e-6)], size * moved, k))
    return doubts


def _wary_root(state: State) -> Array:
    """Where the weights are not one over the variances, it is a sandwich."""
    penalties = state.penalties()
    for j, found in enumerate(state.averages):
        penalties[j] = penalties[j] if found is None else found.wary_penalty
    root = solve_jointly(state.normal, penalties).root
    if (meat := state.meat) is not None:
        root = root @ square_root(
            np.eye(root.shape[1]) + root.T @ (meat - state.normal.gram) @ root
        )
    return root * np.sqrt(state.scale)


def _random_part(state: State) -> RandomPart | None:
    effects, coupling = state.problem.effects, state.equations.tables.coupling
    if effects is None or coupling is None or state.integrated is None:
        return None
    repairs = [coupling.by_term[r.track.term] @ state.equations.values(r) for r in state.repairs]
    columns = np.column_stack([dense(state.layout.after(coupling.by_term)), *repairs])
    root, sd = state.integrated.root, np.sqrt(state.scale)
    factors = [
        g.standardising @ factor * sd for g, factor in zip(effects.groupings, effects.factors)
    ]
    return RandomPart(effects.groupings, state.effects, root.T @ columns, root * sd, factors)


def posterior_of(settled: Settled) -> JointPosterior:
    state = settled.state
    states, weight = likely_correlations(state)
    root = np.hstack([np.sqrt(w) * _wary_root(one) for one, w in zip(states, weight)])
    doubts, coef = [*_between_candidates(state), *_between_windows(state)], state.solved.coef
    if len(states) > 1:
        root = np.asarray(np.linalg.qr(root.T, mode="r")).T
        doubts.append(Doubt(weight, np.array([one.solved.coef for one in states]) - coef))
    random = _random_part(state)
    layout = state.layout
    return JointPosterior(layout.terms, layout.slices, state.repairs, coef, root, doubts, random)
