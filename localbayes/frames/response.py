"""The left side of a formula, read and checked for each family."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import limits
from ..arrays import Array
from ..errors import LocalBayesError, listing, warn
from ..families import FAMILIES
from ..families.base import Family, fractional
from ..families.multi.categories import Categories
from ..families.multi.zeros import WithZeros
from .columns import Columns, recode, used_levels
from .tables import refuse_rows
from .variables import INFINITE, Variable

Coding = tuple[Any, ...]  # a response's levels in order, unless they are a binomial's 0 and 1


class Response(NamedTuple):
    y: Array  # a value, a count, a proportion or an event indicator
    trials: Array | None = None
    time: Array | None = None
    success: Any = None  # the level that counts as a success, where there was a choice
    entry: Array | None = None
    failure: Any = None  # the other level


def check_form(kind: str, family: Family) -> None:
    if kind in family.forms:
        return
    if kind == "plain":
        raise LocalBayesError(f"family={family.name!r} needs the response Surv(time, event).")
    wanted = " or ".join(repr(name) for name, other in FAMILIES.items() if kind in other.forms)
    raise LocalBayesError(
        f"A {kind}(...) response needs family={wanted}; got family={family.name!r}."
    )


def _counts(variable: Variable, columns: Columns, index: pd.Index, remedy: str = "") -> Array:
    values = variable.numbers(columns, index)
    refuse_rows(values < 0, values, index, variable.name, f"Counts cannot be negative.{remedy}")
    return values


def _two_levels(variable: Variable, columns: Columns, index: pd.Index) -> Response:
    column = variable.column(columns)
    if column.kind.name == "factor":
        refuse_rows(column.missing, np.full(len(index), np.nan), index, variable.name, INFINITE)
        labels = column.data.remove_unused_categories()
        if len(labels.categories) != 2:
            raise LocalBayesError(
                f"A binomial response needs two levels, but {variable.name} has "
                f"{listing(labels.categories)}. Name the success, as in "
                f"({variable.name} == {labels.categories[-1]!r}) ~ local(x)."
            )
        failure, success = labels.categories
        return Response(labels.codes.astype(float), success=success, failure=failure)
    y = variable.numbers(columns, index)
    low, high = y.min(), y.max()
    if (
        (low < 0 or high > 1)
        and low < high
        and np.isin(y, (low, high)).all()
        and not fractional(y).any()
    ):
        return Response((y == high) * 1.0, success=int(high), failure=int(low))
    return Response(y)


def _as_coded(variable: Variable, columns: Columns, index: pd.Index, coding: Coding) -> Array:
    column = variable.column(columns)
    if column.kind.name == "factor":
        refuse_rows(column.missing, np.full(len(index), np.nan), index, variable.name, INFINITE)
        return recode(column.data, coding, variable.name).codes.astype(float)
    y = variable.numbers(columns, index)
    problem = f"In the fit its values are {listing(coding)}."
    refuse_rows(~np.isin(y, coding), y, index, variable.name, problem)
    return np.searchsorted(coding, y) * 1.0


def _refuse_dates(variable: Variable) -> None:
    if variable.kind.name == "date":
        raise LocalBayesError(
            f"The response {variable.name} holds dates. Use the time since some origin."
        )


def _whole_levels(variable: Variable, columns: Columns, index: pd.Index) -> tuple[Coding, Coding]:
    """The values that it takes, and those that it skips in its even steps."""
    y = variable.numbers(columns, index)
    problem = "A category is a label or a whole number. To make some, use pandas.cut."
    refuse_rows(y != np.round(y), y, index, variable.name, problem)
    values = list(map(int, np.unique(y)))
    if variable.column(columns).kind.held == "bool":
        return tuple(map(bool, values)), ()
    steps = range(values[0], values[-1], math.gcd(*np.diff(values).tolist()) or 1)
    skipped = [v for v in steps if v not in values] if len(steps) < 2 * len(values) <= 200 else []
    return tuple(values), tuple(skipped)


def with_levels(family: Family, variable: Variable, columns: Columns, index: pd.Index) -> Family:
    """A family of categories, with those that some rows have."""
    column, name, ordered = variable.column(columns), variable.name, family.name == "ordinal"
    _refuse_dates(variable)
    if column.kind.name != "factor":
        levels, empty = _whole_levels(variable, columns, index)
        empty *= ordered
    elif ordered and column.kind.held != "ordered":
        raise LocalBayesError(
            f"The levels of {name} have no order, and family='ordinal' needs one. Give it by "
            "pandas.Categorical(values, categories=[lowest, ...], ordered=True), or use "
            "family='multinomial'."
        )
    else:
        levels = used_levels(column.data)
        empty = tuple(v for v in column.data.categories if v not in levels)
    if not 2 <= len(levels) <= limits.CATEGORIES:
        remedy = "Merge some, or use a family for numbers." if levels[1:] else "Use more rows."
        raise LocalBayesError(
            f"family={family.name!r} needs from 2 to {limits.CATEGORIES} levels, and in the usable "
            f"rows {name} has {len(levels):,}: {listing(levels)}. {remedy}"
        )
    if empty:
        warn(
            f"No usable row has {name} = {listing(empty)}. An empty level is left out, and gets no "
            "probability. To allow for it, merge it with another."
        )
    assert isinstance(family, Categories)
    return replace(family, levels=levels)


def check_zeros(family: Family, variable: Variable, y: Array) -> None:
    if isinstance(family, WithZeros) and (y.all() or not y.any()):
        remedy = "Leave zero= out." if y.all() else "Use more rows."
        raise LocalBayesError(
            f"zero= needs zeros and other values, but {variable.name} has "
            f"{'no' if y.all() else 'nothing but'} zeros in the usable rows. {remedy}"
        )


def _times(parts: list[Variable], columns: Columns, index: pd.Index) -> list[Array]:
    """The times of exit, after those of entry if there are any."""
    times = []
    for part in parts:
        if part.kind.name == "date":
            raise LocalBayesError(
                f"{part.name} holds dates. Surv(...) needs the time since each row's entry, or "
                "since some other origin."
            )
        times.append(time := part.numbers(columns, index))
        refuse_rows(time < 0, time, index, part.name, "Survival times cannot be negative.")
    if len(parts) == 2:
        if parts[0].kind.timed != parts[1].kind.timed:
            raise LocalBayesError(
                f"Of {parts[0].name} and {parts[1].name}, one holds durations and the other plain "
                "numbers. Give both in the same way."
            )
        problem = (
            f"In Surv(entry, exit, event) a row leaves after it enters, so this must exceed "
            f"{parts[0].name}. Drop rows that were never at risk."
        )
        refuse_rows(times[1] <= times[0], times[1], index, parts[1].name, problem)
    return times


def _survival(parts: list[Variable], columns: Columns, index: pd.Index) -> Response:
    *entry, time = _times(parts[:-1], columns, index)
    event = parts[-1].numbers(columns, index)
    if event.max() == 2 and event.min() >= 1:  # R's other coding
        event = event - 1
    refuse_rows(
        ~np.isin(event, (0, 1)), event, index, parts[-1].name, "An event is 1 and censoring is 0."
    )
    if not event.any():
        raise LocalBayesError(
            f"{parts[-1].name} shows no events among the {len(event):,} usable rows."
        )
    return Response(event, time=time, entry=entry[0] if entry else None)


def read_response(
    family: Family,
    parts: list[Variable],
    columns: Columns,
    index: pd.Index,
    weights: Array | None,
    coding: Coding | None = None,
) -> Response:
    """New rows are read by the fit's `coding`. Without one, the rows tell their own."""
    first = parts[0]
    if "Surv" in family.forms:
        return _survival(parts, columns, index)
    _refuse_dates(first)
    if len(parts) == 2:
        remedy = " Successes cannot exceed the trials."
        wins, losses = _counts(first, columns, index), _counts(parts[1], columns, index, remedy)
        for part, values in zip(parts, (wins, losses)):
            refuse_rows(
                fractional(values), values, index, part.name, "cbind(...) takes whole counts."
            )
        return Response(wins / np.maximum(wins + losses, 1), trials=wins + losses)
    if family.trials and coding is None:
        response = _two_levels(first, columns, index)
    elif coding:
        response = Response(_as_coded(first, columns, index, coding))
    else:
        response = Response(first.numbers(columns, index))
    for bad, problem in family.faults(response.y, weights):
        refuse_rows(bad, response.y, index, first.name, problem)
    return response
