"""Dask tables. Each partition is reduced to sums where it lies; the table is never collected."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import LocalBayesError
from ..progress import watch
from ..windows.bins import Grid
from .reader import Reader, Table, Usable
from .tables import column, select

_FAN_IN = 8


def check_supported(reader: Reader) -> None:
    design, family = reader.design, reader.family
    unsupported = {
        f"family={family.name!r}": not family.pools,
        "more than two local covariates": len(design.covariates) > 2,
        "a sum of local terms": len(design.readings) > 1,
        "z:local(x)": bool(design.factors),
        "random effects": bool(design.random),
        "ar(...)": design.serial is not None,
        "by=": design.by is not None,
        "global terms": design.terms is not None,
        f"an offset with family={family.name!r}": not family.absorbs
        and (reader.extras.keys() & {"offset", "exposure"} or design.offsets),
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


def table_of(reader: Reader, usable: Usable) -> Table:
    first, *others = reader.design.response
    if reader.family.trials and not others:  # any other coding is told from all the rows
        y = first.column(usable.columns)
        if y.kind.name == "factor" or ((y.data < 0) | (y.data > 1)).any():
            refuse("a binomial response coded other than 0 and 1")
    return reader.table(usable)


def read_partition(reader: Reader, frame: pd.DataFrame) -> tuple[Table | None, int, int]:
    """The partition's table, if any row is usable, and the numbers missing and weightless."""
    usable = reader.usable(frame)
    table = table_of(reader, usable) if len(usable.labels) else None
    return table, usable.missing, usable.weightless


def portable(reader: Reader) -> Reader:
    """A reader for the workers. It reads no start: that is evaluated at the bins."""
    return replace(reader, design=replace(reader.design, start=None))


def tasks(frame: Any, names: list[str], function: Callable[[pd.DataFrame], Any]) -> list[Any]:
    from dask import delayed

    return [delayed(function, pure=False)(part) for part in select(frame, names).to_delayed()]


def marks_of(frame: pd.DataFrame, names: list[str]) -> Array:
    """Sums over the rows, by which to tell that two passes saw the same ones."""
    marks = [float(len(frame))]
    for name in names:
        values = column(frame, name)
        if values.dtype.kind != "f":
            values = pd.util.hash_pandas_object(values, index=False) // 2**40
        numbers = values.to_numpy(float, na_value=np.nan)
        numbers = numbers[np.isfinite(numbers)]
        marks += [np.abs(numbers).sum(), np.maximum(numbers, 0).sum()]
    return np.array(marks)


def _marked(function: Callable[..., Any], names: list[str], frame: pd.DataFrame) -> tuple[Any, Any]:
    return function(frame), marks_of(frame, names)


def _sums(reader: Reader, grid: Grid, centre: float, frame: pd.DataFrame) -> Array | float:
    table = read_partition(reader, frame)[0]
    return 0.0 if table is None else grid.sums(reader.family.absorb(table.rows), centre)


def _added(*parts: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(sum, zip(*parts)))


@dataclass(frozen=True)
class Partitions:
    frame: Any
    reader: Reader
    marks: Array  # as the survey found them

    def total(self, function: Callable[[pd.DataFrame], Any]) -> Any:
        """The sum of a function of the partitions, added up on the workers."""
        from dask import delayed

        names = self.reader.names
        work = tasks(self.frame, names, partial(_marked, function, names))
        while len(work) > 1:
            work = [delayed(_added)(*work[k : k + _FAN_IN]) for k in range(0, len(work), _FAN_IN)]
        total, marks = watch(work, "Reducing partitions")[0]
        if not np.allclose(marks, self.marks, rtol=1e-11, atol=0):
            raise LocalBayesError(
                f"The Dask table changed between passes: it had {self.marks[0]:,.0f} rows, and now "
                f"has {marks[0]:,.0f}{' with other values' * bool(marks[0] == self.marks[0])}. "
                "Seed any sampling, or call .persist() first."
            )
        return total

    def sums(self, grid: Grid, centre: float) -> Array:
        return self.total(partial(_sums, self.reader, grid, centre))
