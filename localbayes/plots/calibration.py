"""Diagnostics for categories: each level's observed share against its expected one."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from ..arrays import Array
from ..frames.kinds import Kind
from ..results.residuals import RowFit
from .categories import palette
from .look import MARKERS, baseline, caption, coordinates, ink, label_axis, literal
from .pooling import enough, means, stretches

_EACH, _MOST = 30, 10  # rows in a stretch, and stretches
_LISTED = 10  # levels in a legend


def _pooled(rows: RowFit, x: Array, level: int) -> Array:
    """In stretches: x, the expected share, the observed one, and its standard error."""
    weight, expected = rows.table.rows.mass, rows.fittedvalues[:, level]
    stretch = stretches(x, weight, enough(weight, _EACH, _MOST))
    variance = expected * (1 - expected) / np.bincount(stretch, weight)[stretch]
    found = means(stretch, weight, x, expected, rows.table.response == level, variance)
    return np.r_[found[:3], np.sqrt(np.maximum(found[3:], 1e-300))]


def draw_calibration(ax: Axes, rows: RowFit, level: int) -> None:
    """The rows in order of the level's probability. A bar is two standard errors each way."""
    family = rows.fit.family
    _, expected, seen, error = _pooled(rows, rows.fittedvalues[:, level], level)
    ax.axline((expected[0], expected[0]), slope=1, color=ink(), linewidth=0.6, alpha=0.5)
    color = palette(family)[level]
    ax.vlines(expected, *np.clip([seen - 2 * error, seen + 2 * error], 0, 1), color=color)
    ax.plot(expected, seen, "o", color=color, markersize=4)
    ax.set(xlabel="expected share", ylabel="observed share")
    ax.locator_params(nbins=5)
    caption(ax, str(family.levels[level]))


def draw_gaps(ax: Axes, rows: RowFit, name: str, kind: Kind, x: Array, legend: bool) -> None:
    """Along a covariate. If the model is right, about 19 in 20 lie in the stripe."""
    levels = rows.fit.family.levels
    ax.axhspan(-2, 2, color=ink(), alpha=0.08, linewidth=0)
    baseline(ax, 0)
    for k, color in enumerate(palette(rows.fit.family)):
        at, expected, seen, error = _pooled(rows, x, k)
        at, gaps = coordinates(kind, at), (seen - expected) / error
        marker, label = MARKERS[k % len(MARKERS)], literal(levels[k])
        ax.plot(at, gaps, color=color, marker=marker, markersize=4, linewidth=0.6, label=label)
    label_axis(ax.xaxis, name, kind)
    ax.set_ylabel("observed less expected,\nin standard errors")
    reach = max(3, *np.abs(ax.get_ylim()))
    ax.set_ylim(-reach, reach)
    if legend and len(levels) <= _LISTED:
        ax.set_ylim(top=reach * (1.1 + 0.2 * -(-len(levels) // 2)))
        ax.legend(fontsize="x-small", ncols=2, loc="upper center", columnspacing=1)
