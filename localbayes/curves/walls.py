"""How far the curve can really go where the normal approximation has no idea.

Over a run of zero counts the likelihood is flat below the curve and a wall above it, and its
curvature at the estimate sees only the flat side. So a limit is followed along the posterior's
own direction, with the true likelihood in place of its approximation.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Array, chunks
from ..families.base import Family
from ..families.predictive import halved
from ..records import Rows

UNSURE = 0.5  # a standard error on the link scale, below which the approximation holds
ROWS = 1000  # that stand for all
_HALVINGS = 14


@dataclass(frozen=True)
class Walls:
    """The places at which the fit is unsure. Each has the response that the fit expects there.

    Under a canonical link the response makes no difference.
    """

    family: Family
    eta: Array
    loadings: Array
    mass: Array
    scale: float

    def reach(self, directions: Array, normal: float) -> Array:
        """(m, 2) the standard errors, down and up, that cost as much as `normal` ones should.

        `directions` are the points' unit loadings.
        """
        eta, result = self.eta, np.full((len(directions), 2), normal)
        y = np.clip(self.family.link.inverse(eta), *np.add(self.family.bounds, [1e-300, -1e-16]))
        score, weight = self.family.derivatives(y, self.mass, eta)
        now = self.family.loss(y, eta)

        def dear(moves: Array, size: Array) -> Array:
            step = size[:, None] * moves
            true = self.mass * (self.family.loss(y, eta + step) - now)
            excess = np.maximum(true + step * (2 * score - weight * step), 0).sum(axis=1)
            return size**2 + excess / self.scale > normal**2

        for part in chunks(len(directions), 4 * len(eta)) if len(eta) else ():
            for side, sign in enumerate((-1, 1)):
                moves, whole = sign * directions[part] @ self.loadings.T, result[part, side]
                result[part, side] = halved(partial(dear, moves), whole, 0 * whole, _HALVINGS)
        return result


@dataclass(frozen=True)
class WallRows:
    """What walls are made of, once a band needs them."""

    family: Family
    rows: Rows  # each with the count of the rows that it stands for
    scale: float

    def walls(self, eta: Array, loadings: Array) -> Walls:
        near = np.flatnonzero(np.einsum("ij,ij->i", loadings, loadings) > UNSURE**2)
        rows = self.rows.take(near)
        return Walls(self.family, eta[near] + rows.offset, loadings[near], rows.mass, self.scale)
