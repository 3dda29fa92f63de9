"""Options, colours and marks shared by every plot."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, PowerNorm, is_color_like, to_rgba

from ..arrays import Array
from ..errors import LocalBayesError, check_alpha, check_flag, check_whole
from ..frames.columns import Kind

# Okabe and Ito's palette, which replaces matplotlib's default but never a style's own.
SAFE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
DASHES = ("-", (0, (5, 1.2)), (0, (1.2, 1.2)), (0, (5, 1.2, 1.2, 1.2)))
MARKERS = "os^Dv"
MANY = 4000  # more points than this are shown as a density


@dataclass(frozen=True)
class Look:
    alphas: tuple[float, ...]  # widest band first
    simultaneous: bool
    prediction: bool
    draws: int
    data: bool
    start: bool
    start_weight: bool
    rug: bool
    legend: bool
    color: Any

    @classmethod
    def of(cls, alpha: Any, simultaneous: Any, prediction: Any, draws: Any, *rest: Any) -> Look:
        *flags, color = rest
        alphas = sorted(map(check_alpha, [alpha] if np.ndim(alpha) == 0 else alpha))
        if not alphas:
            raise LocalBayesError("alpha needs at least one level, such as 0.05.")
        if color is not None and not is_color_like(color):
            raise LocalBayesError(f"color must be a matplotlib colour; got {color!r}.")
        data, start, strip, rug, legend = map(
            check_flag, ("data", "start", "start_weight", "rug", "legend"), flags
        )
        both = check_flag("simultaneous", simultaneous), check_flag("prediction", prediction)
        return cls(
            tuple(alphas),
            *both,
            check_whole("draws", draws, 0, 1000),
            data,
            start,
            strip,
            rug,
            legend,
            color,
        )


def colour(k: int) -> Any:
    cycle = mpl.rcParams["axes.prop_cycle"]
    own = (
        SAFE
        if cycle == mpl.rcParamsDefault["axes.prop_cycle"]
        else cycle.by_key().get("color", [ink()])
    )
    return own[k % len(own)]


def ink() -> Any:
    return mpl.rcParams["text.color"]


def literal(text: Any) -> str:
    """A name as plain text: neither mathematics nor, in a legend, a hidden entry."""
    text = str(text)
    if mpl.rcParams["text.usetex"]:
        from ..results.rendering import latex

        return latex(text)
    return " " * text.startswith("_") + text.replace("$", r"\$")


def coordinates(kind: Kind, x: Array) -> Any:
    """Dates as dates; durations stay in days."""
    return kind.restore(x).tz_localize(None).to_numpy() if kind.name == "date" else x


def label_axis(axis: Any, name: str, kind: Kind) -> None:
    axis.set_label_text(literal(name) + " (days)" * (kind.name == "duration"))
    if kind.name == "date":
        locator = dates.AutoDateLocator(minticks=3, maxticks=8)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def scatter(
    ax: Axes, x: Any, y: Array, color: Any = None, marker: str = "o", label: str | None = None
) -> None:
    """The rows as points, or as grey shading where there are too many."""
    if len(y) > MANY and color is None:
        numbers = dates.date2num(x) if x.dtype.kind == "M" else x
        shades = LinearSegmentedColormap.from_list(
            "rows", [to_rgba(ink(), 0.06), to_rgba(ink(), 0.5)]
        )
        ax.hexbin(
            numbers,
            y,
            gridsize=70,
            cmap=shades,
            norm=PowerNorm(0.6),
            mincnt=1,
            linewidths=0,
            zorder=0.8,
        )
        return
    step = -(-len(y) // MANY) or 1
    size = mpl.rcParams["lines.markersize"] ** 2 * float(
        np.clip(4 / np.sqrt(len(y) + 1), 0.1, 0.45)
    )
    ax.scatter(
        x[::step],
        y[::step],
        size,
        marker=marker,
        color=ink() if color is None else color,
        alpha=0.45 if len(y) < 800 else 0.25,
        linewidths=0,
        zorder=1.5,
        label=label,
    )


def rug(ax: Axes, x: Any, color: Any = None) -> None:
    x = np.unique(x)
    x = x[:: len(x) // 1000 + 1]
    ax.vlines(
        x,
        0,
        0.025,
        transform=ax.get_xaxis_transform(),
        color=color or ink(),
        alpha=0.4,
        linewidth=0.6,
    )
