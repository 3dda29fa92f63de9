"""Dask tables. Each partition is reduced to sums where it lies; the table is never collected."""

from __future__ import annotations

import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ..arrays import Array
from ..batches import Batch, Batches, Sum, added, remade, split
from ..errors import LocalBayesError
from ..fitting.plan import Job
from ..fitting.pool import Pool
from ..progress import watch
from ..records import Rows
from ..terms.smooth import BINS
from .reader import Reader, Table, Usable
from .tables import column, select

_FAN_IN = 4
_ENTRIES = 12_000_000  # of a two-way table: a worker holds several while it adds them up


def check_supported(reader: Reader) -> None:
    design, family = reader.design, reader.family
    unsupported = {
        f"family={family.name!r}": family.tied or family.labelled,
        "more than two covariates in a local term": any(
            len(reading.covariates) > 2 for own in design.every for reading in own.readings
        ),
        "random effects": bool(design.random),
        "ar(...)": design.serial is not None,
        "cluster(...)": design.cluster is not None,
        **{
            f"{name}= as an array (name a column)": not isinstance(v, str)
            for name, v in reader.extras.items()
        },
    }
    for feature in (feature for feature, used in unsupported.items() if used):
        refuse(feature)


def check_streamable(job: Job, pool: Pool) -> None:
    """What a model needs bins for, where its rows cannot be reduced to those."""
    if pool.sample is None:
        return
    family, own = job.family, [plan for plan in job.plans if not plan.automatic]
    more = "beside other terms, an offset or a start in other columns"
    unsupported = {
        f"start(knots(...)) {more}": job.start.kind == "knots",
        f"a named prior {more}": job.prior is not None,
        "a window of your own with a start in other columns": bool(own)
        and job.single
        and not job.start.local,
        f"a window of your own with family={family.name!r} {more}, or with the family's "
        "parameters left to estimate": bool(own) and not (family.pools and family.absorbs),
        "two surfaces, or a surface and by= groups, in one model": _largest_table(job) > _ENTRIES
        and pool.n > _ENTRIES,
    }
    for feature in (feature for feature, used in unsupported.items() if used):
        refuse(feature)


def _largest_table(job: Job) -> float:
    """Roughly, the entries of the table of the two terms with the most cells."""
    sizes = [1.0, 1.0]
    for domain in (plan.domain for plan in job.plans):
        bins = BINS[len(domain.axes)]
        cells = math.prod(min(axis.distinct, bins) for axis in domain.axes)
        sizes += [cells] + [cells * min(domain.groups, 4)] * (domain.groups > 1)
    return math.prod(sorted(sizes)[-2:]) * (len(job.plans) > 1)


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


def _added(first: Any, *others: Any) -> Any:
    """Dask may run a task again, so what it was given is left as it is."""
    return reduce(added, others, deepcopy(first))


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


def _visit(
    reader: Reader,
    changes: tuple[Callable[[Batch], Rows], ...],
    width: int,
    function: Callable[[Batch], Any],
    frame: pd.DataFrame,
) -> Any:
    table, total = read_partition(reader, frame)[0], None
    for batch in split(table.rows, width) if table is not None else ():
        for change in changes:
            batch = remade(change, batch)
        total = added(total, function(batch))
    return total


@dataclass(frozen=True)
class DaskBatches(Batches):
    """The partitions are read again at each visit."""

    partitions: Partitions
    sample: Batch
    changes: tuple[Callable[[Batch], Rows], ...] = ()

    def total(self, function: Callable[[Batch], Sum]) -> Sum:
        reader = self.partitions.reader
        parts = (part for own in reader.design.every for part in (own.terms, own.start))
        width = sum(len(part.names) for part in parts if part)
        return self.partitions.total(partial(_visit, reader, self.changes, width, function))

    def mapped(self, function: Callable[[Batch], Rows]) -> DaskBatches:
        return DaskBatches(
            self.partitions, remade(function, self.sample), (*self.changes, function)
        )
