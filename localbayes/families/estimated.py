"""A likelihood whose family has parameters of its own, estimated by maximum likelihood."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ..arrays import Array
from .base import Family, Likelihood

_NUDGE = 1e-3  # for differences; the parameters are on scales where 1 is a large change
_LONGEST_STEP = 2.0
_ROUNDS = 50


def climb(function: Callable[[Array], float], guess: Array, low: Array, high: Array) -> Array:
    """The maximum of a log likelihood of a few parameters within limits, by Newton's method."""
    at, nudges = np.clip(guess, low, high), _NUDGE * np.eye(len(guess))
    value = function(at)
    for _ in range(_ROUNDS):
        up, down = (np.array([function(at + sign * n) for n in nudges]) for sign in (1, -1))
        slope, bend = (up - down) / (2 * _NUDGE), np.diag(2 * value - up - down)
        for j, k in combinations(range(len(at)), 2):
            bend[j, k] = bend[k, j] = up[j] + up[k] - value - function(at + nudges[j] + nudges[k])
        free = np.where(slope > 0, at < high, at > low)
        sizes, axes = np.linalg.eigh(bend[np.ix_(free, free)] / _NUDGE**2)
        step = np.zeros(len(at))
        step[free] = axes @ (slope[free] @ axes / np.maximum(np.abs(sizes), 1e-12))
        step *= _LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP)
        if np.abs(step).max() < _NUDGE:  # the next step would be of the order of its square
            return np.clip(at + step, low, high)
        while not (found := function(trial := np.clip(at + step, low, high))) > value:
            if np.abs(step := step / 4).max() < _NUDGE:
                return at
        at, value = trial, found
    return at


@dataclass(frozen=True)
class Estimated(Likelihood):
    def estimate(self, eta: Array, spent: float) -> Family:
        """The family at its best, where the curve has `spent` that share of the rows' freedom.

        A fitted curve lies closer to the rows than the true one. Cox and Reid's adjustment
        allows for that: it takes off `spent` / 2 times the log of each row's information.
        """
        raise NotImplementedError

    def updated(self, eta: Array, df: float) -> Likelihood:
        spent = min(df / self.rows.count.sum(), 0.9)
        return replace(self, family=self.estimate(eta, spent))
