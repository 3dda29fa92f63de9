"""Evaluating a binned fit at millions of points, by interpolating it from a fine lattice."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from ..arrays import Array, chunks
from ..records import Points
from ..windows.axes import Axes, beyond
from .base import Jet, Parts, Record, joined
from .composite import Wrapper


def _lagrange(nodes: Array, place: Array) -> tuple[Array, Array]:
    """The first of the four nodes round each place, and their cubic weights."""
    first = np.clip(np.searchsorted(nodes, place) - 2, 0, len(nodes) - 4)
    near = [nodes[first + k] for k in range(4)]
    weights = np.ones((4, len(place)))
    for k, j in product(range(4), repeat=2):
        if j != k:
            weights[k] *= (place - near[j]) / (near[k] - near[j])
    return first, weights


@dataclass(frozen=True)
class Lattice(Wrapper):
    """The lattice is fixed by the fit, but only the nodes that are needed are ever computed."""

    axes: Axes
    groups: int
    steps: int  # along each covariate
    locate: Callable[[Points], Points]  # supplies what the start reads at bare points

    @cached_property
    def _nodes(self) -> list[tuple[Array, Array]]:
        """For each covariate, its nodes as x and as places."""
        result = []
        for axis in self.axes:
            even = np.linspace(0, 1, self.steps + 1)
            x = axis.from_unit(even)
            result.append((x, even if axis.period else axis.unit(x)))
        return result

    def _interpolate(self, evaluate: Callable[[Points], Record], points: Points) -> Record:
        outside = beyond(self.axes, points.x) > 0
        if outside.all():
            return evaluate(points)
        if outside.any():
            rows = [np.flatnonzero(outside), np.flatnonzero(~outside)]
            pieces = [
                evaluate(points.take(rows[0])),
                self._interpolate(evaluate, points.take(rows[1])),
            ]
            return joined(pieces, rows)
        shape = (self.groups, *[self.steps + 1] * len(self.axes))
        strides = (self.steps + 1) ** np.arange(len(self.axes), -1, -1)
        corner, weights = points.group * strides[0], []
        for j, (axis, (_, places)) in enumerate(zip(self.axes, self._nodes)):
            first, weight = _lagrange(places, axis.unit(points.x[:, j]))
            corner = corner + first * strides[j + 1]
            weights.append(weight)
        steps = list(product(range(4), repeat=len(self.axes)))
        offsets = np.array(steps) @ strides[1:]
        needed = np.unique(np.flatnonzero(np.bincount(corner))[:, None] + offsets)
        index = np.array(np.unravel_index(needed, shape))
        group, x = index[0], np.column_stack([n[0][k] for n, k in zip(self._nodes, index[1:])])
        table = evaluate(self.locate(Points.of(x, group)))
        where = np.zeros(np.prod(shape), dtype=np.intp)
        where[needed] = np.arange(len(needed))
        pieces = []
        for part in chunks(len(points), 4 * len(steps)):
            weight = np.prod([w[k, part] for w, k in zip(weights, np.transpose(steps))], axis=0)
            # Squared weights keep variances and shares in range; only means need the cubic.
            gentle = weight**2 / (weight**2).sum(axis=0)
            found = where[corner[part] + offsets[:, None]]
            fields = [
                np.einsum(
                    "sm,sm...->m...",
                    weight if name in ("mean", "start", "local") else gentle,
                    values[found],
                )
                for name, values in zip(table._fields, table)
            ]
            pieces.append(type(table)(*fields))
        return joined(pieces)

    def jet(self, points: Points, axis: int = 0, order: int = 0) -> Jet:
        return self._interpolate(lambda nodes: self.inner.jet(nodes, axis, order), points)

    def parts(self, points: Points) -> Parts:
        return self._interpolate(self.inner.parts, points)
