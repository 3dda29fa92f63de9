"""From a table to usable rows: missing values, weights, offsets and exposure."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array, constant
from ..errors import LocalBayesError, check_choice, listing
from ..records import Points, Rows
from .columns import Kind, as_factor, is_missing, read_again, read_column
from .design import Design
from .response import read_response
from .scope import Columns
from .tables import as_frame, column, label_for, refuse_rows, row_label
from .variables import subset

_LEAST = {
    "weights": "Weights cannot be negative.",
    "freq_weights": "Frequency weights cannot be negative.",
    "exposure": "Exposure cannot be negative.",
}


class Query(NamedTuple):
    """Rows to predict at. All but `index` and `complete` cover the complete rows only."""

    index: pd.Index
    complete: Array
    points: Points
    terms: Points  # the same places, with the global terms' columns as inputs
    offset: Array  # on the link scale, exposure included
    weight: Array  # precision weights

    @classmethod
    def of(cls, points: Points, terms: Points, index: pd.Index | None = None) -> Query:
        size = len(points)
        index = pd.RangeIndex(size) if index is None else index
        return cls(
            index, constant(True, size), points, terms, constant(0.0, size), constant(1.0, size)
        )


class Table(NamedTuple):
    """The rows of a fit, as the engines take them and as the user gave them."""

    rows: Rows
    query: Query
    response: Array  # as the fitted values are: a count, not a rate
    success: Any
    missing: int
    weightless: int


def _extra(name: str, given: Any, frame: pd.DataFrame) -> Array:
    """weights=, offset= or the like: a column's name, a number, or one value for each row."""
    if isinstance(given, str):
        values = column(frame, given)
    elif np.ndim(given) == 0:
        values = pd.Series([given]).repeat(len(frame)).set_axis(frame.index)
    elif np.shape(given) != (len(frame),):
        raise LocalBayesError(
            f"{name} must be a column's name or have one value for each of the {len(frame):,} "
            f"rows; got shape {np.shape(given)}."
        )
    elif isinstance(given, pd.Series):
        shuffled = (
            given.index.is_unique and frame.index.is_unique and given.index.isin(frame.index).all()
        )
        values = given.reindex(frame.index) if shuffled else given.set_axis(frame.index)
    else:
        values = pd.Series(np.asarray(given), index=frame.index)
    label = f"{name} ({given})" if isinstance(given, str) else name
    numbers = read_column(values, given if isinstance(given, str) else name, need_number=True)[0]
    refuse_rows(np.isinf(numbers), numbers, frame.index, label, "Every value must be finite.")
    if name in _LEAST:
        refuse_rows(numbers < 0, numbers, frame.index, label, _LEAST[name])
    if name == "freq_weights":
        problem = (
            "Frequency weights repeat rows, so they are whole numbers; for precisions use weights=."
        )
        refuse_rows(
            np.abs(numbers - np.round(numbers)) > 1e-9, numbers, frame.index, label, problem
        )
    return numbers


@dataclass
class Reader:
    design: Design
    family: str
    extras: dict[str, Any]  # those of weights, freq_weights, offset and exposure that were given
    missing: str

    @classmethod
    def of(cls, design: Design, family: str, extras: dict[str, Any], missing: Any) -> Reader:
        given = {name: value for name, value in extras.items() if value is not None}
        reader = cls(design, family, given, check_choice("missing", missing, ("drop", "raise")))
        reader.check_extras(given)
        return reader

    def check_extras(self, given: dict[str, Any]) -> None:
        if "exposure" in given and "poisson" not in self.family:
            raise LocalBayesError(
                f"exposure is for counts; got family={self.family!r}. Use family='poisson', or "
                "offset=."
            )
        if "weights" in given and self.family == "cox":
            raise LocalBayesError(
                "Precision weights have no meaning in a Cox model. Use freq_weights to repeat rows."
            )

    def _columns(self, frame: pd.DataFrame) -> Columns:
        scope, columns = self.design.scope, {}
        for alias, (name, role) in scope.uses.items():
            values = column(frame, name)
            if role == "factor":
                columns[alias], scope.kinds[alias] = as_factor(values, name), Kind("factor")
            else:
                columns[alias], scope.kinds[alias] = read_column(
                    values, name, (name, "number") in scope.uses.values()
                )
        return columns

    def refuse_blank_column(self, frame: pd.DataFrame) -> None:
        for alias, values in self._columns(frame).items():
            if len(frame) and is_missing(values).all():
                raise LocalBayesError(
                    f"Column {self.design.scope.label(alias)!r} is missing in every row, which "
                    "leaves 0 usable rows. Fill it in, or take it out of the formula."
                )

    def _incomplete(self, named: list[tuple[str, Any]], index: pd.Index) -> Array:
        gaps = np.zeros(len(index), dtype=bool)
        for name, values in named:
            absent = is_missing(values)
            if self.missing == "raise" and absent.any():
                raise LocalBayesError(
                    f"Column {name!r} is missing in {row_label(index, np.argmax(absent))}, and "
                    "missing='raise'. Fill it in, or use missing='drop'."
                )
            gaps |= absent
        return gaps

    def _weightless(
        self, columns: Columns, extras: dict[str, Array], index: pd.Index, gaps: Array
    ) -> Array:
        """Rows that carry no information: no weight, no trials, or no exposure."""
        idle = np.zeros(len(index), dtype=bool)
        for name in extras.keys() & _LEAST.keys():
            idle |= extras[name] == 0
        parts = self.design.response
        if self.family == "binomial" and len(parts) == 2:
            idle |= (parts[0].floats(columns) == 0) & (parts[1].floats(columns) == 0)
        if "exposure" in extras:
            exposure, seen = extras["exposure"], parts[0].floats(columns) > 0
            refuse_rows(
                (exposure == 0) & seen & ~gaps,
                exposure,
                index,
                "exposure",
                "Events need a positive exposure.",
            )
        return idle & ~gaps

    def usable(self, frame: pd.DataFrame) -> tuple[Columns, dict[str, Array], pd.Index, int, int]:
        """Columns, extras and labels of the usable rows; the numbers missing and weightless."""
        scope, index = self.design.scope, frame.index
        columns = self._columns(frame)
        extras = {name: _extra(name, given, frame) for name, given in self.extras.items()}
        named = [(scope.label(alias), values) for alias, values in columns.items()]
        gaps = self._incomplete([*named, *extras.items()], index)
        idle = self._weightless(columns, extras, index, gaps)
        if gaps.any() or idle.any():
            keep = np.flatnonzero(~(gaps | idle))
            columns, extras, index = subset(columns, keep), subset(extras, keep), index[keep]
        for alias, values in columns.items():
            if isinstance(values, pd.Categorical):
                columns[alias] = values.remove_unused_categories()
                scope.kinds[alias] = Kind("factor", levels=tuple(columns[alias].categories))
        return columns, extras, index, int(gaps.sum()), int(idle.sum())

    def table(
        self, columns: Columns, extras: dict[str, Array], index: pd.Index, missing: int, idle: int
    ) -> Table:
        design, size = self.design, len(index)
        response = read_response(
            self.family, design.response, columns, index, extras.get("weights")
        )
        points, terms = design.points(columns, index)
        offsets = [variable.numbers(columns, index) for variable in design.offsets]
        offsets += [extras["offset"]] if "offset" in extras else []
        offset = np.sum(offsets, axis=0) if offsets else constant(0.0, size)
        precision = extras.get("weights", constant(1.0, size))
        y, weight = (
            response.y,
            precision if response.trials is None else precision * response.trials,
        )
        query = Query.of(points, terms, index)._replace(offset=offset, weight=precision)
        if "exposure" in extras:
            y, weight = y / extras["exposure"], weight * extras["exposure"]
            query = query._replace(offset=offset + np.log(extras["exposure"]))
        count = extras.get("freq_weights", constant(1.0, size))
        wrapped = replace(points, x=wrap(points.x, design.periods))
        rows = Rows(wrapped, y, weight, count, offset, terms.inputs, response.time)
        return Table(rows, query, response.y, response.success, missing, idle)

    def query(self, new: Any, given: dict[str, Any], grouped: bool = True) -> Query:
        """New rows. An incomplete one is kept in `index`, and later answered with NaN."""
        design, scope = self.design, self.design.scope
        needed = list(dict.fromkeys(scope.label(alias) for alias in design.predictors_of(grouped)))
        tabular = (
            hasattr(new, "columns")
            or isinstance(new, dict)
            or getattr(getattr(new, "dtype", None), "names", None)
        )
        if not tabular and np.ndim(new) <= 1 and new is not None:
            if len(needed) > 1:
                raise LocalBayesError(f"new must be a table with the columns {listing(needed)}.")
            new = pd.Series(new).to_frame(needed[0])
        frame = as_frame(new, "new")
        offsets = [
            v
            for v in design.offsets
            if all(label_for(scope.label(a), frame.columns) is not None for a in v.aliases)
        ]
        columns = {}
        for alias in [
            *design.predictors_of(grouped),
            *(alias for v in offsets for alias in v.aliases),
        ]:
            name = scope.label(alias)
            columns[alias] = read_again(
                column(frame, name, "The new data"), name, scope.kinds[alias]
            )
        named = {
            name: value
            for name, value in self.extras.items()
            if name != "freq_weights"
            and isinstance(value, str)
            and label_for(value, frame.columns) is not None
        }
        extras = {name: _extra(name, value, frame) for name, value in {**named, **given}.items()}
        complete = ~np.any([is_missing(v) for v in (*columns.values(), *extras.values())], axis=0)
        index = frame.index
        if not complete.all():
            columns, extras, index = (
                subset(columns, complete),
                subset(extras, complete),
                index[complete],
            )
        if len(index):
            query = Query.of(*design.points(columns, index))
            offset = sum((v.numbers(columns, index) for v in offsets), start=query.offset)
        else:
            empty = Points.of(np.empty((0, len(design.covariates))))
            query = Query.of(empty, empty)
            offset = query.offset
        return with_extras(
            query._replace(index=frame.index, complete=complete, offset=offset), extras
        )


def with_extras(query: Query, extras: dict[str, Array]) -> Query:
    offset = query.offset + extras["offset"] if "offset" in extras else query.offset
    if "exposure" in extras:
        offset = offset + np.log(np.maximum(extras["exposure"], 1e-300))
    return query._replace(offset=offset, weight=extras.get("weights", query.weight))


def with_keywords(query: Query, given: dict[str, Any]) -> Query:
    """The fit's own rows or a grid, with offset= and exposure= replacing what they had."""
    frame = pd.DataFrame(index=query.index)
    if given.keys() - {"weights"}:
        query = query._replace(offset=constant(0.0, len(frame)))
    return with_extras(query, {name: _extra(name, value, frame) for name, value in given.items()})


def wrap(x: Array, periods: tuple[float | None, ...]) -> Array:
    """Cyclic covariates within one cycle, so that equal phases are ties."""
    if not any(periods):
        return x
    return np.column_stack([c % p % p if p else c for c, p in zip(x.T, periods)])
