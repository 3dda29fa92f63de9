"""Where a curve is highest or lowest, and where it crosses a value."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import LocalBayesError, is_number, warn
from ..results.views import Views
from .columns import across_jump
from .sections import Section, sections_of, table_of

_DRAWS = 4000
_FEWEST = 30  # points of the grid within an interval; with fewer, it is found again on more
_ZOOMS, _ZOOMED = 5, 33  # an estimate is closed in on so many times, by so many points
_SHAPED = 0.5  # the share of the draws that must be `shaped`, or the curve is called flat
_SECONDS = 86_400


class Place(NamedTuple):
    location: float
    lower: float
    upper: float
    value: float  # on the link scale
    probability: float


@dataclass(frozen=True)
class Trace:
    """One section on a grid, on the link scale."""

    section: Section
    x: Array
    alpha: float

    @cached_property
    def mean(self) -> Array:
        return self.section.posterior(self.x).eta()

    @cached_property
    def draws(self) -> Array:
        """They are the same curves on every grid."""
        rng = np.random.default_rng(self.section.places.fit.job.seed)
        return self.section.posterior(self.x).draws(_DRAWS, rng)

    @cached_property
    def shaped(self) -> Array:
        """Which draws lie nearer to the estimate than a flat curve does, in standard errors.

        No draw is quite flat, even where the posterior allows that. So the peaks and crossings of
        the others are not counted.
        """
        curves = np.vstack([self.mean, self.draws - self.mean])
        weight = 1 / (np.mean(curves[1:] ** 2, axis=0) + 1e-300)
        curves -= (curves @ (weight / weight.sum()))[:, None]
        sd = np.sqrt(np.mean(curves[1:] ** 2, axis=0))
        distance = np.abs(curves / (sd + 1e-6 * sd.max() + 1e-300)).max(axis=1)
        return (distance[1:] < distance[0]) & (np.ptp(self.mean) > 1e-12 * np.abs(self.mean).max())

    def turned(self, first: int) -> Trace:
        """A cycle, from that point of the grid to the same phase again."""
        if not (period := self.section.period):
            return self
        return replace(self, x=np.r_[self.x[first:-1], self.x[: first + 1] + period])

    def _around(self, first: int, last: int, size: int) -> Array:
        """Even points, from the one before `first` to the one after `last`."""
        return np.linspace(self.x[max(first - 1, 0)], self.x[min(last + 1, len(self.x) - 1)], size)

    def closed_in(self, pick: Callable[[Array], Any]) -> tuple[float, float]:
        """The point that is picked from the estimate's values, on ever finer grids; its value."""
        trace, k = self, int(pick(self.mean))
        for _ in range(_ZOOMS):
            trace = replace(self, x=np.union1d(trace._around(k, k, _ZOOMED), trace.x[k]))
            k = int(pick(trace.mean))
        return trace.x[k], trace.mean[k]

    def interval(self, limits: Callable[[Trace], Array]) -> Array:
        """The `limits` that the draws give, on a grid that is fine enough for them."""
        first, last = np.searchsorted(self.x, found := limits(self))
        if last - first >= _FEWEST:
            return self._past_jumps(found)
        finer = replace(self, x=np.union1d(self.x, self._around(first, last, 4 * _FEWEST)))
        return finer._past_jumps(limits(finer))

    def _past_jumps(self, limits: Array) -> Array:
        """A jump may lie anywhere between two rows, so a limit at one moves out to the row."""
        section, rows, k = self.section, self.section.rows, np.searchsorted(self.x, limits)
        before, after = (self.x.take(k + step, mode="clip") for step in (-1, 1))
        if period := section.period:
            phases = self.x[0] + np.unique((rows - self.x[0]) % period)
            rows = np.r_[phases - period, phases, phases + period]
        beyond = np.searchsorted(rows, limits[0], "right") - 1, np.searchsorted(rows, limits[1])
        sudden = across_jump(section.movers, section.points(before), section.points(after))
        return np.where(sudden, rows.take(beyond, mode="clip"), limits)

    def place(self, location: float, limits: Array, value: float, exists: Array) -> Place:
        """A cycle's location is in its first turn, and its limits may pass the ends of that."""
        period, origin = self.section.period, self.section.ends[0]
        shift = (location - origin) // period * period if period else 0.0
        lower, upper = min(limits[0], location) - shift, max(limits[1], location) - shift
        return Place(location - shift, lower, upper, value, float(np.mean(exists & self.shaped)))


def _highest(curves: Array) -> Array:
    """Each curve's highest point. Of a level stretch that reaches an end, it is that end."""
    to_the_end = curves[..., -1] >= curves.max(axis=-1)
    return np.where(to_the_end, curves.shape[-1] - 1, curves.argmax(axis=-1))


def _peak(trace: Trace, sign: int) -> Place:
    """The interval is the shortest that holds enough of the draws' own highest points."""

    def limits(own: Trace) -> Array:
        tops, outside = np.sort(own.x[_highest(sign * own.draws)]), int(own.alpha * _DRAWS) + 1
        ends = np.array([tops[:outside], tops[-outside:]])
        return ends[:, np.argmin(ends[1] - ends[0])]

    trace = trace.turned(int(np.argmin(sign * trace.mean)))
    location, value = trace.closed_in(lambda mean: _highest(sign * mean))
    draws, cyclic = sign * trace.draws, bool(trace.section.period)
    inside = draws.max(axis=1) > draws[:, [0, -1]].max(axis=1) + 1e-9 * np.ptp(draws, axis=1)
    return trace.place(location, trace.interval(limits), value, inside | cyclic)


def _reached(x: Array, gaps: Array) -> Array:
    """Where each of some curves (curves, points) first rises to 0, or NaN."""
    k, curves = np.argmax(gaps >= 0, axis=1), np.arange(len(gaps))
    before, after = gaps[curves, np.maximum(k - 1, 0)], gaps[curves, k]
    back = np.diff(x, prepend=x[0])[k] * after / np.where(after > before, after - before, np.inf)
    return np.where(after >= 0, x[k] - back, np.nan)


def _crossing(trace: Trace, level: float, k: int, stretch: Array) -> Place:
    """The one after point k. From there each draw is followed to its own, within the `stretch`."""
    sign, cell = 1 if trace.mean[k] <= level else -1, replace(trace, x=trace.x[k : k + 2])
    location, _ = cell.closed_in(lambda mean: np.argmax(sign * (mean - level) >= 0))

    def followed(own: Trace) -> tuple[Array, Array]:
        """Each draw's crossing, or the end that it reaches without one; and which have one."""
        first, middle, last = np.searchsorted(own.x, [stretch[0], location, stretch[1]])
        x, gaps = own.x[first : last + 1], sign * (own.draws[:, first : last + 1] - level)
        back, on = slice(middle - first, None, -1), slice(middle - first, None)
        early = gaps[:, middle - first] > 0
        found = np.where(early, _reached(x[back], -gaps[:, back]), _reached(x[on], gaps[:, on]))
        return np.where(np.isnan(found), np.where(early, *stretch), found), ~np.isnan(found)

    shares = trace.alpha / 2, 1 - trace.alpha / 2
    limits = trace.interval(lambda own: np.quantile(followed(own)[0], shares))
    return trace.place(location, limits, level, followed(trace)[1])


def _crossings(trace: Trace, level: float) -> list[Place]:
    """Two are parted by the point between them that is most clearly not one."""

    def clearness(own: Trace) -> Array:
        return np.abs(own.mean - level) / (own.draws.std(axis=0) + 1e-150)

    trace = trace.turned(int(np.argmax(clearness(trace))))
    changes, clear = np.flatnonzero(np.diff(trace.mean > level)), clearness(trace)
    between = np.split(np.arange(len(clear)), changes + 1)[1:-1]
    ends = trace.x[[0, *(run[np.argmax(clear[run])] for run in between), -1]]
    return sorted(_crossing(trace, level, int(k), ends[j : j + 2]) for j, k in enumerate(changes))


def _located(section: Section, what: Any, alpha: float) -> list[Place]:
    link = section.places.fit.family.link
    trace = Trace(section, section.grid(*section.ends), alpha)
    if isinstance(what, str):
        found = [_peak(trace, 1 if what == "max" else -1)]
    elif not (found := _crossings(trace, level := link(np.array([what], dtype=float))[0])):
        low, high = link.inverse(np.sort(trace.mean)[[0, -1]])
        warn(
            f"{section.subject} does not cross {what:g} inside the data: it lies between {low:.4g} "
            f"and {high:.4g}. So the location is NaN."
        )
        crosses = np.ptp(np.sign(trace.draws - level), axis=1) > 0
        return [Place(np.nan, np.nan, np.nan, level, float(np.mean(crosses & trace.shaped)))]
    if trace.shaped.mean() >= _SHAPED:
        return found
    thing = {"max": "peak", "min": "trough"}.get(what, "crossing")
    warn(
        f"{section.subject} cannot be told from a flat one along {section.along.name}, so it has "
        f"no {thing} to place, and the location is NaN."
    )
    likeliest = max(found, key=lambda place: place.probability)
    return [Place(np.nan, *section.ends, likeliest.value, likeliest.probability)]


def locate(views: Views, what: Any, along: Any, at: Any, alpha: float) -> pd.DataFrame:
    family, crossing = views.fit.family, is_number(what)
    low, high = (0, 1) if family.labelled else family.bounds
    if not (crossing or (isinstance(what, str) and what in ("max", "min"))):
        raise LocalBayesError(f"what must be 'max', 'min' or a value of the curve; got {what!r}.")
    if crossing and not low < what < high:
        raise LocalBayesError(
            f"A curve of the {family.name} family lies strictly between {low:g} and "
            f"{high:g}, so it never crosses {what!r}. Give a value of the mean."
        )
    if alpha * _DRAWS < 4:
        raise LocalBayesError(
            f"The limits of a location are read from {_DRAWS:,} draws, so alpha must be at least "
            f"{4 / _DRAWS:g}; got {alpha!r}."
        )
    sections = sections_of(views, along, at)
    table = table_of([(s, own._asdict()) for s in sections for own in _located(s, what, alpha)])
    kind = sections[0].along.column.kind
    for name in ("location", "lower", "upper") if kind.timed else ():
        days = table[name].dropna()
        days = (days * _SECONDS).round() / _SECONDS if np.ptp(sections[0].ends) >= 1 else days
        table[name] = pd.Series(kind.restore(days.to_numpy()), days.index)
    return table.assign(value=float(what) if crossing else family.link.inverse(table["value"]))
