"""What the families of categories share. A response is the number of its level, from 0."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array
from ...records import Rows
from ..links import Logit
from ..predictive import Tails
from .base import MultiFamily


@dataclass(frozen=True)
class Categories(MultiFamily):
    """A row's weight multiplies its log likelihood."""

    levels: tuple[Any, ...] = ()
    link = Logit()
    discrete = labelled = orthogonal = True
    no_interval = "an outcome is one of the levels"

    def logs(self, eta: Array) -> Array:
        """(levels, rows) the log probabilities."""
        raise NotImplementedError

    def _totals(self, rows: Rows) -> Array:
        return np.bincount(rows.y.astype(np.intp), rows.mass, len(self.levels))

    def density(self, y: Array, weight: Array, eta: Array) -> Array:
        return weight * self.logs(eta)[y.astype(np.intp), np.arange(len(y))]

    def row_deviance(self, y: Array, weight: Array, eta: Array) -> Array:
        return -2 * self.density(y, weight, eta)

    def sides(self, y: Array, weight: Array, eta: Array) -> Tails:
        shares, codes = np.exp(self.logs(eta)), np.arange(len(self.levels))[:, None]
        return Tails(np.sum(shares * (codes < y), axis=0), np.sum(shares * (codes > y), axis=0))
