"""The fit along one column, with the others held: a section for each by= group."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array, weighted_quantile
from ..errors import LocalBayesError, check_choice, listing
from ..frames.columns import Column, Columns, subset
from ..frames.reader import Query
from ..records import Points
from ..results.places import Places
from ..results.posterior import TargetPosterior
from ..results.prediction import stacked
from ..results.views import Views
from .columns import Movers, TableColumn, counts_of, movers_of, points_of, predictors_of

_FEWEST, _MOST = 300, 3000  # points in an even grid
_PER_DF, _PER_CYCLE = 10, 24


@dataclass(frozen=True)
class Section:
    places: Places
    movers: Movers
    along: TableColumn
    held: Columns  # one row
    group: dict[str, Any]  # its level of each by= variable
    seen: Array  # the distinct values of `along` in the group's rows
    level: Any = None  # of a category, whose probability is the curve

    def _covariates(self, places: Places) -> list[int]:
        """The local covariates that move."""
        own, aliases = enumerate(places.design.covariates), self.along.seen.keys()
        return [j for j, c in own if c.name == self.along.name or aliases & set(c.aliases)]

    def points(self, x: Array) -> Points:
        columns = subset(self.held, np.zeros(len(x), dtype=int))
        if self.along.seen.keys() & columns.keys():
            return replace(points_of(self.places, columns | self.along.numbers(x)), offsets=None)
        points = replace(self.places.design.points(columns, pd.RangeIndex(len(x))), offsets=None)
        moves = np.isin(np.arange(points.x.shape[1]), self._covariates(self.places))
        return points.moved(np.where(moves, x[:, None], points.x))

    def posterior(self, x: Array) -> TargetPosterior:
        """On the link scale."""
        return self.places.plain(Query.of(self.points(x)), link=True)

    @cached_property
    def _cycles(self) -> list[tuple[float, float]]:
        """The origin and the period of each cyclic covariate that is the column itself."""
        return [
            (own.intake.origin[j], period)
            for own in self.movers.values()
            for j in self._covariates(own)
            if own.design.names[j] == self.along.name and (period := own.design.periods[j])
        ]

    @cached_property
    def period(self) -> float | None:
        """If the whole section repeats, as it does not beside a trend."""
        if not self._cycles:
            return None
        origin, period = max(self._cycles, key=lambda cycle: cycle[1])
        x = origin + period * np.linspace(0.01, 0.99, 7)
        own, next_turn = self.posterior(np.r_[x, x + period]).eta().reshape(2, -1)
        curved = (places for places in self.movers.values() if places.design.readings)
        repeats = len(self._cycles) == sum(len(self._covariates(places)) for places in curved)
        return (
            period if repeats and np.allclose(own, next_turn, 1e-12, 1e-8 * np.ptp(own)) else None
        )

    @property
    def ends(self) -> tuple[float, float]:
        """Of the data, or of one cycle."""
        if self.period:
            return self._cycles[0][0], self._cycles[0][0] + self.period
        return self.seen[0], self.seen[-1]

    @cached_property
    def _spread(self) -> Array:
        """Quantiles of the column, as far as a curve in it has them."""
        for own in self.movers.values():
            for j in self._covariates(own):
                if own.design.names[j] == self.along.name:
                    return own.fit.pool.axes[j].values
                if (
                    j in own.design.guides
                    and own.design.covariates[j].aliases[0] in self.along.seen
                ):
                    return np.unique(own.design.guides[j].driver)
        return np.zeros(0)

    @property
    def rows(self) -> Array:
        """The values that were `seen`. A fit that was saved without its rows has quantiles."""
        if not self.places.intake.outlined:
            return self.seen
        return np.unique(np.clip(np.r_[self._spread, self.seen], self.seen[0], self.seen[-1]))

    def grid(self, low: float, high: float, fineness: int = 1) -> Array:
        """Evenly spaced points, and more where the rows are crowded."""
        cycles = max(((high - low) / period for _, period in self._cycles), default=0)
        df = max(own.fit.curve.df / own.fit.pool.groups for own in self.movers.values())
        size = int(np.clip(max(_PER_DF * df, _PER_CYCLE * cycles), _FEWEST, _MOST)) * fineness
        inside = np.r_[low, self._spread[(low < self._spread) & (self._spread < high)], high]
        crowded = np.quantile(inside, np.linspace(0, 1, size // 3)[1:-1])
        return np.union1d(np.linspace(low, high, size), crowded)

    def show(self, x: float) -> str:
        return self.along.column.kind.show(x)

    @property
    def subject(self) -> str:
        """For a message."""
        levels = ", ".join(f"{name} = {level}" for name, level in self.group.items())
        curve = "The curve" if self.level is None else f"The probability of level {self.level}"
        return f"{curve} for {levels}" if levels else curve


def _along(places: Places, known: dict[str, TableColumn], along: Any) -> TableColumn:
    """A column, or by its own name a covariate that is an expression."""
    design, x = places.design, places.own_rows.points.x
    numbers, usual = {name: own for name, own in known.items() if not own.levels}, []
    for j, covariate in enumerate(design.covariates):
        if not covariate.plain:
            own = {covariate.name: Column(x[:, j], covariate.kind)}
            numbers[covariate.name] = TableColumn(covariate.name, own)
        first, *others = map(design.scope.label, covariate.aliases)
        simple = covariate.plain or (j in design.guides and not others)
        usual.append(first if simple else covariate.name)
    usual = [name for name in dict.fromkeys(usual or numbers) if name in numbers]
    if not numbers:
        raise LocalBayesError(
            "The formula has no number to move along. For a factor, use marginal_effects()."
        )
    if along is None and len(usual) != 1:
        raise LocalBayesError(f"Say which column varies: along= is one of {listing(numbers)}.")
    return numbers[usual[0] if along is None else check_choice("along", along, numbers)]


def _typical(places: Places) -> Columns:
    """As in `bands`: the local covariates at their medians, and the rest at their means."""
    design, columns = places.design, places.own_rows.columns
    assert columns is not None
    held, label = dict(design.typical), design.scope.label
    covariates = [] if places.fit.job.plain else design.covariates
    local = {label(alias) for covariate in covariates for alias in covariate.aliases}
    for alias in (a for a, own in held.items() if label(a) in local and not own.kind.levels):
        x, count = columns[alias].data, counts_of(places)
        middle = (weighted_quantile(x, count, 0.5) - weighted_quantile(-x, count, 0.5)) / 2
        held[alias] = Column(np.array([middle]), held[alias].kind)
    return held


def sections_of(views: Views, along: Any, at: Any) -> list[Section]:
    """For categories, those of each level in turn."""
    places, movers = views.whole, movers_of(views)
    design, known, at = places.design, predictors_of(movers), {} if at is None else at
    along, rows, given = _along(places, known, along), places.own_rows.points, Columns()
    if not isinstance(at, Mapping) or along.name in at:
        raise LocalBayesError(
            f"at is a dict that gives a value to columns other than {along.name}; got {at!r}."
        )
    for name, value in at.items():
        given |= known[check_choice("A name in at", name, known)].given(value)
    typical, found = _typical(places), dict[int, Section]()
    grouping = [known[design.scope.label(a)] for a in (design.by.aliases if design.by else ())]
    for code in np.unique(rows.group):
        own, held = np.flatnonzero(rows.group == code), dict(typical)
        for predictor in grouping:
            held |= {alias: one.take(own).typical() for alias, one in predictor.seen.items()}
        code = int(points_of(places, held | given).group[0])
        seen = np.unique(along.column.data[rows.group == code])
        levels = zip(design.by.variables, design.by.split(np.array([code]))) if design.by else ()
        group = {v.name: v.kind.levels[k[0]] for v, k in levels}
        seen = seen if len(seen) > 1 else np.unique(along.column.data)
        found.setdefault(code, Section(places, movers, along, held | given, group, seen))
    return [
        replace(section, places=view.places, level=view.level)
        for view in views.of()
        for section in found.values()
    ]


def table_of(answers: list[tuple[Section, Mapping[str, float]]]) -> pd.DataFrame:
    """A row for each answer, after its section's level and groups."""
    table = pd.DataFrame([own for _, own in answers])
    groups = pd.DataFrame([section.group for section, _ in answers])
    table = groups.rename(columns={name: f"{name}_" for name in table}).join(table)
    if answers[0][0].level is None:
        return table
    levels = list(dict.fromkeys(section.level for section, _ in answers))
    each = [table[[section.level == level for section, _ in answers]] for level in levels]
    return stacked(each, levels)
