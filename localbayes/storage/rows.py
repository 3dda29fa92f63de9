"""The rows of a fit; or in their place an outline, from which grids and plots get their ranges."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array, constant, weighted_quantile
from ..errors import LocalBayesError
from ..frames.columns import Column, Columns, subset
from ..frames.design import Design
from ..frames.intake import Intake
from ..frames.reader import Query, Reader, Table, Usable, with_extras
from ..records import Points, Rows
from .tables import Labels, StoredColumn, index_of, levels_of, restored, stored

_ROWS_A_CELL = 10  # on average, for each combination of levels to have ranges of its own
_TELLING = 3  # the ends of fewer rows are those rows, so such a cell gets the whole column's


class StoredRows(NamedTuple):
    of: str  # 'table', 'sample' or 'outline'
    columns: list[StoredColumn]
    extras: dict[str, Array]
    index: list[Labels]  # type: ignore[assignment]
    missing: int
    weightless: int


def _extras(reader: Reader, table: Table) -> dict[str, Array]:
    query = table.query
    found = {
        "weights": query.weight,
        "freq_weights": table.rows.count,
        "offset": query.shifts[1],
        "exposure": np.exp(query.shifts[2]),
    }
    return {name: found[name] for name in reader.extras}


def all_rows(intake: Intake) -> StoredRows:
    table = intake.table or intake.sample
    assert table is not None and table.query.columns is not None
    columns, extras = (
        stored(intake.design.scope, table.query.columns),
        _extras(intake.reader, table),
    )
    given = columns, extras, levels_of(table.query.index), intake.missing, intake.weightless
    return StoredRows("table" if intake.table else "sample", *given)


def _cells(labels: Columns, group: Array) -> Array:
    """The by= groups, crossed with the factors if that leaves many rows in each."""
    crossed = np.column_stack([group, *(column.data.codes for column in labels.values())])
    cell = pd.DataFrame(crossed).groupby(list(range(crossed.shape[1]))).ngroup().to_numpy()
    many = (cell.max() + 1) * _ROWS_A_CELL <= len(cell) and cell.max() < 200
    return cell if many else np.unique(group, return_inverse=True)[1]


def _outline(design: Design, table: Table) -> tuple[Columns, Array]:
    """Made-up rows, and their counts: only two have any, which hold the columns' middle values.

    The others hold each column's ends in each cell, and each level of each factor.
    """
    assert table.query.columns is not None
    offsets = (alias for variable in design.offsets for alias in variable.aliases)
    read = *design.predictors, *design.slopes.aliases, *offsets
    columns, count = {alias: table.query.columns[alias] for alias in read}, table.rows.count
    labels = {alias: own for alias, own in columns.items() if own.kind.name == "factor"}
    cell = _cells(labels, table.query.points.group)
    codes = cell, *(own.data.codes for own in labels.values())
    cells, *levels = (np.unique(own, return_index=True)[1] for own in codes)
    rows = np.concatenate([[0, 0], cells, cells, *levels])
    found = subset(labels, rows)
    for alias, (data, kind, _) in ((a, own) for a, own in columns.items() if a not in labels):
        middles = weighted_quantile(data, count, 0.5), -weighted_quantile(-data, count, 0.5)
        ends = pd.Series(data).groupby(cell).agg(["min", "max"]).to_numpy().T
        ends = np.where(np.bincount(cell) < _TELLING, [[data.min()], [data.max()]], ends)
        found[alias] = Column(np.r_[middles, *ends, ends[0, cell[rows[2 + ends.size :]]]], kind)
    return found, 1.0 * (np.arange(len(rows)) < 2)


def outline(intake: Intake) -> StoredRows:
    table = intake.table or intake.sample
    assert table is not None
    (columns, count), query = _outline(intake.design, table), table.query
    weight = query.weight if query.trials is None else query.weight * query.trials
    weight = constant(float(np.quantile(weight, 0.5, method="lower")), len(count))
    extras, index = {"freq_weights": count, "weights": weight}, pd.RangeIndex(len(count))
    given = stored(intake.design.scope, columns), extras, levels_of(index)
    return StoredRows("outline", *given, intake.missing, intake.weightless)


def _outlined(design: Design, columns: Columns, extras: dict[str, Array], index: pd.Index) -> Table:
    query = with_extras(Query.of(design.points(columns, index), index), extras)
    zeros, count = constant(0.0, len(index)), extras["freq_weights"]
    rows = Rows(query.points, zeros, query.weight, count, zeros)
    return Table(rows, query._replace(columns=columns), zeros, None, 0, 0)


def intake_of(found: StoredRows, reader: Reader, origins: list[tuple[float, ...]]) -> Intake:
    columns, extras = restored(reader.design.scope, found.columns), found.extras
    size = max(len(own) for own in (*(c.data for c in columns.values()), *extras.values()))
    index, table = index_of(found.index, size), None
    if found.of != "outline":
        table = reader.table(Usable(columns, extras, index, np.arange(size)))
    else:
        with suppress(LocalBayesError):  # an expression may have no value at a made-up row
            table = _outlined(reader.design, columns, extras, index)
    own, sample = (table, None) if found.of == "table" else (None, table)
    given = found.missing, found.weightless, origins[0], found.of == "outline", tuple(origins)
    return Intake(reader, own, sample, None, *given)


def _arrays(name: str, record: Points | Rows) -> Iterator[tuple[str, Any]]:
    for field in fields(record):
        if (
            isinstance(own := getattr(record, field.name), np.ndarray)
            and own.ndim
            and own.strides[0]
        ):
            yield f"array {name}.{field.name}", own


def made_again(intake: Intake) -> dict[str, Any]:
    """By name, what a reader makes of the stored rows, and so need not be stored itself."""
    if (table := intake.table or intake.sample) is None or intake.outlined:
        return {}
    rows, points = table.rows, table.rows.points
    found = {"rows of the table": rows, "points of the table": points}
    found |= dict(_arrays("rows", rows)) | dict(_arrays("points", points))
    others = enumerate(points.others or ())
    return found | {f"points of predictor {k}": own for k, own in others if own is not None}
