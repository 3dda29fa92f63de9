"""Fitting the automatic starts to a working response, and weighing them against each other."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import BLOCK, Array, chunks, softmin
from ..progress import track
from ..records import Points, Working
from ..starts.penalised import UPDATES, Normal, Recipe, Solution, solve
from .likelihood import Smoothed

TEMPERATURE = 7.0  # the Bayesian value is 2; averaging more widely lowers the error


def simplicity(df: Array) -> Array:
    """A prior for simple curves, on the scale of the criterion."""
    return 8 * np.log(np.maximum(df, 1))


def criterion(working: Working, rss: Array, df: Array, tuned: Array) -> Array:
    """AICc, or AIC at a known dispersion, plus `simplicity`."""
    if working.dispersion is not None:
        return rss / working.dispersion + 2 * df + 2 * tuned + simplicity(df)
    n = working.n
    charge = 2 * n * (df + 1) / np.maximum(n - df - 2, 0.05)
    return n * np.log(np.maximum(rss, working.floor) / n) + charge + 2 * tuned + simplicity(df)


class Design:
    """A basis at the sites: held whole if it is small, else made again block by block."""

    def __init__(self, basis: Callable[[Points], Array], sites: Points) -> None:
        self.basis, self.sites = basis, sites
        self.size = basis(sites.take(slice(1))).shape[1]
        self._parts = chunks(len(sites), self.size // 4)
        self._held = None
        if len(sites) * self.size <= 32 * BLOCK:
            self._held = [basis(sites.take(part)) for part in self._parts]

    def __iter__(self) -> Iterator[tuple[slice, Array]]:
        if self._held is not None:
            return zip(self._parts, self._held)
        return ((part, self.basis(self.sites.take(part))) for part in track(self._parts, "Starts"))

    def times(self, coef: Array) -> Array:
        return np.concatenate([block @ coef for _, block in self])

    def transposed(self, columns: Array) -> Array:
        return np.sum([block.T @ columns[part] for part, block in self], axis=0)

    def normal(self, working: Working) -> Normal:
        level = working.level if working.anchor is None else working.anchor
        root = np.sqrt(working.weight)
        gram, moment = np.zeros((self.size, self.size)), np.zeros(self.size)
        for part, block in self:
            scaled = block * root[part, None]
            gram += scaled.T @ scaled
            moment += scaled.T @ (root[part] * (working.z[part] - level))
        if working.coupling is not None:
            coupled = self.transposed(working.coupling.T)
            gram -= coupled @ coupled.T
            moment -= coupled @ (working.coupling @ (working.eta - level))
        return Normal(gram, moment, working.rss(np.full(len(root), level)), level)


class Starts(NamedTuple):
    """Several starts fitted on one basis."""

    names: list[str]
    solutions: list[Solution]
    level: float
    fitted: Array  # (sites, starts)
    weight: Array
    scale: float

    def mixed(self) -> Solution:
        """Their average. Its covariance includes their spread (the law of total variance)."""
        coefs, inverses, dfs, _ = (np.array(field) for field in zip(*self.solutions))
        coef = self.weight @ coefs
        spread = ((coefs - coef).T * self.weight) @ (coefs - coef) / self.scale
        return Solution(coef, np.tensordot(self.weight, inverses, 1) + spread, self.weight @ dfs)


def fit_starts(
    design: Design, recipes: list[Recipe], working: Working, updates: int = UPDATES
) -> Starts:
    normal = design.normal(working)
    solutions = [solve(recipe, normal, working, updates) for recipe in track(recipes, "Starts")]
    fitted = normal.level + design.times(np.column_stack([s.coef for s in solutions]))
    rss = np.array([working.rss(column) for column in fitted.T])
    df = np.array([solution.df for solution in solutions])
    tuned = np.array([solution.tuned for solution in solutions])
    weight = softmin(criterion(working, rss, df, tuned), TEMPERATURE)
    scale = float(weight @ [working.scale(*pair) for pair in zip(rss, df)])
    return Starts([r.name for r in recipes], solutions, normal.level, fitted, weight, scale)


def _smooth_columns(design: Design, inverse: Array, weight: Array, columns: Array) -> Array:
    return design.times(inverse @ design.transposed(columns * weight[:, None]))


def spline_smoother(
    design: Design, recipes: list[Recipe], updates: int, working: Working
) -> Smoothed:
    """The average of the starts, as a `Smoother` once the first three arguments are bound."""
    return as_smoothed(fit_starts(design, recipes, working, updates), design, working)


def as_smoothed(starts: Starts, design: Design, working: Working) -> Smoothed:
    inverse = np.tensordot(starts.weight, [s.inverse for s in starts.solutions], 1)
    df = float(starts.weight @ [s.df for s in starts.solutions])
    apply = partial(_smooth_columns, design, inverse, working.weight)
    return Smoothed(starts.fitted @ starts.weight, df, apply)
