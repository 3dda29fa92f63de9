"""One panel: a curve along one covariate, with its bands, its start, its repairs and the rows."""

from __future__ import annotations

from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.transforms import ScaledTranslation

from ..arrays import Array
from ..errors import LocalBayesError
from ..frames.kinds import Kind
from ..frames.reader import Query
from ..results.repairs import Found, name_of
from .look import (
    MARKERS,
    Extent,
    baseline,
    caption,
    coordinates,
    dashes,
    inches_across,
    ink,
    label_axis,
    literal,
    rug,
    scatter,
)
from .scene import Marks, Scene

_POINTS = 300
_NAMED = 6  # repairs in one panel
_FLAG_INCHES, _NAME_INCHES, _LINE_INCHES = 0.14, 0.6, 0.17  # the room for a flag, and for its name
_LISTED = 16  # groups in a legend


class Estimates(NamedTuple):
    """All that is drawn of the posterior. The last axis of each array runs over the points."""

    mean: Array
    bands: Array  # (alphas, 2, m)
    observations: Array  # (2, m), or (0, m) if they are not asked for
    draws: Array  # (draws, m)

    @classmethod
    def at(cls, scene: Scene, query: Query) -> Estimates:
        look, prediction = scene.look, scene.predict(query)
        observations = draws = np.zeros((0, len(query.points)))
        if look.prediction:
            frame = prediction.summary_frame(look.alphas[0])
            if "obs_ci_lower" not in frame:
                raise LocalBayesError(
                    "prediction=True needs the mean of a response that has an interval: not a "
                    "derivative, a term, a reference, a probability or a hazard. Leave it out."
                )
            observations = frame[["obs_ci_lower", "obs_ci_upper"]].to_numpy().T
        if look.draws:
            rng = np.random.default_rng(scene.places.fit.job.seed)
            draws = scene.places.posterior(query, scene.target).draws(look.draws, rng)
        bands = [prediction.conf_int(a, simultaneous=look.simultaneous).T for a in look.alphas]
        return cls(prediction.predicted_mean, np.array(bands), observations, draws)

    def split(self, sizes: list[int]) -> list[Estimates]:
        parts = (np.split(values, np.cumsum(sizes)[:-1], axis=-1) for values in self)
        return [Estimates(*one) for one in zip(*parts)]


def band_name(scene: Scene, alpha: float, noun: str = "band") -> str:
    return literal(f"{100 * (1 - alpha):g}% {'simultaneous ' * scene.look.simultaneous}{noun}")


def draw_line(
    ax: Axes, scene: Scene, extent: Extent, at: Any, found: Estimates, k: int, name: str | None
) -> Any:
    """The k-th curve, with a `name` if it is one of several. Returns its colour."""
    look, alone = scene.look, name is None
    (line,) = ax.plot(
        at,
        found.mean,
        color=look.color,
        linewidth=1.3 * mpl.rcParams["lines.linewidth"],
        linestyle=dashes(k),
        zorder=3,
        label="fit" if alone else literal(name),
    )
    color = line.get_color()
    extent.keep(found.mean)
    for depth, (alpha, (low, high)) in enumerate(zip(look.alphas, found.bands)):
        opacity = min((0.25 if alone else 0.16) + 0.13 * depth, 0.7)
        label = band_name(scene, alpha) if alone else None
        ax.fill_between(at, low, high, color=color, alpha=opacity, linewidth=0, label=label)
        extent.band(low, high)
    if look.prediction:
        lines = ax.plot(at, found.observations.T, color=color, linestyle=":", linewidth=1)
        label = literal(f"{100 * (1 - look.alphas[0]):g}% prediction interval")
        lines[0].set_label(label if alone else "_")
    if look.draws:
        opacity = float(np.clip(6 / look.draws, 0.08, 0.4))
        lines = ax.plot(at, found.draws.T, color=color, linewidth=0.5, alpha=opacity, zorder=2)
        lines[0].set_label("posterior draws" if alone else "_")
    extent.want(np.r_[found.observations, found.draws])
    return color


def draw_marks(ax: Axes, extent: Extent, kind: Kind, marks: Marks, color: Any, k: int) -> None:
    """`color` is None beside a single curve."""
    label = marks.label if color is None else None
    scatter(ax, coordinates(kind, marks.x), marks.y, color, MARKERS[k % len(MARKERS)], label)
    if marks.pooled and "partial" not in marks.label:  # few, and all that there is to compare with
        ax.collections[-1].set_alpha(0.8)
    if "residuals" in marks.label and not marks.pooled and len(marks.y) > 200:
        extent.keep(np.quantile(marks.y, [0.005, 0.995]))  # the terms are the subject here
    else:
        extent.keep(marks.y)


def scale(ax: Axes, scene: Scene, extent: Extent) -> None:
    if scene.neutral is not None:
        baseline(ax, scene.neutral)
        extent.keep(np.array([scene.neutral]))
    extent.apply()
    ax.set_ylabel(literal(scene.quantity))


def finish(ax: Axes, scene: Scene, extent: Extent, *varied: int) -> None:
    scale(ax, scene, extent)
    caption(ax, scene.caption(*varied))


def draw_legend(ax: Axes, groups: int, title: str | None) -> None:
    if groups <= _LISTED:
        legend = ax.legend(fontsize="small", title=title and literal(title), ncols=1 + groups // 9)
        for handle in legend.legend_handles:
            if isinstance(handle, PathCollection):  # the rows' own points may be too faint
                handle.set(sizes=np.maximum(handle.get_sizes(), 14), alpha=0.7)


def grid_along(scene: Scene, j: int, code: int, own: Array, size: int = _POINTS) -> Array:
    """Even in x, in rank where values crowd, and fine at repairs. A group keeps to its data."""
    places, x = scene.places, scene.along(j)[own]
    axis, grid = places.fit.pool.axes[j], places.line(j, size)
    low, high = grid[0], grid[-1]
    if len(scene.groups) > 1 and not axis.period and len(x) and np.ptp(x):
        low, high = x.min(), x.max()
    parts = [grid, axis.from_unit(np.linspace(0, 1, size * bool(axis.warp)))]
    for one in scene.all_repairs(code, j):
        reach = max(2 * one.widths[1, 0], np.ptp(one.interval), 1e-9 * axis.length)
        parts.append(one.interval[1, 0] + reach * np.linspace(-1, 1, 41))
    grid = np.unique(np.concatenate(parts))
    return np.r_[low, grid[(grid > low) & (grid < high)], high]


def _repairs(ax: Axes, kind: Kind, repairs: list[tuple[Found, Any]]) -> None:
    """A flag at the top for each place, over a stripe for its 95% interval.

    A flag that would touch another, or its name, goes a line lower.
    """
    top, named, lines = ax.get_xaxis_transform(), len(repairs) <= _NAMED, list[float]()
    room = np.ptp(ax.get_xlim()) * (_FLAG_INCHES + named * _NAME_INCHES) / inches_across(ax)
    for k, (one, color) in enumerate(sorted(repairs, key=lambda pair: pair[0].interval[1, 0])):
        low, middle, high = coordinates(kind, one.interval[:, 0])
        ax.axvspan(low, high, color=color, alpha=0.12, linewidth=0, zorder=0.5)
        place = float(ax.convert_xunits(middle))
        line = next((n for n, last in enumerate(lines) if place - last > room), len(lines))
        lines[line : line + 1] = [place]
        lower = top + ScaledTranslation(0, -line * _LINE_INCHES, ax.figure.dpi_scale_trans)
        label = None if k else "repair"
        ax.scatter([place], [0.98], marker="v", color=color, transform=lower, zorder=5, label=label)
        if named:
            options = {"xycoords": lower, "textcoords": "offset points", "fontsize": "small"}
            ax.annotate(name_of(one), (place, 0.98), (6, 1), va="top", **options)  # type: ignore[arg-type]


def _strip(ax: Axes) -> Axes:
    strip = ax.inset_axes((0, 1.03, 1, 0.1), sharex=ax)
    strip.set(ylim=(0, 1.05), yticks=[0, 1])
    strip.set_ylabel("start's\nweight", fontsize="small")
    strip.tick_params(labelbottom=False, labelsize="small")
    return strip


def draw_curve(ax: Axes, scene: Scene, j: int, first: bool) -> None:
    """Only the `first` panel of a figure has a legend, unless it is needed to tell groups apart."""
    places, look, groups = scene.places, scene.look, scene.groups
    kind, alone = places.design.covariates[j].kind, len(groups) == 1
    grids = [grid_along(scene, j, code, own) for code, _, own in groups]
    sizes, x = [len(grid) for grid in grids], places.section([j], np.concatenate(grids)[:, None])
    query = places.at(x, np.repeat([code for code, _, _ in groups], sizes))
    estimates, extent = Estimates.at(scene, query).split(sizes), Extent(ax, scene.ratio)
    strip, repairs = _strip(ax) if look.start_weight else None, {}
    if scene.has_start or strip is not None:
        starts, weights = (np.split(v, np.cumsum(sizes)[:-1]) for v in scene.start(query))
    for k, (code, name, own) in enumerate(groups):
        at = coordinates(kind, grids[k])
        marks = scene.marks(j, code, own) if look.data else None
        color = draw_line(ax, scene, extent, at, estimates[k], k, None if alone else name)
        if marks is not None:
            draw_marks(ax, extent, kind, marks, None if alone else color, k)
        if look.rug or (look.data and (marks is None or marks.pooled)):
            rug(ax, coordinates(kind, scene.along(j)[own]), None if alone else color)
        if strip is not None:
            strip.plot(at, weights[k], color=color, linestyle=dashes(k), linewidth=1)
            strip.fill_between(at, 0, weights[k], color=color, alpha=0.25 * alone, linewidth=0)
        for one in scene.repairs(code, j):
            key = one.term, one.group, one.kind, one.interval[1, 0]
            repairs[key] = one, ink() if one.group is None else color
    for k, grid in enumerate(grids) if scene.has_start else ():
        at, label = coordinates(kind, grid), None if k else "start"
        ax.plot(at, starts[k], color=ink(), linestyle="--", linewidth=1.1, zorder=4, label=label)
        extent.want(starts[k])
    _repairs(ax, kind, list(repairs.values()))
    label_axis(ax.xaxis, places.design.names[j], kind)
    finish(ax, scene, extent, j)
    if look.legend and (first or (not alone and scene.target.term)):
        draw_legend(ax, len(groups), scene.grouping)
