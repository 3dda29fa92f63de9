"""Averaging each term's candidates, with all the other terms integrated out.

An average of normal posteriors' means is itself the posterior mean under one normal prior, the
`Penalty`. So a term enters the joint model once, however many candidates it has.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..arrays import Array, after, before, softmin, whitening
from ..terms.base import Recipe
from .layout import Normal
from .strengths import LARGE, UPDATES, Solution, solve

TEMPERATURE = 9.0  # the Bayesian value is 2; averaging more widely lowers the error
# Priors for simple curves, as multiples of log(1 + df) on the scale of the criterion: among a
# term's candidates, and between the best of them and leaving the term out.
SIMPLICITY, ENTRY = 5.0, 8.0
ABSENT = "none"  # the name of the candidate that leaves a term out
_NEGLIGIBLE = 0.002  # taken off every weight, so that candidates leave the average without a jump
_FREE = 50  # the power of its degree of freedom that tells a free coefficient from a held one
_UNSEEN = 1e-5  # degrees of freedom below which a direction cannot matter to the other terms


class Penalty(NamedTuple):
    """A normal prior: the coefficients are `transform` times independent ones of this precision."""

    transform: Array
    precision: Array

    @classmethod
    def flat(cls, transform: Array, weak: float) -> Penalty:
        return cls(transform, np.full(transform.shape[1], weak))

    @classmethod
    def absent(cls, size: int) -> Penalty:
        return cls(np.zeros((size, 0)), np.zeros(0))


class Solved(NamedTuple):
    """The posterior of all the coefficients under given penalties."""

    coef: Array
    root: Array  # root @ root.T is their covariance per unit dispersion
    rss: float
    learnt: Array  # each term's degrees of freedom
    cost: Array  # each term's penalty at the estimate
    free: float  # coefficients that their priors hardly hold back, each of which takes up a row
    logdet: float  # of the posterior precision

    @property
    def df(self) -> float:
        return float(self.learnt.sum())


def solve_jointly(normal: Normal, penalties: Sequence[Penalty]) -> Solved:
    rows = np.cumsum([0, *(len(p.transform) for p in penalties)])
    ends = np.cumsum([0, *(len(p.precision) for p in penalties)])
    blocks = [
        (slice(*rows[j : j + 2]), slice(*ends[j : j + 2]), penalty.transform)
        for j, penalty in enumerate(penalties)
        if len(penalty.precision)
    ]
    precision, half = (
        np.concatenate([p.precision for p in penalties]),
        np.empty((rows[-1], ends[-1])),
    )
    system, moment = np.diag(precision), np.empty(ends[-1])
    for own, new, transform in blocks:
        half[:, new], moment[new] = (
            after(normal.gram[:, own], transform),
            normal.moment[own] @ transform,
        )
    for own, new, transform in blocks:
        system[:, new] += after(half[own].T, transform)
    root = whitening(system)
    coef = root @ (moment @ root)
    owner, count = np.repeat(np.arange(len(penalties)), np.diff(ends)), len(penalties)
    learnt = np.maximum(1 - precision * np.einsum("ij,ij->i", root, root), 0)
    cost = np.bincount(owner, precision * coef**2, count)
    whole = np.zeros(rows[-1]), np.zeros((rows[-1], ends[-1]))
    for own, new, transform in blocks:  # the root is upper-triangular
        whole[0][own] = transform @ coef[new]
        whole[1][own, new.start :] = before(transform, root[new, new.start :])
    return Solved(
        coef=whole[0],
        root=whole[1],
        rss=float(normal.total - coef @ moment - cost.sum()),
        learnt=np.bincount(owner, learnt, count),
        cost=cost,
        free=float(np.sum(learnt**_FREE)),
        logdet=float(-2 * np.log(root.diagonal()).sum()),
    )


def without(penalties: Sequence[Penalty], *left_out: int) -> list[Penalty]:
    return [
        Penalty.absent(len(p.transform)) if j in left_out else p for j, p in enumerate(penalties)
    ]


def given_others(normal: Normal, others: Solved, own: slice) -> Normal:
    """One term's normal equations once the `others` are integrated out."""
    overlap = others.root.T @ normal.gram[:, own]
    return replace(
        normal,
        gram=normal.gram[own, own] - overlap.T @ overlap,
        moment=normal.moment[own] - others.coef @ normal.gram[:, own],
        total=float(normal.total - others.coef @ normal.moment),
        n=normal.n - others.free,
    )


def blend(gram: Array, roots: Sequence[Array], weight: Array) -> Penalty:
    """The prior whose posterior covariance is the average of the candidates'.

    Its coordinates have posterior precision 1, so 1 less a precision is a degree of freedom.
    """
    root = np.hstack([np.sqrt(w) * r for w, r in zip(weight, roots) if w > 0])
    if root.shape[1] > len(root):
        root = np.asarray(np.linalg.qr(root.T, mode="r")).T
    learnt, vectors = np.linalg.eigh(root.T @ gram @ root)
    return Penalty(root @ vectors, np.clip(1 - learnt, 1e-14, 1))


def _as_it_is(solutions: Sequence[Solution]) -> bool:
    """A lone candidate is its own prior. To rotate a large one would cost more than it saves."""
    return len(solutions) == 1 and solutions[0].root.shape[1] > LARGE


@dataclass(frozen=True)
class Average:
    """One term's candidates and their weights."""

    names: list[str]
    solutions: list[Solution]
    weight: Array
    wary: Array  # without the taste for simple curves, which is no reason for a narrow band
    gram: Array  # given the other terms
    penalty: Penalty

    @property
    def wary_penalty(self) -> Penalty:
        if len(self.solutions) == 1:
            return self.penalty
        return blend(self.gram, [s.root for s in self.solutions], self.wary)

    @cached_property
    def seen(self) -> Penalty:
        """The penalty as far as it matters to other terms, which is much smaller."""
        if _as_it_is(self.solutions):
            return self.penalty
        keep = self.penalty.precision < 1 - _UNSEEN
        return Penalty(self.penalty.transform[:, keep], self.penalty.precision[keep])

    def apart(self) -> Array:
        """(candidates, coefficients) each one's distance from their average."""
        coefs = np.array([solution.coef for solution in self.solutions])
        return coefs - self.weight @ coefs


def _criterion(normal: Normal, solutions: list[Solution]) -> Array:
    """AICc, or AIC at a known dispersion."""
    rss, df, tuned = (np.array(field) for field in list(zip(*solutions))[2:5])
    if normal.dispersion is None:
        df = (normal.n + 1) * (df + 2) / np.maximum(normal.n - df - 2, 0.05)
    return normal.misfit(rss) + 2 * (df + tuned)


def _weights(values: Array, size: Array, optional: bool) -> Array:
    """An optional term's absence, which comes last, is judged at the Bayesian temperature."""
    weight = softmin((values + SIMPLICITY * size)[: len(values) - optional], TEMPERATURE)
    if optional:
        absent = expit(((values + ENTRY * size)[:-1].min() - values[-1]) / 2)
        weight = np.r_[weight * (1 - absent), absent]
    weight = np.maximum(weight - _NEGLIGIBLE, 0)
    return weight / weight.sum()


def average(
    recipes: Sequence[Recipe], normal: Normal, optional: bool, updates: int = UPDATES
) -> Average:
    """Fit every recipe to one term's normal equations, and weigh them."""
    width = len(normal.gram)
    names, solutions = [r.name for r in recipes], [solve(r, normal, updates) for r in recipes]
    if optional:
        names.append(ABSENT)
        solutions.append(Solution(np.zeros(width), np.zeros((width, 0)), normal.total, 0.0))
    values = _criterion(normal, solutions)
    size = np.log1p([solution.df for solution in solutions])
    weight, wary = _weights(values, size, optional), _weights(values, 0 * size, optional)
    if _as_it_is(solutions):
        penalty = Penalty(recipes[0].transform, np.asarray(solutions[0].precision))
    else:
        penalty = blend(normal.gram, [solution.root for solution in solutions], weight)
    solutions = [  # a covariance is large, and only that of a candidate with weight is used again
        one if counts else one._replace(root=np.zeros((width, 0)))
        for one, counts in zip(solutions, weight + wary)
    ]
    return Average(names, solutions, weight, wary, normal.gram, penalty)
