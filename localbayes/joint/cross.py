"""The cross-products of one term's cells with every column of the model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import issparse

from ..arrays import Array
from ..terms.bases import EVERY, Basis, Matrix, Which


class Own(NamedTuple):
    """With the term's own columns they are just its basis, times each cell's weight."""

    columns: slice
    weight: Array
    basis: Basis


@dataclass(frozen=True)
class Cross:
    """A matrix (cells, columns). Those that are `own` are not stored."""

    stored: Array
    own: Own | None = None

    def beside(self, columns: Array) -> Cross:
        return replace(self, stored=np.c_[self.stored, columns])

    def times(self, coef: Array, which: Which = EVERY) -> Array:
        """At some cells."""
        stored = self.stored[which]
        if self.own is None:
            return stored @ coef
        columns, weight, basis = self.own
        result = basis.times(coef[columns], which)
        result *= weight[which].reshape(-1, *[1] * (coef.ndim - 1))
        for block, part in (
            (stored[:, : columns.start], coef[: columns.start]),
            (stored[:, columns.start :], coef[columns.stop :]),
        ):
            result += block @ part if len(part) else 0
        return result

    def after(self, matrix: Matrix, which: Which = EVERY) -> Array:
        """`matrix`, whose columns are those cells, times it."""
        rest = matrix @ self.stored[which]
        if self.own is None:
            return rest
        columns, weight, basis = self.own
        scaled = (
            matrix.multiply(weight[which]).tocsr() if issparse(matrix) else matrix * weight[which]
        )
        return np.hstack(
            [rest[:, : columns.start], basis.after(scaled, which), rest[:, columns.start :]]
        )
