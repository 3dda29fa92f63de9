"""Two covariates: contours of the surface, with its standard error beside them."""

from __future__ import annotations

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from scipy.spatial import cKDTree

from ..arrays import Array, evenly
from .curve import Scene
from .look import coordinates, label_axis, literal

_SIDE = 70


def _far(scene: Scene, mesh: Array, x: Array) -> Array:
    """Points more than 15% of the range from any row; further, if a covariate has few values."""
    axes = scene.places.fit.pool.axes
    reach = np.array(
        [max(0.15 * a.length, 1.2 * np.diff(a.values).max() * (a.distinct <= 12)) for a in axes]
    )
    reach *= max(1, (60 / len(x)) ** 0.5)
    return cKDTree(x[evenly(len(x), 20_000)] / reach).query(mesh / reach)[0] > 1


def draw_surface(panels: list[Axes], scene: Scene, group: int) -> None:
    places, design = scene.places, scene.places.design
    lines = [places.line(j, _SIDE) for j in range(2)]
    mesh = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 2)
    x, groups = scene.observed()
    x = x[groups == group]
    prediction, far = scene.predict(places.for_groups(mesh, [group])), _far(scene, mesh, x)
    kinds = [covariate.kind for covariate in design.covariates]
    at = [coordinates(kind, line) for kind, line in zip(kinds, lines)]
    default = mpl.rcParams["image.cmap"] == mpl.rcParamsDefault["image.cmap"]
    layers: list[tuple[Array, str, Any]] = [
        (prediction.predicted_mean, scene.quantity, None),
        (prediction.se_mean, "standard error", "cividis" if default else None),
    ]
    for ax, (values, name, cmap) in zip(panels, layers):
        shown = np.ma.masked_array(values, far).reshape(_SIDE, _SIDE)
        filled = ax.contourf(*at, shown, levels=10, cmap=cmap)
        if shown.max() > shown.min():
            ax.contour(
                *at,
                shown,
                levels=filled.levels,
                colors="white",
                linewidths=0.4,
                linestyles="solid",
                alpha=0.6,
            )
        ax.figure.colorbar(filled, ax=ax)
        if scene.look.data and len(x) <= 2000:
            spots = [coordinates(kind, column) for kind, column in zip(kinds, x.T)]
            ax.scatter(
                spots[0],
                spots[1],
                s=10 if len(x) < 300 else 4,
                color="white",
                edgecolors="black",
                linewidths=0.4,
                clip_on=False,
                zorder=3,
            )
        for axis, label, kind in zip((ax.xaxis, ax.yaxis), design.names, kinds):
            label_axis(axis, label, kind)
        if design.by is not None:
            name += literal(f", {design.by.name} = {design.levels[group]}")
        ax.set_title(name, fontsize="medium")
