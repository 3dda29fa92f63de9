"""Windows, and the rows that fall in them, handed out in blocks of bounded size."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import BLOCK, Array, chunks
from ..progress import track
from ..records import Points
from .kernels import KERNELS
from .polynomials import expand, monomials

_RUN = 64  # neighbouring evaluation points that share one search for rows
_ENTRIES = BLOCK // 4  # in a block's terms
_SORTED = 12  # for more than one site in so many, to sort them all is quicker than a tree


@dataclass(frozen=True)
class Window:
    """A local polynomial's neighbourhood: the full width at x is `h` times `stretch(x)`."""

    h: Array  # (d,)
    order: int
    kernel: str
    unit: Array  # (d,) the polynomial's variables are (x_i - x) / unit
    period: Array  # (d,) zero where a covariate is not cyclic
    span: float | None = None  # if given, the stretch reaches this share of the rows
    stretch: Callable[[Array], Array] | None = None
    closed: bool = False  # its edge was placed on a row, which must stay inside despite rounding

    @property
    def size(self) -> int:
        """The number of local coefficients."""
        return len(monomials(len(self.h), self.order))

    def of_order(self, order: int) -> Window:
        return replace(self, order=order)

    def offsets(self, x: Array, origin: Array, j: int) -> Array:
        """(origins, rows) differences in covariate j, the short way round a cycle."""
        gap = x[:, j] - origin[:, j, None]
        period = self.period[j]
        return gap - period * np.round(gap / period) if period else gap


class Block(NamedTuple):
    """Some evaluation points, with every row that may have weight at one of them."""

    at: Array  # (a,) positions among the evaluation points
    rows: Array  # (r,) positions among the sites
    kernel: Array  # (a, r) the weights w_i(x) of (1.3)
    terms: Array  # (a, q, r) the local polynomial's terms

    def moments(self, weight: Array) -> Array:
        """S(x) for `weight` (a, r), which includes the kernel: (a, q, q)."""
        return (self.terms * weight[:, None, :]) @ self.terms.swapaxes(1, 2)

    def sums(self, weight: Array, columns: Array) -> Array:
        """Local sums of each term times each of the rows' `columns` (r, c): (a, c, q)."""
        points, size, rows = self.terms.shape
        flat = (self.terms * weight[:, None, :]).reshape(points * size, rows) @ columns
        return flat.reshape(points, size, columns.shape[1]).swapaxes(1, 2)

    def values(self, coefficients: Array) -> Array:
        """Each point's polynomial (a, q) at the rows: (a, r)."""
        return (coefficients[:, None, :] @ self.terms)[:, 0]


def _ball(centres: Array, radii: Array) -> tuple[Array, float]:
    """One that holds all these."""
    centre = (centres.min(axis=0) + centres.max(axis=0)) / 2
    return centre, float((np.linalg.norm(centres - centre, axis=1) + radii).max())


class Neighbours:
    """Finds the sites in each window. Windows never cross from one group to another."""

    def __init__(self, sites: Points, count: Array, window: Window) -> None:
        self.sites, self.count, self.window = sites, count, window
        self._origin = sites.x.min(axis=0)
        self._box = window.period / window.h
        order = np.argsort(sites.group, kind="stable")
        labels, first = np.unique(sites.group[order], return_index=True)
        self._members = dict(zip(labels.tolist(), np.split(order, first[1:])))
        self._trees = {
            label: cKDTree(self._scaled(sites.x[rows]), boxsize=self._boxsize)
            for label, rows in self._members.items()
        }

    @property
    def _boxsize(self) -> Array | None:
        return self._box if self._box.any() else None

    def _scaled(self, x: Array) -> Array:
        scaled = (x - self._origin) / self.window.h
        cyclic = self._box > 0
        # Twice, because a tiny negative number wraps to the box's size itself.
        scaled[:, cyclic] = scaled[:, cyclic] % self._box[cyclic] % self._box[cyclic]
        return scaled

    def stretch(self, points: Points) -> Array:
        """The factor on `h` at each point."""
        window = self.window
        if window.span is None:
            return np.ones(len(points)) if window.stretch is None else window.stretch(points.x)
        result = np.ones(len(points))
        for label, rows in self._members.items():
            at = np.flatnonzero(points.group == label)
            result[at] = self._span_width(label, self.count[rows], points.x[at], window.span)
        return result

    def _span_width(self, label: int, count: Array, x: Array, span: float) -> Array:
        """As in loess: twice the distance to the last of the nearest floor(n span) rows."""
        wanted = max(np.floor(count.sum() * min(span, 1) + 1e-5), 1) - 1e-9
        most = min(int(np.searchsorted(np.cumsum(np.sort(count)), wanted)) + 1, len(count))
        result = np.empty(len(x))
        for part in chunks(len(x), min(_SORTED * most, len(count))):
            distance, found = self._nearest(label, x[part], most)
            last = np.minimum((np.cumsum(count[found], axis=1) < wanted).sum(axis=1), most - 1)
            result[part] = distance[np.arange(len(last)), last]
        return np.maximum(2 * result * max(span, 1) ** (1 / x.shape[1]), 1e-12)

    def _nearest(self, label: int, x: Array, most: int) -> tuple[Array, Array]:
        """(points, most) the distances of a group's nearest sites, and their places in it."""
        tree, window = self._trees[label], self.window
        if _SORTED * most < tree.n:
            return tree.query(self._scaled(x), range(1, most + 1))
        sites = self.sites.x[self._members[label]]
        squares = sum((window.offsets(sites, x, j) / h) ** 2 for j, h in enumerate(window.h))
        found = np.argsort(squares, axis=1)[:, :most]
        return np.sqrt(np.take_along_axis(np.asarray(squares), found, axis=1)), found

    def blocks(self, points: Points) -> Iterator[Block]:
        """Cover every point exactly once."""
        stretch, scaled = self.stretch(points), self._scaled(points.x)
        reach = stretch * KERNELS[self.window.kernel].reach / 2 * (1 + 1e-6)
        runs: list[tuple[int, Array]] = []
        for label in np.unique(points.group).tolist():
            at = np.flatnonzero(points.group == label)
            at = at[cKDTree(scaled[at]).indices]
            runs += [(label, run) for run in self._runs(label, at, scaled, reach)]
        for label, at in track(runs, "Local fits"):
            rows = np.zeros(0, dtype=int)
            if label in self._trees:
                ball = _ball(scaled[at], reach[at])
                near = self._trees[label].query_ball_point(*ball, return_sorted=True)
                rows = self._members[label][np.array(near, dtype=int)]
            yield self._block(at, rows, points.x[at], stretch[at])

    def _runs(self, label: int, at: Array, scaled: Array, reach: Array) -> list[Array]:
        """Halve points that are in a tree's order, until each part has few rows round it."""
        if len(at) <= _RUN:
            if len(at) == 1 or label not in self._trees:
                return [at]
            tree, most = self._trees[label], _ENTRIES // (len(at) * self.window.size)
            ball = _ball(scaled[at], reach[at])
            if tree.n <= most or tree.query_ball_point(*ball, return_length=True) <= most:
                return [at]
        halves = np.split(at, [len(at) // 2])
        return [run for half in halves for run in self._runs(label, half, scaled, reach)]

    def _block(self, at: Array, rows: Array, x: Array, stretch: Array) -> Block:
        window, sites = self.window, self.sites.x[rows]
        offsets = [window.offsets(sites, x, j) for j in range(x.shape[1])]
        half = stretch[:, None] / 2 * (1 + 1e-9 * (window.closed and window.kernel == "uniform"))
        distance = np.sum([(gap / (h * half)) ** 2 for gap, h in zip(offsets, window.h)], axis=0)
        kernel = KERNELS[window.kernel].weight(distance)
        inside = kernel > 0
        scaled = [gap * inside / unit for gap, unit in zip(offsets, window.unit)]
        return Block(at, rows, kernel, expand(scaled, window.order, axis=1))
