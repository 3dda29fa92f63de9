"""Where to evaluate a fit, and what: new rows, the fit's own, or an even grid."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import Array, evenly, weighted_quantile
from ..curves.base import Curve, Jet
from ..curves.lattice import mesh_size
from ..errors import (
    LocalBayesError,
    check_choice,
    check_flag,
    check_whole,
    lacks_rows,
    listing,
    warn,
)
from ..fitting.fit import Fit
from ..frames.design import Design, TableRows
from ..frames.grids import along_each
from ..frames.intake import Intake
from ..frames.partitions import refuse
from ..frames.reader import Query, Wanted, with_keywords
from ..frames.reference import referred, regrouped
from ..frames.tables import is_dask
from ..records import Points
from ..terms.smooth import Domain
from ..windows.axes import wrap
from .difference import Difference
from .forecast import Forecast
from .posterior import Target, TargetPosterior
from .residuals import RowFit, row_fit

_GRID = 200  # points along one covariate
_BY_ROW = "row-by-row results other than predict(), fitted values and residuals"


@dataclass(frozen=True)
class Places:
    intake: Intake
    fit: Fit
    _curves: dict[str, Curve] = field(default_factory=dict)

    @property
    def design(self) -> Design:
        return self.intake.design

    def smooth(self, target: Target) -> int | None:
        """The number of the local term that is asked for, if one is."""
        labels = [plan.label for plan in self.fit.job.plans]
        return labels.index(target.term) if target.term in labels else None

    def target(self, deriv: Any, which: Any, term: Any = None, reference: Any = None) -> Target:
        """`which` is 'mean' or 'link', and a `term` is one of this fit's own, as in a `View`."""
        target = Target(link=which == "link", term=term)
        names = list(dict.fromkeys(self.design.names[j] for j in self.covariates_of(target)))
        name, order = (deriv, 1) if isinstance(deriv, str) else (None, deriv)
        if isinstance(deriv, tuple) and len(deriv) == 2:
            name, order = deriv
        order = check_whole("deriv, if not a covariate's name,", order, 0, 3)
        if order and not names:
            raise LocalBayesError(
                "deriv needs a column of numbers, and this formula reads none. To compare levels, "
                "use bands(reference=...)."
            )
        if name is None and order and len(names) > 1:
            raise LocalBayesError(
                f"With several covariates deriv names one of {listing(names)}; for a higher "
                f"derivative write deriv=({names[0]!r}, 2)."
            )
        if order > (highest := self.curve(target).highest_derivative):
            remedy = (
                "Use a local(...) term with h and order=3."
                if self.fit.job.plain
                else "Give h and order=3 in local(...)."
                if self.fit.job.automatic
                else f"Fit with order={order} or more in local(...)."
            )
            raise LocalBayesError(
                f"This fit has derivatives up to order {highest}; got deriv={deriv!r}. {remedy}"
            )
        if reference is not None and (order or not isinstance(reference, Mapping) or not reference):
            example = names[0] if names else "age"
            raise LocalBayesError(
                f"reference gives columns their values, as in reference={{{example!r}: 60}}, and "
                "cannot go with deriv."
            )
        if not names:
            return target._replace(reference=reference)
        name = names[0] if name is None else check_choice("deriv", name, names)
        axis = next(j for j in self.covariates_of(target) if self.design.names[j] == name)
        return target._replace(axis=axis, order=order, reference=reference)

    def carrying(self, target: Target, serial: Any) -> Target:
        """With the serial errors carried to the new rows, if `serial` asks for that."""
        if not check_flag("serial", serial):
            return target
        if self.fit.serial is None:
            raise LocalBayesError(
                "serial=True carries serial errors forward, and this fit has none. Add ar(t) to "
                "the formula, or leave serial out."
            )
        if target.order or target.term:
            raise LocalBayesError(
                "serial=True is for the whole model's value: the errors have no derivative, and "
                "belong to no term. Leave out deriv and term, or serial."
            )
        return target._replace(serial=True)

    @cached_property
    def rows(self) -> RowFit:
        if self.intake.table is None:
            self.intake.refuse("A forecast")
        return row_fit(self.fit, self.intake.table)

    def covariates_of(self, target: Target) -> list[int]:
        k = self.smooth(target)
        return list(
            range(len(self.design.names)) if k is None else self.fit.job.plans[k].domain.covariates
        )

    def groups_of(self, target: Target) -> list[int]:
        """The codes of the groups that the target tells apart."""
        if (k := self.smooth(target)) is None:
            return list(range(self.fit.pool.groups))
        domain = self.fit.job.plans[k].domain
        return [group * domain.stride for group in range(domain.groups)]

    def curve(self, target: Target) -> Curve:
        if target.term is None:
            return self.fit.curve
        if target.term not in self._curves:
            fit, k = self.fit, self.smooth(target)
            found = (
                fit.global_term(fit.job.globals.terms[target.term]) if k is None else fit.term(k)
            )
            self._curves[target.term] = found
        return self._curves[target.term]

    def direct(self, query: Query, target: Target) -> TargetPosterior:
        """Relative to no reference."""
        if target.serial:
            return Forecast.of(self.rows, query, target)
        return TargetPosterior(self.fit, self.curve(target), query, target)

    def posterior(self, query: Query, target: Target) -> TargetPosterior | Difference:
        if target.reference is None or not len(query.points):
            return self.direct(query, target)
        ratio, both = not (target.link or self.fit.family.linear), []
        for points in (query.points, referred(self.design, query.points, target.reference)):
            both.append(
                TargetPosterior(
                    self.fit, self.curve(target), Query.of(points), target._replace(link=True)
                )
            )
        return Difference(both[0], both[1], ratio)

    def plain(self, query: Query, link: bool = False) -> TargetPosterior:
        """Of the whole model's value."""
        return TargetPosterior(self.fit, self.fit.curve, query, Target(link=link))

    def at(self, x: Array, group: Array | None = None) -> Query:
        """Given covariates, with other columns at typical values and no offset."""
        return Query.of(self.design.at(Points.of(x, group)))

    @cached_property
    def observed(self) -> tuple[Points, Array]:
        """The rows' points and counts; for a Dask table, its bins' or its sample's."""
        outline = self.intake.sample if self.intake.outlined else None
        rows = self.fit.pool.some if outline is None else outline.rows
        return rows.points, rows.count

    @cached_property
    def medians(self) -> Array:
        points, count = self.observed
        some = evenly(len(points), 50_000)
        x = points.x if self.fit.pool.reduced else self.own_rows.points.x
        halves = [
            (weighted_quantile(c, count[some], 0.5), -weighted_quantile(-c, count[some], 0.5))
            for c in x[some].T
        ]
        return np.mean(halves, axis=1)

    def line(self, j: int, size: int) -> Array:
        axis, low = self.fit.pool.axes[j], self.intake.origin[j]
        return np.linspace(low, low + axis.period if axis.period else axis.high, size)

    def section(self, covariates: list[int], values: Array) -> Array:
        """Some covariates at `values` (m, len(covariates)), and the others at their medians."""
        names = np.array(self.design.names)
        x = np.tile(
            self.medians if len(covariates) < len(names) else 0.0 * np.arange(len(names)),
            (len(values), 1),
        )
        for j, column in zip(covariates, values.T):
            x[:, names == names[j]] = column[:, None]
        return x

    def for_groups(self, x: Array, groups: list[int] | None = None) -> Query:
        groups = list(range(self.fit.pool.groups)) if groups is None else groups
        return self.at(np.tile(x, (len(groups), 1)), np.repeat(groups, len(x)))

    def _spans(self, target: Target) -> list[list[int]]:
        """The sets of covariates that vary together: the target's term's, or each term's."""
        k, plans = self.smooth(target), self.fit.job.plans
        spans = [plan.domain.covariates for plan in (plans if k is None else [plans[k]])]
        return [list(span) for span in dict.fromkeys(spans)]

    def mesh(self, target: Target) -> Array:
        """An even grid over each term's covariates in turn."""
        grids = []
        for span in self._spans(target):
            size = _GRID if len(span) == 1 else mesh_size(len(span))
            lines = np.meshgrid(*(self.line(j, size) for j in span), indexing="ij")
            grids.append(self.section(span, np.stack(lines, axis=-1).reshape(-1, len(span))))
        return np.vstack(grids)

    def _need_rows(self, feature: str) -> None:
        if self.intake.outlined:
            self.intake.refuse(feature)

    def whole(self, target: Target) -> Array:
        """What "the whole curve" means for a simultaneous band, whichever rows are asked for."""
        own, x = self.covariates_of(target), self.observed[0].x
        size = int(
            np.clip(3000 // len(self.groups_of(target)), 30, _GRID if len(own) == 1 else 800)
        )
        if len(own) > 1:
            self._need_rows("A simultaneous band in several covariates")
            x = x[np.lexsort(x.T[::-1])[evenly(len(x), size)]]
            return x if self.fit.job.single else np.vstack([x, self.mesh(target)[::4]])
        return self.section(
            own, self.fit.pool.axes[own[0]].from_unit(np.linspace(0, 1, size))[:, None]
        )

    def everywhere(self, target: Target) -> Query:
        """Where a simultaneous band must hold. For what is not local, that is at the rows."""
        if self.fit.job.plain or (target.term is not None and self.smooth(target) is None):
            self._need_rows("A simultaneous band of global terms")
            points = replace(self.own_rows.points, members=None)
            return Query.of(points.take(evenly(len(points), 800)))
        return self.for_groups(self.whole(target), self.groups_of(target))

    def aliases(self, target: Target) -> list[str]:
        """Of the columns that a global term reads, or the whole model."""
        return self.design.read_by(None, target.term) or self.design.predictors

    def _along_each(self, target: Target) -> Query:
        return Query.of(along_each(self.design, self.own_rows.points, self.aliases(target), _GRID))

    def query(
        self,
        new: Any,
        target: Target | None = None,
        grid: bool = False,
        wanted: Wanted = None,
        alone: bool = False,
        **keywords: Any,
    ) -> Query:
        """`new`, or without it the fit's rows, or the `grid`.

        If only the curve is wanted, `alone` lets `new` lack what just the other predictors read.
        """
        given, target = (
            {name: v for name, v in keywords.items() if v is not None},
            target or Target(),
        )
        self.intake.reader.check_extras(given)
        if given and (target.term is not None or target.reference is not None):
            raise LocalBayesError(
                f"{next(iter(given))}= has no bearing on a term alone, or on a curve relative to a "
                "reference. Leave it out."
            )
        if grid and new is None and self.fit.job.plain:
            return with_keywords(self._along_each(target), given)
        if grid and new is None and target.term is not None and self.smooth(target) is None:
            self._need_rows("A global term's band at each row")
            return self.own_rows
        if is_dask(new):
            refuse(f"{_BY_ROW} (use bands())")
        if new is None and not grid and self.intake.table is None:
            self.intake.refuse(
                _BY_ROW if self.intake.partitions else "A result for each row", "use bands()"
            )
        if new is not None:
            needed = self.design.read_by(self.smooth(target), target.term)
            if needed is None and alone and not self.fit.curve.whole:
                needed = self.design.predictors_of(grouped=True, others=False)
            return self.intake.reader.query(new, given, needed, target.serial, wanted)
        if self.intake.table is None or grid:
            return with_keywords(self.for_groups(self.mesh(target), self.groups_of(target)), given)
        return with_keywords(self.intake.table.query, given)

    @property
    def own_rows(self) -> Query:
        """The fit's rows; for a Dask table, its sample."""
        table = self.intake.table or self.intake.sample
        if table is None:
            raise lacks_rows("A grid over this formula's columns")
        return table.query

    def in_group(self, query: Query, group: int) -> Query:
        points = replace(query.points, group=np.full(len(query.points), group))
        return query._replace(points=regrouped(self.design, points) if points.others else points)

    def covariates(self, query: Query, target: Target, with_group: bool = True) -> dict[str, Any]:
        """The covariates as the user would write them, for the complete rows."""
        design, k, points = self.design, self.smooth(target), query.points
        if self.fit.job.plain and isinstance(source := points.source, TableRows):
            return source.as_written(self.aliases(target))
        own = self.covariates_of(target) if k is not None or target.term is None else []
        columns = {design.names[j]: design.covariates[j].kind.restore(points.x[:, j]) for j in own}
        if design.by is not None and with_group and own:
            for variable, codes in zip(design.by.variables, design.by.split(points.group)):
                if k is None or variable is design.groups_of(k):
                    columns |= variable.labelled(codes)
        return columns

    def in_hole(self, domain: Domain, x: Array, group: int | None = None) -> Array:
        """For two covariates: more than 15% of the range from any row; further, if they are few."""
        if self.intake.outlined:
            return np.zeros(len(x), dtype=bool)
        points, axes = self.observed[0], domain.axes
        own = np.arange(len(points))
        own = own if group is None else own[domain.view(points).group == group]
        rows = domain.view(points.take(own[evenly(len(own), 20_000)])).x
        reach = np.array(
            [max(0.15 * a.length, 1.2 * np.diff(a.values).max() * (a.distinct <= 12)) for a in axes]
        )
        reach *= max(1, (120 / len(rows)) ** 0.5)
        box = np.array([a.period or 0 for a in axes]) / reach
        tree = cKDTree(wrap(rows / reach, box), boxsize=box if box.any() else None)
        return tree.query(wrap(x / reach, box))[0] > 1

    def far(self, points: Points, target: Target) -> Array:
        """Which points lie well outside the data's range, or in a wide gap?"""
        far, k = np.zeros(len(points), dtype=bool), self.smooth(target)
        plans = self.fit.job.plans
        for plan in [plans[k]] if k is not None else () if target.term else plans:
            x = plan.domain.view(points).x
            for axis, column in zip(plan.domain.axes, x.T):
                slack = min(2 / axis.distinct, 0.1)
                far |= np.abs(axis.beyond(column)) > 0.03 + slack
                far |= axis.void(column) > 0.08 + 2 / axis.distinct
            far |= x.shape[1] == 2 and self.in_hole(plan.domain, x)
        return far

    def warn_of(self, query: Query, target: Target, jet: Jet | None) -> None:
        """One warning for all the rows at which the data have little to say."""
        x, problems = query.points.x, []
        far = self.far(query.points, target) | (jet is not None and jet.empty > 0.5)
        k, own = self.smooth(target), self.covariates_of(target)
        if far.any() and not target.serial:  # a forecast is meant to lie beyond the data
            problems.append(
                f"{far.sum():,} of {len(x):,} rows lie outside the data or in a gap, the first at "
                f"{self.design.show(x[far][0, own], k)}. There the curve falls back on its start: "
                "an extrapolation, with a wider band."
            )
        if jet is not None and (unstable := jet.unstable > 0.5).any():
            problems.append(
                f"The local likelihood has no maximum at {unstable.sum():,} of {len(x):,} rows, "
                f"the first at {self.design.show(x[unstable][0, own], k)}, so a weak prior was "
                "used. Widen h."
            )
        if problems:
            warn(" ".join(problems))
