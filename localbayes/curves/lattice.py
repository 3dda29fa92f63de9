"""Evaluating a binned fit at millions of points, by interpolating it from a fine lattice."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np

from ..arrays import Array, chunks
from ..records import Points
from ..windows.axes import Axes, beyond
from .base import Jet, Parts, Record, joined
from .composite import Wrapper

_MESH = 1750  # points in all, in the default grid over several covariates
_MOST = 0.7  # the share of the nodes beyond which all are computed, and kept


def mesh_size(dimension: int) -> int:
    """The default grid's points along each of several covariates."""
    return max(int(_MESH ** (1 / dimension)), 3)


def steps_for(dimension: int, least: float) -> int:
    """At least so many, and such that the default grid falls on nodes and needs no others."""
    intervals = mesh_size(dimension) - 1
    return intervals * math.ceil(least / intervals)


def _lagrange(nodes: Array, place: Array) -> tuple[Array, Array]:
    """The first of the four nodes round each place; and (2, 4, m) cubic and linear weights."""
    first = np.clip(np.searchsorted(nodes, place) - 2, 0, len(nodes) - 4)
    near = [nodes[first + k] for k in range(4)]
    weights = np.ones((4, len(place)))
    for k, j in product(range(4), repeat=2):
        if j != k:
            weights[k] *= (place - near[j]) / (near[k] - near[j])
    rank = np.interp(place, nodes, np.arange(len(nodes))) - first
    return first, np.array([weights, np.maximum(1 - np.abs(rank - np.arange(4)[:, None]), 0)])


@dataclass(frozen=True)
class Lattice(Wrapper):
    """The lattice is fixed by the fit, but a node is computed only when it is needed."""

    axes: Axes
    groups: int
    steps: int  # along each covariate
    locate: Callable[[Points], Points]  # supplies what the start reads at bare points
    longest: Array | None = None  # the step along each covariate that is too long to interpolate
    _tables: dict[Hashable, Any] = field(default_factory=dict, init=False)  # at all the nodes

    @cached_property
    def _nodes(self) -> list[tuple[Array, Array]]:
        """For each covariate, its nodes as x and as places."""
        result = []
        for axis in self.axes:
            even = np.linspace(0, 1, self.steps + 1)
            x = axis.from_unit(even)
            result.append((x, even if axis.period else axis.unit(x)))
        return result

    def _table(
        self, key: Hashable, evaluate: Callable[[Points], Record], needed: Array
    ) -> tuple[Record, Array]:
        """The values at some nodes, and each node's row among them. Most are as good as all."""
        shape = (self.groups, *[self.steps + 1] * len(self.axes))
        every = np.arange(math.prod(shape))
        if key in self._tables:
            return self._tables[key], every
        needed = every if len(needed) > _MOST * len(every) else needed
        group, *index = np.unravel_index(needed, shape)
        x = np.column_stack([nodes[0][k] for nodes, k in zip(self._nodes, index)])
        table = evaluate(self.locate(Points.of(x, group)))
        if needed is every:
            self._tables[key] = table
        return table, np.searchsorted(needed, every)

    def _unserved(self, x: Array) -> Array:
        """Which points lie beyond the nodes, or in a tail where they are too far apart?"""
        result = beyond(self.axes, x) > 0
        if self.longest is None:
            return result
        for column, (nodes, _), longest in zip(x.T, self._nodes, self.longest):
            if (long := np.diff(nodes) > longest).any():
                result |= long[np.searchsorted(nodes[1:-1], column)]
        return result

    def _interpolate(
        self, key: Hashable, evaluate: Callable[[Points], Record], points: Points
    ) -> Record:
        outside = self._unserved(points.x)
        if outside.all():
            return evaluate(points)
        if outside.any():
            rows = [np.flatnonzero(outside), np.flatnonzero(~outside)]
            pieces = [
                evaluate(points.take(rows[0])),
                self._interpolate(key, evaluate, points.take(rows[1])),
            ]
            return joined(pieces, rows)
        strides = (self.steps + 1) ** np.arange(len(self.axes), -1, -1)
        corner, weights = points.group * strides[0], []
        for j, (axis, (_, places)) in enumerate(zip(self.axes, self._nodes)):
            first, weight = _lagrange(places, axis.unit(points.x[:, j]))
            corner = corner + first * strides[j + 1]
            weights.append(weight)
        steps = list(product(range(4), repeat=len(self.axes)))
        offsets = np.array(steps) @ strides[1:]
        needed = np.unique(np.flatnonzero(np.bincount(corner))[:, None] + offsets)
        if len(points) < len(needed) and all((w[1].max(axis=0) > 1 - 1e-9).all() for w in weights):
            return evaluate(self.locate(Points.of(points.x, points.group)))  # they are nodes
        (table, where), pieces = self._table(key, evaluate, needed), []
        for part in chunks(len(points), 8 * len(steps)):
            # Linear weights keep variances and shares in range; only means need the cubic.
            each = [w[:, k, part] for w, k in zip(weights, np.transpose(steps))]
            cubic, linear = np.prod(each, axis=0)
            found = where[corner[part] + offsets[:, None]]
            fields = [
                np.einsum(
                    "sm,sm...->m...",
                    cubic if name in ("mean", "start", "local") else linear,
                    values[found],
                )
                for name, values in zip(table._fields, table)
            ]
            pieces.append(type(table)(*fields))
        return joined(pieces)

    def jet(self, points: Points, axis: int = 0, order: int = 0) -> Jet:
        evaluate = partial(self.inner.jet, axis=axis, order=order)
        return self._interpolate((axis, order), evaluate, points)

    def parts(self, points: Points) -> Parts:
        return self._interpolate("parts", self.inner.parts, points)
