"""What the fit needs to know of each covariate's distribution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, ramp

TABLE = 1024
_SORTED, _THINNING = 200_000, 32  # beyond so many rows, one value in so many is sorted
_TIED = 1e-10  # the relative difference up to which two values are one
FADE = 0.1  # share of the range over which local detail dies away outside the data


def table_ranks(size: int) -> Array:
    """Ranks that describe a sorted column: evenly spaced, and closing in on each end."""
    tail = 2.0 ** np.arange(int(np.log2(max(size / TABLE, 1))) + 1)
    even = np.linspace(0, size - 1, min(size, TABLE + 1))
    return np.unique(np.clip(np.r_[even, tail, size - 1 - tail].round(), 0, size - 1)).astype(int)


def apart(ordered: Array) -> Array:
    """Which sorted values begin a new run of ties. Rounding does not part 0.1 + 0.2 and 0.3."""
    size = np.abs(ordered) + abs(ordered[len(ordered) // 2])
    return np.r_[True, np.abs(np.diff(ordered)) > _TIED * np.minimum(size[1:], np.ptp(ordered))]


def _distinct(x: Array) -> Array:
    ordered = np.sort(x)
    return ordered[apart(ordered)] if len(x) else ordered


def _ranked(x: Array) -> tuple[Array, Array]:
    """Distinct values in order, and their ranks. Of very many, only the ends are sorted whole.

    The others are sampled by a hash of the value, which neither ties nor row order can affect.
    """
    if len(x) > _SORTED:
        bits = np.ascontiguousarray(x, dtype=float).view(np.uint64)
        mixed = (bits ^ bits >> np.uint64(29)) * np.uint64(0x9E3779B97F4A7C15)
        sample = _distinct(x[mixed < np.uint64(2**64 // _THINNING)])
        if len(sample) > 4 * TABLE:
            inner = sample[TABLE // 8 : -TABLE // 8]
            low, high = _distinct(x[x < inner[0]]), _distinct(x[x > inner[-1]])
            steps = np.r_[
                np.ones(len(low) + 1), np.full(len(inner) - 1, _THINNING), np.ones(len(high))
            ]
            return np.r_[low, inner, high], np.cumsum(steps) - 1
    ordered = _distinct(x)
    return ordered, np.arange(len(ordered))


@dataclass(frozen=True)
class Axis:
    """Quantiles of a covariate's distinct values, so that ties and frequencies move nothing."""

    values: Array
    shares: Array
    distinct: int
    period: float | None = None

    @classmethod
    def of(cls, x: Array, period: float | None = None) -> Axis:
        ordered, ranks = _ranked(x)
        distinct = int(ranks[-1]) + 1
        kept = np.unique(np.searchsorted(ranks, table_ranks(distinct)))
        return cls(ordered[kept], ranks[kept] / max(distinct - 1, 1), distinct, period)

    @property
    def low(self) -> float:
        return float(self.values[0])

    @property
    def high(self) -> float:
        return float(self.values[-1])

    @property
    def length(self) -> float:
        return self.period or self.high - self.low

    @cached_property
    def _fences(self) -> tuple[float, float]:
        """The range without strays: a few values cut off by a gap far wider than their spacing."""
        inner, gaps = self.quantile(np.array([0.1, 0.9])), np.diff(self.values)
        wide = gaps > np.ptp(inner) * max(0.25, 8 / self.distinct)
        below, above = wide & (self.shares[1:] <= 0.1), wide & (self.shares[:-1] >= 0.9)
        low, high = self.values[1:][below], self.values[:-1][above]
        return float(low.max(initial=self.low)), float(high.min(initial=self.high))

    @property
    def bulk(self) -> float:
        """The length of that range, or of the cycle."""
        return self.period or self._fences[1] - self._fences[0]

    def in_bulk(self, x: Array) -> Array:
        return (x >= self._fences[0]) & (x <= self._fences[1]) | bool(self.period)

    def quantile(self, share: Array | float) -> Array:
        return np.asarray(np.interp(share, self.shares, self.values))

    def linear(self, x: Array) -> Array:
        """x as a share of the range, or of the cycle."""
        return (x - self.low) / self.length

    def unit(self, x: Array) -> Array:
        """A smooth map onto [0, 1] in which knots and windows are spaced evenly.

        It is linear unless the values are very unevenly spread. Then it leans towards their
        smoothed ranks, so that a long tail or a stray value does not starve the bulk.
        """
        if self.period:
            return self.linear(x) % 1
        x = np.clip(x, self.low, self.high)
        if not self.warp:
            return self.linear(x)
        return np.clip((1 - self.warp) * self.linear(x) + self.warp * self._rank(x), 0, 1)

    def from_unit(self, unit: Array) -> Array:
        """The inverse of `unit`, by interpolation."""
        if not self.warp:
            return self.low + unit * self.length
        centres, widths = self._steps
        tails = centres[:, None] + widths[:, None] * np.tan(np.linspace(-1.57, 1.57, 257))
        x = np.r_[self.values, np.linspace(self.low, self.high, 257), tails.ravel()]
        x = np.unique(np.clip(x, self.low, self.high))
        return np.interp(unit, self.unit(x), x)

    def beyond(self, x: Array) -> Array:
        """The signed distance outside the data's range, as a share of that range."""
        if self.period:
            return np.zeros(len(x))
        return (x - np.clip(x, self.low, self.high)) / self.length

    def void(self, x: Array) -> Array:
        """The distance to the nearest data, as a share of the range; zero beyond its ends."""
        marks = np.sort(self.linear(self.values))
        place = np.clip(self.linear(x), 0, 1)
        if self.period:
            marks, place = np.r_[marks % 1, 1.0], self.linear(x) % 1
            marks.sort()
        right = np.clip(np.searchsorted(marks, place), 1, len(marks) - 1)
        return np.minimum(place - marks[right - 1], marks[right] - place)

    @cached_property
    def stride(self) -> float:
        """The change in x per change in `unit`, at the median; the range, if `unit` is linear."""
        if not self.warp:
            return self.length
        x = self.quantile(np.array([0.4, 0.6]))
        return float(np.ptp(x) / np.ptp(self.unit(x)))

    @cached_property
    def warp(self) -> float:
        if self.period or self.distinct < 5:
            return 0.0
        gap = np.abs(self._rank(self.values) - self.linear(self.values)).max()
        return 0.85 * ramp(gap, 0.25, 0.6)

    @cached_property
    def _steps(self) -> tuple[Array, Array]:
        marks = self.quantile(np.arange(1, 20) / 20)
        gaps = np.diff(marks[::2])
        # The shorter side sets the width, so that a void between clusters stays one step.
        width = 2 * np.minimum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]])
        return marks[::2], np.maximum(width, 1e-300)

    def _rank(self, x: Array) -> Array:
        """A distribution function of x that is smooth enough to bend a spline by."""
        centres, widths = self._steps
        total = np.arctan((np.r_[self.low, self.high, x][:, None] - centres) / widths).sum(axis=1)
        return (total[2:] - total[0]) / (total[1] - total[0])


Axes = tuple[Axis, ...]


def units(axes: Axes, x: Array) -> Array:
    """`Axis.unit` of every column."""
    return np.column_stack([axis.unit(column) for axis, column in zip(axes, x.T)])


def unit_gaps(axes: Axes, places: Array, nodes: Array) -> list[Array]:
    """For each covariate, (places, nodes) differences in `unit`, the short way round a cycle."""
    gaps = [places[:, j, None] - nodes[:, j] for j in range(len(axes))]
    return [gap - np.round(gap) if axis.period else gap for axis, gap in zip(axes, gaps)]


def beyond(axes: Axes, x: Array) -> Array:
    """The distance of each point from the box that holds the data, in ranges."""
    return np.sqrt(np.sum([axis.beyond(column) ** 2 for axis, column in zip(axes, x.T)], axis=0))


def wrap(x: Array, periods: Sequence[float | None]) -> Array:
    """Cyclic covariates within one cycle, so that equal phases are ties."""
    if not any(periods):
        return x
    # Twice, because a tiny negative number wraps to the period itself.
    return np.column_stack([c % p % p if p else c for c, p in zip(x.T, periods)])
