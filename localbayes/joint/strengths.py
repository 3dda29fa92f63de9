"""How strongly one recipe shrinks, by the marginal likelihood (the Remark closing 2.3).

One multiplier for all its patterns is found on a grid. Each pattern's own strength then follows
by the updates of Wood and Fasiolo (2017).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array, after, before, softmin, whitening
from ..terms.base import Recipe
from .layout import Normal

# A fixed number of updates, with no stopping rule, keeps the fit continuous in the data.
UPDATES = 16
# Beyond so many coefficients an update is dear, and they stop once the df move by this share.
LARGE, _STILL = 150, 0.01
# The pull on each strength towards the common one, in degrees of freedom.
_PULL_UP, _PULL_DOWN = 0.15, 0.01
_SELECTION = 0.7  # the pull of a selective recipe, which never lets up
_RUNGS = np.logspace(-13, 1.5, 59)  # multipliers, over the largest information


class Solution(NamedTuple):
    """One recipe's fit, on the term's own columns."""

    coef: Array
    root: Array  # root @ root.T is their covariance per unit dispersion
    rss: float
    df: float
    tuned: float = 0.0  # terms chosen from the data, which `df` does not count
    precision: Array | None = None  # of the recipe's coefficients


@dataclass(frozen=True)
class Ladder:
    """Columns of unit prior variance, rotated so that they are fitted one by one."""

    left: Array  # (coefficients, k) what the rest of the model leaves of them
    rotation: Array
    information: Array  # (k,)
    score: Array  # (k,)

    @classmethod
    def of(cls, normal: Normal, given: Array, columns: Array, own: slice = slice(None)) -> Ladder:
        """`columns` combine the `own` coefficients; `given` is the root of the rest's variance."""
        weighted = after(normal.gram[:, own], columns)
        overlap = given.T @ weighted
        values, vectors = np.linalg.eigh(after(weighted[own].T, columns) - overlap.T @ overlap)
        left = -given @ overlap
        left[own] += columns
        return cls(left, vectors, np.maximum(values, 0), normal.moment @ left @ vectors)

    def columns(self, which: Array) -> Array:
        return self.left @ self.rotation[:, which]

    def gains(self, strength: Array) -> Array:
        """(strengths, k) the posterior variances."""
        return 1 / (self.information + strength[:, None])

    def complexity(self, strength: Array) -> Array:
        """What the columns add to minus twice the log marginal likelihood, apart from the fit."""
        return np.log1p(self.information / strength[:, None]).sum(axis=1)


def split(recipe: Recipe) -> tuple[Array, Array]:
    """The recipe's free columns, and its others scaled to one prior variance."""
    held = recipe.held
    scale = recipe.patterns.sum(axis=0)[held] ** -0.5
    return recipe.transform[:, ~held], recipe.transform[:, held] * scale


def _common_strength(recipe: Recipe, normal: Normal) -> tuple[float, float]:
    """One multiplier for all the patterns: its posterior mean in the log, and its 5% point."""
    free, held = split(recipe)
    given = free @ whitening(free.T @ normal.gram @ free + normal.weak * np.eye(free.shape[1]))
    ladder = Ladder.of(normal, given, held)
    raw = np.einsum("ij,ij->j", held, after(normal.gram, held)).max()
    strength = max(ladder.information[-1], 1e-6 * raw, normal.weak * 1e-6, 1e-200) * _RUNGS
    rss = (
        normal.total
        - np.sum((normal.moment @ given) ** 2)
        - ladder.gains(strength) @ ladder.score**2
    )
    misfit = normal.misfit(rss)
    if normal.dispersion is None:
        misfit *= max(normal.n - free.shape[1], 1) / max(normal.n, 1)
    weight, logs = softmin(misfit + ladder.complexity(strength), 2), np.log(strength)
    return np.exp(weight @ logs), np.exp(np.interp(0.05, np.cumsum(weight) - weight / 2, logs))


def solve(recipe: Recipe, normal: Normal, updates: int = UPDATES) -> Solution:
    """Fit one recipe, estimating how strongly each of its patterns shrinks."""
    transform, patterns, held = recipe.transform, recipe.patterns, recipe.held
    gram, moment = after(after(normal.gram, transform).T, transform), transform.T @ normal.moment
    least = np.where(held, 1e-13 * np.abs(gram.diagonal()), normal.weak)
    common = _common_strength(recipe, normal)[recipe.generous] if held.any() else 0.0
    strength, expected = np.full(len(patterns), common), np.zeros(len(patterns))
    system, information = gram.copy(order="C"), gram.diagonal()
    diagonal, weakest, strongest = system.reshape(-1)[:: len(gram) + 1], common * 1e-7, common * 1e9
    remaining, last = updates if held.any() and not recipe.generous else 0, np.inf
    while True:
        precision = strength @ patterns + least
        np.add(information, precision, out=diagonal)
        root = whitening(system)
        coef = root @ (moment @ root)
        learnt = np.maximum(1 - precision * np.einsum("ij,ij->i", root, root), 0)
        squares, df = coef * coef, float(learnt.sum())
        rss = float(normal.total - coef @ moment - precision @ squares)
        if not remaining or (len(gram) > LARGE and np.abs(learnt - last).sum() < _STILL * df):
            break
        expected = patterns @ (learnt / precision)
        found = patterns @ squares / normal.scale(rss, df)
        # A logistic prior on each log strength steadies those that the data say little of.
        above = strength / (strength + common)
        up = _SELECTION if recipe.selective else _PULL_UP * (1 - above)
        change = (strength * expected + up) / (strength * found + _PULL_DOWN * above + recipe.kept)
        strength = np.minimum(np.maximum(strength * change, weakest), strongest)
        remaining, last = remaining - 1, learnt
    tuned = float(np.tanh(2 * strength * expected).sum()) * recipe.has_terms
    return Solution(transform @ coef, before(transform, root), rss, df, tuned, precision)
