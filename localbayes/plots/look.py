"""Options, colours and marks shared by every plot."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, PowerNorm, is_color_like, to_rgba

from ..arrays import Array
from ..errors import LocalBayesError, check_alpha, check_flag, check_whole
from ..frames.columns import Kind

DASHES = ("-", (0, (5, 1.2, 1.2, 1.2)), (0, (1.2, 1.2)))  # once the colours run out
MARKERS = "os^Dv"
_TICKS = 30  # levels that are named on an axis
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
    banded: bool  # was a band asked for, by giving alpha?

    @classmethod
    def of(cls, alpha: Any, simultaneous: Any, prediction: Any, draws: Any, *rest: Any) -> Look:
        *flags, color = rest
        banded, alpha = alpha is not None, 0.05 if alpha is None else alpha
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
            banded,
        )

    @property
    def wants_curves(self) -> bool:
        """Is anything asked for that a map has no place for?"""
        bands = self.alphas != (0.05,) or self.simultaneous or self.prediction or self.draws
        return bool(bands or self.start_weight or self.rug or self.color is not None)


def dashes(k: int) -> Any:
    return DASHES[k // len(mpl.rcParams["axes.prop_cycle"]) % len(DASHES)]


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
    """Dates as dates, and zoned ones in UTC, where matplotlib places them. Durations are days."""
    if kind.name != "date":
        return x
    stamps = kind.restore(x)
    return (stamps if stamps.tz is None else stamps.tz_convert(None)).to_numpy()


def label_axis(axis: Any, name: str, kind: Kind) -> None:
    """Ticks that the user has set stay as they are."""
    axis.set_label_text(literal(name) + " (days)" * (kind.name == "duration"))
    if kind.name == "date" and axis.isDefault_majloc and axis.isDefault_majfmt:
        locator = dates.AutoDateLocator(kind.zone, minticks=3, maxticks=8)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator, kind.zone))


def name_levels(ax: Axes, names: list[str]) -> None:
    """Those of a factor, which lie at 0, 1, and so on."""
    step = -(-len(names) // _TICKS)
    ax.set_xticks(range(0, len(names), step), [literal(name) for name in names[::step]])
    if sum(map(len, names[::step])) > 24:
        for tick in ax.get_xticklabels():
            tick.set(rotation=30, ha="right", rotation_mode="anchor", fontsize="small")
    ax.set_xlim(-0.6, len(names) - 0.4)


def jittered(levels: Array, seed: int = 0) -> Array:
    return levels + np.random.default_rng(seed).uniform(-0.25, 0.25, len(levels))


def inches_across(ax: Axes) -> float:
    return float(ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi)


def caption(ax: Axes, text: str) -> None:
    """A small title, or under a title of the user's own, a line inside the panel."""
    width = max(int(15 * inches_across(ax)), 24)
    text = literal(textwrap.fill(text, width, max_lines=3, placeholder=" ..."))
    if ax.get_title():
        ax.text(0.02, 0.98, text, fontsize="small", va="top", transform=ax.transAxes)
    elif text:
        ax.set_title(text, fontsize="small")


def thinned(size: int, most: int) -> Array:
    """At most `most` of `size` positions. They are drawn at random, so no cycle can alias."""
    if size <= most:
        return np.arange(size)
    return np.sort(np.random.default_rng(0).choice(size, most, replace=False))


def scatter(
    ax: Axes, x: Any, y: Array, color: Any = None, marker: str = "o", label: str | None = None
) -> None:
    """The rows as points. Too many become grey shading, or if they have a colour are thinned."""
    if len(y) > MANY and color is None and len(np.unique(x[thinned(len(x), MANY)])) > 100:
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
    some, share = thinned(len(y), MANY), float(np.clip(4 / np.sqrt(len(y) + 1), 0.1, 0.45))
    ax.scatter(
        x[some],
        y[some],
        mpl.rcParams["lines.markersize"] ** 2 * share,
        marker=marker,
        color=ink() if color is None else color,
        alpha=float(np.clip(14 / np.sqrt(len(y) + 1), 0.2, 0.45)),
        linewidths=0,
        zorder=0.9,
        label=label,
    )


def rug(ax: Axes, x: Any, color: Any = None) -> None:
    ax.vlines(
        np.unique(x[thinned(len(x), 1000)]),
        0,
        0.025,
        transform=ax.get_xaxis_transform(),
        color=ink() if color is None else color,
        alpha=0.4,
        linewidth=0.6,
    )


def baseline(ax: Axes, level: float) -> None:
    ax.axhline(level, color=ink(), linewidth=0.6, alpha=0.5, zorder=1)


def plain_log_ticks(axis: Any, decades: float) -> None:
    """Numbers such as 0.5, 1 and 2 on a logarithmic axis."""
    steps = (1, 1.2, 1.5, 2, 3, 4, 5, 6, 7, 8) if decades < 0.8 else (1, 2, 5)
    axis.set_major_locator(ticker.LogLocator(subs=steps if decades < 2.5 else (1,)))
    if decades < 0.3:
        axis.set_major_locator(ticker.AutoLocator())
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


class Extent:
    """The heights that a panel shows: all of the data and the fit, and as much else as is sane.

    It sets the Axes' data limits and not its view, so that a later layer can still widen that.
    """

    def __init__(self, ax: Axes, log: bool = False) -> None:
        self._ax, self._before, self._log = ax, ax.dataLim.intervaly.copy(), log
        self._kept, self._wanted, self._widths = list[Array](), list[Array](), list[Array]()

    def _scaled(self, values: Array) -> Array:
        return np.log10(np.maximum(np.ravel(values), 1e-300)) if self._log else np.ravel(values)

    def keep(self, values: Array) -> None:
        self._kept.append(self._scaled(values))

    def want(self, values: Array) -> None:
        self._wanted.append(self._scaled(values))

    def band(self, low: Array, high: Array) -> None:
        self._widths.append(self._scaled(high) - self._scaled(low))
        self.want(np.r_[low, high])

    def apply(self) -> None:
        kept, ax = np.concatenate(self._kept), self._ax
        wanted = np.concatenate([kept, *self._wanted])
        low, high = np.nanmin(kept), np.nanmax(kept)
        room = max(0.75 * (high - low), 3 * np.nanquantile(np.concatenate(self._widths), 0.2))
        ends = np.clip([np.nanmin(wanted), np.nanmax(wanted)], low - room, high + room)
        if self._log:
            ax.set_yscale("log")
            plain_log_ticks(ax.yaxis, ends[1] - ends[0])
            ends = 10**ends
        ax.dataLim.intervaly = min(ends[0], self._before[0]), max(ends[1], self._before[1])
        ax.autoscale_view()
