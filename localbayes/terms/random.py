"""Random effects: an intercept and slopes for each level of a grouping, jointly normal."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, hstack

from ..arrays import Array
from ..records import Points


@dataclass(frozen=True)
class Grouping:
    """One (1 + x | id). Its columns are made orthonormal, so that no origin or unit matters."""

    label: str
    member: int  # its column of `Points.members`
    levels: int
    own: slice  # its columns of `Points.slopes`
    standardising: Array  # (k, k) the effects as written are this times those that are fitted

    @classmethod
    def of(cls, label: str, member: int, own: slice, points: Points, count: Array) -> Grouping:
        assert points.members is not None and points.slopes is not None
        slopes = points.slopes[:, own] * np.sqrt(count / count.sum())[:, None]
        triangle = np.asarray(np.linalg.qr(slopes, mode="r"))
        standardising = np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None])
        return cls(label, member, int(points.members[:, member].max()) + 1, own, standardising)

    @property
    def width(self) -> int:
        return len(self.standardising)

    def slopes(self, points: Points) -> Array:
        assert points.slopes is not None
        return points.slopes[:, self.own] @ self.standardising

    def known(self, points: Points) -> Array:
        """Which points belong to a level of the fit."""
        assert points.members is not None
        return points.members[:, self.member] >= 0

    def matrix(self, points: Points) -> csr_array:
        """(m, levels times width), with nothing in the rows that have no level."""
        assert points.members is not None
        level, width = np.maximum(points.members[:, self.member], 0), self.width
        values = self.slopes(points) * self.known(points)[:, None]
        index = (level[:, None] * width + np.arange(width)).ravel()
        rows = width * np.arange(len(points) + 1)
        return csr_array((values.ravel(), index, rows), (len(points), self.levels * width))


def effect_columns(groupings: Sequence[Grouping], points: Points) -> csr_array:
    return csr_array(hstack([grouping.matrix(points) for grouping in groupings], format="csr"))
