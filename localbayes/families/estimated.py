"""A likelihood whose family has parameters of its own, estimated by maximum likelihood."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from .base import Family, Likelihood, Visit

_NUDGE = 1e-3  # for differences; the parameters are on scales where 1 is a large change
_LONGEST_STEP = 2.0
_ROUNDS = 50


def climb(function: Callable[[Array], Array], guess: Array, low: Array, high: Array) -> Array:
    """The maximum of a log likelihood of a few parameters within limits, by Newton's method.

    The function takes several guesses at once, since each call may be a visit to all the rows.
    """
    at, nudges = np.clip(guess, low, high), _NUDGE * np.eye(len(guess))
    pairs, value = list(combinations(range(len(at)), 2)), None
    around = np.vstack([nudges, -nudges, *(nudges[j] + nudges[k] for j, k in pairs)])
    for _ in range(_ROUNDS):
        values = function(at + (np.vstack([around, 0 * at]) if value is None else around))
        value = values[-1] if value is None else value
        up, down, both = np.split(values, [len(at), 2 * len(at)])
        slope, bend = (up - down) / (2 * _NUDGE), np.diag(2 * value - up - down)
        for (j, k), corner in zip(pairs, both):
            bend[j, k] = bend[k, j] = up[j] + up[k] - value - corner
        free = np.where(slope > 0, at < high, at > low)
        sizes, axes = np.linalg.eigh(bend[np.ix_(free, free)] / _NUDGE**2)
        step = np.zeros(len(at))
        step[free] = axes @ (slope[free] @ axes / np.maximum(np.abs(sizes), 1e-12))
        step *= _LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP)
        if np.abs(step).max() < _NUDGE:  # the next step would be of the order of its square
            return np.clip(at + step, low, high)
        while not (found := function((trial := np.clip(at + step, low, high))[None])[0]) > value:
            if np.abs(step := step / 4).max() < _NUDGE:
                return at
        at, value = trial, found
    return at


class Unknowns(NamedTuple):
    """A family's own parameters, on scales where 1 is a large change."""

    family: Callable[[Array], Family]
    guess: Array
    low: Array
    high: Array


def _adjusted(families: list[Family], spent: float, likelihood: Any, eta: Array) -> Array:
    mean = likelihood.family.link.inverse(eta)
    each = (replace(likelihood, family=family).adjusted(eta, mean, spent) for family in families)
    return np.array([np.sum(likelihood.rows.count * values) for values in each])


@dataclass(frozen=True)
class Estimated(Likelihood):
    def unknowns(self, eta: Array) -> Unknowns:
        raise NotImplementedError

    def adjusted(self, eta: Array, mean: Array, spent: float) -> Array:
        """Each row's log likelihood, where the curve has `spent` that share of the rows' freedom.

        A fitted curve lies closer to the rows than the true one. Cox and Reid's adjustment
        allows for that: it takes off `spent` / 2 times the log of each row's information.
        """
        raise NotImplementedError

    def updated(self, eta: Array, df: float) -> Likelihood:
        return self.updated_over(lambda function: function(self, eta), eta, df)

    def updated_over(self, visit: Visit, eta: Array, df: float) -> Likelihood:
        spent, (family, *search) = min(df / self.rows.count.sum(), 0.9), self.unknowns(eta)

        def adjusted(guesses: Array) -> Array:
            return visit(partial(_adjusted, list(map(family, guesses)), spent))

        return replace(self, family=family(climb(adjusted, *search)))
