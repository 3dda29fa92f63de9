"""The panels of `plot_diagnostics()`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from ..arrays import Array, evenly
from ..fitting.fit import Fit
from ..frames.design import TableRows
from ..frames.kinds import Kind
from ..results.effects import effects_by_level
from ..results.goodness import Series, scores, series_of
from ..results.places import Places
from ..results.residuals import RowFit
from ..results.views import Views
from ..windows.rules import CRITERIA
from .calibration import draw_calibration, draw_gaps
from .figure import new_panels
from .look import coordinates, ink, label_axis, literal, plain_log_ticks, scatter, thinned
from .sections import global_aliases

_LAGS = 15
_COLUMNS = 12  # of a model without local terms, that get a panel each
_LEVELS = 12  # likewise, of a category: the commonest
Panel = Callable[[Axes], None]


class Along(NamedTuple):
    """What the rows are drawn against."""

    name: str
    kind: Kind
    x: Array


def _covariates(places: Places, rows: RowFit, predictor: int) -> list[Along]:
    x = rows.table.query.points.for_predictor(predictor).x
    found = [Along(own.name, own.kind, x[:, j]) for j, own in enumerate(places.design.covariates)]
    return found[:_COLUMNS] if places.fit.job.plain else found


def _residuals(ax: Axes, x: Any, residual: Array, discounted: Array, name: str) -> None:
    scatter(ax, x, residual)
    ax.axhline(0, color="C0", linewidth=1)
    ax.set_ylabel(name)
    if len(some := discounted[thinned(len(discounted), 500)]):
        ax.scatter(x[some], residual[some], marker="x", color="C1", label="discounted", zorder=3)
        ax.legend(fontsize="small")


def _quantiles(ax: Axes, values: Array, name: str, slope: float) -> None:
    size, tail = len(values), np.arange(min(len(values), 200))
    ranks = np.unique(np.r_[tail, evenly(size, 1000), size - 1 - tail])
    scatter(ax, ndtri((ranks + 0.5) / size), np.sort(values)[ranks])
    ax.axline((0, 0), slope=slope, color="C0", linewidth=1)
    ax.set(xlabel="normal quantile", ylabel=literal(name))


def _histogram(ax: Axes, residual: Array, name: str) -> None:
    bins, at = int(np.clip(np.sqrt(len(residual)) * 1.5, 5, 60)), np.linspace(-3.5, 3.5, 100)
    ends = min(residual.min(), -3), max(residual.max(), 3)
    ax.hist(residual, bins, range=ends, density=True, color=ink(), alpha=0.3)
    ax.plot(at, np.exp(-(at**2) / 2) / np.sqrt(2 * np.pi), color="C0")
    ax.set(xlabel=name, ylabel="density")


def _spread(ax: Axes, rows: RowFit, residual: Array, against: Along) -> None:
    """The root mean square of the residuals in stretches, beside what the fit assumes."""
    fit, points, (name, kind, along) = rows.fit, rows.table.query.points, against
    normal = fit.family.linear and fit.family.pools
    assumed = np.full(len(points), fit.scale if normal else 1.0)
    if normal and fit.variance is not None:
        assumed *= fit.variance(points)
    count = int(np.clip(np.sqrt(len(points)) / 1.2, 1, 40))
    stretches = np.array_split(np.argsort(along), count)
    x, seen, assumed = (
        np.array([values[own].mean() for own in stretches])
        for values in (along, residual**2 * assumed, assumed)
    )
    at = coordinates(kind, x)
    ax.plot(at, np.sqrt(seen), "o", color=ink(), alpha=0.6, markersize=4, label="from residuals")
    ax.plot(at, np.sqrt(assumed), color="C0", label="assumed")
    label_axis(ax.xaxis, name, kind)
    ax.set_ylim(0, 1.1 * np.sqrt(max(seen.max(), assumed.max())) or 1)
    ax.set_ylabel("local sigma" if normal else "spread of the residuals")
    ax.legend(fontsize="small")


def _lags(ax: Axes, places: Places, rows: RowFit) -> None:
    """Along the time of ar(...), before and after allowing for it; or along the first covariate.

    Without a local term, the rows' own order stands in for that.
    """
    design, serial, table = places.design, places.fit.serial, rows.table
    if design.serial is not None and table.rows.clock is not None:
        time, name = table.rows.clock, design.serial.time.name
    elif places.fit.job.plain:
        time, name = np.arange(len(table.response)), "the rows"
    else:
        time, name = table.query.points.x[:, 0], design.names[0]
    score, information = scores(rows)
    series = Series.of(time, series_of(rows), score, information)
    lags = np.array([k for k in range(1, _LAGS + 1) if series.pairs(k) > 2], dtype=int)
    limit = 2 / np.sqrt([series.pairs(k) for k in lags])
    ax.bar(lags, 2 * limit, 1, -limit, color="C0", alpha=0.2, linewidth=0)
    ax.use_sticky_edges = False
    found = [series.correlation(k) for k in lags]
    ax.vlines(lags - 0.15 * bool(serial), 0, found, color=ink(), label="residuals")
    if serial:
        fresh = serial.innovations(score / np.sqrt(information))
        series = Series.of(time, series_of(rows), fresh, np.ones(len(fresh)))
        found = [series.correlation(k) for k in lags]
        ax.vlines(lags + 0.15, 0, found, color="C1", label="after ar(...)")
        ax.legend(fontsize="small")
    ax.axhline(0, color="C0", linewidth=1)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=f"lag along {literal(name)}", ylabel="residual autocorrelation")


def _criterion(ax: Axes, fit: Fit, k: int) -> None:
    (search, window), plan = fit.window(k), fit.job.plans[k]
    rule = plan.rule if plan.rule in (*CRITERIA, "plugin") else "aicc"
    factors, profile = search.profile(str(rule), window)
    shown, name = np.isfinite(profile), fit.job.covariates[plan.domain.covariates[0]]
    ax.plot((factors * window.h[0])[shown], profile[shown], color="C0")
    ax.axvline(window.h[0], color=ink(), linestyle="--", linewidth=1, label="h used")
    ax.set_ylabel(f"{rule}, flat prior, order {window.order}")
    ax.set(xscale="log", xlabel=f"window h for {literal(name)}")
    plain_log_ticks(ax.xaxis, np.ptp(np.log10(ax.get_xlim())))
    ax.legend(fontsize="small")


def _fitted(rows: RowFit) -> Along:
    if rows.fit.family.levels:
        mean = rows.fittedvalues @ np.arange(1, len(rows.fit.family.levels) + 1)
        return Along("expected level, counted from 1", Kind("number"), mean)
    return Along("fitted value", Kind("number"), rows.fittedvalues)


def _of_residuals(views: Views, rows: RowFit, covariates: list[Along]) -> list[Panel]:
    fit, residual, fitted = views.fit, rows.resid_quantile, _fitted(rows)
    name = "scaled residual" if fit.family.linear and fit.family.pools else "quantile residual"
    discounted = np.flatnonzero(rows.robust_weights < 0.25)

    def against(ax: Axes, along: Along) -> None:
        _residuals(ax, coordinates(along.kind, along.x), residual, discounted, name)
        label_axis(ax.xaxis, along.name, along.kind)

    normal = partial(_quantiles, values=residual, name=f"ordered {name}", slope=1)
    if fit.family.levels:
        return [partial(against, along=fitted), normal]
    # The spread is shown along what it was fitted to, or else the first local term.
    choices = [fitted] if fit.job.plain else covariates
    for k, own in enumerate(views.predictors):
        if own.fit.job.role.kind == "variance" and not own.fit.job.follows:
            choices = _covariates(own, rows, k) + choices
    last: list[Panel] = [partial(_criterion, fit=fit, k=k) for k in fit.windows]
    return [
        *(partial(against, along=along) for along in (*covariates, fitted)),
        normal,
        partial(_spread, rows=rows, residual=residual, against=choices[0]),
        partial(_lags, places=views.whole, rows=rows),
        *(last or [partial(_histogram, residual=residual, name=name)]),
    ]


def _of_categories(views: Views, rows: RowFit, covariates: list[Along]) -> list[Panel]:
    """Levels without an order have no quantile residuals."""
    totals = np.bincount(rows.table.response.astype(np.intp), rows.table.rows.mass)
    levels = np.sort(np.argsort(-totals, kind="stable")[:_LEVELS])
    panels: list[Panel] = [partial(draw_calibration, rows=rows, level=k) for k in levels]
    design, source = views.whole.design, rows.table.query.points.source
    for name, (alias, *_) in global_aliases(design).items() if design.readings else ():
        assert isinstance(source, TableRows)
        if (column := source.columns[alias]).varies and len(covariates) < _COLUMNS:
            covariates = [*covariates, Along(name, column.kind, column.data)]
    for k, along in enumerate(covariates):
        panels.append(partial(draw_gaps, rows=rows, legend=not k, **along._asdict()))
    if views.fit.family.no_distribution:
        return panels
    lags = partial(_lags, places=views.whole, rows=rows)
    return [*panels, *_of_residuals(views, rows, covariates), lags]


def draw_diagnostics(views: Views, rows: RowFit | None) -> Figure:
    if rows is None:
        views.intake.refuse("plot_diagnostics()")
    fit, design, covariates = views.fit, views.whole.design, dict[str, Along]()
    for k, places in enumerate(views.predictors):
        for along in _covariates(places, rows, k):
            covariates.setdefault(along.name, along)
    panels_of = _of_categories if fit.family.levels else _of_residuals
    drawings = panels_of(views, rows, list(covariates.values()))
    for group, table in effects_by_level(fit, design).items():
        for effect, values in zip(table.columns, table.to_numpy().T):
            label = f"random {effect} | {group}"
            drawings.append(partial(_quantiles, values=values, name=label, slope=values.std()))
    count = len(drawings)
    panels = new_panels(count, min(count, 3 if count in (5, 6, 9) else 4), (0.55, 0.62))
    for drawing, ax in zip(drawings, panels):
        drawing(ax)
    assert isinstance(figure := panels[0].figure, Figure)
    return figure
