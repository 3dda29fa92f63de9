"""From the arguments of `plot()` to the panels that answer them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..errors import LocalBayesError, is_number, listing
from ..results.places import Places
from ..results.posterior import Target
from ..results.residuals import RowFit
from ..results.views import Views
from .categories import draw_stacks
from .centiles import USUAL, draw_centiles
from .curve import draw_curve
from .derived import draw_sections
from .figure import Drawing
from .linear import draw_global
from .look import Look
from .scene import Predict, Scene
from .sections import Strip, check_count, global_aliases, numbers_of, sections_of
from .subject import Subject
from .surface import draw_surfaces

_MOST_SURFACES = 6
_MOST_TERMS = 12  # beyond this, a sum's global terms are drawn only when asked for
_MOST_CENTILES = 25


def _shares(quantiles: Any) -> tuple[float, ...]:
    shares = list(quantiles) if np.iterable(quantiles) else [quantiles]
    if len(shares) > _MOST_CENTILES or not all(is_number(q) and 0 < q < 1 for q in shares):
        raise LocalBayesError(
            f"quantiles must be at most {_MOST_CENTILES} numbers strictly between 0 and 1, such as "
            f"(0.03, 0.5, 0.97), or () for the curve with its band; got {quantiles!r}."
        )
    return tuple(sorted(set(map(float, shares))))


def _is_one_curve(places: Places, deriv: Any) -> bool:
    job, design = places.fit.job, places.design
    if job.plain:
        alone = len(design.columns_of(design.predictors)) == 1 and design.covariates
        return bool(deriv or design.start or alone)
    own = design.columns_of(design.predictors_of(grouped=True, others=False))
    beyond = places.fit.curve.whole and design.columns_of(design.predictors) - own
    return job.single and bool(deriv or not beyond)


def _terms(places: Places, deriv: Any, which: str) -> list[Target]:
    job = places.fit.job
    plans, name = list(job.plans), deriv[0] if isinstance(deriv, tuple) and deriv else deriv
    if job.plain and places.target(deriv, which).order:
        return [places.target(deriv, which)]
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


def _one(draw: Callable[..., None], scene: Scene, *arguments: Any, common: bool) -> Drawing:
    scale = scene.subject.predictor if common else None
    return Drawing(lambda panels: draw(panels[0], scene, *arguments), 1, scale)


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
        return [Drawing(draw, groups * (2 if alone else 1), maps=True)]
    common = alone or not (target.order or scene.coefficient)  # which have units of their own
    return [_one(draw_curve, scene, j, first and j == varied[0], common=common) for j in varied]


def _each(scenes: list[Scene]) -> list[Drawing]:
    """A predictor's first panel has a legend, unless an earlier one's says the same."""
    drawings, marks = list[Drawing](), set[bool]()
    for scene in scenes:
        marked = scene.look.data and scene.target.term and not scene.target.order
        pooled = bool(marked and scene.rows and scene.residuals[1] is not None)
        drawings += _drawings(scene, pooled not in marks, len(scenes) == 1)
        marks.add(pooled)
    return drawings


def _over(
    sections: list[Strip], draw: Callable[..., None], scale: int = 0, **given: Any
) -> list[Drawing]:
    draw = partial(draw, sections=check_count(sections), **given)
    names = tuple(section.name for section in sections)
    return [Drawing(draw, len(sections), scale, along=names)] if sections else []


@dataclass(frozen=True)
class PlotRequest:
    views: Views
    rows: RowFit | None
    predict: Predict
    look: Look
    deriv: Any
    which: str
    term: str | None
    reference: Any

    def _subject(self, places: Places) -> Subject:
        views = self.views
        for k, own in enumerate(views.predictors):
            if own is places:
                return Subject(views.whole, places, k)
        k = next(k for k, own in enumerate(views.predictors) if own.fit.job is places.fit.job)
        level = self.which == "mean" and views.fit.family.levels
        return Subject(views.whole, places, k, "level" if level else self.which)

    def _scene(self, places: Places, target: Target) -> Scene:
        return Scene(self._subject(places), self.rows, target, self.look, self.predict)

    def _asked(self) -> list[Scene]:
        """The curve that the arguments name, or one for each level."""
        views = self.views.of(self.which, self.term)
        return [self._scene(v.places, v.target(self.deriv, self.reference)) for v in views]

    @property
    def _of_curves(self) -> list[str]:
        """The arguments given that only a curve with a band has a use for."""
        look = self.look
        given = {
            "alpha": look.banded,
            "simultaneous": look.simultaneous,
            "prediction": look.prediction,
            "deriv": not (is_number(self.deriv) and self.deriv == 0),
            "which": self.which != "mean",
            "draws": look.draws,
            "start_weight": look.start_weight,
            "term": self.term is not None,
            "reference": self.reference is not None,
        }
        return [name for name, used in given.items() if used]

    def _check(self, places: Places) -> None:
        if self.look.start_weight:
            places.fit.need_local_term("start_weight", "leave it out")
            if places.fit.curve.whole:
                raise LocalBayesError(
                    "start_weight is for one linear predictor, and this curve is made from "
                    "several. Leave it out, or add term=."
                )
        if places.fit.job.plain and not places.design.predictors:
            own = places.design is not self.views.whole.design
            what = f"The curve of which={self.which!r}" if own else "This model"
            raise LocalBayesError(
                f"{what} is a constant, with no column to draw it along. Use bands(), or "
                "plot_diagnostics()."
            )

    def _chart(self, shares: tuple[float, ...]) -> list[Drawing]:
        whole = self.views.whole
        if reason := whole.fit.family.no_distribution:
            raise LocalBayesError(
                "quantiles= needs the distribution of an observation, but under "
                f"family={whole.fit.family.name!r} {reason}."
            )
        if given := self._of_curves:
            raise LocalBayesError(
                f"A centile chart has no band, and shows the response itself. Leave out "
                f"{listing(given)}, or quantiles."
            )
        scene = self._scene(whole, Target())
        return _over(sections_of(scene, split=True), draw_centiles, scene=scene, shares=shares)

    def _levels(self, stacked: bool) -> list[Drawing]:
        if self.look.color is not None:
            raise LocalBayesError(
                "color= is for a single curve, and each level has its own. Leave it out."
            )
        scenes = self._asked()
        sections, target = sections_of(scenes[0]), scenes[0].target
        if stacked:
            return _over(sections, draw_stacks, scene=scenes[0])
        names = [scenes[0].places.design.names[target.axis]] if target.order else target.reference
        named = [section for section in sections if section.name in (names or ())]
        return _over(named or sections, draw_sections, scenes=scenes)

    def _other(self, scene: Scene) -> list[Drawing]:
        """The standard deviation or the zeros, along every column that it depends on."""
        design, target = scene.places.design, scene.target
        drawings = _each([scene]) if design.covariates else []
        if scene.places.fit.job.follows or (drawings and (target.order or target.reference)):
            return drawings
        if not (rest := set(global_aliases(design)) - set(design.names)):
            return drawings
        scene = replace(scene, look=replace(self.look, legend=self.look.legend and not drawings))
        sections = [section for section in sections_of(scene) if section.name in rest]
        return drawings + _over(sections, draw_sections, scene.subject.predictor, scenes=[scene])

    def _sum(self) -> list[Drawing]:
        """The terms of each predictor that has a formula. Derivatives are of the main one's."""
        scenes, sloped = list[Scene](), "deriv" in self._of_curves
        for own in self.views.predictors:
            if not own.fit.job.follows and (own.fit.job.role.kind == "formula" or not sloped):
                scenes += [self._scene(own, t) for t in _terms(own, self.deriv, self.which)]
        return _each(scenes)

    def drawings(self, quantiles: Any) -> list[Drawing]:
        """A sum is drawn term by term, unless what is asked for belongs to the whole."""
        places, family = self.views.of(self.which, self.term)[0].places, self.views.fit.family
        self._check(places)
        usual = quantiles is None and not self._of_curves
        if usual and family.name == "lms" and len(numbers_of(places.design)) == 1:
            return self._chart(USUAL)
        if quantiles is not None and (shares := _shares(quantiles)):
            return self._chart(shares)
        if self.term is None and self.which == "mean" and family.levels:
            return self._levels(stacked=usual)
        if self.which in ("sd", "zero"):
            return self._other(self._asked()[0])
        whole = self.term is not None or self.reference is not None or self.look.prediction
        if whole or (not family.levels and _is_one_curve(places, self.deriv)):
            return _each(self._asked())
        return self._sum()
