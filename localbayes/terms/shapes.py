"""The windows in which a start may be repaired: bumps, peaks, jumps and kinks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Polynomial

from ..arrays import Array, chunks
from ..records import Points
from ..windows.axes import units
from .smooth import Domain

BUMP, PEAK, LINE, JUMP, KINK = range(5)
KINDS = ("bump", "peak", "peak", "jump", "kink")
# In the distance over the reach, each a ratio of polynomials. The triweight is close to a normal
# curve and the peak to an exponential one. The third is a spectral line's, with its long tails.
_SQUARE, _NARROW = Polynomial([0, 0, 1]), 400
_PROFILES = {
    BUMP: ((1 - _SQUARE) ** 3, Polynomial([1])),
    PEAK: (Polynomial([1, -1]) ** 4, Polynomial([1])),
    LINE: ((1 - _SQUARE) ** 2, 1 + _NARROW * _SQUARE),
}
HALF_HEIGHT = {BUMP: 0.4542, PEAK: 0.1591, LINE: 0.0498}  # the distances at which they have it
# Along a cycle, in the phase since the break: what jumps, or turns, by 1 there and nowhere else.
_CYCLIC = {JUMP: Polynomial([0.5, -1]), KINK: Polynomial([-1 / 12, 0.5, -0.5])}


def bump(squares: Array) -> Array:
    """The height of a bump, from the squared distance over the squared reach."""
    inside = np.maximum(1 - squares, 0)
    return inside * inside * inside


@dataclass(frozen=True)
class Shapes:
    """Some windows. A jump or kink lies on the side of its centre that its reach points to."""

    kind: Array  # (k,)
    centre: Array  # (k, d)
    reach: Array  # (k,)
    period: Array  # (d,) zero where not cyclic

    def __len__(self) -> int:
        return len(self.kind)

    def take(self, which: Array | slice) -> Shapes:
        return Shapes(self.kind[which], self.centre[which], self.reach[which], self.period)

    @classmethod
    def joined(cls, parts: Sequence[Shapes]) -> Shapes:
        kind, centre, reach = map(
            np.concatenate, zip(*((p.kind, p.centre, p.reach) for p in parts))
        )
        return replace(parts[0], kind=kind, centre=centre, reach=reach)

    def gaps(self, x: Array, j: int) -> Array:
        """(k, m) from each centre along covariate j, the short way round a cycle."""
        gap, period = x[:, j] - self.centre[:, j, None], self.period[j]
        return gap - period * np.round(gap / period) if period else gap

    def _of_kind(self, kind: int, x: Array, order: int) -> Array:
        reach, period = self.reach[:, None], self.period[0]
        if x.shape[1] > 1:
            return bump(
                np.sum([self.gaps(x, j) ** 2 for j in range(x.shape[1])], axis=0) / reach**2
            )
        if period and kind in _CYCLIC:
            return _CYCLIC[kind].deriv(order)(self.gaps(x, 0) / period % 1) / period**order
        u = self.gaps(x, 0) / reach
        if kind == JUMP:
            return (u > 0) * np.sign(reach) * (order == 0)
        if kind == KINK:
            return np.maximum(u, 0) if order == 0 else (u > 0) / reach * (order == 1)
        distance = np.minimum(np.abs(u), 1)
        if order:
            top, bottom = _PROFILES[kind]
            for _ in range(order):
                top, bottom = top.deriv() * bottom - top * bottom.deriv(), bottom**2
            inside = top(distance) / bottom(distance) * (distance < 1)
            return inside * (np.where(u < 0, -1, 1) / reach) ** order
        if kind == PEAK:
            return np.square(np.square(1 - distance))
        squares = distance * distance
        return bump(squares) if kind == BUMP else np.square(1 - squares) / (1 + _NARROW * squares)

    def at(self, x: Array, order: int = 0) -> Array:
        """(k, m) their values, or for one covariate a derivative. A jump adds nothing to one."""
        kinds = np.unique(self.kind)
        if len(kinds) == 1:
            return self._of_kind(kinds[0], x, order)
        values = np.empty((len(self), len(x)))
        for kind in kinds:
            values[self.kind == kind] = self.take(self.kind == kind)._of_kind(kind, x, order)
        return values

    def touched(self, x: Array) -> Array:
        """The points at which any of them may differ from zero."""
        if (self.kind >= JUMP).any():
            return np.arange(len(x))
        first, near = self.take(slice(1)), np.ones(len(x), dtype=bool)
        for j in range(x.shape[1]):
            span = np.max(np.abs(first.gaps(self.centre, j)[0]) + self.reach)
            near &= np.abs(first.gaps(x, j)[0]) < span
        return np.flatnonzero(near)


@dataclass(frozen=True)
class Track:
    """Where repairs may lie: along one smooth term, in one of its groups or in all."""

    term: int
    domain: Domain
    group: int | None = None

    @property
    def key(self) -> tuple[int, int | None]:
        return self.term, self.group

    def coordinates(self, sites: Points) -> Array:
        """One covariate as it is. Two are on the unit scale, on which bumps are round."""
        return sites.x if sites.x.shape[1] == 1 else units(self.domain.axes, sites.x)

    @property
    def period(self) -> Array:
        periods = np.array([axis.period or 0.0 for axis in self.domain.axes])
        return periods if len(periods) == 1 else np.sign(periods)

    def inside(self, sites: Points) -> Array:
        return np.ones(len(sites)) if self.group is None else 1.0 * (sites.group == self.group)

    def combined(self, shapes: Shapes, coef: Array, sites: Points) -> Array:
        """A combination of some windows, at points as the term sees them."""
        x, values = self.coordinates(sites), np.zeros(len(sites))
        near = shapes.touched(x)
        for part in chunks(len(near), 8 * len(shapes)):
            values[near[part]] = coef @ shapes.at(x[near[part]])
        return values * self.inside(sites)
