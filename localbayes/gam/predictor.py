"""A linear predictor in a form that any batch of rows can evaluate: by the terms' cells.

A binned term's cross-products are those of its bins' sites, but its value at a row is not. It
also has the term's slope and bend inside the bin, and the equations take the residuals' tilt
there into their score. So the estimate's error is of second order in the width of a bin.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..records import Points
from ..terms.cells import Cells


class Inside(NamedTuple):
    """A function inside each of some bins."""

    slopes: Array  # (d, cells)
    bend: Array  # (cells,) its mean over the rows, less its value at the site

    @classmethod
    def of(cls, function: Callable[[Points], Array], values: Array, cells: Cells) -> Inside:
        """From its `values` at the sites, and those one standard deviation to each side."""
        sites, spread = cells.sites, cells.spread
        assert sites is not None and spread is not None
        slopes, bend = np.zeros(spread.shape[::-1]), np.zeros(len(values))
        for j, along in enumerate(np.eye(spread.shape[1])):
            up, down = sites.x + spread * along, sites.x - spread * along
            above, below = (function(Points.of(x, sites.group)) for x in (up, down))
            width = (up - down)[:, j]
            np.divide(above - below, width, out=slopes[j], where=width > 0)
            bend += ((above + below) / 2 - values) * (width > 0)
        return cls(slopes, bend)

    def plus(self, other: Inside, times: float) -> Inside:
        return Inside(self.slopes + times * other.slopes, self.bend + times * other.bend)


@dataclass(frozen=True, eq=False)
class Predictor:
    """Measured from the model's known part. Its dicts are by term, and an absent entry is 0."""

    cells: dict[int, Array]
    inside: dict[int, Inside]
    rest: Array | None = None  # at the rows, if those are one batch: the random effects, say

    def towards(self, other: Predictor, share: float) -> Predictor:
        """`other` has all the entries that it has."""
        if share == 1:
            return other
        cells = {j: share * v + (1 - share) * self.cells.get(j, 0) for j, v in other.cells.items()}
        inside = {}
        for j, theirs in other.inside.items():
            own = self.inside.get(j, theirs.plus(theirs, -1))
            inside[j] = own.plus(theirs.plus(own, -1), share)
        rests = [w * p.rest for w, p in ((1 - share, self), (share, other)) if p.rest is not None]
        return Predictor(cells, inside, np.sum(rests, axis=0) if rests else None)


ZERO = Predictor({}, {})
