"""Fits can be set side by side only if they are of the same rows and the same response."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import LocalBayesError
from ..results.residuals import RowFit
from ..results.results import Results


def rows_of(result: Results) -> RowFit:
    if result._rows is None:
        result._intake.refuse("compare() or anova()")
    return result._rows


def _values(result: Results) -> Array:
    """The responses, with labels as the user wrote them."""
    rows = rows_of(result)
    labels = rows.fit.family.levels or result._intake.reader.coding
    y = rows.table.response
    return np.array(labels, dtype=object)[y.astype(int)] if labels else y


def _responses(first: Results, other: Results) -> list[Array]:
    """Of the two fits. Categories are numbered alike, in whatever order each has its levels."""
    both = [rows_of(result) for result in (first, other)]
    if not any(rows.fit.family.labelled for rows in both):
        return [_told(rows, rows.table.response, rows.fit.family.trials) for rows in both]
    codes = pd.factorize(np.concatenate([_values(first), _values(other)]))[0]
    return [_told(rows, own, True) for rows, own in zip(both, np.split(codes, 2))]


def _told(rows: RowFit, response: Array, trials: bool) -> Array:
    """All that each row says of its response: for Cox its times, and for a share its trials."""
    table = rows.table
    parts = [response, table.rows.time, table.rows.entry]
    if trials:
        parts.append(table.query.weight if table.trials is None else table.trials)
    return np.column_stack([part for part in parts if part is not None])


def _same(first: Array, second: Array) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-9, atol=0)


def _order(names: str, first: Results, other: Results) -> Array:
    """Where each of the first fit's rows lies among the other's."""
    a, b = (rows_of(result).table for result in (first, other))
    remedy = (
        "Fit both to one table, after dropping the rows in which any column of either formula is "
        "missing."
    )
    if (first.nobs, len(a.response)) != (other.nobs, len(b.response)):
        raise LocalBayesError(
            f"{names} were fitted to different rows: {first.nobs:,} and {other.nobs:,} of them. "
            + remedy
        )
    labels, order = a.query.index, np.arange(len(a.response))
    found = b.query.index.get_indexer(labels) if b.query.index.is_unique else order
    own, others = _responses(first, other)
    for tried in (order, found)[: 1 + (found >= 0).all()]:
        if _same(own, others[tried]):
            if _same(a.rows.count, b.rows.count[tried]):
                return tried
            raise LocalBayesError(f"{names} have different freq_weights, so their rows differ.")
    responses = [str(result.spec.response) for result in (first, other)]
    if responses[0] == responses[1] and (found < 0).any():
        raise LocalBayesError(f"{names} were fitted to different rows. {remedy}")
    what = " and ".join(responses) if len(set(responses)) > 1 else f"two sets of {responses[0]}"
    raise LocalBayesError(
        f"{names} have different responses: {what}. Fit both to one column, on one scale."
    )


def matched(results: Mapping[Any, Any]) -> list[Array]:
    """For each fit, the order of its rows that is the first's."""
    for name, result in results.items():
        if not isinstance(result, Results):
            raise LocalBayesError(
                f"Each model must be the result of localbayes.fit; {name!r} is of the type "
                f"{type(result).__name__}."
            )
    name, first = next(iter(results.items()))
    return [_order(f"{name!r} and {own!r}", first, other) for own, other in results.items()]
