"""Reading a fit's data, in memory or in partitions, into a `Pool`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import LocalBayesError, warn
from ..families import Family
from ..fitting.pool import Pool, centre_of
from ..windows.axes import Axis
from .columns import lookalikes
from .design import Design
from .partitions import Partitions, check_supported, refuse
from .reader import Reader, Table

FEWEST_ROWS = 3
Periods = Callable[[], "tuple[float | None, ...] | None"]  # callable once column kinds are known


@dataclass(frozen=True)
class Intake:
    reader: Reader
    table: Table | None  # None for a Dask table
    partitions: Partitions | None
    missing: int
    weightless: int
    origin: tuple[float, ...]  # where each covariate's grid begins

    @property
    def design(self) -> Design:
        return self.reader.design


def describe_dropped(missing: int, weightless: int) -> str:
    """Why rows were left out; empty if none were."""
    reasons = ((missing, "with missing values"), (weightless, "of zero weight"))
    return " and ".join(f"{count:,} {why}" for count, why in reasons if count)


def _check_enough(n: float, missing: int, idle: int, terms: int = 0) -> None:
    if n < FEWEST_ROWS + terms:
        dropped = describe_dropped(missing, idle)
        raise LocalBayesError(
            f"The data have {n:,.0f} usable row{'s' * (n != 1)}"
            + (f" after dropping {dropped}" if dropped else "")
            + f", and this fit needs at least {FEWEST_ROWS + terms}."
        )


def _check_varies(design: Design, axes: tuple[Axis, ...], n: float) -> None:
    for covariate, axis in zip(design.covariates, axes):
        if axis.distinct < 2:
            raise LocalBayesError(
                f"{covariate.name} has only 1 distinct value ({covariate.kind.show(axis.low)}) in "
                f"the {n:,.0f} usable rows, and a local covariate needs at least 2."
            )


def _origin(axis: Axis, least: float) -> float:
    if not axis.period:
        return axis.low
    return 0.0 if 0 <= least < axis.period / 4 else least


def _start_is_local(design: Design, table: Table) -> bool:
    """A start that does not repeat with a cyclic covariate reads more than its phase."""
    if not design.start_is_local:
        return False
    points = table.query.points.take(slice(50))
    for j, period in enumerate(design.periods):
        if period and points.source is not None:
            moved = points.moved(points.x + period * (np.arange(len(design.periods)) == j))
            if not np.allclose(
                moved.inputs, points.inputs, atol=1e-8 * np.abs(points.inputs).max()
            ):
                return False
    return True


def from_memory(
    reader: Reader, frame: pd.DataFrame, family: Family, periods: Periods
) -> tuple[Intake, Pool]:
    design = reader.design
    columns, extras, index, missing, idle = reader.usable(frame)
    count = extras.get("freq_weights")
    n = len(index) if count is None else float(count.sum())
    if not n:
        reader.refuse_blank_column(frame)
    _check_enough(n, missing, idle)
    for alias, kind in design.scope.kinds.items():
        if pair := lookalikes(kind.levels):
            warn(
                f"Column {design.scope.label(alias)!r} has the labels {pair[0]!r} and {pair[1]!r}, "
                "which are fitted as different levels. If they mean the same, spell them alike."
            )
    design.periods = periods() or (None,) * len(design.covariates)
    design.learn(columns, index, count)
    table = reader.table(columns, extras, index, missing, idle)
    rows = table.rows
    _check_enough(n, missing, idle, rows.terms.shape[1])
    axes = tuple(Axis.of(x, period) for x, period in zip(rows.points.x.T, design.periods))
    _check_varies(design, axes, n)
    origin = tuple(
        _origin(a, x.min() if a.period else 0) for a, x in zip(axes, table.query.points.x.T)
    )
    local = _start_is_local(design, table)
    pool = Pool(
        family, axes, len(design.levels), n, centre_of(rows, family), design.locate, local, rows
    )
    return Intake(reader, table, None, missing, idle, origin), pool


def from_partitions(
    reader: Reader, frame: Any, family: Family, periods: Periods
) -> tuple[Intake, Pool]:
    design = reader.design
    check_supported(reader)
    for k in range(frame.npartitions):  # a few rows show the columns' kinds
        columns, _, index, _, _ = reader.usable(
            frame.partitions[k].map_partitions(pd.DataFrame.head, 5000).compute()
        )
        if len(index):
            break
    _check_enough(FEWEST_ROWS * len(index), 0, 0)
    design.periods = periods() or (None,) * len(design.covariates)
    start, design.start = design.start, None
    design.learn(columns, index, None)
    for variable in (*design.response, *design.covariates, *design.offsets):
        variable.raw(columns)
        if variable.state:
            refuse(f"{variable.name}, which depends on all the rows")
    partitions = Partitions(frame, replace(reader, design=replace(design)))
    survey = partitions.survey()
    _check_enough(survey.n, survey.missing, survey.weightless)
    axes = tuple(survey.axes)
    _check_varies(design, axes, survey.n)
    design.start = start
    if start is not None:  # its transforms are learnt from the covariates' quantiles
        shares = np.linspace(0, 1, 4097)
        quantiles = np.column_stack([axis.quantile(shares) for axis in axes])
        blank = {alias: np.zeros(len(shares)) for alias in start.aliases}
        start.learn(design.moved(blank, quantiles, start.aliases), len(shares))
        design.typical.update({alias: np.zeros(1) for alias in start.aliases})
    centre = survey.total / survey.rows if family.linear else 0.0
    pool = Pool(family, axes, 1, survey.n, centre, design.locate, True, None, partitions.sums)
    origin = tuple(_origin(axis, 0.0) for axis in axes)
    return Intake(reader, None, partitions, survey.missing, survey.weightless, origin), pool
