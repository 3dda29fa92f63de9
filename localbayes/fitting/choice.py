"""The window of a single-window fit: as given, or by a rule."""

from __future__ import annotations

import numpy as np

from ..arrays import Array, weighted_sd
from ..records import Points
from ..windows.axes import Axes
from ..windows.rules import Search
from ..windows.window import Window
from .outcome import Finding
from .plan import Plan


def given_window(plan: Plan, axes: Axes, points: Points, count: Array) -> Window:
    """The window as far as the plan fixes it. Without a width, `h` holds each covariate's scale."""
    unit = weighted_sd(points.x, count)
    unit = np.where(unit > 0, unit, [axis.length for axis in axes])
    period, h = np.array([axis.period or 0.0 for axis in axes]), unit
    prior = plan.prior
    if plan.h is not None:
        h = np.array(plan.h)
    elif plan.span is not None and len(axes) > 1:
        h = np.array([_trimmed_sd(x, count) or u for x, u in zip(points.x.T, unit)])
    elif prior is not None and plan.rule is None and plan.span is None:
        cells = prior.cells or (prior.structure == "correlated" and {1: 40, 2: 16}[len(axes)])
        h = np.array([axis.length for axis in axes]) / cells if cells else h
    return Window(h, plan.order or 0, plan.kernel, unit, period, plan.span, closed=plan.h is None)


def _trimmed_sd(x: Array, count: Array) -> float:
    """The scale that loess gives a covariate: its standard deviation without 10% at each end."""
    order = np.argsort(x)
    passed, total = np.cumsum(count[order]), count.sum()
    trim = np.ceil(0.1 * total)
    kept = np.diff(np.clip(np.r_[0, passed], trim, total - trim))
    return float(weighted_sd(x[order], kept)) if kept.any() else 0.0


def choose_window(plan: Plan, window: Window, search: Search) -> tuple[Window, list[Finding]]:
    prior, dimension = plan.prior, len(search.axes)
    given = (
        plan.h
        or plan.span
        or (prior is not None and (prior.cells or prior.structure == "correlated"))
    )
    rule = plan.rule or (None if given else "aicc")
    orders = (
        [plan.order]
        if plan.order is not None
        else list(range(4 if dimension == 1 else 3 if dimension < 5 else 2))
    )
    if plan.order is None and plan.correction == "multiplicative" and plan.family.linear:
        orders = [0, 1]
    if (
        plan.order is None
        and plan.correction == "taylor"
        and prior is not None
        and prior.structure != "level"
    ):
        orders = [k for k in orders if k != 1 or not plan.family.counts]
    window, bound = search.choose(rule, window, orders)
    return window, [Finding("bound", (rule, bound))] if bound else []
