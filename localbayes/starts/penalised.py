"""Starts with a Gaussian prior on their coefficients (the Remark closing 2.3).

The prior precision is diagonal, a positive combination of given patterns. The combination is
found by the marginal likelihood updates of Wood and Fasiolo (2017), after
Fellner and Schall.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array, scaled_inverse, softmin
from ..records import Working

# A fixed number of updates, with no stopping rule, keeps the fit continuous in the data.
UPDATES = 16
# The pull on each strength towards the common one, in degrees of freedom.
_PULL_UP, _PULL_DOWN = 0.15, 0.01
_SELECTION = 0.7  # the pull of a selective recipe, which never lets up
WEAK_PRECISION = 0.02  # on the link scale; keeps free coefficients finite under separation


@dataclass(frozen=True)
class Recipe:
    """One automatic start: which combinations of a basis it uses, and how they are shrunk."""

    name: str
    transform: Array  # (basis columns, k)
    patterns: Array  # (j, k); a coefficient with only zeros here is free
    kept: Array | float = 0.0  # (j,) degrees of freedom that each pattern is never shrunk below
    has_terms: bool = False  # patterns decide which terms are in, so each in use is a parameter
    generous: bool = False  # shrink as little as the marginal likelihood plausibly allows
    selective: bool = False  # a pattern with only weak evidence behind it is shrunk to nothing


class Normal(NamedTuple):
    """The normal equations of a working response, from which `level` has been taken."""

    gram: Array
    moment: Array
    total: float  # the residual sum of squares at zero coefficients
    level: float


class Solution(NamedTuple):
    coef: Array  # on the basis
    inverse: Array  # their covariance per unit dispersion
    df: float
    tuned: float = 0.0  # terms chosen from the data, which `df` does not count


def _common_strength(
    gram: Array, moment: Array, pattern: Array, total: float, working: Working
) -> tuple[float, float]:
    """One multiplier for the whole pattern: its posterior mean in the log, and its 5% point."""
    free, held = pattern == 0, pattern > 0
    cross = gram[np.ix_(held, free)]
    inverse = scaled_inverse(gram[np.ix_(free, free)])
    scale = pattern[held] ** -0.5
    inner = (gram[np.ix_(held, held)] - cross @ inverse @ cross.T) * np.outer(scale, scale)
    values, vectors = np.linalg.eigh(inner)
    signal = (vectors.T @ ((moment[held] - cross @ inverse @ moment[free]) * scale)) ** 2
    total -= moment[free] @ inverse @ moment[free]
    top = max(values[-1], 1e-6 * (gram.diagonal()[held] * scale**2).max(), 1e-200)
    values = np.maximum(values, 0)
    strength = top * np.logspace(-13, 1.5, 59)[:, None]
    rss = total - (signal / (values + strength)).sum(axis=1)
    if working.dispersion is None:
        misfit = max(working.n - free.sum(), 1) * np.log(np.maximum(rss, working.floor))
    else:
        misfit = rss / working.dispersion
    weight = softmin(misfit + np.log1p(values / strength).sum(axis=1), 2)
    logs = np.log(strength[:, 0])
    return np.exp(weight @ logs), np.exp(np.interp(0.05, np.cumsum(weight) - weight / 2, logs))


def solve(recipe: Recipe, normal: Normal, working: Working, updates: int = UPDATES) -> Solution:
    """Fit one recipe, estimating how strongly each of its patterns shrinks."""
    transform, patterns = recipe.transform, recipe.patterns
    gram, moment = transform.T @ normal.gram @ transform, transform.T @ normal.moment
    held = patterns.any(axis=0)
    weak = 1e-12 * working.weight.sum() + (0 if working.anchor is None else WEAK_PRECISION)
    gram += np.diag(np.where(held, 1e-13 * gram.diagonal(), weak))
    common = 0.0
    if held.any():
        usual, least = _common_strength(gram, moment, patterns.sum(axis=0), normal.total, working)
        common = least if recipe.generous else usual
    strength, expected = np.full(len(patterns), common), np.zeros(len(patterns))
    for remaining in range(updates if held.any() and not recipe.generous else 0, -1, -1):
        precision = strength @ patterns
        inverse = scaled_inverse(gram + np.diag(precision))
        coef = inverse @ moment
        learnt = np.einsum("ij,ij->i", inverse, gram)  # each coefficient's degrees of freedom
        if remaining:
            rss = normal.total - coef @ moment - precision @ coef**2
            expected = patterns[:, held] @ (np.maximum(learnt[held], 0) / precision[held])
            found = patterns @ coef**2 / working.scale(rss, learnt.sum())
            # A logistic prior on each log strength steadies those that the data say little of.
            above = strength / (strength + common)
            up = _SELECTION if recipe.selective else _PULL_UP * (1 - above)
            change = (strength * expected + up) / (
                strength * found + _PULL_DOWN * above + recipe.kept
            )
            strength = np.clip(strength * change, common * 1e-7, common * 1e9)
    # One step of refinement: the explicit inverse loses digits where the penalty is weak.
    coef += inverse @ (moment - gram @ coef - precision * coef)
    tuned = float(np.tanh(2 * strength * expected).sum()) * recipe.has_terms
    return Solution(transform @ coef, transform @ inverse @ transform.T, float(learnt.sum()), tuned)
