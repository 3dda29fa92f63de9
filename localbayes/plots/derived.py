"""Curves with their bands over sections: each level's probability, or one other quantity."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes

from .categories import draw_key, palette
from .curve import Estimates, draw_line, draw_marks, scale
from .linear import draw_dots
from .look import Extent
from .scene import Scene
from .sections import Strip

_DODGE = 0.5  # the width over which the levels' dots are spread


def _panel(ax: Axes, scenes: list[Scene], section: Strip) -> None:
    first = scenes[0]
    extent, levels, target = (
        Extent(ax, first.ratio),
        first.subject.whole.fit.family.levels,
        first.target,
    )
    for k, scene in enumerate(scenes):
        found, name = Estimates.at(scene, section.query), str(levels[k]) if levels else None
        if section.levels:
            at = section.grid + _DODGE * ((k + 0.5) / len(scenes) - 0.5)
            color = draw_dots(ax, scene, extent, at, found, name)
        else:
            color = draw_line(ax, scene, extent, section.at, found, 0, name)
        if not scene.look.data or scene.rows is None or target.order or target.reference:
            continue
        drawn = np.interp(section.x, section.grid, found.mean)
        marks = scene.pooled(section.x, drawn, section.rows, bool(section.levels), k)
        if not section.levels:
            draw_marks(ax, extent, section.kind, marks, color if levels else None, k)
        elif not levels:
            draw_marks(ax, extent, section.kind, marks._replace(x=marks.x + 0.12), None, k)
    if first.look.rug or first.look.data:
        section.rug(ax)
    if first.neutral is None and not target.link:
        extent.keep(np.zeros(1))
    scale(ax, first, extent)
    section.finish(ax, first.at_zero, first.relative_to)


def draw_sections(panels: list[Axes], scenes: list[Scene], sections: list[Strip]) -> None:
    """`scenes` has one for each level of a category, or else just one."""
    whole, look = scenes[0].subject.whole, scenes[0].look
    if levels := whole.fit.family.levels:
        colors = palette(whole.fit.family)
        scenes = [replace(s, look=replace(look, color=c)) for s, c in zip(scenes, colors)]
    for ax, section in zip(panels, sections):
        _panel(ax, scenes, section)
    if look.legend and levels:
        draw_key(panels, whole.design.response[0].name, [])
    elif look.legend:
        panels[0].legend(fontsize="small")
