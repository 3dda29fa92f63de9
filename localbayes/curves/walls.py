"""How far the curve can really go where the normal approximation has no idea.

Over a run of zero counts the likelihood is flat below the curve and a wall above it, and its
curvature at the estimate sees only the flat side. So a limit is followed along the posterior's
own direction, with the true likelihood in place of its approximation.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, chunks
from ..families.base import Family
from ..records import Rows

UNSURE = 0.5  # a standard error on the link scale, below which the approximation holds
ROWS = 1000  # that stand for all
_HALVINGS = 14


@dataclass(frozen=True)
class Walls:
    family: Family
    rows: Rows  # each with the count of the rows that it stands for
    scale: float

    def reach(self, eta: Array, loadings: Array, directions: Array, normal: float) -> Array:
        """(m, 2) the standard errors, down and up, that cost as much as `normal` ones should.

        `eta` and `loadings` are those of the rows, and `directions` the points' unit loadings.
        """
        near = np.flatnonzero(np.einsum("ij,ij->i", loadings, loadings) > UNSURE**2)
        rows, result = self.rows.take(near), np.full((len(directions), 2), normal)
        eta = eta[near] + rows.offset
        score, weight = self.family.derivatives(rows.y, rows.mass, eta)
        now = self.family.loss(rows.y, eta)
        for part in chunks(len(directions), 4 * len(near)) if len(near) else ():
            for side, sign in enumerate((-1, 1)):
                moves = sign * directions[part] @ loadings[near].T
                low, high = np.zeros(len(moves)), np.full(len(moves), normal)
                for _ in range(_HALVINGS):
                    step = (middle := (low + high) / 2)[:, None] * moves
                    true = rows.mass * (self.family.loss(rows.y, eta + step) - now)
                    excess = np.maximum(true + step * (2 * score - weight * step), 0).sum(axis=1)
                    dear = middle**2 + excess / self.scale > normal**2
                    low, high = np.where(dear, low, middle), np.where(dear, middle, high)
                result[part, side] = high
        return result
