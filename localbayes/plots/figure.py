"""Laying out the panels of `plot()`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from ..errors import LocalBayesError
from ..frames.reader import Query
from ..results.places import Places
from ..results.posterior import Target
from ..results.prediction import Prediction
from ..results.residuals import RowFit
from .curve import Scene, draw_curve
from .look import Look
from .surface import draw_surface

_MOST_SURFACES = 6


def new_panels(count: int, columns: int, share: tuple[float, float]) -> list[Axes]:
    """A new figure. Each panel takes `share` of the style's own figure size."""
    rows, (width, height) = -(-count // columns), plt.rcParams["figure.figsize"]
    figure = plt.figure(
        figsize=(width * share[0] * columns, height * share[1] * rows), layout="constrained"
    )
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _panels(ax: Any, count: int, columns: int, share: tuple[float, float]) -> list[Axes]:
    if ax is None:
        return new_panels(count, columns, share)
    given = list(np.ravel(np.array(ax, dtype=object)))
    if not all(isinstance(one, Axes) for one in given) or len(given) not in (1, count):
        raise LocalBayesError(f"ax must be one matplotlib Axes, or {count} of them for this plot.")
    if len(given) == count:
        return given
    first, place = given[0], given[0].get_subplotspec()
    if place is None:
        raise LocalBayesError(
            f"This plot has {count} panels. Pass {count} Axes, or a subplot to divide."
        )
    grid = place.subgridspec(-(-count // columns), columns, wspace=0.45, hspace=0.4)
    first.set_subplotspec(grid[0])
    return [first, *(first.figure.add_subplot(grid[k]) for k in range(1, count))]


def draw(
    ax: Any,
    places: Places,
    rows: RowFit | None,
    target: Target,
    look: Look,
    predict: Callable[[Query], Prediction],
) -> Axes:
    scene, groups = Scene(places, rows, target, look, predict), places.fit.pool.groups
    dimension = len(places.design.names)
    if look.color is not None and groups > 1:
        raise LocalBayesError(
            "color= is for a single curve. For groups, set matplotlib's axes.prop_cycle."
        )
    # Contours have no place for bands, so asking for anything about them gives sections instead.
    wants_bands = look.alphas != (0.05,) or look.simultaneous or look.prediction or look.draws
    if (
        dimension == 2
        and groups <= _MOST_SURFACES
        and not (wants_bands or look.start_weight or look.rug or look.color)
    ):
        panels = _panels(ax, 2 * groups, 2, (0.8, 0.85 if groups == 1 else 0.7))
        for group in range(groups):
            draw_surface(panels[2 * group : 2 * group + 2], scene, group)
        return panels[0]
    columns = dimension if dimension <= 3 else 2 if dimension == 4 else 3
    panels = _panels(ax, dimension, columns, (1, 1) if dimension == 1 else (0.55, 0.72))
    for j, panel in enumerate(panels):
        if j:
            panel.sharey(panels[0])
        draw_curve(panel, scene, j, legend=j == 0)
        if j % columns:
            panel.set_ylabel("")
    return panels[0]
