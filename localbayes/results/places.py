"""Where to evaluate a fit, and what: new rows, the fit's own, or an even grid."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..curves.base import Jet
from ..errors import LocalBayesError, check_choice, check_whole, listing, warn
from ..fitting.outcome import Fit
from ..frames.design import Design
from ..frames.intake import Intake
from ..frames.partitions import refuse
from ..frames.reader import Query, with_keywords
from ..frames.tables import is_dask
from ..records import Points
from ..arrays import evenly
from .posterior import Target


@dataclass(frozen=True)
class Places:
    intake: Intake
    fit: Fit

    @property
    def design(self) -> Design:
        return self.intake.design

    def target(self, deriv: Any, which: Any) -> Target:
        names, link = self.design.names, check_choice("which", which, ("mean", "link")) == "link"
        name, order = (deriv, 1) if isinstance(deriv, str) else (None, deriv)
        if isinstance(deriv, tuple) and len(deriv) == 2:
            name, order = deriv
        order = check_whole("deriv, if not a covariate's name,", order, 0, 3)
        if name is None and order and len(names) > 1:
            raise LocalBayesError(
                f"With several covariates deriv names one of {listing(names)}; for a higher "
                f"derivative write deriv=({names[0]!r}, 2)."
            )
        highest = self.fit.estimate.curve.highest_derivative
        if order > highest:
            remedy = (
                "Give h and order=3 in local(...)."
                if self.fit.plan.averaged
                else f"Fit with order={order} or more in local(...)."
            )
            raise LocalBayesError(
                f"This fit has derivatives up to order {highest}; got deriv={deriv!r}. {remedy}"
            )
        return Target(
            0 if name is None else names.index(check_choice("deriv", name, names)), order, link
        )

    def at(self, x: Array, group: Array | None = None) -> Query:
        """Given covariates, with other columns at typical values and no offset."""
        bare, design = Points.of(x, group), self.design
        return Query.of(design.at(bare, design.start), design.at(bare, design.terms))

    def line(self, j: int, size: int) -> Array:
        axis, low = self.fit.pool.axes[j], self.intake.origin[j]
        return np.linspace(low, low + axis.period if axis.period else axis.high, size)

    def for_groups(self, x: Array, groups: list[int] | None = None) -> Query:
        groups = list(range(self.fit.pool.groups)) if groups is None else groups
        return self.at(np.tile(x, (len(groups), 1)), np.repeat(groups, len(x)))

    def mesh(self) -> Array:
        dimension = len(self.design.names)
        size = 200 if dimension == 1 else max(int(1750 ** (1 / dimension)), 3)
        lines = [self.line(j, size) for j in range(dimension)]
        return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, dimension)

    def whole(self) -> Array:
        """What "the whole curve" means for a simultaneous band, whichever rows are asked for."""
        sites = self.fit.working.points.x
        size = int(np.clip(3000 // self.fit.pool.groups, 30, 200 if sites.shape[1] == 1 else 800))
        if sites.shape[1] > 1:
            return sites[evenly(len(sites), size)]
        return self.fit.pool.axes[0].from_unit(np.linspace(0, 1, size))[:, None]

    def query(self, new: Any, grid: bool = False, **keywords: Any) -> Query:
        """`new`, or without it the fit's rows, or the `grid`."""
        given = {name: value for name, value in keywords.items() if value is not None}
        self.intake.reader.check_extras(given)
        if is_dask(new) or (new is None and not grid and self.intake.table is None):
            refuse(
                "row-by-row results other than predict(), fitted values and residuals (use bands())"
            )
        if new is not None:
            return self.intake.reader.query(new, given)
        own = (
            self.for_groups(self.mesh())
            if grid or self.intake.table is None
            else self.intake.table.query
        )
        return with_keywords(own, given)

    def in_group(self, query: Query, group: int) -> Query:
        codes = np.full(len(query.points), group)
        return query._replace(
            points=replace(query.points, group=codes), terms=replace(query.terms, group=codes)
        )

    def covariates(self, query: Query, with_group: bool = True) -> dict[str, Any]:
        """The covariates as the user would write them, for the complete rows."""
        design = self.design
        columns = {c.name: c.kind.restore(x) for c, x in zip(design.covariates, query.points.x.T)}
        if design.by is not None and with_group:
            columns[design.by.name] = pd.Categorical.from_codes(
                query.points.group, list(design.levels)
            )
        return columns

    def far(self, x: Array) -> Array:
        """Which points lie well outside the data's range, or in a wide gap?"""
        far = np.zeros(len(x), dtype=bool)
        for axis, column in zip(self.fit.pool.axes, x.T):
            slack = min(2 / axis.distinct, 0.1)
            far |= np.abs(axis.beyond(column)) > 0.03 + slack
            far |= axis.void(column) > 0.08 + 2 / axis.distinct
        return far

    def warn_of(self, query: Query, jet: Jet | None) -> None:
        """One warning for all the rows at which the data have little to say."""
        x, problems = query.points.x, []
        far = self.far(x) if jet is None else self.far(x) | (jet.empty > 0.5)
        if far.any():
            problems.append(
                f"{far.sum():,} of {len(x):,} rows lie outside the data or in a gap, the first at "
                f"{self.design.show(x[far][0])}. There the curve falls back on its start: an "
                "extrapolation, with a wider band."
            )
        if jet is not None and (unstable := jet.unstable > 0.5).any():
            problems.append(
                f"The local likelihood has no maximum at {unstable.sum():,} of {len(x):,} rows, "
                "the "
                f"first at {self.design.show(x[unstable][0])}, so a weak prior was used. Widen h."
            )
        if problems:
            warn(" ".join(problems))
