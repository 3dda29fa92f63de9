"""One panel: a global term, along its first number or for each of its levels."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..arrays import Array
from ..frames.columns import Column, Columns, subset
from ..frames.design import TableRows
from ..frames.kinds import Kind
from ..frames.reader import Query
from ..results.posterior import TargetPosterior
from .curve import Estimates, band_name, draw_legend, draw_line, draw_marks, finish
from .look import Extent, coordinates, jittered, label_axis, literal, name_levels, rug
from .scene import Scene

_POINTS = 100


def _query(scene: Scene, columns: Columns) -> Query:
    size = len(next(iter(columns.values())).data)
    return Query.of(scene.places.design.points(columns, pd.RangeIndex(size)))


def combinations(columns: Columns, size: int) -> tuple[Array, Array, list[str]]:
    """Of the columns' values: a row that has each, the one that each row has, and their names."""
    codes = [getattr(column.data, "codes", column.data) for column in columns.values()]
    table = np.column_stack([np.zeros(size), *codes])
    _, first, member = np.unique(table, axis=0, return_index=True, return_inverse=True)
    names = [", ".join(c.take([row]).first for c in columns.values()) for row in first]
    return first, member.ravel(), names


def _own_values(scene: Scene, query: Query) -> Array:
    places = scene.places
    return TargetPosterior(places.fit, places.curve(scene.target), query, scene.target).eta()


def _marked(scene: Scene) -> bool:
    """Are partial residuals drawn? A Dask table has none at hand."""
    return bool(scene.look.data and scene.target.term and not scene.target.reference and scene.rows)


def draw_dots(
    ax: Axes, scene: Scene, extent: Extent, at: Array, found: Estimates, name: str | None
) -> Any:
    """As `draw_line`, at the levels of a factor."""
    look, label = scene.look, "fit" if name is None else literal(name)
    (dots,) = ax.plot(at, found.mean, "o", color=look.color, zorder=3, label=label)
    color = dots.get_color()
    extent.keep(found.mean)
    for depth, (alpha, (low, high)) in enumerate(zip(look.alphas, found.bands)):
        label = band_name(scene, alpha, "interval") if name is None else "_"
        ax.vlines(at, low, high, color=color, linewidth=2 + 2 * depth, zorder=2, label=label)
        extent.band(low, high)
    if look.prediction:
        label = literal(f"{100 * (1 - look.alphas[0]):g}% prediction interval")
        ax.vlines(at, *found.observations, color=color, linestyle=":", linewidth=1, label=label)
        extent.keep(found.observations.ravel())
    if look.draws:
        ax.plot(at, found.draws.T, "_", color=color, alpha=0.3, markersize=14)
    return color


def _levels(ax: Axes, scene: Scene, columns: Columns, legend: bool) -> None:
    extent = Extent(ax, scene.ratio)
    first, member, names = combinations(columns, len(scene.points))
    found = Estimates.at(scene, _query(scene, subset(columns, first)))
    draw_dots(ax, scene, extent, np.arange(len(first)), found, None)
    if _marked(scene) and scene.residuals[1] is None:
        x = jittered(member)
        marks = scene.partial(x, found.mean[member], np.ones(len(member), dtype=bool))
        draw_marks(ax, extent, Kind("number"), marks, None, 0)
    name_levels(ax, names)
    ax.set_xlabel(literal(", ".join(map(scene.places.design.scope.label, columns))))
    finish(ax, scene, extent)
    if legend:
        draw_legend(ax, 1, None)


def _lines(
    ax: Axes, scene: Scene, alias: str, column: Column, factors: Columns, legend: bool
) -> None:
    look, extent, kind = scene.look, Extent(ax, scene.ratio), column.kind
    first, member, names = combinations(factors, len(scene.points))
    alone, label = len(first) == 1, scene.places.design.scope.label
    grid = column.spread(_POINTS).data
    sizes, levels = [len(grid)] * len(first), subset(factors, np.repeat(first, len(grid)))
    query = _query(scene, {alias: Column(np.tile(grid, len(first)), kind), **levels})
    values = (
        _own_values(scene, _query(scene, {alias: column, **factors})) if _marked(scene) else None
    )
    for k, found in enumerate(Estimates.at(scene, query).split(sizes)):
        own, name = member == k, None if alone else names[k]
        color = draw_line(ax, scene, extent, coordinates(kind, grid), found, k, name)
        if values is not None:
            marks = scene.partial(column.data[own], values[own], own)
            draw_marks(ax, extent, kind, marks, None if alone else color, k)
        if look.rug or (look.data and values is None):
            rug(ax, coordinates(kind, column.data[own]), None if alone else color)
    label_axis(ax.xaxis, label(alias), kind)
    finish(ax, scene, extent)
    if look.legend and (legend or not alone):
        draw_legend(ax, len(first), ", ".join(map(label, factors)) or None)


def draw_global(ax: Axes, scene: Scene, first: bool) -> None:
    """Any further numbers that the term reads are held at their means."""
    source, legend = scene.points.source, first and scene.look.legend
    assert isinstance(source, TableRows)
    columns = {alias: source.columns[alias] for alias in scene.places.aliases(scene.target)}
    factors = {a: c for a, c in columns.items() if c.discrete}
    if numbers := [alias for alias in columns if alias not in factors]:
        scene = replace(scene, held=tuple(numbers[1:]))
        _lines(ax, scene, numbers[0], columns[numbers[0]], factors, legend)
    else:
        _levels(ax, scene, factors, legend)
