"""Laying out the panels of `plot()`."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from ..errors import LocalBayesError


class Drawing(NamedTuple):
    """Some panels that are drawn together."""

    draw: Callable[[list[Axes]], None]
    size: int = 1
    scale: int | None = None  # drawings with the same one share their vertical axis
    along: tuple[str, ...] = ()  # each panel's column, if those of one share the horizontal axis
    maps: bool = False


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


def _columns(scales: list[int | None]) -> int:
    """A row for each scale, if they have a few panels each."""
    count, sizes = len(scales), {scales.count(scale) for scale in scales}
    if None not in scales and len(sizes) == 1 and 1 < (size := sizes.pop()) <= min(count - 1, 4):
        return size
    return count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4


def _share(panels: list[Axes], keys: list[Any], join: Callable[[Axes, Axes], None]) -> None:
    for k, key in enumerate(keys):
        if key is not None and (first := keys.index(key)) < k:
            with suppress(ValueError):  # the user's Axes already share with others
                join(panels[k], panels[first])
            panels[first].autoscale_view()


def draw(ax: Any, drawings: list[Drawing]) -> Axes:
    scales = [drawing.scale for drawing in drawings for _ in range(drawing.size)]
    count, columns = len(scales), _columns(scales)
    share = (1.0, 1.0) if count == 1 else (0.58, 0.72)
    if len(drawings) == 1 < count and drawings[0].maps:  # beside their standard errors
        columns, share = 2, (0.8, 0.85 if count == 2 else 0.7)
    elif drawings[0].along and 1 < count <= 2:
        share = 0.75, 0.85
    panels, done = _panels(ax, count, columns, share), 0
    try:
        for drawing in drawings:
            own = panels[done : done + drawing.size]
            drawing.draw(own)
            _share(own, list(drawing.along), Axes.sharex)
            done += drawing.size
    except LocalBayesError:
        if ax is None:
            plt.close(panels[0].figure)  # type: ignore[arg-type]
        raise
    _share(panels, scales, Axes.sharey)
    for k, scale in enumerate(scales):
        if k % columns and scale is not None and scale == scales[k - 1]:
            panels[k].set_ylabel("")
    return panels[0]
