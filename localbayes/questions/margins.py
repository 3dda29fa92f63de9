"""Average slopes and contrasts on the response scale, with errors by the delta method."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csc_array
from scipy.special import stdtr

from ..arrays import Array, evenly, weighted_sd
from ..errors import LocalBayesError, check_choice
from ..frames.columns import Columns, read_column, subset
from ..frames.partitions import refuse
from ..frames.reader import Query
from ..frames.tables import as_frame, column, is_dask, is_table, label_for, labels_of, select
from ..records import Points
from ..results.places import Places
from ..results.posterior import Target, quantile
from ..results.views import Views
from .columns import (
    Movers,
    TableColumn,
    across_jump,
    counts_of,
    movers_of,
    points_of,
    predictors_of,
)

_TINY = 2e-7  # half the step of a derivative, in the column's standard deviations
_ROWS = 5000  # of each group, over which the error of a curve is averaged


class Change(NamedTuple):
    """Each row twice, before and then after one column has changed."""

    label: str
    points: Points
    step: Array  # (rows,) by how much
    order: Array  # (rows,) a number by which rows that change alike lie together


def _readings(points: Points) -> Array:
    """(2, rows, k) all that the terms read of the rows, before and after."""
    parts = points.x, points.group, points.inputs, points.terms, points.factors, points.slopes
    values = np.column_stack([part for part in (*parts, points.offsets) if part is not None])
    return values.reshape(2, len(points) // 2, -1)


def _in_steps(tiny: Points, double: Points, wide: Points) -> Array:
    """The rows at or near a step that the formula itself has, as in I(x > 50) or sqrt(x) at 0."""
    rounding = 1e-11 * np.abs(_readings(wide)).max(axis=(0, 1))
    once, twice, far = (np.diff(_readings(points), axis=0)[0] for points in (tiny, double, wide))
    sharp = np.abs(2 * once - twice) > np.abs(twice) / 10 + rounding
    level = ((once == 0) | sharp).all(axis=0)
    return (sharp | (level & (far != 0))).any(axis=1)


@dataclass(frozen=True)
class Margins:
    """The rows to average over."""

    places: Places
    movers: Movers
    query: Query
    count: Array
    group: Array

    @cached_property
    def _twice(self) -> Columns:
        assert self.query.columns is not None
        columns = self.places.design.with_typical(self.query.columns, len(self.count))
        return subset(columns, np.tile(np.arange(len(self.count)), 2))

    def _with(self, name: str, changed: Columns) -> Points:
        try:
            points = points_of(self.places, self._twice | changed)
        except LocalBayesError as error:
            raise LocalBayesError(
                f"{name} has no effect of its own, since the formula cannot be read with that "
                f"column alone changed. {error} Leave it out, by naming the others as variables=."
            ) from error
        query = self.query
        shift, weight = np.tile([query.offset - query.shifts[0], query.weight], 2)
        return replace(points, shift=shift, weight=weight)

    def _stepped(self, predictor: TableColumn, half: Array | float) -> Change:
        """To both sides of each row, but not out of the data's range."""
        x, seen = self._twice[predictor.alias].data, predictor.column.data
        low = np.where(x >= seen.min(), seen.min(), -np.inf)
        high = np.where(x <= seen.max(), seen.max(), np.inf)
        ends = np.clip(x + (np.c_[[-1, 1]] * half * np.ones(len(self.count))).ravel(), low, high)
        before, after = ends.reshape(2, -1)
        points = self._with(predictor.name, predictor.numbers(ends))
        return Change(predictor.name, points, after - before, before)

    def _slope(self, predictor: TableColumn) -> Change:
        """A derivative. Near a jump it is the rise over a wider step, so that the jump counts."""
        fit, seen = self.places.fit, predictor.column.data
        x, count = self._twice[predictor.alias].data[: len(self.count)], counts_of(self.places)
        if not np.ptp(seen):
            raise LocalBayesError(
                f"{predictor.name} is the same in every row of the fit, so it has no slope. Leave "
                "it out, by naming the others as variables=."
            )
        sd, gap = float(weighted_sd(seen, count)), np.median(np.diff(np.unique(seen)))
        tiny = _TINY * (np.minimum(sd, 1e3 * np.abs(x)) if seen.min() > 0 else sd)
        tiny = np.maximum(tiny, 1e-10 * np.abs(x) + 1e-6 * _TINY * sd)
        wide = gap * np.ceil(sd * fit.pool.n ** (-1 / 3) / gap)
        near, double, far = (self._stepped(predictor, half) for half in (tiny, 2 * tiny, wide))
        before, after = (far.points.take(own) for own in np.split(np.arange(2 * len(x)), 2))
        rough = across_jump(self.movers, before, after)
        for k in self.movers:
            rough |= _in_steps(*(own.points.for_predictor(k) for own in (near, double, far)))
        for k in fit.windows:  # the paper's estimators jump as each row enters their window
            rough |= (before.x != after.x)[:, fit.job.plans[k].domain.covariates].any(axis=1)
        return self._stepped(predictor, np.where(rough, wide, tiny)) if rough.any() else near

    def _labels(self, predictor: TableColumn) -> tuple[str, Any]:
        """A factor's name in `params`, and the level that the others are set against."""
        levels = predictor.levels
        for part in (part for own in self.movers.values() for part in own.design.parts.values()):
            for k, names, coding in (b for own in getattr(part, "products", ()) for b in own):
                variable = part.variables[k]
                own = variable.aliases == [predictor.alias] and "[T." in names[0]
                if own and set(variable.kind.levels) == set(levels):
                    return variable.name, variable.kind.levels[np.argmin(coding.any(axis=1))]
        return predictor.name, levels[0]

    def changes(self, predictor: TableColumn) -> Iterator[Change]:
        if not predictor.levels:
            yield self._slope(predictor)
            return
        (name, first), size = self._labels(predictor), len(self.count)
        for level in (level for level in predictor.levels if level != first):
            both = subset(predictor.given(first, level), np.repeat([0, 1], size))
            label = f"{name}[T.{level}]" if predictor.column.kind.name == "factor" else name
            yield Change(label, self._with(predictor.name, both), np.ones(size), np.arange(size))

    def _averages(self, change: Change, rows: Array) -> csc_array:
        """(groups, twice the rows) from values before and after, to their mean rates of change."""
        count, group = self.count[rows], self.group[rows]
        share = count / np.bincount(group, count)[group] / change.step[rows]
        return csc_array((np.r_[-share, share], (np.tile(group, 2), np.arange(2 * len(rows)))))

    def _some(self, change: Change) -> Array:
        """Where a curve makes each row costly, so many of each group's as show their error."""
        order = np.lexsort((change.order, self.group))
        if not any(own.fit.job.plans for own in self.movers.values()):
            return order
        each = np.split(order, np.flatnonzero(np.diff(self.group[order])) + 1)
        return np.concatenate([own[evenly(len(own), _ROWS)] for own in each])

    def effect(self, change: Change, on: Places) -> tuple[Array, Array]:
        """On the mean or on one level's probability: in each group, with its standard error."""
        fit, size = on.fit, len(self.count)
        eta = on.plain(Query.of(change.points)).eta()
        eta = eta if fit.curve.whole else eta + change.points.shift
        before, after = fit.family.link.inverse(eta).reshape(2, size)
        total = np.bincount(self.group, self.count * (after - before) / change.step)
        both = np.r_[(rows := self._some(change)), rows + size]
        gradient = csc_array(self._averages(change, rows) * fit.family.link.slope(eta[both]))
        variance = fit.curve.sum_variance(change.points.take(both), gradient)
        return total / np.bincount(self.group, self.count), np.sqrt(variance)


def _names(option: str, given: Any) -> list[str]:
    names = list(given) if np.ndim(given) == 1 else [given]
    if not names or not all(isinstance(name, str) for name in names):
        raise LocalBayesError(f"{option} is a column's name, or a list of names; got {given!r}.")
    return list(dict.fromkeys(names))


def _own_rows(places: Places, by: list[str]) -> tuple[Query, Array, dict[str, Any]]:
    query, label = places.own_rows, places.design.scope.label
    assert query.columns is not None
    known = {label(alias): own for alias, own in query.columns.items()}
    for name in set(by) - known.keys():
        raise LocalBayesError(
            f"by={name!r} is not in the formula, and a fit keeps no other columns. Give the table "
            "as data= too."
        )
    return query, counts_of(places), {name: known[name].view() for name in by}


def _new_rows(places: Places, by: list[str], data: Any) -> tuple[Query, Array, dict[str, Any]]:
    """The complete ones, with their frequency weights if the fit named a column that they have."""
    if not is_table(data) and not isinstance(data, Mapping):
        raise LocalBayesError(f"data must be a table; got {type(data).__name__}.")
    frame, name = as_frame(data), places.intake.reader.extras.get("freq_weights")
    query = places.query(frame, alone=True)
    if not len(query.points):
        raise LocalBayesError("data has no complete row to average over. Fill in its gaps.")
    places.warn_of(query, Target(), None)

    def read(name: str) -> pd.Series:
        return column(select(frame, [name], "data"), name)[query.complete]

    count = np.ones(len(query.points))
    if isinstance(name, str) and label_for(name, labels_of(frame)) is not None:
        count = read_column(read(name), name, need_number=True).data
        if not (np.isfinite(count) & (count >= 0)).all():
            raise LocalBayesError(f"The frequency weights {name!r} of data must be 0 or more.")
    return query, count, {own: read(own) for own in by}


def _degrees(places: Places, predictor: TableColumn) -> float:
    """The least of its global terms', which may lie between groups, and of any curve in it."""
    design, fit = places.design, places.fit

    def reads(aliases: list[str] | None) -> bool:
        return predictor.name in design.columns_of(aliases or [])

    terms = fit.job.globals.terms
    columns = [j for label in terms if reads(design.read_by(None, label)) for j in terms[label]]
    own = fit.coefficients.degrees[np.flatnonzero(np.isin(fit.kept, columns)) - len(fit.kept)]
    curved = not len(own) or any(reads(design.read_by(k, None)) for k in range(len(fit.job.plans)))
    return float(min([*own, fit.curve.degrees if curved else np.inf]))


def _table(effect: Array, se: Array, degrees: float, alpha: float) -> pd.DataFrame:
    half = quantile(degrees, 1 - alpha / 2) * se
    pvalue = 2 * stdtr(min(degrees, 1e12), -np.abs(effect) / (se + 1e-150))
    limits = {"lower": effect - half, "upper": effect + half}
    return pd.DataFrame({"effect": effect, "se": se, **limits, "pvalue": pvalue})


def marginal_effects(
    views: Views, variables: Any, by: Any, data: Any, alpha: float
) -> pd.DataFrame:
    places, movers, curves = views.whole, movers_of(views), views.of()
    known, by = predictors_of(movers), [] if by is None else _names("by", by)
    if not known:
        raise LocalBayesError("The formula has no column to find the effect of. Add a term.")
    names = list(known) if variables is None else _names("variables", variables)
    predictors = [known[check_choice("Each of the variables", name, known)] for name in names]
    if is_dask(data):
        refuse("marginal_effects() over all its rows (give a sample in memory as data=)")
    if places.intake.outlined or (data is None and places.intake.table is None):
        places.intake.refuse("marginal_effects()", "give a sample in memory as data=")
    query, count, labels = _own_rows(places, by) if data is None else _new_rows(places, by, data)
    keys = [np.zeros(len(count)), *(pd.Series(own.array, name=n) for n, own in labels.items())]
    grouped = pd.Series(count).groupby(keys, observed=True, dropna=False)
    if not (totals := grouped.sum()).all():
        raise LocalBayesError("The rows of data, or of a group in it, have no weight. Drop them.")
    margins = Margins(places, movers, query, count, grouped.ngroup().to_numpy())
    tables = {
        (change.label, view.level if view.levelled else 0): _table(
            *margins.effect(change, view.places), _degrees(places, predictor), alpha
        ).set_axis(totals.index)
        for predictor in predictors
        for change in margins.changes(predictor)
        for view in curves
    }
    table = pd.concat(tables, names=["variable", "level"])
    if not curves[0].levelled:
        return table.droplevel([1, 2])
    by = ["level_" if name == "level" else name for name in by]
    return table.droplevel(2).rename_axis(["variable", "level", *by])
