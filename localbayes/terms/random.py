"""Random effects: an intercept and slopes for each level of a grouping, jointly normal."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, hstack

from ..arrays import Array
from ..records import Points, Rows


@dataclass(frozen=True)
class Grouping:
    """One (1 + x | id). Its columns are made orthonormal, so that no origin or unit matters."""

    label: str
    member: int  # its column of `Points.members`
    levels: int
    own: slice  # its columns of `Points.slopes`
    standardising: Array  # (k, k) the effects as written are this times those that are fitted
    parameters: tuple[int, ...] = ()  # of a nonlinear start, if its effects are on those
    gradient: Callable[[Points], Array] | None = None  # of that start, in all its parameters

    @classmethod
    def of(
        cls, label: str, member: int, own: slice, parameters: tuple[int, ...], rows: Rows
    ) -> Grouping:
        """One that has `parameters` has yet to be given its gradient, and `standardised`."""
        assert rows.points.members is not None
        levels = int(rows.points.members[:, member].max()) + 1
        found = cls(label, member, levels, own, np.eye(own.stop - own.start), parameters)
        return found if parameters else found.standardised(rows)

    def standardised(self, rows: Rows) -> Grouping:
        slopes = self.written(rows.points) * np.sqrt(rows.count / rows.count.sum())[:, None]
        triangle = np.asarray(np.linalg.qr(slopes, mode="r"))
        inverse = np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None])
        return replace(self, standardising=inverse)

    @property
    def width(self) -> int:
        return len(self.standardising)

    def written(self, points: Points) -> Array:
        """The columns that its effects multiply, as the formula has them."""
        if self.gradient is not None:
            return self.gradient(points)[:, self.parameters]
        assert points.slopes is not None
        return points.slopes[:, self.own]

    def known(self, points: Points) -> Array:
        """Which points belong to a level of the fit."""
        assert points.members is not None
        return points.members[:, self.member] >= 0

    def matrix(self, points: Points, written: Array) -> csr_array:
        """(m, levels times width), with nothing in the rows that have no level."""
        assert points.members is not None
        level, width = np.maximum(points.members[:, self.member], 0), self.width
        values = written @ self.standardising * self.known(points)[:, None]
        index = (level[:, None] * width + np.arange(width)).ravel()
        rows = width * np.arange(len(points) + 1)
        return csr_array((values.ravel(), index, rows), (len(points), self.levels * width))


def written_columns(groupings: Sequence[Grouping], points: Points) -> Array:
    return np.hstack([grouping.written(points) for grouping in groupings])


def effect_columns(groupings: Sequence[Grouping], points: Points, written: Array) -> csr_array:
    """Z from the `written_columns`, or its derivative from theirs."""
    parts = np.split(written, np.cumsum([grouping.width for grouping in groupings])[:-1], axis=1)
    return csr_array(hstack([g.matrix(points, own) for g, own in zip(groupings, parts)], "csr"))
