"""The first look at a Dask table: its columns' kinds, its covariates' spread, and a sample."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array, evenly
from ..batches import added
from ..errors import LocalBayesError
from ..progress import watch
from ..windows.axes import TABLE, Axis, table_ranks
from .cells import ENOUGH, witnesses
from .columns import Column, subset
from .matrices import Matrix
from .partitions import marks_of, refuse, table_of, tasks
from .reader import Reader, Usable
from .tables import column, select

SAMPLE = 100_000  # rows from which levels and a start's bases are learnt

_OF_A_LEVEL = 32  # rows of each level from each partition, unless the levels are very many
_LISTED = 4096  # distinct values of a covariate that any partition may report
_TRIAL = 200  # rows that show whether an expression makes levels


class Survey(NamedTuple):
    axes: list[Axis]
    sample: pd.DataFrame  # usable rows, among them each level and each covariate's ends
    repeats: Array  # how many rows each of those stands for
    marks: Array
    missing: int
    weightless: int
    rows: int = 0
    n: float = 0.0
    total: float = 0.0  # of the response
    totals: dict[str, float] | None = None  # of each column of numbers


def _joined(parts: Any) -> Any:
    """As Dask would join them, which unites categories."""
    from dask.dataframe.dispatch import concat

    return concat([part for part in parts if len(part)] or [parts[0]])


def _witnesses(names: list[str], frame: pd.DataFrame) -> list[pd.Series]:
    return [witnesses(column(frame, name), name) for name in names]


def learn_kinds(reader: Reader, frame: Any) -> None:
    """From the schema, but for text and categories, which take a pass of their own."""
    scope, empty = reader.design.scope, select(frame, reader.names)._meta
    found = {name: column(empty, name) for name, _ in scope.uses.values()}
    if names := [name for name, values in found.items() if values.dtype.kind not in "fiubMm"]:
        parts = watch(tasks(frame, names, partial(_witnesses, names)), "Reading text columns")
        found.update(zip(names, map(_joined, zip(*parts))))
    reader.learn_kinds(found.__getitem__)
    made_up = {a: Column(np.ones(1), k) for a, k in scope.kinds.items() if k.name != "factor"}
    for covariate in (
        c for design in reader.design.every for c in design.covariates
    ):  # a period must know whether it has dates
        with suppress(LocalBayesError):
            covariate.learnt = replace(covariate, state={}).column(made_up).kind


def check_rows(reader: Reader, usable: Usable) -> None:
    """A partition is read alone, so no variable may depend on other rows, or remember them."""
    design = reader.design
    for variable in (
        *design.response,
        *design.offsets,
        *(v for own in design.every for v in (*own.covariates, *own.factors)),
        *(v for own in design.every if own.by for v in own.by.variables),
    ):
        trial = replace(variable, state={})
        trial.column(usable.columns)  # any other fault is reported as it is in memory
        with suppress(LocalBayesError):
            trial.learn(usable.columns)
            if not trial.state:
                continue
        refuse(f"{variable.name}, which depends on the other rows")


def _bare(reader: Reader) -> Reader:
    """One that reads only what needs no learning: the response, covariates and offsets."""
    return replace(
        reader,
        design=replace(reader.design, start=None, terms=None, by=None, factors=[], others=None),
    )


def _factors(reader: Reader, usable: Usable) -> Iterator[Array]:
    """The codes of each column of labels, and of each expression that makes levels."""
    design, columns = reader.design, usable.columns
    yield from (values.data.codes for values in columns.values() if values.kind.name == "factor")
    variables = [variable for own in design.every if own.by for variable in own.by.variables]
    for matrix in (*(own.terms for own in design.every), design.start):
        variables += matrix.parsed()[1] if isinstance(matrix, Matrix) else []
    few = subset(columns, evenly(len(usable.labels), _TRIAL))
    for variable in (variable for variable in variables if not variable.plain):
        with suppress(LocalBayesError):  # it is reported when the sample is read
            if replace(variable, state={}).column(few).kind.name == "factor":
                yield replace(variable, state={}).column(columns).data.codes


def _sampled(
    reader: Reader, usable: Usable, x: Array, count: Array, size: int
) -> tuple[Array, Array]:
    """Rows evenly spaced along any first covariate, and how many each stands for.

    With them come each column's ends, and some rows of each level.
    """
    order = np.argsort(x[:, 0]) if x.shape[1] else np.arange(len(x))
    kept = np.zeros(len(x), dtype=bool)
    kept[order[np.linspace(0, len(x) - 1, min(size, len(x))).round().astype(int)]] = True
    numbers = [values.data for values in usable.columns.values() if values.kind.name != "factor"]
    for values in (*x.T, *numbers):
        kept[[values.argmin(), values.argmax()]] = True
    for codes in _factors(reader, usable):
        sizes = np.bincount(codes + 1 if codes.min() < 0 else codes)
        levels, each = np.argsort(codes, kind="stable"), min(_OF_A_LEVEL, size // len(sizes) + 1)
        first, sizes = (values[sizes > 0][:ENOUGH] for values in (np.cumsum(sizes) - sizes, sizes))
        kept[levels[first[:, None] + np.arange(each) * sizes[:, None] // each]] = True
    places = np.flatnonzero(kept[order])
    return usable.positions[order[places]], np.add.reduceat(count[order], places)


def _survey(reader: Reader, size: int, frame: pd.DataFrame) -> Survey:
    usable = reader.usable(frame)
    common = marks_of(frame, reader.names), usable.missing, usable.weightless
    if not len(usable.labels):
        return Survey([], frame.iloc[:0], np.zeros(0), *common)
    check_rows(reader, usable)
    table = table_of(_bare(reader), usable)
    rows = reader.family.absorb(table.rows)
    covariates = zip(rows.points.x.T, reader.design.periods)
    axes = [_listed(x, period, max(size, _LISTED)) for x, period in covariates]
    kept, repeats = _sampled(reader, usable, table.query.points.x, rows.count, size)
    numbers = {a: c.data for a, c in usable.columns.items() if c.kind.name != "factor"}
    with np.errstate(invalid="ignore"):  # infinities are refused where they are used
        totals = {alias: float(np.sum(rows.count * data)) for alias, data in numbers.items()}
    sums = len(rows.y), float(rows.count.sum()), float(rows.y.sum())
    return Survey(axes, frame.iloc[kept], repeats, *common, *sums)._replace(totals=totals)


def _listed(x: Array, period: float | None, most: int) -> Axis:
    """With all its values if they are few, so that the whole table's axis is that in memory."""
    axis = Axis.of(x, period)
    if not len(axis.values) < axis.distinct <= most:
        return axis
    values = np.unique(x)
    return Axis(values, np.linspace(0, 1, len(values)), len(values), period)


def merged(axes: list[Axis]) -> Axis:
    """The union where every partition listed all its values, else the mixture of their tables."""
    values, period = np.unique(np.concatenate([axis.values for axis in axes])), axes[0].period
    if all(axis.distinct == len(axis.values) for axis in axes):
        return Axis.of(values, period)
    distinct = sum(axis.distinct for axis in axes)
    thinned = values[
        np.union1d(
            table_ranks(len(values)), np.arange(0, len(values), len(values) // (8 * TABLE) + 1)
        )
    ]
    rank = np.sum(
        [a.distinct * np.interp(thinned, a.values, a.shares, left=0) for a in axes], axis=0
    )
    return Axis(thinned, (rank - rank[0]) / (rank[-1] - rank[0]), distinct, period)


def take_survey(frame: Any, reader: Reader) -> Survey:
    work = partial(_survey, reader, max(SAMPLE // frame.npartitions, 32))
    surveys = watch(tasks(frame, reader.names, work), "Surveying partitions")
    tables, samples, counts, *sums = zip(*surveys)
    running = np.cumsum(np.concatenate([[0], *counts]))
    running *= min(1, 2 * SAMPLE / max(running[-1], 1))
    repeats = np.maximum(np.diff(running.round()), 1)
    axes = [merged(list(axes)) for axes in zip(*filter(None, tables))]
    totals: list[Any] = [reduce(added, part) for part in sums]
    return Survey(axes, _joined(samples), repeats, *totals)
