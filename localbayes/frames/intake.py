"""Reading a fit's data, in memory or in partitions, into a `Pool`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np

from ..batches import thinned
from ..errors import LocalBayesError, lacks_rows, warn
from ..families import Family
from ..families.base import has_offset
from ..families.multi.base import MultiFamily
from ..fitting.pool import Pool, centre_of
from ..records import Points
from ..windows.axes import Axes, Axis
from .columns import Columns, lookalikes, used_levels
from .design import Design
from .partitions import DaskBatches, Partitions, check_supported, refuse
from .reader import Query, Reader, Table, Usable
from .response import check_zeros, with_levels
from .survey import check_rows, learn_kinds, take_survey
from .tables import column, select
from .variables import Theory

FEWEST_ROWS = 3
Periods = Callable[
    [Design], "tuple[float | None, ...] | None"
]  # callable once column kinds are known


@dataclass(frozen=True)
class Intake:
    reader: Reader
    table: Table | None  # None for a Dask table
    sample: Table | None  # of a Dask table
    partitions: Partitions | None
    missing: int
    weightless: int
    origin: tuple[float, ...]  # where each covariate's grid begins
    outlined: bool = False  # the sample is made up, for a fit that was saved without its rows
    origins: tuple[tuple[float, ...], ...] = ()  # of each predictor, if the fit was saved

    @property
    def design(self) -> Design:
        return self.reader.design

    def without_rows(self) -> Intake:
        return replace(self, table=None, sample=None, partitions=None)

    def refuse(self, feature: str, remedy: str = "") -> NoReturn:
        """For what needs the rows in memory."""
        if self.partitions is not None:
            refuse(f"{feature} ({remedy})" if remedy else feature)
        raise lacks_rows(feature)

    def for_predictor(self, k: int, axes: Axes) -> Intake:
        """As the formula of one linear predictor reads the rows, if it has its own."""
        others = self.design.others
        if others is None or not others.designs or (design := others.designs[k]) is None:
            return self
        table, sample = (own and _for_predictor(own, k) for own in (self.table, self.sample))
        seen = table or sample
        origin = self.origins[k] if self.origins or seen is None else _origins(axes, seen)
        extras = {name: v for name, v in self.reader.extras.items() if name == "weights"}
        reader = replace(self.reader, design=design, extras=extras)
        return replace(self, reader=reader, table=table, sample=sample, origin=origin)


def _for_predictor(table: Table, k: int) -> Table:
    given = table.query
    points = replace(given.points.for_predictor(k), weight=given.weight)
    query = Query.of(points, given.index)._replace(weight=given.weight, columns=given.columns)
    return table._replace(query=query, rows=replace(table.rows, points=points))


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


def _coefficients(design: Design) -> int:
    """Beyond the two that the least of curves has."""
    own = len(design.terms.names) - (not design.readings) if design.terms else 0
    return own + sum(len(other.terms.names) for other in design.every[1:] if other.terms)


def _axes(design: Design, table: Table) -> tuple[Axis, ...]:
    return tuple(Axis.of(x, period) for x, period in zip(table.rows.points.x.T, design.periods))


def _check_varies(design: Design, axes: tuple[Axis, ...], n: float) -> None:
    for covariate, axis in zip(design.covariates, axes):
        if axis.distinct < 2:
            raise LocalBayesError(
                f"{covariate.name} has only 1 distinct value ({covariate.kind.show(axis.low)}) in "
                f"the {n:,.0f} usable rows, and a local covariate needs at least 2."
            )


def _origins(axes: tuple[Axis, ...], table: Table) -> tuple[float, ...]:
    least = [x.min() if a.period else a.low for a, x in zip(axes, table.query.points.x.T)]
    return tuple(0.0 if 0 <= low < (a.period or 0) / 4 else low for a, low in zip(axes, least))


def _start_is_local(design: Design, points: Points) -> bool:
    """A start that does not repeat with a cyclic covariate reads more than its phase."""
    if not design.start_is_local:
        return False
    points = points.take(np.linspace(0, len(points) - 1, 50).astype(int))
    for j, period in enumerate(design.periods):
        if period and design.start is not None:
            moved = points.moved(points.x + period * (np.arange(len(design.periods)) == j))
            if not np.allclose(
                moved.inputs, points.inputs, atol=1e-8 * np.abs(points.inputs).max()
            ):
                return False
    return True


def _refuse_blank(design: Design, columns: Columns) -> None:
    for alias, values in columns.items():
        if len(values.data) and values.missing.all():
            raise LocalBayesError(
                f"Column {design.scope.label(alias)!r} is missing in every row, which leaves 0 "
                "usable rows. Fill it in, or take it out of the formula."
            )


def _learn(reader: Reader, usable: Usable, count: Any, periods: Periods) -> Table:
    """Learn the design from all the usable rows, or from a Dask table's sample of them."""
    design = reader.design
    for alias, values in usable.columns.items():
        if values.kind.name == "factor" and (pair := lookalikes(used_levels(values.data))):
            warn(
                f"Column {design.scope.label(alias)!r} has the labels {pair[0]!r} and {pair[1]!r}, "
                "which are fitted as different levels. If they mean the same, spell them alike."
            )
    design.learn(usable.columns, count)
    _cycle(design, periods)
    if reader.family.labelled:
        reader.family = with_levels(
            reader.family, design.response[0], usable.columns, usable.labels
        )
    table = reader.table(usable)
    check_zeros(reader.family, design.response[0], table.response)
    return table


def _cycle(design: Design, periods: Periods) -> None:
    for own in design.every:
        own.cycle(periods(own))


def _others(design: Design, table: Table, n: float) -> tuple[tuple[Axes, int] | None, ...]:
    """The axes and the groups of each predictor that has a formula of its own."""
    found = list[tuple[Axes, int] | None]()
    for k, own in enumerate(design.others.designs if design.others else ()):
        if own is not None:
            _check_varies(own, axes := _axes(own, _for_predictor(table, k)), n)
        found.append(None if own is None else (axes, len(own.levels)))
    return tuple(found)


def _main_family(reader: Reader) -> Family:
    family = reader.family
    return family.base or family if isinstance(family, MultiFamily) else family


def from_memory(reader: Reader, frame: Any, periods: Periods) -> tuple[Intake, Pool]:
    design, frame = reader.design, select(frame, reader.names)
    columns = reader.learn_kinds(partial(column, frame))
    usable = reader.usable(frame, columns)
    missing, idle, count = usable.missing, usable.weightless, usable.extras.get("freq_weights")
    n = len(usable.labels) if count is None else float(count.sum())
    if not n:
        _refuse_blank(design, columns)
    _check_enough(n, missing, idle)
    table = _learn(reader, usable, count, periods)
    rows, family = table.rows, _main_family(reader)
    _check_enough(n, missing, idle, _coefficients(design))
    for effect, own in zip(design.random, design.slopes.slices):
        assert rows.points.slopes is not None
        effect.check(rows.points.slopes[:, own], n, family.linear)
    axes = _axes(design, table)
    _check_varies(design, axes, n)
    local = _start_is_local(design, table.query.points)
    pool = Pool(
        family, axes, len(design.levels), n, centre_of(rows, family), design.locate, local, rows
    )
    pool.others = _others(design, table, n)
    return Intake(reader, table, None, None, missing, idle, _origins(axes, table)), pool


def from_partitions(reader: Reader, frame: Any, periods: Periods) -> tuple[Intake, Pool]:
    design, family = reader.design, _main_family(reader)
    check_supported(reader)
    learn_kinds(reader, frame)
    _cycle(design, periods)
    survey = take_survey(frame, reader)
    _check_enough(survey.n, survey.missing, survey.weightless)
    usable = reader.usable(survey.sample)
    check_rows(reader, usable)
    table = _learn(reader, usable, survey.repeats, periods)
    axes = tuple(survey.axes) if design.readings else _axes(design, table)
    _check_varies(design, axes, survey.n)
    _check_enough(survey.n, survey.missing, survey.weightless, _coefficients(design))
    for alias, total in (survey.totals or {}).items():
        if alias in design.typical:
            design.typical[alias] = design.typical[alias]._replace(
                data=np.array([total / survey.n])
            )
    if isinstance(design.start, Theory):  # in memory this waits for the first guesses
        design.start.check(
            table.query.points.inputs, np.linspace(0.6, 0.9, len(design.start.names))
        )
    # Each row of the sample stands for its neighbours, whose frequency weights it has taken up.
    sample, local = (
        replace(table.rows, count=survey.repeats),
        _start_is_local(design, table.query.points),
    )
    partitions = Partitions(frame, reader, survey.marks)
    alone = len(design.readings) == 1 and not design.factors and design.terms is None
    reducible = alone and local and reader.family.pools and not has_offset(family.absorb(sample))
    pool = Pool(
        family=family,
        axes=axes,
        groups=len(design.levels),
        n=survey.n,
        centre=survey.total / survey.rows if family.linear else 0.0,
        locate=design.locate,
        binnable=local,
        rows=None,
        stream=DaskBatches(partitions, thinned(sample, survey.n)),
        sample=None if reducible else sample,
        others=_others(design, table, survey.n),
    )
    origin = _origins(axes, table)
    return Intake(reader, None, table, partitions, survey.missing, survey.weightless, origin), pool
