"""Choosing the window and order as a non-Bayesian would (8.3), for the flat-prior smoother."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import chdtrc, softmax

from ..arrays import Array, chunks, evenly
from ..progress import track
from ..records import Points, Working
from .axes import Axes, unit_gaps, units
from .sums import smooth
from .window import Neighbours, Window

_ANCHORS = 1024
# Advice on a window: the ratio of neighbouring widths, and the rise in risk that ends the search.
_STEP, _CLEAR_RISE = 0.8, 1.3


class Trial(NamedTuple):
    """One window's fit, summed over the data."""

    rss: float
    df: float
    press: float  # the leave-one-out sum of squares
    n: float
    dispersion: float | None
    scale: float  # the automatic fit's

    @property
    def misfit(self) -> float:
        if self.dispersion is not None:
            return self.rss / self.dispersion
        return self.n * float(np.log(self.rss / self.n))


def _over(top: float, bottom: float) -> float:
    return top / bottom if bottom > 1e-6 else np.inf


def _aicc(t: Trial) -> float:
    """Hurvich, Simonoff and Tsai's; an estimated dispersion counts as a parameter."""
    size = t.df + (t.dispersion is None)
    return t.misfit + _over(2 * t.n * size, t.n - size - 1)


CRITERIA: dict[str, Callable[[Trial], float]] = {
    "cv": lambda t: t.press / t.n,
    "gcv": lambda t: _over(t.n * t.rss, max(t.n - t.df, 0) ** 2),
    "aicc": _aicc,
    "bic": lambda t: t.misfit + t.df * np.log(t.n) if t.df < t.n - 2 else np.inf,
    "cp": lambda t: t.rss / t.scale + 2 * t.df - t.n,
}


@dataclass(frozen=True)
class Stretch:
    """The growing window's factor, post-smoothed by a Gaussian kernel on the log scale."""

    axes: Axes
    places: Array
    logs: Array
    width: float

    def __call__(self, x: Array) -> Array:
        result = []
        for part in chunks(len(x), self.places.size):
            gaps = unit_gaps(self.axes, units(self.axes, x[part]), self.places)
            result.append(
                softmax(-0.5 * np.sum(np.square(gaps), axis=0) / self.width**2, axis=1) @ self.logs
            )
        return np.exp(np.concatenate(result))


class Choice(NamedTuple):
    window: Window
    bound: str | None  # 'narrowest' or 'widest' if the search ended there


@dataclass(frozen=True)
class Search:
    """A working response, less any additive start, and the automatic fit to it."""

    working: Working
    pilot: Array
    scale: float
    axes: Axes

    @cached_property
    def _anchors(self) -> tuple[Array, Points]:
        rows = evenly(
            len(self.pilot), _ANCHORS if len(self.pilot) <= 4 * _ANCHORS else _ANCHORS // 3
        )
        return rows, Points.of(self.working.points.x[rows], self.working.points.group[rows])

    @cached_property
    def _in_bulk(self) -> Array:
        inside = [axis.in_bulk(x) for axis, x in zip(self.axes, self.working.points.x.T)]
        return np.asarray(np.all(inside, axis=0))

    def value(self, rule: str, window: Window) -> float:
        """The criterion at one window; smaller is better."""
        working, (rows, points) = self.working, self._anchors
        weight, count = working.weight[rows], working.count[rows]
        if rule == "plugin":
            # The exact risk, were the automatic fit the truth.
            fit = smooth(replace(working, z=self.pilot), window, points)
            return float(
                weight @ ((fit.fitted - self.pilot[rows]) ** 2 + self.scale * fit.variance)
            )
        fit = smooth(working, window, points)
        squares = weight * (working.z[rows] - fit.fitted) ** 2 + working.scatter[rows]
        left = 1 - weight * fit.own / np.maximum(count, 1)
        # A stray row is alone in any window that suits the others, and must not veto them all.
        judged = self._in_bulk[rows]
        press = np.sum(squares[judged] / left[judged] ** 2) if left[judged].min() > 1e-7 else np.inf
        whole = working.count.sum() / count.sum()
        rss, df = max(whole * squares.sum(), working.floor), whole * weight @ fit.own
        return CRITERIA[rule](
            Trial(rss, df, whole * press, working.n, working.dispersion, self.scale)
        )

    def factors(self, window: Window, spare: int = 2) -> Array:
        """Multiples of `window.h` to try: from a few distinct points to well over the range."""
        sites = self.working.points
        share = min((window.size + spare) / np.bincount(sites.group).max(), 1)
        nearest = Neighbours(sites, np.ones(len(sites)), replace(window, span=share))
        widest = 4 * np.linalg.norm([axis.bulk for axis in self.axes] / window.h)
        narrowest = np.clip(
            np.quantile(nearest.stretch(self._anchors[1]), 0.75), widest / 4000, widest / 3
        )
        return np.geomspace(narrowest, widest, 28 if len(self.axes) == 1 else 12)

    def matching(self, window: Window, df: float) -> Window:
        """The window at which the flat-prior fit has about `df` degrees of freedom."""
        rows = evenly(len(self.pilot), _ANCHORS // 8)
        working, points = self.working, self.working.points.take(rows)
        share = working.weight[rows] * working.count.sum() / working.count[rows].sum()

        def excess(log: float) -> float:
            own = smooth(working, replace(window, h=window.h * np.exp(log)), points).own
            return float(np.log(share @ own / df))

        low, high = np.log(self.factors(window)[[0, -1]])
        if excess(high) < 0 < excess(low):
            high = brentq(excess, low, high, xtol=1e-3)
        elif excess(high) < 0:
            high = low
        return replace(window, h=window.h * np.exp(high))

    def profile(self, rule: str, window: Window) -> tuple[Array, Array]:
        factors = self.factors(window)
        trials = track([replace(window, h=window.h * f) for f in factors], "Windows")
        return factors, np.array([self.value(rule, trial) for trial in trials])

    def _minimise(self, rule: str, window: Window) -> Choice:
        factors, values = self.profile(rule, window)
        # Among equal values the widest window wins, as it does when none is finite.
        slack = 1e-9 * abs(values.min()) if np.isfinite(values.min()) else 0
        best = int(np.flatnonzero(values <= values.min() + slack)[-1])
        bound = {0: "narrowest", len(factors) - 1: "widest"}.get(best)
        h, least = window.h * factors[best], values[best]
        if bound is None:
            found = minimize_scalar(
                lambda log: min(self.value(rule, replace(window, h=window.h * np.exp(log))), 1e300),
                bounds=np.log(factors[[best - 1, best + 1]]),
                method="bounded",
                options={"xatol": 1e-3},
            )
            if found.fun < least:
                h, least = window.h * np.exp(found.x), found.fun
        for j in range(len(h) if len(h) > 1 else 0):  # then each covariate's own width
            for trial in h * np.array([0.5, 0.7, 1.5, 2.5, 6])[:, None] ** (np.arange(len(h)) == j):
                value = self.value(rule, replace(window, h=trial))
                if value < least - slack:
                    h, least = trial, value
        return Choice(replace(window, h=h), bound)

    def narrowed(self, window: Window) -> Array:
        """Roughly the widths of least risk, sought only below the given ones.

        The risk may be flat while a window is far too wide, so only a clear rise ends the search.
        """
        narrowest, widest = self.factors(window)[[0, -1]]
        best, least, factor = window.h, np.inf, min(widest, 1)
        while factor >= narrowest:
            risk = self.value("plugin", replace(window, h=window.h * factor))
            if risk > _CLEAR_RISE * least:
                break
            if risk < least:
                best, least = window.h * factor, risk
            factor *= _STEP
        for j, step in product(range(len(best) if len(best) > 1 else 0), (_STEP**-2, _STEP**2)):
            while narrowest <= best[j] * step / window.h[j] <= 1:  # each covariate's own width
                trial = best * np.where(np.arange(len(best)) == j, step, 1)
                if (risk := self.value("plugin", replace(window, h=trial))) >= least:
                    break
                best, least = trial, risk
        return best

    def _grow(self, window: Window) -> Choice:
        """8.3: the widest window at each point whose Q0 / sigma^2 is under its upper 20% point.

        One window in five exceeds that by chance, so the search ends only at a clear misfit.
        """
        points = self._anchors[1].take(evenly(len(self._anchors[0]), 256))
        factors = self.factors(window, spare=8)
        reached, growing = np.zeros(len(points), dtype=int), np.ones(len(points), dtype=bool)
        for step, factor in enumerate(factors[1:], start=1):
            fit = smooth(
                self.working, replace(window, h=window.h * factor, kernel="uniform"), points
            )
            chance = np.where(
                fit.dof < 0.5, 1, chdtrc(np.maximum(fit.dof, 0.5), fit.rss / self.scale)
            )
            growing &= chance >= 0.001
            reached[growing & (chance >= 0.2)] = step
        logs = np.log(factors[reached])
        h = window.h * np.exp(logs.mean())
        width = np.clip(np.mean(h / [axis.stride for axis in self.axes]) / 2, 0.03, 0.15)
        stretch = Stretch(self.axes, units(self.axes, points.x), logs - logs.mean(), float(width))
        bound = (
            "widest"
            if (reached == len(factors) - 1).all()
            else None
            if reached.any()
            else "narrowest"
        )
        return Choice(replace(window, h=h, stretch=stretch), bound)

    def choose(self, rule: str | None, window: Window, orders: list[int]) -> Choice:
        """The best window by `rule`, or the given one without a rule, at the best of `orders`."""
        choices = []
        for trial in map(window.of_order, orders):
            if rule is None:
                choices.append(Choice(trial, None))
            else:
                choices.append(
                    self._grow(trial) if rule == "adaptive" else self._minimise(rule, trial)
                )
        if len(choices) == 1:
            return choices[0]
        judge = rule if rule in (*CRITERIA, "plugin") else "aicc"
        return min(choices, key=lambda choice: self.value(str(judge), choice.window))
