"""Categories without an order: each level but the first has a predictor, its log odds on that."""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np
from scipy.special import log_softmax

from ...arrays import Array
from ...records import Rows
from .base import Derivatives, Role
from .categories import Categories


class Multinomial(Categories):
    name = "multinomial"
    mixed = False
    no_distribution = "the levels have no order. Use predict() for their probabilities"

    @property
    def roles(self) -> tuple[Role, ...]:  # type: ignore[override]
        return tuple(Role("formula", str(level)) for level in self.levels[1:])

    def needs(self, role: Role, y: Array) -> dict[str, Array]:
        return {f"the outcome {level!r}": y == k for k, level in enumerate(self.levels)}

    def level(self, rows: Rows) -> float:
        first, second, *_ = self._totals(rows)
        return float(np.log(second / first))

    def guesses(self, rows: Rows, main: Array) -> list[float]:
        totals = self._totals(rows)
        return list(np.log(totals[2:] / totals[0]))

    def logs(self, eta: Array) -> Array:
        return log_softmax(np.pad(eta, ((1, 0), (0, 0))), axis=0)

    def measure(self, predictor: int, weight: Array, eta: Array) -> Array:
        """The probability of its own level."""
        return np.exp(self.logs(eta)[predictor + 1])

    def slopes(self, y: Array, weight: Array, eta: Array) -> Derivatives:
        logs, codes = self.logs(eta)[1:], np.arange(1, len(self.levels))
        shares, others = np.exp(logs), -np.expm1(logs)
        blocks = {
            (a, b): weight * shares[a] * (others[b] if a == b else -shares[b])
            for a, b in combinations_with_replacement(range(len(eta)), 2)
        }
        return Derivatives(weight * np.where(y == codes[:, None], others, -shares), blocks)
