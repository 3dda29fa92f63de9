"""Where repairs may lie, their prior there, and the quick screen that proposes them.

A track is the cells of one smooth term, in one of its groups or in all. Along a curve a window is
placed by the ranks of its ends among the cells, so that its prior follows the data and not a stray
value. In a plane it has a centre and a width.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, issparse, vstack
from scipy.spatial import cKDTree

from ..arrays import Array
from ..terms.bases import EVERY, Matrix, Which, dense
from ..terms.priors import PRIOR
from ..terms.repairs import KINDS, RepairWindows, coordinates
from ..terms.smooth import Smooth
from .layout import Layout

FEWEST_CELLS = 10  # for a track to be searched at all
UNDER = 2.9  # the fewest cells under a window, counted by its weights, or on each side of a step
_NARROWEST = 1.5  # the least width, in ranks
_PLACES = 24  # at which the screen tries a lasting change
BUMP, JUMP, KINK = map([kind.name for kind in KINDS].index, ("bump", "jump", "kink"))


def screened_as(kind: int) -> int:
    """The kind of the screen's windows that looks most like a kind of repair."""
    return BUMP if KINDS[kind].support else KINK if kind == KINK else JUMP


class WindowGrid(NamedTuple):
    """Windows of one kind, evenly spaced in their parameters round a guess."""

    kind: int
    middle: Array
    step: Array
    side: int = 1  # towards which a lasting change lasts


class Proposal(NamedTuple):
    """A place at which to look closer."""

    kind: int
    place: Array  # a rank, or a point of the plane
    width: float  # on the same scale
    promise: float = 0.0  # roughly, the log odds of a repair there
    cost: float = 0.0  # the part of that which is prior
    values: Array | None = None  # of the rough window at the track's cells


@dataclass(frozen=True, eq=False)
class Screen:
    """Rough windows, each of which stands for the true ones round it."""

    values: Matrix  # (k, cells)
    kind: Array
    place: Array  # (k, d)
    width: Array
    mass: Array  # the prior probability that each stands for

    @property
    def places(self) -> tuple[Array, Array, Array]:
        return self.kind, self.place, self.width

    @cached_property
    def kinds(self) -> set[int]:
        return set(self.kind.tolist())

    @cached_property
    def dense(self) -> Array:
        return dense(self.values)

    @cached_property
    def squares(self) -> Matrix:
        return self.values * self.values

    @cached_property
    def shares(self) -> Matrix:
        """Each cell's share in each window's sum of squares."""
        return diags_array(1 / (self.squares.sum(axis=1) + 1e-300)) @ self.squares

    @cached_property
    def _log_mass(self) -> Array:
        return np.log(self.mass)

    def cost(self, share: float) -> Array:
        """Roughly what each window's place and size cost in the score, on a track of this share."""
        return self._log_mass + np.log(share / PRIOR.least_repair)

    def window(self, k: int) -> Array:
        if not issparse(self.values):
            return self.values[k]
        own = slice(*self.values.indptr[k : k + 2])
        return np.bincount(self.values.indices[own], self.values.data[own], self.values.shape[1])

    def hidden(self, extent: float) -> bool:
        """Could a smooth term have bent to them?"""
        return bool(self.width[-1] > extent / 50)


@dataclass(frozen=True, eq=False)
class Track(ABC):
    term: int
    smooth: Smooth
    group: int | None
    cells: Array  # among those of the term
    x: Array  # (cells, d) in the coordinates of windows, rising if d is 1
    count: Array  # the rows in each cell
    share: float  # of the prior, among all the tracks of the model

    @cached_property
    def period(self) -> Array:
        periods = np.array([axis.period or 0.0 for axis in self.smooth.domain.axes])
        return periods if len(periods) == 1 else np.sign(periods)

    @cached_property
    def _first(self) -> int | None:
        """The first of its cells, if they are neighbours among those of the term."""
        return int(self.cells[0]) if (np.diff(self.cells) == 1).all() else None

    def among(self, near: Which = EVERY) -> Which:
        """Some of its cells among those of the term, as a slice where that will do."""
        if self._first is None or not isinstance(near, slice):
            return self.cells[near]
        start, stop, _ = near.indices(len(self.cells))
        return slice(self._first + start, self._first + stop)

    def touched(self, windows: RepairWindows) -> Which:
        """The cells at which some windows of one kind may differ from zero."""
        return windows.touched(self.x)

    def lines(self, weight: Array) -> Array:
        """(cells, d + 1) the weights times a constant and lines that are orthonormal under them."""
        root, lines = np.sqrt(weight)[:, None], self.x[:, self.period == 0]
        return np.linalg.qr(root * np.c_[np.ones(len(root)), lines - lines[0]])[0] * root

    @property
    def extent(self) -> float:
        """Of the places."""
        return 1.0

    @cached_property
    def kinds(self) -> list[int]:
        """Those that it may have."""
        names, possible = self.smooth.repairs, range(len(KINDS)) if self.x.shape[1] == 1 else [BUMP]
        return [k for k in possible if names is None or KINDS[k].name in names]

    @cached_property
    def _total_mass(self) -> float:
        return sum(KINDS[k].mass for k in self.kinds)

    @property
    @abstractmethod
    def screens(self) -> list[Screen]: ...

    @abstractmethod
    def grids(self, proposal: Proposal, kind: int) -> list[WindowGrid]:
        """Where to begin looking for one kind."""

    @abstractmethod
    def windows(self, grid: WindowGrid, nodes: Array) -> tuple[RepairWindows, Array]:
        """At some of a grid's (k, parameters) nodes; and the prior density of each."""

    @abstractmethod
    def parameters(self, windows: RepairWindows) -> Array:
        """The nodes of some windows of one kind."""

    @abstractmethod
    def proposal(self, window: RepairWindows) -> Proposal:
        """To look for other kinds round one window."""

    def sides(self, kind: int) -> int:
        """2 if a change that lasts the other way is another model.

        It then needs another slope, or a level that a named start may lack.
        """
        lasting = not (KINDS[kind].support or self.period[0])
        return 1 + (lasting and (self.smooth.departure or kind == KINK))

    def between_rows(self, interval: Array) -> Array:
        """The interval of a jump, which could lie anywhere between two rows."""
        return interval


def _local(size: int, cyclic: bool, width: float, odd: bool) -> Screen:
    """Bumps of one width along the ranks, or if `odd` steps that fade on both sides."""
    step, half = max(int(width / (3 if odd else 2)), 1), int(1.5 * width)
    first, offsets = np.arange(0, size - odd, step), np.arange(-half + odd, half + 1)
    u, index = (offsets - odd / 2) / width, first[:, None] + offsets
    profile = np.sign(u) * (1 - np.abs(u) / 1.6) ** 2 if odd else KINDS[BUMP].profile(u, u)
    values = profile * (cyclic | (index >= 0) & (index < size))
    entries = values.ravel(), (index % size).ravel(), len(offsets) * np.arange(len(first) + 1)
    matrix, each = csr_array(entries, (len(first), size)), np.ones(len(first))
    matrix.sum_duplicates()
    kind, mass = np.full(len(first), JUMP if odd else BUMP), each / len(first) / np.log2(size)
    return Screen(matrix, kind, first[:, None] + odd / 2, width * each, mass)


def _joined(screens: list[Screen]) -> Screen:
    values, *others = zip(*((s.values, *s.places, s.mass) for s in screens))
    return Screen(csr_array(vstack(values, "csr")), *map(np.concatenate, others))


@lru_cache(maxsize=64)
def _along_ranks(size: int, cyclic: bool, widest: float) -> list[Screen]:
    """The narrow windows, if there are any, and then those that a smooth term could hide."""
    widths = 2.5 * 2.0 ** np.arange(max(np.log2(widest * size / 2), 1))
    screens = [_local(size, cyclic, width, odd=False) for width in widths]
    screens += [_local(size, cyclic, width, odd=True) for width in 1.6 * widths[::2]]
    parts = ([s for s in screens if s.hidden(size) == wide] for wide in (False, True))
    return [_joined(part) for part in parts if part]


class CurveTrack(Track):
    """A window's parameters are the ranks of its one or two ends."""

    @cached_property
    def _marks(self) -> Array:
        """x at each rank; along a cycle, back round to the first."""
        period = self.period[0]
        return np.r_[self.x[:, 0], self.x[0, 0] + period] if period else self.x[:, 0]

    @property
    def extent(self) -> float:
        return len(self._marks) - 1.0

    @cached_property
    def _ranks(self) -> Array:
        return np.arange(float(len(self._marks)))

    def position(self, place: Array) -> Array:
        if not (period := self.period[0]):
            return np.interp(place, self._ranks, self._marks)
        turns = np.floor(place / self.extent)
        return np.interp(place - turns * self.extent, self._ranks, self._marks) + turns * period

    def _rank(self, position: Array) -> Array:
        period, first = self.period[0], self._marks[0]
        turns = np.floor((position - first) / period) if period else 0
        return np.interp(position - turns * period, self._marks, self._ranks) + turns * self.extent

    @cached_property
    def screens(self) -> list[Screen]:
        count = min(_PLACES, len(self.x) // 2)
        place = np.floor((np.arange(count) + 0.5) / count * self.extent)[:, None] + 0.5
        grids = [WindowGrid(kind, place[0], place[0]) for kind in (JUMP, KINK)]
        values = np.vstack([self.windows(grid, place)[0].at(self.x) for grid in grids])
        each, kinds = np.ones(2 * count), np.repeat([JUMP, KINK], count)
        lasting = Screen(
            values, kinds, np.r_[place, place], each * self.extent / 8, each / count / 4
        )
        return [*_along_ranks(len(self.x), bool(self.period[0]), PRIOR.widest_repair), lasting]

    def grids(self, proposal: Proposal, kind: int) -> list[WindowGrid]:
        own, width = KINDS[kind], max(proposal.width, 2 * _NARROWEST)
        place, sudden = proposal.place[0], KINDS[proposal.kind].support is None
        if len(own.ends) == 1:
            middle, step = np.array([place]), np.array([width / (20 if own.sudden[0] else 6)])
        else:
            # A step may be the onset of a shock or a pulse. A bump may be all of one.
            first = place if sudden and own.sudden[0] else place - width / 2
            middle, step = np.array([first, first + width]), np.full(2, width / 5)
        # A change lasts first towards the nearer end, so that the start keeps most of the range.
        nearer = 1 if own.support or self.period[0] or place > self.extent / 2 else -1
        return [
            WindowGrid(kind, middle, step, side) for side in (nearer, -nearer)[: self.sides(kind)]
        ]

    def touched(self, windows: RepairWindows) -> Which:
        if (support := KINDS[windows.kind[0]].support) is None or self.period[0]:
            return EVERY
        low, high = (windows.centre[:, 0] + end * windows.width for end in support)
        marks = self._marks
        return slice(marks.searchsorted(low.min()), marks.searchsorted(high.max(), "right"))

    def between_rows(self, interval: Array) -> Array:
        return self.position(np.floor(self._rank(interval)) + [[0], [0.5], [1]])

    def windows(self, grid: WindowGrid, nodes: Array) -> tuple[RepairWindows, Array]:
        nodes = np.round(nodes * 2**16) / 2**16  # or rounding errors would decide at the limits
        kind, ends, cyclic = KINDS[grid.kind], self.position(nodes), bool(self.period[0])
        place = (nodes[:, 0] + nodes[:, -1]) / 2 if kind.ends[0] else nodes[:, 0]
        margin = 0 if kind.support else UNDER + 1
        inside = cyclic | (place >= margin) & (place <= self.extent - margin)
        density = inside * kind.mass / self._total_mass / self.extent
        # A kink is scaled to a height of 1, so that its size has the same bound as any other's.
        width = np.full(len(nodes), (self._marks[-1] - self._marks[0]) / 8)
        if not cyclic:
            width = np.abs(self._marks[-1 if grid.side > 0 else 0] - ends[:, 0]) + 1e-9 * width
        if len(kind.ends) == 2:  # its width in ranks is log-uniform
            ranks, widest = nodes[:, 1] - nodes[:, 0], max(PRIOR.widest_repair * self.extent, 6)
            least = _NARROWEST if kind.support else UNDER + 1  # or a ramp would be a jump
            allowed = (ranks >= least) & (ranks <= widest) & (ends[:, 1] > ends[:, 0])
            if not cyclic:  # an end that is sudden, or a ramp's, has cells beyond it
                room = np.where(np.array(kind.sudden) | (kind.support is None), 0.5, -np.inf)
                allowed &= (nodes[:, 0] >= room[0]) & (nodes[:, 1] <= self.extent - room[1])
            density = allowed * density / np.maximum(ranks, 1) / np.log(widest / least)
            width = np.maximum(ends[:, 1] - ends[:, 0], 1e-9 * width.max())
        centre = ends[:, :1] - kind.ends[0] * width[:, None]
        windows = RepairWindows(
            np.full(len(nodes), grid.kind), centre, grid.side * width, self.period
        )
        return windows, density

    def parameters(self, windows: RepairWindows) -> Array:
        ends = KINDS[windows.kind[0]].ends
        return self._rank(windows.centre + np.abs(windows.width)[:, None] * ends)

    def proposal(self, window: RepairWindows) -> Proposal:
        kind, ends = int(window.kind[0]), self.parameters(window)[0]
        width = float(np.ptp(ends)) if len(ends) == 2 else min(self.extent / 12, 40)
        return Proposal(kind, ends.mean(keepdims=True), width)


class PlaneTrack(Track):
    """Round bumps, whose parameters are the centre and the log of the width."""

    @property
    def _widths(self) -> tuple[float, float]:
        return max(1.5 / np.sqrt(len(self.x)), 0.02), PRIOR.widest_repair

    def _bumps(self, width: float) -> Screen:
        step, cyclic = width / 2, self.period > 0
        lines = [np.arange(0, 1 + 1e-9 - 2e-9 * c, step) for c in cyclic]
        place, box = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 2), np.where(cyclic, 1, 10)
        pairs = cKDTree(place % box, boxsize=box).sparse_distance_matrix(
            cKDTree(self.x % box, boxsize=box), 1.1 * width, output_type="ndarray"
        )
        profile = KINDS[BUMP].profile(pairs["v"] / width, pairs["v"])
        values = csr_array((profile, (pairs["i"], pairs["j"])), (len(place), len(self.x)))
        each = np.ones(len(place))
        return Screen(values, np.full(len(place), BUMP), place, width * each, each / len(place) / 3)

    @cached_property
    def screens(self) -> list[Screen]:
        narrowest, widest = self._widths
        widths = [
            w for k, w in enumerate(0.85 * widest / 2.0 ** np.arange(4)) if w > narrowest or not k
        ]
        return [_joined([self._bumps(width) for width in reversed(widths)])]

    def grids(self, proposal: Proposal, kind: int) -> list[WindowGrid]:
        middle, step = np.r_[proposal.place, np.log(proposal.width)], proposal.width / 6
        return [WindowGrid(kind, middle, np.array([step, step, 0.25]))]

    def windows(self, grid: WindowGrid, nodes: Array) -> tuple[RepairWindows, Array]:
        centre, width, (narrowest, widest) = nodes[:, :2], np.exp(nodes[:, 2]), self._widths
        inside = ((centre >= 0) & (centre <= 1) | (self.period > 0)).all(axis=1)
        allowed = inside & (width >= narrowest) & (width <= widest)
        windows = RepairWindows(np.full(len(nodes), grid.kind), centre, width, self.period)
        return windows, allowed / max(np.log(widest / narrowest), 0.5)

    def parameters(self, windows: RepairWindows) -> Array:
        return np.c_[windows.centre, np.log(windows.width)]

    def proposal(self, window: RepairWindows) -> Proposal:
        return Proposal(BUMP, window.centre[0], float(window.width[0]))


def tracks_of(layout: Layout) -> list[Track]:
    """Of every curve, and every surface in two covariates."""
    each = layout.smooths.items()
    smooths = {j: term for j, term in each if len(term.domain.axes) <= 2 and term.repairs != ()}
    tracks = list[Track]()
    for j, term in smooths.items():
        sites, groups = layout.cells[j].sites, term.domain.groups
        assert sites is not None
        for group in range(groups) if groups > 1 else [None]:
            cells = np.flatnonzero(sites.group == (group or 0))
            x = coordinates(term.domain, sites.take(cells))
            order = np.argsort(x[:, 0], kind="stable")
            kind, share = CurveTrack if x.shape[1] == 1 else PlaneTrack, 1 / len(smooths) / groups
            cells, x = cells[order], x[order]
            if len(cells) >= FEWEST_CELLS:
                tracks.append(kind(j, term, group, cells, x, layout.cells[j].count[cells], share))
    return tracks
