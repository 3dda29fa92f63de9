"""The panels of `plot_diagnostics()`."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from ..arrays import Array, evenly
from ..families.student import Student
from ..fitting.fit import Fit
from ..frames.partitions import refuse
from ..results.notes import autocorrelations
from ..results.places import Places
from ..results.posterior import quantile
from ..results.residuals import RowFit
from ..windows.rules import CRITERIA
from .figure import new_panels
from .look import colour, coordinates, ink, label_axis, literal, scatter


def _residuals(ax: Axes, x: Any, residual: Array, discounted: Array, name: str) -> None:
    scatter(ax, x, residual)
    ax.axhline(0, color=colour(0), linewidth=1)
    ax.set_ylabel(name)
    if discounted.any():
        ax.scatter(
            x[discounted],
            residual[discounted],
            marker="x",
            color=colour(1),
            label="discounted",
            zorder=3,
        )
        ax.legend(fontsize="small")


def _quantiles(ax: Axes, residual: Array, degrees: float) -> None:
    size = len(residual)
    ranks = np.unique(
        np.r_[np.arange(min(size, 200)), evenly(size, 1000), size - 1 - np.arange(min(size, 200))]
    )
    expected = quantile(degrees, (ranks + 0.5) / size)
    scatter(ax, expected, np.sort(residual)[ranks])
    ax.axline((0, 0), slope=1, color=colour(0), linewidth=1)
    ax.set(
        xlabel="normal quantile" if np.isinf(degrees) else f"t({degrees:.1f}) quantile",
        ylabel="ordered residual",
    )


def _spread(ax: Axes, places: Places, rows: RowFit) -> None:
    """The root mean square of raw residuals in stretches of x, beside what the fit assumes."""
    fit, covariate, points = places.fit, places.design.covariates[0], rows.table.query.points
    multiple = np.ones(len(points)) if fit.variance is None else fit.variance(points)
    squares = rows.resid_pearson**2 * multiple
    if isinstance(fit.family, Student):  # the mean of these is the t's squared scale
        squares *= rows.robust_weights * (1 + 1 / fit.family.degrees)
    stretches = np.array_split(
        np.argsort(points.x[:, 0]), int(np.clip(np.sqrt(len(points)) / 1.2, 1, 40))
    )
    at = coordinates(covariate.kind, np.array([points.x[own, 0].mean() for own in stretches]))
    ax.plot(
        at,
        [np.sqrt(squares[own].mean()) for own in stretches],
        "o",
        color=ink(),
        alpha=0.6,
        markersize=4,
        label="from residuals",
    )
    scale = fit.scale if not isinstance(fit.family, Student) else fit.family.scale
    ax.plot(
        at,
        [np.sqrt(scale * multiple[own].mean()) for own in stretches],
        color=colour(0),
        label="assumed",
    )
    label_axis(ax.xaxis, covariate.name, covariate.kind)
    ax.set_ylim(bottom=0)
    ax.set_ylabel("local sigma" if fit.family.linear else "local root dispersion")
    ax.legend(fontsize="small")


def _lags(ax: Axes, rows: RowFit, name: str) -> None:
    points = rows.table.query.points
    found, size = autocorrelations(points.x[:, 0], points.group, rows.resid_deviance, 15)
    ax.axhspan(-2 / np.sqrt(size), 2 / np.sqrt(size), color=colour(0), alpha=0.2, linewidth=0)
    ax.vlines(np.arange(len(found)) + 1, 0, found, color=ink())
    ax.axhline(0, color=colour(0), linewidth=1)
    ax.set(xlabel=f"lag along {literal(name)}", ylabel="residual autocorrelation")


def _criterion(ax: Axes, fit: Fit, name: str) -> None:
    search, window = fit.window(0)
    rule = fit.job.plans[0].rule if fit.job.plans[0].rule in (*CRITERIA, "plugin") else "aicc"
    used, order = window.h, window.order
    factors, profile = search.profile(str(rule), window)
    shown = np.isfinite(profile)
    ax.plot((factors * used[0])[shown], profile[shown], color=colour(0))
    label = "leading h" if fit.job.automatic else "h used"
    ax.axvline(used[0], color=ink(), linestyle="--", linewidth=1, label=label)
    ax.set_ylabel(f"{rule}, flat prior, order {order}")
    ax.set(xscale="log", xlabel=f"window h for {literal(name)}")
    decades = np.ptp(np.log10(ax.get_xlim()))
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 2.2 else (1,)))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.legend(fontsize="small")


def draw_diagnostics(places: Places, rows: RowFit | None) -> Figure:
    if rows is None:
        refuse("plot_diagnostics(), which needs the rows")
    fit, design = places.fit, places.design
    count = len(design.names) + 5
    panels = new_panels(count, 4 if count in (7, 8, 11, 12) else 3, (0.55, 0.62))
    if not isinstance(fit.family, Student):
        residual, name = (
            rows.resid_deviance / np.sqrt(fit.scale),
            "scaled deviance residual",
        )
    else:
        residual, name = rows.resid_pearson / np.sqrt(fit.family.scale), "scaled residual"
    name = "scaled residual" if fit.family.linear else name
    discounted = rows.robust_weights < 0.25
    for ax, covariate, x in zip(panels, design.covariates, rows.table.query.points.x.T):
        _residuals(ax, coordinates(covariate.kind, x), residual, discounted, name)
        label_axis(ax.xaxis, covariate.name, covariate.kind)
    against_fit, quantiles, spread, lags, criterion = panels[-5:]
    _residuals(against_fit, rows.fittedvalues, residual, discounted, name)
    against_fit.set_xlabel("fitted value")
    _quantiles(
        quantiles, residual, np.inf if not isinstance(fit.family, Student) else fit.family.degrees
    )
    _spread(spread, places, rows)
    _lags(lags, rows, design.names[0])
    _criterion(criterion, fit, design.names[0])
    figure = panels[0].figure
    assert isinstance(figure, Figure)
    return figure
