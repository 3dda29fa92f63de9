"""The left side of a formula, read and checked for each family."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import LocalBayesError, listing
from ..families import FAMILIES
from ..families.base import Family, fractional
from .columns import Columns
from .tables import refuse_rows
from .variables import INFINITE, Variable


class Response(NamedTuple):
    y: Array  # a value, a count, a proportion or an event indicator
    trials: Array | None = None
    time: Array | None = None
    success: Any = None  # the level that counts as a success, where there was a choice
    entry: Array | None = None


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
        return Response(labels.codes.astype(float), success=labels.categories[1])
    y = variable.numbers(columns, index)
    low, high = y.min(), y.max()
    if (
        (low < 0 or high > 1)
        and low < high
        and np.isin(y, (low, high)).all()
        and not fractional(y).any()
    ):
        return Response((y == high) * 1.0, success=int(high))
    return Response(y)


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
    family: Family, parts: list[Variable], columns: Columns, index: pd.Index, weights: Array | None
) -> Response:
    first = parts[0]
    if "Surv" in family.forms:
        return _survival(parts, columns, index)
    if first.kind.name == "date":
        raise LocalBayesError(
            f"The response {first.name} holds dates. Use the time since some origin."
        )
    if len(parts) == 2:
        remedy = " Successes cannot exceed the trials."
        wins, losses = _counts(first, columns, index), _counts(parts[1], columns, index, remedy)
        for part, values in zip(parts, (wins, losses)):
            refuse_rows(
                fractional(values), values, index, part.name, "cbind(...) takes whole counts."
            )
        return Response(wins / np.maximum(wins + losses, 1), trials=wins + losses)
    if family.trials:
        response = _two_levels(first, columns, index)
    else:
        response = Response(first.numbers(columns, index))
    for bad, problem in family.faults(response.y, weights):
        refuse_rows(bad, response.y, index, first.name, problem)
    return response
