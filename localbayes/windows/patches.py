"""Overlapping cells (2.2 and 8.5): local polynomials at fixed nodes, blended into one curve.

The kernel weights of the nodes are scaled to sum to one at every x, and serve both to fit each
polynomial and to blend them. The smoother is then F F' W for a matrix of features F: symmetric,
of low rank, and exact for polynomials. The coefficients F' W r of residuals r are the paper's
S(x)^(1/2) d(x) at the nodes, so their squared length is the sum of its statistics P0(x).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy.sparse import csr_array

from ..arrays import Array, chunks, inverse_root
from ..records import Points
from .axes import FADE, Axes, beyond, unit_gaps, units
from .kernels import KERNELS
from .polynomials import expand, monomials


def place_nodes(axes: Axes, share: float, overlap: float, most: int) -> Array:
    """Nodes in the unit cube: a lattice if it is small enough, else a Kronecker sequence."""
    steps = max(math.ceil(overlap / share - 1e-9), 2)
    if (steps + 1) ** len(axes) <= most:
        lines = [np.arange(steps + (axis.period is None)) / steps for axis in axes]
        return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(axes))
    golden = 2.0
    for _ in range(30):
        golden = (1 + golden) ** (1 / (len(axes) + 1))
    return (0.5 + np.arange(most)[:, None] * golden ** -np.arange(1.0, len(axes) + 1)) % 1


@dataclass(frozen=True)
class Patches:
    """One window's nodes. `share` is its full width on the scale of `Axis.unit`."""

    axes: Axes
    share: float
    order: int
    kernel: str
    nodes: Array  # (g, d)
    groups: int
    root: Array | None = None  # (groups * g, q, q), (S + prior)^(-1/2) at each node

    @classmethod
    def of(cls, axes: Axes, share: float, order: int, kernel: str, groups: int) -> Patches:
        dimension = len(axes)
        most = 400 if dimension == 1 else max(600 // len(monomials(dimension, order)), 24)
        overlap = 3.0 if dimension == 1 else 1.6 * math.sqrt(dimension)
        nodes = place_nodes(axes, share, overlap, most)
        # A node on the edge would fit its polynomial to half a window, and wildly.
        inset = np.array([0 if axis.period else min(share / 3 / dimension, 0.4) for axis in axes])
        return cls(axes, share, order, kernel, inset + (1 - 2 * inset) * nodes, groups)

    @property
    def size(self) -> int:
        return self.groups * len(self.nodes) * len(monomials(len(self.axes), self.order))

    @property
    def covers(self) -> bool:
        """Are the nodes close enough together for their windows to overlap everywhere?"""
        dimension = len(self.axes)
        ball = math.pi ** (dimension / 2) / math.gamma(dimension / 2 + 1)
        return len(self.nodes) * ball * (self.share / 2) ** dimension >= 1.9 * 1.5**dimension

    @cached_property
    def h(self) -> Array:
        """The window's width in the covariates' own units, at the middle of the data."""
        return self.share * np.array([axis.stride for axis in self.axes])

    def cover(self, points: Points) -> tuple[Array, Array, Array, Array]:
        """For each pair of a point and a node in reach: both, the weight, and the terms."""
        place = units(self.axes, points.x)
        gaps = [gap / (self.share / 2) for gap in unit_gaps(self.axes, place, self.nodes)]
        distance = reduce(np.add, (gap * gap for gap in gaps))
        point, node = np.nonzero(distance < (KERNELS[self.kernel].reach + 1e-6) ** 2)
        # Squared, so that the default kernel leaves no corners in the blend.
        weight = KERNELS[self.kernel].weight(distance[point, node]) ** 2
        weight /= np.maximum(np.bincount(point, weight, len(points)), 0.05)[point]
        weight *= np.exp(-beyond(self.axes, points.x) / FADE)[point]
        terms = expand([gap[point, node] for gap in gaps], self.order)
        return point, node + len(self.nodes) * points.group[point], weight, terms

    def fitted_to(self, sites: Points, weight: Array, prior: float) -> Patches:
        """Learn S at every node. `prior` is a weak precision that keeps thin cells finite."""
        size = len(monomials(len(self.axes), self.order))
        info = np.zeros((self.groups * len(self.nodes), size, size))
        for part in chunks(len(sites), len(self.nodes)):
            point, node, kernel, terms = self.cover(sites.take(part))
            weighted = terms * (kernel * weight[part][point])[:, None]
            for a, b in zip(*np.triu_indices(size)):
                info[:, a, b] += np.bincount(node, weighted[:, a] * terms[:, b], len(info))
        return replace(self, root=inverse_root(info + prior * np.eye(size), 0.0))

    def features(self, points: Points) -> csr_array:
        """F at the points: (m, size), sparse."""
        assert self.root is not None
        point, node, kernel, terms = self.cover(points)
        size = terms.shape[1]
        values = np.einsum("pab,pb->pa", self.root[node], terms * kernel[:, None])
        starts = np.r_[0, np.cumsum(np.bincount(point, minlength=len(points)))] * size
        columns = (node * size)[:, None] + np.arange(size)
        return csr_array((values.ravel(), columns.ravel(), starts), (len(points), self.size))
