"""The whole model along one column, with the others held: what one panel of a chart runs over."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..arrays import Array
from ..errors import LocalBayesError
from ..frames.columns import Columns, subset
from ..frames.design import Design, TableRows
from ..frames.kinds import Kind
from ..frames.reader import Query
from ..records import Points
from .curve import grid_along
from .linear import combinations
from .look import caption, coordinates, label_axis, name_levels, rug
from .scene import Scene

_POINTS = 150
_MOST_SPLITS = 6  # combinations of factors that get a panel each
_MOST_PANELS = 36


@dataclass(frozen=True)
class Strip:
    name: str
    kind: Kind
    grid: Array  # for a factor, the numbers of its levels
    levels: list[str]  # empty for a number
    query: Query
    rows: Array  # the positions of those that belong in the panel
    x: Array  # theirs
    group: list[str]  # what tells it from the other panels along its column
    held: dict[str, str]

    @property
    def at(self) -> Any:
        return coordinates(self.kind, self.grid)

    def rug(self, ax: Axes) -> None:
        if not self.levels:
            rug(ax, coordinates(self.kind, self.x))

    def finish(self, ax: Axes, held: dict[str, str], *remarks: str) -> None:
        """Label the column, and say what is `held` beside the other columns."""
        label_axis(ax.xaxis, self.name, self.kind)
        if self.levels:
            name_levels(ax, self.levels)
        values = ", ".join(f"{name} = {value}" for name, value in (self.held | held).items())
        parts = ", ".join(self.group), values and f"at {values}", *remarks
        caption(ax, "; ".join(filter(None, parts)))


def global_aliases(design: Design) -> dict[str, list[str]]:
    """By name, those of the columns that are neither a local term's covariate nor its group."""
    local = [*design.covariates, *(design.by.variables if design.by else ())]
    taken = design.columns_of([a for part in local for a in part.aliases] * bool(design.readings))
    found: dict[str, list[str]] = {}
    for alias in design.predictors:
        if (name := design.scope.label(alias)) not in taken:
            found.setdefault(name, []).append(alias)
    return found


def numbers_of(design: Design) -> set[str]:
    """The names of all that a curve can be drawn along."""
    own = global_aliases(design).items()
    return {*design.names, *(name for name, a in own if not design.typical[a[0]].discrete)}


def _query(scene: Scene, x: Array, code: int, given: Columns) -> Query:
    """With the local covariates at x, and columns that are not `given` at their typical values."""
    design, index = scene.places.design, pd.RangeIndex(len(x))
    if not design.readings:
        return Query.of(design.points(given, index))
    points = design.at(Points.of(x, np.full(len(x), code)))
    if given and isinstance(source := points.source, TableRows):
        points = design.read(source.parts, points, source.columns | given, index)
    return Query.of(points)


@dataclass(frozen=True)
class _Cutter:
    scene: Scene
    columns: dict[str, Columns]  # the global ones, by name
    split: list[str]  # the factors among them whose levels get a panel each

    def _held(self, along: str, grouped: bool) -> dict[str, str]:
        places, design = self.scene.places, self.scene.places.design
        local = enumerate(design.covariates if design.readings else ())
        held = {own.name: own.kind.show(places.medians[j]) for j, own in local}
        if design.by is not None and not grouped:
            held[design.by.name] = str(design.levels[0])
        held |= {name: design.typical[next(iter(own))].first for name, own in self.columns.items()}
        return {name: value for name, value in held.items() if name not in (along, *self.split)}

    def _panels(self, grouped: bool) -> list[tuple[int, Columns, Array, list[str]]]:
        """Each one's by= code, one row of its factors, its rows, and its names."""
        scene, size = self.scene, len(self.scene.points)
        factors = {a: c for name in self.split for a, c in self.columns[name].items()}
        first, member, _ = combinations(factors, size)
        groups = scene.groups if grouped else [(0, "", np.ones(size, dtype=bool))]
        found = []
        for code, level, own in groups:
            for k, row in enumerate(first):
                given, label = subset(factors, [row]), scene.places.design.scope.label
                names = [f"{scene.grouping} = {level}"] * (len(groups) > 1)
                names += dict.fromkeys(f"{label(a)} = {c.first}" for a, c in given.items())
                found.append((code, given, own & (member == k), names))
        return [panel for panel in found if panel[2].any()]

    def local(self, j: int) -> list[Strip]:
        scene, found = self.scene, []
        name, kind = scene.places.design.names[j], scene.places.design.covariates[j].kind
        for code, factors, own, group in self._panels(grouped=True):
            grid = grid_along(scene, j, code, own, _POINTS)
            x, given = scene.places.section([j], grid[:, None]), np.zeros(len(grid), dtype=int)
            query = _query(scene, x, code, subset(factors, given))
            rows = np.flatnonzero(own), scene.along(j)[own]
            found.append(Strip(name, kind, grid, [], query, *rows, group, self._held(name, True)))
        return found

    def other(self, name: str) -> list[Strip]:
        scene, columns, found = self.scene, self.columns[name], []
        alias, column = next(iter(columns.items()))
        if column.varies:
            grid, x, levels, kind = (
                column.spread(_POINTS).data,
                column.data,
                list[str](),
                column.kind,
            )
            values = {a: c._replace(data=grid, exact=None) for a, c in columns.items()}
        else:
            first, x, levels = combinations({alias: column}, len(column.data))
            grid, values, kind = np.arange(len(first)), subset(columns, first), Kind("number")
        same, local = np.zeros(len(grid), dtype=int), bool(scene.places.design.readings)
        medians = np.tile(scene.places.medians if local else [], (len(grid), 1))
        for code, factors, own, group in self._panels(grouped=False):
            query = _query(scene, medians, code, subset(factors, same) | values)
            rows, held = (np.flatnonzero(own), x[own]), self._held(name, False)
            found.append(Strip(name, kind, grid, levels, query, *rows, group, held))
        return found


def sections_of(scene: Scene, split: bool = False) -> list[Strip]:
    """Along each column, and along a local covariate once for each by= group.

    With `split`, a few factors beside the only number are treated as groups.
    """
    design, source = scene.places.design, scene.points.source
    columns, numbers = dict[str, Columns](), numbers_of(design)
    for name, aliases in global_aliases(design).items():
        assert isinstance(source, TableRows)
        columns[name] = {alias: source.columns[alias] for alias in aliases}
    factors = [name for name in columns if name not in numbers]
    every = {alias: own for name in factors for alias, own in columns[name].items()}
    few = len(combinations(every, len(scene.points))[0]) <= _MOST_SPLITS
    cutter = _Cutter(scene, columns, factors if split and few and len(numbers) == 1 else [])
    local = dict.fromkeys(design.names if design.readings else ())
    found = [one for name in local for one in cutter.local(design.names.index(name))]
    return found + [one for n in columns if n not in cutter.split for one in cutter.other(n)]


def check_count(sections: list[Strip]) -> list[Strip]:
    if len(sections) > _MOST_PANELS:
        raise LocalBayesError(
            f"This plot would have {len(sections):,} panels, and the limit is {_MOST_PANELS}. Draw "
            "one term with term=, or get the numbers from bands() or quantiles()."
        )
    return sections
