"""Ordered categories: the logit of being at or below a level is its cut less the main predictor.

The first cut is 0, and the others are predictors without terms.
"""

from __future__ import annotations

import numpy as np
from scipy.special import expit, log_expit, logit

from ...arrays import Array
from ...records import Rows
from .base import MEAN, Derivatives, Role
from .categories import Categories


def _ends(eta: Array) -> Array:
    """(levels + 1, rows) the cuts less the main predictor, between the two infinities."""
    ends = np.r_[-eta[:1], eta[1:] - eta[0]]
    return np.pad(ends, ((1, 1), (0, 0)), constant_values=(-np.inf, np.inf))


class Ordinal(Categories):
    name = "ordinal"

    @property
    def roles(self) -> tuple[Role, ...]:  # type: ignore[override]
        return MEAN, *(Role("cut") for _ in self.levels[2:])

    def needs(self, role: Role, y: Array) -> dict[str, Array]:
        return {
            f"an outcome above {self.levels[0]!r}": y > 0,
            f"an outcome below {self.levels[-1]!r}": y < len(self.levels) - 1,
        }

    def _cuts(self, rows: Rows) -> Array:
        below = np.cumsum(self._totals(rows))
        return logit(below[:-1] / below[-1])

    def level(self, rows: Rows) -> float:
        return -float(self._cuts(rows)[0] + np.average(rows.offset, weights=rows.mass))

    def guesses(self, rows: Rows, main: Array) -> list[float]:
        first, *others = self._cuts(rows)
        return [cut - first for cut in others]

    def logs(self, eta: Array) -> Array:
        ends = _ends(eta)
        between = -np.expm1(np.minimum(ends[:-1] - ends[1:], -1e-300))
        return log_expit(ends[1:]) + log_expit(-ends[:-1]) + np.log(between)

    def measure(self, predictor: int, weight: Array, eta: Array) -> Array:
        """The expected number of the level."""
        return expit(-_ends(eta)[1:]).sum(axis=0)

    def slopes(self, y: Array, weight: Array, eta: Array) -> Derivatives:
        codes, rows, ends = y.astype(np.intp), np.arange(len(y)), _ends(eta)
        low, high = ends[codes, rows], ends[codes + 1, rows]
        tie = 1 / np.expm1(np.clip(high - low, 1e-100, 230))
        bends, shared = [self.link.slope(end) for end in (low, high)], tie * (1 + tie)
        score = [expit(low) - expit(-high)]
        blocks = {(0, 0): bends[0] + bends[1]}
        for k in range(1, len(eta)):
            above, below = codes == k + 1, codes == k  # the rows on each side of this cut
            score.append(below * (expit(-high) + tie) - above * (expit(low) + tie))
            blocks[0, k] = -(above * bends[0] + below * bends[1])
            blocks[k, k] = (above | below) * shared - blocks[0, k]
            if k > 1:
                blocks[k - 1, k] = -shared * below
        return Derivatives(
            weight * np.array(score), {at: weight * own for at, own in blocks.items()}
        )
