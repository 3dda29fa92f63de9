"""Extra zeros beside another family. The last predictor is their logit.

Either way a row is zero or it is not, and if not it follows that family cut off at zero. With a
hurdle the logit is that of any zero. Otherwise the family's own zeros come on top.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.special import expit, log_expit, logit

from ...arrays import Array
from ...records import Rows
from ..base import Fault
from ..predictive import Tails
from .base import Derivatives, MultiFamily, Role
from .dispersed import Dispersed

_FEWEST = 1e-6  # the least probability of a count above zero, for its information


class WithZeros(MultiFamily):
    def __init__(self, others: Dispersed, hurdle: bool) -> None:
        self.others, self.hurdle = others, hurdle or not others.discrete
        self.name, self.link, self.bounds = others.name, others.link, others.bounds
        self.exposed, self.discrete, self.least = others.exposed, others.discrete, others.least
        self.roles = (*others.roles, Role("zero", "zero"))
        self.remedy = "family='negativebinomial'" * bool(others.base.remedy)

    @property
    def title(self) -> str:
        if not self.discrete:
            return f"{self.name} with zeros"
        return f"{'hurdle' if self.hurdle else 'zero-inflated'} {self.name}"

    @property
    def first(self) -> MultiFamily | None:
        """Under a high mean, rows of nothing but zeros pass for extra ones, and never lower it."""
        return None if self.hurdle else _Apart(self.others, False)

    def _possible(self, y: Array) -> Array:
        """With some value that the other family can have, in place of each zero that it cannot."""
        return y if self.discrete else np.where(y == 0, 0.5, y)

    def faults(self, y: Array, weights: Array | None) -> Iterator[Fault]:
        return self.others.faults(self._possible(y), weights)

    def needs(self, role: Role, y: Array) -> dict[str, Array]:
        wanted = {"a value above zero": y > 0}
        if role.kind == "zero":
            return wanted | {"a zero": y == 0}
        return wanted | ({"a count above 1": y > 1} if self.hurdle and self.discrete else {})

    def level(self, rows: Rows) -> float:
        return self.others.level(rows.take(np.flatnonzero(rows.y)))

    def guesses(self, rows: Rows, main: Array) -> list[float]:
        some, share = np.flatnonzero(rows.y), np.average(rows.y == 0, weights=rows.count)
        others = self.others.guesses(rows.take(some), main[some])
        return [*others, float(logit(share if self.hurdle else share / 2))]

    def loosening(self, eta: Array) -> Array | float:
        return self.others.loosening(eta)

    def _own_zero(self, weight: Array, eta: Array) -> tuple[Array, Array]:
        """Under the other family, the log probability of a zero, and the probability of none."""
        logs = self.others.log_zero(weight, eta[:-1])
        return logs, np.maximum(-np.expm1(logs), 1e-300)

    def _kept(self, some: Array, eta: Array) -> Array:
        """What multiplies the other family's probabilities above zero."""
        return expit(-eta[-1]) / (some if self.hurdle else 1)

    def density(self, y: Array, weight: Array, eta: Array) -> Array:
        own, some = self._own_zero(weight, eta)
        zero, other = log_expit(eta[-1]), log_expit(-eta[-1])
        above = other + self.others.density(self._possible(y), weight, eta[:-1])
        if self.hurdle:
            return np.where(y == 0, zero, above - np.log(some))
        return np.where(y == 0, np.logaddexp(zero, other + own), above)

    def _cut_off(self, y: Array, weight: Array, eta: Array) -> tuple[Derivatives, Array]:
        """Of the other family above zero; and its score at zero."""
        found = self.others.slopes(self._possible(y), weight, eta[:-1])
        if not self.discrete:
            return found, 0 * found.score
        own, some = self._own_zero(weight, eta)
        at_zero = self.others.slopes(0 * y, weight, eta[:-1]).score
        odds, told = np.exp(own) / some, np.maximum(some, _FEWEST)
        blocks = {
            (a, b): (found.information.get((a, b), 0) - odds * at_zero[a] * at_zero[b]) / told
            for b in range(len(at_zero))
            for a in range(b + 1)
        }
        blocks |= {(a, a): np.maximum(blocks[a, a], 0) for a in range(len(at_zero))}
        if (0, 1) in blocks:  # whose information for the dispersion is not exact
            most = 0.999 * np.sqrt(blocks[0, 0] * blocks[1, 1])
            blocks[0, 1] = np.clip(blocks[0, 1], -most, most)
        return Derivatives(found.score + odds * at_zero, blocks), at_zero

    def slopes(self, y: Array, weight: Array, eta: Array) -> Derivatives:
        (above, at_zero), extra, last = self._cut_off(y, weight, eta), expit(eta[-1]), len(eta) - 1
        score = np.vstack([above.score * (y > 0), (y == 0) - extra])
        if self.hurdle:
            blocks = {at: own * (y > 0) for at, own in above.information.items()}
            return Derivatives(score, blocks | {(last, last): extra * expit(-eta[-1])})
        # Whether a row is zero depends on every predictor: `rate` is the gradient of its logit.
        own, some = self._own_zero(weight, eta)
        positive = self._kept(some, eta) * some
        zero = np.maximum(extra + expit(-eta[-1]) * np.exp(own), 1e-300)
        rate = np.vstack([np.exp(own) / some * at_zero, extra]) / zero
        score[last] = 0
        blocks = {
            (a, b): positive * (zero * rate[a] * rate[b] + above.information.get((a, b), 0))
            for b in range(len(eta))
            for a in range(b + 1)
        }
        return Derivatives(score + rate * np.where(y == 0, positive, -zero), blocks)

    def sides(self, y: Array, weight: Array, eta: Array) -> Tails:
        (own, some), extra = self._own_zero(weight, eta), expit(eta[-1])
        below, above = self.others.sides(self._possible(y), weight, eta[:-1])
        kept = self._kept(some, eta)
        below = extra + kept * np.maximum(below - self.hurdle * np.exp(own), 0)
        return Tails(np.where(y > 0, below, 0), kept * np.where(y > 0, above, some))

    def moments(self, weight: Array, eta: Array) -> tuple[Array, Array]:
        mean, variance = self.others.moments(weight, eta[:-1])
        kept = self._kept(self._own_zero(weight, eta)[1], eta)
        return kept * mean, np.maximum(kept * (variance + (1 - kept) * mean**2), 1e-300)


class _Apart(WithZeros):
    """The other family fits all the rows, and the last predictor half of the zeros."""

    def density(self, y: Array, weight: Array, eta: Array) -> Array:
        zeros = (y == 0) / 2 * eta[-1] + log_expit(-eta[-1])
        return self.others.density(y, weight, eta[:-1]) + zeros

    def slopes(self, y: Array, weight: Array, eta: Array) -> Derivatives:
        (score, blocks), last = self.others.slopes(y, weight, eta[:-1]), len(eta) - 1
        extra = expit(eta[-1])
        blocks[last, last] = extra * expit(-eta[-1])
        return Derivatives(np.vstack([score, (y == 0) / 2 - extra]), blocks)
