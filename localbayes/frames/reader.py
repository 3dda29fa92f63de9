"""From a table to usable rows: missing values, weights, offsets and exposure."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array, constant
from ..errors import LocalBayesError, check_choice, listing
from ..families.base import Family
from ..families.multi.zeros import WithZeros
from ..records import Points, Rows
from ..windows.axes import wrap
from .columns import Columns, as_factor, read_again, read_column, subset
from .design import Design
from .response import Coding, read_response
from .tables import (
    as_frame,
    by_position,
    column,
    is_table,
    label_for,
    labels_of,
    refuse_rows,
    row_label,
    select,
)

_LEAST = {
    "weights": "Weights cannot be negative.",
    "freq_weights": "Frequency weights cannot be negative.",
    "exposure": "Exposure cannot be negative.",
}
# Of new rows' response: all of it, or the trials of a cbind(...) if its columns are there.
Wanted = Literal["response", "trials"] | None


class Query(NamedTuple):
    """Rows to predict at. All but `index` and `complete` cover the complete rows only."""

    index: pd.Index
    complete: Array
    points: Points
    offset: Array  # on the link scale, exposure included
    weight: Array  # precision weights
    shifts: tuple[Any, Any, Any] = (0.0, 0.0, 0.0)  # the offset's parts: see `with_extras`
    trials: Array | None = None  # of a cbind(...) response, where that was read
    columns: Columns | None = None  # from which the points were read, if they are a table's
    times: tuple[Array, Array] | None = None  # as `Rows.clock` and `Rows.series`
    response: Array | None = None  # as `Table.response`, where that was read

    @classmethod
    def of(cls, points: Points, index: pd.Index | None = None) -> Query:
        size = len(points)
        index = pd.RangeIndex(size) if index is None else index
        shifts = 0.0 if points.offsets is None else points.offsets.sum(axis=1), 0.0, 0.0
        offset, weight = _added(shifts, size), constant(1.0, size)
        return cls(index, constant(True, size), points, offset, weight, shifts)


class Table(NamedTuple):
    """The rows of a fit, as the engines take them and as the user gave them."""

    rows: Rows
    query: Query
    response: Array  # as the fitted values are: a count, not a rate
    success: Any
    missing: int
    weightless: int
    trials: Array | None = None  # of a cbind(...) response


class Usable(NamedTuple):
    """The rows of a table that are left, and how many were dropped."""

    columns: Columns
    extras: dict[str, Array]
    labels: pd.Index
    positions: Array
    missing: int = 0
    weightless: int = 0

    def without(self, dropped: Array) -> Usable:
        if not dropped.any():
            return self
        keep = np.flatnonzero(~dropped)
        extras = {name: values[keep] for name, values in self.extras.items()}
        return Usable(subset(self.columns, keep), extras, self.labels[keep], self.positions[keep])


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
        values = pd.Series(np.asarray(by_position(given)), index=frame.index)
    label = f"{name} ({given})" if isinstance(given, str) else name
    numbers = read_column(values, given if isinstance(given, str) else name, need_number=True).data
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
    family: Family
    extras: dict[str, Any]  # those of weights, freq_weights, offset and exposure that were given
    missing: str
    coding: Coding = ()

    @classmethod
    def of(cls, design: Design, family: Family, extras: dict[str, Any], missing: Any) -> Reader:
        given = {name: value for name, value in extras.items() if value is not None}
        reader = cls(design, family, given, check_choice("missing", missing, ("drop", "raise")))
        reader.check_extras(given)
        return reader

    def check_extras(self, given: dict[str, Any]) -> None:
        if "exposure" in given and not self.family.exposed:
            raise LocalBayesError(
                f"exposure is for counts and amounts; got family={self.family.name!r}. Use "
                "family='poisson', or offset=."
            )
        if "weights" in given and isinstance(self.family, WithZeros) and self.family.discrete:
            raise LocalBayesError(
                "A count with extra zeros has no precision weight. Use freq_weights to repeat "
                "rows, or exposure= for the time at risk."
            )
        if "offset" in given and self.family.name == "multinomial":
            raise LocalBayesError(
                "An offset would not say which level it favours. Enter it as a term."
            )
        if "weights" in given and "Surv" in self.family.forms:
            raise LocalBayesError(
                "Precision weights have no meaning in a Cox model. Use freq_weights to repeat rows."
            )

    @property
    def names(self) -> list[str]:
        """The columns that a fit reads."""
        named = [given for given in self.extras.values() if isinstance(given, str)]
        return list(dict.fromkeys([*(name for name, _ in self.design.scope.uses.values()), *named]))

    def learn_kinds(self, read: Callable[[str], pd.Series]) -> Columns:
        """Judge each column, once: later rows are read as what it was found to be."""
        scope, columns = self.design.scope, {}
        for alias, (name, role) in scope.uses.items():
            numeric = (name, "number") in scope.uses.values()
            values = read(name)
            found = (
                as_factor(values, name) if role == "factor" else read_column(values, name, numeric)
            )
            columns[alias], scope.kinds[alias] = found, found.kind
        return columns

    def columns(self, frame: pd.DataFrame, aliases: Iterable[str]) -> Columns:
        scope = self.design.scope
        names = {alias: scope.label(alias) for alias in aliases}
        return {a: read_again(column(frame, n), n, scope.kinds[a]) for a, n in names.items()}

    def _incomplete(self, named: list[tuple[str, Array]], index: pd.Index) -> Array:
        gaps = np.zeros(len(index), dtype=bool)
        for name, absent in named:
            if self.missing == "raise" and absent.any():
                raise LocalBayesError(
                    f"Column {name!r} is missing in {row_label(index, np.argmax(absent))}, and "
                    "missing='raise'. Fill it in, or use missing='drop'."
                )
            gaps |= absent
        return gaps

    def _weightless(self, columns: Columns, extras: dict[str, Array], index: pd.Index) -> Array:
        """Rows that carry no information: no weight, no trials, or no exposure."""
        idle = np.zeros(len(index), dtype=bool)
        for name in extras.keys() & _LEAST.keys():
            idle |= extras[name] == 0
        parts = [replace(part, state={}) for part in self.design.response]
        if self.family.trials and len(parts) == 2 and len(index):
            idle |= (parts[0].floats(columns) == 0) & (parts[1].floats(columns) == 0)
        if "exposure" in extras and len(index):
            exposure, seen = extras["exposure"], parts[0].floats(columns) > 0
            problem = "Events need a positive exposure."
            refuse_rows((exposure == 0) & seen, exposure, index, "exposure", problem)
        return idle

    def usable(self, frame: pd.DataFrame, columns: Columns | None = None) -> Usable:
        """The rows that are complete and carry weight. `columns` may have been read already."""
        scope = self.design.scope
        columns = self.columns(frame, scope.uses) if columns is None else columns
        extras = {name: _extra(name, given, frame) for name, given in self.extras.items()}
        named = [(scope.label(alias), values.missing) for alias, values in columns.items()]
        named += [(name, np.isnan(values)) for name, values in extras.items()]
        gaps = self._incomplete(named, frame.index)
        rows = Usable(columns, extras, frame.index, np.arange(len(frame))).without(gaps)
        idle = self._weightless(rows.columns, rows.extras, rows.labels)
        return rows.without(idle)._replace(missing=int(gaps.sum()), weightless=int(idle.sum()))

    def table(self, usable: Usable) -> Table:
        columns, extras, index, _, missing, idle = usable
        design, size = self.design, len(index)
        response = read_response(
            self.family,
            design.response,
            columns,
            index,
            extras.get("weights"),
            self.family.levels or None,
        )
        if response.success is not None:
            self.coding = response.failure, response.success
        points = design.points(columns, index)
        query = with_extras(Query.of(points, index), extras)._replace(response=response.y)
        query, y = query._replace(trials=response.trials, columns=columns), response.y
        weight = query.weight if response.trials is None else query.weight * response.trials
        offset = query.offset
        if (
            "exposure" in extras and self.family.counts
        ):  # the engines take it as a weight on the rate
            y, weight = y / extras["exposure"], weight * extras["exposure"]
            offset = _added(query.shifts[:2], size)
        count = extras.get("freq_weights", constant(1.0, size))
        wrapped = replace(points, x=wrap(points.x, design.periods))
        rows = Rows(wrapped, y, weight, count, offset, time=response.time, entry=response.entry)
        if design.serial is not None:
            clock, series = design.serial.read(columns, index)
            rows = replace(rows, clock=clock, series=series)
            query = query._replace(times=(clock, series))
        if design.cluster is not None:
            rows = replace(rows, cluster=design.cluster.codes(columns, size))
        if design.strata is not None:
            rows = replace(rows, strata=design.strata.codes(columns, size))
        return Table(rows, query, response.y, response.success, missing, idle, response.trials)

    def query(
        self,
        new: Any,
        given: dict[str, Any],
        needed: list[str] | None = None,
        timed: bool = False,
        wanted: Wanted = None,
    ) -> Query:
        """New rows. An incomplete one is kept in `index`, and later answered with NaN.

        Only the `needed` aliases are read, if some are named. If `timed`, ar(...) reads its own.
        """
        design, scope = self.design, self.design.scope
        aliases = list(design.predictors if needed is None else needed)
        serial = design.serial if timed else None
        aliases += serial.time.aliases if serial else []
        response = [alias for part in design.response for alias in part.aliases]
        aliases += response * (wanted == "response")
        frame = _new_table(new, list(dict.fromkeys(map(scope.label, aliases))))
        labels = labels_of(frame)

        def present(name: Any) -> bool:
            return isinstance(name, str) and label_for(name, labels) is not None

        def supplied(part: Any) -> bool:
            return all(present(scope.label(alias)) for alias in part.aliases)

        held = all(map(supplied, design.response))
        if wanted == "response" and not held:
            raise LocalBayesError(
                "The new data must hold the response, but lack "
                f"{listing([n for n in map(scope.label, response) if not present(n)])}. Add it, "
                "or use quantiles()."
            )
        counted = bool(wanted) and held and len(design.response) == 2 and "weights" not in given
        observed = counted or wanted == "response"
        aliases += response * counted
        offsets = list(filter(supplied, design.offsets))
        effects = [effect for effect in design.random if supplied(effect.members)]
        slopes = [v for effect in effects for v in effect.slopes]
        slopes += filter(supplied, design.slopes.variables)
        aliases += [alias for variable in (*offsets, *slopes) for alias in variable.aliases]
        members = [a for effect in effects for a in effect.members.aliases]
        members = [a for a in members + (serial.aliases if serial else []) if a not in aliases]
        given = {k: v for k, v in self.extras.items() if k != "freq_weights" and present(v)} | given
        names = [
            *map(scope.label, aliases + members),
            *(v for v in given.values() if isinstance(v, str)),
        ]
        frame = select(frame, names or labels[:1], "The new data")  # a constant needs only rows
        columns = self.columns(frame, aliases)
        extras = {name: _extra(name, value, frame) for name, value in given.items()}
        absent = [*(c.missing for c in columns.values()), *map(np.isnan, extras.values())]
        gaps = np.any([constant(False, len(frame)), *absent], axis=0)
        for alias in members:  # a new or missing level is no fault: it gets the population's curve
            values, name = column(frame, scope.label(alias)), scope.label(alias)
            factor = scope.kinds[alias].name == "factor"
            columns[alias] = (
                as_factor(values, name) if factor else self.columns(frame, [alias])[alias]
            )
        rows = Usable(columns, extras, frame.index, gaps).without(gaps)
        if observed:  # as in the fit, a row without weight or trials is not an observation
            gaps[~gaps] = idle = self._weightless(rows.columns, rows.extras, rows.labels)
            rows = rows.without(idle)
        columns, extras, index, *_ = rows
        if len(index):
            for variable in (*design.variables, *offsets):
                if set(variable.aliases) <= columns.keys():
                    variable.check(columns)
            query = Query.of(design.points(columns, index))._replace(columns=columns)
            query = query._replace(times=serial.read(columns, index)) if serial else query
        else:
            query = Query.of(Points.of(np.empty((0, len(design.covariates)))))
        query = with_extras(query, extras)._replace(index=frame.index, complete=~gaps)
        if observed and len(index):
            self.check_response(columns)
            weights = extras.get("weights")
            coding = self.family.levels or self.coding
            read = read_response(self.family, design.response, columns, index, weights, coding)
            query = query._replace(response=read.y, trials=read.trials if counted else None)
        return query

    def check_response(self, columns: Columns) -> None:
        """A fit's response may depend on the other rows, as y - y.mean() does. A new one cannot."""
        for part in self.design.response:
            part.raw(columns, strict=True)
            part.check(columns)

    def strata(self, new: Any) -> Array:
        """The stratum of each new row, or -1 where that is missing."""
        strata, label = self.design.strata, self.design.scope.label
        assert strata is not None
        names = list(map(label, strata.aliases))
        frame = _new_table(new, list(dict.fromkeys([*map(label, self.design.predictors), *names])))
        frame = select(frame, names, "The new data")
        columns = self.columns(frame, strata.aliases)
        codes = strata.codes(columns, len(frame))
        unseen = (codes < 0) & ~np.any([c.missing for c in columns.values()], axis=0)
        if unseen.any():
            raise LocalBayesError(
                f"The fit has no baseline hazard for the {strata.name} of "
                f"{row_label(frame.index, np.argmax(unseen))}. Its strata are "
                f"{listing(strata.index)}."
            )
        return codes


def _new_table(new: Any, needed: list[str]) -> Any:
    """A table; a Series that is one row of a table; or the values of the only column needed."""
    if is_table(new) or new is None or np.ndim(new) > 1:
        return as_frame(new, "new")
    if isinstance(new, pd.Series) and any(label_for(n, new.index) is not None for n in needed):
        return new.to_frame().T
    if len(needed) > 1:
        raise LocalBayesError(f"new must be a table with the columns {listing(needed)}.")
    return pd.Series(by_position(new)).to_frame(needed[0] if needed else "")


def _added(shifts: tuple[Any, ...], size: int) -> Array:
    total: Any = sum(shifts)
    return total if np.ndim(total) else constant(0.0, size)


def with_extras(query: Query, extras: dict[str, Array]) -> Query:
    """The offset is the formula's, plus offset=, plus the log of exposure=."""
    formula, offset, exposure = query.shifts
    if "exposure" in extras:
        exposure = np.log(np.maximum(extras["exposure"], 1e-300))
    shifts = formula, extras.get("offset", offset), exposure
    weight = extras.get("weights", query.weight)
    trials = None if "weights" in extras else query.trials
    offset = _added(shifts, len(weight))
    if query.points.others is not None:
        shift = _added(shifts[1:], len(weight))
        query = query._replace(points=replace(query.points, shift=shift, weight=weight))
    return query._replace(offset=offset, weight=weight, shifts=shifts, trials=trials)


def with_keywords(query: Query, given: dict[str, Any]) -> Query:
    """The fit's own rows or a grid, with offset= and exposure= each replacing its namesake."""
    frame = pd.DataFrame(index=query.index)
    return with_extras(query, {name: _extra(name, value, frame) for name, value in given.items()})
