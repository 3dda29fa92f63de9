"""Laying out the panels of `plot()`."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from ..errors import LocalBayesError
from ..results.places import Places
from ..results.posterior import Target
from ..results.residuals import RowFit
from .curve import draw_curve
from .linear import draw_global
from .look import Look
from .scene import Predict, Scene, drawable
from .surface import draw_surfaces

_MOST_SURFACES = 6
_MOST_TERMS = 12  # beyond this, a sum's global terms are drawn only when asked for


class Drawing(NamedTuple):
    """Some panels that are drawn together."""

    draw: Callable[[list[Axes]], None]
    size: int = 1
    common: bool = False  # is it on the figure's common vertical scale?


def new_panels(count: int, columns: int, share: tuple[float, float]) -> list[Axes]:
    """A new figure. Each panel takes `share` of the style's own figure size."""
    rows, (width, height) = -(-count // columns), plt.rcParams["figure.figsize"]
    figure = plt.figure(
        figsize=(width * share[0] * columns, height * share[1] * rows), layout="constrained"
    )
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _panels(ax: Any, count: int, columns: int, share: tuple[float, float]) -> list[Axes]:
    if ax is None:
        return new_panels(count, columns, share)
    given = list(np.ravel(np.array(ax, dtype=object)))
    if not all(isinstance(one, Axes) for one in given) or len(given) not in (1, count):
        raise LocalBayesError(f"ax must be one matplotlib Axes, or {count} of them for this plot.")
    if len(given) == count:
        return given
    first, place = given[0], given[0].get_subplotspec()
    if place is None:
        raise LocalBayesError(
            f"This plot has {count} panels. Pass {count} Axes, or a subplot to divide."
        )
    grid = place.subgridspec(-(-count // columns), columns, wspace=0.45, hspace=0.4)
    first.set_subplotspec(grid[0])
    return [first, *(first.figure.add_subplot(grid[k]) for k in range(1, count))]


def _is_one_curve(places: Places, deriv: Any) -> bool:
    job, design = places.fit.job, places.design
    if not job.plain:
        return job.single
    return bool(deriv or design.start) or len(design.predictors) == len(design.covariates) == 1


def targets_for(
    places: Places, look: Look, deriv: Any, which: Any, term: Any, reference: Any
) -> list[Target]:
    """A sum is drawn term by term, unless what is asked for belongs to the whole."""
    job = places.fit.job
    if look.start_weight:
        places.fit.need_local_term("start_weight", "leave it out")
    if job.plain and not places.design.predictors:
        raise LocalBayesError(
            "This model is a constant, with no column to draw it along. Use bands(), or "
            "plot_diagnostics()."
        )
    if _is_one_curve(places, deriv) or term is not None or reference is not None or look.prediction:
        return [places.target(deriv, which, term, reference)]
    plans, name = list(job.plans), deriv[0] if isinstance(deriv, tuple) and deriv else deriv
    if isinstance(name, str):
        name = places.design.names[places.target(deriv, which).axis]
        plans = [p for p in plans if name in (job.covariates[j] for j in p.domain.covariates)]
    targets = [places.target(deriv, which, plan.label) for plan in plans]
    others = [
        label for label, own in job.globals.terms.items() if np.isin(own, places.fit.kept).any()
    ]
    if targets and (targets[0].order or len(targets) + len(others) > _MOST_TERMS):
        return targets
    return targets + [places.target(0, which, label) for label in others]


def _varied(scene: Scene) -> list[int]:
    """The covariates to draw along: each name once, and only those that a reference bears on."""
    places, reference = scene.places, scene.target.reference or {}
    design, own = places.design, places.covariates_of(scene.target)
    if places.fit.job.plain:
        chosen = [scene.target.axis] if scene.target.order else own
        return [j for j in own if design.names[j] in reference] or chosen
    if scene.target.term is None and not places.fit.job.single:
        named = set()
        for k, plan in enumerate(places.fit.job.plans):
            parts = [*(design.covariates[j] for j in plan.domain.covariates), design.groups_of(k)]
            read = {n for v in parts if v for n in (v.name, *design.columns_of(v.aliases))}
            named |= set(plan.domain.covariates) if read & set(reference) else set()
        own = sorted(named) or own
    own = sorted(own, key=lambda j: bool(design.periods[j]))  # a whole range, rather than a cycle
    once = {design.names[j]: j for j in reversed(own)}.values()
    return [j for j in places.covariates_of(scene.target) if j in once]


def _one(draw: Callable[..., None], *arguments: Any, common: bool) -> Drawing:
    return Drawing(lambda panels: draw(panels[0], *arguments), 1, common)


def _drawings(scene: Scene, first: bool, alone: bool) -> list[Drawing]:
    look, target = scene.look, scene.target
    if (target.term is not None and scene.smooth is None) or not scene.places.design.covariates:
        if alone and (target.order or look.start_weight):
            raise LocalBayesError(
                f"deriv and start_weight are for local terms, and {target.term} is a global one. "
                "Leave them out."
            )
        return [_one(draw_global, scene, first, common=True)]
    varied, groups = _varied(scene), len(scene.groups)
    if look.color is not None and groups > 1:
        raise LocalBayesError(
            "color= is for a single curve. For groups, set matplotlib's axes.prop_cycle."
        )
    one_term = target.term is not None or scene.places.fit.job.single
    if len(varied) == 2 and one_term and groups <= _MOST_SURFACES and not look.wants_curves:
        draw = partial(draw_surfaces, scene=scene, pair=(varied[0], varied[1]))
        return [Drawing(draw, groups * (2 if alone else 1))]
    common = alone or not (target.order or scene.coefficient)  # which have units of their own
    return [_one(draw_curve, scene, j, first and j == varied[0], common=common) for j in varied]


def draw(
    ax: Any,
    places: Places,
    rows: RowFit | None,
    targets: list[Target],
    look: Look,
    predict: Predict,
) -> Axes:
    rows, drawings = drawable(rows), list[Drawing]()
    for target in targets:
        scene = Scene(places, rows, target, look, predict)
        drawings += _drawings(scene, not drawings, len(targets) == 1)
    count = sum(drawing.size for drawing in drawings)
    columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4
    share = (1.0, 1.0) if count == 1 else (0.58, 0.72)
    if len(drawings) == 1 < count:  # maps beside their standard errors
        columns, share = 2, (0.8, 0.85 if count == 2 else 0.7)
    panels, done, common = _panels(ax, count, columns, share), 0, list[Axes]()
    try:
        for drawing in drawings:
            own = panels[done : done + drawing.size]
            drawing.draw(own)
            if drawing.common and common:
                with suppress(ValueError):  # the user's Axes already share with others
                    own[0].sharey(common[0])
                if done % columns and common[-1] is panels[done - 1]:
                    own[0].set_ylabel("")
            common += own * drawing.common
            done += drawing.size
    except LocalBayesError:
        if ax is None:
            plt.close(panels[0].figure)  # type: ignore[arg-type]
        raise
    if common:
        common[0].autoscale_view()
    return panels[0]
