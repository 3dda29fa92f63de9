"""Dask tables. Each partition is reduced to sums where it lies; the table is never collected."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import LocalBayesError
from ..families import FAMILIES
from ..progress import watch
from ..windows.axes import TABLE, Axis, table_ranks
from ..windows.bins import Grid
from .reader import Reader, Table
from .tables import label_for

_FAN_IN = 8


class Survey(NamedTuple):
    """What the first pass learns of a partition."""

    axes: list[Axis]
    rows: int
    n: float
    total: float  # of the response
    missing: int
    weightless: int


def check_supported(reader: Reader) -> None:
    design = reader.design
    unsupported = {
        f"family={reader.family!r}": reader.family in ("student", "cox"),
        "more than two local covariates": len(design.covariates) > 2,
        "by=": design.by is not None,
        "global terms": design.terms is not None,
        "an offset with family='binomial'": reader.family == "binomial"
        and ("offset" in reader.extras or design.offsets),
        "a start that reads columns other than the local covariates": design.start is not None
        and not design.columns_of(design.start.aliases)
        <= {c.name for c in design.covariates if c.plain},
        **{
            f"{name}= as an array (name a column)": not isinstance(v, str)
            for name, v in reader.extras.items()
        },
    }
    for feature, used in unsupported.items():
        if used:
            refuse(feature)


def refuse(feature: str) -> NoReturn:
    raise LocalBayesError(
        f"Not supported for a Dask table: {feature}. Do without it, or call .compute() first."
    )


def read_partition(reader: Reader, frame: pd.DataFrame) -> tuple[Table | None, int, int]:
    """The partition's table, if any row is usable, and the numbers missing and weightless."""
    columns, extras, index, missing, idle = reader.usable(frame)
    if not len(index):
        return None, missing, idle
    table = reader.table(columns, extras, index, missing, idle)
    if table.success is not None:
        refuse("a binomial response coded other than 0 and 1")
    return table, missing, idle


def _survey(reader: Reader, frame: pd.DataFrame) -> Survey:
    table, missing, idle = read_partition(reader, frame)
    if table is None:
        return Survey([], 0, 0.0, 0.0, missing, idle)
    rows = FAMILIES[reader.family].absorb(table.rows)
    axes = [Axis.of(x, period) for x, period in zip(rows.points.x.T, reader.design.periods)]
    return Survey(axes, len(rows.y), float(rows.count.sum()), float(rows.y.sum()), missing, idle)


def _sums(reader: Reader, grid: Grid, centre: float, frame: pd.DataFrame) -> Array | float:
    table = read_partition(reader, frame)[0]
    return 0.0 if table is None else grid.sums(FAMILIES[reader.family].absorb(table.rows), centre)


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


def _added(*parts: Any) -> Any:
    return sum(parts)


@dataclass(frozen=True)
class Partitions:
    frame: Any
    reader: Reader  # reads no start: that is evaluated at the bins

    def _tasks(self, function: Callable[[pd.DataFrame], Any]) -> list[Any]:
        from dask import delayed

        names = [name for name, _ in self.reader.design.scope.uses.values()] + list(
            self.reader.extras.values()
        )
        labels = [label_for(name, self.frame.columns) for name in dict.fromkeys(names)]
        needed = self.frame[labels] if None not in labels else self.frame
        task = delayed(function, pure=False)
        return [task(part) for part in needed.to_delayed()]

    def survey(self) -> Survey:
        surveys = watch(self._tasks(partial(_survey, self.reader)), "Surveying partitions")
        tables, *counts = zip(*surveys)
        return Survey(
            [merged(list(axes)) for axes in zip(*filter(None, tables))], *map(sum, counts)
        )

    def total(self, function: Callable[[pd.DataFrame], Any]) -> Any:
        """The sum of a function of the partitions, added up on the workers."""
        from dask import delayed

        tasks = self._tasks(function)
        while len(tasks) > 1:
            tasks = [
                delayed(_added)(*tasks[k : k + _FAN_IN]) for k in range(0, len(tasks), _FAN_IN)
            ]
        return watch(tasks, "Reducing partitions")[0]

    def sums(self, grid: Grid, centre: float) -> Array:
        return self.total(partial(_sums, self.reader, grid, centre))
