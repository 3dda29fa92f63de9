"""A centile chart: quantiles of a new observation along a column, each named at its end."""

from __future__ import annotations

from functools import partial
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Affine2D

from ..arrays import Array
from ..frames.reader import with_keywords
from ..results.observations import observations
from .look import coordinates, inches_across, jittered, literal, scatter
from .scene import Scene
from .sections import Strip

USUAL = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97)
_LEAD, _LINE, _LETTER = 9, 1.15, 0.65  # points before a name; its height and a letter's, in ems
_STRAYS = 0.02  # the greatest share of the rows that may be left off the scale


def name_of(share: float) -> str:
    number = f"{100 * share:.10g}"
    last = "" if "." in number or number[-2:-1] == "1" else number[-1]
    return number + {"1": "st", "2": "nd", "3": "rd"}.get(last, "th")


def _place(ax: Axes, x: float, ends: Array, gap: float, k: int, renderer: Any) -> Affine2D:
    """Where the k-th name goes: as near its line as the others let it, at any size or scale."""
    point = ax.figure.dpi / 72
    across, up = ax.transData.transform(np.c_[np.full(len(ends), x), ends]).T
    steps = np.argsort(np.argsort(up, kind="stable")) * gap * point
    order, placed = np.argsort(steps), up - steps
    own = placed[order]
    placed[order] = (np.maximum.accumulate(own) + np.minimum.accumulate(own[::-1])[::-1]) / 2
    low, high = ax.bbox.intervaly + np.array([0.7, -0.7]) * gap * point
    placed = np.clip(placed, low, high - steps.max()) + steps
    return Affine2D().translate(across[k] + _LEAD * point, placed[k])


def _name_ends(ax: Axes, at: Any, ends: Array, shares: tuple[float, ...], color: Any) -> None:
    """Centiles that end together, as those of a count may, have one name."""
    ends, first, count = np.unique(ends, return_index=True, return_counts=True)
    size = mpl.font_manager.FontProperties(size="small").get_size_in_points()
    x, longest = float(ax.convert_xunits(at)), 0
    for k, end in enumerate(ends):
        own = shares[first[k] : first[k] + count[k]]
        text = "\N{EN DASH}".join(dict.fromkeys(map(name_of, (own[0], own[-1]))))
        leader = {"arrowstyle": "-", "color": color, "linewidth": 0.5, "relpos": (0, 0.5)}
        ax.annotate(
            text,
            (x, end),
            (0, 0),
            textcoords=partial(_place, ax, x, ends, _LINE * size, k),
            arrowprops=leader | {"shrinkA": 1, "shrinkB": 2, "patchA": None, "alpha": 0.6},
            va="center",
            fontsize=size,
            fontweight="bold" if 0.5 in own else None,
            color=color,
        ).set_in_layout(False)
        longest = max(longest, len(text))
    room = min((_LEAD + _LETTER * size * longest) / 72 / inches_across(ax), 0.4)
    ax.update_datalim([(x + (x - ax.dataLim.x0) * max(room - 0.03, 0), ends[0])])


def _weight(scene: Scene) -> tuple[float, bool]:
    """The precision or the trials at which the chart is drawn, and whether every row has that."""
    own = scene.places.own_rows
    weight = own.weight if own.trials is None else own.weight * own.trials
    return float(np.quantile(weight, 0.5, method="lower")), not np.ptp(weight)


def _centiles(scene: Scene, section: Strip, shares: tuple[float, ...], weight: float) -> Array:
    query = with_keywords(section.query, {} if weight == 1 else {"weights": weight})
    posterior = scene.places.plain(query)
    new = observations(posterior, posterior.marginal())
    return np.array([new.limit(share) for share in shares])


def _reach(centiles: Array, y: Array) -> tuple[float, float]:
    """The heights between which rows are shown. A few far ones would flatten the chart."""
    low, high = centiles.min(), centiles.max()
    bulk = np.quantile(y, [_STRAYS / 2, 1 - _STRAYS / 2], method="nearest")
    low, high = min(low, bulk[0]), max(high, bulk[1])
    room = 0.4 * (high - low)
    return (low - room, high + room) if room else (-np.inf, np.inf)


def _rows(ax: Axes, scene: Scene, section: Strip, y: Array, reach: tuple[float, float]) -> str:
    """Returns what there is to say of those that are left out."""
    x = jittered(section.x) if section.levels else coordinates(section.kind, section.x)
    shown = (y >= reach[0]) & (y <= reach[1])
    heights = jittered(y, seed=1) if scene.places.fit.family.levels else y
    scatter(ax, x[shown], heights[shown], label="data")
    far = int(np.sum(~shown))
    return f"{far:,} row{'s' * (far > 1)} off the scale" if far else ""


def _lines(ax: Axes, section: Strip, found: Array, shares: tuple[float, ...], color: Any) -> Any:
    """Returns their colour."""
    at, stepped = section.at, len(np.unique(found)) < found.size / 4 or not np.any(found % 1)
    if section.levels:  # a dash across each
        at = (at[:, None] + [np.nan, -0.35, 0.35]).ravel()
        found, stepped = np.repeat(found, 3, axis=1), False
    for share, values in zip(shares, found):
        (line,) = ax.plot(
            at,
            values,
            color=color,
            linewidth=mpl.rcParams["lines.linewidth"] * (1.6 if share == 0.5 else 0.7),
            drawstyle="steps-mid" if stepped else "default",
            label=f"{name_of(share)} centile",
            zorder=3,
        )
        color = line.get_color()
    for k, middle in enumerate(np.add(shares[:-1], shares[1:]) / 2):  # darkest at the median
        low, high, opacity = found[k], found[k + 1], 0.22 - 0.34 * abs(middle - 0.5)
        ax.fill_between(
            at, low, high, color=color, alpha=opacity, linewidth=0, step="mid" if stepped else None
        )
    return color


def draw_centiles(
    panels: list[Axes], scene: Scene, sections: list[Strip], shares: tuple[float, ...]
) -> None:
    """The rows are shown only if they differ in nothing but what the chart shows."""
    look, family, rows = scene.look, scene.places.fit.family, scene.rows
    (weight, even), color = _weight(scene), look.color
    found = [_centiles(scene, section, shares, weight) for section in sections]
    held = {name: value for name, value in scene.at_zero.items() if name == "offset"}
    if weight != 1 or not even:
        held["trials" if family.trials else "weight"] = f"{weight:g}"
    alike = rows is not None and even and not rows.table.query.offset.any()
    for ax, section, own in zip(panels, sections, found):
        color, remark = _lines(ax, section, own, shares, color), ""
        if rows is not None and look.data and alike and not section.held:
            y = rows.table.response
            remark = _rows(ax, scene, section, y[section.rows], _reach(np.hstack(found), y))
        elif look.data and not look.rug:
            section.rug(ax)
        if look.rug:
            section.rug(ax)
        if look.legend:
            end = section.at[-1] + 0.35 if section.levels else section.at[-1]
            _name_ends(ax, end, own[:, -1], shares, color)
        section.finish(ax, held, remark)
        if section.levels:
            ax.set_xlim(right=max(ax.get_xlim()[1], ax.dataLim.x1 + 0.3))
        if family.levels:
            ax.set_yticks(range(len(family.levels)), list(map(literal, family.levels)))
        ax.set_ylabel(literal(scene.subject.response))
        ax.autoscale_view()
