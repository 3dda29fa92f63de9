"""Terms with a flat prior: the intercept, a start's parameters, group levels and global terms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, constant, weighted_sd
from ..records import Points
from .base import Placed, Recipe, RowMap, Term


@dataclass(frozen=True)
class Flat(Term):
    """Columns as `read`, less their `centre` and over their `unit`, so that neither matters."""

    label: str
    read: Callable[[Points], Array]
    centre: Array
    unit: Array

    @classmethod
    def of(
        cls,
        label: str,
        read: Callable[[Points], Array],
        points: Points,
        count: Array,
        centred: bool,
    ) -> Flat:
        """The unit is a typical contrast: an indicator's step, or a number's standard deviation."""
        values = read(points)
        mean, unit = count @ values / count.sum(), np.ones(values.shape[1])
        for j, column in enumerate(values.T):
            low, high = column.min(), column.max()
            if high - low <= 1e-12 * abs(high):
                unit[j] = abs(high) or 1
            elif ((column == low) | (column == high)).all():
                unit[j] = high - low
            else:
                unit[j] = weighted_sd(column, count)
        return cls(label, read, mean * centred, unit)

    def columns(self, points: Points) -> Array:
        values = self.read(points) - self.centre
        values /= self.unit
        return values

    def recipes(self) -> list[Recipe]:
        return [Recipe.free(self.label, np.eye(len(self.unit)))]

    def place(self, points: Points, count: Array) -> Placed:
        return Placed(RowMap(None, self.columns(points), len(self.unit)), None)


def ones(points: Points) -> Array:
    return np.ones((len(points), 1))


class _Intercept(Flat):
    def place(self, points: Points, count: Array) -> Placed:
        """One cell, which takes no memory."""
        return Placed(RowMap(constant(0, len(points)), constant(1.0, len(points)), 1), None)


INTERCEPT = _Intercept("Intercept", ones, np.zeros(1), np.ones(1))
