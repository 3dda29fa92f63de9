"""The cells along one track, the windows that are tried on them, and those windows' prior."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, issparse, vstack
from scipy.spatial import cKDTree

from ..arrays import Array, weighted_quantile
from ..records import Points
from ..terms.bases import Matrix
from ..terms.shapes import BUMP, HALF_HEIGHT, JUMP, KINK, Shapes, Track, bump

FEWEST_CELLS = 10  # for a track to be searched at all
_ROWS, _CELLS = 4.0, 2.5  # the fewest under a window, counted by its weights
_KIND = np.array([0.4, 0.1, 0.1, 0.25, 0.15])  # the prior of each kind
_WIDE = 0.25  # the prior of a width goes as this power of it
_WIDEST = 0.5  # reach, as a share of the range
_BESIDE_SPLINES = 0.16  # the same beside an automatic start, whose splines hold anything wider
_CENTRES = 3  # of the screen's bumps, within one reach
_DENSE = 160  # cells, up to which sparse windows would save nothing
_BREAKS = {JUMP: 96, KINK: 24}  # the places that the screen tries; a kink's evidence is smooth


class Proposal(NamedTuple):
    """Windows on a lane. A `place` is a rank among the cells or, for a surface, a point."""

    shapes: Shapes
    place: Array  # (k, d)
    mass: Array  # (k,) the log of their prior probabilities

    @classmethod
    def joined(cls, trials: Sequence[Proposal]) -> Proposal:
        shapes, place, mass = zip(*trials)
        return cls(Shapes.joined(shapes), np.concatenate(place), np.concatenate(mass))


@dataclass(frozen=True)
class Lane:
    track: Track
    cells: Array  # among those of the term
    x: Array  # (cells, d) in the track's coordinates, rising if d is 1
    count: Array  # rows in each cell
    share: float  # of the prior, among all the lanes of the model
    widest: float  # a bump's reach, as a share of the places

    @classmethod
    def of(cls, track: Track, sites: Points, count: Array, share: float, named: bool) -> Lane:
        cells = np.flatnonzero(track.inside(sites))
        x = track.coordinates(sites.take(cells))
        widest = np.inf if named or x.shape[1] > 1 else _BESIDE_SPLINES
        order = np.argsort(x[:, 0], kind="stable") if x.shape[1] == 1 else slice(None)
        return cls(track, cells[order], x[order], count[cells[order]], share, widest)

    @property
    def flat(self) -> bool:
        """Is it a surface?"""
        return self.x.shape[1] > 1

    @cached_property
    def _marks(self) -> Array:
        """x at each rank; along a cycle, back round to the first."""
        period = self.track.period[0]
        return np.r_[self.x[:, 0], self.x[0, 0] + period] if period else self.x[:, 0]

    @property
    def extent(self) -> float:
        """Of the places."""
        return 1.0 if self.flat else len(self._marks) - 1.0

    @cached_property
    def length(self) -> float:
        return 1.0 if self.flat else float(np.ptp(self._marks))

    def position(self, place: Array) -> Array:
        if self.flat:
            return place
        period = self.track.period[0]
        turns = np.floor(place / self.extent) if period else 0
        ranks = np.arange(len(self._marks))
        return np.interp(place - turns * self.extent, ranks, self._marks) + turns * period

    def rank(self, position: Array) -> Array:
        if self.flat:
            return position
        period, first = self.track.period[0], self._marks[0]
        within = first + (position - first) % period if period else position
        return np.interp(within, self._marks, np.arange(len(self._marks)))

    def span(self, place: Array, reach: float) -> float:
        """A reach in x, as a distance between places."""
        if self.flat or self.track.period[0]:
            return reach / self.length * self.extent
        return float(np.ptp(self.rank(self.position(place) + [-reach, reach]))) / 2

    def trial(
        self, kind: int, place: Array, reach: Array, step: Array | float, log_step: float = 1.0
    ) -> Proposal:
        """Windows `step` apart in place, and `log_step` in reach. Breaks ignore their reach."""
        centre = self.position(place)
        mass = (step / self.extent) ** place.shape[1] * (1 if self.flat else _KIND[kind])
        if kind < JUMP:
            as_bump = reach * HALF_HEIGHT[kind] / HALF_HEIGHT[BUMP]
            # Measured in places, so that a stray x does not make all the windows narrow.
            ends = self.rank(centre[:, :1] + np.outer(as_bump, [-1, 1]))
            cyclic = self.flat or self.track.period[0]
            share = as_bump / self.length if cyclic else np.ptp(ends, axis=1) / self.extent / 2
            mass = mass * _WIDE * (share / _WIDEST) ** _WIDE * log_step
            mass = mass * (reach <= _WIDEST * self.length * 1.001) * (share <= self.widest)
        inside = ((place >= 0) & (place <= self.extent) | (self.track.period > 0)).all(axis=1)
        shapes = Shapes(np.full(len(place), kind), centre, reach, self.track.period)
        return Proposal(shapes, place, np.log(np.maximum(mass * inside, 1e-300)))

    def side(self, rank: Array) -> Array:
        """The reach of a jump or kink: towards the nearer end, so that the start keeps most."""
        return np.where((rank > self.extent / 2) | (self.track.period[0] > 0), 1, -1) * self.length

    def supported(self, shapes: Shapes, windows: Matrix, near: Array) -> Array:
        """Which windows have enough rows under them, or on each side of them?"""
        count, squares = self.count[near], windows * windows
        if shapes.kind[0] >= JUMP:
            left = np.searchsorted(self.x[:, 0], shapes.centre[:, 0])
            rows = np.r_[0, np.cumsum(self.count)]
            enough = np.minimum(left, len(self.x) - left) >= _CELLS
            enough &= np.minimum(rows[left], rows[-1] - rows[left]) > _ROWS
            return enough | (self.track.period[0] > 0)
        weights = np.c_[count, np.ones(len(count))]
        first, second = windows @ weights, squares @ weights + 1e-300
        # A window whose top lies in a gap would be scaled up from its fringes.
        return (first**2 / second >= [_ROWS, _CELLS]).all(axis=1) & (second[:, 0] > first[:, 0] / 4)

    def _bumps(self, cells: float) -> tuple[Proposal, Matrix]:
        """Bumps that reach about so many cells to either side."""
        size, step, period = len(self.x), max(cells / _CENTRES, 1), self.track.period[0]
        place = np.arange(0, self.extent + (not period), step)[:, None]
        centre = self.position(place)
        low, high = centre - self.position(place - cells), self.position(place + cells) - centre
        nearer = np.minimum(*np.where([low > 0, high > 0], [low, high], np.inf))
        reach = np.minimum(np.maximum(low, high), 2 * nearer)[:, 0]
        reach = np.clip(reach, 1e-12 * self.length, _WIDEST * self.length)
        width = min(int(3 * cells) | 1, size)
        first = np.rint(place).astype(np.int32) - width // 2
        index = ((first if period else np.clip(first, 0, size - width)) + np.arange(width)) % size
        gap = self.x[index, 0] - centre
        gap = gap - period * np.round(gap / period) if period else gap
        values, rows = bump((gap / reach[:, None]) ** 2), np.arange(len(place) + 1)
        if size <= _DENSE:
            matrix = np.zeros((len(place), size))
            matrix[rows[:-1, None], index] = values
        else:
            matrix = csr_array((values.ravel(), index.ravel(), width * rows), (len(place), size))
        return self.trial(BUMP, place, reach, step, np.log(2)), matrix

    def _round_bumps(self, reach: float) -> tuple[Proposal, Matrix]:
        step, cyclic = reach / 2, self.track.period > 0
        lines = [np.arange(0, 1 + 1e-9 - 2e-9 * c, step) for c in cyclic]
        place = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 2)
        box = np.where(cyclic, 1, 10)
        pairs = cKDTree(place % box, boxsize=box).sparse_distance_matrix(
            cKDTree(self.x % box, boxsize=box), reach, output_type="ndarray"
        )
        entries = bump((pairs["v"] / reach) ** 2), (pairs["i"], pairs["j"])
        trial = self.trial(BUMP, place, np.full(len(place), reach), step, np.log(2))
        return trial, csr_array(entries, (len(place), len(self.x)))

    def _screened(self, trial: Proposal, windows: Matrix) -> tuple[Proposal, Matrix]:
        allowed = self.supported(trial.shapes, windows, np.arange(len(self.x)))
        return trial._replace(mass=np.where(allowed, trial.mass, -1e9)), windows

    @cached_property
    def _coarse_bumps(self) -> tuple[Proposal, Matrix]:
        size = len(self.x)
        if self.flat:
            reaches = [r for r in 0.3 / 2.0 ** np.arange(4) if r * r * size > 2 or r == 0.3]
            levels = [self._round_bumps(reach) for reach in reaches]
        else:
            cells = 3 * 2.0 ** np.arange(max(np.log2(size / 10), 1))
            levels = [self._bumps(reach) for reach in cells]
        trials, matrices = zip(*levels)
        windows = (
            csr_array(vstack(matrices, "csr")) if issparse(matrices[0]) else np.vstack(matrices)
        )
        return self._screened(Proposal.joined(trials), windows)

    def _coarse_breaks(self, kind: int, score: Array) -> tuple[Proposal, Matrix]:
        """One in each stretch. A jump goes where the cells' `score` sums to most on one side."""
        step = int(max(np.ceil(self.extent / _BREAKS[kind]), 2 * (self.track.group is not None)))
        first = np.arange(0, int(self.extent), step)
        sums = np.zeros(len(first) * step)
        sums[: int(self.extent)] = np.abs(np.cumsum(score))[: int(self.extent)]
        within = sums.reshape(-1, step).argmax(axis=1) if kind == JUMP else step // 2
        place = (first + within + 0.5)[:, None]
        trial = self.trial(kind, place, self.side(place[:, 0]), step)
        return self._screened(trial, trial.shapes.at(self.x))

    def coarse(self, score: Array) -> list[tuple[Proposal, Matrix]]:
        """The screen: bumps at widths in the ratio 2 and, along a curve, jumps and kinks."""
        kinds = () if self.flat else _BREAKS
        return [self._coarse_bumps, *(self._coarse_breaks(kind, score) for kind in kinds)]

    def interval(self, trial: Proposal, weight: Array, step: Array) -> Array:
        """(3, d) the 2.5%, 50% and 97.5% points of the location."""
        spots = trial.place[:, None] + step[:, None, None] * np.linspace(-0.4, 0.4, 5)[:, None]
        spots, shares = spots.reshape(-1, trial.place.shape[1]), np.array([0.025, 0.5, 0.975])
        found = np.column_stack([weighted_quantile(p, weight.repeat(5), shares) for p in spots.T])
        if not self.flat and trial.shapes.kind[np.argmax(weight)] == JUMP:
            # Between two rows a jump could lie anywhere.
            found = np.floor(found + [[1e-9], [0], [-1e-9]]) + [[0], [0.5], [1]]
        return self.position(found)
