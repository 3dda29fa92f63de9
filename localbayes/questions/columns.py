"""A fit as a function of the user's own columns, whatever its formula makes of them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..curves.assembled import OnEdge
from ..errors import LocalBayesError
from ..frames.columns import Column, Columns, read_again, used_levels
from ..records import Points
from ..results.places import Places
from ..results.views import Views
from ..terms.repairs import KINDS

Movers = dict[int, Places]  # the linear predictors that the mean depends on, by their numbers


@dataclass(frozen=True)
class TableColumn:
    """One column of the table. The formula may read it under several aliases."""

    name: str
    seen: Columns  # in the rows of the fit

    @property
    def alias(self) -> str:
        """The one that reads it as labels, if any does."""
        return max(self.seen, key=lambda alias: self.seen[alias].kind.name == "factor")

    @property
    def column(self) -> Column:
        return self.seen[self.alias]

    @property
    def levels(self) -> tuple[Any, ...]:
        """Those that the fit saw. A number has none."""
        if self.column.kind.name == "factor":
            return used_levels(self.column.data)
        return (False, True) * (self.column.kind.held == "bool")

    def numbers(self, values: Array) -> Columns:
        return {alias: Column(values, column.kind) for alias, column in self.seen.items()}

    def given(self, *values: Any) -> Columns:
        """From values as the user would write them."""
        if any(np.ndim(value) or pd.isna(value) for value in values):
            raise LocalBayesError(
                f"{self.name} needs single values here; got {', '.join(map(repr, values))}."
            )
        series = pd.Series(values)
        return {alias: read_again(series, self.name, own.kind) for alias, own in self.seen.items()}


def movers_of(views: Views) -> Movers:
    """A dispersion is among them only where it moves the mean, as that of a hurdle's counts."""
    fit, every = views.fit, dict(enumerate(views.predictors))
    if fit.predictors is None or not fit.curve.whole:
        return {0: every[0]}
    if fit.family.labelled:
        return every
    probes = (1 + np.eye(len(every), len(every) + 1)) / 4  # each predictor raised, and then none
    *raised, mean = fit.predictors.family.moments(np.ones(len(every) + 1), probes)[0]
    return {k: own for k, own in every.items() if abs(raised[k] / mean - 1) > 1e-9}


def predictors_of(movers: Movers) -> dict[str, TableColumn]:
    """The columns that the mean depends on, in the order of the formula's parts."""
    places = movers[0]
    design, columns = places.design, places.own_rows.columns
    assert columns is not None
    if isinstance(places.fit.curve, OnEdge):
        raise LocalBayesError(
            "The response is the same in every row, at the edge of its range, so the curve has no "
            "shape to ask about. See bands() for a limit on its level."
        )
    each = (own.design.predictors_of(grouped=True, others=False) for own in movers.values())
    label, read = design.scope.label, [*chain(*each), *design.slopes.aliases]
    found = {label(alias): Columns() for alias in design.scope.uses if alias in read}
    for alias in (*read, *(alias for offset in design.offsets for alias in offset.aliases)):
        found.get(label(alias), {})[alias] = columns[alias]
    return {name: TableColumn(name, seen) for name, seen in found.items()}


def counts_of(places: Places) -> Array:
    """The frequency weights of `places.own_rows`."""
    table = places.intake.table or places.intake.sample
    assert table is not None
    return table.rows.count


def points_of(places: Places, columns: Columns) -> Points:
    size = len(next(iter(columns.values())).data)
    return replace(places.design.points(columns, pd.RangeIndex(size)), source=None)


def across_jump(movers: Movers, first: Points, second: Points) -> Array:
    """Which pairs of points lie on the two sides of a place where a repair may be sudden."""
    each = [
        _across(own, first.for_predictor(k), second.for_predictor(k)) for k, own in movers.items()
    ]
    return np.any(each, axis=0)


def _across(places: Places, first: Points, second: Points) -> Array:
    across, joint = np.zeros(len(first), dtype=bool), places.fit.joint
    for repair in () if joint is None else joint.posterior.repairs:
        windows, (j, *_), period = (
            repair.windows,
            repair.domain.covariates,
            repair.windows.period[0],
        )
        jumps = np.concatenate(
            [
                (windows.centre[:, 0] + end * windows.width)[(windows.kind == k) & sudden]
                for k, kind in enumerate(KINDS)
                for end, sudden in zip(kind.ends, kind.sudden)
            ]
        )
        x = np.array([first.x[:, j], second.x[:, j]])
        turns, x = np.divmod(x, period) if period else (0, x)
        passed = np.searchsorted(np.sort(jumps % period if period else jumps), x)
        across |= np.ptp(passed + turns * len(jumps), axis=0) > 0
    return across
