"""What a panel shows: which quantity, where the rest is held, and the rows beside it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from ..arrays import Array
from ..families.multi.categories import Categories
from ..families.multi.zeros import WithZeros
from ..frames.reader import Query
from ..records import Points
from ..results.goodness import scores, some_of
from ..results.places import Places
from ..results.posterior import Target, TargetPosterior
from ..results.prediction import Prediction
from ..results.repairs import LIKELY, Found, found_in
from ..results.residuals import MultiRowFit, RowFit
from .look import Look, thinned
from .pooling import enough, means, stretches
from .subject import Names, Subject

_ROWS = 50_000  # at most so many are drawn, or go into the shading
_STRETCHES = 30  # in which residuals are pooled, where one row says too little
_POOLED = {"sd": (8, 20), "zero": (30, 15), "level": (40, 10)}  # rows in a stretch; most stretches
Predict = Callable[[Places, Query, Target], Prediction]


def drawable(rows: RowFit | None) -> RowFit | None:
    """Enough of the rows to draw, the extremes of the response among them."""
    if rows is None or len(y := rows.table.response) <= _ROWS:
        return rows
    return some_of(rows, np.union1d(thinned(len(y), _ROWS), [y.argmin(), y.argmax()]))


class Marks(NamedTuple):
    """Points to draw beside a curve."""

    x: Array
    y: Array
    label: str
    pooled: bool = False


@dataclass(frozen=True)
class Scene:
    subject: Subject
    rows: RowFit | None  # of the whole fit
    target: Target
    look: Look
    predictor: Predict
    held: tuple[str, ...] = ()  # the aliases of a global term that stay at their typical values

    @property
    def places(self) -> Places:
        return self.subject.places

    def predict(self, query: Query) -> Prediction:
        return self.predictor(self.places, query, self.target)

    @property
    def smooth(self) -> int | None:
        return self.places.smooth(self.target)

    @property
    def coefficient(self) -> bool:
        """Is it that of a z:local(x)?"""
        k = self.smooth
        return k is not None and self.places.fit.job.plans[k].domain.factor is not None

    @property
    def survival(self) -> bool:
        return "Surv" in self.places.fit.family.forms

    @property
    def ratio(self) -> bool:
        """Is the quantity a ratio, which is drawn on a logarithmic axis?"""
        target = self.target
        relative = target.reference is not None or (self.survival and target.term is None)
        return relative and not (target.link or target.order or self.places.fit.family.linear)

    @property
    def neutral(self) -> float | None:
        """The height that means no effect, if one does."""
        target = self.target
        relative = target.order or target.term or target.reference or self.survival
        return float(self.ratio) if relative else None

    @property
    def quantity(self) -> str:
        """What the curve measures."""
        target, hazard = self.target, Names("hazard ratio", "log hazard ratio", "hazard ratio")
        names = hazard if self.survival else self.subject.names
        if self.ratio and not self.survival:
            return names.ratio
        name = names.linear if (target.link or target.term) and not self.ratio else names.value
        if self.coefficient:
            assert target.term is not None
            name = f"coefficient of {target.term.rpartition(':local(')[0]}"
        elif target.term and not target.reference:
            name = f"effect on {name}"
        if target.order:
            what = ["slope", "second derivative", "third derivative"][target.order - 1]
            return f"{what} of {name} in {self.places.design.names[target.axis]}"
        return f"difference in {name}" if target.reference and not self.ratio else name

    @property
    def relative_to(self) -> str:
        given = (self.target.reference or {}).items()
        return "relative to " * bool(given) + ", ".join(f"{name} = {v}" for name, v in given)

    @property
    def at_zero(self) -> dict[str, str]:
        """What the whole model is drawn without."""
        design = self.places.design
        held = {f"{effect.members.name} effects": "0" for effect in design.random}
        offset = design.offsets or "offset" in self.places.intake.reader.extras
        return held | ({"offset": "0"} if offset else {})

    def caption(self, *varied: int) -> str:
        """The term, the reference, and where whatever does not vary is held."""
        places, target = self.places, self.target
        design, parts = places.design, [places.fit.job.prefix + target.term if target.term else ""]
        if self.smooth is not None and places.fit.job.start.kind != "auto":
            parts[0] += " beyond the start" * (not places.fit.job.single)
        parts.append(self.relative_to)
        own = places.covariates_of(target) if self.smooth is not None or not target.term else []
        held = {
            design.names[j]: design.covariates[j].kind.show(places.medians[j])
            for j in own
            if design.names[j] not in [design.names[v] for v in varied]
        }
        typical = list(self.held)
        if target.term is None and design.covariates:
            moving = [*design.covariates, *(design.by.variables if design.by else ())]
            moved = design.columns_of([alias for part in moving for alias in part.aliases])
            typical = [a for a in design.predictors if design.scope.label(a) not in moved]
        held |= {design.scope.label(alias): design.typical[alias].first for alias in typical}
        if target.term is None:
            held |= self.at_zero
        if held:
            parts.append("at " + ", ".join(f"{name} = {value}" for name, value in held.items()))
        return "; ".join(filter(None, parts))

    @cached_property
    def points(self) -> Points:
        if self.rows is not None:
            return self.rows.table.query.points.for_predictor(self.subject.predictor)
        if self.subject.derived:
            return self.places.own_rows.points
        return self.places.observed[0]

    def along(self, j: int) -> Array:
        """The rows' covariate j, with cycles folded onto the one that is drawn."""
        period, origin = self.places.fit.pool.axes[j].period, self.places.intake.origin[j]
        return (self.points.x[:, j] - origin) % period + origin if period else self.points.x[:, j]

    @cached_property
    def groups(self) -> list[tuple[int, str, Array]]:
        """Each curve's code and name, and which rows belong to it."""
        design, k, member = self.places.design, self.smooth, self.points.group
        levels = design.levels
        if k is not None:
            domain, by = self.places.fit.job.plans[k].domain, design.groups_of(k)
            member = domain.view(self.points).group * domain.stride
            levels = (None,) if by is None else by.kind.levels
        codes = self.places.groups_of(self.target)
        return [(code, str(level), member == code) for code, level in zip(codes, levels)]

    @property
    def grouping(self) -> str | None:
        design = self.places.design
        by = design.by if self.smooth is None else design.groups_of(self.smooth)
        return None if by is None else by.name

    @cached_property
    def _found(self) -> list[Found]:
        return found_in(self.places.fit, self.places.intake.origin)

    def all_repairs(self, code: int, *varied: int) -> list[Found]:
        """Those in one group's terms of just these covariates."""
        return [
            one
            for one in self._found
            for domain in [self.places.fit.job.plans[one.term].domain]
            if self.smooth in (None, one.term)
            and domain.covariates == varied
            and one.group in (None, code // domain.stride % domain.groups)
        ]

    def repairs(self, code: int, *varied: int) -> list[Found]:
        """Those that are marked: the ones that the summary names."""
        found = self.all_repairs(code, *varied) if self.look.start else []
        return [one for one in found if one.probability >= LIKELY]

    @property
    def has_start(self) -> bool:
        """An automatic start is the fit less its repairs, and a flat prior's has no weight."""
        job, target = self.places.fit.job, self.target
        start = job.plans[0].start if job.single else job.start
        whole = not (target.order or target.term or target.reference)
        corrected = not job.plain and start.kind != "auto" and (start.named or not job.flat)
        return self.look.start and whole and corrected and not self.subject.derived

    def start(self, query: Query) -> tuple[Array, Array]:
        """The start as drawn, and its weight."""
        fit = self.places.fit
        start, weight = fit.start(query.points, self.smooth)
        eta = start + self.places.plain(query).shift()
        return eta if self.target.link else fit.family.link.inverse(eta), weight

    @cached_property
    def residuals(self) -> tuple[Array, Array | None]:
        """On the link scale; with their weights, if they say too little to be drawn one by one."""
        assert self.rows is not None
        rows, family = self.rows, self.places.fit.family
        if (k := self.subject.predictor) or (isinstance(rows, MultiRowFit) and not family.linear):
            score, information = scores(rows, k)
            # Of a spread, beside zeros and among categories, one row says little or nothing.
            sparse = k or isinstance(self.subject.whole.fit.family, WithZeros | Categories)
            pooled = sparse or np.median(information / rows.table.rows.count) < 1
            return score / information, information if pooled else None
        if family.linear:
            return rows.resid, None
        score, information = scores(rows)
        weak = np.median(information / rows.table.rows.count) < self.places.fit.scale
        if weak or self.survival:
            return score / information, information
        return (
            rows.resid / rows.expected if family.link.name == "log" else score / information,
            None,
        )

    def partial(self, x: Array, term: Array, own: Array) -> Marks:
        """Partial residuals of the rows `own`, where `x` and `term` cover those rows."""
        residual, weight = self.residuals
        if weight is None:
            return Marks(x, term + residual[own], "partial residuals")
        unit = 1 if self.subject.predictor else self.places.fit.scale
        stretch = stretches(x, weight[own], enough(weight[own], 3 * unit, _STRETCHES))
        x, y = means(stretch, weight[own], x, term + residual[own])
        return Marks(x, y, "pooled partial residuals", True)

    def _means(self, x: Array, own: Array, values: Array, apart: bool = False) -> Array:
        """Of x and of each of `values`, in stretches; or if `apart`, at each x."""
        assert self.rows is not None
        rows, kind = self.rows.table.rows, self.subject.kind
        weight = (rows.mass if kind == "level" else rows.count)[own]
        stretch = x if apart else stretches(x, weight, enough(weight, *_POOLED[kind]))
        return means(stretch, weight, x, *values)

    def pooled(
        self, x: Array, drawn: Array, own: Array, apart: bool = False, level: int = 0
    ) -> Marks:
        """What the rows `own` say of a spread or a probability, which is `drawn` at their x."""
        rows, subject = self.rows, self.subject
        assert rows is not None and rows.fit.predictors is not None
        if subject.kind == "sd":
            eta = rows.fit.predictors.eta(rows.table.query.points)
            variance = rows.fit.predictors.family.moments(rows.table.query.weight, eta)[1]
            squares = drawn**2 * (rows.resid**2 / variance)[own]
            x, squares = self._means(x, own, squares[None], apart)
            return Marks(x, np.sqrt(squares), "root mean square residuals", True)
        if subject.kind == "level":
            expected, label = rows.fittedvalues[:, level], "observed share"
            seen = 1.0 * (rows.table.response == level)
        else:  # the score is the chance that a row is such a zero, less what was expected
            expected = expit(rows.fit.predictors.eta(rows.table.query.points)[-1])
            seen = expected + scores(rows, subject.predictor)[0] / rows.table.rows.count
            label = "share of zeros" if subject.hurdle else "imputed share of extra zeros"
        x, *shares = self._means(x, own, np.array([drawn, seen[own], expected[own]]), apart)
        there, seen, expected = logit(np.clip(shares, 1e-12, 1 - 1e-12))
        return Marks(x, expit(there + seen - expected), label, True)

    @property
    def _columns(self) -> set[str]:
        """That the model reads, beside its groups."""
        design = self.places.design
        groups = design.by.aliases if design.by else []
        return design.columns_of(design.predictors) - design.columns_of(groups)

    def marks(self, j: int, code: int, own: Array) -> Marks | None:
        """One group's rows as if all else were as on the drawn curve, where that has a meaning."""
        places, target, rows, x = self.places, self.target, self.rows, self.along(j)[own]
        fit, family = places.fit, places.fit.family
        if target.order or target.reference or self.coefficient or not len(x):
            return None
        if self.subject.kind in _POOLED:
            if rows is None:
                return None
            query = places.for_groups(places.section([j], x[:, None]), [code])
            return self.pooled(x, family.link.inverse(places.plain(query).eta()), own)
        plain = len(places.design.names) == 1 and fit.job.single and fit.job.start.local
        if target.term is None and (self.survival or (target.link and not family.linear)):
            return None
        if rows is None:
            whole = plain and target.term is None and fit.pool.reduced
            return Marks(x, fit.pool.some.y[own], "bin means") if whole else None
        table = rows.table
        alone = fit.job.plain and len(places.design.predictors) == 1
        alone |= plain and places.design.terms is None
        alone &= not fit.curve.whole or len(self._columns) == 1
        if target.term is None and alone and not table.query.offset.any():
            return Marks(x, table.response[own], "data")
        if target.term is None and family.trials:
            return None
        query = places.for_groups(places.section([j], x[:, None]), [code])
        drawn = TargetPosterior(fit, places.curve(target), query, target).eta()
        if target.term is not None:
            return self.partial(x, drawn, own)
        population = table.query._replace(points=replace(table.query.points, members=None))
        gap, y = drawn - places.plain(population).eta()[own], table.response[own]
        with np.errstate(divide="ignore"):  # a count of 0 stays 0
            return Marks(x, family.link.inverse(family.link(y) + gap), "adjusted data")
