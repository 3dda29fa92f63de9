"""Two covariates: a map for each group, on one colour scale, and maps of the standard error."""

from __future__ import annotations

import textwrap
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..arrays import Array
from .look import coordinates, label_axis, literal
from .scene import Scene

_SIDE = 70
_DOTS = 2000  # more rows than this would hide the map


def _levels(values: Array, log: bool) -> Array:
    seen = np.ma.compressed(values)
    seen = np.log10(seen) if log else seen
    low, high = (seen.min(), seen.max()) if len(seen) else (0, 1)
    levels = np.asarray(MaxNLocator(11).tick_values(low, high))
    return 10**levels if log else levels


def _map(ax: Axes, at: list[Any], values: Array, levels: Array, cmap: Any, log: bool) -> None:
    norm = mpl.colors.LogNorm(levels[0], levels[-1]) if log else None
    filled = ax.contourf(*at, values, levels=levels, cmap=cmap, norm=norm)
    if np.ma.count(values) and values.max() > values.min():
        ax.contour(*at, values, levels=levels, colors="#ffffff99", linewidths=0.4, linestyles="-")
    bar = ax.figure.colorbar(filled, ax=ax, format="%.3g" if log else None)
    bar.minorticks_off()


def _marks(ax: Axes, scene: Scene, pair: tuple[int, int], code: int, own: Array) -> None:
    kinds = [scene.places.design.covariates[j].kind for j in pair]
    if scene.look.data and own.sum() <= _DOTS:
        x, y = (coordinates(kind, scene.along(j)[own]) for kind, j in zip(kinds, pair))
        size = 10 if own.sum() < 300 else 4
        ax.scatter(x, y, size, "white", edgecolors="black", linewidths=0.4, clip_on=False, zorder=3)
    if repairs := scene.repairs(code, *pair):
        places = np.array([one.interval[1] for one in repairs]).T
        x, y = (coordinates(kind, column) for kind, column in zip(kinds, places))
        ax.scatter(x, y, 70, "red", marker="v", edgecolors="white", zorder=4, label="repair")
        if scene.look.legend:
            ax.legend(fontsize="small")


def draw_surfaces(panels: list[Axes], scene: Scene, pair: tuple[int, int]) -> None:
    """One panel for each group, or two, of which the second is for the standard error."""
    places, design, groups = scene.places, scene.places.design, scene.groups
    domain = places.fit.job.plans[scene.smooth or 0].domain
    lines = [places.line(j, _SIDE) for j in pair]
    mesh = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 2)
    codes = [code for code, _, _ in groups]
    prediction = scene.predict(places.for_groups(places.section(list(pair), mesh), codes))
    far = np.concatenate([places.in_hole(domain, mesh, g) for g in range(len(groups))])
    at = [coordinates(design.covariates[j].kind, line) for j, line in zip(pair, lines)]
    default = mpl.rcParams["image.cmap"] == mpl.rcParamsDefault["image.cmap"]
    layers: list[tuple[Array, str, Any, bool]] = [
        (prediction.predicted_mean, scene.quantity, None, scene.ratio),
        (prediction.se_mean, "standard error", "cividis" if default else None, False),
    ]
    each = len(panels) // len(groups)
    for layer, (values, name, cmap, log) in enumerate(layers[:each]):
        maps = np.ma.masked_array(values, far).reshape(-1, _SIDE, _SIDE)
        levels, about = _levels(maps, log), "" if layer else scene.caption(*pair)
        for ax, shown, (code, level, own) in zip(panels[layer::each], maps, groups):
            _map(ax, at, shown, levels, cmap, log)
            _marks(ax, scene, pair, code, own)
            for axis, j in zip((ax.xaxis, ax.yaxis), pair):
                label_axis(axis, design.names[j], design.covariates[j].kind)
            title = name if scene.grouping is None else f"{name}, {scene.grouping} = {level}"
            title = "\n".join([title, *textwrap.wrap(about, 45, max_lines=2, placeholder=" ...")])
            ax.set_title(literal(title), fontsize="small" if about else "medium")
