"""One panel: the curve along one covariate, with its bands, its start and the data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from ..arrays import Array
from ..errors import LocalBayesError
from ..frames.reader import Query
from ..results.places import Places
from ..results.posterior import Posterior, Target
from ..results.prediction import Prediction
from ..results.residuals import RowFit
from .look import DASHES, MARKERS, Look, colour, coordinates, ink, label_axis, literal, rug, scatter

_POINTS = 300


@dataclass(frozen=True)
class Scene:
    places: Places
    rows: RowFit | None
    target: Target
    look: Look
    predict: Callable[[Query], Prediction]

    @property
    def quantity(self) -> str:
        """What the curve measures."""
        design, family, target = self.places.design, self.places.fit.family, self.target
        table, name = self.places.intake.table, design.response[0].name
        extras = self.places.intake.reader.extras
        if family.name == "cox":
            name = "hazard ratio"
        elif family.name == "binomial" and len(design.response) == 2:
            name = f"proportion {name}"
        elif family.name == "binomial":
            name = (
                f"P({name})"
                if table is None or table.success is None
                else f"P({name} = {table.success})"
            )
        elif "exposure" in extras:
            name += (
                f" per {extras['exposure']}"
                if isinstance(extras["exposure"], str)
                else " per unit exposure"
            )
        if target.link and not family.linear:
            name = f"{family.link.name} {name}"
        if target.order:
            wrt = design.names[target.axis]
            what = ["slope", "second derivative", "third derivative"][target.order - 1]
            name = f"{what} of {name} in {wrt}"
        return literal(name)

    def observed(self) -> tuple[Array, Array]:
        """The rows' covariates and groups, with cycles folded onto the one that is drawn."""
        fit, origin = self.places.fit, self.places.intake.origin
        points = self.places.observed[0] if self.rows is None else self.rows.table.query.points
        columns = [
            (x - o) % a.period + o if a.period else x
            for x, a, o in zip(points.x.T, fit.pool.axes, origin)
        ]
        return np.column_stack(columns), points.group

    def adjusted(self, x: Array, group: Array, j: int) -> Array | None:
        """The responses as if all else were as on the drawn curve, where that has a meaning."""
        fit, rows = self.places.fit, self.rows
        family, design = fit.family, self.places.design
        if self.target.order or family.name == "cox" or (self.target.link and not family.linear):
            return None
        if rows is None:
            return fit.pool.pooled().sample.y if x.shape[1] == 1 else None
        table = rows.table
        if (
            x.shape[1] == 1
            and design.terms is None
            and fit.job.start.local
            and not table.query.offset.any()
        ):
            return table.response
        if family.name == "binomial":
            return None
        drawn = Posterior(
            fit, fit.curve, self.places.at(self.section(j, x[:, j]), group), Target()
        ).eta()
        return (
            table.response + drawn - rows.eta
            if family.linear
            else table.response * np.exp(drawn - rows.eta)
        )

    def section(self, j: int, values: Array) -> Array:
        """Covariate j at `values`, and the others at their medians."""
        return self.places.section([j], values[:, None])

    def start(self, query: Query) -> tuple[Array, Array]:
        """The start as drawn, and its weight."""
        fit = self.places.fit
        start, weight = fit.start(query.points)
        eta = start + Posterior(fit, fit.curve, query, Target()).shift()
        return eta if self.target.link else fit.family.link.inverse(eta), weight


def _bands(ax: Axes, scene: Scene, x: Any, prediction: Prediction, color: Any, label: bool) -> None:
    look = scene.look
    if look.prediction:
        frame = prediction.summary_frame(look.alphas[0])
        if "obs_ci_lower" not in frame:
            raise LocalBayesError(
                "prediction=True needs the mean of a Gaussian, Student or count response, not a "
                "derivative."
            )
        for k, side in enumerate(("obs_ci_lower", "obs_ci_upper")):
            name = (
                f"{100 * (1 - look.alphas[0]):g}% prediction interval" if label and not k else None
            )
            ax.plot(
                x,
                frame[side],
                color=color,
                linestyle=":",
                linewidth=1,
                label=name and literal(name),
            )
    for k, alpha in enumerate(look.alphas):
        low, high = prediction.conf_int(alpha, simultaneous=look.simultaneous).T
        name = f"{100 * (1 - alpha):g}% {'simultaneous ' * look.simultaneous}band"
        opacity = (0.22 if label else 0.16) + 0.13 * k
        ax.fill_between(
            x,
            low,
            high,
            color=color,
            alpha=min(opacity, 0.7),
            linewidth=0,
            label=literal(name) if label else None,
        )


def _grid(scene: Scene, j: int, own: Array) -> Array:
    """Even in x, and also in rank where values crowd. A group's curve keeps to its data."""
    axis = scene.places.fit.pool.axes[j]
    if axis.period:
        return scene.places.line(j, _POINTS)
    grid = (
        np.union1d(scene.places.line(j, _POINTS), axis.from_unit(np.linspace(0, 1, _POINTS)))
        if axis.warp
        else scene.places.line(j, _POINTS)
    )
    low, high = own.min(), own.max()
    return np.r_[low, grid[(grid > low) & (grid < high)], high] if high > low else grid


def draw_curve(ax: Axes, scene: Scene, j: int, legend: bool) -> None:
    places, look, target = scene.places, scene.look, scene.target
    fit, design, kind = places.fit, places.design, places.design.covariates[j].kind
    x, group = scene.observed()
    y = scene.adjusted(x, group, j) if look.data else None
    single, plan = fit.pool.groups == 1, fit.job
    has_start = look.start and not target.order and (plan.start.named or not plan.flat)
    strip = ax.inset_axes((0, 1.03, 1, 0.1), sharex=ax) if look.start_weight else None
    starts = []
    for g, level in enumerate(design.levels):
        color, own = look.color or colour(g), group == g
        query = places.for_groups(scene.section(j, _grid(scene, j, x[own, j])), [g])
        at, prediction = coordinates(kind, query.points.x[:, j]), scene.predict(query)
        if y is not None:
            scatter(
                ax,
                coordinates(kind, x[own, j]),
                y[own],
                None if single else color,
                MARKERS[g % 5],
                "data" if single else None,
            )
        if look.rug or (look.data and y is None):
            rug(ax, coordinates(kind, x[own, j]), None if single else color)
        width = 1.3 * mpl.rcParams["lines.linewidth"]
        style = DASHES[g % 4]
        ax.plot(
            at,
            prediction.predicted_mean,
            color=color,
            linewidth=width,
            linestyle=style,
            zorder=3,
            label="fit" if single else literal(level),
        )
        _bands(ax, scene, at, prediction, color, single)
        if look.draws:
            curves = Posterior(fit, fit.curve, query, target).draws(
                look.draws, np.random.default_rng(plan.seed)
            )
            lines = ax.plot(
                at,
                curves.T,
                color=color,
                linewidth=0.5,
                alpha=float(np.clip(6 / look.draws, 0.08, 0.4)),
                zorder=2,
            )
            lines[0].set_label("posterior draws" if single else "_")
        if has_start or strip is not None:
            values, weight = scene.start(query)
            if has_start and (single or plan.start.named):
                starts.append((at, values, ink() if single else color))
            if strip is not None:
                strip.plot(at, weight, color=color, linestyle=style, linewidth=1)
                strip.fill_between(at, 0, weight, color=color, alpha=0.25, linewidth=0)
    if plan.family.name == "cox" and not (target.link or target.order):
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(mpl.ticker.LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter(mpl.ticker.StrMethodFormatter("{x:g}"))
        ax.yaxis.set_minor_formatter(mpl.ticker.NullFormatter())
    if target.order or plan.family.name == "cox":
        ax.axhline(
            0 if target.link or target.order else 1, color=ink(), linewidth=0.6, alpha=0.5, zorder=1
        )
    for k, (at, values, color) in enumerate(starts):
        ax.plot(
            at,
            values,
            color=color,
            linestyle="--",
            linewidth=1,
            alpha=0.8,
            zorder=4,
            label=None if k else "start",
        )
    label_axis(ax.xaxis, design.names[j], kind)
    ax.set_ylabel(scene.quantity)
    if strip is not None:
        strip.set(ylim=(0, 1.05), yticks=[0, 1])
        strip.set_ylabel("start's\nweight", fontsize="small")
        strip.tick_params(labelbottom=False, labelsize="small")
    if legend and look.legend and fit.pool.groups <= 16:
        ax.legend(
            fontsize="small",
            title=None if design.by is None else literal(design.by.name),
            ncols=1 + fit.pool.groups // 9,
        )
