"""The probabilities of a response's levels along a column, stacked to 1."""

from __future__ import annotations

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.layout_engine import ConstrainedLayoutEngine

from ..arrays import Array
from ..families.base import Family
from ..families.multi.categories import Categories
from ..families.multi.ordinal import Ordinal
from .look import coordinates, literal
from .scene import Scene
from .sections import Strip

_PALE = 0.25  # the share of white in an area, on which the rows must show
_NUMBERED = 8, 0.07  # the most bars that have their shares written in, and the least such share


def palette(family: Family) -> list[Any]:
    """A colour for each level. Ordered ones run from light to dark."""
    count, cycle = len(family.levels), mpl.rcParams["axes.prop_cycle"].by_key().get("color", [])
    if isinstance(family, Ordinal):
        return list(mpl.colormaps["viridis"](np.linspace(0.8, 0.15, count)))
    if count <= len(cycle):
        return cycle[:count]
    return list(mpl.colormaps["turbo"](np.linspace(0.05, 0.95, count)))


def draw_key(panels: list[Axes], title: str, first: list[str]) -> None:
    """One legend: beside the panels if the figure will make room for it, or else in the first.

    It begins with the entries named `first`, in that order.
    """
    entries: dict[str, Any] = dict.fromkeys(first)
    for ax in panels:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles))
    ax, place = panels[0], dict[str, Any]()
    if isinstance(ax.figure.figure.get_layout_engine(), ConstrainedLayoutEngine):
        ax = max(panels, key=lambda own: round(own.get_position().x1, 2))
        place = {"loc": "upper left", "bbox_to_anchor": (1.02, 1), "borderaxespad": 0}
        place["frameon"] = False
    handles, labels, columns = list(entries.values()), list(entries), 1 + len(entries) // 16
    ax.legend(handles, labels, title=literal(title), fontsize="small", ncols=columns, **place)


def _bars(ax: Axes, section: Strip, shares: Array, colors: Array, labels: list[str]) -> None:
    for own, top, color, label in zip(shares, np.cumsum(shares, axis=0), colors, labels):
        options = {"color": color, "edgecolor": "white", "linewidth": 0.6, "label": label}
        bars = ax.bar(section.grid, own, bottom=top - own, **options)
        if len(own) <= _NUMBERED[0]:
            texts = [literal(f"{share:.0%}") * bool(share >= _NUMBERED[1]) for share in own]
            ink = "black" if color @ [0.3, 0.59, 0.11] > 0.55 else "white"
            ax.bar_label(bars, texts, label_type="center", fontsize="x-small", color=ink)


def _observed(ax: Axes, scene: Scene, section: Strip, shares: Array) -> None:
    """The rows' shares in stretches, stacked likewise, so that each belongs on a boundary."""
    each = [
        scene.pooled(section.x, np.interp(section.x, section.grid, own), section.rows, level=k)
        for k, own in enumerate(shares)
    ]
    x, seen = each[0].x, np.array([marks.y for marks in each])
    x, tops = coordinates(section.kind, x), np.cumsum(seen / seen.sum(axis=0), axis=0)[:-1]
    label = "observed, adjusted" if section.held or scene.at_zero else "observed"
    options: dict[str, Any] = {
        "edgecolors": "black",
        "linewidths": 0.7,
        "zorder": 3,
        "clip_on": False,
    }
    ax.scatter(np.tile(x, len(tops)), tops.ravel(), 16, "white", label=label, **options)


def draw_stacks(panels: list[Axes], scene: Scene, sections: list[Strip]) -> None:
    fit, look = scene.subject.whole.fit, scene.look
    assert fit.predictors is not None and isinstance(fit.family, Categories)
    colors = _PALE + (1 - _PALE) * np.array([to_rgb(color) for color in palette(fit.family)])
    labels = list(map(literal, fit.family.levels))
    for ax, section in zip(panels, sections):
        shares = np.exp(fit.family.logs(fit.predictors.eta(section.query.points)))
        if section.levels:
            _bars(ax, section, shares, colors, labels)
        else:
            options = {"colors": colors, "edgecolor": "white", "linewidth": 0.8}
            ax.stackplot(section.at, shares, labels=labels, **options)
            ax.set_xmargin(0)
            if look.data and scene.rows is not None:
                _observed(ax, scene, section, shares)
        if look.rug or look.data:
            section.rug(ax)
        ax.set(ylim=(0, 1), ylabel="probability")
        section.finish(ax, scene.at_zero)
    if look.legend:
        draw_key(panels, scene.places.design.response[0].name, labels[::-1])
