"""The left side of a formula, read and checked for each family."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import LocalBayesError, listing
from .columns import Columns
from .tables import refuse_rows
from .variables import INFINITE, Variable


class Response(NamedTuple):
    y: Array  # a value, a count, a proportion or an event indicator
    trials: Array | None = None
    time: Array | None = None
    success: Any = None  # the level that counts as a success, where there was a choice


def check_form(kind: str, family: str) -> None:
    wanted = {"cbind": "binomial", "Surv": "cox"}.get(kind, family)
    if wanted != family:
        raise LocalBayesError(
            f"A {kind}(...) response needs family={wanted!r}; got family={family!r}."
        )
    if family == "cox" and kind != "Surv":
        raise LocalBayesError("family='cox' needs the response Surv(time, event).")


def _fractional(values: Array) -> Array:
    return np.abs(values - np.round(values)) > 1e-6


def _counts(variable: Variable, columns: Columns, index: pd.Index, remedy: str = "") -> Array:
    values = variable.numbers(columns, index)
    refuse_rows(values < 0, values, index, variable.name, f"Counts cannot be negative.{remedy}")
    return values


def _two_levels(variable: Variable, columns: Columns, index: pd.Index, weighted: bool) -> Response:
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
        and not _fractional(y).any()
    ):
        return Response((y == high) * 1.0, success=int(high))
    problem = "A binomial response is 0 or 1; for counts write cbind(successes, failures)."
    refuse_rows((y < 0) | (y > 1), y, index, variable.name, problem)
    if not weighted:
        refuse_rows(
            _fractional(y),
            y,
            index,
            variable.name,
            f"{problem} Proportions need weights=, their trials.",
        )
    return Response(y)


def _survival(parts: list[Variable], columns: Columns, index: pd.Index) -> Response:
    if parts[0].kind.name == "date":
        raise LocalBayesError(
            f"{parts[0].name} holds dates. Surv(...) needs the time since each row's entry."
        )
    time, event = (part.numbers(columns, index) for part in parts)
    refuse_rows(time < 0, time, index, parts[0].name, "Survival times cannot be negative.")
    if event.max() == 2 and event.min() >= 1:  # R's other coding
        event = event - 1
    refuse_rows(
        ~np.isin(event, (0, 1)), event, index, parts[1].name, "An event is 1 and censoring is 0."
    )
    if not event.any():
        raise LocalBayesError(
            f"{parts[1].name} shows no events among the {len(event):,} usable rows."
        )
    return Response(event, time=time)


def read_response(
    family: str, parts: list[Variable], columns: Columns, index: pd.Index, weights: Array | None
) -> Response:
    first = parts[0]
    if family == "cox":
        return _survival(parts, columns, index)
    if first.kind.name == "date":
        raise LocalBayesError(
            f"The response {first.name} holds dates. Use the time since some origin."
        )
    if family == "binomial" and len(parts) == 2:
        remedy = " Successes cannot exceed the trials."
        wins, losses = _counts(first, columns, index), _counts(parts[1], columns, index, remedy)
        for part, values in zip(parts, (wins, losses)):
            refuse_rows(
                _fractional(values), values, index, part.name, "cbind(...) takes whole counts."
            )
        return Response(wins / np.maximum(wins + losses, 1), trials=wins + losses)
    if family == "binomial":
        return _two_levels(first, columns, index, weights is not None)
    if family not in ("poisson", "quasipoisson"):
        return Response(first.numbers(columns, index))
    y = _counts(first, columns, index)
    if family == "poisson":
        bad = _fractional(y) if weights is None else _fractional(y) & _fractional(y * weights)
        problem = (
            "Counts are whole numbers. For rates give the counts and exposure=, "
            "or use family='quasipoisson'."
        )
        refuse_rows(bad, y, index, first.name, problem)
    return Response(y)
